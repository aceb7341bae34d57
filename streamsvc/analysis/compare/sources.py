"""Window rows to compare, from a stored run or a file."""

import glob
import math
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.pipeline.trust import Shares
from streamsvc.results.tables import FORMATS, from_spreadsheet_text
from streamsvc.results.totals import COVERED, DATA_TIMES
from streamsvc.store.reader import Reader, reading
from streamsvc.store.schema import FILE_NAME
from streamsvc.store.sums import complete_panes
from streamsvc_drivers.driver import Options, Report
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.frame import floats, from_numpy, whole
from streamsvc_drivers.units import plain_name

KINDS = ("category", "fuel", "stage")  # the labels that tell vehicles apart
PIECE = ("from_m", "to_m")
_TIMES = ("begin_s", "end_s")
_NEEDED = ("segment", *_TIMES, *TRAFFIC)
_NOT_ROWS = {"totals below the table", "lines of text"}  # what the table reader may skip without loss
_CHANCE_COPIES = 0.01  # of the rows, as where a label was dropped
_UNITS = ("_g", "_kwh", "_count")


class Source(NamedTuple):
    name: str
    window_s: float
    extent_s: tuple[float, float]
    has_ended: bool
    network: Network | None
    windows: Callable[[], Iterator[pa.Table]]  # of which no two overlap
    settings: dict[str, Any] | None = None  # only a stored run tells them
    trust: Shares | None = None  # a file does not tell it


def names_in(side: str, data: Path) -> list[str]:
    """One file or run, a list of them with commas, or the files that match a pattern, as 9 before 10."""
    if Path(side).is_file():
        return [side]
    if (data / FILE_NAME).is_file():
        with reading(data) as store:
            if store.find(side):
                return [side]
    if "," in side:
        return [name for each in side.split(",") for name in names_in(each, data)]
    return sorted(glob.glob(side), key=_numbers_in_order) or [side]  # noqa: PTH207


def _numbers_in_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def open_source(name: str, data: Path, stack: ExitStack) -> Source:
    """A file if there is one of this name, or else a run of the store."""
    if Path(name).is_file():
        return file_source(Path(name))
    if (data / FILE_NAME).is_file():
        store = stack.enter_context(reading(data))
        if store.find(name) or not name.lower().endswith(tuple(FORMATS)):
            return _of_run(store, name)
    raise StreamsvcError(f"{name} is neither a file nor a run in the store {data} (see --data)")


def _of_run(store: Reader, name: str) -> Source:
    run = store.run(name)
    window_s, pane_s = run.settings["window_s"], run.grid.pane_us / 1e6
    if not (panes := complete_panes(store, run)):
        raise StreamsvcError(f"the run {name!r} has no results yet")
    return Source(
        name,
        window_s,
        (panes.start * pane_s, panes.stop * pane_s),
        run.status.state == "ended",
        store.network(run.id),
        lambda: store.windows(run, run.grid_for(window_s), by_category=True),
        run.settings,
        run.status.trust,
    )


def file_source(path: Path, table: pa.RecordBatch | None = None) -> Source:
    """`path` only names a `table` that is in memory."""
    if path.name.lower().removesuffix(".gz").endswith((".xml", ".geojson")):
        raise StreamsvcError(f"{path}: streamsvc reads window rows as one of {', '.join(FORMATS)}")
    report = Report(Options())
    batches = Batches(path, report, table)
    titles = {plain_name(title): title for title in reversed(batches.names)}
    if absent := [name for name in _NEEDED if name not in titles]:
        raise StreamsvcError(f"{path} has no column {absent[0]}; give what `run -o` and `export` write")
    numeric = [*_TIMES, *TRAFFIC] + [
        name
        for name in reversed(titles)
        if name in (COVERED, *DATA_TIMES, *PIECE)
        or (name.endswith(_UNITS) and not name.startswith("aggregate_"))
    ]
    labels = [name for name in ("segment", "lane", "zone", *KINDS) if name in titles]
    is_csv = table is None and not path.name.lower().endswith((".parquet", ".arrow", ".json", ".jsonl"))

    def tables() -> Iterator[pa.Table]:
        for batch in batches.read([titles[name] for name in numeric], [titles[name] for name in labels]):
            if unusable := _unusable(batch.rename_columns([*numeric, *labels]), numeric):
                raise StreamsvcError(f"{path}: {unusable}")
            columns = {name: _numbers(batch[titles[name]]) for name in numeric}
            for name in labels:
                texts = batch[titles[name]].cast(pa.string()).fill_null("")
                columns[name] = from_spreadsheet_text(texts) if is_csv else texts
            for inner, bound in zip(DATA_TIMES, _TIMES, strict=True):  # release 0.1.0 did not write them
                columns.setdefault(inner, columns[bound])
            rows = pa.table(columns)
            yield rows.filter(rows["begin_s"].is_valid())  # the others are blank
        if any("is cut off" in note for note in report.notes):
            raise StreamsvcError(f"{path} is cut off, so its totals would be too low")
        if skipped := sorted(set(+report.skipped) - _NOT_ROWS):
            raise StreamsvcError(f"{path} has rows that cannot be read: {', '.join(skipped)}")

    window_ms, starts_ms = _spacing(path, _without_copies(path, tables()))
    overlapping = any(later - earlier < window_ms for earlier, later in pairwise(starts_ms))
    if overlapping and window_ms % math.gcd(*starts_ms):
        raise StreamsvcError(f"{path}: its windows overlap and do not add up; write it without --every")

    def windows() -> Iterator[pa.Table]:
        for table in tables():
            begins_ms = np.round(table["begin_s"].to_numpy() * 1000)
            yield table.filter(begins_ms % window_ms == 0) if overlapping else table

    extent_s = starts_ms[0] / 1000, (starts_ms[-1] + window_ms) / 1000
    return Source(str(path), window_ms / 1000, extent_s, True, None, windows)


def _numbers(cells: pa.Array) -> pa.Array:
    values = cells.to_numpy(zero_copy_only=False)
    return from_numpy(values, np.isnan(values))


def _unusable(batch: pa.RecordBatch, numeric: list[str]) -> str | None:
    values = {name: batch[name].to_numpy(zero_copy_only=False) for name in numeric}
    blank = np.isnan(list(values.values())).all(axis=0)
    for name, column in values.items():
        if (np.abs(column) > 1e30).any() or (
            name in (*_NEEDED, COVERED, *DATA_TIMES) and np.isnan(column[~blank]).any()
        ):
            return f"the column {name} has a cell that is empty or not a usable number"
    return None


def _without_copies(path: Path, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Raises after the last table. Rows that only share their window and place are parts of one sum."""
    hashes = [np.zeros(0, np.uint64)]
    for table in tables:
        mixed = np.zeros(len(table), np.uint64)
        for column in map(whole, table.columns):
            if column.type == pa.string():
                coded = column.dictionary_encode()
                own = np.array(list(map(hash, coded.dictionary.to_pylist())), np.int64)[coded.indices]
            else:
                own = floats(column).view(np.int64)
            mixed = (mixed ^ own.view(np.uint64)) * np.uint64(0x9E37_79B9_7F4A_7C15)
            mixed ^= mixed >> np.uint64(32)
        hashes.append(mixed)
        yield table
    (rows := np.concatenate(hashes)).sort()
    if (count := int((rows[1:] == rows[:-1]).sum())) > _CHANCE_COPIES * len(rows):
        raise StreamsvcError(
            f"{path}: {count:,} of its {len(rows):,} rows are copies of others, and would count twice; "
            "keep each row once, with all its labels"
        )


def _spacing(path: Path, tables: Iterator[pa.Table]) -> tuple[int, list[int]]:
    """The windows' length and their beginnings in order, in ms."""
    begins_ms: set[int] = set()
    lengths_ms: set[int] = set()
    for table in tables:
        lengths_s = pc.subtract(table["end_s"], table["begin_s"])
        begins_ms.update(round(1000 * time_s) for time_s in table["begin_s"].unique().to_pylist())
        lengths_ms.update(round(1000 * length_s) for length_s in lengths_s.unique().to_pylist())
    if not begins_ms:
        raise StreamsvcError(f"{path} has no rows")
    if len(lengths_ms) > 1 or min(lengths_ms) <= 0:
        raise StreamsvcError(f"{path}: its windows must all have one length, from begin_s to end_s")
    return lengths_ms.pop(), sorted(begins_ms)
