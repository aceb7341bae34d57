"""A fleet file as a value, and the names under which vehicles in memory take part in a run."""

import copy
import os
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from streamsvc.analysis import fleet_text
from streamsvc.analysis.reports import page
from streamsvc.api.boundary import public
from streamsvc.api.vehicle import Vehicle, file_of
from streamsvc.errors import VehicleError
from streamsvc.results.files import replacing
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet import mix
from streamsvc_models.fleet.catalogue import class_names, load_class, named_class, own_name

ClassLike: TypeAlias = str | os.PathLike[str] | Vehicle
# A mapping's keys are invariant, so each usual kind of them is named.
ClassShares: TypeAlias = (
    Mapping[str, float] | Mapping[Vehicle, float] | Mapping[str | Vehicle, float] | Mapping[object, float]
)
Fields: TypeAlias = dict[str, Any]  # what a fleet file holds

_TABLES = ("types", "kinds", "assumptions", "zones")
_COLUMNS = pa.schema({"by": pa.string(), "name": pa.string(), "class": pa.string(), "share": pa.float64()})


class Fleet:
    """Which classes a simulator's vehicles belong to, from `fleet`. It never changes; see `replace`.

    It serves as `fleet=`. Printing it gives the sources and assumptions, as `streamsvc classes` does.

    Examples
    --------
    >>> import streamsvc
    >>> city = streamsvc.vehicles.fleet("DE-2030").replace(kinds={"bus": "bus-electric"})
    >>> city.table().to_pylist()[0]
    {'by': 'kind', 'name': 'bus', 'class': 'bus-electric', 'share': 1.0}
    >>> city.save("city.toml")
    >>> streamsvc.vehicles.fleet("city.toml").table() == city.table()
    True
    """

    __slots__ = ("_fleet",)

    def __init__(self, _fleet: mix.Fleet) -> None:
        if not isinstance(_fleet, mix.Fleet):
            raise VehicleError("a Fleet comes from streamsvc.vehicles.fleet")
        self._fleet = _fleet

    def table(self) -> pa.Table:
        """A row for each class of each mix, without zones.

        Returns
        -------
        pyarrow.Table
            `by` is type, kind or default, and `name` is the type's or kind's. Then come `class`, and its
            `share` of that mix, from 0 to 1. The kinds that the base or the default fleet fills are included.
        """
        return pa.Table.from_pylist(
            [dict(zip(_COLUMNS.names, row, strict=True)) for row in self._rows()], _COLUMNS
        )

    def _rows(self) -> Iterator[tuple[str, str | None, str, float]]:
        file = self._fleet.file
        others = {} if file.default else self._fleet.shares.mixes
        mixes: list[tuple[str, str | None, mix.Mix]] = [
            *(("type", name, shares) for name, shares in file.types.items()),
            *(("kind", kind, shares) for kind, shares in file.kinds.items()),
            *(("kind", kind, shares) for kind, shares in others.items() if kind not in file.kinds),
            ("default", None, file.default or {}),
        ]
        for by, name, shares in mixes:
            total = sum(shares.values())
            yield from ((by, name, listed, share / total) for listed, share in shares.items())

    @public()
    def replace(
        self,
        *,
        types: Mapping[Any, ClassLike | ClassShares | None] | None = None,
        kinds: Mapping[str, ClassLike | ClassShares | None] | None = None,
        default: ClassLike | ClassShares | None = None,
        base: str | None = None,
        assumptions: Mapping[str, Mapping[str, object] | None] | None = None,
        zones: Mapping[str, Mapping[str, object] | None] | None = None,
        note: str | None = None,
    ) -> "Fleet":
        """The same fleet with other entries. The keywords are the keys of a fleet file.

        An entry replaces the whole entry of its name, and None removes it. The other entries stay.

        Parameters
        ----------
        types
            By the simulator's name for a type: a class, or the shares of several in any scale.
        kinds
            The same by kind of traffic, such as car, truck or bus.
        default
            The same for all other motor vehicles.
        base
            A national fleet for the other kinds, such as DE-2030.
        assumptions
            By kind, changes to those of the base.
        zones
            By name, what a zone covers and bans.
        note
            What a run says when it draws from `kinds`.
        """
        changes = {"types": types, "kinds": kinds, "assumptions": assumptions, "zones": zones}
        changes_of_all = changes | {"default": default, "base": base, "note": note}
        return Fleet(_changed(self._fleet, changes_of_all))

    @public()
    def save(self, path: str | os.PathLike[str], *, shares: bool = False) -> None:
        """Write the fleet file, and beside it the vehicle files that it needs.

        Parameters
        ----------
        path
            Ends in `.toml` or `.json`. A file of that name is replaced. A vehicle file with other contents is
            not, since another fleet may name it: that is an error.
        shares
            Write out the base's shares with their sources, as `streamsvc classes -o` does, and not its name.
        """
        target, fleet = Path(path), self._fleet
        text = fleet_text.as_stated(mix.FleetFile.model_validate(_fields_of(fleet)), target)
        if shares:
            fleet_text.refuse_unless_it_has_shares(fleet, "the fleet")
            text = fleet_text.with_its_shares(fleet, target)
        lacking = [name for name, each in fleet.listed.items() if _must_be_written(name, each, target)]
        for name in lacking:
            Vehicle(fleet.listed[name].file).save(target.parent / name)  # type: ignore[arg-type]
        with replacing(target) as file:
            file.write(text.encode())

    def __reduce__(self) -> tuple[type["Fleet"], tuple[mix.Fleet]]:
        return Fleet, (self._fleet,)

    def __str__(self) -> str:
        return fleet_text.description(self._fleet)

    def _summary(self) -> tuple[str, list[list[str]]]:
        mixes: dict[str, list[tuple[float, str]]] = {}
        for by, name, listed, share in self._rows():
            mixes.setdefault(f"{by} {name}" if name else by, []).append((share, listed))
        rows = [["", "classes", "largest", "%"]]
        rows += [
            [title, str(len(each)), max(each)[1], f"{100 * max(each)[0]:.1f}"]
            for title, each in mixes.items()
        ]
        base, zones = self._fleet.base, self._fleet.file.zones
        if self._fleet.file.default:
            title = "Fleet"
        else:
            title = f"Fleet on {base.name}, {base.certainty}" if base else "Fleet on the default fleet"
        return title + (f"; zones: {', '.join(zones)}" if zones else ""), rows

    def __repr__(self) -> str:
        title, rows = self._summary()
        return "\n".join([title, *page.aligned(rows)])

    def _repr_html_(self) -> str:
        title, (header, *rows) = self._summary()
        return page.tag("div", page.tag("strong", title), page.table(header, rows))


FleetLike: TypeAlias = str | os.PathLike[str] | Fleet | Mapping[str, object] | ClassShares


def fleet_of(given: object) -> mix.Fleet:
    """Of a `Fleet`, a name, a path, what a fleet file holds, or the shares of classes."""
    if isinstance(given, Fleet):
        return given._fleet
    if isinstance(given, str | os.PathLike):
        return mix.Fleet(Path(given))
    if not isinstance(given, Mapping):
        raise VehicleError(f"expected a fleet's name, a path, a dict or a Fleet, not {type(given).__name__}")
    if not given or any(key in mix.FleetFile.model_fields for key in given):
        return _changed(mix.Fleet(), given)
    for key, share in given.items():
        if isinstance(key, str) and isinstance(share, str | Mapping | Vehicle):
            raise VehicleError(
                f"fleet: {key!r} needs a number as its share. A mix for a kind or a type goes under "
                f"'kinds' or 'types', as in {{'kinds': {{'bus': 'bus-electric'}}}}"
            )
    return _changed(mix.Fleet(), {"default": given})


def with_class(fleet: mix.Fleet, given: object) -> tuple[mix.Fleet, str]:
    """A copy that holds the class of every vehicle, and that class's name in results."""
    if isinstance(given, Mapping | Fleet):
        raise VehicleError("--class takes one class, path or Vehicle; give a mix of them as --fleet")
    fleet, classes = copy.copy(fleet), dict(fleet.listed)
    name = _enlisted(given, classes)
    fleet.chosen = (name, classes[name]) if name in classes else None
    return fleet, name


def _fields_of(fleet: mix.Fleet) -> Fields:
    base = {"base": fleet.base.name} if fleet.base else {}
    return base | fleet.file.model_dump(exclude_unset=True, exclude_none=True)


def _changed(fleet: mix.Fleet, changes: Mapping[Any, Any]) -> mix.Fleet:
    changes = {key: value for key, value in changes.items() if value is not None}
    kept = {key: value for key, value in _fields_of(fleet).items() if key in _TABLES or key not in changes}
    for key in changes.keys() & _TABLES:
        if not isinstance(entries := changes[key], Mapping):
            raise VehicleError(f"fleet: {key} takes a dict, not {type(entries).__name__}")
        if key == "types":  # samples may number them
            entries = {
                str(name) if isinstance(name, Integral) else name: each for name, each in entries.items()
            }
        kept[key] = {name: entry for name, entry in kept.get(key, {}).items() if name not in entries}
        changes[key] = {name: entry for name, entry in entries.items() if entry is not None}
    # A vehicle that is replaced frees its name, so that its successor is drawn for the same ids.
    classes: dict[str, VehicleClass] = {}
    _with_mixes(kept, lambda shares: classes.update({name: fleet.listed[name] for name in shares}))
    added = _with_mixes(changes, lambda shares: _by_name(shares, classes))
    tables = {key: kept[key] | added[key] for key in added.keys() & _TABLES}
    return mix.Fleet.of(kept | added | tables, classes)


def _with_mixes(fields: Fields, convert: Callable[[Any], object]) -> Fields:
    """A copy in which each mix of classes is converted."""

    def converted(table: Any, key: str) -> Any:
        has_mix = isinstance(table, Mapping) and table.get(key) is not None
        return {**table, key: convert(table[key])} if has_mix else table

    fields = dict(converted(fields, "default"))
    for key in ("types", "kinds"):
        if key in fields:
            fields[key] = {name: convert(shares) for name, shares in fields[key].items()}
    if "zones" in fields:
        fields["zones"] = {name: converted(zone, "replacement") for name, zone in fields["zones"].items()}
    return fields


def _by_name(given: object, classes: dict[str, VehicleClass]) -> dict[str, object]:
    shares: dict[str, object] = {}
    for vehicle, share in given.items() if isinstance(given, Mapping) else [(given, 1)]:
        if (name := _enlisted(vehicle, classes)) in shares:
            raise VehicleError(f"fleet: {name} is in one mix twice; give it once, with its whole share")
        shares[name] = share
    return shares


def _enlisted(given: object, classes: dict[str, VehicleClass]) -> str:
    """A name that no other class has. Unless it is built in, the class is added under it."""
    vehicle: VehicleClass
    if isinstance(given, str | os.PathLike):
        wanted = os.fspath(given)
        if own_name(wanted) or wanted in mix.Assumptions.model_fields:  # the latter has its own error
            return wanted
        vehicle = load_class(wanted)
    else:
        vehicle = file_of(given)
        if vehicle.name in class_names() and vehicle == named_class(vehicle.name):
            return vehicle.name
        wanted = re.sub(r"[^\w-]+", "-", vehicle.name)[:60] + ".json"
    stem, suffix = os.path.splitext(wanted)  # noqa: PTH122, as Path would respell the stem
    names = (f"{stem}-{number}{suffix}" if number > 1 else wanted for number in count(1))
    taken = {name.casefold(): each for name, each in classes.items()}  # as some file systems do
    name = next(name for name in names if taken.get(name.casefold(), vehicle) == vehicle)
    classes[name] = vehicle
    return name


def _must_be_written(name: str, vehicle: VehicleClass, target: Path) -> bool:
    """Whether a fleet file at `target` lacks this class. Raises if it cannot be given it."""
    path = target.parent / name
    try:
        if own_name(name) or load_class(name, target.parent) == vehicle:
            return False
    except ModelError:
        pass
    if path.exists() or path == target:
        raise VehicleError(
            f"{path} holds something other than this fleet's {vehicle.name}, and is not replaced; "
            "delete it, save the fleet in another folder, or give the vehicle another name"
        )
    if not (vehicle.file and path.name == name and name.lower().endswith(".json")):
        raise VehicleError(f"{target} would not find {name} from its folder; save it where it does")
    return True
