"""A value held against its limits."""

import math
from typing import NamedTuple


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
