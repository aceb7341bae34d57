"""Finding a vehicle class by name or file."""

import difflib
import math
from functools import cache
from pathlib import Path
from typing import Any

from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.registry import VehicleClass
from streamsvc_models.fleet.building import Fitted, build
from streamsvc_models.fleet.designs import DATA, designs
from streamsvc_models.fleet.kinds import hbefa_class
from streamsvc_models.phemlight import files as phemlight
from streamsvc_models.unmodelled import Unmodelled
from streamsvc_models.user_files import read_json
from streamsvc_models.vehicle.file import Vehicle, read_vehicle

_UNMODELLED = {"no-engine": 0.0, "no-data": math.nan}
# Other words for the same class, tried in this order.
_SYNONYMS = (
    ("-medium", ""),
    ("-rigid", ""),
    ("-euro6c", "-euro6ab"),
    ("-euro6d-temp", "-euro6dtemp"),
    ("-euro6", "-euro6ab"),
    ("-euro6ab", "-euro6"),
    ("-euro6d", "-euro6"),
)


@cache
def class_names() -> tuple[str, ...]:
    return (*designs(), *_UNMODELLED)


@cache
def _fitted() -> dict[str, Any]:
    return read_json(DATA / "fitted.json")


def fitted(name: str) -> Fitted:
    return Fitted.model_validate(_fitted()[name])


@cache
def _built(name: str) -> Vehicle:
    return build(designs()[name], fitted(name))


def own_name(name: str) -> str | None:
    """The name under which a built-in class is listed."""
    for word, synonym in _SYNONYMS:
        if name not in class_names():
            name = f"{name}-".replace(f"{word}-", f"{synonym}-", 1)[:-1]
    return name if name in class_names() else None


def names_matching(words: str) -> list[str]:
    """The built-in classes whose names hold each of these words. Empty if the words are one class's name."""
    if own_name(words):
        return []
    wanted = words.lower().replace("-", " ").split()
    return [
        name
        for name in class_names()
        if all(any(part.startswith(word) for part in name.split("-")) for word in wanted)
    ]


def named_class(name: str) -> VehicleClass:
    """A built-in or PHEMlight class. The name is never taken for a path, so it may come from anyone."""
    if phemlight.is_class_name(name):
        return phemlight.find_class(name)
    if listed := own_name(name) or hbefa_class(name):
        return Unmodelled(listed, _UNMODELLED[listed]) if listed in _UNMODELLED else _built(listed)
    nearest = difflib.get_close_matches(name[:100].lower(), class_names(), n=3, cutoff=0)
    raise ModelError(f"unknown class {name[:100]!r}; the nearest are {', '.join(nearest)}")


def load_class(name_or_file: str, folder: Path = Path()) -> VehicleClass:
    """What the user's own command or fleet file names: a class, a vehicle file or a PHEMlight file."""
    path = folder / name_or_file
    if name_or_file.endswith(phemlight.VEHICLE_SUFFIX):
        return phemlight.read_class(path)
    if not own_name(name_or_file):
        if _is_file(vehicle_file := Path(f"{path}{phemlight.VEHICLE_SUFFIX}")):
            return phemlight.read_class(vehicle_file)
        if _is_file(path) or path.suffix == ".json":
            return read_vehicle(path)
    return named_class(name_or_file)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # such as a name that is too long for one
        return False
