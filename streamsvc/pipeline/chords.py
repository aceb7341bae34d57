"""How far each step got by its fixes, in a straight line."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.samples import Floats, Samples
from streamsvc.pipeline.screening import LONG_S
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_drivers.neighbours import offsets_m
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import NO_CLASS

# `straightness` is the cosine of the turn from the chord before. The length is NaN without two fixes.
CHORD = np.dtype([("length_m", "f8"), ("straightness", "f8")])
NO_CHORDS = np.empty(0, CHORD)
_LAST_FIX = np.dtype(  # 0, 0 if none
    [("lat", "f8"), ("lon", "f8"), ("east_m", "f4"), ("north_m", "f4"), ("is_stale", "?")], align=True
)
# Our assumptions.
MOVING_M_S = 2.0  # a faster vehicle whose fix is unchanged has no new one
FASTEST_M_S = 50.0
STANDING_M_S = 0.5
JITTER_M = 25.0  # of the fixes of a vehicle that stands,
WANDER_M = 60.0  # and how far they may stray if its speeds say so too


def chords(samples: Samples, steps: Record, vehicles: VehicleTable) -> Record:
    """A row for each step, or none in a run that has had no fix."""
    if "lat" not in samples and "last_fix" not in vehicles:
        return NO_CHORDS
    last_fixes = vehicles.column("last_fix", _LAST_FIX)
    return _chords(steps, samples.numbers("lat"), samples.numbers("lon"), is_derived(samples), last_fixes)


def is_derived(samples: Samples) -> NDArray[np.bool_]:
    """Whether each speed comes from the fixes, and so is no evidence against them."""
    return ~np.isnan(samples.numbers("unmended_speed_m_s"))


offset_m: Any = part(offsets_m)


@kernel
def _chords(
    steps: Record, lats: Floats, lons: Floats, derived: NDArray[np.bool_], last_fixes: Record
) -> Record:
    found = np.empty(len(steps), CHORD)
    for row in range(len(steps)):
        step, chord, lat, lon = steps[row], found[row], lats[row], lons[row]
        chord.length_m, chord.straightness = math.nan, 1.0
        if step.class_index == NO_CLASS:
            continue
        last = last_fixes[step.slot]
        moves = min(step.from_speed_m_s, step.speed_m_s) > MOVING_M_S and not derived[row]
        was_stale, last.is_stale = last.is_stale, moves and lat == last.lat and lon == last.lon
        if not (abs(lat) <= 90 and abs(lon) <= 180):
            lat = lon = 0.0
        east_m = north_m = 0.0
        are_fresh = not (was_stale or last.is_stale)
        if step.duration_s > 0 and (lat or lon) and (last.lat or last.lon) and are_fresh:
            east_m, north_m = offset_m(last.lat, last.lon, lat, lon)
            chord.length_m = math.hypot(east_m, north_m)
            lengths_m2 = chord.length_m * math.hypot(last.east_m, last.north_m)
            if lengths_m2 > 0:
                chord.straightness = (east_m * last.east_m + north_m * last.north_m) / lengths_m2
        is_long = step.duration_s > LONG_S
        stands = max(step.from_speed_m_s, step.speed_m_s) < STANDING_M_S and not derived[row]
        if is_long and stands and chord.length_m < WANDER_M:
            chord.length_m, lat, lon = 0.0, last.lat, last.lon  # a queue's creeping adds up until it shows
        if (is_long and chord.length_m < JITTER_M) or chord.length_m > FASTEST_M_S * step.duration_s:
            east_m, north_m, chord.straightness = 0.0, 0.0, 1.0  # neither jitter nor a jump has a direction
        last.lat, last.lon, last.east_m, last.north_m = lat, lon, east_m, north_m
    return found
