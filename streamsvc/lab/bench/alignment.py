"""Readings that arrive at their own times and with their own delays, onto one grid of times."""

import math
from collections.abc import Mapping

import numpy as np

from streamsvc_models.regulations import Floats, sums


class Aligner:
    """A row waits until each channel has a reading beyond it, or has been silent for `max_gap_s`."""

    def __init__(
        self, delays_s: Mapping[str, float], rate_hz: float, max_gap_s: float, begin_s: float
    ) -> None:
        self._delays_s, self._rate_hz, self._max_gap_s = delays_s, rate_hz, max_gap_s
        self._readings: dict[str, list[tuple[float, float]]] = {name: [] for name in delays_s}
        self._next_tick = math.ceil(begin_s * rate_hz)

    @property
    def next_s(self) -> float:
        """The time of the first row still to come."""
        return self._next_tick / self._rate_hz

    def add(self, time_s: float, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self._readings[name].append((time_s - self._delays_s[name], value))

    def settled_s(self, now_s: float) -> float:
        """Up to which no later reading can change a row."""
        return min(
            max(readings[-1][0] if readings else -math.inf, now_s - self._delays_s[name] - self._max_gap_s)
            for name, readings in self._readings.items()
        )

    def take(self, until_s: float) -> tuple[Floats, dict[str, Floats]]:
        """The rows up to this time that have not been taken yet."""
        time_s = np.arange(self._next_tick, math.floor(until_s * self._rate_hz) + 1) / self._rate_hz
        self._next_tick += len(time_s)
        channels = {}
        for name, readings in self._readings.items():
            read_s, values = np.array(readings).reshape(-1, 2).T
            channels[name] = sums.sampled(read_s, values, time_s, self._max_gap_s)
            del readings[: max(0, int(np.searchsorted(read_s, self.next_s)) - 1)]
        return time_s, channels
