"""Each extra pollutant is a modelled quantity times a factor that depends on recent speed and on mass."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsvc_models.extras import wear
from streamsvc_models.physics.curves import locate
from streamsvc_models.physics.road_kinds import SPEED_AXIS_M_S, SPEEDS_KM_H, by_speed
from streamsvc_models.quantities import INDEX, QUANTITY_COUNT, Quantity
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS
from streamsvc_models.vehicle.traits import Traits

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
    share = wear.SIZE_SHARES[source][size] if category != "other" else math.nan
    law = wear.wear_by_distance(source, category, traits.chassis)
    if law is None:
        term["follows"] = BRAKING_MJ
        return share * wear.BRAKE_G_MJ.get(category, math.nan)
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
