"""Lone readings that lie far from all others, and yet within the limits of what is summed."""

from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.samples import Floats

# Our assumptions. A spike is so many times the median of the five readings around it,
_TIMES_NEIGHBOURS = 10
# and so many times what nine in ten readings stay under, so that a blip during a fuel cut is none.
_TIMES_USUAL = 3
_AROUND = np.arange(5)


class Spikes(NamedTuple):
    """Of one channel. Amounts are in its unit times seconds."""

    readings: int
    amount: float  # by which they exceed their neighbours
    gross: float  # the same without signs
    value: float  # of the largest
    time_s: float

    def joined(self, other: "Spikes | None") -> "Spikes":
        if not other:
            return self
        largest = max(self, other, key=lambda each: abs(each.value))
        return largest._replace(
            readings=self.readings + other.readings,
            amount=self.amount + other.amount,
            gross=self.gross + other.gross,
        )


def spikes_in(times_s: Floats, values: Floats, before_s: float) -> Spikes | None:
    """Among a channel's readings. Each is taken to stand for the usual step."""
    if len(values) < len(_AROUND):
        return None
    sizes = np.abs(values)
    rows = np.flatnonzero(
        (sizes > _TIMES_USUAL * np.quantile(sizes, 0.9, method="lower")) & (times_s < before_s)
    )
    if not len(rows):
        return None
    levels = np.median(np.pad(values, len(_AROUND) // 2, "reflect")[rows[:, None] + _AROUND], axis=1)
    is_lone = sizes[rows] > _TIMES_NEIGHBOURS * np.abs(levels)
    if not len(rows := rows[is_lone]):
        return None
    amounts = (values[rows] - levels[is_lone]) * np.median(np.diff(times_s))
    largest = rows[np.argmax(sizes[rows])]
    figures = (amounts.sum(), np.abs(amounts).sum(), values[largest], times_s[largest])
    return Spikes(len(rows), *map(float, figures))
