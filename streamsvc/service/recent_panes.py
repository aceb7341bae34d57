"""The panes that a run's next window shares with earlier ones, held in memory with fewer rows.

A rolling window then costs little more than its newest pane.
"""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from streamsvc.results.totals import merged
from streamsvc.results.windows import row_labels
from streamsvc.store.reader import Reader

STEP_ROWS = 200_000  # of subtotals that are merged at a time, or else one pane
PANE_ROWS = 5000  # what even the smallest pane costs


class RecentPanes:
    """It must hear of every pane that gets subtotals, and be dropped after a rollback."""

    def __init__(self, store: Reader, run: int, by_category: bool) -> None:
        self._store, self._run, self._by_category = store, run, by_category
        self._merged: dict[int, pa.Table] = {}
        self._wanted = range(0)
        self.can_merge = False

    def read(self, first: int, stop: int) -> Iterator[tuple[int, pa.Table]]:
        """Like the store's `panes`, for adding up to window rows."""
        for pane in self._store.pane_numbers(self._run, first, stop):
            yield pane, self._merged[pane] if pane in self._merged else self._stored(pane)

    def forget(self, panes: Iterable[int]) -> None:
        for pane in panes:
            self._merged.pop(pane, None)

    def keep(self, wanted: range) -> None:
        if wanted != self._wanted:
            self.forget([pane for pane in self._merged if pane not in wanted])
            self._wanted, self.can_merge = wanted, bool(wanted)

    def merge(self) -> None:
        """Some of the wanted panes. One that late samples have changed since waits for the next window."""
        if not self.can_merge:
            return
        rows = 0
        for pane in list(self._store.pane_numbers(self._run, self._wanted.start, self._wanted.stop)):
            if pane not in self._merged:
                if rows >= STEP_ROWS:
                    return
                self._merged[pane] = self._with_fewer_rows(subtotals := self._stored(pane))
                rows += len(subtotals) + PANE_ROWS
        self.can_merge = False

    def _stored(self, pane: int) -> pa.Table:
        ((_, subtotals),) = self._store.panes(self._run, pane, pane + 1)
        return subtotals

    def _with_fewer_rows(self, subtotals: pa.Table) -> pa.Table:
        fewer = merged(subtotals, ["pane", *row_labels(subtotals.column_names, self._by_category)])
        is_exact = fewer.field("vehicle_s").type == pa.int64()
        return fewer if is_exact else subtotals
