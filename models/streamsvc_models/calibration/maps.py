"""PHEM's maps, transient terms and cold excess, from a log."""

import numpy as np
from scipy import sparse

from streamsvc_models.calibration.factors import Subject, with_factors
from streamsvc_models.calibration.log import Floats, Log
from streamsvc_models.calibration.operation import Operation
from streamsvc_models.calibration.parts import changed, combustion, rounded
from streamsvc_models.calibration.rates import table_samples, targets, with_true_totals
from streamsvc_models.calibration.regression import (
    Smoother,
    fit_with_floor,
    interpolation_weights,
    shepard_spreads,
)
from streamsvc_models.conditions import Conditions
from streamsvc_models.physics.packing import TRANSIENT_TERMS
from streamsvc_models.quantities import Pollutant
from streamsvc_models.vehicle.file import ColdExcess, Vehicle

SPEEDS = np.array([0, 0.03, 0.08, 0.16, 0.25, 0.35, 0.5, 0.65, 0.8, 1, 1.2])
POWERS = np.array(
    [
        *(-0.4, -0.2, -0.14, -0.1, -0.07, -0.05, -0.035, -0.02, -0.01, 0, 0.01, 0.025, 0.05, 0.075),
        *(0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.05),
    ]
)
NEGLIGIBLE_FUEL = 0.03  # of the mean rate: less than this on overrun is a cut-off
FEWEST_COLD_S = 60


def nodes_of(speeds: Floats, powers: Floats) -> list[Floats]:
    return [grid.ravel() for grid in np.meshgrid(speeds, powers, indexing="ij")]


def on_axes(vehicle: Vehicle, speeds: Floats, powers: Floats) -> Vehicle:
    maps = combustion(vehicle).maps
    weights = interpolation_weights(
        [np.array(maps.speed_norm), np.array(maps.power_norm)], nodes_of(speeds, powers)
    )
    tables = {
        name: rounded((weights @ np.ravel(rows)).reshape(len(speeds), -1))
        for name, rows in maps.g_h_per_kw.items()
    }
    return changed(
        vehicle, maps={"speed_norm": speeds.tolist(), "power_norm": powers.tolist(), "g_h_per_kw": tables}
    )


def map_weights(operation: Operation) -> sparse.csr_array:
    return interpolation_weights([SPEEDS, POWERS], [operation.speed_norm, operation.power_norm])


def _smoother(vehicle: Vehicle, name: Pollutant) -> Smoother:
    """Beyond the data a map follows these shapes: the class's own, and others that stay plausible."""
    tables, (speed, power) = combustion(vehicle).maps.g_h_per_kw, nodes_of(SPEEDS, POWERS)
    fuel = np.ravel(tables["fuel"])
    shapes = [np.ones(len(fuel)), fuel]
    if name == "fuel":
        shapes += [power.clip(0), speed * (fuel > 0)]
    else:
        shapes += [fuel * power.clip(0), fuel * speed, np.ravel(tables.get(name, fuel))]
    return Smoother(np.transpose(shapes), shepard_spreads(SPEEDS, POWERS))


def _with_cut_off(vehicle: Vehicle, log: Log, conditions: Conditions) -> Vehicle:
    """A real engine often still fires where its motion suggests overrun, as during a gear shift."""
    fuel_g_s = targets(vehicle, log).get("fuel")
    if fuel_g_s is None:
        return vehicle
    on_overrun = fuel_g_s[Operation.of(vehicle, log, conditions).overrun[: len(log)] & ~np.isnan(fuel_g_s)]
    cuts_off = len(on_overrun) < 30 or on_overrun.mean() < NEGLIGIBLE_FUEL * np.nanmean(fuel_g_s)
    return changed(vehicle, engine={"fuel_cut_off": bool(cuts_off)})


def _with_map(vehicle: Vehicle, log: Log, name: Pollutant, conditions: Conditions) -> Vehicle:
    operation = Operation.of(vehicle, log, conditions)
    samples = table_samples(vehicle, log, operation, map_weights(operation), name)
    cold = ~np.isnan(samples.measured) & (operation.cold_g_s[:, 0] > 0)
    saw_cold = samples.duration_s[cold].sum() >= FEWEST_COLD_S
    samples = samples._replace(
        terms=np.column_stack([operation.cold_g_s * saw_cold, samples.terms]), sure_terms=2
    )
    fit = fit_with_floor(samples, _smoother(vehicle, name))

    maps = combustion(vehicle).maps
    terms = dict(zip(TRANSIENT_TERMS, rounded(fit.coefficients[2:]), strict=True))
    fields = {"g_h_per_kw": {**maps.g_h_per_kw, name: rounded(fit.table.reshape(len(SPEEDS), -1))}}
    vehicle = changed(vehicle, maps={**fields, "transients": {**maps.transients, name: terms}})
    if not saw_cold:
        return vehicle
    before = np.array([value for _, value in vehicle.cold_excess.get(name, ColdExcess())])
    engine, catalyst = rounded(np.maximum(before + fit.coefficients[:2], before.clip(max=0)))
    excess = {**vehicle.cold_excess, name: ColdExcess(engine=engine, catalyst=catalyst)}
    return vehicle.model_copy(update={"cold_excess": excess})


def with_maps(vehicle: Vehicle, log: Log, conditions: Conditions) -> Vehicle:
    """A pollutant that the log lacks keeps the starting class's map."""
    vehicle = _with_cut_off(on_axes(vehicle, SPEEDS, POWERS), log, conditions)
    for name in targets(vehicle, log):
        vehicle = with_factors(vehicle, Subject(log, conditions, name, map_weights, _smoother(vehicle, name)))
        vehicle = _with_map(vehicle, log, name, conditions)
    return with_true_totals(vehicle, log, conditions)
