"""Which class each vehicle has, decided when its trip starts and whenever its class or type changes."""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import air, oddities
from streamsvc.pipeline.chance import Chance
from streamsvc.pipeline.class_list import ClassList
from streamsvc.pipeline.diagnostics import UNKNOWN_CLASS, Notes
from streamsvc.pipeline.draw import Draw
from streamsvc.pipeline.keys import NO_NAME, Indices, Keys, KeyTable
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Origin
from streamsvc.pipeline.trust import GUESSED_CLASS
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.settings import Settings
from streamsvc_drivers.frame import VARIANT_MARK, VehicleType
from streamsvc_models.conditions import REFERENCE_C
from streamsvc_models.fleet.mix import Choice, Fleet
from streamsvc_models.fleet.zones import matches
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NEW_CLASS, NO_CLASS
from streamsvc_models.vehicle.specification import Specification

MOST_LOTTERIES = 100_000
ABSURD_NOTE = "a vehicle type's {} is one that no road vehicle has, and was ignored; check its unit"
AIR_OVERRULED_NOTE = "the samples' air temperature is not used, since --ambient-c is given"
UNNAMED_NOTE = (
    "samples that name no vehicle got {}, a common class of their mix; "
    "one vehicle is not the fleet's mean, so choose with --class"
)
SLOPE_NOTE = (
    "PHEMlight takes a slope in degrees as if it were per cent, as SUMO does, so grades have 57 % of "
    "their effect; --correct-slope gives the physical one"
)

# The keys of the class and the type that a vehicle's trip last named.
_NAMED = np.dtype([("class_key", "u8"), ("type_key", "u8")])
EXEMPTIONS = np.dtype("u4")  # a bit for each zone that exempts the vehicle's type
_DRAWN = np.dtype([("class_index", "i4"), ("exemptions", EXEMPTIONS), ("is_guess", "?")], align=True)
_NONE_DRAWN = np.zeros(0, _DRAWN)
_FEW_STARTS = 16
_UNDESCRIBED = VehicleType()


@kernel
def _trip_starts(steps: Record, rows: Rows) -> int:
    """Fills in their rows, and returns how many there are."""
    count = 0
    for row in range(len(steps)):
        if steps[row].duration_s == 0 and steps[row].class_index != NO_CLASS:
            rows[count], count = row, count + 1
    return count


@kernel
def _starts_and_changes(steps: Record, named: Record, class_keys: Keys, type_keys: Keys, rows: Rows) -> int:
    """An empty cell changes nothing, and neither does a type while the trip has named a class."""
    count = 0
    for row in range(len(steps)):
        if steps[row].class_index == NO_CLASS:
            continue
        last, class_key, type_key = named[steps[row].slot], class_keys[row], type_keys[row]
        has_new_class = class_key not in (NO_NAME, last.class_key)
        has_new_type = type_key not in (NO_NAME, last.type_key) and class_key == last.class_key
        if steps[row].duration_s == 0 or has_new_class or has_new_type:
            last.class_key, last.type_key = class_key, type_key
            rows[count], count = row, count + 1
    return count


@kernel
def _enter(
    drawn: Record, rows: Rows, picks: Indices, indices: Indices, is_guess: bool, exemptions: int
) -> None:
    for place, row in enumerate(rows):
        own = drawn[row]
        own.class_index, own.is_guess, own.exemptions = indices[picks[place]], is_guess, exemptions


@kernel
def _assign(
    steps: Record, tracks: Record, rows: Rows, drawn: Record, plain: Indices, marks: NDArray[np.uint8]
) -> None:
    """Give each step the class last drawn for its vehicle. Only the `rows` have a draw."""
    draw = 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        track = tracks[step.slot]
        if draw < len(rows) and rows[draw] == row:
            if step.duration_s > 0 and plain[drawn[row].class_index] != plain[track.class_index]:
                step.parked_s = NEW_CLASS
            track.class_index, track.guessed = drawn[row].class_index, drawn[row].is_guess
            draw += 1
        step.class_index = track.class_index
        marks[row] |= GUESSED_CLASS * track.guessed


@kernel
def _held(
    steps: Record, last: NDArray[np.uint32], rows: Rows, values: NDArray[np.uint32]
) -> NDArray[np.uint32]:
    """For each step, the value that its vehicle got last. The `values` belong to the `rows`."""
    held, count = np.zeros(len(steps), np.uint32), 0
    for row in range(len(steps)):
        if steps[row].class_index != NO_CLASS:
            if count < len(rows) and rows[count] == row:
                last[steps[row].slot], count = values[count], count + 1
            held[row] = last[steps[row].slot]
    return held


def rows_by_kind(kinds: Indices) -> list[Rows]:
    order, bounds = kinds.argsort(kind="stable"), accumulate(np.bincount(kinds).tolist() or [0], initial=0)
    return [order[start:stop] for start, stop in pairwise(bounds)]


class _Lottery(NamedTuple):
    mix: Mapping[str, float]
    draw: Draw
    commonest: int
    notes: tuple[str, ...]
    is_guess: bool
    exemptions: int
    stated: Specification
    indices: Indices  # -1 until the class is first drawn


class Classes(ClassList):
    def __init__(self, settings: Settings, notes: Notes, fleet: Fleet | None = None) -> None:
        super().__init__(settings, notes, fleet)
        self.gives_means = settings.mix == "mean"
        self.assigned: list[str] = []  # the names that a vehicle has had
        self._given: set[int] = set()  # their indices
        self.exempted: set[str] = set()  # the types that a zone has exempted
        self.exemptions = np.zeros(0, EXEMPTIONS)  # of the steps that were assigned last
        self.chance: Chance | None = None  # kept only where a summary tells of it
        self._lotteries: dict[tuple[Any, ...], _Lottery] = {}  # by a class, and a type with its description
        self.has_drawn = False  # among several classes
        self._class_column = "" if settings.vehicle_class else "class"
        self._chosen = 0
        for note in oddities.overruled_fleet(settings, self.fleet):
            notes.add(note)
        if name := settings.vehicle_class:
            self.index(name)
            self._chosen = self.mean({name: 1}) if self.gives_means else 0

    def constants(self) -> list[object]:
        drawn_from = (each for lottery in self._lotteries.values() for each in lottery[:-1])
        return [*super().constants(), *self._lotteries, *drawn_from]

    def restart(self) -> None:
        """For other vehicles, under the settings' own conditions. The classes stay loaded."""
        self.assigned.clear()
        self._given.clear()
        self.has_drawn = False
        self.class_table.restart()
        self.mean_table.restart()
        if self.has_changed:
            outdated = set(self.class_table.weather_notes(*range(len(self.names))))
            self._notes[:] = [note for note in self._notes if note not in outdated]
            self.change(self._settings)
            self.has_changed = False

    def given(self, index: int) -> int:
        """Note that a vehicle has this class."""
        if index not in self._given:
            self._given.add(index)
            for name in self.mixes.get(int(self.plain[index]), [self.names[index]]):
                if name not in self.assigned:
                    self.assigned.append(name)
        return index

    def reject_unknown(self, samples: Samples, verdicts: Verdicts, origin: Origin) -> None:
        if self._settings.vehicle_class or "class" not in samples:
            return
        names, places = samples.distinct("class")
        why = [Notes() for _ in names]
        unknown = [
            bool(name) and not self.is_known(name, notes) for name, notes in zip(names, why, strict=True)
        ]
        if any(unknown):
            verdicts[np.array(unknown)[places]] = UNKNOWN_CLASS
            for rows, notes in zip(rows_by_kind(places), why, strict=True):
                origin.of(rows).note(notes)

    def warn_of_slopes(self, samples: Samples) -> None:
        if (
            "grade_pct" in samples
            and SLOPE_NOTE not in self._notes
            and self.class_table.misreads_grades
            and np.nan_to_num(samples.numbers("grade_pct")).any()
        ):
            self._notes.append(SLOPE_NOTE)

    def assign(
        self, samples: Samples, steps: Record, ids: Keys, marks: NDArray[np.uint8], vehicles: VehicleTable,
        origin: Origin,
    ) -> None:  # fmt: skip
        """Give the accepted steps their class, and mark those for which it is a guess."""
        rows = np.empty(len(steps), np.int64)
        if not self._is_chosen(origin) and ("named" in vehicles or "class" in samples or "type" in samples):
            named = vehicles.column("named", _NAMED)
            count = _starts_and_changes(steps, named, self._class_keys(samples), samples.keys("type"), rows)
        else:
            count = _trip_starts(steps, rows)
        rows = rows[:count]
        drawn = self._draw(samples, rows, ids, origin) if count else _NONE_DRAWN
        if self.fleet.file.zones:
            last = vehicles.column("exemptions", EXEMPTIONS)
            self.exemptions = _held(steps, last, rows, drawn["exemptions"][rows])
        _assign(steps, vehicles.tracks, rows, drawn, self.plain, marks)
        if count:
            self._note_oddities(samples, rows, steps, origin)
        if "ambient_c" in samples or "air" in vehicles:
            self._follow_the_air(samples, steps, vehicles, notes := Notes())
            origin.note(notes)

    def _note_oddities(self, samples: Samples, starts: Rows, steps: Record, origin: Origin) -> None:
        oddities.note_missing_ids(samples, starts, origin)
        oddities.note_overruled(samples, starts, self._settings, origin)
        if "mass_kg" in samples:
            starts = starts[np.isfinite(samples.numbers("mass_kg")[starts])]
            masses_kg, plains = samples.numbers("mass_kg")[starts], self.plain[steps["class_index"][starts]]
            for row, mass_kg, plain in zip(starts.tolist(), masses_kg.tolist(), plains.tolist(), strict=True):
                for note in self.far_figures(self._plains_of(plain)[0], mass_kg, None, "a sample's mass_kg"):
                    origin.of(np.array([row])).note([note])

    def _follow_the_air(self, samples: Samples, steps: Record, vehicles: VehicleTable, notes: Notes) -> None:
        if (
            "ambient_c" in self._settings.model_fields_set
            or self.class_table.conditions.ambient_c != REFERENCE_C
        ):
            notes.add(AIR_OVERRULED_NOTE)
            return
        starts_cold = self._settings.start == "cold"
        levels = air.air_levels(samples, steps, vehicles.column("air", air.AIR), starts_cold, notes)
        indices = steps["class_index"]
        pairs, firsts = KeyTable().add(indices.astype(np.uint64) * np.uint64(air.LEVEL_COUNT) + levels)
        varied = map(self.in_air, indices[firsts].tolist(), levels[firsts].tolist())
        indices[:] = np.fromiter(varied, np.int32)[pairs]

    def _class_keys(self, samples: Samples, rows: Rows | None = None) -> Keys:
        return samples.keys(self._class_column, rows)

    def _draw(self, samples: Samples, starts: Rows, ids: Keys, origin: Origin) -> Record:
        """`--class` decides, then the sample's own class, then the mix of its type.

        Returns a row for each sample, of which only the starts' are filled in.
        """
        drawn = np.empty(len(ids), _DRAWN)
        if self._is_chosen(origin):
            drawn[starts] = self.given(self._chosen), 0, False
            return drawn
        indices = set()
        for (class_name, type_name), rows in self._kinds(samples, starts):
            lottery = self._lottery(self._settings.vehicle_class or class_name, type_name, origin.types)
            if lottery.notes:
                origin.of(rows).note(lottery.notes)
            picks = self._picks(lottery, samples, rows, ids, origin)
            for pick in sorted(set(picks.tolist())):
                indices.add(self._index_picked(lottery, pick))
            _enter(drawn, rows, picks, lottery.indices, lottery.is_guess, lottery.exemptions)
        for index in sorted(indices):
            self.given(index)
        return drawn

    def _picks(self, lottery: _Lottery, samples: Samples, rows: Rows, ids: Keys, origin: Origin) -> Indices:
        """For each of the rows, its place among the lottery's classes."""
        if self.gives_means:
            return np.zeros(len(rows), np.int32)
        names, picks = lottery.draw.names, lottery.draw.picks(ids[rows])
        self.has_drawn |= len(names) > 1
        if not samples.has_texts("vehicle", rows):
            nameless = samples.keys("vehicle", rows) == NO_NAME
            if len(names) > 1:  # a file's name must not decide its numbers
                picks[nameless] = lottery.commonest
                origin.of(rows[nameless]).note([UNNAMED_NOTE.format(names[lottery.commonest])])
            rows = rows[~nameless]
        if self.chance:
            self.chance.drew(rows, ids[rows], lottery.mix)
        return picks

    def _index_picked(self, lottery: _Lottery, pick: int) -> int:
        if (index := lottery.indices.item(pick)) < 0:
            plain = self.mean(lottery.mix) if self.gives_means else self.known_index(lottery.draw.names[pick])
            index = lottery.indices[pick] = self.specified(plain, lottery.stated)
        return index

    def _kinds(self, samples: Samples, starts: Rows) -> Iterable[tuple[tuple[str, str], Rows]]:
        """Each class and type that the starts name, with the rows of those that do."""
        if len(starts) > _FEW_STARTS:
            keys = self._class_keys(samples, starts) * np.uint64(3) + samples.keys("type", starts)
            kinds, firsts = KeyTable().add(keys)
            rows = (starts[places] for places in rows_by_kind(kinds))
            return zip(self._named(samples, starts[firsts]), rows, strict=True)
        by_name: dict[tuple[str, str], list[int]] = {}
        for name, row in zip(self._named(samples, starts), starts.tolist(), strict=True):
            by_name.setdefault(name, []).append(row)
        return zip(by_name, map(np.array, by_name.values()), strict=True)

    def _named(self, samples: Samples, rows: Rows) -> Iterable[tuple[str, str]]:
        return zip(samples.texts(self._class_column, rows), samples.texts("type", rows), strict=True)

    def _is_chosen(self, origin: Origin) -> bool:
        """Whether types decide nothing."""
        return bool(self._settings.vehicle_class) and not origin.types and not self.fleet.file.zones

    def _lottery(self, class_name: str, type_name: str, types: Mapping[str, VehicleType]) -> _Lottery:
        if type_name not in types:  # SUMO writes TYPE@VEHICLE once TraCI has changed a vehicle
            type_name = type_name.partition("@")[0]
        vehicle_class, emission_class, figures = types.get(type_name, _UNDESCRIBED)
        key = (class_name, type_name, type_name in types, vehicle_class, emission_class, *figures.items())
        if key in self._lotteries:
            return self._lotteries[key]
        if class_name:
            mix, notes = Choice({class_name: 1.0})
        else:
            listed_as = type_name.partition(VARIANT_MARK)[0] if figures else type_name
            mix, notes = self.fleet.choose(listed_as, vehicle_class, emission_class)
        stated, absurd = Specification.plausible(figures)
        notes += tuple(ABSURD_NOTE.format(name[:40]) for name in absurd)
        is_guess = not class_name and type_name not in types and self.fleet.guesses(type_name)
        own_names = [type_name.partition(VARIANT_MARK)[0], vehicle_class]
        zones = enumerate(self.fleet.file.zones.values())
        if exemptions := sum(1 << bit for bit, zone in zones if matches(own_names, zone.exempt)):
            self.exempted.update(own_names)
        draw, commonest = Draw(mix, self.fleet.races), list(mix).index(self.fleet.commonest(mix))
        indices = np.full(len(mix), -1, np.int32)
        lottery = _Lottery(mix, draw, commonest, notes, is_guess, exemptions, stated, indices)
        if len(self._lotteries) < MOST_LOTTERIES:
            self._lotteries[key] = lottery
        return lottery
