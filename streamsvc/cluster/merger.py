"""The shards' reports into the service's store. Subtotals are integers, so their sum is exact."""

import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec

from streamsvc.cluster.shard import Report, RunReport
from streamsvc.network.files import read_network
from streamsvc.pipeline import trust
from streamsvc.pipeline.diagnostics import Diagnostics, doubts
from streamsvc.pipeline.measured.meter import Counts, counts_of_pairs
from streamsvc.pipeline.span import Span
from streamsvc.results.totals import Totals
from streamsvc.service.air.checks import check_air
from streamsvc.service.air.intake import ReadingsIntake
from streamsvc.service.air.setup import keep_setup
from streamsvc.service.air.windows import AirWindow
from streamsvc.service.config import Config
from streamsvc.service.live import LiveRun
from streamsvc.service.processor import Result, open_store, warm_up
from streamsvc.service.publishing import WindowPublisher
from streamsvc.service.retained_alerts import RetainedAlerts
from streamsvc.service.runs import MOST_RESTING_RUNS
from streamsvc.store import measurements
from streamsvc.store.kept import KeptTopic
from streamsvc.store.reader import StoredRun
from streamsvc.store.status import RunStatus, Source, State, amounts_of
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow, topics
from streamsvc.transport.messages import Incoming, Outgoing
from streamsvc.transport.wire import Receipt

T = TypeVar("T")

MOST_STREAMS = 100_000
_SEEN_BY_EVERY_SHARD = ("silences", "clock_rewinds", "wild_first_times")


class MergedRun:
    def __init__(self, store: Writer, run: StoredRun, config: Config) -> None:
        self.publisher, self.status = WindowPublisher(store, run, config), run.status
        self._store, self._run, self._totals = store, run, Totals()
        self._entries = [0] * config.shards  # the last one of each shard whose subtotals are stored
        self._statuses: list[RunStatus | None] = [None] * config.shards
        self._panes: set[int] = set()
        self._changed = False
        if stored := store.snapshot(run.id):
            values, _ = stored
            self._entries, self._totals = values["entries"], Totals.restored(values["totals"])
            self._statuses = [each and RunStatus.model_validate(each) for each in values["statuses"]]

    def take(self, shard: int, report: RunReport) -> None:
        """A report that comes twice, or from a shard since replaced, adds nothing."""
        known = self._entries[shard]
        for entry, pane, packed in report.panes:
            if entry > known:
                self._store.add_packed_subtotals(self._run.id, pane, entry, packed)
                self._totals.add(arrow.from_own_bytes(packed))
                self._panes.add(pane)
                self._entries[shard] = entry
        if report.revision > (self._statuses[shard] or RunStatus()).revision:
            self._statuses[shard], self._changed = RunStatus.model_validate_json(report.status), True

    def settle(self, stopping: bool) -> list[Outgoing]:
        if not any(self._statuses) or not (self._changed or self.status.needs_settling(stopping)):
            return []
        own = {"revision": self.status.revision + 1, **amounts_of(self._totals)}
        self.status = _merged(self._statuses, stopping).model_copy(update=own)
        messages = self.publisher.announce(self._panes, self.status, stopping)
        self._store.set_status(self._run.id, self.status)
        statuses = [each and each.model_dump() for each in self._statuses]
        values = {"entries": self._entries, "statuses": statuses, "totals": self._totals.stored()}
        self._store.set_snapshot(self._run.id, values, {})
        self._panes, self._changed = set(), False
        return messages


def _merged(of_shards: list[RunStatus | None], stopping: bool) -> RunStatus:
    """A shard that has not reported, or is moving to another worker, holds the run's windows back."""
    parts = [status for status in of_shards if status]
    closed_s = [part.closed_until_s for part in parts if part.closed_until_s is not None]
    samples, events = _sum(part.samples for part in parts), _merged_events([part.events for part in parts])
    tally = _sum(part.tally for part in parts)
    return RunStatus(
        state=_merged_state({(status or RunStatus()).state for status in of_shards}, stopping),
        updated_at=time.time(),
        clock_s=(newest := max(parts, key=lambda part: part.updated_at)).clock_s,
        closed_until_s=min(closed_s) if len(closed_s) == len(of_shards) else None,
        agreed_s=min((part.agreed_s for part in parts if part.agreed_s is not None), default=None),
        span=Span.over(part.span for part in parts),
        vehicles=sum(part.vehicles for part in parts),
        segments=max(part.segments for part in parts),
        samples=samples,
        held_samples=sum(part.held_samples for part in parts),
        rejections=_sum(part.rejections for part in parts),
        events=events,
        trust=trust.shares(tally),
        tally=tally,
        notes=[*_distinct(part.notes for part in parts), *doubts(events, samples["accepted"], tally)],
        source_count=newest.source_count,
        sources=_merged_sources(parts),
        conditions=newest.conditions,
        **measurements.of_run(_merged_counts(parts)),
        measured_vehicle_count=sum(part.measured_vehicle_count for part in parts),
        measured_vehicles=measurements.latest(each for part in parts for each in part.measured_vehicles),
    )


def _merged_counts(parts: list[RunStatus]) -> Counts:
    merged: dict[str, list[list[float]]] = {}
    for part in parts:
        # A shard's last status may be an earlier release's.
        pairs = {name: [each.measured, each.modelled] for name, each in part.residuals.items()}
        for name, figures in (part.measured_counts or counts_of_pairs(pairs)).items():
            merged.setdefault(name, []).append(figures)
    return {name: list(map(sum, zip(*figures, strict=True))) for name, figures in merged.items()}


def _merged_state(states: set[State], stopping: bool) -> State:
    if states & {"live", "stopped"}:
        return "stopped" if stopping else "live"
    return "silent" if "silent" in states else "ended"


def _merged_events(parts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    return _sum(parts) | {name: parts[0][name] for name in _SEEN_BY_EVERY_SHARD if name in parts[0]}


def _merged_sources(parts: list[RunStatus]) -> list[Source]:
    merged = {(each.name, each.stream): each.model_copy() for each in parts[0].sources}
    for other in (each for part in parts[1:] for each in part.sources):
        if source := merged.get((other.name, other.stream)):
            source.rejected, source.notes = (
                source.rejected + other.rejected,
                _distinct([source.notes, other.notes]),
            )
    return list(merged.values())


def _merged_diagnostics(receipts: Iterable[Receipt]) -> dict[str, Any]:
    parts, merged = [Diagnostics.of(each.diagnostics) for each in receipts if each.diagnostics], Diagnostics()
    for part in parts:
        merged.add(part)
    return merged.stored() | {"events": _merged_events([part.events for part in parts] or [{}])}


def _distinct(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(text for texts in lists for text in texts))


def _sum(counts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    total: Counter[str] = Counter()
    for each in counts:
        total.update(each)
    return dict(total)


class Merger:
    def __init__(self, config: Config, on_shards: Callable[..., list[Any]]) -> None:
        """`on_shards(method, *arguments)` calls a method of every shard's processor."""
        network = read_network(config.network) if config.network else None
        warm_up(config, network)
        check_air(config, network)
        self.store = open_store(config, config.shards)
        self.retained_alerts = RetainedAlerts(self.store, config.alerts)
        self._config, self._on_shards = config, on_shards
        self._runs: dict[str, MergedRun] = {}
        self._receipts: dict[tuple[str, str], dict[int, Receipt]] = {}
        self._kept = [0] * config.shards
        # By name and a shard's uid; reports may be on the way.
        self._deleted: set[tuple[str, str | None]] = set()

    @property
    def kept_messages(self) -> int:
        """Every shard keeps the same messages, or fewer."""
        return max(self._kept)

    def kept_topics(self, run: str | None, limit: int) -> list[KeptTopic]:
        return max(self._on_shards("kept_topics", run, limit), key=len)

    def release(self, name: str | None) -> int:
        return max(self._on_shards("release", name))

    def discard(self, name: str | None) -> int:
        return max(self._on_shards("discard", name))

    def delete_run(self, name: str) -> None:
        self._deleted |= {(name, uid) for uids in self._on_shards("delete_run", name) for uid in uids}
        self._runs.pop(name, None)
        run = self.store.find(name)
        with self.store.transaction():
            self.store.delete_run(name)
        if run:
            self.retained_alerts.withdraw(run)

    def change_conditions(self, name: str, changes: dict[str, Any]) -> None:
        self._on_shards("change_conditions", self.store.run(name).name, changes)

    def on_run(self, name: str, look: Callable[[LiveRun], T], loads: bool = False) -> list[T]:
        return [answer for answers in self._on_shards("on_run", name, look, loads) for answer in answers]

    def worst_segments(self, name: str) -> list[dict[str, Any]]:
        return run.publisher.worst if (run := self._runs.get(name)) else []

    def latest_air(self, name: str) -> AirWindow | None:
        run = self._runs.get(name)
        return run.publisher.air.latest if run and run.publisher.air else None

    def take_readings(self, name: str | None, kind: str, payload: bytes) -> None:
        with self._transaction(forgets=sqlite3.Error):
            ReadingsIntake(self.store, self._config, self._revise).take(name, kind, payload)

    def _revise(self, name: str, since_s: float, until_s: float, loads: bool) -> None:
        if loads and name not in self._runs:
            self._runs[name] = MergedRun(self.store, self.store.run(name), self._config)
        if run := self._runs.get(name):
            run.publisher.revise(since_s, until_s)

    @contextmanager
    def _transaction(self, forgets: Any = BaseException) -> Iterator[None]:
        try:
            with self.store.transaction():
                yield
        except forgets:
            self._runs = {}
            raise

    def step(self, messages: Sequence[Incoming], backlog_s: float = 0, stopping: bool = False) -> Result:
        readings = [each for each in messages if topics.is_readings(each.topic)]
        reports = [msgspec.msgpack.decode(each.payload, type=Report) for each in messages if not each.topic]
        result = Result(kernel_s=sum(report.kernel_s for report in reports), received=len(readings))
        self.retained_alerts.prepare()
        if not messages:
            self.store.checkpoint()
        with self._transaction():
            if not messages:
                self.store.summing.step()
            result.refusals += ReadingsIntake(self.store, self._config, self._revise).take_all(readings)
            for report in reports:
                self._kept[report.shard] = report.kept_messages
                for run in report.runs:
                    if (run.name, run.settings.get("uid")) not in self._deleted:
                        self._loaded(run).take(report.shard, run)
            for merged in self._runs.values():
                result.messages += merged.settle(stopping)
                if not messages:
                    merged.publisher.prepare()
                result.unfinished += merged.publisher.has_work(stopping)
                result.upkeep += merged.publisher.can_prepare
        result.upkeep += self.store.needs_upkeep
        for report in reports:
            result.messages += [
                out
                for topic, payload in report.receipts
                if (out := self._receipt(report.shard, topic, payload))
            ]
            if report.shard == 0:  # every shard hears every message
                result.refusals += report.refusals
                result.received += report.received
        resting = [name for name, run in self._runs.items() if run.status.is_resting]
        for name in resting[:-MOST_RESTING_RUNS]:
            del self._runs[name]
        result.messages[:0] = self.retained_alerts.take()
        return result

    def _loaded(self, report: RunReport) -> MergedRun:
        if report.name not in self._runs:
            if not (run := self.store.find(report.name)):
                run = self.store.add_run(report.name, report.settings, report.network)
                keep_setup(self.store, run.id, self._config)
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
        merged.diagnostics = _merged_diagnostics(parts) if merged.ended else None
        return Outgoing(topic, msgspec.json.encode(merged))
