"""A quick start. These change the whole process, so commands use them and the library does not."""

import sys
from typing import Any

from streamsvc.cli.console import say


def prepare_kernels() -> None:
    _announce_compilation()
    _load_kernels_without_the_compiler()
    _keep_arrow_from_importing_pandas()


def _announce_compilation() -> None:
    from numba.core import event

    class WindowPublisher(event.Listener):
        announced = False

        def on_start(self, compilation: event.Event) -> None:
            if not self.announced:
                self.announced = True
                say("Compiling the kernels for this machine. It happens once, and takes up to a minute.")

        def on_end(self, compilation: event.Event) -> None:
            pass

    event.register("numba:compile", WindowPublisher())


def _load_kernels_without_the_compiler() -> None:
    """numba imports all that it can compile, SciPy too, before it reads machine code from its cache."""
    from numba.core import caching, runtime

    def load_overload(cache: Any, signature: Any, context: Any) -> Any:
        runtime.rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    if all(hasattr(caching.Cache, name) for name in ("_load_overload", "_guard_against_spurious_io_errors")):
        caching.Cache.load_overload = load_overload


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
