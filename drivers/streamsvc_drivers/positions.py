"""What positions say about a speed: its values where a source gives none, and its unit."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamsvc_drivers.frame import Floats, Frame, numbers, vehicle_codes, with_numbers
from streamsvc_drivers.interpolation import with_neighbours
from streamsvc_drivers.units import SPEED_UNITS

# WGS 84
_EQUATOR_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_USUAL_UNITS = ("m_s", "km_h", "mph", "kn")
_TOLERANCE = 0.06  # knots and mph are 15 % apart
_MOVING_M_S = 2.0
_FEWEST_SAMPLES = 5
_LONGEST_STEP_S = 30.0


def metres_of(lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    """East and north of the first position. For one town or trip; `with_speeds` holds anywhere."""
    known = np.flatnonzero(np.isfinite(lat) & np.isfinite(lon))
    return _offsets_m(lat[known[0]], lon[known[0]], lat, lon) if len(known) else (lon * np.nan, lat * np.nan)


def _offsets_m(from_lat: Floats, from_lon: Floats, lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    middle = np.radians((from_lat + lat) / 2)
    flattened = 1 - _ECCENTRICITY_SQUARED * np.sin(middle) ** 2
    radius_m = _EQUATOR_RADIUS_M / np.sqrt(flattened)
    east_m = np.radians((lon - from_lon + 180) % 360 - 180) * radius_m * np.cos(middle)
    return east_m, np.radians(lat - from_lat) * radius_m * (1 - _ECCENTRICITY_SQUARED) / flattened


def speeds_m_s(
    time_s: Floats,
    x: Floats,
    y: Floats,
    vehicle: NDArray[np.integer] | None = None,
    *,
    degrees: bool = False,
    longest_step_s: float = np.inf,
) -> Floats:
    """The mean speed over the steps before and after each position, or NaN where it has neither.

    Integrated by the trapezoid rule, as the pipeline does, these speeds give exactly the length of the path.
    `x` and `y` are metres, or longitude and latitude if `degrees`. `vehicle` numbers the vehicles.
    """
    speeds = np.full(len(time_s), np.nan)
    vehicle = np.zeros(len(time_s), int) if vehicle is None else vehicle
    rows = np.flatnonzero(np.isfinite(time_s) & np.isfinite(x) & np.isfinite(y))
    rows = rows[np.lexsort((time_s[rows], vehicle[rows]))]
    if len(rows) < 2:
        return speeds
    with np.errstate(all="ignore"):
        distinct = np.append(True, (np.diff(time_s[rows]) > 0) | (np.diff(vehicle[rows]) != 0))
        start, end = rows[distinct][:-1], rows[distinct][1:]
        offsets_m = (
            _offsets_m(y[start], x[start], y[end], x[end])
            if degrees
            else (x[end] - x[start], y[end] - y[start])
        )
        step_s = time_s[end] - time_s[start]
        counts = (vehicle[start] == vehicle[end]) & (step_s <= longest_step_s)
        step_m, step_s = (np.pad(np.where(counts, step, 0), 1) for step in (np.hypot(*offsets_m), step_s))
        speeds[rows] = ((step_m[:-1] + step_m[1:]) / (step_s[:-1] + step_s[1:]))[np.cumsum(distinct) - 1]
    return speeds


def speeds_of(frame: Frame, longest_step_s: float) -> Floats:
    """From the columns `x_m` and `y_m`, or else `lat` and `lon`."""
    degrees = "x_m" not in frame.schema.names
    x, y = (numbers(frame, name) for name in (("lon", "lat") if degrees else ("x_m", "y_m")))
    time_s = numbers(frame, "time_s")
    return speeds_m_s(time_s, x, y, vehicle_codes(frame), degrees=degrees, longest_step_s=longest_step_s)


def with_speeds(frames: Iterable[Frame], longest_step_s: float) -> Iterator[Frame]:
    """Add `speed_m_s` to batches in time order. Each row waits for the position that follows it."""
    return with_neighbours(
        frames,
        longest_step_s,
        lambda frame: with_numbers(frame, "speed_m_s", speeds_of(frame, longest_step_s)),
    )


def unit_by_motion(frame: Frame, speeds: Floats) -> str:
    """The unit in which the speeds agree with the frame's positions, or ""."""
    if {"lat", "lon"} <= set(frame.schema.names):
        expected = speeds_of(
            frame.select([name for name in frame.schema.names if name != "x_m"]), _LONGEST_STEP_S
        )
    elif "position_m" in frame.schema.names:
        along_m = numbers(frame, "position_m")
        expected = speeds_m_s(numbers(frame, "time_s"), along_m, np.zeros(len(frame)), vehicle_codes(frame))
    else:
        return ""
    with np.errstate(all="ignore"):
        ratios = (expected / speeds)[(expected > _MOVING_M_S) & (speeds > 0)]
    if len(ratios) < _FEWEST_SAMPLES:
        return ""
    # Both quartiles, so that positions held from row to row cannot agree by chance.
    low, middle, high = (
        np.quantile(ratios[np.isfinite(ratios)], [0.25, 0.5, 0.75])
        if np.isfinite(ratios).any()
        else (0, 0, 0)
    )
    agreeing = (unit for unit in _USUAL_UNITS if abs(middle / SPEED_UNITS[unit] - 1) < _TOLERANCE)
    return next(agreeing, "") if high < 1.3 * low else ""


def top_speed(speeds: Floats) -> float:
    """Without a few outliers, such as a sensor's error code."""
    known = speeds[np.isfinite(speeds)]
    return float(np.quantile(known, 0.99, method="lower")) if len(known) else 0.0
