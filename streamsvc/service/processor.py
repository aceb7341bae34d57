"""Messages in, stored results and messages out. Synchronous: the service runs it on a thread of its own."""

import logging
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, TypeVar

import msgspec
import numpy as np

from streamsvc.errors import INPUT_ERRORS, StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.partition import Partition
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.windows import window_rows
from streamsvc.service.config import Config
from streamsvc.service.live import LiveRun
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow, topics, wire
from streamsvc.transport.messages import Incoming, Outgoing
from streamsvc.transport.wire import Receipt, SampleMessage
from streamsvc_drivers.frame import to_frame

log = logging.getLogger(__name__)

T = TypeVar("T")

UNLOAD_AFTER_S = 600
MOST_RESTING_RUNS = 8  # kept in memory


@dataclass
class Result:
    messages: list[Outgoing] = field(default_factory=list)  # receipts come after the windows that they cover
    refusals: list[tuple[str, str]] = field(default_factory=list)  # a topic and a cause for each bad message
    kernel_s: float = 0.0
    received: int = 0

    def __add__(self, later: "Result") -> "Result":
        return Result(*(value + vars(later)[name] for name, value in vars(self).items()))


class Processor:
    def __init__(self, config: Config, partition: Partition | None = None) -> None:
        self.runs: dict[str, LiveRun] = {}
        self.network = read_network(config.network) if config.network else None
        self._config, self._partition, self._shards = config, partition, partition.shards if partition else 0
        self._recovered = False
        self._heard_at: dict[str, dict[tuple[str, str], float]] = {}  # of runs that must be loaded again
        warm_up(config, self.network)
        self.store = open_store(config, self._shards, private=bool(partition))

    def worst_segments(self, name: str) -> list[dict[str, Any]]:
        run = self.runs.get(name)
        return run.publisher.worst if run and run.publisher else []

    def on_run(self, name: str, look: Callable[[LiveRun], T]) -> list[T]:
        """What `look` sees in the run, if that is in memory. A cluster gives an answer for each shard."""
        return [look(self.runs[name])] if name in self.runs else []

    def step(self, messages: Sequence[Incoming], backlog_s: float = 0, stopping: bool = False) -> Result:
        """Take in all of the messages or, raising sqlite3.Error, none."""
        return self._sift(messages, backlog_s, stopping)

    def _sift(self, messages: Sequence[Incoming], backlog_s: float, stopping: bool) -> Result:
        try:
            return self._transact(messages, backlog_s, stopping)
        except sqlite3.Error:
            raise
        except Exception as error:
            if not messages:
                raise
            if len(messages) == 1:
                log.exception("a message on %s could not be processed", messages[0].topic)
                result = Result(received=1)
                _refuse(*messages[0][:2], f"internal error: {error!r}", result)
                return result
        half = len(messages) // 2  # search for the message at fault
        first = self._sift(messages[:half], backlog_s, False)
        return first + self._sift(messages[half:], backlog_s, stopping)

    def change_conditions(self, name: str, changes: dict[str, Any]) -> None:
        try:
            with self.store.transaction():
                self._loaded(self.store.run(name).name).change_conditions(changes)
        except sqlite3.Error:
            self._forget()
            raise

    def _forget(self) -> None:
        """After a rollback, memory is ahead of the store."""
        self._heard_at |= {name: run.heard_at for name, run in self.runs.items()}
        self.runs, self._recovered = {}, False

    def _transact(self, messages: Sequence[Incoming], backlog_s: float, stopping: bool) -> Result:
        result = Result(received=len(messages))
        by_topic: dict[str, list[bytes]] = {}
        for topic, payload, _ in messages:
            by_topic.setdefault(topics.without_shard(topic) if self._partition else topic, []).append(payload)
        try:
            with self.store.transaction():
                self._recover()
                receipts = [receipt for item in by_topic.items() for receipt in self._take(*item, result)]
                for run in self.runs.values():
                    result.messages += run.settle(backlog_s, stopping)
                    result.kernel_s += run.durable.kernel_s
                    run.durable.kernel_s = 0.0
        except BaseException:
            self._forget()
            raise
        result.messages += receipts
        self._unload()
        return result

    def _recover(self) -> None:
        for run in () if self._recovered else self.store.runs():
            if not run.status.is_resting:
                try:
                    self._loaded(run.name)
                except INPUT_ERRORS as error:
                    log.error("the run %r cannot go on: %s", run.name, error)
        self._recovered = True

    def _unload(self) -> None:
        resting = [name for name, run in self.runs.items() if run.status.is_resting]
        resting.sort(key=lambda name: -self.runs[name].active_at)
        for rank, name in enumerate(resting):
            if rank >= MOST_RESTING_RUNS or time.monotonic() - self.runs[name].active_at > UNLOAD_AFTER_S:
                del self.runs[name]

    def _take(self, topic: str, payloads: list[bytes], result: Result) -> list[Outgoing]:
        """The messages of one source. Returns the receipts."""
        receipts: dict[tuple[str, int], Receipt] = {}
        try:
            name, source = topics.run_and_source(topic)
        except StreamsvcError as error:
            result.refusals += [(topic[:200], str(error))] * len(payloads)
            return []
        for message, payload in self._messages(topic, payloads, result):
            envelope = message.envelope
            try:
                receipt = self._receive(name, source, message, payload)
            except INPUT_ERRORS as error:
                result.refusals.append((topic, str(error)))
                receipt = Receipt(envelope.stream, 0, error=str(error))
            if envelope.stream:
                receipts.pop(key := (envelope.stream, envelope.question), None)  # offsets must not fall
                receipts[key] = receipt
        return [
            Outgoing(topics.receipts(name, source), msgspec.json.encode(receipt))
            for receipt in receipts.values()
        ]

    def _messages(
        self, topic: str, payloads: list[bytes], result: Result
    ) -> Iterator[tuple[SampleMessage, bytes | None]]:
        """Neighbouring JSON messages are joined."""
        for is_arrow, group in groupby(payloads, wire.is_arrow):
            batches = []
            for payload in group:
                try:
                    if len(payload) >> 20 >= self._config.max_message_mb:
                        raise StreamsvcError(f"the message has {len(payload):,} bytes, beyond max_message_mb")
                    if is_arrow:
                        yield wire.sample_message(arrow.from_bytes(payload)), payload
                    else:
                        batches.append(wire.json_samples(payload))
                except INPUT_ERRORS as error:
                    _refuse(topic, payload, str(error), result)
            yield from ((message, None) for message in wire.json_messages(batches))

    def _receive(self, name: str, source: str, message: SampleMessage, payload: bytes | None) -> Receipt:
        envelope = message.envelope
        receipt = Receipt(
            envelope.stream, 0, question=envelope.question, most_bytes=self._config.max_message_mb << 20
        )
        if name not in self.runs and not self.store.find(name):
            if envelope.question or envelope.offset or not (envelope.divided_rows or len(message.frame)):
                receipt.ended = envelope.end and not envelope.offset
                return receipt
            with self.store.savepoint():  # a run that cannot be loaded must not stay
                self._create(name, message.network)
                self._loaded(name)
        run = self._loaded(name)
        if not envelope.question:
            run.receive(source, message, payload)
        if stream := run.durable.streams.get((source, envelope.stream)):
            receipt.offset, receipt.rejected, receipt.ended = (
                stream.offset,
                stream.rejected,
                stream.source.ended,
            )
            if receipt.ended and envelope.stream:
                receipt.diagnostics = run.durable.pipeline.diagnostics(stream.source).stored()
        return receipt

    def _create(self, name: str, packed_network: bytes | None) -> None:
        config, network = self._config, self.network
        if self.store.run_count() >= config.max_runs:
            raise StreamsvcError(f"the store has {config.max_runs:,} runs already (max_runs)")
        if sum(run.status.state == "live" for run in self.runs.values()) >= config.max_live_runs:
            raise StreamsvcError(f"{config.max_live_runs:,} runs are live already (max_live_runs)")
        if packed_network and not network:
            network = Network(arrow.as_batch(arrow.from_bytes(packed_network)))
        if network and len(network) > config.max_segments:
            raise StreamsvcError(f"the network has more than {config.max_segments:,} segments (max_segments)")
        self.store.add_run(name, config.for_new_run() | {"shards": self._shards}, network)
        log.info("new run %r", name)

    def _loaded(self, name: str) -> LiveRun:
        if name not in self.runs:
            self.runs[name] = run = LiveRun(self.store, self.store.run(name), self._config, self._partition)
            run.heard_at = self._heard_at.pop(name, run.heard_at)
        return self.runs[name]


def _refuse(topic: str, payload: bytes, cause: str, result: Result) -> None:
    """A sender that waits for a receipt gets the cause too."""
    result.refusals.append((topic, cause))
    if stream := wire.stream_of(payload):
        receipts = topics.receipts(*topics.run_and_source(topics.without_shard(topic)))
        result.messages.append(Outgoing(receipts, msgspec.json.encode(Receipt(stream, 0, error=cause))))


def open_store(config: Config, shards: int, private: bool = False) -> Writer:
    """`shards` is 0 without a cluster. A run's vehicles stay in the shards where they began."""
    store = Writer(config.data, private)
    if others := {run.settings["shards"] for run in store.runs()} - {shards}:
        store.close()
        layout = f"a cluster of {count} shards" if (count := others.pop()) else "a single process"
        raise StreamsvcError(
            f"the store in {config.data} belongs to {layout}; keep that, or use other --data"
        )
    return store


def warm_up(config: Config, network: Network | None) -> None:
    """Find wrong settings and compile the kernels before the first sender waits for them."""
    pipeline = Pipeline(config, network, Grid.of(60))
    for time_s in (0, 1e6, 2e6):  # far apart, so that vehicles are released
        samples = {
            "time_s": time_s + np.arange(2.0),
            "speed_m_s": 1.0,
            "grade_pct": 0.0,
            "vehicle": str(time_s),
        }
        pipeline.push(to_frame(samples), pipeline.source("warm-up"))
    columns = window_rows(pipeline.take(), pipeline.grid).column_names[3:]
    for threshold in config.alerts:
        if threshold.quantity not in columns:
            raise StreamsvcError(f"alerts: {threshold.quantity!r} is not one of {', '.join(columns)}")
