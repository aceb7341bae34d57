"""Patterns for segments and streets. It imports no numerical library, as the settings need it."""

from fnmatch import fnmatchcase


def fits(name: str, pattern: str) -> bool:
    """For a segment's id or a street's name. Only * and ? are special, since ids often hold brackets."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))
