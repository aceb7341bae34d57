"""Piecewise-linear curves inside kernels, and the axis of speed on which published factors are read.

Those come by kind of road or by mean speed. The last minute of driving stands for both.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.lanes import Lanes, where
from streamsvc_models.runtime.records import NO_CLASS, Floats


def axis(knots: Sequence[float] | Floats, size: int) -> Floats:
    """Knots padded to `size`, a power of two, for `locate`."""
    return np.pad(np.asarray(knots, dtype=float), (0, size - len(knots)), constant_values=np.inf)


def curve(x: Sequence[float], y: Sequence[float], size: int) -> Floats:
    """The two rows that `value_at` reads."""
    return np.stack([axis(x, size), np.pad(np.asarray(y, dtype=float), (0, size - len(y)), mode="edge")])


@part
def locate(knots: Record, x: float) -> tuple[int, float]:
    """The interval that holds x, and how far along it x lies. Beyond the ends, the end."""
    index = 0
    for knot in range(len(knots)):  # a few vector instructions, and no branch to mispredict
        index += knots[knot] <= x
    index = min(max(index - 1, 0), len(knots) - 2)
    share = (x - knots[index]) / (knots[index + 1] - knots[index])
    return index, min(max(share, 0.0), 1.0)


@part
def value_at(rows: Record, x: float) -> float:
    index, share = locate(rows[0], x)
    return rows[1, index] + share * (rows[1, index + 1] - rows[1, index])


def line(x: Sequence[float] | Floats, y: Sequence[float] | Floats, size: int) -> Floats:
    """The rows that `along` reads: each of up to `size` knots, with the intercept and slope after it.

    A first row has the number of knots, and the level before them.
    """
    rows, slopes = np.zeros((size + 1, 3)), np.append(np.diff(y) / np.diff(x), 0)
    rows[0, :2], rows[1 : len(x) + 1] = (len(x), y[0]), np.column_stack([x, y - slopes * x, slopes])
    return rows


def places(knots: Sequence[float] | Floats, size: int) -> Floats:
    """The line from a value to its place on an axis: 0.5 is halfway from the first knot to the second."""
    return line(knots, range(len(knots)), size)


@part
def along(rows: Record, x: Lanes) -> Lanes:
    """Like `value_at`, for lanes. They share the knots, so trying each one is quicker than a search."""
    intercept, slope = rows[0, 1], 0.0
    for knot in range(1, int(rows[0, 0]) + 1):
        is_past = x > rows[knot, 0]
        intercept, slope = where(is_past, rows[knot, 1], intercept), where(is_past, rows[knot, 2], slope)
    return intercept + slope * x


@part
def interval(rows: Record, x: Lanes) -> tuple[Lanes, Lanes]:
    """Like `locate`, for lanes, on the `places` of an axis."""
    place = along(rows, x)
    return math.floor(place), place - math.floor(place)


MEMORY_S = 60.0  # our assumption
# Urban up to the first and rural from the second (Artemis report §3.8). The motorway's is our assumption.
ROAD_KM_H = (19, 63, 110)
# Factors are tabulated at these speeds, which include the corners of the tyre wear curve.
SPEEDS_KM_H = np.array([19, 40, 63, 90, 110])
SPEED_AXIS_M_S = axis(SPEEDS_KM_H / 3.6, 8)


def by_speed(by_road: list[float] | float) -> Floats:
    """From urban, rural and motorway values, or one for all, to a value at each of SPEEDS_KM_H."""
    return np.interp(SPEEDS_KM_H, ROAD_KM_H, np.broadcast_to(by_road, 3))


@kernel
def recent_speeds_m_s(steps: Record, states: Record, wanted: NDArray[np.bool_]) -> Floats:
    """For each step, the vehicle's speed with an exponential memory. Advances that memory in `states`.

    A class for which it is not `wanted` forgets it, as if this had never been called.
    """
    speeds = np.empty(len(steps))
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index != NO_CLASS:
            state = states[step.slot]
            if not wanted[step.class_index]:
                state.recent_speed_m_s = 0.0
            elif step.duration_s == 0:
                state.recent_speed_m_s = step.speed_m_s
            else:
                if state.recent_speed_m_s == 0:  # also in a trip that began before anything asked for it
                    state.recent_speed_m_s = step.from_speed_m_s
                gap_m_s = (step.from_speed_m_s + step.speed_m_s) / 2 - state.recent_speed_m_s
                state.recent_speed_m_s -= gap_m_s * math.expm1(-step.duration_s / MEMORY_S)
            speeds[row] = state.recent_speed_m_s
    return speeds
