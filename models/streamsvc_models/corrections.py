"""Mileage, weather, air conditioning and auxiliaries (Artemis report LTE 0523, §3.8 to §3.11).

Some corrections change the vehicle before its kernel runs. The others scale its rates afterwards.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamsvc_models.conditions import REFERENCE_C, Corrections
from streamsvc_models.physics.curves import SPEED_AXIS_M_S, SPEEDS_KM_H, by_speed, locate
from streamsvc_models.physics.stepping import co2_g
from streamsvc_models.quantities import CO, CO2, FUEL, HC, INDEX, MAPPED, NO2, NOX, PM, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS, Floats
from streamsvc_models.vehicle import fuels
from streamsvc_models.vehicle.file import COLD_AMBIENTS_C, Body, ColdExcess, Vehicle


class Ageing(NamedTuple):
    """How a petrol car's catalyst ages (Annex 25): y = per_km · mileage + new, up to this engine size."""

    up_to_l: float
    per_km: float
    new: float


_ANY = math.inf
_NONE = [Ageing(_ANY, 0, 1)]

# Tables 36 and 37: urban, and then rural.
EURO_1_AND_2 = {
    "co": (
        [Ageing(1.4, 1.523e-5, 0.557), Ageing(2, 1.148e-5, 0.543), Ageing(_ANY, 9.243e-6, 0.565)],
        [Ageing(1.4, 1.689e-5, 0.509), Ageing(2, 9.607e-6, 0.617), Ageing(_ANY, 2.704e-6, 0.873)],
    ),
    "hc": (
        [Ageing(1.4, 1.215e-5, 0.647), Ageing(2, 1.232e-5, 0.509), Ageing(_ANY, 1.208e-5, 0.432)],
        [Ageing(1.4, 6.570e-6, 0.809), Ageing(2, 9.815e-6, 0.609), Ageing(_ANY, 6.224e-6, 0.707)],
    ),
    "nox": ([Ageing(_ANY, 1.598e-5, 0.282)], [Ageing(_ANY, 1.220e-5, 0.424)]),
}
EURO_3_AND_4 = {
    "co": (
        [Ageing(1.4, 7.129e-6, 0.769), Ageing(_ANY, 2.670e-6, 0.955)],
        [Ageing(1.4, 1.502e-6, 0.955), *_NONE],
    ),
    "hc": ([Ageing(1.4, 3.419e-6, 0.891), *_NONE], _NONE),
    "nox": ([Ageing(1.4, 0, 1), Ageing(_ANY, 3.986e-6, 0.932)], _NONE),
}


def mileage_levels(pollutant: str, euro: int, displacement_l: float, mileage_km: float) -> list[float]:
    """The report's y in urban, rural and motorway driving. We assume that later stages age like Euro 4."""
    table, most_km = (EURO_1_AND_2, 120_000) if euro <= 2 else (EURO_3_AND_4, 160_000)
    if euro == 0 or pollutant not in table:
        return [1, 1, 1]
    lines = (next(line for line in road if displacement_l <= line.up_to_l) for road in table[pollutant])
    urban, rural = (line.per_km * min(mileage_km, most_km) + line.new for line in lines)
    return [urban, rural, rural]


# What the weather does to a warm car (§3.9, Annexes 26 and 27). The cars were measured from -20 to 23 °C.
# The other limits are our assumption: some lines soon reach zero.
AMBIENT_C = (-20, 30)
HUMIDITY_G_KG = (2, 15)

Law = Callable[[float], float]


def _line(a: float, b: float) -> Law:
    return lambda x: a * x + b


def _exponential(a: float, b: float) -> Law:
    return lambda x: a * math.exp(b * x)


_LEVEL = _line(0, 1)

# Table 38: urban, rural and motorway. Where the motorway was not measured, the rural law stands in.
# Its CO2 is applied to the fuel.
_PETROL_TEMPERATURE: dict[str, dict[int, tuple[Law, ...]]] = {
    "co": {
        0: (_line(0.0021, 0.95), _line(0.003, 0.93), _line(0.0054, 0.88)),
        2: (_line(-0.0115, 1.3), _line(0.002, 0.95)),
        3: (_line(-0.0087, 1.2), _line(0.0053, 0.88), _line(-0.0008, 1.02)),
        4: (_LEVEL, _line(0.017, 0.61)),
    },
    "hc": {
        0: (_line(-0.001, 1.02), _line(-0.0027, 1.066), _LEVEL),
        2: (_line(-0.016, 1.37), _LEVEL),
        3: (_line(-0.0525, 2.21), _line(-0.025, 1.57), _line(-0.001, 1.02)),
        4: (_exponential(3.4627, -0.0544), _line(0.0107, 0.7442)),
    },
    "nox": {
        0: (_line(-0.0075, 1.17), _line(-0.0063, 1.14), _line(-0.0035, 1.08)),
        2: (_line(-0.0091, 1.21), _line(0.0045, 0.895)),
        3: (_line(-0.0084, 1.19), _line(-0.0027, 1.065), _line(-0.002, 1.05)),
        4: (_line(-0.01, 1.23), _line(0.0013, 0.97)),
    },
    "fuel": {
        0: (_line(-0.0038, 1.09), _line(-0.0038, 1.09), _line(-0.0033, 1.08)),
        2: (_line(-0.0013, 1.03), _line(-0.0017, 1.04)),
        3: (_line(-0.001, 1.03), _line(-0.0013, 1.03), _line(-0.0015, 1.0342)),
        4: (_line(-0.0028, 1.0619), _line(-0.0016, 1.0334)),
    },
}
_DIESEL_TEMPERATURE = {
    "co": (_line(-0.034, 1.784), _line(-0.075, 2.72), _line(-0.024, 1.56)),
    "hc": (_line(-0.027, 1.62), _line(-0.032, 1.75), _exponential(1.43, -0.015)),
    "nox": (_line(-0.0015, 1.05), _line(-0.0015, 1.05), _line(-0.0006, 1.016)),
    "fuel": (_line(-0.0015, 1.03), _line(-0.0017, 1.04), _line(-0.0009, 1.0205)),
    "pm": (_line(0.005, 0.88), _LEVEL, _line(-0.005, 1.11)),
}

# Table 39, for NOx as it is emitted, without the legislative correction: urban and rural.
_PETROL_EURO_2_HUMIDITY = (_line(-0.052, 1.5592), _line(-0.0293, 1.31))
_PETROL_EURO_3_HUMIDITY = (_line(-0.081, 1.8669), _line(-0.0284, 1.3))
_DIESEL_HUMIDITY = (_line(-0.0249, 1.2668), _line(-0.0307, 1.325))


def _levels(laws: tuple[Law, ...], x: float, limits: tuple[float, float]) -> list[float]:
    x = min(max(x, limits[0]), limits[1])
    return [law(x) for law in (*laws, laws[-1], laws[-1])[:3]]


def temperature_levels(pollutant: str, fuel: str, euro: int, ambient_c: float) -> list[float]:
    """The report's y in urban, rural and motorway driving.

    By our assumption petrol Euro 1 is like Euro 2, later petrol like Euro 4, and every diesel like Euro 2.
    """
    if fuel == "diesel":
        return _levels(_DIESEL_TEMPERATURE.get(pollutant, (_LEVEL,)), ambient_c, AMBIENT_C)
    measured = 2 if euro == 1 else min(euro, 4)
    return _levels(_PETROL_TEMPERATURE.get(pollutant, {}).get(measured, (_LEVEL,)), ambient_c, AMBIENT_C)


def humidity_levels(pollutant: str, fuel: str, euro: int, humidity_g_kg: float) -> list[float]:
    """Likewise, with the report's own substitutes for the stages that it did not measure."""
    petrol = _PETROL_EURO_2_HUMIDITY if euro <= 2 else _PETROL_EURO_3_HUMIDITY
    laws = _DIESEL_HUMIDITY if fuel == "diesel" else petrol
    return _levels(laws if pollutant == "nox" else (_LEVEL,), humidity_g_kg, HUMIDITY_G_KG)


# The report gives the fuel of consumers (§3.11). Here that becomes a load, and the maps give the pollutants.
CABIN_C = 23.0
AUXILIARY_L_H_PER_W = 0.075 / 160
# The load that makes a built-in car burn a litre more in mixed driving, where overrun supplies some for free.
WORK_KWH_PER_L = {"petrol": 3.8, "diesel": 4.6}


def air_conditioning_l_h(ambient_c: float, hour_of_day: float, cabin_c: float = CABIN_C) -> float:
    """The simplified model with its European averages for hourly weather (Annex 30, Table 53)."""
    sun_l_h = 0.0458 * hour_of_day - 0.00195 * hour_of_day**2
    return max(0.0, -0.886 + 0.0363 * ambient_c - 0.0339 * (cabin_c - CABIN_C) + sun_l_h)


# Cars' cabins were measured from -7 to 35 °C (AAA, 2019). That their load holds to -20 °C is our assumption.
CABIN_AIR_C = (-20, 35)
ROLLING_PER_K = 0.005  # colder tyres and oil resist by this share more; our assumption


def _follows_the_weather(vehicle: Vehicle) -> bool:
    """A battery vehicle with a cabin. The report's factors on fuel stand for the same in an engine's."""
    return vehicle.fuel == "electric" and bool(vehicle.electric and vehicle.electric.cabin)


def _in_air_of(body: Body, ambient_c: float) -> Body:
    density = (273.15 + REFERENCE_C) / (273.15 + ambient_c)
    rolling = 1 + ROLLING_PER_K * (REFERENCE_C - ambient_c)
    terms = [term * rolling for term in body.rolling_resistance]
    return body.replaced(drag_area_m2=body.drag_area_m2 * density, rolling_resistance=terms)


def added_load_kw(vehicle: Vehicle, corrections: Corrections) -> float:
    """A fuel that the report does not cover takes the same load as petrol."""
    kwh_per_l = WORK_KWH_PER_L.get(vehicle.fuel, WORK_KWH_PER_L["petrol"])
    if vehicle.fuel == "electric":  # no alternator stands between the battery and a lamp
        load_kw = corrections.auxiliaries_w / 1000
    else:
        load_kw = corrections.auxiliaries_w * AUXILIARY_L_H_PER_W * kwh_per_l
    if vehicle.category in ("car", "van") and not _follows_the_weather(vehicle):
        cooling_l_h = air_conditioning_l_h(corrections.ambient_c, corrections.hour_of_day)
        load_kw += corrections.air_conditioning * cooling_l_h * kwh_per_l
    return load_kw


_REFERENCE = Corrections()

_FACTORS = (len(SPEED_AXIS_M_S), QUANTITY_COUNT)
CLASS = np.dtype([("used", "?"), ("fuel_g_per_mol_carbon", "f8"), ("factors", "f8", _FACTORS)], align=True)


def limit_notes(corrections: Corrections) -> list[str]:
    return [
        f"the correction of engines for {what} holds from {low:g} to {high:g} {unit}, "
        "and was taken at the nearer limit"
        for what, value, (low, high), unit in (
            ("air temperature", corrections.ambient_c, AMBIENT_C, "°C"),
            ("humidity", corrections.humidity_g_kg, HUMIDITY_G_KG, "g/kg"),
        )
        if not low <= value <= high
    ]


def _uncorrected(vehicle: Vehicle) -> str | None:
    """The vehicle's group, if the report's factors do not hold for it."""
    if not vehicle.engine:
        return "battery vehicles without a cabin in their file"
    if vehicle.category not in ("car", "van"):
        return "warm motorcycle engines" if vehicle.category == "motorcycle" else "warm heavy engines"
    if vehicle.fuel not in ("petrol", "diesel"):
        return "warm gas engines"
    return "warm engines without traits.stage in their file" if vehicle.traits.euro is None else None


def weather_notes(vehicle: Vehicle | None, corrections: Corrections) -> list[str]:
    """Where the weather does less or more to a vehicle than one would think. None is a PHEMlight class."""
    notes, ambient_c = [], corrections.ambient_c
    cabin = vehicle.electric.cabin if vehicle and vehicle.electric else None
    if cabin and cabin.power_kw(ambient_c) and not CABIN_AIR_C[0] <= ambient_c <= CABIN_AIR_C[1]:
        notes.append(
            "heating and cooling from a battery go on rising beyond {} to {} °C, "
            "where no measurement supports them".format(*CABIN_AIR_C)
        )
    if vehicle and _follows_the_weather(vehicle):
        return notes
    if not (group := _uncorrected(vehicle) if vehicle else "PHEMlight classes"):
        return notes + limit_notes(corrections)
    if ambient_c != REFERENCE_C:
        notes.append(f"{group} take no correction for air temperature")
    if corrections.humidity_g_kg != _REFERENCE.humidity_g_kg and (not vehicle or vehicle.engine):
        notes.append(f"{group} take no correction for humidity")
    return notes


def scales_rates(corrections: Corrections) -> bool:
    scaling = ("ambient_c", "humidity_g_kg", "mileage_km")
    return any(getattr(corrections, name) != getattr(_REFERENCE, name) for name in scaling)


def adjusted(vehicle: Vehicle, corrections: Corrections) -> Vehicle:
    """With its consumers switched on, and its cold excess or its resistances for this air temperature."""
    cold_excess = dict(vehicle.cold_excess)
    for pollutant, factors in vehicle.traits.cold_by_ambient.items():
        if excess := cold_excess.get(pollutant):
            factor = float(np.interp(corrections.ambient_c, COLD_AMBIENTS_C, factors))
            cold_excess[pollutant] = ColdExcess(**{part: factor * value for part, value in excess})
    auxiliary_kw = vehicle.auxiliary_kw + added_load_kw(vehicle, corrections)
    body = _in_air_of(vehicle.body, corrections.ambient_c) if _follows_the_weather(vehicle) else vehicle.body
    return vehicle.replaced(body=body, auxiliary_kw=auxiliary_kw, cold_excess=cold_excess)


@lru_cache(maxsize=1024)  # a fleet's classes share a few of these
def _level_by_speed(
    pollutant: str, fuel: str, euro: int, ageing: tuple[float, ...], ambient_c: float, humidity_g_kg: float
) -> Floats:
    return (
        by_speed(list(ageing) if fuel == "petrol" else 1)
        * by_speed(temperature_levels(pollutant, fuel, euro, ambient_c))
        * by_speed(humidity_levels(pollutant, fuel, euro, humidity_g_kg))
    )


def pack(vehicle: Vehicle, corrections: Corrections, record: Record) -> None:
    """Fill a zeroed CLASS record. The report measured petrol and diesel cars; vans are taken to be alike."""
    if not scales_rates(corrections):
        return
    euro, fuel, engine = vehicle.traits.euro, vehicle.fuel, vehicle.engine
    if _uncorrected(vehicle) or euro is None or not engine:
        return

    def level(pollutant: str, at: Corrections) -> Floats:
        ageing = mileage_levels(pollutant, euro, engine.displacement_l, at.mileage_km)
        return _level_by_speed(pollutant, fuel, euro, tuple(ageing), at.ambient_c, at.humidity_g_kg)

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
