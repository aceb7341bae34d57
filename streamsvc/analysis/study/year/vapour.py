"""The petrol that evaporates from a run's vehicles: on their way, and where they were parked before."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pyarrow as pa

from streamsvc.network.earth import Floats
from streamsvc_models.errors import ModelError
from streamsvc_models.factors.evaporation import SWING_K, TRIP_KM, TRIPS_PER_DAY, evaporation

COLUMN = "evaporation_g"
LABELS = ("category", "fuel", "stage")
_DRIVES = {"petrol": "petrol", "petrol-hybrid": "hybrid", "petrol-plugin": "plugin"}  # by the rows' fuel


@cache
def _factors_g(category: str, fuel: str, stage: str, months_c: tuple[float, ...]) -> Floats | None:
    """For each month, of a parking and of a kilometre. None for a petrol vehicle that has no factors."""
    if fuel not in _DRIVES:
        return np.zeros((2, len(months_c)))
    lowest_c = np.array(months_c) - SWING_K / 2
    try:
        day = evaporation(f"{category}-{_DRIVES[fuel]}-{stage}", lowest_c, lowest_c + SWING_K).amounts
    except ModelError:
        return None
    return np.array([day["diurnal"] + day["soak"], day["running"] / TRIP_KM]) / TRIPS_PER_DAY


def evaporated_g(
    rows: pa.Table, starts: Mapping[str, int], months_c: Sequence[float]
) -> tuple[dict[str, Floats], float]:
    """By segment and month, and the share of the distance for which factors are lacking.

    `rows` are by segment and `LABELS`. The vehicles that start on a segment are like those that drive on it.
    """
    sums: dict[str, Floats] = {}  # of the factors, weighted with the distance
    distances_km = dict.fromkeys(rows["segment"].to_pylist(), 0.0)
    lacking_km, none = 0.0, np.zeros((2, len(months_c)))
    columns = (rows[name].to_pylist() for name in ("segment", "distance_km", *LABELS))
    for segment, distance_km, *labels in zip(*columns, strict=True):
        factors_g = _factors_g(*labels, tuple(months_c))
        lacking_km += distance_km * (factors_g is None)
        sums[segment] = sums.get(segment, none) + distance_km * (none if factors_g is None else factors_g)
        distances_km[segment] += distance_km
    all_km = sum(distances_km.values()) or 1.0
    usual_parking_g = sum(sums.values(), none)[0] / all_km
    amounts_g = {segment: running_g for segment, (_, running_g) in sums.items()}
    for segment, count in starts.items():
        distance_km = distances_km.get(segment)
        parking_g = sums[segment][0] / distance_km if distance_km else usual_parking_g
        amounts_g[segment] = amounts_g.get(segment, none[0]) + count * parking_g
    return amounts_g, lacking_km / all_km
