"""Messages in, stored results and messages out. Synchronous: the service runs it on a thread of its own."""

import logging
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from streamsvc.errors import NotNow, StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.pipeline.late_trips import LateTrips
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.partition import Partition
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.totals import without_labels
from streamsvc.results.windows import window_rows
from streamsvc.service.air.checks import check_air
from streamsvc.service.air.intake import ReadingsIntake
from streamsvc.service.air.windows import AirWindow
from streamsvc.service.config import Config
from streamsvc.service.intake import STEP_BYTES, Intake, Message
from streamsvc.service.live import LiveRun
from streamsvc.service.retained_alerts import RetainedAlerts
from streamsvc.service.runs import Runs
from streamsvc.store.kept import KeptMessage, KeptTopic, kept_topics
from streamsvc.store.reader import reading
from streamsvc.store.writer import Writer
from streamsvc.transport import topics
from streamsvc.transport.messages import MOST_PER_BATCH, Incoming, Outgoing
from streamsvc_drivers.frame import to_frame
from streamsvc_models.errors import ModelError

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass
class Result:
    messages: list[Outgoing] = field(default_factory=list)  # receipts come after the windows that they cover
    refusals: list[tuple[str, str]] = field(default_factory=list)  # a topic and a cause for each bad message
    kernel_s: float = 0.0
    received: int = 0
    unfinished: int = 0  # not 0 if another step has work even without messages
    upkeep: int = 0  # likewise, but with work that nobody waits for

    def __add__(self, later: "Result") -> "Result":
        return Result(*(value + vars(later)[name] for name, value in vars(self).items()))


class _RunFailed(Exception):
    """It is put out of use, and the step can be tried again."""


class Processor:
    def __init__(self, config: Config, partition: Partition | None = None) -> None:
        network = read_network(config.network) if config.network else None
        warm_up(config, network)
        if not partition:
            check_air(config, network)
        self.store = open_store(config, partition.shards if partition else 0, private=bool(partition))
        self.runs = Runs(self.store, config, network, partition)
        self.retained_alerts = RetainedAlerts(self.store, config.alerts)  # a shard's runs have none
        self._config, self._topic_of = config, topics.without_shard if partition else str
        self._is_stale = self._has_released = False

    @property
    def kept_messages(self) -> int:
        return self.store.kept.count

    def kept_topics(self, run: str | None, limit: int) -> list[KeptTopic]:
        return kept_topics(self.store.connection, run, limit)

    def worst_segments(self, name: str) -> list[dict[str, Any]]:
        run = self.runs.loaded.get(name)
        return run.publisher.worst if run and run.publisher else []

    def latest_air(self, name: str) -> AirWindow | None:
        run = self.runs.loaded.get(name)
        return run.publisher.air.latest if run and run.publisher and run.publisher.air else None

    def take_readings(self, name: str | None, kind: str, payload: bytes) -> None:
        with self._transaction(forgets=sqlite3.Error):
            ReadingsIntake(self.store, self._config, self._revise).take(name, kind, payload)

    def _revise(self, name: str, since_s: float, until_s: float, loads: bool) -> None:
        with suppress(NotNow):  # the readings are stored, even if the run cannot go on
            run = self.runs.get(name) if loads else self.runs.loaded.get(name)
            if run and run.publisher:
                run.publisher.revise(since_s, until_s)

    def on_run(self, name: str, look: Callable[[LiveRun], T], loads: bool = False) -> list[T]:
        """What `look` sees in the run, if that is in memory or it `loads` it. Each shard gives an answer."""
        if loads and name not in self.runs.loaded:
            with self._transaction(forgets=sqlite3.Error):
                self.runs.get(name)
        return [look(run)] if (run := self.runs.loaded.get(name)) else []

    def change_conditions(self, name: str, changes: dict[str, Any]) -> None:
        self.store.run(name)
        with self._transaction(forgets=sqlite3.Error):  # apart, since a wrong change must not undo this
            run = self.runs.get(name)
        with self._transaction(forgets=sqlite3.Error):
            assert run
            run.change_conditions(changes)

    def delete_run(self, name: str) -> list[str | None]:
        """With all that was kept for it. Returns its uid, if it was there."""
        run = self.store.find(name)
        with self._transaction():
            self.store.delete_run(name)
        self.runs.drop(name)
        if run:
            self.retained_alerts.withdraw(run)
        return [run.settings.get("uid")] if run else []

    def release(self, name: str | None) -> int:
        """Try again what was set aside, of one run or all. Returns the number of messages."""
        self.runs.failures.clear()
        with self._transaction():
            return self.store.kept.release(name)

    def discard(self, name: str | None) -> int:
        with self._transaction():
            return self.store.kept.discard(name)

    def step(self, messages: Sequence[Incoming], backlog_s: float = 0, stopping: bool = False) -> Result:
        """Store or refuse all of the messages. After an sqlite3.Error, they must be given again.

        Only a step without messages does the upkeep, such as snapshots, so that no window waits for that.
        """
        if self._is_stale:
            self.store.kept.reload()
            self._is_stale = False
        if not self._has_released:  # more memory or a later release may have cured it
            self.release(None)
            self._has_released = True
        if not messages:
            self.store.checkpoint()
        self.retained_alerts.prepare()
        result, kept_count = Result(received=len(messages)), self.store.kept.count
        if readings := [each for each in messages if topics.is_readings(each.topic)]:
            messages = [each for each in messages if not topics.is_readings(each.topic)]
            with self._transaction():
                result.refusals += ReadingsIntake(self.store, self._config, self._revise).take_all(readings)
        if due := [] if stopping else self._replayable():
            result += self._sift(due, backlog_s, False)
        result += self._sift(messages, backlog_s, stopping)
        result.unfinished += self.store.kept.count != kept_count
        result.upkeep = self.store.needs_upkeep or any(run.needs_upkeep for run in self.runs.loaded.values())
        result.messages[:0] = self.retained_alerts.take()
        return result

    def _replayable(self) -> list[KeptMessage]:
        """One step's worth of the messages for which there may now be room, topic by topic in turn."""
        kept, due, weight = self.store.kept, list[KeptMessage](), 0
        rooms: dict[str, float] = {}  # for new sources, by run
        for topic in list(kept.waiting):
            name, source = topics.run_and_source(topic)
            if name not in rooms:
                rooms[name] = self._room(name)
            is_known = (run := self.runs.loaded.get(name)) and run.durable.sources.find(source, "")
            if not is_known and rooms[name] < 1:
                continue
            rooms[name] -= not is_known
            kept.waiting[topic] = kept.waiting.pop(topic)
            for message, own_weight in kept.oldest(topic):
                due.append(message)
                if (weight := weight + own_weight) > STEP_BYTES or len(due) >= MOST_PER_BATCH:
                    return due
        return due

    def _room(self, name: str) -> float:
        if run := self.runs.loaded.get(name):
            return run.room()
        try:
            self.runs.check(name)
            if not self.store.find(name):
                self.runs.check_room()
        except NotNow:
            return 0
        return self._config.max_sources

    def _sift(self, messages: Sequence[Message], backlog_s: float, stopping: bool) -> Result:
        """Searches for a message that makes the service fail, and sets it aside."""
        try:
            return self._transact(messages, backlog_s, stopping)
        except sqlite3.Error:
            raise
        except _RunFailed:
            return self._sift(messages, backlog_s, stopping)
        except Exception as error:
            if not messages:
                raise
            if len(messages) == 1:
                log.exception("a message on %s could not be processed, and is set aside", messages[0].topic)
                cause = f"internal error: {error!r}"
        if len(messages) == 1:  # only now, when what the error held is freed
            with self._transaction():
                (intake := self._intake()).set_aside(self._topic_of(messages[0].topic), messages[0], cause)
            return self._answered(intake, Result())
        half = len(messages) // 2
        first = self._sift(messages[:half], backlog_s, False)
        return first + self._sift(messages[half:], backlog_s, stopping)

    def _intake(self) -> Intake:
        return Intake(self._config, self.runs, self.store.kept)

    @contextmanager
    def _transaction(self, forgets: Any = BaseException) -> Iterator[None]:
        try:
            with self.store.transaction():
                yield
        except forgets:
            self.runs.forget()
            self._is_stale = True
            self.store.kept.reload()
            self._is_stale = False
            raise

    def _transact(self, messages: Sequence[Message], backlog_s: float, stopping: bool) -> Result:
        result, intake = Result(), self._intake()
        with self._transaction():
            if not messages:
                self.store.summing.step()
            self.runs.recover()
            intake.take(messages, self._topic_of)
            for name, run in self.runs.loaded.items():
                try:
                    result.messages += run.settle(backlog_s, stopping, with_upkeep=not messages)
                except sqlite3.Error:
                    raise
                except Exception as error:
                    raise _RunFailed from self.runs.fail(name, error, "go on")
                result.unfinished += bool(run.publisher and run.publisher.has_work(stopping))
                result.kernel_s, run.durable.kernel_s = result.kernel_s + run.durable.kernel_s, 0.0
        result = self._answered(intake, result)
        self.runs.unload_idle()
        return result

    def _answered(self, intake: Intake, result: Result) -> Result:
        """A sender hears of its end only after its windows."""
        result.refusals = intake.refusals
        for (name, source, *_), receipt in intake.receipts.items():
            if (run := self.runs.loaded.get(name)) and run.publisher and run.publisher.is_behind:
                receipt.ended = False
            result.messages.append(Outgoing(topics.receipts(name, source), msgspec.json.encode(receipt)))
        return result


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


def _has_served(config: Config) -> bool:
    """Whether a stored run has this fleet and class, which then are no slip of the pen."""
    given = [getattr(config, name) for name in ("fleet", "vehicle_class")]
    spellings = [{each and str(each), each and str(Path(each).resolve())} for each in given]
    with suppress(StreamsvcError), reading(config.data) as store:
        stored = ((run.settings.get("fleet"), run.settings.get("vehicle_class")) for run in store.runs())
        return any(given) and any(fleet in spellings[0] and name in spellings[1] for fleet, name in stored)
    return False


def warm_up(config: Config, network: Network | None) -> None:
    """Find wrong settings and compile the kernels before the first sender waits for them."""
    try:
        pipeline = Pipeline(config, network, Grid.of(60), amends=True)
    except ModelError as error:
        if not _has_served(config):
            raise
        log.error("%s; the stored runs go on, and new ones wait for that", error)
        return warm_up(config.model_copy(update={"fleet": None, "vehicle_class": None}), network)
    pipeline.late_trips = LateTrips(pipeline)
    for time_s in (0, 1e6, 2e6):  # far apart, so that vehicles are released
        samples = {
            "time_s": time_s + np.arange(2.0),
            "speed_m_s": 1.0,
            "grade_pct": 0.0,
            "vehicle": str(time_s),
        }
        pipeline.push(to_frame(samples), pipeline.source("warm-up"))
    sources = np.array([pipeline.source(name).number for name in "ab"], np.int32)
    for time_s in (3e6, 0):  # together, and then late
        samples = {"time_s": time_s + np.array([0.0, 1, 0, 1]), "speed_m_s": 1.0}
        pipeline.push_together(to_frame(samples), sources, np.full(2, 2, np.int32))
    columns = window_rows(without_labels(pipeline.take()), pipeline.grid).column_names[3:]
    for threshold in config.alerts:
        if not threshold.is_on_air and threshold.quantity not in columns:
            raise StreamsvcError(f"alerts: {threshold.quantity!r} is not one of {', '.join(columns)}")
