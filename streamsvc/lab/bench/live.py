"""A running bench: instruments polled, aligned, turned into g/s and recorded; and a log replayed as them."""

import math
import os
import threading
import time
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from queue import SimpleQueue

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import CHANNELS, Bench, column_name, rate_name, read_bench
from streamsvc.lab.bench.log import Log
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame, complete_until, exact_frame, from_numpy
from streamsvc_drivers.instruments.instrument import Instrument, serving
from streamsvc_drivers.link import PAUSES_S
from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats, sums
from streamsvc_models.regulations.masses import Exhaust


class Recording:
    """Plain CSV, which later releases read: a row of names that carry their units, then numbers.

    Rows reach the disk whole and at once, so that after a crash the file holds all that was measured.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.rows = path, 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("xb")
        except FileExistsError as error:
            raise StreamsvcError(f"{error.filename} exists, and a recording replaces nothing") from error
        except OSError as error:
            raise StreamsvcError(f"cannot write {path}: {error.strerror}") from error

    def append(self, columns: Mapping[str, Floats]) -> None:
        """The first column is the time."""
        rows = list(zip(*(values.tolist() for values in columns.values()), strict=True))
        lines = [
            ",".join([f"{time_s:.3f}".rstrip("0").rstrip("."), *map(_cell, values)])
            for time_s, *values in rows
        ]
        if not lines:
            return
        header = [] if self.rows else [",".join(columns)]
        self._file.write("\n".join([*header, *lines, ""]).encode())
        self._file.flush()
        os.fsync(self._file.fileno())
        self.rows += len(lines)

    def close(self) -> None:
        self._file.close()
        if not self.rows:
            self.path.unlink(missing_ok=True)


def _cell(value: float) -> str:
    return f"{value:.7g}" if math.isfinite(value) else ""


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


FRAME_EVERY_S = 0.25  # of real time


class BenchDriver(Driver):
    live = True

    def __init__(self, source: str, options: Options) -> None:
        super().__init__(source, options)
        self.bench = read_bench(Path(source))
        self.duration_s = self.bench.duration_s or math.inf
        self.recording_path: Path | None = None  # if not given, a new file in the bench's `recordings`
        self.rows = 0
        self.missing: Counter[str] = Counter()  # rows without a reading, by channel
        channels = self.bench.channels
        self.measured = {
            name: channel for name, channel in channels.items() if channel.instrument is not None
        }
        if not self.measured or not self.bench.fuel:
            raise DriverError(f"{source} has no channel that comes from an instrument")
        if idle := [
            name for name, each in channels.items() if name not in self.measured and each.value is None
        ]:
            raise DriverError(f"{source}: the channel '{idle[0]}' needs an instrument or a value")
        self._fuel = self.bench.fuel
        self._scalings = {name: channel.scaling(name, self._fuel) for name, channel in channels.items()}
        self._dry = frozenset(name for name, channel in channels.items() if channel.basis == "dry")
        try:  # so that a missing channel is named before the test, not after it
            self._columns(np.empty(0), dict.fromkeys(self.measured, np.empty(0)))
        except ModelError as error:
            raise DriverError(f"{source}: {error}") from error
        if self.bench.speedup != 1:
            self.notes.append(
                f"The clock runs at {self.bench.speedup:g} times real time, as for a simulated bench."
            )

    def frames(self) -> Generator[Frame, None, None]:
        bench, clock = self.bench, Clock(self.bench.speedup)
        with ExitStack() as stack:
            recording = None
            if path := self.recording_path or self._new_recording_path():
                recording = stack.enter_context(closing(Recording(path)))
                self.notes.append(f"Recording to {path}.")
            stack.callback(self._sum_up)
            arrivals = stack.enter_context(polling(bench.devices(), clock, bench.rate_hz, self.health))
            delays_s = {name: channel.delay_s for name, channel in self.measured.items()}
            aligner = Aligner(delays_s, bench.rate_hz, bench.max_gap_s, clock.now_s())
            end_s = aligner.next_s + self.duration_s
            try:
                while aligner.next_s <= end_s:
                    time.sleep(FRAME_EVERY_S)
                    now_s = clock.now_s()
                    self._receive(arrivals, aligner)
                    frame = self._frame(*aligner.take(min(aligner.settled_s(now_s), end_s + 1e-4)), recording)
                    if math.isfinite(self.duration_s):
                        self.progress = min(max(1 - (end_s - aligner.next_s) / self.duration_s, 0), 1)
                    yield complete_until(frame, aligner.next_s)
            except (GeneratorExit, KeyboardInterrupt):
                self._receive(arrivals, aligner)  # the last seconds, without the gases still on their way
                self._frame(*aligner.take(min(clock.now_s(), end_s)), recording)
                raise

    def _new_recording_path(self) -> Path | None:
        if not self.bench.recordings:
            return None
        stem = f"{self.name}-{time.strftime('%Y%m%d-%H%M%S')}"
        paths = (self.bench.recordings / f"{stem}{f'-{again}' if again else ''}.csv" for again in count())
        return next(path for path in paths if not path.exists())

    def _receive(self, arrivals: Arrivals, aligner: Aligner) -> None:
        while not arrivals.empty():
            arrival = arrivals.get()
            if isinstance(arrival, Exception):
                raise arrival
            time_s, readings = arrival
            values = {name: self._scaled(name, reading) for name, reading in readings.items()}
            aligner.add(
                time_s,
                {
                    name: value
                    for name, value in values.items()
                    if readings[name] != self.measured[name].missing and CHANNELS[name].is_plausible(value)
                },
            )

    def _scaled(self, name: str, reading: float) -> float:
        return self._scalings[name].gain * reading + self._scalings[name].offset

    def _frame(self, time_s: Floats, measured: Mapping[str, Floats], recording: Recording | None) -> Frame:
        heard = np.isfinite(list(measured.values())).any(axis=0)
        measured = {name: values[heard] for name, values in measured.items()}
        self.rows += int(heard.sum())
        self.missing.update({name: int(np.isnan(values).sum()) for name, values in measured.items()})
        self.skipped["no instrument had a reading"] += int((~heard).sum())
        columns = self._columns(time_s[heard], measured)
        if recording:
            recording.append(columns)
        return exact_frame((name, from_numpy(values)) for name, values in columns.items())

    def _columns(self, time_s: Floats, measured: Mapping[str, Floats]) -> dict[str, Floats]:
        channels = {
            name: measured[name]
            if each.value is None
            else np.full(len(time_s), self._scaled(name, each.value))
            for name, each in self.bench.channels.items()
        }
        rates = Exhaust(channels, self._dry, self._fuel, self.bench.sampling).rates()
        return {
            "time_s": time_s,
            # An engine bench stands still. The speed of anything else may come from another source.
            "speed_km_h": np.full(len(time_s), 0.0 if "torque" in channels else np.nan),
            **{column_name(name, dry=name in self._dry): values for name, values in channels.items()},
            **{rate_name(name): values for name, values in rates.items()},
        }

    def _sum_up(self) -> None:
        gaps = ", ".join(f"{name} {rows:,}" for name, rows in (+self.missing).items())
        self.notes.append(f"Measured {self.rows:,} rows" + (f"; without a reading: {gaps}." if gaps else "."))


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
