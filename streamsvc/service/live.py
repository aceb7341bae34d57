"""A run that the service is working on: when its windows close, and how it stands."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.errors import NotNow
from streamsvc.pipeline import trust
from streamsvc.pipeline.leaps import RHYTHM_SLACK
from streamsvc.pipeline.partition import WHOLE, Partition
from streamsvc.pipeline.samples import Floats
from streamsvc.pipeline.sources import Source
from streamsvc.service.clock import RunClock, read_clock
from streamsvc.service.config import Config
from streamsvc.service.journal import DurableRun
from streamsvc.service.publishing import WindowPublisher
from streamsvc.store import measurements, status
from streamsvc.store.reader import StoredRun
from streamsvc.store.status import RunStatus, State
from streamsvc.store.writer import Writer
from streamsvc.transport.messages import Outgoing
from streamsvc.transport.wire import SampleMessage

LISTED_SOURCES = 100
MOST_SUBTOTALS = 1_000_000  # in memory
STREAM_KEPT_S = 3600  # for so long its sender waits, so a silent stream is not forgotten sooner
ASTRAY_NOTE = (
    "the clocks of some sources, such as {!r}, are more than max_lag_s from the run's; their samples count "
    "at the times that they state, and windows neither wait for them nor follow them"
)
_STARTED_AT = time.time() - time.monotonic()


def now_s() -> float:
    """Unix time that never goes back."""
    return _STARTED_AT + time.monotonic()


class Hearing(NamedTuple):
    """When each source was heard, which the journal does not tell."""

    loaded_at: float
    heard_at: Floats
    live: NDArray[np.bool_]


class LiveRun:
    def __init__(
        self, store: Writer, run: StoredRun, config: Config, partition: Partition | None = None
    ) -> None:
        """With a partition, this is a shard's part of the run, and whoever merges the parts announces."""
        self.durable = DurableRun(store, run, partition or WHOLE)
        self.publisher = None if partition else WindowPublisher(store, run, config)
        self.status = run.status
        # No source is silent for the time before the run was loaded.
        self.active_at = self.loaded_at = now_s()
        self._store, self._run, self._config, self._sources = store, run, config, self.durable.sources
        if run.status.state not in ("live", "stopped"):
            self._sources.rows["live"] = False
        self._changed = run.status.state == "live"

    def hearing(self) -> Hearing:
        return Hearing(
            self.loaded_at, self._sources.rows["heard_at"].copy(), self._sources.rows["live"].copy()
        )

    def go_on_hearing(self, earlier: Hearing) -> None:
        """After a rollback. Or each would give the silent sources another allowance."""
        rows = self._sources.rows[: len(earlier.live)]
        self.loaded_at, rows["heard_at"], rows["live"] = (
            earlier.loaded_at,
            *(each[: len(rows)] for each in earlier[1:]),
        )

    def room(self) -> int:
        """For further sources."""
        return self._config.max_sources - len(self._sources) + len(self._dispensable())

    def admit(self, keys: Sequence[tuple[str, str]]) -> set[tuple[str, str]]:
        """Make room for the sources of these names and streams. Returns those for which there is none."""
        known = self._sources.numbers
        new = [key for key in keys if key not in known]
        if not new or (excess := len(self._sources) + len(new) - self._config.max_sources) <= 0:
            return set()
        needed = {known.get(key) for key in keys}
        if retired := [number for number in self._dispensable() if number not in needed][:excess]:
            self.durable.retire(retired)
            self._changed = True
        return set(new[max(len(new) - excess + len(retired), 0) :])

    def _dispensable(self) -> list[int]:
        """Those that have ended, and then the silent ones, by when they were heard last."""
        rows = self._sources.rows
        is_spare = rows["ended"] | ~rows["live"] & (
            ~rows["has_stream"] | (rows["heard_at"] < now_s() - STREAM_KEPT_S)
        )
        is_spare[self._sources.free] = False
        spare = np.flatnonzero(is_spare)
        return spare[np.lexsort([rows["heard_at"][spare], ~rows["ended"][spare]])].tolist()

    def receive(self, source: str, message: SampleMessage, payload: bytes | None = None) -> None:
        if not (message.envelope.stream and message.envelope.offset) and self.admit(
            [(source, message.envelope.stream)]
        ):
            raise NotNow(f"the run has {self._config.max_sources:,} open sources already (max_sources)")
        self.active_at, self._changed = now_s(), True
        self.durable.receive(source, message, self.active_at, payload)

    def receive_together(self, sources: list[str], sizes: list[int], message: SampleMessage) -> None:
        """They must have been admitted."""
        self.active_at, self._changed = now_s(), True
        self.durable.receive_together(sources, sizes, message, self.active_at)

    def change_conditions(self, changes: dict[str, Any]) -> None:
        self.durable.change_conditions(changes)
        self._changed = True

    @property
    def needs_upkeep(self) -> bool:
        return self.durable.snapshot_is_due or bool(self.publisher and self.publisher.can_prepare)

    def settle(self, backlog_s: float, stopping: bool, with_upkeep: bool) -> list[Outgoing]:
        """Store what is complete, and return what to publish. All returned earlier has been published.

        A source is not called silent for the time that its messages may have spent in the queue.
        """
        rows, silent_before = self._sources.rows, now_s() - backlog_s - self._config.silence_s
        silent = rows["live"] & (rows["heard_at"] < silent_before) & (self.loaded_at < silent_before)
        if silent.any():  # a device that reports seldom, in real time, is not silent before its next is due
            silent &= abs(now_s() - backlog_s - rows["clock_s"]) >= RHYTHM_SLACK * rows["rhythm_s"]
        if silent.any():
            rows["live"][silent], self._changed = False, True
            self.durable.pipeline.counts.events["silences"] += int((silent & ~rows["ended"]).sum())
        if with_upkeep and self.publisher:
            self.publisher.prepare()
        takes_snapshot = with_upkeep and self.durable.snapshot_is_due
        if not (self._changed or takes_snapshot or self.status.needs_settling(stopping)):
            return []
        settings, state = self.durable.pipeline.settings, self._state(stopping)
        clock = read_clock(rows, self.status, settings, self._config, now_s())
        panes = self._store_due_subtotals(clock.closed_until_s, takes_snapshot or state != "live")
        self.status, self._changed = self._status(state, clock), False
        messages = self.publisher.announce(panes, self.status, stopping) if self.publisher else []
        self._store.set_status(self._run.id, self.status)
        return messages

    def _state(self, stopping: bool) -> State:
        is_open = ~self._sources.rows["ended"]
        if (is_open & self._sources.rows["live"]).any():
            return "stopped" if stopping else "live"
        return "silent" if is_open.any() else "ended"

    def _store_due_subtotals(self, closed_until_s: float, takes_snapshot: bool) -> list[int]:
        """Returns the panes that got subtotals."""
        durable = self.durable
        if takes_snapshot:
            panes = durable.store_subtotals(math.inf)
            durable.take_snapshot()
            return panes
        panes = durable.store_subtotals(closed_until_s)
        is_crowded = len(durable.pipeline.subtotals) > max(MOST_SUBTOTALS, 2 * len(durable.pipeline.vehicles))
        return panes + durable.store_subtotals(math.inf) if is_crowded else panes

    def _status(self, state: State, clock: RunClock) -> RunStatus:
        durable, pipeline, sources = self.durable, self.durable.pipeline, self._sources
        diagnostics, astray = pipeline.diagnostics(), set(clock.astray.tolist())
        # Symptoms are judged on the whole run, which a shard does not see.
        notes = diagnostics.remarks() if self.publisher else list(diagnostics.notes)
        notes += durable.meter.notes()
        if astray:
            notes.append(ASTRAY_NOTE.format(sources.by_number[min(astray)].name))
        return RunStatus(
            state=state,
            revision=self.status.revision + 1,
            updated_at=time.time(),
            clock_s=_finite(clock.clock_s),
            closed_until_s=_finite(clock.closed_until_s),
            agreed_s=_finite(clock.agreed_s),
            span=pipeline.span,
            vehicles=len(pipeline.vehicles) if state == "live" else 0,
            segments=len(pipeline.places.names) - 1,
            samples=diagnostics.outcomes(),
            held_samples=int(sources.rows["held_rows"].sum()),
            rejections=diagnostics.rejections(),
            events=diagnostics.events,
            trust=trust.shares(diagnostics.tally),
            tally=diagnostics.tally,
            notes=notes,
            source_count=len(sources),
            sources=[_source_status(source, source.number in astray) for source in self._listed(clock)],
            conditions=pipeline.changeable_conditions(),
            **status.amounts_of(durable.totals),
            **measurements.of_run(durable.meter.counts()),
            measured_vehicle_count=len(durable.meter.names),
            measured_vehicles=[
                measurements.of_vehicle(*each)
                for each in durable.meter.vehicles(measurements.LISTED_VEHICLES)
            ],
        )

    def _listed(self, clock: RunClock) -> list[Source]:
        """Some strays, and then those heard last."""
        ages_s = -self._sources.rows["heard_at"]
        ages_s[clock.astray[: LISTED_SOURCES // 5]], ages_s[self._sources.free] = -math.inf, math.inf
        count = min(LISTED_SOURCES, len(self._sources))
        numbers = np.sort(np.argpartition(ages_s, count - 1)[:count]) if count else clock.astray
        return [
            self._sources.by_number[number] for number in numbers[np.argsort(ages_s[numbers], kind="stable")]
        ]


def _source_status(source: Source, astray: bool) -> status.Source:
    return status.Source(
        name=source.name,
        stream=source.stream,
        state="ended" if source.ended else "live" if source.live else "silent",
        clock_s=_finite(source.clock_s),
        samples=source.samples,
        rejected=source.rejected,
        health=dict(source.health),
        notes=[] if source.is_plain else source.diagnostics.notes,
        astray=astray,
    )


def _finite(time_s: float) -> float | None:
    return time_s if math.isfinite(time_s) else None
