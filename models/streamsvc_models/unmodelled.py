"""Traffic that emits nothing, such as bicycles, or whose emissions we do not know."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsvc_models.conditions import Conditions
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import DRIVE, NO_CLASS, NO_GEAR, START
from streamsvc_models.vehicle.specification import Specification

CLASS = np.dtype([("used", "?"), ("rate", "f8")])


@dataclass(frozen=True)
class Unmodelled:
    name: str
    rate: float  # 0, or NaN for no data

    category = "other"
    model = "unmodelled"
    file = technology = None

    @property
    def description(self) -> str:
        return "Traffic without data, such as trams" if math.isnan(self.rate) else "Bicycles and walkers"

    def resized(self, mass_kg: float | None, power_kw: float | None) -> Self:
        return self

    def specified(self, stated: Specification) -> Self:
        return self


def pack(vehicle: Unmodelled, conditions: Conditions, record: Record) -> None:
    record["used"], record["rate"] = True, vehicle.rate


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    for row in range(len(steps)):
        step, point = steps[row], points[row]
        if step.class_index != NO_CLASS and classes[step.class_index].used:
            point.brake_kw = rate = classes[step.class_index].rate
            for k in range(rates.shape[1]):
                rates[row, k] = rate
            point.power_kw, point.engine_rpm, point.demand_m_s2 = math.nan, math.nan, 0
            point.gear, point.mode = NO_GEAR, START if step.duration_s == 0 else DRIVE
