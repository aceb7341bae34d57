"""PTV Vissim's vehicle record (`.fzp`), finished or still being written.

Vissim 6 and later write `$VISION`, comments that start with `*`, and `$VEHICLE:` before the column
names. Earlier versions write plain title lines and padded names. Both explain each column in a legend.
"""

import re
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.candidates import given_speed_unit
from streamsvc_drivers.files.opening import opened, utf8_chunks
from streamsvc_drivers.files.ordering import never_fall, sorted_by_time
from streamsvc_drivers.frame import (
    Frame,
    as_numbers,
    flags,
    from_numpy,
    from_texts,
    joined,
    numbers,
    vehicle_codes,
    without,
)
from streamsvc_drivers.neighbours import speeds_m_s, with_speeds
from streamsvc_drivers.simulators import trajectories
from streamsvc_drivers.simulators.trajectories import PEDESTRIAN, OneRun, kind_of
from streamsvc_drivers.units import convert, convertible, unit_named

LONGEST_HEADER_BYTES = 1 << 20

_LINK = r"(LANE|FS|FAHRSTREIFEN)\\(LINK|STRECKE|STR)"
_TYPE = r"(VEHTYPE|FZTYP|FAHRZEUGTYP)"
_FRONT = r"(COORDFRONT|KOORDVORNE?|KOORDVORDERK\w*?)"
# What each column is to us, by its new or old name in English or German.
_ROLES = {
    "run": r"SIMRUN(\\NO)?|SIMLAUF(\\NR)?",
    "time": r"SIMSE[CK]|SIMULATIONSSEKUNDE|T",
    "vehicle": r"NO|NR|NUMMER|VEHNR|FZNR",
    "speed": r"SPEED|GESCHW(INDIGKEIT)?|V|VMS",
    "accel": r"ACCEL(ERATION)?|BESCHL(EUNIGUNG)?|A",
    "grade": rf"({_LINK}\\)?(GRADIENT|STEIGUNG)|GRAD|STEIG",
    "link": rf"{_LINK}(\\N[OR])?|LINK|STRECKE|STR",
    "lane": r"LANE|FS|FAHRSTREIFEN",
    "lane_index": r"(LANE|FS|FAHRSTREIFEN)\\INDEX",
    "position": r"POS(ITION)?|X",
    "type": rf"{_TYPE}(\\N[OR])?|TYPE?",
    "type_name": rf"{_TYPE}\\?NAME",
    "category": rf"{_TYPE}\\(CATEGORY|KATEGORIE)",
    "front": _FRONT,
    **{axis.lower(): rf"({_FRONT}|WORLD|WELT){axis}" for axis in "XYZ"},
}
_MARK = re.compile(r"\$(VEHICLE|FAHRZEUG)\w*:", re.IGNORECASE)
_LINE = re.compile(rb"([^\r\n]*)[\r\n]")
LONGEST_LINE_BYTES = 1 << 20
_NUMERIC = ("run", "time", "speed", "accel", "position", "x", "y", "z")
_DECIMAL_POINTS = bytes.maketrans(b",", b".")


class Column(NamedTuple):
    place: int
    unit: str  # "" if the legend gives none that we know


class Header(NamedTuple):
    separator: str
    cells: int
    columns: dict[str, Column]  # by role
    model: str  # the name of the network's file, without its folder


def read_header(chunks: Iterator[bytes], source: str) -> tuple[Header, bytes]:
    """Takes chunks up to the line of column names. Returns what follows that line in the last of them."""
    text, start = b"", 0
    legend: dict[str, str] = {}
    for chunk in chunks:
        text += chunk
        while start < LONGEST_HEADER_BYTES and (match := _LINE.match(text, start)):
            line, start = match[1].decode(errors="replace").replace('"', "").strip("\ufeff \t"), match.end()
            if header := _header(line, legend, source):
                return header, text[start:]
            name, _, meaning = line.lstrip("* ").partition(":")
            legend[name.strip().upper()] = meaning
        if len(text) > LONGEST_HEADER_BYTES:
            break
    raise DriverError(f"{source} lacks the line of column names that a Vissim vehicle record has")


def _header(line: str, legend: dict[str, str], source: str) -> Header | None:
    marked = _MARK.match(line)
    separator = max(";\t,", key=line.count)
    if not marked and (line.startswith("*") or separator not in line):
        return None
    names = [name.strip().upper() for name in line[marked.end() if marked else 0 :].split(separator)]
    columns: dict[str, Column] = {}
    for place, name in enumerate(names):
        if role := next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None):
            columns.setdefault(role, Column(place, "m_s" if name == "VMS" else _unit(legend.get(name, ""))))
    if not marked and (len(columns) < 2 or not columns.keys() & {"time", "vehicle"}):
        return None
    for role, attribute in (("time", "Simulation second"), ("vehicle", "Number")):
        if role not in columns:
            raise DriverError(f"{source} was written without the vehicle attribute '{attribute}'")
    if not ({"speed", "front"} & columns.keys() or {"x", "y"} <= columns.keys()):
        raise DriverError(
            f"{source} was written without the vehicle attribute 'Speed' or 'Coordinates front'"
        )
    model = re.split(r"[\\/]", legend.get("FILE") or legend.get("DATEI", ""))[-1]
    return Header(separator, len(names), columns, model.strip(f" {separator}"))


def _unit(meaning: str) -> str:
    """The last bracket, since a description may hold brackets of its own."""
    brackets = re.findall(r"\[([^][]*)\]", meaning)
    return unit_named(brackets[-1]) if brackets else ""


def read_rows(chunks: Iterable[bytes], header: Header, driver: Driver) -> Iterator[Frame]:
    rest = b""
    for chunk in chunks:
        chunk = rest + chunk
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) + 1
        rest = chunk[end:]
        if len(rest) > LONGEST_LINE_BYTES:
            raise DriverError(f"{driver.source} has a line of more than {LONGEST_LINE_BYTES} bytes")
        yield from _batches(chunk[:end], header, driver)
    if rest.count(header.separator.encode()) + 1 == header.cells:
        yield from _batches(rest + b"\n", header, driver)
    elif rest.strip():
        driver.notes.append(
            f"{driver.source} is cut off; what it holds was read. If Vissim is still writing, use vissim://FILE"
        )


def _batches(lines: bytes, header: Header, driver: Driver) -> Iterator[Frame]:
    if not lines or lines.isspace():
        return
    if not lines.isascii():
        lines = lines.decode(errors="replace").encode()
    if b'"' in lines or (b"," in lines and header.separator != ","):
        lines = lines.translate(None if header.separator == "," else _DECIMAL_POINTS, b'"')
    try:
        table, misshapen = _parse(lines, header, _NUMERIC)
    except pa.ArrowInvalid:  # a cell is not a number, so judge each by itself
        table, misshapen = _parse(lines, header, ())
    if misshapen:
        driver.skipped["wrong number of cells"] += misshapen
    for batch in table.combine_chunks().to_batches():
        columns = {role: _column(role, batch[role]) for role in header.columns}
        if "front" in columns:
            columns |= _coordinates(columns.pop("front"))
        batch = pa.record_batch(columns)
        # Rows of separators alone, as spreadsheets leave them.
        yield batch.filter(pc.cast(pc.binary_length(batch["vehicle"]), pa.bool_()))


def _parse(lines: bytes, header: Header, numeric: tuple[str, ...]) -> tuple[pa.Table, int]:
    misshapen = 0

    def skip(row: pyarrow.csv.InvalidRow) -> str:
        nonlocal misshapen
        misshapen += row.text.strip()[:1] not in ("", "*")
        return "skip"

    role_at = {column.place: role for role, column in header.columns.items()}
    table = pyarrow.csv.read_csv(
        pa.BufferReader(lines),
        pyarrow.csv.ReadOptions(
            column_names=[role_at.get(place, str(place)) for place in range(header.cells)],
            use_threads=False,
            block_size=len(lines) + 1,
        ),
        pyarrow.csv.ParseOptions(delimiter=header.separator, quote_char=False, invalid_row_handler=skip),
        pyarrow.csv.ConvertOptions(
            include_columns=list(header.columns),
            column_types={role: pa.float64() if role in numeric else pa.string() for role in header.columns},
        ),
    )
    return table, misshapen


def _column(role: str, cells: pa.Array) -> pa.Array:
    if role == "grade":
        return _numbers(pc.ascii_trim(cells, " %"))
    return _numbers(cells) if role in _NUMERIC else pc.ascii_trim_whitespace(cells)


def _numbers(cells: pa.Array) -> pa.Array:
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return as_numbers(cells)


def _coordinates(points: pa.Array) -> dict[str, pa.Array]:
    """From `x y z` in one cell."""
    parts = pc.list_slice(pc.ascii_split_whitespace(points), 0, 3, return_fixed_size_list=True)
    return {axis: _numbers(pc.list_element(parts, index)) for index, axis in enumerate("xyz")}


CHUNK_BYTES = 1 << 22
MOST_TYPES = 10_000
LONGEST_INTERVAL_S = 30.0
IDLE_S = 60.0
POLL_S = 0.1


class Vissim(Driver):
    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.path = Path(source)

    def frames(self) -> Generator[Frame, None, None]:
        with closing(self._chunks()) as chunks:
            header, rest = read_header(chunks, self.source)
            self._read_model(header)
            run = OneRun(self)
            rows = (run.rows_of(batch, "run") for batch in read_rows(chain([rest], chunks), header, self))
            yield from self._samples(header, filter(len, rows))
            run.report()

    def _chunks(self) -> Generator[bytes, None, None]:
        with opened(self.path) as file:
            for chunk in utf8_chunks(file, CHUNK_BYTES):
                self.progress = file.progress
                yield chunk

    def _read_model(self, header: Header) -> None:
        beside = trajectories.model_beside(self.path, header.model)
        for model in self.options.type_files or filter(None, [beside]):
            self.types.update(trajectories.read_types(model))
        if header.columns.keys() & {"link", "lane"}:
            self.network = beside
        else:
            self.note(f"{self.source} lacks the vehicle attribute Lane\\Link\\No, so it has no segments")
        if not header.columns.keys() & {"type", "type_name"}:
            self.notes.append(f"{self.source} lacks the attribute 'Vehicle type', so all vehicles are alike")
        elif not self.types and not header.columns.keys() & {"type_name", "category"}:
            self.types.update(
                {number: kind_of(name, "") for number, name in trajectories.USUAL_TYPES.items()}
            )
            self.notes.append(
                "vehicle types were taken to be Vissim's usual ones (100 car, 200 lorry, 300 bus); "
                "give the model with --types MODEL.inpx"
            )

    def _samples(self, header: Header, rows: Iterator[Frame]) -> Iterator[Frame]:
        first, rows = _looked_ahead(rows)
        if first is None:
            return
        units = {role: column.unit for role, column in header.columns.items()}
        if "speed" in units:
            units["speed"] = self._speed_unit(first, units["speed"])
        frames: Iterator[Frame] = (self._frame(batch, units) for batch in rows)
        if not self.live and not never_fall([numbers(first, "time")]):  # sorted by vehicle
            frames = sorted_by_time(frames)
        if "speed" in units:
            yield from frames
            return
        self.notes.append(f"{self.source} has no speeds: they were derived from the coordinates")
        for frame in with_speeds(frames, 2.5 * _interval_s(first)):
            yield frame.drop_columns(["x_m", "y_m"])

    def _speed_unit(self, first: Frame, in_legend: str) -> str:
        if unit := given_speed_unit(self.options) or (in_legend if convertible(in_legend, "m_s") else None):
            return unit
        axes = [numbers(first, role) for role in ("x", "y", "position") if role in first.schema.names][:2]
        if axes:
            x, y = axes if len(axes) == 2 else (axes[0], np.zeros(len(first)))
            moved_per_s = speeds_m_s(numbers(first, "time"), x, y, vehicle_codes(first))
            unit = trajectories.evident_speed_unit(numbers(first, "speed"), moved_per_s)
        if not unit:
            raise DriverError(f"{self.source}: the legend gives no unit for the speed; give --speed-unit")
        self.notes.append(f"the speed has no unit, and fits the positions as {unit.replace('_', '/')}")
        return unit

    def _frame(self, batch: Frame, units: dict[str, str]) -> Frame:
        def converted(role: str, to: str) -> pa.Array:
            unit = units.get(role, "")
            if not convertible(unit, to):
                return batch[role]
            return from_numpy(convert(numbers(batch, role), unit, to))

        roles = set(batch.schema.names)
        columns = {"time_s": batch["time"], "vehicle": batch["vehicle"]}
        if "speed" in roles:
            columns["speed_m_s"] = converted("speed", "m_s")
            if convertible(units.get("accel", ""), "m_s2"):
                columns["accel_m_s2"] = converted("accel", "m_s2")
        else:
            columns |= {"x_m": converted("x", "m"), "y_m": converted("y", "m")}
        if "grade" in roles:
            columns["grade_pct"] = batch["grade"]
        elif "z" in roles:
            columns["altitude_m"] = converted("z", "m")
        if "link" in roles:
            columns["segment"] = _by_value(batch["link"], r"^(\d+)\b.*")
        elif "lane" in roles:  # LINK-LANE. Old versions have only the lane's index under this name.
            columns["segment"] = _by_value(batch["lane"], r"^(?:(\d+)\s*[-:].*|.*)")
        if "segment" in columns and (role := next(filter(roles.__contains__, ("lane_index", "lane")), None)):
            indices = _by_value(batch[role], r"^(?:.*\D)?(\d*)$")
            columns["lane"] = trajectories.lane_names(columns["segment"], indices)
        if "position" in roles and "segment" in columns:
            columns["position_m"] = converted("position", "m")
        if not roles & {"type", "type_name"}:
            return pa.record_batch(columns)
        columns["type"] = _by_value(batch["type"], r"^(\d+):.*") if "type" in roles else batch["type_name"]
        self._learn_types(columns["type"], batch)
        return self._without_pedestrians(pa.record_batch(columns))

    def _learn_types(self, types: pa.Array, batch: Frame) -> None:
        """From the record's own columns, for the types that no model described."""
        for name in pc.unique(types).to_pylist():
            if name not in self.types and len(self.types) < MOST_TYPES:
                row = batch.slice(pc.index(types, from_texts([name])[0]).as_py(), 1).to_pylist()[0]
                called = row.get("type_name") or row.get("type", "")
                self.types[name] = kind_of(row.get("category", ""), called)

    def _without_pedestrians(self, frame: Frame) -> Frame:
        walkers = from_texts([name for name, kind in self.types.items() if kind == PEDESTRIAN])
        return without(frame, flags(pc.is_in(frame["type"], walkers)), self.skipped, "pedestrian")


class VissimLive(Vissim):
    """Follows a record as it grows. Vissim marks no end, so a file that rests for `idle_s` is over."""

    live = can_wait = True

    def __init__(self, source: str, options: Options) -> None:
        path, _, self._query = source.removeprefix("vissim://").partition("?")
        super().__init__(path, options)

    def _chunks(self) -> Generator[bytes, None, None]:
        idle_s, read_bytes = self._idle_s(), 0
        deadline = time.monotonic() + idle_s
        while not self.path.exists() and time.monotonic() < deadline:
            time.sleep(POLL_S)
        with opened(self.path) as file:
            deadline = time.monotonic() + idle_s
            while True:
                if chunk := file.read(CHUNK_BYTES):
                    read_bytes += len(chunk)
                    yield chunk
                    deadline = time.monotonic() + idle_s
                elif time.monotonic() > deadline:
                    return
                elif self.path.stat().st_size < read_bytes:
                    raise DriverError(f"{self.path} was started anew while it was being read")
                else:
                    time.sleep(POLL_S)

    def _idle_s(self) -> float:
        if not (given := re.fullmatch(r"(idle_s=(\d+\.?\d*))?", self._query)):
            raise DriverError(f"expected vissim://FILE or vissim://FILE?idle_s=SECONDS, not ?{self._query}")
        return float(given[2] or IDLE_S)


def _looked_ahead(batches: Iterator[Frame]) -> tuple[Frame | None, Iterator[Frame]]:
    """The rows up to the third time step at least, and all the batches."""
    held: list[Frame] = []
    times_s: set[float] = set()
    for batch in batches:
        held.append(batch)
        times_s.update(np.unique(np.nan_to_num(numbers(batch, "time")))[:3].tolist())
        if len(times_s) > 2:
            break
    return joined(held) if held else None, chain(held, batches)


def _interval_s(first: Frame) -> float:
    """Between the times at which Vissim recorded."""
    times_s = numbers(first, "time")
    with np.errstate(over="ignore"):
        intervals_s = np.diff(np.unique(times_s[np.isfinite(times_s)]))
    return min(float(np.median(intervals_s)), LONGEST_INTERVAL_S) if len(intervals_s) else 1.0


def _by_value(cells: pa.Array, pattern: str) -> pa.Array:
    """Each cell that matches, cut down to the pattern's group. Few cells differ, so each is matched once."""
    encoded = cells.dictionary_encode()
    return pc.replace_substring_regex(encoded.dictionary, pattern, r"\1").take(encoded.indices)
