"""From samples at any rate to the steps that a model is made for: 1 s for PHEM, 0.1 to 1 s for EMPA."""

import math
from typing import NamedTuple

from streamsvc_models.runtime.jit import Record, part

STEEPEST_GRADE = 0.2  # from altitude; our assumption
# A sample's own acceleration describes an instant; it cannot stand for a longer step than this.
LONGEST_MEASURED_STEP_S = 1.5


class Second(NamedTuple):
    """Up to about one second of driving. The measured values are NaN when absent."""

    duration_s: float
    speed_m_s: float  # mean
    accel_m_s2: float
    grade: float  # rise over run
    mass_kg: float
    engine_rpm: float
    torque_nm: float
    manifold_kpa: float
    coolant_c: float


@part
def restart_gathering(state: Record, speed_m_s: float) -> None:
    state.gathered_s = 0.0
    state.first_speed_m_s = speed_m_s
    state.gathered_accel = state.gathered_grade = state.gathered_torque = 0.0


@part
def grade_from_altitude(state: Record, distance_m: float, smoothing_m: float) -> float:
    """The slope of two first-order filters in series along the road, so every metre climbed counts once."""
    if math.isnan(state.altitude_m):
        state.altitude_m = state.read_altitude_m
    if distance_m > 0:
        weight = distance_m / (distance_m + smoothing_m / 2)
        slope = weight * (state.read_altitude_m - state.altitude_m) / distance_m
        state.altitude_m += slope * distance_m
        state.altitude_slope += weight * (
            min(max(slope, -STEEPEST_GRADE), STEEPEST_GRADE) - state.altitude_slope
        )
    return state.altitude_slope


@part
def gather(vehicle: Record, state: Record, step: Record) -> int:
    """Add a step to the second under way. Returns how many seconds are now ready to evaluate."""
    duration_s = step.duration_s
    grade = step.grade_pct * 0.01
    if math.isnan(grade):
        grade = 0.0
        if not math.isnan(step.altitude_m):  # it often comes less frequently than speed
            state.read_altitude_m = step.altitude_m
        if not math.isnan(state.read_altitude_m):
            distance_m = (step.from_speed_m_s + step.speed_m_s) / 2 * duration_s
            grade = grade_from_altitude(state, distance_m, vehicle.altitude_smoothing_m)
    state.gathered_s += duration_s
    state.gathered_accel += step.accel_m_s2 * duration_s
    state.gathered_grade += grade * duration_s
    state.gathered_torque += step.torque_nm * duration_s
    if state.gathered_s + duration_s / 2 < vehicle.shortest_step_s:  # the next sample will be nearer
        return 0
    return max(1, int(state.gathered_s + 0.5 - 1e-6))


@part
def gathered_second(vehicle: Record, state: Record, step: Record, index: int, count: int) -> Second:
    """One of the `count` equal parts of what was gathered, with speed changing evenly across them."""
    gain_m_s = step.speed_m_s - state.first_speed_m_s
    per_s = 1 / state.gathered_s
    accel_m_s2 = state.gathered_accel * per_s
    if math.isnan(accel_m_s2) or step.duration_s > LONGEST_MEASURED_STEP_S:
        accel_m_s2 = gain_m_s * per_s
    return Second(
        state.gathered_s / count,
        state.first_speed_m_s + gain_m_s * (index + 0.5) / count,
        accel_m_s2,
        state.gathered_grade * per_s,
        vehicle.mass_kg if math.isnan(step.mass_kg) else step.mass_kg,
        step.engine_rpm,
        state.gathered_torque * per_s,
        step.manifold_kpa,
        step.coolant_c,
    )


@part
def steady_second(vehicle: Record, step: Record) -> Second:
    """Cruising at a trip's first sample, for no time: what the vehicle is taken to have done before."""
    return Second(
        0.0,
        step.speed_m_s,
        0.0,
        0.0 if math.isnan(step.grade_pct) else step.grade_pct * 0.01,
        vehicle.mass_kg if math.isnan(step.mass_kg) else step.mass_kg,
        step.engine_rpm,
        step.torque_nm,
        step.manifold_kpa,
        step.coolant_c,
    )


@part
def remember(state: Record, second: Second) -> None:
    state.accel_change_m_s2 = second.accel_m_s2 - state.accel_m_s2
    state.speed_m_s, state.accel_m_s2, state.grade = second.speed_m_s, second.accel_m_s2, second.grade
