"""Some corrections change the vehicle before its kernel runs. The others scale its rates afterwards."""

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.conditions import Corrections
from streamsvc_models.corrections import weather
from streamsvc_models.corrections.consumers import added_load_kw
from streamsvc_models.corrections.mileage import mileage_levels
from streamsvc_models.physics.curves import locate
from streamsvc_models.physics.road_kinds import SPEED_AXIS_M_S, SPEEDS_KM_H, by_speed
from streamsvc_models.physics.stepping import co2_g
from streamsvc_models.quantities import CO, CO2, FUEL, HC, INDEX, MAPPED, NO2, NOX, PM, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS
from streamsvc_models.vehicle import fuels
from streamsvc_models.vehicle.file import ColdExcess, Vehicle
from streamsvc_models.vehicle.traits import COLD_AMBIENTS_C

_REFERENCE = Corrections()

CLASS = np.dtype(
    [
        ("used", "?"),
        ("fuel_g_per_mol_carbon", "f8"),
        ("factors", "f8", (len(SPEED_AXIS_M_S), QUANTITY_COUNT)),
    ],
    align=True,
)


def limit_notes(corrections: Corrections) -> list[str]:
    return [
        f"the correction for {what} holds from {low:g} to {high:g} {unit}, and was taken at the nearer limit"
        for what, value, (low, high), unit in (
            ("air temperature", corrections.ambient_c, weather.AMBIENT_C, "°C"),
            ("humidity", corrections.humidity_g_kg, weather.HUMIDITY_G_KG, "g/kg"),
        )
        if not low <= value <= high
    ]


def scales_rates(corrections: Corrections) -> bool:
    return any(
        getattr(corrections, name) != getattr(_REFERENCE, name)
        for name in ("ambient_c", "humidity_g_kg", "mileage_km")
    )


def adjusted(vehicle: Vehicle, corrections: Corrections) -> Vehicle:
    """With its consumers switched on, and its cold excess for this air temperature."""
    cold_excess = dict(vehicle.cold_excess)
    for pollutant, factors in vehicle.traits.cold_by_ambient.items():
        if excess := cold_excess.get(pollutant):
            factor = float(np.interp(corrections.ambient_c, COLD_AMBIENTS_C, factors))
            cold_excess[pollutant] = ColdExcess(
                engine=factor * excess.engine, catalyst=factor * excess.catalyst
            )
    auxiliary_kw = vehicle.auxiliary_kw + added_load_kw(vehicle, corrections)
    return vehicle.model_copy(update={"auxiliary_kw": auxiliary_kw, "cold_excess": cold_excess})


def pack(vehicle: Vehicle, corrections: Corrections, record: Record) -> None:
    """Fill a zeroed CLASS record. The report measured petrol and diesel cars; vans are taken to be alike."""
    if not scales_rates(corrections):
        return
    euro, fuel, engine = vehicle.traits.euro, vehicle.fuel, vehicle.engine
    if (
        vehicle.category not in ("car", "van")
        or fuel not in ("petrol", "diesel")
        or euro is None
        or not engine
    ):
        return

    def level(pollutant: str, at: Corrections) -> NDArray[np.float64]:
        ageing = mileage_levels(pollutant, euro, engine.displacement_l, at.mileage_km)
        return (
            by_speed(ageing if fuel == "petrol" else 1)
            * by_speed(weather.temperature_levels(pollutant, fuel, euro, at.ambient_c))
            * by_speed(weather.humidity_levels(pollutant, fuel, euro, at.humidity_g_kg))
        )

    factors = record["factors"]
    factors[:] = 1
    for name in MAPPED:
        factors[: len(SPEEDS_KM_H), INDEX[name]] = level(name, corrections) / level(name, _REFERENCE)
    factors[:, NO2] = factors[:, NOX]
    record["used"] = True
    record["fuel_g_per_mol_carbon"] = fuels.FUELS[fuel].g_per_mol_carbon


@kernel
def apply(classes: Record, steps: Record, recent_m_s: Record, rates: Record) -> None:
    for row in range(len(steps)):
        if steps[row].class_index == NO_CLASS or not classes[steps[row].class_index].used:
            continue
        vehicle, rate = classes[steps[row].class_index], rates[row]
        index, share = locate(SPEED_AXIS_M_S, recent_m_s[row])
        for k in range(QUANTITY_COUNT):
            rate[k] *= (1 - share) * vehicle.factors[index, k] + share * vehicle.factors[index + 1, k]
        rate[CO2] = co2_g(rate[FUEL], rate[CO], rate[HC], rate[PM], vehicle.fuel_g_per_mol_carbon)
