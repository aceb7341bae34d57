"""Frames on their way to the core."""

from functools import lru_cache

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.keys import NO_NAME, Keys, hashed
from streamsvc.pipeline.samples import Floats, Rows, Samples
from streamsvc_drivers.columns import TEXT_COLUMNS
from streamsvc_drivers.frame import CODED, Frame, floats, from_numpy, of_each_text


class FrameSamples(Samples):
    """Without a copy, and without a Python object for each text."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(dict(zip(frame.schema.names, frame.columns, strict=True)))
        self.frame = frame

    def of(self, rows: Rows) -> "FrameSamples":
        return FrameSamples(self.frame.take(from_numpy(rows)))

    def by_time(self) -> "FrameSamples":
        times_s = self.numbers("time_s")
        return self if (times_s[1:] >= times_s[:-1]).all() else self.of(np.argsort(times_s, kind="stable"))

    def _floats(self, values: pa.Array) -> Floats:
        return floats(values)

    def _texts(self, values: pa.Array, rows: Rows) -> list[str]:
        return [text or "" for text in values.take(from_numpy(rows)).to_pylist()]

    def _keys(self, values: pa.Array) -> Keys:
        if values.type == CODED:
            return of_each_text(values, _dictionary_keys(_Same(values.dictionary)), NO_NAME)
        return _hashed(values)


def _hashed(names: pa.Array) -> Keys:
    if names.null_count:
        names = names.fill_null("")
    if not len(names):
        return np.empty(0, np.uint64)
    _, offsets, letters = names.buffers()
    starts = np.frombuffer(memoryview(offsets).toreadonly(), np.int32, len(names) + 1, 4 * names.offset)
    return hashed(starts, np.frombuffer(memoryview(letters or b"").toreadonly(), np.uint8))


class _Same:
    """Equal for texts in the same memory, which it keeps from being used for others."""

    def __init__(self, names: pa.Array) -> None:
        self.names = names
        self._place = (names.offset, len(names), *(each.address for each in names.buffers() if each))

    def __hash__(self) -> int:
        return hash(self._place)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._place == other._place


@lru_cache(maxsize=len(TEXT_COLUMNS))
def _dictionary_keys(dictionary: _Same) -> Keys:
    """Many frames and slices in a row share a dictionary."""
    return _hashed(dictionary.names)


def frame_of(samples: Samples) -> Frame:
    """For the observers of a pipeline, whose samples all came as frames."""
    assert isinstance(samples, FrameSamples)
    return samples.frame
