from typing import get_args

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from streamsvc.api.vehicle import file_of
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.class_table import ClassTable
from streamsvc_models.evaluation.trace import drive, snapshots, trip_steps
from streamsvc_models.quantities import CO2, FUEL, INDEX, NO2, NOX, PM
from streamsvc_models.runtime.records import MODES, NEW_CLASS, STATE
from streamsvc_models.vehicle.file import TransientTerm
from tests.models.phem.reference import Reference
from tests.vehicles import plain_car, town_speeds, with_section

CAR = plain_car()
LORRY = with_section(
    CAR,
    body={"mass_kg": 12_000, "load_kg": 20_000, "drag_area_m2": 5.5, "wheel_diameter_m": 1.0},
    engine={"rated_power_kw": 300, "rated_rpm": 1800, "idle_rpm": 600, "inertia_kg_m2": 3},
    driveline={"axle_ratio": 2.8, "gear_ratios": np.geomspace(15, 1, 12).tolist(), "loss_factor": 1},
)
SLIPPING = with_section(CAR, driveline={"low_gear_loss": 0.5, "shifting": {"declutch_m_s": 5.5}})
CORRECTED = with_section(
    CAR, maps={"transients": {"nox": {"power_change_2s": 0.1, "power_above_mean_40s": 0.05}}}
)
both_models = pytest.mark.parametrize("model", ["phem", "empa"])


def run(vehicle, speeds, conditions=None, **measured):
    return drive(vehicle, trip_steps(np.arange(len(speeds)), speeds, **measured), conditions)


def modes(points):
    return [MODES[mode] for mode in points["mode"]]


@pytest.mark.parametrize("vehicle", [CAR, LORRY, SLIPPING], ids=["car", "lorry", "slipping"])
def test_kernel_agrees_with_the_plain_reference(vehicle):
    speeds = town_speeds(1200, accel_m_s2=3)
    grades = 0.07 * np.sin(np.cumsum(speeds) / 500)
    expected = list(Reference(vehicle.model_dump()).run(speeds, grades))
    rates, points = (rows[1:] for rows in run(vehicle, speeds, grade_pct=100 * grades))

    assert set(modes(points)) == {"idle", "drive", "cut-off", "capped"}
    assert modes(points) == [second["mode"] for second in expected]
    assert points["gear"].tolist() == [second["gear"] for second in expected]
    assert points["engine_rpm"] == pytest.approx([second["rpm"] for second in expected], rel=1e-6)
    assert points["power_kw"] == pytest.approx([second["kw"] for second in expected], rel=1e-5, abs=1e-5)
    for name in ("fuel", "co2", "nox", "co", "hc"):
        wanted = [second[name] for second in expected]
        assert rates[:, INDEX[name]] == pytest.approx(wanted, rel=1e-4, abs=1e-6 * max(wanted))


def test_transient_terms_agree_with_the_plain_reference():
    speeds, reference = town_speeds(600, seed=1), Reference(CAR.model_dump())
    points = list(reference.points(speeds, np.zeros(600)))
    past = [points[0]] * 39 + points
    expected = [reference.terms(past[: 40 + second]) for second in range(600)]
    terms = snapshots(CAR, trip_steps(np.arange(600), speeds), Conditions()).terms
    for name, values in zip(get_args(TransientTerm), terms.T, strict=True):
        wanted = np.array([second[name] for second in expected])
        assert np.ptp(wanted) > 0.01
        # Histories are kept to four decimals, which can move a value across a threshold.
        assert np.sum(abs(values - wanted) > 2e-4) <= 3, name


def test_transient_terms_correct_the_rates_as_in_the_plain_reference():
    speeds = town_speeds(300, seed=2)
    expected = [second["nox"] for second in Reference(CORRECTED.model_dump()).run(speeds, np.zeros(300))]
    assert run(CORRECTED, speeds).rates[1:, NOX] == pytest.approx(expected, abs=1e-6)
    assert run(CAR, speeds).rates[1:, NOX] != pytest.approx(expected, abs=1e-4)


def test_cruising_power_is_as_worked_by_hand():
    # Rolling 1300 · 9.81 · 0.01 = 127.53 N and air 0.591 · 0.68 · 400 = 160.75 N, at 20 m/s, and 0.4 kW more.
    lossless = with_section(CAR, driveline={"loss_factor": 0})
    point = run(lossless, [20, 20]).points[1]
    assert point["power_kw"] == pytest.approx(6.1656, abs=1e-3)
    assert point["engine_rpm"] == pytest.approx(20 * 60 / (np.pi * 0.63) * 3.9 * 0.8)


def test_a_first_sample_emits_nothing_and_missing_maps_give_no_data():
    rates, points = run(CAR, [10, 10, 5, 0, 0])
    assert modes(points) == ["start", "drive", "cut-off", "cut-off", "idle"]
    assert rates[0, FUEL] == rates[2, FUEL] == 0
    assert np.isnan(rates[:, PM]).all()
    assert rates[:, NO2] == pytest.approx(0.03 * rates[:, NOX])


def test_without_cut_off_the_maps_hold_on_the_drag_curve():
    ones = np.ones_like(CAR.maps.g_h_per_kw["fuel"]).tolist()
    vehicle = with_section(CAR, engine={"fuel_cut_off": False}, maps={"g_h_per_kw": {"fuel": ones}})
    assert run(vehicle, [20, 17]).rates[1, FUEL] == pytest.approx(80 / 3600)


@both_models
@pytest.mark.parametrize("vehicle", [CAR, CORRECTED], ids=["maps", "transients"])
def test_ten_hertz_gives_the_totals_of_one_hertz(vehicle, model):
    speeds, conditions, fast_s = town_speeds(1500, seed=3), Conditions(model=model), np.arange(14_991) / 10
    slow = run(vehicle, speeds, conditions).rates.sum(axis=0)
    steps = trip_steps(fast_s, PchipInterpolator(np.arange(1500), speeds)(fast_s))
    fast = drive(vehicle, steps, conditions).rates.sum(axis=0) / 10
    assert fast[CO2] == pytest.approx(slow[CO2], rel=0.01)
    assert fast[NOX] == pytest.approx(slow[NOX], rel=0.03)


@both_models
def test_a_long_step_gives_the_mean_of_its_seconds(model):
    by_second = run(CAR, np.linspace(2, 12, 6), Conditions(model=model)).rates[1:, FUEL]
    at_once = drive(CAR, trip_steps([0, 5], [2, 12]), Conditions(model=model)).rates[1, FUEL]
    assert at_once == pytest.approx(by_second.mean(), rel=1e-5)


@both_models
def test_batches_and_other_vehicles_change_nothing(model):
    conditions, trips = (
        Conditions(model=model),
        [trip_steps(np.arange(400) / 2, town_speeds(400, seed)) for seed in (4, 5)],
    )
    alone = [
        drive(vehicle, steps, conditions).rates
        for vehicle, steps in zip((CORRECTED, LORRY), trips, strict=True)
    ]
    class_table, states = ClassTable(conditions), np.zeros(2, STATE)
    for slot, vehicle in enumerate((CORRECTED, LORRY)):
        trips[slot]["slot"], trips[slot]["class_index"] = slot, class_table.add(vehicle)
    mixed = np.stack(trips, axis=1).ravel().astype(trips[0].dtype)
    together = np.concatenate(
        [class_table.evaluate(batch, states).rates for batch in np.split(mixed, [1, 8, 333])]
    )
    np.testing.assert_array_equal(together[0::2], alone[0])
    np.testing.assert_array_equal(together[1::2], alone[1])


def untidy_trip(seed, classes):
    """At its own rate, with some readings, with restarts and with changes of class."""
    random, count = np.random.default_rng(seed), 90
    ranges = {"altitude_m": 3, "grade_pct": 6, "engine_rpm": 3000, "torque_nm": 150, "coolant_c": 95}
    readings = {
        name: random.uniform(0, most, count) for name, most in ranges.items() if random.random() < 0.2
    }
    steps = trip_steps(np.arange(count) * random.choice([0.3, 1, 1, 4]), town_speeds(count, seed), **readings)
    restart, change = random.choice(np.arange(1, count), 2, replace=False)
    steps["duration_s"][restart], steps["parked_s"][[restart, change]] = 0, (2000, NEW_CLASS)
    steps["class_index"][:change], steps["class_index"][change:] = random.integers(classes, size=2)
    return steps


@both_models
def test_a_vehicle_in_a_crowd_has_the_very_numbers_that_it_has_alone(model):
    class_table = ClassTable(Conditions(model=model, start="cold"))
    for vehicle in (CORRECTED, *map(file_of, ("bus-diesel-euro6", "car-hybrid-euro6d", "bus-electric"))):
        class_table.add(vehicle)
    trips = [untidy_trip(seed, 4) for seed in range(70)]
    own_states = np.zeros((len(trips), 1), STATE)
    alone = [class_table.evaluate(*each) for each in zip(trips, own_states, strict=True)]

    crowd, states = np.concatenate(trips, dtype=trips[0].dtype), np.zeros(len(trips), STATE)
    owners = np.random.default_rng(0).permutation(np.repeat(np.arange(len(trips)), len(trips[0])))
    rows = np.argsort(owners, kind="stable")
    crowd[rows], crowd["slot"] = crowd.copy(), owners
    rates, points = class_table.evaluate(crowd, states)
    np.testing.assert_array_equal(rates[rows], np.concatenate([each.rates for each in alone]))
    assert points[rows].tolist() == [point for each in alone for point in each.points.tolist()]
    for name in STATE.names:
        np.testing.assert_array_equal(states[name], own_states[name][:, 0])


def test_start_stop_waits_two_seconds_and_for_a_warm_engine():
    vehicle, speeds = with_section(CAR, engine={"start_stop": True}), [1, 0, 0, 0, 0, 0, 1]
    rates, points = run(vehicle, speeds)
    assert modes(points)[2:] == ["idle", "idle", "engine-off", "engine-off", "drive"]
    assert (rates[4:6, FUEL] == 0).all()
    assert "engine-off" not in modes(run(vehicle, speeds, Conditions(start="cold")).points)


def test_a_sportier_driver_revs_higher_and_burns_more():
    drives = [
        run(CAR, town_speeds(600), Conditions(driver=style)) for style in ("economical", "normal", "sporty")
    ]
    assert np.all(np.diff([each.points["engine_rpm"].mean() for each in drives]) > 20)
    assert np.all(np.diff([each.rates[:, FUEL].sum() for each in drives]) > 0)


def test_measured_values_replace_the_estimates():
    point = run(CAR, [20, 20], engine_rpm=3200, torque_nm=100).points[1]
    assert (point["gear"], point["engine_rpm"]) == (3, 3200)
    assert point["power_kw"] == pytest.approx(33.510, abs=1e-3)
    assert modes(run(CAR, [0, 0], engine_rpm=0).points)[1] == "engine-off"
    heavy, told = run(CAR.resized(2000, None), [10, 11]), run(CAR, [10, 11], mass_kg=2000)
    assert told.rates[1, FUEL] == heavy.rates[1, FUEL]
    assert run(CAR, [10, 10], accel_m_s2=1).rates[1, FUEL] == run(CAR, [9.5, 10.5]).rates[1, FUEL]


def test_noisy_altitude_gives_nearly_the_fuel_of_the_true_grade():
    speeds = town_speeds(3000, seed=6)
    distances = np.convolve(speeds, [0.5, 0.5])[:3000]
    grades = 0.04 * np.sin(np.cumsum(distances) / 400)
    altitudes = np.cumsum(grades * distances) + np.random.default_rng(0).normal(0, 1, 3000)
    true, noisy, flat = (
        run(CAR, speeds, **given).rates[:, FUEL]
        for given in ({"grade_pct": 100 * grades}, {"altitude_m": altitudes}, {})
    )
    assert noisy.sum() == pytest.approx(true.sum(), rel=0.02)
    assert np.std(noisy - true) < 0.5 * np.std(flat - true)


def test_altitude_may_come_less_often_than_speed():
    time_s = np.arange(1200) / 10
    altitudes = np.where(np.arange(1200) % 10 == 0, 0.05 * 20 * time_s, np.nan)
    states = snapshots(CAR, trip_steps(time_s, np.full(1200, 20), altitude_m=altitudes), Conditions()).states
    assert states["grade"][600:] == pytest.approx(0.05, abs=0.002)


@both_models
def test_wild_input_gives_finite_rates_that_are_not_negative(model):
    random = np.random.default_rng(7)
    ranges = {
        "accel_m_s2": (-100, 100),
        "grade_pct": (-100, 100),
        "altitude_m": (-1000, 9000),
        "mass_kg": (10, 5e5),
    }
    ranges |= {
        "engine_rpm": (-500, 2e4),
        "torque_nm": (-5000, 6000),
        "manifold_kpa": (0, 600),
        "coolant_c": (-60, 150),
    }
    measured = {
        name: np.where(random.random(5000) < 0.5, np.nan, random.uniform(*ends, 5000))
        for name, ends in ranges.items()
    }
    time_s = np.cumsum(random.choice([1e-5, 0.1, 1, 30], 5000))
    steps = trip_steps(time_s, random.choice([0, 1e-9, 0.1, 3, 120], 5000), **measured)
    rates = drive(CORRECTED, steps, Conditions(model=model)).rates[:, [FUEL, CO2, NOX]]
    assert (np.isfinite(rates) & (rates >= 0)).all()


def test_a_million_vehicles_need_little_memory():
    assert STATE.itemsize <= 256
