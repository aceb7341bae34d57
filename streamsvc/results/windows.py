"""Rolling windows, put together from panes."""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.subtotals import LABELS, scale_of
from streamsvc_drivers.frame import from_numpy, to_numpy, whole

Numbers = NDArray[np.int64]


def panes_in(subtotals: pa.Table) -> Numbers:
    return to_numpy(whole(subtotals["pane"]), np.int64)


def _ranked(names: pa.ChunkedArray) -> tuple[pa.Array, Numbers]:
    """The distinct names in order, and each row's place among them."""
    encoded = whole(names).dictionary_encode()
    order = pc.sort_indices(encoded.dictionary)
    return encoded.dictionary.take(order), np.argsort(to_numpy(order, np.int64))[
        to_numpy(encoded.indices, np.int32)
    ]


def window_rows(
    subtotals: pa.Table,
    grid: Grid,
    first: float = -math.inf,
    stop: float = math.inf,
    by_category: bool = False,
) -> pa.Table:
    """The rows of windows `first <= k < stop` that had traffic, by window and then segment."""
    lowest, beyond = grid.windows_of(panes_in(subtotals))
    lowest, beyond = (np.clip(bound, max(first, -(2**62)), min(stop, 2**62)) for bound in (lowest, beyond))
    repeats = np.maximum(beyond - lowest, 0).astype(np.int64)
    rows = np.repeat(np.arange(len(subtotals)), repeats)
    windows = (lowest.astype(np.int64) - (np.cumsum(repeats) - repeats))[rows] + np.arange(len(rows))

    labels = {
        name: _ranked(subtotals[name]) for name in (("segment", "category") if by_category else ("segment",))
    }
    keys = np.unique(windows, return_inverse=True)[1]
    for names, ranks in labels.values():
        keys = keys * len(names) + ranks[rows]
    order = np.argsort(keys)
    rows, starts = rows[order], np.flatnonzero(np.diff(keys[order], prepend=-1))
    begin_us = windows[order][starts] * grid.every_us

    columns = {name: names.take(from_numpy(ranks[rows[starts]])) for name, (names, ranks) in labels.items()}
    columns["begin_s"], columns["end_s"] = (
        from_numpy(begin_us / 1e6),
        from_numpy((begin_us + grid.window_us) / 1e6),
    )
    sums, had_traffic = _summed(subtotals, rows, starts)
    table = pa.table(columns | sums)
    return table if had_traffic.all() else table.take(from_numpy(np.flatnonzero(had_traffic)))


def _summed(
    subtotals: pa.Table, rows: Numbers, starts: Numbers
) -> tuple[dict[str, pa.Array], NDArray[np.bool_]]:
    """Each quantity over the runs of `rows` that begin at `starts`."""
    time = to_numpy(whole(subtotals["vehicle_s"]), np.int64)[rows]
    all_time = np.add.reduceat(time, starts)
    least_time = all_time
    columns = {}
    for field in list(subtotals.schema)[len(LABELS) :]:
        column = whole(subtotals[field.name])
        counts, without_data = to_numpy(column, np.int64)[rows], None
        if column.null_count:
            known = to_numpy(column.is_valid().cast(pa.int8()), np.int8)[rows]
            counts, covered_time = counts * known, np.add.reduceat(time * known, starts)
            without_data = covered_time == 0
            least_time = np.where(without_data, least_time, np.minimum(least_time, covered_time))
        columns[field.name] = from_numpy(np.add.reduceat(counts, starts) / scale_of(field), without_data)
    columns["covered_share"] = from_numpy(least_time / np.maximum(all_time, 1))
    return columns, all_time > 0


class WindowAssembler:
    """Turns subtotals that come in time order into windows, each given once."""

    def __init__(self, grid: Grid, by_category: bool = False, from_s: float = -math.inf) -> None:
        self._grid, self._by_category = grid, by_category
        self._held: list[pa.Table] = []
        self._next_window = -(-round(from_s * 1e6) // grid.every_us) if math.isfinite(from_s) else from_s

    def close(self, subtotals: pa.Table, until_s: float) -> pa.Table:
        """The windows that are over at this time. No subtotal of an earlier time may follow."""
        held = pa.concat_tables([*self._held, subtotals])
        first = self._next_window
        stop = self._next_window = max(first, self._grid.windows_before(until_s))
        self._held = [held.take(from_numpy(np.flatnonzero(self._grid.windows_of(panes_in(held))[1] > stop)))]
        return window_rows(held, self._grid, first, stop, self._by_category)
