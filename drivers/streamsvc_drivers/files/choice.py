"""Choosing among a table's columns by what its first rows hold, and saying so."""

import numpy as np

from streamsvc_drivers.columns import BY_UNIT, CONVERSIONS, OURS, TARGET, TEXT_COLUMNS
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.candidates import Candidate, candidates
from streamsvc_drivers.files.framing import Framing
from streamsvc_drivers.files.report import listed, note
from streamsvc_drivers.files.speed_choice import choose_speed
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.frame import floats
from streamsvc_drivers.positions import Floats

_LARGEST_DEGREES = {"lat": 90, "lon": 180}


def choose(batches: Batches) -> Framing:
    return _Choice(batches).framing()


class _Choice:
    def __init__(self, batches: Batches) -> None:
        self._batches, self._path = batches, batches.path
        self._roles = candidates(batches.headings, batches.report.options, str(batches.path))
        if "time" not in self._roles:
            raise self._lacking("time", "--time-column")
        found = [each for role, some in self._roles.items() if role != "time" for each in some]
        texts = [each.title for each in found if each.role == "vehicle"]
        numeric = [each.title for each in found if each.role not in TEXT_COLUMNS]
        times = [each.title for each in self._roles["time"]]
        first = next(batches.peek(numeric, texts + times), None)
        if first is None:
            raise DriverError(f"{self._path} has a header but no samples")
        self._first = first

    def framing(self) -> Framing:
        self._keep_one_clock()
        vehicle = self._vehicle()
        time, times = self._time(vehicle)
        chosen = [*vehicle]
        for role, found in self._roles.items():
            if role not in ("time", "vehicle", "speed"):
                chosen += self._best(found)
        if sum(each.role in _LARGEST_DEGREES for each in chosen) == 1:
            chosen = [each for each in chosen if each.role not in _LARGEST_DEGREES]
        if "speed" in self._roles:
            others = Framing(self._batches, times, chosen)
            chosen = choose_speed(self._batches, self._roles["speed"], self._first, others) + chosen
        elif any(each.role == "lat" for each in chosen):
            self._note("no column is a speed, so it is derived from the positions (see --speed-column)")
        else:
            raise self._lacking("speed", "--speed-column")
        read = [f"'{time.title}' as the time"] if time.rank > OURS and time.heading.name != "time" else []
        read += [f"'{each.title}' as {each.name}" for each in chosen if self._is_interpreted(each)]
        if read:
            self._note(f"read {', '.join(read)}")
        return Framing(self._batches, times, chosen)

    def _is_interpreted(self, each: Candidate) -> bool:
        is_empty = each.role not in TEXT_COLUMNS and np.isnan(self._values(each)).all()
        return each.rank > OURS and not is_empty

    def _note(self, text: str) -> None:
        note(self._batches.report, text)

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
        if "speed" not in self._roles or all(
            self._first[each.title].equals(self._first[first.title]) for each in twins
        ):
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
            is_clock = each.heading.holds == "times"
            return (
                each.rank > OURS,
                each.heading.holds in ("", "text"),
                each.rank >= TARGET,
                bool(vehicle) and not is_clock,
            )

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
        if best.role in _LARGEST_DEGREES and not np.isnan(values).all():
            if not (np.abs(values) <= _LARGEST_DEGREES[best.role])[~np.isnan(values)].mean() > 0.5:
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
