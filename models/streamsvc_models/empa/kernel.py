"""The EMPA kernel: steps in, rates out, up to ten times a second."""

import math

import numpy as np

from streamsvc_models.empa import catalyst
from streamsvc_models.empa.matrix import BAR_L_RPM_PER_KW
from streamsvc_models.physics import driveline, stepping
from streamsvc_models.physics.curves import locate
from streamsvc_models.physics.resampling import Second
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import CAPPED, OUTSIDE_MATRIX

ROUNDING = 1e-4  # a point this near to an axis's end is on it


@part
def _weight(duration_s: float) -> float:
    """Of the newest value, in a running mean that blurs about as much as a mean over one second."""
    return 1.0 if duration_s == 0 else min(3 * duration_s / (1 + 2 * duration_s), 1.0)


@part
def _smoothed(state: Record, second: Second) -> Second:
    """The difference of two speeds a tenth of a second apart is mostly the sensor's rounding."""
    kept = 1 - _weight(second.duration_s)
    if kept == 0:
        return second
    return Second(
        second.duration_s,
        second.speed_m_s + kept * (state.speed_m_s - second.speed_m_s),
        second.accel_m_s2 + kept * (state.accel_m_s2 - second.accel_m_s2),
        second.grade + kept * (state.grade - second.grade),
        second.mass_kg,
        second.engine_rpm,
        second.torque_nm,
        second.manifold_kpa,
        second.coolant_c,
    )


@part
def _follow_manifold(vehicle: Record, state: Record, second: Second, speed: float, bmep_bar: float) -> None:
    """The rate of pressure is taken over about a second, so that one matrix serves any sampling rate."""
    kpa = second.manifold_kpa
    if math.isnan(kpa):
        kpa = vehicle.base_kpa + vehicle.kpa_per_bar * bmep_bar + vehicle.kpa_per_speed_norm * speed
    if second.duration_s == 0:
        state.manifold_kpa_s = 0.0
    else:
        kpa_s = (kpa - state.manifold_kpa) / second.duration_s
        state.manifold_kpa_s += _weight(second.duration_s) * (kpa_s - state.manifold_kpa_s)
    state.manifold_kpa = kpa


@part
def _read_matrix(vehicle: Record, point: tuple[float, float, float], rates: Record) -> bool:
    """Trilinear, and level beyond the edges. Returns whether the point is in the measured region."""
    axes = vehicle.matrix_axes
    layer, layer_share = locate(axes[0], point[0])
    row, row_share = locate(axes[1], point[1])
    column, column_share = locate(axes[2], point[2])
    rates[:] = 0
    for corner in range(8):
        deep, up, right = corner >> 2, corner >> 1 & 1, corner & 1
        weight = np.float32(
            (layer_share if deep else 1 - layer_share)
            * (row_share if up else 1 - row_share)
            * (column_share if right else 1 - column_share)
        )
        for k in range(QUANTITY_COUNT):
            rates[k] += weight * vehicle.matrix_g_s[layer + deep, row + up, column + right, k]
    for axis in range(3):
        if not axes[axis, 0] - ROUNDING <= point[axis] <= vehicle.matrix_ends[axis] + ROUNDING:
            return False
    nearest = (layer + round(layer_share), row + round(row_share), column + round(column_share))
    return vehicle.matrix_measured[nearest] > 0


@part
def _drive(vehicle: Record, state: Record, second: Second) -> None:
    second = _smoothed(state, second)
    stepping.operate(vehicle, state, second)
    if not vehicle.has_engine:
        return
    speed = max(driveline.speed_norm(vehicle, state.engine_rpm), 0.0)
    bmep_bar = BAR_L_RPM_PER_KW * state.power_kw / (vehicle.displacement_l * max(state.engine_rpm, 1.0))
    _follow_manifold(vehicle, state, second, speed, bmep_bar)
    measured = _read_matrix(vehicle, (np.float64(state.manifold_kpa_s), speed, bmep_bar), state.rates)
    if vehicle.oxygen_capacity_g > 0:
        catalyst.convert(vehicle, state, second.duration_s)
    stepping.exhaust(vehicle, state, second)
    if not measured and state.mode != CAPPED and stepping.fires(vehicle, state):
        state.mode = OUTSIDE_MATRIX


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    stepping.advance(_drive, classes, steps, states, rates, points)
