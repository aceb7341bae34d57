"""The one connection that changes a store."""

import json
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.snapshot import Arrays, Values
from streamsvc.results.windows import panes_in
from streamsvc.store import blocks, definitions, schema, snapshots
from streamsvc.store.kept import Kept
from streamsvc.store.lock import locked
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.store.readings import EarlyReadings
from streamsvc.store.status import RunStatus
from streamsvc.store.summing import Summing
from streamsvc_drivers.frame import from_numpy

QUICK_CHECK_BYTES = 1 << 30  # larger stores would take too long to check at each start
CHECKPOINT_BYTES = 1 << 23  # a quarter of the log at which SQLite makes a commit wait for a checkpoint


class StoreInUse(StreamsvcError):
    pass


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
        for pragma in (
            "page_size = 8192",  # larger ones suit large frames, but even the smallest commit writes several
            "journal_mode = WAL",
            "synchronous = FULL",  # a receipt holds through a power cut
            "fullfsync = ON",  # and on macOS
            "secure_delete = OFF",
            "wal_autocheckpoint = 4000",
            f"journal_size_limit = {1 << 27}",
        ):
            connection.execute(f"PRAGMA {pragma}")
        schema.migrate(connection, version)
    except BaseException:
        connection.close()
        raise
    return connection


class Writer(Reader):
    def __init__(self, folder: Path, private: bool = False) -> None:
        """Nobody else can read a private store while it is open."""
        path = folder / schema.FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
            in_use = StoreInUse(f"the store in {folder} is in use by another streamsvc service")
            self._lock = locked(folder / "writer.lock", in_use)
            try:
                super().__init__(_opened(path, private))
            except BaseException:
                self._lock.close()
                raise
        except (OSError, sqlite3.DatabaseError) as error:
            raise StreamsvcError(f"{path} is damaged or cannot be opened for writing: {error}") from error
        self.client_id: str = self.connection.execute("SELECT client_id FROM identity").fetchone()[0]
        self.kept = Kept(self.connection)
        self.early_readings = EarlyReadings(self.connection)
        self.summing = Summing(self.connection, wanted=not private)
        self._logged_bytes = 0  # of samples and subtotals, since the last checkpoint of ours
        self._just_packed: tuple[bytes, pa.Table] | None = None  # in this transaction

    def close(self) -> None:
        self.connection.close()
        self._lock.close()

    @property
    def needs_upkeep(self) -> bool:
        return self._logged_bytes > CHECKPOINT_BYTES or self.summing.is_due

    def checkpoint(self) -> None:
        """Between transactions: move SQLite's log into the file, if that is worth it."""
        if self._logged_bytes > CHECKPOINT_BYTES:
            self._logged_bytes = 0
            with suppress(sqlite3.OperationalError):  # the log then stays, as it does with SQLite's own
                self.connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.connection.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.connection.commit()
        except BaseException:
            self.connection.rollback()
            raise
        finally:
            self._just_packed = None

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Within a transaction: undo this much if it fails."""
        self.connection.execute("SAVEPOINT part")
        try:
            yield
        except Exception:
            if self.connection.in_transaction:  # a full disk ends it
                self.connection.execute("ROLLBACK TO part")
            raise
        self.connection.execute("RELEASE part")

    def add_run(self, name: str, settings: dict[str, Any], packed_network: bytes | None) -> StoredRun:
        """Its `uid` tells it from a deleted run of the same name or id."""
        row = (name, json.dumps(settings | {"uid": secrets.token_hex(8)}), RunStatus().model_dump_json())
        self.connection.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?)", row)
        run = self.run(name)
        if packed_network:
            self.definitions(run.id)[definitions.NETWORK] = packed_network
        return run

    def delete_run(self, name: str) -> None:
        if run := self.find(name):
            for table in schema.tables_of_runs(self.connection):
                self.connection.execute(f"DELETE FROM {table} WHERE run = ?", (run.id,))
            self.connection.execute("DELETE FROM runs WHERE id = ?", (run.id,))
            definitions.forget_unused(self.connection)
        self.kept.discard(name)
        self.early_readings.discard(name)

    def run_count(self) -> int:
        return self.connection.execute("SELECT count(*) FROM runs").fetchone()[0]

    def set_status(self, run: int, status: RunStatus) -> None:
        self.connection.execute("UPDATE runs SET status = ? WHERE id = ?", (status.model_dump_json(), run))

    def add_subtotals(self, run: int, entry: int, subtotals: pa.Table) -> list[int]:
        """Returns the panes that they belong to."""
        of_rows = panes_in(subtotals)
        if (of_rows[1:] < of_rows[:-1]).any():
            order = np.argsort(of_rows, kind="stable")
            subtotals, of_rows = subtotals.take(from_numpy(order)), of_rows[order]
        panes, starts, counts = np.unique(of_rows, return_index=True, return_counts=True)
        for pane, start, count in zip(panes.tolist(), starts, counts, strict=True):
            own = subtotals.slice(start, count)
            self._just_packed = (packed := blocks.packed(own)), own
            self.add_packed_subtotals(run, pane, entry, packed)
        return panes.tolist()

    def _unpacked(self, packed: bytes) -> pa.Table:
        """The window that a pane closes reads it back at once."""
        if self._just_packed and self._just_packed[0] == packed:
            return self._just_packed[1]
        return super()._unpacked(packed)

    def add_packed_subtotals(self, run: int, pane: int, entry: int, packed: bytes) -> None:
        self.connection.execute("INSERT INTO panes VALUES (?, ?, ?, ?)", (run, pane, entry, packed))
        self._logged_bytes += len(packed)
        self.summing.added(run, pane)

    def packed_subtotals(self, run: int) -> list[tuple[int, int, bytes]]:
        """With their journal entry and pane, in the order in which they were stored."""
        query = "SELECT entry, pane, cells FROM panes WHERE run = ? ORDER BY entry"
        return self.connection.execute(query, (run,)).fetchall()

    def forget_subtotals(self, run: int, last_entry: int) -> None:
        self.connection.execute("DELETE FROM panes WHERE run = ? AND entry <= ?", (run, last_entry))

    def forget_panes(self, run: int, before: float) -> None:
        self.connection.execute("DELETE FROM panes WHERE run = ? AND pane < ?", (run, before))
        self.summing.forgot(run, before)

    def add_entry(self, run: int, entry: int, source: str, payload: bytes) -> None:
        self.connection.execute("INSERT INTO journal VALUES (?, ?, ?, ?)", (run, entry, source, payload))
        self._logged_bytes += len(payload)

    def journal(self, run: int) -> Iterator[tuple[int, str, bytes]]:
        query = "SELECT entry, source, payload FROM journal WHERE run = ? ORDER BY entry"
        return self.connection.execute(query, (run,))

    def set_snapshot(self, run: int, values: Values, arrays: Arrays) -> None:
        """It stands for the whole journal, which is dropped."""
        self.connection.execute("DELETE FROM journal WHERE run = ?", (run,))
        snapshots.write(self.connection, run, values, arrays)

    def snapshot(self, run: int) -> tuple[Values, Arrays] | None:
        return snapshots.read(self.connection, run)
