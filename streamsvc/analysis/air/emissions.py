"""Window rows as the loads of the weather's hours."""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.air.assessment import NO_EMISSIONS
from streamsvc.analysis.air.calendar import HOUR_S, local_hours, span_text
from streamsvc.analysis.air.judging import Basis
from streamsvc.analysis.compare.sources import PIECE, Source
from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.air.inputs.weather import Hours
from streamsvc.results.air.loads import COLUMNS, Loads, loads_of
from streamsvc.results.totals import COVERED, DATA_TIMES, Numbers, RunningSums
from streamsvc.results.windows import unrolled
from streamsvc_drivers.driver import Options, Report
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.times import read_stamps
from streamsvc_drivers.frame import UNIX_RANGE_S, from_numpy
from streamsvc_drivers.units import plain_name
from streamsvc_models.air.limits import LEAST_HOUR_SHARE

MOST_RATES = 25_000_000  # hours times places
_HELD_ROWS = 1_000_000
_CYCLES_H = {"week": 168, "day": 24}
_LATE_START_S = 1800  # a run's first vehicle may come this late, and its day still be whole
# Shares of the time without any traffic. Our assumption: a small network's night is under half of its day.
_NOTED_EMPTY, _MOST_EMPTY = 0.1, 0.5
_A_MONDAY_S = 4 * 24 * HOUR_S
_LABELS = ("segment", "category", *PIECE)
_AMOUNTS = (*TRAFFIC, *(f"{name}_g" for name in COLUMNS))
_BETTER = "A study's [year] gives each hour its traffic and temperature"


class Emissions(NamedTuple):
    """In the order of `assess`."""

    loads: Loads
    period_of_hour: Numbers
    notes: list[str]
    basis: Basis


class _Periods(NamedTuple):
    """Hours from `origin_s` on, of which those a cycle apart are one period. Times are on the rows' clock."""

    origin_s: float
    cycle_h: int
    begin_s: float  # of what counts
    end_s: float

    def cut(self, begins_s: Floats, ends_s: Floats) -> tuple[Numbers, Numbers, Floats]:
        """For each part of these spans that lies in one hour: its span, its period and its seconds."""
        begins_s, ends_s = np.clip([begins_s, ends_s], self.begin_s, self.end_s) - self.origin_s
        firsts = np.floor(begins_s / HOUR_S)
        counts = np.where(ends_s > begins_s, np.ceil(ends_s / HOUR_S) - firsts, 0)
        spans, later_by = unrolled(counts.astype(np.int64))
        hours = firsts[spans].astype(np.int64) + later_by
        parts_s = np.minimum(ends_s[spans], (hours + 1) * HOUR_S) - np.maximum(
            begins_s[spans], hours * HOUR_S
        )
        return spans, hours % self.cycle_h, parts_s

    def durations_s(self) -> Floats:
        _, periods, parts_s = self.cut(np.array([self.begin_s]), np.array([self.end_s]))
        return np.bincount(periods, parts_s, self.cycle_h).astype(float)


def stated_start(path: Path, table: pa.RecordBatch | None = None) -> datetime | None:
    """When the clock of a study's hourly table is at 0, by its column `time`."""
    batches = Batches(path, Report(Options()), table)
    titles = {plain_name(title): title for title in reversed(batches.names)}
    if "time" not in titles:
        return None
    begins_s, times = batches.first([titles["begin_s"]], [titles["time"]]).slice(0, 1).columns
    stamps = read_stamps(times.cast(pa.string()))
    start_s = stamps.seconds[0] - begins_s.to_numpy(zero_copy_only=False)[0]
    if not (stamps.has_date and UNIX_RANGE_S[0] < start_s < 2 * UNIX_RANGE_S[1]):
        return None
    return datetime.fromtimestamp(start_s, UTC).replace(tzinfo=None)


def hourly_emissions(
    source: Source, hours: Hours, start: datetime | None, repeat: bool, has_canyons: bool = False
) -> Emissions:
    """`start` is when a simulation's clock is at 0, in local standard time unless it has an offset."""
    span_s, empty_s = _span_s(source)
    zero_s = _zero_s(source, span_s, hours, start, repeat)
    notes = []
    if start and span_s[0] >= HOUR_S and (start.hour or start.minute):
        notes.append(
            f"--start is the time 0 of the rows' clock, and they begin at {span_s[0]:,.0f} s, so they cover "
            + span_text(span_s[0] + zero_s, span_s[1] + zero_s, hours.utc_offset_h)
        )
    if source.window_s > HOUR_S:
        notes.append(f"each window of {source.window_s / HOUR_S:g} h is spread evenly over its hours")
    if not source.has_ended:
        notes.append(f"the run {source.name} has not ended, and is taken as far as it is complete")
    if repeat:
        periods, of_hour, basis, said = _repeated(span_s, zero_s, hours, is_dated=bool(start) or not zero_s)
    else:
        periods, of_hour, basis, said = _dated(source.name, span_s, zero_s, hours)
    if (share := empty_s / (span_s[1] - span_s[0])) > _NOTED_EMPTY:
        empty = f"the whole network has no traffic for {share:.0%} of the rows' time"
        said.insert(0, f"{empty}; if those hours were only left out, the means are too low")
        basis = basis._replace(lack=empty * (share > _MOST_EMPTY))
    wanted = np.unique(of_hour[of_hour != NO_EMISSIONS])
    rows = _summed(source, periods, wanted)
    if has_canyons and "category" not in rows.column_names:
        notes.append(
            "the rows have no categories, so all vehicles stir the canyons' air as cars do, and the "
            "concentrations there are somewhat high; write them with --by-category"
        )
    loads = loads_of(rows.drop_columns("cell"), rows["cell"].to_numpy(), periods.durations_s()[wanted])
    of_hour = np.where(of_hour == NO_EMISSIONS, NO_EMISSIONS, np.searchsorted(wanted, of_hour))
    return Emissions(loads, of_hour, [*said, *notes], basis._replace(step_s=source.window_s))


def _span_s(source: Source) -> tuple[tuple[float, float], float]:
    """What the run covers, and how much of that lies in pauses of an hour or more without any traffic."""
    begin_s, end_s, busy_s = math.inf, -math.inf, set[float]()
    for rows in filter(len, source.windows()):
        firsts_s, lasts_s = (rows[name].to_numpy() for name in DATA_TIMES)
        if (firsts_s >= lasts_s).any() or (lasts_s - firsts_s > source.window_s + 0.01).any():
            raise StreamsvcError(f"{source.name}: data_begin_s and data_end_s must be a part of their window")
        begin_s, end_s = min(begin_s, firsts_s.min()), max(end_s, lasts_s.max())
        busy_s.update(np.unique(rows["begin_s"].to_numpy()[rows["vehicle_s"].to_numpy() > 0]).tolist())
    if begin_s > end_s:
        raise StreamsvcError(f"{source.name} has no traffic")
    if end_s - begin_s > UNIX_RANGE_S[0] or max(-begin_s, end_s) > UNIX_RANGE_S[1]:
        raise StreamsvcError(
            f"{source.name} runs from {begin_s:,.0f} to {end_s:,.0f} s, which cannot be the times of one run"
        )
    pauses_s = np.diff([begin_s - source.window_s, *sorted(busy_s), end_s]) - source.window_s
    return (float(begin_s), float(end_s)), float(pauses_s[pauses_s > HOUR_S - 1].sum())


def _zero_s(
    source: Source, span_s: tuple[float, float], hours: Hours, start: datetime | None, repeat: bool
) -> float:
    """The Unix time at which the rows' clock is at 0."""
    offset_s = hours.utc_offset_h * HOUR_S
    if span_s[0] > UNIX_RANGE_S[0]:
        if start:
            dates = span_text(*span_s, hours.utc_offset_h)
            raise StreamsvcError(f"{source.name} has dates of its own, {dates}; leave out --start")
        return 0.0
    if start:
        return start.timestamp() if start.tzinfo else start.replace(tzinfo=UTC).timestamp() - offset_s
    if repeat:
        return _A_MONDAY_S - offset_s
    raise StreamsvcError(
        f"{source.name} is on a simulation's clock, from {span_s[0]:,.0f} to {span_s[1]:,.0f} s, and the "
        f"weather covers {_weather_span(hours)}. Give the date and time of 0 s with --start, or use --repeat"
    )


def _weather_span(hours: Hours) -> str:
    return span_text(hours.begin_s[0], hours.begin_s[-1] + HOUR_S, hours.utc_offset_h)


def _dated(
    name: str, span_s: tuple[float, float], zero_s: float, hours: Hours
) -> tuple[_Periods, Numbers, Basis, list[str]]:
    origin_s, count = hours.begin_s[0] - zero_s, len(hours.begin_s)
    begin_s, end_s = max(span_s[0], origin_s), min(span_s[1], origin_s + count * HOUR_S)
    own = span_text(span_s[0] + zero_s, span_s[1] + zero_s, hours.utc_offset_h)
    spans = f"{name} covers {own}, and the weather {_weather_span(hours)}"
    if begin_s >= end_s:
        raise StreamsvcError(
            f"the emissions and the weather share no hour: {spans}. Give weather of that time, "
            "another --start, or --repeat"
        )
    periods = _Periods(origin_s, count, begin_s, end_s)
    durations_s, notes = periods.durations_s(), []
    is_used = durations_s >= LEAST_HOUR_SHARE * durations_s.max()
    if (outside_s := span_s[1] - span_s[0] - (end_s - begin_s)) > 0.5:
        notes.append(f"{_time_text(outside_s)} of the emissions have no weather, and are left out: {spans}")
    if (least_s := durations_s[is_used].min()) < 0.99 * HOUR_S:
        notes.append(f"the rows cover only {_time_text(least_s)} of an hour, whose rest gets the same rates")
    if (left_s := durations_s[~is_used].sum()) > 0.5:
        notes.append(f"{_time_text(left_s)} at the rows' ends are too little of their hour, and are left out")
    return periods, np.where(is_used, np.arange(count), NO_EMISSIONS), Basis(), notes


def _repeated(
    span_s: tuple[float, float], zero_s: float, hours: Hours, is_dated: bool
) -> tuple[_Periods, Numbers, Basis, list[str]]:
    """Whole weeks or else days are averaged by the hour. Anything shorter is one period."""
    length_s = span_s[1] - span_s[0]
    origin_s = -zero_s - hours.utc_offset_h * HOUR_S
    for name, cycle_h in _CYCLES_H.items():
        if cycles := int((length_s + _LATE_START_S) // (cycle_h * HOUR_S)):
            end_s = min(span_s[1], span_s[0] + cycles * cycle_h * HOUR_S)
            note = (
                f"--repeat gives every {name} the traffic and emissions of the rows' "
                + (f"mean {name}" if cycles > 1 else name)
                + ("" if is_dated else ", with 0 s as midnight" + " before a Monday" * (name == "week"))
                + f". No {'weekend, ' * (name == 'day')}holiday or season differs"
                + f", and the rows' last {_time_text(span_s[1] - end_s)} are left out" * (span_s[1] > end_s)
                + f". {_BETTER}"
            )
            of_hour = local_hours(hours.begin_s, hours.utc_offset_h) % cycle_h
            basis = Basis(proviso=f"if every {name} has this traffic")
            return _Periods(origin_s, cycle_h, span_s[0], end_s), of_hour, basis, [note]
    held = f"{_time_text(length_s)} of traffic are held day and night"
    note = f"--repeat: {held}. That is no annual mean, and far too high if it is a peak hour. {_BETTER}"
    return _Periods(origin_s, 1, *span_s), np.zeros(len(hours.begin_s), np.int64), Basis(doubt=held), [note]


def _time_text(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 2 * HOUR_S else f"{seconds / HOUR_S:,.1f} h"


def _summed(source: Source, periods: _Periods, wanted: Numbers) -> pa.Table:
    """By place, category and `cell`, which is the period's place among the wanted."""
    cell_of = np.full(periods.cycle_h, NO_EMISSIONS)
    cell_of[wanted] = np.arange(len(wanted))
    sums, places = RunningSums(["cell", *_LABELS]), set[tuple[object, ...]]()
    step = max(_HELD_ROWS // (math.ceil(source.window_s / HOUR_S) + 1), 1)
    for table in filter(len, source.windows()):
        labels = [name for name in _LABELS if name in table.column_names]
        keys = [name for name in labels if name != "category"]
        places.update(zip(*table.group_by(keys).aggregate([]).to_pydict().values(), strict=True))
        if len(places) * len(wanted) > MOST_RATES:
            raise StreamsvcError(
                f"{source.name} has over {MOST_RATES // len(wanted):,} segments or pieces, which is too many "
                f"for {len(wanted):,} hours; use longer pieces, a part of the network, or --repeat"
            )
        for first in range(0, len(table), step):
            sums.add(_by_cell(table.slice(first, step), labels, periods, cell_of))
    if not sums:
        raise StreamsvcError(f"{source.name} has no traffic in the hours of the weather")
    return sums.by("cell", *labels)


def _by_cell(rows: pa.Table, labels: list[str], periods: _Periods, cell_of: Numbers) -> pa.Table:
    """A window's amounts go to its hours in proportion to their time in it."""
    begins_s, ends_s = (rows[name].to_numpy() for name in DATA_TIMES)
    owners, of_part, parts_s = periods.cut(begins_s, ends_s)
    is_wanted = cell_of[of_part] != NO_EMISSIONS
    owners, cells = owners[is_wanted], cell_of[of_part[is_wanted]]
    shares = from_numpy(parts_s[is_wanted] / (ends_s - begins_s)[owners])
    kept = [name for name in (*labels, *_AMOUNTS, COVERED) if name in rows.column_names]
    parts = rows.select(kept).take(from_numpy(owners))
    columns = {name: pc.multiply(parts[name], shares) if name in _AMOUNTS else parts[name] for name in kept}
    return pa.table(columns | {"cell": from_numpy(cells)})
