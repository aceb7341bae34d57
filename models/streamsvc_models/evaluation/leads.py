"""The mean of a mix of classes, at the cost of a few of them.

A few *leads* are driven. In each state of motion, the warm mean is a linear function of their rates. What a
cold start adds is a weighted sum of what it adds to other leads. Both are fitted on the probe, where all
classes are driven. In a small mix every class leads, and nothing is fitted.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation import probe
from streamsvc_models.evaluation.class_table import ClassTable, Emissions, VehicleClass
from streamsvc_models.quantities import ELECTRICITY, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import STATE, Floats, copy_of
from streamsvc_models.vehicle.file import GRAVITY_M_S2

# Our assumptions. An error is that of a block of driving, as a share of the quantity's mean rate.
MOST_LEADS, MOST_COLD_LEADS = 8, 12
SMALL_ERROR, LARGE_ERROR = 0.005, 0.05
_BLOCK_S = 20
_COLD_AGES_S = (10, 20, 40, 60, 120, 240)  # the bounds of a cold trip's blocks
_SHRINKAGE = 0.15  # draws a state's weights to those of all states, as this many of its seconds would

# The bounds of the states of motion.
_SPEEDS_M_S = np.array([0.1, 1, 2, 3, 4.5, 6, 8, 10, 12, 14, 17, 20, 24, 28, 33])
_DEMANDS_M_S2 = np.array([-1.5, -0.8, -0.5, -0.3, -0.1, 0.1, 0.3, 0.6, 1, 1.5, 2])
_MOTIONS = (len(_SPEEDS_M_S) + 1) * (len(_DEMANDS_M_S2) + 1)

Motions = NDArray[np.int32]


class Member(NamedTuple):
    vehicle: VehicleClass
    share: float  # all add up to 1
    part: int = 0  # the sum that it goes to, besides the whole


class Fit(NamedTuple):
    """The sums are the whole, and then each part if there are several."""

    leads: list[int]  # among the members
    weights: Floats  # by state of motion (one only for cold starts), lead and then a constant, sum, quantity
    error: float


def sums_of(members: Sequence[Member]) -> int:
    parts = max(each.part for each in members) + 1
    return 1 + parts * (parts > 1)


def fit_warm(members: Sequence[Member], conditions: Conditions, leads: list[int] | None = None) -> Fit:
    """Chooses the leads, unless they are given."""
    test = _Test(members, conditions)
    if len(members) <= MOST_LEADS:
        return test.exact(_MOTIONS)
    steps = probe.warm_trips()
    points = test.table.blank(len(steps)).points
    points["demand_m_s2"] = (
        steps["speed_m_s"] - steps["from_speed_m_s"] + GRAVITY_M_S2 * steps["grade_pct"] / 100
    )
    sums, blocks, motions = np.zeros((test.sums, len(steps), test.quantities)), [], motions_of(steps, points)
    for number, shares in enumerate(test.shares):
        rates = test.drive(number, steps).rates
        for index in np.flatnonzero(shares):
            sums[index] += shares[index] * rates
        blocks.append(_unusual(rates, motions))
    scale = _scale(sums[0])
    if leads is None:
        # No engine tells what a battery does.
        batteries = [
            each for each in test.by_share if (file := members[each].vehicle.file) and not file.engine
        ]
        scale[ELECTRICITY] *= not batteries
        chosen = _chosen(np.array(blocks) * scale, test.shares[:, 0], batteries[:1], MOST_LEADS, SMALL_ERROR)
        leads = [each for each in test.by_share if each in chosen]
    driven = [test.drive(each, steps) for each in leads]
    terms = np.stack([*(each.rates for each in driven), np.ones_like(sums[0])])
    motions, whole = motions_of(steps, driven[0].points), np.zeros_like(sums[0])
    weights = _regression(terms, sums, motions, steps)
    add_weighted(np.ascontiguousarray(weights[:, :, :1]), motions, terms[:-1], np.ones(len(steps)), whole)
    missed = ((whole - sums[0]) * steps["duration_s"][:, None])[:, :QUANTITY_COUNT]
    return Fit(leads, weights, _error(missed.reshape(-1, _BLOCK_S, QUANTITY_COUNT).mean(axis=1) * scale))


def fit_cold(members: Sequence[Member], conditions: Conditions, leads: list[int] | None = None) -> Fit:
    """No weight is negative, so that no kind of driving can turn small differences into a large error."""
    from scipy.optimize import nnls  # slow to import

    test = _Test(members, conditions)
    if len(members) <= MOST_LEADS:
        return test.exact(1)
    cold, hot = probe.cold_trips(), probe.started_hot(probe.cold_trips())
    ages_s = np.arange(len(cold)) - np.flatnonzero(cold["duration_s"] == 0)[cold["slot"]]
    blocks = cold["slot"] % 20 * (len(_COLD_AGES_S) + 1) + np.searchsorted(_COLD_AGES_S, ages_s)
    excesses, whole = [], np.zeros((len(cold), test.quantities))
    for number, member in enumerate(members):
        rates = test.drive(number, cold).rates
        whole += member.share * rates
        excesses.append(_block_means(rates - test.drive(number, hot).rates, blocks))
    excess = np.array(excesses)
    # A street's figure is wrong by the error over what is emitted there, and that falls as engines warm.
    excess /= np.abs(_block_means(whole, blocks)).clip(1e-30)
    if leads is None:
        leads = _chosen(excess[..., :QUANTITY_COUNT], test.shares[:, 0], [], MOST_COLD_LEADS, SMALL_ERROR / 2)
    sums, weights = np.einsum("ms,mbq->sbq", test.shares, excess), test.blank(1, len(leads))
    for index, k in np.ndindex(test.sums, test.quantities):
        terms, wanted = excess[leads, :, k].T, sums[index, :, k]
        weights[0, :-1, index, k] = nnls(terms, wanted, maxiter=1000)[0] if wanted.any() else 0
    missed = np.einsum("lbq,lq->bq", excess[leads], weights[0, :-1, 0]) - sums[0]
    return Fit(leads, weights, _error(missed[:, :QUANTITY_COUNT]))


class _Test:
    """The members on the probe."""

    def __init__(self, members: Sequence[Member], conditions: Conditions) -> None:
        self._members, self.table = members, ClassTable(conditions)
        self.sums, self.quantities = sums_of(members), len(self.table.quantities)
        self.shares = np.zeros((len(members), self.sums))
        for shares, each in zip(self.shares, members, strict=True):
            shares[0] = shares[(1 + each.part) % self.sums] = each.share
        self.by_share: list[int] = np.argsort(-self.shares[:, 0], kind="stable").tolist()

    def blank(self, states: int, leads: int) -> Floats:
        return np.zeros((states, leads + 1, self.sums, self.quantities))

    def exact(self, states: int) -> Fit:
        weights = self.blank(states, len(self.by_share))
        weights[:, :-1] = self.shares[self.by_share, :, None]
        return Fit(self.by_share, weights, 0.0)

    def drive(self, member: int, steps: Record) -> Emissions:
        """Without data, a rate is 0."""
        for each in self._members[len(self.table.classes) : member + 1]:
            self.table.add(each.vehicle)
        steps = copy_of(steps)
        steps["class_index"] = member
        emissions = self.table.evaluate(steps, np.zeros(steps["slot"][-1] + 1, STATE))
        emissions.rates[np.isnan(emissions.rates)] = 0
        return emissions


def _scale(rates: Floats) -> Floats:
    return 1 / np.abs(rates[:, :QUANTITY_COUNT]).mean(axis=0).clip(1e-30)


def _error(missed: Floats) -> float:
    """Of the worst quantity, from the shares that are missed in each block."""
    return float(np.sqrt((missed**2).mean(axis=0)).max())


def _chosen(blocks: Floats, shares: Floats, given: list[int], most: int, error: float) -> list[int]:
    """Each in turn is the class that explains most of what the others do not. Then each may be replaced."""
    by_quantity = np.ascontiguousarray(blocks.transpose(2, 0, 1))
    # BLAS would start threads, which cost more than this does on a busy machine.
    products = np.einsum("qmb,qnb->qmn", by_quantity, by_quantity) / blocks.shape[1]
    chosen = _extended(products, shares, given, most, error)
    for _ in chosen[len(given) :]:
        chosen = _extended(products, shares, given + chosen[len(given) + 1 :], len(chosen), -1)
    return chosen


def _extended(products: Floats, shares: Floats, given: list[int], most: int, error: float) -> list[int]:
    floor, chosen = 1e-6 * products.diagonal(0, 1, 2) + 1e-300, list[int]()
    while len(chosen) < most:
        lengths, explained = products.diagonal(0, 1, 2).clip(0) + floor, products @ shares
        if len(chosen) < len(given):
            lead = given[len(chosen)]
        elif chosen and np.sqrt((explained @ shares).clip(0)).max() <= error:
            break
        else:
            gains = (explained**2 / lengths).sum(axis=0)
            left = (index for index in range(len(shares)) if index not in chosen)
            # Rounded, so that the last bits of another processor's arithmetic decide nothing.
            lead = max(left, key=lambda index: float(f"{gains[index]:.4g}"))
        chosen.append(lead)
        own = products[:, lead]
        products = products - own[:, :, None] * own[:, None, :] / lengths[:, lead, None, None]
    return chosen


@part
def _level(bounds: Floats, value: float) -> int:
    level = 0
    for bound in bounds:
        level += bound < value
    return level


@kernel
def motions_of(steps: Record, points: Record) -> Motions:
    """The state of motion in each step, from the first lead's points."""
    motions = np.empty(len(steps), np.int32)
    for row in range(len(steps)):
        speed = _level(_SPEEDS_M_S, (steps[row].from_speed_m_s + steps[row].speed_m_s) / 2)
        motions[row] = speed * (len(_DEMANDS_M_S2) + 1) + _level(_DEMANDS_M_S2, points[row].demand_m_s2)
    return motions


@kernel
def _block_means(rates: Floats, blocks: NDArray[np.int64]) -> Floats:
    sums, seconds = np.zeros((blocks.max() + 1, rates.shape[1])), np.zeros((blocks.max() + 1, 1))
    for row in range(len(rates)):
        seconds[blocks[row], 0] += 1
        for k in range(rates.shape[1]):
            sums[blocks[row], k] += rates[row, k]
    return sums / np.maximum(seconds, 1)


def _unusual(rates: Floats, motions: Motions) -> Floats:
    """In blocks, less what is usual in their states of motion."""
    usual = _block_means(rates, motions.astype(np.int64))[motions]
    return _block_means(rates - usual, np.arange(len(rates)) // _BLOCK_S)[:, :QUANTITY_COUNT]


@kernel
def _products(terms: Floats, others: Floats, motions: Motions, steps: Record) -> Floats:
    """By state, term, other and quantity."""
    sums = np.zeros((_MOTIONS, len(terms), len(others), terms.shape[2]))
    for row in range(len(motions)):
        for term in range(len(terms) if steps[row].duration_s else 0):
            for other in range(len(others)):
                for k in range(terms.shape[2]):
                    sums[motions[row], term, other, k] += terms[term, row, k] * others[other, row, k]
    return sums


def _regression(terms: Floats, sums: Floats, motions: Motions, steps: Record) -> Floats:
    """Least squares in each state. One that the probe seldom visits is like all the others."""
    squares, crosses = (
        _products(terms, each, motions, steps).transpose(0, 3, 1, 2) for each in (terms, sums)
    )
    eye, seconds = np.eye(len(terms)), squares[..., -1:, -1:]
    overall = squares.sum(axis=0) / seconds.sum(axis=0)
    usual = np.linalg.solve(
        overall + eye * (1e-6 * overall + 1e-300), crosses.sum(axis=0) / seconds.sum(axis=0)
    )
    pull = eye * (_SHRINKAGE * squares / seconds.clip(1) + 1e-4 * overall + 1e-300)
    pull[..., -1, -1] = 1e-3
    weights = np.linalg.solve(squares + pull, crosses + pull @ usual)
    return np.ascontiguousarray(weights.transpose(0, 2, 3, 1))


@kernel
def add_weighted(weights: Floats, motions: Motions, rates: Floats, factors: Floats, into: Floats) -> None:
    """Add each sum's rates in turn, times the row's factor, from those of the leads."""
    leads, sums, count = weights.shape[1] - 1, weights.shape[2], weights.shape[3]
    for row in range(len(motions)):
        motion, factor = motions[row], factors[row]
        for index in range(sums if factor else 0):
            for k in range(count):
                total = weights[motion, leads, index, k]
                for lead in range(leads):
                    rate = rates[lead, row, k]
                    total += weights[motion, lead, index, k] * (0.0 if math.isnan(rate) else rate)
                into[row, index * count + k] += factor * total
