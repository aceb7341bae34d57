"""Numbers as people and spreadsheets write them."""

# ruff: noqa: RUF001

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers.driver import Report
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import ABSENT, as_numbers, flags, floats, from_numpy, from_texts, to_numpy
from streamsvc_drivers.titles import Heading, Holds
from streamsvc_drivers.units import convert, convertible, unit_named

LONGEST_CELL = 80
DAMAGED = "?"  # every cell of a row that cannot be trusted

_NUMBER = re.compile(
    r"([+-]?)([.,]?\d(?:[\d.,]|[ '’](?=\d{3}))*)(e[+-]?\d+)?(-?) ?(.*)", re.ASCII | re.IGNORECASE
)
# 1,234 may be a thousand times 1.234.
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_CLOCK = re.compile(r"\d:\d\d|\d:\d:\d|^\d{8}T\d{6}|^\d{4}-\d\d-\d\d[T _]\d\d")
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?[-. ]+[^\W\d]{3,9}[-. ]+\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
)
_ANGLE = re.compile(
    r"([NSEW-]?) ?(\d+(?:\.\d+)?)[°: ]*(?:(\d+(?:\.\d+)?)['′: ]*)?(?:(\d+(?:\.\d+)?)[\"′' ]*)?([NSEW]?)"
)


def _parts(cell: str) -> tuple[str, str, str, str] | None:
    """Sign, digits with their marks, exponent and unit."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = f"-{cell[1:-1]}"
    found = _NUMBER.fullmatch(cell) if len(cell) < LONGEST_CELL else None
    if not found or (found[5] and not unit_named(found[5])):
        return None
    return found[1] + found[4], re.sub("[ '’]", "", found[2]), found[3] or "", unit_named(found[5])


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Holds:
    if cell.strip().lower() in ABSENT:
        return ""
    if len(cell) < LONGEST_CELL and _CLOCK.search(cell):
        return "times"
    if _DATE.fullmatch(cell.strip()):
        return "dates"
    return "numbers" if (parts := _parts(cell)) and _marks(parts[1]) else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) in ("numbers", "times", "dates")


def unit_in(cell: str) -> str:
    """`km_h` for `33 km/h`."""
    return parts[3] if (parts := _parts(cell)) else ""


def _marks(digits: str) -> str:
    """The decimal marks with which the digits make a number."""
    return "".join(mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(digits))


def evident_mark(cells: Iterable[str]) -> str:
    """The decimal mark that the cells show, or "" if they show none or both."""
    shown = {_marks(parts[1]) for cell in set(cells) if (parts := _parts(cell))} & set(_WITH_MARK)
    return shown.pop() if len(shown) == 1 else ""


def _only_possible_mark(digits: str, unit: str) -> str:
    """No vehicle goes at 1,234 km/h, and no engine runs at 1.234 rpm."""
    if unit in ("m_s", "km_h", "mph", "kn"):
        return digits[-4]
    return ".,".replace(digits[1], "") if unit in ("rpm", "1_min") and not digits[1].isdigit() else ""


def _degrees(cell: str) -> float:
    """`45.5N`, or degrees, minutes and seconds."""
    found = _ANGLE.fullmatch(unicodedata.normalize("NFKC", cell).strip().upper()[:LONGEST_CELL])
    if not found or not (found[4] or found[5] or found[1].isalpha() or "°" in cell):
        return math.inf  # 31:23.9 is what a spreadsheet leaves of 45:31:23.9
    size = sum(float(part or 0) / 60**place for place, part in enumerate(found.groups()[1:4]))
    return -size if {found[1], found[5]} & {"S", "W", "-"} else size


class Numbers:
    """Reads the text columns of one file. A cell that is no number becomes infinity."""

    def __init__(self, source: str, mark: str, report: Report) -> None:
        self._source, self._report = source, report
        self.mark = mark  # for cells that could be read either way; "" until the file shows it
        self._noted: set[str] = set()

    def read(self, heading: Heading, cells: pa.Array) -> pa.Array:
        if cells.type != pa.string():
            return as_numbers(cells)
        if self.mark == ".":
            with suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64())
        cells = pc.utf8_trim_whitespace(cells)
        mark = f"([{self.mark}][0-9]+)?" if self.mark else ""
        is_plain = pc.match_substring_regex(cells, f"^-?[0-9]+{mark}$")
        plain = pc.replace_substring(cells.filter(is_plain), ",", ".").cast(pa.float64())
        is_odd = flags(pc.invert(is_plain))
        odd = cells.filter(from_numpy(is_odd)).dictionary_encode()
        spellings = odd.dictionary.to_pylist()
        own_mark = evident_mark(spellings) or self.mark
        values = np.full(len(cells), math.nan)
        values[flags(is_plain)] = floats(plain)
        meant = np.array([self._number(heading, cell, own_mark) for cell in spellings])
        values[is_odd] = meant[to_numpy(odd.indices, np.int32)]
        return from_numpy(values, np.isnan(values))

    def learn(self, columns: Iterable[pa.Array]) -> None:
        """Look for the decimal mark in more of the file."""
        if not self.mark:
            marked = (each.filter(pc.match_substring_regex(each, "[.,]")).unique()[:1000] for each in columns)
            self.mark = evident_mark(cell for each in marked for cell in each.to_pylist())

    def _number(self, heading: Heading, cell: str, mark: str) -> float:
        if cell.lower() in ABSENT:
            return math.nan
        parts = _parts(cell)
        value = self._value(heading, *parts, mark) if parts else math.inf
        if math.isinf(value) and heading.name.rpartition("_")[2].startswith(("lat", "lon", "lng")):
            value = _degrees(cell)
        if math.isinf(value) and heading.title not in self._noted and cell != DAMAGED:
            self._noted.add(heading.title)
            example = cell[:LONGEST_CELL]
            self._report.note(f"column '{heading.title}' has cells that are not numbers, such as '{example}'")
        return value

    def _value(self, heading: Heading, sign: str, digits: str, exponent: str, unit: str, mark: str) -> float:
        marks = _marks(digits)
        if not marks or len(sign) > 1 or (unit and not convertible(unit, heading.unit)):
            return math.inf
        if _EITHER_WAY.fullmatch(digits):
            marks = digits[-4] if exponent else mark or _only_possible_mark(digits, heading.unit)
        if not marks:
            raise DriverError(
                f"{self._source}: {digits} in column '{heading.title}' may have a decimal mark or a "
                "thousands mark; give --decimal point or --decimal comma"
            )
        value = float(sign + digits.replace("," if marks[0] == "." else ".", "").replace(",", ".") + exponent)
        return convert(value, unit, heading.unit) if unit else value


def is_absent(cells: pa.Array) -> pa.Array:
    return pc.or_(cells.is_null(), pc.is_in(pc.utf8_lower(cells), from_texts(ABSENT)))
