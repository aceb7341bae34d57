"""Made-up driving for the built-in classes."""

import numpy as np

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.class_table import ClassTable
from streamsvc_models.evaluation.trace import trip_steps
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.runtime.records import STATE


def steady(km_h, seconds=60, **measured):
    return trip_steps(np.arange(seconds + 1), np.full(seconds + 1, km_h / 3.6), **measured)


def town(laps=10, top_km_h=40, **measured):
    """Each lap takes 90 s: pull away, cruise, brake, wait."""
    time_s = np.arange(90 * laps + 1)
    return trip_steps(
        time_s, np.interp(time_s % 90, (0, 25, 55, 67), (0, 1, 1, 0)) * top_km_h / 3.6, **measured
    )


def rates(vehicle, steps, **conditions):
    """By column name, a rate for each step."""
    class_table = ClassTable(Conditions(**conditions))
    class_table.add(named_class(vehicle) if isinstance(vehicle, str) else vehicle)
    return dict(
        zip(class_table.quantities, class_table.evaluate(steps, np.zeros(1, STATE)).rates.T, strict=True)
    )


def totals(vehicle, steps, **conditions):
    return {
        name: values @ steps["duration_s"] for name, values in rates(vehicle, steps, **conditions).items()
    }


def km(steps):
    return (steps["from_speed_m_s"] + steps["speed_m_s"]) @ steps["duration_s"] / 2000
