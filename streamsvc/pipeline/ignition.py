"""The steps in which a vehicle is switched off: by its own word, or since it has stood for long."""

import math

import numpy as np

from streamsvc.pipeline.chords import WANDER_M, offset_m
from streamsvc.pipeline.contradictions import MOVING_M_S, Flags
from streamsvc.pipeline.samples import NO_ROWS, Floats, Rows, Samples
from streamsvc.pipeline.screening import PARKED_AFTER_S, Progress
from streamsvc.pipeline.speeds import is_exact
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS

ARRIVING_M = 10.0  # our assumption: a step that went farther was driven, though it ends switched off
_STAND = np.dtype([("lat", "f8"), ("lon", "f8"), ("stood_s", "f8")])


def switched_off(samples: Samples, steps: Record, progress: Progress) -> tuple[Rows, int]:
    """The steps whose ignition is off, and how many more say so though they move."""
    if "ignition" not in samples:
        return NO_ROWS, 0
    rows = np.flatnonzero((samples.numbers("ignition") == 0) & (steps["class_index"] != NO_CLASS))
    is_measured = ~is_exact(samples)[rows]
    moves = is_measured & (steps["speed_m_s"][rows] > MOVING_M_S)
    has_arrived = is_measured & (progress.distance_m[rows] > ARRIVING_M)
    return rows[~(moves | has_arrived)], int(np.count_nonzero(moves))


def parked(samples: Samples, steps: Record, vehicles: VehicleTable) -> Rows:
    """The steps of vehicles whose fixes have long stayed in one place, where nothing tells of the engine."""
    if "last_fix" not in vehicles:
        return NO_ROWS
    is_told = is_exact(samples) | ~np.isnan(samples.numbers("ignition"))
    stands = vehicles.column("stand", _STAND)
    return _parked(steps, samples.numbers("lat"), samples.numbers("lon"), is_told, stands)


@kernel
def _parked(steps: Record, lats: Floats, lons: Floats, is_told: Flags, stands: Record) -> Rows:
    is_parked = np.zeros(len(steps), np.bool_)
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        stand, has_fix = stands[step.slot], abs(lats[row]) + abs(lons[row]) > 0
        east_m, north_m = offset_m(stand.lat, stand.lon, lats[row], lons[row])
        moves = step.speed_m_s > MOVING_M_S or (has_fix and math.hypot(east_m, north_m) > WANDER_M)
        if moves or is_told[row] or step.duration_s == 0 or not math.isnan(step.engine_rpm):
            stand.lat, stand.lon = (lats[row], lons[row]) if has_fix else (0.0, 0.0)
            stand.stood_s = 0.0
        elif stand.lat or stand.lon:
            stand.stood_s += step.duration_s
        is_parked[row] = stand.stood_s > PARKED_AFTER_S
    return np.flatnonzero(is_parked)
