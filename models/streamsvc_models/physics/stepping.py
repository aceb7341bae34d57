"""What the PHEM and EMPA kernels share: everything but the way from an operating point to its rates."""

import math
from typing import Any

import numba

from streamsvc_models.physics import driveline, electric, heat, resampling, road_load
from streamsvc_models.physics.curves import locate
from streamsvc_models.quantities import CO, CO2, ELECTRICITY, FUEL, HC, NO2, NOX, PM, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, NO_CLASS, START
from streamsvc_models.vehicle.file import GRAVITY_M_S2
from streamsvc_models.vehicle.fuels import CARBON_G_MOL, CO2_G_MOL, CO_G_MOL, EXHAUST_HC_G_MOL


@part
def operate(vehicle: Record, state: Record, second: resampling.Second) -> None:
    """Set the operating point, and the rates of a vehicle without an engine."""
    state.accel_change_m_s2 = second.accel_m_s2 - state.accel_m_s2
    state.speed_m_s, state.accel_m_s2, state.grade = second.speed_m_s, second.accel_m_s2, second.grade
    wheel_kw = road_load.wheel_kw(vehicle, second)
    if not vehicle.has_engine:
        state.rates[:] = 0
        battery_kw = vehicle.cabin_kw + electric.drive_on_battery(vehicle, state, second, wheel_kw)
        state.rates[ELECTRICITY] = battery_kw / 3600
        heat.cool(vehicle, state, second.duration_s * heat.airstream_factor(second.speed_m_s))
        return
    engine_runs = True
    if vehicle.has_motor and math.isnan(second.engine_rpm):
        wheel_kw = electric.hybrid_engine_kw(vehicle, state, second, wheel_kw)
        engine_runs = wheel_kw > 0
    if engine_runs:
        driveline.operate(vehicle, state, second, wheel_kw)
    if not math.isnan(second.coolant_c):
        state.coolant_c = second.coolant_c


@part
def fires(vehicle: Record, state: Record) -> bool:
    return state.engine_rpm > 0 and not (state.mode == CUT_OFF and vehicle.fuel_cut_off)


@part
def _apply_speed_factors(vehicle: Record, speed_m_s: float, rates: Record) -> None:
    row, share = locate(vehicle.factor_speeds_m_s, speed_m_s)
    factors = vehicle.speed_factors
    for k in range(QUANTITY_COUNT):
        rates[k] *= factors[row, k] + share * (factors[row + 1, k] - factors[row, k])


@part
def _known(mass_g: float) -> float:
    return 0.0 if math.isnan(mass_g) else mass_g


@part
def co2_g(fuel_g: float, co_g: float, hc_g: float, pm_g: float, fuel_g_per_mol_carbon: float) -> float:
    """The fuel's carbon that does not leave as CO, HC or soot. A pollutant without data takes none."""
    unburnt_mol = (
        _known(co_g) * (1 / CO_G_MOL)
        + _known(hc_g) * (1 / EXHAUST_HC_G_MOL)
        + _known(pm_g) * (1 / CARBON_G_MOL)
    )
    burnt_mol = fuel_g / fuel_g_per_mol_carbon - unburnt_mol
    return 0.0 if burnt_mol < 0 else burnt_mol * CO2_G_MOL


@part
def _share_with_the_grid(vehicle: Record, state: Record, second: resampling.Second) -> None:
    """A plug-in hybrid is the mean of its two ways to drive, unless its engine's speed tells which it is."""
    share = vehicle.plug_in_share if math.isnan(second.engine_rpm) else 1.0 * (state.engine_rpm == 0)
    for k in range(QUANTITY_COUNT):
        state.rates[k] *= 1 - share
    wheel_kw = road_load.wheel_kw(vehicle, second)
    state.rates[ELECTRICITY] = share * electric.plugged_in_kw(vehicle, second, wheel_kw) / 3600


@part
def exhaust(vehicle: Record, state: Record, second: resampling.Second) -> None:
    """Turn the state's rates from those of a warm, firing engine into what leaves the tailpipe."""
    rates = state.rates
    if fires(vehicle, state):
        if vehicle.has_speed_factors:
            _apply_speed_factors(vehicle, second.speed_m_s, rates)
        heat.apply_temperatures(vehicle, state, rates)
        for k in range(QUANTITY_COUNT):
            rates[k] = 0 if rates[k] < 0 else rates[k]
    else:
        for k in range(QUANTITY_COUNT):
            rates[k] = abs(rates[k]) * 0  # a pollutant without data stays NaN
    rates[CO2] = co2_g(rates[FUEL], rates[CO], rates[HC], rates[PM], vehicle.fuel_g_per_mol_carbon)
    rates[NO2] = rates[NOX] * vehicle.no2_share
    heat.warm(vehicle, state, rates[FUEL], second.speed_m_s, second.duration_s)
    if vehicle.plug_in_share > 0:
        _share_with_the_grid(vehicle, state, second)


@part
def _start(vehicle: Record, state: Record, step: Record) -> None:
    """A trip, or a new class or speed within one. An engine that the vehicle had before keeps its heat."""
    parked_s = 0.0 if step.parked_s < 0 else step.parked_s
    resampling.restart(state, step)
    state.gear, state.since_shift_s = 0, math.inf
    state.accel_m_s2 = state.standing_s = state.battery_kj = 0.0
    if vehicle.has_engine:
        heat.start_temperatures(vehicle, state, parked_s, step)
    elif not math.isnan(parked_s):
        heat.cool(vehicle, state, parked_s)


@numba.njit(inline="always")  # a kernel that passes a function on at run time could not be cached
def advance(
    drive: Any, classes: Record, steps: Record, states: Record, rates: Record, points: Record
) -> None:
    """Fill the rows of `rates` and `points` whose class is among `classes`, and advance their states.

    `drive(vehicle, state, second)` sets the state's operating point and rates. Samples that
    come faster than the model's step repeat its last result, and a step of several seconds gets their mean.
    """
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS or not classes[step.class_index].used:
            continue
        vehicle, state, point = classes[step.class_index], states[step.slot], points[row]
        if vehicle.slot_per_step and row:  # so that each state of a drive can be seen afterwards
            states[row] = states[row - 1]
        starts, changes = step.duration_s == 0, step.parked_s < 0
        if starts or changes:
            _start(vehicle, state, step)
        seconds = resampling.take(vehicle, state, step)

        weight = 0.0 if starts else 1 / max(seconds, 1)
        power_kw = brake_kw = 0.0
        capped = False
        for k in range(QUANTITY_COUNT):
            rates[row, k] = 0.0
        for index in range(-1 if changes else 0, max(seconds, 1)):
            if seconds or index < 0:
                drive(vehicle, state, resampling.second(vehicle, state, step, index, seconds))
            if index < 0:
                continue
            for k in range(QUANTITY_COUNT):
                rates[row, k] += weight * state.rates[k]
            power_kw += weight * state.power_kw
            brake_kw += weight * state.brake_kw
            capped |= state.mode == CAPPED
        resampling.finish(state, step, seconds)

        point.power_kw, point.brake_kw = power_kw, brake_kw
        point.engine_rpm, point.gear = state.engine_rpm, state.gear
        point.demand_m_s2 = state.accel_m_s2 + GRAVITY_M_S2 * state.grade
        point.mode = START if starts else CAPPED if capped else state.mode
