"""Frames on their way to the core."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.keys import Keys, hashed
from streamsvc.pipeline.samples import Floats, Rows, Samples
from streamsvc_drivers.frame import FRAME_ROWS, Frame, floats, from_numpy, numbers

LOOK_AHEAD_ROWS = 200_000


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

    def _texts(self, values: pa.Array, rows: Rows) -> list[str | None]:
        return values.take(from_numpy(rows)).to_pylist()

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


def stacked(frames: Sequence[Frame]) -> Frame:
    """One after the other, whatever columns each has. One at least has rows."""
    table = pa.concat_tables([pa.Table.from_batches([frame]) for frame in frames], promote_options="default")
    return table.combine_chunks().to_batches()[0]


def looked_ahead(frames: Iterable[Frame]) -> Iterator[Frame]:
    """A file's frames, with the rows in their place that its reader gave a little too late."""
    held: deque[Frame] = deque()
    held_rows, latest_s = 0, -np.inf
    for frame in frames:
        times_s = numbers(frame, "time_s")
        held.append(frame)
        held_rows += len(frame)
        if np.fmin.reduce(times_s, initial=np.inf) < latest_s:
            rows = FrameSamples(stacked(held)).by_time().frame
            held = deque(rows.slice(start, FRAME_ROWS) for start in range(0, len(rows), FRAME_ROWS))
        latest_s = np.fmax.reduce(times_s, initial=latest_s)
        while held_rows - len(held[0]) >= LOOK_AHEAD_ROWS:
            held_rows -= len(held[0])
            yield held.popleft()
    yield from held
