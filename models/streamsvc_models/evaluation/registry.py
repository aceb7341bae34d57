"""The one registry of models: which kernel evaluates which class."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamsvc_models import empa, phem, unmodelled
from streamsvc_models.conditions import Conditions
from streamsvc_models.phemlight import kernel as phemlight
from streamsvc_models.phemlight.files import PhemlightVehicle
from streamsvc_models.physics import packing
from streamsvc_models.runtime.jit import Record
from streamsvc_models.unmodelled import Unmodelled
from streamsvc_models.vehicle.file import Vehicle

# Each has a name, description, category and model, its vehicle `file` if it is one, the built-in class that
# has its `technology`, and `resized`. Those that emit also have a fuel, traits and `laden_kg`.
VehicleClass = Vehicle | PhemlightVehicle | Unmodelled


class Model(NamedTuple):
    name: str
    record: np.dtype  # of one class
    pack: Callable[[Any, Conditions, Record], None]  # a class, into a zeroed record
    evaluate: Callable[
        [Record, Record, Record, Record, Record], None
    ]  # records, steps, states, rates, points
    note: Callable[[Any, Conditions], str | None] = lambda *_: None  # what the user should know of a class
    has_transients: bool = False  # PHEM's terms for changing load
    reads_matrix: bool = False  # by bmep and manifold pressure, instead of the maps
    has_extras: bool = True  # otherwise they are 0 or without data, as its fuel is
    misreads_grades: bool = False  # unless `correct_slope` is set


MODELS = {
    model.name: model
    for model in (
        Model("phem", packing.CLASS, packing.pack, phem.evaluate, has_transients=True),
        Model("empa", empa.CLASS, empa.pack, empa.evaluate, empa.note, reads_matrix=True),
        Model(
            "phemlight",
            phemlight.CLASS,
            phemlight.pack,
            phemlight.evaluate,
            phemlight.note,
            misreads_grades=True,
        ),
        Model("unmodelled", unmodelled.CLASS, unmodelled.pack, unmodelled.evaluate, has_extras=False),
    )
}


def model_of(vehicle: VehicleClass, conditions: Conditions) -> Model:
    """Only a vehicle file can be given to another model than its own."""
    return MODELS[conditions.model if conditions.model and vehicle.file else vehicle.model]


def model_note(vehicle: VehicleClass, conditions: Conditions) -> str | None:
    return model_of(vehicle, conditions).note(vehicle, conditions)
