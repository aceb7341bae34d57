"""Sums by pane of time, segment and group of classes.

They are integers, so they come out the same in any order of adding, and can be taken out and
merged at any moment. A table of subtotals has the columns `pane`, `segment` and `category`, any
optional labels, and then a count for each quantity, null where the subtotal's classes have no data.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.pipeline import paths
from streamsvc.pipeline.keys import ABSENT, Indices, KeyTable, grown, probe
from streamsvc.pipeline.places import UNASSIGNED, Located, Places
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.quantities import BY_COLUMN
from streamsvc_models.runtime.jit import Record, kernel, part, prefetch
from streamsvc_models.runtime.records import NO_CLASS

LABELS = ("pane", "segment", "category")
# Columns that a run has only if its settings or its fleet ask for them.
OPTIONAL_LABELS = {"fuel": pa.string(), "stage": pa.string(), "zone": pa.string()}
TRAFFIC = ("vehicle_s", "distance_km")
_LARGEST_STEP_COUNT = 2.0**56
_FULL_COUNT = 2**62  # no step can take a subtotal from below this to an overflow

_AHEAD = 12  # rows
# A subtotal's key is the low bits of its pane, its segment and its group.
_GROUP_BITS, _SEGMENT_BITS = 10, 23


def counts_per_unit(quantity: str) -> float:
    return BY_COLUMN[quantity].counts_per_unit


def scale_of(field: pa.Field) -> float:
    return float(field.metadata[b"counts_per_unit"])


class Group(NamedTuple):
    """Classes that are added up together."""

    category: str
    lacks: tuple[bool, ...]  # for each quantity, whether they have no data
    fuel: str = ""
    stage: str = ""


# A group's share of a class's traffic, and the column at which its rates begin.
MEMBER = np.dtype([("group", "i4"), ("column", "i4"), ("share", "f8")])


class Membership(NamedTuple):
    """The groups of each class. Only the mean of a mix has several."""

    bounds: Indices  # of each class's rows
    members: Record

    @classmethod
    def of(cls, group_of_class: Sequence[int]) -> "Membership":
        members = np.array([(group, 0, 1.0) for group in group_of_class], MEMBER)
        return cls(np.arange(len(members) + 1, dtype=np.int32), members)

    def with_class(self, members: list[tuple[int, int, float]]) -> "Membership":
        joined = np.append(self.members, np.array(members, MEMBER))
        return Membership(np.append(self.bounds, np.int32(len(joined))), joined)


class Driven(NamedTuple):
    """A frame's steps with all that is known of them."""

    time_s: NDArray[np.float64]
    position_m: NDArray[np.float64]
    located: Located
    steps: Record
    distance_m: NDArray[np.float64]
    rates: NDArray[np.float64]

    def of(self, rows: slice) -> "Driven":
        located = Located._make(each[rows] for each in self.located)
        return Driven(self.time_s[rows], self.position_m[rows], located, *(each[rows] for each in self[3:]))


@part
def _count(scaled: float) -> int:
    return math.floor(scaled + 0.5) if abs(scaled) < _LARGEST_STEP_COUNT else 0


@kernel
def counts_of(scaled: NDArray[np.float64]) -> NDArray[np.int64]:
    """Steps' amounts times their scale, rounded as in the subtotals."""
    return np.array([_count(amount) for amount in scaled])


@part
def _key(pane: int, segment: int, group: int) -> np.uint64:
    return np.uint64((pane << _SEGMENT_BITS | segment) << _GROUP_BITS | group)


@part
def _take_share(
    member: Record, is_last: bool, step: Record, rates: Any, row: int, scales: Any, whole: Any, amounts: Any
) -> None:
    """The last group gets what is left, so that the groups add up to the whole."""
    if is_last:
        for k in range(len(scales)):
            amounts[k] = whole[k]
        return
    amounts[0], amounts[1] = round(whole[0] * member.share), round(whole[1] * member.share)
    for k in range(len(scales) - 2):
        amounts[k + 2] = _count(rates[row, member.column + k] * step.duration_s * scales[k + 2])
    for k in range(len(scales)):
        whole[k] -= amounts[k]


@kernel
def _attribute(
    driven: Any, start: int, tracks: Record, membership: Any, roads: Any, pane_us: int,
    scales: NDArray[np.float64], buckets: Indices, known: Any, panes: Any, sums: Any, count: int, room: int,
    sign: int,
) -> tuple[int, int, bool]:  # fmt: skip
    """Add rows from `start` while there is room for subtotals, and in them.

    Returns the next row, the number of subtotals, and whether one is full.
    """
    times_s, positions_m, (segments, lengths_m, road_scales), steps, distances_m, rates = driven
    bounds, members, most_new = membership
    whole = np.empty(len(scales), np.int64)
    amounts, left = np.empty_like(whole), np.empty_like(whole)
    nodes, parts = np.empty(paths.MOST_SEARCHED, paths.NODE), np.empty(paths.MOST_PARTS, paths.PART)
    pane, pane_time_s = 0, math.nan
    headroom = 0  # turns negative with a count beyond _FULL_COUNT on either side
    for row in range(start, len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        if count + most_new >= room or headroom < 0:
            return row, count, headroom < 0
        if row + _AHEAD < len(steps):  # subtotals lie all over memory
            coming = tracks[max(steps[row + _AHEAD].slot, 0)].subtotal
            prefetch(known, coming)
            prefetch(sums, coming)
            prefetch(sums, coming + 1)
        track, segment, position_m = tracks[step.slot], segments[row], positions_m[row]
        if step.duration_s > 0:
            if times_s[row] != pane_time_s:
                pane_time_s, pane = times_s[row], round(times_s[row] * 1e6) // pane_us
            driven_m = distances_m[row]
            whole[0] = round(step.duration_s * scales[0])
            whole[1] = round(driven_m * 0.001 * scales[1])
            for k in range(len(scales) - 2):
                whole[k + 2] = _count(rates[row, k] * step.duration_s * scales[k + 2])

            earlier = 0
            if (
                segment != track.segment
                and UNASSIGNED not in (segment, track.segment)
                and 0 <= position_m < math.inf
            ):
                stated_m = driven_m * road_scales[row] if len(road_scales) else driven_m
                earlier = paths.split(roads, track, segment, position_m, stated_m, nodes, parts)
            first, stop = bounds[step.class_index], bounds[step.class_index + 1]
            for member in range(first, stop):
                _take_share(members[member], member + 1 == stop, step, rates, row, scales, whole, amounts)
                for k in range(len(scales)):
                    left[k] = amounts[k]
                for index in range(earlier + 1):
                    key = _key(
                        pane, parts[index].segment if index < earlier else segment, members[member].group
                    )
                    subtotal = track.subtotal
                    if subtotal >= count or known[subtotal] != key:
                        bucket = probe(buckets, known, key)
                        if buckets[bucket] == ABSENT:
                            buckets[bucket], known[count], panes[count] = count, key, pane
                            sums[count] = 0
                            count += 1
                        subtotal = track.subtotal = buckets[bucket]
                    if index < earlier:
                        for k in range(len(scales)):
                            portion = int(amounts[k] * parts[index].share)
                            sums[subtotal, k] += sign * portion
                            left[k] -= portion
                            headroom |= _FULL_COUNT - abs(sums[subtotal, k])
                    else:
                        for k in range(len(scales)):
                            sums[subtotal, k] += sign * left[k]
                            headroom |= _FULL_COUNT - abs(sums[subtotal, k])
        track.segment, track.to_segment_end_m = segment, lengths_m[row] - position_m
    return len(steps), count, headroom < 0


class Subtotals:
    def __init__(
        self,
        quantities: Sequence[str],
        pane_us: int,
        places: Places,
        by: Sequence[str] = (),
        zones_of: Callable[[NDArray[np.int64]], pa.Array] | None = None,
    ) -> None:
        """`by` names further labels of the groups. `zones_of` takes segments' numbers."""
        self._by, self._zones_of = by, zones_of
        optional = [(name, OPTIONAL_LABELS[name]) for name in (*by, *(["zone"] if zones_of else []))]
        self.quantities = (*TRAFFIC, *quantities)
        self._scales = np.array([counts_per_unit(name) for name in self.quantities])
        counts = [
            pa.field(name, pa.int64(), metadata={"counts_per_unit": repr(counts_per_unit(name))})
            for name in self.quantities
        ]
        labels = zip(LABELS, (pa.int64(), pa.string(), pa.string()), strict=True)
        self.schema = pa.schema([*labels, *optional, *counts])
        self._pane_us, self._places = pane_us, places
        self._table = KeyTable()
        self._panes = np.zeros(0, np.int64)
        self._sums = np.zeros((0, len(self.quantities)), np.int64)
        self._full: list[tuple[int, np.uint64, NDArray[np.int64]]] = []  # each with its pane and key

    def __len__(self) -> int:
        return self._table.count

    def add(self, driven: Driven, tracks: Record, membership: Membership, sign: int = 1) -> None:
        table, row = self._table, 0
        most_new = paths.MOST_PARTS * int(np.diff(membership.bounds).max(initial=1))  # subtotals, in one step
        plain = (*driven[:2], tuple(driven.located), *driven[3:])  # numba is slow to recognise named tuples
        while row < len(driven.steps):
            room = table.count * 5 // 4 + 4 * most_new
            table.reserve(room)
            self._panes, self._sums = grown(self._panes, room), grown(self._sums, room)
            row, table.count, is_full = _attribute(
                plain, row, tracks, (*membership, most_new), tuple(self._places.roads), self._pane_us,
                self._scales, table.buckets, table.known, self._panes, self._sums, table.count, room, sign,
            )  # fmt: skip
            if is_full:
                self._set_aside_the_full()

    def _set_aside_the_full(self) -> None:
        """They start again from zero, and are taken as rows of their own."""
        for index in np.flatnonzero((np.abs(self._sums[: len(self)]) > _FULL_COUNT).any(axis=1)):
            self._full.append((self._panes[index], self._table.keys[index], self._sums[index].copy()))
            self._sums[index] = 0

    def take(self, before_pane: float, groups: Sequence[Group]) -> pa.Table:
        """Remove the subtotals of earlier panes, and return them."""
        due = self._panes[: len(self)] < before_pane
        if not due.any():
            return pa.Table.from_batches([], self.schema)
        taken, kept = np.flatnonzero(due), np.flatnonzero(~due)
        panes, keys, sums = self._panes[taken], self._table.keys[taken], self._sums[taken]
        if full := [each for each in self._full if each[0] < before_pane]:
            self._full = [each for each in self._full if each[0] >= before_pane]
            more_panes, more_keys, more_sums = zip(*full, strict=True)
            panes, keys = np.append(panes, more_panes), np.append(keys, more_keys)
            sums = np.vstack([sums, *more_sums])
        keys = keys.view(np.int64)
        group = keys & ((1 << _GROUP_BITS) - 1)
        lacking = np.array([(False,) * len(TRAFFIC) + each.lacks for each in groups])
        segments = keys >> _GROUP_BITS & ((1 << _SEGMENT_BITS) - 1)
        columns = [
            from_numpy(panes),
            self._places.names_of(segments),
            *(
                pa.array([getattr(each, name) for each in groups]).take(from_numpy(group))
                for name in ("category", *self._by)
            ),
            *([self._zones_of(segments)] if self._zones_of else []),
            *(
                from_numpy(counts, lacks[group] if lacks.any() else None)
                for counts, lacks in zip(sums.T, lacking.T, strict=True)
            ),
        ]
        self._panes[: len(kept)], self._sums[: len(kept)] = self._panes[kept], self._sums[kept]
        self._table.replace(self._table.keys[kept])
        return pa.Table.from_arrays(columns, schema=self.schema)
