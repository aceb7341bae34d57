"""A recording is plain CSV: a row of names that carry their units, then numbers. Later releases read it."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

from streamsvc.errors import StreamsvcError
from streamsvc_models.regulations import Floats


class Recording:
    """Rows reach the disk whole and at once, so that after a crash the file holds all that was measured."""

    def __init__(self, path: Path) -> None:
        self.path, self.rows = path, 0
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("xb")
        except FileExistsError as error:
            raise StreamsvcError(f"{error.filename} exists, and a recording replaces nothing") from error
        except OSError as error:
            raise StreamsvcError(f"cannot write {path}: {error.strerror}") from error

    def append(self, columns: Mapping[str, Floats]) -> None:
        """The first column is the time."""
        rows = list(zip(*(values.tolist() for values in columns.values()), strict=True))
        lines = [
            ",".join([f"{time_s:.3f}".rstrip("0").rstrip("."), *map(_cell, values)])
            for time_s, *values in rows
        ]
        if not lines:
            return
        header = [] if self.rows else [",".join(columns)]
        self._file.write("\n".join([*header, *lines, ""]).encode())
        self._file.flush()
        os.fsync(self._file.fileno())
        self.rows += len(lines)

    def close(self) -> None:
        self._file.close()
        if not self.rows:
            self.path.unlink(missing_ok=True)


def _cell(value: float) -> str:
    return f"{value:.7g}" if math.isfinite(value) else ""
