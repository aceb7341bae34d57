"""Two results summed over the same time and place. Each is a stored run or a file of window rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.reports.page import aligned, figure
from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.tables import FORMATS, from_spreadsheet_text
from streamsvc.results.totals import COVERED, DATA_TIMES, TIMES, RunningSums
from streamsvc.store.reader import Reader, reading
from streamsvc.store.schema import FILE_NAME
from streamsvc.store.sums import complete_panes
from streamsvc_drivers.driver import Options, Report
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.frame import from_numpy
from streamsvc_drivers.units import plain_name

_TIMES = ("begin_s", "end_s")
_NEEDED = ("segment", *_TIMES, *TRAFFIC)
_NOT_ROWS = {"totals below the table", "lines of text"}  # what the table reader may skip without loss
_UNITS = ("_g", "_kwh", "_count")


class Source(NamedTuple):
    name: str
    window_s: float
    extent_s: tuple[float, float]
    has_ended: bool
    network: Network | None
    windows: Callable[[], Iterator[pa.Table]]  # of which no two overlap


def open_source(name: str, data: Path, stack: ExitStack) -> Source:
    """A file if there is one of this name, or else a run of the store."""
    if Path(name).is_file():
        return _of_file(Path(name))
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
    )


def _of_file(path: Path) -> Source:
    if path.name.lower().removesuffix(".gz").endswith((".xml", ".geojson")):
        raise StreamsvcError(f"{path}: compare reads window rows as one of {', '.join(FORMATS)}")
    report = Report(Options())
    batches = Batches(path, report)
    titles = {plain_name(title): title for title in reversed(batches.names)}
    if absent := [name for name in _NEEDED if name not in titles]:
        raise StreamsvcError(
            f"{path} has no column {absent[0]}; compare reads what `run -o` and `export` write"
        )
    numeric = [*_TIMES, *TRAFFIC] + [
        name
        for name in reversed(titles)
        if name in (COVERED, *DATA_TIMES) or (name.endswith(_UNITS) and not name.startswith("aggregate_"))
    ]
    labels = [name for name in ("segment", "category") if name in titles]
    is_csv = not path.name.lower().endswith((".parquet", ".arrow", ".json", ".jsonl"))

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
            table = pa.table(columns)
            yield table.filter(table["begin_s"].is_valid())  # the others are blank
        if any("is cut off" in note for note in report.notes):
            raise StreamsvcError(f"{path} is cut off, so its totals would be too low")
        if skipped := sorted(set(+report.skipped) - _NOT_ROWS):
            raise StreamsvcError(f"{path} has rows that cannot be read: {', '.join(skipped)}")

    window_ms, starts_ms = _spacing(path, tables())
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


HEADER = ("", "Baseline", "Scenario", "Change", "Per vehicle-km")  # of `total_rows`
SAME_DEMAND = 0.05  # a larger change in the distance driven is worth a warning

Row = dict[str, Any]


class Scope(NamedTuple):
    begin_s: float | None = None
    end_s: float | None = None
    segments: Sequence[str] = ()  # ids, patterns or street names; all if there are none


class Change(NamedTuple):
    """None is "no data"."""

    before: float | None
    after: float | None

    @property
    def difference(self) -> float | None:
        return None if self.before is None or self.after is None else self.after - self.before

    @property
    def share(self) -> float | None:
        return self.difference / abs(self.before) if self.before and self.difference is not None else None

    @property
    def percent(self) -> str:
        if self.share is None:
            return "no data" if self.difference is None else "new" if self.difference else "0.0%"
        return f"{self.share:+.1%}" if abs(self.share) >= 0.0005 else "0.0%"

    def per(self, divisor: "Change") -> "Change":
        pairs = zip(self, divisor, strict=True)
        return Change(*(value / by if by and value is not None else None for value, by in pairs))


@dataclass
class Side:
    name: str
    totals: Row
    segments: dict[str, Row]
    categories: dict[str, Row]  # none if the source does not tell them apart
    windows: pa.Table

    @property
    def extent_s(self) -> tuple[float, float]:
        return self.windows["data_begin_s"][0].as_py(), self.windows["data_end_s"][-1].as_py()


class Comparison:
    def __init__(self, sources: Sequence[Source], scope: Scope, network: Network | None = None) -> None:
        """`sources` are the baseline and the scenario. `network` stands in for theirs."""
        self.networks = [network] if network else [each.network for each in sources[::-1] if each.network]
        columns = ["segment", "street", "junction", "length_m"]
        self.places = {
            row["segment"]: row
            for each in self.networks[::-1]
            for row in each.segments.select(columns).to_pylist()
        }
        begins_s, ends_s = zip(*(source.extent_s for source in sources), strict=True)
        self.are_apart = max(begins_s) >= min(ends_s)
        # Runs that have ended are taken whole, since a slower scenario needs longer for the same trips.
        self._is_cut = not (self.are_apart or all(source.has_ended for source in sources))
        period_s = _period_s(sources, scope, min(ends_s) if self._is_cut else math.inf)
        self.sides = [_side(source, period_s, self._chooser(scope.segments)) for source in sources]
        shared = [name for name in self.sides[0].totals if name in self.sides[1].totals]
        self.quantities = [name for name in shared if name not in (*TRAFFIC, COVERED)]

        begins_s, ends_s = zip(*(side.extent_s for side in self.sides), strict=True)
        self.extent_s = min(begins_s), max(ends_s)
        extents_s = [side.extent_s if self.are_apart else self.extent_s for side in self.sides]
        self.hours = Change(*((end_s - begin_s) / 3600 for begin_s, end_s in extents_s))

    def _chooser(self, wanted: Sequence[str]) -> Callable[[str], bool] | None:
        @cache
        def is_chosen(segment: str) -> bool:
            names = segment, self.places.get(segment, {}).get("street", "")
            return any(name == each or fnmatchcase(name, each) for name in names for each in wanted)

        return is_chosen if wanted else None

    def total(self, amount: str) -> Change:
        return Change(*(side.totals[amount] for side in self.sides))

    def by(self, label: str, amount: str) -> dict[str, Change]:
        """`label` is "segments" or "categories". Where one side had no traffic, it emitted nothing."""
        groups: list[dict[str, Row]] = [getattr(side, label) for side in self.sides]
        return {
            name: Change(*(group[name][amount] if name in group else 0.0 for group in groups))
            for name in sorted({*groups[0], *groups[1]})
        }

    def total_rows(self) -> Iterator[tuple[str, Change, Change | None]]:
        """Each column's name with its change, and for emissions their change per vehicle-km."""
        distance_km = self.total("distance_km")
        hours = self.total("vehicle_s").per(Change(3600, 3600))
        for quantity in self.quantities:
            change = self.total(quantity)
            if any(change) or quantity != "electricity_kwh":
                yield quantity, change, change.per(distance_km)
        yield "distance_km", distance_km, None
        yield "vehicle_h", hours, None
        yield "speed_km_h", distance_km.per(hours), None

    def text(self) -> str:
        rows = [
            [name, *map(figure, change), change.percent, per_km.percent if per_km else ""]
            for name, change, per_km in self.total_rows()
        ]
        return "\n".join([*aligned([list(HEADER), *rows]), *self.cautions()])

    def cautions(self) -> Iterator[str]:
        if self.are_apart:
            yield "The two share no time, so each is taken whole. Compare them per vehicle-km."
        if self._is_cut:
            yield f"A run has not ended, so both are compared up to {self.extent_s[1]:,.0f} s."
        if abs(driven := self.total("distance_km").share or 0) > SAME_DEMAND:
            yield f"The distance driven differs by {driven:+.1%}. Compare per vehicle-km too."
            first, last = sorted(self.sides, key=lambda side: side.extent_s[1])
            if first.extent_s[1] < last.extent_s[1] and not self.are_apart:
                # Its last window is no like period if it covers only a part of that.
                (final,) = first.windows[-1:].to_pylist()
                end_s = final["end_s" if final["data_end_s"] == final["end_s"] else "begin_s"]
                hint = f"add --end {end_s:.0f}" if end_s > first.extent_s[0] else "use a shorter --window"
                yield f"{first.name} ends earlier; for a like period, {hint}."
        for side in self.sides:
            if (share := side.totals[COVERED]) < 0.9995:
                yield f"In {side.name}, some pollutants are known for only {share:.1%} of the traffic."


def _period_s(sources: Sequence[Source], scope: Scope, complete_s: float) -> tuple[float, float]:
    """Bounds at which no window of either source is cut."""
    step_ms = math.lcm(*(round(1000 * source.window_s) for source in sources))
    for flag, time_s in (("--begin", scope.begin_s), ("--end", scope.end_s)):
        if time_s is not None and not (math.isfinite(time_s) and round(1000 * time_s) % step_ms == 0):
            raise StreamsvcError(
                f"{flag} must be a multiple of {step_ms / 1000:g} s, so that it cuts no window"
            )
    if math.isfinite(complete_s):
        complete_s = round(1000 * complete_s) // step_ms * step_ms / 1000
    return (
        -math.inf if scope.begin_s is None else scope.begin_s,
        complete_s if scope.end_s is None else min(scope.end_s, complete_s),
    )


def _side(source: Source, period_s: tuple[float, float], is_chosen: Callable[[str], bool] | None) -> Side:
    places, windows = RunningSums(["segment", "category"]), RunningSums(TIMES)
    for rows in source.windows():
        rows = rows.filter(
            pc.and_(pc.greater_equal(rows["begin_s"], period_s[0]), pc.less_equal(rows["end_s"], period_s[1]))
        )
        if is_chosen:
            chosen = list(filter(is_chosen, rows["segment"].unique().to_pylist()))
            rows = rows.filter(pc.is_in(rows["segment"], pa.array(chosen, pa.string())))
        places.add(rows)
        windows.add(rows)
    if not windows:
        where = " on the chosen segments" if is_chosen else ""
        when = "" if period_s == (-math.inf, math.inf) else " in the time that is compared"
        raise StreamsvcError(f"{source.name} has no traffic{where}{when}")
    (totals,) = places.by().to_pylist()
    segments = {row["segment"]: row for row in places.by("segment").to_pylist()}
    by_category = places.by("category").to_pylist() if "category" in rows.column_names else []
    categories = {row["category"]: row for row in by_category}
    return Side(source.name, totals, segments, categories, windows.by(*TIMES))
