"""The columns of any table as Arrow batches, and the tables that are stored by column."""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers.cores import core_count
from streamsvc_drivers.driver import Report
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files import opening, wide
from streamsvc_drivers.files.cells import Numbers, kind_of
from streamsvc_drivers.files.converted import is_json, json_text, records_text, workbook_text
from streamsvc_drivers.files.delimited import Delimited
from streamsvc_drivers.files.protobuf import feed_messages, is_feed_message
from streamsvc_drivers.frame import CODED, FRAME_ROWS, decodable, floats, from_numpy, from_texts, sliced
from streamsvc_drivers.titles import (
    MOST_COLUMNS,
    Field,
    Heading,
    Holds,
    heading,
    meaning_of,
    with_unique_titles,
)

_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_SIGNAL_PARTS = (
    "(pid|signal|parameter|channel|variable|sensor|measurement)(_name)?|name|key",
    "value|val|wert",
    "units?|einheit",
)
_SHAPES = ("geometry", "geom")  # GeoParquet's, which are bytes and no text
ARROW_MAGIC = b"ARROW1"
_CODED_ROW_BYTES = 6  # a code, and a share of the dictionary
_MOST_FRAMES_AT_ONCE = 16
_PIPELINE_CORES = 2  # with no more than these, decoding columns side by side only takes from the pipeline


@contextmanager
def _damage_named(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DriverError(f"{path} is a damaged or unfinished {kind} file: {error}") from error


@contextmanager
def open_parquet(path: Path, coded: Sequence[str] = ()) -> Iterator[Any]:
    from pyarrow import parquet

    with (
        _damage_named(path, "Parquet"),
        parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20, read_dictionary=coded) as file,
    ):
        yield file


@contextmanager
def _open_arrow(path: Path) -> Iterator[pa.ipc.RecordBatchFileReader]:
    with _damage_named(path, "Arrow"), pa.OSFile(str(path)) as file:
        yield pa.ipc.open_file(file)


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


def _plain_column(column: pa.Array) -> pa.Array:
    """Lists and structures hold nothing that we read."""
    if pa.types.is_nested(column.type):
        return pa.nulls(len(column), pa.string())
    return decodable(column).cast(pa.string()) if _is_text(column.type) else decodable(column)


def _checked(columns: Iterable[pa.Array]) -> list[pa.Array]:
    columns = list(columns)
    for column in columns:
        column.validate(full=True)
    return columns


def _worth_coding(path: Path, fields: list[pa.Field]) -> dict[str, int]:
    """The Parquet columns that are quicker to read as codes, each with about its dictionary's bytes."""
    if not fields:
        return {}
    with open_parquet(path) as file:
        count = file.metadata.num_row_groups
        groups = [file.metadata.row_group(number) for number in (0, (count - 1) // 2) if count]
    chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
    coded = {}
    for field in fields:
        own = [each for each in chunks if each.path_in_schema == field.name and each.has_dictionary_page]
        if own and (pa.types.is_dictionary(field.type) or all(map(_repeats_texts, own))):
            coded[field.name] = max(each.data_page_offset - each.dictionary_page_offset for each in own)
    return coded


def _repeats_texts(chunk: Any) -> bool:
    """A writer goes on with plain texts once its dictionary is full, and these take more room."""
    return chunk.num_values >= max(FRAME_ROWS, chunk.total_uncompressed_size / _CODED_ROW_BYTES)


class Columnar:
    """A Parquet or Arrow file, or a table in memory, which `path` then only names."""

    mark = "."

    def __init__(self, path: Path, report: Report, table: pa.RecordBatch | None = None) -> None:
        self._path, self._table = path, table
        self._kind = "Parquet" if table is None and opening.is_parquet(path) else "Arrow"
        if table is None:
            with (open_parquet if self._kind == "Parquet" else _open_arrow)(path) as file:
                self._schema = file.schema_arrow if self._kind == "Parquet" else file.schema
                names = self._schema.names
        else:
            self._schema, names = table.schema, table.schema.names
        self.fields: dict[str, Field] = {}
        texts = [
            index
            for index, field in enumerate(self._schema)
            if _is_text(field.type) and field.name not in _SHAPES
        ]
        first = next(self.read((), texts, Report(report.options), rows=20), []) if texts else []
        examples = dict(zip(texts, first, strict=False))
        kinds = [_holds(kind, examples.get(index)) for index, kind in enumerate(self._schema.types)]
        self.headings = with_unique_titles([heading(name, holds=kinds[n]) for n, name in enumerate(names)])

    def read(
        self, numeric: Sequence[int], text: Sequence[int], report: Report, rows: int = FRAME_ROWS
    ) -> Iterator[list[pa.Array]]:
        if self._kind == "Parquet":
            return self._parquet([*numeric, *text], text if report.takes_codes else (), report, rows)
        return self._arrow([*numeric, *text], report, rows)

    def _parquet(
        self, wanted: list[int], may_be_coded: Sequence[int], report: Report, rows: int
    ) -> Iterator[list[pa.Array]]:
        names, done = [self._schema.names[index] for index in wanted], 0
        if len(set(self._schema.names)) < len(self._schema):
            raise DriverError(f"{self._path} has two columns of the same name")
        fields = map(self._schema.field, may_be_coded)
        coded = _worth_coding(self._path, [field for field in fields if _is_text(field.type)])
        # Arrow copies the dictionary for each batch, so a batch gets a row for each of its bytes.
        batch_rows = rows * min(1 + max([0, *coded.values()]) // rows, _MOST_FRAMES_AT_ONCE)
        with open_parquet(self._path, list(coded)) as file:
            for batch in file.iter_batches(
                batch_rows, columns=names, use_threads=core_count() > _PIPELINE_CORES
            ):
                columns = _checked(
                    batch[name].cast(CODED) if name in coded else _plain_column(batch[name]) for name in names
                )
                for start in range(0, len(batch), rows):
                    report.progress = min((done + start + rows) / max(file.metadata.num_rows, 1), 1.0)
                    yield [column.slice(start, rows) for column in columns]
                done += len(batch)

    def _arrow(self, wanted: list[int], report: Report, rows: int) -> Iterator[list[pa.Array]]:
        for batch in self._stored_batches(report) if self._table is None else [self._table]:
            for part in sliced(batch.select(wanted), rows):
                with _damage_named(self._path, self._kind):
                    columns = _checked(map(_plain_column, part.columns))
                yield columns

    def _stored_batches(self, report: Report) -> Iterator[pa.RecordBatch]:
        with _open_arrow(self._path) as file:
            for number in range(file.num_record_batches):
                batch = file.get_batch(number)
                batch.validate(full=True)
                report.progress = (number + 1) / file.num_record_batches
                yield batch


def _holds(kind: pa.DataType, examples: pa.Array | None) -> Holds:
    if examples is not None:
        return next(filter(None, map(kind_of, examples.drop_null().to_pylist())), "")
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_temporal(kind):
        return "dates" if pa.types.is_date(kind) else "times"
    return "numbers" if pa.types.is_primitive(kind) or pa.types.is_decimal(kind) else "text"


def signal_columns(headings: list[Heading]) -> list[int]:
    """The places of the signal's name, its value and perhaps its unit; none in another kind of table."""
    name, value, unit = (
        [place for place, each in enumerate(headings) if re.fullmatch(pattern, each.name)][:1]
        for pattern in _SIGNAL_PARTS
    )
    return name + value + unit if name and value and headings[name[0]].holds == "text" else []


class Signals:
    """A log with one reading a row, as Car Scanner writes it, seen as a column for each signal."""

    def __init__(self, source: Columnar | Delimited, report: Report) -> None:
        self._source, self.fields, self.mark = source, source.fields, source.mark
        name, self._value, *unit = signal_columns(source.headings)
        self._label = [name, *unit]
        reading = (self._value, *self._label)
        self._others = [place for place in range(len(source.headings)) if place not in reading]
        labels: dict[str, None] = {}
        for columns in source.read((), self._label, Report(report.options)):
            labels.update(dict.fromkeys(_labels(columns).unique()[:MOST_COLUMNS].to_pylist()))
        self._labels = list(labels)[:MOST_COLUMNS]
        parts = (label.partition("\0") for label in self._labels)
        signals = (heading(title, unit, holds="numbers") for title, _, unit in parts)
        self.headings = with_unique_titles([*(source.headings[place] for place in self._others), *signals])

    def read(self, numeric: Sequence[int], text: Sequence[int], report: Report) -> Iterator[list[pa.Array]]:
        wanted, first_signal = [*numeric, *text], len(self._others)
        others = [self._others[place] for place in wanted if place < first_signal]
        names = from_texts(self._labels)
        for values, *columns in self._source.read((), [self._value, *others, *self._label], report):
            labels = _labels(columns[len(others) :])
            plain, nothing = iter(columns), pa.nulls(1, values.type)[0]
            yield [
                next(plain)
                if place < first_signal
                else pc.if_else(pc.equal(labels, names[place - first_signal]), values, nothing)
                for place in wanted
            ]


def _labels(name_and_unit: list[pa.Array]) -> pa.Array:
    texts = (column.cast(pa.string()) for column in name_and_unit)
    return pc.binary_join_element_wise(*texts, from_texts(["\0"])[0], null_handling="replace")


class Computed(NamedTuple):
    """A column that follows from others in its row.

    `function` gets the numeric ones as numpy arrays, then the others as Arrow text. It gives either.
    """

    function: Callable[..., Any]
    numeric: Sequence[str]
    text: Sequence[str]


Read = Callable[[Sequence[str], Sequence[str]], Iterator[pa.RecordBatch]]


class Batches:
    """CSV and Parquet are read in bounded memory. Columns are asked for by their titles."""

    def __init__(self, path: Path, report: Report, table: pa.RecordBatch | None = None) -> None:
        """`path` only names a `table` that is in memory."""
        self.path, self.report = path, report
        self._is_plain_text = False
        self._computed: dict[str, Computed] = {}
        self._source: Columnar | Delimited | Signals = (
            self._open() if table is None else Columnar(path, report, table)
        )
        self.headings, self.fields = self._source.headings, self._source.fields
        if decimal := report.options.decimal:
            if decimal not in _DECIMAL_MARKS:
                raise DriverError(f"--decimal is point or comma, not '{decimal}'")
            self._source.mark = _DECIMAL_MARKS[decimal]

    @property
    def names(self) -> list[str]:
        return [heading.title for heading in self.headings]

    def add(self, heading: Heading, computed: Computed) -> Heading:
        """It can then be asked for like any other, by the title that is returned."""
        while heading.title in (*self.names, *self._computed):
            heading = heading._replace(title=f"{heading.title} ")
        self._computed[heading.title] = computed
        return heading

    def widen(self) -> bool:
        """If each row is one reading of a named signal, give each signal a column. Says whether it is so."""
        meanings = filter(None, map(meaning_of, self.headings))
        has_speed = any(each.quantity == "speed" for each in meanings)
        if has_speed or isinstance(self._source, Signals) or not signal_columns(self.headings):
            return False
        self._source = Signals(self._source, self.report)
        self.headings = self._source.headings
        return True

    def _open(self) -> Columnar | Delimited:
        path, aside = self.path, Report(self.report.options)
        magic = opening.first_bytes(path, 8)
        if magic.startswith((opening.PARQUET_MAGIC, ARROW_MAGIC)):
            return Columnar(path, aside)
        if magic.startswith(_OLD_EXCEL_MAGIC):
            raise DriverError(f"{path} is an .xls workbook, or has a password; save it as .xlsx or CSV")
        if magic.startswith(opening.ZIP_MAGIC):
            return self._converted([workbook_text(path, self.report)])
        if is_feed_message(magic):
            return self._converted(records_text(feed_messages(path, self.report), path))
        if is_json(head := opening.head_of(path)):
            source = self._converted(json_text(path, head, self.report))
            source.mark = source.mark or "."
            return source
        if head.lstrip().startswith(("<?xml", "<!")) or len(re.findall("[\x01-\x08]", head[:4096])) > 20:
            raise DriverError(f"{path} is not a kind of file that a driver reads; see `streamsvc drivers`")
        if separator := wide.separator_of_tracks(head):
            return Delimited(partial(wide.sample_chunks, path, separator), str(path), aside)
        self._is_plain_text = opening.can_spot_check(path)
        return Delimited(partial(opening.chunks_of, path), str(path), aside)

    def _converted(self, pieces: list[bytes]) -> Delimited:
        source = str(self.path)
        return Delimited(
            lambda report: opening.whole_lines(pieces, source), source, Report(self.report.options)
        )

    def read(self, numeric: Sequence[str], text: Sequence[str] = ()) -> Generator[pa.RecordBatch, None, None]:
        """Numeric columns come as float64, and the others as text or as the file's own type."""
        return self._with_computed(partial(self._read, report=self.report), numeric, text)

    def peek(self, numeric: Sequence[str], text: Sequence[str] = ()) -> Generator[pa.RecordBatch, None, None]:
        """Like `read`, but nothing is noted or counted."""
        return self._with_computed(partial(self._read, report=Report(self.report.options)), numeric, text)

    def first(self, numeric: Sequence[str], text: Sequence[str] = ()) -> pa.RecordBatch:
        if (batch := next(self.peek(numeric, text), None)) is None:
            raise DriverError(f"{self.path} has a header but no samples")
        return batch

    def skim(self, numeric: Sequence[str], text: Sequence[str] = ()) -> Generator[pa.RecordBatch, None, None]:
        """Like `peek`, but where reading everything is slow, only rows from all over the file."""
        return self._with_computed(self._spot_checked, numeric, text)

    def _with_computed(
        self, read: Read, numeric: Sequence[str], text: Sequence[str]
    ) -> Generator[pa.RecordBatch, None, None]:
        wanted = [*numeric, *text]
        title = next((each for each in reversed(self._computed) if each in wanted), None)
        if title is None:
            yield from read(numeric, text)
            return
        computed = self._computed[title]
        texts = [each for each in dict.fromkeys([*text, *computed.text]) if each != title]
        others = [
            each for each in dict.fromkeys([*numeric, *computed.numeric]) if each not in (title, *texts)
        ]
        for batch in self._with_computed(read, others, texts):
            columns = {each: batch[each] for each in batch.schema.names}
            as_numbers = columns | {
                each.title: self.numbers(each, batch[each.title])
                for each in self.headings
                if each.title in texts and each.title in (*numeric, *computed.numeric)
            }
            with np.errstate(all="ignore"):
                result = computed.function(
                    *(floats(as_numbers[each]) for each in computed.numeric),
                    *(columns[each].cast(pa.string()) for each in computed.text),
                )
            result = result if isinstance(result, pa.Array) else from_numpy(result, np.isnan(result))
            columns[title] = as_numbers[title] = result
            yield pa.RecordBatch.from_arrays([*map(as_numbers.get, numeric), *map(columns.get, text)], wanted)

    def _spot_checked(self, numeric: Sequence[str], text: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if not (self._is_plain_text and isinstance(self._source, Delimited)):
            return self.peek(numeric, text)
        aside = Report(self.report.options)
        found = self._source.parse(
            opening.spot_checks(self.path), self._places(numeric), self._places(text), aside
        )
        return self._typed(found, numeric, text, aside)

    def _places(self, titles: Sequence[str]) -> list[int]:
        return list(map([heading.title for heading in self._source.headings].index, titles))

    def _read(
        self, numeric: Sequence[str], text: Sequence[str], report: Report
    ) -> Generator[pa.RecordBatch, None, None]:
        if twice := set(numeric) & set(text):
            raise DriverError(f"{self.path}: column '{min(twice)}' cannot be both a number and a text")
        found = self._source.read(self._places(numeric), self._places(text), report)
        return self._typed(found, numeric, text, report)

    def _typed(
        self, found: Iterable[list[pa.Array]], numeric: Sequence[str], text: Sequence[str], report: Report
    ) -> Generator[pa.RecordBatch, None, None]:
        headings = [self._source.headings[place] for place in self._places(numeric)]
        numbers = Numbers(str(self.path), self._source.mark, report)
        for columns in found:
            numbers.learn(column for column in columns[: len(numeric)] if column.type == pa.string())
            self._source.mark = numbers.mark
            columns[: len(numeric)] = map(numbers.read, headings, columns[: len(numeric)])
            if len(columns[0]):
                yield pa.RecordBatch.from_arrays(columns, [*numeric, *text])

    def numbers(self, heading: Heading, cells: pa.Array) -> pa.Array:
        """Cells that were read as text, as float64."""
        return Numbers(str(self.path), self._source.mark, self.report).read(heading, cells)
