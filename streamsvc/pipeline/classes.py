"""Which class each vehicle has, decided when its trip starts and whenever its class or type changes."""

from collections.abc import Mapping
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import air, oddities
from streamsvc.pipeline.chance import NO_DRAW, Chance
from streamsvc.pipeline.class_list import ClassList
from streamsvc.pipeline.diagnostics import UNKNOWN_CLASS, Notes
from streamsvc.pipeline.keys import ABSENT, Indices, Keys, KeyTable, keys_of
from streamsvc.pipeline.lotteries import EXEMPTIONS, MOST_CASES, NAMED, Lotteries, Lottery, assign_known
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Origin, Source
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.settings import Settings
from streamsvc_drivers.frame import VARIANT_MARK, VehicleType
from streamsvc_models.conditions import REFERENCE_C
from streamsvc_models.fleet.mix import Choice, Fleet
from streamsvc_models.fleet.zones import matches
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS
from streamsvc_models.vehicle.specification import Specification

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

_NONE_NAMED = np.zeros(0, NAMED)
_NO_KEYS = np.zeros(0, np.uint64)
_UNDESCRIBED = VehicleType()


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


class Classes(ClassList):
    def __init__(self, settings: Settings, notes: Notes, fleet: Fleet | None = None) -> None:
        super().__init__(settings, notes, fleet)
        self.gives_means = settings.mix == "mean"
        self.assigned: list[str] = []  # the names that a vehicle has had
        self._given: set[int] = set()  # their indices
        self.exempted: set[str] = set()  # the types that a zone has exempted
        self.exemptions = np.zeros(0, EXEMPTIONS)  # of the steps that were assigned last
        self.chance: Chance | None = None  # kept only where a summary tells of it
        self._lotteries, self._known_names = Lotteries(), KeyTable()
        self.has_drawn = False  # among several classes
        for note in oddities.overruled_fleet(settings, self.fleet):
            notes.add(note)
        if name := settings.vehicle_class:
            self.index(name)
            if self.gives_means:
                self.mean({name: 1})

    def constants(self) -> list[object]:
        lotteries = self._lotteries.by_description
        return [*super().constants(), *lotteries, *lotteries.values()]

    def restart(self) -> None:
        """For other vehicles, under the settings' own conditions. The classes stay loaded."""
        self.assigned.clear()
        self._given.clear()
        self._lotteries.restart()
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
        if self._settings.vehicle_class or "class" not in samples.columns:
            return
        if self._known_names.find(samples.keys("class")).min(initial=0) != ABSENT:
            return
        names, places = samples.distinct("class")
        why = [Notes() for _ in names]
        unknown = [
            bool(name) and not self.is_known(name, notes) for name, notes in zip(names, why, strict=True)
        ]
        self._known_names.add(keys_of([name for name, odd in zip(names, unknown, strict=True) if not odd]))
        if any(unknown):
            verdicts[np.array(unknown)[places]] = UNKNOWN_CLASS
            for rows, notes in zip(rows_by_kind(places), why, strict=True):
                origin.of(rows).note(notes)

    def warn_of_slopes(self, samples: Samples) -> None:
        if (
            "grade_pct" in samples.columns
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
        drawn = self._draw(samples, steps, ids, marks, vehicles, origin)
        is_overruled = "class" in samples.columns and self._settings.vehicle_class
        if self.chance or self.fleet.file.zones or is_overruled or "mass_kg" in samples.columns:
            starts = np.flatnonzero(drawn != ABSENT)
            cases = self._lotteries.cases[drawn[starts]]
            if self.chance:
                self.chance.drew(starts, ids[starts], cases["mix"])
            if self.fleet.file.zones:
                last = vehicles.column("exemptions", EXEMPTIONS)
                self.exemptions = _held(steps, last, starts, cases["exemptions"].copy())
            if len(starts):
                self._note_oddities(samples, starts, steps, origin)
        if "ambient_c" in samples.columns or "air" in vehicles:
            self._follow_the_air(samples, steps, vehicles, notes := Notes())
            origin.note(notes)

    def _note_oddities(self, samples: Samples, starts: Rows, steps: Record, origin: Origin) -> None:
        oddities.note_overruled(samples, starts, self._settings, origin)
        if "mass_kg" in samples.columns:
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

    def _draw(
        self, samples: Samples, steps: Record, ids: Keys, marks: NDArray[np.uint8], vehicles: VehicleTable,
        origin: Origin,
    ) -> Indices:  # fmt: skip
        """`--class` decides, then the sample's own class, then the mix of its type.

        Returns the case of each row at which a class was drawn, and ABSENT for the others.
        """
        lotteries, chosen, drawn = self._lotteries, self._settings.vehicle_class, np.empty(len(ids), np.int32)
        if len(lotteries.of_case) > MOST_CASES:
            lotteries.clear()
        types_decide = not chosen or bool(origin.types or self.fleet.file.zones)
        has_classes = not chosen and "class" in samples.columns
        has_types = types_decide and "type" in samples.columns
        follows_names = types_decide and (has_types or "class" in samples.columns or "named" in vehicles)
        given = (
            steps, marks, drawn, ids, samples.keys("vehicle"),
            samples.keys("class") if has_classes else _NO_KEYS,
            samples.keys("type") if has_types else _NO_KEYS,
            origin.numbers, origin.revision,
            vehicles.tracks, vehicles.column("named", NAMED) if follows_names else _NONE_NAMED,
        )  # fmt: skip
        row = 0
        while True:
            row, key, ticket = assign_known(row, *given, self.plain, self.fleet.races, *lotteries.arrays())
            if row == len(ids):
                return drawn
            if ticket != ABSENT:
                self._load_winner(lotteries.of_case[drawn[row]], ticket)
                continue
            type_name = samples.text("type", row) if has_types else ""
            lottery = self._lottery(chosen or samples.text("class", row), type_name, origin.types)
            self._add_case(key, lottery, samples.text("vehicle", row), origin.source_of(row))

    def _add_case(self, key: np.uint64, lottery: Lottery, vehicle: str, source: Source) -> None:
        source.note(lottery.notes)
        picks, mix_number = range(1 if self.gives_means else len(lottery.mix)), NO_DRAW
        if len(picks) > 1:
            self.has_drawn = True
            if not vehicle:  # a file's name must not decide its numbers
                picks = range(lottery.commonest, lottery.commonest + 1)
                source.note([UNNAMED_NOTE.format(list(lottery.mix)[lottery.commonest])])
            elif self.chance:
                mix_number = self.chance.number(lottery.mix)
        oddities.note_missing_id(vehicle, source)
        self._lotteries.add_case(key, lottery, picks, mix_number)

    def _load_winner(self, lottery: Lottery, ticket: int) -> None:
        name = list(lottery.mix)[ticket - lottery.first]
        plain = self.mean(lottery.mix) if self.gives_means else self.known_index(name)
        self._lotteries.tickets["class_index"][ticket] = self.given(self.specified(plain, lottery.stated))

    def _lottery(self, class_name: str, type_name: str, types: Mapping[str, VehicleType]) -> Lottery:
        if type_name not in types:  # SUMO writes TYPE@VEHICLE once TraCI has changed a vehicle
            type_name = type_name.partition("@")[0]
        vehicle_class, emission_class, figures = types.get(type_name, _UNDESCRIBED)
        key = (class_name, type_name, type_name in types, vehicle_class, emission_class, *figures.items())
        if lottery := self._lotteries.by_description.get(key):
            return lottery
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
        first, commonest = self._lotteries.add_tickets(mix), list(mix).index(self.fleet.commonest(mix))
        lottery = Lottery(mix, first, commonest, notes, is_guess, exemptions, stated)
        self._lotteries.by_description[key] = lottery
        return lottery
