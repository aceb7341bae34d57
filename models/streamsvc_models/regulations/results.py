"""Judging tests: values against limits, cold and hot weighting, regeneration, and equivalence of systems."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from streamsvc_models.errors import ModelError


class Criterion(NamedTuple):
    """A value that could not be determined is NaN, and fails."""

    name: str
    value: float
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    exclusive: bool = False  # a value equal to a limit fails
    binding: bool = True  # otherwise it is shown, but does not decide the verdict

    @property
    def passed(self) -> bool:
        # Without the rounding, 156 would exceed 150 by more than 4 %.
        low, value, high = (float(f"{number:.12g}") for number in (self.low, self.value, self.high))
        return low < value < high if self.exclusive else low <= value <= high

    @property
    def limit(self) -> str:
        if math.isinf(self.low):
            return f"{'below' if self.exclusive else 'at most'} {self.high:.5g}"
        if math.isinf(self.high):
            return f"{'above' if self.exclusive else 'at least'} {self.low:.5g}"
        return f"within ±{self.high:.5g}" if self.low == -self.high else f"{self.low:.5g} to {self.high:.5g}"


def within(name: str, value: float, unit: str, tolerance: float) -> Criterion:
    return Criterion(name, value, unit, -tolerance, tolerance)


def excess_pct(value: float, base: float) -> float:
    return 100 * (value / base - 1) if base else math.nan


LEAST_EQUIVALENCE_TESTS = 7


def weighted(cold: float, hot: float, cold_weight: float) -> float:
    """Of masses, and of work. Their ratio is the WHTC's result (70)."""
    return cold_weight * cold + (1 - cold_weight) * hot


class Regeneration(NamedTuple):
    """Upward is for a test without regeneration, and downward for one with it."""

    weighted_g_kwh: float
    upward_factor: float
    downward_factor: float
    upward_term_g_kwh: float
    downward_term_g_kwh: float  # to be added, although 6.6.2 f says subtracted: it is negative already

    @classmethod
    def of(
        cls, without_g_kwh: float, during_g_kwh: float, tests_without: float, tests_during: float
    ) -> "Regeneration":
        """(5-8)"""
        mean = (tests_without * without_g_kwh + tests_during * during_g_kwh) / (tests_without + tests_during)
        return cls(mean, mean / without_g_kwh, mean / during_g_kwh, mean - without_g_kwh, mean - during_g_kwh)


def equivalence(reference: Sequence[float], candidate: Sequence[float]) -> list[Criterion]:
    """The F and t tests of Annex 4 (98-101). Table 9 holds these quantiles for 7 to 10 tests."""
    from scipy import special  # slow to import

    if min(len(reference), len(candidate)) < 2:
        raise ModelError(f"the equivalence test needs {LEAST_EQUIVALENCE_TESTS} results of each system")
    minor, major = sorted((reference, candidate), key=statistics.variance)
    if not statistics.variance(minor):
        raise ModelError("the results of one system are all equal, which leaves the F test undefined")
    f = statistics.variance(major) / statistics.variance(minor)
    scatter = math.sqrt(sum(statistics.variance(results) / len(results) for results in (minor, major)))
    t = abs(statistics.fmean(candidate) - statistics.fmean(reference)) / scatter
    critical_f = float(special.fdtri(len(major) - 1, len(minor) - 1, 0.90))
    critical_t = float(special.stdtrit((len(major) + len(minor) - 2) / 2, 0.95))
    return [
        Criterion("tests of each system", min(len(major), len(minor)), low=LEAST_EQUIVALENCE_TESTS),
        Criterion("F", f, high=critical_f, exclusive=True),
        Criterion("t", t, high=critical_t, exclusive=True),
    ]
