"""A run that the service is working on: when its windows close, and how it stands."""

import heapq
import math
import time
from typing import Any

from streamsvc.pipeline.partition import WHOLE, Partition
from streamsvc.service.config import Config
from streamsvc.service.journal import DurableRun
from streamsvc.service.publishing import WindowPublisher
from streamsvc.service.stream import Inlet
from streamsvc.store.reader import StoredRun
from streamsvc.store.writer import Writer
from streamsvc.transport.messages import Outgoing
from streamsvc.transport.wire import SampleMessage

LISTED_SOURCES = 100


def needs_settling(status: dict[str, Any], stopping: bool) -> bool:
    """Even without news, a status must come to say that its windows are published, or that it stopped."""
    return bool(status.get("unpublished")) or (stopping and status["state"] == "live")


def is_resting(status: dict[str, Any]) -> bool:
    """Whether the run need not be in memory."""
    return status["state"] != "live" and not status.get("unpublished")


class LiveRun:
    def __init__(
        self, store: Writer, run: StoredRun, config: Config, partition: Partition | None = None
    ) -> None:
        """With a partition, this is a shard's part of the run, and whoever merges the parts announces."""
        self.durable = DurableRun(store, run, config.max_sources, partition or WHOLE)
        self.publisher = None if partition else WindowPublisher(store, run, config)
        self.status = run.status
        self.active_at = time.monotonic()
        self._store, self._run, self._config = store, run, config
        interrupted = run.status["state"] in ("live", "stopped")
        self.heard_at = dict.fromkeys(self.durable.inlets, self.active_at) if interrupted else {}
        self._closed_until_s = run.closed_until_s
        self._changed = run.status["state"] == "live"

    def receive(self, source: str, message: SampleMessage, payload: bytes | None = None) -> None:
        """A source that brings nothing new counts as silent, or a stuck clock would stall the run."""
        key = source, message.envelope.stream
        before = _progress(self.durable.inlets.get(key))
        inlet = self.durable.receive(source, message, payload)
        self.active_at, self._changed = time.monotonic(), True
        if _progress(inlet) != before:
            self.heard_at[key] = self.active_at

    def change_conditions(self, changes: dict[str, Any]) -> None:
        self.durable.change_conditions(changes)
        self._changed = True

    def settle(self, backlog_s: float, stopping: bool = False) -> list[Outgoing]:
        """Store what is complete, and return what to publish. All returned earlier has been published.

        A source is not called silent for the time that its messages may have spent in the queue.
        """
        silent_before = time.monotonic() - backlog_s - self._config.silence_s
        for key in [key for key, heard_at in self.heard_at.items() if heard_at < silent_before]:
            del self.heard_at[key]
            self.durable.pipeline.events["silences"] += self._is_open(key)
            self._changed = True
        if not (self._changed or needs_settling(self.status, stopping)):
            return []
        awaited = [self.durable.inlets[key] for key in self.heard_at if self._is_open(key)]
        state = self._state(bool(awaited), stopping)
        panes = self._store_due_subtotals(awaited, resting=state != "live")
        self.status, self._changed = self._status(state), False
        messages = self.publisher.announce(panes, self.status) if self.publisher else []
        self._store.set_status(self._run.id, self.status)
        return messages

    def _is_open(self, key: tuple[str, str]) -> bool:
        return key in self.durable.inlets and not self.durable.has_ended(self.durable.inlets[key])

    def _state(self, awaiting: bool, stopping: bool) -> str:
        if awaiting:
            return "stopped" if stopping else "live"
        return "ended" if all(map(self.durable.has_ended, self.durable.inlets.values())) else "silent"

    def _store_due_subtotals(self, awaited: list[Inlet], resting: bool) -> list[int]:
        """Windows close behind the slowest source that is awaited. Returns the panes that got subtotals."""
        durable = self.durable
        reached = [self._reached_s(inlet) for inlet in awaited or durable.inlets.values() if inlet.steady]
        if reached:
            self._closed_until_s = max(self._closed_until_s, min(reached) if awaited else max(reached))
        if not (resting or durable.snapshot_is_due):
            return durable.store_subtotals(self._closed_until_s)
        panes = durable.store_subtotals(math.inf)
        durable.take_snapshot()
        return panes

    def _reached_s(self, inlet: Inlet) -> float:
        """The time before which the source should have nothing more. A wild promise counts for little."""
        pipeline = self.durable.pipeline
        clock_s = pipeline.source(inlet.name).clock_s
        trusted_s = pipeline.settings.window_s + pipeline.settings.allowed_delay_s
        return max(clock_s, min(inlet.promised_s, clock_s + trusted_s))

    def _status(self, state: str) -> dict[str, Any]:
        durable, pipeline = self.durable, self.durable.pipeline
        clocks_s = [pipeline.source(inlet.name).clock_s for inlet in durable.inlets.values() if inlet.steady]
        latest = heapq.nlargest(LISTED_SOURCES, durable.inlets, key=lambda key: self.heard_at.get(key, 0))
        return {
            "state": state,
            "revision": self.status.get("revision", 0) + 1,
            "updated_at": time.time(),
            "clock_s": _finite(max(clocks_s, default=math.inf)),
            "closed_until_s": _finite(self._closed_until_s),
            "vehicles": len(pipeline.vehicles) if state == "live" else 0,
            "segments": len(pipeline.places.names) - 1,
            "samples": pipeline.outcomes(),
            "held_samples": sum(len(held.frame) for inlet in durable.inlets.values() for held in inlet.held),
            "rejections": pipeline.rejections(),
            "events": dict(pipeline.events),
            "notes": list(pipeline.notes),
            "source_count": len(durable.inlets),
            "sources": [self._source_status(key) for key in latest],
            "conditions": pipeline.changeable_conditions(),
            "totals": pipeline.totals.overall(),
            "categories": pipeline.totals.by_category(),
            "residuals": durable.monitor.residuals(),
        }

    def _source_status(self, key: tuple[str, str]) -> dict[str, Any]:
        inlet = self.durable.inlets[key]
        heard = "live" if key in self.heard_at else "silent"
        return {
            "name": inlet.source,
            "stream": inlet.stream,
            "state": "ended" if self.durable.has_ended(inlet) else heard,
            "clock_s": _finite(self.durable.pipeline.source(inlet.name).clock_s),
            "samples": inlet.offset,
            "rejected": inlet.rejected,
            "health": inlet.health,
        }


def _progress(inlet: Inlet | None) -> tuple[int, float] | None:
    return (inlet.offset - inlet.rejected, inlet.promised_s) if inlet else None


def _finite(time_s: float) -> float | None:
    return time_s if math.isfinite(time_s) else None
