"""Computing with the samples before and after each one, and columns that update less often than rows come."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa

from streamsvc_drivers.frame import Floats, Frame, joined, numbers, vehicle_codes, with_numbers

REACH_S = 10.0  # no value is made up across a longer hole
_NOT_FILLABLE = ("time_s", "speed_m_s", "heading_deg", "lat", "lon")
_SPARSE_SHARE = 0.25
_FEWEST_SPEED_HOLES = 5  # fewer are faults, which the pipeline counts


def with_neighbours(
    frames: Iterable[Frame], reach_s: float, compute: Callable[[Frame], Frame]
) -> Iterator[Frame]:
    """The frames as `compute` would give them if it saw them all at once.

    They are in time order, and a row's result depends only on the rows within `reach_s` of it.
    """
    held: list[Frame] = []
    given = 0  # held rows that were passed on already, and only serve as neighbours
    due_s = -np.inf
    for frame in filter(len, frames):
        held.append(frame)
        if _clock_s(frame)[-1] < due_s:
            continue
        rows = joined(held)
        clock_s = _clock_s(rows)
        ready = int(np.searchsorted(clock_s, clock_s[-1] - reach_s))
        if ready > given:
            yield compute(rows).slice(given, ready - given)
            needed = int(np.searchsorted(clock_s, clock_s[ready] - reach_s))
            rows, given = rows.slice(needed), ready - needed
        held, due_s = [rows], clock_s[-1] + reach_s
    if held:
        yield compute(joined(held)).slice(given)


def _clock_s(frame: Frame) -> np.ndarray:
    time_s = numbers(frame, "time_s")
    return np.maximum.accumulate(np.where(np.isfinite(time_s), time_s, -np.inf))


def fillable(frame: Frame) -> list[str]:
    """The columns of readings, the speed aside."""
    return [
        field.name for field in frame.schema if field.type == pa.float64() and field.name not in _NOT_FILLABLE
    ]


def sparse(frame: Frame, columns: Iterable[str]) -> list[str]:
    """Those of the columns in which many rows lie between two readings."""

    def is_sparse(name: str) -> bool:
        values = numbers(frame, name)
        if not (absent := np.isnan(values)).any():
            return False
        gained = absent & ~np.isnan(_interpolated(frame, values))
        holes = np.count_nonzero(gained[1:] & ~gained[:-1])
        is_often = holes >= (_FEWEST_SPEED_HOLES if name == "speed_m_s" else 1)
        return bool(is_often and gained.sum() > _SPARSE_SHARE * (gained | ~absent).sum())

    return list(filter(is_sparse, columns))


def interpolation_note(columns: Iterable[str]) -> str:
    return f"interpolated between the readings of {', '.join(columns)}, up to {REACH_S:g} s apart"


def filled(frame: Frame, columns: Iterable[str]) -> Frame:
    for column in columns:
        frame = with_numbers(frame, column, _interpolated(frame, numbers(frame, column)))
    return frame


def _interpolated(frame: Frame, values: Floats) -> Floats:
    """Linearly in time, between the readings of the same vehicle. The frame is in time order."""
    vehicles, time_s = vehicle_codes(frame), numbers(frame, "time_s")
    order = np.argsort(vehicles, kind="stable")
    is_reading = np.isfinite(values[order]) & np.isfinite(time_s[order])
    readings, result = order[is_reading], values.copy()
    if not len(readings):
        return result
    is_hole = np.isnan(values[order])
    holes, passed = order[is_hole], np.cumsum(is_reading)[is_hole]
    before, after = readings[np.maximum(passed - 1, 0)], readings[np.minimum(passed, len(readings) - 1)]
    with np.errstate(all="ignore"):
        since_s, span_s = time_s[holes] - time_s[before], time_s[after] - time_s[before]
        is_between = (vehicles[before] == vehicles[holes]) & (vehicles[after] == vehicles[holes])
        is_between &= (since_s >= 0) & (since_s <= span_s) & (span_s <= REACH_S)
        between = values[before] + (values[after] - values[before]) * np.where(
            span_s > 0, since_s / span_s, 0
        )
    result[holes[is_between]] = between[is_between]
    for reading in (before, after):  # a reading of the same instant needs no second one
        is_same = (vehicles[reading] == vehicles[holes]) & (time_s[reading] == time_s[holes])
        result[holes[is_same]] = values[reading[is_same]]
    return result
