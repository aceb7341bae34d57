"""What the aggregate models share: their result, the checks of their input, and the Artemis report's tables.

Each table in `data/` begins with comment lines that name its source.
"""

import csv
import difflib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.errors import ModelError
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle import fuels

Entry = TypeVar("Entry")


@dataclass
class Estimate:
    amounts: dict[str, Floats] = field(default_factory=dict)  # by pollutant; one without data is left out
    notes: list[str] = field(default_factory=list)  # what the user should know, such as a clamped input

    def note(self, *texts: str) -> None:
        self.notes = list(dict.fromkeys((*self.notes, *texts)))

    def clamp(self, values: Floats | float, low: float, high: float, what: str, unit: str) -> Floats:
        held = np.clip(values, low, high)
        if np.any(held != values):
            self.note(f"{what} outside {low:g} to {high:g} {unit} was taken at the nearer limit")
        return held

    def scale(self, factors: Mapping[str, ArrayLike]) -> None:
        for pollutant in self.amounts.keys() & factors.keys():
            self.amounts[pollutant] = self.amounts[pollutant] * np.asarray(factors[pollutant])

    def balance_carbon(self, fuel: str) -> None:
        """Add whichever of fuel and CO2 is missing (Artemis report, section 3.1.2)."""
        amounts, fuel_g_mol = self.amounts, fuels.FUELS[fuel].g_per_mol_carbon
        unburnt_mol = (
            amounts.get("co", 0) / fuels.CO_G_MOL
            + amounts.get("hc", 0) / fuels.EXHAUST_HC_G_MOL
            + amounts.get("pm", 0) / fuels.CARBON_G_MOL
        )
        if "fuel" in amounts:
            amounts.setdefault("co2", (amounts["fuel"] / fuel_g_mol - unburnt_mol) * fuels.CO2_G_MOL)
        elif "co2" in amounts:
            amounts["fuel"] = (amounts["co2"] / fuels.CO2_G_MOL + unburnt_mol) * fuel_g_mol


def checked(values: ArrayLike, what: str, low: float = -math.inf, high: float = math.inf) -> Floats:
    """Refuses what no clamping should hide, such as a negative speed."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be a number or an array of numbers") from error
    for wrong, rule in (
        (~np.isfinite(array), "a finite number"),
        (array < low, f"at least {low:g}"),
        (array > high, f"at most {high:g}"),
    ):
        if wrong.any():
            raise ModelError(f"{what} must be {rule}, not {array[wrong][0]:g}")
    return array


def unknown(what: str, name: object, known: Collection[str], where: str = "") -> ModelError:
    shown = str(name)[:100]
    nearest = difflib.get_close_matches(shown.lower().replace("gasoline", "petrol"), known, n=3, cutoff=0)
    if "gasoline" in shown.lower():
        where += " (gasoline is called petrol here)"
    return ModelError(f"unknown {what} {shown!r}{where}; the nearest are {', '.join(nearest)}")


# Words in the names of built-in classes that came after most of the sources.
_TOO_NEW = {"plugin": "plug-in hybrids", "electric": "battery vehicles", "euro7": "Euro 7", "euro6": "Euro 6"}


def plain_name(class_name: str) -> str:
    """`artemis/NAME` is the built-in class that is fitted to the report's NAME, so here they are the same."""
    return str(class_name).removeprefix("artemis/")


def known_class(class_name: str, known: Collection[str], where: str = " in this model") -> str:
    """The class's name among those that a model knows."""
    if (name := plain_name(class_name)) in known:
        return name
    lacking = [what for word, what in _TOO_NEW.items() if word in name and word not in " ".join(known)]
    raise unknown("class", name, known, f"{where}, which has no {lacking[0]}" if lacking else where)


def class_among(name: str, classes: Mapping[str, Entry]) -> Entry:
    return classes[known_class(name, classes)]


Row = dict[str, str]

_DATA = Path(__file__).with_name("data")


@cache
def table(name: str) -> tuple[Row, ...]:
    lines = (_DATA / f"{name}.csv").read_text(encoding="utf-8").splitlines()
    return tuple(csv.DictReader(line for line in lines if not line.startswith("#")))


def rows_where(name: str, **fields: str) -> list[Row]:
    return [row for row in table(name) if fields.items() <= row.items()]


def numbers(field: str) -> Floats:
    """A field that holds several, with spaces between."""
    return np.array(field.split(), float)


SIZES = ("small", "medium", "large", "all")  # `all` is the report's mean over its sample

# Section 3.5.4 and Table 26: a stage that was not measured, as multiples of one that was.
_LATER_STAGES: dict[tuple[str, str], tuple[str, dict[str, float]]] = {
    ("diesel", "euro4"): ("euro3", {"co": 0.781, "hc": 0.833, "nox": 0.5, "pm": 0.5}),
    ("diesel", "euro5"): ("euro3", {"co": 0.781, "hc": 0.833, "nox": 0.35, "pm": 0.1}),
    ("petrol", "euro5"): ("euro4", {}),
}


class Technology(NamedTuple):
    fuel: str
    stages: tuple[str, ...]
    factors: dict[str, float]


# Section 3.5.4 and Table 19. A pre-Euro catalyst has rows of its own, in the cold start table only.
TECHNOLOGIES = {
    "particle-filter": Technology("diesel", ("euro3", "euro4"), {"pm": 0.1}),
    "direct-injection": Technology("petrol", ("euro3", "euro4", "euro5"), {"fuel": 0.9, "co2": 0.9}),
    "catalyst": Technology("petrol", ("euro0",), {}),
}


class Car(NamedTuple):
    fuel: str
    stage: str
    size: str
    hybrid: bool = False


@cache
def cars_of(table_name: str) -> dict[str, Car]:
    """By class name. A name without a size is the medium one."""
    measured = {(row["fuel"], row["stage"]) for row in table(table_name)}
    cars = {}
    for drive, stage in sorted(measured | _LATER_STAGES.keys()):
        fuel = "petrol" if drive == "hybrid" else drive
        for size in ("", *SIZES):
            name = f"car-{drive}-{stage}-{size}".removesuffix("-")
            cars[name] = Car(fuel, stage, size or "medium", drive == "hybrid")
    return cars


class CarRows:
    """One class's rows of a table, by pollutant, and the factors that go on top of them."""

    def __init__(self, table_name: str, class_name: str, technology: str | None = None) -> None:
        self.car = car = class_among(class_name, cars_of(table_name))
        self._factors = [_technology(technology, car).factors] if technology else []
        self._notes = []
        rows = rows_where(table_name, fuel="hybrid" if car.hybrid else car.fuel, stage=car.stage)
        if not rows:
            stage, factors = _LATER_STAGES[car.fuel, car.stage]
            rows = rows_where(table_name, fuel=car.fuel, stage=stage)
            self._factors.append(factors)
            self._notes.append(f"{car.fuel} {car.stage} is the report's forecast from its {stage} cars")
        own = [row for row in rows if technology and row.get("technology") == technology]
        if technology == "catalyst" and not own:
            raise ModelError("only the cold start model tells pre-Euro cars with a catalyst from the others")
        rows = own or [row for row in rows if not row.get("technology")]
        self.rows: dict[str, Row] = {
            row["pollutant"]: row for row in rows if car.size in (row.get("sizes") or car.size).split()
        }

    def complete(self, estimate: Estimate) -> Estimate:
        """Apply the factors to what the rows gave, and then balance the carbon."""
        for factors in self._factors:
            estimate.scale(factors)
        estimate.note(*self._notes)
        estimate.balance_carbon(self.car.fuel)
        if "co2" not in estimate.amounts:
            kind = f"{self.car.fuel} {self.car.stage}"
            estimate.note(f"the report has no fuel or CO2 for this size of {kind} car")
        return estimate


def _technology(name: str, car: Car) -> Technology:
    if name not in TECHNOLOGIES:
        raise unknown("technology", name, TECHNOLOGIES)
    technology = TECHNOLOGIES[name]
    if car.hybrid or car.fuel != technology.fuel or car.stage not in technology.stages:
        raise ModelError(f"{name} applies to {technology.fuel} cars of {', '.join(technology.stages)}")
    return technology
