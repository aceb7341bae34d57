"""A Vissim vehicle record (`.fzp`): the text above its rows, and the rows.

Vissim 6 and later write `$VISION`, comments that start with `*`, and `$VEHICLE:` before the column
names. Earlier versions write plain title lines and padded names. Both explain each column in a legend.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame, as_numbers
from streamsvc_drivers.units import unit_named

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
