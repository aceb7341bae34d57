"""Which steps are driven together: those of distinct vehicles of one class, one in each lane.

No result depends on it, since each lane is reckoned as if it were alone.
"""

import numpy as np

from streamsvc_models.runtime.jit import Record, kernel, part, prefetch
from streamsvc_models.runtime.lanes import LANES
from streamsvc_models.runtime.records import NO_CLASS

_BATCH = np.dtype([("rows", "i4", (LANES,)), ("slots", "i4", (LANES,))])
_OPEN = np.dtype([("number", "i4"), ("lanes", "i4")])  # batches are numbered from 1
_MOST_TOLD_APART = 1 << 14  # vehicles; taking two for one only ends a batch early
_AHEAD = 2  # batches


@kernel
def batches_of(classes: Record, steps: Record, vehicles: int) -> Record:
    """For the steps whose class is among `classes`. Each vehicle's come in their order.

    Lanes that are left over repeat the first.
    """
    told_apart = 1
    while told_apart < min(vehicles, _MOST_TOLD_APART):
        told_apart *= 2
    batches, count = np.empty(len(steps), _BATCH), 0
    by_class, latest = np.zeros(len(classes), _OPEN), np.zeros(told_apart, np.int32)
    for row in range(len(steps)):
        index, slot = steps[row].class_index, steps[row].slot
        if index == NO_CLASS or not classes[index].used:
            continue
        own, vehicle = by_class[index], 0 if classes[index].slot_per_step else slot & (told_apart - 1)
        if own.lanes == LANES or own.number <= latest[vehicle]:
            for lane in range(LANES):
                batches[count].rows[lane], batches[count].slots[lane] = row, slot
            count += 1
            own.number, own.lanes = count, 0
        batch = batches[own.number - 1]
        batch.rows[own.lanes], batch.slots[own.lanes] = row, slot
        own.lanes, latest[vehicle] = own.lanes + 1, own.number
    return batches[:count]


@part
def look_ahead(batches: Record, index: int, steps: Record, states: Record) -> None:
    """A class's vehicles lie all over memory."""
    coming = batches[min(index + _AHEAD, len(batches) - 1)]
    for lane in range(LANES):
        prefetch(states, coming.slots[lane])
        prefetch(steps, coming.rows[lane])
