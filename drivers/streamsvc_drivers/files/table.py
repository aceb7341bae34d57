"""Tables of samples: CSV, Excel, Parquet, Arrow and JSON."""

from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamsvc_drivers.driver import Driver, note
from streamsvc_drivers.files import ordering
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.files.choice import choose
from streamsvc_drivers.files.doubts import doubts
from streamsvc_drivers.files.ordering import never_fall, separated, sorted_by_time, take_rows
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import Frame, flags, from_numpy, joined, numbers, sliced
from streamsvc_drivers.interpolation import REACH_S, fillable, filled, sparse, with_neighbours
from streamsvc_drivers.positions import with_speeds

LONGEST_POSITION_STEP_S = 60.0


class Table(Driver):
    def frames(self) -> Generator[Frame, None, None]:
        batches = Batches(Path(self.source), self)
        by_signal = batches.widen()
        framing = choose(batches)
        with closing(batches.read(framing.numeric, framing.text)) as read:
            frames: Iterator[Frame] = map(framing.reader(), filter(len, map(_without_blanks, read)))
            frames = self._in_time_order(frames, batches, framing.times)
            if not framing.has_speed:
                frames = with_speeds(frames, LONGEST_POSITION_STEP_S)
            if (first := next(frames, None)) is None:
                return
            for doubt in doubts(first):
                note(self, doubt)
            frames = self._filled(first, frames, by_signal)
            if by_signal or framing.is_cycle:
                reason = "readings of other signals" if by_signal else "no speed"
                frames = map(partial(self._only_with_speed, reason), frames)
            yield from frames

    def _in_time_order(self, frames: Iterator[Frame], batches: Batches, times: Times) -> Iterator[Frame]:
        """A small file is read once and held. A large one is skimmed, to see whether it needs sorting."""
        held = take_rows(frames, ordering.HELD_ROWS)
        if sum(map(len, held)) < ordering.HELD_ROWS:
            return self._whole(_without_empty_columns(joined(held))) if held else iter(())
        frames = chain(iter(held), frames)
        if self.options.sort or not never_fall(numbers(frame, "time_s") for frame in held):
            return sorted_by_time(frames)
        skimmed = map(times.reader(), batches.skim(times.numeric, times.text))
        return self._watched(frames) if never_fall(skimmed) else sorted_by_time(frames)

    def _whole(self, frame: Frame) -> Iterator[Frame]:
        if never_fall([numbers(frame, "time_s")]):
            return sliced(frame)
        if (apart := separated(frame, self.name)) is not None:
            note(self, "the time starts again, so each later recording is a vehicle of its own: #2, #3 …")
        return sorted_by_time([frame if apart is None else apart])

    def _watched(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        last_s = np.zeros(0)
        for frame in frames:
            time_s = numbers(frame, "time_s")
            if not never_fall([last_s, time_s]):
                note(self, "some rows are out of time order and may count as too late; --sort keeps them")
            last_s = time_s[-1:]
            yield frame

    def _filled(self, first: Frame, others: Iterator[Frame], by_signal: bool) -> Iterator[Frame]:
        """With a reading a row, every column is sparse, and the speed's rows are the samples."""
        frames = chain([first], others)
        columns = [name for name in fillable(first) if name != "speed_m_s"] if by_signal else sparse(first)
        if not columns:
            return frames
        note(self, f"interpolated between the readings of {', '.join(columns)}, up to {REACH_S:g} s apart")
        return with_neighbours(frames, REACH_S, partial(filled, columns=columns))

    def _only_with_speed(self, reason: str, frame: Frame) -> Frame:
        kept = frame.filter(from_numpy(~np.isnan(numbers(frame, "speed_m_s"))))
        self.skipped[reason] += len(frame) - len(kept)
        return kept


def _without_empty_columns(frame: Frame) -> Frame:
    optional = set(fillable(frame)) - {"speed_m_s"}
    return frame.drop_columns([name for name in optional if np.isnan(numbers(frame, name)).all()])


def _without_blanks(batch: pa.RecordBatch) -> pa.RecordBatch:
    """A spreadsheet writes an empty row as separators alone."""
    is_blank = np.ones(len(batch), bool)
    for column in batch.columns:
        if not column.null_count and column.type != pa.string():
            return batch
        is_blank &= flags(is_absent(column) if column.type == pa.string() else column.is_null())
    return batch.filter(from_numpy(~is_blank)) if is_blank.any() else batch
