"""Expected values are printed in the Artemis report, or worked by hand from its equations."""

from itertools import product

import numpy as np
import pytest

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.estimate import table
from streamsvc_models.factors.hot import (
    average_speed,
    class_names,
    first_set,
    pattern_factors,
    patterns,
    second_set,
)

PATTERN_KM_H = [round(pattern.speed_km_h) for pattern in patterns()]
MEASURED = [f"car-{fuel}-euro{stage}" for fuel, stage in product(("petrol", "diesel"), range(5))]
# Fitted to logarithms, these four fall short of the arithmetic mean.
LOW_POWER_LAWS = {
    ("car-diesel-euro1", "co"),
    ("car-diesel-euro4", "co"),
    ("car-petrol-euro3", "pm"),
    ("car-petrol-euro4", "pm"),
}


def test_every_function_of_the_annexes_is_there():
    assert (len(table("speed_ranges")), len(table("speed_curves"))) == (49, 74)


@pytest.mark.parametrize(
    ("model", "name", "pollutant", "g_km"),
    [
        (first_set, "car-petrol-euro1", "co", 1.5333),
        (first_set, "car-diesel-euro3", "nox", 0.6825),
        (first_set, "car-diesel-euro3", "co", 0.168638 - 0.146232 + 0.031173 + 1.095524 / 50),
        (first_set, "car-hybrid-euro4", "fuel", 19.36416 + 3.03242 + 1.88492),
        (second_set, "car-petrol-euro3-all", "co2", 156.62),
        (second_set, "car-diesel-euro3", "nox", 0.6812),
        (second_set, "car-diesel-euro2", "co", 7.40303 * 50**-0.98045),
    ],
)
def test_values_at_50_km_h(model, name, pollutant, g_km):
    assert model(name, 50).amounts[pollutant] == pytest.approx(g_km, rel=1e-4)


@pytest.mark.parametrize("name", MEASURED)
def test_the_second_set_passes_through_the_patterns_that_it_was_fitted_to(name):
    curves, points = second_set(name, PATTERN_KM_H).amounts, pattern_factors(name).amounts
    for pollutant in ("co", "hc", "nox", "pm"):
        low, high = (0.64, 0.74) if (name, pollutant) in LOW_POWER_LAWS else (0.925, 1.075)
        assert low < curves[pollutant].mean() / points[pollutant].mean() < high, pollutant


def test_co2_of_every_size_passes_through_the_patterns():
    for name in {f"{car}-{size}" for car in MEASURED for size in ("small", "medium", "large", "all")}:
        if name != "car-diesel-euro4-large":
            curve, points = (
                second_set(name, PATTERN_KM_H).amounts["co2"],
                pattern_factors(name).amounts["co2"],
            )
            assert curve.mean() == pytest.approx(points.mean(), rel=0.015), name
            assert curve == pytest.approx(points, rel=0.34), name


def test_the_repaired_pre_euro_diesel_nox_meets_the_fastest_pattern():
    assert second_set("car-diesel-euro0", 125).amounts["nox"] == pytest.approx(0.912, rel=0.01)


@pytest.mark.parametrize("function_set", [1, 2])
def test_every_class_is_finite_and_not_negative_at_any_speed(function_set):
    for name in class_names(function_set):
        for pollutant, g_km in average_speed(
            name, np.arange(300.0), function_set=function_set
        ).amounts.items():
            assert np.all((g_km >= 0) & (g_km < 2000)), (name, pollutant)


@pytest.mark.parametrize(("model", "limits"), [(first_set, [5, 135]), (second_set, [7, 125])])
def test_speeds_beyond_the_limits_take_the_limits_and_say_so(model, limits):
    beyond, within = model("car-petrol-euro2", [0, 139.1]), model("car-petrol-euro2", limits)
    np.testing.assert_equal(beyond.amounts, within.amounts)
    assert within.notes == []
    assert beyond.notes == [
        f"an average speed outside {limits[0]} to {limits[1]} km/h was taken at the nearer limit"
    ]


@pytest.mark.parametrize("model", [first_set, second_set])
@pytest.mark.parametrize(("name", "hydrogen"), [("car-petrol-euro1", 1.8), ("car-diesel-euro1", 2.0)])
def test_fuel_and_exhaust_hold_the_same_carbon(model, name, hydrogen):
    g = model(name, 20).amounts
    exhaust_mol = g["co2"] / 44.011 + g["co"] / 28.011 + g["hc"] / 14.699 + g.get("pm", 0) / 12.011
    assert g["fuel"] / (12.011 + 1.008 * hydrogen) == pytest.approx(exhaust_mol)


@pytest.mark.parametrize(
    ("name", "technology", "base", "co", "hc", "nox", "pm", "fuel"),
    [
        ("car-diesel-euro4", None, "car-diesel-euro3", 0.781, 0.833, 0.5, 0.5, 1),
        ("car-diesel-euro5", None, "car-diesel-euro3", 0.781, 0.833, 0.35, 0.1, 1),
        ("car-diesel-euro3", "particle-filter", "car-diesel-euro3", 1, 1, 1, 0.1, 1),
        ("car-diesel-euro4", "particle-filter", "car-diesel-euro3", 0.781, 0.833, 0.5, 0.05, 1),
        ("car-petrol-euro5", None, "car-petrol-euro4", 1, 1, 1, None, 1),
        ("car-petrol-euro5", "direct-injection", "car-petrol-euro4", 1, 1, 1, None, 0.9),
    ],
)
def test_later_technologies_follow_tables_17_and_19(name, technology, base, co, hc, nox, pm, fuel):
    later, earlier = first_set(name, 60, technology), first_set(base, 60)
    ratios = [
        later.amounts[p] / earlier.amounts[p] if p in later.amounts else None
        for p in ("co", "hc", "nox", "pm", "fuel")
    ]
    assert ratios == pytest.approx([co, hc, nox, pm, fuel])
    assert any("forecast" in note for note in later.notes) == (name != base)


def test_sizes():
    def co2(name):
        return second_set(name, 50).amounts["co2"]

    assert co2("car-petrol-euro3-small") < co2("car-petrol-euro3") < co2("car-petrol-euro3-large")
    assert co2("car-petrol-euro3") == co2("car-petrol-euro3-medium")
    assert co2("car-diesel-euro3-small") == co2("car-diesel-euro3") < co2("car-diesel-euro3-large")


def test_what_the_report_lacks_is_left_out():
    large = second_set("car-diesel-euro4-large", 50)
    assert set(large.amounts) == {"co", "hc", "nox", "pm"}
    assert "no fuel or CO2" in large.notes[0]
    assert "pm" not in first_set("car-petrol-euro3", 50).amounts


def test_the_grade_takes_the_road_that_the_speed_suggests_unless_one_is_given():
    def uphill(**road):
        level = average_speed("car-diesel-euro3", [20, 60, 110]).amounts["nox"]
        return average_speed("car-diesel-euro3", [20, 60, 110], grade_pct=4, **road).amounts["nox"] / level

    assert uphill() == pytest.approx([1.954, 2.030, 2.428])
    assert uphill(road="rural") == pytest.approx([2.030] * 3)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("car-deisel-euro3", {}, "unknown class 'car-deisel-euro3' .* nearest are car-diesel-euro3,"),
        ("car-diesel-euro6d", {}, "nearest are car-diesel-euro5"),
        ("car-petrol-euro0", {"function_set": 1}, "unknown class"),
        ("car-petrol-euro3", {"function_set": 3}, "1 or 2"),
        ("car-petrol-euro3", {"speed_km_h": -1}, "speed must be at least 0, not -1"),
        ("car-petrol-euro3", {"speed_km_h": [50, np.nan]}, "finite"),
        ("car-petrol-euro3", {"speed_km_h": "fast"}, "must be a number"),
        ("car-petrol-euro3", {"road": "rurall"}, "nearest are rural"),
        ("car-petrol-euro3", {"load_pct": 10}, "vans only"),
        ("car-petrol-euro3", {"technology": "particle-filter"}, "applies to diesel cars"),
        ("car-diesel-euro5", {"technology": "particle-filter"}, "of euro3, euro4"),
        ("car-petrol-euro0", {"technology": "catalyst"}, "only the cold start model"),
        ("car-diesel-euro3", {"technology": "filter"}, "nearest are particle-filter"),
        ("van-diesel-euro2", {"technology": "particle-filter"}, "cars only"),
        ("van-diesel-euro2", {"grade_pct": 2}, "exist for petrol and diesel cars"),
    ],
)
def test_bad_input_names_its_cause(name, options, cause):
    with pytest.raises(ModelError, match=cause):
        average_speed(name, **{"speed_km_h": 50} | options)
