"""How physics is compiled."""

import hashlib
import importlib.util
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

from streamsvc_models.runtime.numba_internals import (
    WITHOUT_REFERENCE_COUNTS,
    optimise_our_kernels_once,
    prefetch,
    stamp_cache,
)

__all__ = ["Record", "kernel", "light_kernel", "part", "prefetch"]

F = TypeVar("F", bound=Callable[..., Any])

# A numpy record, or an array of them. numba gives attribute access that numpy's types do not know.
Record = Any

# No fast-math: NaN means "not measured" or "no data", and must survive.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# `ast` would add a tenth of a second to every start. What this finds in docstrings is harmless.
_IMPORT = re.compile(r"(?:from +([\w.]+) +import|import)\b(?= *(\([^)]*|.*))")

optimise_our_kernels_once()


def part(function: F) -> F:
    """Compile a small function that kernels compose. It cannot allocate, so it counts no references."""
    return cast(F, update_wrapper(_Part(function), function))


class _Part:
    """Its door to Python takes longer to compile than its body, so only a call from Python makes one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._for_python(*arguments, **keywords)

    @cached_property
    def _for_python(self) -> Any:
        return numba.njit(**WITHOUT_REFERENCE_COUNTS, **_OPTIONS)(self.py_func)

    @cached_property
    def for_kernels(self) -> Any:
        options = {"forceinline": True, "no_cpython_wrapper": True}
        return numba.njit(**options, **WITHOUT_REFERENCE_COUNTS, **_OPTIONS)(self.py_func)


typeof_impl.register(_Part, lambda part, _: numba.typeof(part.for_kernels))


def kernel(function: F, **options: bool) -> F:
    """Compile a loop that Python calls, and keep the machine code on disk where that is safe.

    numba watches only the kernel's own file, and would keep old physics after an edit or an upgrade.
    """
    with suppress(RuntimeError, OSError):  # no folder is writable, or the source cannot be read
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
        if stamp_cache(compiled, _fingerprint(Path(function.__code__.co_filename))):
            return compiled
    return numba.njit(**_OPTIONS, **options)(function)


def light_kernel(function: F) -> F:
    """A kernel that makes no array. It counts no references, so a call costs less."""
    return kernel(function, **WITHOUT_REFERENCE_COUNTS)


def watched_files(file: Path) -> list[Path]:
    """The file, and those of our modules that it imports, however indirectly."""
    files, seen = [file], {file}
    for each in files:  # grows meanwhile
        files += (imported for imported in _imports(each) if imported not in seen)
        seen.update(_imports(each))
    return files


@cache
def _fingerprint(file: Path) -> bytes:
    return hashlib.sha256(b"".join(map(_digest, watched_files(file)))).digest()


@cache
def _digest(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


@cache
def _imports(file: Path) -> list[Path]:
    """Judged by the files alone, so that the answer does not depend on what the process has loaded."""
    code = re.sub(r"#.*|\\\r?\n", " ", file.read_bytes().decode())
    places = []
    for package, listed in _IMPORT.findall(code):
        names = re.findall(r"[\w.]+", listed)
        if not package:  # `import a.b` also binds `a`
            modules = (module for name in names for module in accumulate(name.split("."), "{}.{}".format))
            places += [place for module in modules if (place := _place(module, file))]
        elif place := _place(package, file):
            places += [place, *(place / name for name in names)] if place.is_dir() else [place]
    return [path for place in dict.fromkeys(places) for path in _files_at(place)]


@cache
def _files_at(place: Path) -> list[Path]:
    return [path for path in (Path(f"{place}.py"), place / "__init__.py") if path.is_file()]


def _place(module: str, importer: Path) -> Path | None:
    """The folder of one of our packages, or the file of one of our modules without its suffix."""
    parts = module.lstrip(".").split(".")
    if levels := len(module) - len(module.lstrip(".")):
        return importer.parents[levels - 1].joinpath(*parts)
    spec = importlib.util.find_spec(parts[0]) if module.startswith("streamsvc") else None
    if not spec:
        return None
    top = spec.submodule_search_locations or [str(spec.origin).removesuffix(".py")]
    return Path(next(iter(top)), *parts[1:])
