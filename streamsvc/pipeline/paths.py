"""The segments that one step crossed, and how much of the step each had."""

import math

import numpy as np

from streamsvc_models.runtime.jit import Record, part

MOST_PARTS = 128
MOST_SEARCHED = 2048
PART = np.dtype([("segment", "i8"), ("share", "f8"), ("length_m", "f8")])
NODE = np.dtype([("start_m", "f8"), ("segment", "i4"), ("parent", "i4"), ("settled", "?")], align=True)

# A way longer than this was not driven: the vehicle was moved, or the network is another one.
DETOUR_FACTOR = 2.0
DETOUR_M = 20.0


@part
def _reach(nodes: Record, count: int, segment: int, start_m: float, parent: int) -> int:
    index = 0
    while index < count and nodes[index].segment != segment:
        index += 1
    if index < len(nodes) and (index == count or start_m < nodes[index].start_m):
        node = nodes[index]
        node.segment, node.start_m, node.parent, node.settled = segment, start_m, parent, False
        return max(count, index + 1)
    return count


@part
def _search(roads: Record, origin: int, to_end_m: float, target: int, limit_m: float, nodes: Record) -> int:
    """Dijkstra's search from the origin's end. Returns the target's node, or -1."""
    length_m, first_successor, successors = roads
    count, nearest, segment, end_m = 0, -1, origin, to_end_m
    while True:
        if end_m <= limit_m:
            for index in range(first_successor[segment], first_successor[segment + 1]):
                count = _reach(nodes, count, successors[index], end_m, nearest)
        nearest = -1
        for index in range(count):
            if nodes[index].settled:
                continue
            if nearest < 0 or nodes[index].start_m < nodes[nearest].start_m:
                nearest = index
        if nearest < 0 or nodes[nearest].segment == target:
            return nearest
        nodes[nearest].settled = True
        segment = nodes[nearest].segment
        end_m = nodes[nearest].start_m + length_m[segment]


@part
def length_m(
    roads: Record, track: Record, segment: int, position_m: float, limit_m: float, nodes: Record
) -> float:
    """Of the shortest way from the track's place to this one on another segment. NaN if there is none."""
    node = _search(
        roads, track.segment, max(track.to_segment_end_m, 0.0), segment, limit_m - position_m, nodes
    )
    return nodes[node].start_m + position_m if node >= 0 else math.nan


@part
def split(
    roads: Record,
    track: Record,
    segment: int,
    position_m: float,
    driven_m: float,
    nodes: Record,
    parts: Record,
) -> int:
    """Fill `parts` with the segments before the sample's own, which gets the rest. Returns how many."""
    if not math.isnan(track.to_segment_end_m):
        to_end_m = max(track.to_segment_end_m, 0.0)
        limit_m = DETOUR_FACTOR * driven_m + DETOUR_M - position_m
        node = _search(roads, track.segment, to_end_m, segment, limit_m, nodes)
        if node >= 0 and nodes[node].start_m + position_m > 0:
            per_m = 1 / (nodes[node].start_m + position_m)
            parts[0].segment, parts[0].length_m, parts[0].share = track.segment, to_end_m, to_end_m * per_m
            count = 1
            while nodes[node].parent >= 0 and count < len(parts):
                node = nodes[node].parent
                parts[count].segment = nodes[node].segment
                parts[count].length_m = roads[0][nodes[node].segment]
                parts[count].share = parts[count].length_m * per_m
                count += 1
            return count
    if position_m >= driven_m:
        return 0
    parts[0].segment, parts[0].share = track.segment, 1 - position_m / driven_m
    parts[0].length_m = driven_m - position_m
    return 1
