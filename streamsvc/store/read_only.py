"""Opening a store's file to read it, wherever it lies."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

from streamsvc.errors import StreamsvcError

_CANNOT_WRITE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_WITHOUT_LOCKS = "win32-none" if os.name == "nt" else "unix-none"


def uri_of(path: PurePath) -> str:
    """SQLite refuses a host, so that of a Windows share stays a part of the path."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), safe='/:')}"


def _connected(path: Path, options: str) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{uri_of(path)}?{options}", uri=True, check_same_thread=False))


@contextmanager
def read_only(path: Path) -> Iterator[sqlite3.Connection]:
    """Readers and the writer share a file beside the store. If none can be made, no writer is at work."""
    path = path.resolve()
    with _connected(path, "mode=ro") as connection:
        if not _lacks_shared_file(connection, path):
            yield connection
            return
    log, changed_at = Path(f"{path}-wal"), path.stat().st_mtime_ns
    # `immutable` would overlook the log, which holds the latest results in the copy of a store in use.
    with _connected(path, f"mode=ro&vfs={_WITHOUT_LOCKS}" if log.exists() else "immutable=1") as connection:
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # the log's index is then kept in memory
        yield connection
    if path.stat().st_mtime_ns != changed_at:
        raise StreamsvcError(f"{path} changed while it was read without a lock; try again")


def _lacks_shared_file(connection: sqlite3.Connection, path: Path) -> bool:
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.DatabaseError as error:  # any other cause is named when the store is read
        return error.sqlite_errorcode & 0xFF in _CANNOT_WRITE and not Path(f"{path}-shm").exists()
    return False
