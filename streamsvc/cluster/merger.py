"""The shards' reports into the service's store. Subtotals are integers, so their sum is exact."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import msgspec

from streamsvc.cluster.reports import Report, RunReport
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.results.totals import Totals
from streamsvc.service.config import Config
from streamsvc.service.live import LiveRun, is_resting, needs_settling
from streamsvc.service.opening import open_store, warm_up
from streamsvc.service.processor import MOST_RESTING_RUNS, Result
from streamsvc.service.publishing import WindowPublisher
from streamsvc.store.reader import StoredRun
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow
from streamsvc.transport.messages import Incoming, Outgoing
from streamsvc.transport.wire import Receipt

T = TypeVar("T")
Status = dict[str, Any]

MOST_STREAMS = 100_000
_SEEN_BY_EVERY_SHARD = ("silences", "clock_rewinds", "wild_first_times")


class MergedRun:
    def __init__(self, store: Writer, run: StoredRun, config: Config) -> None:
        self.publisher, self.status = WindowPublisher(store, run, config), run.status
        self._store, self._run, self._totals = store, run, Totals()
        self._entries = [0] * config.shards  # the last one of each shard whose subtotals are stored
        self._statuses: list[Status | None] = [None] * config.shards
        self._panes: set[int] = set()
        self._changed = False
        if stored := store.snapshot(run.id):
            self._entries, self._statuses = stored[0]["entries"], stored[0]["statuses"]
            vars(self._totals).update(stored[0]["totals"])

    def take(self, shard: int, report: RunReport) -> None:
        """A report that comes twice, or from a shard since replaced, adds nothing."""
        known = self._entries[shard]
        for entry, pane, packed in report.panes:
            if entry > known:
                self._store.add_packed_subtotals(self._run.id, pane, entry, packed)
                self._totals.add(arrow.from_own_bytes(packed))
                self._panes.add(pane)
                self._entries[shard] = entry
        if report.status["revision"] > (self._statuses[shard] or {}).get("revision", 0):
            self._statuses[shard], self._changed = report.status, True

    def settle(self, stopping: bool) -> list[Outgoing]:
        if not any(self._statuses) or not (self._changed or needs_settling(self.status, stopping)):
            return []
        self.status = _merged(self._statuses, stopping) | {
            "revision": self.status.get("revision", 0) + 1,
            "totals": self._totals.overall(),
            "categories": self._totals.by_category(),
        }
        messages = self.publisher.announce(self._panes, self.status)
        self._store.set_status(self._run.id, self.status)
        values = {"entries": self._entries, "statuses": self._statuses, "totals": vars(self._totals)}
        self._store.set_snapshot(self._run.id, values, {})
        self._panes, self._changed = set(), False
        return messages


def _merged(of_shards: list[Status | None], stopping: bool) -> Status:
    """A shard that has not reported, or is moving to another worker, holds the run's windows back."""
    parts = [status for status in of_shards if status]
    states = {status["state"] if status else "live" for status in of_shards}
    closed = [status and status["closed_until_s"] for status in of_shards]
    if states & {"live", "stopped"}:
        state = "stopped" if stopping else "live"
    else:
        state = "silent" if "silent" in states else "ended"
    events = _sum(part["events"] for part in parts)
    return max(parts, key=lambda part: part["updated_at"]) | {
        "state": state,
        "updated_at": time.time(),
        "closed_until_s": None if None in closed else min(filter(lambda time_s: time_s is not None, closed)),  # type: ignore[type-var]
        "segments": max(part["segments"] for part in parts),
        **{key: sum(part[key] for part in parts) for key in ("vehicles", "held_samples")},
        **{key: _sum(part[key] for part in parts) for key in ("samples", "rejections")},
        "events": events
        | {name: parts[0]["events"].get(name, 0) for name in _SEEN_BY_EVERY_SHARD if name in events},
        "notes": list(dict.fromkeys(note for part in parts for note in part["notes"])),
        "sources": _merged_sources(parts),
        "residuals": {
            quantity: _sum(part["residuals"].get(quantity, {}) for part in parts)
            for quantity in {quantity for part in parts for quantity in part["residuals"]}
        },
    }


def _merged_sources(parts: list[Status]) -> list[Status]:
    rejected = _sum(
        {(each["name"], each["stream"]): each["rejected"] for each in part["sources"]} for part in parts
    )
    return [each | {"rejected": rejected[each["name"], each["stream"]]} for each in parts[0]["sources"]]


def _sum(counts: Any) -> dict[Any, Any]:
    total: Counter[Any] = Counter()
    for each in counts:
        total.update(each)
    return dict(total)


class Merger:
    def __init__(self, config: Config, on_shards: Callable[..., list[Any]]) -> None:
        """`on_shards(method, *arguments)` calls a method of every shard's processor."""
        warm_up(config, read_network(config.network) if config.network else None)
        self.store = open_store(config, config.shards)
        self._config, self._on_shards = config, on_shards
        self._runs: dict[str, MergedRun] = {}
        self._receipts: dict[tuple[str, str], dict[int, Receipt]] = {}

    def change_conditions(self, name: str, changes: dict[str, Any]) -> None:
        self._on_shards("change_conditions", self.store.run(name).name, changes)

    def on_run(self, name: str, look: Callable[[LiveRun], T]) -> list[T]:
        return [answer for answers in self._on_shards("on_run", name, look) for answer in answers]

    def worst_segments(self, name: str) -> list[dict[str, Any]]:
        return run.publisher.worst if (run := self._runs.get(name)) else []

    def step(self, messages: Sequence[Incoming], backlog_s: float = 0, stopping: bool = False) -> Result:
        reports = [msgspec.msgpack.decode(message.payload, type=Report) for message in messages]
        result = Result(kernel_s=sum(report.kernel_s for report in reports))
        try:
            with self.store.transaction():
                for report in reports:
                    for run in report.runs:
                        self._loaded(run).take(report.shard, run)
                for merged in self._runs.values():
                    result.messages += merged.settle(stopping)
        except BaseException:
            self._runs = {}
            raise
        for report in reports:
            result.messages += [
                out
                for topic, payload in report.receipts
                if (out := self._receipt(report.shard, topic, payload))
            ]
            if report.shard == 0:  # every shard hears every message
                result.refusals += report.refusals
                result.received += report.received
        resting = [name for name, run in self._runs.items() if is_resting(run.status)]
        for name in resting[:-MOST_RESTING_RUNS]:
            del self._runs[name]
        return result

    def _loaded(self, report: RunReport) -> MergedRun:
        if report.name not in self._runs:
            if not (run := self.store.find(report.name)):
                network = Network(arrow.own_batch(report.network)) if report.network else None
                run = self.store.add_run(report.name, report.settings, network)
            self._runs[report.name] = MergedRun(self.store, run, self._config)
        return self._runs[report.name]

    def _receipt(self, shard: int, topic: str, payload: bytes) -> Outgoing | None:
        """A sender hears only of what every shard has stored, and gets an answer once all have given it."""
        receipt = msgspec.json.decode(payload, type=Receipt)
        if receipt.error:
            return Outgoing(topic, payload)
        if len(self._receipts) > MOST_STREAMS:
            self._receipts.clear()  # senders ask again
        of_shards = self._receipts.setdefault((topic, receipt.stream), {})
        question = receipt.question or (of_shards[shard].question if shard in of_shards else 0)
        of_shards[shard] = msgspec.structs.replace(receipt, question=question)
        parts = of_shards.values()
        if len(parts) < self._config.shards:
            return None
        answered = all(part.question == receipt.question for part in parts)
        merged = Receipt(
            receipt.stream,
            min(part.offset for part in parts),
            ended=all(part.ended for part in parts),
            question=receipt.question if answered else 0,
            rejected=sum(part.rejected for part in parts),
            shards=len(parts),
            most_bytes=receipt.most_bytes,
        )
        return Outgoing(topic, msgspec.json.encode(merged))
