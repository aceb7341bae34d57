"""The classes in use in one run, each handed to the kernel of its model."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc_models import corrections, extras
from streamsvc_models.conditions import Conditions, Corrections
from streamsvc_models.evaluation.registry import MODELS, VehicleClass, model_of
from streamsvc_models.physics.road_kinds import recent_speeds_m_s
from streamsvc_models.quantities import USUAL, extras_of
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import MEASURED, POINT, STATE, STEP


class Emissions(NamedTuple):
    """A row for each step. Rows of steps without a class are undefined."""

    rates: NDArray[np.float64]  # the table's quantities per second; NaN where the class has no data
    points: Record  # POINT


class ClassTable:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._extras = extras_of(conditions.extra)
        self.quantities = tuple(each.column for each in (*USUAL, *self._extras))  # the rates' columns
        self.classes: list[VehicleClass] = []
        self._follows_speeds = bool(self._extras)  # once on it stays on, or the memory would go stale
        # These are indexed like `classes`.
        self._records: dict[str, Record] = {}  # by model
        self._factors = np.zeros(0, corrections.CLASS)
        self._terms = np.zeros((0, len(self._extras)), extras.TERM)

    def add(self, vehicle: VehicleClass) -> int:
        """Returns the index by which steps name the class."""
        index = len(self.classes)
        self.classes.append(vehicle)
        model = model_of(vehicle, self.conditions)
        self._records.setdefault(model.name, np.zeros(0, model.record))
        self._records = {name: _with_room(records, index) for name, records in self._records.items()}
        self._factors, self._terms = _with_room(self._factors, index), _with_room(self._terms, index)
        self._pack(index)
        return index

    def change(self, changed: Corrections) -> None:
        """Later steps are driven under these corrections. The other conditions stay."""
        self.conditions = self.conditions.model_copy(
            update={name: getattr(changed, name) for name in Corrections.model_fields}
        )
        self._records = {name: np.zeros_like(records) for name, records in self._records.items()}
        self._factors = np.zeros_like(self._factors)
        for index in range(len(self.classes)):
            self._pack(index)

    def _pack(self, index: int) -> None:
        vehicle = self.classes[index]
        if vehicle.file:  # PHEMlight classes give exactly SUMO's rates
            vehicle = corrections.adjusted(vehicle.file, self.conditions)
            corrections.pack(vehicle, self.conditions, self._factors[index])
        model = model_of(vehicle, self.conditions)
        model.pack(vehicle, self.conditions, self._records[model.name][index])
        if model.has_extras:
            extras.pack(vehicle, self._extras, self._terms[index])

    @property
    def misreads_grades(self) -> bool:
        """Whether a class in use gives grades less than their physical effect."""
        models = (MODELS[name] for name in self._records)
        return not self.conditions.correct_slope and any(model.misreads_grades for model in models)

    def blank(self, rows: int) -> Emissions:
        """Room for the results of this many steps."""
        return Emissions(np.empty((rows, len(self.quantities))), np.zeros(rows, POINT))

    def evaluate(self, steps: Record, states: Record, into: Emissions | None = None) -> Emissions:
        """Drive the STEP rows in order, advancing the STATE records that they point to."""
        rates, points = self.blank(len(steps)) if into is None else into
        for name, records in self._records.items():
            MODELS[name].evaluate(records, steps, states, rates, points)
        self._follows_speeds |= corrections.scales_rates(self.conditions)
        if self._follows_speeds:
            recent_m_s = recent_speeds_m_s(steps, states)
            corrections.apply(self._factors, steps, recent_m_s, rates)
            if self._extras:
                extras.add(self._terms, steps, points, recent_m_s, rates)
        return Emissions(rates, points)

    def lacks(self, index: int) -> NDArray[np.bool_]:
        """For each quantity, whether the class has no data."""
        steps = np.zeros(2, STEP)
        for name in ("parked_s", *MEASURED):
            steps[name] = math.nan
        steps["class_index"], steps["duration_s"] = index, (0, 1)
        steps["from_speed_m_s"] = steps["speed_m_s"] = 10
        return np.isnan(self.evaluate(steps, np.zeros(1, STATE)).rates[1])


def _with_room(records: Record, index: int) -> Record:
    if index < len(records):
        return records
    grown = np.zeros((2 * index + 1, *records.shape[1:]), records.dtype)
    grown[: len(records)] = records
    return grown
