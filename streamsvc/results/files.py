"""Writing a file so that a failure leaves the earlier one as it was."""

import os
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streamsvc.errors import StreamsvcError

STANDARD_OUTPUT = Path("-")


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | str | None]) -> None:
    taken = [Path(path) for path in inputs if path and Path(path) != STANDARD_OUTPUT]
    for output in filter(None, outputs):
        if any(_same_file(output, path) for path in taken):
            raise StreamsvcError(
                f"{output} is already an input or output of this command; choose another name"
            )
        taken.append(output)


def _same_file(left: Path, right: Path) -> bool:
    try:
        return left.samefile(right)
    except OSError:
        return os.path.realpath(left) == os.path.realpath(right)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """The file takes the place of `path` when the block ends without an error."""
    if path == STANDARD_OUTPUT:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    in_place = path.exists() and not path.is_file()  # a pipe or a device
    target = path if in_place else path.resolve()
    draft = target if in_place else target.with_name(f".streamsvc-{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("wb")
    except OSError as error:
        raise StreamsvcError(f"cannot write {path}: {error.strerror}") from error
    try:
        with file:
            yield file
        if not in_place:
            draft.replace(target)
    finally:
        if not in_place:
            draft.unlink(missing_ok=True)
