"""The classes in use in a run, by the index with which steps name them: plain ones, means and variants."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streamsvc.pipeline import air, oddities
from streamsvc.pipeline.diagnostics import Notes
from streamsvc.pipeline.keys import Indices
from streamsvc.pipeline.subtotals import Group, Membership
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.settings import Settings
from streamsvc_models.conditions import Corrections
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import ClassTable, Emissions, VehicleClass, model_note
from streamsvc_models.evaluation.leads import MOST_LEADS, Member
from streamsvc_models.evaluation.mean_table import Mean, MeanTable
from streamsvc_models.fleet.catalogue import LABELLERS, name_notes, own_name
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import POINT
from streamsvc_models.unmodelled import Unmodelled
from streamsvc_models.vehicle.specification import Specification

MOST_CLASS_NAMES = 2000
MOST_VARIANTS = 5000  # each takes about 50 kB, and a mean's as much for each of its leads
VARIANTS_NOTE = (
    f"beyond {MOST_VARIANTS:,} variants of classes, further types get their class's own mass and resistances,"
    " and further air temperatures the nearest one so far"
)
UNSPECIFIED_NOTE = (
    "{} takes no mass, load or other figure from a vehicle's type, as in SUMO; PHEMlight5 classes do"
)
_UNSTATED = Specification()


class _Variant(NamedTuple):
    """A class as a type specifies it, or in air of a measured temperature. Users see its class's name."""

    plain: int  # the class's index
    stated: Specification = _UNSTATED
    air_level: int = air.UNKNOWN


class ClassList:
    def __init__(self, settings: Settings, notes: Notes, fleet: Fleet | None = None) -> None:
        self.class_table = ClassTable(settings)  # a mean only has its place kept there
        self.fleet = fleet or Fleet(settings.fleet)
        self.groups: list[Group] = []
        self.mixes: dict[int, dict[str, float]] = {}  # of the means, by their plain index
        self.membership = Membership.of([])
        # These are by index.
        self.names: list[str] = []  # as the input names them
        self.wholes: list[Group] = []
        self.plain: Indices = np.zeros(0, np.int32)  # the class that each one is a variant of
        self._variants: list[_Variant] = []
        self._loaded: dict[int, VehicleClass] = {}  # before any change

        self._settings, self._notes = settings, notes
        self.mean_table = MeanTable(settings, settings.soaks_s, notes.add)
        self._index_of: dict[str, int] = {}
        self._index_of_mix: dict[tuple[tuple[str, float], ...], int] = {}
        self._index_of_variant: dict[_Variant, int] = {}
        self._room = MOST_VARIANTS
        self._unknown: dict[str, str] = {}  # why, by name
        self._far: dict[tuple[str, str], list[str]] = {}  # by a category, and where the mass was given
        self.has_changed = False  # whether its conditions have

    def change(self, corrections: Corrections) -> None:
        """Samples from now on are driven under these corrections."""
        self.has_changed = True
        self.class_table.change(corrections)
        self.mean_table.change(corrections)
        for note in self.class_table.weather_notes(*range(len(self.names))):
            self._notes.add(note)

    def constants(self) -> list[object]:
        """What a copy may share."""
        own = (self.fleet, self.membership, *self.groups, *self.wholes, *self._variants)
        mixes = (*self.mixes.values(), *self._index_of_mix)
        return [*own, *mixes, *self._loaded.values(), *self.mean_table.constants()]

    def blank(self, rows: int) -> Emissions:
        """Room for the results of this many steps. The rates of a mean's parts follow those of its whole."""
        return Emissions(np.empty((rows, self.mean_table.width)), np.zeros(rows, POINT))

    def evaluate(self, steps: Record, vehicles: VehicleTable, into: Emissions | None = None) -> Emissions:
        emissions = self.class_table.evaluate(steps, vehicles.states, into or self.blank(len(steps)))
        if self.mixes:
            self.mean_table.evaluate(steps, vehicles.column, emissions)
        return emissions

    def index(self, name: str) -> int:
        """Loads the class on first use."""
        if name not in self._index_of:
            vehicle = self.load(name)
            if note := model_note(vehicle, self._settings):
                self._notes.add(note)
            for note in name_notes(name):
                self._notes.add(note)
            self._loaded[len(self.names)] = vehicle
            for note in self.far_figures(len(self.names), self._settings.mass_kg, self._settings.power_kw):
                self._notes.add(note)
            self._index_of[name] = self._add(name, _Variant(len(self.names)))
        return self._index_of[name]

    def far_figures(
        self, plain: int, mass_kg: float | None, power_kw: float | None, mass_name: str = "--mass-kg"
    ) -> list[str]:
        """One class speaks for its category, or a fleet's notes would crowd out all others."""
        vehicle = self._loaded[plain]
        notes = list(oddities.far_figures(vehicle, mass_kg, power_kw, mass_name))
        return notes and self._far.setdefault((vehicle.category, mass_name), notes)

    def load(self, name: str) -> VehicleClass:
        if name in self._index_of:
            return self._loaded[self._index_of[name]]
        return self.fleet.load(name, may_be_a_file=name == self._settings.vehicle_class)

    def is_known(self, name: str, notes: Notes) -> bool:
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

    def known_index(self, name: str) -> int:
        return self.index(name if self.is_known(name, self._notes) else "no-data")

    def mean(self, mix: Mapping[str, float]) -> int:
        """A lone class needs no mean, unless only some of its starts are cold."""
        total = sum(mix.values())
        shares = {name: share / total for name, share in sorted(mix.items()) if share}
        indices = [self.known_index(name) for name in shares]
        if len(indices) == 1 and not (self._settings.cold_share and self._loaded[indices[0]].file):
            return indices[0]
        return self._mean(shares)

    def _mean(self, shares: dict[str, float]) -> int:
        if (key := tuple(shares.items())) not in self._index_of_mix:
            index, category = (
                len(self.names),
                _category([self.wholes[self.known_index(each)] for each in shares]),
            )
            name = f"mean of {len(shares)} {category} classes" if len(shares) > 1 else next(iter(shares))
            self.mixes[index], self._index_of_mix[key] = shares, index
            self._add(name, _Variant(index))
        return self._index_of_mix[key]

    def _add(self, name: str, variant: _Variant) -> int:
        ambient_c = air.celsius(variant.air_level) if variant.air_level else None
        if variant.plain in self.mixes:
            index = self.class_table.add(Unmodelled(name, 0))
            members = self._add_mean(index, name, variant, ambient_c)
        else:
            index = self.class_table.add(vehicle := self._as_stated(variant.plain, variant.stated), ambient_c)
            labels = {label: LABELLERS[label](vehicle) for label in self._settings.group_labels}
            self.wholes.append(
                Group(vehicle.category, tuple(self.class_table.lacks(variant.plain).tolist()), **labels)
            )
            members = [(self.wholes[index], 0, 1.0)]
        self.groups += [group for group, _, _ in members if group not in self.groups]
        self.membership = self.membership.with_class(
            [(self.groups.index(group), column, share) for group, column, share in members]
        )
        self.plain = np.append(self.plain, np.int32(variant.plain))
        self.names.append(name)
        self._variants.append(variant)
        self._index_of_variant[variant] = index
        self._room -= 0 if index == variant.plain else MOST_LEADS if variant.plain in self.mixes else 1
        for note in self.class_table.weather_notes(index):
            self._notes.add(note)
        return index

    def _add_mean(
        self, index: int, name: str, variant: _Variant, ambient_c: float | None
    ) -> list[tuple[Group, int, float]]:
        """Returns its groups, each with the column of its rates and its share."""
        plains = [(self.known_index(each), share) for each, share in self.mixes[variant.plain].items()]
        groups = list(dict.fromkeys(self.wholes[plain] for plain, _ in plains))
        members = [
            Member(self._as_stated(plain, variant.stated), share, groups.index(self.wholes[plain]))
            for plain, share in plains
        ]
        lacks = tuple(np.all([each.lacks for each in groups], axis=0).tolist())
        # Riders add too little to change how the classes differ.
        borrows = ambient_c is None and variant.stated.replaced(riders_kg=None) == _UNSTATED
        self.mean_table.add(
            index, Mean(name, members, lacks, ambient_c, self.mean_table.means.get(variant.plain), borrows)
        )
        self.wholes.append(Group(_category(groups), lacks))
        return [
            (
                group,
                (1 + part) * len(lacks) * (len(groups) > 1),
                sum(each.share for each in members if each.part == part),
            )
            for part, group in enumerate(groups)
        ]

    def _as_stated(self, plain: int, stated: Specification) -> VehicleClass:
        vehicle = self._loaded[plain] if stated == _UNSTATED else self._loaded[plain].specified(stated)
        return vehicle.resized(self._settings.mass_kg, self._settings.power_kw)

    def _varied(self, variant: _Variant) -> int | None:
        """None if there is no room for it."""
        if variant not in self._index_of_variant:
            if self._room <= 0:
                self._notes.add(VARIANTS_NOTE)
                return None
            self._add(self.names[variant.plain], variant)
        return self._index_of_variant[variant]

    def _plains_of(self, plain: int) -> list[int]:
        return [self.known_index(name) for name in self.mixes[plain]] if plain in self.mixes else [plain]

    def specified(self, plain: int, stated: Specification) -> int:
        if stated == _UNSTATED:
            return plain
        plains = self._plains_of(plain)
        deaf = [each for each in plains if self._loaded[each].specified(stated) is self._loaded[each]]
        for each in deaf:
            if self._loaded[each].model == "phemlight" and stated.replaced(riders_kg=None) != _UNSTATED:
                self._notes.add(UNSPECIFIED_NOTE.format(self.names[each]))
        return plain if deaf == plains else self._varied(_Variant(plain, stated)) or plain

    def in_air(self, index: int, level: int) -> int:
        variant = self._variants[index]
        if level == air.UNKNOWN or not any(
            self._loaded[each].file for each in self._plains_of(variant.plain)
        ):
            return index
        if found := self._varied(variant._replace(air_level=level)):
            return found
        nearest = sorted(range(1, air.LEVEL_COUNT), key=lambda other: abs(other - level))
        known = (self._index_of_variant.get(variant._replace(air_level=other)) for other in nearest)
        return next(filter(None, known), index)

    def instead_of(self, index: int, plain: int) -> int:
        """Another class, of the same type and in the same air."""
        _, stated, level = self._variants[index]
        return self.in_air(self.specified(plain, stated), level)

    def stored_variants(self) -> list[tuple[int, int, dict[str, float], int]]:
        return [
            (index, plain, stated.model_dump(exclude_none=True), air_level)
            for index, (plain, stated, air_level) in enumerate(self._variants)
            if index != plain
        ]

    def stored_means(self) -> list[tuple[int, dict[str, float], dict[str, list[int]]]]:
        return [(index, mix, self.mean_table.means[index].leads) for index, mix in self.mixes.items()]

    def restore(self, names: list[str], stored_variants: list[Any], stored_means: list[Any]) -> None:
        """Each class gets the index that it had, and each mean its leads."""
        variants = {
            index: _Variant(plain, Specification(**stated), level)
            for index, plain, stated, level in stored_variants
        }
        means = {index: (mix, leads) for index, mix, leads in stored_means}
        for index, name in enumerate(names):
            if index in variants:
                self._add(name, variants[index])
            elif index in means:
                self.mean_table.means[self._mean(means[index][0])].leads = means[index][1]
            else:
                self.index(name)


def _category(groups: list[Group]) -> str:
    return groups[0].category if len({each.category for each in groups}) == 1 else "mixed"
