"""Which driver reads which source. A driver's module is imported on first use."""

import importlib
import logging
import sys
from collections.abc import Iterator
from functools import lru_cache
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path

from streamsvc_drivers import files, instruments, onboard, simulators
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.entry import Entry
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.opening import head_of

ENTRY_POINT_GROUP = "streamsvc.drivers"
# The first to claim a source gets it, and the plain table claims any file.
BUILT_IN = (*simulators.ENTRIES, *onboard.ENTRIES, *instruments.ENTRIES, *files.ENTRIES)


def entries() -> list[Entry]:
    """Other packages' drivers come first, so that they can take over a kind of source."""
    return [*_added(), *BUILT_IN]


def _stamp(folder: str) -> tuple[Path, int]:
    """It changes when a package is installed there, or removed."""
    path = Path(folder).absolute()
    try:
        return path, path.stat().st_mtime_ns
    except OSError:
        return path, 0


@lru_cache(maxsize=1)
def _entry_points(stamps: tuple[tuple[Path, int], ...]) -> EntryPoints:
    """Finding them reads every package's metadata, which takes longer than a small run."""
    return entry_points(group=ENTRY_POINT_GROUP)


def _added() -> Iterator[Entry]:
    for point in _entry_points(tuple(map(_stamp, sys.path))):
        try:
            yield Entry(*point.load())
        except Exception as error:  # a broken package must not take the other drivers with it
            logging.getLogger(__name__).warning("the driver '%s' cannot be loaded: %r", point.name, error)


def _driver_class(entry: Entry) -> type[Driver]:
    module, _, name = entry.target.partition(":")
    try:
        return getattr(importlib.import_module(module, __package__), name)
    except (ImportError, AttributeError) as error:
        raise DriverError(f"the driver '{entry.name}' cannot be loaded: {error}") from error


def open_driver(source: str, options: Options | None = None) -> Driver:
    head = "" if "://" in source or files.is_pipe(source) else head_of(Path(source))
    for entry in entries():
        if entry.claims(source, head):
            return _driver_class(entry)(source, options or Options())
    examples = ", ".join(entry.example for entry in entries() if "://" in entry.example)
    raise DriverError(f"no driver reads {source}; addresses look like {examples}")
