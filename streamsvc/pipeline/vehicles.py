"""The one table of a run's vehicles: a slot for each one on the road, and a short memory of those that left.

Whatever is kept for each vehicle is a column of it. Release, rewind and snapshots then take care of it.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.keys import ABSENT, Indices, Keys, KeyTable
from streamsvc.pipeline.samples import Rows
from streamsvc_models.runtime.jit import Record, light_kernel
from streamsvc_models.runtime.records import KEPT_WHILE_PARKED, STATE, grown

# What the pipeline remembers of a vehicle's latest sample.
TRACK = np.dtype(
    [
        ("time_s", "f8"),
        ("first_s", "f8"),  # of its very first sample
        ("speed_m_s", "f8"),
        ("to_segment_end_m", "f8"),
        ("reported_since_s", "f8"),  # by its present source
        ("segment", "i4"),
        ("subtotal", "i4"),
        ("class_index", "i4"),
        ("source", "i4"),
        ("earlier_source", "i4"),  # counted from 1
        ("usual_step_s", "f4"),  # the longest of late; 0 before a trip's first step
        ("trip", "u4"),  # from the name that its samples give it; 0 without one
        ("driving", "?"),
        ("guessed", "?"),  # its class
    ],
    align=True,
)

_SPARE_SLOTS = 4096
PARKED_GENERATION = 250_000  # at least this many of the latest leavers are remembered
# Slots in the order of the samples make all stages twice as fast, once they no longer fit in the cache.
_FEW_VEHICLES = 512
_JUMPS_WORTH_A_MOVE = 2
_KEPT = {"tracks": ("time_s", "first_s", "source", "speed_m_s", "trip"), "states": KEPT_WHILE_PARKED}
PARKED = np.dtype(
    [
        *(("key", "u8"), ("time_s", "f8"), ("first_s", "f8"), ("source", "i4"), ("trip", "u4")),
        *((name, "f4") for name in ("speed_m_s", *KEPT_WHILE_PARKED)),
    ]
)


def as_records(stored: Record, dtype: np.dtype) -> Record:
    """By field name, so that a later release may add fields, or lengthen one. They start at zero."""
    if stored.dtype == dtype:
        return stored.view(dtype)
    records = np.zeros(len(stored), dtype)
    for name in set(dtype.names or ()) & set(stored.dtype.names or ()):
        records[name][tuple(map(slice, stored[name].shape))] = stored[name]
    return records


class Saved(NamedTuple):
    """Some vehicles as they once were."""

    keys: Keys
    columns: Mapping[str, Record]

    def of(self, rows: slice | NDArray) -> "Saved":
        return Saved(self.keys[rows], {name: column[rows] for name, column in self.columns.items()})


class _Generation:
    def __init__(self) -> None:
        self.table = KeyTable()
        self.records = np.zeros(0, PARKED)


class Parked:
    """Two generations, so that forgetting the older one costs nothing."""

    def __init__(self) -> None:
        self._older, self._newer = _Generation(), _Generation()

    def add(self, records: Record) -> None:
        if self._newer.table.count >= PARKED_GENERATION:
            self._older, self._newer = self._newer, _Generation()
        indices, _ = self._newer.table.add(records["key"].copy())
        self._newer.records = grown(self._newer.records, self._newer.table.count)
        self._newer.records[indices] = records

    def knows_any(self, keys: Keys) -> bool:
        older, newer = self._older.table, self._newer.table
        return newer.has_any(keys) or (older.count > 0 and older.has_any(keys))

    def recall(self, keys: Keys) -> Record:
        """A vehicle never seen has the time minus infinity."""
        records = np.zeros(len(keys), PARKED)
        records["time_s"] = -np.inf
        for generation in (self._older, self._newer):
            if generation.table.count:
                indices = generation.table.find(keys)
                records[indices != ABSENT] = generation.records[indices[indices != ABSENT]]
        return records

    @property
    def complete_after_s(self) -> float:
        """A vehicle that left before this time may have been forgotten."""
        return float(self.generations()[0]["time_s"].max(initial=-np.inf))

    def generations(self) -> list[Record]:
        return [generation.records[: generation.table.count] for generation in (self._older, self._newer)]


@light_kernel
def _note_turns(slots: Indices, turns: NDArray[np.int64], first_turn: int) -> int:
    """Returns how often a slot does not follow the one before it."""
    jumps, expected = 0, 0
    for row in range(len(slots)):
        if slots[row] != ABSENT:
            turns[slots[row]] = first_turn + row
            jumps, expected = jumps + (slots[row] != expected), slots[row] + 1
    return jumps


@light_kernel
def _plan_swaps(order: Rows, places: Rows, holders: Rows, partners: Rows) -> None:
    """For each slot in turn, the one to swap with, so that the vehicles end up in this order.

    `places` has each vehicle's slot, and `holders` each slot's vehicle.
    """
    for slot in range(len(order)):
        partner = partners[slot] = places[order[slot]]
        places[holders[slot]], holders[partner] = partner, holders[slot]


@light_kernel
def _swap(rows: NDArray, partners: Rows) -> None:
    for slot in range(len(partners)):
        if partners[slot] != slot:
            own, other = rows[slot], rows[partners[slot]]
            for word in range(len(own)):
                own[word], other[word] = other[word], own[word]


class VehicleTable:
    """Slots change when vehicles are released, and arrays when they grow, so ask for both anew each time."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.before_moving: Callable[[], object] | None = None  # for whoever still works on the arrays
        self.clear()

    def clear(self) -> None:
        self.parked = Parked()
        self._table = KeyTable(self._limit)
        self._columns = {"tracks": np.zeros(0, TRACK), "states": np.zeros(0, STATE)}
        self._room = 0  # every column has so many rows, and those beyond the last slot are a newcomer's
        self._turns = np.zeros(0, np.int64)  # for each slot, the number of its latest sample
        self._next_turn = self._jumps = 0

    def __len__(self) -> int:
        return self._table.count

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def has_only(self, columns: Set[str]) -> bool:
        return self._columns.keys() <= columns

    @property
    def tracks(self) -> Record:
        return self._columns["tracks"][: self._table.count]

    @property
    def states(self) -> Record:
        return self._columns["states"][: self._table.count]

    def column(self, name: str, dtype: np.dtype) -> Record:
        """A value for each slot, zero for a newcomer. A column that nobody asks for costs nothing."""
        if name not in self._columns:
            self._columns[name] = np.zeros(self._room, dtype)
        elif self._columns[name].dtype is not dtype:  # it comes from a snapshot
            self._columns[name] = as_records(self._columns[name], dtype)
        return self._columns[name][: self._table.count]

    def slots(self, keys: Keys) -> Indices:
        """Newcomers get fresh slots, or ABSENT when there is no room."""
        before = self._table.count
        slots, firsts = self._table.add(keys)
        if len(firsts):
            self._fill(slice(before, self._table.count))
        if self._table.count > _FEW_VEHICLES:
            self._jumps += _note_turns(slots, self._turns, self._next_turn)
            self._next_turn += len(slots)
        return slots

    def _fill(self, fresh: slice) -> None:
        if fresh.stop > self._room:
            size = fresh.stop
            if self.before_moving:  # it may have to wait, so this must be seldom
                self.before_moving()
                size += _SPARE_SLOTS
            for name, column in self._columns.items():
                self._columns[name] = grown(column, size)
            self._room, self._turns = len(self._columns["tracks"]), grown(self._turns, size)
            self._columns["tracks"]["time_s"][fresh.start :] = -np.inf
        keys = self._table.known[fresh]
        if self.parked.knows_any(keys):
            parked = self.parked.recall(keys)
            for name, fields in _KEPT.items():
                for field in fields:
                    self._columns[name][field][fresh] = parked[field]

    def park(self, slots: NDArray[np.integer]) -> None:
        """End these vehicles' trips. They are remembered when their slots are freed."""
        if not len(slots):
            return
        parked = np.zeros(len(slots), PARKED)
        parked["key"] = self._table.keys[slots]
        for name, fields in _KEPT.items():
            for field in fields:
                parked[field] = self._columns[name][field][slots]
        self.parked.add(parked)
        self.tracks["driving"][slots] = False

    def release(self, horizons_s: NDArray[np.float64]) -> None:
        """Free the slots of vehicles last seen before their horizon, and sort the others if that pays."""
        tracks = self.tracks
        stays = tracks["driving"] & (tracks["time_s"] >= horizons_s)
        is_jumbled = len(self) > _FEW_VEHICLES and self._jumps > _JUMPS_WORTH_A_MOVE * len(self)
        if stays.all() and not is_jumbled:
            return
        if self.before_moving:
            self.before_moving()
        self.park(np.flatnonzero(~stays & tracks["driving"]))
        order = np.flatnonzero(stays)
        if is_jumbled:
            order, self._jumps = order[self._turns[order].argsort(kind="stable")], 0
        self._keep(order)

    def _keep(self, order: Rows) -> None:
        """In place, since the columns are most of a large run's memory."""
        count, partners = len(self), np.empty_like(order)
        _plan_swaps(order, np.arange(count), np.arange(count), partners)
        for column in (*self._columns.values(), self._turns):
            words = column[:count].view(np.uint8 if column.itemsize % 4 else np.uint32).reshape(count, -1)
            _swap(words, partners)
            words[len(order) :] = 0
        self.tracks["time_s"][len(order) :] = -np.inf
        self._table.replace(self._table.keys[order])

    def whole(self) -> Saved:
        """Not a copy."""
        return Saved(self._table.keys, self._columns).of(slice(len(self)))

    def save(self, keys: Keys) -> Saved:
        slots = np.unique(self.slots(keys))
        return self.whole().of(slots[slots != ABSENT])

    def restore(self, saved: Saved) -> None:
        """Columns that have been added since are zero."""
        slots = self.slots(saved.keys)
        if (slots == ABSENT).any():
            slots, saved = slots[slots != ABSENT], saved.of(slots != ABSENT)
        for name in saved.columns.keys() - self._columns.keys():
            self.column(name, saved.columns[name].dtype)
        for name, values in self.joined([saved]).columns.items():
            self._columns[name][slots] = values

    def joined(self, parts: Sequence[Saved]) -> Saved:
        """One after the other, with exactly the columns that the table has now."""
        columns = {}
        for name, column in self._columns.items():
            pieces = [
                as_records(each.columns[name], column.dtype)
                if name in each.columns
                else np.zeros(len(each.keys), column.dtype)
                for each in parts
            ]
            columns[name] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, dtype=column.dtype)
        return Saved(np.concatenate([each.keys for each in parts]), columns)
