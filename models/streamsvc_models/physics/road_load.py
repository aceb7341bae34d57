"""The forces against a moving vehicle (Artemis report §3.2.2)."""

import math

from streamsvc_models.physics.resampling import Second
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.lanes import Lanes
from streamsvc_models.vehicle.file import GRAVITY_M_S2


@part
def _cosine(grade: Lanes) -> Lanes:
    return 1 / math.sqrt(1 + grade * grade)


@part
def rolling_n(vehicle: Record, second: Second) -> Lanes:
    f, v = vehicle.rolling_resistance, second.speed_m_s
    coefficient = f[0] + v * (f[1] + v * (f[2] + v * (f[3] + v * f[4])))
    return second.mass_kg * GRAVITY_M_S2 * _cosine(second.grade) * coefficient


@part
def air_n(vehicle: Record, second: Second) -> Lanes:
    return vehicle.air_n_per_m2_s2 * second.speed_m_s * second.speed_m_s


@part
def inertia_n(vehicle: Record, second: Second) -> Lanes:
    return (second.mass_kg + vehicle.wheels_equivalent_kg) * second.accel_m_s2


@part
def gradient_n(second: Second) -> Lanes:
    return second.mass_kg * GRAVITY_M_S2 * second.grade * _cosine(second.grade)


@part
def wheel_kw(vehicle: Record, second: Second) -> Lanes:
    force_n = (
        rolling_n(vehicle, second) + air_n(vehicle, second) + inertia_n(vehicle, second) + gradient_n(second)
    )
    return force_n * second.speed_m_s * 0.001
