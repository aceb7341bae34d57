"""Keeping a live device's samples on disk until the service has stored them.

Frames go into an SQLite file first. A thread delivers them in batches, one at a time. A batch's
content and its place in the stream are written down before it is sent, so after a crash the same
batch is sent again or found to be stored already, and no sample counts twice.
"""

import hashlib
import logging
import os
import secrets
import sqlite3
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from streamsvc.client.reserve import RESERVE_BYTES, Reserve
from streamsvc.client.sender import FORGOTTEN, Forgotten, Sender
from streamsvc.errors import StreamsvcError
from streamsvc.transport import arrow, topics
from streamsvc.transport.address import Address, credentials
from streamsvc.transport.wire import NO_SAMPLES
from streamsvc_drivers.frame import Frame

log = logging.getLogger(__name__)

T = TypeVar("T")

MOST_BYTES = 1 << 29
BATCH_FRAMES = 1000
BATCH_BYTES = RESERVE_BYTES // 8  # deleting a batch writes a few times its size
PATIENCE_S = 10.0
RETRY_S = 1.0

_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;  -- on macOS, a plain fsync leaves the data in the drive's cache
PRAGMA wal_autocheckpoint = 128;  -- pages; the log and what it adds to the file must fit into the reserve
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS frames (id INTEGER PRIMARY KEY AUTOINCREMENT, samples INTEGER, payload BLOB);
-- One row. The frames up to the id `batch_end` are the batch under way.
CREATE TABLE IF NOT EXISTS stream (id TEXT, delivered INTEGER, batch_end INTEGER);
INSERT INTO stream SELECT '', 0, 0 WHERE NOT EXISTS (SELECT 1 FROM stream);
COMMIT;
"""


def usual_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "streamsvc", "spool")


class _DiskFull(StreamsvcError):
    pass


class Spool:
    """The file. When it or its disk is full, the oldest frames that are not under way make room."""

    def __init__(self, path: Path, most_bytes: int = MOST_BYTES) -> None:
        self.path, self._most_bytes = path, most_bytes
        self.dropped = 0  # samples
        self._lock = threading.RLock()
        self._reserve = Reserve(path)
        self._room_bytes: int | None = None  # while the disk is full
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds where a vehicle has been
            self._db = _open_or_replace(path)
        except (OSError, sqlite3.Error) as error:
            raise self._failure(error) from error
        self._reserve.hold()
        if not self.stream()[0]:
            self.begin_stream()

    def add(self, frame: Frame) -> None:
        payload = zlib.compress(arrow.to_bytes(frame.replace_schema_metadata()))

        def insert() -> int:
            self._db.execute("INSERT INTO frames (samples, payload) VALUES (?, ?)", (len(frame), payload))
            return _drop_oldest(self._db, min(self._most_bytes, self._room_bytes or self._most_bytes))

        with self._lock:
            if self._room_bytes and self._reserve.is_affordable():
                self._reserve.hold()
                self._room_bytes = None
            try:
                dropped = self._transact(insert)
            except _DiskFull:  # the feed must go on, or what the spool holds would never be delivered
                dropped = len(frame)
        if dropped and not self.dropped:
            log.warning("%s or its disk is full: samples are dropped, the oldest first", self.path)
        self.dropped += dropped

    def waiting(self) -> int:
        return self._execute("SELECT coalesce(sum(samples), 0) FROM frames")[0][0]

    def stream(self) -> tuple[str, int]:
        """Its id, and how many of its samples the service has confirmed."""
        return self._execute("SELECT id, delivered FROM stream")[0]

    def begin_stream(self) -> None:
        self._execute("UPDATE stream SET id = ?, delivered = 0", secrets.token_hex(8))

    def batch(self) -> list[Frame] | None:
        """The same frames until `confirm` is called. None when the spool is empty."""
        if not (rows := self._transact(lambda: _under_way(self._db) or _begin_batch(self._db))):
            return None
        frames = []
        for samples, payload in rows:
            try:
                frames += arrow.from_own_bytes(zlib.decompress(payload)).to_batches()
            except zlib.error:
                log.warning("%s: %d samples are damaged on disk, and are lost", self.path, samples)
        return frames

    def confirm(self, delivered: int) -> None:
        def delete() -> None:
            self._db.execute("DELETE FROM frames WHERE id <= (SELECT batch_end FROM stream)")
            self._db.execute("UPDATE stream SET delivered = ?", (delivered,))

        self._transact(delete)

    def close(self) -> None:
        with self._lock, suppress(StreamsvcError):  # it may be closed already
            try:
                is_empty = not self.waiting()
            finally:
                self._db.close()
            if is_empty:
                self._reserve.release()
            else:
                self._reserve.hold()  # the room that the log has left, before others take it

    def _execute(self, statement: str, *values: object) -> list[Any]:
        return self._transact(lambda: self._db.execute(statement, values).fetchall())

    def _transact(self, work: Callable[[], T]) -> T:
        with self._lock:
            try:
                try:
                    with self._db:
                        return work()
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                        raise
                self._make_room()
                with self._db:
                    return work()
            except sqlite3.Error as error:
                raise self._failure(error) from error

    def _make_room(self) -> None:
        """The file stops growing, so that the reserve is left to its log."""
        self._reserve.release()
        self._room_bytes = max(_used_bytes(self._db), 2 * BATCH_BYTES)
        self._db.execute("PRAGMA wal_checkpoint(RESTART)")  # the log keeps its room, and is written over

    def _failure(self, error: Exception) -> StreamsvcError:
        code = getattr(error, "sqlite_errorcode", 0)
        if code == sqlite3.SQLITE_BUSY:
            return StreamsvcError(
                f"another feeder has {self.path}: this run and source are being fed already"
            )
        cause = getattr(error, "strerror", None) or error
        kind = _DiskFull if code == sqlite3.SQLITE_FULL else StreamsvcError
        return kind(f"cannot keep samples in {self.path}: {cause}; choose a folder with --spool")


def _under_way(db: sqlite3.Connection) -> list[tuple[int, bytes]]:
    return db.execute(
        "SELECT samples, payload FROM frames, stream WHERE frames.id <= batch_end ORDER BY frames.id"
    ).fetchall()


def _begin_batch(db: sqlite3.Connection) -> list[tuple[int, bytes]]:
    oldest = db.execute(
        "SELECT id, length(payload) FROM frames ORDER BY id LIMIT ?", (BATCH_FRAMES,)
    ).fetchall()
    if oldest:
        fitting = sum(total <= BATCH_BYTES for total in accumulate(size for _, size in oldest))
        db.execute("UPDATE stream SET batch_end = ?", oldest[max(fitting - 1, 0)][:1])
    return _under_way(db)


def _drop_oldest(db: sqlite3.Connection, most_bytes: int) -> int:
    """Until the rest fits. Returns the number of samples."""
    first = "SELECT id, samples FROM frames WHERE id > (SELECT batch_end FROM stream) ORDER BY id LIMIT 1"
    dropped = 0
    while _used_bytes(db) > most_bytes and (oldest := db.execute(first).fetchone()):
        db.execute("DELETE FROM frames WHERE id = ?", oldest[:1])
        dropped += oldest[1]
    return dropped


def _used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def _open(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=0, check_same_thread=False)
    try:
        # So the log needs no shared memory, which a share lacks.
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        if not db.execute("PRAGMA page_count").fetchone()[0]:  # it writes, which a full disk would refuse
            db.execute("PRAGMA auto_vacuum = FULL")
        db.executescript(_SCHEMA)
        if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("its pages do not fit together")
    except sqlite3.Error:
        db.close()
        raise
    return db


def _open_or_replace(path: Path) -> sqlite3.Connection:
    """Nobody is there to repair a vehicle's file, so a damaged one must not stop the recording."""
    try:
        return _open(path)
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError as error:
        aside = path.replace(path.with_suffix(f".damaged-{secrets.token_hex(4)}"))
        log.warning("%s is damaged (%s); it is kept as %s, and a new one begun", path, error, aside.name)
        return _open(path)


class SpooledSender:
    """Like Sender, but only `finish` waits for the service."""

    def __init__(
        self, broker: str, run: str, source: str, folder: Path | None = None, network: bytes | None = None
    ) -> None:
        self.address = Address.of(broker)
        self.address.tls_context(), credentials()  # mistakes in these are reported now, not retried
        self.delivered = self.rejected = 0  # samples, since this sender was made
        self._network = network
        self._health: dict[str, str] = {}
        self._destination = (broker, topics.checked(run, "run"), topics.checked(source, "source"))
        name = hashlib.sha256(topics.samples(run, source).encode()).hexdigest()[:16]
        self.spool = Spool((folder or usual_folder()) / f"{name}.sqlite")
        if waiting := self.spool.waiting():
            log.warning(
                "%s holds %d samples from before, which are delivered first", self.spool.path, waiting
            )
        self._trouble = ""
        self._wake, self._finishing, self._stopped = threading.Event(), threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_delivering, daemon=True)
        self._thread.start()

    def send(self, frame: Frame) -> None:
        if len(frame):
            self.spool.add(frame)
            self._wake.set()

    def report(self, health: dict[str, str]) -> None:
        """Only changes are passed on: a parked vehicle must fall silent, or its run's windows would wait."""
        if health != self._health:
            self._health = dict(health)
            self._wake.set()

    def finish(self) -> None:
        """Deliver the rest and close the source, for as long as that makes progress."""
        self._finishing.set()
        self._wake.set()
        before = None
        while self._thread.is_alive() and before != (before := self.spool.waiting()):
            self._thread.join(PATIENCE_S)
        if self.spool.dropped:
            log.warning("%s was full, and %d samples were lost", self.spool.path, self.spool.dropped)
        if waiting := self.spool.waiting():
            raise StreamsvcError(
                f"{self._trouble or f'{self.address} does not answer'}; {waiting} samples stay in "
                f"{self.spool.path}, and the next feed of this run and source delivers them"
            )

    def disconnect(self) -> None:
        self._stopped.set()
        self._wake.set()
        self.spool.close()

    def _keep_delivering(self) -> None:
        while not self._stopped.is_set():
            try:
                sender = Sender(*self._destination, self.spool.stream()[0], PATIENCE_S)
                try:
                    if self._catch_up_with(sender):
                        return self._deliver(sender)
                finally:
                    sender.disconnect()
            except Forgotten:
                continue  # the next sender's first receipt shows it too
            except StreamsvcError as error:
                if str(error) != self._trouble and not self._stopped.is_set():
                    log.warning("%s; samples are kept in %s", error, self.spool.path)
                self._trouble = str(error)
                self._stopped.wait(RETRY_S)

    def _catch_up_with(self, sender: Sender) -> bool:
        """Whether the sender's stream can go on. It cannot once the service has closed or lost it."""
        receipt, delivered = sender.receipt, self.spool.stream()[1]
        if receipt.offset < delivered:
            log.warning("%s: %s", self.address, FORGOTTEN)
        if receipt.ended or receipt.offset < delivered:
            self.spool.begin_stream()
            return False
        sender.skip(delivered)  # it leaves out what the service has of the batch already
        sender.network = self._network
        return True

    def _deliver(self, sender: Sender) -> None:
        while not self._stopped.is_set():
            self._wake.clear()
            is_last = self._finishing.is_set()
            if sender.health != self._health:
                sender.health = self._health
                sender.send(NO_SAMPLES)
            if (frames := self.spool.batch()) is not None:
                self._deliver_batch(sender, frames)
            elif is_last:
                return sender.finish()
            else:
                self._wake.wait()

    def _deliver_batch(self, sender: Sender, frames: list[Frame]) -> None:
        before, delivered = sender.receipt, self.spool.stream()[1]
        if frames:
            sender.send(_joined(frames))
            sender.flush()
        if (after := sender.receipt).ended:
            raise StreamsvcError(f"{self.address}: the service has closed the stream")
        self.spool.confirm(after.offset)
        self.delivered += after.offset - delivered
        if after.rejected > before.rejected and not self.rejected:
            log.warning("%s: the service rejects samples; its page for the run has the causes", self.address)
        self.rejected += after.rejected - before.rejected
        sender.skip(after.offset - delivered - sum(map(len, frames)))  # frames damaged since they were sent
        if self._trouble:
            log.info("%s: delivering again", self.address)
            self._trouble = ""


def _joined(frames: list[Frame]) -> Frame:
    """A device's frames differ in their columns, as its sensors come and go."""
    return arrow.as_batch(pa.concat_tables(map(pa.table, frames), promote_options="default"))
