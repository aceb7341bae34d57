"""Faults that a sample has whatever its vehicle did before. Every shard judges these alike."""

import math

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.diagnostics import BAD_MOTION, BAD_SPEED, BAD_TIME, CONTINUES, TOO_LATE
from streamsvc.pipeline.samples import Floats, Samples
from streamsvc_drivers.columns import COLUMNS
from streamsvc_models.runtime.jit import kernel

Verdicts = NDArray[np.uint8]

_NEEDED = {"time_s": BAD_TIME, "speed_m_s": BAD_SPEED}
# An absurd value of any other column is only ignored: a sensor's error code need not cost the sample.
_MOTION = dict.fromkeys(("accel_m_s2", "grade_pct", "altitude_m", "mass_kg"), BAD_MOTION)


def screen(samples: Samples) -> Verdicts:
    """CONTINUES for the samples without a fault."""
    verdicts = np.zeros(len(samples), np.uint8)
    for name, verdict in (_NEEDED | _MOTION).items():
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
