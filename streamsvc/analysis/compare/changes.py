"""What a variant changes against the baseline: in all, in zones, by segment and by kind of vehicle."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.analysis.compare.paired import Change, Paired, per_unit
from streamsvc.analysis.compare.sides import (
    Road,
    Routes,
    Side,
    Sums,
    differ_in_length,
    road_in,
    roads_of,
    united,
)
from streamsvc.network.earth import Floats
from streamsvc.results.totals import COVERED
from streamsvc_models.quantities import BY_COLUMN

SAME_DEMAND = 0.05  # a larger change in the distance driven is worth a warning
_SAME_COVERAGE = 0.01
# For each vehicle-second, since each step rounds each group's share to whole counts. Up to 9 were seen.
_ROUNDED_COUNTS_S = 20


def differs_in_demand(distance: Change) -> bool:
    return abs(distance.pct) > 100 * SAME_DEMAND


def on_demand(distance: Change) -> Iterator[str]:
    if differs_in_demand(distance):
        yield f"The distance driven differs by {distance.percent}. Compare per vehicle-km too."


def on_length(what: str, before_m: float, after_m: float) -> Iterator[str]:
    if differ_in_length(before_m, after_m):
        yield f"The {what} is {after_m:,.0f} m long, against the baseline's {before_m:,.0f} m."


class Pair(NamedTuple):
    """Both sides' sums, with the same keys."""

    before: Sums
    after: Sums
    false_discovery_rate: float | None = None  # if the keys are one family of tests

    @classmethod
    def of(cls, before: Sums, after: Sums, false_discovery_rate: float | None = None) -> "Pair":
        keys = sorted({*before.keys, *after.keys})
        return cls(before.at(keys), after.at(keys), false_discovery_rate)

    @property
    def keys(self) -> list[Any]:
        return self.before.keys

    def amounts(self, amount: str) -> tuple[Floats, Floats]:
        """Both sides', made equal where only rounding parts them, which shows in trace pollutants."""
        before, after = self.before.values[amount], self.after.values[amount]
        count = 1 / BY_COLUMN[amount].counts_per_unit if amount in BY_COLUMN else 0
        rounding = _ROUNDED_COUNTS_S * count * self.before.values["vehicle_s"]
        is_same = (np.abs(after - before) <= rounding).all(axis=1, keepdims=True)
        return before, np.where(is_same, before, after)

    def paired(self, amount: str) -> Paired:
        return Paired(*self.amounts(amount), self.false_discovery_rate)

    def changes(self, amount: str) -> dict[Any, Change]:
        return dict(zip(self.keys, self.paired(amount), strict=True))

    def change(self, amount: str, per: str | None = None, factor: float = 1) -> Change:
        """Of the only key."""
        before, after = (factor * each for each in self.amounts(amount))
        if per:
            before, after = per_unit([before, after], self.amounts(per))
        (change,) = Paired(before, after)
        return change

    def cautions(self) -> Iterator[str]:
        """Of the only key: what else than its driving makes the sides differ."""
        yield from on_demand(self.change("distance_km"))
        before, after = (float(sums.values[COVERED].mean()) for sums in (self.before, self.after))
        if abs(after - before) > _SAME_COVERAGE:
            yield (
                f"The share of the traffic with data goes from {before:.1%} to {after:.1%}, "
                "so a part of the change is only that."
            )


class TotalRow(NamedTuple):
    column: str
    change: Change
    per_km: Change | None = None


class Route(NamedTuple):
    pair: Pair
    before_m: float  # of those of its segments that each side's network has
    after_m: float

    @property
    def unlike_lengths(self) -> str:
        """Empty if they are alike."""
        if not differ_in_length(self.before_m, self.after_m):
            return ""
        return f"{self.after_m:,.0f} m against the baseline's {self.before_m:,.0f} m"


class Comparison:
    def __init__(self, baseline: Side, variant: Side, false_discovery_rate: float, routes: Routes) -> None:
        self.sides = self.baseline, self.variant = baseline, variant
        self.quantities = [name for name in baseline.quantities if name in variant.quantities]
        self.total = Pair(baseline.total, variant.total)
        self.segments = Pair.of(baseline.segments, variant.segments, false_discovery_rate)
        self.roads = roads_of(baseline.network) | roads_of(variant.network)
        self.routes = {name: self._route(set(segments)) for name, segments in routes.items()}

    def _route(self, segments: set[str]) -> Route:
        before_m, after_m = (np.nansum(side.lengths_m(sorted(segments))) for side in self.sides)
        return Route(Pair(self.baseline.within(segments), self.variant.within(segments)), before_m, after_m)

    @cached_property
    def zone_segments(self) -> dict[str, set[str]]:
        """A zone of either side holds for both. Rows name only those of its segments that had traffic."""
        return united(side.zones for side in self.sides)

    @cached_property
    def zones(self) -> dict[tuple[str, str], Pair]:
        """By name, and "inside" or "outside"."""
        return {
            (name, part): Pair(self.baseline.within(segments, inside), self.variant.within(segments, inside))
            for name, segments in self.zone_segments.items()
            for part, inside in (("inside", True), ("outside", False))
        }

    def by_kind(self, label: str) -> Pair | None:
        if not all(side.has_kind(label) for side in self.sides):
            return None
        return Pair.of(Sums.of(self.baseline.kinds, label), Sums.of(self.variant.kinds, label))

    def lengths_m(self, segments: Sequence[str]) -> tuple[Floats, Floats]:
        """On each side. The variant's holds for both, unless the road was made longer or shorter."""
        own = roads_of(self.baseline.network)
        before, after = (
            np.array([roads.get(name, Road()).length_m for name in segments]) for roads in (own, self.roads)
        )
        return np.where(differ_in_length(before, after), before, after), after

    @cached_property
    def is_ranked(self) -> NDArray[np.bool_]:
        """Which segments count as streets: not junctions and slivers, unless there is nothing else."""
        roads = (road_in(self.roads, name) for name in self.segments.keys)
        is_street = np.array([road.is_ranked if self.has_lengths else not road.is_junction for road in roads])
        return is_street if is_street.any() else ~is_street

    @cached_property
    def has_lengths(self) -> bool:
        return not self.roads.keys().isdisjoint(self.segments.keys)

    def street_changes(self, amount: str) -> Paired:
        """Per km and hour if there are lengths. A segment without one then has no data."""
        if not self.has_lengths:
            return self.segments.paired(amount)
        before, after = (
            amounts / (lengths_m[:, None] / 1000 * side.hours)
            for side, amounts, lengths_m in zip(
                self.sides, self.segments.amounts(amount), self.lengths_m(self.segments.keys), strict=True
            )
        )
        return Paired(before, after, self.segments.false_discovery_rate)

    def total_rows(self) -> Iterator[TotalRow]:
        for quantity in self.quantities:
            change = self.total.change(quantity)
            if quantity != "electricity_kwh" or np.nan_to_num([change.before, change.after]).any():
                yield TotalRow(quantity, change, self.total.change(quantity, per="distance_km"))
        yield TotalRow("distance_km", self.total.change("distance_km"))
        yield TotalRow("vehicle_h", self.total.change("vehicle_s", factor=1 / 3600))
        yield TotalRow("speed_km_h", self.total.change("distance_km", per="vehicle_s", factor=3600))

    @property
    def demand_differs(self) -> bool:
        return differs_in_demand(self.total.change("distance_km"))

    def cautions(self) -> Iterator[str]:
        yield from self.total.cautions()
        before_m, after_m = self.lengths_m(self.segments.keys)
        if len(rebuilt := np.flatnonzero((np.abs(before_m - after_m) > 0) & self.is_ranked)):
            named = ", ".join(
                [*(self.segments.keys[row] for row in rebuilt[:3]), *["…"] * (len(rebuilt) > 3)]
            )
            yield (
                f"The length differs for {len(rebuilt):,} of the segments ({named}). "
                "Their change in grams includes that, and their change per km does not."
            )
        for name, route in self.routes.items():
            if route.unlike_lengths:
                yield (
                    f"The route {name} is {route.unlike_lengths}, and its change includes that. "
                    "If a segment was split or renamed, list the ids of both networks."
                )
            if not np.nan_to_num(route.pair.amounts("vehicle_s")).any():
                yield f"The route {name} has no traffic on either side."
        abandoned, new = self._one_sided_shares()
        if max(abandoned, new) > SAME_DEMAND:
            yield (
                f"{max(abandoned, new):.0%} of one side's distance is on segments that the other does not "
                "use. Unless traffic was moved, check that both have the same network and --merge-junctions."
            )
        if abandoned > _SAME_COVERAGE and self._has_zone_from_rows:
            yield "Segments that only the baseline uses may lie in a zone, and are counted as outside."

    def _one_sided_shares(self) -> list[float]:
        """Of each side's distance, on segments where the other has none."""
        before, after = (sums.values["distance_km"].sum(axis=1) for sums in self.segments[:2])
        return [own[other == 0].sum() / (own.sum() or 1) for own, other in ((before, after), (after, before))]

    @property
    def _has_zone_from_rows(self) -> bool:
        own = self.variant.zones.keys() - self.baseline.zones.keys()
        return not all(map(self.variant.stated_zones.get, own))
