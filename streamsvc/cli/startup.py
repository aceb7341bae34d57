"""A quick start. These change the whole process, so commands use them and the library does not."""

import ctypes
import gc
import os
import sys
from typing import Any

from streamsvc.cli import compiling

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's malloc.h


def tune_for_one_run() -> None:
    """For a command that ends with its input. A service would keep memory, and pause, for too long."""
    gc.set_threshold(1_000_000)  # more than the objects of the start, which all stay
    sys.setswitchinterval(0.0002)  # threads in kernels need the interpreter often, but briefly
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Each frame needs arrays like the last one's, and fresh pages cost more than filling them.
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_ARENA_MAX, 1)  # what one thread frees serves the others
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # and Arrow, once it is imported


def prepare_kernels() -> None:
    from streamsvc_models.runtime import numba_internals

    compiling.watch()
    numba_internals.load_kernels_without_the_compiler()
    _keep_arrow_from_importing_pandas()


def _keep_arrow_from_importing_pandas() -> None:
    """Arrow looks for pandas once, when it first converts a list, and again only if it is really needed."""
    import pyarrow as pa

    class Refuser:
        def find_spec(self, name: str, *_: Any) -> None:
            if name == "pandas":
                raise ImportError(name)

    sys.meta_path.insert(0, Refuser())
    try:
        pa.array([""])
    finally:
        del sys.meta_path[0]
