"""The parts of a run's summary."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from streamsvc.analysis.crosscheck import QUANTITIES, CrossCheck, Pair
from streamsvc.analysis.reports.page import figure
from streamsvc.analysis.reports.summary import Part
from streamsvc.pipeline.places import UNASSIGNED_NAME
from streamsvc.pipeline.subtotals import TRAFFIC, TRAFFIC_LABELS
from streamsvc.pipeline.trust import Shares
from streamsvc.results.totals import RunningSums, Totals, in_units

WORST_SEGMENTS = 5
NAMED_CLASSES = 4
_RANKED = ("co2_g", "nox_g", "distance_km")


class RunSums:
    """The sums behind a summary."""

    def __init__(self, totals: Totals | None = None) -> None:
        self.totals = totals or Totals()
        self._by_label: dict[str, RunningSums] = {}

    def add(self, subtotals: pa.Table) -> None:
        self.totals.add(subtotals)
        rows = in_units(subtotals.select([*_labels(subtotals), "vehicle_s", *_RANKED]))
        for name in _labels(rows):
            sums = self._by_label.setdefault(name, RunningSums([name]))
            sums.add(rows.select([name, "vehicle_s", *_RANKED]))

    def parts(self, opening: str, classes: Sequence[str] = ()) -> Iterator[Part]:
        """`opening` begins the first line."""
        totals = self.totals.overall()
        distance_km, hours = totals.get("distance_km") or 0.0, (totals.get("vehicle_s") or 0) / 3600
        title = f"{opening}, {figure(distance_km)} km, {figure(hours)} vehicle-hours"
        if classes:
            is_few = len(classes) <= NAMED_CLASSES
            title += f"\nClasses: {', '.join(classes)}" if is_few else f"\n{len(classes)} classes"
        yield Part(title)
        yield from _totals(totals)
        yield from _categories(self.totals)
        for label in TRAFFIC_LABELS:
            if sums := self._by_label.get(label):
                yield _ranked(f"By {label}", label, sums.by(label))
        if sums := self._by_label.get("segment"):
            worst = sums.by("segment").sort_by([("co2_g", "descending")])[:WORST_SEGMENTS]
            if worst["segment"].to_pylist() != [UNASSIGNED_NAME]:
                yield _ranked("Worst segments", "segment", worst)


def _labels(rows: pa.Table) -> list[str]:
    return [name for name in ("segment", *TRAFFIC_LABELS) if name in rows.column_names]


def _ranked(title: str, label: str, sums: pa.Table) -> Part:
    rows = [[row[label] or "outside", *(figure(row[name]) for name in _RANKED)] for row in sums.to_pylist()]
    return Part(title, [["", *_RANKED], *rows])


def _per_km(amount: float | None, distance_km: float | None) -> str:
    return figure(amount / distance_km) if amount is not None and distance_km else ""


def _totals(totals: dict[str, Any]) -> Iterator[Part]:
    rows = []
    for quantity, share in totals["covered_share"].items():
        if quantity not in TRAFFIC and ((total := totals[quantity]) or quantity != "electricity_kwh"):
            covers = f"covers {share:.1%} of the traffic" if 0 < share < 1 else ""
            rows.append([quantity, figure(total), _per_km(total, totals["distance_km"]), covers])
    if rows:
        yield Part(rows=[["", "total", "per km", ""], *rows])


def _categories(all_totals: Totals) -> Iterator[Part]:
    rows = [
        [
            name,
            figure(km := totals["distance_km"]),
            _per_km(totals["co2_g"], km),
            _per_km(totals["nox_g"], km),
        ]
        for name, totals in all_totals.by_category().items()
    ]
    if len(rows) > 1:
        yield Part("By category", [["", "km", "CO2 g/km", "NOx g/km"], *rows])


def quality_parts(shares: Shares, skipped: Mapping[str, int], notes: Sequence[str]) -> Iterator[Part]:
    if shares:
        rows = [
            [label, *(f"{each[of]:.1%}" for each in shares.values())]
            for of, label in (("distance", "of the distance"), ("co2", "of the CO2"))
        ]
        yield Part("Trust", [["", *(name.replace("_", " ") for name in shares)], *rows])
    counts = [f"{count:,} {reason}" for reason, count in skipped.items()]
    yield Part("Skipped" if skipped else "Nothing was skipped.", lines=counts)
    if notes:
        yield Part("Notes", lines=notes)


def cross_check_part(check: CrossCheck) -> Part:
    taken_for = f", every vehicle as {check.class_name}" if check.class_name else ""
    title = f"Cross-check: {check.model}, per {check.unit}{taken_for}"
    all_km = check.totals.overall().get("distance_km") or 0
    rows = [
        [quantity, *_figures(pair, all_km)]
        for quantity in QUANTITIES
        if (pair := check.pairs.get(quantity)) and pair.distance_km and all_km
    ]
    if not rows:
        return Part(title, lines=["Nothing could be compared.", *check.remarks()])
    header = ["", "instantaneous", "per km", "aggregate", "per km", "ratio", ""]
    return Part(title, [header, *rows], check.remarks())


def _figures(pair: Pair, all_km: float) -> list[str]:
    totals_g, share = (pair.instantaneous_g, pair.aggregate_g), pair.distance_km / all_km
    return [
        *(figure(amount) for total_g in totals_g for amount in (total_g, total_g / pair.distance_km)),
        f"{pair.instantaneous_g / pair.aggregate_g:.2f}" if pair.aggregate_g else "",
        f"on {share:.1%} of the distance" if share < 0.9995 else "",
    ]
