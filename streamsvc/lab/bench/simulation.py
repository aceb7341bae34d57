"""A bench's instruments, replaying a log over their real protocols."""

import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import Bench
from streamsvc.lab.bench.log import Log
from streamsvc.lab.bench.polling import Clock
from streamsvc_drivers.instruments.instrument import serving


class Replay:
    """It starts when an instrument is first asked. Each reading is late by its channel's delay."""

    def __init__(self, bench: Bench, log: Log, *, repeat: bool = False) -> None:
        self._bench, self._repeat, self._time_s = bench, repeat, log.time_s - log.time_s[0]
        self._clock: Clock | None = None
        self._starting = threading.Lock()
        self._readings, self.notes = {}, []
        for name, channel in bench.channels.items():
            if channel.instrument is None:
                continue
            if name not in log.channels:
                self.notes.append(f"{log.path} has no '{name}', so that channel has no readings.")
                continue
            if (channel.basis == "dry") != (name in log.dry):
                self.notes.append(
                    f"'{name}' is wet on one side and dry on the other, and is sent unconverted."
                )
            gain, offset = channel.scaling(name, bench.fuel)
            self._readings[name] = (log.channels[name] - offset) / gain
        if not self._readings:
            raise StreamsvcError(f"{log.path} has none of the channels that the bench's instruments measure")
        self.duration_s = self._time_s[-1] + max(channel.delay_s for channel in bench.channels.values())

    @property
    def finished(self) -> bool:
        return not self._repeat and self._elapsed_s > self.duration_s

    @property
    def _elapsed_s(self) -> float:
        return self._clock.now_s() - self._clock.begin_s if self._clock else 0.0

    def readings(self) -> dict[str, float] | None:
        with self._starting:
            self._clock = self._clock or Clock(self._bench.speedup)
        if self.finished:
            return None
        elapsed_s = self._elapsed_s % (self.duration_s if self._repeat else math.inf)
        return {
            name: float(np.interp(elapsed_s - self._bench.channels[name].delay_s, self._time_s, values))
            for name, values in self._readings.items()
        }

    @contextmanager
    def served(self) -> Iterator[None]:
        with ExitStack() as stack:
            for device in self._bench.devices().values():
                stack.enter_context(
                    serving(device.address, device.usual_port, partial(device.responder, self.readings))
                )
            yield
