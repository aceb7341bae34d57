"""Steps of over 3 s: how far they went, and their emissions, from the seconds that they stand for."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import paths
from streamsvc.pipeline.chords import is_derived
from streamsvc.pipeline.places import UNASSIGNED, Roads
from streamsvc.pipeline.samples import Floats, Samples
from streamsvc.pipeline.screening import LONG_S, Progress
from streamsvc.pipeline.subtotals import Driven
from streamsvc.pipeline.trust import REPAIRED
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_models.evaluation.class_table import Emissions
from streamsvc_models.physics import restoring
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import CAPPED, DRIVE, NO_CLASS, STEP

MOST_SECONDS = 65_536  # that are evaluated at once

# Our assumptions.
FIX_NOISE_M = 8.0
FIX_AGE_S = 1.0  # by which a fix may be older than its sample
UNSEEN_M_S2 = 0.05  # times a step's duration squared: the usual error of a distance from its two speeds
MOST_UNSEEN = (0.45, 20.0)  # m/s² and m/s: a mean speed further above the two shows a jump, not a drive
CORNER_DETOUR = 0.25  # the road's excess over its chord, after a turn by a right angle
LONGEST_ROUTE = (1.6, 60.0)  # times the chord, and metres more

_UNSTEADINESS = np.dtype("f4")
_PLACE = np.dtype([("segment", "i4"), ("to_segment_end_m", "f8")], align=True)


def has_long_steps(steps: Record, progress: Progress, vehicles: VehicleTable) -> bool:
    if progress.has_long_steps:
        return True
    if "unsteadiness_m_s" in vehicles:
        starts = (steps["duration_s"] == 0) & (steps["class_index"] != NO_CLASS)
        vehicles.column("unsteadiness_m_s", _UNSTEADINESS)[steps["slot"][starts]] = 0
    return False


def measure(
    samples: Samples, driven: Driven, chords: Record, progress: Progress, roads: Roads, vehicles: VehicleTable
) -> Floats:
    """Set the long steps' distances, by the network or else by their fixes. Returns their swings of speed."""
    routes_m, derived = np.full(len(samples), np.nan), is_derived(samples)
    _forget_jumps(driven.steps, derived, chords)
    if len(roads.length_m) > 1:
        located = (driven.position_m, *driven.located)
        _route(driven.steps, located, chords, tuple(roads), vehicles.tracks, routes_m)
    unsteadiness_m_s = vehicles.column("unsteadiness_m_s", _UNSTEADINESS)
    return _measure(restoring.LAW, driven.steps, derived, chords, routes_m, progress[:3], unsteadiness_m_s)


@part
def _farthest_m(step: Record) -> float:
    unseen_m_s = min(MOST_UNSEEN[0] * step.duration_s, MOST_UNSEEN[1])
    return ((step.from_speed_m_s + step.speed_m_s) / 2 + unseen_m_s) * step.duration_s + 3 * _noise_m(step)


@part
def _noise_m(step: Record) -> float:
    return math.hypot(FIX_NOISE_M, FIX_AGE_S * max(step.from_speed_m_s, step.speed_m_s))


@part
def _weight_of_fixes(step: Record, beyond_m: float) -> float:
    """Against the speeds, which tell a short step's distance better, unless the two are far apart."""
    noise_m2 = _noise_m(step) ** 2
    unseen_m2 = (UNSEEN_M_S2 * step.duration_s**2) ** 2 + max(beyond_m**2 - 9 * noise_m2, 0.0)
    return unseen_m2 / (unseen_m2 + noise_m2)


@kernel
def _forget_jumps(steps: Record, derived: NDArray[np.bool_], chords: Record) -> None:
    for row in range(len(chords)):
        if chords[row].length_m > _farthest_m(steps[row]) and not derived[row]:
            chords[row].length_m = math.nan


@kernel
def _route(steps: Record, located: Any, chords: Record, roads: Any, tracks: Record, routes_m: Floats) -> None:
    positions_m, segments, lengths_m, scales = located
    places, nodes = np.empty(len(tracks), _PLACE), np.empty(paths.MOST_SEARCHED, paths.NODE)
    for step in steps:  # the tracks themselves move on when the steps are added up
        if step.class_index != NO_CLASS:
            place, track = places[step.slot], tracks[step.slot]
            place.segment, place.to_segment_end_m = track.segment, track.to_segment_end_m
    for row in range(len(steps)):
        step, segment = steps[row], segments[row]
        if step.class_index == NO_CLASS:
            continue
        place, to_end_m = places[step.slot], lengths_m[row] - positions_m[row]
        is_placed = UNASSIGNED not in (segment, place.segment) and not math.isnan(place.to_segment_end_m)
        if step.duration_s > LONG_S and is_placed:
            shortest_m, longest_m = 0.0, _farthest_m(step)
            chord_m = chords[row].length_m if len(chords) else math.nan
            if not math.isnan(chord_m):
                shortest_m = chord_m - 2 * FIX_NOISE_M
                longest_m = LONGEST_ROUTE[0] * chord_m + LONGEST_ROUTE[1]
            scale = scales[row] if len(scales) else 1.0
            if segment == place.segment:
                route_m = (place.to_segment_end_m - to_end_m) / scale
            else:
                route_m = (
                    paths.length_m(roads, place, segment, positions_m[row], longest_m * scale, nodes) / scale
                )
            if shortest_m <= route_m <= longest_m:
                routes_m[row] = max(route_m, 0.0)
        place.segment, place.to_segment_end_m = segment, to_end_m


@kernel
def _measure(
    laws: Record, steps: Record, derived: NDArray[np.bool_], chords: Record, routes_m: Floats, progress: Any,
    unsteadiness_m_s: NDArray[np.float32],
) -> Floats:  # fmt: skip
    distances_m, marks, _ = progress
    swings_m_s = np.zeros(len(steps))
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index != NO_CLASS and step.duration_s == 0:
            unsteadiness_m_s[step.slot] = 0
        if step.duration_s <= LONG_S:
            continue
        way_m, chord_m = routes_m[row], chords[row].length_m if len(chords) else math.nan
        if chord_m == 0 and distances_m[row] < FIX_NOISE_M:
            way_m = distances_m[row]
        elif math.isnan(way_m) and not math.isnan(chord_m):
            way_m = chord_m * (1 + CORNER_DETOUR * (1 - max(chords[row].straightness, 0.0)))
        measured, weight = restoring.SPEEDS_AND_DISTANCE, 1.0
        if math.isnan(way_m) or marks[row] & REPAIRED:
            way_m, weight = distances_m[row], 0.0
        elif derived[row]:  # a way within the fixes' noise is mostly that
            measured, way_m = restoring.DISTANCE_ONLY, way_m**5 / (way_m**4 + FIX_NOISE_M**4)
        elif not math.isnan(chord_m):
            weight = _weight_of_fixes(step, way_m - distances_m[row])
        distances_m[row] += weight * (way_m - distances_m[row])
        unsteady_m_s = restoring.unsteadiness_m_s(unsteadiness_m_s[step.slot], step, distances_m[row])
        unsteadiness_m_s[step.slot], mean_m_s = unsteady_m_s, distances_m[row] / step.duration_s
        for known, share in ((measured, weight), (restoring.SPEEDS_ONLY, 1 - weight)):
            swing_m_s = restoring.swing_m_s(laws[0], known, unsteady_m_s, step.duration_s, mean_m_s)
            swings_m_s[row] += share * swing_m_s
    return swings_m_s


def evaluate(
    evaluate_seconds: Callable[[Record], Emissions],
    driven: Driven,
    swings_m_s: Floats,
    climbs_m: Floats,
    into: Emissions,
) -> None:
    """Each long step gets the mean of its seconds."""
    steps, climbs_m = driven.steps, climbs_m if len(climbs_m) else np.zeros(len(swings_m_s))
    counts = np.where(steps["duration_s"] > LONG_S, np.round(steps["duration_s"]), 1).astype(np.int64)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // MOST_SECONDS)) + 1
    for start, stop in pairwise([0, *cuts.tolist(), len(steps)]):
        rows = slice(start, stop)
        shapes = (driven.distance_m[rows], swings_m_s[rows], climbs_m[rows])
        seconds = _seconds(restoring.LAW, steps[rows], counts[rows], *shapes)
        _means(counts[rows], *evaluate_seconds(seconds), into.rates[rows], into.points[rows])


@kernel
def _seconds(
    laws: Record, steps: Record, counts: NDArray[np.int64], distances_m: Floats, swings_m_s: Floats,
    climbs_m: Floats,
) -> Record:  # fmt: skip
    seconds, first = np.empty(counts.sum(), STEP), 0
    speeds, wave = np.empty(counts.max() + 1), np.empty(counts.max() + 1)
    for row in range(len(steps)):
        step, count = steps[row], counts[row]
        seconds[first] = step
        if count > 1:
            mean_m_s = distances_m[row] / step.duration_s
            restoring.fill(laws[0], step, mean_m_s, swings_m_s[row], speeds[: count + 1], wave)
            left_m = distances_m[row]
            for index in range(count):
                seconds[first + index] = step
                second = seconds[first + index]
                second.duration_s = step.duration_s / count
                second.from_speed_m_s, second.speed_m_s = speeds[index], speeds[index + 1]
                left_m -= (speeds[index] + speeds[index + 1]) / 2 * second.duration_s
                second.altitude_m -= climbs_m[row] * max(left_m, 0.0) / max(distances_m[row], 1.0)
                second.accel_m_s2, second.parked_s = math.nan, math.nan if index else step.parked_s
                if mean_m_s > 0:  # what the engine did at one instant says nothing of the others
                    second.engine_rpm = second.torque_nm = second.manifold_kpa = math.nan
        first += count
    return seconds


@kernel
def _means(
    counts: NDArray[np.int64], rates: Floats, points: Record, into: Floats, into_points: Record
) -> None:
    """A step shows its last second's operating point with its mean powers, and is capped if most are."""
    first = 0
    for row in range(len(counts)):
        count, power_kw, brake_kw, capped = counts[row], 0.0, 0.0, 0
        into[row], into_points[row] = 0.0, points[first + count - 1]
        for index in range(first, first + count):
            for k in range(rates.shape[1]):
                into[row, k] += rates[index, k] / count
            power_kw, brake_kw = power_kw + points[index].power_kw, brake_kw + points[index].brake_kw
            capped += points[index].mode == CAPPED
        point = into_points[row]
        point.power_kw, point.brake_kw = power_kw / count, brake_kw / count
        if 2 * capped > count:
            point.mode = CAPPED
        elif point.mode == CAPPED:
            point.mode = DRIVE
        first += count
