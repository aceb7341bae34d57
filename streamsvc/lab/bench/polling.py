"""Readings from instruments, each polled from a thread of its own, onto one grid of times."""

import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from queue import SimpleQueue

import numpy as np

from streamsvc_drivers.instruments.instrument import Instrument
from streamsvc_drivers.link import PAUSES_S
from streamsvc_models.regulations import Floats, sums

Arrivals = SimpleQueue[tuple[float, dict[str, float]] | Exception]


class Clock:
    """Unix time at its start. From there it runs steadily, even if the system's clock is set."""

    def __init__(self, speedup: float = 1.0) -> None:
        self.speedup, self.begin_s, self._origin = speedup, time.time(), time.monotonic()

    def now_s(self) -> float:
        return self.begin_s + (time.monotonic() - self._origin) * self.speedup

    def wait_s(self, rate_hz: float) -> float:
        """Real seconds to the next tick."""
        return (-self.now_s() % (1 / rate_hz)) / self.speedup


class _Poller(threading.Thread):
    """One for each instrument, so that a slow one holds up no other."""

    def __init__(
        self,
        name: str,
        device: Instrument,
        clock: Clock,
        rate_hz: float,
        arrivals: Arrivals,
        health: dict[str, str],
    ) -> None:
        super().__init__(name=name, daemon=True)
        self.stop, self.tried = threading.Event(), threading.Event()
        self._device, self._clock, self._rate_hz = device, clock, rate_hz
        self._arrivals, self._health, self._failures = arrivals, health, 0
        health[name] = "connecting"

    def run(self) -> None:
        while not self.stop.is_set():
            try:
                self._poll()
            except OSError as error:
                self._report(f"{self._device.address.label}: {error.strerror or error}")
                self.stop.wait(PAUSES_S[min(self._failures, len(PAUSES_S) - 1)])
                self._failures += 1
            except Exception as error:  # raised again in the reader's thread
                self._arrivals.put(error)
                self.tried.set()
                return

    def _poll(self) -> None:
        with closing(self._device.readings()) as readings:
            next(readings)  # connecting took part of this one's time, so when it was read is not known
            while not self.stop.wait(self._clock.wait_s(self._rate_hz)):
                asked_s = self._clock.now_s()
                values, faults = next(readings)
                self._arrivals.put(((asked_s + self._clock.now_s()) / 2, values))
                self._failures = 0
                self._report("; ".join(faults) or "ok")

    def _report(self, state: str) -> None:
        self._health[self.name] = state
        self.tried.set()


@contextmanager
def polling(
    devices: Mapping[str, Instrument], clock: Clock, rate_hz: float, health: dict[str, str]
) -> Iterator[Arrivals]:
    """Gives a queue of timed readings, once each device has answered or failed. It is retried for ever."""
    arrivals: Arrivals = SimpleQueue()
    pollers = [_Poller(name, device, clock, rate_hz, arrivals, health) for name, device in devices.items()]
    for poller in pollers:
        poller.start()
    try:
        for poller in pollers:
            poller.tried.wait()
        yield arrivals
    finally:
        for poller in pollers:
            poller.stop.set()
        for poller in pollers:
            poller.join()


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
