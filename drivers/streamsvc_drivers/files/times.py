"""A table's time column in seconds, be it dates, clock times or plain numbers."""

import datetime
import math
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.frame import (
    UNIX_RANGE_S,
    Floats,
    as_numbers,
    flags,
    floats,
    from_texts,
    iso_seconds,
    to_numpy,
    vehicle_codes,
)
from streamsvc_drivers.titles import Heading, meaning_of
from streamsvc_drivers.units import TIME_UNITS, unit_named

DAY_S = 86_400.0
SPREADSHEET_EPOCH_DAYS = 25_569  # the serial number of 1970-01-01
DATE_ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = (
    r"^(?P<before>.*?)(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<thousandths>\d{3}))?(?P<after>.*)$"
)
_WITHOUT_COLONS = r"^(\d{4}-\d\d-\d\d[T _]|\d{8}[T _]?)(\d\d)[-.]?(\d\d)[-.]?(\d\d)"
_AT_MIDNIGHT = r"^(\d+[-/.]\d+[-/.]\d+|\d+\W+\pL+\W+\d+)$"  # spreadsheets leave out that time
_OFFSET = re.compile(r"(?:gmt|utc)?\s*([+-])(\d\d?):?(\d\d)?\b")
_HALF_DAY = re.compile(r"(?<![a-z])([ap])\.? ?m\b\.?")
_ZONE_HOURS = {
    "cet": 1, "mez": 1, "bst": 1, "west": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "jst": 9,
    "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8,
}  # fmt: skip
_MONTHS = (
    "jan|ene|gen|янв|sty", "feb|f[eé]v|фев|lut", "m[aä]r|mrz|mrt|мар", "a[pvb]r|апр|kwi",
    "ma[yigj]|mei|ма[йя]", "jun|juin|giu|июн|cze", "jul|juil|lug|июл|lip", "aug|ago|ao[uû]|авг|sie",
    "se[pt]|сен|wrz", "o[ck]t|out|ott|окт|paź", "nov|ноя|lis", "d[eéi][cz]|дек|gru",
)  # fmt: skip
_NEARLY = 1 / 6  # a clock that jumps by its period, give or take this share, has started again
_FEW_ROWS = 8
SERIAL, HHMMSS = "a spreadsheet's dates", "hhmmss"

_SERIAL_RANGE_DAYS = (32_874, 73_050)  # 1990 to 2099
_COMPACT_RANGE = (1990e10, 2100e10)  # 20240131101500
# Our assumptions. Without a unit, a step of 10 may be a slow logger's seconds or a fast one's milliseconds.
_STEPS_OF_SECONDS = (0.005, 5.0)
_POSSIBLE_STEPS_S = (0.001, 3600.0)


class Day(NamedTuple):
    """What stands around a clock time."""

    start_s: float  # NaN without a date, and infinity if it is unreadable
    half: str = ""  # "a" or "p" on a clock of twelve hours


class Stamps(NamedTuple):
    seconds: NDArray[np.float64]  # NaN where absent, and infinity where unreadable
    period_s: float = math.inf  # after which a clock without a date starts again
    has_seconds: bool = True

    @property
    def has_date(self) -> bool:
        return math.isinf(self.period_s)


def _date(text: str, order: str) -> datetime.date | None:
    """Raises ValueError if the text is no date in this order."""
    numbers = re.findall(r"[0-9]+", text)
    words = re.findall(r"[^\W\d_]{3,}", text)
    months = [n for word in words for n, names in enumerate(_MONTHS, 1) if re.match(names, word)]
    if not numbers and not set(words) - {"utc", "gmt", *_ZONE_HOURS} and not text.strip().startswith("-"):
        return None
    if months and len(numbers) == 2:  # the last month, since mar is also a Tuesday
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        numbers, order = [year, str(months[-1]), day], "ymd"
    elif len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif len(numbers) == 1 and (len(numbers[0]) == 5 or "day" in text):
        days = int(numbers[0]) - (0 if "day" in text else SPREADSHEET_EPOCH_DAYS)
        return datetime.date(1970, 1, 1) + datetime.timedelta(days)
    parts = dict(zip("ymd" if numbers and len(numbers[0]) == 4 else order, map(int, numbers), strict=True))
    century = 0 if parts["y"] > 99 else 2000 if parts["y"] < 70 else 1900
    return datetime.date(century + parts["y"], parts["m"], parts["d"])


def zone_offset_s(text: str) -> float:
    """How far the zone that the text names is ahead of UTC, or NaN. The text is in lower case."""
    if offset := _OFFSET.search(text):
        return int(offset[1] + "1") * (int(offset[2]) * 3600 + int(offset[3] or 0) * 60)
    zones = [word for word in re.findall("[a-z]+", text) if word in (*_ZONE_HOURS, "z", "utc", "gmt")]
    return sum(_ZONE_HOURS.get(word, 0) for word in zones) * 3600 if zones else math.nan


def zone_offsets_s(cells: pa.Array) -> NDArray[np.float64]:
    """Of the zone that follows each clock time, or NaN."""
    after = _split(cells, None)[0].field("after").fill_null("").dictionary_encode()
    offsets_s = [zone_offset_s(text[:100].lower()) for text in after.dictionary.to_pylist()]
    return np.array(offsets_s, float)[to_numpy(after.indices, np.int32)]


def day_of(around: str, order: str) -> Day:
    """`around` is what stands before the clock time, a bar, and what stands after it."""
    before, _, after = re.sub(r"\(.*\)|\[.*\]", "", around[:100].lower()).partition("|")
    half = _HALF_DAY.search(f"{before} {after}")
    offset_s = 0.0 if math.isnan(stated_s := zone_offset_s(after)) else stated_s
    if offset := _OFFSET.search(after):
        after = after.replace(offset[0], " ")
    try:
        date = _date(f"{before} {after}", order)
    except (ValueError, OverflowError):
        return Day(math.inf)
    days = (date - datetime.date(1970, 1, 1)).days if date else math.nan
    return Day(days * DAY_S - offset_s, half[1] if half else "")


def _split(cells: pa.Array, dates: pa.Array | None) -> tuple[pa.StructArray, pa.DictionaryArray]:
    """The parts of each clock time, and what stands around it."""
    blank, bar = from_texts([" ", "|"])
    cells = pc.replace_substring_regex(cells, _WITHOUT_COLONS, r"\1 \2:\3:\4")
    cells = pc.replace_substring_regex(cells, _AT_MIDNIGHT, r"\1 0:00:00")
    parts = pc.extract_regex(cells, _CLOCK)
    before = parts.field("before")
    if dates is not None:
        dates = pc.replace_substring_regex(dates.cast(pa.string()), r"[T ]\d+:.*", "")
        before = pc.binary_join_element_wise(dates, before, blank, null_handling="replace")
    around = pc.binary_join_element_wise(before, parts.field("after"), bar, null_handling="replace")
    return parts, around.dictionary_encode()


def days_in(cells: pa.Array, dates: pa.Array | None) -> set[str]:
    return set(_split(cells, dates)[1].dictionary.to_pylist()) if iso_seconds(cells) is None else set()


def possible_orders(days: Iterable[str]) -> dict[str, list[float]]:
    """The orders of day, month and year that read most of the dates, each with a result of its own."""
    days = sorted(days)
    orders = list(DATE_ORDERS if any(re.search(r"\d-\d+-\d", day) for day in days) else DATE_ORDERS[:2])
    if any(re.search(r"\d\.\d+\.\d", day) for day in days):
        orders = ["dmy"]  # no country writes the month first with dots
    starts = {order: [day_of(day, order).start_s for day in days] for order in orders}
    read = {order: [start for start in values if math.isfinite(start)] for order, values in starts.items()}
    most = max(map(len, read.values()))
    distinct = {tuple(values): order for order, values in reversed(read.items()) if len(values) == most}
    return {order: list(values) for values, order in reversed(distinct.items())}


def read_stamps(cells: pa.Array, dates: pa.Array | None = None, order: str = "dmy") -> Stamps:
    """A time without a zone is taken as UTC."""
    if (seconds := iso_seconds(cells)) is not None:
        has_seconds = flags(pc.match_substring_regex(cells[:9], r"[T ]..:..:")).any().item()
        return Stamps(seconds, has_seconds=has_seconds)
    parts, around = _split(cells, dates)
    days = [day_of(text, order) for text in around.dictionary.to_pylist()]
    rows = to_numpy(around.indices, np.int32)
    start_s, half = np.array([day.start_s for day in days])[rows], np.array([day.half for day in days])[rows]
    first, second, third, fraction = _clock_numbers(parts)
    has_date, has_third = bool(np.isfinite(start_s).sum() > np.isnan(start_s[first >= 0]).sum()), third >= 0
    is_hours = has_third | has_date | (half != "")
    first = np.where(half == "", first, first % 12 + 12 * (half == "p"))
    seconds = np.where(is_hours, first * 3600 + second * 60 + np.nan_to_num(third), first * 60 + second)
    seconds += fraction + (start_s if has_date else np.where(np.isnan(start_s), 0, math.inf))
    seconds[np.isnan(seconds) | (second > 59) | (third > 60)] = math.inf
    seconds[flags(is_absent(cells))] = math.nan
    period_s = math.inf if has_date else DAY_S if is_hours.any() else 3600.0
    return Stamps(seconds, period_s, bool(has_third.any() or fraction.any()))


def _clock_numbers(parts: pa.StructArray) -> list[NDArray[np.float64]]:
    """The two or three numbers between the colons, with NaN for none, and the fraction after them."""
    point, nothing = from_texts(["0.", ""])
    digits = parts.field("fraction"), parts.field("thousandths")
    fraction = pc.binary_join_element_wise(point, *digits, nothing)
    wholes = (as_numbers(parts.field(name)) for name in ("first", "second", "third"))
    return [*map(floats, wholes), np.nan_to_num(floats(fraction.cast(pa.float64())))]


class Times:
    """How to read a time column, judged by its first batch. `numeric` and `text` are the columns it needs."""

    def __init__(self, batches: Batches, heading: Heading, vehicle: str | None = None) -> None:
        self._batches, self._title, self._report = batches, heading.title, batches.report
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
            restarts = np.where(abs(abs(jumps) - 1) < _NEARLY, np.sign(jumps), 0)
            added_s = passed_s - period_s * np.cumsum(restarts)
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
            self._report.note(
                f"column '{self._title}' has cells that are not times, such as '{self._unreadable}'"
            )
        return stamps

    def _texts(self, batch: pa.RecordBatch) -> tuple[pa.Array, pa.Array | None]:
        """The times, and the dates if they stand apart."""
        return batch[self._title].cast(pa.string()), batch[self.text[1]] if self.text[1:] else None

    def _unit_of_numbers(self, stated: str) -> str:
        """None for numbers that spell dates."""
        if given := self._report.options.time_unit:
            if unit_named(given) not in TIME_UNITS:
                raise DriverError(f"unknown time unit '{given}'; use s, ms, us, ns, min or h")
            if stated in TIME_UNITS and stated != unit_named(given):
                self._report.note(
                    f"'{self._title}' is read in {unit_named(given)} by --time-unit, against its title"
                )
            return unit_named(given)
        batch = self._batches.first([self._title], self._vehicle)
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
            self._report.note(f"'{self._title}' has no unit, and was read as {unit} (see --time-unit)")
        return unit

    def _judge_stamps(self) -> None:
        self.text = [self._title]
        cells = self._batches.first([], self.text)[0]
        if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
            return
        if not any(read_stamps(cells[:100].cast(pa.string()), order=each).has_date for each in DATE_ORDERS):
            taken = (self._title, *self._vehicle)
            others = (each for each in self._batches.headings if each.title not in taken)
            self.text += [each.title for each in others if _is_date(each)][:1]
        self._order = self._date_order()
        first = self._stamps(self._batches.first([], self.text))
        if not first.has_seconds and self._repeats(first):
            raise DriverError(
                f"{self._where} has no seconds, as when a spreadsheet saves only what it shows; "
                "save it with seconds, or give another --time-column"
            )
        if first.period_s < DAY_S:
            self._report.note(f"read '{self._title}' as minutes and seconds")

    def _repeats(self, stamps: Stamps) -> bool:
        """Whether most rows have their vehicle's time again. Minutes and seconds may do so a few times."""
        seconds = stamps.seconds
        keys = np.column_stack([seconds, self._vehicles(self._batches.first([], self.text + self._vehicle))])
        keys = keys[np.isfinite(seconds)]
        return len(keys) > (2 if stamps.period_s >= DAY_S else 30) * len(np.unique(keys, axis=0))

    def _vehicles(self, batch: pa.RecordBatch) -> NDArray[np.int32]:
        return vehicle_codes(batch.select(self._vehicle).rename_columns(["vehicle"] * len(self._vehicle)))

    def _date_order(self) -> str:
        if given := self._report.options.date_order:
            if given not in DATE_ORDERS:
                raise DriverError(f"--date-order is one of {', '.join(DATE_ORDERS)}, not '{given}'")
            return given
        days: set[str] = set()
        for batch in self._batches.peek([], self.text):
            days |= days_in(*self._texts(batch))
            if len(orders := possible_orders(days)) == 1:
                return next(iter(orders))
        running = [order for order, starts in orders.items() if run_on(sorted(set(starts)))]
        if len(running) == 1:
            self._report.note(
                f"read the dates as {running[0]}, so that they follow one another (see --date-order)"
            )
            return running[0]
        example = max(sorted(days), key=len).partition("|")[0].strip()
        if not any(_has_neighbours(sorted(set(starts))) for starts in orders.values()):
            order = (
                "mdy" if "mdy" in orders and _HALF_DAY.search(" ".join(days).lower()) else next(iter(orders))
            )
            self._report.note(
                f"read the date {example} as {order}; the order changes no total (see --date-order)"
            )
            return order
        raise DriverError(
            f"{self._where}: the date {example} is ambiguous; give --date-order {' or '.join(orders)}"
        )


def _hours_and_minutes(seconds: Heading, headings: list[Heading]) -> list[str]:
    """Their titles, if a clock's time is spread over three columns."""
    numeric = (each for each in headings if each.holds == "numbers")
    titles = {each.unit: each.title for each in numeric if unit_named(each.title)}
    is_spread = titles.get("s") == seconds.title and {"h", "min"} <= set(titles)
    return [titles["h"], titles["min"]] if is_spread else []


def _is_date(heading: Heading) -> bool:
    if meaning_of(heading):
        return False
    return heading.holds == "dates" or (heading.name in ("date", "datum", "fecha") and bool(heading.holds))


def run_on(starts_s: list[float]) -> bool:
    return len(starts_s) > 1 and all(later - earlier <= DAY_S for earlier, later in pairwise(starts_s))


def _has_neighbours(starts_s: list[float]) -> bool:
    """Whether a drive could pass from one of these days into another."""
    return any(later - earlier <= DAY_S for earlier, later in pairwise(starts_s))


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
