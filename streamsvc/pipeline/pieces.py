"""Where on its segments a step lies: in which lane, and in which pieces of equal length."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.network.network import Network
from streamsvc.pipeline import paths
from streamsvc.pipeline.keys import Indices, KeyTable, keys_of
from streamsvc.pipeline.places import LANES_PER_SEGMENT, LONGEST_NAME, UNASSIGNED, Located, Places
from streamsvc.pipeline.samples import Floats, Samples
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.settings import Settings
from streamsvc_drivers.frame import from_numpy, from_texts
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import NO_CLASS

NO_LANE, NO_PIECE = 0, -1
FARTHEST_M = 1e9
MOST_PIECES = 2000  # of one step, so that a sample's work is bounded
_MOST_OF_A_STRETCH = 3 * MOST_PIECES  # with a detour; only a lane of absurd length gives more

# Our assumptions.
OVERHANG_M = 5.0  # a position further beyond its segment's ends belongs to another network
MOVING_M_S = 1.0  # a vehicle that is faster and keeps its position does not report it
_LEAST_PIECE = 1e-6  # of a whole one; a shorter last piece is an error of rounding

# Positions are measured along the segment, of which a lane's metre is `scale` metres. NaN is unknown.
_SPOT = np.dtype([("position_m", "f8"), ("scale", "f8"), ("segment", "i4"), ("lane", "i4")], align=True)
# A step: the spot that it left, and from where to where it ran on its own sample's segment.
WAY = np.dtype(
    [
        *((name, "f8") for name in ("left_m", "left_scale", "begin_m", "end_m")),
        *((name, "i4") for name in ("left_lane", "lane")),
        *((name, "?") for name in ("is_cut", "has_network_lane", "no_piece", "no_lane")),
    ],
    align=True,
)
# The part of a step that lies on one segment, with its first and last piece.
STRETCH = np.dtype(
    [("begin_m", "f8"), ("end_m", "f8"), ("first", "i4"), ("last", "i4"), ("lane", "i4")], align=True
)
# The length of a piece or 0, each segment's length, street and only lane. They are empty without a network.
Layout = tuple[float, Floats, Indices, Indices]


@part
def _street_of(layout: Layout, segment: int) -> int:
    return layout[2][segment] if len(layout[2]) else segment


@part
def _length_m(layout: Layout, segment: int) -> float:
    return min(layout[1][segment], FARTHEST_M) if len(layout[1]) else FARTHEST_M


@part
def _lane_on(layout: Layout, way: Record, left_segment: int, segment: int) -> int:
    """Of a street that has no sample of the step, or of a junction that is merged into it."""
    street = _street_of(layout, segment)
    if street == _street_of(layout, left_segment):
        return way.left_lane
    return layout[3][street] if way.has_network_lane else NO_LANE


@kernel
def _trace(
    steps: Record, placed: Any, lanes: Indices, network_lanes: int, layout: Layout, spots: Record
) -> Record:
    positions_m, distances_m, segments, lengths_m, road_scales = placed
    ways = np.zeros(len(steps), WAY)
    for row in range(len(steps)):
        step, way, segment = steps[row], ways[row], segments[row]
        if step.class_index == NO_CLASS:
            continue
        spot, length_m = spots[step.slot], _length_m(layout, segment)
        if step.duration_s == 0:
            spot.segment, spot.lane = UNASSIGNED, NO_LANE
        way.left_m, way.left_scale, way.left_lane = spot.position_m, spot.scale, spot.lane
        way.lane, way.has_network_lane = lanes[row], NO_LANE < lanes[row] <= network_lanes
        is_merged = _street_of(layout, segment) != segment
        if is_merged:
            way.lane = _lane_on(layout, way, spot.segment, segment)

        scale = length_m / lengths_m[row] if lengths_m[row] > 0 else 1.0
        position_m = positions_m[row] * scale
        if segment == UNASSIGNED:
            position_m, way.lane = math.nan, NO_LANE
        elif not -OVERHANG_M <= position_m <= length_m + OVERHANG_M:
            position_m = math.nan
        driven_m = distances_m[row] * road_scales[row] if len(road_scales) else distances_m[row]
        moved_m = abs(position_m - spot.position_m) if segment == spot.segment else math.nan
        is_stale = moved_m == 0 and min(step.from_speed_m_s, step.speed_m_s) > MOVING_M_S
        way.is_cut = layout[0] > 0 and not is_stale and driven_m <= MOST_PIECES * layout[0]
        way.begin_m, way.end_m = position_m - driven_m, position_m
        if moved_m <= paths.DETOUR_FACTOR * driven_m + paths.DETOUR_M:
            way.begin_m, way.end_m = min(spot.position_m, position_m), max(spot.position_m, position_m)

        if step.duration_s > 0:
            way.no_piece = not is_merged and (math.isnan(position_m) or not way.is_cut)
            way.no_lane = lanes[row] == NO_LANE or segment == UNASSIGNED
        spot.position_m, spot.scale, spot.segment, spot.lane = position_m, scale, segment, way.lane
    return ways


@part
def _last_piece(length_m: float, piece_m: float) -> int:
    return max(math.ceil(length_m / piece_m - _LEAST_PIECE) - 1, 0)


@part
def _cut(layout: Layout, segment: int, is_cut: bool, stretch: Record) -> None:
    piece_m, street = layout[0], _street_of(layout, segment)
    length_m = _length_m(layout, street)
    if piece_m and street != segment:
        stretch.first = stretch.last = _last_piece(length_m, piece_m)
    elif is_cut and stretch.end_m - stretch.begin_m <= _MOST_OF_A_STRETCH * piece_m:  # which NaN is not
        stretch.begin_m = min(max(stretch.begin_m, 0.0), length_m)
        stretch.end_m = min(max(stretch.end_m, 0.0), length_m)
        stretch.first = min(int(stretch.begin_m / piece_m), _last_piece(length_m, piece_m))
        stretch.last = max(_last_piece(stretch.end_m, piece_m), stretch.first)
    else:
        stretch.first = stretch.last = NO_PIECE


@part
def lay_out(layout: Layout, way: Record, segment: int, parts: Record, earlier: int, stretches: Record) -> int:
    """Fill a stretch for each of the earlier parts, and one for the rest. Returns their number of pieces."""
    count = 0
    for index in range(earlier + 1):
        stretch, on = stretches[index], parts[index].segment if index < earlier else segment
        if index == earlier:
            stretch.begin_m, stretch.end_m = 0.0 if earlier else way.begin_m, way.end_m
        elif index == 0:
            stretch.begin_m, stretch.end_m = way.left_m, way.left_m + parts[0].length_m * way.left_scale
        else:
            stretch.begin_m, stretch.end_m = 0.0, parts[index].length_m
        stretch.lane = way.lane if index == earlier else _lane_on(layout, way, parts[0].segment, on)
        _cut(layout, on, way.is_cut, stretch)
        count += stretch.last - stretch.first + 1
    return count


@part
def share_of(layout: Layout, stretch: Record, piece: int) -> float:
    """Of the stretch's length. The last piece takes what is left."""
    if piece == stretch.last:
        return 1.0
    begin_m = max(stretch.begin_m, piece * layout[0])
    return ((piece + 1) * layout[0] - begin_m) / (stretch.end_m - stretch.begin_m)


@kernel
def _bounds_m(layout: Layout, segments: Indices, pieces: Indices) -> Floats:
    bounds_m, piece_m = np.empty((2, len(pieces))), layout[0]
    for row in range(len(pieces)):
        length_m, piece = _length_m(layout, segments[row]), pieces[row]
        is_last = piece == _last_piece(length_m, piece_m)
        bounds_m[0, row] = round(piece * piece_m, 6)
        bounds_m[1, row] = length_m if is_last else round((piece + 1) * piece_m, 6)
    return bounds_m


class Pieces:
    """For a run with pieces, lanes or both. Lanes are numbered: none, the network's, and then any others."""

    def __init__(
        self, settings: Settings, network: Network | None, places: Places, vehicles: VehicleTable
    ) -> None:
        self.labels, self._vehicles = settings.place_labels, vehicles
        first, names = network.lists("lanes") if network else (np.zeros(1, np.int32), np.zeros(0))
        self.lanes: list[str] = []
        self._table = KeyTable(settings.max_segments * LANES_PER_SEGMENT + len(names) + 1)
        self._name_array = from_texts([])
        numbers = self.number(["", *(names.tolist() if settings.by_lane else ())])
        self._network_lanes = len(self.lanes) - 1
        lengths_m = places.roads.length_m if network else np.zeros(0)
        only_lanes = np.zeros(len(lengths_m), np.int32)
        if settings.by_lane:
            single = np.flatnonzero(np.diff(first) == 1)
            only_lanes[single + 1] = numbers[first[single] + 1]
        self.layout: Layout = (float(settings.piece_m or 0), lengths_m, places.streets, only_lanes)

    @property
    def further_lanes(self) -> list[str]:
        """Those that a snapshot must keep."""
        return self.lanes[self._network_lanes + 1 :]

    def number(self, lanes: Sequence[str]) -> Indices:
        numbers, firsts = self._table.add(keys_of(lanes))
        self.lanes += [lanes[index] for index in firsts.tolist()]
        return np.maximum(numbers, NO_LANE)

    def ways(
        self, samples: Samples, steps: Record, position_m: Floats, distance_m: Floats, located: Located
    ) -> Record:
        spots, lanes = self._vehicles.column("spots", _SPOT), self._lanes_of(samples)
        placed = (position_m, distance_m, *located)
        return _trace(steps, placed, lanes, self._network_lanes, self.layout, spots)

    def events(self, ways: Record) -> dict[str, int]:
        """The steps that lack what was asked for."""
        asked = (("no_piece", "from_m"), ("no_lane", "lane"))
        return {event: int(np.count_nonzero(ways[event])) for event, label in asked if label in self.labels}

    def _lanes_of(self, samples: Samples) -> Indices:
        if "lane" not in self.labels:
            return np.zeros(len(samples), np.int32)
        keys = samples.keys("lane")
        if len(unknown := np.flatnonzero(self._table.find(keys) < 0)):
            names = samples.texts("lane", unknown[KeyTable().add(keys[unknown])[1]])
            self.number([name for name in names if len(name) <= LONGEST_NAME])
        return np.maximum(self._table.find(keys), NO_LANE)

    def columns(self, segments: Indices, lanes: Indices, pieces: NDArray[np.int32]) -> list[pa.Array]:
        """One for each of the labels. A piece that is not known has nulls."""
        columns = []
        if "lane" in self.labels:
            if len(self._name_array) < len(self.lanes):
                self._name_array = from_texts(self.lanes)
            columns.append(self._name_array.take(from_numpy(lanes)))
        if "from_m" in self.labels:
            bounds_m = _bounds_m(self.layout, np.ascontiguousarray(segments), np.ascontiguousarray(pieces))
            columns += [from_numpy(each, pieces == NO_PIECE) for each in bounds_m]
        return columns
