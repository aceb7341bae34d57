"""Sums by pane of time, segment and group of classes.

They are integers, so they come out the same in any order of adding, and can be taken out and
merged at any moment. A table of subtotals has the columns `pane`, `segment` and `category`, any
optional labels, and then a count for each quantity, null where the subtotal's classes have no data.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.pipeline import paths, pieces
from streamsvc.pipeline.attribution import FULL_COUNT, attribute, count_of
from streamsvc.pipeline.keys import Indices, KeyTable
from streamsvc.pipeline.pieces import Pieces
from streamsvc.pipeline.places import Located, Places
from streamsvc.pipeline.samples import ALL_ROWS
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.quantities import BY_COLUMN
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import grown

LABELS = ("pane", "segment", "category")
# Columns that a run has only if its settings or its fleet ask for them.
PLACE_LABELS = {"lane": pa.string(), "from_m": pa.float64(), "to_m": pa.float64()}  # within a segment
TRAFFIC_LABELS = {"fuel": pa.string(), "stage": pa.string(), "zone": pa.string()}
OPTIONAL_LABELS = PLACE_LABELS | TRAFFIC_LABELS
TRAFFIC = ("vehicle_s", "distance_km")

_LABEL = np.dtype([("pane", "i8"), *((name, "i4") for name in ("segment", "group", "lane", "piece"))])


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


@kernel
def counts_of(scaled: NDArray[np.float64]) -> NDArray[np.int64]:
    """Steps' amounts times their scale, rounded as in the subtotals."""
    return np.array([count_of(amount) for amount in scaled])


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
            row, table.count, needed, is_full = attribute(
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
        for index in np.flatnonzero((np.abs(self._sums[: len(self)]) > FULL_COUNT).any(axis=1)):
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
