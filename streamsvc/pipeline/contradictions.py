"""Readings that the vehicle's motion contradicts. They are left out, and the models estimate them.

The figures are our assumptions.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.samples import NO_NUMBERS, Floats, Samples
from streamsvc.pipeline.screening import LONG_S, Progress
from streamsvc.pipeline.speeds import is_exact
from streamsvc.pipeline.trust import REPAIRED
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS

Flags = NDArray[np.bool_]
Marks = NDArray[np.uint8]

STALLED_RPM, MOVING_M_S = 100, 3
COASTING_M_S2 = -0.05
ERROR_CODES_RPM = (0xFFFF / 4, 0xFFFF / 8, 0xFAFF / 8)  # of SAE J1979 and J1939
STUCK_S, STUCK_GAIN_M_S = 12.0, 4.0  # no engine keeps its very speed for so long while gaining so much

DRIFT_MEMORIES_S = (10.0, 120.0)  # the longer shows a small bias, as from a tilted phone
MOST_DRIFTS_M_S = (1.5, 3.0)
MOST_SHIFT_S = 1.5  # between an acceleration and the speeds that it belongs to
EARLIEST_M_S2 = 3.0

STEEPEST_CLIMB = 0.3
ALTITUDE_NOISE_M = 15.0
NOISE_AT_ZERO_M = 3.0  # 0 is what receivers give before they know better

_ACCEL = np.dtype([("drifts_m_s", "f4", 2), ("peak_m_s2", "f4"), ("is_wrong", "?")], align=True)
_ALTITUDE = np.dtype([("read_m", "f8"), ("jumps_m", "f8"), ("driven_m", "f4"), ("known", "?")], align=True)
_ENGINE = np.dtype([("rpm", "f8"), ("same_s", "f4"), ("slowest_m_s", "f4"), ("is_wrong", "?")], align=True)


def check_accelerations(samples: Samples, steps: Record, progress: Progress, vehicles: VehicleTable) -> int:
    if "accel_check" not in vehicles and ("accel_m_s2" not in samples or progress.are_exact):
        return 0
    checks = vehicles.column("accel_check", _ACCEL)
    return _check_accelerations(steps, is_exact(samples), progress.marks, checks)


@kernel
def _check_accelerations(steps: Record, exact: Flags, marks: Marks, checks: Record) -> int:
    """An acceleration must add up to the speed. One that has once failed to is wrong for the trip."""
    wrong = 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        check = checks[step.slot]
        if step.duration_s == 0:
            check.drifts_m_s[:], check.peak_m_s2, check.is_wrong = 0.0, 0.0, False
        elif marks[row] & REPAIRED:  # it may have come from the faulty speed
            step.accel_m_s2 = math.nan
        elif not (exact[row] or math.isnan(step.accel_m_s2) or step.duration_s > MOST_SHIFT_S):
            gain_m_s, kept = step.speed_m_s - step.from_speed_m_s, 1 - step.duration_s / DRIFT_MEMORIES_S[0]
            check.peak_m_s2 = max(kept * check.peak_m_s2, abs(gain_m_s) / max(step.duration_s, 0.5))
            # One that comes a step early cannot be told from a wrong one until the speed has followed.
            early_m_s = min(abs(step.accel_m_s2), EARLIEST_M_S2) * step.duration_s
            for index, memory_s in enumerate(DRIFT_MEMORIES_S):
                check.drifts_m_s[index] *= 1 - step.duration_s / memory_s
                check.drifts_m_s[index] += step.accel_m_s2 * step.duration_s - gain_m_s
                most_m_s = MOST_DRIFTS_M_S[index] + MOST_SHIFT_S * check.peak_m_s2 + early_m_s
                check.is_wrong |= abs(check.drifts_m_s[index]) > most_m_s
            if check.is_wrong:
                step.accel_m_s2 = math.nan
                marks[row] |= REPAIRED
                wrong += 1
    return wrong


def check_engine_speeds(
    steps: Record, marks: Marks, vehicles: VehicleTable, classes: Sequence[VehicleClass]
) -> int:
    if "last_engine_rpm" not in vehicles:
        return 0
    has_motor = np.array([bool(each.file and each.file.electric) for each in classes], bool)
    return _check_engine_speeds(steps, has_motor, marks, vehicles.column("engine_check", _ENGINE))


def count_moving_engine_off(steps: Record, vehicles: VehicleTable) -> int:
    if "last_engine_rpm" not in vehicles:
        return 0
    is_moving = (steps["speed_m_s"] > MOVING_M_S) & (steps["class_index"] != NO_CLASS)
    return int(np.count_nonzero(is_moving & (steps["engine_rpm"] < STALLED_RPM)))


@kernel
def _check_engine_speeds(steps: Record, has_motor: Flags, marks: Marks, checks: Record) -> int:
    """An engine that stands or is stuck cannot drive a vehicle. That reading is wrong until it changes."""
    wrong = 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS or (math.isnan(step.engine_rpm) and step.duration_s > 0):
            continue
        check, rpm, moves = checks[step.slot], step.engine_rpm, step.speed_m_s > MOVING_M_S
        if step.duration_s == 0 or (rpm != check.rpm and max(rpm, check.rpm) >= STALLED_RPM):
            check.rpm, check.same_s, check.slowest_m_s, check.is_wrong = rpm, 0.0, step.speed_m_s, False
        check.same_s += step.duration_s * moves * (step.duration_s <= LONG_S)
        check.slowest_m_s = min(check.slowest_m_s, step.speed_m_s)
        for code_rpm in ERROR_CODES_RPM:
            check.is_wrong |= abs(rpm - code_rpm) < 1
        if not has_motor[step.class_index]:
            drives = moves and step.speed_m_s - step.from_speed_m_s >= COASTING_M_S2 * step.duration_s
            check.is_wrong |= rpm < STALLED_RPM and drives and step.duration_s > 0
            check.is_wrong |= check.same_s > STUCK_S and step.speed_m_s - check.slowest_m_s > STUCK_GAIN_M_S
            if rpm < STALLED_RPM and moves and step.duration_s == 0:  # the model starts from this sample
                step.engine_rpm = math.nan
        if check.is_wrong:
            step.engine_rpm = step.torque_nm = step.manifold_kpa = math.nan
            marks[row] |= REPAIRED
            wrong += 1
    return wrong


def check_altitudes(
    samples: Samples, steps: Record, progress: Progress, vehicles: VehicleTable
) -> tuple[Floats, int]:
    """Returns what each step climbed, or nothing in a run without altitudes, and the number of jumps."""
    if "altitude_m" not in samples and "altitude_check" not in vehicles:
        return NO_NUMBERS, 0
    checks = vehicles.column("altitude_check", _ALTITUDE)
    return _check_altitudes(steps, is_exact(samples), progress.distance_m, progress.marks, checks)


@kernel
def _check_altitudes(
    steps: Record, exact: Flags, distances_m: Floats, marks: Marks, checks: Record
) -> tuple[Floats, int]:
    """Only the climb matters. So a jump is taken off all later readings, whichever side of it was right."""
    climbs_m, jumps = np.zeros(len(steps)), 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        check = checks[step.slot]
        check.known &= step.duration_s > 0
        check.driven_m += distances_m[row]
        if math.isnan(step.altitude_m):
            continue
        if not check.known:
            check.read_m, check.jumps_m, check.driven_m, check.known = step.altitude_m, 0.0, 0.0, True
        rise_m = step.altitude_m - check.read_m
        if rise_m != 0:
            most_m = ALTITUDE_NOISE_M + STEEPEST_CLIMB * check.driven_m
            if step.altitude_m == 0 or check.read_m == 0:
                most_m = NOISE_AT_ZERO_M + STEEPEST_CLIMB * distances_m[row]
            if abs(rise_m) > most_m and not exact[row]:
                check.jumps_m += rise_m
                marks[row] |= REPAIRED
                jumps += 1
            else:
                climbs_m[row] = rise_m
            check.read_m, check.driven_m = step.altitude_m, 0.0
        step.altitude_m -= check.jumps_m
    return climbs_m, jumps
