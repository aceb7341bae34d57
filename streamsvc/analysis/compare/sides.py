"""One scenario's sums for each of its seeds."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from streamsvc.analysis.compare.sources import KINDS, PIECE, Source
from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.network.network import SHORT_M, Network, lengths_m_of
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.pipeline.trust import Shares
from streamsvc.pipeline.zones import OVERLAP
from streamsvc.results.totals import COVERED, DATA_TIMES, TIMES, RunningSums, amounts_in, concatenated, summed

ALL_TIME_S = (-math.inf, math.inf)
Zones = Mapping[str, Collection[str]]  # the segments of each
Routes = Mapping[str, Sequence[str]]  # the same, in driving order
_SAME_LENGTH = 0.01


def united(several: Iterable[Zones]) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for zones in several:
        for name, segments in zones.items():
            found.setdefault(name, set()).update(segments)
    return dict(sorted(found.items()))


class Sums(NamedTuple):
    """For each amount and `covered_share`, a row for each key and a column for each seed."""

    keys: list[Any]  # a label's values, or tuples of those of several
    values: dict[str, Floats]

    @classmethod
    def of(cls, seeds: Sequence[pa.Table], *labels: str) -> "Sums":
        """Where a seed had no traffic, it emitted nothing. Where it had no data, the value is NaN."""
        tables = [summed(table, labels) for table in seeds]
        keys_of_seeds = [_keys(table, labels) for table in tables]
        keys = sorted({key for each in keys_of_seeds for key in each})
        row_of = {key: row for row, key in enumerate(keys)}
        values = {name: np.zeros((len(keys), len(seeds))) for name in shared_amounts(tables)}
        values[COVERED] = np.ones((len(keys), len(seeds)))
        for seed, (table, own_keys) in enumerate(zip(tables, keys_of_seeds, strict=True)):
            rows = [row_of[key] for key in own_keys]
            for name, matrix in values.items():
                matrix[rows, seed] = table[name].to_numpy()
        return cls(keys, values)

    def at(self, keys: Sequence[Any]) -> "Sums":
        row_of = {key: row for row, key in enumerate(self.keys)}
        rows = [row_of.get(key, -1) for key in keys]
        values = {
            name: np.pad(matrix, ((0, 1), (0, 0)), constant_values=name == COVERED)[rows]
            for name, matrix in self.values.items()
        }
        return Sums(list(keys), values)


def _keys(table: pa.Table, labels: Sequence[str]) -> list[Any]:
    columns = [table[label].to_pylist() for label in labels] or [[""]]
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))


def shared_amounts(tables: Sequence[pa.Table]) -> list[str]:
    return [name for name in amounts_in(tables[0]) if all(name in each.column_names for each in tables)]


@dataclass(frozen=True)
class Year:
    """A variant's annual inventory. Amounts are named as in window rows."""

    totals: Sequence[pa.Table]  # for each seed: `segment`, `vehicle_s`, `distance_km` and the amounts
    course: pa.Table  # the network's mean over the seeds: a row for each hour from 1 January on, with amounts
    # The network's annual amounts by cause, such as "cold starts", and then by column.
    causes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


class Road(NamedTuple):
    street: str = ""
    is_junction: bool = False
    length_m: float = math.nan

    @property
    def is_ranked(self) -> bool:
        return self.length_m >= SHORT_M and not self.is_junction


def road_in(roads: Mapping[str, Road], segment: str) -> Road:
    """Without a network, only SUMO's colon tells a junction's interior."""
    return roads.get(segment) or Road(is_junction=segment.startswith(":"))


def differ_in_length(before_m: ArrayLike, after_m: ArrayLike) -> NDArray[np.bool_]:
    return np.abs(np.subtract(before_m, after_m)) > np.multiply(_SAME_LENGTH, after_m)


def roads_of(network: Network | None) -> dict[str, Road]:
    return network.derived(_roads) if network else {}


def _roads(network: Network) -> dict[str, Road]:
    streets, junctions = (network.segments[column].to_pylist() for column in ("street", "junction"))
    return {
        name: Road(street, is_junction, length_m or math.nan)
        for (name, length_m), street, is_junction in zip(
            lengths_m_of(network).items(), streets, junctions, strict=True
        )
    }


@dataclass
class Side:
    name: str
    places: Sequence[pa.Table]  # for each seed, by segment, and by zone and piece where there are any
    network: Network | None
    hours: float  # by which rates are divided
    kinds: Sequence[pa.Table] = ()  # for each seed, by those of `KINDS` that the rows have
    windows: pa.Table = field(default_factory=lambda: pa.table({}))  # the whole network's mean over the seeds
    year: Year | None = None
    stated_zones: Zones = field(default_factory=dict)
    trust: Shares = field(default_factory=dict)

    @cached_property
    def total(self) -> Sums:
        return Sums.of(self.places)

    @cached_property
    def segments(self) -> Sums:
        return Sums.of(self.places, "segment")

    @cached_property
    def pieces(self) -> Sums:
        """By segment, `from_m` and `to_m`. What has no position is in none."""
        if not _all_have(self.places, *PIECE):
            return Sums([], self.segments.at([]).values)
        placed = [each.filter(pc.less(each["from_m"], each["to_m"])) for each in self.places]
        return Sums.of(placed, "segment", *PIECE)

    @cached_property
    def zones(self) -> dict[str, set[str]]:
        zones = united([self.stated_zones])
        for table in (each for each in self.places if "zone" in each.column_names):
            for label, segment in _keys(table, ["zone", "segment"]):
                for zone in [label] if label in zones else filter(None, label.split(OVERLAP)):
                    zones.setdefault(zone, set()).add(segment)
        return zones

    def within(self, segments: Collection[str], inside: bool = True) -> Sums:
        chosen = pa.array(list(segments), pa.string())
        return Sums.of(
            [each.filter(pc.equal(pc.is_in(each["segment"], chosen), inside)) for each in self.places]
        )

    def has_kind(self, label: str) -> bool:
        return bool(self.kinds) and _all_have(self.kinds, label)

    @property
    def seeds(self) -> int:
        return len(self.places)

    @property
    def quantities(self) -> list[str]:
        return [name for name in self.total.values if name not in (*TRAFFIC, COVERED)]

    @property
    def covered_share(self) -> float:
        return float(self.total.values[COVERED].mean())

    @property
    def extent_s(self) -> tuple[float, float]:
        return self.windows["data_begin_s"][0].as_py(), self.windows["data_end_s"][-1].as_py()

    def lengths_m(self, segments: Iterable[str]) -> Floats:
        """NaN for those that the network lacks."""
        roads = roads_of(self.network)
        return np.array([roads.get(name, Road()).length_m for name in segments])

    def km_h(self, segments: Sequence[str]) -> Floats:
        """What turns each segment's amounts into rates. NaN without a length."""
        return self.lengths_m(segments) / 1000 * self.hours

    def without_length(self, segments: Sequence[str]) -> list[str]:
        return [name for name, km_h in zip(segments, self.km_h(segments), strict=True) if math.isnan(km_h)]


def _all_have(tables: Sequence[pa.Table], *labels: str) -> bool:
    return all(label in table.column_names for table in tables for label in labels)


def read_side(
    name: str,
    sources: Sequence[Source],
    network: Network | None,
    period_s: tuple[float, float] = ALL_TIME_S,
    is_chosen: Callable[[str], bool] | None = None,
) -> Side:
    """There is a source for each seed. The side's hours are those that its rows cover."""
    places, kinds, windows = zip(*(_summed(each, period_s, is_chosen) for each in sources), strict=True)
    side = Side(name, places, network, math.nan, kinds, _mean_course(windows))
    side.hours = (side.extent_s[1] - side.extent_s[0]) / 3600
    return side


def _summed(
    source: Source, period_s: tuple[float, float], is_chosen: Callable[[str], bool] | None
) -> list[pa.Table]:
    groupings = [("segment", "zone", *PIECE), KINDS, TIMES]
    sums = list(map(RunningSums, groupings))
    for rows in source.windows():
        rows = rows.filter(
            pc.and_(pc.greater_equal(rows["begin_s"], period_s[0]), pc.less_equal(rows["end_s"], period_s[1]))
        )
        if is_chosen:
            chosen = list(filter(is_chosen, rows["segment"].unique().to_pylist()))
            rows = rows.filter(pc.is_in(rows["segment"], pa.array(chosen, pa.string())))
        for each in sums:
            each.add(rows)
    if not sums[0]:
        where = " on the chosen segments" if is_chosen else ""
        when = "" if period_s == ALL_TIME_S else " in the time that is compared"
        raise StreamsvcError(f"{source.name} has no traffic{where}{when}")
    return [
        each.by(*(label for label in labels if label in rows.column_names))
        for each, labels in zip(sums, groupings, strict=True)
    ]


def _mean_course(seeds: Sequence[pa.Table]) -> pa.Table:
    """Each window with the part of it that any seed covers."""
    rows, bounds = concatenated(seeds), ["begin_s", "end_s"]
    sums = summed(rows, bounds)
    covered = rows.group_by(bounds).aggregate(list(zip(DATA_TIMES, ("min", "max"), strict=True)))
    covered = covered.sort_by([(name, "ascending") for name in bounds])
    times = [*(sums[name] for name in bounds), covered["data_begin_s_min"], covered["data_end_s_max"]]
    means = {name: pc.divide(sums[name], len(seeds)) for name in amounts_in(sums)}
    return pa.table(dict(zip(TIMES, times, strict=True)) | means)
