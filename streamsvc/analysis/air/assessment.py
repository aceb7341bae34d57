"""One variant's air: at the named receptors in full, and on a grid as statistics only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.analysis.air.calendar import HOUR_S, local_hours, span_text, years_of
from streamsvc.analysis.air.judging import SUBSTANCES, Basis, Judge, Mean
from streamsvc.analysis.air.request import Prepared
from streamsvc.analysis.air.shares import LEVELS, Shares
from streamsvc.analysis.air.verdicts import ON_THE_ROAD, Finding
from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.results.air import totals
from streamsvc.results.air.inputs.weather import Hours
from streamsvc.results.air.layout import Receptors
from streamsvc.results.air.loads import NOTED_SHARE, NOX, OR_ANOTHER, Loads
from streamsvc.results.air.site import Site
from streamsvc.results.totals import Numbers
from streamsvc_models.air.limits import LIMITS, POLLUTANTS, Limit

HELD_VALUES = 2_000_000  # receptors times hours or places, worked on at a time
MOST_HOURLY_ROWS = 10_000_000
MOST_LACKING = 0.05  # of the emissions, if a limit is to count as met; our assumption
NO_EMISSIONS = -1  # in place of an hour's period


class Points(NamedTuple):
    """Receptors with their results."""

    receptors: Receptors
    canyon: list[str]
    nearest_segment: list[str]
    road_distance_m: Floats
    means: dict[str, Mean]
    findings: dict[Limit, Finding]


@dataclass
class Assessment:
    prepared: Prepared
    loads: Loads
    used: Numbers  # those of the prepared hours that have emissions
    weights: Floats | Numbers  # for each of those
    basis: Basis
    notes: list[str]  # those that can change a verdict come first
    unplaced_share: float  # of the NOx
    facts: dict[str, str] = field(default_factory=dict)  # for the report, of where the emissions come from
    uses_annual_no2: bool = False
    named: Points | None = None
    grid: Points | None = None
    hourly: list[dict[str, NDArray[np.float32]]] = field(default_factory=list)  # by groups of `named`
    shares: dict[str, list[pa.Table]] = field(default_factory=lambda: {level: [] for level in LEVELS})

    @property
    def hours(self) -> Hours:
        given = self.prepared.hours
        return given._replace(begin_s=given.begin_s[self.used], weather=given.weather.take(self.used))

    @property
    def local_hours(self) -> Numbers:
        return local_hours(self.prepared.hours.begin_s[self.used], self.prepared.hours.utc_offset_h)

    @property
    def span(self) -> str:
        hours = self.hours
        return span_text(hours.begin_s[0], hours.begin_s[-1] + HOUR_S, hours.utc_offset_h)


def assess(
    prepared: Prepared,
    loads: Loads,
    weights: Floats | Numbers,
    notes: Sequence[str] = (),
    basis: Basis = Basis(),  # noqa: B008
) -> Assessment:
    """`weights` mixes the periods of the loads for each of the prepared hours, or names each one's period.

    An hour whose emissions are not known has NaN, or `NO_EMISSIONS`. `notes` are about the emissions.
    """
    used = np.flatnonzero(weights != NO_EMISSIONS if weights.ndim == 1 else np.isfinite(weights).all(axis=1))
    if prepared.hours.weather.is_missing[used].all():
        weather = prepared.request.files.get("weather", "the weather")
        raise StreamsvcError(f"{weather} has no wind in any of the hours with emissions")
    weights = weights[used]
    found = Assessment(prepared, loads, used, weights, basis, [], _unplaced(prepared.site, loads, weights))
    if count := len(prepared.site.receptors.names):
        keeps_hours = count * len(used) <= MOST_HOURLY_ROWS
        found.named = joined([_named(found, *each, keeps_hours) for each in _named_sites(found)])
        if not keeps_hours:
            found.notes.append(
                f"no hourly table is written, as it would have over {MOST_HOURLY_ROWS:,} rows; "
                "name fewer receptors for one"
            )
    if prepared.grid:
        found.grid = joined([_points(found, *each)[0] for each in _sites(found, prepared.grid)])
    found.notes = list(dict.fromkeys([*loads.notes, *found.notes, *notes, *prepared.notes, *_remarks(found)]))
    return found


def _unplaced(site: Site, loads: Loads, weights: Floats | Numbers) -> float:
    """The share of the NOx. With the wrong network, the air would otherwise be clean and meet every limit."""
    if not len(placed := np.unique(site.roads(loads.places).place)):
        raise StreamsvcError(
            "none of the emissions' segments is a road of the network; give the one that they were made on"
        )
    hours = np.bincount(weights, minlength=len(loads.rates)) if weights.ndim == 1 else weights.sum(axis=0)
    nox_g = hours @ np.nan_to_num(loads.rates[:, :, NOX])
    return float(np.delete(nox_g, placed).sum() / (nox_g.sum() or 1))


def _lacks(found: Assessment, pollutant: str, nearest_segments: list[str]) -> NDArray[np.object_]:
    """For each receptor, what is missing of the emissions, if that matters."""
    name, title = ("nox", "NOx") if pollutant == "no2" else (pollutant, POLLUTANTS[pollutant])
    lacking = found.loads.lacking_shares.get(name, 0.0)
    doubt = OR_ANOTHER * (name in found.loads.unsure)
    share, cause = max(
        (found.unplaced_share, f"{found.unplaced_share:.0%} of the NOx is on no road of the network"),
        (lacking, f"up to {lacking:.0%} of the vehicle time has no data for {title}{doubt}"),
    )
    lacks = np.full(len(nearest_segments), found.basis.lack or cause * (share >= MOST_LACKING), object)
    if NOTED_SHARE < share < MOST_LACKING:  # little of a town's emissions may be all of one street's
        emits = (found.loads.rates[:, :, NOX] > 0).any(axis=0)
        emitting = set(found.loads.places["segment"].filter(emits).to_pylist())
        lacks[[each not in emitting for each in nearest_segments]] = (
            f"the nearest road has no emissions, and {cause}"
        )
    return lacks


def _sites(found: Assessment, receptors: Receptors) -> Iterator[tuple[Site, int]]:
    """A site for each group of the receptors, with their number. The canyons' own come after them."""
    prepared = found.prepared
    step = max(HELD_VALUES // max(len(found.used), len(found.loads.places)), 1)
    for first in range(0, len(receptors.names), step):
        part = _sliced(receptors, slice(first, first + step))
        yield Site(prepared.network, part, prepared.canyons, prepared.request), len(part.names)


def _named_sites(found: Assessment) -> Iterator[tuple[Site, int]]:
    """The last one counts with the canyons' receptors."""
    site, own = found.prepared.site, found.prepared.own_receptors
    left = len(own.names) if own else 0
    for site, count in _sites(found, own) if own else ():
        if left := left - count:
            yield site, count
    yield site, len(site.receptors.names)


def _sliced(receptors: Receptors, part: slice) -> Receptors:
    return Receptors(receptors.names[part], receptors.x_m[part], receptors.y_m[part], receptors.z_m[part])


def _named(found: Assessment, site: Site, count: int, keeps_hours: bool) -> Points:
    points, series, by_place_ug_m3 = _points(found, site, count, shares=True)
    shares = Shares(found.prepared.network, found.loads.places)
    for level, table in shares.tables(points.receptors.names, by_place_ug_m3, points.means):
        found.shares[level].append(table)
    if keeps_hours:
        found.hourly.append({name: series[name].astype(np.float32) for name in totals.COLUMNS})
    return points


def _points(
    found: Assessment, site: Site, count: int, shares: bool = False
) -> tuple[Points, dict[str, Floats], Any]:
    """Of the site's first receptors, with their hourly series and perhaps what each place adds."""
    weather, backdrop = found.hours.weather, found.prepared.backdrop
    background = backdrop.background.take(found.used) if backdrop else None
    is_hourly = bool(backdrop and backdrop.is_hourly)
    increments = site.disperse(found.loads, weather, found.weights, shares)
    found.notes += increments.notes
    series = totals.concentrations(increments, weather, background)
    series["primary_no2_ug_m3"] = increments.primary_no2_ug_m3
    series = {name: values[:, :count] for name, values in series.items()}
    judge = Judge(series, found.local_hours, background, is_hourly, found.basis)
    means, distances_m = judge.means(), site.road_distance_m[:count]
    lacks = {name: _lacks(found, name, site.nearest_segment[:count]) for name in POLLUTANTS}
    findings = {
        limit: each.at_least(lacks[limit.pollutant]).withheld(distances_m < 0, ON_THE_ROAD)
        for limit, each in judge.findings().items()
    }
    found.uses_annual_no2 = judge.uses_annual_no2
    if not is_hourly:  # an annual mean says nothing of a single hour
        unknown = np.full_like(series["nox_ug_m3"], np.nan)
        series |= dict.fromkeys(["road_no2_ug_m3", *(f"{name}_ug_m3" for name in SUBSTANCES)], unknown)
    receptors = _sliced(site.receptors, slice(count))
    points = Points(
        receptors, site.canyon_of[:count], site.nearest_segment[:count], distances_m, means, findings
    )
    return points, series, increments.by_place_ug_m3


def joined(parts: Sequence[Any]) -> Any:
    """Results of one form for several groups of receptors, as one."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: joined([each[key] for each in parts]) for key in first}
    if isinstance(first, tuple):
        return type(first)(*map(joined, zip(*parts, strict=True)))
    return [item for each in parts for item in each] if isinstance(first, list) else np.concatenate(parts)


def _remarks(found: Assessment) -> Iterator[str]:
    if not (points := found.named or found.grid):
        return
    if found.uses_annual_no2 and np.isfinite(points.means["no2"].total_ug_m3).any():
        yield "NO2 is from a formula for annual means, and not from each hour's chemistry"
    if np.isfinite(points.means["pm10"].road_ug_m3).any():
        yield (
            "PM10 and PM2.5 hold exhaust and wear, but no dust that the traffic stirs up from the road. PM10 "
            "is therefore too low, and that it meets a limit says less than for NO2"
        )
    if found.loads.places["from_m"].null_count == len(found.loads.places):
        yield (
            "the emissions have no pieces, so a queue's exhaust is spread over its whole segment. A mean may "
            "be 30 % off for that, and is too low near stop lines; compute them with --piece 20"
        )
    if found.named and (count := int((found.named.road_distance_m < 0).sum())):
        example = found.named.receptors.names[int(np.argmin(found.named.road_distance_m))]
        yield f"receptors on a carriageway are not judged: {example}" + f" and {count - 1} more" * (count > 1)
    if found.grid:
        yield "a grid may miss the worst air, which is at the kerb and in canyons; put receptors there"
    years = years_of(found.local_hours)
    if len(years) > 1:
        yield "the means are over all years, but each calendar year is judged alone, and the worst is given"
    elif "/" in years[0].name and any(points.findings[each].year_share[0] > 0.5 for each in LIMITS):
        yield "the limits are for calendar years, and these hours, which lie in two, are judged as one year"
