"""Keeping the coarser sums of `blocks`, a little at a time, as part of the service's upkeep.

New subtotals delete the blocks above their pane at once. Those are summed again only when the subtotals have
moved on, so that neither the present nor a device that is hours behind has a block written again and again.
"""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.subtotals import TRAFFIC_LABELS
from streamsvc.results.pages import Page
from streamsvc.results.windows import finite, in_steps
from streamsvc.store import blocks
from streamsvc.store.blocks import BRANCHES, TOP_LEVEL, Piece
from streamsvc_drivers.frame import from_numpy

log = logging.getLogger(__name__)

QUIET_S = 120  # after which a block that nothing has moved on from is summed all the same
SLICE_ROWS = 1024
MOST_BLOCK_BYTES = 16 << 20  # beyond, only the whole network's sums are kept

# Work is counted in rows.
PIECE_WORK = 1000  # what reading or writing even the smallest piece costs
STEP_WORK = 200_000  # some 50 ms
MOST_STEP_WORK = 10 * STEP_WORK  # after a step that stored hundreds of panes, to keep up with such

_TABLES = ("blocks", "block_segments")
_BLOCK = "run = ? AND level = ? AND pane = ?"


class Block(NamedTuple):
    run: int
    level: int
    pane: int  # its first

    @property
    def stop(self) -> int:
        return self.pane + BRANCHES**self.level


def _above(run: int, pane: int) -> list[Block]:
    """The block of each level that holds a pane."""
    return [Block(run, level, pane - pane % BRANCHES**level) for level in range(1, TOP_LEVEL + 1)]


def _read(connection: sqlite3.Connection, pieces: list[Piece]) -> Iterator[tuple[pa.Table, int]]:
    """With the work of opening them. Each is fetched whole, since nothing may stay open between steps."""
    work = 0

    def batches() -> Iterator[pa.RecordBatch]:
        nonlocal work
        for piece in pieces:
            work += PIECE_WORK
            cells = blocks.cells_of(connection, piece)
            yield from pa.ipc.open_stream(cells, options=pa.ipc.IpcReadOptions(use_threads=False))

    for subtotals in blocks.joined(batches()):
        yield subtotals, work
        work = 0


class Summing:
    """Remembers nothing that a rollback, a restart or the deletion of a run could make wrong."""

    def __init__(self, connection: sqlite3.Connection, wanted: bool = True) -> None:
        self._connection, self._wanted = connection, wanted
        self._growing: dict[Block, float] = {}  # of level 1, with the time of their latest subtotals
        self._begun: tuple[Block, Iterator[int]] | None = None
        self._earned_work = 0
        self._idle_until = 0.0

    def added(self, run: int, pane: int) -> None:
        if not self._wanted:
            return
        above = _above(run, pane)
        self._delete(above)
        self._make_due(above[0])
        if self._begun and self._begun[0] in above:
            self._begun = None
        if above[0] not in self._growing:
            self._growing.pop(Block(run, 1, above[0].pane - BRANCHES), None)
            self._idle_until = 0.0
        self._growing[above[0]] = time.monotonic()
        self._earned_work += 3 * PIECE_WORK

    def forgot(self, run: int, before: float) -> None:
        """The blocks that were cut in two are not summed again, since they would soon be cut again."""
        levels = [(run, level, finite(before)) for level in range(1, TOP_LEVEL + 1)]
        for table in (*_TABLES, "blocks_due"):
            self._connection.executemany(
                f"DELETE FROM {table} WHERE run = ? AND level = ? AND pane < ?", levels
            )
        if self._begun and self._begun[0].run == run and self._begun[0].pane < before:
            self._begun = None

    @property
    def is_due(self) -> bool:
        return self._wanted and time.monotonic() >= self._idle_until

    def step(self) -> bool:
        """Call it first in a transaction, so that it reads only committed panes. True if more is due."""
        work, self._earned_work = min(STEP_WORK + self._earned_work, MOST_STEP_WORK), 0
        if not self.is_due:
            return False
        begun, self._begun = self._begun, None  # an error abandons it
        if begun and not self._is_ready(begun[0]):
            begun = None
        waiting = self._waiting()
        while work > 0:
            if not begun:
                if not (block := self._next(waiting)):
                    self._idle_until = time.monotonic() + QUIET_S / 10
                    return False
                begun = block, self._summed(block)
            if (done := next(begun[1], None)) is None:
                begun, done = None, PIECE_WORK
            work -= done
        self._begun = begun
        return True

    def _delete(self, stale: list[Block]) -> None:
        for table in _TABLES:
            self._connection.executemany(f"DELETE FROM {table} WHERE {_BLOCK}", stale)

    def _make_due(self, block: Block) -> None:
        self._connection.execute("INSERT OR IGNORE INTO blocks_due VALUES (?, ?, ?)", block)

    def _waiting(self) -> set[Block]:
        quiet_since = time.monotonic() - QUIET_S
        self._growing = {block: at for block, at in self._growing.items() if at > quiet_since}
        return {above for block in self._growing for above in _above(block.run, block.pane)}

    def _next(self, waiting: set[Block]) -> Block | None:
        """Lower levels come first, so that a block is made of blocks."""
        due = self._connection.execute("SELECT * FROM blocks_due ORDER BY level, run, pane")
        with closing(due):
            return next((block for block in map(Block._make, due) if block not in waiting), None)

    def _is_ready(self, block: Block) -> bool:
        """Whether it is still due, and none within it is. Its run may be gone, or a step rolled back."""
        query = "SELECT 1 FROM blocks_due WHERE run = ? AND level = ? AND pane >= ? AND pane < ?"
        levels = [
            level
            for level in range(1, block.level + 1)
            if self._connection.execute(query, (block.run, level, block.pane, block.stop)).fetchone()
        ]
        return levels == [block.level]

    def _summed(self, block: Block) -> Iterator[int]:
        """Yields the work done, wherever it may be interrupted."""
        try:
            yield from self._stored(block)
        except sqlite3.Error:
            raise
        except Exception:  # a damaged pane must not stop the intake, and whoever reads it gets the error too
            log.exception("%s could not be summed", block)
        else:
            if block.level < TOP_LEVEL:
                self._make_due(_above(block.run, block.pane)[block.level])
        self._connection.execute(f"DELETE FROM blocks_due WHERE {_BLOCK}", block)

    def _stored(self, block: Block) -> Iterator[int]:
        connection, (run, level, first) = self._connection, block
        found = list(blocks.covers(connection, run, first, block.stop, level - 1, by_segment=False))
        pieces = list(blocks.pieces(connection, run, found, by_segment=False))
        if len(pieces) < 2:
            return  # nothing would be gained
        parts, entry = blocks.parts_in(connection, run, found)
        network, segments = Page(("pane", "category", *TRAFFIC_LABELS)), None
        if found == list(blocks.covers(connection, run, first, block.stop, level - 1, by_segment=True)):
            pieces = list(blocks.pieces(connection, run, found, by_segment=True))
            segments = Page(("segment", "category", *TRAFFIC_LABELS))

        for subtotals, work in _read(connection, pieces):
            network.add(in_steps(subtotals, BRANCHES ** (level - 1)))
            if segments:
                segments.add(subtotals)
                segments = segments if segments.merged_bytes <= MOST_BLOCK_BYTES else None
            yield work + len(subtotals) * (3 if segments else 1)

        slices = []
        if segments and (table := segments.table()):
            table = table.sort_by("segment").add_column(0, "pane", from_numpy(np.full(len(table), first)))
            for start in range(0, len(table), SLICE_ROWS):
                rows = table[start : start + SLICE_ROWS]
                names = rows["segment"]
                slices.append((*block, names[0].as_py(), names[-1].as_py(), blocks.packed(rows)))
                yield PIECE_WORK + len(rows)
        self._delete([block])
        connection.executemany("INSERT INTO block_segments VALUES (?, ?, ?, ?, ?, ?)", slices)
        connection.execute(
            "INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?)",
            (*block, parts, entry, bool(slices), blocks.packed(network.table())),
        )
