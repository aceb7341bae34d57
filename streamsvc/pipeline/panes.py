"""How time is cut into panes, and which panes make up a window."""

import math
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Grid:
    """Window k covers `k · every <= time < k · every + window`. A pane divides both lengths."""

    window_us: int
    every_us: int
    pane_us: int

    @classmethod
    def of(cls, window_s: float, every_s: float | None = None) -> Self:
        window_us, every_us = round(window_s * 1e6), round((every_s or window_s) * 1e6)
        return cls(window_us, every_us, math.gcd(window_us, every_us))

    def panes_before(self, time_s: float) -> float:
        """The first pane that is not over at this time."""
        return round(time_s * 1e6) // self.pane_us if math.isfinite(time_s) else time_s

    def windows_before(self, time_s: float) -> float:
        """The first window that is not over at this time."""
        return (
            (round(time_s * 1e6) - self.window_us) // self.every_us + 1 if math.isfinite(time_s) else time_s
        )

    def windows_of(self, panes: Any) -> tuple[Any, Any]:
        """The first window that holds each pane, and the first later one that does not."""
        begin_us = panes * self.pane_us
        return (begin_us - self.window_us) // self.every_us + 1, begin_us // self.every_us + 1

    def panes_of(self, window: int) -> range:
        return range(
            window * self.every_us // self.pane_us, (window * self.every_us + self.window_us) // self.pane_us
        )
