"""Which samples count, and the step that each one closes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.diagnostics import (
    BAD_MOTION,
    BAD_SPEED,
    BAD_TIME,
    CONTINUES,
    DUPLICATE,
    NO_ROOM,
    OUT_OF_ORDER,
    REASONS,
    RESTARTS,
    STARTS,
    TOO_LATE,
)
from streamsvc.pipeline.keys import ABSENT, NO_NAME, Indices
from streamsvc.pipeline.samples import Floats, Samples
from streamsvc.pipeline.trust import RECONSTRUCTED
from streamsvc.settings import SHORTEST_GAP_S, Settings
from streamsvc_drivers.columns import COLUMNS
from streamsvc_models.runtime.jit import Record, light_kernel, part
from streamsvc_models.runtime.records import MEASURED, NO_CLASS, STEP

Verdicts = NDArray[np.uint8]

_TIMES_S, _SPEEDS_M_S = (
    (float(COLUMNS[name].lowest), float(COLUMNS[name].highest)) for name in ("time_s", "speed_m_s")
)
# An absurd value of any other column is only ignored: a sensor's error code need not cost the sample.
_MOTION = {"accel_m_s2", "grade_pct", "altitude_m", "mass_kg"}
# "No value" in the one byte of OBD-II (SAE J1979), and the last valid and the error values of SAE J1939.
ERROR_CODES_KM_H = (255.0, 0xFAFF / 256, 0xFE00 / 256, 0xFFFF / 256, 0x7FFF / 100)
_CODE_WIDTH_KM_H = 0.06  # after rounding in another unit


def screen(samples: Samples, mends: bool = True) -> Verdicts:
    """Faults that a sample has whatever its vehicle did before, which every shard judges alike."""
    speeds_m_s = samples.numbers("speed_m_s")
    verdicts = np.zeros(len(speeds_m_s), np.uint8)
    for name in _MOTION.intersection(samples.columns):
        lowest, highest = float(COLUMNS[name].lowest), float(COLUMNS[name].highest)
        _mark_absurd_motion(samples.numbers(name), lowest, highest, verdicts)
    _screen_needed(samples.numbers("time_s"), speeds_m_s, mends, verdicts)
    return verdicts


@light_kernel
def _screen_needed(times_s: Floats, speeds_m_s: Floats, mends: bool, verdicts: Verdicts) -> None:
    too_fast = 0
    for row in range(len(verdicts)):
        time_s, speed_m_s = times_s[row], speeds_m_s[row]
        has_time = (time_s >= _TIMES_S[0]) & (time_s <= _TIMES_S[1])
        has_speed = (speed_m_s >= _SPEEDS_M_S[0]) & (speed_m_s <= _SPEEDS_M_S[1])
        verdict = verdicts[row]
        verdicts[row] = (verdict if has_speed else BAD_SPEED) if has_time else BAD_TIME
        too_fast += speed_m_s > TOP_SPEED_M_S
    for row in range(len(verdicts) if mends and too_fast else 0):
        if speeds_m_s[row] > TOP_SPEED_M_S and verdicts[row] == CONTINUES:
            for code_km_h in ERROR_CODES_KM_H:
                if abs(speeds_m_s[row] * 3.6 - code_km_h) < _CODE_WIDTH_KM_H:
                    verdicts[row] = BAD_SPEED


@light_kernel
def _mark_absurd_motion(values: Floats, lowest: float, highest: float, verdicts: Verdicts) -> None:
    for row in range(len(values)):
        absurd = (values[row] < lowest) | (values[row] > highest)
        verdicts[row] = BAD_MOTION if absurd else verdicts[row]


def verdict_counts(verdicts: Verdicts) -> list[int]:
    """How many have each."""
    _count(verdicts, counts := np.zeros(len(REASONS), np.int64))
    return counts.tolist()


@light_kernel
def _count(verdicts: Verdicts, counts: NDArray[np.int64]) -> None:
    for verdict in verdicts:
        if verdict != CONTINUES:  # or each count would wait for the one before
            counts[verdict] += 1
    counts[CONTINUES] = len(verdicts)
    for verdict in range(CONTINUES + 1, len(counts)):
        counts[CONTINUES] -= counts[verdict]


SAME_TIME_S = 1e-6
# Our assumptions of what no vehicle does.
HARDEST_M_S2 = 10.0
JUMP_OVER_S = 0.5  # faster samples are noisier
TOP_SPEED_M_S = 250 / 3.6

# Our assumptions of what tells a vehicle's rhythm from a gap.
LONG_S = 3.05  # up to here, a speed that changes evenly through a step loses little of a real drive
COARSE_S = 1.45  # from here, it loses much of a simulated one, whose speed changes more abruptly
MISSED_REPORTS = 3.2
LONGEST_FIRST_STEP_S = 180.0
LONGEST_STEP_S = 400.0
RHYTHM_MEMORY = 0.9  # for each step
PARKED_AFTER_S = 900.0  # nothing is taken to be lost in a longer gap


_EVENTS = ("shared_ids", "speed_jumps", "top_speeds", "gaps", "coarse_steps")
_NO_TRIPS = np.zeros(0, np.uint32)
_BLANK = {"class_index": NO_CLASS} | dict.fromkeys(("parked_s", *MEASURED), math.nan)
_BLANK_STEP = np.array([tuple(_BLANK.get(name, 0) for name in STEP.names or ())], STEP)


class Progress(NamedTuple):
    """How far the steps went, and how sure that is. Later stages revise it."""

    distance_m: Floats
    marks: NDArray[np.uint8]  # those of `trust.py`
    lost_mm: NDArray[np.int64]  # one sum, of what the gaps between the steps may hold
    has_long_steps: bool
    are_exact: bool  # all samples come from a simulator; see `speeds.is_exact`


def admit(
    samples: Samples, slots: Indices, tracks: Record, verdicts: Verdicts, sources: Indices, settings: Settings
) -> tuple[Record, Progress, dict[str, int]]:
    """Judge the screened samples, and move their vehicles' tracks on. Returns STEP rows, and events.

    The steps that start a trip still lack their class, and all lack their measured values.
    """
    trips = _NO_TRIPS
    if "trip" in samples.columns:
        trips = np.where((keys := samples.keys("trip")) == NO_NAME, 0, keys | 1).astype(np.uint32)
    speeds_m_s, max_gap_s = samples.numbers("speed_m_s"), float(settings.max_gap_s or 0)
    if settings.no_repair and "unmended_speed_m_s" in samples:
        speeds_m_s = samples.numbers_or("unmended_speed_m_s", speeds_m_s)
    rows, times_s = len(slots), samples.numbers("time_s")
    # Made by a kernel, it would have a dtype that later ones are slow to know. Clearing is the quickest way
    # to take its memory over from the models' core.
    steps = np.zeros(rows, STEP)
    distances_m, marks, lost_mm = np.zeros(rows), np.zeros(rows, np.uint8), np.zeros(1, np.int64)
    counts, has_long_steps, are_exact = _admit(
        times_s, speeds_m_s, samples.numbers("position_m"), trips, slots, tracks, verdicts, sources,
        max_gap_s, steps, distances_m, marks, lost_mm,
    )  # fmt: skip
    events = dict(zip(_EVENTS, counts, strict=True)) if any(counts) else {}
    return steps, Progress(distances_m, marks, lost_mm, has_long_steps, are_exact), events


def longest_step_s(usual_step_s: float, max_gap_s: float) -> float:
    """The user's, or else what fits the vehicle's rhythm."""
    if max_gap_s or not usual_step_s:
        return max_gap_s or LONGEST_FIRST_STEP_S
    return min(max(MISSED_REPORTS * usual_step_s, SHORTEST_GAP_S), LONGEST_STEP_S)


_longest_for_rhythm_s = part(longest_step_s)


@part
def _longest_step_s(track: Record, max_gap_s: float) -> float:
    """A named trip vouches for any step within reason."""
    return _longest_for_rhythm_s(LONGEST_STEP_S if track.trip else float(track.usual_step_s), max_gap_s)


def longest_steps_s(tracks: Record, max_gap_s: float) -> Floats:
    _fill_longest_steps(tracks, max_gap_s, longest_s := np.empty(len(tracks)))
    return longest_s


@light_kernel
def _fill_longest_steps(tracks: Record, max_gap_s: float, longest_s: Floats) -> None:
    for slot in range(len(tracks)):
        longest_s[slot] = _longest_step_s(tracks[slot], max_gap_s)


@part
def _is_shared(track: Record, source: int, time_s: float, speed_m_s: float, longest_s: float) -> bool:
    """Whether two sources report this id at once. One handing the vehicle on to another is no such case."""
    if source == track.source:
        return False
    elapsed_s = time_s - track.time_s
    if abs(elapsed_s) < SAME_TIME_S:
        return speed_m_s != track.speed_m_s
    if elapsed_s < 0:
        return time_s >= track.reported_since_s
    return track.earlier_source == source + 1 and elapsed_s <= longest_s


@part
def _is_usual(track: Record, source: int, trip: int, elapsed_s: float, max_gap_s: float) -> bool:
    """Whether the track simply goes on: no gap, no long step, and no other source or trip."""
    is_short = SAME_TIME_S <= elapsed_s <= min(COARSE_S, max_gap_s or COARSE_S)
    return is_short and track.driving and track.source == source and track.trip == trip


@part
def _close(step: Record, track: Record, elapsed_s: float) -> tuple[float, bool]:
    """Returns the step's distance, and whether its speed jumps."""
    from_m_s, speed_m_s = track.speed_m_s, step.speed_m_s
    step.duration_s, step.from_speed_m_s = elapsed_s, from_m_s
    track.usual_step_s = max(elapsed_s, RHYTHM_MEMORY * track.usual_step_s)
    jumps = abs(speed_m_s - from_m_s) > HARDEST_M_S2 * max(elapsed_s, JUMP_OVER_S)
    return (from_m_s + speed_m_s) / 2 * elapsed_s, jumps


@light_kernel
def _admit(
    times_s: Floats, speeds_m_s: Floats, positions_m: Floats, trips: NDArray[np.uint32], slots: Indices,
    tracks: Record, verdicts: Verdicts, sources: Indices, max_gap_s: float,
    steps: Record, distances_m: Floats, marks: NDArray[np.uint8], lost_mm: NDArray[np.int64],
) -> tuple[tuple[int, ...], bool, bool]:  # fmt: skip
    shared = jumps = top_speeds = gaps = coarse = inexact = 0
    has_long_steps = False
    for row in range(len(steps)):
        inexact += math.isnan(positions_m[row])
    for row in range(len(steps)):
        steps[row] = _BLANK_STEP[0]
        step, time_s, speed_m_s = steps[row], times_s[row], max(speeds_m_s[row], 0.0)
        step.slot, step.speed_m_s = slots[row], speed_m_s
        if verdicts[row] != CONTINUES and verdicts[row] != TOO_LATE:
            continue
        if step.slot == ABSENT:
            verdicts[row] = NO_ROOM
            continue

        track, source = tracks[np.uint32(step.slot)], sources[row if len(sources) > 1 else 0]
        elapsed_s, trip = time_s - track.time_s, trips[row] if len(trips) else 0
        if verdicts[row] == CONTINUES and _is_usual(track, source, trip, elapsed_s, max_gap_s):
            distances_m[row], has_jump = _close(step, track, elapsed_s)
            jumps, top_speeds = jumps + has_jump, top_speeds + (speed_m_s > TOP_SPEED_M_S)
            step.class_index, track.time_s, track.speed_m_s = track.class_index, time_s, speed_m_s
            continue

        is_first, longest_s = math.isinf(elapsed_s), _longest_step_s(track, max_gap_s)
        shared += not is_first and _is_shared(track, source, time_s, speed_m_s, longest_s)
        if abs(elapsed_s) < SAME_TIME_S:
            verdicts[row] = DUPLICATE
        elif elapsed_s < 0 and verdicts[row] == CONTINUES:
            verdicts[row] = OUT_OF_ORDER
        if verdicts[row] != CONTINUES:
            continue

        is_next_trip = trip != 0 and track.trip != 0 and trip != track.trip
        is_gap = elapsed_s > longest_s + SAME_TIME_S or not track.driving
        if is_first:
            verdicts[row], track.first_s = STARTS, time_s
        elif is_gap or is_next_trip:
            verdicts[row], step.parked_s, track.usual_step_s = RESTARTS, elapsed_s, 0.0
            gaps += not is_next_trip
            if elapsed_s <= PARKED_AFTER_S and not (is_gap and is_next_trip):
                # Rounded as a released vehicle's is, so that the moment of release changes nothing.
                lost_mm[0] += round((np.float32(track.speed_m_s) + speed_m_s) / 2 * elapsed_s * 1000)
        else:
            if elapsed_s > LONG_S:
                marks[row] |= RECONSTRUCTED
                has_long_steps = True
                if not track.usual_step_s:  # one step is not yet a rhythm
                    track.usual_step_s = LONGEST_FIRST_STEP_S / MISSED_REPORTS
            coarse += COARSE_S < elapsed_s <= LONG_S and not math.isnan(positions_m[row])
            distances_m[row], has_jump = _close(step, track, elapsed_s)
            jumps += has_jump
        top_speeds += speed_m_s > TOP_SPEED_M_S
        if is_first or source != track.source:
            track.earlier_source = 0 if is_first else track.source + 1
            track.source, track.reported_since_s = source, time_s
        step.class_index = track.class_index
        track.time_s, track.speed_m_s, track.driving = time_s, speed_m_s, True
        track.trip = trip if trip or step.duration_s == 0 else track.trip
    return (shared, jumps, top_speeds, gaps, coarse), has_long_steps, not inexact
