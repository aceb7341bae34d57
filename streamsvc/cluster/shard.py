"""A shard, as a long task on a Dask worker. Its store's lock keeps a second copy from running."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import msgspec

from streamsvc.pipeline.partition import Partition
from streamsvc.service.config import Config
from streamsvc.service.processor import Processor, Result
from streamsvc.service.service import Service
from streamsvc.store.writer import StoreInUse
from streamsvc.transport import loops, topics
from streamsvc.transport.address import Address
from streamsvc.transport.link import outside_broker
from streamsvc.transport.messages import Incoming


class RunReport(msgspec.Struct):
    name: str
    settings: dict[str, Any]
    revision: int
    status: str  # a RunStatus as JSON
    network: bytes | None
    panes: list[tuple[int, int, bytes]]  # journal entry, pane and subtotals: all that is not yet confirmed


class Report(msgspec.Struct):
    shard: int
    runs: list[RunReport]
    receipts: list[tuple[str, bytes]]  # with their topics; the runs hold all that they confirm
    refusals: list[tuple[str, str]]
    received: int
    kernel_s: float
    trouble: str
    lag_s: float
    kept_messages: int
    kept_changed: bool

    def has_news(self) -> bool:
        return bool(self.runs or self.receipts or self.refusals or self.received or self.kept_changed)


# By run: its uid, the revision of its status, and the last journal entry whose subtotals are stored.
Confirmation = dict[str, tuple[str | None, int, int]]


def confirmation_of(report: Report) -> Confirmation:
    return {
        run.name: (run.settings.get("uid"), run.revision, run.panes[-1][0] if run.panes else 0)
        for run in report.runs
    }


T = TypeVar("T")

LEASE_S = 60  # a shard that its service has not asked for so long stops
MOST_KEPT_NEWS = 10_000

_running: dict[tuple[str, int], "Shard"] = {}  # on this worker, by store and shard number

# A worker would log each of the service's many visits.
logging.getLogger("distributed.worker").addFilter(lambda record: record.args != ("visit",))


class ShardProcessor(Processor):
    """Keeps for the service what a processor would publish."""

    def __init__(self, config: Config, partition: Partition) -> None:
        super().__init__(config, partition)
        self._shard, self._news = partition.shard, Result()
        self._unconfirmed = {run.name for run in self.store.runs()}
        self._revisions: dict[str, int] = {}  # those confirmed
        self._reported_kept = -1

    def step(self, messages: Sequence[Incoming], backlog_s: float = 0, stopping: bool = False) -> Result:
        self._note_changes()  # before any run is unloaded
        result = super().step(messages, backlog_s, stopping)
        self._note_changes()
        self._news += result
        del self._news.messages[:-MOST_KEPT_NEWS], self._news.refusals[:-MOST_KEPT_NEWS]
        return replace(result, messages=[], refusals=[])

    def delete_run(self, name: str) -> list[str | None]:
        uids = super().delete_run(name)
        self._unconfirmed.discard(name)
        self._revisions.pop(name, None)
        return uids

    def _note_changes(self) -> None:
        for name, run in self.runs.loaded.items():
            if run.status.revision != self._revisions.get(name):
                self._unconfirmed.add(name)

    def report(self, confirmation: Confirmation, trouble: str = "", lag_s: float = 0) -> bytes:
        for name, (uid, revision, entry) in confirmation.items():
            if not (run := self.store.find(name)) or run.settings.get("uid") != uid:  # it was deleted since
                continue
            self._revisions[name] = revision
            if run.status.revision == revision:
                self._unconfirmed.discard(name)
            if entry:
                self.store.forget_subtotals(run.id, entry)
        news, self._news = self._news, Result()
        runs = [self._run_report(name) for name in self._unconfirmed]
        receipts = [(message.topic, message.payload) for message in news.messages]
        report = Report(
            self._shard,
            runs,
            receipts,
            news.refusals,
            news.received,
            news.kernel_s,
            trouble,
            lag_s,
            self.kept_messages,
            self.kept_messages != self._reported_kept,
        )
        self._reported_kept = self.kept_messages
        return msgspec.msgpack.encode(report)

    def _run_report(self, name: str) -> RunReport:
        run = self.store.run(name)
        panes = self.store.packed_subtotals(run.id)
        may_be_new = name not in self._revisions and (panes or run.status.state == "live")
        network = self.store.packed_network(run.id) if may_be_new else None
        return RunReport(
            name, run.settings, run.status.revision, run.status.model_dump_json(), network, panes
        )


class Shard:
    def __init__(self, processor: ShardProcessor, config: Config, owner: str) -> None:
        self.processor, self.owner = processor, owner
        self.service = Service(config)
        self.asked_at = time.monotonic()
        self.loop = asyncio.get_running_loop()
        self.flushed, self.released = asyncio.Event(), asyncio.Event()

    async def report(self, confirmation: Confirmation) -> bytes:
        self.asked_at = time.monotonic()
        return await self.service.in_turn(
            self.processor.report, confirmation, self.service.trouble, self.service.lag_s
        )

    async def flush(self) -> None:
        """Stop taking samples, but stay for a last report."""
        self.service.stop()
        await self.flushed.wait()

    async def release(self) -> None:
        self.service.stop()
        self.released.set()

    async def live(
        self, broker: Address, client_id: str, shard: int, worker_runs: Callable[[], bool]
    ) -> None:
        async def release_when_orphaned() -> None:
            while worker_runs() and time.monotonic() - self.asked_at < LEASE_S:  # noqa: ASYNC110
                await asyncio.sleep(0.5)
            await self.release()

        watching = asyncio.create_task(release_when_orphaned())
        filters = [topics.ALL_SAMPLES, f"{topics.ALL_SAMPLES}/{shard}"]
        async with outside_broker(broker, client_id, self.service.inbox, filters, status=False) as link:
            await self.service.work(self.processor, link)
        self.flushed.set()
        await self.released.wait()
        watching.cancel()


def run_shard(config: Config, partition: Partition, broker: Address, store_id: str, owner: str) -> None:
    """The task. It returns when it is released, and the service then starts it anew if it wants to."""
    from distributed import get_worker, secede

    secede()  # or two shards would need two of the worker's threads
    worker, key = get_worker(), (store_id, partition.shard)

    async def main() -> None:
        with closing(processor.store):
            _running[key] = shard = Shard(processor, config, owner)
            try:
                await shard.live(
                    broker,
                    f"{store_id}-{partition.shard}",
                    partition.shard,
                    lambda: worker.status.name in ("running", "paused"),
                )
            finally:
                del _running[key]
                await shard.service.in_turn(time.sleep, 0)  # a report may still be reading

    try:
        processor = ShardProcessor(config, partition)
    except StoreInUse:
        return  # its predecessor has not stopped yet
    loops.run(main(), outside_broker=True)


async def visit(
    store_id: str, owner: str, errand: Callable[[Shard, int], Coroutine[Any, Any, T]]
) -> dict[int, T]:
    """Run an errand in each of the store's shards on this worker, and stop those of an earlier service."""
    answers: dict[int, Any] = {}
    for (store, number), shard in list(_running.items()):
        if store == store_id:
            work = errand(shard, number) if shard.owner == owner else shard.release()
            try:
                answer = await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, shard.loop))
            except (RuntimeError, asyncio.CancelledError):
                if _running.get((store, number)) is shard:
                    raise
                continue  # it has just stopped
            if shard.owner == owner:
                answers[number] = answer
    return answers
