"""Expected values are printed in Delsey's note."""

import numpy as np
import pytest

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.hot import second_set
from streamsvc_models.factors.traffic import mix_of_year, traffic, traffic_classes, unit_factors

CARS = ("car-petrol-euro1", "car-petrol-euro0", "car-diesel-euro1")
LORRIES = [
    f"truck-diesel-{stage}-{body}" for stage in ("euro1", "euro0") for body in ("articulated", "rigid")
]

# Annexes 1 and 2, in kg per hour and km for 1995, 1997 and 2005. One figure is illegible.
ANNEXES = [
    (5000, 20, 10, (13.7, 12.0, 7.54), (0.543, 0.541, 0.400)),
    (5000, 30, 10, (14.2, 11.7, 7.62), (0.552, 0.488, 0.400)),
    (6000, 60, 12, (21.3, 18.7, 12.00), (0.755, 0.703, 0.508)),
    (6000, 80, 8, (None, 17.4, 9.92), (0.587, 0.575, 0.450)),
    (3000, 90, 12, (12.8, 10.3, 6.7), (0.428, 0.375, 0.310)),
    (6000, 80, 0, (11.6, 9.0, 3.6), (0.152, 0.168, 0.132)),
]


def kg_h_km(flow_veh_h, speed_km_h, lorry_pct, pollutant):
    mixes = (mix_of_year(year, lorry_pct) for year in (1995, 1997, 2005))
    return [traffic(flow_veh_h, speed_km_h, mix).amounts[pollutant] / 1000 for mix in mixes]


@pytest.mark.parametrize(("name", "printed"), list(zip(CARS, (33.7, 217, 39), strict=True)))
def test_example_ii_2_with_one_kind_of_car(name, printed):
    """Delsey's subtotals are for the 75 cars on a km, and still lack the speed as a factor."""
    assert traffic(6000, 80, {name: 1}).amounts["nox"] / 80 == pytest.approx(printed, rel=0.003)


@pytest.mark.parametrize(("year", "printed"), [(1995, 144.8), (1997, 112.2), (2005, 44.98)])
def test_example_ii_2(year, printed):
    assert traffic(6000, 80, mix_of_year(year, 0)).amounts["nox"] / 80 == pytest.approx(printed, rel=0.004)


@pytest.mark.parametrize(
    ("lorries", "cars", "printed_sum", "printed_kg_h_km"),
    [
        ((2, 1, 14, 8), (34, 135, 56), 685, 13.7),
        ((5, 2, 12, 6), (65, 95, 65), 603, 12.0),
        ((14, 6, 3, 2), (135, 0, 90), 377, 7.54),
    ],
)
def test_example_iv_1(lorries, cars, printed_sum, printed_kg_h_km):
    """Delsey rounds the cars' factors at 20 km/h to 0.5, 2 and 1 g/km. With that, the sums are his."""
    g_h_km = traffic(5000, 20, dict(zip((*LORRIES, *CARS), (*lorries, *cars), strict=True))).amounts["nox"]
    rounding = np.dot(
        cars, np.subtract((0.5, 2, 1), [unit_factors(name, 20).amounts["nox"] for name in CARS])
    )
    assert g_h_km / 20 + rounding == pytest.approx(printed_sum, abs=0.501)
    assert g_h_km / 1000 == pytest.approx(printed_kg_h_km, rel=0.02)


@pytest.mark.parametrize(
    ("body", "nox", "pm"),
    [
        ("articulated", (8, 9.6, 10.6, 11.4, 12, 12.4), (0.40, 0.43, 0.48, 0.51, 0.54, 0.56)),
        ("rigid", (6, 6.4, 8, 9.1, 10, 10.6), (0.30, 0.29, 0.36, 0.41, 0.45, 0.48)),
    ],
)
def test_the_lorry_tables(body, nox, pm):
    speeds_km_h = (49, 50, 60, 70, 80, 90)
    euro1, euro0 = (unit_factors(f"truck-diesel-euro{stage}-{body}", speeds_km_h).amounts for stage in (1, 0))
    assert euro1["nox"] == pytest.approx(nox, abs=0.07)  # printed cut off, not rounded
    assert euro1["pm"] == pytest.approx(pm, abs=0.005)
    np.testing.assert_allclose([euro0["nox"], euro0["pm"]], [2 * euro1["nox"], 2 * euro1["pm"]])


@pytest.mark.parametrize(("flow_veh_h", "speed_km_h", "lorry_pct", "nox", "pm"), ANNEXES)
def test_the_annexes_within_a_tenth(flow_veh_h, speed_km_h, lorry_pct, nox, pm):
    """Delsey says neither how he interpolated nor which lorries these rows have."""
    for pollutant, printed in (("nox", nox), ("pm", pm)):
        for ours, his in zip(kg_h_km(flow_veh_h, speed_km_h, lorry_pct, pollutant), printed, strict=True):
            assert his is None or ours == pytest.approx(his, rel=0.1)


def test_the_annexes_row_with_30_per_cent_of_lorries_is_missed_on_the_safe_side():
    nox_ratio = np.divide(kg_h_km(600, 90, 30, "nox"), (4.5, 3.1, 2.3))
    pm_ratio = np.divide(kg_h_km(600, 90, 30, "pm"), (0.167, 0.117, 0.098))
    assert [*nox_ratio, *pm_ratio] == pytest.approx([1.07, 1.39, 1.22, 1.14, 1.51, 1.27], abs=0.005)


def test_later_lorries_emit_their_limits_and_the_user_is_told():
    estimate = unit_factors("truck-diesel-euro5-articulated", 80)
    assert estimate.amounts == pytest.approx({"nox": 120 * 2.0 / 80, "pm": 120 * 0.02 / 80})
    assert "legal limits" in estimate.notes[0]


def test_later_cars_take_the_average_speed_functions():
    estimate = traffic(1000, 50, {"car-diesel-euro4": 3})
    assert estimate.amounts["nox"] == pytest.approx(1000 * second_set("car-diesel-euro4", 50).amounts["nox"])
    assert "average-speed functions" in estimate.notes[0]


def test_every_class_gives_both_pollutants_at_any_speed():
    for name in traffic_classes():
        amounts = unit_factors(name, [0, 50, 200]).amounts
        assert np.all(amounts["nox"] >= 0), name
        assert np.all((amounts["pm"] > 0) == ("diesel" in name)), name


@pytest.mark.parametrize(
    ("flow_veh_h", "mix", "cause"),
    [
        (-1, {"car-petrol-euro1": 1}, "flow must be at least 0"),
        (1e308, {"car-petrol-euro1": 1}, "flow must be at most"),
        (1, {"car-petrol-euro1": -1}, "share must be at least 0"),
        (1, {}, "share above 0"),
        (1, {"lorry-diesel-euro1": 1}, "nearest are .*truck-diesel-euro1"),
    ],
)
def test_bad_input_names_its_cause(flow_veh_h, mix, cause):
    with pytest.raises(ModelError, match=cause):
        traffic(flow_veh_h, 50, mix)
