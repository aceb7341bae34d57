"""What one step of a `Stepper` gives."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.api.step_columns import Columns, frame_of
from streamsvc.errors import SettingsError
from streamsvc.pipeline.diagnostics import DUPLICATE, RESTARTS, STARTS
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.loop import Loop, Stepped
from streamsvc.pipeline.subtotals import LABELS, OPTIONAL_LABELS
from streamsvc.results.rates import rate_columns, rates_in, sample_rows
from streamsvc.results.totals import summed_counts

Label: TypeAlias = Literal["segment", "lane", "from_m", "to_m", "category", "fuel", "stage", "zone"]

_ASKED_FOR_BY = {
    "lane": "by_lane=True",
    "from_m": "piece_m=",
    "to_m": "piece_m=",
    "fuel": "by_fuel=True",
    "stage": "by_stage=True",
    "zone": "a fleet with zones",
}


class Step(Mapping[str, NDArray[Any]]):
    """The rates of one step: an array for each column of `rates`, in the order of the step's vehicles.

    A rate holds for the time since the vehicle's sample before. So a vehicle's first sample, which has the
    `mode` "start", emits 0. A number is NaN where the class has no data, or where the sample was rejected;
    `mode` then says why.

    Examples
    --------
    >>> import streamsvc
    >>> stepper = streamsvc.Stepper(vehicle_class="car-diesel-euro5")
    >>> stepper.step(time_s=0, vehicle=["a"], speed_m_s=[10], segment="high")
    <Step of 1 vehicles; 1 start a trip, and so emit 0>
    >>> now = stepper.step(time_s=1, vehicle=["b", "a"], speed_m_s=[5, 10], segment="high")
    >>> now["mode"].tolist()
    ['start', 'drive']
    >>> now.table()["vehicle"].to_pylist()
    ['b', 'a']
    >>> now.sums("segment").select(["segment", "distance_km"]).to_pylist()
    [{'segment': 'high', 'distance_km': 0.01}]
    """

    def __init__(self, loop: Loop, stepped: Stepped, columns: Columns) -> None:
        self._loop, self._stepped, self._columns = loop, stepped, columns

    def __getitem__(self, column: str) -> NDArray[Any]:
        if rate := rate_columns(self._loop.classes.class_table.quantities).get(column):
            return rates_in(self._stepped.evaluated, *rate)
        if column not in self._rows.schema.names:
            raise KeyError(f"a step has no column {column!r}, but {', '.join(self)}; `extra` adds pollutants")
        return self._rows[column].to_numpy(zero_copy_only=False, writable=True)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows.schema.names)

    def __len__(self) -> int:
        return self._rows.num_columns

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker sends its arrays, and not the stepper behind them."""
        return dict, (dict(self),)

    def __repr__(self) -> str:
        verdicts = self._stepped.evaluated.verdicts
        counts = {
            "start a trip, and so emit 0": np.count_nonzero((verdicts == STARTS) | (verdicts == RESTARTS)),
            "were rejected, and are NaN": np.count_nonzero(verdicts >= DUPLICATE),
        }
        remarks = "".join(f"; {count:,} {remark}" for remark, count in counts.items() if count)
        return f"<Step of {len(verdicts):,} vehicles{remarks}>"

    def table(self) -> pa.Table:
        """The step's rows, as `rates` gives them."""
        return pa.Table.from_batches([self._rows])

    def sums(self, by: Label | Sequence[Label] = "segment") -> pa.Table:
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
        samples = FrameSamples(frame_of(self._columns))
        return sample_rows(self._stepped.evaluated._replace(samples=samples), self._loop)


def sums_by(subtotals: pa.Table, by: str | Sequence[str]) -> pa.Table:
    keys = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    for key in keys:
        if key not in (known := (*LABELS[1:], *OPTIONAL_LABELS)):
            raise SettingsError(f"cannot sum by {key!r}; choose among {', '.join(known)}")
        if key not in subtotals.column_names:
            raise SettingsError(f"sums by {key} need a Stepper with {_ASKED_FOR_BY[key]}")
    return summed_counts(subtotals, keys)
