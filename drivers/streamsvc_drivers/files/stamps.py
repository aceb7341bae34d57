"""Dates and clock times as text."""

import datetime
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.frame import as_numbers, flags, floats, from_texts, iso_seconds, to_numpy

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


def day_of(around: str, order: str) -> Day:
    """`around` is what stands before the clock time, a bar, and what stands after it."""
    before, _, after = re.sub(r"\(.*\)|\[.*\]", "", around[:100].lower()).partition("|")
    half = _HALF_DAY.search(f"{before} {after}")
    offset_s = sum(_ZONE_HOURS.get(word, 0) for word in re.findall("[a-z]+", after)) * 3600
    if offset := _OFFSET.search(after):
        offset_s = int(offset[1] + "1") * (int(offset[2]) * 3600 + int(offset[3] or 0) * 60)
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
        return Stamps(
            seconds, has_seconds=flags(pc.match_substring_regex(cells[:9], r"[T ]..:..:")).any().item()
        )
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
    fraction = pc.binary_join_element_wise(
        point, parts.field("fraction"), parts.field("thousandths"), nothing
    )
    wholes = (as_numbers(parts.field(name)) for name in ("first", "second", "third"))
    return [*map(floats, wholes), np.nan_to_num(floats(fraction.cast(pa.float64())))]
