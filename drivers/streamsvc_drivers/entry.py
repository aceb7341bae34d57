"""How a driver is announced to the registry."""

import re
from collections.abc import Callable
from typing import NamedTuple

_XML_COMMENT = re.compile(r"<!--.*?(-->|\Z)", re.DOTALL)


class Entry(NamedTuple):
    name: str
    target: str  # module:Class
    example: str
    claims: Callable[[str, str], bool]  # given the source and, for a file, its first text or column names


def scheme(name: str) -> Callable[[str, str], bool]:
    return lambda source, head: source.startswith(f"{name}://")


def content(pattern: str) -> Callable[[str, str], bool]:
    """Matches a file's beginning, XML comments aside."""
    return lambda source, head: bool(re.search(pattern, _XML_COMMENT.sub("", head)))
