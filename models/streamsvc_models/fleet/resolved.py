"""A fleet and its classes as documents, from which a run goes on whatever becomes of files and releases."""

import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import msgspec

from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet.mix import Fleet, FleetFile, Shares
from streamsvc_models.fleet.zones import Zone
from streamsvc_models.phemlight import PhemlightVehicle
from streamsvc_models.unmodelled import Unmodelled
from streamsvc_models.vehicle.file import Vehicle


class Documents(Protocol):
    def get(self, name: str, /) -> bytes | None: ...

    def __setitem__(self, name: str, body: bytes, /) -> None: ...


class _FleetDocument(msgspec.Struct):
    """A stored format."""

    file: dict[str, Any]
    shares: Shares


class ResolvedFleet(Fleet):
    def __init__(self, documents: Documents, name_or_file: Path | None, vehicle_class: str | None) -> None:
        """The files are read only if there are no documents yet. Other classes get theirs on first use."""
        self._documents = documents
        if not (stored := documents.get("fleet")):
            fleet = Fleet(name_or_file)
            classes = dict(fleet.listed)
            if vehicle_class:
                classes[vehicle_class] = fleet.load(vehicle_class, may_be_a_file=True)
            for name, vehicle in classes.items():
                self._keep(name, vehicle)
            file = fleet.file.model_dump(exclude_unset=True, exclude={"assumptions"})
            documents["fleet"] = stored = msgspec.msgpack.encode(_FleetDocument(file, fleet.shares))
        document = msgspec.msgpack.decode(stored, type=_FleetDocument)
        zones = {name: Zone.model_validate(zone) for name, zone in document.file.get("zones", {}).items()}
        self.file = FleetFile.model_construct(None, **document.file).replaced(zones=zones)
        self.shares, self.listed, self.base = document.shares, {}, None

    def load(self, name: str, may_be_a_file: bool = False) -> VehicleClass:
        return _class_in(self._documents.get(f"class {name}") or self._keep(name, super().load(name)))

    def _keep(self, name: str, vehicle: VehicleClass) -> bytes:
        body = (
            vehicle.model_dump_json().encode()
            if isinstance(vehicle, Vehicle)
            else msgspec.msgpack.encode(vehicle)
        )
        kind = "file" if vehicle.file else vehicle.model
        self._documents[f"class {name}"] = document = zlib.compress(kind.encode() + b" " + body, 1)
        return document


@lru_cache(maxsize=1000)
def _class_in(document: bytes) -> VehicleClass:
    kind, _, body = zlib.decompress(document).partition(b" ")
    if kind == b"file":
        return Vehicle.model_validate_json(body)
    return msgspec.msgpack.decode(body, type=PhemlightVehicle if kind == b"phemlight" else Unmodelled)
