"""Concentrations beside open roads: R-LINE's plume, added up along straight legs.

The innermost loop runs over hours, without branches and in single precision, so that it becomes vector
instructions. Hours never meet in it, so each gives the same whatever hours are computed beside it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.air import plume
from streamsvc_models.air.weather import Floats, Weather
from streamsvc_models.runtime.jit import Record, kernel, part

Singles = NDArray[np.float32]
Bit = tuple[float, float, float]  # of a leg: the metres east and north to the receptor, and its length
f32: Any = np.float32  # every constant needs it, or numba widens the whole expression

# A leg is cut into bits no longer than this share of their distance from the receptor. Twice that would
# step over the narrowest plumes.
STEP = 0.05
HOURS_AT_ONCE = 128  # their tables stay in the cache
NO_GROUP = -1
_NONE_COVERED = np.zeros((0, 0), bool)
UG_PER_G = 1e6

# The plume is tabulated at 16 distances in each doubling from 1 m. A float's leading bits name the entry.
_FINE_BITS, _BITS_OF_1 = 19, 0x3F80_0000
_SOLVED_EVERY = 2
_WIND, _DEPTH, _WIDTH, _STRAIGHT, _TRAVEL, _VERTICAL, _MEANDER = range(7)
# Rows by hour: µg/m³ for each g/s of the place in hand, that times its seconds of travel, and a bit's own.
_DILUTED, _AGED, _DOWNWIND, _GROWN, _PLUME = range(5)

LEG = np.dtype(
    [(name, "f8") for name in ("x_m", "y_m", "east", "north", "length_m", "width_m", "share_per_m")]
    + [("place", "i8")]
)
POINT = np.dtype([("x_m", "f8"), ("y_m", "f8"), ("z_m", "f8"), ("group", "i8")])


class Sources(NamedTuple):
    """Straight legs of road, with x to the east and y to the north."""

    x1_m: Floats
    y1_m: Floats
    x2_m: Floats
    y2_m: Floats
    width_m: Floats
    release_height_m: Floats
    initial_sigma_z_m: Floats

    @property
    def length_m(self) -> Floats:
        return np.hypot(self.x2_m - self.x1_m, self.y2_m - self.y1_m)


def open_road(
    sources: Sources, g_s: Floats, x_m: Floats, y_m: Floats, z_m: Floats, weather: Weather, step: float = STEP
) -> Floats:
    """µg/m³ by hour and receptor, and NaN in missing hours. `g_s` is by source, or by hour and source."""
    count, known = len(sources.x1_m), np.flatnonzero(~weather.is_missing)
    g_s = np.broadcast_to(g_s, (len(weather.is_missing), count))
    legs, points = pack_legs(sources, np.arange(count), np.ones(count)), pack_points(x_m, y_m, z_m)
    releases = np.column_stack([sources.release_height_m, sources.initial_sigma_z_m])
    ug_m3 = np.zeros((len(g_s), len(points)))
    for release in np.unique(releases, axis=0):
        alike = legs[(releases == release).all(axis=1) & (legs["length_m"] > 0)]
        for first in range(0, len(known), HOURS_AT_ONCE):
            hours = known[first : first + HOURS_AT_ONCE]
            sums = disperse(
                alike, g_s[hours, :, None], points, weather.take(hours), tuple(release), step=step
            )
            ug_m3[hours] += sums[:, :, 0]
    ug_m3[weather.is_missing] = np.nan
    return ug_m3


def pack_legs(sources: Sources, places: NDArray[np.int64], shares: Floats) -> Record:
    """Each leg has a share of its place's emission, and a place's legs follow each other."""
    length_m = sources.length_m
    with np.errstate(all="ignore"):
        east, north = (sources.x2_m - sources.x1_m) / length_m, (sources.y2_m - sources.y1_m) / length_m
        columns = (sources.x1_m, sources.y1_m, east, north, length_m, sources.width_m, shares / length_m)
    return np.rec.fromarrays([*columns, places], LEG).view(np.ndarray)


def pack_points(x_m: Floats, y_m: Floats, z_m: Floats, groups: NDArray[np.int64] | int = NO_GROUP) -> Record:
    """A group of points may have legs that another model covers."""
    return np.rec.fromarrays(np.broadcast_arrays(x_m, y_m, z_m, groups), POINT).view(np.ndarray)


def disperse(
    legs: Record,
    g_s: Floats,
    points: Record,
    weather: Weather,
    release_m: tuple[float, float],
    by_place: Floats | None = None,
    is_covered: NDArray[np.bool_] = _NONE_COVERED,
    step: float = STEP,
) -> Floats:
    """µg/m³ by hour, point and pollutant, from `g_s` by hour, place and pollutant. No hour may be missing.

    A last column has the first pollutant's again, times its seconds of travel. `release_m` is the height and
    the initial depth. The sums over the hours are added to `by_place`, by point, place and pollutant. A
    point gets nothing from what `is_covered`, by its group and leg.
    """
    hour_count, _, pollutant_count = g_s.shape
    sums = np.zeros((len(points), pollutant_count + 1, hour_count))
    if len(legs) and len(points):
        spans_m = (np.ptp(np.append(legs[axis], points[axis])) for axis in ("x_m", "y_m"))
        farthest_m = math.hypot(*spans_m) + legs["length_m"].max()
        table = _tabulate(plume.as_records(weather), max(1.0, farthest_m), *release_m)
        blowing = np.radians(np.nan_to_num(weather.wind_from_deg) + 180)
        wind = np.array([np.sin(blowing), np.cos(blowing)], f32)
        rates = np.ascontiguousarray(g_s.transpose(1, 2, 0), f32)
        order, wanted = np.argsort(points["z_m"]), np.zeros((0, 0, 0)) if by_place is None else by_place
        _add_up(legs, is_covered, rates, points, order, table, wind, release_m[0], step, sums, wanted)
    return sums.transpose(2, 0, 1)


@part
def _entry(distance_m: float) -> tuple[np.uint32, float]:
    """The last entry up to this distance, and how far it is towards the next."""
    bits = f32(max(f32(distance_m), f32(1))).view(np.int32) - _BITS_OF_1
    return np.uint32(bits >> _FINE_BITS), f32(bits & (2**_FINE_BITS - 1)) * f32(2.0**-_FINE_BITS)


@part
def _distance_m(entry: int) -> float:
    return float(np.int32(_BITS_OF_1 + (entry << _FINE_BITS)).view(f32))


@part
def _between(values: Singles, entry: np.uint32, towards: float, hour: int) -> float:
    return values[entry, hour] + towards * (values[entry + np.uint32(1), hour] - values[entry, hour])


@kernel
def _tabulate(hours: Record, farthest_m: float, release_m: float, initial_sigma_z_m: float) -> Singles:
    """Wind, depth and width grow evenly enough to be solved for only at some of the entries."""
    solved_count = _entry(farthest_m)[0] // _SOLVED_EVERY + 3
    table = np.zeros((_MEANDER + 1, (solved_count - 1) * _SOLVED_EVERY, len(hours)), f32)
    solved = np.empty((solved_count, 3))
    for index, hour in enumerate(hours):
        profile = plume.wind_profile(hour)
        for at in range(solved_count):
            distance_m = _distance_m(at * _SOLVED_EVERY)
            spread = plume.spread(hour, profile, distance_m, release_m, initial_sigma_z_m)
            solved[at, _WIND], solved[at, _DEPTH], solved[at, _WIDTH] = spread
        for entry in range(table.shape[1]):
            at, beyond = divmod(entry, _SOLVED_EVERY)
            for row in (_WIND, _DEPTH, _WIDTH):
                rise = (solved[at + 1, row] - solved[at, row]) * beyond / _SOLVED_EVERY
                table[row, entry, index] = solved[at, row] + rise
            table[_STRAIGHT, entry, index] = 1 - plume.meandering_share(hour, table[_WIND, entry, index])
            table[_TRAVEL, entry, index] = _distance_m(entry) / table[_WIND, entry, index]
    return table


@part
def _tabulate_height(table: Singles, height_m: float, release_m: float) -> None:
    for entry in range(table.shape[1]):
        for hour in range(table.shape[2]):
            depth_m, wind_m_s = table[_DEPTH, entry, hour], table[_WIND, entry, hour]
            vertical = plume.vertical_s_m2(height_m, release_m, depth_m, wind_m_s)
            table[_VERTICAL, entry, hour] = vertical
            table[_MEANDER, entry, hour] = vertical * (1 - table[_STRAIGHT, entry, hour])


@part
def _bell(squared: float) -> float:
    """exp(−x²/2) within 0.01 % up to x = 5, from arithmetic alone. A call to exp would not be vectorised."""
    x = min(squared, f32(64)) * f32(-1 / 128)
    value = f32(1) + x * (f32(1) + x * (f32(1 / 2) + x * (f32(1 / 6) + x * f32(1 / 24))))
    for _ in range(6):
        value *= value
    return value


@part
def _straight_plume(leg: Record, bit: Bit, table: Singles, wind: Singles, work: Singles) -> None:
    """Leaves it in the row _PLUME, times √2π. The look-ups have a loop of their own, as they are scalar."""
    east, north, half_width_m = f32(leg.east), f32(leg.north), f32(leg.width_m / 2)
    east_m, north_m, length_m = f32(bit[0]), f32(bit[1]), f32(bit[2])
    for hour in range(wind.shape[1]):
        work[_DOWNWIND, hour] = east_m * wind[0, hour] + north_m * wind[1, hour]
    for hour in range(wind.shape[1]):
        entry, towards = _entry(work[_DOWNWIND, hour])
        work[_GROWN, hour] = _between(table[_WIDTH], entry, towards, hour)
        work[_PLUME, hour] = _between(table[_VERTICAL], entry, towards, hour)
    for hour in range(wind.shape[1]):
        crosswind_m = east_m * wind[1, hour] - north_m * wind[0, hour]
        along_road = abs(east * wind[0, hour] + north * wind[1, hour])
        grown_m, initial_m = work[_GROWN, hour], half_width_m * along_road
        per_variance = f32(1) / (grown_m * grown_m + initial_m * initial_m)
        lateral = _bell(crosswind_m * crosswind_m * per_variance) * np.sqrt(per_variance)
        # The plume begins abruptly, so a bit that lies partly upwind counts in part.
        upwind_share = f32(0.5) + work[_DOWNWIND, hour] / (length_m * along_road + f32(1e-6))
        work[_PLUME, hour] *= lateral * min(f32(1), max(f32(0), upwind_share))


@part
def _add_bit(leg: Record, bit: Bit, table: Singles, wind: Singles, work: Singles) -> None:
    """As a point source, whose exhaust partly follows the wind and partly meanders."""
    east_m, north_m, length_m = bit
    distance_m = max(1.0, math.sqrt(east_m**2 + north_m**2))
    entry, towards = _entry(distance_m)
    strength = length_m * leg.share_per_m * UG_PER_G
    straight_weight, meander_weight = f32(strength / plume.ROOT_2PI), f32(strength / (math.tau * distance_m))
    _straight_plume(leg, bit, table, wind, work)
    for hour in range(wind.shape[1]):
        straight = straight_weight * work[_PLUME, hour] * _between(table[_STRAIGHT], entry, towards, hour)
        both = straight + meander_weight * _between(table[_MEANDER], entry, towards, hour)
        work[_DILUTED, hour] += both
        work[_AGED, hour] += both * _between(table[_TRAVEL], entry, towards, hour)


@part
def _add_leg(leg: Record, point: Record, step: float, table: Singles, wind: Singles, work: Singles) -> None:
    """Equal steps in asinh(along / aside) give bits that grow with their distance."""
    east_m, north_m = point.x_m - leg.x_m, point.y_m - leg.y_m
    foot_m = east_m * leg.east + north_m * leg.north
    aside_m = max(1.0, abs(east_m * leg.north - north_m * leg.east))
    first, span, count = 0.0, 0.0, 1
    if leg.length_m**2 > step**2 * (aside_m**2 + (foot_m - leg.length_m / 2) ** 2):
        first = math.asinh(-foot_m / aside_m)
        span = math.asinh((leg.length_m - foot_m) / aside_m) - first
        count = math.ceil(span / step)
    begin_m = 0.0
    for cut in range(1, count + 1):
        end_m = leg.length_m if cut == count else foot_m + aside_m * math.sinh(first + span * cut / count)
        middle_m = (begin_m + end_m) / 2
        bit = (east_m - middle_m * leg.east, north_m - middle_m * leg.north, end_m - begin_m)
        _add_bit(leg, bit, table, wind, work)
        begin_m = end_m


@part
def _add_place(work: Singles, g_s: Singles, sums: Floats) -> None:
    for pollutant in range(len(g_s)):
        for hour in range(g_s.shape[1]):
            sums[pollutant, hour] += work[_DILUTED, hour] * g_s[pollutant, hour]
    for hour in range(g_s.shape[1]):
        sums[len(g_s), hour] += work[_AGED, hour] * g_s[0, hour]


@kernel
def _add_up(
    legs: Record,
    is_covered: NDArray[np.bool_],
    g_s: Singles,
    points: Record,
    by_height: NDArray[np.int64],
    table: Singles,
    wind: Singles,
    release_m: float,
    step: float,
    sums: Floats,
    by_place: Floats,
) -> None:
    work = np.zeros((_PLUME + 1, wind.shape[1]), f32)
    height_m = math.nan
    for index in by_height:
        point = points[index]
        if point.z_m != height_m:
            height_m = point.z_m
            _tabulate_height(table, height_m, release_m)
        for number, leg in enumerate(legs):
            if point.group == NO_GROUP or not is_covered[point.group, number]:
                _add_leg(leg, point, step, table, wind, work)
            if number + 1 == len(legs) or legs[number + 1].place != leg.place:
                _add_place(work, g_s[leg.place], sums[index])
                for pollutant in range(by_place.shape[2]):
                    by_place[index, leg.place, pollutant] += _dot(work[_DILUTED], g_s[leg.place, pollutant])
                work[: _AGED + 1] = 0


@part
def _dot(left: Singles, right: Singles) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total
