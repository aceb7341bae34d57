import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import snapshots, trip_steps
from streamsvc_models.physics import packing, resampling
from streamsvc_models.physics.resampling import even_speeds, readings, step_means
from streamsvc_models.runtime.batches import among, load, store, store_rows
from streamsvc_models.runtime.lanes import LANES
from streamsvc_models.runtime.records import STATE
from tests.vehicles import plain_car

CAR = plain_car()
CLASSES = np.zeros(1, packing.CLASS)
packing.pack(CAR, Conditions(), CLASSES[0])


@numba.njit(error_model="numpy")
def _resample(vehicle, steps, states, rows, seconds):
    done, first = 0, np.zeros(LANES, np.int32)
    for row in range(len(steps)):
        state, step = load(states, first), load(steps[row:], first)
        resampling.restart(among(state, step.duration_s == 0), step)
        count, index = resampling.take(vehicle, state, step), 0
        while among(state, index < count):
            for field, value in enumerate(resampling.second(vehicle, state, step, index, count)):
                store_rows(seconds[done, field:], first, value)
            rows[done], done, index = row, done + 1, index + 1
        resampling.finish(state, step, count)
        store(state)
    return done


def seconds_of(steps, states=None):
    """The row that completes each second, and the seconds as columns."""
    rows, seconds = np.zeros(1000, int), np.zeros((1000, len(resampling.Second._fields)))
    count = _resample(CLASSES[0], steps, np.zeros(1, STATE) if states is None else states, rows, seconds)
    return rows[:count], resampling.Second(*seconds[:count].T)


def uneven_steps(seed):
    random = np.random.default_rng(seed)
    time_s = np.cumsum(random.choice([0.1, 0.25, 0.7, 1, 4.3], 60))
    speeds, altitudes = random.uniform(5, 15, (2, 60))
    return trip_steps(time_s, speeds, altitude_m=altitudes, torque_nm=speeds * 9)


def test_a_long_step_is_cut_into_seconds_of_even_acceleration():
    rows, seconds = seconds_of(trip_steps([0, 4], [2, 10], grade_pct=3))
    assert rows.tolist() == [0, 1, 1, 1, 1]
    assert seconds.duration_s.tolist() == [0, 1, 1, 1, 1]
    assert seconds.speed_m_s.tolist() == [2, 3, 5, 7, 9]
    assert seconds.accel_m_s2.tolist() == [0, 2, 2, 2, 2]
    assert seconds.grade == pytest.approx([0.03] * 5)
    assert set(seconds.mass_kg) == {CAR.laden_kg}


@pytest.mark.parametrize("hz", [1, 2, 4, 10])
def test_fast_samples_give_the_seconds_that_a_calibrations_grid_has(hz):
    time_s = np.arange(20 * hz + 1) / hz
    speeds, torques = 10 + np.sin(time_s), 80 + 50 * np.cos(3 * time_s)
    rows, seconds = seconds_of(trip_steps(time_s, speeds, torque_nm=torques, engine_rpm=200 * speeds))
    grid_s, on_grid = even_speeds(time_s, speeds)
    assert time_s[rows].tolist() == grid_s.tolist() == list(range(21))
    assert seconds.accel_m_s2[1:] == pytest.approx(np.diff(10 + np.sin(grid_s)))
    assert seconds.accel_m_s2[1:] == pytest.approx(np.diff(on_grid))
    assert seconds.torque_nm[1:] == pytest.approx(torques[1:].reshape(-1, hz).mean(axis=1), rel=1e-6)
    assert seconds.torque_nm[1:] == pytest.approx(step_means(time_s, torques, grid_s), rel=1e-6)
    assert seconds.engine_rpm == pytest.approx(readings(time_s, 200 * speeds, grid_s))


@settings(deadline=None)
@given(seed=st.integers(0, 1000), cuts=st.lists(st.integers(0, 60), max_size=8).map(sorted))
def test_the_seconds_do_not_depend_on_how_the_steps_are_cut(seed, cuts):
    steps, states = uneven_steps(seed), np.zeros(1, STATE)
    rows, whole = seconds_of(steps)
    pieces = [seconds_of(piece, states) for piece in np.split(steps, cuts)]
    firsts = [0, *cuts]
    assert [first + row for first, piece in zip(firsts, pieces, strict=True) for row in piece[0]] == list(
        rows
    )
    np.testing.assert_array_equal(np.hstack([seconds for _, seconds in pieces]), whole)
    assert whole.duration_s.sum() + states["gathered_s"][0] == pytest.approx(steps["duration_s"].sum())


def test_they_are_the_seconds_that_the_kernel_evaluates():
    steps = uneven_steps(0)
    rows, seconds = seconds_of(steps)
    last = np.diff(rows, append=len(steps)) > 0
    states = snapshots(CAR, steps, Conditions()).states[rows[last]]
    for name in ("speed_m_s", "accel_m_s2", "grade"):
        assert states[name].tolist() == getattr(seconds, name)[last].astype("f4").tolist()
