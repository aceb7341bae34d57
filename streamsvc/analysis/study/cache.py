"""Finished work, in folders that are named for all that decides their content."""

import hashlib
import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from streamsvc.errors import StreamsvcError

_CHECKSUMS = "checksums.json"


def digest(*parts: object) -> str:
    """Of values whose `repr` says all, and is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """The beginning of what `sha256sum` gives."""
    status = path.stat()
    return _file_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _file_digest(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


@cache
def code_digest(package: str) -> str:
    """Its code and data, since a checkout changes while its version number stays."""
    spec = find_spec(package)
    assert spec
    files = Path(spec.origin or "").parent.rglob("*.*")
    return digest(sorted(file_digest(each) for each in files if "__pycache__" not in each.parts))


def is_finished(folder: Path) -> bool:
    """A file that was cut short, changed or deleted since makes it unfinished again."""
    try:
        checksums = json.loads((folder / _CHECKSUMS).read_bytes())
        return all(file_digest(folder / name) == checksum for name, checksum in checksums.items())
    except (OSError, ValueError):
        return False


@contextmanager
def making(folder: Path) -> Iterator[Path]:
    """Gives a draft, which takes the folder's place when the block ends without an error."""
    draft = folder.with_name(f"{folder.name}.{secrets.token_hex(4)}.part")
    draft.mkdir(parents=True)
    try:
        yield draft
        checksums = {each.name: file_digest(each) for each in draft.iterdir() if each.is_file()}
        (draft / _CHECKSUMS).write_text(json.dumps(checksums))
        if not is_finished(folder):  # a Dask worker may have gone on after its study was stopped
            shutil.rmtree(folder, ignore_errors=True)
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def remove_drafts(cache_folder: Path) -> None:
    """Those that killed processes have left."""
    for draft in cache_folder.glob("*/*.part"):
        with suppress(OSError):
            shutil.rmtree(draft)


def refuse_if_changed(folder: Path, key: str) -> None:
    """Work must not be kept under the name of other inputs than it was made from."""
    if folder.name != key:
        raise StreamsvcError(
            "an input has changed since the study began, or a worker has other files or another version of "
            "streamsvc or SUMO; run the study again"
        )
