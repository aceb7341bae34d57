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

from streamsvc.pipeline import paths, pieces
from streamsvc.pipeline.keys import ABSENT, Indices, KeyTable, grown, home, probe, scramble
from streamsvc.pipeline.pieces import NO_LANE, NO_PIECE, Pieces
from streamsvc.pipeline.places import UNASSIGNED, Located, Places
from streamsvc.pipeline.samples import ALL_ROWS
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.quantities import BY_COLUMN
from streamsvc_models.runtime.jit import Record, kernel, part, prefetch
from streamsvc_models.runtime.records import NO_CLASS

LABELS = ("pane", "segment", "category")
# Columns that a run has only if its settings or its fleet ask for them.
PLACE_LABELS = {"lane": pa.string(), "from_m": pa.float64(), "to_m": pa.float64()}  # within a segment
TRAFFIC_LABELS = {"fuel": pa.string(), "stage": pa.string(), "zone": pa.string()}
OPTIONAL_LABELS = PLACE_LABELS | TRAFFIC_LABELS
TRAFFIC = ("vehicle_s", "distance_km")
_LARGEST_STEP_COUNT = 2.0**56
_FULL_COUNT = 2**62  # no step can take a subtotal from below this to an overflow

_AHEAD, _BLOCK = 12, 256  # rows
_CACHED_SUBTOTALS = 16_000  # more outgrow the nearer caches of the processor
_LABEL = np.dtype([("pane", "i8"), *((name, "i4") for name in ("segment", "group", "lane", "piece"))])
_GROUP_BITS, _SEGMENT_BITS = 10, 23
_U = np.uint64  # as an index, it spares the test for a negative one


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


# A group's share of the traffic that earlier groups leave, and the column at which its rates begin.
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
        more = np.array(members, MEMBER)
        more["share"] /= np.cumsum(more["share"][::-1])[::-1]
        joined = np.append(self.members, more)
        return Membership(np.append(self.bounds, np.int32(len(joined))), joined)


class Driven(NamedTuple):
    """A frame's steps with all that is known of them."""

    time_s: NDArray[np.float64]
    position_m: NDArray[np.float64]
    located: Located
    steps: Record
    distance_m: NDArray[np.float64]
    rates: NDArray[np.float64]
    ways: Record = np.zeros(0, pieces.WAY)  # only with pieces or lanes

    def of(self, rows: slice) -> "Driven":
        if rows is ALL_ROWS:
            return self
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
def _pane(time_s: float, pane_us: int) -> int:
    return round(time_s * 1e6) // pane_us


@part
def _traffic(duration_s: float, distance_m: float, scales: Any) -> tuple[int, int]:
    """A step's counts of TRAFFIC."""
    return round(duration_s * scales[0]), round(distance_m * 0.001 * scales[1])


@part
def _key(pane: int, segment: int, group: int) -> np.uint64:
    """Of a subtotal without lane and piece. It has only the low bits of the pane."""
    return np.uint64((pane << _SEGMENT_BITS | segment) << _GROUP_BITS | group)


@part
def _add(sums: Any, subtotal: int, k: int, count: int) -> int:
    """Returns the sum's headroom, which is negative once it is full on either side."""
    sums[_U(subtotal), k] += count
    return _FULL_COUNT - abs(sums[_U(subtotal), k])


@part
def _fetch(table: Any, subtotal: int) -> None:
    """Subtotals lie all over memory, so they are fetched before they are needed."""
    _, known, _, sums = table
    prefetch(known, subtotal)
    prefetch(sums, subtotal)
    prefetch(sums[:, -1], subtotal)


@part
def _fetch_last(table: Any, steps: Record, row: int, tracks: Record) -> None:
    if row < len(steps):
        _fetch(table, tracks[max(steps[row].slot, 0)].subtotal)


@part
def _fetch_next(
    table: Any, driven: Any, start: int, tracks: Record, membership: Any, pane_us: int, homes: Any
) -> None:
    """Those that the vehicles of the next rows move on to. Without branches, the fetches overlap."""
    times_s, segments, steps, (bounds, members), buckets = (
        driven[0],
        driven[2][0],
        driven[3],
        membership,
        table[0],
    )
    pane, count = _pane(times_s[start], pane_us), 0
    for row in range(max(start, 0), min(start + len(homes), len(steps))):
        slot, class_index = max(steps[row].slot, 0), max(steps[row].class_index, 0)
        homes[_U(count)] = home(buckets, _key(pane, segments[row], members[_U(bounds[class_index])].group))
        count += segments[row] != tracks[slot].segment
    for index in range(count):
        prefetch(buckets, homes[index])
    for index in range(count):
        _fetch(table, buckets[homes[index]])


@part
def _add_usual(
    driven: Any, start: int, tracks: Record, membership: Any, pane_us: int, scales: Any, table: Any,
    count: int, sign: int, homes: Any,
) -> tuple[int, int]:  # fmt: skip
    """Add rows while each goes wholly to its vehicle's last subtotal. Returns the next, and the headroom.

    Nine in ten do. In a small loop of their own, they take half the time.
    """
    times_s, positions_m, (segments, lengths_m, _), steps, distances_m, rates, _ = driven
    (bounds, members), (_, known, _, sums) = membership, table
    pane, pane_time_s, headroom = 0, math.nan, 0
    for row in range(max(start, 0), len(steps)):
        if row % _BLOCK == 0 and count > _CACHED_SUBTOTALS and steps[row].class_index != NO_CLASS:
            _fetch_next(table, driven, row, tracks, membership, pane_us, homes)
        _fetch_last(table, steps, row + _AHEAD, tracks)
        prefetch(rates, row + 2 * _AHEAD)  # the models' core has them
        step, duration_s = steps[row], steps[row].duration_s
        if step.class_index == NO_CLASS or duration_s <= 0 or headroom < 0:
            return row, headroom
        if times_s[row] != pane_time_s:
            pane_time_s, pane = times_s[row], _pane(times_s[row], pane_us)
        track, member = tracks[_U(step.slot)], bounds[_U(step.class_index)]
        last, has_one_group = track.subtotal, member + 1 == bounds[_U(step.class_index + 1)]
        if segments[row] != track.segment or last >= count or not has_one_group:
            return row, headroom
        if known[_U(last)] != _key(pane, track.segment, members[_U(member)].group):
            return row, headroom
        time, distance = _traffic(duration_s, distances_m[row], scales)
        headroom = _add(sums, last, 0, sign * time) | _add(sums, last, 1, sign * distance)
        for k in range(len(scales) - 2):
            headroom |= _add(sums, last, k + 2, sign * _count(rates[row, k] * duration_s * scales[k + 2]))
        track.to_segment_end_m = lengths_m[row] - positions_m[row]
    return len(steps), headroom


@part
def _find(table: Any, count: int, track: Record, label: tuple[Any, ...]) -> int:
    """Point the track at the subtotal of this label, and begin it if there is none. Returns their number."""
    (buckets, known, labels, sums), (pane, segment, group, lane, piece) = table, label
    key = _key(pane, segment, group) ^ scramble(np.uint64(lane << 32 | piece - NO_PIECE))
    if track.subtotal < count and known[_U(track.subtotal)] == key:
        return count
    bucket = probe(buckets, known, key)
    if buckets[bucket] == ABSENT:
        buckets[bucket], known[count], new = count, key, labels[count]
        new.pane, new.segment, new.group, new.lane, new.piece = label
        for k in range(sums.shape[1]):
            sums[count, k] = 0
        count += 1
    track.subtotal = buckets[bucket]
    return count


@part
def _give(sums: Any, subtotal: int, sign: int, amounts: Any, share: float, left: Any, is_last: bool) -> int:
    """Add a share of the amounts, or all that is left of them. Returns the subtotal's headroom."""
    headroom = 0
    for k in range(len(amounts)):
        portion = left[k] if is_last else int(amounts[k] * share)
        left[k] -= portion
        headroom |= _add(sums, subtotal, k, sign * portion)
    return headroom


@part
def _give_to_pieces(
    table: Any, count: int, track: Record, label: tuple[Any, ...], layout: Any, stretch: Record,
    sign: int, amounts: Any, left: Any,
) -> tuple[int, int]:  # fmt: skip
    """Share a segment's amounts among the stretch's pieces. Returns the count and the headroom."""
    headroom = 0
    for k in range(len(amounts)):
        left[k] = amounts[k]
    for piece in range(stretch.first, stretch.last + 1):
        share = pieces.share_of(layout, stretch, piece)
        time = int(amounts[0] * share)
        is_last = piece == stretch.last or time >= left[0]
        if time or is_last:  # a row without vehicle time would be taken for empty
            count = _find(table, count, track, (*label, np.int64(stretch.lane), np.int64(piece)))
            headroom |= _give(table[3], track.subtotal, sign, amounts, share, left, is_last)
        if is_last:
            break
    return count, headroom


@part
def _take_share(
    member: Record, is_last: bool, traffic: tuple[int, int], step: Record, rates: Any, row: int, scales: Any,
    amounts: Any,
) -> tuple[int, int]:  # fmt: skip
    """Returns the traffic that is left. The last group gets all, so that the groups add up to the step."""
    time, distance = traffic
    amounts[0] = time if is_last else int(time * member.share)
    amounts[1] = distance if is_last else int(distance * member.share)
    duration_s, first = step.duration_s, max(member.column, 0)
    for k in range(len(scales) - 2):
        amounts[k + 2] = _count(rates[row, first + k] * duration_s * scales[k + 2])
    return time - amounts[0], distance - amounts[1]


@kernel
def _attribute(
    driven: Any, start: int, tracks: Record, membership: Any, roads: Any, layout: Any, pane_us: int,
    scales: NDArray[np.float64], table: Any, count: int, room: int, sign: int,
) -> tuple[int, int, int, bool]:  # fmt: skip
    """Add rows from `start` while there is room for subtotals, and in them.

    Returns the next row, the number of subtotals, how many that row may add, and whether one is full.
    `layout` is None without pieces and lanes, whose code is then not even compiled.
    """
    times_s, positions_m, (segments, lengths_m, road_scales), steps, distances_m, rates, ways = driven
    (bounds, members), sums = membership, table[3]
    scratch = np.empty((4, len(scales)), np.int64)
    of_segment, amounts, left, left_of_segment = scratch[:1], scratch[1], scratch[2], scratch[3]
    nodes, parts = np.empty(paths.MOST_SEARCHED, paths.NODE), np.empty(paths.MOST_PARTS, paths.PART)
    stretches = np.empty(paths.MOST_PARTS + 1, pieces.STRETCH)
    homes = np.empty(_BLOCK, np.int64)
    row, headroom = start - 1, 0
    while True:
        row += 1
        if layout is None and headroom >= 0:
            row, headroom = _add_usual(
                driven, row, tracks, membership, pane_us, scales, table, count, sign, homes
            )
        if row == len(steps) or headroom < 0:
            return row, count, 0, headroom < 0
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        if layout is not None:
            _fetch_last(table, steps, row + _AHEAD, tracks)
        track, segment, position_m = tracks[step.slot], segments[row], positions_m[row]
        if step.duration_s > 0:
            driven_m, earlier = distances_m[row], 0
            is_placed = UNASSIGNED not in (segment, track.segment) and 0 <= position_m < math.inf
            if segment != track.segment and is_placed:
                stated_m = driven_m * road_scales[row] if len(road_scales) else driven_m
                earlier = paths.split(roads, track, segment, position_m, stated_m, nodes, parts)
            places = earlier + 1
            if layout is not None:
                places = pieces.lay_out(layout, ways[row], segment, parts, earlier, stretches)
            first, stop = bounds[step.class_index], bounds[step.class_index + 1]
            if count + places * (stop - first) >= room:
                return row, count, places * (stop - first), False
            pane, traffic = _pane(times_s[row], pane_us), _traffic(step.duration_s, driven_m, scales)
            for member in range(first, stop):
                traffic = _take_share(
                    members[member], member + 1 == stop, traffic, step, rates, row, scales, amounts
                )
                for k in range(len(scales)):
                    left[k] = amounts[k]
                for index in range(earlier + 1):
                    is_last = index == earlier
                    share, on = (1.0, segment) if is_last else (parts[index].share, parts[index].segment)
                    label = pane, np.int64(on), np.int64(members[member].group)
                    if layout is None:
                        count = _find(table, count, track, (*label, NO_LANE, NO_PIECE))
                        headroom |= _give(sums, track.subtotal, sign, amounts, share, left, is_last)
                    else:  # first to the segment, so that its pieces add up to what it has without them
                        of_segment[:] = 0
                        _give(of_segment, 0, 1, amounts, share, left, is_last)
                        count, least = _give_to_pieces(
                            table, count, track, label, layout, stretches[index], sign, of_segment[0],
                            left_of_segment,
                        )  # fmt: skip
                        headroom |= least
        track.segment, track.to_segment_end_m = segment, lengths_m[row] - position_m


class Subtotals:
    def __init__(
        self,
        quantities: Sequence[str],
        pane_us: int,
        places: Places,
        by: Sequence[str] = (),
        zones_of: Callable[[NDArray[np.integer]], pa.Array] | None = None,
        pieces: Pieces | None = None,
    ) -> None:
        """`by` names further labels of the groups. `zones_of` takes segments' numbers."""
        self._by, self._zones_of, self._pieces = by, zones_of, pieces
        names = (*(pieces.labels if pieces else ()), *by, *(["zone"] if zones_of else []))
        optional = [(name, OPTIONAL_LABELS[name]) for name in names]
        self.quantities = (*TRAFFIC, *quantities)
        self._scales = np.array([counts_per_unit(name) for name in self.quantities])
        counts = [
            pa.field(name, pa.int64(), metadata={"counts_per_unit": repr(counts_per_unit(name))})
            for name in self.quantities
        ]
        labels = zip(LABELS, (pa.int64(), pa.string(), pa.string()), strict=True)
        self.schema = pa.schema([*labels, *optional, *counts])
        self._pane_us, self._places = pane_us, places
        self.clear()

    def clear(self) -> None:
        self._table = KeyTable()
        self._labels = np.zeros(0, _LABEL)
        self._sums = np.zeros((0, len(self.quantities)), np.int64)
        self._full: list[tuple[Record, NDArray[np.int64]]] = []  # each with its label
        self._room = 0

    def __len__(self) -> int:
        return self._table.count

    def add(self, driven: Driven, tracks: Record, membership: Membership, sign: int = 1) -> None:
        table, row = self._table, 0
        time_s, position_m, located, *others = driven
        plain = (time_s, position_m, tuple(located), *others)  # numba is slow to recognise named tuples
        layout = self._pieces.layout if self._pieces else None
        while row < len(time_s):
            row, table.count, needed, is_full = _attribute(
                plain, row, tracks, tuple(membership), tuple(self._places.roads), layout, self._pane_us,
                self._scales, (table.buckets, table.known, self._labels, self._sums), table.count, self._room,
                sign,
            )  # fmt: skip
            if needed:
                self._make_room(needed)
            if is_full:
                self._set_aside_the_full()

    def _make_room(self, needed: int) -> None:
        room = self._room = len(self) * 5 // 4 + 4 * max(needed, paths.MOST_PARTS)
        self._table.reserve(room)
        self._labels, self._sums = grown(self._labels, room), grown(self._sums, room)

    def _set_aside_the_full(self) -> None:
        """They start again from zero, and are taken as rows of their own."""
        for index in np.flatnonzero((np.abs(self._sums[: len(self)]) > _FULL_COUNT).any(axis=1)):
            self._full.append((self._labels[index].copy(), self._sums[index].copy()))
            self._sums[index] = 0

    def take(self, before_pane: float, groups: Sequence[Group]) -> pa.Table:
        """Remove the subtotals of earlier panes, and return them."""
        table = self.table(groups, before_pane)
        if len(table):
            kept = np.flatnonzero(self._labels["pane"][: len(self)] >= before_pane)
            self._full = [each for each in self._full if each[0]["pane"] >= before_pane]
            self._labels[: len(kept)], self._sums[: len(kept)] = self._labels.take(kept), self._sums[kept]
            self._table.replace(self._table.keys[kept])
        return table

    def table(self, groups: Sequence[Group], before_pane: float = math.inf) -> pa.Table:
        """The subtotals of earlier panes, which stay."""
        if not len(due := np.flatnonzero(self._labels["pane"][: len(self)] < before_pane)):
            return pa.Table.from_batches([], self.schema)
        labels, sums = self._labels.take(due), self._sums[due]
        if full := [each for each in self._full if each[0]["pane"] < before_pane]:
            more_labels, more_sums = zip(*full, strict=True)
            labels, sums = np.append(labels, np.stack(more_labels)), np.vstack([sums, *more_sums])
        group, segments, streets = labels["group"].copy(), labels["segment"], self._places.streets
        segments = streets[segments] if len(streets) else segments
        lacking = np.array([(False,) * len(TRAFFIC) + each.lacks for each in groups])

        def of_groups(name: str) -> pa.Array:
            return pa.array([getattr(each, name) for each in groups]).take(from_numpy(group))

        columns = [
            from_numpy(labels["pane"]),
            self._places.names_of(segments),
            of_groups("category"),
            *(self._pieces.columns(segments, labels["lane"], labels["piece"]) if self._pieces else []),
            *map(of_groups, self._by),
            *([self._zones_of(segments)] if self._zones_of else []),
            *(
                from_numpy(counts, lacks[group] if lacks.any() else None)
                for counts, lacks in zip(sums.T, lacking.T, strict=True)
            ),
        ]
        return pa.Table.from_arrays(columns, schema=self.schema)
