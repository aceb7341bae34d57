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
from numpy.typing import NDArray

from streamsvc_drivers import neighbours
from streamsvc_drivers.columns import (
    BY_UNIT,
    COLUMNS,
    CONVERSIONS,
    GIVEN,
    MEASURED_POLLUTANTS,
    OURS,
    TARGET,
    TEXT_COLUMNS,
)
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError, listed
from streamsvc_drivers.files import ordering, polls, trips
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.cells import is_absent
from streamsvc_drivers.files.dialects import reading_of
from streamsvc_drivers.files.dialects.reading import Reading, joined_ids
from streamsvc_drivers.files.ordering import never_fall, separated, sorted_by_time, take_rows
from streamsvc_drivers.files.second_speed import standing_in
from streamsvc_drivers.files.speeds import checked_speed, choose_speed, second_speed
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import (
    Floats,
    Frame,
    decoded,
    exact_frame,
    flags,
    floats,
    from_numpy,
    grade_of_angle_pct,
    joined,
    numbers,
    sliced,
    with_numbers,
    without,
    without_codes,
)
from streamsvc_drivers.titles import Candidate, in_unknown_units, meaning_of, read_as
from streamsvc_drivers.units import SPEED_UNITS, convertible, plain_name

_HEMISPHERES = {
    "lat": "n_s|ns|lat(itude)?_(dir|ref|hemisphere)",
    "lon": "e_w|w_e|ew|lon(gitude)?_(dir|ref|hemisphere)",
}
_MOVING_M_S = 3.0  # our assumption: no parked receiver shows more
_ANALYSED = (*MEASURED_POLLUTANTS, "pn")


class Framing:
    """`numeric` and `text` are the titles of the columns to read."""

    def __init__(
        self, batches: Batches, times: Times, chosen: list[Candidate], second: Candidate | None = None
    ) -> None:
        self.times, self._chosen, self.second_speed = times, chosen, second
        self._keeps_codes = batches.report.takes_codes
        roles = {each.role for each in chosen}
        self.has_speed = "speed" in roles
        self.has_positions = "lat" in roles
        # One of several cycles side by side, which ends before the longest does.
        self.is_cycle = any(each.role == "speed" and not meaning_of(each.heading) for each in chosen)
        self.numeric = [*times.numeric, *(each.title for each in chosen if each.role not in TEXT_COLUMNS)]
        self.numeric += [second.title] if second else []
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
            frame = exact_frame(columns, keeps_codes=self._keeps_codes)
            if second := self.second_speed:
                second_m_s = floats(batch[second.title]) * SPEED_UNITS[second.unit]
                frame = with_numbers(frame, neighbours.SECOND_SPEED, second_m_s)
            return frame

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
            letters = decoded(batch[self._hemispheres[each.role]])
            is_negative = flags(pc.match_substring_regex(letters, "^[SWsw]"))
            degrees = np.where(is_negative, -np.abs(degrees), degrees)
        both = [floats(batch[other.title]) for other in self._chosen if other.role in _HEMISPHERES]
        return np.where(np.any(both, axis=0), degrees, np.nan)


class Choice:
    def __init__(self, batches: Batches) -> None:
        self._batches, self._path, self._note = batches, batches.path, batches.report.note
        self.reading = reading_of(batches)
        self._roles = self.reading.candidates()
        if "time" not in self._roles:
            raise self._lacking("time", "--time-column")
        found = [each for role, some in self._roles.items() if role != "time" for each in some]
        texts = [each.title for each in found if each.role in ("vehicle", "trip")]
        numeric = [each.title for each in found if each.role not in TEXT_COLUMNS]
        times = [each.title for each in self._roles["time"]]
        self._first = batches.first(numeric, list(dict.fromkeys(texts + times)))

    def framing(self) -> Framing:
        self._keep_one_clock()
        vehicle = self._vehicle()
        time, times = self._time(vehicle)
        chosen = self._with_trips_apart(vehicle, times)
        for role, found in self._roles.items():
            if role not in ("time", "vehicle", "speed"):
                chosen += self._best(found)
        if sum(each.role in _HEMISPHERES for each in chosen) == 1:
            chosen = [each for each in chosen if each.role not in _HEMISPHERES]
        second = None
        if "speed" in self._roles:
            if speeds := self._speed(Framing(self._batches, times, chosen)):
                second = second_speed(self._batches, self._roles["speed"], self._first, speeds)
            chosen = speeds + chosen
        elif any(each.role == "lat" for each in chosen):
            self._note("no column is a speed, so it is derived from the positions (see --speed-column)")
        elif not (self._batches.report.takes_bench and {"engine", "torque"} <= self._roles.keys()):
            raise self._lacking("speed", "--speed-column")
        for text in read_as([time, *filter(self._has_values, chosen)]):
            self._note(text)
        for each, quantity in in_unknown_units(self._batches.headings):
            if not any(quantity == one.quantity or each.title == one.title for one in (time, *chosen)):
                self._note(f"left out '{each.title}', whose unit is not known (see --column)")
        return Framing(self._batches, times, chosen, second)

    def has_ignition_events(self) -> bool:
        """Whether the ignition is given only where it changes."""
        found = self._roles.get("ignition")
        is_mostly_empty = bool(found and np.isnan(self._values(found[0])).mean() > 0.5)
        return is_mostly_empty or self.reading.has_ignition_events

    def _speed(self, others: Framing) -> list[Candidate]:
        found, options = self._roles["speed"], self.reading.options
        titled = meaning_of(found[0].heading)
        titled_m_s = SPEED_UNITS.get(titled.unit) if titled else None
        if options.speed_unit and titled_m_s and titled_m_s != SPEED_UNITS.get(found[0].unit):
            self._note(f"'{found[0].title}' is read in {found[0].unit} by --speed-unit, against its title")
        if (
            self.reading.doubts_speed
            and others.has_positions
            and not options.speed_unit
            and found[0].rank > GIVEN
        ):
            return checked_speed(self._batches, found[0], others)
        return choose_speed(self._batches, found, self._first, others)

    def _with_trips_apart(self, vehicle: list[Candidate], times: Times) -> list[Candidate]:
        if not (vehicle and "trip" in self._roles):
            return [*vehicle]
        ids = [vehicle[0].heading, self._roles["trip"][0].heading]
        if not trips.overlap(self._batches, times, *(each.title for each in ids)):
            return [*vehicle]
        self._note("a vehicle's trips overlap in time, so each trip is a vehicle of its own: VEHICLE/TRIP")
        self.reading.compute("vehicle", joined_ids, text=ids)
        return self.reading.roles["vehicle"][:1]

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

        trip = [
            each for each in self._roles.pop("trip", []) if not trips.is_odometer(self._first[each.title])
        ]
        stand_ins = (each._replace(quantity="vehicle", rank=TARGET) for each in trip)
        for each in (*self._roles.get("vehicle", []), *stand_ins):
            numbers_rows = varies_by_row(each.title) and varies_by_row(self._roles["time"][0].title)
            if each.rank < TARGET or not numbers_rows:
                if trip and each.title not in (other.title for other in trip):
                    self._roles["trip"] = trip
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


_MOST_NAMES = 2000  # that are compared for their spelling


class Table(Driver):
    """It decides which rows are samples. Holes in other columns than the speed are left to the pipeline."""

    def frames(self) -> Generator[Frame, None, None]:
        yield from self._read(Batches(Path(self.source), self))

    def _read(self, batches: Batches) -> Iterator[Frame]:
        by_signal = batches.widen()
        choice = Choice(batches)
        framing = choice.framing()
        with closing(batches.read(framing.numeric, framing.text)) as read:
            frames: Iterator[Frame] = map(framing.reader(), filter(len, map(self._without_blanks, read)))
            frames = self._filtered(self._in_time_order(frames, batches, framing.times), choice.reading)
            if choice.reading.is_polled and framing.has_positions:
                frames = self._without_stale(polls.with_stale_marked(frames))
            if not framing.has_speed and framing.has_positions:
                frames = neighbours.with_speeds_of_fixes(frames)
            if choice.has_ignition_events():
                frames = neighbours.held_on(map(_on_in_motion, frames), "ignition")
            if second := framing.second_speed:
                frames = standing_in(frames, second.title, choice.reading.short_hole_s, self)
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

    def _filtered(self, frames: Iterator[Frame], reading: Reading) -> Iterator[Frame]:
        for keep in reading.filters:
            frames = keep(map(without_codes, frames))
        return frames

    def _without_stale(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        stale = 0
        for frame in frames:
            is_stale = flags(frame[polls.STALE])
            stale += int(is_stale.sum())
            if len(frame := self._left_out(frame.drop_columns(polls.STALE), is_stale)):
                yield frame
        if stale:
            self.note(f"{stale:,} rows repeat a position under the time of a later poll, and are left out")

    def _left_out(self, frame: Frame, rows: NDArray[np.bool_]) -> Frame:
        return frame.filter(from_numpy(~rows))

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
        for column in map(decoded, batch.columns):
            if not column.null_count and column.type != pa.string():
                return batch
            is_blank &= flags(is_absent(column) if column.type == pa.string() else column.is_null())
        return batch.filter(from_numpy(~is_blank)) if is_blank.any() else batch


def _on_in_motion(frame: Frame) -> Frame:
    """So that a lost `on` does not leave the vehicle off at all its later stops."""
    if "ignition" not in frame.schema.names:
        return frame
    ignition, moves = numbers(frame, "ignition"), numbers(frame, "speed_m_s") > _MOVING_M_S
    return with_numbers(frame, "ignition", np.where(np.isnan(ignition) & moves, 1.0, ignition))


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
