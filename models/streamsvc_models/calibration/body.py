"""Effective mass and road load, from how the fuel follows the motion. The method is ours.

Fuel alone cannot tell a heavy vehicle from a thirsty engine. Engines of one kind differ little in
efficiency, though, so the starting class's map serves as the scale. Measured torque is a better one.
"""

from collections.abc import Collection

import numpy as np
from scipy import optimize

from streamsvc_models.calibration.log import Floats, Log, block_means
from streamsvc_models.calibration.parts import changed, combustion, rounded
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive
from streamsvc_models.physics.packing import AIR_DENSITY_KG_M3
from streamsvc_models.physics.road_load import GRAVITY_M_S2
from streamsvc_models.quantities import FUEL
from streamsvc_models.vehicle.file import Vehicle

BLOCK_S = 5  # noise in acceleration would make single seconds understate the mass
INDEPENDENT_S = 60  # errors last about this long
# Our assumptions: how far a vehicle may lie from its class, as standard deviations of logarithms.
SPREADS = {"mass": 0.4, "air": 0.3, "rolling": 0.3, "rotating": 0.7, "altitude": 2.0}
EFFICIENCY_SPREAD = 0.02
FRICTION_SPREAD = 0.3


def with_road_load(vehicle: Vehicle, f0_n: float, f1_n_per_km_h: float, f2_n_per_km_h2: float) -> Vehicle:
    """From the coefficients of a coast-down test."""
    weight_n = vehicle.laden_kg * GRAVITY_M_S2
    fields = {
        "rolling_resistance": rounded(np.array([f0_n, 3.6 * f1_n_per_km_h]) / weight_n),
        "drag_area_m2": round(2 * 3.6**2 * f2_n_per_km_h2 / AIR_DENSITY_KG_M3, 4),
    }
    return changed(vehicle, body=fields)


def with_enough_power(vehicle: Vehicle, fuel_g_s: Floats) -> Vehicle:
    """An engine that can burn as much as was measured."""
    engine, _, maps = combustion(vehicle)
    bursts_g_s = block_means(fuel_g_s, 3)
    if np.isnan(bursts_g_s).all():
        return vehicle
    at_rated_power = [np.interp(1, maps.power_norm, row) for row in maps.g_h_per_kw["fuel"]]
    g_s_per_kw = np.interp(0.8, maps.speed_norm, at_rated_power) / 3600
    needed_kw = float(np.nanquantile(bursts_g_s, 0.999) / g_s_per_kw)
    return vehicle.resized(None, round(needed_kw)) if needed_kw > engine.rated_power_kw else vehicle


def _scaled(vehicle: Vehicle, factors: dict[str, float], keep_rolling_force: bool) -> Vehicle:
    mass, air, rolling, rotating, altitude = (factors.get(name, 1.0) for name in SPREADS)
    body = vehicle.body
    fields = {
        "mass_kg": round(body.mass_kg * mass, 1),
        "load_kg": round(body.load_kg * mass, 1),
        "wheels_equivalent_kg": round(body.wheels_equivalent_kg * rotating, 1),
        "drag_area_m2": round(body.drag_area_m2 * air, 4),
        "rolling_resistance": rounded(
            np.array(body.rolling_resistance) * rolling / (mass if keep_rolling_force else 1)
        ),
    }
    smoothing_m = round(vehicle.altitude_smoothing_m * altitude, 2)
    return changed(vehicle, body=fields).model_copy(update={"altitude_smoothing_m": smoothing_m})


def _in_standard_errors(modelled: Floats, measured: Floats) -> Floats:
    errors = block_means(modelled - measured, BLOCK_S)
    return errors[~np.isnan(errors)] * np.sqrt(BLOCK_S / INDEPENDENT_S)


def with_body(
    vehicle: Vehicle, log: Log, fuel_g_s: Floats, given: Collection[str], conditions: Conditions
) -> Vehicle:
    """Fit those of SPREADS that are not `given`."""
    engine = combustion(vehicle).engine
    free = [name for name in SPREADS if name not in given]
    steps, power_kw = log.steps("coolant_c"), log["torque_nm"] * log["engine_rpm"] * np.pi / 30_000
    spreads = np.array([EFFICIENCY_SPREAD, FRICTION_SPREAD, *(SPREADS[name] for name in free)])

    def trial(values: Floats) -> Vehicle:
        return _scaled(vehicle, dict(zip(free, np.exp(values[2:]).tolist(), strict=True)), "rolling" in given)

    def errors(values: Floats) -> list[Floats]:
        rates, points = drive(trial(values), steps, conditions)
        drag_kw = engine.rated_power_kw * np.interp(
            (points["engine_rpm"] - engine.idle_rpm) / (engine.rated_rpm - engine.idle_rpm),
            engine.drag.x,
            engine.drag.y,
        )
        friction_share = np.minimum(drag_kw / np.minimum(drag_kw - points["power_kw"], -1e-6), 1)
        fuel = rates[:, FUEL] * np.exp(values[0]) * (1 + np.expm1(values[1]) * friction_share)
        return [_in_standard_errors(fuel, fuel_g_s), _in_standard_errors(points["power_kw"], power_kw)]

    def residuals(values: Floats, scales: list[float]) -> Floats:
        return np.concatenate([*map(np.divide, errors(values), scales), values / spreads])

    def jacobian(values: Floats, scales: list[float]) -> Floats:
        """Wide differences, since gear shifts make the residuals ragged."""
        here = residuals(values, scales)
        return np.transpose(
            [(residuals(values + step, scales) - here) / 0.03 for step in 0.03 * np.eye(len(values))]
        )

    values = np.zeros(len(spreads))
    if not free or not any(len(part) for part in errors(values)):
        return vehicle
    for _ in range(2):  # the scatter is known only once the fit is near
        scales = [
            np.sqrt(np.mean(part**2) * INDEPENDENT_S / BLOCK_S) + 1e-9 if len(part) else 1
            for part in errors(values)
        ]
        values = optimize.least_squares(
            residuals, values, jacobian, (-4, 4), args=(scales,), x_scale=spreads, ftol=1e-3, max_nfev=8
        ).x
    return trial(values)
