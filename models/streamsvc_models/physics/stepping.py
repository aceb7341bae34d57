"""What the PHEM and EMPA kernels share: everything but the way from an operating point to its rates."""

import math
from typing import Any

import numba

from streamsvc_models.physics import batching, driveline, electric, heat, resampling, road_load
from streamsvc_models.physics.curves import interval
from streamsvc_models.quantities import CO, CO2, ELECTRICITY, FUEL, HC, NO2, NOX, PM
from streamsvc_models.runtime.batches import Batch, among, entry, load, store, store_rows
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.lanes import Lanes, in_double, known, where, with_column
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, START
from streamsvc_models.vehicle.file import GRAVITY_M_S2
from streamsvc_models.vehicle.fuels import CARBON_G_MOL, CO2_G_MOL, CO_G_MOL, EXHAUST_HC_G_MOL


@part
def operate(vehicle: Record, state: Batch, second: resampling.Second) -> None:
    """Set the operating point, and the rates of a vehicle without an engine."""
    state.accel_change_m_s2 = second.accel_m_s2 - state.accel_m_s2
    state.speed_m_s, state.accel_m_s2, state.grade = second.speed_m_s, second.accel_m_s2, second.grade
    wheel_kw = road_load.wheel_kw(vehicle, second)
    if not vehicle.has_engine:
        battery_kw = vehicle.cabin_kw + electric.drive_on_battery(vehicle, state, second, wheel_kw)
        state.rates = 0.0
        state.rates = with_column(state.rates, ELECTRICITY, battery_kw / 3600)
        heat.cool(vehicle, state, second.duration_s * heat.airstream_factor(second.speed_m_s))
        return
    running = state
    if vehicle.has_motor:
        chooses = math.isnan(second.engine_rpm)
        asked_kw = electric.hybrid_engine_kw(vehicle, among(state, chooses), second, wheel_kw)
        wheel_kw, running = where(chooses, asked_kw, wheel_kw), among(state, ~chooses | (asked_kw > 0))
    driveline.operate(vehicle, running, second, wheel_kw)
    state.coolant_c = known(second.coolant_c, state.coolant_c)


@part
def fires(vehicle: Record, state: Batch) -> Lanes:
    return (state.engine_rpm > 0) & ~((state.mode == CUT_OFF) & vehicle.fuel_cut_off)


@part
def _speed_factors(vehicle: Record, speed_m_s: Lanes) -> Lanes:
    row, share = interval(vehicle.factor_speeds_m_s, speed_m_s)
    slow, fast = entry(vehicle.speed_factors, row), entry(vehicle.speed_factors, row + 1)
    return slow + share * (fast - slow)


@part
def co2_g(fuel_g: Lanes, co_g: Lanes, hc_g: Lanes, pm_g: Lanes, fuel_g_per_mol_carbon: float) -> Lanes:
    """The fuel's carbon that does not leave as CO, HC or soot. A pollutant without data takes none."""
    unburnt_mol = (
        known(co_g, 0.0) * (1 / CO_G_MOL)
        + known(hc_g, 0.0) * (1 / EXHAUST_HC_G_MOL)
        + known(pm_g, 0.0) * (1 / CARBON_G_MOL)
    )
    return max(fuel_g * (1 / fuel_g_per_mol_carbon) - unburnt_mol, 0.0) * CO2_G_MOL


@part
def _share_with_the_grid(vehicle: Record, state: Batch, second: resampling.Second) -> None:
    """A plug-in hybrid is the mean of its two ways to drive, unless its engine's speed tells which it is."""
    share = where(math.isnan(second.engine_rpm), vehicle.plug_in_share, state.engine_rpm == 0)
    battery_kw = electric.plugged_in_kw(vehicle, second, road_load.wheel_kw(vehicle, second))
    state.rates = with_column(state.rates * (1 - share), ELECTRICITY, share * battery_kw / 3600)


@part
def exhaust(vehicle: Record, state: Batch, second: resampling.Second) -> None:
    """Turn the state's rates from those of a warm, firing engine into what leaves the tailpipe."""
    if vehicle.has_speed_factors:
        state.rates *= _speed_factors(vehicle, second.speed_m_s)
    heat.apply_temperatures(vehicle, state)
    rates = max(state.rates, 0.0) * fires(vehicle, state) + 0.0  # without data it stays NaN, and -0 becomes 0
    co2_g_s = co2_g(rates[FUEL], rates[CO], rates[HC], rates[PM], vehicle.fuel_g_per_mol_carbon)
    state.rates = with_column(with_column(rates, CO2, co2_g_s), NO2, rates[NOX] * vehicle.no2_share)
    heat.warm(vehicle, state, rates[FUEL], second.speed_m_s, second.duration_s)
    if vehicle.plug_in_share > 0:
        _share_with_the_grid(vehicle, state, second)


@part
def _start(vehicle: Record, state: Batch, step: Batch) -> None:
    """A trip, or a new class or speed within one. An engine that the vehicle had before keeps its heat."""
    parked_s = max(step.parked_s, 0.0)
    resampling.restart(state, step)
    state.gear, state.since_shift_s = 0, math.inf
    state.accel_m_s2 = state.standing_s = state.battery_kj = 0.0
    if vehicle.has_engine:
        heat.start_temperatures(vehicle, state, parked_s, step)
    else:
        heat.cool(vehicle, state, parked_s)


@numba.njit(inline="always")  # a kernel that passes a function on at run time could not be cached
def advance(
    drive: Any, classes: Record, steps: Record, states: Record, rates: Record, points: Record
) -> None:
    """Fill the rows of `rates` and `points` whose class is among `classes`, and advance their states.

    `drive(vehicle, state, second)` sets the state's operating point and rates. Samples that
    come faster than the model's step repeat its last result, and a step of several seconds gets their mean.
    """
    batches = batching.batches_of(classes, steps, len(states))
    for batch in range(len(batches)):
        batching.look_ahead(batches, batch, steps, states)
        rows, slots = batches[batch].rows, batches[batch].slots
        vehicle = classes[batches[batch].class_index]
        if vehicle.slot_per_step and rows[0]:  # so that each state of a drive can be seen afterwards
            states[rows[0]] = states[rows[0] - 1]
        step, state, point = load(steps, rows), load(states, slots), load(points, rows)
        starts, changes = step.duration_s == 0, step.parked_s < 0
        starting = among(state, starts | changes)
        if starting:
            _start(vehicle, starting, step)
        seconds = resampling.take(vehicle, state, step)

        index, counted = -1 if among(state, changes) else 0, max(seconds, 1)
        summed = power_kw = brake_kw = 0.0
        capped = False
        while among(state, index < counted):
            driving = among(state, where(index < 0, changes, index < seconds))
            if driving:
                drive(vehicle, driving, resampling.second(vehicle, state, step, index, seconds))
            counts = (index >= 0) & (index < counted)
            summed += in_double(where(counts, state.rates, 0.0))
            power_kw += where(counts, state.power_kw, 0.0)
            brake_kw += where(counts, state.brake_kw, 0.0)
            capped |= counts & (state.mode == CAPPED)
            index += 1
        resampling.finish(state, step, seconds)

        weight = where(starts, 0.0, 1 / counted)
        point.power_kw, point.brake_kw = weight * power_kw + 0.0, weight * brake_kw
        point.engine_rpm, point.gear = state.engine_rpm, state.gear
        point.demand_m_s2 = state.accel_m_s2 + GRAVITY_M_S2 * state.grade
        point.mode = where(starts, START, where(capped, CAPPED, state.mode))
        store_rows(rates, rows, weight * summed + 0.0)
        store(state)
        store(point)
