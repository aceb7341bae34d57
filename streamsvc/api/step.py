"""What one step of a `Stepper` gives."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.api.step_columns import Integers, frame_of
from streamsvc.errors import SettingsError
from streamsvc.pipeline.diagnostics import DUPLICATE, RESTARTS, STARTS
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.loop import Loop, Stepped
from streamsvc.pipeline.subtotals import LABELS, OPTIONAL_LABELS
from streamsvc.results.rates import rate_columns, rates_in, sample_rows
from streamsvc.results.totals import summed_counts

_ASKED_FOR_BY = {
    "lane": "by_lane=True",
    "from_m": "piece_m=",
    "to_m": "piece_m=",
    "fuel": "by_fuel=True",
    "stage": "by_stage=True",
    "zone": "a fleet with zones",
}


class Step:
    """What one step emitted: arrays by name, in the order of the step's vehicles.

    It has the columns of `rates`, such as `nox_g_s`. They hold for `duration_s`, the time since each
    vehicle's sample before, and amounts such as `nox_g` are the product. So a vehicle's first sample, which
    has the `mode` "start", emits 0. A number is NaN where the class has no data, or where the sample was
    rejected; `mode` then says why. `vehicle` has integers if all ids were given so, and otherwise text.

    As for a data frame, `len` counts the vehicles, and iterating gives the names. `dict` and `pickle` give
    a dict of all the arrays.

    Examples
    --------
    >>> import streamsvc
    >>> stepper = streamsvc.Stepper(vehicle_class="car-diesel-euro5")
    >>> stepper.step(time_s=0, vehicle=["a"], speed_m_s=[10], segment="high")
    <Step of 1 vehicles; 1 start a trip, and so emit 0>
    >>> now = stepper.step(time_s=1, vehicle=["b", "a"], speed_m_s=[5, 10], segment="high")
    >>> now["mode"].tolist()
    ['start', 'drive']
    >>> now["duration_s"].tolist()
    [0.0, 1.0]
    >>> "nox_g" in now.keys()
    True
    >>> now.table()["vehicle"].to_pylist()
    ['b', 'a']
    >>> now.sums("segment").select(["segment", "distance_km"]).to_pylist()
    [{'segment': 'high', 'distance_km': 0.01}]
    """

    def __init__(self, loop: Loop, stepped: Stepped) -> None:
        self._loop, self._stepped, self._evaluated = loop, stepped, stepped.evaluated

    def __getitem__(self, column: str) -> NDArray[Any]:
        evaluated, quantities = self._evaluated, self._loop.classes.class_table.quantities
        if rate := rate_columns(quantities).get(column):
            return rates_in(evaluated, *rate)
        if column in quantities:
            return rates_in(evaluated, quantities.index(column), 1) * evaluated.steps["duration_s"]
        if column == "duration_s":
            return evaluated.steps["duration_s"].copy()
        if column == "vehicle" and isinstance(ids := evaluated.samples.columns.get(column), Integers):
            return ids.values()
        if column not in self._rows.schema.names:
            raise KeyError(f"a step has no column {column!r}, but {', '.join(self)}; `extra` adds pollutants")
        return self._rows[column].to_numpy(zero_copy_only=False, writable=True)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._evaluated.steps)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker sends its arrays, and not the stepper behind them."""
        return dict, (dict(self),)

    def __repr__(self) -> str:
        verdicts = self._evaluated.verdicts
        counts = {
            "start a trip, and so emit 0": np.count_nonzero((verdicts == STARTS) | (verdicts == RESTARTS)),
            "were rejected, and are NaN": np.count_nonzero(verdicts >= DUPLICATE),
        }
        remarks = "".join(f"; {count:,} {remark}" for remark, count in counts.items() if count)
        return f"<Step of {len(verdicts):,} vehicles{remarks}>"

    def keys(self) -> list[str]:
        """The names of its arrays."""
        return [*self._rows.schema.names, "duration_s", *self._loop.classes.class_table.quantities]

    def table(self) -> pa.Table:
        """The step's rows, as `rates` gives them: without durations and amounts, and with ids as text."""
        return pa.Table.from_batches([self._rows])

    def sums(self, by: str | Sequence[str] = "segment") -> pa.Table:
        """What was emitted during this step, in grams and the other units of `windows`.

        A vehicle that crossed from one segment to the next counts on both, if there is a network.

        Parameters
        ----------
        by : str or list of str
            What tells the rows apart, as for `Stepper.totals`.
        """
        return sums_by(self._loop.subtotals_of(self._stepped), by)

    @cached_property
    def _rows(self) -> pa.RecordBatch:
        samples = FrameSamples(frame_of(self._evaluated.samples.columns))
        return sample_rows(self._evaluated._replace(samples=samples), self._loop)


def sums_by(subtotals: pa.Table, by: str | Sequence[str]) -> pa.Table:
    keys = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    for key in keys:
        if key not in (known := (*LABELS[1:], *OPTIONAL_LABELS)):
            raise SettingsError(f"cannot sum by {key!r}; choose among {', '.join(known)}")
        if key not in subtotals.column_names:
            raise SettingsError(f"sums by {key} need a Stepper with {_ASKED_FOR_BY[key]}")
    return summed_counts(subtotals, keys)
