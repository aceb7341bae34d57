"""Statistics of runs that are paired by their seeds.

Values come with a row for each thing compared and a column for each seed. NaN is "no data".
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # loads `stats` on first use, which is slow and which a service may never need
from numpy.typing import ArrayLike, NDArray

from streamsvc.network.earth import Floats

CONFIDENCE = 0.95
MOST_SEEDS = 1000  # that are ever proposed
# Of an amount. Sums are rounded for each step and group, so other windows or groups move them by up to this.
_ROUNDING = 1e-5


def _t_quantile(seeds: ArrayLike) -> Floats:
    return scipy.stats.t.ppf((1 + CONFIDENCE) / 2, np.subtract(seeds, 1))


def _covariance(left: Floats, right: Floats) -> Floats:
    """NaN with one seed."""
    left, right = (each - each.mean(axis=1, keepdims=True) for each in (left, right))
    return (left * right).sum(axis=1) / (left.shape[1] - 1 or np.nan)


def margin(values: Floats) -> Floats:
    """The half-width of each mean's interval, by Student's t."""
    seeds = values.shape[1]
    return _t_quantile(seeds) * np.sqrt(_covariance(values, values) / seeds)


def ratio(values: Floats, divisors: Floats) -> Floats:
    return np.divide(values, divisors, out=np.full(values.shape, np.nan), where=divisors != 0)


def per_unit(amounts: Sequence[Floats], divisors: Sequence[Floats]) -> tuple[Floats, Floats]:
    """For both sides, values whose mean is the mean amount over the mean divisor.

    The second side's carry, to first order, the chance in how the divisors differ. Where those are the same,
    the change and its interval are therefore the amounts' own.
    """
    means = [each.mean(axis=1, keepdims=True) for each in divisors]
    before, after = map(ratio, amounts, means)
    old, new = (np.nan_to_num(each, nan=1) for each in map(ratio, divisors, means))
    return before, after - after.mean(axis=1, keepdims=True) * (new - old)


class Change(NamedTuple):
    """One row of `Paired`."""

    before: float
    after: float
    pct: float
    low_pct: float
    high_pct: float
    changed: bool | None  # None if that cannot be tested

    @property
    def difference(self) -> float:
        return self.after - self.before

    @property
    def percent(self) -> str:
        if math.isnan(self.pct):
            return "no data" if math.isnan(self.difference) else "new"
        return _signed(self.pct)

    @property
    def interval(self) -> str:
        if math.isnan(self.low_pct):
            return ""
        if math.isinf(self.high_pct):
            return "unbounded" if math.isinf(self.low_pct) else f"{_signed(self.low_pct)} or above"
        return f"{_signed(self.low_pct)} to {_signed(self.high_pct)}"


def _signed(pct: float) -> str:
    return f"{pct:+.1f}%" if abs(pct) >= 0.05 else "0.0%"


class Paired:
    """The change of each row's mean, as a percentage of the size of the baseline's."""

    def __init__(self, before: Floats, after: Floats, false_discovery_rate: float | None = None) -> None:
        """With a rate, the rows are one family of tests. Without, each is judged by its own interval."""
        self.before, self.after, self.seeds = before, after, before.shape[1]
        self._rate = false_discovery_rate
        self._is_same = np.abs(after - before).max(axis=1) <= _ROUNDING * np.abs(before).max(axis=1)
        self.differences = np.where(self._is_same[:, None], 0, after - before)
        self._bases = before * np.sign(before.mean(axis=1, keepdims=True))  # electricity can be negative
        self._share = ratio(self.differences.mean(axis=1), self._bases.mean(axis=1))
        self._share[self._is_same] = 0
        self.pct = 100 * self._share

    @cached_property
    def p_values(self) -> Floats:
        """Of the paired t-test, to both sides."""
        error = np.sqrt(_covariance(self.differences, self.differences) / self.seeds)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(self._is_same, 0, np.abs(self.differences.mean(axis=1)) / error)
        return 2 * scipy.stats.t.sf(t, self.seeds - 1)

    @cached_property
    def changed(self) -> NDArray[np.bool_]:
        """By Benjamini and Hochberg (1995), if there is a rate. False where there is no p-value.

        A row whose interval holds zero enters with a p-value of 1, so that no mark contradicts its interval.
        """
        low_pct, high_pct = self.interval_pct
        p_values = np.where((low_pct <= 0) & (high_pct >= 0), 1, self.p_values)
        if self._rate is None:
            return p_values < 1 - CONFIDENCE
        tested, found = ~np.isnan(p_values), np.zeros(len(self.pct), bool)
        found[tested] = scipy.stats.false_discovery_control(p_values[tested]) <= self._rate
        return found

    @cached_property
    def interval_pct(self) -> tuple[Floats, Floats]:
        """If it has both ends, it leaves out zero exactly where the t-test rejects."""
        return self._fieller_pct(_t_quantile(self.seeds) ** 2 / self.seeds)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats, Floats]:
        residuals = self.differences - self._share[:, None] * self._bases
        return (
            self._bases.mean(axis=1) ** 2,
            _covariance(self._bases, self._bases),
            _covariance(self._bases, residuals),
            _covariance(residuals, residuals),
        )

    @cached_property
    def _least_share(self) -> Floats:
        """What is never negative cannot fall by more than all of it."""
        return np.where(((self.before >= 0) & (self.after >= 0)).all(axis=1), -1, -np.inf)

    def _fieller_pct(self, weight: Floats) -> tuple[Floats, Floats]:
        """Fieller (1954): the shares s for which a t-test takes `difference - s × base` for zero.

        `weight` is t² over the number of seeds. With s as its estimate + δ, they are those for which
        a δ² + 2 b δ - c ≤ 0.
        """
        base_squared, base_variance, covariance, residual_variance = self._moments
        a, b, c = base_squared - weight * base_variance, weight * covariance, weight * residual_variance
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = (self._share + (sign * np.sqrt(b**2 + a * c) - b) / a for sign in (-1, 1))
        # A baseline that cannot be told from zero leaves all shares but those between the roots, which
        # have then changed places. That bounds the change from below if the lower ray is impossible.
        is_open = (a <= 0) & ~np.isnan(self._share)
        has_floor = (high < self._least_share) & (low > self._least_share)
        low = np.where(is_open & ~has_floor, -np.inf, low)
        high = np.where(is_open, np.inf, high)
        is_exact = self._is_same & (self.seeds > 1)
        low_pct, high_pct = np.where(is_exact, 0, 100 * np.maximum([low, high], self._least_share))
        return low_pct, high_pct

    def seeds_needed(self, precision_pct: float) -> Floats:
        """For an interval of at most twice this width, if the scatter stays. Infinite over `MOST_SEEDS`."""
        counts = np.arange(2, MOST_SEEDS + 2)
        weights = _t_quantile(counts) ** 2 / counts
        first, last = np.zeros(len(self.pct), int), np.full(len(self.pct), len(counts) - 1)
        while (first < last).any():
            middle = (first + last) // 2
            low_pct, high_pct = self._fieller_pct(weights[middle])
            is_enough = high_pct - low_pct <= 2 * precision_pct
            last = np.where(is_enough, middle, last)
            first = np.where(is_enough, first, np.minimum(middle + 1, last))
        needed = np.where(counts[last] > MOST_SEEDS, np.inf, counts[last])
        return np.where(np.isnan(self.interval_pct[0]), np.nan, needed)

    def __iter__(self) -> Iterator[Change]:
        figures = [self.before.mean(axis=1), self.after.mean(axis=1), self.pct, *self.interval_pct]
        for row, p_value, changed in zip(np.transpose(figures), self.p_values, self.changed, strict=True):
            before, after, pct, low_pct, high_pct = row.tolist()
            yield Change(before, after, pct, low_pct, high_pct, None if np.isnan(p_value) else bool(changed))
