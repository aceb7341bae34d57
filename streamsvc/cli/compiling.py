"""A first start compiles on every core. numba compiles one function at a time, so that takes processes.

They run `rehearsals.py` and only fill the cache. If one fails, the command compiles what it finds missing.
"""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from streamsvc.cli.console import say
from streamsvc_drivers.cores import core_count

if TYPE_CHECKING:
    from streamsvc.settings import Settings

LONGEST_WAIT_S = 20.0  # for another process's kernel: that process may have been suspended
LOWEST_PRIORITY = 19
_CHOOSE_KERNELS = {"piece_m", "by_lane", "extra"}

_is_cache_cold = threading.Event()
_waiting_for_a_cold_cache: list[Callable[[], None]] = []


@cache
def watch() -> None:
    """From now on, say when compiling begins, and take turns with other processes."""
    from streamsvc_models.runtime import numba_internals

    takes_turns = hasattr(os, "lockf") and numba_internals.share_the_cache(_in_turn)

    def on_compiling(is_kept: bool) -> None:
        _announce()
        if is_kept and takes_turns:
            _is_cache_cold.set()
            _start_waiting()

    numba_internals.before_compiling(on_compiling)


def on_other_cores(rehearsals: Sequence[str], settings: "Settings") -> None:
    """If the command has to compile, these are rehearsed meanwhile. Name first what it needs first."""
    chosen = settings.model_dump_json(include=_CHOOSE_KERNELS)
    count = min(len(rehearsals), core_count() - 1)
    for first in range(count):
        _if_cold(partial(_start, tuple(rehearsals[first::count]), chosen))


def the_rest_behind() -> None:
    """For a service, which would otherwise keep its senders waiting at each new kind of sample."""
    _if_cold(partial(_start, ("everything",), "{}", yields=True))


@cache
def _announce() -> None:
    say("Compiling the kernels for this machine. It happens once, and takes some seconds.")


def _if_cold(start: Callable[[], None]) -> None:
    _waiting_for_a_cold_cache.append(start)
    if _is_cache_cold.is_set():
        _start_waiting()


def _start_waiting() -> None:
    with suppress(IndexError):
        while True:
            _waiting_for_a_cold_cache.pop(0)()


@cache
def _start(rehearsals: tuple[str, ...], settings_json: str, yields: bool = False) -> None:
    # -P and our own path: it must import the very files that we did, and none from the working folder.
    command = [sys.executable, "-P", "-m", "streamsvc.cli.rehearsals", settings_json, *rehearsals]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with suppress(OSError, RuntimeError):  # no room for a process or a thread
        process = subprocess.Popen(
            command,
            env=environment, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
        )  # fmt: skip
        threading.Thread(target=process.wait, daemon=True).start()
        if yields:
            os.setpriority(os.PRIO_PROCESS, process.pid, LOWEST_PRIORITY)


@contextmanager
def _in_turn(lock: Path) -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):  # such as a file system without locks
            file = stack.enter_context(lock.open("ab"))
            until_s = time.monotonic() + LONGEST_WAIT_S
            while not _try_to_lock(file.fileno()) and time.monotonic() < until_s:
                time.sleep(0.01)
        yield


def _try_to_lock(descriptor: int) -> bool:
    try:
        os.lockf(descriptor, os.F_TLOCK, 0)
    except (BlockingIOError, PermissionError):
        return False
    return True
