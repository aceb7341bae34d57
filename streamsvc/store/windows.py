"""A run's window rows from its panes, in memory that depends on neither their length nor their overlap."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.pages import PIECE_ROWS, Key, Page, part_of, rows_in_a_page
from streamsvc.results.windows import added_up, panes_in, row_labels, unrolled, with_panes
from streamsvc.store import blocks
from streamsvc.store.blocks import Cover
from streamsvc_drivers.frame import from_numpy


class StoredWindows:
    def __init__(
        self,
        connection: sqlite3.Connection,
        run: int,
        grid: Grid,
        by_category: bool,
        labels: Sequence[str],
        windows: range,
    ) -> None:
        """`labels` are those of the optional ones to keep."""
        self._connection, self._run, self._grid, self._windows = connection, run, grid, windows
        self._by_category = by_category
        self._keys = ["pane", *row_labels(labels, by_category)]  # a window's number takes the pane's place

    def whole(self, amounts: Sequence[str]) -> Iterator[pa.Table]:
        """No window is divided between two tables."""
        return self._tables((), amounts, rows_in_a_page(amounts), cut_by=1)

    def rows(self, amounts: Sequence[str], part: slice) -> Iterator[pa.Table]:
        def tables(start: Key, in_full: bool) -> Iterator[pa.Table]:
            read, rows = (amounts, part.stop - part.start) if in_full else (TRAFFIC[:1], part.start + 1)
            return self._tables(start, read, min(rows, rows_in_a_page(read)))

        return part_of(tables, self._key_of, part)

    def _key_of(self, row: Mapping[str, Any]) -> Key:
        return round(row["begin_s"] * 1e6 / self._grid.every_us), *(row[key] for key in self._keys[1:])

    def _tables(
        self, first: Key, amounts: Sequence[str], most_rows: int, cut_by: int | None = None
    ) -> Iterator[pa.Table]:
        start: Key | None = first or (self._windows.start,)
        while start and start[0] < self._windows.stop:
            page = Page(self._keys, most_rows, start, cut_by)
            self._fill(page, start[0], {*self._keys, *TRAFFIC[:1], *amounts})
            if sums := page.table():
                rows = added_up(sums, np.arange(len(sums)), panes_in(sums), self._grid, self._by_category)
                if len(rows):
                    yield rows
            start = page.following

    def _fill(self, page: Page, first: int, columns: set[str]) -> None:
        """A subtotal counts once in each window of the page that holds its pane."""
        grid = self._grid
        panes = Cover(0, grid.panes_of(first).start, grid.panes_of(self._stop_of(page) - 1).stop)
        pieces = blocks.pieces(self._connection, self._run, [panes])
        for subtotals in blocks.read(self._connection, pieces, columns):
            while len(subtotals):
                lowest, beyond = np.clip(grid.windows_of(panes_in(subtotals)), first, self._stop_of(page))
                if lowest[0] == self._stop_of(page):
                    return
                count = max(int(np.searchsorted(np.cumsum(beyond - lowest), PIECE_ROWS, "right")), 1)
                rows, later_by = unrolled((beyond - lowest)[:count])
                page.add(with_panes(subtotals.take(from_numpy(rows)), lowest[rows] + later_by))
                subtotals = subtotals[count:]

    def _stop_of(self, page: Page) -> int:
        """The first window that is not on the page. It falls as the page fills."""
        if not page.following:
            return self._windows.stop
        window, *within = page.following
        return window + bool(within)
