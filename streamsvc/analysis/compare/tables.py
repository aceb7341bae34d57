"""The figures of a dossier as long tables."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from streamsvc.analysis.compare.changes import Pair
from streamsvc.analysis.compare.dossier import Dossier
from streamsvc.analysis.compare.paired import Paired, margin
from streamsvc.network.earth import Floats
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.totals import COVERED

_FIGURES = {
    **dict.fromkeys(["baseline_mean", "variant_mean", "change_pct", "low_pct", "high_pct"], pa.float64()),
    "changed": pa.bool_(),
    **dict.fromkeys(["p_value", "seeds_needed", f"baseline_{COVERED}", f"variant_{COVERED}"], pa.float64()),
}


def _schema(labels: Sequence[str], figures: dict[str, pa.DataType]) -> pa.Schema:
    return pa.schema(dict.fromkeys(["variant", "period", *labels, "quantity"], pa.string()) | figures)


def numbers(values: Floats) -> pa.Array:
    return pa.array(values + 0.0, mask=np.isnan(values))  # without a negative zero


def verdicts(paired: Paired) -> dict[str, pa.Array]:
    low_pct, high_pct = paired.interval_pct
    return {
        "change_pct": numbers(paired.pct),
        "low_pct": numbers(low_pct),
        "high_pct": numbers(high_pct),
        "changed": pa.array(paired.changed, mask=np.isnan(paired.p_values)),
    }


def _figures(pair: Pair, amount: str, precision_pct: float) -> list[pa.Array]:
    paired = pair.paired(amount)
    return [
        *(numbers(values.mean(axis=1)) for values in (paired.before, paired.after)),
        *verdicts(paired).values(),
        numbers(paired.p_values),
        numbers(paired.seeds_needed(precision_pct)),
        *(numbers(sums.values[COVERED].mean(axis=1)) for sums in (pair.before, pair.after)),
    ]


def _rows(schema: pa.Schema, labels: Sequence[Sequence[str]], figures: list[pa.Array]) -> pa.Table:
    """A label is one text for all rows, or one for each."""
    texts = ([label] * len(figures[0]) if isinstance(label, str) else label for label in labels)
    return pa.table([*texts, *figures], schema=schema)


def changes(dossier: Dossier) -> Iterator[pa.Table]:
    """The network's rows have an empty segment, and come before the segments' own."""
    schema = _schema(["segment"], _FIGURES)
    yield schema.empty_table()
    for case in dossier.cases:
        for each in case.comparisons:
            for pair in (each.total, each.segments):
                for amount in (*each.quantities, *TRAFFIC):
                    labels = [each.variant.name, case.period, pair.keys, amount]
                    yield _rows(schema, labels, _figures(pair, amount, dossier.precision_pct))


def zones(dossier: Dossier) -> Iterator[pa.Table]:
    schema = _schema(["zone", "part"], _FIGURES)
    yield schema.empty_table()
    for case in dossier.cases:
        for each in case.comparisons:
            for place, pair in each.zones.items():
                for amount in (*each.quantities, *TRAFFIC):
                    labels = [each.variant.name, case.period, *place, amount]
                    yield _rows(schema, labels, _figures(pair, amount, dossier.precision_pct))


def routes(dossier: Dossier) -> Iterator[pa.Table]:
    schema = _schema(
        ["route"], _FIGURES | dict.fromkeys(["baseline_length_m", "variant_length_m"], pa.float64())
    )
    yield schema.empty_table()
    for case in dossier.cases:
        for each in case.comparisons:
            for name, (pair, *lengths_m) in each.routes.items():
                lengths = [pa.array([length_m or None], pa.float64()) for length_m in lengths_m]
                for amount in (*each.quantities, *TRAFFIC):
                    labels = [each.variant.name, case.period, name, amount]
                    yield _rows(schema, labels, _figures(pair, amount, dossier.precision_pct) + lengths)


def totals(dossier: Dossier) -> Iterator[pa.Table]:
    """Each side's own means, with their intervals."""
    schema = _schema(["segment"], dict.fromkeys(["mean", "low", "high", COVERED], pa.float64()))
    for case in dossier.cases:
        for side in case.sides:
            for keys, values in (side.total, side.segments):
                for amount in (*side.quantities, *TRAFFIC):
                    mean, half = values[amount].mean(axis=1), margin(values[amount])
                    least = np.where((values[amount] >= 0).all(axis=1), 0, -np.inf)
                    figures = [
                        mean,
                        np.maximum(mean - half, least),
                        mean + half,
                        values[COVERED].mean(axis=1),
                    ]
                    yield _rows(schema, [side.name, case.period, keys, amount], list(map(numbers, figures)))
