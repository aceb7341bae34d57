"""Moving messages between a broker and the processor, which never computes on the event loop."""

import asyncio
import logging
import math
import sqlite3
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from streamsvc.service.air.windows import AirWindow
from streamsvc.service.config import Config
from streamsvc.service.live import LiveRun
from streamsvc.service.processor import Result
from streamsvc.service.retained_alerts import RetainedAlerts
from streamsvc.store.kept import KeptTopic
from streamsvc.store.writer import Writer
from streamsvc.transport.messages import Inbox, Incoming, Link

log = logging.getLogger(__name__)
T = TypeVar("T")

TICK_S = 0.5
GATHER_S = 0.25  # the longest that a message waits for others to share its commit
MANY_DEVICES = 8
MANY_MESSAGES = 32  # in one batch; more than our own senders have under way
LULL_S = 0.03  # after so long without a message, the upkeep begins
UPKEEP_WAITS_S = 1.0  # for a lull; then it takes turns with the messages
RETRY_S = 1.0
LAST_PUBLISH_S = 5.0
LOGGED_REFUSALS_PER_S = 10
REMEMBERED_REFUSALS = 50


class Worker(Protocol):
    """What does the service's work: a processor, or the merger of a cluster."""

    store: Writer
    retained_alerts: RetainedAlerts

    def step(self, messages: Sequence[Incoming], backlog_s: float, stopping: bool) -> Result: ...

    @property
    def kept_messages(self) -> int: ...

    def kept_topics(self, run: str | None, limit: int) -> list[KeptTopic]: ...

    def change_conditions(self, name: str, changes: dict[str, Any]) -> None: ...

    def delete_run(self, name: str) -> object: ...

    def release(self, name: str | None) -> int: ...

    def discard(self, name: str | None) -> int: ...

    def on_run(self, name: str, look: Callable[[LiveRun], T], loads: bool = False) -> list[T]: ...

    def worst_segments(self, name: str) -> list[dict[str, Any]]: ...

    def latest_air(self, name: str) -> AirWindow | None: ...

    def take_readings(self, name: str | None, kind: str, payload: bytes) -> None: ...


class Service:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.inbox = Inbox()
        self.processor: Worker | None = None
        self.link: Link | None = None
        self.store_trouble = self.cluster_trouble = ""
        self.await_last_messages: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0.1)
        self.counts: Counter[str] = Counter()  # messages, bad_messages, store_errors
        self.kept_messages = 0  # as of the last commit
        self.kernel_s = self.busy_s = self.cluster_lag_s = 0.0
        self.refusals: deque[dict[str, Any]] = deque(maxlen=REMEMBERED_REFUSALS)
        self.stopping = asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "processor")
        self._behind_since: float | None = None
        self._cut_short = self._unfinished = False
        self._upkeep_by = math.inf
        self._latest_topics: deque[str] = deque(maxlen=MANY_DEVICES)
        self._latest_count = 0
        self._logged: Counter[int] = Counter()

    @property
    def trouble(self) -> str:
        """Why samples are not accepted now, or "" if they are."""
        if self.stopping.is_set():
            return "the service is stopping"
        if not self.link:
            return "the service is starting"
        if not self.link.connected:
            return "there is no connection to the broker"
        return self.store_trouble or self.cluster_trouble

    @property
    def lag_s(self) -> float:
        """For how long messages have been waiting or in work."""
        in_work_s = 0.0 if self._behind_since is None else time.monotonic() - self._behind_since
        return max(self.inbox.waited_s, in_work_s, self.cluster_lag_s)

    async def in_turn(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function on the processor's thread, between two of its steps."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def stop(self) -> None:
        self.stopping.set()
        self.inbox.wake()

    async def work(self, processor: Worker, link: Link) -> None:
        """Until `stop`. Then what has been received is stored, and the open windows are published."""
        self.processor = processor
        await self._step([], link)
        deaf_at, reconnections = time.monotonic(), 0
        while not self.stopping.is_set():
            if self.trouble:
                deaf_at = time.monotonic()
            # Sources get a fresh allowance after the service itself could not hear them.
            backlog_s = (
                math.inf if time.monotonic() - deaf_at < self.config.silence_s else self.inbox.waited_s
            )
            batch = await self._next_batch()
            if link.connected and reconnections != link.reconnections:  # it may have lost what it retained
                reconnections, processor.retained_alerts.is_due = link.reconnections, True
            await self._step(batch, link, backlog_s)
        await self.await_last_messages()
        left = len(self.inbox)
        while left > 0 and not self._cut_short:
            batch = await self.inbox.take(0)
            left -= len(batch)
            await self._step(batch, link, math.inf)
        until, self._unfinished = time.monotonic() + LAST_PUBLISH_S, True
        while self._unfinished and not self._cut_short and time.monotonic() < until:
            await self._step([], link, math.inf, last=True)
        if not self._cut_short:  # this records that all is published
            await self._step([], link, math.inf, last=True)

    @property
    def _patience_s(self) -> float:
        """How long to wait for a message, before a step without any."""
        if self._unfinished:
            return 0
        if self._upkeep_by == math.inf:
            return TICK_S
        return LULL_S if self._latest_count else 0

    async def _next_batch(self) -> list[Incoming]:
        """Messages of many devices are gathered until they pause, since a sender may be waiting for us."""
        idle_since = time.monotonic()
        if self._latest_count and idle_since > self._upkeep_by:
            self._latest_count = 0
            return []
        await self.inbox.wait(self._patience_s)
        is_crowd = len(set(self._latest_topics)) == MANY_DEVICES or self._latest_count >= MANY_MESSAGES
        if len(self.inbox) and is_crowd and not self._unfinished:
            await self.inbox.gather(max(4 * (time.monotonic() - idle_since), 0.002), GATHER_S)
        batch = await self.inbox.take(0)
        self._latest_topics.extend(message.topic for message in batch[-MANY_DEVICES:])
        self._latest_count = len(batch)
        return batch

    async def _step(
        self, batch: list[Incoming], link: Link, backlog_s: float = 0, last: bool = False
    ) -> None:
        """If it fails while the service stops, no step may follow: the next start takes up from here."""
        self._behind_since = time.monotonic() if batch else None
        if result := await self._stored(batch, backlog_s, last):
            for message in batch:
                if message.confirm:
                    message.confirm()
            self._count(result)
        self.link = link  # it has started, even if what it has to publish waits for the broker
        self._cut_short = not (result and await self._published(link, result))
        self._behind_since = None

    async def _stored(self, batch: list[Incoming], backlog_s: float, last: bool) -> Result | None:
        """Tries until the store takes the batch, or the service stops."""
        assert self.processor
        while True:
            started = time.perf_counter()
            try:
                result = await self.in_turn(self.processor.step, batch, backlog_s, last)
            except sqlite3.Error as error:
                if not self.store_trouble:
                    log.error("cannot write to the store in %s: %s; senders wait", self.config.data, error)
                self.store_trouble = f"cannot write to the store: {error}"
                self.counts["store_errors"] += 1
                if self.stopping.is_set():
                    return None
                await asyncio.sleep(RETRY_S)
                continue
            if self.store_trouble:
                log.info("the store works again")
            self.store_trouble, self.kept_messages = "", self.processor.kept_messages
            self.busy_s += time.perf_counter() - started
            return result

    async def _published(self, link: Link, result: Result) -> bool:
        if not result.messages:
            return True
        publishing = asyncio.create_task(link.publish(result.messages))
        while not publishing.done() and not self.stopping.is_set():
            await asyncio.wait([publishing], timeout=TICK_S)
        try:
            await asyncio.wait_for(publishing, LAST_PUBLISH_S if link.connected else 0)
        except TimeoutError:
            return False
        return True

    def _count(self, result: Result) -> None:
        self.counts.update(messages=result.received, bad_messages=len(result.refusals))
        self.kernel_s, self._unfinished = self.kernel_s + result.kernel_s, bool(result.unfinished)
        upkeep_by = min(self._upkeep_by, time.monotonic() + UPKEEP_WAITS_S)
        self._upkeep_by = upkeep_by if result.upkeep else math.inf
        second = int(time.time())
        self._logged = Counter({second: self._logged[second]})
        for topic, cause in result.refusals:
            self.refusals.append({"at": time.time(), "topic": topic, "cause": cause[:500]})
            self._logged[second] += 1
            if self._logged[second] <= LOGGED_REFUSALS_PER_S:
                log.warning("bad message on %s: %s", topic, cause[:500])
