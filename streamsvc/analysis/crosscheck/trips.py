"""Cross-checks by the models that take each trip as a whole."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from streamsvc.analysis.crosscheck.comparison import QUANTITIES, CrossCheck
from streamsvc.pipeline.subtotals import Driven
from streamsvc_models.conditions import Conditions
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import Floats


@dataclass
class Trip:
    class_name: str
    parked_s: float  # NaN on a vehicle's first trip
    conditions: Conditions
    samples: list[Floats] = field(default_factory=list)  # blocks of rows of time_s and speed_km_h
    instantaneous_g: Floats = field(default_factory=lambda: np.zeros(len(QUANTITIES)))

    def trace(self) -> tuple[Floats, Floats, Floats]:
        """The time in s, the speed in km/h and the distance so far in km, at each sample."""
        time_s, speed_km_h = np.concatenate(self.samples).T
        steps_km = (speed_km_h[1:] + speed_km_h[:-1]) / 2 * np.diff(time_s) / 3600
        return time_s, speed_km_h, np.concatenate(([0], np.cumsum(steps_km)))


class TripCheck(CrossCheck):
    """Holds a trip's samples until its vehicle starts another or is released, or the run ends."""

    unit = "trip"

    def __init__(
        self, model: str, class_name: str | None, covered: Collection[str], g_km: Callable[[Trip], Estimate]
    ) -> None:
        super().__init__(model, class_name, covered)
        self._g_km = g_km
        self._names: list[str | None] = []  # by class index
        self._open: dict[int, Trip] = {}  # by their numbers, which the vehicle table keeps
        self._started = 0

    def add(self, driven: Driven) -> None:
        self._names += map(self._taken_for, self.pipeline.classes.class_table.classes[len(self._names) :])
        covered = [index for index, name in enumerate(self._names) if name]
        rows = np.flatnonzero(np.isin(driven.steps["class_index"], covered))
        rows = rows[np.argsort(driven.steps["slot"][rows], kind="stable")]
        steps = driven.steps[rows]
        samples = np.column_stack((driven.time_s[rows], steps["speed_m_s"] * 3.6))
        grams = driven.rates[rows][:, self._columns()] * steps["duration_s"][:, None]

        numbers = self.pipeline.vehicles.column("cross_check_trip", np.dtype(np.int64))
        begins = np.flatnonzero((np.diff(steps["slot"], prepend=-1) != 0) | (steps["duration_s"] == 0))
        for begin, end in zip(begins, [*begins[1:], len(rows)], strict=False):
            trip = self._trip_of(steps[begin], numbers)
            trip.samples.append(samples[begin:end].copy())  # a view would keep the whole frame alive
            trip.instantaneous_g += grams[begin:end].sum(axis=0)
        for over in sorted(self._open.keys() - set(numbers.tolist())):
            self._judge(self._open.pop(over))

    def _trip_of(self, step: Record, numbers: Record) -> Trip:
        if step["duration_s"] == 0:
            numbers[step["slot"]] = self._started = self._started + 1
            class_name = str(self._names[step["class_index"]])
            self._open[self._started] = Trip(class_name, float(step["parked_s"]), self.pipeline.settings)
        return self._open[numbers[step["slot"]]]

    def _judge(self, trip: Trip) -> None:
        *_, driven_km = trip.trace()
        if driven_km[-1] > 0:
            instantaneous_g = dict(zip(QUANTITIES, trip.instantaneous_g, strict=True))
            self._compare(driven_km[-1], instantaneous_g, self._g_km(trip))
        else:
            self._notes.add("a trip in which the vehicle only stood was left out")

    def finish(self) -> None:
        while self._open:
            self._judge(self._open.popitem()[1])
