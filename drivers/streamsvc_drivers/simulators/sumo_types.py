"""SUMO's vehicle types, as its route and additional files define them and SUMO 1.29 understands them."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import (
    VARIANT_MARK,
    Frame,
    VehicleType,
    decoded,
    from_numpy,
    from_texts,
    to_numpy,
)
from streamsvc_drivers.simulators.sumo_options import is_true
from streamsvc_drivers.simulators.sumo_riders import Riders
from streamsvc_drivers.simulators.sumo_stops import VEHICLE_TAGS

_BUILT_IN = {
    "DEFAULT_VEHTYPE": "passenger",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_TAXITYPE": "taxi",
    "DEFAULT_RAILTYPE": "rail",
}
_OLD_VEHICLE_CLASSES = {
    "public_transport": "bus",
    "transport": "truck",
    "lightrail": "tram",
    "cityrail": "rail",
}
_MODELS = ("hbefa2", "hbefa3", "hbefa4", "phemlight", "phemlight5", "energy", "mmpevem", "zero")
_DEFAULT_CLASSES = {"PHEMlight": "PC_G_EU4", "PHEMlight5": "PC_EU4_G"}

# By SUMO's name: ours, and the factor to our unit. Of two for one figure, the later wins.
_FIGURES = {
    "vehicleMass": ("mass_kg", 1),
    "loading": ("load_kg", 1),
    "internalMomentOfInertia": ("rotating_kg", 1),
    "rotatingMass": ("rotating_kg", 1),
    "frontSurfaceArea": ("frontal_area_m2", 1),
    "airDragCoefficient": ("drag_coefficient", 1),
    "rollDragCoefficient": ("rolling_resistance", 1),
    "constantPowerIntake": ("auxiliary_kw", 0.001),
    "maximumPower": ("power_kw", 0.001),
    "wheelRadius": ("wheel_diameter_m", 2),
}
_OF_BATTERY_MODELS = (
    "propulsionEfficiency", "recuperationEfficiency", "recuperationEfficiencyByDecel", "gearEfficiency",
    "maximumTorque", "maximumRecuperationTorque", "maximumRecuperationPower", "gearRatio", "powerLossMap",
    "internalBatteryResistance", "nominalBatteryVoltage", "radialDragCoefficient",
)  # fmt: skip
_BATTERY_DEVICES = ("has.battery.device", "has.elechybrid.device")

MOST_NOTES = 20
_NOT_MODELLED = "these parameters of SUMO's battery models have no effect here: {} (type '{}')"
_NO_PARAMETER = "{} has an effect only as a <param> of a vType, so SUMO and this run ignore it on '{}'"
_NO_ATTRIBUTE = "{} has an effect only as an attribute of a vType, so SUMO and this run ignore it on '{}'"
_UNKNOWN_PARENT = "refId '{}' of type '{}' is not defined; give the file that defines it with --types"
_RANDOM_PARENT = (
    "refId '{}' of type '{}' is a distribution: SUMO draws a member, and this run takes the first"
)
_UNCOUNTED_RIDERS = (
    "the mass of persons who ride is left out: add personNumber to SUMO's --fcd-output.attributes"
)
_CONTAINERS = "the mass of containers is left out: state it as the loading of their vehicles' types"
_NO_BATTERY_CLASS = (
    "a type with {} but no emissionClass, such as '{}', has an engine's exhaust, as in SUMO; "
    'for a battery vehicle give it emissionClass="Energy"'
)


class _Definition(NamedTuple):
    path: Path
    attributes: dict[str, str]
    params: dict[str, str]


class SumoTypes:
    """Give it each element of the files, and then call `resolve`. It fills the driver's `types`."""

    def __init__(self, driver: Driver) -> None:
        # By type id, with what the type inherits.
        self.attributes: dict[str, dict[str, str]] = {}
        self.params: dict[str, dict[str, str]] = {}
        self._driver, self._riders = driver, Riders()
        self.weighs_riders = False  # then the rows need SUMO's attribute personNumber
        self._own = {name: _Definition(Path(), {"vClass": kind}, {}) for name, kind in _BUILT_IN.items()}
        self._members: dict[str, list[str]] = {}  # of each distribution
        self._open: list[tuple[str, str]] = []  # the tags and ids of the elements that have not ended
        self._said: dict[tuple[str, str], str] = {}  # notes, by their form and subject
        self.resolve()

    def read(self, path: Path, tag: str, attributes: dict[str, str] | None) -> None:
        """A start tag or, without attributes, an end tag."""
        if attributes is None:
            self._open.pop()
            return
        name = attributes.get("id", "")
        parent, parent_name = self._open[-1] if self._open else ("", "")
        self._open.append((tag, name))
        self._riders.read(tag, attributes)
        if tag == "vType":
            if name:
                self._own[name] = _Definition(path, attributes, {})
            if parent == "vTypeDistribution":
                self._members[parent_name].append(name or attributes.get("refId", ""))
        elif tag == "vTypeDistribution":
            self._members[name] = attributes.get("vTypes", "").split()
        elif tag == "param":
            key = attributes.get("key", "")
            if parent == "vType" and parent_name:
                self._own[parent_name].params[key] = attributes.get("value", "")
            elif parent in VEHICLE_TAGS and key in _FIGURES:
                self._note(_NO_PARAMETER, key, parent_name)

    def resolve(self) -> None:
        for subject in [subject for subject in self._said if subject[0] == _UNKNOWN_PARENT]:
            self._driver.notes.remove(self._said.pop(subject))  # a later file may have defined it
        for name in self._own:
            self.attributes[name], self.params[name] = {}, {}
            attributes, params = self.attributes[name], self.params[name]
            for ancestor in reversed(self._lineage(name)):
                attributes |= self._own[ancestor].attributes
                params |= self._own[ancestor].params
            vehicle_class = attributes.get("vClass", "")
            vehicle_class = _OLD_VEHICLE_CLASSES.get(vehicle_class, vehicle_class)
            emission_class = _full_name(attributes.get("emissionClass", ""))
            self._driver.types[name] = VehicleType(
                vehicle_class, emission_class, self._figures(name, emission_class)
            )
            self._note_what_has_no_effect(name)
        counts_loads = any(map(_counts_its_load, self._driver.types.values()))
        self.weighs_riders = counts_loads and bool(self._riders)
        if counts_loads and self._riders.has_containers:
            self._driver.note(_CONTAINERS)

    def _lineage(self, name: str) -> list[str]:
        """The type, the one that its `refId` names, and so on."""
        lineage: list[str] = []
        while name in self._own and name not in lineage:
            lineage.append(name)
            name = self._own[name].attributes.get("refId", "")
            if len(members := self._members.get(name, ())) > 1:
                self._note(_RANDOM_PARENT, name, lineage[-1])
            name = next(iter(members), name)
        if name and name not in self._own:
            self._note(_UNKNOWN_PARENT, name, lineage[-1])
        return lineage

    def _figures(self, name: str, emission_class: str) -> dict[str, float]:
        params, model = self.params[name], emission_class.partition("/")[0].lower()
        stated = {key: params[key] for key in _FIGURES if key in params}
        if model == "mmpevem":
            stated.pop("internalMomentOfInertia", None)  # there it is the motor's, in kg·m²
        elif model == "energy" or (self._battery_device(name) and model != "phemlight5"):
            stated.pop("maximumPower", None)  # that model has no limit, so files hold any number
        figures = {}
        for key, text in stated.items():
            figure, factor = _FIGURES[key]
            figures[figure] = self._number(name, key, text) * factor
        if "mass" in self.attributes[name]:
            figures["mass_kg"] = self._number(name, "mass", self.attributes[name]["mass"])
        return figures

    def _number(self, name: str, key: str, text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise DriverError(f"{self._own[name].path}: the {key} of type '{name}' is not a number")
        return number

    def _battery_device(self, name: str) -> str | None:
        return next((key for key in _BATTERY_DEVICES if is_true(self.params[name].get(key))), None)

    def _note_what_has_no_effect(self, name: str) -> None:
        attributes, params = self.attributes[name], self.params[name]
        for key in attributes:
            if key in _FIGURES:
                self._note(_NO_PARAMETER, key, name)
        if "mass" in params:
            self._note(_NO_ATTRIBUTE, "mass", name)
        if unused := [key for key in _OF_BATTERY_MODELS if key in params]:
            self._note(_NOT_MODELLED, ", ".join(unused), name)
        is_electric = "emissionClass" in attributes or attributes.get("vClass") == "evehicle"
        if (device := self._battery_device(name)) and not is_electric:
            self._note(_NO_BATTERY_CLASS, device, name)

    def _note(self, form: str, subject: str, example: str) -> None:
        """Once for each subject, since thousands of types may share it."""
        if (form, subject) not in self._said and len(self._said) < MOST_NOTES:
            self._said[form, subject] = form.format(subject, example)
            self._driver.notes.append(self._said[form, subject])

    def completed(self, frame: Frame) -> Frame:
        """A vehicle with riders gets a type of its own for their number."""
        if not (self.weighs_riders and len(frame) and "type" in frame.schema.names):
            return frame
        if "persons" not in frame.schema.names:
            self._driver.note(_UNCOUNTED_RIDERS)
            return frame
        types = decoded(frame["type"]).dictionary_encode(null_encoding="encode")
        names, person_kg = types.dictionary.to_pylist(), self._riders.person_kg(self._driver.types)
        codes = self._riders.aboard(frame) * len(names) + to_numpy(types.indices, np.int32)
        distinct, places = np.unique(codes, return_inverse=True)
        pairs = (divmod(code, len(names)) for code in distinct.tolist())
        laden = from_texts([self._laden(names[place] or "", count * person_kg) for count, place in pairs])
        return frame.set_column(frame.schema.get_field_index("type"), "type", laden.take(from_numpy(places)))

    def _laden(self, name: str, riders_kg: float) -> str:
        types = self._driver.types
        base = name if name in types else name.partition("@")[0]
        if not (riders_kg and base in types and _counts_its_load(types[base])):
            return name
        name = f"{base}{VARIANT_MARK}{riders_kg:g}"
        types[name] = types[base]._replace(figures={**types[base].figures, "riders_kg": riders_kg})
        return name


def _counts_its_load(described: VehicleType) -> bool:
    """Other classes have their usual occupants in their load, or take no load at all."""
    model = described.emission_class.partition("/")[0]
    return model == "PHEMlight5" or (model != "PHEMlight" and "load_kg" in described.figures)


def _full_name(emission_class: str) -> str:
    """SUMO also takes a model without a class, and a class without its model."""
    model, _, name = emission_class.partition("/")
    if model in _DEFAULT_CLASSES and name in ("", "default", "unknown"):
        return f"{model}/{_DEFAULT_CLASSES[model]}"
    if name.lower() == "zero":
        return "Zero"
    return f"HBEFA4/{model}" if model and not name and model.lower() not in _MODELS else emission_class
