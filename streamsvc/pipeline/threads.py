"""The models on the other cores, while the caller's thread places and adds up what they have finished.

A vehicle's steps are driven in their order by one thread, so the count of cores changes no number.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import pairwise

import numpy as np

from streamsvc.pipeline.samples import ALL_ROWS
from streamsvc_drivers.cores import core_count
from streamsvc_models.evaluation.class_table import Emissions
from streamsvc_models.runtime.jit import Record

LEAST_CHUNK_ROWS = 4096
LEAST_SHARE_ROWS = 2048  # fewer take no longer than handing them to a thread
_NEIGHBOURS = 16  # slots that stay together, so that threads seldom write to the same line of the cache

Evaluate = Callable[[Record, Emissions], object]


class Threads:
    """Each starts with its first job."""

    def __init__(self) -> None:
        self.cores = core_count()
        self._for_models = [ThreadPoolExecutor(1, "models") for _ in range(self.cores - 1)]
        self._for_all = ThreadPoolExecutor(self.cores, "leads")
        self.map = self._for_all.map
        self._last_shares: list[Future[None]] = []  # they may still be running

    def close(self) -> None:
        for threads in (*self._for_models, self._for_all):
            threads.shutdown()

    def evaluate(
        self, evaluate: Evaluate, steps: Record, into: Emissions, most_chunks: int, divides: bool
    ) -> Iterable[slice]:
        """Starts at once, and gives each chunk of rows when it is done. It may divide the vehicles."""
        chunk_count = min(len(steps) // LEAST_CHUNK_ROWS, most_chunks)
        threads = []
        if chunk_count > 1:
            threads = self._for_models[: len(steps) // chunk_count // LEAST_SHARE_ROWS if divides else 1]
        if self._last_shares and len(threads) != len(self._last_shares):  # vehicles change their threads
            wait(self._last_shares)
            self._last_shares = []
        if not threads:
            evaluate(steps, into)
            return (ALL_ROWS,)
        jobs = []
        for start, stop in pairwise(len(steps) * each // chunk_count for each in range(chunk_count + 1)):
            rows = slice(start, stop)
            chunk = evaluate, steps[rows], Emissions(into.rates[rows], into.points[rows]), len(threads)
            self._last_shares = [
                thread.submit(_evaluate_share, *chunk, share) for share, thread in enumerate(threads)
            ]
            jobs.append((rows, self._last_shares))
        return _when_done(jobs)


def _evaluate_share(evaluate: Evaluate, steps: Record, into: Emissions, shares: int, share: int) -> None:
    if shares == 1:
        # The other core last read this memory. Clearing it takes it over five times as fast as writing to it.
        into.rates.view(np.uint8).fill(0)
        into.points.view(np.uint8).fill(0)
        evaluate(steps, into)
        return
    rows = np.flatnonzero(steps["slot"] // _NEIGHBOURS % shares == share)
    own = Emissions(np.empty((len(rows), into.rates.shape[1])), np.zeros(len(rows), into.points.dtype))
    evaluate(steps.take(rows), own)
    into.rates[rows] = own.rates
    into.points.put(rows, own.points)


def _when_done(jobs: list[tuple[slice, list[Future[None]]]]) -> Iterator[slice]:
    for rows, shares in jobs:
        for share in shares:
            share.result()
        yield rows
