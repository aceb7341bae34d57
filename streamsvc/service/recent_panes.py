"""The panes of a run's next window that are over already, added up ahead of time.

A rolling window then costs little more than its newest pane, however long it is.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from streamsvc.results.totals import concatenated, merged
from streamsvc.results.windows import row_labels, with_panes
from streamsvc.store.reader import Reader, StoredRun

STEP_ROWS = 200_000  # of subtotals that are merged at a time, or else one pane
PANE_ROWS = 5000  # what even the smallest pane costs
LARGE_PANE_ROWS = 200_000  # a window merges such before it holds several, as after a restart


class RecentPanes:
    """It must hear of every pane that gets subtotals, and be dropped after a rollback."""

    def __init__(self, store: Reader, run: StoredRun, by_category: bool) -> None:
        self.can_merge = False
        self._store, self._run, self._grid, self._by_category = store, run.id, run.grid, by_category
        self._next_window, self._over = 0, range(0)
        self._merged: dict[int, pa.Table] = {}  # each pane apart, since later windows need it too
        self._sum: pa.Table | None = None

    def read(self, window: int, stop_window: int) -> Iterator[tuple[int, pa.Table]]:
        """Like the store's `panes`, but good only for the rows of these windows."""
        first, stop = self._grid.panes_of(window).start, self._grid.panes_of(stop_window - 1).stop
        if self._sum and window == self._next_window == stop_window - 1:
            yield first, self._sum
            first = self._over.stop
        for pane in self._store.pane_numbers(self._run, first, stop):
            subtotals = self._merged.get(pane) or self._stored(pane)
            if pane not in self._merged and pane < stop - 1 and len(subtotals) > LARGE_PANE_ROWS:
                subtotals = self._with_fewer_rows(subtotals)
            yield pane, subtotals

    def forget(self, panes: Iterable[int]) -> None:
        """They are merged again only once the run has moved on, since more late samples may follow."""
        for pane in panes:
            self._merged.pop(pane, None)
            if pane in self._over:
                self._sum = None

    def follow(self, run: StoredRun) -> None:
        window, over = 0, range(0)
        if run.status.state == "live" and math.isfinite(run.closed_until_s):
            window = int(self._grid.windows_before(run.closed_until_s))
            over = range(self._grid.panes_of(window).start, int(self._grid.panes_before(run.closed_until_s)))
        if over != self._over:
            self._merged = {pane: rows for pane, rows in self._merged.items() if pane in over}
            self._next_window, self._over, self._sum, self.can_merge = window, over, None, bool(over)

    def merge(self) -> None:
        """A bounded part of the work."""
        if not self.can_merge:
            return
        rows = 0
        for pane in list(self._store.pane_numbers(self._run, self._over.start, self._over.stop)):
            if pane not in self._merged:
                if rows >= STEP_ROWS:
                    return
                self._merged[pane] = self._with_fewer_rows(subtotals := self._stored(pane))
                rows += len(subtotals) + PANE_ROWS
        if len(self._merged) > 1:
            subtotals = concatenated(self._merged[pane] for pane in sorted(self._merged))
            self._sum = self._with_fewer_rows(
                with_panes(subtotals, np.full(len(subtotals), self._over.start))
            )
        self.can_merge = False

    def _stored(self, pane: int) -> pa.Table:
        ((_, subtotals),) = self._store.panes(self._run, pane, pane + 1)
        return subtotals

    def _with_fewer_rows(self, subtotals: pa.Table) -> pa.Table:
        fewer = merged(subtotals, ["pane", *row_labels(subtotals.column_names, self._by_category)])
        is_exact = fewer.field("vehicle_s").type == pa.int64()
        return fewer if is_exact else subtotals
