"""The tables and charts of which a comparison's report is made."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.layers import lines_in
from streamsvc.analysis.compare.paired import Change, margin
from streamsvc.analysis.compare.profiles import profile
from streamsvc.analysis.compare.sides import Road, Side, Sums, roads_of
from streamsvc.analysis.compare.text import INTERVAL, mean_text
from streamsvc.analysis.reports.maps import Lines, round_up, segment_map
from streamsvc.analysis.reports.page import Html, figure, figure_table, paragraph, tag
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.network.earth import Floats, cell_outline
from streamsvc.results.totals import DATA_TIMES
from streamsvc_models.quantities import quantity_of

NAMED = 3  # of the falls and of the rises, on the map
TOP_QUANTILE = 0.99  # of the streets' values; the map's colours end there
_TRAFFIC = {
    "distance_km": ("Distance driven", "km"),
    "vehicle_h": ("Time on the road", "h"),
    "speed_km_h": ("Mean speed", "km/h"),
}
_M_PER_DEGREE = 111_195
_NO_MAP = "For a map, give the road network with --network."


def named(column: str) -> tuple[str, str]:
    """The label and the unit."""
    return _TRAFFIC.get(column) or (quantity_of(column).label, quantity_of(column).shown_unit)


def handy_unit(unit: str, size: float) -> tuple[str, float]:
    """A unit in which amounts of this size are easily read, and the factor that leads to it."""
    larger = {"g": ("kg", "t"), "kWh": ("MWh", "GWh")}.get(unit, ())
    steps = sum(abs(size) >= least for least in (1e4, 1e7)[: len(larger)])
    return (unit, *larger)[steps], 1000.0**-steps


def toned(change: Change) -> Html:
    """Grey if it may be chance."""
    tone = "unclear" if change.changed is False else {"-": "fall", "+": "rise"}.get(change.percent[0], "")
    return tag("b", change.percent, class_=tone)


def with_interval(change: Change) -> Html:
    interval = change.interval.replace("% to", " to")
    return tag("span", toned(change), tag("small", interval) if interval else "")


def change_table(title: str, unit: str, changes: Mapping[str, Change]) -> Html:
    sizes = np.nan_to_num([change[:2] for change in changes.values()])
    unit, factor = handy_unit(unit, np.abs(sizes).max())
    has_intervals = any(change.changed is not None for change in changes.values())
    rows = [
        [name, factor * each.before, factor * each.after]
        + ([] if has_intervals else ["+" * (each.difference > 0) + figure(factor * each.difference)])
        + [toned(each), *[each.interval] * has_intervals]
        for name, each in changes.items()
    ]
    last = ["Change", INTERVAL] if has_intervals else ["Difference", "Change"]
    return figure_table([title, f"Baseline, {unit}", f"Scenario, {unit}", *last], rows)


def all_changes(comparison: Comparison) -> Html:
    has_intervals, rows = comparison.baseline.seeds > 1, []
    for column, change, per_km in comparison.total_rows():
        label, unit = named(column)
        unit, factor = handy_unit(unit, change.before)
        means = factor * change.before, factor * change.after
        last = [toned(change), *[change.interval] * has_intervals, with_interval(per_km) if per_km else ""]
        rows.append([f"{label}, {unit}", *means, *last])
    header = ["Whole network", "Baseline", "Scenario", "Change", *[INTERVAL] * has_intervals]
    return figure_table([*header, "Per vehicle-km"], rows)


def totals_table(sides: Sequence[Side], columns: Iterable[str]) -> Html:
    return sums_table("Whole network", [(side.name, side.total) for side in sides], columns)


def sums_table(title: str, rows: Sequence[tuple[str, Sums]], columns: Iterable[str]) -> Html:
    names, sums = zip(*rows, strict=True)
    header, cells = [title], [list(names)]
    for column in columns:
        label, unit = named(column)
        unit, factor = handy_unit(unit, sums[0].values[column].mean())
        header.append(f"{label}, {unit}")
        cells.append([_stacked(mean_text(each.values[column], factor)) for each in sums])
    note = tag("p", f"After ± stands the {INTERVAL} of each total.", class_="note")
    has_intervals = sums[0].values["vehicle_s"].size > 1
    return tag("div", figure_table(header, zip(*cells, strict=True)), note if has_intervals else "")


def _stacked(text: str) -> Html:
    mean, sign, spread = text.partition("±")
    return tag("span", mean, tag("small", sign + spread) if sign else "")


def _title(segment: str, roads: Mapping[str, Road]) -> str:
    street = roads.get(segment, Road()).street
    return f"{street} ({segment})" if street else segment


def _top(values: Iterable[float]) -> float:
    sizes = [abs(value) for value in values if value]
    return round_up(np.quantile(sizes, TOP_QUANTILE)) if sizes else 1


def street_changes(comparison: Comparison, quantity: str, listed: int, whose: str = "") -> Iterator[Html]:
    """The difference map, and the largest falls and rises. Neither shows what may be chance.

    `whose` ends the title of a map that stands alone.
    """
    (label, unit), segments = named(quantity), comparison.segments.keys
    unit += "/km/h" * comparison.has_lengths
    changes = dict(zip(segments, comparison.street_changes(quantity), strict=True))
    differences = {
        name: 0 if change.changed is False or change.pct == 0 else change.difference
        for name, change in changes.items()
        if not math.isnan(change.difference)
    }
    ranked = (name for name, is_ranked in zip(segments, comparison.is_ranked, strict=True) if is_ranked)
    ordered = sorted(filter(differences.get, ranked), key=differences.__getitem__)
    if not (lines := lines_of(comparison.sides, segments)):
        yield paragraph(_NO_MAP)
    elif differences:
        yield segment_map(
            f"Change in {label}{whose}",
            unit,
            lines,
            differences,
            _top(differences[name] for name in ordered or differences),
            named=ordered[:NAMED] + ordered[::-1][:NAMED],
            grey="no clear change" if comparison.baseline.seeds > 1 else "no change",
            zone=set().union(*comparison.zone_segments.values()),
        )
    for title, sign in (("Largest falls", -1), ("Largest rises", 1)):
        if names := [name for name in ordered[::-sign][:listed] if sign * differences[name] > 0]:
            rows = {_title(name, comparison.roads): changes[name] for name in names}
            yield change_table(f"{title} in {label}", unit, rows)


def street_levels(side: Side, quantity: str, listed: int) -> Iterator[Html]:
    """A map of one side's own rates, and the streets with the highest."""
    (label, unit), (segments, values), roads = named(quantity), side.segments, roads_of(side.network)
    amounts = dict(zip(segments, values[quantity], strict=True))
    means = zip(segments, values[quantity].mean(axis=1) / side.km_h(segments), strict=True)
    rates = {name: rate for name, rate in means if not math.isnan(rate)}
    if not (rates and (lines := lines_of([side], segments))):
        return
    ranked = [name for name in rates if roads[name].is_ranked] or list(rates)
    highest = sorted(ranked, key=rates.__getitem__, reverse=True)
    title, top = f"{label} in {side.name}", _top(map(rates.__getitem__, ranked))
    yield segment_map(title, f"{unit}/km/h", lines, rates, top, named=highest[:NAMED], is_signed=False)
    if not listed:
        return
    total_unit, factor = handy_unit(unit, amounts[highest[0]].mean())
    yield figure_table(
        [f"Highest {label}", "Length, m", f"{unit}/km/h", f"Total, {total_unit}"],
        (
            [
                _title(name, roads),
                round(roads[name].length_m),
                rates[name],
                mean_text(amounts[name][None], factor),
            ]
            for name in highest[:listed]
        ),
    )


def lines_of(sides: Sequence[Side], segments: Iterable[str]) -> Lines:
    """The roads of the networks that share the last one's plane, or else the cells among the segments."""
    networks = [side.network for side in sides if side.network]
    lines: Lines = {}
    for network in (each for each in networks if each.projection == networks[-1].projection):
        roads = set(network.segments.filter(network.segments["motor_traffic"])["segment"].to_pylist())
        lines |= {name: line for name, line in lines_in(network).items() if name in roads}
    if not networks and (rings := {name: ring for name in segments if (ring := cell_outline(name))}):
        squeeze = math.cos(math.radians(next(iter(rings.values()))[0][1]))
        lines = {name: np.array(ring) * (squeeze, 1) * _M_PER_DEGREE for name, ring in rings.items()}
    return lines


def over_time(sides: Sequence[Side], quantity: str) -> Html:
    begins_s, ends_s = zip(*(side.extent_s for side in sides), strict=True)
    starts_s = begins_s if max(begins_s) >= min(ends_s) else [min(begins_s)] * len(sides)
    series = [
        Series(role, *_course(side, quantity, start_s), "guide" if role == "Baseline" else "line")
        for side, role, start_s in zip(sides, ("Baseline", "Scenario"), starts_s, strict=True)
    ]
    label, unit = named(quantity)
    return plot(f"{label} over time", "minutes from the start", f"{unit}/h", series)


def _course(side: Side, quantity: str, start_s: float) -> tuple[Floats, Floats]:
    begins_s, ends_s, amounts = (side.windows[name].to_numpy() for name in (*DATA_TIMES, quantity))
    minutes, rates = ((begins_s + ends_s) / 2 - start_s) / 60, amounts / (ends_s - begins_s) * 3600
    gaps = np.flatnonzero(begins_s[1:] > ends_s[:-1] + 1e-4) + 1  # without traffic, nothing is emitted
    at = np.repeat(gaps, 2)
    edges_s = np.column_stack([ends_s[gaps - 1], begins_s[gaps]]).ravel()
    return np.insert(minutes, at, (edges_s - start_s) / 60), np.insert(rates, at, 0)


def along_route(title: str, sides: Sequence[Side], route: Sequence[str], quantity: str) -> Html:
    """The last side's rates, beside the baseline's if that is given too.

    The band is then the interval of their difference, so it holds the baseline where that may be chance.
    """
    bounds_m, rates, starts_m = profile(sides, route, quantity)
    steps_m = np.repeat(bounds_m, 2)[1:-1]
    means = [np.repeat(each.mean(axis=1), 2) for each in rates]
    series = [
        Series(side.name, steps_m, mean, "guide") for side, mean in zip(sides[:-1], means, strict=False)
    ]
    if sides[0].seeds > 1:
        half = np.repeat(margin(rates[-1] - sum(rates[:-1])), 2)
        lower = np.maximum(means[-1] - half, np.minimum(means[-1], 0))
        label = INTERVAL + " of the change" * (len(sides) > 1)
        x, y = _band(steps_m, lower, means[-1] + half)
        series.append(Series(label, x, y, "band"))
    series.append(Series(sides[-1].name, steps_m, means[-1]))
    x_label = f"along the route of {bounds_m[-1]:,.0f} m, with each segment's id at its beginning"
    names = list(zip(starts_m, route, strict=True))
    return plot(title, x_label, f"{named(quantity)[1]}/km/h", series, from_zero=True, x_names=names)


def _band(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """An outline for each stretch with data, and NaN after it."""
    outlines = [np.empty((2, 0))]
    for rows in np.split(np.arange(len(x)), np.flatnonzero(np.diff(np.isnan(upper))) + 1):
        outlines.append(
            np.array([[*x[rows], *x[rows[::-1]], np.nan], [*upper[rows], *lower[rows[::-1]], np.nan]])
        )
    return np.hstack(outlines)
