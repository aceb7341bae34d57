"""A whole table in memory, for readers that know which columns they want."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.driver import Options, Report
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import flags, floats, from_numpy
from streamsvc_drivers.titles import Heading
from streamsvc_drivers.units import convert, convertible


class Sheet:
    """Every column has a value for every row that is not blank."""

    def __init__(
        self,
        path: Path,
        options: Options,
        table: pa.RecordBatch | None = None,
        *,
        keeps_blank_rows: bool = True,
    ) -> None:
        """`path` only names a `table` that is in memory, which alone can keep its blank rows."""
        report = Report(options)
        self._batches = Batches(path, report, table)
        self.path, self.notes = path, report.notes
        self.headings, self.fields = self._batches.headings, self._batches.fields
        batches = list(self._batches.read([], self._batches.names))
        if not batches:
            raise DriverError(f"{path} has no rows")
        cells = pa.Table.from_batches(batches).combine_chunks().to_batches()[0]
        filled = [_filled(column) for column in cells.columns]
        is_whole = table is not None and keeps_blank_rows
        self._cells = cells if is_whole else cells.filter(from_numpy(np.logical_or.reduce(filled)))
        self._has_values = [column.any() for column in filled]
        self.notes += [f"skipped {count:,} {reason}" for reason, count in (+report.skipped).items()]

    def __len__(self) -> int:
        return len(self._cells)

    def find(self, pattern: str, unit: str | None = None) -> list[Heading]:
        """The columns with values whose whole name matches, and whose unit converts to `unit`."""
        return [
            heading
            for heading, has_values in zip(self.headings, self._has_values, strict=True)
            if has_values
            and re.fullmatch(pattern, heading.name)
            and (not unit or convertible(heading.unit, unit))
        ]

    def numbers(self, heading: Heading, unit: str | None = None) -> NDArray[np.float64]:
        """NaN where a cell is absent or unreadable. The latter is noted."""
        if unit and not convertible(heading.unit, unit):
            stated = f"is in {heading.unit}" if heading.unit else "has no unit"
            raise DriverError(f"{self.path}: column '{heading.title}' {stated}, where {unit} is needed")
        values = _finite(floats(self._batches.numbers(heading, self._cells[heading.title])))
        return convert(values, heading.unit, unit) if unit else values

    def cells(self, heading: Heading) -> pa.Array:
        """Text, or of the type that a table stored by column gives them."""
        return self._cells[heading.title]

    def texts(self, heading: Heading) -> pa.Array:
        return self.cells(heading).cast(pa.string())

    def seconds(self, heading: Heading) -> NDArray[np.float64]:
        """From numbers, clock times or dates."""
        times = Times(self._batches, heading)
        columns = {title: self._cells[title] for title in times.text}
        for each in (each for each in self.headings if each.title in times.numeric):
            columns[each.title] = self._batches.numbers(each, self._cells[each.title])
        return _finite(times.reader()(pa.record_batch(columns)))


def _filled(cells: pa.Array) -> NDArray[np.bool_]:
    return flags(pc.invert(is_absent(cells)) if cells.type == pa.string() else cells.is_valid())


def _finite(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isfinite(values), values, np.nan)
