"""Fleets: which classes the vehicles of a simulator's type belong to."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet import catalogue
from streamsvc_models.fleet.assumptions import Assumptions
from streamsvc_models.fleet.catalogue import Kind, hbefa_class, hbefa_kind, kind_of
from streamsvc_models.fleet.countries import looks_like_a_fleet, names_a_fleet, unknown_fleet
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.national import NationalFleet
from streamsvc_models.fleet.zones import MOST_ZONES, Mix, Zone, matches, names_of, names_of_design
from streamsvc_models.phemlight import is_class_name
from streamsvc_models.user_files import Section, read_json, read_toml, validated

LONGEST_NOTE = 400
DEFAULT_NAME = "EU-2024"  # the last year that the registers report
DEFAULT_NOTE = (
    f"the default fleet is {DEFAULT_NAME}, estimated from Eurostat's figures; choose another with --fleet, "
    "such as DE-2030"
)
OVERRULED_NOTE = "{} also replaces the classes that types name; keep one under [types] in a fleet file"
OWN_KINDS_NOTE = "the fleet file gives the shares of {}, which owe nothing to {} or its sources"
LONE_SHARE_NOTE = (
    "the fleet file gives {} a share of {:g} and no class beside it, which makes it 100 %; "
    "name the other classes too"
)
TWO_WHEELERS_NOTE = "the shares of motorcycles and mopeds are assumed; no register lies behind them"
MISSPELT_NOTE = "the fleet file's type {!r} is not applied to a type that differs only in capitals or spaces"
OTHER_CATEGORY_NOTE = (
    "the fleet's default has no {0}, so each {0} gets a class of another category; give the mix under "
    "kinds to leave the other kinds as they are"
)
UNUSED_BASE_NOTE = "the fleet file's default comes before its base, so {} is not used"

_UNMODELLED: dict[Kind, Mix] = {"bicycle": {"no-engine": 1}, "other": {"no-data": 1}}
_BATTERY_CLASSES = {
    "trailer": "truck-electric-articulated",
    "coach": "bus-electric",
    "moped": "motorcycle-electric-moped",
}
_BATTERY_MODELS = {"energy", "mmpevem", "zero"}  # SUMO's emission classes without exhaust


class FleetFile(Section):
    types: dict[str, Mix] = {}  # names may hold * and ?
    kinds: dict[Kind, Mix] = {}  # instead of the default fleet's
    default: Mix | None = None  # for the other motor vehicles on the road
    base: str | None = None  # a national fleet, for the other kinds
    assumptions: dict[Kind, Assumptions] = {}  # changes to the base's
    zones: dict[Annotated[str, Field(pattern=r"^\P{Cc}{1,100}$")], Zone] = Field({}, max_length=MOST_ZONES)
    # What a run says when it uses `kinds`.
    note: str = Field("", max_length=LONGEST_NOTE, pattern=r"^\P{Cc}*$")

    @field_validator("kinds", mode="before")
    @classmethod
    def _holds_no_assumptions(cls, kinds: Any) -> Any:
        for kind, mix in kinds.items() if isinstance(kinds, dict) else ():
            if isinstance(mix, dict) and (keys := mix.keys() & Assumptions.model_fields.keys()):
                raise ValueError(f"{min(keys)} is no class; it belongs under [assumptions.{kind}]")
        return kinds

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.assumptions and self.base is None:
            raise ValueError(f'assumptions need a national fleet to change, such as base = "{DEFAULT_NAME}"')
        if not (self.types or self.kinds or self.default or self.base or self.zones):
            raise ValueError("a fleet file needs types, kinds or a default, or a base")
        for kind in self.assumptions:
            if kind in _UNMODELLED:
                raise ValueError(f"assumptions.{kind}: a national fleet has no such kind")
            if kind in self.kinds or self.default:
                winner = f"kinds.{kind}" if kind in self.kinds else "default"
                raise ValueError(f"assumptions.{kind} would do nothing, as {winner} comes first; remove one")
        return self


class Choice(NamedTuple):
    mix: Mix
    notes: tuple[str, ...] = ()  # what a run that draws from it must say


class Shares(NamedTuple):
    """What a run needs of a national fleet."""

    name: str  # empty for the default, which nobody chose
    note: str
    mixes: dict[Kind, dict[str, float]]


class Fleet:
    races = True  # a draw for each class, instead of release 0.1.0's one on cumulative shares
    chosen: tuple[str, VehicleClass] | None = None  # the setting `vehicle_class`, if it is at hand already

    def __init__(self, name_or_file: Path | None = None) -> None:
        """A fleet file or, if there is none of that name, a national fleet."""
        self.file = FleetFile.model_construct()
        self.base: NationalFleet | None = None
        self.listed: dict[str, VehicleClass] = {}
        self._file_name = name_or_file.name if name_or_file else ""
        if name_or_file and names_a_fleet(name_or_file):
            self.base = NationalFleet(str(name_or_file))
        elif name_or_file:
            self._read(name_or_file)

    @classmethod
    def of(cls, fields: Mapping[str, Any], classes: Mapping[str, VehicleClass]) -> Self:
        """From what a file would hold. `classes` stand in for the files of those names."""
        fleet = cls()
        fleet._take(fields, Path("fleet"), classes)
        return fleet

    def _read(self, path: Path) -> None:
        if not path.suffix and not os.path.exists(path):  # noqa: PTH110, as Path's fails on a long name
            raise unknown_fleet(str(path))
        read = read_json if path.suffix.lower() == ".json" else read_toml
        self._take(read(path), path, {})

    def _take(self, fields: Any, path: Path, classes: Mapping[str, VehicleClass]) -> None:
        file = self.file = validated(FleetFile, fields, path)
        replacements = (zone.replacement or {} for zone in file.zones.values())
        names = {name for mix in (*self.own_mixes(), *replacements) for name in mix}
        try:
            self.listed = {
                name: classes.get(name) or catalogue.load_class(name, path.parent) for name in sorted(names)
            }
            self.base = None if file.base is None else NationalFleet(file.base, file.assumptions)
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from error
        for name, zone in file.zones.items():
            self._check(zone, f"{path}: zones.{name}")

    def own_mixes(self) -> list[Mix]:
        return [*self.file.types.values(), *self.file.kinds.values(), self.file.default or {}]

    def _check(self, zone: Zone, place: str) -> None:
        known = [(names_of(name, vehicle), vehicle.category) for name, vehicle in self.listed.items()]
        known += [(names_of_design(design), design.category) for design in designs().values()]
        categories = set()
        for pattern in zone.banned:
            if not (found := {category for names, category in known if matches(names, [pattern])}):
                raise ModelError(f"{place}.banned: no class is named like {pattern!r}; see streamsvc classes")
            categories |= found
        for name in zone.replacement or ():
            if zone.bans(name, vehicle := self.listed[name]):
                raise ModelError(f"{place}.replacement: {name} is itself banned")
            if vehicle.category not in categories:
                raise ModelError(
                    f"{place}.replacement: {name} would replace nothing, as no {vehicle.category} is banned"
                )

    def replacement(self, name: str, vehicle: VehicleClass, zones: list[Zone]) -> Mix:
        """The permitted classes of the same category, with shares that add up to 1; or none.

        They come from the replacement of a zone that bans the class, or else from a mix of the file that
        holds it, or else from the fleet's mix for its kind.
        """
        stated = [zone.replacement or {} for zone in zones if zone.bans(name, vehicle)]
        own, kind = [mix for mix in self.own_mixes() if name in mix], catalogue.kind_of_class(vehicle)
        for mix in (*stated, *own, self.file.kinds.get(kind, {}), self.shares.mixes.get(kind, {})):
            permitted = {
                other: share
                for other, share in mix.items()
                if share
                and (found := self.load(other)).category == vehicle.category
                and not any(zone.bans(other, found) for zone in zones)
            }
            if permitted:
                return {other: share / sum(permitted.values()) for other, share in permitted.items()}
        return {}

    @cached_property
    def shares(self) -> Shares:
        if base := self.base:
            shown = self._file_name if self.file.assumptions else base.name
            note = f"{base.note}; see streamsvc classes {shown}" if shown else base.note
            return Shares(base.name, note, _mixes(base))
        return Shares("", DEFAULT_NOTE, _default_kinds())

    def load(self, name: str, may_be_a_file: bool = False) -> VehicleClass:
        """A class of this fleet's file, or else a built-in or PHEMlight class."""
        if self.chosen and self.chosen[0] == name and may_be_a_file:
            return self.chosen[1]
        if may_be_a_file:
            return catalogue.load_class(name)
        return self.listed.get(name) or catalogue.named_class(name)

    def mix(self, type_name: str, vehicle_class: str = "", emission_class: str = "") -> Mix:
        return self.choose(type_name, vehicle_class, emission_class).mix

    def choose(self, type_name: str, vehicle_class: str = "", emission_class: str = "") -> Choice:
        """The user's fleet decides, then a class that the type names, then the default fleet for its kind."""
        choice = self._choose(type_name, vehicle_class, emission_class)
        alike = [key for key in self.file.types if fnmatchcase(type_name.lower(), key.strip().lower())]
        if alike and not any(choice.mix is mix for mix in self.file.types.values()):
            return Choice(choice.mix, (*choice.notes, MISSPELT_NOTE.format(alike[0])))
        return choice

    def commonest(self, mix: Mix) -> str:
        """The class for a vehicle without a name: the commonest of the commonest drive.

        Engines are split by stage and size, so the largest share of all would soon be a battery's. That one
        still holds in a file with neither a base nor a note, which is all that release 0.1.0 could read.
        """
        file, by_drive = self.file, defaultdict[str, Mix](dict)
        if len(mix) > 1 and (file.base or file.note or mix in self.shares.mixes.values()):
            for name, share in mix.items():
                design = designs().get(name) or designs().get(catalogue.own_name(name) or "")
                by_drive[design.drive if design else name][name] = share
            mix = max(by_drive.values(), key=lambda shares: sum(shares.values()))
        return max(mix, key=mix.__getitem__)

    def guesses(self, type_name: str) -> bool:
        """Whether a type that nothing describes is only taken for a car, with no word from the user."""
        file = self.file
        is_listed = type_name in file.types or any(fnmatchcase(type_name, pattern) for pattern in file.types)
        is_given = is_listed or file.default or "car" in file.kinds or self.shares.name
        return not (is_given or kind_of(type_name) or catalogue.own_name(type_name))

    def _choose(self, type_name: str, vehicle_class: str, emission_class: str) -> Choice:
        file = self.file
        kind = kind_of(vehicle_class) or hbefa_kind(emission_class) or kind_of(type_name) or "car"
        patterns = (mix for pattern, mix in file.types.items() if fnmatchcase(type_name, pattern))
        if mix := file.types.get(type_name) or next(patterns, None):
            return Choice(mix, lone_share_notes(mix))
        named = _named_by(type_name, vehicle_class, emission_class, kind)
        if mix := file.kinds.get(kind):
            overruled = _overruled(named, mix, "the fleet file's [kinds]")
            return Choice(mix, (*self._notes_on_kinds(), *lone_share_notes(mix), *overruled))
        if kind in _UNMODELLED:
            return Choice(named or _UNMODELLED[kind])
        base, note, mixes = self.shares
        if mix := file.default:
            unused = (UNUSED_BASE_NOTE.format(base),) if base else ()
            overruled = _overruled(named, mix, "the fleet file's default")
            return Choice(mix, (*unused, *lone_share_notes(mix), *overruled, *self._misfits(mix, kind)))
        if named and not base:
            return Choice(named, catalogue.name_notes(type_name) if catalogue.own_name(type_name) else ())
        assumed = (TWO_WHEELERS_NOTE,) if kind in ("motorcycle", "moped") else ()
        return Choice(mixes[kind], (note, *assumed, *_overruled(named, mixes[kind], f"fleet {base}")))

    def _misfits(self, mix: Mix, kind: Kind) -> tuple[str, ...]:
        """A type that nothing describes is only taken for a car, so any class may suit it."""
        category = catalogue.category_of(kind)
        fits = kind == "car" or any(self.listed[name].category == category for name in mix)
        return () if fits else (OTHER_CATEGORY_NOTE.format(category),)

    def _notes_on_kinds(self) -> Iterator[str]:
        if self.file.note:
            yield self.file.note
        if self.file.base:
            yield OWN_KINDS_NOTE.format(", ".join(self.file.kinds), self.shares.name)


def lone_share_notes(mix: Mix) -> tuple[str, ...]:
    """Shares are in any scale, so one that stands alone is not the part that it seems to be."""
    name, share = next(iter(mix.items()))
    return (LONE_SHARE_NOTE.format(name, share),) if len(mix) == 1 and share not in (1, 100) else ()


def _overruled(named: Mix | None, mix: Mix, by: str) -> tuple[str, ...]:
    return (OVERRULED_NOTE.format(by),) if named and named.keys() != mix.keys() else ()


def is_fleet(path: Path) -> bool:
    """A fleet's name or file, as against a class's. A vehicle file is JSON too."""
    if path.suffix.lower() == ".json":
        content = read_json(path)
        return isinstance(content, dict) and bool(content) and content.keys() <= FleetFile.model_fields.keys()
    return path.suffix.lower() == ".toml" or looks_like_a_fleet(path)


def _named_by(type_name: str, vehicle_class: str, emission_class: str, kind: Kind) -> Mix | None:
    if is_class_name(emission_class):
        return {emission_class: 1}
    if name := catalogue.own_name(type_name) or hbefa_class(emission_class, kind):
        return {name: 1}
    words = emission_class.lower().split("/")
    on_battery = _BATTERY_MODELS.intersection(words) or vehicle_class == "evehicle"
    if on_battery and kind not in _UNMODELLED:
        return {_BATTERY_CLASSES.get(kind, f"{kind}-electric"): 1}
    return None


def _mixes(fleet: NationalFleet) -> dict[Kind, Mix]:
    return {kind: traffic.mix for kind, traffic in fleet.traffic.items()}


@cache
def _default_kinds() -> dict[Kind, Mix]:
    return _mixes(NationalFleet(DEFAULT_NAME))
