"""Which steps are driven together: those of distinct vehicles of one class, one in each lane.

No result depends on it, since each lane is reckoned as if it were alone.
"""

import numpy as np

from streamsvc_models.runtime.jit import Record, kernel, part, prefetch
from streamsvc_models.runtime.lanes import LANES
from streamsvc_models.runtime.records import NO_CLASS

_BATCH = np.dtype(
    [
        *((name, "i4", (LANES,)) for name in ("rows", "slots")),
        ("room", "i4"),  # lanes
        ("class_index", "i4"),
        ("following", "u4"),  # the class's next batch. They count from 1, and 0 is none
    ]
)
_OF_CLASS = np.dtype([("first_with_room", "u4"), ("last", "u4")])
_MOST_TOLD_APART = 1 << 14  # vehicles; taking two for one only leaves lanes empty
_AHEAD = 2  # batches


@part
def _with_room(batches: Record, own: Record, class_index: int, after: int) -> int:
    """A batch of the class that comes after this one, or 0. Steps may come by time or by vehicle."""
    while own.first_with_room and not batches[own.first_with_room].room:
        own.first_with_room = batches[own.first_with_room].following
    if own.first_with_room > after:
        return own.first_with_room
    following = batches[after].following
    if batches[following].room and batches[following].class_index == class_index:
        return following
    return own.last if own.last > after and batches[own.last].room else 0


@kernel
def batches_of(classes: Record, steps: Record, vehicles: int) -> Record:
    """For the steps whose class is among `classes`. Each vehicle's come in their order.

    Lanes that are left over repeat the first.
    """
    told_apart = 1
    while told_apart < min(vehicles, _MOST_TOLD_APART):
        told_apart *= 2
    batches, count = np.empty(len(steps) + 1, _BATCH), 0
    batches[0].room = batches[0].following = 0
    by_class, latest = np.zeros(len(classes), _OF_CLASS), np.zeros(told_apart, np.uint32)
    for row in range(len(steps)):
        index, slot = steps[row].class_index, steps[row].slot
        if index == NO_CLASS or not classes[index].used:
            continue
        own, vehicle = by_class[index], 0 if classes[index].slot_per_step else slot & (told_apart - 1)
        number = _with_room(batches, own, index, latest[vehicle])
        if not number:
            number = count = count + 1
            new = batches[number]
            for lane in range(LANES):
                new.rows[lane], new.slots[lane] = row, slot
            new.room, new.class_index, new.following = LANES, index, 0
            batches[own.last].following = number if own.last else 0
            own.first_with_room, own.last = own.first_with_room or number, number
        batch, latest[vehicle] = batches[number], number
        batch.rows[LANES - batch.room], batch.slots[LANES - batch.room] = row, slot
        batch.room -= 1
    return batches[1 : count + 1]


@part
def look_ahead(batches: Record, index: int, steps: Record, states: Record) -> None:
    """A class's vehicles lie all over memory."""
    coming = batches[min(index + _AHEAD, len(batches) - 1)]
    for lane in range(LANES):
        prefetch(states, coming.slots[lane])
        prefetch(steps, coming.rows[lane])
