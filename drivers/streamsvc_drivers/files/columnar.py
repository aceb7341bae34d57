"""Tables that are stored by column."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamsvc_drivers.driver import Report
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.cells import kind_of
from streamsvc_drivers.files.opening import is_parquet
from streamsvc_drivers.frame import FRAME_ROWS, sliced
from streamsvc_drivers.titles import Field, Holds, heading, with_unique_titles

ARROW_MAGIC = b"ARROW1"


@contextmanager
def _damage_named(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DriverError(f"{path} is a damaged or unfinished {kind} file: {error}") from error


@contextmanager
def open_parquet(path: Path) -> Iterator[Any]:
    from pyarrow import parquet

    with (
        _damage_named(path, "Parquet"),
        parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file,
    ):
        yield file


@contextmanager
def _open_arrow(path: Path) -> Iterator[pa.ipc.RecordBatchFileReader]:
    with _damage_named(path, "Arrow"), pa.OSFile(str(path)) as file:
        yield pa.ipc.open_file(file)


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


def _plain(column: pa.Array) -> pa.Array:
    """Lists and structures hold nothing that we read."""
    if pa.types.is_nested(column.type):
        return pa.nulls(len(column), pa.string())
    return column.cast(pa.string()) if _is_text(column.type) else column


class Columnar:
    """A Parquet or Arrow file, or a table in memory, which `path` then only names."""

    mark = "."

    def __init__(self, path: Path, report: Report, table: pa.RecordBatch | None = None) -> None:
        self._path, self._table = path, table
        self._kind = "Parquet" if table is None and is_parquet(path) else "Arrow"
        if table is None:
            with (open_parquet if self._kind == "Parquet" else _open_arrow)(path) as file:
                self._schema = file.schema_arrow if self._kind == "Parquet" else file.schema
                names = self._schema.names
        else:
            self._schema, names = table.schema, table.schema.names
        self.fields: dict[str, Field] = {}
        texts = [index for index, field in enumerate(self._schema) if _is_text(field.type)]
        first = next(self.read((), texts, Report(report.options), rows=20), []) if texts else []
        examples = dict(zip(texts, first, strict=False))
        kinds = [_holds(kind, examples.get(index)) for index, kind in enumerate(self._schema.types)]
        self.headings = with_unique_titles([heading(name, holds=kinds[n]) for n, name in enumerate(names)])

    def read(
        self, numeric: Sequence[int], text: Sequence[int], report: Report, rows: int = FRAME_ROWS
    ) -> Iterator[list[pa.Array]]:
        read = self._parquet if self._kind == "Parquet" else self._arrow
        for columns in read([*numeric, *text], report, rows):
            with _damage_named(self._path, self._kind):
                columns = list(map(_plain, columns))
                for column in columns:
                    column.validate(full=True)
            yield columns

    def _parquet(self, wanted: list[int], report: Report, rows: int) -> Iterator[list[pa.Array]]:
        names, done = [self._schema.names[index] for index in wanted], 0
        if len(set(self._schema.names)) < len(self._schema):
            raise DriverError(f"{self._path} has two columns of the same name")
        with open_parquet(self._path) as file:
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                done += len(batch)
                report.progress = min(done / max(file.metadata.num_rows, 1), 1.0)
                yield [batch[name] for name in names]

    def _arrow(self, wanted: list[int], report: Report, rows: int) -> Iterator[list[pa.Array]]:
        for batch in self._stored_batches(report) if self._table is None else [self._table]:
            yield from (part.columns for part in sliced(batch.select(wanted), rows))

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
    if pa.types.is_temporal(kind):
        return "dates" if pa.types.is_date(kind) else "times"
    return "numbers" if pa.types.is_primitive(kind) or pa.types.is_decimal(kind) else "text"
