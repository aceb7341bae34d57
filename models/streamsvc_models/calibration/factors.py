"""What multiplies a map: a diesel's NOx conversion over temperature, and factors over road speed.

Each is fitted in turn with the map, and kept only if it clearly helps on data left out. The method is ours.
The temperature is the model's own, so the curve says when conversion works, not at how many real degrees.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from streamsvc_models.calibration.log import Floats, Log
from streamsvc_models.calibration.operation import Operation
from streamsvc_models.calibration.parts import changed, rounded, speed_factor
from streamsvc_models.calibration.rates import table_samples
from streamsvc_models.calibration.regression import Smoother, fit_table, interpolation_weights
from streamsvc_models.conditions import Conditions
from streamsvc_models.quantities import Pollutant
from streamsvc_models.vehicle.file import Curve, SpeedFactors, Vehicle

LAGS_S = (20.0, 40.0, 70.0, 120.0)
KNOT_QUANTILES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
SPEEDS_M_S = np.array([0, 2, 5, 8, 12, 16, 20, 24, 28, 33.0])
ROUNDS = 3
CLEAR_GAIN = 0.05  # of the squared error
# Against differences between neighbouring factors, as shares of the data's weight.
SCR_STIFFNESS = 3e-4
SPEED_STIFFNESS = 3e-2  # light-off is abrupt, but nothing changes abruptly with road speed
LEAST_PASSING = 1e-4


class Subject(NamedTuple):
    """The map that is being fitted."""

    log: Log
    conditions: Conditions
    name: Pollutant
    weights: Callable[[Operation], sparse.csr_array]
    smoother: Smoother


class _Trial(NamedTuple):
    error: float
    vehicle: Vehicle


def _passing(curve: Curve | None, celsius: Floats) -> Floats:
    return 1 - np.interp(celsius, curve.x, curve.y) if curve else np.ones(len(celsius))


def _factors(knots: Floats, values: Floats, modelled: Floats, measured: Floats, stiffness: float) -> Floats:
    """At each knot, what the modelled rate must be multiplied by."""
    rows = ~np.isnan(measured)
    columns = (interpolation_weights([knots], [values[rows]]) * modelled[rows, None]).toarray()
    smoothness = np.sqrt(stiffness * np.sum(modelled[rows] ** 2)) * np.diff(np.eye(len(knots)), axis=0)
    wanted = np.append(measured[rows], np.zeros(len(smoothness)))
    return optimize.nnls(np.vstack([columns, smoothness]), wanted)[0].clip(0.1, 10)


def _knots_c(operation: Operation) -> Floats:
    knots_c = np.unique(np.round(np.quantile(operation.catalyst_c, KNOT_QUANTILES)))
    return knots_c if len(knots_c) > 1 else knots_c + np.array([0, 1])


def _with_passing(vehicle: Vehicle, knots_c: Floats, factor: Callable[[Floats], Floats]) -> Vehicle:
    """Beyond the temperatures of the log, the class's curve keeps its shape."""
    curve = vehicle.scr_efficiency
    celsius = np.union1d(knots_c, curve.x[:24] if curve else [])
    passing = _passing(curve, celsius) * factor(celsius.clip(knots_c[0], knots_c[-1]))
    curve = Curve(
        x=celsius.tolist(), y=np.round(1 - (passing / (passing.max() or 1)).clip(LEAST_PASSING), 6).tolist()
    )
    return vehicle.model_copy(update={"scr_efficiency": curve})


def _levelled_scr(vehicle: Vehicle, operation: Operation) -> Vehicle:
    """A start from which the log alone decides the curve, as far as its temperatures reach."""
    curve = vehicle.scr_efficiency
    return _with_passing(vehicle, _knots_c(operation), lambda c: 1 / _passing(curve, c).clip(LEAST_PASSING))


def _better_scr(vehicle: Vehicle, operation: Operation, modelled: Floats, measured: Floats) -> Vehicle:
    knots_c = _knots_c(operation)
    factors = _factors(knots_c, operation.catalyst_c, modelled, measured, SCR_STIFFNESS)
    return _with_passing(vehicle, knots_c, lambda celsius: np.interp(celsius, knots_c, factors))


def _in_turn(
    vehicle: Vehicle,
    subject: Subject,
    better: Callable[[Vehicle, Operation, Floats, Floats], Vehicle],
    rounds: int,
) -> _Trial:
    operation = Operation.of(vehicle, subject.log, subject.conditions)
    weights = subject.weights(operation)
    if better is _better_scr:
        vehicle = _levelled_scr(vehicle, operation)
    for remaining in range(rounds, -1, -1):
        passing = operation.firing * _passing(vehicle.scr_efficiency, operation.catalyst_c)
        samples = table_samples(
            vehicle, subject.log, operation._replace(nox_passing=passing), weights, subject.name
        )
        fit = fit_table(samples, subject.smoother, quickly=True)
        if remaining:
            modelled = samples.modelled(fit).clip(0)
            root = np.sqrt(samples.duration_s)
            vehicle = better(vehicle, operation, modelled * root, samples.measured * root)
    return _Trial(fit.error, vehicle)


def _unless_beaten(usual: _Trial, other: _Trial) -> _Trial:
    return other if other.error < (1 - CLEAR_GAIN) * usual.error else usual


def with_factors(vehicle: Vehicle, subject: Subject) -> Vehicle:
    def better_speeds(vehicle: Vehicle, operation: Operation, modelled: Floats, measured: Floats) -> Vehicle:
        names = [*(vehicle.speed_factors.factors if vehicle.speed_factors else ()), subject.name]
        factors = {name: speed_factor(vehicle, name, SPEEDS_M_S) for name in names}
        factors[subject.name] *= _factors(
            SPEEDS_M_S, operation.speed_m_s, modelled, measured, SPEED_STIFFNESS
        )
        by_speed = SpeedFactors(
            speed_m_s=SPEEDS_M_S.tolist(), factors={name: rounded(factors[name]) for name in factors}
        )
        return vehicle.model_copy(update={"speed_factors": by_speed})

    def best_scr(vehicle: Vehicle) -> _Trial:
        lagging = (changed(vehicle, thermal={"catalyst_lag_s": lag_s}) for lag_s in LAGS_S)
        return min(
            (_in_turn(each, subject, _better_scr, ROUNDS) for each in lagging), key=lambda trial: trial.error
        )

    usual = _in_turn(vehicle, subject, better_speeds, 0)
    best = _unless_beaten(usual, _in_turn(vehicle, subject, better_speeds, ROUNDS))
    if subject.name != "nox" or vehicle.fuel != "diesel":
        return best.vehicle
    # Slow traffic and a cool catalyst go together, so either factor may explain the other's effect.
    by_temperature = _unless_beaten(usual, best_scr(vehicle))
    if best.error < by_temperature.error:
        return _unless_beaten(best, best_scr(best.vehicle)).vehicle
    return _unless_beaten(
        by_temperature, _in_turn(by_temperature.vehicle, subject, better_speeds, ROUNDS)
    ).vehicle
