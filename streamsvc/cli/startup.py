"""A quick start. These change the whole process, so commands use them and the library does not."""

import sys
from typing import Any

from streamsvc.cli import compiling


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
