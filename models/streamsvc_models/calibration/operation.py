"""The vehicle being fitted: where its engine ran during a log, and the rates that its tables should give."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from streamsvc_models.calibration.log import ENGINE, Log
from streamsvc_models.calibration.regression import Samples
from streamsvc_models.conditions import Conditions
from streamsvc_models.empa import power_per_bar
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.trace import drive, snapshots
from streamsvc_models.quantities import CO, HC, INDEX, MAPPED, NOX, PM, Pollutant
from streamsvc_models.runtime.records import CUT_OFF, Floats
from streamsvc_models.vehicle import fuels
from streamsvc_models.vehicle.file import ColdExcess, Driveline, Engine, Maps, SpeedFactors, Vehicle

PHEM = Conditions(model="phem")


class Combustion(NamedTuple):
    engine: Engine
    driveline: Driveline
    maps: Maps


def combustion(vehicle: Vehicle) -> Combustion:
    if vehicle.fuel == "electric" or not (vehicle.engine and vehicle.driveline and vehicle.maps):
        raise ModelError(f"{vehicle.name} has no combustion engine, so it has no maps to fit")
    if "fuel" not in vehicle.maps.g_h_per_kw:
        raise ModelError(f"{vehicle.name} has no fuel map to start from")
    return Combustion(vehicle.engine, vehicle.driveline, vehicle.maps)


def changed(vehicle: Vehicle, **sections: Mapping[str, Any]) -> Vehicle:
    """The vehicle with other values for some fields of its sections."""
    return vehicle.model_copy(
        update={name: getattr(vehicle, name).model_copy(update=fields) for name, fields in sections.items()}
    )


def rounded(values: Floats) -> Any:
    """As nested lists, with five significant digits."""
    return np.vectorize(lambda value: float(f"{value:.5g}"), otypes=[float])(values).tolist()


def measured_fuel_g_s(vehicle: Vehicle, log: Log) -> Floats:
    """By carbon balance where CO2 was measured, and as measured elsewhere."""
    carbon_mol_s = (
        log["co2"] / fuels.CO2_G_MOL
        + np.nan_to_num(log["co"]) / fuels.CO_G_MOL
        + np.nan_to_num(log["hc"]) / fuels.EXHAUST_HC_G_MOL
    )
    return np.where(
        np.isnan(log["co2"]), log["fuel"], carbon_mol_s * fuels.FUELS[vehicle.fuel].g_per_mol_carbon
    )


def only_factors_of(by_speed: SpeedFactors, kept: Collection[str]) -> SpeedFactors | None:
    factors = {name: values for name, values in by_speed.factors.items() if name in kept}
    return SpeedFactors(speed_m_s=by_speed.speed_m_s, factors=factors) if factors else None


def speed_factor(vehicle: Vehicle, name: Pollutant, speed_m_s: Floats) -> Floats:
    by_speed = vehicle.speed_factors
    if by_speed and name in by_speed.factors:
        return np.interp(speed_m_s, by_speed.speed_m_s, by_speed.factors[name])
    return np.ones(len(speed_m_s))


# A vehicle file mostly meets simulated traffic, where the operating point is estimated, so most of the
# weight goes to the log as seen that way. The rest keeps the maps true to measured operating points.
MEASURED_POINT_WEIGHT = 0.2


class Operation(NamedTuple):
    """The log as seen from its motion, followed by the log as its engine signals show it, if it has any."""

    row: np.ndarray  # of the log
    weight: Floats
    speed_m_s: Floats
    speed_norm: Floats
    power_norm: Floats
    bmep_bar: Floats
    manifold_kpa_s: Floats
    overrun: np.ndarray  # on the drag curve
    terms: Floats  # transient
    catalyst_c: Floats
    firing: Floats  # 1 or 0
    nox_passing: Floats  # the share that the SCR lets through
    cold_g_s: Floats  # what one unit of each of ColdExcess's fields adds

    @classmethod
    def of(cls, vehicle: Vehicle, log: Log, conditions: Conditions) -> Self:
        views = [(("coolant_c",), 1.0)]
        if any(log.measured_s(name) for name in ENGINE if name != "coolant_c"):
            views.append((ENGINE, MEASURED_POINT_WEIGHT))  # type: ignore[arg-type]
        probe, engine = _probe(vehicle), combustion(vehicle).engine
        taken = [snapshots(probe, log.steps(*names), conditions) for names, _ in views]

        def joined(name: str) -> Floats:
            return np.concatenate([each.states[name] for each in taken]).astype(float)

        speed = ((joined("engine_rpm") - engine.idle_rpm) / (engine.rated_rpm - engine.idle_rpm)).clip(0)
        power, rates = joined("power_kw") / engine.rated_power_kw, joined("rates")
        weights = np.array([weight for _, weight in views])
        unit_g_s = engine.rated_power_kw / 3600
        return cls(
            np.tile(np.arange(len(log)), len(views)),
            np.repeat(weights / weights.sum(), len(log)),
            joined("speed_m_s"),
            speed,
            power,
            power / power_per_bar(engine, speed),
            joined("manifold_kpa_s"),
            joined("mode") == CUT_OFF,
            np.concatenate([each.terms for each in taken]),
            joined("catalyst_c"),
            rates[:, PM] / unit_g_s,
            rates[:, NOX] / unit_g_s,
            np.nan_to_num(rates[:, [CO, HC]]),
        )


def _probe(vehicle: Vehicle) -> Vehicle:
    """Tables of ones and zeros, whose rates show the kernel's temperature effects without repeating them."""

    def tables(fuel: Any) -> dict[str, Any]:
        levels = {"nox": 1, "pm": 1, "co": 0, "hc": 0}
        return {"fuel": fuel, **{name: np.full_like(fuel, level).tolist() for name, level in levels.items()}}

    maps = combustion(vehicle).maps
    transients = {"fuel": maps.transients.get("fuel", {})}
    probe = changed(vehicle, maps={"g_h_per_kw": tables(maps.g_h_per_kw["fuel"]), "transients": transients})
    if vehicle.matrix:
        probe = changed(probe, matrix={"g_h_per_kw": tables(vehicle.matrix.g_h_per_kw["fuel"])})
    by_speed = vehicle.speed_factors and only_factors_of(vehicle.speed_factors, {"fuel"})
    return probe.model_copy(
        update={
            "cold_excess": {"co": ColdExcess(engine=1), "hc": ColdExcess(catalyst=1)},
            "speed_factors": by_speed,
        }
    )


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
