"""SUMO's FCD XML as frames. Chunks are scanned apart from each other, and then joined up in their order."""

import html
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc_drivers.cores import core_count
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import (
    Floats,
    Frame,
    complete_until,
    from_numpy,
    from_texts,
    running_since,
    without_codes,
)
from streamsvc_drivers.simulators import fcd_tags
from streamsvc_drivers.simulators.fcd_tags import NUMBERS, OPENS_LANE, PADDING_BYTES, TEXTS, Bytes

LONGEST_TAG_BYTES = 1 << 22
ALWAYS = ("time_s", "speed_m_s", "position_m")  # the other columns are left out where no row has them
_MOST_SCANNERS = 8  # more would only wait for their turn to read
_CHUNKS_AHEAD = 24  # what is scanned while a run reads its route files and loads its kernels
_PADDING = np.zeros(PADDING_BYTES, np.uint8)


class _Rows(NamedTuple):
    scan: Any  # a record of fcd_tags.SCAN
    numbers: dict[str, Floats]
    texts: dict[str, pa.Array]
    opens_lane: NDArray[np.bool_]


class _Scanned(NamedTuple):
    parts: list[_Rows]
    rest: bytes  # a tag or a comment that has not ended


def _scanned(rest: bytes, chunk: bytes) -> _Scanned:
    text = np.concatenate([np.frombuffer(rest, np.uint8), np.frombuffer(chunk, np.uint8), _PADDING])
    parts, leads = [], np.zeros(fcd_tags.MOST_LEADS, fcd_tags.LEAD)
    while True:
        capacity = (len(text) - PADDING_BYTES) // 64 + 16
        numbers, spans = np.empty((len(NUMBERS) + 1, capacity)), np.empty((len(TEXTS), capacity, 2), np.int32)
        scan = np.zeros(1, fcd_tags.SCAN)[0]
        used = fcd_tags.scan_tags(text, scan, leads, numbers, spans)
        rows, texts = int(scan["rows"]), {}
        for index, name in enumerate(TEXTS.values()):
            is_written = scan["written"] >> (len(NUMBERS) + index) & 1
            if is_written and (coded := _coded(text, spans[index, :rows])) is not None:
                texts[name] = coded
        written = {
            name: numbers[index, :rows].copy()  # so that a waiting frame holds no more than it needs
            for index, name in enumerate(NUMBERS.values())
            if name in ALWAYS or scan["written"] >> index & 1
        }
        parts.append(_Rows(scan, written, texts, numbers[OPENS_LANE, :rows] == 1))
        text = text[used:]
        if rows < capacity:
            return _Scanned(parts, text[:-PADDING_BYTES].tobytes())


def _coded(text: Bytes, spans: NDArray[np.int32]) -> pa.Array | None:
    """None if all the texts are empty."""
    buckets = np.full(2 << len(spans).bit_length(), -1, np.int32)
    codes, offsets = np.empty(len(spans), np.int32), np.empty(len(spans) + 1, np.int32)
    room = np.empty(len(text), np.uint8)
    count = fcd_tags.code_texts(text, spans, buckets, codes, offsets, room)
    if not (letters := room[: offsets[count]].tobytes()):
        return None
    is_plain = letters.isascii() and b"&" not in letters
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(letters)]
    names = pa.Array.from_buffers(pa.string() if is_plain else pa.binary(), count, buffers)
    if not is_plain:
        names = from_texts([html.unescape(name.decode(errors="replace")) for name in names.to_pylist()])
    return pa.DictionaryArray.from_arrays(from_numpy(codes), names, safe=False)


def _likely_rest(chunk: bytes) -> bytes:
    """What a scan will leave over, unless a comment or a value holds < or >."""
    start = chunk.rfind(b"<")
    return chunk[start:] if start >= 0 and chunk.find(b">", start) < 0 else b""


class _Turn(NamedTuple):
    likely_rest: Future[bytes]  # known as soon as its chunk is taken
    scanned: Future[_Scanned | None]


def _scan_next(chunks: Iterator[bytes], before: _Turn, likely_rest: Future[bytes]) -> _Scanned | None:
    """It takes the chunk itself, so that the text stays with one core. None after the last."""
    assumed_rest, chunk = before.likely_rest.result(), None
    try:
        chunk = next(chunks, None)
    finally:
        likely_rest.set_result(_likely_rest(chunk or b""))
    if chunk is None:
        return None
    scanned, earlier = _scanned(assumed_rest, chunk), before.scanned.result()
    assert earlier
    is_refused = len(earlier.rest) > LONGEST_TAG_BYTES  # so nobody will take this one
    return scanned if earlier.rest == assumed_rest or is_refused else _scanned(earlier.rest, chunk)


class FcdScanner:
    """Takes the XML in chunks that may end anywhere. The frames' texts are CODED."""

    def __init__(self, name: str) -> None:
        self.persons = 0
        self.finished = False  # whether the closing tag has come
        self._name = name
        self._rest = b""
        self._lane = pa.nulls(1, pa.string())  # the last that a netstate dump has opened
        self._first_s: float | None = None
        self._time_s, self._step_s, self._in_step = math.nan, 0.0, False

    def feed(self, chunk: bytes) -> list[Frame]:
        return self._joined_up(_scanned(self._rest, chunk))

    def feed_all(self, chunks: Iterator[bytes]) -> Iterator[list[Frame]]:
        """What `feed` gives for each chunk, but from every core. It reads ahead, so it is for files."""
        scanners = ThreadPoolExecutor(min(core_count(), _MOST_SCANNERS), "scanner")
        is_wanted = True
        chunks = takewhile(lambda _: is_wanted, chunks)
        coming: deque[_Turn] = deque([_Turn(Future(), Future())])
        coming[0].likely_rest.set_result(self._rest)
        coming[0].scanned.set_result(_Scanned([], self._rest))
        try:
            while True:
                while len(coming) <= _CHUNKS_AHEAD:
                    likely_rest: Future[bytes] = Future()
                    scanned = scanners.submit(_scan_next, chunks, coming[-1], likely_rest)
                    coming.append(_Turn(likely_rest, scanned))
                coming.popleft()
                if (earliest := coming[0].scanned.result()) is None:
                    return
                yield self._joined_up(earliest)
        finally:
            is_wanted = False  # a turn that was cancelled instead would keep the next waiting for ever
            scanners.shutdown()

    def _joined_up(self, scanned: _Scanned) -> list[Frame]:
        if any(rows.scan["has_doctype"] for rows in scanned.parts):
            raise DriverError(f"{self._name} has a DOCTYPE, whose entities are not read")
        if len(scanned.rest) > LONGEST_TAG_BYTES:
            raise DriverError(f"{self._name} has a tag or comment longer than {LONGEST_TAG_BYTES >> 20} MB")
        self._rest = scanned.rest
        return [self._frame(*rows) for rows in scanned.parts]

    def _frame(
        self, scan: Any, numbers: dict[str, Floats], texts: dict[str, pa.Array], opens_lane: NDArray[np.bool_]
    ) -> Frame:
        numbers["time_s"][: scan["early_rows"]] = self._time_s
        self._follow(scan)
        columns = {name: from_numpy(values) for name, values in numbers.items()}
        frame = pa.RecordBatch.from_pydict(columns | texts)
        if "vehicle" in texts and "lane" not in texts:
            frame = self._in_their_lanes(frame, opens_lane)
        has_ended = not self._in_step and self._step_s > 0
        until_s = self._time_s + self._step_s if has_ended else self._time_s
        if self._first_s is None or not math.isfinite(until_s):
            return frame
        return complete_until(running_since(frame, self._first_s), until_s)

    def _follow(self, scan: Any) -> None:
        self.persons += int(scan["persons"])
        self.finished |= bool(scan["finished"])
        if scan["steps"] or scan["ends_step"]:
            self._in_step = bool(scan["in_step"])
        if scan["steps"]:
            time_s = float(scan["time_s"])
            self._step_s = float(scan["step_s"]) if scan["steps"] > 1 else time_s - self._time_s
            self._first_s = float(scan["first_s"]) if self._first_s is None else self._first_s
            self._time_s = time_s

    def _in_their_lanes(self, frame: Frame, opens_lane: NDArray[np.bool_]) -> Frame:
        """A netstate dump has each vehicle within the element of its lane."""
        if self._lane.null_count and not opens_lane.any():
            return frame
        frame = without_codes(frame)
        lanes = pa.concat_arrays([self._lane, frame["vehicle"].filter(from_numpy(opens_lane))])
        self._lane = lanes[-1:]
        frame = frame.append_column("lane", lanes.take(from_numpy(np.cumsum(opens_lane))))
        return frame.filter(from_numpy(~opens_lane))
