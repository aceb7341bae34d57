"""A scanner for SUMO's FCD XML that writes straight into Arrow buffers."""

import html
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame, complete_until, from_numpy

LONGEST_TAG_BYTES = 1 << 22

NUMBER_COLUMNS = ("time_s", "speed_m_s", "accel_m_s2", "position_m", "slope_deg")
TEXT_COLUMNS = ("vehicle", "type", "lane", "segment")
_TIME, _SPEED, _ACCEL, _POSITION, _SLOPE = range(5)
_VEHICLE, _TYPE, _LANE, _SEGMENT = range(4)

_SCAN = np.dtype(
    [
        *((name, "f8") for name in ("time_s", "step_s")),
        *((name, "i8") for name in ("rows", "persons", "steps")),
        *((name, "?") for name in ("in_step", "finished", "has_doctype")),
    ],
    align=True,
)


def _key(name: bytes) -> int:
    key = 0
    for byte in name:
        key = (key * 131 + byte) & 0xFFFF_FFFF_FFFF
    return key


_TAG_VEHICLE, _TAG_STEP, _TAG_PERSON, _TAG_CONTAINER = map(
    _key, (b"vehicle", b"timestep", b"person", b"container")
)
_END_STEP, _END_FCD, _END_EMISSIONS = map(_key, (b"timestep", b"fcd-export", b"emission-export"))
_IS_ID, _IS_TYPE, _IS_LANE, _IS_EDGE, _IS_TIME = map(_key, (b"id", b"type", b"lane", b"edge", b"time"))
_IS_SPEED, _IS_ACCEL, _IS_POS, _IS_SLOPE = map(_key, (b"speed", b"acceleration", b"pos", b"slope"))
_LESS, _MORE, _SLASH, _BANG, _QUERY, _EQUALS, _DOUBLE, _SINGLE, _SPACE = b"<>/!?=\"' "
_MINUS, _PLUS, _POINT, _COLON, _ZERO, _LOWER_E, _OPEN, _CLOSE = b"-+.:0e[]"
_POWERS_OF_TEN = 10.0 ** np.arange(23)

Bytes = NDArray[np.uint8]


def _compiled(function: Callable[..., Any]) -> Any:
    """Free of the interpreter lock, and kept on disk unless no folder is writable.

    The copy on disk notices edits to this file alone, so these functions use nothing from our other modules.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):
        dispatcher.enable_caching()
    return dispatcher


@_compiled
def _number(text: Bytes, start: int, end: int) -> float:
    """A decimal number, or a time as [D:]H:M:S. Anything else is infinity."""
    while start < end and text[start] <= _SPACE:
        start += 1
    while start < end and text[end - 1] <= _SPACE:
        end -= 1
    sign = -1.0 if start < end and text[start] == _MINUS else 1.0
    start += start < end and (text[start] == _MINUS or text[start] == _PLUS)
    digits, decimals, whole, colons, exponent, exponent_sign, seen = 0.0, -1, 0.0, 0, 0, 0, False
    for index in range(start, end):
        byte = text[index]
        if _ZERO <= byte <= _ZERO + 9:
            seen = True
            if exponent_sign:
                exponent = min(exponent * 10 + byte - _ZERO, 1000)
            else:
                digits = digits * 10 + (byte - _ZERO)
                decimals += decimals >= 0
        elif byte == _POINT and decimals < 0 and not exponent_sign:
            decimals = 0
        elif byte | 32 == _LOWER_E and seen and not exponent_sign:
            exponent_sign, seen = 1, False
        elif (byte == _MINUS or byte == _PLUS) and exponent_sign and text[index - 1] | 32 == _LOWER_E:
            exponent_sign = -1 if byte == _MINUS else 1
        elif byte == _COLON and seen and decimals < 0:
            colons += 1
            if colons == 3:  # the first field was days: it has been counted at 60 hours each
                whole -= 36 * 60 * _number_before_colon(text, start)
            whole, digits, seen = (whole + digits) * 60, 0.0, False
        else:
            return math.inf
    if not seen:
        return math.inf
    shift = exponent_sign * exponent - max(decimals, 0)
    # One division by an exact power of ten rounds correctly, as a library would.
    return sign * (whole + (digits / _POWERS_OF_TEN[-shift] if -22 <= shift <= 0 else digits * 10.0**shift))


@_compiled
def _number_before_colon(text: Bytes, start: int) -> float:
    value = 0.0
    while text[start] != _COLON:
        value, start = value * 10 + (text[start] - _ZERO), start + 1
    return value


@_compiled
def _after_markup(text: Bytes, start: int, scan: Any) -> int:
    """The end of the comment, CDATA section or declaration at `start`, or -1 if it is not all there."""
    size = len(text)
    if start + 3 >= size:
        return -1
    closer = 0
    if text[start + 1] == _BANG:
        closer = _MINUS if text[start + 2] == _MINUS else _CLOSE if text[start + 2] == _OPEN else 0
        scan.has_doctype |= closer == 0
    for index in range(start + (6 if closer else 2), size):
        if text[index] == _MORE and (
            closer == 0 or (text[index - 1] == closer and text[index - 2] == closer)
        ):
            return index + 1
    return -1


@_compiled
def _scan(text: Bytes, scan: Any, numbers: Any, offsets: Any, letters: Any) -> int:
    """Read whole tags until the text or the room for rows runs out. Returns how many bytes that took."""
    size, done, row = len(text), 0, 0
    offsets[:, 0] = 0
    while row < numbers.shape[1]:
        scan.rows = row
        while done < size and text[done] != _LESS:
            done += 1
        if done + 1 >= size:
            return done
        if text[done + 1] == _BANG or text[done + 1] == _QUERY:
            at = _after_markup(text, done, scan)
            if at < 0:
                return done
            done = at
            continue

        closing = text[done + 1] == _SLASH
        at, tag = done + 1 + closing, 0
        while at < size and text[at] > _SPACE and text[at] != _MORE and text[at] != _SLASH:
            tag, at = (tag * 131 + text[at]) & 0xFFFF_FFFF_FFFF, at + 1
        for column in range(numbers.shape[0]):
            numbers[column, row] = math.nan
        for column in range(offsets.shape[0]):
            offsets[column, row + 1] = offsets[column, row]

        name = 0
        while at < size and text[at] != _MORE:
            byte = text[at]
            at += 1
            if byte != _DOUBLE and byte != _SINGLE:
                if byte > _SPACE and byte != _EQUALS:
                    name = (name * 131 + byte) & 0xFFFF_FFFF_FFFF
                continue
            start = at
            while at < size and text[at] != byte:
                at += 1
            number = (
                _SPEED if name == _IS_SPEED else _POSITION if name == _IS_POS else _SLOPE if name == _IS_SLOPE
                else _ACCEL if name == _IS_ACCEL else _TIME if name == _IS_TIME else -1
            )  # fmt: skip
            column = (
                _VEHICLE if name == _IS_ID else _TYPE if name == _IS_TYPE else _LANE if name == _IS_LANE
                else _SEGMENT if name == _IS_EDGE else -1
            )  # fmt: skip
            if number >= 0:
                numbers[number, row] = _number(text, start, at)
            elif column >= 0:
                first = offsets[column, row]
                for index in range(at - start):
                    letters[column, first + index] = text[start + index]
                offsets[column, row + 1] = first + at - start
            name, at = 0, at + 1
        if at >= size:
            return done
        done = at + 1

        if closing:
            scan.in_step &= tag != _END_STEP
            scan.finished |= tag == _END_FCD or tag == _END_EMISSIONS
        elif tag == _TAG_VEHICLE:
            numbers[_TIME, row] = scan.time_s
            row += 1
        elif tag == _TAG_STEP:
            scan.step_s, scan.time_s = numbers[_TIME, row] - scan.time_s, numbers[_TIME, row]
            scan.in_step = text[at - 1] != _SLASH
            scan.steps += 1
        elif tag == _TAG_PERSON or tag == _TAG_CONTAINER:
            scan.persons += 1
    scan.rows = row
    return done


class FcdScanner:
    """Takes the XML in pieces that may end anywhere."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._rest = b""
        self._has_slopes = False
        self._scan = np.zeros(1, _SCAN)[0]
        self._scan["time_s"] = math.nan

    @property
    def persons(self) -> int:
        return int(self._scan["persons"])

    @property
    def finished(self) -> bool:
        """Whether the closing tag has come."""
        return bool(self._scan["finished"])

    def feed(self, chunk: bytes) -> list[Frame]:
        text, frames = self._rest + chunk, []
        while True:
            capacity = len(text) // 64 + 16
            numbers = np.empty((len(NUMBER_COLUMNS), capacity))
            offsets = np.empty((len(TEXT_COLUMNS), capacity + 1), np.int32)
            letters = np.empty((len(TEXT_COLUMNS), len(text)), np.uint8)
            used = _scan(np.frombuffer(text, np.uint8), self._scan, numbers, offsets, letters)
            if self._scan["has_doctype"]:
                raise DriverError(f"{self._name} has a DOCTYPE, whose entities are not read")
            rows, text = int(self._scan["rows"]), text[used:]
            frames.append(self._frame(numbers[:, :rows], offsets[:, : rows + 1], letters))
            if rows < capacity:
                break
        if len(text) > LONGEST_TAG_BYTES:
            raise DriverError(f"{self._name} has a tag or comment longer than {LONGEST_TAG_BYTES >> 20} MB")
        self._rest = text
        return frames

    def _frame(self, numbers: NDArray[np.float64], offsets: NDArray[np.int32], letters: Bytes) -> Frame:
        rows = numbers.shape[1]
        columns = {name: from_numpy(numbers[index]) for index, name in enumerate(NUMBER_COLUMNS[:_SLOPE])}
        if np.isnan(numbers[_ACCEL]).all():
            del columns["accel_m_s2"]
        self._has_slopes |= bool(np.nan_to_num(numbers[_SLOPE]).any())
        if self._has_slopes:  # from then on, or a level stretch would keep the last grade
            columns["grade_pct"] = from_numpy(grade_pct(numbers[_SLOPE]))
        for index, name in enumerate(TEXT_COLUMNS):
            if size := offsets[index, rows]:
                columns[name] = _strings(offsets[index].copy(), letters[index, :size].tobytes())
        frame = pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
        time_s, step_s = self._scan["time_s"], self._scan["step_s"]
        until_s = time_s + step_s if not self._scan["in_step"] and step_s > 0 else time_s
        return complete_until(frame, until_s) if math.isfinite(until_s) else frame


def grade_pct(slope_deg: NDArray[np.float64]) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(slope_deg) >= 90, np.inf, 100 * np.tan(np.radians(slope_deg)))


def _strings(offsets: NDArray[np.int32], letters: bytes) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(letters)]
    if letters.isascii() and b"&" not in letters:
        return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)
    raw = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers).dictionary_encode()
    decoded = [html.unescape(value.decode(errors="replace")) for value in raw.dictionary.to_pylist()]
    return pa.array(decoded, pa.string()).take(raw.indices)
