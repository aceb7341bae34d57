"""The one connection that changes a store."""

import io
import itertools
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.errors import INPUT_ERRORS, StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.snapshot import Arrays
from streamsvc.results.windows import panes_in
from streamsvc.store import schema
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.store.schema import SNAPSHOT_FORMAT, upgrade
from streamsvc.store.status import RunStatus
from streamsvc.transport import arrow
from streamsvc_drivers.frame import from_numpy

SNAPSHOT_PART_BYTES = 1 << 22
QUICK_CHECK_BYTES = 1 << 30  # larger stores would take too long to check at each start


class StoreInUse(StreamsvcError):
    pass


def _locked(folder: Path) -> sqlite3.Connection:
    """SQLite's own lock is the portable one, and ends with the process however that ends."""
    lock = sqlite3.connect(folder / "writer.lock", timeout=1, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        raise StoreInUse(f"the store in {folder} is in use by another streamsvc service ({error})") from error
    return lock


def _opened(path: Path, private: bool) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    try:
        if private:  # SQLite then needs no shared memory, which a network file system lacks
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = schema.version_of(connection, path)
        if version and path.stat().st_size < QUICK_CHECK_BYTES:
            verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict)
        # Large pages suit the blobs. FULL makes a receipt hold through a power cut.
        for pragma in (
            "page_size = 32768",
            "journal_mode = WAL",
            "synchronous = FULL",
            "secure_delete = OFF",
        ):
            connection.execute(f"PRAGMA {pragma}")
        schema.migrate(connection, version)
    except BaseException:
        connection.close()
        raise
    return connection


class _SnapshotParts(io.RawIOBase):
    """Each write becomes a row, so that a large state is never in memory twice."""

    def __init__(self, connection: sqlite3.Connection, run: int) -> None:
        self._connection, self._run, self._numbers = connection, run, itertools.count()

    def writable(self) -> bool:
        return True

    def write(self, part: Any) -> int:
        self._connection.execute(
            "INSERT INTO snapshots VALUES (?, ?, ?)", (self._run, next(self._numbers), part)
        )
        return len(part)


class Writer(Reader):
    def __init__(self, folder: Path, private: bool = False) -> None:
        """Nobody else can read a private store while it is open."""
        path = folder / schema.FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = _locked(folder)
            try:
                super().__init__(_opened(path, private))
            except BaseException:
                self._lock.close()
                raise
        except (OSError, sqlite3.DatabaseError) as error:
            raise StreamsvcError(f"{path} is damaged or cannot be opened for writing: {error}") from error
        self.client_id: str = self.connection.execute("SELECT client_id FROM identity").fetchone()[0]

    def close(self) -> None:
        self.connection.close()
        self._lock.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.connection.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.connection.commit()
        except BaseException:
            self.connection.rollback()
            raise

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Within a transaction: undo this much if the user's input is at fault."""
        self.connection.execute("SAVEPOINT part")
        try:
            yield
        except INPUT_ERRORS:
            self.connection.execute("ROLLBACK TO part")
            raise

    def add_run(self, name: str, settings: dict[str, Any], network: Network | None) -> StoredRun:
        status = RunStatus().model_dump_json()
        self.connection.execute(
            "INSERT INTO runs VALUES (NULL, ?, ?, ?)", (name, json.dumps(settings), status)
        )
        run = self.run(name)
        if network:
            self.connection.execute(
                "INSERT INTO networks VALUES (?, ?)", (run.id, arrow.to_bytes(network.segments, "zstd"))
            )
        return run

    def run_count(self) -> int:
        return self.connection.execute("SELECT count(*) FROM runs").fetchone()[0]

    def set_status(self, run: int, status: RunStatus) -> None:
        self.connection.execute("UPDATE runs SET status = ? WHERE id = ?", (status.model_dump_json(), run))

    def add_subtotals(self, run: int, entry: int, subtotals: pa.Table) -> list[int]:
        """Returns the panes that they belong to."""
        order = np.argsort(panes_in(subtotals), kind="stable")
        panes, starts = np.unique(panes_in(subtotals)[order], return_index=True)
        for pane, rows in zip(panes.tolist(), np.split(order, starts[1:]), strict=False):
            self.add_packed_subtotals(
                run, pane, entry, arrow.to_bytes(subtotals.take(from_numpy(rows)), "zstd")
            )
        return panes.tolist()

    def add_packed_subtotals(self, run: int, pane: int, entry: int, packed: bytes) -> None:
        self.connection.execute("INSERT INTO panes VALUES (?, ?, ?, ?)", (run, pane, entry, packed))

    def packed_subtotals(self, run: int) -> list[tuple[int, int, bytes]]:
        """With their journal entry and pane, in the order in which they were stored."""
        query = "SELECT entry, pane, cells FROM panes WHERE run = ? ORDER BY entry"
        return self.connection.execute(query, (run,)).fetchall()

    def forget_subtotals(self, run: int, last_entry: int) -> None:
        self.connection.execute("DELETE FROM panes WHERE run = ? AND entry <= ?", (run, last_entry))

    def forget_panes(self, run: int, before: float) -> None:
        self.connection.execute("DELETE FROM panes WHERE run = ? AND pane < ?", (run, before))

    def add_entry(self, run: int, entry: int, source: str, payload: bytes) -> None:
        self.connection.execute("INSERT INTO journal VALUES (?, ?, ?, ?)", (run, entry, source, payload))

    def journal(self, run: int) -> Iterator[tuple[int, str, bytes]]:
        query = "SELECT entry, source, payload FROM journal WHERE run = ? ORDER BY entry"
        return self.connection.execute(query, (run,))

    def set_snapshot(self, run: int, values: dict[str, Any], arrays: Arrays) -> None:
        """It stands for the whole journal, which is dropped."""
        self.connection.execute("DELETE FROM journal WHERE run = ?", (run,))
        self.connection.execute("DELETE FROM snapshots WHERE run = ?", (run,))
        described = np.frombuffer(json.dumps(values | {"format": SNAPSHOT_FORMAT}).encode(), np.uint8)
        with io.BufferedWriter(_SnapshotParts(self.connection, run), SNAPSHOT_PART_BYTES) as parts:
            np.savez(parts, allow_pickle=False, values=described, **arrays)

    def snapshot(self, run: int) -> tuple[dict[str, Any], Arrays] | None:
        parts = self.connection.execute("SELECT state FROM snapshots WHERE run = ? ORDER BY part", (run,))
        if not (state := b"".join(part for (part,) in parts)):
            return None
        arrays = dict(np.load(io.BytesIO(state), allow_pickle=False))
        values = json.loads(arrays.pop("values").tobytes())
        upgrade(values, arrays)
        return values, arrays
