"""A vehicle's whole state after every step of a drive, for fitting and explaining."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.conditions import Conditions
from streamsvc_models.empa import kernel as empa
from streamsvc_models.evaluation.registry import model_of
from streamsvc_models.phem import kernel as phem
from streamsvc_models.phem import transients
from streamsvc_models.physics.packing import TRANSIENT_TERMS
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import POINT, STATE
from streamsvc_models.vehicle.file import Vehicle


class Snapshots(NamedTuple):
    record: Record  # the packed vehicle, as an array of one
    states: Record  # STATE
    terms: NDArray[np.float64]  # a column for each transient term; none with EMPA


@kernel
def _phem(
    record: Record, steps: Record, states: Record, rates: Record, points: Record, terms: Record
) -> None:
    for row in range(len(steps)):
        states[row] = states[max(row - 1, 0)]
        phem.evaluate(record, steps[row : row + 1], states[row:], rates, points)
        for term, value in enumerate(transients.terms(record[0], states[row])):
            terms[row, term] = value


@kernel
def _empa(record: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    for row in range(len(steps)):
        states[row] = states[max(row - 1, 0)]
        empa.evaluate(record, steps[row : row + 1], states[row:], rates, points)


def snapshots(vehicle: Vehicle, steps: Record, conditions: Conditions) -> Snapshots:
    """The steps are those of one vehicle in slot 0 and class 0, as `trace.trip_steps` makes them."""
    model = model_of(vehicle, conditions)
    record, states = np.zeros(1, model.record), np.zeros(len(steps), STATE)
    model.pack(vehicle, conditions, record[0])
    unused = np.empty((1, QUANTITY_COUNT)), np.zeros(1, POINT)
    terms = np.zeros((len(steps), len(TRANSIENT_TERMS) if model.name == "phem" else 0))
    if model.name == "phem":
        record["has_transients"] = True  # keeps the histories even if no correction reads them
        _phem(record, steps, states, *unused, terms)
    else:
        _empa(record, steps, states, *unused)
    return Snapshots(record, states, terms)
