"""What the roads add at the points of a grid, as over open ground and with bounded work."""

import math
from typing import NamedTuple

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.results.air.layout import BREATHING_HEIGHT_M
from streamsvc.results.air.loads import NOX, WAKE, Loads
from streamsvc.results.air.roads import Roads
from streamsvc.results.air.site import Increments, Site, unplaced
from streamsvc_models.air import open_road
from streamsvc_models.air.weather import Weather

Box = tuple[float, float, float, float]  # west, south, east and north on the network's plane

MOST_PAIRS = 20_000_000  # of a point and a leg
MOST_POINTS, FEWEST_POINTS = 20_000, 400
MARGIN_M = 1000.0  # around the roads
_BITS = 400  # how many legs' work a point costs besides, since those near it are cut into bits
_SPACINGS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8)  # in each power of ten
_SPACINGS_M = [each * 10**power for power in range(7) for each in _SPACINGS]


class Lattice(NamedTuple):
    """Points at multiples of the spacing, so that a moved view keeps its values. Rows run from the south."""

    west_m: float
    south_m: float
    spacing_m: float
    columns: int
    rows: int

    @classmethod
    def over(cls, box: Box, most_points: int) -> "Lattice":
        """The finest that covers the box."""
        for spacing_m in _SPACINGS_M:
            west, south = (math.floor(each / spacing_m) for each in box[:2])
            east, north = (math.ceil(each / spacing_m) for each in box[2:])
            columns, rows = east - west + 1, north - south + 1
            if columns * rows <= most_points:
                break
        return cls(west * spacing_m, south * spacing_m, spacing_m, columns, rows)

    @property
    def points_m(self) -> Floats:
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        return np.column_stack([self.west_m + column * self.spacing_m, self.south_m + row * self.spacing_m])


def surface(
    site: Site, loads: Loads, weather: Weather, view: Box, parts: int = 1, lattice: Lattice | None = None
) -> tuple[Lattice, Increments]:
    """For one period and its weather, in one thread. More roads make the lattice coarser.

    So do more `parts`, which share the work. All but the first are given its `lattice`.
    """
    box, most_pairs = _near_roads(view, site.box_m), MOST_PAIRS // parts
    roads, rates = site.ground.under(site.roads(loads.places)), loads.rates[0, :, :WAKE]
    notes = unplaced(rates[:, NOX], roads)
    if most_pairs // (len(roads.place) + _BITS) < MOST_POINTS and len(roads.place):
        roads, rates = _merged_afar(roads, rates, site.ground.from_plane(np.reshape(box, (2, 2))))
    if (point_count := min(MOST_POINTS, most_pairs // (len(roads.place) + _BITS))) < FEWEST_POINTS:
        remedy = "zoom in" + ", or choose a shorter period" * (parts > 1)
        raise StreamsvcError(f"there are too many roads in view for a surface; {remedy}")
    lattice = lattice or Lattice.over(box, point_count)
    x_m, y_m = site.ground.from_plane(lattice.points_m).T
    sums = open_road.disperse(
        open_road.pack_legs(roads.sources, roads.place, roads.share),
        rates[None],
        open_road.pack_points(x_m, y_m, np.full(len(x_m), BREATHING_HEIGHT_M)),
        weather,
        site.release_m,
    )
    return lattice, Increments.of(sums.transpose(2, 0, 1), None, notes)


def _near_roads(view: Box, roads: Box) -> Box:
    west, south = (max(own, theirs - MARGIN_M) for own, theirs in zip(view[:2], roads[:2], strict=True))
    east, north = (min(own, theirs + MARGIN_M) for own, theirs in zip(view[2:], roads[2:], strict=True))
    if west >= east or south >= north:
        raise StreamsvcError(f"no road is within {MARGIN_M / 1000:g} km of the view, so it has no surface")
    return west, south, east, north


def _merged_afar(roads: Roads, rates: Floats, corners_m: Floats) -> tuple[Roads, Floats]:
    """Short legs in one square become one, where the square is small beside its distance from the view.

    The model takes such a stretch of road as a point too. Each leg of the result is a place of its own.
    """
    middles_m, lengths_m = (roads.starts_m + roads.ends_m) / 2, roads.sources.length_m
    distances_m = np.hypot(*(middles_m - middles_m.clip(*np.sort(corners_m, axis=0))).T)
    sides_m = 2 ** np.floor(np.log2(np.maximum(2 * open_road.STEP * distances_m, 1)))
    is_far = (lengths_m <= sides_m) & (sides_m > 1)
    own = np.where(is_far, -1, np.arange(len(is_far)))
    squares = np.column_stack([own, sides_m, np.floor(middles_m / sides_m[:, None])])
    _, first, group = np.unique(squares, axis=0, return_index=True, return_inverse=True)

    def added(columns: Floats) -> Floats:
        return np.column_stack([np.bincount(group, each, len(first)) for each in columns.T])

    g_s = rates[roads.place] * roads.share[:, None]
    weights = np.nan_to_num(g_s[:, NOX : NOX + 1]) + 1e-30
    shifts_m = added(weights * (middles_m - middles_m[first][group])) / added(weights)
    kept = roads.take(first)
    kept = kept.moved(kept.starts_m + shifts_m, kept.ends_m + shifts_m)
    return kept._replace(place=np.arange(len(first)), share=np.ones(len(first))), added(g_s)
