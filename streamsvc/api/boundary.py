"""Where a public call meets its caller: errors and warnings get their classes, and speak of keywords."""

import functools
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from types import FrameType
from typing import ParamSpec, TypeVar

from streamsvc.api.arguments import checking
from streamsvc.errors import (
    INPUT_ERRORS,
    SourceError,
    StreamsvcError,
    StreamsvcWarning,
    TrustWarning,
    VehicleError,
)
from streamsvc.pipeline.diagnostics import NAMELESS_NOTE, Diagnostics
from streamsvc.settings import Settings, declarations
from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError

P = ParamSpec("P")
R = TypeVar("R")

# What Python says for a flag. One that ends in `=` takes the value that follows the flag.
Spellings = Mapping[str, str]
_DECLARED: Spellings = {
    each.flag: f"{each.name}=True" if each.kind is bool else f"{each.name}="
    for each in (*declarations(Settings), *declarations(Options))
    if each.flag
} | {"--by-category": "by_category=True"}
_spellings: ContextVar[Spellings] = ContextVar("spellings", default=_DECLARED)

_WORDS = "mean|cold|wear|point|comma|dmy|mdy|ymd|yes|no"  # the values that messages suggest
_VALUE = rf"(?P<literal>'[^']*'|\d+(?:\.\d+)?\b)|(?P<word>\w+=\w*|(?:{_WORDS})\b)"
_FLAG = re.compile(rf"`streamsvc [^`]*`|(?<![\w'\"-])(?P<flag>--[a-z][a-z-]*)(?: (?:{_VALUE}))?")
_OWN_PACKAGES = ("streamsvc", "streamsvc_drivers", "streamsvc_models", "contextlib")


def public(flags: Spellings | None = None) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Decorates a public function or method, so that all bad input leaves it as a `StreamsvcError`.

    `flags` spells its command's own flags, as in `{"--grid": "cell_m=", "--repeat": "repeat=True"}`.
    Those of the settings and of the readers are known. They also hold for `warn` during the call.
    """
    spellings = {**_DECLARED, **flags} if flags else _DECLARED

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        checked = checking(function)

        @functools.wraps(function)
        def call(*arguments: P.args, **keywords: P.kwargs) -> R:
            before = None if _spellings.get() is spellings else _spellings.set(spellings)
            try:
                return checked(*arguments, **keywords)
            except INPUT_ERRORS as error:
                raise _for_python(error) from error.__cause__
            finally:
                if before:
                    _spellings.reset(before)

        return call

    return decorate


def _for_python(error: ValueError) -> StreamsvcError:
    message = respelt(str(error))
    if isinstance(error, StreamsvcError):
        if type(error).__module__ != StreamsvcError.__module__:  # a kind that users cannot name
            return StreamsvcError(message).with_traceback(error.__traceback__)
        error.args = (message,)
        return error
    kind = SourceError if isinstance(error, DriverError) else VehicleError
    return kind(message).with_traceback(error.__traceback__)


def respelt(message: str) -> str:
    """With keywords for flags. Other programs' flags stay, and so do whole commands in backticks."""

    def keyword(found: re.Match[str]) -> str:
        spelling = _spellings.get().get(found["flag"])
        if spelling is None:
            return found[0]
        if not spelling.endswith("="):
            return spelling + found[0].removeprefix(found["flag"])
        return spelling + (found["literal"] or (f"'{found['word']}'" if found["word"] else ""))

    return _FLAG.sub(keyword, message)


def warn(notes: Iterable[str], category: type[StreamsvcWarning] = StreamsvcWarning) -> list[str]:
    """Warn of each note, at the caller's line. Returns them as they were worded."""
    worded = [respelt(note) for note in notes]
    for note in worded:
        warn_as_worded(note, category)
    return worded


def warn_as_worded(note: str, category: type[StreamsvcWarning]) -> None:
    warnings.warn(note, category, stacklevel=_callers_level())


def warn_of(found: Diagnostics, every_note: Iterable[str]) -> list[str]:
    """Like `warn`. What `found` has as a plain note is no `TrustWarning`, and all the rest is."""
    plain = set(found.notes) - {NAMELESS_NOTE}
    return [
        worded
        for note in every_note
        for worded in warn([note], StreamsvcWarning if note in plain else TrustWarning)
    ]


def _callers_level() -> int:
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        frame, level = frame.f_back, level + 1
    return level
