"""Mending a vehicle's speed from its earlier readings alone: held values, spikes and dropouts.

No sample waits for the next. A sudden rise is doubted until later readings bear it out. A sudden fall is
believed, as it may be an emergency stop, and made up for if the speed jumps back. The figures are our
assumptions.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.samples import NO_NUMBERS, Floats, Samples
from streamsvc.pipeline.screening import Progress
from streamsvc.pipeline.trust import REPAIRED
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import NEW_SPEED, NO_CLASS

SUDDEN_M_S2 = 3.0
SUDDEN_W_KG = 40.0  # at low speed, brisk driving is as sudden as a spike
SUDDEN_CHANGE_M_S2 = 2.0  # from the acceleration before
HARDEST_START_M_S2 = 6.5
LONGEST_SPIKE_S = 2.5
LONGEST_DROPOUT_S = 10.5  # of a longer one, the distance is reported as lost
FORGOTTEN_S = 300.0

HOLD_S = (1.4, 10.5)  # between two polls
SMALLEST_CHANGE_M_S = 0.53  # more than a last digit, be it a mile an hour or a knot
HELD_SHARE = 0.35  # of the recent changes; a cycle's pauses for a gear change stay below it
REMEMBERED_CHANGES = 16

FIXES_M_S = (3.0, 50.0)  # slower is jitter, and faster a jump
FIXES_CONVINCE_S = 5.0
FIXES_SMOOTHING_S = 3.0
STUCK_S = 12.0  # longer than any poll
STUCK_SHARE = 0.25  # of the reading, by which the fixes must differ from it

HELD, SPIKE, DROPOUT, STUCK, FINE = range(5)
_EVENTS = ("held_speeds", "speed_spikes", "speed_dropouts", "stuck_speeds")

# All zeros means that nothing is known.
_SIGNAL = np.dtype(
    [
        ("speed_m_s", "f8"),  # as mended
        ("reading_m_s", "f8"),  # the last that was believed
        ("unchanged_s", "f4"),
        ("change_m_s", "f4"),  # the reading's last
        ("accel_m_s2", "f4"),
        ("ramp_m_s2", "f4"),  # at which a held speed goes to its reading
        ("hold_s", "f4"),  # the usual time between polls
        ("held_share", "f4"),
        ("changes", "f4"),  # that the share is of
        ("doubted_s", "f4"),
        ("doubted_m", "f4"),  # what the doubted readings have driven beyond the mended speed
        ("fallen_from_m_s", "f4"),
        ("fallen_s", "f4"),
        ("fallen_m", "f4"),  # driven since
        ("fixes_move_s", "f4"),
        ("fixes_m_s", "f4"),  # smoothed, while the reading stays as it is,
        ("differed_s", "f4"),  # and for how long they have differed from it
        ("is_stuck", "?"),
        ("known", "?"),
    ],
    align=True,
)


def mend_speeds(
    samples: Samples, steps: Record, chords: Record, progress: Progress, vehicles: VehicleTable
) -> tuple[Floats, dict[str, int]]:
    """Returns for how many times its duration each step emits, or nothing if once for all, and events."""
    if "speed_signal" not in vehicles and progress.are_exact:
        return NO_NUMBERS, {}
    signals, weights = vehicles.column("speed_signal", _SIGNAL), np.ones(len(steps))
    counts, positions_m = np.zeros(len(_EVENTS), np.int64), samples.numbers("position_m")
    _mend(
        steps,
        positions_m,
        chords,
        signals,
        progress.distance_m,
        progress.marks,
        progress.lost_mm,
        weights,
        counts,
    )
    return weights if counts[DROPOUT] else NO_NUMBERS, dict(zip(_EVENTS, counts.tolist(), strict=True))


def is_exact(samples: Samples) -> NDArray[np.bool_]:
    """A simulator has no sensors that could fail, and only a simulator knows its place along a lane."""
    return ~np.isnan(samples.numbers("position_m"))


@kernel
def _mend(
    steps: Record, positions_m: Floats, chords: Record, signals: Record,
    distances_m: Floats, marks: NDArray[np.uint8], lost_mm: NDArray[np.int64],
    weights: Floats, counts: NDArray[np.int64],
) -> None:  # fmt: skip
    blank = np.zeros(1, _SIGNAL)
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        if not math.isnan(positions_m[row]) or step.duration_s == 0:  # see `is_exact`
            signals[step.slot] = blank[0]
            continue
        signal, read_from_m_s = signals[np.uint32(step.slot)], step.from_speed_m_s
        if not signal.known:
            signal.speed_m_s = signal.reading_m_s = read_from_m_s
            signal.known = True
        step.from_speed_m_s = signal.speed_m_s
        signal.unchanged_s += step.duration_s
        if not len(chords) and _is_calm(signal, step):
            _take_calmly(signal, step)
            distances_m[row] = _driven_m(step)
            continue
        fault, made_up_m = FINE, 0.0

        if len(chords) and _is_stuck(signal, step, read_from_m_s, chords[row]):
            _follow_the_fixes(signal, step, signal.fixes_m_s)
            fault = STUCK
        elif len(chords) and _fixes_contradict_a_stop(signal, step, chords[row]):
            _follow_the_fixes(signal, step, chords[row].length_m / step.duration_s)
            fault = DROPOUT
        elif _jumps_back(signal, step):
            missed_s = signal.fallen_s + step.duration_s
            missed_m = max((signal.fallen_from_m_s + step.speed_m_s) / 2 * missed_s - signal.fallen_m, 0.0)
            gain_m_s = (step.speed_m_s - signal.fallen_from_m_s) * step.duration_s / missed_s
            _carry_on_from(signal, step, max(step.speed_m_s - gain_m_s, 0.0))
            if signal.fallen_s <= LONGEST_DROPOUT_S:
                weights[row], made_up_m = missed_s / step.duration_s, missed_m - _driven_m(step)
            else:
                lost_mm[0] += round(missed_m * 1000)
            fault = DROPOUT
        elif signal.doubted_s and _bears_out(signal, step, read_from_m_s):
            made_up_m = signal.doubted_m
            _carry_on_from(signal, step, read_from_m_s)
            fault = SPIKE
        elif _is_spike(signal, step):
            step.speed_m_s = signal.speed_m_s
            signal.doubted_s += step.duration_s
            signal.doubted_m += distances_m[row] - _driven_m(step)
            fault = SPIKE
        elif _believe(signal, step):
            fault = HELD

        signal.speed_m_s = step.speed_m_s
        distances_m[row] = max(_driven_m(step) + made_up_m, 0.0)
        signal.fallen_s += step.duration_s
        signal.fallen_m += distances_m[row]
        if fault != FINE:
            counts[fault] += 1
            marks[row] |= REPAIRED


@part
def _either(condition: bool, then: float, otherwise: float) -> float:
    """Without a branch, for conditions that the processor cannot foresee."""
    return then if condition else otherwise


@part
def _driven_m(step: Record) -> float:
    return (step.from_speed_m_s + step.speed_m_s) / 2 * step.duration_s


@part
def _is_held(signal: Record) -> bool:
    return signal.held_share > HELD_SHARE


@part
def _is_calm(signal: Record, step: Record) -> bool:
    """Whether there is no fault to follow up, and this reading can raise no suspicion of one."""
    change_m_s = abs(step.speed_m_s - signal.reading_m_s)
    is_small = min(change_m_s, abs(signal.change_m_s)) < SMALLEST_CHANGE_M_S
    is_settled = (signal.doubted_s == 0) & (signal.fallen_from_m_s == 0) & (not _is_held(signal))
    keeps_up = signal.speed_m_s == signal.reading_m_s
    return is_settled & keeps_up & (change_m_s <= SUDDEN_M_S2) & (is_small | _is_fresh(signal, step))


@part
def _is_fresh(signal: Record, step: Record) -> bool:
    return signal.unchanged_s < max(HOLD_S[0], 1.5 * step.duration_s)


@part
def _take_calmly(signal: Record, step: Record) -> None:
    """What `_believe` comes to for a calm signal, as nearly all are."""
    change_m_s = step.speed_m_s - signal.reading_m_s
    is_new, accel_m_s2 = change_m_s != 0, change_m_s / max(step.duration_s, 1.0)
    _judge_change(signal, step, change_m_s)
    signal.reading_m_s = signal.speed_m_s = step.speed_m_s
    signal.ramp_m_s2 = _either(is_new, math.inf, signal.ramp_m_s2)
    signal.change_m_s = _either(is_new, change_m_s, signal.change_m_s)
    signal.accel_m_s2 = _either(is_new | (signal.unchanged_s > 1), accel_m_s2, signal.accel_m_s2)
    signal.unchanged_s = _either(is_new, 0.0, signal.unchanged_s)


@part
def _accel_m_s2(signal: Record, step: Record) -> float:
    """From the last believed reading. Over a second at least, since faster readings are noisy."""
    held_s = min(signal.unchanged_s, HOLD_S[1]) if _is_held(signal) else 0.0
    return (step.speed_m_s - signal.reading_m_s) / max(step.duration_s + signal.doubted_s, held_s, 1.0)


@part
def _is_spike(signal: Record, step: Record) -> bool:
    accel_m_s2 = _accel_m_s2(signal, step)
    power_w_kg = accel_m_s2 * (step.speed_m_s + signal.reading_m_s) / 2
    is_hard = accel_m_s2 > HARDEST_START_M_S2 or (accel_m_s2 > SUDDEN_M_S2 and power_w_kg > SUDDEN_W_KG)
    return is_hard and accel_m_s2 - max(signal.accel_m_s2, 0.0) > SUDDEN_CHANGE_M_S2


@part
def _bears_out(signal: Record, step: Record, doubted_m_s: float) -> bool:
    """The rise goes on, or the new level lasts."""
    accel_m_s2 = (step.speed_m_s - doubted_m_s) / step.duration_s
    goes_on = SUDDEN_CHANGE_M_S2 < accel_m_s2 < HARDEST_START_M_S2 + SUDDEN_M_S2
    return goes_on or (abs(accel_m_s2) <= SUDDEN_M_S2 and signal.doubted_s >= LONGEST_SPIKE_S)


@part
def _jumps_back(signal: Record, step: Record) -> bool:
    if not signal.fallen_from_m_s or signal.fallen_s > FORGOTTEN_S:
        return False
    is_near = abs(step.speed_m_s - signal.fallen_from_m_s) < SUDDEN_M_S2 * max(signal.fallen_s, 1.0)
    rise_m_s2 = (step.speed_m_s - signal.reading_m_s) / max(step.duration_s, 1.0)
    is_beyond_a_start = signal.fallen_s <= LONGEST_DROPOUT_S or _is_spike(signal, step)
    return is_near and rise_m_s2 > SUDDEN_M_S2 and is_beyond_a_start


@part
def _carry_on_from(signal: Record, step: Record, from_speed_m_s: float) -> None:
    """A jump that was the sensor's is not driven."""
    if from_speed_m_s != signal.speed_m_s and math.isnan(step.parked_s):
        step.parked_s = NEW_SPEED
    step.from_speed_m_s, signal.reading_m_s = from_speed_m_s, step.speed_m_s
    signal.accel_m_s2 = (step.speed_m_s - from_speed_m_s) / step.duration_s
    signal.unchanged_s = signal.change_m_s = signal.doubted_s = signal.doubted_m = 0.0
    signal.fallen_from_m_s = signal.ramp_m_s2 = 0.0


@part
def _fixes_contradict_a_stop(signal: Record, step: Record, chord: Record) -> bool:
    fixes_m_s = chord.length_m / step.duration_s
    moves = FIXES_M_S[0] < fixes_m_s < FIXES_M_S[1] and chord.straightness > 0.5
    if not (moves and step.speed_m_s == 0 and step.duration_s <= LONGEST_SPIKE_S):
        signal.fixes_move_s = 0.0
        return False
    signal.fixes_move_s += step.duration_s
    drives_on = (
        FIXES_M_S[0] < signal.speed_m_s < fixes_m_s * 4 / 3 and signal.accel_m_s2 > -SUDDEN_CHANGE_M_S2
    )
    return drives_on or signal.fixes_move_s >= FIXES_CONVINCE_S


@part
def _is_stuck(signal: Record, step: Record, read_from_m_s: float, chord: Record) -> bool:
    """An app repeats the last speed of an adapter that it has lost. The fixes show that, until it changes."""
    fixes_m_s = chord.length_m / step.duration_s
    if step.speed_m_s != read_from_m_s or step.speed_m_s == 0 or step.duration_s > LONGEST_SPIKE_S:
        signal.fixes_m_s, signal.differed_s, signal.is_stuck = step.speed_m_s, 0.0, False
    elif fixes_m_s < FIXES_M_S[1]:
        fixes_m_s *= chord.straightness > 0.5 or fixes_m_s > 2 * FIXES_M_S[0]  # or it is jitter
        signal.fixes_m_s += (fixes_m_s - signal.fixes_m_s) * _newest_share(step)
        differs = abs(signal.fixes_m_s - step.speed_m_s) > max(FIXES_M_S[0], STUCK_SHARE * step.speed_m_s)
        signal.differed_s = signal.differed_s + step.duration_s if differs else 0.0
        signal.is_stuck |= signal.differed_s > STUCK_S
    return signal.is_stuck


@part
def _newest_share(step: Record) -> float:
    return step.duration_s / (step.duration_s + FIXES_SMOOTHING_S)


@part
def _follow_the_fixes(signal: Record, step: Record, fixes_m_s: float) -> None:
    from_m_s = signal.speed_m_s if signal.speed_m_s else fixes_m_s
    step.speed_m_s = from_m_s + (fixes_m_s - from_m_s) * _newest_share(step)
    _carry_on_from(signal, step, from_m_s)


@part
def _judge_change(signal: Record, step: Record, change_m_s: float) -> None:
    """A speed that pauses while it rises or falls is being held."""
    if min(abs(change_m_s), abs(signal.change_m_s)) < SMALLEST_CHANGE_M_S or signal.doubted_s:
        return
    is_fresh = _is_fresh(signal, step)
    if is_fresh or (signal.unchanged_s < HOLD_S[1] and change_m_s * signal.change_m_s > 0):
        signal.changes = min(signal.changes + 1, REMEMBERED_CHANGES)
        signal.held_share += ((0.0 if is_fresh else 1.0) - signal.held_share) / signal.changes
        signal.hold_s += (signal.unchanged_s - signal.hold_s) / signal.changes


@part
def _believe(signal: Record, step: Record) -> bool:
    """Take the reading, over as long as it was held back. Returns whether the speed lags behind it."""
    change_m_s = step.speed_m_s - signal.reading_m_s
    if change_m_s:
        _judge_change(signal, step, change_m_s)
        accel_m_s2 = _accel_m_s2(signal, step)
        if accel_m_s2 < -SUDDEN_M_S2 and signal.accel_m_s2 > -SUDDEN_M_S2:
            signal.fallen_from_m_s, signal.fallen_s, signal.fallen_m = signal.speed_m_s, 0.0, 0.0
        elif abs(accel_m_s2) > SUDDEN_CHANGE_M_S2 or not signal.reading_m_s:
            signal.fallen_from_m_s = 0.0
        over_s = max(min(signal.unchanged_s, signal.hold_s + 1), signal.hold_s) if _is_held(signal) else 0.0
        if signal.doubted_s:
            over_s = max(over_s, signal.doubted_s + step.duration_s)
        signal.ramp_m_s2 = abs(step.speed_m_s - signal.speed_m_s) / over_s if over_s else math.inf
        signal.reading_m_s, signal.change_m_s, signal.accel_m_s2 = step.speed_m_s, change_m_s, accel_m_s2
        signal.unchanged_s = 0.0
    elif signal.unchanged_s > 1:
        signal.accel_m_s2 = 0.0
    signal.doubted_s = signal.doubted_m = 0.0
    behind_m_s, reach_m_s = step.speed_m_s - signal.speed_m_s, signal.ramp_m_s2 * step.duration_s
    if abs(behind_m_s) <= reach_m_s * 1.001 or not signal.ramp_m_s2:
        return False
    step.speed_m_s = signal.speed_m_s + math.copysign(reach_m_s, behind_m_s)
    return True
