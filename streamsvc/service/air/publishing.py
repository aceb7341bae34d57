"""A run's concentrations as MQTT messages."""

import math

import msgspec
import pyarrow as pa

from streamsvc.results.windows import window_rows
from streamsvc.service.air.readings import KINDS
from streamsvc.service.air.setup import stored_site
from streamsvc.service.air.windows import AirWindow, Window, first_from, stored_rows, up_to_latest, windows_of
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.transport import topics
from streamsvc.transport.messages import Outgoing

RECEPTORS_PER_WEIGHT = 10  # about as costly as adding up and sending the window
MOST_QUIET_WINDOWS = 100  # that one step publishes


class AirPublisher:
    def __init__(self, store: Reader, run: StoredRun) -> None:
        self.latest: AirWindow | None = None  # what the receptors' topics hold
        self.site = stored_site(store, run.id)
        self._store, self._messages = store, list[Outgoing]()
        self._computed: dict[int, AirWindow] = {}  # in this step
        self._closed = run.grid.windows_before(run.closed_until_s)  # the first that is not yet published so
        self._latest_number: int | None = None
        self._room = MOST_QUIET_WINDOWS

    @property
    def nearest_segments(self) -> dict[str, str]:
        return dict(zip(self.site.site.receptors.names, self.site.site.nearest_segment, strict=True))

    @property
    def weight(self) -> int:
        """How many times the usual a window costs."""
        return 3 + len(self.site.site.receptors.names) // RECEPTORS_PER_WEIGHT

    def doubt_latest(self) -> None:
        self._latest_number = None

    def is_quiet_and_in_doubt(self, run: StoredRun, number: float) -> bool:
        """No revision would bring such a window's new background to the alerts."""
        if self._latest_number is not None or not math.isfinite(number):
            return False
        return int(number) in windows_of(run, run.grid) and self._is_quiet(run, int(number))

    def next_change(self, run: StoredRun, number: int) -> float:
        """Without traffic, the air stays as in this window until the middle of one has a new reading."""
        begin_s, half_s = number * run.grid.every_us / 1e6, run.grid.window_us / 2e6
        if begin_s < run.status.span.bounds_s()[0]:  # the middle of what the run covers lies later
            return number + 1
        since_s = min(self._store.readings(run.id, kind).next_s(begin_s + half_s) for kind in KINDS)
        return first_from(run.grid, since_s - half_s) if math.isfinite(since_s) else math.inf

    def publish(self, run: StoredRun, number: int, state: str, subtotals: pa.Table) -> None:
        if state == "closed":
            self._publish_quiet(run, number)
        self._publish(run, number, state, window_rows(subtotals, run.grid, number, number + 1, True))

    def of(self, run: StoredRun, number: int) -> AirWindow:
        if number not in self._computed:
            self._compute(run, number, stored_rows(self._store, run, run.grid, number))
        return self._computed[number]

    def for_alerts(self, run: StoredRun, number: int) -> AirWindow:
        """A window that the run's end cuts short gives way to the one that the receptors' topics show."""
        return self.of(run, min([number, *up_to_latest(run, run.grid)[-1:]]))

    def finish(self, run: StoredRun, is_behind: bool) -> list[Outgoing]:
        """The step's messages."""
        windows = up_to_latest(run, run.grid)
        if windows and not is_behind:
            self._publish_quiet(run, windows.stop)
            if windows[-1] != self._latest_number or windows[-1] in self._computed:
                self._latest_number, self.latest = windows[-1], self.of(run, windows[-1])
                self._retain(run, self.latest)
        messages, self._messages, self._computed = self._messages, [], {}
        self._room = MOST_QUIET_WINDOWS
        return messages

    def _publish_quiet(self, run: StoredRun, stop: int) -> None:
        """Windows without traffic are published nowhere else, but have their background."""
        windows = windows_of(run, run.grid)
        first = int(max(self._closed, windows.start, stop - max(self._room, 1)))
        for number in range(first, min(stop, windows.stop)):
            if self._is_quiet(run, number):
                self._publish(run, number, "closed", None)
                self._room -= 1
        self._closed = stop

    def _is_quiet(self, run: StoredRun, number: int) -> bool:
        panes = run.grid.panes_of(number)
        return not self._store.pane_range(run.id, panes.start, panes.stop)

    def _publish(self, run: StoredRun, number: int, state: str, rows: pa.Table | None) -> None:
        content = {"state": state} | self._compute(run, number, rows).model_dump()
        self._messages.append(Outgoing(topics.air(run.name), msgspec.json.encode(content), qos=1))

    def _compute(self, run: StoredRun, number: int, rows: pa.Table | None) -> AirWindow:
        self._computed[number] = Window(self._store, run, self.site, run.grid, number).air(rows)
        return self._computed[number]

    def _retain(self, run: StoredRun, air: AirWindow) -> None:
        shared = air.model_dump(exclude={"receptors"})
        for each in air.receptors:
            payload = msgspec.json.encode(each.model_dump() | shared)
            self._messages.append(Outgoing(topics.receptor(run.name, each.receptor), payload, retain=True))
