"""A dossier in words, and as the text for a terminal."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import stats

from streamsvc.analysis.compare.changes import Comparison, TotalRow
from streamsvc.analysis.compare.dossier import Case, Dossier
from streamsvc.analysis.compare.paired import CONFIDENCE, MOST_SEEDS, Change, margin
from streamsvc.analysis.reports.page import aligned, figure
from streamsvc.network.earth import Floats

AT_A_GLANCE = ("co2_g", "nox_g", "pm_g", "pm10_g", "distance_km", "vehicle_h")
INTERVAL = "95 % interval"


def mean_text(values: Floats, factor: float = 1) -> str:
    """Of one row, with the half-width of its interval."""
    mean, half = factor * values.mean(), factor * margin(values).item()
    return figure(mean) + (f" ± {half / abs(mean):.1%}" if mean and not math.isnan(half) else "")


def seeds_needed(comparison: Comparison, quantity: str, precision_pct: float) -> list[str]:
    """For the network, and for half and for nine in ten of the streets."""
    streets = comparison.segments.paired(quantity).seeds_needed(precision_pct)[comparison.is_ranked]
    streets = streets[~np.isnan(streets)]
    counts = [
        comparison.total.paired(quantity).seeds_needed(precision_pct).item(),
        *(np.quantile(streets, [0.5, 0.9], method="inverted_cdf") if len(streets) else [math.nan] * 2),
    ]
    return [f"over {MOST_SEEDS:,}" if math.isinf(count) else figure(count) for count in counts]


def changed_streets(comparison: Comparison, quantity: str, precision_pct: float) -> str:
    """What follows the quantity's name, with a second sentence if more seeds would probably mark more."""
    paired, is_ranked = comparison.street_changes(quantity), comparison.is_ranked
    signs = np.sign(paired.differences.mean(axis=1))[paired.changed & is_ranked]
    is_tested = ~np.isnan(paired.p_values) & is_ranked
    text = (
        f"is clearly lower on {(signs < 0).sum():,} and clearly higher on {(signs > 0).sum():,} "
        f"of {is_tested.sum():,} street segments."
    )
    others, chance = is_tested & ~paired.changed, 1 - CONFIDENCE
    # More of the others pass their own test than chance explains, or most are less precise than wanted.
    hints = np.count_nonzero(paired.p_values[others] < chance)
    vague = np.count_nonzero(paired.seeds_needed(precision_pct)[others] > paired.seeds)
    if stats.binom.sf(hints - 1, others.sum(), chance) < chance or vague > others.sum() / 2:
        text += f" For the rest, {paired.seeds} seeds are probably too few to tell."
    return text


def _table(rows: Iterable[TotalRow], has_intervals: bool) -> Iterator[str]:
    lines = [["", "Baseline", "Scenario", "Change", *[INTERVAL] * has_intervals, "Per vehicle-km"]]
    for name, change, per_km in rows:
        changes = [change.percent, *[change.interval] * has_intervals, per_km.percent if per_km else ""]
        lines.append([name, figure(change.before), figure(change.after), *changes])
    return aligned(lines)


def _with_interval(change: Change) -> str:
    return f"{change.percent} ({change.interval})" if change.interval else change.percent


def _remarks(dossier: Dossier, comparison: Comparison, quantities: Sequence[str]) -> Iterator[str]:
    for quantity in quantities[:1]:
        for (zone, part), pair in comparison.zones.items():
            yield f"{quantity} {part} {zone}: {_with_interval(pair.change(quantity))}"
        for name, route in comparison.routes.items():
            change = _with_interval(route.pair.change(quantity))
            yield f"{quantity} along {name}: {change}" + f", on {route.unlike_lengths}" * bool(
                route.unlike_lengths
            )
        if dossier.seeds > 1:
            yield f"{quantity} {changed_streets(comparison, quantity, dossier.precision_pct)}"
            network, half, most = seeds_needed(comparison, quantity, dossier.precision_pct)
            yield (
                f"Seeds for ±{dossier.precision_pct:g} points: {network} for the network, "
                f"{half} for half of the streets, {most} for nine in ten."
            )


def comparison_text(dossier: Dossier) -> str:
    (case,) = dossier.cases
    (comparison,) = case.comparisons
    table = _table(comparison.total_rows(), dossier.seeds > 1)
    return "\n".join([*table, *_remarks(dossier, comparison, dossier.mapped(case)), *dossier.cautions()])


def study_text(dossier: Dossier) -> str:
    paragraphs = [lines for case in dossier.leading for lines in _paragraphs(dossier, case)]
    if cautions := dossier.cautions():
        paragraphs.append(["Warnings", *(f"  {each}" for each in cautions)])
    return "\n\n".join(map("\n".join, paragraphs))


def _paragraphs(dossier: Dossier, case: Case) -> Iterator[list[str]]:
    if not case.comparisons:
        totals = case.baseline.total.values
        rows = [[name, mean_text(totals[name])] for name in AT_A_GLANCE if name in totals]
        rows += [
            [f"{quantity} along {name}", mean_text(case.baseline.within(segments).values[quantity])]
            for quantity in dossier.mapped(case)[:1]
            for name, segments in case.routes.items()
        ]
        yield [case.titled(case.baseline.name), *aligned(rows)]
    for each in case.comparisons:
        yield [
            case.titled(f"{each.variant.name} against {case.baseline.name}"),
            *_table((row for row in each.total_rows() if row.column in AT_A_GLANCE), dossier.seeds > 1),
            *(f"  {remark}" for remark in _remarks(dossier, each, dossier.mapped(case))),
        ]
