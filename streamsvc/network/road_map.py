"""A network laid out for matching: straight pieces on a local plane, which can be found by place."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats, from_wgs84, local_projection
from streamsvc.network.network import Network
from streamsvc_models.runtime.jit import Record, part

REACH_M = 50.0  # a position farther than this from every road is on none
LONGEST_PIECE_M = 40.0
MOST_PIECES = 30_000_000
LANE_WIDTH_M = 3.2  # SUMO's default
_STRIP_M = REACH_M + LONGEST_PIECE_M / 2
_STRIP_SPAN_M = 2.0**27  # wider than any plane
_HEADING_OVER_M = 25.0
_SHORTEST_HEADED_M = 0.5  # a shorter piece points anywhere
_WIDEST_GAP_M = 50.0  # between lines that connect; a wider one means that they join somewhere else

PIECE = np.dtype(
    [
        ("x_m", "f8"),
        ("y_m", "f8"),
        ("east", "f4"),  # the direction, as a unit vector
        ("north", "f4"),
        ("length_m", "f4"),
        ("start_m", "f4"),  # along its segment
        ("stretch", "f4"),  # the segment's stated length over that of its line
        ("segment", "i4"),
    ]
)
ROAD = np.dtype(
    [("length_m", "f8"), ("spread_m", "f4"), ("first_turn", "i4"), ("turns", "i4"), ("junction", "?")],
    align=True,
)
TURN = np.dtype([("segment", "i4"), ("angle_rad", "f4"), ("gap_m", "f4")])
# A position as seen from a piece. The cost is left to the matcher.
SIGHTING = np.dtype([("piece", "i8"), ("along_m", "f8"), ("across_m", "f8"), ("cost", "f8")])


class RoadMap(NamedTuple):
    pieces: Record  # PIECE, by strip from south to north and then from west to east
    order: Floats  # what they are sorted by
    roads: Record  # ROAD, by row of the network
    turns: Record  # TURN; each road's straightest comes first


def lay_out(network: Network) -> tuple[str, RoadMap]:
    """The plane's projection, and the roads for motor traffic on it."""
    first, lon, lat = network.lines_wgs84()
    if not len(lon):
        raise StreamsvcError("the network has no lines")
    projection = local_projection(lon, lat)
    x_m, y_m = from_wgs84(projection, lon, lat)
    usable = network.segments["motor_traffic"].to_numpy(zero_copy_only=False)
    roads = np.zeros(len(network), ROAD)
    roads["length_m"] = network.segments["length_m"].to_numpy()
    roads["junction"] = network.segments["junction"].to_numpy(zero_copy_only=False)
    # The standard deviation of the lanes' distances from the line.
    lanes = np.maximum(np.diff(network.lists("lanes")[0]), 1)
    roads["spread_m"] = LANE_WIDTH_M * np.sqrt((lanes**2.0 - 1) / 12)

    pieces = _pieces(first, x_m + 1j * y_m, roads["length_m"], usable)
    turns, roads["turns"] = _turns(network, pieces, usable)
    roads["first_turn"] = np.cumsum(roads["turns"]) - roads["turns"]
    middle_x_m = pieces["x_m"] + pieces["east"] * pieces["length_m"] / 2
    middle_y_m = pieces["y_m"] + pieces["north"] * pieces["length_m"] / 2
    order = middle_y_m // _STRIP_M * _STRIP_SPAN_M + middle_x_m
    ranked = np.argsort(order, kind="stable")
    return projection, RoadMap(pieces[ranked], order[ranked], roads, turns)


def _pieces(
    first: NDArray[np.int32], points: NDArray[Any], stated_m: Floats, usable: NDArray[np.bool_]
) -> Record:
    """In order along each segment. Points are complex numbers."""
    owners = np.repeat(np.arange(len(usable)), np.diff(first))
    sides = np.diff(points)
    kept = np.flatnonzero((owners[:-1] == owners[1:]) & usable[owners[1:]] & (np.abs(sides) > 1e-3))
    cuts = np.ceil(np.abs(sides[kept]) / LONGEST_PIECE_M)
    if not (np.isfinite(points).all() and cuts.sum() <= MOST_PIECES):
        raise StreamsvcError("the network is too large for matching positions")
    cuts = cuts.astype(np.int64)
    side = np.repeat(kept, cuts)
    vectors = sides[side] / np.repeat(cuts, cuts)
    starts = points[side] + vectors * (np.arange(len(side)) - np.repeat(np.cumsum(cuts) - cuts, cuts))
    segments, lengths_m = owners[side], np.abs(vectors)
    drawn_m = np.bincount(segments, lengths_m, len(usable))
    before_m = np.cumsum(lengths_m) - lengths_m - (np.cumsum(drawn_m) - drawn_m)[segments]
    stretch = np.clip(stated_m[segments] / drawn_m[segments], 1e-3, 1e3)

    pieces = np.zeros(len(side), PIECE)
    pieces["x_m"], pieces["y_m"], pieces["segment"] = starts.real, starts.imag, segments
    pieces["east"], pieces["north"] = vectors.real / lengths_m, vectors.imag / lengths_m
    pieces["length_m"], pieces["start_m"], pieces["stretch"] = lengths_m, before_m * stretch, stretch
    return pieces


def _turns(network: Network, pieces: Record, usable: NDArray[np.bool_]) -> tuple[Record, NDArray[np.int64]]:
    """The ways on from each segment, and how many each has."""
    starts, ends, leaving, arriving = np.full((4, len(usable)), np.nan, complex)
    pieces = pieces[pieces["length_m"] >= _SHORTEST_HEADED_M]
    segments, directions = pieces["segment"], pieces["east"] + 1j * pieces["north"]
    points, early = pieces["x_m"] + 1j * pieces["y_m"], pieces["start_m"] < _HEADING_OVER_M
    # Of several values for one segment, the last is kept.
    starts[segments[::-1]], leaving[segments[early]] = points[::-1], directions[early]
    ends[segments], arriving[segments] = points + directions * pieces["length_m"], directions

    first, targets = network.lists("successors")
    sources = np.repeat(np.arange(len(usable)), np.diff(first))[usable[targets]]
    targets = targets[usable[targets]]
    gaps = (starts[targets] - ends[sources]) * arriving[sources].conj()
    turns = np.zeros(len(sources), TURN)
    turns["segment"] = targets
    turns["angle_rad"] = np.nan_to_num(np.abs(np.angle(leaving[targets] * arriving[sources].conj())))
    turns["gap_m"] = np.where((gaps.real > 1) & (np.abs(gaps) < _WIDEST_GAP_M), np.abs(gaps), 0)
    return turns[np.lexsort((turns["angle_rad"], sources))], np.bincount(sources, minlength=len(usable))


@part
def sight(road_map: Any, x_m: float, y_m: float, sightings: Record) -> int:
    """Fill `sightings` with the pieces within reach, or the nearer of them. Returns how many."""
    pieces, order = road_map[0], road_map[1]
    for reach_m in (REACH_M, REACH_M / 2, REACH_M / 4):
        count = _within(pieces, order, x_m, y_m, reach_m, sightings)
        if count < len(sightings):
            break
    return count


@part
def _within(pieces: Record, order: Floats, x_m: float, y_m: float, reach_m: float, sightings: Record) -> int:
    count = 0
    for strip in (-1, 0, 1):
        middle = (y_m // _STRIP_M + strip) * _STRIP_SPAN_M + x_m
        index = int(np.searchsorted(order, middle - _STRIP_M))
        while index < len(order) and order[index] <= middle + _STRIP_M and count < len(sightings):
            piece = pieces[index]
            east_m, north_m = x_m - piece.x_m, y_m - piece.y_m
            along_m = east_m * piece.east + north_m * piece.north
            across_m = east_m * piece.north - north_m * piece.east
            beyond_m = max(-along_m, along_m - piece.length_m, 0.0)
            if math.sqrt(beyond_m**2 + across_m**2) <= reach_m:
                sighting = sightings[count]
                sighting.piece, sighting.along_m, sighting.across_m = index, along_m, across_m
                count += 1
            index += 1
    return count
