"""Quantities from the one table reader: found by their titles, converted, and held to a plausible range."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError, listed
from streamsvc_drivers.files.sheet import Sheet
from streamsvc_drivers.frame import as_arrays, named_columns, pairing_notes
from streamsvc_drivers.titles import Heading, name_and_unit
from streamsvc_drivers.units import convert, convertible, plain_name

Flags = NDArray[np.bool_]

_MISSING_CODES = (
    -99999, -9999, -9999.9, -999, -999.9, -99, -99.9, -9, -1, 99, 99.9, 999, 999.9, 9999, 9999.9, 99999,
)  # fmt: skip
_MOST_STRAY_SHARE = 0.25  # more values out of range than this mean another unit


class Quantity(NamedTuple):
    title: str  # our own, which ends in the unit
    lowest: float = -np.inf
    highest: float = np.inf
    aliases: str = ""  # a pattern for other names, without their unit

    @property
    def unit(self) -> str:
        return name_and_unit(self.title)[1]


class Columns:
    """A file or a data frame. If it `is_strict`, a value out of range is an error, and else missing."""

    def __init__(self, given: Any, name: str = "the table", is_strict: bool = False) -> None:
        self.is_file, self.is_strict = isinstance(given, str | os.PathLike), is_strict
        self.name = os.fspath(given) if self.is_file else name
        self._notes: list[str] = []
        with self._own_remedies():
            cells = None if self.is_file else as_batch(given, name, self._notes)
            self._sheet = Sheet(Path(self.name), Options(), cells)
        self.headings = self._sheet.find(".*")

    def __len__(self) -> int:
        return len(self._sheet)

    @property
    def notes(self) -> list[str]:
        notes = dict.fromkeys([*self._sheet.notes, *self._notes])
        return [f"{Path(self.name).name}: {note}" for note in notes]

    @property
    def unread(self) -> list[str]:
        """The table reader's notes on the rows and cells that it left out."""
        return [note for note in self._sheet.notes if re.search("skipped|invalid|cut off|not numbers", note)]

    def note(self, text: str) -> None:
        self._notes.append(text)

    def error(self, text: str) -> StreamsvcError:
        return StreamsvcError(f"{self.name}: {text}")

    def lacks(self, what: str) -> StreamsvcError:
        titles = [each.title for each in self.headings]
        return self.error(f"it needs {what}; its columns with values are {listed(titles) or 'none'}")

    def refuse(self, rows: Flags, cause: str) -> None:
        if rows.any():
            others = f" (and {rows.sum() - 1:,} more)" if rows.sum() > 1 else ""
            raise self.error(f"row {rows.argmax() + 1}{others} {cause}")

    def titled(self, *patterns: str) -> Heading | None:
        """The first column with values whose whole plain title matches, by the first pattern that can."""
        found = (
            each for one in patterns for each in self.headings if re.fullmatch(one, plain_name(each.title))
        )
        return next(found, None)

    def find(self, quantity: Quantity) -> Heading | None:
        own = [each for each in self.headings if plain_name(each.title) == quantity.title]
        found = own or [each for each in self.headings if re.fullmatch(quantity.aliases or "$.", each.name)]
        if found[1:]:
            self.note(
                f"read '{found[0].title}' as {quantity.title}, not {listed([e.title for e in found[1:]])}"
            )
        empty = (each for each in self._sheet.headings if plain_name(each.title) == quantity.title)
        return found[0] if found else next(empty, None)

    def cells(self, heading: Heading) -> pa.Array:
        return self._sheet.cells(heading)

    def texts(self, heading: Heading | None) -> list[str]:
        texts = self._sheet.texts(heading).to_pylist() if heading else [""] * len(self)
        return [(text or "").strip() for text in texts]

    def plain(self, heading: Heading, quietly: bool = False) -> Floats:
        """As the file has them. Unless read `quietly`, cells that are no numbers are noted."""
        noted = len(self._sheet.notes)
        with self._own_remedies():
            values = self._sheet.numbers(heading)
        if quietly:
            del self._sheet.notes[noted:]
        return values

    def numbers(self, quantity: Quantity) -> Floats:
        """NaN where there is none. A column without a unit is in that of the quantity."""
        if not (heading := self.find(quantity)):
            return np.full(len(self), np.nan)
        return self.checked(quantity, heading, self.plain(heading), heading.unit or quantity.unit)

    def required(self, quantity: Quantity, default: float = np.nan) -> Floats:
        """With a value in every row. No code stands for a missing one."""
        heading, values = self.find(quantity), np.full(len(self), default)
        if heading:
            given = self.converted(
                quantity, heading, self.plain(heading, True), heading.unit or quantity.unit
            )
            is_empty = np.array([text.lower() in ("", "nan") for text in self.texts(heading)])
            values = np.where(is_empty, default, given)
        elif np.isnan(default):
            raise self.lacks(f"a column {quantity.title}")
        self.refuse(np.isnan(values), f"has no number for {quantity.title}")
        self._refuse_outside(quantity, values, (values < quantity.lowest) | (values > quantity.highest))
        return values

    def converted(self, quantity: Quantity, heading: Heading, values: Floats, unit: str) -> Floats:
        if not quantity.unit:
            return values
        if not convertible(unit, quantity.unit):
            raise self.error(
                f"column '{heading.title}' is in {unit}, which cannot be read as {quantity.title}"
            )
        return convert(values, unit, quantity.unit)

    def checked(self, quantity: Quantity, heading: Heading, plain: Floats, unit: str) -> Floats:
        """In the quantity's unit. A code such as -999 is missing where it cannot be a value."""
        values = self.converted(quantity, heading, plain, unit)
        is_outside = (values < quantity.lowest) | (values > quantity.highest)
        is_stray = is_outside & (~is_code(plain) | ((plain == -1) & self.is_strict))
        if is_stray.any():
            example = f"such as {plain[is_stray][0]:g} in row {is_stray.argmax() + 1}"
            if is_stray.sum() > max(_MOST_STRAY_SHARE * np.isfinite(plain).sum(), 1):
                raise self.error(
                    f"column '{heading.title}' has {is_stray.sum():,} values that cannot be in "
                    f"{unit or 'range'}, {example}; put its true unit in the title, and leave gaps empty"
                )
            self._refuse_outside(quantity, values, is_stray & self.is_strict)
            self.note(f"took {is_stray.sum():,} impossible values of '{heading.title}' as missing, {example}")
        return np.where(is_outside, np.nan, values)

    def _refuse_outside(self, quantity: Quantity, values: Floats, rows: Flags) -> None:
        span = f"{quantity.lowest:g} to {quantity.highest:g}"
        self.refuse(rows, f"has {quantity.title} {values[rows.argmax()]:g}, but it must be from {span}")

    @contextmanager
    def _own_remedies(self) -> Iterator[None]:
        """The table reader advises flags that apply to samples only."""
        try:
            yield
        except DriverError as error:
            remedy = "; write it with more or fewer than three decimals, and no thousands mark"
            raise StreamsvcError(re.sub("; give --decimal.*", remedy, str(error))) from error


def is_code(plain: Floats) -> Flags:
    return np.isin(plain, _MISSING_CODES)


def as_batch(given: Any, name: str, notes: list[str] | None = None) -> pa.RecordBatch:
    """Of a data frame, an Arrow table or a mapping of columns. An index with a meaning is a column.

    A doubt about how the columns pair goes to `notes`, and without those is an error.
    """
    if hasattr(given, "iloc") and given.ndim == 1:
        raise StreamsvcError(f"{name} is a series; give a data frame or a dictionary")
    if hasattr(given, "reset_index") and given.index.nlevels > 1:
        given = given.reset_index([each for each in given.index.names if each and each not in given.columns])
    elif hasattr(given, "reset_index") and (given.index.name or "time") not in given.columns:
        has_meaning = given.index.name is not None or given.index.dtype.kind == "M"
        given = given.rename_axis(given.index.name or "time").reset_index() if has_meaning else given
    columns = named_columns(given)
    for doubt in pairing_notes(columns):
        if notes is None:
            raise StreamsvcError(f"{name}: {doubt}")
        notes.append(doubt)
    arrays = dict(as_arrays(columns, {title for title, _ in columns}))
    rows = max(map(len, arrays.values()), default=0)
    for title, values in columns:
        if title not in arrays and hasattr(values, "__len__") and len(values) != rows:
            raise StreamsvcError(
                f"{name}: column '{title}' has {len(values)} values where others have {rows}"
            )
    if not rows:
        raise StreamsvcError(f"{name} has no rows")
    return pa.RecordBatch.from_pydict(arrays)
