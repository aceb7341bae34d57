"""JSON answers. A large table is encoded while it is sent, since its text is many times its size."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import msgspec
import pyarrow as pa
from fastapi import Response
from fastapi.responses import StreamingResponse

_JSON = "application/json"
_STREAMED_BYTES = 1 << 20  # of the table
_ROWS_AT_A_TIME = 1000  # few, so that other threads get their turn


def answer(content: Any) -> Response:
    """Quicker than FastAPI's own encoding, which would also run on the event loop. NaN becomes null."""
    return Response(msgspec.json.encode(content), media_type=_JSON)


def rows_answer(fields: dict[str, Any], table: pa.Table) -> Response:
    """The fields, and under `rows` an object for each row."""
    lists = (batch.to_pylist() for batch in table.to_batches(_ROWS_AT_A_TIME))
    return _answer_with(fields, "rows", _list(lists), table.nbytes)


def columns_answer(fields: dict[str, Any], table: pa.Table) -> Response:
    """The fields, and under `columns` a list for each column."""
    return _answer_with(fields, "columns", _columns(table), table.nbytes)


def _answer_with(fields: dict[str, Any], name: str, value: Iterable[bytes], size_bytes: int) -> Response:
    text = chain([msgspec.json.encode(fields)[:-1], f',"{name}":'.encode()], value, [b"}"])
    if size_bytes < _STREAMED_BYTES:
        return Response(b"".join(text), media_type=_JSON)
    return StreamingResponse(text, media_type=_JSON)


def _list(lists: Iterable[list[Any]]) -> Iterator[bytes]:
    yield b"["
    for index, values in enumerate(filter(None, lists)):
        yield b"," * bool(index) + msgspec.json.encode(values)[1:-1]
    yield b"]"


def _columns(table: pa.Table) -> Iterator[bytes]:
    for index, name in enumerate(table.column_names):
        yield (b"," if index else b"{") + msgspec.json.encode(name) + b":"
        batches = table.select([name]).to_batches(10 * _ROWS_AT_A_TIME)
        yield from _list(_values(batch[name]) for batch in batches)
    yield b"}"


def _values(column: pa.Array) -> list[Any]:
    # By way of NumPy, since Arrow's own conversion holds the interpreter for ten times as long.
    values = column.to_numpy(zero_copy_only=False).tolist()
    return [each.tolist() for each in values] if pa.types.is_list(column.type) else values
