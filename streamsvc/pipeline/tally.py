"""The distance and CO2 of the steps that have each mark, for the figures in `trust.py`."""

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import trust
from streamsvc.pipeline.keys import Indices
from streamsvc.pipeline.places import UNASSIGNED
from streamsvc.pipeline.samples import Floats
from streamsvc.pipeline.screening import Progress
from streamsvc.pipeline.subtotals import Driven
from streamsvc_models.quantities import CO2
from streamsvc_models.runtime import records
from streamsvc_models.runtime.jit import Record, kernel

MOVING_M_S = 0.5
_MARKS = len(trust.FIGURES) - 1
_COUNTED, _LOST, _PLACEABLE, _MOVING = (
    trust.TALLIED.index(name) for name in ("counted_mm", "lost_mm", "placeable_mm", "moving_samples")
)


def tally(
    driven: Driven, points: Record, progress: Progress, has_network: bool
) -> tuple[list[int], dict[str, int]]:
    """The sums of `trust.TALLIED`, and the events that the engines' modes show."""
    sums, segments = np.zeros(len(trust.TALLIED), np.int64), driven.located.segments
    capped, outside = _tally(driven.steps, driven.rates, segments, points, *progress, has_network, sums)
    return sums.tolist(), {"capped": capped, "outside_matrix": outside}


@kernel
def _tally(
    steps: Record, rates: Floats, segments: Indices, points: Record, distances_m: Floats,
    marks: NDArray[np.uint8], lost_mm: NDArray[np.int64], has_network: bool, sums: NDArray[np.int64],
) -> tuple[int, int]:  # fmt: skip
    by_marks = np.zeros((1 << _MARKS, 2), np.int64)
    moving = capped = outside = 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == records.NO_CLASS:
            continue
        own = marks[row] | trust.UNPLACED * (segments[row] == UNASSIGNED)
        own |= trust.CAPPED * (points[row].mode == records.CAPPED)
        co2_ug = rates[row, CO2] * step.duration_s * 1e6
        by_marks[own, 0] += int(distances_m[row] * 1000 + 0.5)
        by_marks[own, 1] += int(co2_ug + 0.5) if 0 < co2_ug < 1e15 else 0
        moving += step.speed_m_s > MOVING_M_S
        capped += points[row].mode == records.CAPPED
        outside += points[row].mode == records.OUTSIDE_MATRIX
    for own in range(len(by_marks)):
        for bit in range(_MARKS + 1):
            counts = bit == _MARKS or own >> bit & 1
            sums[2 * bit] += counts * by_marks[own, 0]
            sums[2 * bit + 1] += counts * by_marks[own, 1]
    sums[_LOST], sums[_PLACEABLE], sums[_MOVING] = lost_mm[0], has_network * sums[_COUNTED], moving
    return capped, outside
