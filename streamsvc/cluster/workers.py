"""Workers for independent jobs: this machine's cores, or a Dask cluster that sees the same files."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType

from streamsvc.cluster import dask_client, reaching
from streamsvc.errors import StreamsvcError
from streamsvc_drivers.cores import core_count

_STARTING = threading.Lock()


@contextmanager
def on_dask(scheduler: str, say: Callable[[str], None]) -> Iterator[Executor]:
    with reaching(scheduler):
        client = dask_client(scheduler)
    from distributed import KilledWorker

    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {scheduler}.")
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, CancelledError) as error:
            cause = str(error) or "the scheduler has gone"
            raise StreamsvcError(f"the Dask cluster could not finish a job: {cause}") from error


class _Worker(SpawnProcess):
    def start(self) -> None:
        """It would first run the caller's script again. No job needs that, and it may lack a guard."""
        with _STARTING:
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                super().start()
            finally:
                sys.modules["__main__"] = main


class _Context(SpawnContext):
    Process = _Worker


@contextmanager
def on_cores(count: int | None, prepare: Callable[[], object]) -> Iterator[Executor]:
    """The processes end with the block or with their parent, also in the middle of a job."""
    context = _Context()  # they are spawned, since Arrow's threads do not survive a fork
    lifeline, held_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        count or core_count(), context, initializer=_begin, initargs=(lifeline, prepare)
    )
    with pool:
        try:
            yield pool
        except BaseException:
            held_end.close()
            raise


def _begin(lifeline: Connection, prepare: Callable[[], object]) -> None:
    def end_with_the_lifeline() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    threading.Thread(target=end_with_the_lifeline, daemon=True).start()
    prepare()
