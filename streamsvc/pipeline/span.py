"""The time that a source or a run covers, whatever the order and the batches in which its samples came."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.samples import Floats
from streamsvc_drivers.frame import Frame, since_s, until_s

FAR_S = 1e15  # stands in for infinity, which JSON lacks


class Span(NamedTuple):
    first_s: float = FAR_S
    last_s: float = -FAR_S
    last_but_one_s: float = -FAR_S
    promised_s: float = -FAR_S  # a simulator tells how far it has got, also while its roads are empty

    @classmethod
    def over(cls, spans: Iterable["Span"]) -> "Span":
        return cls.of_columns(*np.array([cls(), *spans]).T)

    @classmethod
    def of_columns(cls, firsts_s: Floats, lasts_s: Floats, earlier_s: Floats, promises_s: Floats) -> "Span":
        last_s = lasts_s.max(initial=-FAR_S)
        before_s = np.where(lasts_s < last_s, lasts_s, earlier_s).max(initial=-FAR_S)
        return cls(
            *map(float, (firsts_s.min(initial=FAR_S), last_s, before_s, promises_s.max(initial=-FAR_S)))
        )

    @classmethod
    def up_to(cls, clock_s: float) -> "Span":
        """Release 0.1.0 stored only the clock. Its step is assumed to be a second."""
        return cls(-FAR_S, clock_s, clock_s - 1) if math.isfinite(clock_s) else cls()

    def with_promises(self, frame: Frame) -> "Span":
        """Later samples end an earlier promise."""
        first_s, promised_s = since_s(frame), until_s(frame)
        if not abs(promised_s) < FAR_S:
            promised_s = -FAR_S if len(frame) else self.promised_s
        return self._replace(
            first_s=first_s if -FAR_S < first_s < self.first_s else self.first_s, promised_s=promised_s
        )

    def bounds_s(self) -> tuple[float, float]:
        """As in SUMO, the last sample stands for one more step. Without samples, nothing is known."""
        if self.last_s == -FAR_S:
            return -math.inf, math.inf
        is_promised = self.promised_s > self.last_s
        end_s = self.promised_s if is_promised else 2 * self.last_s - self.last_but_one_s
        return round(self.first_s, 6), round(end_s, 6)
