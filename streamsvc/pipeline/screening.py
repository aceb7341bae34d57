"""Which samples count, and the step that each one closes."""

import math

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
    RESTARTS,
    STARTS,
    TOO_LATE,
)
from streamsvc.pipeline.keys import ABSENT, Indices
from streamsvc.pipeline.samples import Floats, Samples
from streamsvc_drivers.columns import COLUMNS
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import MEASURED, NO_CLASS, STEP

Verdicts = NDArray[np.uint8]

_NEEDED = ("time_s", "speed_m_s")
# An absurd value of any other column is only ignored: a sensor's error code need not cost the sample.
_IF_ABSURD = {"time_s": BAD_TIME, "speed_m_s": BAD_SPEED} | dict.fromkeys(
    ("accel_m_s2", "grade_pct", "altitude_m", "mass_kg"), BAD_MOTION
)


def screen(samples: Samples) -> Verdicts:
    """Faults that a sample has whatever its vehicle did before, which every shard judges alike."""
    verdicts = np.zeros(len(samples), np.uint8)
    for name, verdict in _IF_ABSURD.items():
        if name in _NEEDED or name in samples:
            lowest, highest = float(COLUMNS[name].lowest), float(COLUMNS[name].highest)
            _mark_absurd(samples.numbers(name), lowest, highest, name in _NEEDED, verdicts, verdict)
    return verdicts


@kernel
def _mark_absurd(
    values: Floats, lowest: float, highest: float, needed: bool, verdicts: Verdicts, verdict: int
) -> None:
    for row in range(len(values)):
        value = values[row]
        absurd = (value < lowest) | (value > highest) | (needed & math.isnan(value))
        verdicts[row] = verdict if absurd & (verdicts[row] == CONTINUES) else verdicts[row]


@kernel
def mark_late(times_s: Floats, verdicts: Verdicts, clock_s: float, allowed_delay_s: float) -> float:
    """Returns the source's clock after these samples."""
    for row in range(len(times_s)):
        if verdicts[row] == CONTINUES:
            if times_s[row] > clock_s:
                clock_s = times_s[row]
            elif times_s[row] < clock_s - allowed_delay_s:
                verdicts[row] = TOO_LATE
    return clock_s


SAME_TIME_S = 1e-6
# Our assumptions of what no vehicle does.
HARDEST_M_S2 = 10.0
JUMP_OVER_S = 0.5  # faster samples are noisier
TOP_SPEED_M_S = 250 / 3.6


def admit(
    samples: Samples, slots: Indices, tracks: Record, verdicts: Verdicts, source: int, max_gap_s: float
) -> tuple[Record, dict[str, int]]:
    """Judge the screened samples, and move their vehicles' tracks on. Returns STEP rows, and events.

    The steps that start a trip still lack their class, and all lack their measured values.
    """
    steps = np.empty(len(samples), STEP)
    first = STEP.fields[MEASURED[0]][1] // 8  # type: ignore[index]
    measured = steps.view(np.float64).reshape(-1, STEP.itemsize // 8)[:, first : first + len(MEASURED)]
    times_s, speeds_m_s = samples.numbers("time_s"), samples.numbers("speed_m_s")
    counts = _admit(times_s, speeds_m_s, slots, tracks, verdicts, steps, measured, source, float(max_gap_s))
    return steps, dict(zip(("shared_ids", "speed_jumps", "top_speeds"), counts, strict=True))


@part
def _is_shared(track: Record, source: int, time_s: float, speed_m_s: float, max_gap_s: float) -> bool:
    """Whether two sources report this id at once. One handing the vehicle on to another is no such case."""
    if source == track.source:
        return False
    elapsed_s = time_s - track.time_s
    if abs(elapsed_s) < SAME_TIME_S:
        return speed_m_s != track.speed_m_s
    if elapsed_s < 0:
        return time_s >= track.reported_since_s
    return track.earlier_source == source + 1 and elapsed_s <= max_gap_s


@kernel
def _admit(
    times_s: Floats, speeds_m_s: Floats, slots: Indices, tracks: Record, verdicts: Verdicts, steps: Record,
    measured: Floats, source: int, max_gap_s: float,
) -> tuple[int, int, int]:  # fmt: skip
    shared = jumps = top_speeds = 0
    for row in range(len(steps)):
        step, time_s, speed_m_s = steps[row], times_s[row], max(speeds_m_s[row], 0.0)
        step.slot, step.class_index, step.speed_m_s = slots[row], NO_CLASS, speed_m_s
        step.duration_s, step.from_speed_m_s, step.parked_s = 0.0, 0.0, math.nan
        for index in range(len(MEASURED)):
            measured[row, index] = math.nan
        if verdicts[row] != CONTINUES and verdicts[row] != TOO_LATE:
            continue
        if step.slot == ABSENT:
            verdicts[row] = NO_ROOM
            continue

        track = tracks[step.slot]
        elapsed_s = time_s - track.time_s
        is_first = math.isinf(elapsed_s)
        shared += not is_first and _is_shared(track, source, time_s, speed_m_s, max_gap_s)
        if abs(elapsed_s) < SAME_TIME_S:
            verdicts[row] = DUPLICATE
        elif elapsed_s < 0 and verdicts[row] == CONTINUES:
            verdicts[row] = OUT_OF_ORDER
        if verdicts[row] != CONTINUES:
            continue

        if is_first:
            verdicts[row] = STARTS
        elif elapsed_s > max_gap_s + SAME_TIME_S or not track.driving:
            verdicts[row], step.parked_s = RESTARTS, elapsed_s
        else:
            step.duration_s, step.from_speed_m_s = elapsed_s, track.speed_m_s
            jumps += abs(speed_m_s - track.speed_m_s) > HARDEST_M_S2 * max(elapsed_s, JUMP_OVER_S)
        top_speeds += speed_m_s > TOP_SPEED_M_S
        if is_first or source != track.source:
            track.earlier_source = 0 if is_first else track.source + 1
            track.source, track.reported_since_s = source, time_s
        step.class_index = track.class_index
        track.time_s, track.speed_m_s, track.driving = time_s, speed_m_s, True
    return shared, jumps, top_speeds


@kernel
def assign_classes(steps: Record, tracks: Record, drawn: Indices) -> None:
    """Give each step the class drawn at the start of its trip. `drawn` has one for each start."""
    start = 0
    for step in steps:
        if step.class_index != NO_CLASS:
            if step.duration_s == 0:
                tracks[step.slot].class_index = drawn[start]
                start += 1
            step.class_index = tracks[step.slot].class_index
