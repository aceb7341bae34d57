"""A street's segments in driving order. They form several chains: at least one for each direction."""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from streamsvc.network.earth import Floats
from streamsvc.network.network import Network
from streamsvc.results.lines import Lines
from streamsvc.results.totals import Numbers

_TURNING_BACK = -0.5  # the cosine of a bend of 120°


class Chain(NamedTuple):
    roads: list[int]  # rows of the network
    starts_m: list[float]  # of each, without the junctions between them
    length_m: float
    heading_deg: float | None  # from its start to its end, clockwise from the plane's north


class _Roads:
    def __init__(self, network: Network) -> None:
        self.lines = Lines.of(network)
        self.first_successor, self.successors = network.lists("successors")
        self.is_junction, self.has_motors, self.length_m = (
            network.segments[name].to_numpy(zero_copy_only=False)
            for name in ("junction", "motor_traffic", "length_m")
        )

    def points_m(self, road: int) -> Floats:
        return self.lines.points_m[self.lines.first[road] : self.lines.first[road + 1]]

    def following(self, road: int) -> Iterator[int]:
        """The roads that it leads to, directly or through a junction."""
        waiting, seen = [road], {road}
        while waiting:
            at = waiting.pop()
            reached = set(self.successors[self.first_successor[at] : self.first_successor[at + 1]].tolist())
            for successor in reached - seen:
                if self.is_junction[successor]:
                    waiting.append(successor)
                else:
                    yield successor
            seen |= reached

    def straightness(self, road: int, successor: int) -> float:
        """The cosine of the bend between them."""
        ends = self.points_m(road)[-2:], self.points_m(successor)[:2]
        leaving, entering = (np.diff(end, axis=0).sum(axis=0) for end in ends)
        return float(leaving @ entering / (math.hypot(*leaving) * math.hypot(*entering) or 1))

    def chain(self, roads: list[int]) -> Chain:
        *starts_m, length_m = accumulate(self.length_m[roads].tolist(), initial=0.0)
        points_m = np.vstack([self.points_m(roads[0]), self.points_m(roads[-1])])
        east_m, north_m = points_m[-1] - points_m[0] if len(points_m) else (0, 0)
        heading_deg = math.degrees(math.atan2(east_m, north_m)) % 360 if east_m or north_m else None
        return Chain(roads, starts_m, length_m, heading_deg)


def chains_of(network: Network, numbers: Numbers) -> list[Chain]:
    """The longest first. At a fork, a chain goes straight on. Footways count only where there is no road."""
    roads = network.derived(_Roads)
    proper = numbers[roads.has_motors[numbers] & ~roads.is_junction[numbers]]
    left = set((proper if len(proper) else numbers).tolist())
    links = [(roads.straightness(a, b), a, b) for a in left for b in roads.following(a) if b in left]
    after: dict[int, int] = {}
    continuing: set[int] = set()
    for straightness, road, successor in sorted(links, reverse=True):
        if straightness > _TURNING_BACK and road not in after and successor not in continuing:
            after[road] = successor
            continuing.add(successor)

    chains = []
    for start in sorted(left, key=lambda road: (road in continuing, road)):  # a ring begins anywhere
        members, at = [], start
        while at in left:
            left.remove(at)
            members.append(at)
            at = after.get(at, -1)
        if members:
            chains.append(roads.chain(members))
    return sorted(chains, key=lambda chain: -chain.length_m)
