"""The part of a report that shows a year."""

import calendar
from collections.abc import Iterator, Sequence

import numpy as np

from streamsvc.analysis.compare.blocks import handy_unit, named, totals_table
from streamsvc.analysis.compare.dossier import Case
from streamsvc.analysis.compare.sides import Year
from streamsvc.analysis.compare.text import AT_A_GLANCE
from streamsvc.analysis.reports.page import Html, figure_table
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.network.earth import Floats

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_SHOWN = (*AT_A_GLANCE, "hc_g", "evaporation_g")


def inventory(case: Case, quantities: Sequence[str]) -> Iterator[Html]:
    years = {side.name: side.year for side in case.sides if side.year}
    columns = [name for name in _SHOWN if name in case.quantities]
    yield totals_table(case.sides, [*columns, "distance_km"])
    if causes := years[case.baseline.name].causes:
        totals = case.baseline.total.values
        units = {name: handy_unit(named(name)[1], totals[name].mean()) for name in columns}
        yield figure_table(
            [
                f"By cause in {case.baseline.name}",
                *(f"{named(name)[0]}, {units[name][0]}" for name in columns),
            ],
            (
                [
                    cause,
                    *(
                        None if (each := amounts.get(name, 0)) is None else each * units[name][1]
                        for name in columns
                    ),
                ]
                for cause, amounts in causes.items()
            ),
        )
    for quantity in quantities[:1]:
        yield from _courses(years, quantity)


def _courses(years: dict[str, Year], quantity: str) -> Iterator[Html]:
    label, unit = named(quantity)
    days = {name: year.course[quantity].to_numpy().reshape(-1, 24) for name, year in years.items()}
    unit, factor = handy_unit(unit, next(iter(days.values())).sum(axis=1).mean())
    months, hours = np.repeat(np.arange(13), 2)[1:-1], np.repeat(np.arange(25), 2)[1:-1]
    by_month, by_hour = [], []
    for place, (name, amounts) in enumerate(days.items()):
        by_month.append(
            Series(name, months, np.repeat(factor * _by_month(amounts), 2), "line" if place else "guide")
        )
        by_hour.append(by_month[-1]._replace(x=hours, y=np.repeat(factor * amounts.mean(axis=0), 2)))
    names = [(number + 0.5, month) for number, month in enumerate(_MONTHS)]
    yield plot(
        f"{label} through the year", "", f"{unit} on a mean day", by_month, from_zero=True, x_names=names
    )
    yield plot(f"{label} through the mean day", "hour", f"{unit}/h", by_hour, from_zero=True)


def _by_month(days: Floats) -> Floats:
    """The mean day's total."""
    like = 2024 if len(days) == 366 else 2023
    ends = np.cumsum([calendar.monthrange(like, month)[1] for month in range(1, 12)])
    return np.array([month.mean() for month in np.split(days.sum(axis=1), ends)])
