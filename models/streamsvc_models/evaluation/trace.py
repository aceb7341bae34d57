"""One vehicle along one speed trace: the models without the pipeline, for fitting and for checks."""

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.class_table import ClassTable, Emissions
from streamsvc_models.evaluation.registry import VehicleClass
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import MEASURED, STATE, STEP


def trip_steps(time_s: ArrayLike, speed_m_s: ArrayLike, **measured: ArrayLike) -> Record:
    """The steps of a single trip. `measured` takes the names in `records.MEASURED`."""
    times, speeds = np.asarray(time_s, dtype=float), np.asarray(speed_m_s, dtype=float)
    steps = np.zeros(len(times), STEP)
    steps["duration_s"][1:] = np.diff(times)
    steps["speed_m_s"] = speeds
    steps["from_speed_m_s"][1:] = speeds[:-1]
    for name, values in {**dict.fromkeys(("parked_s", *MEASURED), np.nan), **measured}.items():
        steps[name] = values
    return steps


def drive(vehicle: VehicleClass, steps: Record, conditions: Conditions | None = None) -> Emissions:
    class_table = ClassTable(conditions or Conditions())
    class_table.add(vehicle)
    return class_table.evaluate(steps, np.zeros(1, STATE))
