"""A result row for each input row."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import REASONS
from streamsvc.pipeline.frames import frame_of
from streamsvc_drivers.frame import ROW, from_numpy, to_numpy, whole
from streamsvc_models.runtime.records import MODES, NO_CLASS, NO_GEAR

_MODES_AND_OUTCOMES = (*MODES, *(reason.outcome for reason in REASONS))


def rate_column(quantity: str) -> tuple[str, float]:
    """The name of a quantity's rate, and the factor from per second to that unit."""
    return (quantity.removesuffix("h"), 3600) if quantity.endswith("_kwh") else (f"{quantity}_s", 1)


def sample_rows(evaluated: Evaluated, core: Core) -> pa.RecordBatch:
    """A sample that was not accepted has its outcome as `mode`, and nulls."""
    frame, (rates, points), classes = frame_of(evaluated.samples), evaluated.emissions, core.classes
    class_index = evaluated.steps["class_index"]
    rejected = class_index == NO_CLASS

    def known(values: np.ndarray) -> pa.Array:
        return from_numpy(values.astype(float), rejected | np.isnan(values))

    has_ids = "vehicle" in frame.schema.names
    modes = np.where(rejected, evaluated.verdicts + len(MODES), points["mode"])
    columns = {
        "time_s": frame["time_s"],
        "vehicle": frame["vehicle"] if has_ids else pa.repeat(evaluated.source.name, len(frame)),
        "class": pa.array(classes.names, pa.string()).take(from_numpy(class_index, rejected)),
        "segment": core.places.names_of(evaluated.driven.located.segments, rejected),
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


class InputOrder:
    """Passes rows on in the order of their column ROW, as soon as none before them is missing."""

    def __init__(self, write: Callable[[pa.Table], object]) -> None:
        self._write = write
        self._held: list[pa.RecordBatch] = []
        self._count = self._beyond = 0

    def add(self, rows: pa.RecordBatch) -> None:
        self._held.append(rows)
        self._count += len(rows)
        self._beyond = max(self._beyond, to_numpy(rows[ROW], np.int64).max(initial=-1) + 1)
        if self._count == self._beyond:
            self.flush()

    def flush(self) -> None:
        if self._held:
            table, self._held = pa.Table.from_batches(self._held), []
            numbers = to_numpy(whole(table[ROW]), np.int64)
            if (numbers[1:] < numbers[:-1]).any():
                table = table.take(from_numpy(np.argsort(numbers)))
            self._write(table.drop_columns(ROW))
