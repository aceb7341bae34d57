"""A comparison as one HTML file."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamsvc.analysis.compare.changes import HEADER, Change, Comparison, Scope
from streamsvc.analysis.compare.difference_map import Lines, difference_map, lines_of, round_up
from streamsvc.analysis.reports.page import (
    Html,
    figure,
    key_figures,
    paragraph,
    section,
    tag,
    verdict,
    write_page,
)
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.network.lengths import SHORT_M
from streamsvc_models.quantities import quantity_of

LISTED, NAMED = 10, 3  # of the falls and of the rises, in the tables and on the map
TOP_QUANTILE = 0.99  # of the changes; the map's colours end there
_AT_A_GLANCE = ("co2_g", "nox_g", "pm_g", "brake_pm10_g", "distance_km", "vehicle_h")
_TRAFFIC = {
    "distance_km": ("Distance driven", "km"),
    "vehicle_h": ("Time on the road", "h"),
    "speed_km_h": ("Mean speed", "km/h"),
}


def write_report(path: Path, comparison: Comparison, scope: Scope, quantities: Sequence[str]) -> None:
    baseline, scenario = (side.name for side in comparison.sides)
    rows = list(comparison.total_rows())
    cautions = list(comparison.cautions())
    lines = lines_of(comparison.networks, comparison.by("segments", "vehicle_s"))
    where = ", ".join(scope.segments) or "The whole network"
    begin_s, end_s = comparison.extent_s
    write_page(
        path,
        f"{scenario} against {baseline}",
        f"{where}, from {begin_s:,.0f} to {end_s:,.0f} s. The baseline is {baseline}.",
        key_figures({_named(name)[0]: _toned(change) for name, change, _ in rows if name in _AT_A_GLANCE}),
        verdict("Read with care", None, cautions) if cautions else "",
        *(section(quantity_of(each).label, *_of_quantity(comparison, each, lines)) for each in quantities),
        section("All changes", _table(HEADER, [_total_row(*row) for row in rows])),
    )


def _named(column: str) -> tuple[str, str]:
    return _TRAFFIC.get(column) or (quantity_of(column).label, quantity_of(column).shown_unit)


def _signed(value: float | None) -> str:
    return "+" * (value is not None and value > 0) + figure(value)


def _toned(change: Change) -> Html:
    text = change.percent
    colour = {"-": "color:var(--c0)", "+": "color:var(--c1)"}.get(text[0], "")
    return tag("b", text, style=colour)


def _total_row(name: str, change: Change, per_km: Change | None) -> list[object]:
    return [", ".join(_named(name)), *map(figure, change), _toned(change), per_km.percent if per_km else ""]


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> Html:
    """All columns but the first hold figures."""

    def line(name: str, entries: Sequence[object]) -> Html:
        return tag("tr", tag(name, entries[0]), *(tag(name, entry, class_="number") for entry in entries[1:]))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="table")


def _change_table(title: str, unit: str, changes: dict[str, Change]) -> Html:
    rows = [
        [name, *map(figure, change), _signed(change.difference), _toned(change)]
        for name, change in changes.items()
    ]
    return _table([title, f"Baseline, {unit}", f"Scenario, {unit}", "Difference", "Change"], rows)


def _of_quantity(comparison: Comparison, quantity: str, lines: Lines) -> Iterator[Html]:
    label, own_unit = _named(quantity)
    unit, changes, ranked = _by_segment(comparison, quantity)
    differences = {
        name: value for name, change in changes.items() if (value := change.difference) is not None
    }
    ordered = sorted((name for name in ranked if differences.get(name)), key=differences.__getitem__)
    if lines and differences:
        sizes = [abs(differences[name]) for name in ordered]
        top = round_up(np.quantile(sizes, TOP_QUANTILE)) if sizes else 1
        yield difference_map(
            f"Change in {label}", unit, lines, differences, top, ordered[:NAMED] + ordered[::-1][:NAMED]
        )
    elif not lines:
        yield paragraph("For a map, give the road network with --network.")
    yield _over_time(comparison, quantity)
    for title, sign in (("Largest falls", -1), ("Largest rises", 1)):
        names = [name for name in ordered[::-sign][:LISTED] if sign * differences[name] > 0]
        if names:
            yield _change_table(title, unit, {_title(comparison, name): changes[name] for name in names})
    if all(side.categories for side in comparison.sides):
        yield _change_table("Vehicle category", own_unit, comparison.by("categories", quantity))


def _by_segment(comparison: Comparison, quantity: str) -> tuple[str, dict[str, Change], list[str]]:
    """The unit, the changes, and the segments fit to be ranked. Per km and hour, if lengths are known."""
    changes, places = comparison.by("segments", quantity), comparison.places
    lengths_km = {name: places[name]["length_m"] / 1000 for name in changes if name in places}
    if not lengths_km:
        return quantity_of(quantity).shown_unit, changes, list(changes)
    rates = {name: changes[name].per(comparison.hours).per(Change(km, km)) for name, km in lengths_km.items()}
    roads = [name for name in rates if places[name]["length_m"] >= SHORT_M and not places[name]["junction"]]
    return f"{quantity_of(quantity).shown_unit}/km/h", rates, roads or list(rates)


def _title(comparison: Comparison, segment: str) -> str:
    street = comparison.places.get(segment, {}).get("street")
    return f"{street} ({segment})" if street else segment


def _over_time(comparison: Comparison, quantity: str) -> Html:
    series = []
    for side, role in zip(comparison.sides, ("Baseline", "Scenario"), strict=True):
        begins_s, ends_s, amounts = (side.windows[name].to_numpy() for name in ("begin_s", "end_s", quantity))
        start_s = begins_s[0] if comparison.are_apart else comparison.extent_s[0]
        minutes, rates = ((begins_s + ends_s) / 2 - start_s) / 60, amounts / (ends_s - begins_s) * 3600
        gaps = np.flatnonzero(begins_s[1:] > ends_s[:-1] + 1e-4) + 1  # without traffic, nothing is emitted
        at = np.repeat(gaps, 2)
        edges_s = np.column_stack([ends_s[gaps - 1], begins_s[gaps]]).ravel()
        minutes, rates = np.insert(minutes, at, (edges_s - start_s) / 60), np.insert(rates, at, 0)
        series.append(Series(role, minutes, rates, "guide" if role == "Baseline" else "line"))
    label, unit = _named(quantity)
    return plot(f"{label} over time", "minutes from the start", f"{unit}/h", series)
