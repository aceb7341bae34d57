from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamsvc_models.calibration.log import Log, Trip, trips_of
from tests.drives import CAR


def cleaned(log):
    set_aside = Counter()
    return trips_of(log, 90, set_aside), dict(+set_aside)


@pytest.mark.parametrize("hz", [1, 10])
def test_a_clean_log_stays_as_it_is(hz):
    log = CAR.log(600, hz=hz)
    (trip,), set_aside = cleaned(log)
    assert not set_aside
    for name, values in log.items():
        np.testing.assert_array_equal(trip[name], values)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("co2", 9999),
        ("co2", -9999),
        ("co2", 80),
        ("nox", 0.999),
        ("nox", -0.001),
        ("fuel", np.inf),
        ("engine_rpm", 65535),
        ("altitude_m", 0),
    ],
)
def test_error_codes_are_set_aside_and_counted(name, value):
    log, rows = CAR.log(600), [50, 51, 300, 420]
    log[name][rows] = value
    (trip,), set_aside = cleaned(log)
    assert np.flatnonzero(np.isnan(trip[name])).tolist() == rows
    assert set_aside == {f"impossible readings of {name}": 4}


def test_noise_around_zero_and_a_rare_peak_stay():
    log = CAR.log(600)
    log["co"] = np.random.default_rng(0).normal(0, 1e-4, 600)
    log["co"][::50] = np.linspace(0.01, 0.02, 12)
    log["co"][77] = 0.5
    assert cleaned(log)[1] == {}


def test_a_stuck_analyser_is_set_aside():
    log = CAR.log(600)
    log["co2"][100:300] = 2.5
    assert cleaned(log)[1] == {"impossible readings of co2": 199}


def test_a_log_splits_at_gaps_and_jumps_but_not_at_spikes():
    log = CAR.log(600)
    log["time_s"][200:] += 300
    log["speed_m_s"][400:] += 20
    log["speed_m_s"][[50, 60]] = 70, np.nan
    log["time_s"][90] = 89
    trips, set_aside = cleaned(log)
    assert [trip["time_s"][0] for trip in trips] == [0, 500, 700]
    assert trips[1].parked_s == 301
    assert set_aside == {
        "rows without a possible time or speed": 1,
        "rows that repeat a time": 1,
        "rows with a spike in speed": 1,
    }


def test_a_step_in_altitude_is_taken_out():
    log, true_m = CAR.log(600), CAR.log(600)["altitude_m"]
    log["altitude_m"][300:] += 50
    assert cleaned(log)[0][0]["altitude_m"] == pytest.approx(true_m, abs=1)


@pytest.mark.parametrize("shown_by", ["engine_rpm", "fuel"])
def test_a_soak_ends_a_trip(shown_by):
    values = np.repeat([900.0, 0, 900], 300) if shown_by == "engine_rpm" else np.repeat([0.2, 0, 0.2], 300)
    trips, set_aside = cleaned({"time_s": np.arange(900.0), "speed_m_s": np.zeros(900), shown_by: values})
    assert len(trips) == 2
    assert set_aside == {"rows while parked": 298}


def test_a_coarser_grid_keeps_the_mass_and_leaves_holes_open():
    log = CAR.log(100, hz=10)
    assert np.nansum(Log.of([Trip(log)])["fuel"]) == pytest.approx(log["fuel"][1:].sum() / 10)
    log["fuel"][203:240] = np.nan
    assert np.flatnonzero(np.isnan(Log.of([Trip(log)])["fuel"])).tolist() == [0, 21, 22, 23, 24]


def test_a_column_may_come_less_often_than_speed():
    fast, slow = CAR.log(100, hz=10), CAR.log(100)
    for name in ("fuel", "engine_rpm"):
        fast[name][:] = np.nan
        fast[name][::10] = slow[name]
        assert Log.of([Trip(fast)])[name][1:] == pytest.approx(slow[name][1:])


@given(arrays(float, (5, 40), elements=st.floats(width=32) | st.floats(0, 30)), st.booleans())
def test_garbage_never_crashes(columns, regular):
    log = dict(zip(("time_s", "speed_m_s", "co2", "altitude_m", "engine_rpm"), columns, strict=True))
    if regular:
        log |= {"time_s": np.arange(40.0), "speed_m_s": np.ones(40)}
    for trip in cleaned(log)[0]:
        assert np.all(np.diff(trip["time_s"]) > 0)
        assert not any(np.isinf(values).any() for values in Log.of([trip]).columns.values())
