"""Arrow IPC streams as bytes, safe to read from a stranger."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.errors import StreamsvcError
from streamsvc_drivers.frame import whole

MAGIC = b"\xff\xff\xff\xff"
MOST_ROWS = 10_000_000
MOST_UNPACKED_BYTES = 1 << 30
_LEAST_ROW_BYTES = 32
_THREADED_ROWS = 20_000  # fewer are compressed sooner than threads wake


def to_bytes(table: pa.Table | pa.RecordBatch, compression: str | None = None) -> bytes:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression=compression, use_threads=len(table) >= _THREADED_ROWS)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write(table)
    return sink.getvalue().to_pybytes()


def from_own_bytes(payload: bytes, columns: list[int] | None = None) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=columns)
    return pa.ipc.open_stream(payload, options=options).read_all()


def own_batch(payload: bytes) -> pa.RecordBatch:
    return as_batch(from_own_bytes(payload))


@contextmanager
def _from_a_stranger() -> Iterator[None]:
    try:
        yield
    except MemoryError:  # Arrow's is an ArrowException too, but no fault of the stream
        raise
    except (pa.ArrowException, OSError, struct.error, UnicodeError) as error:
        raise StreamsvcError(f"damaged Arrow stream: {error}") from error


def schema_of(payload: bytes) -> pa.Schema:
    with _from_a_stranger():
        return pa.ipc.open_stream(payload).schema


def weight(payload: bytes) -> int:
    """About the bytes that its samples take, from its headers alone. Refuses a stream beyond the limits."""
    with _from_a_stranger():
        sizes = list(map(_size, pa.ipc.MessageReader.open_stream(payload)))
    rows, unpacked_bytes = map(sum, zip((0, 0), *sizes, strict=True))
    if unpacked_bytes > MOST_UNPACKED_BYTES:
        raise StreamsvcError(f"the Arrow stream unpacks to more than {MOST_UNPACKED_BYTES >> 20} MB")
    if rows > MOST_ROWS:
        raise StreamsvcError(f"the Arrow stream has more than {MOST_ROWS:,} rows")
    return max(unpacked_bytes, rows * _LEAST_ROW_BYTES)


def from_bytes(payload: bytes, columns: list[int] | None = None) -> pa.Table:
    """Checked in full, since kernels index with its offsets."""
    weight(payload)
    with _from_a_stranger():
        table = from_own_bytes(payload, columns)
        table.validate(full=True)
        expanded_bytes = sum(_expanded_size(chunk) for column in table.columns for chunk in column.chunks)
    if expanded_bytes > MOST_UNPACKED_BYTES:
        raise StreamsvcError(
            f"the Arrow stream's repeated values expand beyond {MOST_UNPACKED_BYTES >> 20} MB"
        )
    return table


def as_batch(table: pa.Table) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([whole(column) for column in table.columns], schema=table.schema)


def _expanded_size(array: pa.Array) -> int:
    """At most this many bytes once every row has its own copy of its text."""
    if pa.types.is_string_view(array.type) or pa.types.is_binary_view(array.type):
        views = memoryview(array.buffers()[1] or b"")[16 * array.offset : 16 * (array.offset + len(array))]
        return sum(views.cast("I")[::4])
    if pa.types.is_dictionary(array.type) or pa.types.is_run_end_encoded(array.type):
        values = array.dictionary if pa.types.is_dictionary(array.type) else array.values
        plain_text = values.type in (pa.string(), pa.large_string())
        longest = pc.max(pc.binary_length(values)).as_py() if plain_text else _expanded_size(values)
        return len(array) * (longest or 0)
    return array.nbytes if pa.types.is_binary(array.type) or pa.types.is_large_binary(array.type) else 0


def _place(flatbuffer: bytes, table: int, index: int) -> int | None:
    """Where a FlatBuffers table's field lies, if it is set."""
    layout = table - struct.unpack_from("<i", flatbuffer, table)[0]
    if 4 + 2 * index >= struct.unpack_from("<H", flatbuffer, layout)[0]:
        return None
    offset = struct.unpack_from("<H", flatbuffer, layout + 4 + 2 * index)[0]
    return table + offset if offset else None


def _field(flatbuffer: bytes, table: int, index: int) -> int | None:
    """Where a field of table or vector type points."""
    place = _place(flatbuffer, table, index)
    return place and place + struct.unpack_from("<I", flatbuffer, place)[0]


def _size(message: pa.ipc.Message) -> tuple[int, int]:
    """Its rows and unpacked bytes, for which Arrow offers no limit of its own."""
    if message.type not in ("record batch", "dictionary"):
        return 0, 0
    header = message.metadata.to_pybytes()
    batch = _field(header, struct.unpack_from("<I", header)[0], 2)  # Message.header
    length = batch and message.type == "record batch" and _place(header, batch, 0)  # RecordBatch.length
    rows = max(struct.unpack_from("<q", header, length)[0], 0) if length else 0
    if batch and message.type == "dictionary":
        batch = _field(header, batch, 1)  # DictionaryBatch.data
    buffers = batch and _field(header, batch, 2)  # RecordBatch.buffers
    if not batch or not buffers or not message.body:
        return rows, 0
    count = struct.unpack_from("<I", header, buffers)[0]
    spans = list(struct.iter_unpack("<qq", header[buffers + 4 : buffers + 4 + 16 * count]))
    if _field(header, batch, 3) is None:  # RecordBatch.compression
        return rows, sum(max(length, 0) for _, length in spans)
    # Each compressed buffer begins with the size it unpacks to.
    return rows, sum(
        max(struct.unpack_from("<q", message.body, start)[0], length) for start, length in spans if length > 0
    )
