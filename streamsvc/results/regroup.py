"""Adding up rows of amounts, where null is missing and not zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers.frame import from_numpy

COVERED = "covered_share"
_LABELS = ("pane", "cell", "segment", "category", "begin_s", "end_s", COVERED)


def amounts_in(rows: pa.Table) -> list[str]:
    """The columns that can be added up."""
    return [name for name in rows.column_names if name not in _LABELS]


def merged(rows: pa.Table, keys: Sequence[str]) -> pa.Table:
    """Fewer rows that `summed` makes the same of. Rows that lack different amounts stay apart."""
    amounts = amounts_in(rows)
    marks = {f"has {name}": rows[name].is_valid() for name in amounts if rows[name].null_count}
    return _sums(_with(rows, marks), [*keys, *marks], amounts).select([*keys, *amounts])


def summed(rows: pa.Table, keys: Sequence[str]) -> pa.Table:
    """A row for each key, in order.

    As in window rows, `covered_share` is the least share of vehicle time that any of its amounts covers.
    """
    amounts = amounts_in(rows)
    covered_s = pc.multiply(rows["vehicle_s"], rows[COVERED] if COVERED in rows.column_names else 1.0)
    times = {"time of all": covered_s} | {
        f"time of {name}": pc.if_else(rows[name].is_valid(), covered_s, None)
        for name in amounts
        if rows[name].null_count
    }
    sums = _sums(_with(rows, times), keys, [*amounts, *times])
    least_s = np.fmin.reduce([sums[name].to_numpy() for name in times])
    time_s = sums["vehicle_s"].to_numpy()
    share = np.divide(least_s, time_s, out=np.ones(len(sums)), where=time_s > 0)
    sums = sums.select([*keys, *amounts]).append_column(COVERED, from_numpy(share))
    return sums.sort_by([(key, "ascending") for key in keys]) if keys else sums


def totals_of(rows: pa.Table) -> dict[str, Any]:
    """Each amount, None without data, and under `covered_share` the share of vehicle time that it covers."""
    amounts, time_s = amounts_in(rows), rows["vehicle_s"]
    all_s = pc.sum(time_s).as_py()
    shares = {
        name: (pc.sum(time_s.filter(rows[name].is_valid())).as_py() or 0) / all_s if all_s else 0.0
        for name in amounts
    }
    return {name: pc.sum(rows[name]).as_py() for name in amounts} | {COVERED: shares}


def _with(rows: pa.Table, columns: dict[str, pa.ChunkedArray]) -> pa.Table:
    return pa.table(dict(zip(rows.column_names, rows.columns, strict=True)) | columns)


def _sums(rows: pa.Table, keys: Sequence[str], amounts: list[str]) -> pa.Table:
    sums = rows.group_by(list(keys), use_threads=False).aggregate([(name, "sum") for name in amounts])
    return sums.rename_columns({f"{name}_sum": name for name in amounts})
