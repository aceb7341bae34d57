"""Expected values come from the French report on vans, which prints Annex 24's equations a second time."""

import re

import numpy as np
import pytest

from streamsvc_models.factors.estimate import numbers, table
from streamsvc_models.factors.hot import van, van_rows
from tests import needs

# Where the two reports differ, or both are wrong and we took another table's row.
NOT_AS_IN_THE_FRENCH_TABLE = {
    "diesel euro0 small pm", "diesel euro1 small pm", "diesel euro1 medium hc", "petrol euro1 medium nox",
    "petrol euro1 large hc", "petrol euro1 large nox", "petrol euro1 small fuel", "petrol euro1 medium fuel",
}  # fmt: skip


def test_the_worked_example_of_nox_at_50_km_h():
    load_pct = np.array([0, 10, 30, 56])
    printed = 0.0007325 * load_pct**2 - 0.0176 * load_pct + 0.259
    assert van("van-petrol-euro2", 50, load_pct).amounts["nox"] == pytest.approx(printed)


def test_beyond_its_load_range_the_worked_example_stays_at_1_57():
    estimate = van("van-petrol-euro2-medium", 50, [56, 80])
    assert estimate.amounts["nox"] == pytest.approx([1.57, 1.57], abs=0.001)
    assert "a van's load outside 0 to 56 % was taken at the nearer limit" in estimate.notes


def test_the_worked_example_of_hc_in_its_second_arrangement():
    v, p = np.array([50, 10, 90]), np.array([20, 45, 7])
    printed = (
        (1.219e-7 * p**2 - 7.883e-6 * p + 1.357e-4) * v**2
        + (-2.872e-5 * p**2 + 1.743e-3 * p - 2.788e-2) * v
        + (2.059e-3 * p**2 - 0.1157 * p + 1.679)
    )
    assert printed[0] == pytest.approx(0.0302, abs=5e-5)
    assert van("van-diesel-euro1-large", v, p).amounts["hc"] == pytest.approx(printed)


def test_the_same_class_s_printed_fit_to_speed_alone_lies_among_its_loads():
    hc = van("van-diesel-euro1-large", 50, np.arange(7, 51)).amounts["hc"]
    assert hc.min() < 3e-5 * 50**2 - 0.006 * 50 + 0.317 < hc.max()


def evaluated(equation, v, p):
    """A printed polynomial in v and p, with brackets one deep."""
    text = re.sub(r"[\s*]", "", equation).replace(",", ".").replace("–", "-")
    text = re.sub(r"x10-(\d)", r"e-\1", text)
    total = 0
    for sign, inner, number, variable in re.findall(r"([+-]?)(?:\((.*?)\)|([\d.]+(?:e-\d)?))([vp]2?)?", text):
        factor = evaluated(inner, v, p) if inner else float(number)
        total += float(f"{sign}1") * factor * {"": 1, "v": v, "v2": v**2, "p": p, "p2": p**2}[variable]
    return total


def test_81_of_the_89_equations_are_those_of_the_french_table():
    lines = needs.shared("sources/artemis-ldv-fr.txt").read_text(encoding="utf-8").split("\n")[1068:1276]
    printed = [found[1] for line in lines if (found := re.search(r" E ?=(.*?) (\(Only|Min|Eq\.)", line))]
    speed_km_h, differing = np.array([10, 50, 110]), set()
    assert len(printed) == 89
    for row, equation in zip(table("vans"), printed, strict=True):
        fuel, stage, size, pollutant, *_ = row.values()
        load_pct = numbers(row["load_pct"] or "0 100").mean()
        ours = van(f"van-{fuel}-{stage}-{size}", speed_km_h, load_pct).amounts[pollutant]
        if not np.allclose(
            ours, np.maximum(evaluated(equation, speed_km_h, load_pct), float(row["floor"] or 0))
        ):
            differing.add(f"{fuel} {stage} {size} {pollutant}")
    assert differing == NOT_AS_IN_THE_FRENCH_TABLE


@pytest.mark.parametrize(
    ("name", "pollutant", "g_km"),
    [
        ("van-petrol-euro1", "fuel", 71.84),
        ("van-petrol-euro1-small", "fuel", 71.325),
        ("van-petrol-euro1", "nox", 0.39075),
        ("van-petrol-euro1-large", "hc", 0.272),
        ("van-petrol-euro1-large", "nox", 0.355),
        ("van-diesel-euro0-small", "pm", 0.165),
        ("van-diesel-euro1-small", "pm", 0.1013),
        ("van-diesel-euro1", "hc", 0.12675),
    ],
)
def test_the_other_eight_worked_by_hand_at_50_km_h(name, pollutant, g_km):
    assert van(name, 50).amounts[pollutant] == pytest.approx(g_km)


def test_printed_floors_hold_and_nothing_is_negative():
    grid = np.arange(200.0)[:, None], np.arange(120.0)
    assert van("van-petrol-euro1-large", *grid).amounts["co"].min() == 1
    assert van("van-diesel-euro0", *grid).amounts["nox"].min() >= 0.5
    assert van("van-diesel-euro1", 100, 5).amounts["co"] == 0
    for name in van_rows():
        assert all(g_km.min() >= 0 for g_km in van(name, *grid).amounts.values()), name


def test_the_user_hears_where_fuel_and_co2_contradict_each_other():
    assert "differ by more than 20%" in van("van-diesel-euro2-large", 50, 30).notes[0]
    assert van("van-diesel-euro2-large", 50, 10).notes == []
