"""Bringing a file's samples into time order, also where its clock starts again."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import (
    ROW,
    Floats,
    Frame,
    from_numpy,
    from_texts,
    joined,
    numbers,
    sliced,
    vehicle_codes,
)

HELD_ROWS = 1 << 19  # more than these are sorted through a temporary file
_PIECES = 64  # of each sorted run in that file
_FEWEST_ROWS = 10  # of a recording, on average; shorter runs are rows out of order
_SAME_SPEED_M_S = 1.0
_CLOCK_TOLERANCE_S = 10.0


def never_fall(times: Iterable[NDArray[np.float64]]) -> bool:
    latest = -np.inf
    for values in times:
        if not (is_known := np.isfinite(values)).all():
            values = values[is_known]
        if len(values):
            if values[0] < latest or (values[1:] < values[:-1]).any():
                return False
            latest = values[-1]
    return True


def take_rows(frames: Iterator[Frame], rows: int) -> list[Frame]:
    """The next frames, until they have so many rows."""
    taken = []
    while rows > 0 and (frame := next(frames, None)) is not None:
        taken.append(frame)
        rows -= len(frame)
    return [frame for frame in taken if len(frame)]


def sorted_by_time(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Each sample keeps its place in the input as the column ROW. Those without a time come last."""
    runs = _sorted_runs(iter(frames))
    first, second = next(runs, None), next(runs, None)
    if first is not None:
        yield from sliced(first) if second is None else _merged(chain([first, second], runs))


def _keys(frame: Frame) -> NDArray[np.float64]:
    time_s = numbers(frame, "time_s")
    return np.where(np.isfinite(time_s), time_s, np.inf)


def _sorted_runs(frames: Iterator[Frame]) -> Iterator[Frame]:
    done = 0
    while held := take_rows(frames, HELD_ROWS):
        run = joined(held)
        order = np.argsort(_keys(run), kind="stable")
        yield run.take(from_numpy(order)).append_column(ROW, from_numpy(order + done))
        done += len(run)


def _merged(runs: Iterator[Frame]) -> Iterator[Frame]:
    """Pieces are read back by their first time. What is earlier than the next piece is then complete."""
    try:
        with tempfile.TemporaryFile() as file:
            pieces = []
            for piece in chain.from_iterable(sliced(run, HELD_ROWS // _PIECES) for run in runs):
                schema, start = piece.schema, file.tell()
                pieces.append((_keys(piece[:1])[0], start, file.write(piece.serialize())))
            pieces.sort()
            held: list[Frame] = []
            for index, (_, start, size) in enumerate(pieces, 1):
                file.seek(start)
                held.append(pa.ipc.read_record_batch(pa.py_buffer(file.read(size)), schema))
                if len(held) > _PIECES or index == len(pieces):
                    rows = joined(held)
                    rows = rows.take(from_numpy(np.lexsort((rows[ROW].to_numpy(), _keys(rows)))))
                    is_last = index == len(pieces)
                    ready = len(rows) if is_last else np.searchsorted(_keys(rows), pieces[index][0])
                    yield from sliced(rows[:ready])
                    held = [rows[ready:]]
    except OSError as error:
        raise DriverError(f"cannot sort the samples in {tempfile.gettempdir()}: {error.strerror}") from error


def separated(frame: Frame, name: str) -> Frame | None:
    """The frame with `#2`, `#3` … after the vehicle of each later recording, or None if there is none.

    Sorted by time, recordings that overlap would be shuffled into one impossible drive.
    """
    vehicles, time_s, speeds = vehicle_codes(frame), numbers(frame, "time_s"), numbers(frame, "speed_m_s")
    rows = np.flatnonzero(np.isfinite(time_s))
    rows = rows[np.argsort(vehicles[rows], kind="stable")]
    falls = (np.diff(time_s[rows]) < 0) & (np.diff(vehicles[rows]) == 0)
    if not falls.any() or falls.sum() * _FEWEST_ROWS > len(rows):
        return None
    recordings = np.ones(len(frame), np.int64)
    own_rows = np.split(rows, np.flatnonzero(np.diff(vehicles[rows])) + 1)
    for own in (own for own in own_rows if len(own) > _FEWEST_ROWS):
        recordings[own] = _numbered(time_s[own], speeds[own])
    if recordings.max() == 1:
        return None
    has_ids = "vehicle" in frame.schema.names
    names = frame["vehicle"] if has_ids else pa.repeat(from_texts([name])[0], len(frame))
    suffixes = from_numpy(recordings, recordings == 1).cast(pa.string())
    names = pc.coalesce(pc.binary_join_element_wise(names, suffixes, from_texts(["#"])[0]), names)
    return (frame.drop_columns("vehicle") if has_ids else frame).append_column("vehicle", names)


def _numbered(time_s: Floats, speeds: Floats) -> NDArray[np.int64]:
    starts = np.zeros(len(time_s), np.int64)
    bounds = [0, *np.flatnonzero(np.diff(time_s) < 0) + 1, len(time_s)]
    began_s = time_s[0]  # the recording under way
    for first, start, end in zip(bounds, bounds[1:], bounds[2:], strict=False):
        is_back_at_start = time_s[start] < began_s + _CLOCK_TOLERANCE_S
        is_winter_time = abs(time_s[start - 1] - time_s[start] - 3600) < _CLOCK_TOLERANCE_S
        if (is_back_at_start or is_winter_time) and end - start > _FEWEST_ROWS:
            earlier, later = slice(first, start), slice(start, end)
            starts[start] = _disagree(time_s[earlier], speeds[earlier], time_s[later], speeds[later])
        began_s = time_s[start] if starts[start] else began_s
    return 1 + np.cumsum(starts)


def _disagree(time_s: Floats, speeds: Floats, later_time_s: Floats, later_speeds: Floats) -> bool:
    """Rows that repeat the earlier ones, or fill their gaps, belong to the same recording."""
    time_s, speeds = time_s[np.isfinite(speeds)], speeds[np.isfinite(speeds)]
    if len(time_s) < 2:
        return False
    differences = np.abs(np.interp(later_time_s, time_s, speeds, np.nan, np.nan) - later_speeds)
    steps_s = np.diff(time_s)
    gaps_s = steps_s[np.searchsorted(time_s[1:-1], later_time_s)]
    differences[gaps_s > max(_CLOCK_TOLERANCE_S, 3 * np.quantile(steps_s, 0.5, method="lower"))] = np.nan
    return bool((differences > _SAME_SPEED_M_S).sum() > max(2, np.isfinite(differences).sum() / 10))
