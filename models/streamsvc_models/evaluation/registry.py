"""Which kernel evaluates which vehicle."""

from typing import Any, NamedTuple

import numpy as np

from streamsvc_models.conditions import Conditions
from streamsvc_models.empa import kernel as empa
from streamsvc_models.empa import matrix
from streamsvc_models.phem import kernel as phem
from streamsvc_models.phemlight import kernel as phemlight
from streamsvc_models.phemlight.files import PhemlightVehicle
from streamsvc_models.runtime import packing
from streamsvc_models.vehicle.file import Vehicle


class Model(NamedTuple):
    record: np.dtype
    pack: Any  # (vehicle, conditions, record)
    evaluate: Any  # (records, steps, states, rates, points)


MODELS = {
    "phem": Model(packing.CLASS, packing.pack, phem.evaluate),
    "empa": Model(matrix.CLASS, matrix.pack, empa.evaluate),
    "phemlight": Model(phemlight.CLASS, phemlight.pack, phemlight.evaluate),
}


def model_of(vehicle: Vehicle | PhemlightVehicle, conditions: Conditions) -> str:
    return (conditions.model or vehicle.model) if isinstance(vehicle, Vehicle) else "phemlight"


def model_note(vehicle: object, conditions: Conditions) -> str | None:
    """What the user should know about the model that a class gets."""
    if isinstance(vehicle, PhemlightVehicle) and conditions.model:
        return f"PHEMlight classes keep their own model instead of {conditions.model}"
    if not isinstance(vehicle, Vehicle) or model_of(vehicle, conditions) != "empa":
        return None
    if vehicle.maps and not vehicle.matrix:
        return "classes without a measured EMPA matrix use a static one, derived from their PHEM maps"
    return None
