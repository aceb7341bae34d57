"""A vehicle's readings beside its speed, filled in from earlier ones alone, so that no stream waits."""

import math

import numpy as np

from streamsvc.pipeline.samples import Floats, Samples
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_drivers.columns import COLUMNS
from streamsvc_models.runtime.jit import Record, light_kernel
from streamsvc_models.runtime.records import MEASURED, NO_CLASS

# For how long a reading stands; our assumptions. An engine's is soon worse than the model's estimate.
# The models bridge the other columns themselves.
HOLD_S = {"grade_pct": 10.0, "mass_kg": 10.0, "engine_rpm": 2.0, "torque_nm": 2.0, "manifold_kpa": 2.0}
_LAST_COLUMNS = {name: f"last_{name}" if name in HOLD_S else "" for name in MEASURED}
_READING = np.dtype([("value", "f8"), ("age_s", "f4"), ("known", "?")], align=True)


def take_readings(samples: Samples, steps: Record, vehicles: VehicleTable) -> dict[str, int]:
    """Give the steps their readings, but no absurd ones. A column that updates seldom keeps its last one."""
    events = {"ignored_readings": 0, "held_readings": 0, "lapsed_readings": 0}
    for name, last in _LAST_COLUMNS.items():
        if is_given := name in samples:
            lowest, highest = float(COLUMNS[name].lowest), float(COLUMNS[name].highest)
            events["ignored_readings"] += _take_plausible(
                steps, samples.numbers(name), steps[name], lowest, highest
            )
        if last and (is_given or last in vehicles):
            held, lapsed = _hold(steps, steps[name], vehicles.column(last, _READING), HOLD_S[name])
            events["held_readings"] += held
            events["lapsed_readings"] += lapsed
    return events


@light_kernel
def _take_plausible(steps: Record, given: Floats, values: Floats, lowest: float, highest: float) -> int:
    ignored = 0
    for row in range(len(given)):
        if given[row] < lowest or given[row] > highest:
            ignored += steps[row].class_index != NO_CLASS
        else:
            values[row] = given[row]
    return ignored


@light_kernel
def _hold(steps: Record, values: Floats, readings: Record, hold_s: float) -> tuple[int, int]:
    held = lapsed = 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        last = readings[step.slot]
        if not math.isnan(values[row]):
            last.value, last.age_s, last.known = values[row], 0.0, True
        elif step.duration_s == 0:
            last.known = False
        elif last.known:
            last.age_s += step.duration_s
            if last.age_s <= hold_s + 1e-3:
                values[row] = last.value
                held += 1
            else:
                lapsed += 1
    return held, lapsed
