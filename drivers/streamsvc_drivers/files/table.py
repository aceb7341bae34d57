"""Tables of samples: CSV, Excel, Parquet, Arrow and JSON."""

import unicodedata
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamsvc_drivers.driver import Driver
from streamsvc_drivers.files import ordering
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.files.choice import Choice
from streamsvc_drivers.files.ordering import never_fall, separated, sorted_by_time, take_rows
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import Frame, flags, from_numpy, joined, numbers, sliced, without
from streamsvc_drivers.interpolation import (
    REACH_S,
    fillable,
    filled,
    interpolation_note,
    sparse,
    with_neighbours,
)
from streamsvc_drivers.positions import with_speeds

LONGEST_POSITION_STEP_S = 60.0
_MOST_NAMES = 2000  # that are compared for their spelling


class Table(Driver):
    """It decides which rows are samples. Holes in other columns than the speed are left to the pipeline."""

    def frames(self) -> Generator[Frame, None, None]:
        yield from self._read(Batches(Path(self.source), self))

    def _read(self, batches: Batches) -> Iterator[Frame]:
        by_signal = batches.widen()
        framing = Choice(batches).framing()
        with closing(batches.read(framing.numeric, framing.text)) as read:
            frames: Iterator[Frame] = map(framing.reader(), filter(len, map(self._without_blanks, read)))
            frames = self._in_time_order(frames, batches, framing.times)
            if not framing.has_speed:
                frames = with_speeds(frames, LONGEST_POSITION_STEP_S)
            frames = self._as_samples(frames, by_signal=by_signal)
            reason = "readings of other signals" if by_signal else "no speed"
            for frame in frames:
                if by_signal or framing.is_cycle:
                    frame = without(frame, np.isnan(numbers(frame, "speed_m_s")), self.skipped, reason)
                yield frame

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
        apart = separated(frame, self.name) if len(frame) < ordering.HELD_ROWS else None
        if apart is not None:
            self.note("the time starts again, so each later recording is a vehicle of its own: #2, #3 …")
        return sorted_by_time([frame if apart is None else apart])

    def _watched(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        last_s = np.zeros(0)
        for frame in frames:
            time_s = numbers(frame, "time_s")
            if not never_fall([last_s, time_s]):
                self.note("some rows are out of time order and may count as too late; --sort keeps them")
            last_s = time_s[-1:]
            yield frame

    def _as_samples(self, frames: Iterator[Frame], *, by_signal: bool = False) -> Iterator[Frame]:
        """With a reading a row, the speed's rows are the samples. Other signals are read at their times."""
        if (first := next(frames, None)) is None:
            return frames
        for text in _spelling_notes(first):
            self.note(text)
        frames = chain([first], frames)
        if columns := fillable(first) if by_signal else sparse(first, ["speed_m_s"]):
            self.note(interpolation_note(columns))
            return with_neighbours(frames, REACH_S, partial(filled, columns=columns))
        return frames

    def _without_blanks(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """A spreadsheet writes an empty row as separators alone."""
        is_blank = np.ones(len(batch), bool)
        for column in batch.columns:
            if not column.null_count and column.type != pa.string():
                return batch
            is_blank &= flags(is_absent(column) if column.type == pa.string() else column.is_null())
        return batch.filter(from_numpy(~is_blank)) if is_blank.any() else batch


def _without_empty_columns(frame: Frame) -> Frame:
    return frame.drop_columns([name for name in fillable(frame) if np.isnan(numbers(frame, name)).all()])


def _spelling_notes(frame: Frame) -> Iterator[str]:
    for column in ("vehicle", "segment", "type"):
        names = frame[column].unique()[:_MOST_NAMES].to_pylist() if column in frame.schema.names else []
        seen: dict[str, str] = {}
        for name in filter(None, names):
            first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
            if first != name:
                yield f"the {column}s '{first}' and '{name}' are spelt almost alike, and are kept apart"
                break
