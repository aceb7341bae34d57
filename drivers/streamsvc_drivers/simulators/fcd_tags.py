"""The compiled loops that read FCD's tags. They take the text eight bytes at a time, as a word."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from streamsvc_drivers.compiling import compiled, inlined

PADDING_BYTES = 32  # zeros behind each text, so that a word may reach beyond its end

# The column that each of SUMO's attributes becomes.
NUMBERS = {
    "time": "time_s", "speed": "speed_m_s", "pos": "position_m", "acceleration": "accel_m_s2",
    "slope": "slope_deg", "x": "x_m", "y": "y_m", "fuel": "fuel",
    "waiting": "waiting_s", "angle": "heading_deg", "personNumber": "persons",
}  # fmt: skip
TEXTS = {"id": "vehicle", "type": "type", "lane": "lane", "edge": "segment"}
TIME, OPENS_LANE = 0, len(NUMBERS)  # among the columns of numbers
_FIRST_TEXT, _TEXT_COUNT = len(NUMBERS), len(TEXTS)  # among the attributes
MOST_LEADS = 32

# What a scan has found. It knows nothing of the text before its own.
SCAN = np.dtype(
    [
        *((name, "f8") for name in ("time_s", "step_s", "first_s")),
        *((name, "i8") for name in ("rows", "early_rows", "persons", "steps")),  # early: before any step
        ("written", "i8"),  # a bit for each attribute that a row has
        *((name, "?") for name in ("in_step", "ends_step", "finished", "has_doctype")),
    ],
    align=True,
)
# The text from one value to the next, such as ` speed="`. Most tags repeat those of the tag before.
# `mask` is 0 if it is longer than a word, and `quotes` is a word full of its quote.
LEAD = np.dtype([("word", "u8"), ("mask", "u8"), ("quotes", "u8"), ("size", "i8"), ("attribute", "i8")])


def _key(name: bytes) -> int:
    key = 0
    for byte in name:
        key = (key * 131 + byte) & 0xFFFF_FFFF_FFFF
    return key


_TAG_VEHICLE, _TAG_STEP, _TAG_PERSON, _TAG_CONTAINER, _TAG_LANE = map(
    _key, (b"vehicle", b"timestep", b"person", b"container", b"lane")
)
_ROOTS = tuple(map(_key, (b"fcd-export", b"emission-export", b"netstate", b"sumo-netstate")))
_ATTRIBUTES = tuple(_key(name.encode()) for name in (*NUMBERS, *TEXTS))
_LESS, _MORE, _SLASH, _BANG, _QUERY, _EQUALS, _DOUBLE, _SINGLE, _SPACE = b"<>/!?=\"' "
_MINUS, _PLUS, _POINT, _COLON, _ZERO, _LOWER_E, _OPEN, _CLOSE = b"-+.:0e[]"
_POWERS_OF_TEN = 10.0 ** np.arange(23)

_U = np.uint64
_EACH_BYTE = _U(0x0101010101010101)
_TOP_BITS = _U(0x8080808080808080)
_GOLDEN = _U(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_MOST_PROBES = 16
_VEHICLE_WORD, _EMPTY_END_WORD = (_U(int.from_bytes(each, "little")) for each in (b"vehicle ", b"/>"))

Bytes = NDArray[np.uint8]


@inlined
def _word(text: Bytes, start: int) -> np.uint64:
    """The compiler makes one load of this. The first byte is the lowest."""
    word = _U(0)
    for index in range(8):
        word |= _U(text[_U(start) + _U(index)]) << _U(8 * index)
    return word


@inlined
def _mask(size: int) -> np.uint64:
    """For the first 1 to 8 bytes of a word."""
    return ~_U(0) >> _U(64 - 8 * size)


@intrinsic
def _low_zeros(context: Any, word: Any) -> Any:
    """How many of a word's lowest bits are 0. It is one instruction."""

    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], target.get_constant(numba.boolean, False))

    return numba.int64(numba.uint64), emit


@inlined
def _find(text: Bytes, start: int, size: int, wanted: np.uint64) -> int:
    """Where the byte that fills the word `wanted` comes next, or else `size`."""
    while start < size:
        differences = _word(text, start) ^ wanted
        zeros = (differences - _EACH_BYTE) & ~differences & _TOP_BITS
        if zeros:
            return start + (_low_zeros(zeros) >> 3)
        start += 8
    return size


@inlined
def _digits(text: Bytes, start: int) -> tuple[int, int]:
    """The value of up to 8 digits, and how many there are."""
    word = _word(text, start) ^ _EACH_BYTE * _U(_ZERO)
    count = _low_zeros(((word + _EACH_BYTE * _U(0x80 - 10)) | word) & _TOP_BITS) >> 3
    word <<= _U(64 - 8 * max(count, 1))
    # Neighbours are joined into numbers of two digits, then of four, then of eight.
    word = (word * _U(10) + (word >> _U(8))) & _U(0x00FF00FF00FF00FF)
    word = (word * _U(100) + (word >> _U(16))) & _U(0x0000FFFF0000FFFF)
    return int(np.int64((word * _U(10_000) + (word >> _U(32))) & _U(0xFFFFFFFF))), count


@inlined
def _number(text: Bytes, start: int, end: int) -> float:
    """Like `_any_number`, but quicker for digits on both sides of a point, as SUMO writes them."""
    is_negative = text[_U(start)] == _MINUS
    whole, places = _digits(text, start + is_negative)
    point = start + is_negative + places
    fraction, decimals = _digits(text, point + 1)
    is_plain = text[_U(point)] == _POINT and point + 1 + decimals == end and places > 0 and 0 < decimals < 8
    if not is_plain:
        return _any_number(text, start, end)
    scale = _POWERS_OF_TEN[_U(decimals)]
    return (-1.0 if is_negative else 1.0) * ((whole * scale + fraction) / scale)


@inlined
def _any_number(text: Bytes, start: int, end: int) -> float:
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


@inlined
def _number_before_colon(text: Bytes, start: int) -> float:
    value = 0.0
    while text[start] != _COLON:
        value, start = value * 10 + (text[start] - _ZERO), start + 1
    return value


@inlined
def _place(keys: Any, key: int) -> int:
    for index in range(len(keys)):
        if keys[index] == key:
            return index
    return -1


@inlined
def _after_markup(text: Bytes, start: int, size: int, scan: Any) -> int:
    """The end of the comment, CDATA section or declaration at `start`, or -1 if it is not all there."""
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


@inlined
def _learn_lead(text: Bytes, start: int, size: int, lead: Any) -> bool:
    """False if the tag or the text ends before another value. `lead.size` then leads to that end."""
    at, name = start, 0
    while at < size and text[at] != _MORE and text[at] != _DOUBLE and text[at] != _SINGLE:
        if text[at] > _SPACE and text[at] != _EQUALS:
            name = (name * 131 + text[at]) & 0xFFFF_FFFF_FFFF
        at += 1
    has_value = at < size and text[at] != _MORE
    lead.size, lead.attribute = at - start + has_value, _place(_ATTRIBUTES, name) if has_value else -1
    lead.mask = _mask(lead.size) if has_value and lead.size <= 8 else _U(0)
    lead.word, lead.quotes = _word(text, start) & lead.mask, _EACH_BYTE * _U(text[at])
    return has_value


@inlined
def _read_attributes(
    text: Bytes, at: int, size: int, leads: Any, numbers: Any, spans: Any, row: Any
) -> tuple[int, int]:
    """Into the row. Returns where the tag ends, and a bit for each attribute that it has."""
    for column in range(OPENS_LANE):
        numbers[column, row] = math.nan
    for column in range(_TEXT_COUNT):
        spans[column, row, 0] = spans[column, row, 1] = 0
    place, written = 0, 0
    while at < size:
        if _word(text, at) & _mask(2) == _EMPTY_END_WORD:
            return at + 1, written
        lead = leads[place % MOST_LEADS]
        is_repeated = lead.mask and _word(text, at) & lead.mask == lead.word
        if not (is_repeated or _learn_lead(text, at, size, lead)):
            return at + lead.size, written
        start = at + lead.size
        end = _find(text, start, size, lead.quotes)
        if lead.attribute >= _FIRST_TEXT:
            spans[_U(lead.attribute - _FIRST_TEXT), row, 0] = start
            spans[_U(lead.attribute - _FIRST_TEXT), row, 1] = end
        elif lead.attribute >= 0:
            numbers[_U(lead.attribute), row] = _number(text, start, end)
        written |= 1 << lead.attribute if lead.attribute >= 0 else 0
        at, place = end + 1, place + 1
    return size, written


@inlined
def _tag_name(text: Bytes, at: int, size: int) -> tuple[int, int]:
    """Its key and its end."""
    if _word(text, at) == _VEHICLE_WORD:
        return _TAG_VEHICLE, at + 7  # before its space
    tag = 0
    while at < size and text[at] > _SPACE and text[at] != _MORE and text[at] != _SLASH:
        tag, at = (tag * 131 + text[at]) & 0xFFFF_FFFF_FFFF, at + 1
    return tag, at


@compiled
def scan_tags(text: Bytes, scan: Any, leads: Any, numbers: Any, spans: Any) -> int:
    """Read whole tags until the text or the room for rows runs out. Returns how many bytes that took.

    `spans` get the start and the end of each text.
    """
    size, done = len(text) - PADDING_BYTES, 0
    while scan.rows < numbers.shape[1]:
        done = _find(text, done, size, _EACH_BYTE * _U(_LESS))
        if done + 1 >= size:
            break
        if text[done + 1] == _BANG or text[done + 1] == _QUERY:
            at = _after_markup(text, done, size, scan)
            if at < 0:
                break
            done = at
            continue

        closing, row = text[done + 1] == _SLASH, _U(scan.rows)
        tag, at = _tag_name(text, done + 1 + closing, size)
        at, written = _read_attributes(text, at, size, leads, numbers, spans, row)
        if at >= size:
            break
        done = at + 1

        if closing:
            scan.in_step &= tag != _TAG_STEP
            scan.ends_step |= tag == _TAG_STEP
            scan.finished |= _place(_ROOTS, tag) >= 0
        elif tag == _TAG_VEHICLE or (tag == _TAG_LANE and text[at - 1] != _SLASH):
            numbers[TIME, row], numbers[OPENS_LANE, row] = scan.time_s, tag == _TAG_LANE
            scan.written |= written
            scan.early_rows += scan.steps == 0
            scan.rows += 1
        elif tag == _TAG_STEP:
            scan.step_s, scan.time_s = numbers[TIME, row] - scan.time_s, numbers[TIME, row]
            scan.in_step = text[at - 1] != _SLASH
            scan.first_s = scan.first_s if scan.steps else scan.time_s
            scan.steps += 1
        elif tag == _TAG_PERSON or tag == _TAG_CONTAINER:
            scan.persons += 1
    return done


@inlined
def _first_bytes(text: Bytes, start: int, size: int) -> np.uint64:
    return _word(text, start) & _mask(min(size, 8))


@inlined
def _bucket(text: Bytes, start: int, size: int) -> np.uint64:
    key = _U(size)
    for index in range(0, size, 8):
        key = (key ^ _first_bytes(text, start + index, size - index)) * _GOLDEN
        key ^= key >> _U(32)
    return key * _GOLDEN >> _U(32)


@inlined
def _is_entry(text: Bytes, start: int, size: int, offsets: Any, letters: Bytes, code: int) -> bool:
    first = offsets[_U(code)]
    if offsets[_U(code + 1)] - first != size:
        return False
    differences = _U(0)
    for index in range(0, size, 8):
        own = _first_bytes(text, start + index, size - index)
        differences |= own ^ _first_bytes(letters, first + index, size - index)
    return bool(differences == 0)


@compiled
def code_texts(text: Bytes, spans: Any, buckets: Any, codes: Any, offsets: Any, letters: Bytes) -> int:
    """Make a dictionary of the spans' texts, and return its size. `buckets` are -1, and a power of two.

    After `_MOST_PROBES` a text is entered anew, which bounds the work for any file.
    """
    count, offsets[0] = 0, 0
    for row in range(len(spans)):
        start, size = np.int64(spans[row, 0]), np.int64(spans[row, 1] - spans[row, 0])
        first_bucket = _bucket(text, start, size)
        for probe in range(_MOST_PROBES):
            bucket = (first_bucket + _U(probe)) & _U(len(buckets) - 1)
            code = buckets[bucket]
            if code < 0 or _is_entry(text, start, size, offsets, letters, code):
                break
            code = -1
        if code < 0:
            code = buckets[bucket] = count
            for index in range(size):
                letters[_U(offsets[count] + index)] = text[_U(start + index)]
            offsets[count + 1] = offsets[count] + size
            count += 1
        codes[row] = code
    return count
