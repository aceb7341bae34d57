"""Room on a disk that is held back for when the disk is full, since deleting from a database needs room."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

RESERVE_BYTES = 1 << 22


class Reserve:
    def __init__(self, beside: Path) -> None:
        self._path = beside.with_name(f"{beside.name}-reserve")

    def hold(self) -> None:
        """As much as there is room for. Random bytes, since some file systems compress."""
        with suppress(OSError), self._path.open("ab", buffering=0) as file:
            file.write(os.urandom(max(RESERVE_BYTES - file.tell(), 0)))

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    def is_affordable(self) -> bool:
        with suppress(OSError):
            return shutil.disk_usage(self._path.parent).free > 2 * RESERVE_BYTES
        return False
