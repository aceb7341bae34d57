"""All that we use of numba beyond its public interface.

Each piece only saves time. Where a release of numba has moved what it needs, the public way is taken.
"""

import copy
import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding, ir
from numba.extending import intrinsic


def _found(module: str, *path: str) -> Any:
    """What `numba.core.<module>` holds under these names, or None."""
    try:
        found: Any = importlib.import_module(f"numba.core.{module}")
    except ImportError:
        return None
    for name in path:
        found = getattr(found, name, None)
    return found


# Compiler options for a function that allocates nothing.
WITHOUT_REFERENCE_COUNTS = {"_nrt": False} if _found("cpu", "CPUTargetOptions", "_nrt") else {}


def _cache_file(compiled: Any) -> Any:
    return getattr(getattr(compiled, "_cache", None), "_cache_file", None)


def stamp_cache(compiled: Any, stamp: bytes) -> bool:
    """Make the function's machine code on disk count only if it has this stamp. False if that cannot be."""
    file = _cache_file(compiled)
    if file is None or not hasattr(file, "_source_stamp"):
        return False
    file._source_stamp = stamp
    return True


def emit_prefetch(builder: Any, address: Any) -> None:
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    call = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    builder.call(call, [address, word(0), word(3), word(1)])


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """In a kernel: start loading `array[index]` into the cache. Any index is harmless."""

    def emit(target: Any, builder: Any, signature: Any, values: Any) -> None:
        try:
            data = target.make_array(array)(target, builder, values[0])
            start, strides, row = data.data, data.strides, target.cast(builder, values[1], index, numba.intp)
        except (AttributeError, TypeError):
            return
        offset = builder.mul(row, builder.extract_value(strides, 0))
        address = builder.gep(builder.bitcast(start, ir.IntType(8).as_pointer()), [offset])
        for line in range(0, getattr(array.dtype, "size", 1), 64):  # of a record, all its cache lines
            emit_prefetch(builder, builder.gep(address, [offset.type(line)]))

    return numba.void(array, index), emit


def load_kernels_without_the_compiler() -> None:
    """numba imports all that it can compile, SciPy too, before it reads machine code from its cache.

    This changes the whole process, so it is for commands and not for the library.
    """
    public_way = _found("caching", "Cache", "load_overload")

    def load_overload(cache: Any, signature: Any, context: Any) -> Any:
        try:
            _found("runtime", "rtsys").initialize(context)
            return cache._load_overload(signature, context)
        except (AttributeError, TypeError, OSError):
            return public_way(cache, signature, context)

    if public_way:
        _found("caching", "Cache").load_overload = load_overload


def share_the_cache(in_turn: Callable[[Path], AbstractContextManager[object]]) -> bool:
    """Load or compile each kernel within `in_turn` of a file of its own. False if that cannot be.

    Processes that take turns compile nothing twice, and never give two signatures the same file.
    This changes the whole process too.
    """
    dispatcher, files = _found("dispatcher", "Dispatcher"), _found("caching", "IndexDataCacheFile")
    lock = _found("compiler_lock", "global_compiler_lock")
    if not (lock and hasattr(dispatcher, "compile") and hasattr(files, "_save_index")):
        return False
    compile_alone, save_index_first = dispatcher.compile, files.save

    def compile(function: Any, signature: Any) -> Any:
        index = getattr(_cache_file(function), "_index_path", None)
        with lock, in_turn(Path(index).with_suffix(".lock")) if index else nullcontext():
            return compile_alone(function, signature)

    def save(file: Any, *entry: Any) -> None:
        """Ended between the two, numba would leave a new index that names an old release's code."""
        indexes: list[Any] = []
        deferring = copy.copy(file)
        deferring._save_index = indexes.append
        save_index_first(deferring, *entry)
        for index in indexes:
            file._save_index(index)

    dispatcher.compile, files.save = compile, save
    return True


def before_compiling(callback: Callable[[bool], object]) -> None:
    """Have it called whenever numba starts to compile a function, with whether that is kept on disk."""
    _around_compiling(lambda function: callback(bool(_cache_file(function))), lambda _: None)


def _around_compiling(before: Callable[[Any], object], after: Callable[[Any], object]) -> None:
    """Both get the compiled function, and run under numba's lock."""
    if listener := _found("event", "Listener"):
        methods = {
            "on_start": lambda _, event: before(event.data["dispatcher"]),
            "on_end": lambda _, event: after(event.data["dispatcher"]),
        }
        _found("event").register("numba:compile", type("Listener", (listener,), methods)())


NEWEST_TRIED = (0, 68)  # release of numba, with `_LazyLibrary`
_Library: Any = _found("codegen", "JITCodeLibrary") or object


class _LazyLibrary(_Library):
    """A function's code, which becomes machine code only when its address is asked for.

    numba's own optimises and assembles every part, and again within each caller up to the kernel.
    """

    is_waiting = False

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=self._set_environment) if self.is_waiting else super().codegen

    def _set_environment(self, name: str, environment: Any) -> None:
        """Code that prints or raises finds it under this name, wherever that code is inlined."""
        module = ir.Module()
        module.triple = binding.get_process_triple()
        holder = ir.GlobalVariable(module, ir.IntType(8).as_pointer(), name)
        holder.linkage, holder.initializer = "common", holder.value_type(None)
        self._codegen._add_module(binding.parse_assembly(str(module)))
        self._codegen.set_env(name, environment)

    def finalize(self) -> None:
        self.is_waiting = True
        super().finalize()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if self.is_waiting and any(each.name == name for each in self.get_defined_functions()):
            self.is_waiting = False
            self._optimize_final_module()
            self._finalize_final_module()
        return super().get_pointer_to_function(name)

    def _optimize_functions(self, module: Any) -> None:
        if numba.version_info.short >= (0, 62):  # which builds its passes anew even for a mere declaration
            module.data_layout = str(self._codegen.target_data)
            module = SimpleNamespace(functions=[each for each in module.functions if not each.is_declaration])
        super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        if not self.is_waiting:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if not self.is_waiting:
            super()._finalize_final_module()
        self._finalized = True


def optimise_our_kernels_once() -> None:
    """Functions outside our packages are compiled as ever, unless one of ours calls them."""
    needed = ("codegen", "_ensure_finalized", "_optimize_final_module", "_finalize_final_module")
    if not (all(hasattr(_Library, name) for name in needed) and _found("codegen", "Codegen", "_add_module")):
        return
    if numba.version_info.short > NEWEST_TRIED:  # the same names might do other things
        return
    outermost: list[Any] = []

    def before(function: Any) -> None:
        if not outermost and str(function.__module__).startswith("streamsvc"):
            function.targetctx.refresh()  # numba's runtime is found by name, so it cannot wait
            function.targetctx.codegen()._library_class = _LazyLibrary
            outermost.append(function)

    def after(function: Any) -> None:
        if function in outermost:
            del outermost.pop().targetctx.codegen()._library_class

    _around_compiling(before, after)
