"""A running bench as a driver: instruments to aligned channels to g/s, recorded on the way."""

import math
import time
from collections import Counter
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

import numpy as np

from streamsvc.lab.bench.bench import read_bench
from streamsvc.lab.bench.channels import CHANNELS, column_name, rate_name
from streamsvc.lab.bench.polling import Aligner, Arrivals, Clock, polling
from streamsvc.lab.bench.recording import Recording
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame, complete_until, exact_frame, from_numpy
from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats
from streamsvc_models.regulations.masses import Exhaust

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
