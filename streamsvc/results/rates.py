"""Results by vehicle: a row of rates for each sample, and a row of totals for each trip."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import REASONS
from streamsvc.pipeline.frames import frame_of
from streamsvc.pipeline.subtotals import TRAFFIC, counts_of, counts_per_unit
from streamsvc.results.tables import table_writer
from streamsvc_drivers.frame import FRAME_ROWS, ROW, from_numpy, to_numpy, whole
from streamsvc_models.runtime.jit import Record, light_kernel
from streamsvc_models.runtime.records import MODES, NEW_CLASS, NO_CLASS, NO_GEAR, Floats

_MODES_AND_OUTCOMES = (*MODES, *(reason.outcome for reason in REASONS))


def rate_column(quantity: str) -> tuple[str, float]:
    """The name of a quantity's rate, and the factor from per second to that unit."""
    return (quantity.removesuffix("h"), 3600) if quantity.endswith("_kwh") else (f"{quantity}_s", 1)


@cache
def rate_columns(quantities: tuple[str, ...]) -> dict[str, tuple[int, float]]:
    """By the name of each rate, its place among the models' rates and its factor."""
    return {name: (index, factor) for index, (name, factor) in enumerate(map(rate_column, quantities))}


def rates_in(evaluated: Evaluated, index: int, factor: float) -> np.ndarray:
    """NaN for a sample that was not accepted."""
    column = np.empty(len(evaluated.steps))
    _pick(evaluated.steps, evaluated.emissions.rates, index, float(factor), column)
    return column


@light_kernel
def _pick(steps: Record, rates: Floats, index: int, factor: float, column: Floats) -> None:
    for row in range(len(steps)):
        column[row] = np.nan if steps[row].class_index == NO_CLASS else rates[row, index] * factor


def sample_rows(evaluated: Evaluated, core: Core) -> pa.RecordBatch:
    """A sample that was not accepted has its outcome as `mode`, and nulls."""
    frame, points, classes = frame_of(evaluated.samples), evaluated.emissions.points, core.classes
    class_index = evaluated.steps["class_index"]
    rejected = class_index == NO_CLASS

    def known(values: np.ndarray) -> pa.Array:
        return from_numpy(values.astype(float), rejected | np.isnan(values))

    mended_m_s = evaluated.steps["speed_m_s"]
    is_mended = ~rejected & (mended_m_s != np.maximum(evaluated.samples.numbers("speed_m_s"), 0))
    has_ids = "vehicle" in frame.schema.names
    modes = np.where(rejected, evaluated.verdicts + len(MODES), points["mode"])
    columns = {
        "time_s": frame["time_s"],
        "vehicle": frame["vehicle"] if has_ids else pa.repeat(evaluated.origin.name, len(frame)),
        "class": pa.array(classes.names, pa.string()).take(from_numpy(class_index, rejected)),
        "segment": core.places.names_of(evaluated.driven.located.segments, rejected),
        "speed_m_s": pc.if_else(from_numpy(is_mended), from_numpy(mended_m_s), frame["speed_m_s"]),
        "power_kw": known(points["power_kw"]),
        "engine_rpm": known(points["engine_rpm"]),
        "gear": from_numpy(points["gear"], rejected | (points["gear"] == NO_GEAR)),
        "mode": pa.array(_MODES_AND_OUTCOMES).take(from_numpy(modes)),
    }
    for name, (index, factor) in rate_columns(classes.class_table.quantities).items():
        columns[name] = known(rates_in(evaluated, index, factor))
    has_lanes = "lane" in frame.schema.names
    columns["lane"] = frame["lane"] if has_lanes else pa.nulls(len(frame), pa.string())
    columns["position_m"] = known(evaluated.driven.position_m)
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


class Trips:
    """Amounts are counted in the integers of the subtotals, so that batch size changes nothing."""

    def __init__(self) -> None:
        self._pieces: list[np.ndarray] = []  # of trips, each vehicle's in time order
        self._names: dict[int, str] = {}
        self._held = self._joined = 0

    def add(self, core: Core, evaluated: Evaluated) -> None:
        self._classes, self._quantities = core.classes, core.subtotals.quantities
        self._scales = np.array([counts_per_unit(name) for name in self._quantities])
        samples, rows = evaluated.samples, np.flatnonzero(evaluated.steps["class_index"] != NO_CLASS)
        steps = evaluated.steps[rows]
        pieces = np.empty(len(rows), _piece_type(len(self._scales)))
        pieces["key"] = samples.ids(evaluated.origin.name)[rows]
        changes = steps["parked_s"] == NEW_CLASS
        pieces["class_index"], pieces["starts"] = steps["class_index"], (steps["duration_s"] == 0) | changes
        pieces["begin_s"] = pieces["end_s"] = samples.numbers("time_s")[rows]
        pieces["begin_s"][changes] -= steps["duration_s"][changes]
        amounts = (
            evaluated.emissions.rates[rows, : len(self._scales) - len(TRAFFIC)] * steps["duration_s"][:, None]
        )
        distance_km = evaluated.driven.distance_m[rows] * 0.001
        scaled = np.column_stack([steps["duration_s"], distance_km, amounts]) * self._scales
        pieces["counts"] = counts_of(scaled.ravel()).reshape(scaled.shape)

        names = samples.texts("vehicle", rows[pieces["starts"]])
        for key, name in zip(pieces["key"][pieces["starts"]].tolist(), names, strict=True):
            self._names[key] = name or evaluated.origin.name
        self._pieces.append(_joined(pieces))
        self._held += len(self._pieces[-1])
        if self._held > 2 * self._joined + FRAME_ROWS:
            self._pieces = [_joined(np.concatenate(self._pieces))]
            self._held = self._joined = len(self._pieces[0])

    def table(self) -> pa.Table:
        """In order of departure. `add` must have been called."""
        trips, classes = _joined(np.concatenate(self._pieces)), self._classes
        groups = classes.wholes
        lacking = np.array([(False,) * len(TRAFFIC) + each.lacks for each in groups], bool)
        lacking = lacking.reshape(-1, len(self._scales))[trips["class_index"]]
        indices = from_numpy(trips["class_index"])
        columns = {
            "vehicle": pa.array([self._names[key] for key in trips["key"].tolist()], pa.string()),
            "class": pa.array(classes.names, pa.string()).take(indices),
            "category": pa.array([each.category for each in groups], pa.string()).take(indices),
            "begin_s": from_numpy(trips["begin_s"]),
            "end_s": from_numpy(trips["end_s"]),
        }
        amounts = map(from_numpy, (trips["counts"] / self._scales).T, lacking.T)
        table = pa.table(columns | dict(zip(self._quantities, amounts, strict=True)))
        return table.sort_by([("begin_s", "ascending"), ("vehicle", "ascending")])


def _piece_type(quantities: int) -> np.dtype:
    times = [("begin_s", "f8"), ("end_s", "f8")]
    return np.dtype(
        [("key", "u8"), *times, ("counts", "i8", (quantities,)), ("class_index", "i4"), ("starts", "?")], True
    )


def _joined(pieces: np.ndarray) -> np.ndarray:
    """Each piece added to the one before it of the same vehicle, unless it starts a trip or a class."""
    if not len(pieces):
        return pieces
    pieces = pieces[np.argsort(pieces["key"], kind="stable")]
    firsts = np.flatnonzero(pieces["starts"] | np.append(True, pieces["key"][1:] != pieces["key"][:-1]))
    joined = pieces[firsts]
    joined["counts"] = np.add.reduceat(pieces["counts"], firsts)
    joined["end_s"] = np.maximum.reduceat(pieces["end_s"], firsts)
    return joined


@contextmanager
def trip_writer(path: Path) -> Iterator[Callable[[Core, Evaluated], None]]:
    """Gives a function to call with each evaluated frame. The file is written at the end."""
    trips = Trips()
    with table_writer(path) as write:
        yield trips.add
        write(trips.table())
