"""A vehicle file as a value."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, StrictBool

from streamsvc.analysis import class_text
from streamsvc.analysis.reports import page
from streamsvc.api.boundary import public, warn
from streamsvc.errors import VehicleError
from streamsvc.lab.vehicle_files import write_vehicle
from streamsvc.pipeline.oddities import far_figures
from streamsvc_models.fleet.catalogue import load_class
from streamsvc_models.user_files import Section, validated
from streamsvc_models.vehicle.file import Body
from streamsvc_models.vehicle.file import Vehicle as VehicleFile


class Vehicle:
    """A built-in class or a vehicle file, from `load` or `calibrate`. It never changes; see `replace`.

    It serves as `vehicle_class=` and in a fleet, but not in a column of samples. Results name it as they
    would its file, as in `heavy.json`. Two are equal if their files are.

    Examples
    --------
    >>> import streamsvc
    >>> car = streamsvc.vehicles.load("car-diesel-euro6d")
    >>> heavy = car.replace(name="heavy", mass_kg=2200)
    >>> heavy.mass_kg, heavy.power_kw == car.power_kw
    (2200.0, True)
    >>> heavy.save("heavy.json")
    >>> streamsvc.vehicles.load("heavy.json") == heavy
    True
    >>> heavy.to_dict()["body"]["mass_kg"]
    2200.0
    """

    __slots__ = ("_file",)

    def __init__(self, _file: VehicleFile) -> None:
        if not isinstance(_file, VehicleFile):
            raise VehicleError("a Vehicle comes from streamsvc.vehicles.load")
        self._file = _file

    @property
    def name(self) -> str:
        """The name in its file."""
        return self._file.name

    @property
    def category(self) -> str:
        """One of car, van, truck, bus, coach, motorcycle and other."""
        return self._file.category

    @property
    def fuel(self) -> str:
        """One of petrol, diesel, cng, lpg and electric. A hybrid's is that of its engine."""
        return self._file.fuel

    @property
    def mass_kg(self) -> float:
        """On the road, with the load."""
        return self._file.laden_kg

    @property
    def load_kg(self) -> float:
        """The part of `mass_kg` that is load."""
        return self._file.body.load_kg

    @property
    def power_kw(self) -> float:
        """The engine's rated power, or a battery vehicle's motor's."""
        return self._file.power_kw

    @property
    def drag_area_m2(self) -> float:
        """The drag coefficient times the frontal area."""
        return self._file.body.drag_area_m2

    @property
    def rolling_resistance(self) -> float:
        """The rolling force over the weight, without the terms that grow with speed."""
        return self._file.body.rolling_resistance[0]

    @property
    def auxiliary_kw(self) -> float:
        """The power that does not drive the wheels."""
        return self._file.auxiliary_kw

    @public()
    def replace(
        self,
        *,
        name: str | None = None,
        mass_kg: float | None = None,
        load_kg: float | None = None,
        power_kw: float | None = None,
        drag_area_m2: float | None = None,
        rolling_resistance: float | None = None,
        auxiliary_kw: float | None = None,
        start_stop: bool | None = None,
    ) -> "Vehicle":
        """The same technology with other figures. Its `provenance` records them under `changed`.

        Only what is named below follows. Gears, after-treatment, stage and the engine's efficiency stay, so a
        heavier vehicle gets neither more power nor a larger front. For another vehicle altogether, give its
        data sheet to `calibrate`.

        Parameters
        ----------
        name
            For results and files. By default it stays.
        mass_kg
            With the load, as the setting of that name. Inertia, the rolling force and the force on a grade
            follow. Without `load_kg`, none of it counts as load.
        load_kg
            On top of the empty mass; or with `mass_kg`, the part of that which is load.
        power_kw
            Rated power, as the setting of that name. The engine's maps, displacement, friction and idle fuel
            follow, but not the mass. Of a hybrid it is the engine's, and of a battery vehicle the motor's.
        drag_area_m2
            The drag coefficient times the frontal area.
        rolling_resistance
            The rolling force over the weight, such as 0.009. The terms that grow with speed change in
            proportion.
        auxiliary_kw
            The power that does not drive the wheels.
        start_stop
            Whether the engine stops at a standstill. Not for hybrids and battery vehicles.
        """
        given = {
            "mass_kg": mass_kg,
            "load_kg": load_kg,
            "power_kw": power_kw,
            "drag_area_m2": drag_area_m2,
            "rolling_resistance": rolling_resistance,
            "auxiliary_kw": auxiliary_kw,
            "start_stop": start_stop,
        }
        changes = validated(_Changes, given, Path(self.name))
        file = _changed(self._file, changes)
        warn(far_figures(self._file, changes.mass_kg, changes.power_kw))
        return Vehicle(file_of(file.model_dump() | {"name": self.name if name is None else name}))

    def to_dict(self) -> dict[str, Any]:
        """A copy of all that its file holds. To change what `replace` does not, edit this and `load` it."""
        fields: dict[str, Any] = json.loads(self._file.text())
        return fields

    @public()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the vehicle file, which every command takes in place of a class's name.

        Parameters
        ----------
        path
            Ends in `.json`. A file of that name is replaced.
        """
        write_vehicle(self._file, Path(path))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vehicle) and self._file == other._file

    def __hash__(self) -> int:
        return hash((self.name, self.mass_kg, self.power_kw))

    def __reduce__(self) -> tuple[type["Vehicle"], tuple[VehicleFile]]:
        return Vehicle, (self._file,)

    def __repr__(self) -> str:
        return class_text.description(self._file)

    def _repr_html_(self) -> str:
        facts = page.table(["", ""], class_text.facts(self._file))
        remarks = map(page.paragraph, class_text.edition_notes([self.name]))
        return page.tag("div", page.tag("strong", class_text.title(self._file)), facts, *remarks)


def file_of(given: object) -> VehicleFile:
    """Of a `Vehicle`, a class's name, a path, or what a vehicle file holds."""
    if isinstance(given, Vehicle):
        return given._file
    if isinstance(given, Mapping):
        file = validated(VehicleFile, dict(given), Path("vehicle"))
        try:  # as its file would give it back, and with no part that the caller could still change
            return VehicleFile.model_validate_json(file.model_dump_json())
        except ValueError as error:
            raise VehicleError(f"vehicle: only what JSON can hold goes into its file: {error}") from error
    if not isinstance(given, str | os.PathLike):
        raise VehicleError(f"expected a class's name, a path or a Vehicle, not {type(given).__name__}")
    if not (found := load_class(os.fspath(given)).file):
        raise VehicleError(f"{given} has no vehicle file to look at or change; use it by its name")
    return found


class _Changes(Section):
    """The ranges are those of a `Specification`."""

    mass_kg: float | None = Field(None, ge=10, le=500_000)
    load_kg: float | None = Field(None, ge=0, le=500_000)
    power_kw: float | None = Field(None, ge=0.5, le=5000)
    rolling_resistance: float | None = Field(None, ge=0, le=0.3)
    auxiliary_kw: float | None = Field(None, ge=0, le=500)
    drag_area_m2: float | None = Field(None, ge=0, le=30)
    start_stop: StrictBool | None = None


def _changed(vehicle: VehicleFile, changes: _Changes) -> VehicleFile:
    if not (record := changes.model_dump(exclude_none=True)):
        return vehicle
    vehicle = vehicle.resized(changes.mass_kg, changes.power_kw)
    if changes.start_stop is not None:
        if vehicle.electric or not vehicle.engine:
            raise VehicleError(f"{vehicle.name} has an electric drive, so start_stop would change nothing")
        vehicle = vehicle.replaced(engine=vehicle.engine.replaced(start_stop=changes.start_stop))
    earlier = vehicle.provenance.get("changed")
    return vehicle.replaced(
        body=_changed_body(vehicle.body, changes),
        auxiliary_kw=record.get("auxiliary_kw", vehicle.auxiliary_kw),
        provenance=vehicle.provenance
        | {"changed": earlier | record if isinstance(earlier, dict) else record},
    )


def _changed_body(body: Body, changes: _Changes) -> Body:
    if changes.mass_kg and changes.load_kg:
        if changes.load_kg >= changes.mass_kg:
            raise VehicleError("mass_kg includes the load, so it must exceed load_kg")
        body = body.replaced(mass_kg=changes.mass_kg - changes.load_kg)
    if (rolling := changes.rolling_resistance) is not None:
        before, *by_speed = body.rolling_resistance
        factor = rolling / before if before else 1
        body = body.replaced(rolling_resistance=[rolling, *(factor * term for term in by_speed)])
    return body.replaced(**changes.model_dump(include={"load_kg", "drag_area_m2"}, exclude_none=True))
