"""One vehicle's steps through the pipeline up to some time, from which its rates can be worked out again."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamsvc.analysis.offline import Sinks, process
from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.keys import key_of
from streamsvc.pipeline.screening import SAME_TIME_S
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import NO_CLASS


class History(NamedTuple):
    vehicle_id: str
    time_s: float  # of the last step
    vehicle: VehicleClass
    steps: Record  # in slot 0 and class 0


class _ReachedError(Exception):
    """The rest of the source does not matter."""


class _Collector:
    def __init__(self, time_s: float, vehicle_id: str | None) -> None:
        self.until_s, self.vehicle_id, self.chosen = time_s, vehicle_id, vehicle_id is not None
        self.times_s: list[np.ndarray] = []
        self.steps: list[Record] = []
        self.classes: list[VehicleClass] = []

    def add(self, core: Core, evaluated: Evaluated) -> None:
        samples, unnamed, self.classes = (
            evaluated.samples,
            evaluated.source.name,
            core.classes.class_table.classes,
        )
        if not len(samples):
            return
        if self.vehicle_id is None:
            self.vehicle_id = samples.texts("vehicle", np.arange(1))[0] or unnamed
        own = samples.ids(unnamed) == key_of(self.vehicle_id)
        if not (self.chosen or own.all()):
            raise StreamsvcError(f"there are several vehicles; choose one, as in --vehicle {self.vehicle_id}")
        rows = own & (evaluated.steps["class_index"] != NO_CLASS)
        self.times_s.append(samples.numbers("time_s")[rows])
        self.steps.append(evaluated.steps[rows])
        if (self.times_s[-1] >= self.until_s - SAME_TIME_S).any():
            raise _ReachedError


def history_until(driver: Driver, settings: Settings, time_s: float, vehicle_id: str | None) -> History:
    """Up to the step that holds this time."""
    collector = _Collector(time_s, vehicle_id)
    with suppress(_ReachedError):
        process(driver, settings, Sinks(steps=collector.add))
    times_s = np.concatenate([[], *collector.times_s])
    if not len(times_s):
        raise StreamsvcError(
            "there is no usable sample" + (f" of vehicle {vehicle_id}" if vehicle_id else "")
        )
    steps, last = np.concatenate(collector.steps), int(np.searchsorted(times_s, time_s - SAME_TIME_S))
    if last == len(times_s) or time_s < times_s[last] - steps["duration_s"][last] - SAME_TIME_S:
        raise StreamsvcError(
            f"vehicle {collector.vehicle_id} is not on the road at {time_s:.15g} s; its samples begin at "
            f"{times_s[0]:.15g} s, and the nearest is at {times_s[abs(times_s - time_s).argmin()]:.15g} s"
        )
    index = steps["class_index"][last]
    steps = steps[: last + 1][steps["class_index"][: last + 1] == index]
    steps["slot"] = steps["class_index"] = 0
    return History(str(collector.vehicle_id), float(times_s[last]), collector.classes[index], steps)
