"""Battery vehicles, and the rule by which a hybrid shares the work. The models are ours."""

from streamsvc_models.physics.driveline import stop_engine
from streamsvc_models.physics.resampling import Second
from streamsvc_models.runtime.batches import Batch, among
from streamsvc_models.runtime.jit import Record, part
from streamsvc_models.runtime.lanes import Lanes, where
from streamsvc_models.runtime.records import CAPPED, ELECTRIC

# Our assumptions.
FULL_REGENERATION_M_S = 3.0  # below this the friction brakes take over
MOTOR_SHARE_OF_BRAKING = 0.93  # at most: the friction brakes always help a little
SHORTEST_CHARGE_S = 4.0  # a hybrid's engine stores this much of the motor's work before it stops

IDLING_KW = 1e-9  # asks for a running engine and no work


@part
def _beside_brakes_kw(vehicle: Record, second: Second, wheel_kw: Lanes) -> Lanes:
    """The wheel power that the friction brakes leave to the motor."""
    regeneration_kw = vehicle.regeneration_kw * min(1.0, second.speed_m_s / FULL_REGENERATION_M_S)
    return max(max(wheel_kw, MOTOR_SHARE_OF_BRAKING * wheel_kw), -regeneration_kw)


@part
def _motor_kw(vehicle: Record, second: Second, wheel_kw: Lanes) -> Lanes:
    return min(_beside_brakes_kw(vehicle, second, wheel_kw), vehicle.motor_kw)


@part
def _battery_kw(vehicle: Record, motor_kw: Lanes) -> Lanes:
    efficiency = vehicle.motor_efficiency
    return vehicle.auxiliary_kw + where(motor_kw > 0, motor_kw / efficiency, motor_kw * efficiency)


@part
def drive_on_battery(vehicle: Record, state: Batch, second: Second, wheel_kw: Lanes) -> Lanes:
    """Set the operating point, and return the power drawn from the battery in kW."""
    motor_kw = _motor_kw(vehicle, second, wheel_kw)
    stop_engine(state, where(wheel_kw > motor_kw, CAPPED, ELECTRIC))
    state.power_kw = motor_kw
    state.brake_kw = max(0.0, motor_kw - wheel_kw)
    return _battery_kw(vehicle, motor_kw)


@part
def plugged_in_kw(vehicle: Record, second: Second, wheel_kw: Lanes) -> Lanes:
    """What a plug-in hybrid draws from its battery when it drives on that alone."""
    return vehicle.cabin_kw + _battery_kw(vehicle, _beside_brakes_kw(vehicle, second, wheel_kw))


@part
def hybrid_engine_kw(vehicle: Record, state: Batch, second: Second, wheel_kw: Lanes) -> Lanes:
    """The wheel power that a hybrid asks of its engine, or 0 after driving this second on the battery.

    The buffer starts empty and never takes outside energy, so fuel pays for everything. Standing and
    creeping may borrow from it. A running engine works at least at the motor's power and stores what
    the wheels do not need.
    """
    used_kj = _battery_kw(vehicle, _motor_kw(vehicle, second, wheel_kw)) * second.duration_s
    creeping = second.speed_m_s < FULL_REGENERATION_M_S
    reserved_kj = where(state.engine_rpm > 0, SHORTEST_CHARGE_S * vehicle.motor_kw, 0.0)
    available_kj = state.battery_kj + where(creeping, vehicle.buffer_kj / 2, -reserved_kj)
    on_battery = (wheel_kw <= vehicle.motor_kw) & ((used_kj <= available_kj) | (wheel_kw < 0))
    drive_on_battery(vehicle, among(state, on_battery), second, wheel_kw)

    # A creeping engine is too slow to charge through the gears: it carries only the vehicle's own load.
    spare_kw = where(creeping, 0.0, max(vehicle.motor_kw - wheel_kw, 0.0))
    # What braking brought is spent, to leave room for more.
    assists = ~creeping & (spare_kw == 0) & (state.battery_kj > vehicle.buffer_kj / 2)
    assist_kw = where(assists, min(wheel_kw / 4, vehicle.motor_kw), 0.0)
    stored_kw = spare_kw * vehicle.motor_efficiency - assist_kw / vehicle.motor_efficiency
    left_kj = min(state.battery_kj - used_kj, vehicle.buffer_kj)
    state.battery_kj = where(on_battery, left_kj, state.battery_kj + stored_kw * second.duration_s)
    engine_kw = where(creeping, max(wheel_kw, IDLING_KW), max(wheel_kw, vehicle.motor_kw) - assist_kw)
    return where(on_battery, 0.0, engine_kw)
