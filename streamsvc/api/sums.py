"""`totals`: a result's rows added up, through the one summation."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamsvc.api.boundary import public, warn
from streamsvc.api.keywords import FilePath, TableLike
from streamsvc.api.results import fact
from streamsvc.errors import SettingsError, SourceError, StreamsvcError
from streamsvc.results.totals import COVERED, DATA_TIMES, TIMES, Groups, Numbers, add_up, as_columns
from streamsvc_drivers.errors import listed
from streamsvc_drivers.frame import (
    as_arrays,
    as_numbers,
    floats,
    from_numpy,
    named_columns,
    pairing_notes,
    whole,
)
from streamsvc_models.quantities import BY_COLUMN

_AGGREGATE = "aggregate_"  # a cross-check's columns, which have a covered share of their own
# Columns that name one thing together.
_COMPANIONS = (("begin_s", "end_s"), ("from_m", "to_m"), ("x_m", "y_m", "lon", "lat"))
_PLACES = ("segment", "lane", "from_m", "x_m", "y_m", "zone", "category", "fuel", "stage")
UNTIMED_NOTE = (
    "without the columns begin_s and end_s, windows that overlap cannot be told, and count several times; "
    "keep both if the rows were computed with every_s="
)
OVERLAP = (
    "these windows overlap, and those of them that follow one another do not hold all their traffic; "
    'sum by="begin_s", or compute them without every_s='
)


@public()
def totals(result: TableLike | FilePath, by: str | Sequence[str] = ()) -> pa.Table:
    """A result's amounts, added up over all rows or for each value of some columns.

    Unlike a data frame's sum, it never takes "no data" for zero, and of windows that overlap it counts only
    those that follow one another. It is the summation of docs/methods/windows.md.

    Parameters
    ----------
    result
        A table from `windows`, `trips`, `grid`, `totals` or a `Store`, or some of its rows; also as a pandas
        or Polars data frame, or the path of a file of window rows. A data frame needs `begin_s` and `end_s`
        to show that windows overlap.
    by
        One column or several, such as "segment", "category", "begin_s" or one that you have added.
        "begin_s" brings the window's other times with it, "from_m" brings `to_m`, and "x_m" the rest of a
        grid cell's place.

    Returns
    -------
    pyarrow.Table
        A row for each value, in order: the columns of `by`, `vehicle_s`, `distance_km` and the amounts, such
        as `nox_g`. An amount is null if none of its traffic had data. If only some had, it is their sum,
        and `covered_share`, the least share of the vehicle time behind any of the row's figures, is below 1.
        Other columns are left out. The trust figures, notes and network of an Arrow table carry over.

    Raises
    ------
    StreamsvcError
        For an unknown column, for a table of rates, and for overlapping windows that cannot be added up.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(101), "speed_km_h": 36, "segment": ["a"] * 31 + ["b"] * 70}
    >>> rolling = streamsvc.windows(drive, vehicle_class="car-diesel-euro6d", window_s=60, every_s=10)
    >>> streamsvc.totals(rolling, by="segment").select(["segment", "vehicle_s"]).to_pydict()
    {'segment': ['a', 'b'], 'vehicle_s': [30.0, 70.0]}
    """
    table = as_table(result)
    sums = totals_of(table, by)
    if _may_hide_overlap(table, sums):
        warn([UNTIMED_NOTE])
    return sums


def _may_hide_overlap(table: pa.Table, sums: pa.Table) -> bool:
    """Whether it has several rows for a place, and neither its columns nor its metadata tell their times."""
    names = set(table.column_names)
    is_timed = {"begin_s", "end_s"} <= names or not set(TIMES).isdisjoint(sums.column_names)
    if is_timed or "vehicle" in names or fact(table, "notes") is not None:
        return False
    places = [name for name in _PLACES if name in names]
    if not places:  # sums by a label of the user's have none either, but each of their rows has its own
        places = [each.name for each in table.schema if each.type == pa.string()]
    return len(np.unique(Groups.of(table, places).of_row)) < len(table)


def totals_of(table: pa.Table, by: str | Sequence[str] = ()) -> pa.Table:
    """Of a table as `as_table` gives it."""
    keys = keys_of(by, table.column_names)
    is_windows = {"begin_s", "end_s"} <= set(table.column_names) and "vehicle" not in table.column_names
    if is_windows and "begin_s" not in keys:
        table = _without_overlap(table, Groups.of(table, keys))
    elif "begin_s" not in keys and fact(table, "is_rolling"):
        raise StreamsvcError("these windows overlap, so totals needs their columns begin_s and end_s")
    groups, amounts = Groups.of(table, keys), [name for name in table.column_names if name in BY_COLUMN]
    columns = groups.labels | _sums(table, groups, amounts)
    checked = [name.removeprefix(_AGGREGATE) for name in table.column_names if name.startswith(_AGGREGATE)]
    if checked := [name for name in checked if name in BY_COLUMN]:
        sums = _sums(table, groups, checked, _AGGREGATE)
        columns |= {_AGGREGATE + name: sums[name] for name in (*checked, COVERED)}
    if "begin_s" in keys and set(DATA_TIMES) <= set(table.column_names):
        columns |= _data_times(table, groups)
    metadata = dict(table.schema.metadata or {})
    if "begin_s" not in keys:
        metadata.pop(b"is_rolling", None)
    return pa.table(columns, metadata=metadata)


def keys_of(by: str | Sequence[str], names: Sequence[str]) -> list[str]:
    """With their companions."""
    keys = []
    for key in [by] if isinstance(by, str) else by or ():
        if key not in names or key in BY_COLUMN or key == COVERED:
            labels = [name for name in names if name not in BY_COLUMN and not name.endswith(COVERED)]
            asking = {"category": "by_category", "from_m": "piece_m"}.get(key, f"by_{key}")
            remedy = f"; compute it with {asking}=" * (key in ("category", "from_m", "lane", "fuel", "stage"))
            raise SettingsError(f"by={key!r} is none of the table's labels {listed(labels)}{remedy}")
        companions = next((each for each in _COMPANIONS if key in each), (key,))
        keys += [name for name in companions if name in names]
    return list(dict.fromkeys(keys))


def as_table(result: TableLike | FilePath) -> pa.Table:
    """A result in any form as Arrow, with its amounts as floats, and with its metadata if it has any."""
    if isinstance(result, str | os.PathLike):
        result = _read(Path(result))
    given = dict(named_columns(result))
    if doubts := pairing_notes(given.items()):
        raise SourceError(doubts[0])
    given.pop("geometry", None)
    columns = dict(as_arrays(list(given.items()), given))
    if uneven := [
        name for name in given if name.removeprefix(_AGGREGATE) in BY_COLUMN and name not in columns
    ]:
        raise SourceError(f"the column {uneven[0]} does not have one number for each row")
    for name, column in columns.items():
        if name.removeprefix(_AGGREGATE) in (*BY_COLUMN, COVERED, "begin_s", "end_s", *DATA_TIMES):
            columns[name] = _amounts(name, column)
        else:
            labels = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
            columns[name] = labels.cast(pa.string()) if labels.type == pa.large_string() else labels
    metadata = dict(result.schema.metadata or {}) if isinstance(result, pa.Table) else {}
    metadata.pop(b"pandas", None)  # it describes the columns as they were
    return pa.table(columns, metadata=metadata)


def _read(path: Path) -> pa.Table:
    from pyarrow import feather, parquet

    from streamsvc.analysis.compare.sources import file_source

    if not path.is_file():
        raise SourceError(f"there is no file {path}")
    if reader := {".parquet": parquet.read_table, ".arrow": feather.read_table}.get(path.suffix.lower()):
        try:
            return reader(path)
        except pa.ArrowException as error:
            raise SourceError(f"{path} cannot be read: {error}") from error
    return pa.concat_tables(file_source(path).windows())


def _amounts(name: str, column: pa.Array) -> pa.Array:
    values = floats(as_numbers(column))
    may_lack = name.removeprefix(_AGGREGATE) in BY_COLUMN and name != "vehicle_s"
    if np.isinf(values).any() or (np.isnan(values).any() and not may_lack):
        raise SourceError(f"the column {name} has a cell that is empty or not a usable number")
    return from_numpy(values, np.isnan(values))


def _sums(table: pa.Table, groups: Groups, amounts: list[str], prefix: str = "") -> dict[str, pa.Array]:
    if "vehicle_s" not in table.column_names:
        raise SourceError(
            "totals needs the column vehicle_s, as in a result of windows, trips or grid; "
            "rates do not add up, so take trips for each vehicle's amounts"
        )
    names = [name for name in (*amounts, COVERED) if prefix + name in table.column_names]
    columns = {"vehicle_s": table["vehicle_s"]} | {name: table[prefix + name] for name in names}
    return as_columns(add_up(pa.table(columns), groups.add))


def _data_times(table: pa.Table, groups: Groups) -> dict[str, pa.Array]:
    """Rows of several runs may cover different parts of one window."""
    columns = {}
    for name, outermost in zip(DATA_TIMES, (np.fmin, np.fmax), strict=True):
        times_s = np.full(len(groups.labels["begin_s"]), np.nan)
        outermost.at(times_s, groups.of_row, floats(whole(table[name])))
        columns[name] = from_numpy(times_s)
    return columns


def _without_overlap(table: pa.Table, groups: Groups) -> pa.Table:
    """Rolling windows hold each step several times, and those that tile the time hold it once."""
    begins_ms, ends_ms = (_milliseconds(table[name]) for name in ("begin_s", "end_s"))
    order = np.lexsort((ends_ms, begins_ms, groups.of_row))
    group, begin_ms, end_ms = groups.of_row[order], begins_ms[order], ends_ms[order]
    is_another = (np.diff(group) == 0) & ((np.diff(begin_ms) != 0) | (np.diff(end_ms) != 0))
    if not (is_another & (begin_ms[1:] < end_ms[:-1])).any():
        return table
    window_ms, *other_lengths = np.unique(ends_ms - begins_ms).tolist()
    every_ms = math.gcd(*np.unique(begins_ms).tolist())
    if other_lengths or window_ms % every_ms or "vehicle_s" not in table.column_names:
        raise StreamsvcError(OVERLAP)
    tiles, time_s = begins_ms % window_ms == 0, floats(whole(table["vehicle_s"]))
    # This fails where some windows have been filtered out, or have yet to close.
    if not np.allclose(groups.add(time_s * tiles) * (window_ms // every_ms), groups.add(time_s), 1e-9, 0):
        raise StreamsvcError(OVERLAP)
    return table.filter(from_numpy(tiles))


def _milliseconds(times_s: pa.ChunkedArray) -> Numbers:
    return np.round(1000 * floats(whole(times_s))).astype(np.int64)
