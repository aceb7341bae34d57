"""Tables in the format that a file's extension names."""

import gzip
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT, replacing

# A spreadsheet runs a cell that begins like this. An id such as -123#0 can call nothing, and stays.
_FORMULA = r"^'*[\s]*[=+\-@]|^'*[\t\r]"
_PLAIN_ID = r"^-+[0-9A-Za-z_.#]*(-Added(On|Off)RampEdge)*$"

Texts: TypeAlias = pa.Array | pa.ChunkedArray


def as_spreadsheet_text(texts: Texts) -> Texts:
    """With an apostrophe before each text that would be taken for a formula."""
    risky = pc.and_not(pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _PLAIN_ID))
    return (
        pc.if_else(risky, pc.utf8_replace_slice(texts, 0, 0, "'"), texts) if pc.any(risky).as_py() else texts
    )


def from_spreadsheet_text(texts: Texts) -> Texts:
    """The texts that `as_spreadsheet_text` was given."""
    rest = pc.utf8_slice_codeunits(texts, 1)
    return pc.if_else(
        pc.and_(pc.starts_with(texts, "'"), pc.equal(as_spreadsheet_text(rest), texts)), rest, texts
    )


class Format(ABC):
    """Made with the open file and the schema of the tables to come."""

    @abstractmethod
    def write(self, table: pa.Table) -> None: ...

    def check(self) -> None:  # noqa: B027
        """After the last table: raise if the file is of no use."""

    def close(self) -> None:  # noqa: B027
        pass


class _ByArrow(Format):
    def __init__(self, writer: Any) -> None:
        self._writer = writer

    def write(self, table: pa.Table) -> None:
        self._writer.write(table)

    def close(self) -> None:
        self._writer.close()


class _Csv(_ByArrow):
    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        from pyarrow import csv

        file.write(",".join(schema.names).encode() + b"\n")
        super().__init__(csv.CSVWriter(file, schema, write_options=csv.WriteOptions(include_header=False)))

    def write(self, table: pa.Table) -> None:
        columns = [
            as_spreadsheet_text(column) if column.type == pa.string() else column for column in table.columns
        ]
        super().write(pa.Table.from_arrays(columns, schema=table.schema))


class _JsonLines(Format):
    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        self._file = file

    def write(self, table: pa.Table) -> None:
        for batch in table.to_batches(10_000):
            self._file.write(msgspec.json.Encoder().encode_lines(batch.to_pylist()))


class JsonArray(Format):
    OPENING, CLOSING = b"[", b"\n]\n"

    def __init__(self, file: BinaryIO, schema: pa.Schema) -> None:
        self._file, self._separator = file, b"\n"
        file.write(self.OPENING)

    def items(self, batch: pa.RecordBatch) -> list[dict[str, Any]]:
        return batch.to_pylist()

    def write(self, table: pa.Table) -> None:
        for batch in filter(len, table.to_batches(10_000)):
            self._file.write(self._separator + b",\n".join(map(msgspec.json.encode, self.items(batch))))
            self._separator = b",\n"

    def close(self) -> None:
        self._file.write(self.CLOSING)


def _parquet(file: BinaryIO, schema: pa.Schema) -> Format:
    from pyarrow import parquet

    texts = [field.name for field in schema if field.type == pa.string()]
    return _ByArrow(parquet.ParquetWriter(file, schema, use_dictionary=texts))


Formats = Mapping[str, Callable[[BinaryIO, pa.Schema], Format]]
FORMATS: Formats = {
    ".csv": _Csv,
    ".csv.gz": _Csv,
    ".parquet": _parquet,
    ".arrow": lambda file, schema: _ByArrow(pa.ipc.new_file(file, schema)),
    ".json": JsonArray,
    ".jsonl": _JsonLines,
}


def extension_of(path: Path, known: Collection[str]) -> str:
    """`-`, a pipe and a device take CSV, unless their name says otherwise."""
    if extension := next((each for each in known if path.name.lower().endswith(each)), None):
        return extension
    if path == STANDARD_OUTPUT or path.is_char_device() or path.is_fifo():
        return ".csv"
    raise StreamsvcError(f"{path}: the extension names the format; use one of {', '.join(known)}")


@contextmanager
def table_writer(path: Path, formats: Formats = FORMATS) -> Iterator[Callable[[pa.Table], None]]:
    """Gives a function to call with one table after another. `-` is CSV on standard output."""
    extension = extension_of(path, formats)
    with ExitStack() as stack:
        file: Any = stack.enter_context(replacing(path))
        if extension.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))
        writer = None

        def write(table: pa.Table) -> None:
            nonlocal writer
            if writer is None:
                writer = formats[extension](file, table.schema)
                stack.callback(writer.close)
            if len(table):
                writer.write(table)

        yield write
        if writer:
            writer.check()
