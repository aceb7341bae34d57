"""Which samples count, and the step that each one closes."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.keys import ABSENT, Indices
from streamsvc_drivers.frame import Frame, numbers
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import MEASURED, NO_CLASS, STEP

LATEST_TIME_S = 1e11
SAME_TIME_S = 1e-6
FASTEST_M_S = 120.0
REVERSING_M_S = -0.3  # instruments at rest read slightly below 0


class Reason(NamedTuple):
    outcome: str
    cause: str


REASONS = (
    Reason("accepted", "continues a trip"),
    Reason("accepted", "starts a trip"),
    Reason("accepted", "starts a trip after a gap"),
    Reason("duplicate", "same vehicle and time"),
    Reason("too_late", "older than its vehicle's latest sample"),
    Reason("too_late", "beyond the allowed delay"),
    Reason("invalid", "time is missing or absurd"),
    Reason("invalid", "speed is missing, negative or absurd"),
    Reason("invalid", "acceleration, grade, altitude or mass is absurd"),
    Reason("invalid", "unknown class"),
    Reason("invalid", "too many vehicles"),
    Reason("invalid", "time is far ahead of its source's other samples"),
)
(
    CONTINUES, STARTS, RESTARTS, DUPLICATE, OUT_OF_ORDER, TOO_LATE,
    BAD_TIME, BAD_SPEED, BAD_MOTION, UNKNOWN_CLASS, NO_ROOM, WILD_TIME,
) = range(len(REASONS))  # fmt: skip

# What the pipeline remembers of a vehicle's latest sample.
TRACK = np.dtype(
    [
        ("time_s", "f8"),
        ("speed_m_s", "f8"),
        ("to_segment_end_m", "f8"),
        ("segment", "i4"),
        ("subtotal", "i4"),
        ("class_index", "i4"),
        ("source", "i4"),
        ("driving", "?"),
    ],
    align=True,
)

Verdicts = NDArray[np.uint8]


class Rules(NamedTuple):
    source: int
    clock_s: float  # of the source's newest sample so far
    allowed_delay_s: float
    max_gap_s: float


class Admitted(NamedTuple):
    steps: Record  # STEP; those that start a trip still lack their class
    clock_s: float
    ignored_readings: int


def admit(frame: Frame, slots: Indices, tracks: Record, verdicts: Verdicts, rules: Rules) -> Admitted:
    """Judge the rows that `verdicts` still has as CONTINUES, and move their vehicles' tracks on."""
    absent = numbers_or_nan(frame, "")
    columns = tuple(
        numbers(frame, name) if name in frame.schema.names else absent
        for name in ("time_s", "speed_m_s", *MEASURED)
    )
    steps = np.empty(len(frame), STEP)
    return Admitted(steps, *_admit(columns, slots, tracks, verdicts, steps, *rules))


def numbers_or_nan(frame: Frame, column: str) -> NDArray[np.float64]:
    if column in frame.schema.names:
        return numbers(frame, column)
    absent = np.full(len(frame), np.nan)
    absent.flags.writeable = False  # like a column, so that kernels are compiled for one type
    return absent


@part
def _outside(value: float, lowest: float, highest: float) -> bool:
    return value < lowest or value > highest


@part
def _fault(time_s: float, step: Record) -> int:
    if not abs(time_s) < LATEST_TIME_S:
        return BAD_TIME
    if not REVERSING_M_S <= step.speed_m_s <= FASTEST_M_S:
        return BAD_SPEED
    if (
        _outside(step.accel_m_s2, -100, 100)
        or _outside(step.grade_pct, -100, 100)
        or _outside(step.altitude_m, -1000, 9000)
        or _outside(step.mass_kg, 10, 500_000)
    ):
        return BAD_MOTION
    return NO_ROOM if step.slot == ABSENT else CONTINUES


@part
def _ignore_absurd_readings(step: Record) -> int:
    """The model can estimate these, so a sensor's error code need not cost the sample."""
    ignored = 0
    if _outside(step.engine_rpm, -500, 20_000):
        step.engine_rpm, ignored = math.nan, ignored + 1
    if _outside(step.torque_nm, -5000, 6000):
        step.torque_nm, ignored = math.nan, ignored + 1
    if _outside(step.manifold_kpa, 0, 600):
        step.manifold_kpa, ignored = math.nan, ignored + 1
    if _outside(step.coolant_c, -60, 150):
        step.coolant_c, ignored = math.nan, ignored + 1
    return ignored


@kernel
def _admit(
    columns: Any, slots: Indices, tracks: Record, verdicts: Verdicts, steps: Record,
    source: int, clock_s: float, allowed_delay_s: float, max_gap_s: float,
) -> tuple[float, int]:  # fmt: skip
    times, speeds, accels, grades, altitudes, masses, rpms, torques, manifolds, coolants = columns
    ignored = 0
    for row in range(len(steps)):
        step, time_s = steps[row], times[row]
        step.slot, step.class_index, step.speed_m_s = slots[row], NO_CLASS, speeds[row]
        step.accel_m_s2, step.grade_pct, step.altitude_m = accels[row], grades[row], altitudes[row]
        step.mass_kg, step.engine_rpm, step.torque_nm = masses[row], rpms[row], torques[row]
        step.manifold_kpa, step.coolant_c = manifolds[row], coolants[row]
        step.duration_s, step.from_speed_m_s, step.parked_s = 0.0, 0.0, math.nan
        if verdicts[row] == CONTINUES:
            verdicts[row] = _fault(time_s, step)
        if verdicts[row] != CONTINUES:
            continue

        track = tracks[step.slot]
        elapsed_s = time_s - track.time_s
        if abs(elapsed_s) < SAME_TIME_S:
            verdicts[row] = DUPLICATE
        elif time_s < clock_s - allowed_delay_s:
            verdicts[row] = TOO_LATE
        elif elapsed_s < 0:
            verdicts[row] = OUT_OF_ORDER
        else:
            ignored += _ignore_absurd_readings(step)
            step.speed_m_s = max(step.speed_m_s, 0.0)
            step.class_index = track.class_index
            if math.isinf(elapsed_s):
                verdicts[row] = STARTS
            elif elapsed_s > max_gap_s + SAME_TIME_S or not track.driving:
                verdicts[row], step.parked_s = RESTARTS, elapsed_s
            else:
                step.duration_s, step.from_speed_m_s = elapsed_s, track.speed_m_s
            track.time_s, track.speed_m_s, track.source, track.driving = time_s, step.speed_m_s, source, True
            clock_s = max(clock_s, time_s)
    return clock_s, ignored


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
