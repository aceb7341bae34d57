"""Keeping one task for each shard on the cluster, and fetching their reports."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from typing import Any

import msgspec

from streamsvc.cluster import dask_client, reaching
from streamsvc.cluster.merger import Merger
from streamsvc.cluster.shard import Confirmation, Report, Shard, confirmation_of, run_shard, visit
from streamsvc.errors import INPUT_ERRORS, StreamsvcError
from streamsvc.pipeline.partition import Partition
from streamsvc.service.service import Service
from streamsvc.transport.address import Address
from streamsvc.transport.messages import Incoming

log = logging.getLogger(__name__)

POLL_S = 0.05
ROUND_S = 0.5
LAST_WORDS_S = 20


class Supervisor:
    def __init__(self, service: Service, broker: Address, client: Any) -> None:
        self.store_id = ""
        self._service, self._broker, self._client = service, broker, client
        self._count, self._owner, self._loop = (
            service.config.shards,
            secrets.token_hex(4),
            asyncio.get_running_loop(),
        )
        self._tasks: dict[int, Any] = {}  # Dask's futures
        self._sent_to: dict[int, str] = {}  # by shard: the worker that its task names
        self._pollers: dict[str, asyncio.Task[None]] = {}  # by worker
        self._hosted: dict[str, dict[int, Report]] = {}  # by worker: its shards' last reports
        self._failure = ""

    async def supervise(self) -> None:
        while True:
            try:
                workers = list(await self._client.nthreads())
                self._follow(workers)
                await self._cancel_stranded(workers)
                await self._start_missing(workers)
                await self._balance()
                self._service.cluster_trouble = self._trouble(workers)
                self._service.cluster_lag_s = max((report.lag_s for report in self._reports()), default=0)
            except Exception as error:  # Dask raises many kinds while its scheduler is away
                self._service.cluster_trouble = f"the Dask scheduler does not answer: {error}"
                await self._reconnect()
            await asyncio.sleep(ROUND_S)

    async def _reconnect(self) -> None:
        if self._client.status == "closed":
            with suppress(OSError):
                self._client = await dask_client(str(self._service.config.scheduler), asynchronous=True)
                self._tasks.clear()

    def _reports(self) -> list[Report]:
        return [report for hosted in self._hosted.values() for report in hosted.values()]

    def _trouble(self, workers: list[str]) -> str:
        troubles = {report.shard: report.trouble for report in self._reports()}
        if not workers:
            return "the Dask cluster has no workers"
        for shard in range(self._count):
            if trouble := troubles.get(shard, self._failure or "it is starting"):
                return f"shard {shard}: {trouble}"
        return ""

    def _follow(self, workers: list[str]) -> None:
        for gone in self._pollers.keys() - workers:
            self._pollers.pop(gone).cancel()
            self._hosted.pop(gone, None)
        for new in workers - self._pollers.keys():
            self._pollers[new] = asyncio.create_task(self._poll(new))

    async def _cancel_stranded(self, workers: list[str]) -> None:
        """Dask moves a dead worker's tasks to another. With none, they wait for that address."""
        orphans = [shard for shard in self._tasks if self._sent_to[shard] not in workers]
        if orphans and workers:
            placed = {key for keys in (await self._client.processing()).values() for key in keys}
            for shard in orphans:
                if not self._tasks[shard].done() and self._tasks[shard].key not in placed:
                    await self._tasks.pop(shard).cancel()

    async def _start_missing(self, workers: list[str]) -> None:
        """Those that have no task, or whose task ended or failed."""
        load = {worker: len(self._hosted.get(worker, ())) for worker in workers}
        for shard in range(self._count) if workers else ():
            task = self._tasks.get(shard)
            if task is not None and not task.done():
                continue
            if task is not None and task.status == "error":
                await self._report_failure(shard, task)
            worker = min(load, key=load.__getitem__)
            load[worker] += 1
            self._tasks[shard], self._sent_to[shard] = self._submit(shard, worker), worker

    def _submit(self, shard: int, worker: str) -> Any:
        config = self._service.config.with_absolute_paths()
        config = config.model_copy(update={"data": config.data / "shards" / str(shard)})
        work = partial(
            run_shard, config, Partition(shard, self._count), self._broker, self.store_id, self._owner
        )
        key = f"streamsvc-shard-{shard}-{secrets.token_hex(4)}"
        return self._client.submit(work, key=key, workers=[worker], allow_other_workers=True)

    async def _report_failure(self, shard: int, task: Any) -> None:
        failure = repr(await task.exception())
        if failure != self._failure:
            log.error("shard %d failed, and is started again: %s", shard, failure)
        self._failure = failure

    async def _balance(self) -> None:
        """Once all shards run, move one from the fullest worker if another has two fewer."""
        sizes = {worker: len(self._hosted.get(worker, ())) for worker in self._pollers}
        if sum(sizes.values()) == self._count and max(sizes.values()) > min(sizes.values()) + 1:
            fullest = max(sizes, key=sizes.__getitem__)
            moving = max(self._hosted[fullest])
            log.info("moving shard %d away from %s", moving, fullest)
            await self._visit(partial(_release, only=moving), fullest)
            with suppress(Exception):
                await asyncio.wait_for(self._tasks[moving].result(), LAST_WORDS_S)
            self._hosted[fullest].pop(moving, None)

    async def _visit(self, errand: Callable[..., Any], *workers: str) -> dict[int, Any]:
        answers = await self._client.run(
            visit, self.store_id, self._owner, errand, workers=list(workers) or None
        )
        return {shard: answer for of_worker in answers.values() for shard, answer in of_worker.items()}

    async def _poll(self, worker: str) -> None:
        confirmations: dict[int, Confirmation] = {}
        while True:
            try:
                payloads = await self._visit(partial(_report, confirmations=confirmations), worker)
            except Exception as error:
                self._hosted.pop(worker, None)
                log.warning("no report from %s: %r", worker, error)
                await asyncio.sleep(ROUND_S)
                continue
            reports = {
                shard: msgspec.msgpack.decode(payload, type=Report) for shard, payload in payloads.items()
            }
            self._hosted[worker] = reports
            if news := [payloads[shard] for shard, report in reports.items() if report.has_news()]:
                stored = asyncio.Event()
                for payload in news:
                    self._service.inbox.put(
                        Incoming("", payload, stored.set if payload is news[-1] else None)
                    )
                await stored.wait()
            confirmations = {shard: confirmation_of(report) for shard, report in reports.items()}
            await asyncio.sleep(0 if news else POLL_S)

    def on_shards(self, method: str, *arguments: Any) -> list[Any]:
        """For the processor's thread."""
        errand = partial(_call, method=method, arguments=arguments)
        answers = asyncio.run_coroutine_threadsafe(self._visit(errand), self._loop).result(LAST_WORDS_S)
        for answer in answers.values():
            if isinstance(answer, INPUT_ERRORS):
                raise answer
        if len(answers) < self._count:
            raise StreamsvcError("not every shard is running; try again")
        return list(answers.values())

    async def take_last_reports(self) -> None:
        for poller in self._pollers.values():
            poller.cancel()
        with suppress(Exception):  # what is not fetched now stays in the shards' stores
            async with asyncio.timeout(LAST_WORDS_S):
                await self._visit(_flush)
                for payload in (await self._visit(partial(_report, confirmations={}))).values():
                    self._service.inbox.put(Incoming("", payload))
                await self._visit(_release)

    async def close(self) -> None:
        await self._client.close()


async def _report(shard: Shard, number: int, confirmations: dict[int, Confirmation]) -> bytes:
    return await shard.report(confirmations.get(number, {}))


async def _call(shard: Shard, number: int, method: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return await shard.service.in_turn(getattr(shard.processor, method), *arguments)
    except INPUT_ERRORS as error:
        return error


async def _flush(shard: Shard, number: int) -> None:
    await shard.flush()


async def _release(shard: Shard, number: int, only: int | None = None) -> None:
    if only in (None, number):
        await shard.release()


@asynccontextmanager
async def supervised(service: Service, broker: Address) -> AsyncIterator[Merger]:
    scheduler = str(service.config.scheduler)
    with reaching(scheduler):
        supervisor = Supervisor(service, broker, await dask_client(scheduler, asynchronous=True))
    try:
        merger = await service.in_turn(Merger, service.config, supervisor.on_shards)
        with closing(merger.store):
            supervisor.store_id, service.cluster_trouble = merger.store.client_id, "the shards are starting"
            supervising = asyncio.create_task(supervisor.supervise())

            async def stop_shards() -> None:
                supervising.cancel()
                await supervisor.take_last_reports()

            service.await_last_messages = stop_shards
            yield merger
    finally:
        await supervisor.close()
