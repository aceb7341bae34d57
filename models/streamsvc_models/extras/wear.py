"""Particles from brakes, tyres and the road.

The factors are the EMEP/EEA guidebook's Tier 2 (chapter 1.A.3.b.vi-vii, 2016), as the R package vein gives
them. Its tyre factor for vans, 0.0109, is 0.0169 in other transcriptions, and we take the latter.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.physics.road_kinds import SPEEDS_KM_H
from streamsvc_models.vehicle.traits import Chassis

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

    g_km: NDArray[np.float64] | float
    offset: float = 1
    unit_kg: float = np.inf
    power: float = 1


def wear_by_distance(source: str, category: str, chassis: Chassis | None) -> Wear | None:
    """None for brakes whose wear follows their work."""
    if source == "brake":
        return Wear(_MOTORCYCLE_BRAKE_G_KM) if category == "motorcycle" else None
    return _tyre_wear(category, chassis) if source == "tyre" else _road_wear(category)


def _tyre_wear(category: str, chassis: Chassis | None) -> Wear:
    if category in _TYRE_G_KM:
        return Wear(_TYRE_G_KM[category] * _TYRE_BY_SPEED, 0, _USUAL_KG[category], _TYRE_POWER)
    # axles / 2 · (1.41 + 1.38 · share of the payload on board) times a car's. Unknown: two axles, half full.
    if chassis is None:
        return Wear(_TYRE_G_KM["car"] * _TYRE_BY_SPEED, 1.41 + 1.38 / 2)
    unit_kg = chassis.payload_kg / 1.38
    return Wear(
        chassis.axles / 2 * _TYRE_G_KM["car"] * _TYRE_BY_SPEED, 1.41 - chassis.empty_kg / unit_kg, unit_kg
    )


def _road_wear(category: str) -> Wear:
    if category in _ROAD_G_KM:
        return Wear(_ROAD_G_KM[category], 0, _USUAL_KG[category], _ROAD_POWER)
    return Wear(_HEAVY_ROAD_G_KM)
