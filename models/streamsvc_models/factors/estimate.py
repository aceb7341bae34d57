"""What every aggregate model returns, and the checks of what it is given."""

import difflib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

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
    nearest = difflib.get_close_matches(shown.lower(), known, n=3, cutoff=0)
    return ModelError(f"unknown {what} {shown!r}{where}; the nearest are {', '.join(nearest)}")


def class_among(name: str, classes: Mapping[str, Entry]) -> Entry:
    if name not in classes:
        raise unknown("class", name, classes, " in this model")
    return classes[name]
