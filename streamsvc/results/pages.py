"""Sums of any number of rows, in bounded memory: one page of keys at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.results.totals import concatenated, merged

PIECE_ROWS = 8192  # handled at a time
PAGE_BYTES = 4 << 20  # merging takes some ten times as much
_HELD_TABLES = 64

Key = tuple[Any, ...]  # the values of the first few key columns


def rows_in_a_page(amounts: Sized) -> int:
    return PAGE_BYTES // (8 * len(amounts) + 32) + 1  # with short labels


def _comparable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Only a piece's bounds can be null, which comes last."""
    return column.fill_null(math.inf) if column.null_count else column


class Page:
    """`merged` of one table after another, for the lowest keys from `start` on that fit into `most_rows`.

    Rows that agree in the first `cut_by` keys stay on one page, even if they are more. `following` is the
    `start` of the next page, and is final after `table`. Keys that the tables lack are passed over.
    """

    def __init__(
        self, keys: Sequence[str], most_rows: float = math.inf, start: Key = (), cut_by: int | None = None
    ) -> None:
        self.following: Key | None = None
        self.merged_bytes = 0
        self._keys, self._cut_keys, self._most_rows, self._start = keys, keys[:cut_by], most_rows, start
        self._held: list[pa.Table] = []
        self._room_rows = min(PIECE_ROWS, 2 * most_rows)  # until the next merge

    def add(self, table: pa.Table) -> None:
        if self._start:
            table = table.filter(pc.invert(self._is_before(table, self._start)))
        if self.following:
            table = table.filter(self._is_before(table, self.following))
        if len(table):
            self._held.append(table)
            self._room_rows -= len(table)
        if self._room_rows < 0 or len(self._held) > _HELD_TABLES:
            self.table()

    def table(self) -> pa.Table | None:
        """In no order, or None without rows."""
        if not self._held:
            return None
        table = concatenated(self._held)
        table = merged(table, [key for key in self._keys if key in table.column_names])
        if len(table) > self._most_rows:
            table = self._cut(table)
        self._held, self.merged_bytes = [table], table.nbytes
        self._room_rows = max(PIECE_ROWS, len(table) // 2)
        if table.nbytes > PAGE_BYTES // 8:  # or the allocator holds on to what the merge took
            pa.default_memory_pool().release_unused()
        return table

    def _cut(self, table: pa.Table) -> pa.Table:
        keys = pa.table({key: _comparable(table[key]) for key in self._cut_keys})
        keys = keys.sort_by([(key, "ascending") for key in self._cut_keys])
        lowest = [pc.equal(column, column[0]) for column in keys.columns]
        row = max(int(self._most_rows), pc.sum(reduce(pc.and_, lowest)).as_py())
        if row == len(table):
            return table
        self.following = tuple(column[row].as_py() for column in keys.columns)
        return table.filter(self._is_before(table, self.following))

    def _is_before(self, table: pa.Table, key: Key) -> pa.ChunkedArray:
        *earlier, (column, value) = (
            (_comparable(table[name]), math.inf if value is None else value)
            for name, value in zip(self._keys, key, strict=False)
        )
        is_before = pc.less(column, value)
        for column, value in reversed(earlier):
            is_before = pc.if_else(pc.equal(column, value), is_before, pc.less(column, value))
        return is_before


def part_of(
    tables: Callable[[Key, bool], Iterator[pa.Table]],
    key_of: Callable[[Mapping[str, Any]], Key],
    part: slice,
) -> Iterator[pa.Table]:
    """Some of the rows that `tables(start, in_full)` gives. Those before are only counted, not in full."""
    start: Key = ()
    if skip := part.start:
        for table in tables(start, False):
            if skip < len(table):
                start = key_of(table[skip : skip + 1].to_pylist()[0])
                break
            skip -= len(table)
        else:
            return
    room = part.stop - part.start
    for table in tables(start, True):
        yield table[:room]
        if (room := room - len(table)) <= 0:
            return
