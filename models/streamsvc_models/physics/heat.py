"""Engine and catalyst temperatures, and what they do to the exhaust.

Each is one thermal mass, as in PHEM's outline (Artemis report §3.2.2). PHEM's own equations are not
published, so these, and the constants below, are our assumptions.
"""

import math

import numpy as np

from streamsvc_models.physics.curves import value_at
from streamsvc_models.quantities import FUEL, NOX, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, part

THERMOSTAT_C = 90.0
WARM_C = 80.0  # no excess from here up
REFERENCE_START_C = 20.0
LUKEWARM = 0.2  # from this coldness down, the excess of an unlit catalyst fades too
HOT_START_LOAD = 0.15  # a hot start's catalyst is as after driving at this normalised power
LIGHT_OFF_SPAN_K = 100.0  # from no conversion to full conversion
AIRSTREAM_M_S = 10.0  # the speed at which heat is lost twice as fast as when parked


@part
def exhaust_c(vehicle: Record, power: float) -> float:
    """Rises steeply at first: the root of normalised power."""
    span_k = vehicle.exhaust_full_load_c - vehicle.exhaust_idle_c
    return vehicle.exhaust_idle_c + span_k * math.sqrt(min(max(power, 0.0), 1.0))


@part
def _cooled_c(temperature_c: float, ambient_c: float, parked_s: float, time_constant_h: float) -> float:
    return ambient_c + (temperature_c - ambient_c) * math.exp(-parked_s / (3600 * time_constant_h))


@part
def _has_run(state: Record) -> bool:
    """Not so where the vehicle's classes so far had no engine."""
    return state.coolant_c != 0 or state.catalyst_c != 0


@part
def cool(vehicle: Record, state: Record, parked_s: float) -> None:
    if _has_run(state):
        state.coolant_c = _cooled_c(state.coolant_c, vehicle.ambient_c, parked_s, vehicle.engine_cooling_h)
        state.catalyst_c = _cooled_c(
            state.catalyst_c, vehicle.ambient_c, parked_s, vehicle.catalyst_cooling_h
        )


@part
def airstream_factor(speed_m_s: float) -> float:
    return 1 + speed_m_s * (1 / AIRSTREAM_M_S)


@part
def _start_hot(vehicle: Record, state: Record) -> None:
    state.coolant_c, state.catalyst_c = THERMOSTAT_C, exhaust_c(vehicle, HOT_START_LOAD)


@part
def start_temperatures(vehicle: Record, state: Record, parked_s: float, step: Record) -> None:
    if step.soak_s > 0:
        _start_hot(vehicle, state)
        cool(vehicle, state, step.soak_s)
    elif not math.isnan(parked_s) and _has_run(state):
        cool(vehicle, state, parked_s)
    elif vehicle.cold_start or parked_s == math.inf:
        state.coolant_c = state.catalyst_c = vehicle.ambient_c
    else:
        _start_hot(vehicle, state)
    if step.coolant_c < WARM_C:  # the catalyst cools faster than the engine, so it is no warmer
        state.catalyst_c = min(state.catalyst_c, step.coolant_c)


@part
def warm(vehicle: Record, state: Record, fuel_g_s: float, speed_m_s: float, duration_s: float) -> None:
    """Advance both temperatures by one step at the state's operating point."""
    airstream = airstream_factor(speed_m_s)
    heat_kw = 0.0 if math.isnan(fuel_g_s) else fuel_g_s * vehicle.fuel_kj_g * vehicle.fuel_heat_share
    gain_k_s = heat_kw / (vehicle.engine_kj_k_per_kw * vehicle.rated_power_kw)
    loss_k_s = (state.coolant_c - vehicle.ambient_c) * airstream / (3600 * vehicle.engine_cooling_h)
    state.coolant_c = min(state.coolant_c + (gain_k_s - loss_k_s) * duration_s, THERMOSTAT_C)

    if state.engine_rpm > 0:
        toward_c = exhaust_c(vehicle, state.power_kw / vehicle.rated_power_kw)
        per_s = state.engine_rpm / (vehicle.rated_rpm * vehicle.catalyst_lag_s)
    else:
        toward_c, per_s = vehicle.ambient_c, airstream / (3600 * vehicle.catalyst_cooling_h)
    state.catalyst_c += (toward_c - state.catalyst_c) * min(per_s * duration_s, 1.0)


@part
def coldness(state: Record) -> float:
    """1 at 20 °C and 0 when warm."""
    return max(WARM_C - state.coolant_c, 0.0) * (1 / (WARM_C - REFERENCE_START_C))


@part
def unlit_share(vehicle: Record, state: Record) -> float:
    return min(max(0.5 + (vehicle.light_off_c - state.catalyst_c) * (1 / LIGHT_OFF_SPAN_K), 0.0), 1.0)


@part
def apply_temperatures(vehicle: Record, state: Record, rates: Record) -> None:
    """Take off what the SCR converts, and add a cold engine's excess."""
    if vehicle.has_scr:
        rates[NOX] *= 1 - value_at(vehicle.scr_efficiency, state.catalyst_c)
    if state.coolant_c < WARM_C and not math.isnan(rates[FUEL]):
        fuel_g_s, cold = max(rates[FUEL], 0.0), coldness(state)
        by_engine = np.float32(fuel_g_s * cold)
        by_catalyst = np.float32(fuel_g_s * unlit_share(vehicle, state) * min(cold / LUKEWARM, 1.0))
        for k in range(QUANTITY_COUNT):
            rates[k] += by_engine * vehicle.cold_engine[k] + by_catalyst * vehicle.cold_catalyst[k]
