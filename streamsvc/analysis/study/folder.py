"""A study's output folder, in which it replaces and removes only what a study wrote."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from streamsvc.analysis.compare.archive import ARCHIVE
from streamsvc.analysis.compare.outputs import FILES
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import replacing
from streamsvc.store.lock import locked

RUNS, RUNS_TABLE, YEAR, AIR = "runs", "runs.csv", "year", "air"
_RESULTS = (*FILES, ARCHIVE, RUNS, RUNS_TABLE, YEAR)
_LIST = ".streamsvc-study.json"  # of the files that studies wrote; it also marks the folder as theirs
_LOCK = ".streamsvc-study.lock"


def is_of_a_study(folder: Path) -> bool:
    """From when one begins to run."""
    return (folder / _LIST).is_file()


class OutputFolder:
    def __init__(self, path: Path, inputs: Iterable[Path], has_air: bool) -> None:
        """`air` is a study's only once one has asked for it, as `streamsvc air` may well write there."""
        self._claims = {AIR} if has_air else set()
        self.path = path.resolve()
        self.cache = self.path / "cache"
        if self.path.exists() and not self.path.is_dir():
            raise StreamsvcError(f"{path} is a file, and a study needs a folder")
        own = [self.cache, *(self.path / name for name in (*_RESULTS, *self._claims))]
        for each in inputs:
            if any(map(each.resolve().is_relative_to, own)):
                raise StreamsvcError(f"the input {each} lies where the results go; choose another folder")
        unclaimed = [self.path / name for name in self._claims - self._listed()]
        if taken := [each for each in (unclaimed if is_of_a_study(self.path) else own) if each.exists()]:
            raise StreamsvcError(f"{taken[0]} is not from a study, and is in the way; choose another folder")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StreamsvcError(f"cannot make the folder {self.path}: {error.strerror}") from error
        try:
            lock = locked(self.path / _LOCK, StreamsvcError(f"{self.path} is in use by another study"))
        except sqlite3.DatabaseError as error:
            raise StreamsvcError(f"cannot write {self.path / _LOCK}: {error}") from error
        with closing(lock):
            self._write_list(self._listed() | self._claims)
            yield

    @contextmanager
    def writing_results(self) -> Iterator[None]:
        """Those of an earlier study that are not written again go, so that none passes for this one's."""
        (self.path / ARCHIVE).unlink(missing_ok=True)  # until it is back, the results may be of two studies
        before = self._results()
        yield
        written = {name for name, stamp in self._results().items() if before.get(name) != stamp}
        for name in (self._listed() & before.keys()) - written:
            (self.path / name).unlink(missing_ok=True)
            with suppress(OSError):
                for folder in Path(name).parents[:-1]:
                    (self.path / folder).rmdir()
        self._write_list(written | self._claims)

    def _results(self) -> dict[str, tuple[int, int]]:
        """With what shows that a file was written anew."""
        own = (self.path / name for name in (*_RESULTS, AIR))
        files = (file for each in own for file in (each, *each.rglob("*")))
        statuses = {file.relative_to(self.path).as_posix(): file.stat() for file in files if file.is_file()}
        return {name: (status.st_ino, status.st_mtime_ns) for name, status in statuses.items()}

    def _listed(self) -> set[str]:
        try:
            return set(json.loads((self.path / _LIST).read_bytes()))
        except (OSError, ValueError, TypeError):
            return set()

    def _write_list(self, names: set[str]) -> None:
        with replacing(self.path / _LIST) as file:
            file.write(json.dumps(sorted(names), indent=1).encode())
