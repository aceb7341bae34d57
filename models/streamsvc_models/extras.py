"""Pollutants that are computed only on request: wear, particle number and single compounds.

Each is a modelled quantity times a factor that depends on recent speed and on mass.

The wear factors are the EMEP/EEA guidebook's Tier 2 (chapter 1.A.3.b.vi-vii, 2016), as the R package vein
gives them. Its tyre factor for vans, 0.0109, is 0.0169 in other transcriptions, and we take the latter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsvc_models.physics.curves import SPEED_AXIS_M_S, SPEEDS_KM_H, by_speed, locate
from streamsvc_models.quantities import INDEX, QUANTITY_COUNT, Quantity
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS, Floats
from streamsvc_models.vehicle.file import Chassis, Traits

# The shares of all particles that are below 10 and 2.5 µm.
SIZE_SHARES = {
    "brake": {"pm10": 0.98, "pm25": 0.39},
    "tyre": {"pm10": 0.6, "pm25": 0.42},
    "road": {"pm10": 0.5, "pm25": 0.27},
}

# Grams for each MJ that the friction brakes take. Ours: with these, each category gives the guidebook's
# brake wear over the three Artemis cycles and the four WLTC phases.
BRAKE_G_MJ = {"car": 0.085, "van": 0.096, "truck": 0.03, "bus": 0.03, "coach": 0.03}
# A motorcycle's engine does nearly all its braking on those cycles, so it gets the guidebook's g/km instead.
_MOTORCYCLE_BRAKE_G_KM = 0.0037 * np.interp(SPEEDS_KM_H, (40, 95), (1.67, 0.185))
_TYRE_G_KM = {"car": 0.0107, "van": 0.0169, "motorcycle": 0.0046}
_ROAD_G_KM = {"car": 0.015, "van": 0.015, "motorcycle": 0.006}
_HEAVY_ROAD_G_KM = 0.076
_TYRE_BY_SPEED = np.interp(SPEEDS_KM_H, (40, 90), (1.39, 0.902))

# A light vehicle's wear grows with these powers of its mass (Beddows and Harrison 2021,
# doi:10.1016/j.atmosenv.2020.117886). The masses to which the guidebook's factors apply are our assumption.
_TYRE_POWER, _ROAD_POWER = 1 / 2.3, 1 / 1.5
_USUAL_KG = {"car": 1450, "van": 2000, "motorcycle": 290}


class Wear(NamedTuple):
    """Grams per km at each of SPEEDS_KM_H, to be multiplied by (offset + mass / unit_kg) ** power."""

    g_km: Floats | float
    offset: float = 1
    unit_kg: float = np.inf
    power: float = 1


def wear_by_distance(source: str, category: str, chassis: Chassis | None) -> Wear | None:
    """None for brakes whose wear follows their work."""
    if source == "brake":
        return Wear(_MOTORCYCLE_BRAKE_G_KM) if category == "motorcycle" else None
    if source == "road" and category not in _ROAD_G_KM:
        return Wear(_HEAVY_ROAD_G_KM)
    if source == "road":
        return Wear(_ROAD_G_KM[category], 0, _USUAL_KG[category], _ROAD_POWER)
    if category in _TYRE_G_KM:
        return Wear(_TYRE_G_KM[category] * _TYRE_BY_SPEED, 0, _USUAL_KG[category], _TYRE_POWER)
    # axles / 2 · (1.41 + 1.38 · share of the payload on board) times a car's. Unknown: two axles, half full.
    if chassis is None:
        return Wear(_TYRE_G_KM["car"] * _TYRE_BY_SPEED, 1.41 + 1.38 / 2)
    unit_kg = chassis.payload_kg / 1.38
    g_km = chassis.axles / 2 * _TYRE_G_KM["car"] * _TYRE_BY_SPEED
    return Wear(g_km, 1.41 - chassis.empty_kg / unit_kg, unit_kg)


# What an extra can follow, besides the columns of the rates.
DISTANCE_KM, BRAKING_MJ = -1, -2
LIGHTEST_SHARE = 0.1  # keeps the factor for mass above zero, whatever a sample says

TERM = np.dtype(
    [
        ("follows", "i8"),
        *((name, "f8") for name in ("mass_kg", "offset", "unit_kg", "power", "own_mass_factor")),
        ("per_unit", "f8", (len(SPEED_AXIS_M_S),)),
    ]
)


def pack(vehicle: Any, extras: Sequence[Quantity], terms: Record) -> None:
    """Fill a zeroed TERM record for each extra, for any class that emits. Without data its factor is NaN."""
    terms["mass_kg"], terms["own_mass_factor"], terms["unit_kg"] = vehicle.laden_kg, 1, math.inf
    for extra, term in zip(extras, terms, strict=True):
        per_unit = term["per_unit"][: len(SPEEDS_KM_H)]
        if extra.group == "wear":
            per_unit[:] = _pack_wear(extra.name, vehicle.category, vehicle.traits, term)
        elif species := vehicle.traits.species.get(extra.name):
            term["follows"], per_unit[:] = INDEX[species.of], by_speed(species.per_g)
        elif vehicle.fuel != "electric":
            per_unit[:] = math.nan


def _pack_wear(name: str, category: str, traits: Traits, term: Record) -> Record:
    source, size = name.split("_")
    share = SIZE_SHARES[source][size] if category != "other" else math.nan
    law = wear_by_distance(source, category, traits.chassis)
    if law is None:
        term["follows"] = BRAKING_MJ
        return share * BRAKE_G_MJ.get(category, math.nan)
    term["follows"] = DISTANCE_KM
    term["offset"], term["unit_kg"], term["power"] = law.offset, law.unit_kg, law.power
    term["own_mass_factor"] = max(law.offset + term["mass_kg"] / law.unit_kg, LIGHTEST_SHARE) ** law.power
    return share * law.g_km


@kernel
def add(terms: Record, steps: Record, points: Record, recent_m_s: Record, rates: Record) -> None:
    """Fill the columns of `rates` that follow the usual ones. `terms` has a row for each class."""
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        index, share = locate(SPEED_AXIS_M_S, recent_m_s[row])
        for column in range(terms.shape[1]):
            term = terms[step.class_index, column]
            if term.follows == DISTANCE_KM:
                amount = (step.from_speed_m_s + step.speed_m_s) * 0.0005 if step.duration_s else 0.0
                if math.isnan(step.mass_kg):
                    amount *= term.own_mass_factor
                else:
                    amount *= max(term.offset + step.mass_kg / term.unit_kg, LIGHTEST_SHARE) ** term.power
            elif term.follows == BRAKING_MJ:
                amount = points[row].brake_kw * 0.001
            else:
                amount = rates[row, term.follows]
            per_unit = (1 - share) * term.per_unit[index] + share * term.per_unit[index + 1]
            rates[row, QUANTITY_COUNT + column] = amount * per_unit
