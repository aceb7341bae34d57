"""Published factors come by kind of road or by mean speed. The last minute of driving stands for both."""

import math

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.physics import curves
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS

MEMORY_S = 60.0  # our assumption
# Urban up to the first and rural from the second (Artemis report §3.8). The motorway's is our assumption.
ROAD_KM_H = (19, 63, 110)
# Factors are tabulated at these speeds, which include the corners of the tyre wear curve.
SPEEDS_KM_H = np.array([19, 40, 63, 90, 110])
SPEED_AXIS_M_S = curves.axis(SPEEDS_KM_H / 3.6, 8)


def by_speed(by_road: list[float] | float) -> NDArray[np.float64]:
    """From urban, rural and motorway values, or one for all, to a value at each of SPEEDS_KM_H."""
    return np.interp(SPEEDS_KM_H, ROAD_KM_H, np.broadcast_to(by_road, 3))


@kernel
def recent_speeds_m_s(steps: Record, states: Record) -> NDArray[np.float64]:
    """For each step, the vehicle's speed with an exponential memory. Advances that memory in `states`."""
    speeds = np.empty(len(steps))
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index != NO_CLASS:
            state = states[step.slot]
            if step.duration_s == 0:
                state.recent_speed_m_s = step.speed_m_s
            else:
                if state.recent_speed_m_s == 0:  # also in a trip that began before anything asked for it
                    state.recent_speed_m_s = step.from_speed_m_s
                gap_m_s = (step.from_speed_m_s + step.speed_m_s) / 2 - state.recent_speed_m_s
                state.recent_speed_m_s -= gap_m_s * math.expm1(-step.duration_s / MEMORY_S)
            speeds[row] = state.recent_speed_m_s
    return speeds
