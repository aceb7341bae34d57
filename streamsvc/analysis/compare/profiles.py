"""Rates along a route."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamsvc.analysis.compare.sides import Side, differ_in_length, roads_of
from streamsvc.network.earth import Floats


class Profile(NamedTuple):
    bounds_m: Floats  # of its stretches, from the route's beginning
    rates: list[
        Floats
    ]  # for each side: per km and hour, with a row for each stretch and a column for each seed
    starts_m: Floats  # of its segments


def rebuilt(baseline: Side, side: Side, route: Sequence[str]) -> list[str]:
    """The segments of another length. Nothing tells which of their metres are the baseline's."""
    differs = differ_in_length(baseline.lengths_m(route), side.lengths_m(route))
    return list(dict.fromkeys(compress(route, differs)))


def profile(sides: Sequence[Side], route: Sequence[str], amount: str) -> Profile:
    """Distances are the first side's. Another side has no rates on the segments that it has rebuilt."""
    lengths_m = sides[0].lengths_m(route)
    starts_m = np.cumsum(lengths_m) - lengths_m
    stretches = [
        [
            (*np.round(starts_m[place] + lengths_m[place] * shares, 3), rates)
            for place, shares, rates in _stretches(side, route, amount, rebuilt(sides[0], side, route))
        ]
        for side in sides
    ]
    bounds_m = np.unique([each[:2] for of_side in stretches for each in of_side])
    profiles = [np.zeros((len(bounds_m) - 1, side.seeds)) for side in sides]
    for summed, of_side in zip(profiles, stretches, strict=True):
        for from_m, to_m, rates in of_side:
            summed[slice(*np.searchsorted(bounds_m, [from_m, to_m]))] += rates
    return Profile(bounds_m, profiles, starts_m)


def _stretches(
    side: Side, route: Sequence[str], amount: str, gaps: Sequence[str]
) -> Iterator[tuple[int, Floats, Floats]]:
    """The place in the route, the ends as shares of the segment's length, and each seed's rate.

    What is in no piece is spread over the whole segment.
    """
    pieces, wanted = defaultdict(list), set(route) - set(gaps)
    for (segment, *ends_m), amounts in zip(side.pieces.keys, side.pieces.values[amount], strict=True):
        if segment in wanted:
            pieces[segment].append((np.array(ends_m), amounts))
    totals, km_h = side.segments.at(route).values[amount], side.km_h(route)
    for place, (segment, rest) in enumerate(zip(route, totals, strict=True)):
        for ends_m, amounts in pieces[segment]:
            shares = (ends_m / roads_of(side.network)[segment].length_m).clip(0, 1)
            if shares[1] > shares[0]:
                yield place, shares, amounts / (km_h[place] * (shares[1] - shares[0]))
                rest = rest - np.nan_to_num(amounts)
        yield place, np.array([0.0, 1.0]), rest / (np.nan if segment in gaps else km_h[place])
