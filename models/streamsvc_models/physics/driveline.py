"""From power at the wheels to the engine's speed and power: gears, clutch and losses."""

import math

from streamsvc_models.physics.curves import along
from streamsvc_models.physics.resampling import Second
from streamsvc_models.runtime.batches import Batch, among, entry
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.lanes import Lanes, clipped, known, where
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, DRIVE, ENGINE_OFF, IDLE

# Normalised engine speeds below which the clutch slips and above which the driver must shift (VECTO 1.4).
CLUTCH_SLIP = 0.03
OVERSPEED = 1.2
# Our assumptions.
HIGHEST_DOWNSHIFT = 1.0
STANDSTILL_M_S = 0.1
STOPPED_ENGINE_SHARE_OF_IDLE = 0.4
START_STOP_DELAY_S = 2.0
START_STOP_COOLANT_C = 50.0
LOW_GEARS_M_S = (20 / 3.6, 60 / 3.6)  # their loss is whole up to the first speed, and gone at the second


@part
def speed_norm(vehicle: Record, engine_rpm: Lanes) -> Lanes:
    return (engine_rpm - vehicle.idle_rpm) * (1 / (vehicle.rated_rpm - vehicle.idle_rpm))


@part
def low_gear_share(speed_m_s: Lanes) -> Lanes:
    whole_m_s, gone_m_s = LOW_GEARS_M_S
    return clipped((gone_m_s - speed_m_s) * (1 / (gone_m_s - whole_m_s)), 0.0, 1.0)


@part
def transmission_loss_kw(
    vehicle: Record, gear: Lanes, speed_m_s: Lanes, engine_rpm: Lanes, wheel_kw: Lanes
) -> Lanes:
    """Final drive and gearbox, by PHEM's formula as carried into VECTO 1.4. Gears count from 1.

    The loss in the low gears is ours. It stands for slip, shifts and spinning the engine up after each.
    """
    per_rpm, per_kw = 1 / vehicle.rated_rpm, 1 / vehicle.rated_power_kw
    wheel_rpm = speed_m_s * vehicle.wheel_rpm_per_m_s
    axle_kw = max(0.0, vehicle.loss_kw * (-0.47 + 8.34 * wheel_rpm * per_rpm + 9.53 * abs(wheel_kw) * per_kw))
    loss = vehicle.gear_loss
    share = (
        entry(loss, gear - 1, 0)
        + entry(loss, gear - 1, 1) * engine_rpm * per_rpm
        + entry(loss, gear - 1, 2) * abs(wheel_kw + axle_kw) * per_kw
    )
    low_gear_kw = vehicle.low_gear_loss * low_gear_share(speed_m_s) * max(wheel_kw, 0.0)
    return axle_kw + max(0.0, vehicle.loss_kw * share) + low_gear_kw


@part
def engine_inertia_kw(vehicle: Record, gear: Lanes, second: Second) -> Lanes:
    return entry(vehicle.gear_equivalent_kg, gear - 1) * second.accel_m_s2 * second.speed_m_s * 0.001


@part
def choose_gear(vehicle: Record, gear: Lanes, since_shift_s: Lanes, speed_m_s: Lanes, load: Lanes) -> Lanes:
    """The highest gear that keeps the engine above a speed that rises with load, and can deliver that load.

    The rule is ours. Like PHEM's drivers it shifts early when gentle and late under load, but it
    cannot look ahead. `load` is the normalised power wanted. One pass over the gears finds how far the
    driver would shift up, how far down, and whether the last shift is too recent for either.
    """
    up = gear = max(gear, 1)
    down, holds, speed_below = 1.0, False, math.inf
    lowest = vehicle.shift_lowest + vehicle.shift_per_load * clipped(load, 0.0, 1.0)
    for tried in range(1, vehicle.gear_count + 1):
        speed = speed_norm(vehicle, speed_m_s * vehicle.gear_rpm_per_m_s[tried - 1])
        pulls = (speed >= CLUTCH_SLIP) & ((load <= 0) | (load <= along(vehicle.full_load, speed)))
        invites = (speed_below >= OVERSPEED) | (pulls & (speed >= lowest))
        suffices = (speed_below > HIGHEST_DOWNSHIFT) | (pulls & (speed >= lowest - vehicle.shift_hysteresis))
        up = where((up == tried - 1) & invites, tried, up)
        down = where((gear >= tried) & suffices, tried, down)
        holds |= (gear == tried) & pulls & (speed < OVERSPEED)
        speed_below = speed
    return where(holds & (since_shift_s < vehicle.shift_hold_s), gear, where(up > gear, up, down))


@part
def nearest_gear(vehicle: Record, speed_m_s: Lanes, engine_rpm: Lanes) -> Lanes:
    gear, ratios = 1.0, vehicle.gear_rpm_per_m_s
    for tried in range(1, vehicle.gear_count):
        is_too_low = engine_rpm * engine_rpm < ratios[tried - 1] * ratios[tried] * (speed_m_s * speed_m_s)
        gear += is_too_low & (gear == tried)
    return gear


@part
def _shift(vehicle: Record, state: Batch, second: Second, wheel_kw: Lanes) -> Lanes:
    state.since_shift_s += second.duration_s
    # The driver judges the load before the losses are known; 10 % stands for them (our assumption).
    load = (1.1 * wheel_kw + vehicle.auxiliary_kw) * (1 / vehicle.rated_power_kw)
    gear = choose_gear(vehicle, state.gear, state.since_shift_s, second.speed_m_s, load)
    measured = ~math.isnan(second.engine_rpm)
    if among(state, measured):
        gear = where(measured, nearest_gear(vehicle, second.speed_m_s, second.engine_rpm), gear)
    state.since_shift_s = where(gear == state.gear, state.since_shift_s, 0.0)
    return gear


@part
def stop_engine(state: Batch, mode: Lanes) -> None:
    state.mode = mode
    state.gear = 0
    state.power_kw = state.engine_rpm = 0.0


@part
def _engine_is_off(vehicle: Record, state: Batch, second: Second) -> Lanes:
    may_stop = (state.standing_s > START_STOP_DELAY_S) & (state.coolant_c > START_STOP_COOLANT_C)
    has_stopped = second.engine_rpm < STOPPED_ENGINE_SHARE_OF_IDLE * vehicle.idle_rpm
    return where(math.isnan(second.engine_rpm), may_stop & vehicle.start_stop, has_stopped)


@part
def _deliver(vehicle: Record, state: Batch, second: Second, rpm: Lanes, wanted_kw: Lanes) -> None:
    """Set the power, between the engine's drag and its full load. The brakes take what drag leaves."""
    speed = speed_norm(vehicle, rpm)
    full_load_kw = along(vehicle.full_load, speed) * vehicle.rated_power_kw
    drag_kw = along(vehicle.drag, speed) * vehicle.rated_power_kw
    pulls, in_gear = wanted_kw > 0, state.gear > 0
    braked_kw = where(pulls, 0.0, min(state.brake_kw, max(0.0, drag_kw - wanted_kw)))
    state.power_kw, state.brake_kw = wanted_kw, where(in_gear, braked_kw, state.brake_kw)
    capped = among(state, pulls & (wanted_kw > full_load_kw) & math.isnan(second.torque_nm))
    capped.power_kw, capped.mode = full_load_kw, CAPPED
    dragged = among(state, ~pulls & in_gear & (wanted_kw <= drag_kw))
    dragged.power_kw, dragged.mode = drag_kw, CUT_OFF


@part
def operate(vehicle: Record, state: Batch, second: Second, wheel_kw: Lanes) -> None:
    """Set the state's gear, engine speed, engine power, brake power and mode for one second."""
    standing = second.speed_m_s < STANDSTILL_M_S
    state.standing_s = where(standing, state.standing_s + second.duration_s, 0.0)
    state.brake_kw = max(0.0, -wheel_kw)
    is_off = _engine_is_off(vehicle, state, second)
    running = among(state, ~is_off)

    gear = _shift(vehicle, among(running, ~standing), second, wheel_kw)
    geared_rpm = second.speed_m_s * entry(vehicle.gear_rpm_per_m_s, gear - 1)
    slip_rpm = vehicle.idle_rpm + CLUTCH_SLIP * (vehicle.rated_rpm - vehicle.idle_rpm)
    slips = geared_rpm < slip_rpm
    would_declutch = slips | (second.speed_m_s < vehicle.shift_declutch_m_s)
    too_slow = where(math.isnan(second.engine_rpm), would_declutch, second.engine_rpm < slip_rpm)
    idles = standing | ((wheel_kw <= 0) & too_slow)
    rpm = known(second.engine_rpm, where(idles, vehicle.idle_rpm, max(geared_rpm, slip_rpm)))
    running.gear, running.mode, running.engine_rpm = where(idles, 0, gear), where(idles, IDLE, DRIVE), rpm

    clutch_kw = wheel_kw + transmission_loss_kw(vehicle, gear, second.speed_m_s, geared_rpm, wheel_kw)
    slipping_kw = clutch_kw * slip_rpm / geared_rpm  # it passes the torque on, and wastes the speed
    driving_kw = where(slips, slipping_kw, clutch_kw + engine_inertia_kw(vehicle, gear, second))
    wanted_kw = vehicle.auxiliary_kw + where(idles, 0.0, driving_kw)
    _deliver(vehicle, running, second, rpm, known(second.torque_nm * rpm * (math.pi / 30_000), wanted_kw))
    stop_engine(among(state, is_off), ENGINE_OFF)
