"""The means of mixes in use in one run, each evaluated through its leads."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.conditions import Conditions, Corrections
from streamsvc_models.evaluation import leads
from streamsvc_models.evaluation.class_table import ClassTable, Emissions
from streamsvc_models.evaluation.leads import Fit, Member
from streamsvc_models.quantities import BY_COLUMN, BY_NAME, ELECTRICITY
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import CAPPED, NEW_SPEED, NO_CLASS, NO_SOAK_S, POINT, STATE, Floats

ROUGH_NOTE = (
    "the {} is rough, as they are so unlike: it may be off by {:.0%} on a street; "
    f"a mix of up to {leads.MOST_LEADS} classes is exact"
)
READINGS_NOTE = (
    "the mean of a mix takes no mass, engine speed, torque, manifold pressure or coolant temperature from "
    "the samples, as they are one vehicle's; give that vehicle a class"
)
COOLED_AFTER_S = 120.0  # our assumption: a warm engine that was off for so long starts anew

Columns = Callable[[str, np.dtype], Record]  # gives a value for each vehicle, by a name
Rows = NDArray[np.int64]

# How a vehicle's trip began: the share of its mix that was cold, and whether with the usual parking times.
_BEGINNING = np.dtype([("cold_share", "f8"), ("is_spread", "?"), ("off_s", "f8")], align=True)
_FITS = {"warm": leads.fit_warm, "cold": leads.fit_cold}
_LATEST_FITS: dict[tuple[Any, ...], tuple[Fit, Sequence[Member]]] = {}
_REMEMBERED_FITS = 24
_FEW_STEPS = 2048  # are not worth a second core


@dataclass
class Mean:
    name: str
    members: Sequence[Member]
    lacks: tuple[bool, ...]  # for each quantity, whether no member has data
    ambient_c: float | None = None
    like: "Mean | None" = None  # its leads are this one's, so that a vehicle may pass from one to the other
    borrows_weights: bool = False
    # These are by "warm" and "cold", and come on first use.
    leads: dict[str, list[int]] = field(default_factory=dict)
    fits: dict[str, Fit] = field(default_factory=dict)
    indices: dict[str, list[int]] = field(default_factory=dict)  # of the leads, in the class table


class MeanTable:
    def __init__(self, conditions: Conditions, soaks_s: Mapping[float, float], note: Callable[[str], object]):
        """`soaks_s` has the share of the cold starts that follows each parking time."""
        self.means: dict[int, Mean] = {}  # by the index with which steps name them
        self._table = ClassTable(conditions.replaced(start="hot"))
        self._starts_cold, self._soaks_s, self._note = conditions.start == "cold", soaks_s, note
        self.spread: Callable[..., Iterable[Any]] = map  # may be replaced by one that uses several cores
        self.cores = 1  # that it uses
        self.width = len(quantities := self._table.quantities)  # of the rates: the whole's, then each part's
        totals = [(total, part) for total in quantities for part in BY_COLUMN[total].parts]
        self._totals = np.array(
            [(quantities.index(total), quantities.index(BY_NAME[part].column)) for total, part in totals], int
        ).reshape(-1, 2)

    def add(self, index: int, mean: Mean) -> None:
        self.means[index] = mean
        self.width = max(self.width, leads.sums_of(mean.members) * len(self._table.quantities))

    def change(self, changed: Corrections) -> None:
        self._table.change(changed)
        for mean in self.means.values():
            mean.fits.clear()

    def restart(self) -> None:
        self._table.restart()

    def constants(self) -> list[object]:
        """What a copy may share."""
        return [each for mean in self.means.values() for each in (mean.members, *mean.fits.values())]

    def evaluate(self, steps: Record, columns: Columns, into: Emissions) -> None:
        """Fill the rates of the steps that name a mean."""
        if not len(rows := np.flatnonzero(np.isin(steps["class_index"], list(self.means)))):
            return
        own = steps.take(rows)
        owners, beginnings = own["class_index"].copy(), columns("beginning", _BEGINNING)
        shares, are_spread, soaks_s, has_readings = _begin(own, beginnings, self._starts_cold)
        if has_readings:
            self._note(READINGS_NOTE)
        sums = np.zeros((len(rows), self.width))
        rates, points = self._drive("warm", "warm", own, owners, columns)
        self._add("warm", owners, leads.motions_of(own, points), rates, np.ones(len(rows)), sums)
        if len(cold := np.flatnonzero(shares)):
            own, excess = own.take(cold), np.zeros((len(cold), self.width))
            starts, still = own["soak_s"] > 0, np.zeros(len(cold), np.int32)
            hot, _ = self._drive("cold", "hot", own, owners[cold], columns)
            for level, (soak_s, share) in enumerate(self._soaks_s.items()):
                factors = shares[cold] * np.where(are_spread[cold], share, level == 0)
                own["soak_s"][starts] = np.where(are_spread, soak_s, soaks_s)[cold][starts]
                wanted = np.where(factors > 0, owners[cold], NO_CLASS)
                if factors.any():
                    rates, _ = self._drive("cold", f"cold_{level}", own, wanted, columns)
                    self._add("cold", wanted, still, rates - hot[: len(rates)], factors, excess)
            sums[cold] += excess
        _finish(steps, rows, sums, len(self._table.quantities), self._totals, points, *into)
        for index in _distinct(owners):
            for column in np.flatnonzero(self.means[index].lacks):
                into.rates[rows[owners == index], column] = math.nan

    def _drive(
        self, kind: str, name: str, steps: Record, owners: NDArray[np.int32], columns: Columns
    ) -> tuple[Floats, Record]:
        """The rates of each lead in turn, and the points of the first."""
        present = {each: self._fitted(self.means[each], kind) for each in _distinct(owners)}
        table = np.full((max(len(each.leads) for each in present.values()), max(present) + 2), NO_CLASS, "i4")
        for index, fit in present.items():
            table[: len(fit.leads), index] = self.means[index].indices[kind]
        rates = np.zeros((len(table), len(steps), len(self._table.quantities)))
        states = [columns(f"{name}_lead_{lead}", STATE) for lead in range(len(table))]

        def drive(some: range) -> Record:
            own, points = steps.take(np.arange(len(steps))), np.zeros(len(steps), POINT)
            for lead in reversed(some):
                own["class_index"] = table[lead][owners]
                self._table.evaluate(own, states[lead], Emissions(rates[lead], points))
            return points

        if len(steps) < _FEW_STEPS or self.cores == 1:
            return rates, drive(range(len(table)))
        shares = [range(first, len(table), self.cores) for first in range(min(self.cores, len(table)))]
        points, *_ = self.spread(drive, shares)
        return rates, points

    def _add(
        self, kind: str, owners: NDArray[np.int32], motions: leads.Motions, rates: Floats, factors: Floats,
        into: Floats,
    ) -> None:  # fmt: skip
        for index in _distinct(owners):
            leads.add_weighted(
                self.means[index].fits[kind].weights, motions, rates, factors * (owners == index), into
            )

    def _fitted(self, mean: Mean, kind: str) -> Fit:
        if kind not in mean.fits:
            conditions = self._table.conditions
            if mean.ambient_c is not None:
                conditions = conditions.replaced(ambient_c=mean.ambient_c)
            like = mean.like and self._fitted(mean.like, kind)
            if like and mean.borrows_weights:
                mean.fits[kind] = like
            else:
                given = like.leads if like else mean.leads.get(kind)
                mean.fits[kind] = _fit(kind, mean.members, conditions, given)
            mean.leads[kind], _, error = mean.fits[kind]
            if error > leads.LARGE_ERROR:
                self._note(ROUGH_NOTE.format(mean.name, error))
            if kind not in mean.indices:
                vehicles = (mean.members[each].vehicle for each in mean.leads[kind])
                mean.indices[kind] = [self._table.add(vehicle, mean.ambient_c) for vehicle in vehicles]
        return mean.fits[kind]


def _fit(kind: str, members: Sequence[Member], conditions: Conditions, given: list[int] | None) -> Fit:
    """Later runs of a process, as those of a study, often have the same mixes."""
    said = conditions.model_dump_json(include=set(Conditions.model_fields))
    key = (kind, said, tuple(given or ()), *((id(vehicle), *rest) for vehicle, *rest in members))
    if not (found := _LATEST_FITS.pop(key, None)):
        found = _FITS[kind](members, conditions, given), members  # which keep their ids from being reused
    _LATEST_FITS[key] = found
    for old in list(_LATEST_FITS)[:-_REMEMBERED_FITS]:
        _LATEST_FITS.pop(old, None)
    return found[0]


def _distinct(owners: NDArray[np.int32]) -> list[int]:
    return np.flatnonzero(np.bincount(owners - NO_CLASS)[1:]).tolist()


@kernel
def _begin(
    steps: Record, beginnings: Record, starts_cold: bool
) -> tuple[Floats, NDArray[np.bool_], Floats, bool]:
    """Make the steps those of warm leads. Returns how each one's engine started, and after what soak."""
    shares, are_spread, soaks_s = np.empty(len(steps)), np.empty(len(steps), np.bool_), np.zeros(len(steps))
    has_readings = False
    for row in range(len(steps)):
        step, beginning = steps[row], beginnings[steps[row].slot]
        if step.duration_s == 0:
            was_parked = step.parked_s > 0
            beginning.is_spread = step.soak_s < 0
            beginning.cold_share = -step.soak_s if beginning.is_spread else 1.0 * (was_parked or starts_cold)
            soaks_s[row], step.soak_s = step.parked_s if was_parked else math.inf, NO_SOAK_S
            beginning.off_s = 0.0
        if step.engine_rpm == 0 and step.speed_m_s < 1:
            beginning.off_s += step.duration_s
        else:
            if beginning.off_s >= COOLED_AFTER_S:
                has_cooled = beginning.cold_share == 1 and not beginning.is_spread  # in its cold leads
                soaks_s[row], step.soak_s = 0.0 if has_cooled else beginning.off_s, NO_SOAK_S
                beginning.cold_share, beginning.is_spread, step.parked_s = 1.0, False, NEW_SPEED
            has_readings |= not math.isnan(step.engine_rpm)
            beginning.off_s, step.engine_rpm = 0.0, math.nan
        shares[row], are_spread[row] = beginning.cold_share, beginning.is_spread
        for reading in (step.mass_kg, step.torque_nm, step.manifold_kpa, step.coolant_c):
            has_readings |= not math.isnan(reading)
        step.mass_kg = step.torque_nm = step.manifold_kpa = step.coolant_c = math.nan
    return shares, are_spread, soaks_s, has_readings


@kernel
def _finish(
    steps: Record, rows: Rows, sums: Floats, count: int, totals: Rows, lead_points: Record, rates: Floats,
    points: Record,
) -> None:  # fmt: skip
    """No rate is below 0 but electricity, parts add up to their whole, and totals are their terms' sums."""
    width = sums.shape[1]
    for own in range(len(rows)):
        row = rows[own]
        for k in range(count):
            parts = 0.0
            for column in range(k, width, count):
                is_none = steps[row].duration_s == 0 or (sums[own, column] < 0 and k != ELECTRICITY)
                rates[row, column] = 0.0 if is_none else sums[own, column]
                parts += rates[row, column] if column > k else 0.0
            if parts > 0 and k != ELECTRICITY:
                for column in range(k + count, width, count):
                    rates[row, column] *= rates[row, k] / parts
        for first in range(0, width if len(totals) else 0, count):
            for term in range(len(totals)):
                rates[row, first + totals[term, 0]] = 0.0
            for term in range(len(totals)):
                rates[row, first + totals[term, 0]] += rates[row, first + totals[term, 1]]
        points[row].brake_kw = math.nan
        if lead_points[own].mode == CAPPED:
            points[row].mode = CAPPED
