"""Names as 64-bit keys, and keys as row numbers, without a Python object per sample.

Two names count as one if their keys are equal. Among a million names, the chance that any two
are is 3 in 100 million.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.runtime.jit import kernel, light_kernel, part
from streamsvc_models.runtime.records import grown

Keys = NDArray[np.uint64]
Indices = NDArray[np.int32]

NO_NAME = np.uint64(0)  # the key of null and ""
ABSENT = -1

_U = np.uint64


@part
def scramble(key: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    key = (key ^ (key >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> _U(27))) * _U(0x94D049BB133111EB)
    return key ^ (key >> _U(31))


@part
def _word(letters: Any, start: np.uint64) -> np.uint64:
    """Eight letters, the first one lowest. The compiler makes one load of it."""
    word = _U(0)
    for index in range(8):
        word |= _U(letters[start + _U(index)]) << _U(8 * index)
    return word


@part
def _reversed(word: np.uint64) -> np.uint64:
    """Its bytes. The compiler makes one instruction of it."""
    word = (word & _U(0x00FF00FF00FF00FF)) << _U(8) | (word >> _U(8)) & _U(0x00FF00FF00FF00FF)
    word = (word & _U(0x0000FFFF0000FFFF)) << _U(16) | (word >> _U(16)) & _U(0x0000FFFF0000FFFF)
    return word << _U(32) | word >> _U(32)


@part
def _hash(letters: Any, start: np.uint64, end: np.uint64) -> np.uint64:
    """Stored states and the draw of classes depend on these values: they must never change."""
    if end <= start:
        return NO_NAME
    key = scramble(end - start)
    while start + _U(8) <= end:
        key, start = scramble(key ^ _word(letters, start)), start + _U(8)
    rest = _U(0)
    if end >= _U(8):  # one load and a mask, instead of a loop whose length the processor must guess
        rest = _reversed(_word(letters, end - _U(8)) & ~(~_U(0) >> _U(8) * (end - start)))
    else:
        for place in range(start, end):
            rest = rest << _U(8) | _U(letters[place])
    return scramble(key ^ rest)


@kernel
def hashed(offsets: Indices, letters: NDArray[np.uint8]) -> Keys:
    keys = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(keys)):
        keys[row] = _hash(letters, _U(offsets[row]), _U(offsets[row + 1]))
    return keys


@light_kernel
def _hash_between_nulls(letters: bytes, keys: Keys) -> bool:
    """Each name ends in a null, and seven more letters follow. False if there are more names than keys."""
    count, low_bits = 0, _U(0x7F7F7F7F7F7F7F7F)
    for place in range(0, len(letters) - 7, 8):  # the keys first hold the names' ends
        word = _word(letters, _U(place))
        nulls = ~((word & low_bits) + low_bits | word | low_bits) >> _U(7)  # 1 in each byte that is null
        while count < len(keys):  # its first pass has no branch, as most words hold one end or none
            keys[count] = _U(place) + ((nulls & ~(nulls - _U(1))) * _U(0x0001020304050607) >> _U(56))
            count, nulls = count + (nulls != 0), nulls & (nulls - _U(1))
            if not nulls:
                break
    start = _U(0)
    for row in range(len(keys)):
        keys[row], start = _hash(letters, start, keys[row]), keys[row] + _U(1)
    return not len(keys) or np.int64(start) + 7 == len(letters)


def keys_of(names: Sequence[str | None]) -> Keys:
    return keys_of_columns([[name or "" for name in names]], len(names))[0]


def keys_of_columns(columns: Sequence[Sequence[str]], rows: int) -> Keys:
    """A row of keys for each column. Raises TypeError for anything but text."""
    joined = ("\0".join(map("\0".join, columns)) + "\0.......").encode()
    if not _hash_between_nulls(joined, keys := np.empty(len(columns) * rows, np.uint64)):
        encoded = [name.encode() for column in columns for name in column]  # one has a null of its own
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        keys = hashed(np.frombuffer(offsets.tobytes(), np.int32), np.frombuffer(b"".join(encoded), np.uint8))
    return keys.reshape(len(columns), rows)


@lru_cache(maxsize=4096)
def key_of(name: str) -> np.uint64:
    return keys_of([name])[0]


@part
def home(buckets: Indices, key: np.uint64) -> int:
    """The bucket at which the search for a key begins."""
    return int(np.int64((key * _U(0x9E3779B97F4A7C15)) >> _U(33))) & (len(buckets) - 1)


@part
def probe(buckets: Indices, known: Keys, key: np.uint64) -> int:
    """The bucket that holds the key's index, or the free one where it belongs."""
    bucket, mask = home(buckets, key), len(buckets) - 1
    while buckets[bucket] != ABSENT and known[buckets[bucket]] != key:
        bucket = (bucket + 1) & mask
    return int(bucket)


@light_kernel
def _index(
    buckets: Indices, known: Keys, count: int, room: int, keys: Keys, indices: Indices, firsts: Indices
) -> int:
    index, added, resumed = ABSENT, 0, 0
    for row in range(len(keys)):
        key = keys[row]
        # Simulators list their vehicles in the same order at every step, with newcomers in between.
        if index + 1 < count and known[index + 1] == key:
            index += 1
            resumed = index + 1
        elif resumed + 1 < count and (known[resumed] == key) | (known[resumed + 1] == key):
            index = resumed + (known[resumed] != key)
            resumed = index + 1
        else:
            bucket = probe(buckets, known, key)
            index = buckets[bucket]
            if index == ABSENT and count < room:
                index = buckets[bucket] = count
                known[count], firsts[added] = key, row
                count, added = count + 1, added + 1
        indices[row] = index
    return added


@light_kernel
def _has_any(buckets: Indices, known: Keys, keys: Keys) -> bool:
    found = False
    for key in keys:
        found |= buckets[probe(buckets, known, key)] != ABSENT
    return found


class KeyTable:
    """Numbers keys from 0 in order of first appearance."""

    def __init__(self, limit: int = 1 << 30) -> None:
        self.limit = limit
        self.count = 0
        self.known: Keys = np.zeros(16, np.uint64)
        self.buckets: Indices = np.full(32, ABSENT, np.int32)

    @property
    def keys(self) -> Keys:
        return self.known[: self.count]

    def reserve(self, size: int) -> None:
        self.known = grown(self.known, size)
        if len(self.buckets) < 2 * size:
            self.buckets = np.empty(1 << (2 * size - 1).bit_length(), np.int32)
            self.replace(self.keys.copy())

    def replace(self, keys: Keys) -> None:
        self.count = 0
        self.buckets[:] = ABSENT
        self.add(keys)

    def add(self, keys: Keys) -> tuple[Indices, Indices]:
        """The index of each key, ABSENT beyond the limit, and the rows at which new keys first stand."""
        room = min(self.count + len(keys), self.limit)
        if room > len(self.known) or 2 * room > len(self.buckets):
            self.reserve(room)
        indices, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
        added = _index(self.buckets, self.known, self.count, room, keys, indices, firsts)
        self.count += added
        return indices, firsts[:added]

    def find(self, keys: Keys) -> Indices:
        indices = np.empty(len(keys), np.int32)
        _index(self.buckets, self.known, self.count, 0, keys, indices, indices)  # without room, none is new
        return indices

    def has_any(self, keys: Keys) -> bool:
        return _has_any(self.buckets, self.known, keys)
