"""A result row for each input row."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.admission import REASONS, Verdicts
from streamsvc.pipeline.classes import Classes
from streamsvc.pipeline.places import Places
from streamsvc.pipeline.subtotals import Driven
from streamsvc_drivers.frame import ROW, Frame, from_numpy
from streamsvc_models.evaluation.class_table import Emissions
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import MODES, NO_CLASS, NO_GEAR

_MODES_AND_OUTCOMES = (*MODES, *(reason.outcome for reason in REASONS))


class Evaluated(NamedTuple):
    frame: Frame
    vehicle: str  # of samples that name none
    verdicts: Verdicts
    steps: Record
    emissions: Emissions
    driven: Driven


def rate_column(quantity: str) -> tuple[str, float]:
    """The name of a quantity's rate, and the factor from per second to that unit."""
    return (quantity.removesuffix("h"), 3600) if quantity.endswith("_kwh") else (f"{quantity}_s", 1)


def sample_rows(evaluated: Evaluated, classes: Classes, places: Places) -> pa.RecordBatch:
    """A sample that was not accepted has its outcome as `mode`, and nulls."""
    frame, (rates, points) = evaluated.frame, evaluated.emissions
    class_index = evaluated.steps["class_index"]
    rejected = class_index == NO_CLASS

    def known(values: np.ndarray) -> pa.Array:
        return from_numpy(values.astype(float), rejected | np.isnan(values))

    has_ids = "vehicle" in frame.schema.names
    modes = np.where(rejected, evaluated.verdicts + len(MODES), points["mode"])
    columns = {
        "time_s": frame["time_s"],
        "vehicle": frame["vehicle"] if has_ids else pa.repeat(evaluated.vehicle, len(frame)),
        "class": pa.array(classes.names, pa.string()).take(from_numpy(class_index, rejected)),
        "segment": places.names_of(evaluated.driven.located.segments, rejected),
        "speed_m_s": frame["speed_m_s"],
        "power_kw": known(points["power_kw"]),
        "engine_rpm": known(points["engine_rpm"]),
        "gear": from_numpy(points["gear"], rejected | (points["gear"] == NO_GEAR)),
        "mode": pa.array(_MODES_AND_OUTCOMES).take(from_numpy(modes)),
    }
    with np.errstate(all="ignore"):  # rejected rows hold anything
        for index, quantity in enumerate(classes.class_table.quantities):
            name, factor = rate_column(quantity)
            columns[name] = known(rates[:, index] * factor)
    if ROW in frame.schema.names:
        columns[ROW] = frame[ROW]
    return pa.record_batch(columns)
