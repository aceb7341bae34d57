"""A lock between processes."""

import sqlite3
from pathlib import Path

from streamsvc.errors import StreamsvcError


def locked(path: Path, refusal: StreamsvcError) -> sqlite3.Connection:
    """SQLite's own lock is the portable one, and ends with the process however that ends."""
    lock = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        raise type(refusal)(f"{refusal} ({error})") from error
    return lock
