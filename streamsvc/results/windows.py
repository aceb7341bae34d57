"""Rolling windows, put together from panes."""

import math
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.span import Span
from streamsvc.pipeline.subtotals import scale_of
from streamsvc.results.totals import (
    DATA_TIMES,
    Groups,
    Label,
    Numbers,
    Values,
    add_up,
    as_columns,
    concatenated,
    labels_in,
)
from streamsvc_drivers.frame import from_numpy, to_numpy, whole

_FARTHEST = 2**62


def finite(pane_or_window: float) -> int:
    return int(min(max(pane_or_window, -_FARTHEST), _FARTHEST))


def panes_in(subtotals: pa.Table) -> Numbers:
    return to_numpy(whole(subtotals["pane"]), np.int64)


def with_panes(subtotals: pa.Table, panes: Numbers) -> pa.Table:
    return subtotals.set_column(subtotals.column_names.index("pane"), "pane", from_numpy(panes))


def in_steps(subtotals: pa.Table, step_panes: int) -> pa.Table:
    """With the first pane of its step in place of each pane."""
    return with_panes(subtotals, panes_in(subtotals) // step_panes * step_panes)


def unrolled(counts: Numbers) -> tuple[Numbers, Numbers]:
    """For counts 2, 1: the owners 0, 0, 1 and the ranks 0, 1, 0."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def row_labels(columns: Collection[str], by_category: bool) -> list[str]:
    """What tells apart the rows of a window, if its subtotals have these columns."""
    return ["segment", *["category"] * by_category, *labels_in(columns)]


def window_rows(
    subtotals: pa.Table,
    grid: Grid,
    first: float = -math.inf,
    stop: float = math.inf,
    by_category: bool = False,
) -> pa.Table:
    """The rows of windows `first <= k < stop` that had traffic, by window and then by their labels."""
    # A subtotal counts once in each of the wanted windows that hold its pane.
    lowest, beyond = np.clip(grid.windows_of(panes_in(subtotals)), finite(first), finite(stop))
    rows, later_by = unrolled(beyond - lowest)
    return added_up(subtotals, rows, lowest[rows] + later_by, grid, by_category)


def added_up(
    subtotals: pa.Table, rows: Numbers, window_of_row: Numbers, grid: Grid, by_category: bool
) -> pa.Table:
    """Window rows from these rows of the subtotals, which may repeat."""
    windows, ranks = np.unique(window_of_row, return_inverse=True)
    labels = {"window": Label(from_numpy(windows), ranks)}
    for name in row_labels(subtotals.column_names, by_category):
        labels[name] = Label.of(whole(subtotals[name]), rows)
    groups = Groups(labels, len(rows))
    sums = add_up(subtotals, groups.add, rows)
    scales = {field.name: scale_of(field) for field in subtotals.schema if field.metadata}

    begin_us = to_numpy(groups.labels.pop("window"), np.int64) * grid.every_us
    times = {"begin_s": from_numpy(begin_us / 1e6), "end_s": from_numpy((begin_us + grid.window_us) / 1e6)}
    table = pa.table(groups.labels | times | as_columns(sums, scales))
    had_traffic = sums["vehicle_s"].total > 0
    return table if had_traffic.all() else table.filter(from_numpy(had_traffic))


def data_times(begins_s: Values, ends_s: Values, span: Span) -> dict[str, Values]:
    """The part of each window that the run covers, by which a rate per hour is to be divided."""
    firsts_s, lasts_s = np.clip([begins_s, ends_s], *span.bounds_s())
    times_s = np.where(firsts_s < lasts_s, [firsts_s, lasts_s], [begins_s, ends_s])
    return dict(zip(DATA_TIMES, times_s, strict=True))


def with_data_times(rows: pa.Table, span: Span) -> pa.Table:
    begins_s, ends_s = (to_numpy(whole(rows[name]), np.float64) for name in ("begin_s", "end_s"))
    for name, times_s in data_times(begins_s, ends_s, span).items():
        rows = rows.append_column(name, from_numpy(times_s))
    return rows


class WindowAssembler:
    """Turns subtotals that come in time order into windows, each given once."""

    def __init__(self, grid: Grid, by_category: bool = False) -> None:
        self._grid, self._by_category = grid, by_category
        self._held: list[pa.Table] = []
        self._first_open = -math.inf

    def close(self, subtotals: pa.Table, until_s: float) -> pa.Table:
        """The windows that are over at this time. No subtotal of an earlier time may follow."""
        subtotals = concatenated([*self._held, subtotals])
        first_closing = self._first_open
        self._first_open = max(first_closing, self._grid.windows_before(until_s))
        _, beyond = self._grid.windows_of(panes_in(subtotals))
        is_in_an_open_window = beyond > self._first_open
        self._held = [subtotals.take(from_numpy(np.flatnonzero(is_in_an_open_window)))]
        return window_rows(subtotals, self._grid, first_closing, self._first_open, self._by_category)
