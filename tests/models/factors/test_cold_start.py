"""The report's example is lost. Expected values are printed, or worked by hand from Annexes 33 to 36."""

import math
import re

import numpy as np
import pytest

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.cold_start import cold_start
from streamsvc_models.factors.estimate import cars_of, table
from tests import needs

POLLUTANTS = ("co", "co2", "hc", "nox")


def parking_share(name, pollutant, parked_min):
    return cold_start(name, parked_min=parked_min).amounts[pollutant] / cold_start(name).amounts[pollutant]


def test_co_of_a_euro_2_petrol_car_step_by_step():
    def co_g(**trip):
        return cold_start("car-petrol-euro2", **trip).amounts["co"]

    assert co_g() == pytest.approx(17.053)
    assert co_g(ambient_c=10, speed_km_h=30) == pytest.approx(23.943)
    assert co_g(ambient_c=10, speed_km_h=30, distance_km=3) == pytest.approx(23.943 * 0.99507, rel=1e-5)
    assert co_g(ambient_c=10, speed_km_h=30, distance_km=5.109) == pytest.approx(23.943)
    assert co_g(parked_min=60) == pytest.approx(17.053 * 0.26791, rel=1e-4)
    assert co_g(ambient_c=10, speed_km_h=30, distance_km=3, parked_min=60) == pytest.approx(6.383, abs=5e-4)


def test_every_excess_agrees_with_the_correction_coefficient_printed_beside_it():
    """Annex 34 gives each plane twice: in grams, and divided by its value at 20 °C and 20 km/h."""
    lines = needs.shared("sources/artemis-light-vehicles.txt").read_text(encoding="utf-8").split("\n")
    printed = [
        found[1] for line in lines[15937:16040] if (found := re.search(r"(?:Diesel|Petrol) \d+ (.*)", line))
    ]
    later = [(f"{fuel}-euro{stage}", None) for stage in (1, 2, 3) for fuel in ("diesel", "petrol")]
    cars = [
        ("diesel-euro0", None),
        ("petrol-euro0", None),
        ("petrol-euro0", "catalyst"),
        *later,
        ("petrol-euro4", None),
    ]
    assert len(printed) == len(table("cold_start")) == 40
    for index, text in enumerate(printed):
        (name, technology), pollutant = cars[index % 10], POLLUTANTS[index // 10]
        terms = re.findall(r"(-?[\d.]+)(?:\*([TV]))?", text)
        second = max(place for place, (_, variable) in enumerate(terms) if not variable)
        f = sum(float(number) * {"": 1, "T": 0, "V": 10}[variable] for number, variable in terms[second:])
        cold, reference = cold_start(f"car-{name}", [0, 20], [10, 20], technology=technology).amounts[
            pollutant
        ]
        rounding = 0.0005 * (11 + 41 * abs(f) + 11 * abs(reference))  # every coefficient has three decimals
        assert cold == pytest.approx(f * reference, abs=rounding), (name, pollutant)


@pytest.mark.parametrize("name", ["car-petrol-euro0", "car-petrol-euro3", "car-diesel-euro3"])
@pytest.mark.parametrize("pollutant", POLLUTANTS)
def test_parking_runs_from_nothing_to_a_full_start_after_twelve_hours(name, pollutant):
    share = parking_share(name, pollutant, np.arange(2000))
    after_12_h = 1.022 if (name, pollutant) == ("car-petrol-euro3", "co") else 1
    assert share[720] == pytest.approx(after_12_h, abs=0.004)
    assert share[0] == share.min() == 0
    assert np.all(share[721:] == 1)
    assert np.abs(np.diff(share)).max() < 0.04  # the pieces meet: no jump outdoes the steepest slope


def test_the_two_repaired_parking_curves():
    assert parking_share("car-petrol-euro3", "co2", [20, 21]) == pytest.approx([0.153, 0.161], abs=5e-4)
    assert parking_share("car-petrol-euro0", "hc", 720) == pytest.approx(0.999, abs=5e-4)


def test_a_catalyst_car_emits_most_co_after_eight_hours():
    share = parking_share("car-petrol-euro3", "co", np.arange(721))
    assert (share.argmax(), round(share.max(), 2)) == (506, 1.36)


def test_the_excess_stops_growing_once_the_engine_is_warm():
    nox_g = cold_start("car-petrol-euro4", distance_km=[0, 2, 4.523, 100]).amounts["nox"]
    partway = (1 - math.exp(-0.432 * 2 / 4.523)) / (1 - math.exp(-0.432))
    assert nox_g == pytest.approx([0, 0.186 * partway, 0.186, 0.186])


def test_warm_weather_gives_no_excess_instead_of_a_negative_one():
    estimate = cold_start("car-petrol-euro4", [20.9, 21.1, 23.5, 23.7])
    assert list(estimate.amounts["hc"] > 0) == [True, False, False, False]
    assert list(estimate.amounts["co"] > 0) == [True, True, True, False]
    assert estimate.amounts["hc"].min() == 0
    assert "taken as zero" in estimate.notes[0]


def test_two_diesels_make_less_nox_when_cold_as_printed():
    assert cold_start("car-diesel-euro0").amounts["nox"] == pytest.approx(-0.189)
    assert cold_start("car-diesel-euro3").amounts["nox"] == pytest.approx(-0.109)


def test_a_cold_distance_below_zero_gives_the_whole_excess():
    estimate = cold_start("car-diesel-euro1", speed_km_h=10, distance_km=0.1)
    assert estimate.amounts["nox"] == pytest.approx(2.672 - 0.74)
    assert "cold distance below zero" in estimate.notes[0]


@pytest.mark.parametrize(
    ("name", "technology", "base", "printed"),
    [
        ("car-diesel-euro4", None, "car-diesel-euro3", [0.781, 1, 0.833, 0.5]),
        ("car-diesel-euro5", None, "car-diesel-euro3", [0.781, 1, 0.833, 0.35]),
        ("car-petrol-euro5", None, "car-petrol-euro4", [1, 1, 1, 1]),
        ("car-petrol-euro5", "direct-injection", "car-petrol-euro4", [1, 0.9, 1, 1]),
    ],
)
def test_later_classes_follow_table_26(name, technology, base, printed):
    later, earlier = cold_start(name, technology=technology).amounts, cold_start(base).amounts
    assert [later[pollutant] / earlier[pollutant] for pollutant in POLLUTANTS] == pytest.approx(printed)


def test_every_class_is_finite_over_any_input_and_only_nox_can_be_negative():
    grid = np.ix_([-60, -25, 0, 23, 35, 60], [0, 5, 20, 75, 200], [0, 0.01, 3, 1e6], [0, 64, 400, 1e300])
    for name in cars_of("cold_start"):
        for pollutant, excess_g in cold_start(name, *grid).amounts.items():
            assert np.all((excess_g >= (-5 if pollutant == "nox" else 0)) & (excess_g < 1000)), (
                name,
                pollutant,
            )


@pytest.mark.parametrize("options", [{"distance_km": -1}, {"parked_min": -1}, {"ambient_c": np.inf}])
def test_impossible_input_is_refused(options):
    with pytest.raises(ModelError, match="must be"):
        cold_start("car-petrol-euro3", **options)
