"""Compiled functions for readers. Importing this module loads numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

_WITHOUT_REFERENCE_COUNTS: dict[str, bool] = {}
with suppress(ImportError):  # the option is numba's own, and only saves time
    from numba.core.cpu import CPUTargetOptions

    _WITHOUT_REFERENCE_COUNTS = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def compiled(function: Callable[..., Any]) -> Any:
    """Free of the interpreter lock, and kept on disk unless no folder is writable.

    The copy on disk notices edits to its own file alone, so it must use nothing from our other modules.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):
        dispatcher.enable_caching()
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """For compiled callers alone, which saves compiling its door to Python."""
    return register_jitable(error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function in a hot loop. It cannot allocate, so it counts no references."""
    return register_jitable(error_model="numpy", forceinline=True, **_WITHOUT_REFERENCE_COUNTS)(function)
