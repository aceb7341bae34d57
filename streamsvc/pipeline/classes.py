"""Which class each vehicle has, decided when its trip starts and whenever its class or type changes."""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import air
from streamsvc.pipeline.chance import Chance
from streamsvc.pipeline.class_list import ClassList
from streamsvc.pipeline.diagnostics import UNKNOWN_CLASS, Notes
from streamsvc.pipeline.draw import Draw
from streamsvc.pipeline.keys import NO_NAME, Indices, Keys, KeyTable
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Origin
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

Flags = NDArray[np.bool_]
# The keys of the class and the type that a vehicle's trip last named.
_NAMED = np.dtype([("class_key", "u8"), ("type_key", "u8")])
EXEMPTIONS = np.dtype("u4")  # a bit for each zone that exempts the vehicle's type
_NONE_DRAWN = np.zeros(0, np.int32), np.zeros(0, bool), np.zeros(0, EXEMPTIONS)
_FIRST_PLACE: Rows = np.zeros(1, np.int64)


@kernel
def _trip_starts(steps: Record) -> Rows:
    return np.flatnonzero((steps["duration_s"] == 0) & (steps["class_index"] != NO_CLASS))


@kernel
def _starts_and_changes(steps: Record, named: Record, class_keys: Keys, type_keys: Keys) -> Rows:
    """An empty cell changes nothing, and neither does a type while the trip has named a class."""
    rows, count = np.empty(len(steps), np.int64), 0
    for row in range(len(steps)):
        if steps[row].class_index == NO_CLASS:
            continue
        last, class_key, type_key = named[steps[row].slot], class_keys[row], type_keys[row]
        has_new_class = class_key not in (NO_NAME, last.class_key)
        has_new_type = type_key not in (NO_NAME, last.type_key) and class_key == last.class_key
        if steps[row].duration_s == 0 or has_new_class or has_new_type:
            last.class_key, last.type_key = class_key, type_key
            rows[count], count = row, count + 1
    return rows[:count]


@kernel
def _assign(
    steps: Record, tracks: Record, rows: Rows, drawn: Indices, guesses: Flags, plain: Indices
) -> Flags:
    """Give each step the class last drawn for its vehicle. `drawn` and `guesses` belong to the `rows`."""
    guessed, draw = np.zeros(len(steps), np.bool_), 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        track = tracks[step.slot]
        if draw < len(rows) and rows[draw] == row:
            if step.duration_s > 0 and plain[drawn[draw]] != plain[track.class_index]:
                step.parked_s = NEW_CLASS
            track.class_index, track.guessed = drawn[draw], guesses[draw]
            draw += 1
        step.class_index, guessed[row] = track.class_index, track.guessed
    return guessed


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
    indices: NDArray[np.int64]  # -1 until the class is first drawn


class Classes(ClassList):
    def __init__(self, settings: Settings, notes: Notes, fleet: Fleet | None = None) -> None:
        super().__init__(settings, notes, fleet)
        self.gives_means = settings.mix == "mean"
        self.assigned: list[str] = []  # the names that a vehicle has had
        self.exempted: set[str] = set()  # the types that a zone has exempted
        self.exemptions = np.zeros(0, EXEMPTIONS)  # of the steps that were assigned last
        self.chance: Chance | None = None  # kept only where a summary tells of it
        self._lotteries: dict[tuple[Any, ...], _Lottery] = {}  # by a class, and a type with its description
        self.has_drawn = False  # among several classes
        self._chosen = 0
        if name := settings.vehicle_class:
            self.index(name)
            self._chosen = self.mean({name: 1}) if self.gives_means else 0

    def constants(self) -> list[object]:
        drawn_from = (each for lottery in self._lotteries.values() for each in lottery[:-1])
        return [*super().constants(), *self._lotteries, *drawn_from]

    def restart(self) -> None:
        """For other vehicles, under the settings' own conditions. The classes stay loaded."""
        self.assigned.clear()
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
        self, samples: Samples, steps: Record, ids: Keys, vehicles: VehicleTable, origin: Origin
    ) -> Flags:
        """Give the accepted steps their class. Returns for each whether that is a guess."""
        if not self._is_chosen(origin) and ("class" in samples or "type" in samples or "named" in vehicles):
            named = vehicles.column("named", _NAMED)
            rows = _starts_and_changes(steps, named, self._class_keys(samples), samples.keys("type"))
        else:
            rows = _trip_starts(steps)
        drawn, guesses, exemptions = self._draw(samples, rows, ids, origin)
        for index in sorted(set(drawn.tolist())):
            self.given(index)
        if self.fleet.file.zones:
            self.exemptions = _held(steps, vehicles.column("exemptions", EXEMPTIONS), rows, exemptions)
        guessed = _assign(steps, vehicles.tracks, rows, drawn, guesses, self.plain)
        if "ambient_c" in samples or "air" in vehicles:
            self._follow_the_air(samples, steps, vehicles, notes := Notes())
            origin.note(notes)
        return guessed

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
        return samples.keys("" if self._settings.vehicle_class else "class", rows)

    def _draw(
        self, samples: Samples, starts: Rows, ids: Keys, origin: Origin
    ) -> tuple[Indices, Flags, NDArray[np.uint32]]:
        """`--class` decides, then the sample's own class, then the mix of its type.

        Also returns whether each is a guess, and the zones that exempt it.
        """
        if not len(starts):
            return _NONE_DRAWN
        drawn, guesses = np.full(len(starts), self._chosen, np.int32), np.zeros(len(starts), bool)
        exemptions = np.zeros(len(starts), EXEMPTIONS)
        if self._is_chosen(origin):
            return drawn, guesses, exemptions
        ids, unnamed = ids[starts], samples.keys("vehicle", starts) == NO_NAME
        for class_name, type_name, rows in self._kinds(samples, starts):
            lottery = self._lottery(self._settings.vehicle_class or class_name, type_name, origin.types)
            origin.of(starts[rows]).note(lottery.notes)
            guesses[rows], exemptions[rows] = lottery.is_guess, lottery.exemptions
            if self.gives_means:
                if lottery.indices[0] < 0:
                    lottery.indices[0] = self.specified(self.mean(lottery.mix), lottery.stated)
                drawn[rows] = lottery.indices[0]
                continue
            names, picks, nameless = lottery.draw.names, lottery.draw.picks(ids[rows]), unnamed[rows]
            if len(names) > 1 and np.count_nonzero(nameless):  # a file's name must not decide its numbers
                picks[nameless] = lottery.commonest
                origin.of(starts[rows[nameless]]).note([UNNAMED_NOTE.format(names[lottery.commonest])])
            self.has_drawn |= len(names) > 1
            for pick in sorted(set(picks[lottery.indices[picks] < 0].tolist())):
                lottery.indices[pick] = self.specified(self.known_index(names[pick]), lottery.stated)
            drawn[rows] = lottery.indices[picks]
            if self.chance:
                self.chance.drew(starts[rows[~nameless]], ids[rows[~nameless]], lottery.mix)
        return drawn, guesses, exemptions

    def _kinds(self, samples: Samples, starts: Rows) -> Iterable[tuple[str, str, Rows]]:
        """Each class and type that the starts name, with the places of those that do."""
        firsts, places = starts, [_FIRST_PLACE]
        if len(starts) > 1:
            keys = self._class_keys(samples, starts) * np.uint64(3) + samples.keys("type", starts)
            kinds, examples = KeyTable().add(keys)
            firsts, places = starts[examples], rows_by_kind(kinds)
        return zip(samples.texts("class", firsts), samples.texts("type", firsts), places, strict=True)

    def _is_chosen(self, origin: Origin) -> bool:
        """Whether types decide nothing."""
        return bool(self._settings.vehicle_class) and not origin.types and not self.fleet.file.zones

    def _lottery(self, class_name: str, type_name: str, types: Mapping[str, VehicleType]) -> _Lottery:
        if type_name not in types:  # SUMO writes TYPE@VEHICLE once TraCI has changed a vehicle
            type_name = type_name.partition("@")[0]
        vehicle_class, emission_class, figures = types.get(type_name, VehicleType())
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
        lottery = _Lottery(mix, draw, commonest, notes, is_guess, exemptions, stated, np.full(len(mix), -1))
        if len(self._lotteries) < MOST_LOTTERIES:
            self._lotteries[key] = lottery
        return lottery
