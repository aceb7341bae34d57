"""The one way from samples at any rate to the steps that a model is made for: 1 s, or 0.1 to 1 s for EMPA.

Motion is resampled as it comes: `take` a step, evaluate each `second` that it completes, and `finish`.
The kernels compose these, since a pass of its own would make PHEM 15 to 40 % slower. Calibration
and the fleet's fit drive the same kernels. A whole recording, whose measured signals must line up with its
motion, is first put on an even grid with `even_speeds`, `step_means` and `readings`.
"""

import math
from typing import NamedTuple

import numpy as np

from streamsvc_models.runtime.batches import Batch, among
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.lanes import Lanes, clipped, known, where
from streamsvc_models.runtime.records import Floats

STEEPEST_GRADE = 0.2  # from altitude; our assumption
# A sample's own acceleration describes an instant; it cannot stand for a longer step than this.
LONGEST_MEASURED_STEP_S = 1.5
MISSED_STEPS = 2.5  # a reading does not stand for more than this many usual steps


class Second(NamedTuple):
    """Up to about one second of driving. The measured values are NaN when absent."""

    duration_s: Lanes
    speed_m_s: Lanes  # mean
    accel_m_s2: Lanes
    grade: Lanes  # rise over run
    mass_kg: Lanes
    engine_rpm: Lanes
    torque_nm: Lanes
    manifold_kpa: Lanes
    coolant_c: Lanes


@part
def _grade_from_altitude(state: Batch, distance_m: Lanes, smoothing_m: float) -> Lanes:
    """The slope of two first-order filters in series along the road, so every metre climbed counts once."""
    state.altitude_m = known(state.altitude_m, state.read_altitude_m)
    weight = distance_m / (distance_m + smoothing_m / 2)
    slope = weight * (state.read_altitude_m - state.altitude_m) / distance_m
    moved = among(state, distance_m > 0)
    moved.altitude_m += slope * distance_m
    moved.altitude_slope += weight * (clipped(slope, -STEEPEST_GRADE, STEEPEST_GRADE) - state.altitude_slope)
    return state.altitude_slope


@part
def restart(state: Batch, step: Batch) -> None:
    """Forget what was gathered before this step."""
    state.read_altitude_m = state.altitude_m = step.altitude_m
    state.altitude_slope = 0.0
    _begin_second(state, step.from_speed_m_s)


@part
def _begin_second(state: Batch, speed_m_s: Lanes) -> None:
    state.gathered_s, state.first_speed_m_s = 0.0, speed_m_s
    state.gathered_accel = state.gathered_grade = state.gathered_torque = 0.0


@part
def take(vehicle: Record, state: Batch, step: Batch) -> Lanes:
    """Add a step to the second under way. Returns how many seconds are now ready to evaluate."""
    duration_s, grade = step.duration_s, known(step.grade_pct * 0.01, 0.0)
    ungraded = among(state, math.isnan(step.grade_pct))
    ungraded.read_altitude_m = known(step.altitude_m, state.read_altitude_m)  # it often comes less frequently
    climbs = math.isnan(step.grade_pct) & ~math.isnan(state.read_altitude_m)
    climbing = among(state, climbs)
    if climbing:
        distance_m = (step.from_speed_m_s + step.speed_m_s) / 2 * duration_s
        grade = where(climbs, _grade_from_altitude(climbing, distance_m, vehicle.altitude_smoothing_m), grade)
    state.gathered_s += duration_s
    state.gathered_accel += step.accel_m_s2 * duration_s
    state.gathered_grade += grade * duration_s
    state.gathered_torque += step.torque_nm * duration_s
    next_is_nearer = (duration_s > 0) & (state.gathered_s + duration_s / 2 < vehicle.shortest_step_s)
    return where(next_is_nearer, 0, max(1, math.floor(state.gathered_s + 0.5 - 1e-6)))


@part
def second(vehicle: Record, state: Batch, step: Batch, index: int, count: Lanes) -> Second:
    """One of the `count` equal parts of what was gathered, with speed changing evenly across them.

    The index -1 stands for the time before the step. Then, as before its trip began, the vehicle is taken
    to have cruised for no time.
    """
    starts = step.duration_s == 0
    cruises, cruise_m_s = starts | (index < 0), where(starts, step.speed_m_s, step.from_speed_m_s)
    gain_m_s, per_s = step.speed_m_s - state.first_speed_m_s, 1 / state.gathered_s
    is_measured = ~math.isnan(state.gathered_accel) & (step.duration_s <= LONGEST_MEASURED_STEP_S)
    return Second(
        where(cruises, 0.0, state.gathered_s / count),
        where(cruises, cruise_m_s, state.first_speed_m_s + gain_m_s * (index + 0.5) / count),
        where(cruises, 0.0, where(is_measured, state.gathered_accel, gain_m_s) * per_s),
        where(cruises, known(step.grade_pct * 0.01, 0.0), state.gathered_grade * per_s),
        known(step.mass_kg, vehicle.mass_kg),
        step.engine_rpm,
        where(cruises, step.torque_nm, state.gathered_torque * per_s),
        step.manifold_kpa,
        step.coolant_c,
    )


@part
def finish(state: Batch, step: Batch, count: Lanes) -> None:
    _begin_second(among(state, count > 0), step.speed_m_s)


def even_speeds(
    time_s: Floats, speeds: Floats, step_s: float = 1.0, until_s: float | None = None
) -> tuple[Floats, Floats]:
    """Times at even steps from the first sample to the last, or to `until_s`, and the speeds at them."""
    span_s = (time_s[-1] if until_s is None else until_s) - time_s[0]
    grid_s = time_s[0] + step_s * np.arange(int(span_s / step_s + 1e-6) + 1)
    return grid_s, np.interp(grid_s, time_s, speeds)


def usual_step_s(time_s: Floats) -> float:
    return float(np.median(np.diff(time_s)))


def step_means(time_s: Floats, values: Floats, edges_s: Floats) -> Floats:
    """The mean between each two edges of a signal whose samples close their steps. NaN in its gaps."""
    time_s, values = time_s[~np.isnan(values)], values[~np.isnan(values)]
    if len(values) < 2:
        return np.full(len(edges_s) - 1, np.nan)
    durations_s = np.diff(time_s, prepend=time_s[0])
    durations_s[durations_s > MISSED_STEPS * usual_step_s(time_s)] = 0
    amount, covered_s = (
        np.diff(np.interp(edges_s, time_s, np.cumsum(rate * durations_s))) for rate in (values, 1)
    )
    whole = covered_s > 0.9 * np.diff(edges_s)
    return np.divide(amount, covered_s, out=np.full(len(amount), np.nan), where=whole)


def readings(time_s: Floats, values: Floats, at_s: Floats) -> Floats:
    """The values at these times of a signal that is read at instants. NaN in its gaps."""
    time_s, values = time_s[~np.isnan(values)], values[~np.isnan(values)]
    if len(values) < 2:
        return np.full(len(at_s), np.nan)
    after = np.searchsorted(time_s, at_s - 1e-6).clip(1, len(time_s) - 1)
    nearest_s = np.minimum(abs(time_s[after] - at_s), abs(at_s - time_s[after - 1]))
    return np.where(nearest_s <= MISSED_STEPS * usual_step_s(time_s), np.interp(at_s, time_s, values), np.nan)
