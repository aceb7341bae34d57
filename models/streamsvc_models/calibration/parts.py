"""Small things that every step of a calibration needs."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamsvc_models.calibration.log import Log
from streamsvc_models.conditions import Conditions
from streamsvc_models.errors import ModelError
from streamsvc_models.quantities import Pollutant
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle import fuels
from streamsvc_models.vehicle.file import Driveline, Engine, Maps, SpeedFactors, Vehicle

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
