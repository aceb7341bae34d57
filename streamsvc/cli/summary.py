"""What `run` says when it is done."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from streamsvc.analysis.crosscheck import QUANTITIES, CrossCheck, Pair
from streamsvc.analysis.noise import deviations_g
from streamsvc.analysis.offline import Outcome
from streamsvc.analysis.reports.page import aligned, figure
from streamsvc.pipeline import chance, trust
from streamsvc.pipeline.cold_starts import cold_share
from streamsvc.pipeline.places import UNASSIGNED_NAME
from streamsvc.pipeline.subtotals import TRAFFIC, TRAFFIC_LABELS
from streamsvc.results.totals import RunningSums, Totals, in_units
from streamsvc.settings import Settings
from streamsvc_models.quantities import SYMBOLS, USUAL

WORST_SEGMENTS = 5
NAMED_CLASSES = 4
CHANCE_NOTE = (
    "classes were drawn by the vehicles' ids, so totals are partly chance: ±{} (one standard deviation){}; "
    "--mix mean has no such noise"
)
STREET_VEHICLES = 100
_RANKED = ("co2_g", "nox_g", "distance_km")
_EVENTS = {
    "capped": "samples asked for more than the engine's full load, and were capped at it",
    "outside_matrix": "samples lay outside the EMPA matrix's measured region, and were clamped to it",
}


class Summary:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._by_label = {name: RunningSums([name]) for name in TRAFFIC_LABELS}
        self._by_segment = RunningSums(["segment"])
        self._totals = Totals()

    def add(self, subtotals: pa.Table) -> None:
        self._totals.add(subtotals)
        self._by_segment.add(in_units(subtotals.select(["segment", "vehicle_s", *_RANKED])))
        for name in self._by_label.keys() & subtotals.column_names:
            self._by_label[name].add(in_units(subtotals.select([name, "vehicle_s", *_RANKED])))

    def text(self, outcome: Outcome) -> str:
        totals = _totals(self._totals.overall(), outcome)
        sections = (
            totals,
            _categories(self._totals),
            *map(self._split, self._by_label),
            self._worst(),
            _trust(outcome),
            _skipped(outcome),
            _notes(outcome, [*self._cold_starts(outcome), *self._chance(outcome)]),
        )
        return "\n\n".join(filter(None, map("\n".join, sections)))

    def _split(self, label: str) -> Iterator[str]:
        if sums := self._by_label[label]:
            yield f"By {label}"
            rows = sums.by(label).to_pylist()
            cells = [[row[label] or "outside", *(figure(row[name]) for name in _RANKED)] for row in rows]
            yield from aligned([["", *_RANKED], *cells])

    def _cold_starts(self, outcome: Outcome) -> Iterator[str]:
        if given := self._settings.cold_share:
            inside, outside = (outcome.diagnostics.events[f"starts_{each}"] for each in ("inside", "outside"))
            yield (
                f"{cold_share(given, self._settings.ambient_c):.0%} of the {inside:,} first trips that begin "
                f"inside the network start cold; the {outside:,} that enter it are warm"
            )

    def _chance(self, outcome: Outcome) -> Iterator[str]:
        if outcome.draws:
            totals, quantities = self._totals.overall(), [USUAL[index] for index in chance.QUANTITIES]
            deviations = zip(quantities, deviations_g(outcome.draws, self._settings), strict=True)
            shares = {
                each.name: grams / total for each, grams in deviations if (total := totals.get(each.column))
            }
            listed = ", ±".join(f"{share:.1%} {SYMBOLS[name]}" for name, share in shares.items())
            streets = sum(each.vehicles for each in outcome.draws) / STREET_VEHICLES
            nox = shares.get("nox", 0) * streets**0.5
            on_a_street = f", and ±{nox:.0%} NOx on a street with {STREET_VEHICLES} vehicles"
            yield CHANCE_NOTE.format(listed or "0%", on_a_street if streets > 2 else "")

    def _worst(self) -> Iterator[str]:
        segments = self._by_segment.by("segment")
        worst = segments.sort_by([("co2_g", "descending")])[:WORST_SEGMENTS].to_pylist()
        if any(row["segment"] != UNASSIGNED_NAME for row in worst):
            yield "Worst segments"
            rows = [[row["segment"], *(figure(row[name]) for name in _RANKED)] for row in worst]
            yield from aligned([["", *_RANKED], *rows])


def _per_km(amount: float | None, distance_km: float | None) -> str:
    return figure(amount / distance_km) if amount is not None and distance_km else ""


def _totals(totals: dict[str, Any], outcome: Outcome) -> Iterator[str]:
    names, trips = outcome.classes, outcome.diagnostics.trips
    distance_km = totals.get("distance_km") or 0.0
    yield (
        f"{outcome.diagnostics.accepted:,} samples, {trips:,} trip{'s' * (trips != 1)}, "
        f"{figure(distance_km)} km, {figure((totals.get('vehicle_s') or 0) / 3600)} vehicle-hours"
    )
    yield f"Classes: {', '.join(names)}" if len(names) <= NAMED_CLASSES else f"{len(names)} classes"
    rows = [["", "total", "per km", ""]]
    for quantity, share in totals["covered_share"].items():
        if quantity not in TRAFFIC and (totals[quantity] or quantity != "electricity_kwh"):
            covers = f"covers {share:.1%} of the traffic" if 0 < share < 1 else ""
            rows.append([quantity, figure(totals[quantity]), _per_km(totals[quantity], distance_km), covers])
    if len(rows) > 1:
        yield ""
        yield from aligned(rows)


def _categories(all_totals: Totals) -> Iterator[str]:
    categories = all_totals.by_category()
    if len(categories) > 1:
        yield "By category"
        rows = [["", "km", "CO2 g/km", "NOx g/km"]]
        for name, totals in categories.items():
            distance_km = totals["distance_km"]
            rows.append(
                [
                    name,
                    figure(distance_km),
                    *(_per_km(totals[key], distance_km) for key in ("co2_g", "nox_g")),
                ]
            )
        yield from aligned(rows)


def _trust(outcome: Outcome) -> Iterator[str]:
    shares = trust.shares(outcome.diagnostics.tally)
    rows = [
        [label, *(f"{each[of]:.1%}" for each in shares.values())]
        for of, label in (("distance", "of the distance"), ("co2", "of the CO2"))
    ]
    yield "Trust"
    yield from aligned([["", *(name.replace("_", " ") for name in shares)], *rows])


def _skipped(outcome: Outcome) -> Iterator[str]:
    yield "Skipped" if outcome.skipped else "Nothing was skipped."
    yield from (f"  {count:,} {reason}" for reason, count in outcome.skipped.items())


def _notes(outcome: Outcome, more: list[str]) -> Iterator[str]:
    diagnostics = outcome.diagnostics
    notes = diagnostics.remarks()
    for event, sentence in _EVENTS.items():
        if count := diagnostics.events[event]:
            notes.append(f"{count:,} ({count / diagnostics.accepted:.1%}) {sentence}")
    if notes := notes + more:
        yield "Notes"
        yield from (f"  {note}" for note in notes)


def cross_check_text(check: CrossCheck) -> str:
    """Begins with the empty line that parts it from the rest."""
    taken_for = f", every vehicle as {check.class_name}" if check.class_name else ""
    all_km = check.totals.overall().get("distance_km") or 0
    rows = [
        [quantity, *_figures(pair, all_km)]
        for quantity in QUANTITIES
        if (pair := check.pairs.get(quantity)) and pair.distance_km and all_km
    ]
    header = ["", "instantaneous", "per km", "aggregate", "per km", "ratio", ""]
    lines = [
        f"\n\nCross-check: {check.model}, per {check.unit}{taken_for}",
        *(aligned([header, *rows]) if rows else ["  Nothing could be compared."]),
        *(f"  {remark}" for remark in check.remarks()),
    ]
    return "\n".join(lines)


def _figures(pair: Pair, all_km: float) -> list[str]:
    totals_g, share = (pair.instantaneous_g, pair.aggregate_g), pair.distance_km / all_km
    return [
        *(figure(amount) for total_g in totals_g for amount in (total_g, total_g / pair.distance_km)),
        f"{pair.instantaneous_g / pair.aggregate_g:.2f}" if pair.aggregate_g else "",
        f"on {share:.1%} of the distance" if share < 0.9995 else "",
    ]
