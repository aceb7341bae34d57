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
_KEYS = [
    f"{name}_{unit}"
    for name in (*(figure.name for figure in trust.FIGURES[:_MARKS]), "counted")
    for unit in trust.UNITS.values()
]


def tally(
    driven: Driven, points: Record, progress: Progress, has_network: bool
) -> tuple[dict[str, int], dict[str, int]]:
    """Also returns the events that the engines' modes show."""
    sums, moving, capped, outside = _tally(
        driven.steps, driven.distance_m, driven.rates, driven.located.segments, points, progress.marks
    )
    counts = dict(zip(_KEYS, sums.tolist(), strict=True))
    counts["lost_mm"] = progress.lost_mm.item()
    counts["placeable_mm"] = counts["counted_mm"] * has_network
    counts["moving_samples"] = moving
    return counts, {"capped": capped, "outside_matrix": outside}


@kernel
def _tally(
    steps: Record,
    distances_m: Floats,
    rates: Floats,
    segments: Indices,
    points: Record,
    marks: NDArray[np.uint8],
) -> tuple[NDArray[np.int64], int, int, int]:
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
    sums = np.zeros((_MARKS + 1, 2), np.int64)
    for own in range(len(by_marks)):
        for bit in range(_MARKS + 1):
            if bit == _MARKS or own >> bit & 1:
                sums[bit, 0] += by_marks[own, 0]
                sums[bit, 1] += by_marks[own, 1]
    return sums.ravel(), moving, capped, outside
