"""Tables of samples in CSV, Excel, Parquet, Arrow or JSON. The first rows decide which columns are read."""

import re
import unicodedata
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers import neighbours
from streamsvc_drivers.columns import (
    BY_UNIT,
    COLUMNS,
    CONVERSIONS,
    MEASURED_POLLUTANTS,
    OURS,
    TARGET,
    TEXT_COLUMNS,
)
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError, listed
from streamsvc_drivers.files import ordering
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.candidates import candidates
from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.files.ordering import never_fall, separated, sorted_by_time, take_rows
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import (
    Floats,
    Frame,
    exact_frame,
    flags,
    floats,
    from_numpy,
    grade_of_angle_pct,
    joined,
    numbers,
    sliced,
    without,
)
from streamsvc_drivers.titles import Candidate, meaning_of, read_as
from streamsvc_drivers.units import convertible, plain_name

_HEMISPHERES = {
    "lat": "n_s|ns|lat(itude)?_(dir|ref|hemisphere)",
    "lon": "e_w|w_e|ew|lon(gitude)?_(dir|ref|hemisphere)",
}
_ANALYSED = (*MEASURED_POLLUTANTS, "pn")
_PARTS = 20  # of the first rows, to see how much of them a column covers
_DRIVING = 10  # a speed above this is no noise, in any unit
# Our assumption: a drive that reaches a speed in this range is in km/h, since 100 mph is 161 km/h.
_ONLY_KM_H = (100, 260)
_FEWEST_CYCLES = 3


class Framing:
    """`numeric` and `text` are the titles of the columns to read."""

    def __init__(self, batches: Batches, times: Times, chosen: list[Candidate]) -> None:
        self.times, self._chosen = times, chosen
        roles = {each.role for each in chosen}
        self.has_speed = "speed" in roles
        # One of several cycles side by side, which ends before the longest does.
        self.is_cycle = any(each.role == "speed" and not meaning_of(each.heading) for each in chosen)
        self.numeric = [*times.numeric, *(each.title for each in chosen if each.role not in TEXT_COLUMNS)]
        self.text = [*times.text, *(each.title for each in chosen if each.role in TEXT_COLUMNS)]
        others = [each for each in batches.headings if each.title not in self.numeric + self.text]
        self._hemispheres = {
            role: each.title
            for role in roles & set(_HEMISPHERES)
            for each in others
            if each.holds == "text" and re.fullmatch(_HEMISPHERES[role], plain_name(each.title))
        }
        named = (each for each in others if each.name == "gas_measurement_active")
        self._gas_flag = [each.title for each in named if each.holds]
        self.numeric += self._gas_flag
        self.text = list(dict.fromkeys([*self.text, *self._hemispheres.values()]))

    def reader(self) -> Callable[[pa.RecordBatch], Frame]:
        """For one pass over the file. Without a speed column, the speed is null."""
        seconds = self.times.reader()

        def read(batch: pa.RecordBatch) -> Frame:
            columns = [("time_s", from_numpy(seconds(batch)))]
            columns += [self._column(each, batch) for each in self._chosen]
            if not self.has_speed:
                columns.insert(1, ("speed_m_s", pa.nulls(len(batch), pa.float64())))
            return exact_frame(columns)

        return read

    def _column(self, each: Candidate, batch: pa.RecordBatch) -> tuple[str, pa.Array]:
        cells = batch[each.title]
        if each.role == "grade" and convertible(each.unit, "rad"):
            return "grade_pct", from_numpy(grade_of_angle_pct(floats(cells), each.unit))
        if each.role in _HEMISPHERES and (each.rank > OURS or self._hemispheres):
            return each.name, from_numpy(self._degrees(each, batch))
        if self._gas_flag and each.quantity in _ANALYSED:  # 1 while the analysers sample the exhaust
            flag = floats(batch[self._gas_flag[0]])
            return each.name, from_numpy(np.where((flag == 1) | np.isnan(flag), floats(cells), np.nan))
        return each.name, cells

    def _degrees(self, each: Candidate, batch: pa.RecordBatch) -> Floats:
        """Apps write 0, 0 until they have a fix."""
        degrees = floats(batch[each.title])
        if each.role in self._hemispheres:
            is_negative = flags(pc.match_substring_regex(batch[self._hemispheres[each.role]], "^[SWsw]"))
            degrees = np.where(is_negative, -np.abs(degrees), degrees)
        both = [floats(batch[other.title]) for other in self._chosen if other.role in _HEMISPHERES]
        return np.where(np.any(both, axis=0), degrees, np.nan)


class Choice:
    def __init__(self, batches: Batches) -> None:
        self._batches, self._path, self._note = batches, batches.path, batches.report.note
        self._roles = candidates(batches.headings, batches.report.options, str(batches.path))
        if "time" not in self._roles:
            raise self._lacking("time", "--time-column")
        found = [each for role, some in self._roles.items() if role != "time" for each in some]
        texts = [each.title for each in found if each.role == "vehicle"]
        numeric = [each.title for each in found if each.role not in TEXT_COLUMNS]
        times = [each.title for each in self._roles["time"]]
        self._first = batches.first(numeric, texts + times)

    def framing(self) -> Framing:
        self._keep_one_clock()
        vehicle = self._vehicle()
        time, times = self._time(vehicle)
        chosen = [*vehicle]
        for role, found in self._roles.items():
            if role not in ("time", "vehicle", "speed"):
                chosen += self._best(found)
        if sum(each.role in _HEMISPHERES for each in chosen) == 1:
            chosen = [each for each in chosen if each.role not in _HEMISPHERES]
        if "speed" in self._roles:
            others = Framing(self._batches, times, chosen)
            chosen = choose_speed(self._batches, self._roles["speed"], self._first, others) + chosen
        elif any(each.role == "lat" for each in chosen):
            self._note("no column is a speed, so it is derived from the positions (see --speed-column)")
        else:
            raise self._lacking("speed", "--speed-column")
        for text in read_as([time, *filter(self._has_values, chosen)]):
            self._note(text)
        return Framing(self._batches, times, chosen)

    def _has_values(self, each: Candidate) -> bool:
        return each.role in TEXT_COLUMNS or not np.isnan(self._values(each)).all()

    def _lacking(self, what: str, option: str) -> DriverError:
        titles = self._batches.names
        if titles == [str(number + 1) for number in range(len(titles))]:
            return DriverError(
                f"{self._path} has no header; number its columns from 1 with --time-column and --speed-column"
            )
        return DriverError(
            f"{self._path}: no column is known as the {what}; give {option}, one of {listed(titles)}"
        )

    def _values(self, each: Candidate) -> Floats:
        return floats(self._first[each.title])

    def _keep_one_clock(self) -> None:
        """Some loggers give each group of columns a time column of its own, to its left."""
        first, *others = self._roles["time"]
        twins = [each for each in others if each.heading[1:4] == first.heading[1:4]]
        is_one_clock = all(self._first[each.title].equals(self._first[first.title]) for each in twins)
        if "speed" not in self._roles or is_one_clock:
            return
        place = {title: number for number, title in enumerate(self._batches.names)}

        def group(each: Candidate) -> int:
            return sum(place[twin.title] <= place[each.title] for twin in twins)

        own = group(self._roles["speed"][0])
        kept = {role: [each for each in found if group(each) == own] for role, found in self._roles.items()}
        self._roles = {role: found for role, found in kept.items() if found}
        self._note(f"read only the columns that go with the time in '{self._roles['time'][0].title}'")

    def _vehicle(self) -> list[Candidate]:
        def varies_by_row(title: str) -> bool:
            column = self._first[title]
            return len(column.unique()) > 0.9 * len(column)

        for each in self._roles.get("vehicle", []):
            numbers_rows = varies_by_row(each.title) and varies_by_row(self._roles["time"][0].title)
            if each.rank < TARGET or not numbers_rows:
                return [each]
        return []

    def _time(self, vehicle: list[Candidate]) -> tuple[Candidate, Times]:
        """Elapsed seconds are the surest, but only a clock says which vehicles drove together."""

        def order(each: Candidate) -> tuple[bool, ...]:
            is_unread = each.heading.holds in ("", "text")
            lacks_clock = bool(vehicle) and each.heading.holds != "times"
            return each.rank > OURS, is_unread, each.rank >= TARGET, lacks_clock

        errors: list[DriverError] = []
        for each in sorted(self._roles["time"], key=lambda each: (order(each), each.rank, not each.unit)):
            if errors and (each.rank == BY_UNIT or self._roles["time"][0].rank == OURS):
                continue
            try:
                heading = each.heading._replace(unit=each.unit)
                return each, Times(self._batches, heading, vehicle[0].title if vehicle else None)
            except DriverError as error:
                errors.append(error)
        raise errors[0]

    def _best(self, found: list[Candidate]) -> list[Candidate]:
        """Columns in our own spelling fill each other's holes. Of others, one is read."""
        if found[0].role in TEXT_COLUMNS:
            return found[:1]
        if found[0].rank <= OURS:
            return [each for each in found if each.rank <= OURS]
        best = min(found, key=lambda each: (not np.isfinite(self._values(each)).any(), not each.unit))
        values = self._values(best)
        if best.role in _HEMISPHERES and not np.isnan(values).all():
            if COLUMNS[best.role].is_plausible(values[~np.isnan(values)]).mean() <= 0.5:
                self._note("left out the positions, which are not in degrees")
                return []
        elif not (best.unit or best.assumed):
            return self._without_unit(best, values)
        return [best]

    def _without_unit(self, each: Candidate, values: Floats) -> list[Candidate]:
        if each.title == "cycGrade":  # FASTSim's cycles
            return [each._replace(unit="ratio")]
        if np.nan_to_num(values).any():
            name = next(name for name in CONVERSIONS if name.startswith(each.name))
            if each.role == "grade":
                raise DriverError(
                    f"{self._path}: column '{each.title}' has no unit; "
                    f"give --column 'grade_pct={each.title}', "
                    "grade_ratio for rise over run, or --column grade_pct= to leave it out"
                )
            self._note(f"left out '{each.title}', which has no unit (see --column '{name}={each.title}')")
        return []


def choose_speed(
    batches: Batches, found: list[Candidate], first: pa.RecordBatch, others: Framing
) -> list[Candidate]:
    """One column, or all those in our own spelling, which fill each other's holes."""
    if len(found) > 1 and found[0].rank == BY_UNIT:
        titles = listed([each.title for each in found])
        raise DriverError(f"{batches.path}: pick the speed with --speed-column, one of {titles}")
    values = {each: floats(first[each.title]) for each in found if each.rank < BY_UNIT or len(found) == 1}
    working = [each for each in values if _works(values[each], list(values.values()))] or list(values)
    best = min(working, key=lambda each: (each.rank == TARGET, not each.unit))
    is_known = np.isfinite(values[best]) | (best.rank > OURS)
    rivals = [each.title for each in values if each != best and np.isfinite(values[each][is_known]).any()]
    if rivals:
        batches.report.note(f"the speed is '{best.title}', not {listed(rivals, 5)} (see --speed-column)")
    if best.rank == OURS:
        return [best, *(each for each in values if each.rank == OURS and each != best)]
    return [best if best.unit else best._replace(unit=_evident_unit(batches, best.title, others))]


def _works(speeds: Floats, rivals: list[Floats]) -> bool:
    """A sensor that is not connected gives nothing, or zeros, or stops early."""

    def coverage(values: Floats) -> int:
        return sum(bool(np.isfinite(part).any()) for part in np.array_split(values, _PARTS))

    is_stuck = neighbours.top_speed(speeds) <= 0 and max(map(neighbours.top_speed, rivals)) > _DRIVING
    return not is_stuck and 2 * coverage(speeds) > max(map(coverage, rivals))


def _evident_unit(batches: Batches, title: str, others: Framing) -> str:
    batch = batches.first([*others.numeric, title], others.text)
    speeds = floats(batch[title])
    if unit := neighbours.unit_by_motion(others.reader()(batch), speeds):
        reason = f"agrees with the positions in {unit}"
    elif _ONLY_KM_H[0] < max(neighbours.top_speed(speeds), _top_of_cycles(batches)) < _ONLY_KM_H[1]:
        unit, reason = "km_h", "only km/h fits the file's speeds"
    else:
        raise DriverError(
            f"{batches.path}: column '{title}' has no unit; give --speed-unit m/s, km/h, mph or kn"
        )
    batches.report.note(f"'{title}' has no unit, but {reason} (see --speed-unit)")
    return unit


def _top_of_cycles(batches: Batches) -> float:
    """In a table of nothing but driving cycles side by side, all share a unit. They start at rest."""
    cycles = [each.title for each in batches.headings if not (each.unit or meaning_of(each))]
    if len(cycles) < _FEWEST_CYCLES or len(cycles) + 1 != len(batches.headings):
        return 0.0
    columns = [floats(column) for column in batches.first(cycles).columns]
    return max(map(neighbours.top_speed, columns)) if all(column[0] == 0 for column in columns) else 0.0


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
                frames = neighbours.with_speeds(frames, LONGEST_POSITION_STEP_S)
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
        if columns := neighbours.fillable(first) if by_signal else neighbours.sparse(first, ["speed_m_s"]):
            self.note(neighbours.interpolation_note(columns))
            return neighbours.with_neighbours(
                frames, neighbours.REACH_S, partial(neighbours.filled, columns=columns)
            )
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
    return frame.drop_columns(
        [name for name in neighbours.fillable(frame) if np.isnan(numbers(frame, name)).all()]
    )


def _spelling_notes(frame: Frame) -> Iterator[str]:
    for column in ("vehicle", "segment", "type"):
        names = frame[column].unique()[:_MOST_NAMES].to_pylist() if column in frame.schema.names else []
        seen: dict[str, str] = {}
        for name in filter(None, names):
            first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
            if first != name:
                yield f"the {column}s '{first}' and '{name}' are spelt almost alike, and are kept apart"
                break
