"""Changes as text, alike in the terminal and in the report."""

from collections.abc import Iterator

from streamsvc.analysis.compare.changes import Change, Comparison
from streamsvc.analysis.reports.page import figure

HEADER = ("", "Baseline", "Scenario", "Change", "Per vehicle-km")


def percent(change: Change) -> str:
    if change.share is None:
        return "no data" if change.difference is None else "new" if change.difference else "0.0%"
    return f"{change.share:+.1%}" if abs(change.share) >= 0.0005 else "0.0%"


def signed(value: float | None) -> str:
    return "+" * (value is not None and value > 0) + figure(value)


def total_rows(comparison: Comparison) -> Iterator[tuple[str, Change, Change | None]]:
    """Each column's name with its change, and for emissions their change per vehicle-km."""
    distance_km = comparison.total("distance_km")
    hours = comparison.total("vehicle_s").per(Change(3600, 3600))
    for quantity in comparison.quantities:
        change = comparison.total(quantity)
        if any(change) or quantity != "electricity_kwh":
            yield quantity, change, change.per(distance_km)
    yield "distance_km", distance_km, None
    yield "vehicle_h", hours, None
    yield "speed_km_h", distance_km.per(hours), None
