"""Fleets: which classes the vehicles of a simulator's type belong to."""

from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet import catalogue
from streamsvc_models.fleet.catalogue import Kind, hbefa_class, hbefa_kind, kind_of
from streamsvc_models.fleet.designs import DATA
from streamsvc_models.phemlight import is_class_name
from streamsvc_models.user_files import Section, read_json, read_toml, validated


def _some(shares: dict[str, float]) -> dict[str, float]:
    if not sum(shares.values()):
        raise ValueError("needs a class with a share above 0")
    return dict(sorted(shares.items()))  # so that the order in a file does not change the draw


# Shares by class, in any scale. One name alone stands for the whole.
Mix = Annotated[
    dict[str, Annotated[float, Field(ge=0, le=1e15)]],
    BeforeValidator(lambda mix: {mix: 1} if isinstance(mix, str) else mix),
    AfterValidator(_some),
]

DEFAULT_FLEET = DATA / "default_fleet.toml"
ILLUSTRATIVE_NOTE = "the default fleet is illustrative; give local shares with --fleet"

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

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not (self.types or self.kinds or self.default):
            raise ValueError("a fleet file needs types, kinds or a default")
        return self


class Fleet:
    def __init__(self, path: Path | None = None) -> None:
        self._file = _read_fleet(path) if path else FleetFile.model_construct()
        mixes = (*self._file.types.values(), *self._file.kinds.values(), self._file.default or {})
        names = sorted({name for mix in mixes for name in mix})
        try:
            self._listed = {name: catalogue.load_class(name, path.parent) for name in names} if path else {}
        except ModelError as error:
            raise ModelError(f"{path}: {error}") from error

    def load(self, name: str) -> VehicleClass:
        """A class of this fleet's file, or else a built-in or PHEMlight class."""
        return self._listed.get(name) or catalogue.named_class(name)

    def mix(self, type_name: str, vehicle_class: str = "", emission_class: str = "") -> Mix:
        """The fleet file decides, then a class that the type names, then the default fleet for its kind."""
        types = self._file.types
        kind = kind_of(vehicle_class) or hbefa_kind(emission_class) or kind_of(type_name) or "car"
        return (
            types.get(type_name)
            or next((mix for pattern, mix in types.items() if fnmatchcase(type_name, pattern)), None)
            or self._file.kinds.get(kind)
            or (None if kind in _UNMODELLED else self._file.default)
            or _named_by(type_name, vehicle_class, emission_class, kind)
            or _UNMODELLED.get(kind)
            or _default_kinds()[kind]
        )


def is_illustrative(mix: Mix) -> bool:
    return any(mix is default for default in _default_kinds().values())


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


@cache
def _default_kinds() -> dict[Kind, Mix]:
    return _read_fleet(DEFAULT_FLEET).kinds


def _read_fleet(path: Path) -> FleetFile:
    read = read_json if path.suffix.lower() == ".json" else read_toml
    return validated(FleetFile, read(path), path)
