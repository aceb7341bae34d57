"""Writing a file so that a failure leaves the earlier one as it was."""

import os
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from streamsvc.errors import StreamsvcError

STANDARD_OUTPUT = Path("-")

_drafts: set[Path] = set()  # those that are being written


class NotReplaced(StreamsvcError):
    """A file is complete, but lies under another name."""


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
    if path.exists() and not path.is_file():  # a pipe or a device
        with _created(path, path) as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".streamsvc-{secrets.token_hex(4)}.part")
    _drafts.add(draft)
    try:
        with _created(draft, path) as file:
            yield file
        _put_in_place(draft, target)
    finally:
        _remove(draft)


def _created(path: Path, shown: Path) -> BinaryIO:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("wb")
    except OSError as error:
        raise StreamsvcError(f"cannot write {shown}: {error.strerror}") from error


def _put_in_place(draft: Path, target: Path) -> None:
    """It fails on Windows while another program has the target open. Hours of work may be in the draft."""
    try:
        draft.replace(target)
    except OSError as error:
        _drafts.discard(draft)
        stem, dot, extensions = target.name.partition(".")
        with suppress(OSError):
            draft = draft.rename(target.with_name(f"{stem}-{secrets.token_hex(4)}{dot}{extensions}"))
        raise NotReplaced(
            f"cannot replace {target}: {error.strerror}; the finished file is {draft}"
        ) from error


def _remove(draft: Path) -> None:
    if draft in _drafts:
        with suppress(OSError):
            draft.unlink()
        _drafts.discard(draft)


def remove_drafts() -> None:
    """For a process that is about to end without unwinding."""
    for draft in list(_drafts):
        _remove(draft)


@contextmanager
def several_outputs() -> Iterator[Callable[[AbstractContextManager[Any]], Any]]:
    """Gives a function that enters a writer. One that cannot replace its file lets the others finish."""
    causes: list[str] = []

    @contextmanager
    def noting(kind: type[StreamsvcError]) -> Iterator[None]:
        try:
            yield
        except kind as error:
            causes.append(str(error))

    def enter(writer: AbstractContextManager[Any]) -> Any:
        stack.enter_context(noting(NotReplaced))
        return stack.enter_context(writer)

    with noting(StreamsvcError), ExitStack() as stack:
        yield enter
    if causes:
        raise StreamsvcError("\n".join(causes))
