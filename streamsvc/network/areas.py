"""Sets of a network's segments: those in an area, those of a junction's street, and its entries."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsvc.network.earth import Floats
from streamsvc.network.network import Network

Flags = NDArray[np.bool_]
_U_TURN_COSINE = -0.95  # our assumption


def _middles_m(network: Network) -> tuple[Floats, Floats]:
    """Halfway along each segment's line. NaN without one."""
    (first, x_m), y_m = network.lists("x_m"), network.lists("y_m")[1]
    if not len(x_m):
        return np.full(len(network), np.nan), np.full(len(network), np.nan)
    along_m = np.append(0, np.cumsum(np.hypot(np.diff(x_m), np.diff(y_m))))
    ends_m = along_m.take([first[:-1], first[1:] - 1], mode="clip")
    middle_m = np.where(np.diff(first) > 0, ends_m.mean(axis=0), np.nan)
    return np.interp(middle_m, along_m, x_m), np.interp(middle_m, along_m, y_m)


def within(network: Network, rings_m: Sequence[Floats]) -> Flags:
    """Whether each segment's middle is inside an odd number of the rings, which have rows of x and y."""
    x_m, y_m = network.derived(_middles_m)
    corners_m, inside = np.concatenate(rings_m), np.zeros(len(network), bool)
    (west, south), (east, north) = corners_m.min(axis=0), corners_m.max(axis=0)
    near = np.flatnonzero((west <= x_m) & (x_m <= east) & (south <= y_m) & (y_m <= north))
    x_m, y_m = x_m[near], y_m[near]
    for ring_m in rings_m:
        for (x0, y0), (x1, y1) in zip(ring_m, np.roll(ring_m, 1, axis=0), strict=True):
            if y0 != y1:
                inside[near] ^= ((y0 > y_m) != (y1 > y_m)) & (x_m < x0 + (y_m - y0) * (x1 - x0) / (y1 - y0))
    return inside


def _links(network: Network) -> tuple[NDArray[np.int64], NDArray[np.int32], Flags]:
    """Each link's two segments, and whether each segment lies in a junction."""
    first, successors = network.lists("successors")
    junction = network.segments["junction"].to_numpy(zero_copy_only=False)
    return np.repeat(np.arange(len(network)), np.diff(first)), successors, junction


def with_junctions(network: Network, chosen: Flags) -> Flags:
    """Also the ways through junctions that lead from one chosen segment to another."""
    origins, targets, junction = _links(network)
    after, before = chosen.copy(), chosen.copy()
    for reached, froms, tos in ((after, origins, targets), (before, targets, origins)):
        while len(more := tos[reached[froms] & junction[tos] & ~reached[tos]]):
            reached[more] = True
    return after & before


def streets(network: Network) -> NDArray[np.int32]:
    """For each segment itself, or for a junction's interior the nearest street that leads into it."""
    origins, targets, junction = _links(network)
    street, is_open = np.arange(len(network), dtype=np.int32), junction.copy()
    while (leads_in := ~is_open[origins] & is_open[targets]).any():
        reached, links = np.unique(targets[leads_in], return_index=True)
        street[reached], is_open[reached] = street[origins[leads_in][links]], False
    return street


def entries(network: Network) -> Flags:
    """The segments that no other leads to, but for a U-turn, as SUMO's tools define the fringe."""
    origins, targets, junction = _links(network)
    street = network.derived(streets)
    is_link = ~junction[targets] & ~junction[street[origins]]
    befores, targets = street[origins[is_link]], targets[is_link]
    (first, x_m), y_m = network.lists("x_m"), network.lists("y_m")[1]
    points = np.append(x_m + 1j * y_m, [0, 0])
    leaving, arriving = (
        points[first[:-1] + 1] - points[first[:-1]],
        points[first[1:] - 1] - points[first[1:] - 2],
    )
    turns = np.angle(leaving[targets] * arriving[befores].conj())
    is_entry = ~junction
    is_entry[targets[np.cos(turns) > _U_TURN_COSINE]] = False
    return is_entry
