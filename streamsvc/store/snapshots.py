"""A run's snapshot: NumPy's zip file, cut into rows so that a large state is never in memory twice."""

import io
import json
import sqlite3
import threading
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np

from streamsvc.pipeline.snapshot import Arrays, Values
from streamsvc.store.schema import SNAPSHOT_FORMAT, upgrade

PART_BYTES = 1 << 22
_ZIP_END, _ZIP_END_BYTES = b"PK\x05\x06", 22
# NumPy reads its headers with `ast`, which in Python 3.11 can fail when two shards' threads use it at once.
_LOADING = threading.Lock()


class _Parts(io.RawIOBase):
    def __init__(self, connection: sqlite3.Connection, run: int) -> None:
        self._connection, self._run, self._count = connection, run, 0
        self.error: sqlite3.Error | None = None

    def writable(self) -> bool:
        return True

    def write(self, part: Any) -> int:
        """A full disk ends the transaction, and what the zip file writes as it closes would then stay."""
        try:
            if not self.error:
                self._connection.execute(
                    "INSERT INTO snapshots VALUES (?, ?, ?)", (self._run, self._count, part)
                )
        except sqlite3.Error as error:
            self.error = error
        self._count += 1
        return len(part)


def write(connection: sqlite3.Connection, run: int, values: Values, arrays: Arrays) -> None:
    connection.execute("DELETE FROM snapshots WHERE run = ?", (run,))
    described = np.frombuffer(json.dumps(values | {"format": SNAPSHOT_FORMAT}).encode(), np.uint8)
    with io.BufferedWriter(parts := _Parts(connection, run), PART_BYTES) as file:
        np.savez(file, allow_pickle=False, values=described, **arrays)
    if parts.error:
        raise parts.error


def read(connection: sqlite3.Connection, run: int) -> tuple[Values, Arrays] | None:
    """Release 0.1.0 could leave stray parts on a full disk: after a whole snapshot, or without a part 0."""
    file, count = io.BytesIO(), 0
    for number, part in connection.execute(
        "SELECT part, state FROM snapshots WHERE run = ? ORDER BY part", (run,)
    ):
        if number != count:
            break
        file.seek(0, io.SEEK_END)
        file.write(part)
        file.seek(max(file.tell() - _ZIP_END_BYTES, 0))
        count += 1
        if file.read(len(_ZIP_END)) == _ZIP_END:
            with suppress(zipfile.BadZipFile):
                return _unpacked(file)
    if count:
        raise zipfile.BadZipFile("its snapshot is damaged")
    return None


def _unpacked(file: io.BytesIO) -> tuple[Values, Arrays]:
    file.seek(0)
    with _LOADING:
        arrays = dict(np.load(file, allow_pickle=False))
    values = json.loads(arrays.pop("values").tobytes())
    upgrade(values, arrays)
    return values, arrays
