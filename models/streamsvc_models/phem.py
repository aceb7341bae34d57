"""PHEM: rates from engine maps once a second, with corrections for changing load from the last 40 s.

The transient terms are PHEM's, as carried into VECTO 1.4, except the last two, which are ours.
"""

import math

from streamsvc_models.physics import driveline, stepping
from streamsvc_models.physics.curves import interval
from streamsvc_models.physics.resampling import Second
from streamsvc_models.runtime.batches import Batch, among, entry
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.lanes import Lanes, clipped, where
from streamsvc_models.runtime.records import POWER_HISTORY_S, SPEED_HISTORY_S


@part
def read_maps(vehicle: Record, speed: Lanes, power: Lanes) -> Lanes:
    """Bilinear in normalised speed and power, level beyond the edges."""
    row, up = interval(vehicle.map_speeds, speed)
    column, right = interval(vehicle.map_powers, power)
    cells = vehicle.map_g_s
    slow, fast = entry(cells, row, column), entry(cells, row + 1, column)
    slow += right * (entry(cells, row, column + 1) - slow)
    fast += right * (entry(cells, row + 1, column + 1) - fast)
    return slow + up * (fast - slow)


RESOLUTION = 1e-4  # of the stored normalised power and speed
LOAD_CHANGE = 300  # 3 % of rated power
STEADY = 7  # below this change in 2 s, the terms that describe the load's level are 0


@part
def _stored(value: Lanes) -> Lanes:
    return round(clipped(value, -3.0, 3.0) * (1 / RESOLUTION))


@part
def _place(state: Batch, ago_s: int, length: int) -> Lanes:
    """In a history of this length."""
    place = state.newest + (POWER_HISTORY_S - ago_s)
    return place - length * math.floor((place + 0.5) * (1 / length))


@part
def _power(state: Batch, ago_s: int) -> Lanes:
    return state.power_history[_place(state, ago_s, POWER_HISTORY_S)]


@part
def _speed(state: Batch, ago_s: int) -> Lanes:
    return state.speed_history[_place(state, ago_s, SPEED_HISTORY_S)]


@part
def start_history(state: Batch, speed: Lanes, power: Lanes) -> None:
    """As if the engine had run steadily at this point."""
    state.newest = 0
    for place in range(POWER_HISTORY_S):
        state.power_history[place] = _stored(power)
    for place in range(SPEED_HISTORY_S):
        state.speed_history[place] = _stored(speed)
    state.power_sum_40s = POWER_HISTORY_S * _stored(power)
    state.power_sum_10s = SPEED_HISTORY_S * _stored(power)
    state.speed_sum_10s = SPEED_HISTORY_S * _stored(speed)


@part
def remember(state: Batch, speed: Lanes, power: Lanes) -> None:
    state.newest = _place(state, -1, POWER_HISTORY_S)
    state.power_sum_40s += _stored(power) - _power(state, 0)
    state.power_sum_10s += _stored(power) - _power(state, SPEED_HISTORY_S)
    state.speed_sum_10s += _stored(speed) - _speed(state, 0)
    state.power_history[_place(state, 0, POWER_HISTORY_S)] = _stored(power)
    state.speed_history[_place(state, 0, SPEED_HISTORY_S)] = _stored(speed)


@part
def transient_terms(vehicle: Record, state: Batch) -> tuple[Lanes, ...]:
    """The terms in the order of `vehicle.TransientTerm`."""
    p0, p1, p2, p3 = _power(state, 0), _power(state, 1), _power(state, 2), _power(state, 3)
    d0, d1, d2 = abs(p0 - p1), abs(p1 - p2), abs(p2 - p3)
    changing = where(abs(p0 - p2) >= STEADY, RESOLUTION, 0.0)
    idle_share = vehicle.idle_rpm / vehicle.rated_rpm
    of_rated_rpm = idle_share + (1 - idle_share) * state.speed_sum_10s * (RESOLUTION / SPEED_HISTORY_S)
    return (
        (p0 - p2) * (RESOLUTION / 2),
        (d0 + d1 + d2) * (RESOLUTION / 3),
        0.0 + (d0 >= LOAD_CHANGE) + (d1 >= LOAD_CHANGE) + (d2 >= LOAD_CHANGE),
        (max(p0, 0) + max(p1, 0) + max(p2, 0)) * changing * (1 / 3),
        (min(p0, 0) + min(p1, 0) + min(p2, 0)) * changing * (1 / 3),
        (p0 - state.power_sum_40s * (1 / POWER_HISTORY_S)) * RESOLUTION,
        abs(_speed(state, 0) - _speed(state, 2)) * (RESOLUTION / 2),
        state.power_sum_10s * changing * (1 / SPEED_HISTORY_S) * (of_rated_rpm * of_rated_rpm * of_rated_rpm),
        state.speed_m_s,
        state.speed_m_s * state.accel_m_s2,
        state.speed_m_s * state.accel_change_m_s2,
        (p0 - p1) * RESOLUTION,
        state.accel_change_m_s2,
    )


@part
def _drive(vehicle: Record, state: Batch, second: Second) -> None:
    stepping.operate(vehicle, state, second)
    if not vehicle.has_engine:
        return
    speed = max(driveline.speed_norm(vehicle, state.engine_rpm), 0.0)
    power = state.power_kw * (1 / vehicle.rated_power_kw)
    state.rates = read_maps(vehicle, speed, power)
    if vehicle.has_transients:
        starting = among(state, second.duration_s == 0)
        if starting:
            start_history(starting, speed, power)
        remember(among(state, second.duration_s > 0), speed, power)
        for term, value in enumerate(transient_terms(vehicle, state)):
            state.rates += value * entry(vehicle.transients_g_s, term)
    stepping.exhaust(vehicle, state, second)


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    stepping.advance(_drive, classes, steps, states, rates, points)
