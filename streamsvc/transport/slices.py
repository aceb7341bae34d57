"""A large message as several small ones in order of time, without ever being unpacked as a whole."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.transport import arrow, wire
from streamsvc.transport.wire import SampleMessage
from streamsvc_drivers.frame import Frame, from_numpy, joined, numbers

LARGE_BYTES = 1 << 24  # unpacked
LARGE_JSON_BYTES = 1 << 20
SLICE_ROWS = 1 << 17
_SAMPLED = 64  # one row in so many finds the times at which to cut
_BETWEEN_SAMPLES = re.compile(rb"\}\s*(,)\s*\{")


def is_large(payload: bytes) -> bool:
    return arrow.weight(payload) > LARGE_BYTES if wire.is_arrow(payload) else len(payload) >= LARGE_JSON_BYTES


class _Shelves:
    """Tables in a file, by number."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._places = file, defaultdict[int, list[tuple[int, int]]](list)

    def put(self, number: int, table: pa.Table | Frame) -> None:
        start = self._file.seek(0, 2)
        self._places[number].append((start, self._file.write(arrow.to_bytes(table, "lz4"))))

    def take(self) -> Iterator[list[pa.Table]]:
        """Each number's in turn."""
        places, self._places = self._places, defaultdict(list)
        for number in sorted(places):
            yield [self._read(*place) for place in places[number]]

    def _read(self, start: int, size: int) -> pa.Table:
        self._file.seek(start)
        return arrow.from_own_bytes(self._file.read(size))


def sliced(payload: bytes, folder: Path) -> Iterator[SampleMessage]:
    """Raises before the first if the message is bad. `folder` takes a scratch file."""
    with tempfile.TemporaryFile(dir=folder) as file:
        shelves, ranks, rows, notes = _Shelves(file), [], 0, dict[str, None]()
        pieces = _arrow_pieces(payload, _Shelves(file)) if wire.is_arrow(payload) else _json_pieces(payload)
        last, most_rows = SampleMessage(wire.NO_SAMPLES), 1
        for last in pieces:
            shelves.put(rows, last.frame)
            ranks.append(np.sort(_ranks(last, rows))[::_SAMPLED].copy())
            rows, most_rows = rows + len(last.frame), max(most_rows, len(last.frame))
            notes |= dict.fromkeys(last.envelope.notes)
        every = -(-most_rows // _SAMPLED)
        cuts, rows = np.sort(np.concatenate(ranks))[every::every], 0
        for piece in (arrow.as_batch(table) for tables in shelves.take() for table in tables):
            places = np.searchsorted(cuts, _ranks(SampleMessage(piece, last.envelope), rows), "right")
            for place in np.unique(places).tolist():
                shelves.put(place, piece.take(from_numpy(np.flatnonzero(places == place))))
            rows += len(piece)
        frames = (joined(map(arrow.as_batch, tables)) for tables in shelves.take())
        last.envelope.notes = list(notes)[: wire.MOST_NOTES]
        yield from _enveloped(frames, last)


def _ranks(piece: SampleMessage, first_row: int) -> NDArray[np.complex128]:
    """NumPy sorts these by time, and then by row."""
    times_s = 0.0 if piece.envelope.keep_order else np.nan_to_num(numbers(piece.frame, "time_s"))
    return times_s + 1j * np.arange(first_row, first_row + len(piece.frame))


def _enveloped(frames: Iterable[Frame], whole: SampleMessage) -> Iterator[SampleMessage]:
    """The first brings the network, and one more without samples the end and the promises."""
    network = whole.network
    for frame in frames:
        envelope = msgspec.structs.replace(whole.envelope, end=False)
        yield SampleMessage(frame.replace_schema_metadata(None), envelope, network)
        network = None
    yield SampleMessage(whole.frame.slice(0, 0), whole.envelope)


def _arrow_pieces(payload: bytes, shelves: _Shelves) -> Iterator[SampleMessage]:
    """Arrow unpacks a column only as a whole, so it takes a few at a time."""
    schema, parts = arrow.schema_of(payload), -(-arrow.weight(payload) // LARGE_BYTES)
    for indices in np.array_split(np.arange(len(schema)), max(min(parts, len(schema)), 1)):
        table = arrow.from_bytes(payload, indices.tolist())
        rows = min(SLICE_ROWS, len(table) // parts + 1)
        for start in range(0, len(table) or 1, rows):
            shelves.put(start, table.slice(start, rows))
        del table
        pa.default_memory_pool().release_unused()
    for tables in shelves.take():
        columns = [column for table in tables for column in table.columns]
        yield wire.sample_message(pa.Table.from_arrays(columns, schema=schema))


def _json_pieces(payload: bytes) -> Iterator[SampleMessage]:
    """A cut that lies within a sample or a text leaves no valid JSON, and the next one is tried."""
    wire.check_json_size(payload)
    start, size, opening = 0, LARGE_JSON_BYTES, b""
    while start < len(payload):
        cut = _BETWEEN_SAMPLES.search(payload, start + size)
        stop = cut.start(1) if cut else len(payload)
        if stop - start > LARGE_BYTES:
            raise StreamsvcError(f"the JSON is damaged, or one sample has over {LARGE_BYTES >> 20} MB")
        try:
            samples = wire.json_samples(opening + payload[start:stop] + (b"]" if cut else b""))
        except StreamsvcError as error:
            if not cut:
                raise StreamsvcError(f"from byte {start:,} on, it is {error}") from error
            size = (stop - start) * 9 // 8
            continue
        for message in wire.json_messages([samples]):
            message.envelope.keep_order = False
            yield message
        start, size, opening = stop + 1, LARGE_JSON_BYTES, b"["
