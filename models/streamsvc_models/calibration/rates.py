"""What fitting a map and fitting a matrix have in common."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from streamsvc_models.calibration.log import Floats, Log
from streamsvc_models.calibration.operation import Operation
from streamsvc_models.calibration.parts import changed, combustion, measured_fuel_g_s, rounded, speed_factor
from streamsvc_models.calibration.regression import Samples
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive
from streamsvc_models.quantities import INDEX, MAPPED, Pollutant
from streamsvc_models.vehicle.file import ColdExcess, Vehicle

FEWEST_S = 60  # of readings of a pollutant, before it is fitted


def targets(vehicle: Vehicle, log: Log) -> dict[Pollutant, Floats]:
    """The measured rates that are worth fitting, fuel first."""
    rates = {name: log[name] for name in MAPPED} | {"fuel": measured_fuel_g_s(vehicle, log)}
    return {name: g_s for name, g_s in rates.items() if np.sum(~np.isnan(g_s)) * log.step_s >= FEWEST_S}


def seen_s(vehicle: Vehicle, log: Log, operation: Operation) -> Floats:
    """For each of the operation's rows, the time that it adds to the evidence behind a table."""
    measured = sum(~np.isnan(rates_g_s) for rates_g_s in targets(vehicle, log).values())
    return np.minimum(measured, 1)[operation.row] * operation.weight * operation.firing * log.step_s


def table_samples(
    vehicle: Vehicle, log: Log, operation: Operation, weights: sparse.csr_array, name: Pollutant
) -> Samples:
    """For a table in g/h per kW, with the transient terms. The vehicle's cold excess is taken off."""
    passing = operation.nox_passing if name == "nox" else operation.firing
    passing = passing * speed_factor(vehicle, name, operation.speed_m_s)
    to_g_s = (passing * combustion(vehicle).engine.rated_power_kw / 3600)[:, None]
    excess = vehicle.cold_excess.get(name, ColdExcess())
    warm_g_s = targets(vehicle, log)[name][operation.row] - operation.cold_g_s @ [
        excess.engine,
        excess.catalyst,
    ]
    return Samples(
        sparse.csr_array(weights * to_g_s),
        operation.terms * to_g_s,
        warm_g_s,
        operation.row * log.step_s,
        operation.weight * log.step_s,
        float(np.sqrt(np.mean(to_g_s**2))) or 1.0,
    )


def _scaled(tables: Mapping[Pollutant, Any], factors: Mapping[Pollutant, float]) -> dict[Pollutant, Any]:
    return {name: rounded(np.array(table) * factors.get(name, 1)) for name, table in tables.items()}


def with_true_totals(vehicle: Vehicle, log: Log, conditions: Conditions) -> Vehicle:
    """Scale each fitted table so that the log's motion gives the log's mass.

    Least squares alone miss it a little, mainly because the kernels allow no negative rate.
    """
    rates = drive(vehicle, log.steps("coolant_c"), conditions).rates
    factors: dict[Pollutant, float] = {}
    for name in targets(vehicle, log):
        species = "co2" if name == "fuel" and log.measured_s("co2") >= FEWEST_S else name
        modelled = rates[~np.isnan(log[species]), INDEX[species]].sum()
        factors[name] = float(np.clip(np.nansum(log[species]) / modelled, 0.5, 2)) if modelled > 0 else 1
    if conditions.model == "empa" and vehicle.matrix:
        return changed(vehicle, matrix={"g_h_per_kw": _scaled(vehicle.matrix.g_h_per_kw, factors)})
    maps = combustion(vehicle).maps
    transients = {
        name: {term: rounded(np.array(value * factors.get(name, 1))) for term, value in terms.items()}
        for name, terms in maps.transients.items()
    }
    return changed(vehicle, maps={"g_h_per_kw": _scaled(maps.g_h_per_kw, factors), "transients": transients})
