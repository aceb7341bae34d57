"""Aimsun Next's detailed trajectories, from its SQLite database or from its tables saved as CSV."""

import re
import sqlite3
from abc import abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.candidates import given_speed_unit
from streamsvc_drivers.frame import (
    FRAME_ROWS,
    ROW,
    Floats,
    Frame,
    as_numbers,
    floats,
    from_numpy,
    from_texts,
    joined,
    numbers,
)
from streamsvc_drivers.neighbours import speeds_m_s
from streamsvc_drivers.simulators.trajectories import (
    PEDESTRIAN,
    OneRun,
    evident_speed_unit,
    kind_named,
    lane_names,
)
from streamsvc_drivers.units import convert, plain_name

POINTS, VEHICLES, NAMES = "MIVEHDETAILEDTRAJECTORY", "MIVEHTRAJECTORY", "META_SUB_INFO"
_POINT_COLUMNS = (
    "did",
    "oid",
    "sid",
    "sectionid",
    "laneindex",
    "timesta",
    "time",
    "speed",
    "travelleddistance",
)
_COORDINATES = ("xcoord", "ycoord")
_TEXT = "oname"
_SAMPLED_ROWS = 100_000  # for telling the speed's unit

Points = dict[str, NDArray[Any]]


class Aimsun(Driver):
    """Aimsun writes one vehicle after another, so a replication is sorted in memory."""

    @abstractmethod
    def _table(self, name: str, columns: Sequence[str]) -> Iterator[Frame]:
        """Those of the columns that the table has, named in lower case. Nothing if there is no such table."""

    def frames(self) -> Generator[Frame, None, None]:
        run = OneRun(self)
        points = self._points(run)
        speed_m_s = self._speeds_m_s(points)
        labels = {"vehicle": points["oid"]}
        if "sectionid" in points:
            labels["segment"] = _sections(points["sectionid"], points["oid"])
            if "laneindex" in points:
                is_in_lane = (points["sectionid"] > 0) & (points["laneindex"] > 0)
                labels["lane"] = np.where(is_in_lane, points["laneindex"], np.nan)
        types = points["sid"] if "sid" in points else self._types_of(points["oid"], run.chosen)
        order = np.argsort(points["time"], kind="stable")
        if np.isfinite(types).any():
            labels["type"] = types
            walking = np.isin(types, self._describe(np.unique(types[np.isfinite(types)])))
            if walking.any():
                self.skipped["pedestrian"] = int(walking.sum())
                order = order[~walking[order]]
        else:
            self.notes.append(f"{self.source} comes without the table {VEHICLES}, so all vehicles are alike")
        for start in range(0, len(order), FRAME_ROWS):
            rows = order[start : start + FRAME_ROWS]
            self.progress = (start + len(rows)) / len(order)
            motion = {"time_s": from_numpy(points["time"][rows]), "speed_m_s": from_numpy(speed_m_s[rows])}
            named = {name: _names(ids[rows]) for name, ids in labels.items()}
            if "lane" in named:
                named["lane"] = lane_names(named["segment"], named["lane"])
            yield pa.record_batch(motion | named | {ROW: from_numpy(points[ROW][rows])})

    def _points(self, run: OneRun) -> Points:
        """One replication, by vehicle and then by time."""
        batches = [run.rows_of(batch, "did") for batch in self._table(POINTS, _POINT_COLUMNS + _COORDINATES)]
        run.report()
        if not any(batches):
            raise DriverError(
                f"{self.source} has no rows in {POINTS}; in Aimsun, store the detailed vehicle trajectories"
            )
        names = batches[0].schema.names
        points = {name: np.concatenate([numbers(batch, name) for batch in batches]) for name in names}
        del batches
        if "timesta" in points:
            points["time"] = points.pop("timesta")
        if not {"oid", "time"} <= points.keys():
            raise DriverError(f"{self.source}: {POINTS} lacks the column oid or timeSta")
        order = np.lexsort((points["time"], points["oid"]))
        order = order[~(np.isnan(points["time"]) & np.isnan(points["oid"]))[order]]  # empty rows
        if not len(order):
            raise DriverError(f"{self.source}: the columns oid and timeSta of {POINTS} are empty")
        for name in points:
            points[name] = points[name][order]
        return points | {ROW: order}

    def _speeds_m_s(self, points: Points) -> Floats:
        if "speed" not in points:
            if (derived := _moved_per_s(points)) is None:
                raise DriverError(f"{self.source}: {POINTS} has neither speeds nor positions")
            self.notes.append(f"{self.source} has no speeds: they were derived from the positions")
            return derived
        unit = given_speed_unit(self.options)
        if not unit:
            sample = {name: values[:_SAMPLED_ROWS] for name, values in points.items()}
            moved_per_s = _moved_per_s(sample)
            unit = None if moved_per_s is None else evident_speed_unit(sample["speed"], moved_per_s)
            if unit != "km_h":
                basis = f"{unit.replace('_', '/')}, which fits the distances" if unit else "km/h, unchecked"
                self.notes.append(f"the speed was read as {basis} (see --speed-unit)")
        return convert(points["speed"], unit or "km_h", "m_s")

    def _types_of(self, vehicles: Floats, run: float | None) -> Floats:
        """NaN for a vehicle that is not listed."""
        listed = [batch for batch in self._table(VEHICLES, ("did", "oid", "sid")) if len(batch)]
        if not listed or not {"oid", "sid"} <= set(listed[0].schema.names):
            return np.full(len(vehicles), np.nan)
        table = joined(listed)
        if run is not None and "did" in table.schema.names:
            table = table.filter(from_numpy(numbers(table, "did") == run))
        return floats(table["sid"].take(pc.index_in(from_numpy(vehicles), table["oid"])))

    def _describe(self, types: Floats) -> list[float]:
        """Note the kind of each type, and return the types that are pedestrians."""
        rows = [row for batch in self._table(NAMES, ("oid", _TEXT)) for row in batch.to_pylist()]
        names = {row.get("oid"): row.get(_TEXT) or "" for row in rows}
        unknown = []
        for number in types.tolist():
            if kind := kind_named(names.get(number, "")):
                self.types[f"{number:.0f}"] = kind
            else:
                unknown.append(f"{number:.0f} {names.get(number, '')}".strip())
        if unknown:
            self.notes.append(
                f"the kind of the vehicle types {', '.join(unknown[:20])} is not known: "
                "they count as cars unless --fleet lists their numbers"
            )
        return [float(number) for number, kind in self.types.items() if kind == PEDESTRIAN]


class AimsunDatabase(Aimsun):
    def _table(self, name: str, columns: Sequence[str]) -> Iterator[Frame]:
        try:
            uri = f"{Path(self.source).resolve().as_uri()}?mode=ro"
            with closing(sqlite3.connect(uri, uri=True)) as database:
                database.text_factory = lambda text: text.decode(errors="replace")
                yield from _rows(database, name, columns)
        except (sqlite3.Error, UnicodeError) as error:
            raise DriverError(f"cannot read {self.source}: {error}") from error


class AimsunCsv(Aimsun):
    def _table(self, name: str, columns: Sequence[str]) -> Iterator[Frame]:
        for path in [Path(self.source)] if name == POINTS else self._companions(name):
            batches = Batches(path, self)
            plain = {title: plain_name(title).replace("_", "") for title in batches.names}
            present = {title: column for title, column in plain.items() if column in columns}
            if present and (name == POINTS or columns[-1] in present.values()):
                text = [title for title, column in present.items() if column == _TEXT]
                for batch in batches.read([title for title in present if title not in text], text):
                    yield _typed({present[title]: batch[title] for title in batch.schema.names})
                return

    def _companions(self, name: str) -> list[Path]:
        """The files given for types, and those beside the source that are named after the table."""
        source = Path(self.source)
        wanted = {f"{name}.csv".lower(), re.sub(POINTS, name, source.name, flags=re.IGNORECASE).lower()}
        wanted.discard(source.name.lower())
        beside = [path for path in source.parent.iterdir() if path.name.lower() in wanted]
        return [*self.options.type_files, *sorted(beside, key=lambda path: -len(path.name))]


def _rows(database: sqlite3.Connection, name: str, columns: Sequence[str]) -> Iterator[Frame]:
    query = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND upper(name) = ?"
    if not database.execute(query, [name]).fetchone():
        return
    known = {row[1].lower() for row in database.execute(f"PRAGMA table_info({name})")}
    if present := [column for column in columns if column in known]:
        cursor = database.execute(f"SELECT {', '.join(present)} FROM {name}")
        while rows := cursor.fetchmany(FRAME_ROWS):
            yield _typed(dict(zip(present, map(_array, zip(*rows, strict=True)), strict=True)))


def _array(values: tuple[object, ...]) -> pa.Array:
    """SQLite lets any cell hold anything."""
    try:
        return from_numpy(np.array(values, float))
    except ValueError:
        return from_texts(["" if value is None else str(value) for value in values])


def _typed(columns: dict[str, pa.Array]) -> Frame:
    for name, cells in columns.items():
        columns[name] = cells.cast(pa.string()) if name == _TEXT else as_numbers(cells)
    return pa.record_batch(columns)


def _moved_per_s(points: Points) -> Floats | None:
    if "travelleddistance" in points:
        x, y = points["travelleddistance"], np.zeros(len(points["time"]))
    elif set(_COORDINATES) <= points.keys():
        x, y = (points[name] for name in _COORDINATES)
    else:
        return None
    return speeds_m_s(points["time"], x, y, np.unique(points["oid"], return_inverse=True)[1])


def _sections(sections: Floats, vehicles: Floats) -> Floats:
    """The table names no junctions, so a vehicle in one stays with the section that it left."""
    known = (sections > 0) | np.append(True, vehicles[1:] != vehicles[:-1])
    sections = sections[np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))]
    return np.where(sections > 0, sections, np.nan)


def _names(ids: Floats) -> pa.Array:
    absent = ~(np.abs(ids) < 2**53)
    return from_numpy(np.where(absent, 0, ids).astype(np.int64), absent).cast(pa.string())
