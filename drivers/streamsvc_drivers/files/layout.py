"""What the first lines of a text say about its table."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from streamsvc_drivers.columns import TEXT_COLUMNS
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.cells import evident_mark, kind_of, unit_in
from streamsvc_drivers.files.header import find_header, find_table, titles_a_drive
from streamsvc_drivers.files.headings import Field, Heading, heading, is_unit, stated_unit, with_unique_titles
from streamsvc_drivers.files.report import listed
from streamsvc_drivers.files.splitting import BLANKS, Row, find_separator, padded, rows_of, split
from streamsvc_drivers.files.vocabulary import meaning_of
from streamsvc_drivers.units import plain_name

LINES_SEARCHED = 1000
MOST_COLUMNS = 5000
_ROWS_JUDGED = 40  # at each end of the lines searched


@dataclass
class Layout:
    separator: str
    headings: list[Heading]
    header: list[Row]  # the row of names, then any of sources and units
    first_line: int  # of the data, from 0
    row_cells: int  # more than the headings if rows end in separators
    decimal_mark: str  # "" if the first rows do not show it
    fields: dict[str, Field]


def find_layout(lines: list[str], source: str) -> Layout:
    separator = find_separator(lines, titles_a_drive)
    rows = list(rows_of(lines, separator))
    if not any(map(any, rows)):
        raise DriverError(f"{source} is empty")
    if max(map(len, rows)) > MOST_COLUMNS:
        raise DriverError(f"{source} has more than {MOST_COLUMNS:,} columns")
    above, data = find_table(rows)
    body = [rows[number] for number in data[:_ROWS_JUDGED] + data[_ROWS_JUDGED:][-_ROWS_JUDGED:]]
    row_cells = max(Counter(map(len, body)).most_common(1), default=(0,))[0]
    header = find_header(above, rows)
    titles, sources, units = ([] if number is None else rows[number] for number in header)
    if header.names is not None:
        titles = _titles(lines[header.names], titles, separator, row_cells)
        _refuse_unnamed_cells(body, len(titles), source)
    width = len(titles) or max(map(len, body))
    columns = [[row[index] for row in body if index < len(row)] for index in range(width)]
    headings = list(map(_heading, *(padded(row, width) for row in (titles, units, sources)), columns))
    numeric = [cells for each, cells in zip(headings, columns, strict=True) if each.holds == "numbers"]
    return Layout(
        separator,
        with_unique_titles(headings),
        header=list(filter(None, (titles, sources, units))),
        first_line=max(filter(None, header), default=0) + 1 if above else data[0],
        row_cells=max(row_cells, width),
        decimal_mark=evident_mark(cell for cells in numeric for cell in cells),
        fields=dict(_fields(rows[: header.names or 0])),
    )


def _titles(line: str, cells: Row, separator: str, row_cells: int) -> Row:
    """Without a comment's mark. Between blanks, titles of several words show by wider gaps."""
    if separator != BLANKS:
        return [cells[0].lstrip("#/ ") or cells[0], *cells[1:]]
    line = line.strip().lstrip("# ")
    wide = re.split(r"\s{2,}|\t", line)
    return wide if len(wide) == row_cells else split(line, BLANKS) or cells


def _refuse_unnamed_cells(body: list[Row], width: int, source: str) -> None:
    longer = [row for row in body if any(row[width:])]
    if 2 * len(longer) > len(body):
        raise DriverError(
            f"{source} names {width} columns but has rows of {len(longer[0])} cells, such as "
            f"{listed(longer[0], 12)}; name every column, and with decimal commas separate by semicolons"
        )


def _heading(title: str, unit: str, source: str, cells: Row) -> Heading:
    kinds = Counter(kind for cell in cells if (kind := kind_of(cell)))
    found = heading(title, unit, source, kinds.most_common(1)[0][0] if kinds else "")
    meaning = meaning_of(found)
    if (
        found.holds != "numbers"
        or found.unit
        or (meaning and meaning.quantity in (*TEXT_COLUMNS, "lat", "lon"))
    ):
        return found
    return found._replace(unit=next(filter(None, map(unit_in, cells)), ""))


def _fields(rows: list[Row]) -> Iterator[tuple[str, Field]]:
    """From rows such as `Engine rated power,[kW],85` and `# StartTime = 10:15`."""
    for row in filter(any, rows):
        if not any(row[1:]):
            row = re.split(r":\s|=", row[0], maxsplit=1)
        if len(row) > 2 and is_unit(row[1]):
            yield plain_name(row[0]), Field(stated_unit(row[1]), row[2])
        elif len(row) > 1:
            yield plain_name(row[0]), Field("", row[1].strip())
