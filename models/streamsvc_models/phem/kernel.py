"""The PHEM kernel: steps in, rates out, once a second."""

from streamsvc_models.phem import maps, transients
from streamsvc_models.physics import driveline, stepping
from streamsvc_models.physics.resampling import Second
from streamsvc_models.runtime.jit import Record, kernel, part


@part
def _drive(vehicle: Record, state: Record, second: Second) -> None:
    stepping.operate(vehicle, state, second)
    if not vehicle.has_engine:
        return
    speed = max(driveline.speed_norm(vehicle, state.engine_rpm), 0.0)
    power = state.power_kw / vehicle.rated_power_kw
    maps.read_maps(vehicle, speed, power, state.rates)
    if vehicle.has_transients:
        if second.duration_s == 0:
            transients.start_history(state, speed, power)
        else:
            transients.remember(state, speed, power)
        transients.add_transients(vehicle, state, state.rates)
    stepping.exhaust(vehicle, state, second)


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    stepping.advance(_drive, classes, steps, states, rates, points)
