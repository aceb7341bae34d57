"""The distance and CO2 of the steps that have each mark, for the figures in `trust.py`."""

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import trust
from streamsvc.pipeline.keys import Indices
from streamsvc.pipeline.places import UNASSIGNED
from streamsvc.pipeline.samples import Floats
from streamsvc.pipeline.subtotals import Driven
from streamsvc_models.quantities import CO2
from streamsvc_models.runtime import records
from streamsvc_models.runtime.jit import Record, kernel

MOVING_M_S = 0.5
_MARKS = len(trust.FIGURES) - 1
_COUNTED, _LOST, _PLACEABLE, _MOVING = (
    trust.TALLIED.index(name) for name in ("counted_mm", "lost_mm", "placeable_mm", "moving_samples")
)
_CAPPED, _OUTSIDE = len(trust.TALLIED), len(trust.TALLIED) + 1


class Tally:
    """Of one batch of steps, which may come in chunks."""

    def __init__(self) -> None:
        self._sums = np.zeros(_OUTSIDE + 1, np.int64)

    def add(self, driven: Driven, points: Record, marks: NDArray[np.uint8]) -> None:
        segments = driven.located.segments
        _add(driven.steps, driven.rates, driven.distance_m, segments, points, marks, self._sums)

    def result(self, lost_mm: int, has_network: bool) -> tuple[list[int], dict[str, int]]:
        """The sums of `trust.TALLIED`, and the events that the engines' modes show."""
        *sums, capped, outside = self._sums.tolist()
        sums[_LOST], sums[_PLACEABLE] = lost_mm, has_network * sums[_COUNTED]
        return sums, {"capped": capped, "outside_matrix": outside}


@kernel
def _add(
    steps: Record, rates: Floats, distances_m: Floats, segments: Indices, points: Record,
    marks: NDArray[np.uint8], sums: NDArray[np.int64],
) -> None:  # fmt: skip
    by_marks = np.zeros((1 << _MARKS, 2), np.int64)
    moving = capped = outside = 0
    for row in range(len(steps)):
        step, mode = steps[row], points[row].mode
        if step.class_index == records.NO_CLASS:
            continue
        own = marks[row] | trust.UNPLACED * (segments[row] == UNASSIGNED)
        own |= trust.CAPPED * (mode == records.CAPPED)
        co2_ug = rates[row, CO2] * step.duration_s * 1e6
        by_marks[own, 0] += int(distances_m[row] * 1000 + 0.5)
        by_marks[own, 1] += int(max(co2_ug if co2_ug < 1e15 else 0.0, 0.0) + 0.5)  # 0 without data
        moving += step.speed_m_s > MOVING_M_S
        capped += mode == records.CAPPED
        outside += mode == records.OUTSIDE_MATRIX
    for own in range(len(by_marks)):
        for bit in range(_MARKS + 1):
            counts = bit == _MARKS or own >> bit & 1
            sums[2 * bit] += counts * by_marks[own, 0]
            sums[2 * bit + 1] += counts * by_marks[own, 1]
    sums[_MOVING] += moving
    sums[_CAPPED] += capped
    sums[_OUTSIDE] += outside
