"""Frames on their way to the core."""

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.keys import Keys, hashed
from streamsvc.pipeline.samples import Floats, Rows, Samples
from streamsvc_drivers.frame import Frame, floats, from_numpy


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

    def _keys(self, values: pa.Array, rows: Rows | None, absent: np.uint64) -> Keys:
        names = values if rows is None else values.take(from_numpy(rows))
        if names.null_count:
            names = names.fill_null("")
        if not len(names):
            return np.empty(0, np.uint64)
        _, offsets, letters = names.buffers()
        starts = np.frombuffer(memoryview(offsets).toreadonly(), np.int32, len(names) + 1, 4 * names.offset)
        return hashed(starts, np.frombuffer(memoryview(letters or b"").toreadonly(), np.uint8), absent)


def frame_of(samples: Samples) -> Frame:
    """For the observers of a pipeline, whose samples all came as frames."""
    assert isinstance(samples, FrameSamples)
    return samples.frame
