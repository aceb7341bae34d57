"""How physics is compiled."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# A numpy record, or an array of them. numba gives attribute access that numpy's types do not know.
Record = Any

# No fast-math: NaN means "not measured" or "no data", and must survive.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_OWN_IMPORT = re.compile(r"^from (streamsvc[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def part(function: F) -> F:
    """Compile a small function that kernels compose. It cannot allocate, so it counts no references."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """In a kernel: start loading `array[index]` into the cache. Any index is harmless."""

    def emit(target: Any, builder: Any, signature: Any, values: Any) -> None:
        data, byte, word = target.make_array(array)(target, builder, values[0]), ir.IntType(8), ir.IntType(32)
        offset = builder.mul(
            target.cast(builder, values[1], index, numba.intp), builder.extract_value(data.strides, 0)
        )
        address = builder.gep(builder.bitcast(data.data, byte.as_pointer()), [offset])
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, word(0), word(3), word(1)])

    return numba.void(array, index), emit


def kernel(function: F) -> F:
    """Compile a loop that Python calls, and keep the machine code on disk where there is room for it."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package nor the home folder is writable
        return numba.njit(**_OPTIONS)(function)
    # numba watches only the kernel's own file, and would keep old physics after an edit or an upgrade.
    compiled._cache._cache_file._source_stamp = _fingerprint(function.__module__)
    return compiled


@cache
def _fingerprint(module_name: str) -> bytes:
    """Changes with the source of the module, or of any of our modules that it imports."""
    path = getattr(sys.modules.get(module_name), "__file__", None)
    source = Path(path).read_text("utf-8") if path else ""
    digest = hashlib.sha256(source.encode())
    for package, names in _OWN_IMPORT.findall(source):
        for name in (package, *(f"{package}.{name}" for name in re.findall(r"\w+", names))):
            if name in sys.modules and name != module_name:
                digest.update(_fingerprint(name))
    return digest.digest()
