"""Several devices on one vehicle, or their logs, as one source with one clock."""

import heapq
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from operator import itemgetter

from streamsvc_drivers.columns import CONVERSIONS
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Frame, numbers
from streamsvc_drivers.onboard.device import Receiver
from streamsvc_drivers.onboard.sampler import (
    LONGEST_GAP_S,
    DerivedSignals,
    Reading,
    Row,
    Sampler,
    frame_of,
    labelled,
    log_frames,
)

WAIT_S = 2 * LONGEST_GAP_S  # a device's own rows can be LONGEST_GAP_S late
OTHER_CLOCK_S = 60.0
Timed = tuple[float, list[Reading]]


class Merged(Driver):
    """One row for each second. Each column comes from the first of the drivers that has a value for it."""

    def __init__(self, drivers: list[Driver]) -> None:
        super().__init__(" + ".join(driver.source for driver in drivers), drivers[0].options)
        if len({driver.live for driver in drivers}) > 1:
            raise DriverError(f"{self.source}: live devices and files cannot be merged")
        self.name, self.live = drivers[0].name, drivers[0].live  # type: ignore[misc]
        self._drivers = drivers
        # NOx may come from one device and the exhaust flow from another.
        self._engine = DerivedSignals(self.notes)
        self._labels: dict[str, str] = {}
        self._counted: Counter[str] = Counter()

    def frames(self) -> Generator[Frame, None, None]:
        if self.live:
            yield from self._live_frames()
        else:
            for frame in log_frames(map(self._engine.complete, self._logged_rows()), self):
                yield labelled(frame, self._labels)

    def _logged_rows(self) -> Iterator[Row]:
        sampler, spans = Sampler(held_s={}), [[math.inf, -math.inf] for _ in self._drivers]

        def timed(rank: int) -> Iterator[Timed]:
            for frame in self._drivers[rank].frames():
                for time_s, readings in self._readings(frame, rank):
                    spans[rank] = [min(spans[rank][0], time_s), time_s]
                    yield time_s, readings

        for time_s, readings in heapq.merge(*map(timed, range(len(self._drivers))), key=itemgetter(0)):
            yield from sampler.push(time_s, readings)
        yield from sampler.rest()
        self._gather_reports()
        if max(first for first, _ in spans) > min(last for _, last in spans):
            raise DriverError(f"{self.source}: these logs share no time, so they are not of one drive")

    def _live_frames(self) -> Generator[Frame, None, None]:
        arrivals: queue.SimpleQueue[list[Timed] | Exception | None] = queue.SimpleQueue()
        stop = threading.Event()
        readers = [
            threading.Thread(target=self._read, args=(rank, arrivals, stop), daemon=True)
            for rank in range(len(self._drivers))
        ]
        for reader in readers:
            reader.start()
        try:
            yield from self._sampled(arrivals)
        finally:
            stop.set()
            for reader in readers:
                reader.join(WAIT_S)

    def _read(self, rank: int, arrivals: queue.SimpleQueue, stop: threading.Event) -> None:
        """Puts readings on this computer's clock, and then None or what went wrong."""
        driver = self._drivers[rank]
        try:
            with closing(driver.frames()) as frames:
                for frame in frames:
                    lag_s = driver.lag_s if isinstance(driver, Receiver) else 0.0
                    timed = self._readings(frame, rank)
                    arrivals.put([(time_s + lag_s, readings) for time_s, readings in timed])
                    if stop.is_set():
                        break
            arrivals.put(None)
        except Exception as error:
            arrivals.put(error)

    def _sampled(self, arrivals: queue.SimpleQueue) -> Iterator[Frame]:
        sampler, running, quiet_until = Sampler(WAIT_S, held_s={}), len(self._drivers), 0.0
        while running:
            try:
                arrival = arrivals.get(timeout=0.5)
            except queue.Empty:
                arrival = []
            if isinstance(arrival, Exception):
                raise arrival
            running -= arrival is None
            for time_s, readings in arrival or ():
                if abs(time_s - time.time()) < OTHER_CLOCK_S:
                    sampler.add(time_s, readings)
                else:
                    self.skipped["not on this computer's clock"] += 1
            rows = sampler.rest() if not running else sampler.due(time.time()) if arrivals.empty() else []
            if rows or time.monotonic() > quiet_until:
                self._gather_reports()
                yield labelled(frame_of(list(map(self._engine.complete, rows))), self._labels)
                quiet_until = time.monotonic() + 1

    def _readings(self, frame: Frame, rank: int) -> Iterator[Timed]:
        if "vehicle" in frame.schema.names and len(frame["vehicle"].unique()) > 1:
            raise DriverError(f"{self._drivers[rank].source} has several vehicles, so it cannot be merged")
        for column in {"type", "class"}.intersection(frame.schema.names):
            if len(frame) and (text := frame[column][0].as_py()):
                self._labels.setdefault(column, text)
        names = [name for name in frame.schema.names if name in CONVERSIONS and name != "time_s"]
        columns = [numbers(frame, name).tolist() for name in ("time_s", *names)]
        for time_s, *values in zip(*columns, strict=True):
            if math.isfinite(time_s):
                yield time_s, [Reading(name, value, rank) for name, value in zip(names, values, strict=True)]

    def _gather_reports(self) -> None:
        counted: Counter[str] = Counter()
        for driver in self._drivers:
            self.health.update(driver.health)
            self.notes += [note for note in driver.notes if note not in self.notes]
            counted.update(dict(driver.skipped))
        self.skipped += counted - self._counted
        self._counted = counted
