"""Which class each vehicle has, decided when its trip starts and whenever its class or type changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import air
from streamsvc.pipeline.diagnostics import UNKNOWN_CLASS, Notes
from streamsvc.pipeline.keys import NO_NAME, Indices, Keys, KeyTable, scramble
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Origin
from streamsvc.pipeline.subtotals import Group, Membership
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.settings import Settings
from streamsvc_drivers.frame import VARIANT_MARK, VehicleType
from streamsvc_models.conditions import REFERENCE_C, Corrections
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import ClassTable, VehicleClass, model_note
from streamsvc_models.fleet.catalogue import LABELLERS, name_notes, own_name
from streamsvc_models.fleet.mix import Choice, Fleet
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NEW_CLASS, NO_CLASS
from streamsvc_models.vehicle.specification import Specification

MOST_LOTTERIES = 100_000
MOST_CLASS_NAMES = 2000
MOST_VARIANTS = 5000  # each takes about 50 kB
VARIANTS_NOTE = (
    f"beyond {MOST_VARIANTS:,} variants of classes, further types get their class's own mass and resistances,"
    " and further air temperatures the nearest one so far"
)
ABSURD_NOTE = "a vehicle type's {} is one that no road vehicle has, and was ignored; check its unit"
UNSPECIFIED_NOTE = (
    "{} takes no mass, load or other figure from a vehicle's type, as in SUMO; PHEMlight5 classes do"
)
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
def _lots(vehicle_keys: Keys) -> NDArray[np.float64]:
    """A number from 0 to 1 that depends on the vehicle's id alone."""
    lots = np.empty(len(vehicle_keys))
    for row in range(len(lots)):
        lots[row] = (scramble(vehicle_keys[row]) >> np.uint64(11)) / 2.0**53
    return lots


def _rows_by_kind(kinds: Indices) -> list[Rows]:
    return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])


class _Lottery(NamedTuple):
    names: list[str]
    bounds: NDArray[np.float64]  # between one name's lots and the next's
    commonest: int
    notes: tuple[str, ...]
    is_guess: bool
    stated: Specification
    indices: NDArray[np.int64]  # -1 until the class is first drawn


class _Variant(NamedTuple):
    """A class as a type specifies it, or in air of a measured temperature. Users see its class's name."""

    plain: int  # the class's index
    stated: Specification = Specification()
    air_level: int = air.UNKNOWN


class Classes:
    def __init__(self, settings: Settings, notes: Notes, fleet: Fleet | None = None) -> None:
        self.class_table = ClassTable(settings)
        self.names: list[str] = []  # as the input names them, by class index
        self.assigned: list[str] = []  # the names that a vehicle has had
        self.draws = 0  # how often chance has picked a class
        self.groups: list[Group] = []
        self.membership = Membership.of([])
        self.wholes: list[Group] = []  # by class index
        self._plain: Indices = np.zeros(0, np.int32)  # the index of the class that each one is a variant of
        self._settings, self._notes = settings, notes
        self._fleet = fleet or Fleet(settings.fleet)
        self._index_of: dict[str, int] = {}
        self._loaded: dict[int, VehicleClass] = {}  # by index, before any change
        self._variants: list[_Variant] = []  # by index
        self._index_of_variant: dict[_Variant, int] = {}
        self._unknown: dict[str, str] = {}  # why, by name
        self._lotteries: dict[tuple[Any, ...], _Lottery] = {}  # by a class, and a type with its description
        self.change(settings)
        if settings.vehicle_class:
            self.index(settings.vehicle_class)

    def change(self, corrections: Corrections) -> None:
        """Samples from now on are driven under these corrections."""
        self.class_table.change(corrections)
        for note in self.class_table.weather_notes(*range(len(self.names))):
            self._notes.add(note)

    def index(self, name: str) -> int:
        """Loads the class on first use."""
        if name not in self._index_of:
            vehicle = self._fleet.load(name, may_be_a_file=name == self._settings.vehicle_class)
            if note := model_note(vehicle, self._settings):
                self._notes.add(note)
            for note in name_notes(name):
                self._notes.add(note)
            self._loaded[len(self.names)] = vehicle
            self._index_of[name] = self._add(name, _Variant(len(self.names)))
        return self._index_of[name]

    def _add(self, name: str, variant: _Variant) -> int:
        vehicle = self._loaded[variant.plain]
        if variant.stated != Specification():
            vehicle = vehicle.specified(variant.stated)
        vehicle = vehicle.resized(self._settings.mass_kg, self._settings.power_kw)
        index = self.class_table.add(vehicle, air.celsius(variant.air_level) if variant.air_level else None)
        labels = {label: LABELLERS[label](vehicle) for label in self._settings.group_labels}
        group = Group(vehicle.category, tuple(self.class_table.lacks(variant.plain).tolist()), **labels)
        if group not in self.groups:
            self.groups.append(group)
        self.membership = self.membership.with_class([(self.groups.index(group), 0, 1.0)])
        self.wholes.append(group)
        self._plain = np.append(self._plain, np.int32(variant.plain))
        self.names.append(name)
        self._variants.append(variant)
        self._index_of_variant[variant] = index
        for note in self.class_table.weather_notes(index):
            self._notes.add(note)
        return index

    def _varied(self, variant: _Variant) -> int | None:
        """None if there is no room for it."""
        if variant not in self._index_of_variant:
            if len(self._variants) - len(self._loaded) >= MOST_VARIANTS:
                self._notes.add(VARIANTS_NOTE)
                return None
            self._add(self.names[variant.plain], variant)
        return self._index_of_variant[variant]

    def _specified(self, plain: int, stated: Specification) -> int:
        vehicle = self._loaded[plain]
        if stated == Specification():
            return plain
        if vehicle.specified(stated) is vehicle:
            if vehicle.model == "phemlight" and stated.replaced(riders_kg=None) != Specification():
                self._notes.add(UNSPECIFIED_NOTE.format(self.names[plain]))
            return plain
        return self._varied(_Variant(plain, stated)) or plain

    def _in_air(self, index: int, level: int) -> int:
        if level == air.UNKNOWN or not self.class_table.classes[index].file:
            return index
        variant = self._variants[index]
        if found := self._varied(variant._replace(air_level=level)):
            return found
        nearest = sorted(range(1, air.LEVEL_COUNT), key=lambda other: abs(other - level))
        known = (self._index_of_variant.get(variant._replace(air_level=other)) for other in nearest)
        return next(filter(None, known), index)

    def stored_variants(self) -> list[tuple[int, int, dict[str, float], int]]:
        return [
            (index, plain, stated.model_dump(exclude_none=True), air_level)
            for index, (plain, stated, air_level) in enumerate(self._variants)
            if index != plain
        ]

    def restore(self, names: list[str], stored_variants: list[Any]) -> None:
        """Each class gets the index that it had."""
        variants = {
            index: _Variant(plain, Specification(**stated), level)
            for index, plain, stated, level in stored_variants
        }
        for index, name in enumerate(names):
            if index in variants:
                self._add(name, variants[index])
            else:
                self.index(name)

    def _is_known(self, name: str, notes: Notes) -> bool:
        if name not in self._index_of and name not in self._unknown:
            if len(self._index_of) + len(self._unknown) >= MOST_CLASS_NAMES and not own_name(name):
                notes.add(f"beyond {MOST_CLASS_NAMES:,} class names, only the built-in ones are known")
                return False
            try:
                self.index(name)
            except ModelError as error:
                self._unknown[name] = str(error)
        if name in self._unknown:
            notes.add(self._unknown[name])
        return name in self._index_of

    def reject_unknown(self, samples: Samples, verdicts: Verdicts, origin: Origin) -> None:
        if self._settings.vehicle_class or "class" not in samples:
            return
        names, places = samples.distinct("class")
        why = [Notes() for _ in names]
        unknown = [
            bool(name) and not self._is_known(name, notes) for name, notes in zip(names, why, strict=True)
        ]
        if any(unknown):
            verdicts[np.array(unknown)[places]] = UNKNOWN_CLASS
            for rows, notes in zip(_rows_by_kind(places), why, strict=True):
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
        is_chosen = self._settings.vehicle_class and not origin.types
        if not is_chosen and ("class" in samples or "type" in samples or "named" in vehicles):
            named = vehicles.column("named", _NAMED)
            rows = _starts_and_changes(steps, named, self._class_keys(samples), samples.keys("type"))
        else:
            rows = _trip_starts(steps)
        drawn, guesses = self._draw(samples, rows, ids[rows], origin)
        for index in sorted(set(drawn.tolist())):
            if self.names[index] not in self.assigned:
                self.assigned.append(self.names[index])
        guessed = _assign(steps, vehicles.tracks, rows, drawn, guesses, self._plain)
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
        varied = map(self._in_air, indices[firsts].tolist(), levels[firsts].tolist())
        indices[:] = np.fromiter(varied, np.int32)[pairs]

    def _class_keys(self, samples: Samples, rows: Rows | None = None) -> Keys:
        return samples.keys("" if self._settings.vehicle_class else "class", rows)

    def _draw(self, samples: Samples, starts: Rows, ids: Keys, origin: Origin) -> tuple[Indices, Flags]:
        """`--class` decides, then the sample's own class, then a draw from the mix of its type."""
        drawn, guesses = np.zeros(len(starts), np.int32), np.zeros(len(starts), bool)
        if not len(starts) or (self._settings.vehicle_class and not origin.types):
            return drawn, guesses
        kinds, firsts = KeyTable().add(
            self._class_keys(samples, starts) * np.uint64(3) + samples.keys("type", starts)
        )
        class_names, type_names = (samples.texts(column, starts[firsts]) for column in ("class", "type"))
        lots = _lots(ids)
        unnamed = samples.keys("vehicle", starts) == NO_NAME
        for class_name, type_name, rows in zip(class_names, type_names, _rows_by_kind(kinds), strict=True):
            lottery = self._lottery(self._settings.vehicle_class or class_name, type_name, origin.types)
            origin.of(starts[rows]).note(lottery.notes)
            picks = np.searchsorted(lottery.bounds, lots[rows], side="right")
            if len(lottery.names) > 1 and unnamed[rows].any():  # a file's name must not decide its numbers
                picks[unnamed[rows]] = lottery.commonest
                note = UNNAMED_NOTE.format(lottery.names[lottery.commonest])
                origin.of(starts[rows[unnamed[rows]]]).note([note])
            for pick in set(picks[lottery.indices[picks] < 0].tolist()):
                name = lottery.names[pick]
                plain = self.index(name if self._is_known(name, self._notes) else "no-data")
                lottery.indices[pick] = self._specified(plain, lottery.stated)
            drawn[rows], guesses[rows] = lottery.indices[picks], lottery.is_guess
            self.draws += int(np.count_nonzero(~unnamed[rows])) if len(lottery.names) > 1 else 0
        return drawn, guesses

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
            mix, notes = self._fleet.choose(listed_as, vehicle_class, emission_class)
        stated, absurd = Specification.plausible(figures)
        notes += tuple(ABSURD_NOTE.format(name[:40]) for name in absurd)
        bounds = np.cumsum(list(mix.values()))
        is_guess = not class_name and type_name not in types and self._fleet.guesses(type_name)
        unloaded = np.full(len(mix), -1)
        commonest = list(mix).index(self._fleet.commonest(mix))
        lottery = _Lottery(list(mix), bounds[:-1] / bounds[-1], commonest, notes, is_guess, stated, unloaded)
        if len(self._lotteries) < MOST_LOTTERIES:
            self._lotteries[key] = lottery
        return lottery
