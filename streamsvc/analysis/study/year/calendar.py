"""The hours of a year: to which period each belongs, how much traffic it has, and how warm it is."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.analysis.study.year.keys import DAYS, SATURDAY, SUNDAY, Profile, YearTable
from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats

# The models change their slope at these: the cold start's fit, heating and cooling.
BENDS_C = (-20.0, -7.0, 5.0, 20.0, 23.0, 30.0)
WIDEST_STEP_K = 6.0
NEAR_K = 1.5  # a bend this near to another temperature is not worth a run


class Schedule(NamedTuple):
    """When a period holds. One that names neither hours nor days takes what the others leave."""

    hours: Sequence[int] | None = None
    days: Sequence[int] | None = None  # Monday is 0
    simulated_hour: int | None = None


class Calendar:
    """Arrays have an entry for each hour. The clock is local, and never changes to summer time."""

    def __init__(self, year: YearTable, schedules: Mapping[str, Schedule]) -> None:
        self.year, self._schedules = year, schedules
        self.times = np.arange(f"{year.calendar}", f"{year.calendar + 1}", dtype="datetime64[h]")
        days = self.times.astype("datetime64[D]")
        self.months = self.times.astype("datetime64[M]").astype(int) % 12
        self._hours = np.arange(len(self.times)) % 24
        self._days = (days.astype(int) + 3) % 7  # 1970 began on a Thursday
        self._days[np.isin(days, np.array(year.holidays, "datetime64[D]"))] = SUNDAY
        self._weeks = _weeks(schedules)
        self.air_c = np.array(year.temperatures_c)[self.months]
        self.mean_c = round(float(self.air_c.mean()), 1)
        self.nodes_c = _nodes_c(year.temperatures_c, self.mean_c)

    def holds(self, period: str) -> NDArray[np.bool_]:
        return self._weeks[period][self._days, self._hours]

    def scales(self, period: str, profile: Profile) -> Floats:
        """Each hour's traffic as a multiple of the period's simulation, and 0 outside the period."""
        week, simulated_hour = self._weeks[period], self._schedules[period].simulated_hour
        simulated = week.copy()
        if simulated_hour is not None:
            simulated &= np.arange(24) == simulated_hour
        if simulated[:SATURDAY].any():
            simulated[SATURDAY:] = False
        levels = _levels_in_week(profile)
        key = f"periods.{period}" if period else "year"
        key += ".hours" if simulated_hour is None else ".simulated_hour"
        if not simulated.any():
            raise StreamsvcError(f"{key}: it is not among the period's hours")
        if not levels[week].any():  # as under a weekend's ban on lorries
            return np.zeros(len(self.times))
        if not levels[simulated].any():
            name = "profile" if profile is self.year.profile else "lorry_profile"
            raise StreamsvcError(
                f"{key}: year.{name} has no traffic then, so the other hours cannot be scaled from it"
            )
        by_month = np.array(profile.months, float)[self.months]
        traffic = levels[self._days, self._hours] * by_month / by_month.mean()
        return self.holds(period) * traffic / levels[simulated].mean()

    def weights_of(self, node_c: float) -> Floats:
        """Its part in each hour's linear interpolation."""
        return np.interp(self.air_c, self.nodes_c, np.equal(self.nodes_c, node_c).astype(float))


def _levels_in_week(profile: Profile) -> Floats:
    """By day and hour."""
    weekend = [shape or profile.hours for shape in (profile.saturday_hours, profile.sunday_hours)]
    shapes = np.array([*[profile.hours] * SATURDAY, *weekend], float)
    return shapes / shapes.sum(axis=1, keepdims=True) * np.array(profile.weekdays)[:, None]


def _weeks(schedules: Mapping[str, Schedule]) -> dict[str, NDArray[np.bool_]]:
    """By day and hour, whether each period holds."""
    weeks: dict[str, NDArray[np.bool_]] = {}
    taken = np.zeros((7, 24), bool)
    for name, (hours, days, _) in sorted(schedules.items(), key=lambda item: not any(item[1][:2])):
        week = np.outer(np.isin(range(7), days or range(7)), np.isin(range(24), hours or range(24)))
        if not (hours or days):
            week &= ~taken
        if not week.any():
            raise StreamsvcError(f"periods.{name}: the other periods leave it no hour; give each its hours")
        for other in weeks:
            if (week & weeks[other]).any():
                raise StreamsvcError(f"periods.{name}.hours: {_first(week & weeks[other])} is in {other} too")
        weeks[name], taken = week, taken | week
    if not taken.all():
        raise StreamsvcError(
            f"periods: {_first(~taken)} is in none of them; one without hours and days takes the rest"
        )
    return weeks


def _first(week: NDArray[np.bool_]) -> str:
    day, hour = np.argwhere(week)[0]
    return f"{hour}-{hour + 1} on {DAYS[day]}"


def _nodes_c(months_c: Sequence[float], mean_c: float) -> list[float]:
    """The temperatures at which the emissions are computed."""
    nodes = {min(months_c), mean_c, max(months_c)}
    for bend_c in BENDS_C:
        if min(nodes) < bend_c < max(nodes) and all(abs(bend_c - node) > NEAR_K for node in nodes):
            nodes.add(bend_c)
    for low_c, high_c in pairwise(sorted(nodes)):
        steps = int(np.ceil((high_c - low_c) / WIDEST_STEP_K))
        nodes.update(np.linspace(low_c, high_c, steps + 1)[1:-1].round(1).tolist())
    return sorted(nodes)
