"""One vehicle along one speed trace: the models without the pipeline, for fitting and explaining."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.class_table import ClassTable, Emissions
from streamsvc_models.evaluation.registry import VehicleClass, model_of
from streamsvc_models.phem import transient_terms
from streamsvc_models.physics.packing import TRANSIENT_TERMS
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import MEASURED, POINT, STATE, STEP
from streamsvc_models.vehicle.file import Vehicle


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


class Snapshots(NamedTuple):
    record: Record  # the packed vehicle, as an array of one
    states: Record  # STATE
    terms: NDArray[np.float64]  # a column for each transient term; none if the model has none


@kernel
def _fill_terms(vehicle: Record, states: Record, terms: Record) -> None:
    for row in range(len(states)):
        for term, value in enumerate(transient_terms(vehicle, states[row])):
            terms[row, term] = value


def snapshots(vehicle: Vehicle, steps: Record, conditions: Conditions) -> Snapshots:
    """The whole state after each step. The steps are those of one vehicle, as `trip_steps` makes them."""
    model, count = model_of(vehicle, conditions), len(steps)
    record, states, steps = np.zeros(1, model.record), np.zeros(count, STATE), steps.copy()
    model.pack(vehicle, conditions, record[0])
    record["has_transients"] = True  # keeps the histories even if no correction reads them
    record["slot_per_step"], steps["slot"] = True, np.arange(count)
    model.evaluate(record, steps, states, np.empty((count, QUANTITY_COUNT)), np.zeros(count, POINT))
    terms = np.zeros((count, len(TRANSIENT_TERMS) if model.has_transients else 0))
    if model.has_transients:
        _fill_terms(record[0], states, terms)
    return Snapshots(record, states, terms)
