"""The one registry of models, and the classes in use in one run, each handed to the kernel of its model."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsvc_models import corrections, empa, extras, phem, phemlight, unmodelled
from streamsvc_models.conditions import Conditions, Corrections
from streamsvc_models.phemlight import PhemlightVehicle
from streamsvc_models.physics import packing
from streamsvc_models.physics.curves import recent_speeds_m_s
from streamsvc_models.quantities import USUAL, extras_of
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import MEASURED, POINT, STATE, STEP, Floats, copy_of, grown
from streamsvc_models.unmodelled import Unmodelled
from streamsvc_models.vehicle.file import Vehicle

# Each has a name, description, category and model, its vehicle `file` if it is one, the built-in class that
# has its `technology`, `resized` and `specified`. Those that emit also have a fuel, traits and `laden_kg`.
VehicleClass = Vehicle | PhemlightVehicle | Unmodelled


class Model(NamedTuple):
    name: str
    record: np.dtype  # of one class
    pack: Callable[[Any, Conditions, Record], None]  # a class, into a zeroed record
    evaluate: Callable[..., None]  # takes the records, steps, states, rates and points
    note: Callable[[Any, Conditions], str | None] = lambda *_: None  # what the user should know of a class
    has_memory: bool = False  # in the vehicle's STATE
    has_transients: bool = False  # PHEM's terms for changing load
    reads_matrix: bool = False  # by bmep and manifold pressure, instead of the maps
    has_extras: bool = True  # otherwise they are 0 or without data, as its fuel is
    misreads_grades: bool = False  # unless `correct_slope` is set


_MODELS = (
    Model("phem", packing.CLASS, packing.pack, phem.evaluate, has_memory=True, has_transients=True),
    Model("empa", empa.CLASS, empa.pack, empa.evaluate, empa.note, has_memory=True, reads_matrix=True),
    Model(
        "phemlight", phemlight.CLASS, phemlight.pack, phemlight.evaluate, phemlight.note, misreads_grades=True
    ),
    Model("unmodelled", unmodelled.CLASS, unmodelled.pack, unmodelled.evaluate, has_extras=False),
)
MODELS = {model.name: model for model in _MODELS}
_WITH_MEMORY = {model.name for model in _MODELS if model.has_memory}


def model_of(vehicle: VehicleClass, conditions: Conditions) -> Model:
    """Only a vehicle file can be given to another model than its own."""
    return MODELS[conditions.model if conditions.model and vehicle.file else vehicle.model]


def model_note(vehicle: VehicleClass, conditions: Conditions) -> str | None:
    return model_of(vehicle, conditions).note(vehicle, conditions)


@dataclass(frozen=True)
class SameClass:
    """A class as a key. It is held, so that no other gets its identity."""

    identity: int
    vehicle: VehicleClass = field(compare=False)


@lru_cache(maxsize=256)  # the runs of a process mostly have the same classes
def _packed(same: SameClass, uncorrected: Conditions) -> tuple[Record, Record]:
    """A class's record and its extras' terms. Nobody may change them."""
    model, wanted = model_of(same.vehicle, uncorrected), extras_of(uncorrected.extra)
    record, terms = np.zeros(1, model.record)[0], np.zeros(len(wanted), extras.TERM)
    model.pack(same.vehicle, uncorrected, record)
    if model.has_extras:
        extras.pack(same.vehicle, wanted, terms)
    return record, terms


class Emissions(NamedTuple):
    """A row for each step. Rows of steps without a class are undefined."""

    rates: Floats  # the table's quantities per second; NaN where the class has no data
    points: Record  # POINT


class ClassTable:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self._scales_rates = conditions, corrections.scales_rates(conditions)
        lasting = Conditions.model_fields.keys() - Corrections.model_fields.keys()
        self._uncorrected = Conditions(**{name: getattr(conditions, name) for name in lasting})
        self._extras = extras_of(conditions.extra)
        self.quantities = tuple(each.column for each in (*USUAL, *self._extras))  # the rates' columns
        self.classes: list[VehicleClass] = []
        self._follows_speeds = bool(self._extras)  # once on it stays on, or the memory would go stale
        # These are indexed like `classes`.
        self._ambients_c: list[float | None] = []
        self._has_own_air, self._has_any_own_air = np.zeros(0, bool), False
        self._records: dict[str, Record] = {}  # by model
        self._factors = np.zeros(0, corrections.CLASS)
        self._terms = np.zeros((0, len(self._extras)), extras.TERM)

    def add(self, vehicle: VehicleClass, ambient_c: float | None = None) -> int:
        """Returns the index by which steps name the class. It is driven in air of `ambient_c`, if given."""
        index = len(self.classes)
        self.classes.append(vehicle)
        self._ambients_c.append(ambient_c)
        self._has_own_air = np.append(self._has_own_air, ambient_c is not None)
        self._has_any_own_air |= ambient_c is not None
        model = model_of(vehicle, self.conditions)
        by_model = dict(self._records)  # another thread may be driving the earlier classes
        by_model.setdefault(model.name, np.zeros(0, model.record))
        self._records = {name: grown(records, index + 1) for name, records in by_model.items()}
        self._factors, self._terms = grown(self._factors, index + 1), grown(self._terms, index + 1)
        packed = _packed(SameClass(id(vehicle), vehicle), self._uncorrected)
        self._records[model.name][index], self._terms[index] = packed
        self._correct(index)
        return index

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Rows never change in place, so a copy shares them. It has no spare room, and moves to add one."""
        twin, count = copy.copy(self), len(self.classes)
        twin.classes, twin._ambients_c = list(self.classes), list(self._ambients_c)
        twin._records = {name: records[:count] for name, records in self._records.items()}
        twin._factors, twin._terms = self._factors[:count], self._terms[:count]
        return twin

    def change(self, changed: Corrections) -> None:
        """Later steps are driven under these corrections. The other conditions stay."""
        fields = {name: getattr(changed, name) for name in Corrections.model_fields}
        self.conditions = self.conditions.replaced(**fields)
        self._scales_rates = corrections.scales_rates(changed)
        count = len(self.classes)
        self._records = {name: copy_of(records[:count]) for name, records in self._records.items()}
        self._factors = np.zeros(count, corrections.CLASS)
        for index in range(count):
            self._correct(index)

    def restart(self) -> None:
        """No vehicle that was driven so far will come again."""
        self._follows_speeds = bool(self._extras)

    def conditions_of(self, index: int) -> Conditions:
        ambient_c = self._ambients_c[index]
        return self.conditions if ambient_c is None else self.conditions.replaced(ambient_c=ambient_c)

    def weather_notes(self, *indices: int) -> Iterator[str]:
        for index in indices:
            if not isinstance(vehicle := self.classes[index], Unmodelled):
                yield from corrections.weather_notes(vehicle.file, self.conditions_of(index))

    def _correct(self, index: int) -> None:
        if not (file := self.classes[index].file):  # PHEMlight classes give exactly SUMO's rates
            return
        conditions = self.conditions_of(index)
        vehicle = corrections.adjusted(file, conditions)
        corrections.pack(vehicle, conditions, self._factors[index])
        packing.pack_changeable(vehicle, conditions, self._records[model_of(vehicle, conditions).name][index])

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
        rates, points = emissions = self.blank(len(steps)) if into is None else into
        for own_steps, own_rates, own_points in self._stretches(steps, rates, points):
            for name, records in self._records.items():
                MODELS[name].evaluate(records, own_steps, states, own_rates, own_points)
        self._follows_speeds |= self._scales_rates
        if self._follows_speeds or self._has_any_own_air:
            recent_m_s = recent_speeds_m_s(steps, states, self._has_own_air | self._follows_speeds)
            corrections.apply(self._factors, steps, recent_m_s, rates)
            if self._extras:
                extras.add(self._terms, steps, points, recent_m_s, rates)
        return emissions

    def _stretches(self, steps: Record, rates: Floats, points: Record) -> list[tuple[Record, Floats, Record]]:
        """Models take turns over the rows, so none may hand a vehicle's state to another within a stretch."""
        if len(self._records) < 2 or len(self._records.keys() & _WITH_MEMORY) < 2:
            return [(steps, rates, points)]
        handovers = np.flatnonzero(~np.isnan(steps["parked_s"])).tolist()
        stretches = (slice(*bounds) for bounds in pairwise([0, *handovers, len(steps)]))
        return [(steps[rows], rates[rows], points[rows]) for rows in stretches]

    def lacks(self, index: int) -> NDArray[np.bool_]:
        """For each quantity, whether the class has no data."""
        steps = np.zeros(2, STEP)
        for name in ("parked_s", *MEASURED):
            steps[name] = math.nan
        steps["class_index"], steps["duration_s"] = index, (0, 1)
        steps["from_speed_m_s"] = steps["speed_m_s"] = 10
        return np.isnan(self.evaluate(steps, np.zeros(1, STATE)).rates[1])
