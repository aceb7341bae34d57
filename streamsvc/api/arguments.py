"""Switches and paths, checked by their annotations: a wrong one would fail far from its cause."""

import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from streamsvc.errors import SettingsError, StreamsvcWarning

P = ParamSpec("P")
R = TypeVar("R")

_WORDS = dict.fromkeys(("yes", "true", "on", "1"), True) | dict.fromkeys(("no", "false", "off", "0"), False)


def path_of(name: str, value: Any) -> str | os.PathLike[str]:
    if not isinstance(value, str | os.PathLike):
        raise SettingsError(f"{name} is a path, as text or a Path, not {type(value).__name__}")
    return value


def _optional_path(name: str, value: Any) -> object:
    return None if value is None or value is False else path_of(name, value)


def _switch(name: str, value: Any) -> bool:
    """Words count as they do in the settings."""
    if isinstance(value, str) and value.lower() in _WORDS:
        return _WORDS[value.lower()]
    if getattr(value, "ndim", 0):
        raise SettingsError(f"{name} is True or False, not an array")
    if value and value != 1:
        note = f"{name} is True or False, and {value!r:.40} was taken for True"
        warnings.warn(note, StreamsvcWarning, stacklevel=4)
    return bool(value)


_CHECKS: dict[object, Callable[[str, Any], object]] = {
    str | os.PathLike[str]: path_of,
    str | os.PathLike[str] | None: _optional_path,
    "FilePath | None": _optional_path,  # where annotations are postponed
    bool: _switch,
}


def checking(function: Callable[P, R]) -> Callable[P, R]:
    """The function itself if it takes neither, so that a step pays nothing."""
    parameters = inspect.signature(function).parameters.values()
    checks = [
        (place, each.name, _CHECKS[each.annotation])
        for place, each in enumerate(parameters)
        if each.annotation in _CHECKS
    ]

    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        for place, name, check in checks:
            if name in keywords:
                keywords[name] = check(name, keywords[name])
            elif place < len(arguments):
                check(name, arguments[place])
        return function(*arguments, **keywords)

    return call if checks else function
