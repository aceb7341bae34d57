"""Coarser sums: their tables, and how to read a stretch of panes from as few of them as can be.

A block of level n is an aligned stretch of 8ⁿ panes. If it is stored, it is the sum of all that `panes` has
for it. Where none is, the level below is read, so no answer depends on how far `summing` has come.
Blocks keep fuels, stages and zones apart, but not lanes and pieces.
"""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from types import SimpleNamespace
from typing import NamedTuple

import pyarrow as pa

from streamsvc.results.pages import PIECE_ROWS
from streamsvc.results.totals import concatenated
from streamsvc.transport import arrow

BRANCHES = 8
TOP_LEVEL = 7  # 243 days, in panes of 10 s
_JOINED_PIECES = 128
_STREAMED_BYTES = 1 << 20

MIGRATION = """
    -- The whole network's sums, by category and eighth of the block, of `parts` rows of `panes` with `entry`
    -- as their highest. `by_segment` tells whether `block_segments` has the block too.
    CREATE TABLE blocks (
        run INTEGER NOT NULL, level INTEGER NOT NULL, pane INTEGER NOT NULL, parts INTEGER NOT NULL,
        entry INTEGER NOT NULL, by_segment INTEGER NOT NULL, cells BLOB NOT NULL, UNIQUE (run, level, pane)
    );
    -- The sums by segment and category, in slices by the segments' names.
    CREATE TABLE block_segments (
        run INTEGER NOT NULL, level INTEGER NOT NULL, pane INTEGER NOT NULL, lowest TEXT NOT NULL,
        highest TEXT NOT NULL, cells BLOB NOT NULL
    );
    CREATE INDEX block_segments_by_time ON block_segments (run, level, pane, lowest, highest);
    CREATE TABLE blocks_due (
        run INTEGER NOT NULL, level INTEGER NOT NULL, pane INTEGER NOT NULL, PRIMARY KEY (level, run, pane)
    ) WITHOUT ROWID;
    INSERT OR IGNORE INTO blocks_due SELECT run, 1, pane >> 3 << 3 FROM panes
"""


class Cover(NamedTuple):
    """The panes `first <= pane < stop`, as the blocks of one level hold them. Level 0 is the panes."""

    level: int
    first: int
    stop: int


class Piece(NamedTuple):
    """Where some packed subtotals are."""

    table: str
    rowid: int
    size_bytes: int


def covers(
    connection: sqlite3.Connection, run: int, first: int, stop: int, level: int, by_segment: bool
) -> Iterator[Cover]:
    """Each pane of a stretch once, in time order, in the largest stored blocks up to this level."""
    if first >= stop:
        return
    if not level:
        yield Cover(0, first, stop)
        return
    size = BRANCHES**level
    query = (
        "SELECT pane FROM blocks WHERE run = ? AND level = ? AND pane BETWEEN ? AND ? AND by_segment >= ? "
        "ORDER BY pane"
    )
    reached = first
    for (pane,) in connection.execute(query, (run, level, first, stop - size, by_segment)):
        if pane > reached:
            yield Cover(level, first, reached)
            yield from covers(connection, run, reached, pane, level - 1, by_segment)
            first = pane
        reached = pane + size
    yield Cover(level, first, reached)
    yield from covers(connection, run, reached, stop, level - 1, by_segment)


def top_level(connection: sqlite3.Connection) -> int:
    """A store of an earlier format has only panes."""
    has_blocks = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'blocks'").fetchone()
    return TOP_LEVEL if has_blocks else 0


def parts_in(connection: sqlite3.Connection, run: int, found: Iterable[Cover]) -> tuple[int, int]:
    """How many rows of `panes` lie behind the covers, and their highest journal entry."""
    parts = entry = 0
    for cover in found:
        counted = "sum(parts), max(entry) FROM blocks" if cover.level else "count(*), max(entry) FROM panes"
        query = f"SELECT {counted} WHERE {_within(cover)}"
        count, highest = connection.execute(query, (run, cover.first, cover.stop)).fetchone()
        parts, entry = parts + (count or 0), max(entry, highest or 0)
    return parts, entry


def _within(cover: Cover) -> str:
    return "run = ? AND pane >= ? AND pane < ?" + (f" AND level = {cover.level}" if cover.level else "")


def pieces(
    connection: sqlite3.Connection,
    run: int,
    found: Iterable[Cover],
    by_segment: bool = True,
    segments: Collection[str] | None = None,
) -> Iterator[Piece]:
    """In time order. With segments, slices that cannot hold any are left out."""
    for cover in found:
        table = "panes" if not cover.level else "block_segments" if by_segment else "blocks"
        where, values = _within(cover), [run, cover.first, cover.stop]
        names = [min(segments), max(segments)] if cover.level and segments else []
        where += " AND highest >= ? AND lowest <= ?" if names else ""
        query = f"SELECT rowid, length(cells) FROM {table} WHERE {where} ORDER BY pane"
        for rowid, size_bytes in connection.execute(query, [*values, *names]):
            yield Piece(table, rowid, size_bytes)


def packed(subtotals: pa.Table) -> bytes:
    """In batches, so that a reader need not hold all of a large pane."""
    return arrow.to_bytes(pa.Table.from_batches(subtotals.to_batches(PIECE_ROWS)), "zstd")


def cells_of(connection: sqlite3.Connection, piece: Piece) -> bytes:
    query = f"SELECT cells FROM {piece.table} WHERE rowid = ?"
    return connection.execute(query, (piece.rowid,)).fetchone()[0]


def columns_of(connection: sqlite3.Connection, run: int) -> list[str]:
    """Of the run's first subtotals, if it has any."""
    query = "SELECT rowid FROM panes WHERE run = ? ORDER BY pane LIMIT 1"
    if not (row := connection.execute(query, (run,)).fetchone()):
        return []
    with connection.blobopen("panes", "cells", row[0], readonly=True) as blob:
        return pa.ipc.open_stream(_as_file(blob)).schema.names


def _as_file(blob: sqlite3.Blob) -> pa.PythonFile:
    return pa.PythonFile(SimpleNamespace(read=blob.read, closed=False), "r")


def read(
    connection: sqlite3.Connection, found: Iterable[Piece], columns: Collection[str] | None = None
) -> Iterator[pa.Table]:
    """Those of the columns that the pieces have, or all. The others are not even decompressed."""
    return joined(batch for piece in found for batch in _batches(connection, piece, columns))


def _batches(
    connection: sqlite3.Connection, piece: Piece, columns: Collection[str] | None
) -> Iterator[pa.RecordBatch]:
    if piece.size_bytes < _STREAMED_BYTES:
        cells = cells_of(connection, piece)
        yield from pa.ipc.open_stream(cells, options=_only(columns, cells))
        return
    with connection.blobopen(piece.table, "cells", piece.rowid, readonly=True) as blob:
        options = _only(columns, blob.read(_STREAMED_BYTES))
        blob.seek(0)
        yield from pa.ipc.open_stream(_as_file(blob), options=options)


def _only(columns: Collection[str] | None, start: bytes) -> pa.ipc.IpcReadOptions:
    names = pa.ipc.open_stream(start).schema.names if columns else []
    fields = [index for index, name in enumerate(names) if name in (columns or ())]
    return pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)


def joined(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Tables of a handy size, since every operation on one has a fixed cost."""
    held, rows = [], 0
    for whole in batches:
        for start in range(0, len(whole), PIECE_ROWS):
            held.append(pa.Table.from_batches([whole.slice(start, PIECE_ROWS)]))
            rows += len(held[-1])
            if rows >= PIECE_ROWS // 2 or len(held) == _JOINED_PIECES:
                yield concatenated(held).combine_chunks()
                held, rows = [], 0
    if held:
        yield concatenated(held).combine_chunks()
