"""A table's time column in seconds, be it dates, clock times or plain numbers."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc_drivers.driver import note
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.stamps import (
    DATE_ORDERS,
    DAY_S,
    SPREADSHEET_EPOCH_DAYS,
    Stamps,
    days_in,
    possible_orders,
    read_stamps,
)
from streamsvc_drivers.frame import UNIX_RANGE_S, Floats, as_numbers, floats, vehicle_codes
from streamsvc_drivers.titles import Heading, meaning_of
from streamsvc_drivers.units import TIME_UNITS, unit_named

_NEARLY = 1 / 6  # a clock that jumps by its period, give or take this share, has started again
_FEW_ROWS = 8
SERIAL, HHMMSS = "a spreadsheet's dates", "hhmmss"

_SERIAL_RANGE_DAYS = (32_874, 73_050)  # 1990 to 2099
_COMPACT_RANGE = (1990e10, 2100e10)  # 20240131101500
# Our assumptions. Without a unit, a step of 10 may be a slow logger's seconds or a fast one's milliseconds.
_STEPS_OF_SECONDS = (0.005, 5.0)
_POSSIBLE_STEPS_S = (0.001, 3600.0)


class Times:
    """How to read a time column, judged by its first batch. `numeric` and `text` are the columns it needs."""

    def __init__(self, batches: Batches, heading: Heading, vehicle: str | None = None) -> None:
        self._batches, self._title, self._options = batches, heading.title, batches.report.options
        self._where = f"{batches.path}: column '{heading.title}'"
        self._vehicle = [vehicle] if vehicle else []
        self._unit = self._order = self._unreadable = ""
        self.numeric: list[str] = []
        self.text: list[str] = []
        if heading.holds not in ("times", "dates"):
            self._unit = self._unit_of_numbers(heading.unit)
        if self._unit:
            self.numeric = [heading.title, *_hours_and_minutes(heading, batches.headings)]
        else:
            self._judge_stamps()

    def reader(self) -> Callable[[pa.RecordBatch], Floats]:
        """For one pass over the file. It counts the midnights that a clock without a date passes."""
        last_s, passed_s = math.nan, 0.0

        def read(batch: pa.RecordBatch) -> Floats:
            nonlocal last_s, passed_s
            seconds, period_s, _ = self._stamps(batch)
            if math.isinf(period_s) or not (known := np.isfinite(seconds)).any():
                return seconds
            jumps = np.diff(seconds[known], prepend=last_s) / period_s
            added_s = passed_s - period_s * np.cumsum(
                np.where(abs(abs(jumps) - 1) < _NEARLY, np.sign(jumps), 0)
            )
            last_s, passed_s = seconds[known][-1], added_s[-1]
            seconds[known] += added_s
            return seconds

        return read

    def _stamps(self, batch: pa.RecordBatch) -> Stamps:
        cells = batch[self._title]
        if self.numeric[1:]:
            seconds, hours, minutes = (floats(batch[title]) for title in self.numeric)
            return Stamps(hours * 3600 + minutes * 60 + seconds, DAY_S)
        if self._unit:
            return counted(floats(cells), self._unit)
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            return Stamps(floats(as_numbers(cells)))
        stamps = read_stamps(*self._texts(batch), self._order)
        if not self._unreadable and (rows := np.flatnonzero(np.isinf(stamps.seconds))).size:
            self._unreadable = str(cells[rows[0]].as_py())[:60]
            self._note(f"column '{self._title}' has cells that are not times, such as '{self._unreadable}'")
        return stamps

    def _texts(self, batch: pa.RecordBatch) -> tuple[pa.Array, pa.Array | None]:
        """The times, and the dates if they stand apart."""
        return batch[self._title].cast(pa.string()), batch[self.text[1]] if self.text[1:] else None

    def _note(self, text: str) -> None:
        note(self._batches.report, text)

    def _first(self, numeric: list[str], text: list[str]) -> pa.RecordBatch:
        if (batch := next(self._batches.peek(numeric, text), None)) is None:
            raise DriverError(f"{self._batches.path} has a header but no samples")
        return batch

    def _unit_of_numbers(self, stated: str) -> str:
        """None for numbers that spell dates."""
        if given := self._options.time_unit:
            if unit_named(given) not in TIME_UNITS:
                raise DriverError(f"unknown time unit '{given}'; use s, ms, us, ns, min or h")
            return unit_named(given)
        batch = self._first([self._title], self._vehicle)
        values = floats(batch[self._title])
        known = values[np.isfinite(values)]
        if is_compact_date(known) and not stated:
            return ""
        step = usual_step(values, self._vehicles(batch))
        if math.isnan(step) and len(known) > _FEW_ROWS and not self._vehicle:
            raise DriverError(
                f"{self._where} never changes; save all its digits, or give another --time-column"
            )
        unit = time_unit(stated, known, step, self._where)
        if unit != stated:
            self._note(f"'{self._title}' has no unit, and was read as {unit} (see --time-unit)")
        return unit

    def _judge_stamps(self) -> None:
        self.text = [self._title]
        cells = self._first([], self.text)[0]
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            return
        if not any(read_stamps(cells[:100].cast(pa.string()), order=each).has_date for each in DATE_ORDERS):
            others = (
                each for each in self._batches.headings if each.title not in (self._title, *self._vehicle)
            )
            self.text += [each.title for each in others if _is_date(each)][:1]
        self._order = self._date_order()
        first = self._stamps(self._first([], self.text))
        if not first.has_seconds and self._repeats(first):
            raise DriverError(
                f"{self._where} has no seconds, as when a spreadsheet saves only what it shows; "
                "save it with seconds, or give another --time-column"
            )
        if first.period_s < DAY_S:
            self._note(f"read '{self._title}' as minutes and seconds")

    def _repeats(self, stamps: Stamps) -> bool:
        """Whether most rows have their vehicle's time again. Minutes and seconds may do so a few times."""
        seconds = stamps.seconds
        keys = np.column_stack([seconds, self._vehicles(self._first([], self.text + self._vehicle))])
        keys = keys[np.isfinite(seconds)]
        return len(keys) > (2 if stamps.period_s >= DAY_S else 30) * len(np.unique(keys, axis=0))

    def _vehicles(self, batch: pa.RecordBatch) -> NDArray[np.int32]:
        return vehicle_codes(batch.select(self._vehicle).rename_columns(["vehicle"] * len(self._vehicle)))

    def _date_order(self) -> str:
        if given := self._options.date_order:
            if given not in DATE_ORDERS:
                raise DriverError(f"--date-order is one of {', '.join(DATE_ORDERS)}, not '{given}'")
            return given
        days: set[str] = set()
        for batch in self._batches.peek([], self.text):
            days |= days_in(*self._texts(batch))
            if len(orders := possible_orders(days)) == 1:
                return next(iter(orders))
        running = [order for order, starts in orders.items() if _run_on(sorted(set(starts)))]
        if len(running) == 1:
            self._note(f"read the dates as {running[0]}, so that they follow one another (see --date-order)")
            return running[0]
        example = max(sorted(days), key=len).partition("|")[0].strip()
        raise DriverError(
            f"{self._where}: the date {example} is ambiguous; give --date-order {' or '.join(orders)}"
        )


def _hours_and_minutes(seconds: Heading, headings: list[Heading]) -> list[str]:
    """Their titles, if a clock's time is spread over three columns."""
    titles = {
        each.unit: each.title for each in headings if unit_named(each.title) and each.holds == "numbers"
    }
    is_spread = titles.get("s") == seconds.title and {"h", "min"} <= set(titles)
    return [titles["h"], titles["min"]] if is_spread else []


def _is_date(heading: Heading) -> bool:
    if meaning_of(heading):
        return False
    return heading.holds == "dates" or (heading.name in ("date", "datum", "fecha") and bool(heading.holds))


def _run_on(starts_s: list[float]) -> bool:
    return len(starts_s) > 1 and all(later - earlier <= DAY_S for earlier, later in pairwise(starts_s))


def usual_step(values: Floats, vehicles: NDArray[np.int32]) -> float:
    """The median step between a vehicle's different times, or NaN."""
    order = np.lexsort((values, vehicles))
    with np.errstate(all="ignore"):
        steps = np.diff(values[order])[np.diff(vehicles[order]) == 0]
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else math.nan


def _outside(value: float, limits: tuple[float, float]) -> bool:
    return value <= limits[0] or value > limits[1]


def _middle(values: Floats) -> float:
    return float(np.quantile(values, 0.5, method="lower")) if len(values) else 0.0


def is_compact_date(values: Floats) -> bool:
    return not _outside(_middle(values), _COMPACT_RANGE)


def time_unit(stated: str, values: Floats, step: float, where: str) -> str:
    """One of TIME_UNITS, SERIAL or HHMMSS. The values are finite."""
    middle = _middle(values)
    unix = [unit for unit in ("s", "ms", "us", "ns") if not _outside(middle * TIME_UNITS[unit], UNIX_RANGE_S)]
    if stated in TIME_UNITS:
        is_impossible = _outside(step * TIME_UNITS[stated], _POSSIBLE_STEPS_S)
        if unix and unix != [stated] and (is_impossible or middle * TIME_UNITS[stated] > UNIX_RANGE_S[1]):
            raise DriverError(
                f"{where} says {stated} but looks like Unix time in {unix[0]}; give --time-unit"
            )
        return stated
    if unix and not _outside(step * TIME_UNITS[unix[0]], _POSSIBLE_STEPS_S):
        return unix[0]
    if not _outside(middle, _SERIAL_RANGE_DAYS) and step < _STEPS_OF_SECONDS[0]:
        return SERIAL
    if _outside(step, _STEPS_OF_SECONDS) or abs(step * 60 - 1) < 0.03:  # or a second, in minutes
        raise DriverError(f"{where} has no unit and advances by {step:g} a row; give --time-unit")
    return HHMMSS if _is_hhmmss(values, step) else "s"


def _is_hhmmss(values: Floats, step: float) -> bool:
    """101559 is followed by 101600, and 235959 by 0."""
    skips = (np.abs(np.diff(values) - step - 40) < step) | (np.diff(values) < -235_900)
    fits = (values % 100 < 60) & (values % 10_000 < 6000) & (values < 240_000)
    return bool(skips.any() and fits.all())


def counted(values: Floats, unit: str) -> Stamps:
    with np.errstate(all="ignore"):
        if unit == SERIAL:  # its last digits are noise
            return Stamps(np.round((values - SPREADSHEET_EPOCH_DAYS) * DAY_S, 3))
        if unit == HHMMSS:
            return Stamps(values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100, DAY_S)
        if TIME_UNITS[unit] < 1:  # dividing keeps whole seconds whole
            return Stamps(values / round(1 / TIME_UNITS[unit]))
        return Stamps(values if unit == "s" else values * TIME_UNITS[unit])
