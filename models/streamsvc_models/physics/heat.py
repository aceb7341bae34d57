"""Engine and catalyst temperatures, and what they do to the exhaust.

Each is one thermal mass, as in PHEM's outline (Artemis report §3.2.2). PHEM's own equations are not
published, so these, and the constants below, are our assumptions.
"""

import math

from streamsvc_models.physics.curves import along
from streamsvc_models.quantities import FUEL, NOX
from streamsvc_models.runtime.batches import Batch, among, entry
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.lanes import Lanes, clipped, known, where, with_column

THERMOSTAT_C = 90.0
WARM_C = 80.0  # no excess from here up
REFERENCE_START_C = 20.0
LUKEWARM = 0.2  # from this coldness down, the excess of an unlit catalyst fades too
HOT_START_LOAD = 0.15  # a hot start's catalyst is as after driving at this normalised power
LIGHT_OFF_SPAN_K = 100.0  # from no conversion to full conversion
AIRSTREAM_M_S = 10.0  # the speed at which heat is lost twice as fast as when parked


@part
def exhaust_c(vehicle: Record, power: Lanes) -> Lanes:
    """Rises steeply at first: the root of normalised power."""
    span_k = vehicle.exhaust_full_load_c - vehicle.exhaust_idle_c
    return vehicle.exhaust_idle_c + span_k * math.sqrt(clipped(power, 0.0, 1.0))


@part
def _cooled_c(temperature_c: Lanes, ambient_c: float, parked_s: Lanes, time_constant_h: float) -> Lanes:
    return ambient_c + (temperature_c - ambient_c) * math.exp(-parked_s / (3600 * time_constant_h))


@part
def _has_run(state: Batch) -> Lanes:
    """Not so where the vehicle's classes so far had no engine."""
    return (state.coolant_c != 0) | (state.catalyst_c != 0)


@part
def cool(vehicle: Record, state: Batch, parked_s: Lanes) -> None:
    """Nothing changes where the time is NaN."""
    own = among(state, _has_run(state) & ~math.isnan(parked_s))
    if own:
        own.coolant_c = _cooled_c(own.coolant_c, vehicle.ambient_c, parked_s, vehicle.engine_cooling_h)
        own.catalyst_c = _cooled_c(own.catalyst_c, vehicle.ambient_c, parked_s, vehicle.catalyst_cooling_h)


@part
def airstream_factor(speed_m_s: Lanes) -> Lanes:
    return 1 + speed_m_s * (1 / AIRSTREAM_M_S)


@part
def start_temperatures(vehicle: Record, state: Batch, parked_s: Lanes, step: Batch) -> None:
    is_soaked = step.soak_s > 0
    is_remembered = ~is_soaked & ~math.isnan(parked_s) & _has_run(state)
    is_cold = ~is_soaked & ((parked_s == math.inf) | vehicle.cold_start)
    new = among(state, ~is_remembered)
    new.coolant_c = where(is_cold, vehicle.ambient_c, THERMOSTAT_C)
    new.catalyst_c = where(is_cold, vehicle.ambient_c, exhaust_c(vehicle, HOT_START_LOAD))
    cool(vehicle, among(state, is_soaked | is_remembered), where(is_soaked, step.soak_s, parked_s))
    read_cold = among(state, step.coolant_c < WARM_C)
    read_cold.catalyst_c = min(state.catalyst_c, step.coolant_c)  # it cools faster than the engine


@part
def warm(vehicle: Record, state: Batch, fuel_g_s: Lanes, speed_m_s: Lanes, duration_s: Lanes) -> None:
    """Advance both temperatures by one step at the state's operating point."""
    airstream, per_kw = airstream_factor(speed_m_s), 1 / vehicle.rated_power_kw
    heat_kw = known(fuel_g_s, 0.0) * vehicle.fuel_kj_g * vehicle.fuel_heat_share
    gain_k_s = heat_kw * (per_kw / vehicle.engine_kj_k_per_kw)
    loss_k_s = (state.coolant_c - vehicle.ambient_c) * airstream * (1 / (3600 * vehicle.engine_cooling_h))
    state.coolant_c = min(state.coolant_c + (gain_k_s - loss_k_s) * duration_s, THERMOSTAT_C)

    runs = state.engine_rpm > 0
    toward_c = where(runs, exhaust_c(vehicle, state.power_kw * per_kw), vehicle.ambient_c)
    flow_per_s = state.engine_rpm * (1 / (vehicle.rated_rpm * vehicle.catalyst_lag_s))
    per_s = where(runs, flow_per_s, airstream * (1 / (3600 * vehicle.catalyst_cooling_h)))
    state.catalyst_c += (toward_c - state.catalyst_c) * min(per_s * duration_s, 1.0)


@part
def coldness(state: Batch) -> Lanes:
    """1 at 20 °C and 0 when warm."""
    return max(WARM_C - state.coolant_c, 0.0) * (1 / (WARM_C - REFERENCE_START_C))


@part
def unlit_share(vehicle: Record, state: Batch) -> Lanes:
    return clipped(0.5 + (vehicle.light_off_c - state.catalyst_c) * (1 / LIGHT_OFF_SPAN_K), 0.0, 1.0)


@part
def apply_temperatures(vehicle: Record, state: Batch) -> None:
    """Take off what the SCR converts, and add a cold engine's excess."""
    if vehicle.has_scr:
        passed = 1 - along(vehicle.scr_efficiency, state.catalyst_c)
        state.rates = with_column(state.rates, NOX, state.rates[NOX] * passed)
    warming = among(state, (state.coolant_c < WARM_C) & ~math.isnan(state.rates[FUEL]))
    if warming:
        fuel_g_s, cold = max(state.rates[FUEL], 0.0), coldness(state)
        by_catalyst = fuel_g_s * unlit_share(vehicle, state) * min(cold / LUKEWARM, 1.0)
        of_engine, of_catalyst = entry(vehicle.cold_engine), entry(vehicle.cold_catalyst)
        warming.rates += fuel_g_s * cold * of_engine + by_catalyst * of_catalyst
