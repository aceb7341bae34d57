"""Sums over any stretch of a stored run, quick however long the run is."""

import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.pipeline.subtotals import LABELS, TRAFFIC
from streamsvc.results.totals import concatenated, in_units, merged
from streamsvc.store.reader import Reader, StoredRun

BRANCHES = 8
REMEMBERED_BYTES = 192 << 20
_FARTHEST_PANE = 2**62
_ENTRY_BYTES = 16_384  # what even an empty table costs
_KEPT_SHARE = 0.9  # room is made for several tables at a time


class Stretch(NamedTuple):
    """The panes that are stored between two others. Subtotals only ever come or go, which changes `parts`."""

    first: int
    last: int
    parts: int
    newest_entry: int


class Question(NamedTuple):
    keys: tuple[str, ...]  # of the labels of a subtotal
    quantity: str | None = None  # beside the traffic; None for all
    segment: str | None = None


def stretch_of(
    store: Reader, run: StoredRun, first: float = -math.inf, stop: float = math.inf
) -> Stretch | None:
    """Of the panes `first <= pane < stop` that are complete."""
    stop = min(stop, run.grid.panes_before(run.complete_until_s))
    found = store.connection.execute(
        "SELECT min(pane), max(pane), count(*), max(entry) FROM panes "
        "WHERE run = ? AND pane >= ? AND pane < ?",
        (run.id, *(min(max(pane, -_FARTHEST_PANE), _FARTHEST_PANE) for pane in (first, stop))),
    ).fetchone()
    return Stretch(*found) if found[2] else None


def quantities_of(run: StoredRun) -> list[str]:
    return [name for name in run.status.totals.by_quantity if name not in TRAFFIC]


class Memory:
    """Tables that were costly to make, kept within a number of bytes.

    Forgets by Young's GreedyDual rule: like least recently used, but a table lasts in step with its worth.
    Otherwise the many small blocks of one long sum would push out the few large ones.
    """

    def __init__(self, room_bytes: int) -> None:
        self.bytes, self._room_bytes = 0, room_bytes
        self._tables: dict[Hashable, Future[pa.Table]] = {}
        self._credits: dict[Hashable, int] = {}  # of the tables that are finished
        self._floor = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable, worth: int, compute: Callable[[], pa.Table]) -> pa.Table:
        """Threads that want the same table wait for the first."""
        mine: Future[pa.Table] = Future()
        with self._lock:
            table = self._tables.setdefault(key, mine)
            if key in self._credits:
                self._credits[key] = max(self._credits[key], self._floor + worth)
        if table is mine:
            try:
                mine.set_result(compute())
            except Exception as error:
                mine.set_exception(error)
            with self._lock:
                self._settle(key, worth)
        return table.result()

    def _settle(self, key: Hashable, worth: int) -> None:
        if self._tables[key].exception():
            del self._tables[key]
            return
        self._credits[key] = self._floor + worth
        self.bytes += self._tables[key].result().nbytes + _ENTRY_BYTES
        if self.bytes > self._room_bytes:
            for poorest in sorted(self._credits, key=self._credits.__getitem__):
                if self.bytes <= _KEPT_SHARE * self._room_bytes:
                    break
                self._floor = self._credits.pop(poorest)
                self.bytes -= self._tables.pop(poorest).result().nbytes + _ENTRY_BYTES


class Sums:
    """A stretch is the sum of aligned blocks of 8, 64, … panes, which are remembered.

    So a new pane, or another stretch, costs a few blocks and not the whole run. Threads may share it.
    """

    def __init__(self) -> None:
        self._memory = Memory(REMEMBERED_BYTES)

    def of(
        self,
        store: Reader,
        run: StoredRun,
        question: Question,
        first: float,
        stop: float,
        worth: int = BRANCHES,
    ) -> pa.Table | None:
        """Rows for `summed`, or None if there was no traffic."""
        if not (stretch := stretch_of(store, run, first, stop)):
            return None
        return self._memory.get(
            (run.id, question, stretch), worth, lambda: self._added_up(store, run, question, stretch)
        )

    def _added_up(self, store: Reader, run: StoredRun, question: Question, stretch: Stretch) -> pa.Table:
        size = 1
        while size * BRANCHES <= stretch.last - stretch.first:
            size *= BRANCHES
        if size == 1:
            return merged(in_units(_subtotals(store, run, question, stretch)), question.keys)
        blocks = []
        for start in range(stretch.first // size * size, stretch.last + 1, size):
            first, stop = max(start, stretch.first), min(start + size, stretch.last + 1)
            # A block that is cut short at its end is seldom wanted again.
            blocks.append(
                self.of(store, run, question, first, stop, size if stop == start + size else BRANCHES)
            )
        return merged(concatenated(block for block in blocks if block is not None), question.keys)


def _subtotals(store: Reader, run: StoredRun, question: Question, stretch: Stretch) -> pa.Table:
    query = "SELECT cells FROM panes WHERE run = ? AND pane BETWEEN ? AND ? ORDER BY pane, entry"
    parts = store.connection.execute(query, (run.id, stretch.first, stretch.last))
    return concatenated(_unpacked(packed, question) for (packed,) in parts)


def _unpacked(packed: bytes, question: Question) -> pa.Table:
    """Only the columns that the question needs are decompressed."""
    names = pa.ipc.open_stream(packed).schema.names
    wanted = {*question.keys, *TRAFFIC, *([question.quantity] if question.quantity else names[len(LABELS) :])}
    wanted |= set() if question.segment is None else {"segment"}
    fields = [index for index, name in enumerate(names) if name in wanted]
    options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
    subtotals = pa.ipc.open_stream(packed, options=options).read_all()
    if question.segment is None:
        return subtotals
    return subtotals.filter(pc.equal(subtotals["segment"], question.segment))
