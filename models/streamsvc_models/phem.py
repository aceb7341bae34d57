"""PHEM: rates from engine maps once a second, with corrections for changing load from the last 40 s.

The transient terms are PHEM's, as carried into VECTO 1.4, except the last two, which are ours.
"""

import numpy as np

from streamsvc_models.physics import driveline, stepping
from streamsvc_models.physics.curves import locate
from streamsvc_models.physics.resampling import Second
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import POWER_HISTORY_S, SPEED_HISTORY_S


@part
def read_maps(vehicle: Record, speed: float, power: float, rates: Record) -> None:
    """Bilinear in normalised speed and power, level beyond the edges."""
    row, speed_share = locate(vehicle.map_speeds, speed)
    column, power_share = locate(vehicle.map_powers, power)
    up, right = np.float32(speed_share), np.float32(power_share)
    cells = vehicle.map_g_s
    for k in range(QUANTITY_COUNT):
        slow = cells[row, column, k] + right * (cells[row, column + 1, k] - cells[row, column, k])
        fast = cells[row + 1, column, k] + right * (cells[row + 1, column + 1, k] - cells[row + 1, column, k])
        rates[k] = slow + up * (fast - slow)


RESOLUTION = 1e-4  # of the stored normalised power and speed
LOAD_CHANGE = 300  # 3 % of rated power
STEADY = 7  # below this change in 2 s, the terms that describe the load's level are 0


@part
def _stored(value: float) -> int:
    return round(min(max(value, -3.0), 3.0) * (1 / RESOLUTION))


@part
def _power(state: Record, ago_s: int) -> int:
    index = state.newest - ago_s
    return state.power_history[index + POWER_HISTORY_S if index < 0 else index]


@part
def _speed(state: Record, ago_s: int) -> int:
    return state.speed_history[(state.newest + POWER_HISTORY_S - ago_s) % SPEED_HISTORY_S]


@part
def start_history(state: Record, speed: float, power: float) -> None:
    """As if the engine had run steadily at this point."""
    state.newest = 0
    state.power_history[:] = _stored(power)
    state.speed_history[:] = _stored(speed)
    state.power_sum_40s = POWER_HISTORY_S * _stored(power)
    state.power_sum_10s = SPEED_HISTORY_S * _stored(power)
    state.speed_sum_10s = SPEED_HISTORY_S * _stored(speed)


@part
def remember(state: Record, speed: float, power: float) -> None:
    state.newest = 0 if state.newest == POWER_HISTORY_S - 1 else state.newest + 1
    state.power_sum_40s += _stored(power) - _power(state, 0)
    state.power_sum_10s += _stored(power) - _power(state, SPEED_HISTORY_S)
    state.speed_sum_10s += _stored(speed) - _speed(state, 0)
    state.power_history[state.newest] = _stored(power)
    state.speed_history[state.newest % SPEED_HISTORY_S] = _stored(speed)


@part
def transient_terms(vehicle: Record, state: Record) -> tuple[float, ...]:
    """The terms in the order of `vehicle.TransientTerm`."""
    p0, p1, p2, p3 = _power(state, 0), _power(state, 1), _power(state, 2), _power(state, 3)
    d0, d1, d2 = abs(p0 - p1), abs(p1 - p2), abs(p2 - p3)
    changing = RESOLUTION if abs(p0 - p2) >= STEADY else 0.0
    idle_share = vehicle.idle_rpm / vehicle.rated_rpm
    share_of_rated_rpm = idle_share + (1 - idle_share) * state.speed_sum_10s * (RESOLUTION / SPEED_HISTORY_S)
    return (
        (p0 - p2) * (RESOLUTION / 2),
        (d0 + d1 + d2) * (RESOLUTION / 3),
        float(int(d0 >= LOAD_CHANGE) + int(d1 >= LOAD_CHANGE) + int(d2 >= LOAD_CHANGE)),
        (max(p0, 0) + max(p1, 0) + max(p2, 0)) * changing * (1 / 3),
        (min(p0, 0) + min(p1, 0) + min(p2, 0)) * changing * (1 / 3),
        (p0 - state.power_sum_40s * (1 / POWER_HISTORY_S)) * RESOLUTION,
        abs(_speed(state, 0) - _speed(state, 2)) * (RESOLUTION / 2),
        state.power_sum_10s * changing * (1 / SPEED_HISTORY_S) * share_of_rated_rpm**3,
        np.float64(state.speed_m_s),
        np.float64(state.speed_m_s * state.accel_m_s2),
        np.float64(state.speed_m_s * state.accel_change_m_s2),
        (p0 - p1) * RESOLUTION,
        np.float64(state.accel_change_m_s2),
    )


@part
def add_transients(vehicle: Record, state: Record, rates: Record) -> None:
    values = transient_terms(vehicle, state)
    for term in range(len(values)):
        value = np.float32(values[term])
        for k in range(QUANTITY_COUNT):
            rates[k] += vehicle.transients_g_s[term, k] * value


@part
def _drive(vehicle: Record, state: Record, second: Second) -> None:
    stepping.operate(vehicle, state, second)
    if not vehicle.has_engine:
        return
    speed = max(driveline.speed_norm(vehicle, state.engine_rpm), 0.0)
    power = state.power_kw / vehicle.rated_power_kw
    read_maps(vehicle, speed, power, state.rates)
    if vehicle.has_transients:
        if second.duration_s == 0:
            start_history(state, speed, power)
        else:
            remember(state, speed, power)
        add_transients(vehicle, state, state.rates)
    stepping.exhaust(vehicle, state, second)


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    stepping.advance(_drive, classes, steps, states, rates, points)
