"""The cross-check's part of what `run` says when it is done."""

from streamsvc.analysis.crosscheck.comparison import QUANTITIES, CrossCheck, Pair
from streamsvc.cli.summary import columns, figure


def cross_check_text(check: CrossCheck) -> str:
    """Begins with the empty line that parts it from the rest."""
    taken_for = f", every vehicle as {check.class_name}" if check.class_name else ""
    all_km = check.pipeline.totals.overall().get("distance_km") or 0
    rows = [
        [quantity, *_cells(pair, all_km)]
        for quantity in QUANTITIES
        if (pair := check.pairs.get(quantity)) and pair.distance_km and all_km
    ]
    header = ["", "instantaneous", "per km", "aggregate", "per km", "ratio", ""]
    lines = [
        f"\n\nCross-check: {check.model}, per {check.unit}{taken_for}",
        *(columns([header, *rows]) if rows else ["  Nothing could be compared."]),
        *(f"  {remark}" for remark in check.remarks()),
    ]
    return "\n".join(lines)


def _cells(pair: Pair, all_km: float) -> list[str]:
    totals_g, share = (pair.instantaneous_g, pair.aggregate_g), pair.distance_km / all_km
    return [
        *(figure(amount) for total_g in totals_g for amount in (total_g, total_g / pair.distance_km)),
        f"{pair.instantaneous_g / pair.aggregate_g:.2f}" if pair.aggregate_g else "",
        f"on {share:.1%} of the distance" if share < 0.9995 else "",
    ]
