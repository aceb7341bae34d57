"""A year's emissions as a sum of terms, each a table of simulated rates times a weight for each hour."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.compare.sides import Sums
from streamsvc.network.earth import Floats
from streamsvc.results.totals import COVERED, amounts_in, concatenated, summed
from streamsvc_drivers.frame import from_numpy


class Term(NamedTuple):
    rates: Sequence[pa.Table]  # for each seed, the amounts of an hour by segment
    weights: Floats  # for each hour of the year


def scaled(table: pa.Table, factor: float) -> pa.Table:
    amounts = {name: pc.multiply(table[name], float(factor)) for name in amounts_in(table)}
    return pa.table({name: table[name] for name in table.column_names} | amounts)


class Inventory:
    """No more is held than the terms, so an hour costs nothing until it is asked for."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms = [term for term in terms if term.weights.any() and any(map(len, term.rates))]
        self._weights = np.column_stack([term.weights for term in self._terms])

    @cached_property
    def annual(self) -> list[pa.Table]:
        """For each seed, by segment."""
        factors = self._weights.sum(axis=0)
        by_seed = zip(*(term.rates for term in self._terms), strict=True)
        return [summed(concatenated(map(scaled, tables, factors)), ["segment"]) for tables in by_seed]

    @cached_property
    def mean(self) -> pa.Table:
        """Of `annual` over the seeds."""
        return _mean(self.annual)

    @cached_property
    def _rates(self) -> dict[str, Floats]:
        """Means over the seeds by term and segment, with NaN where a term has no data or no row."""
        means = [Sums.of([_mean(term.rates)], "segment") for term in self._terms]
        place_of = {segment: place for place, segment in enumerate(self.mean["segment"].to_pylist())}
        rates = {name: np.full((len(means), len(place_of)), np.nan) for name in amounts_in(self.mean)}
        for term, (segments, values) in enumerate(means):
            places = [place_of[segment] for segment in segments]
            for name in values.keys() - {COVERED}:
                rates[name][term, places] = values[name][:, 0]
        return rates

    def course(self) -> pa.Table:
        """The network's amounts in each hour."""
        return pa.table({name: self._weights @ np.nansum(each, axis=1) for name, each in self._rates.items()})

    def hourly(self, amounts: Sequence[str], places: Sequence[int], hours: range) -> Iterator[pa.Array]:
        """For these rows of `mean`, hour by hour. Null where there is traffic, but none with data."""
        weights = self._weights[hours.start : hours.stop]
        has_traffic = weights @ np.nan_to_num(self._rates["vehicle_s"][:, places]) > 0
        for name in amounts:
            rates = self._rates[name][:, places]
            is_missing = has_traffic & (weights @ np.isfinite(rates) == 0)
            yield from_numpy((weights @ np.nan_to_num(rates)).ravel(), is_missing.ravel())


def _mean(seeds: Sequence[pa.Table]) -> pa.Table:
    return scaled(summed(concatenated(seeds), ["segment"]), 1 / len(seeds))
