"""From sums to what is shown of them, for any places of one run or two. NaN is "no data"."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.analysis.compare.changes import Pair
from streamsvc.analysis.compare.paired import Paired
from streamsvc.analysis.compare.sides import Sums
from streamsvc.network.earth import Floats
from streamsvc.network.network import SHORT_M
from streamsvc.web.figures.timing import Time

Measure = Literal["km_h", "vehicle_km", "total"]
Columns = dict[str, NDArray[Any]]

_LITTLE_DRIVING_KM = 5 * SHORT_M / 1000  # on less, one standing vehicle gives any amount per km


def aligned(tables: Sequence[pa.Table], *labels: str) -> list[Sums]:
    """Each run's rows added up by these labels, under the same keys. Without labels, there is one key."""
    sums = [Sums.of([table], *labels) for table in tables]
    return sums if len(sums) == 1 else list(Pair.of(sums[0], sums[1])[:2])


def divided(values: Floats, divisors: Floats | float) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(divisors, 0), np.nan, values / divisors)


class Traffic(NamedTuple):
    """One run's sums for some places."""

    sums: Sums
    time: Time
    lengths_m: Floats | float = np.nan

    def of(self, amount: str) -> Floats:
        return self.sums.values[amount][:, 0]

    def measured(self, amounts: Floats, measure: Measure) -> Floats:
        if measure == "km_h":
            return divided(amounts, self.lengths_m / 1000 * self.time.hours)
        return divided(amounts, self.of("distance_km")) if measure == "vehicle_km" else amounts

    def is_telling(self, measure: Measure) -> NDArray[np.bool_]:
        """Whether there is enough road or driving to rank a place by this measure."""
        if measure == "vehicle_km":
            return self.of("distance_km") >= _LITTLE_DRIVING_KM
        return np.full(len(self.sums.keys), measure == "total") | np.greater_equal(self.lengths_m, SHORT_M)

    @property
    def speed_km_h(self) -> Floats:
        return divided(3600 * self.of("distance_km"), self.of("vehicle_s"))

    @property
    def vehicles(self) -> Floats:
        """Their mean number."""
        time_s = self.of("vehicle_s")
        is_too_little = np.where(time_s > 0, time_s, self.time.sampled_s) < self.time.least_vehicle_s
        return np.where(is_too_little, np.nan, divided(time_s, self.time.sampled_s))


def figures(sides: Sequence[Traffic], quantity: str, measure: Measure) -> Columns:
    """The levels of one run, or the changes from the first of two."""
    return levels(sides[0], quantity, measure) if len(sides) == 1 else changes(sides, quantity, measure)


def levels(traffic: Traffic, quantity: str, measure: Measure) -> Columns:
    amounts, distances_km = traffic.of(quantity), traffic.of("distance_km")
    values = traffic.measured(amounts, measure)
    return {
        "value": values,
        "standing": (measure == "vehicle_km") & (distances_km == 0) & (amounts > 0),
        "telling": traffic.is_telling(measure) & ~np.isnan(values),
        "amount": amounts,
        "per_h": divided(amounts, traffic.time.hours),
        "vehicles": traffic.vehicles,
        "speed_km_h": traffic.speed_km_h,
        "flow_per_h": traffic.measured(distances_km, "km_h"),
    }


def changes(sides: Sequence[Traffic], quantity: str, measure: Measure) -> Columns:
    """Each side is measured by its own time, length and distance."""
    before, after = sides
    old, new = (amounts[:, 0] for amounts in Pair(before.sums, after.sums).amounts(quantity))
    columns = change_of(before.measured(old, measure), after.measured(new, measure))
    is_telling = before.is_telling(measure) & after.is_telling(measure)
    return columns | {"telling": is_telling & ~np.isnan(columns["value"])}


def change_of(before: Floats, after: Floats) -> Columns:
    paired = Paired(before[:, None], after[:, None])
    return {"value": paired.differences[:, 0], "before": before, "after": after, "change": paired.pct / 100}


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]
