import subprocess
import sys

import numba
import pytest
from numba.extending import register_jitable

from streamsvc_models.runtime import jit

# How the kernel's module comes by the constant in streamsvc_trial/inner/constant.py, and what it calls it.
IMPORTS = {
    "from streamsvc_trial.inner.constant import VALUE": "VALUE",
    "from streamsvc_trial.inner import (  # (a remark)\n    constant,\n)": "constant.VALUE",
    "from streamsvc_trial.inner \\\n    import constant as other": "other.VALUE",
    "import math, streamsvc_trial.inner.constant": "streamsvc_trial.inner.constant.VALUE",
    "import streamsvc_trial.inner.constant as other": "other.VALUE",
    "from .inner.constant import VALUE": "VALUE",
    "from . import chain": "chain.VALUE",
    "from streamsvc_trial.outer import VALUE": "VALUE",
    "import streamsvc_trial.outer.empty": "streamsvc_trial.outer.VALUE",
    "if True: from streamsvc_trial.cycle import VALUE": "VALUE",
}
FILES = {
    "__init__.py": "",
    "inner/__init__.py": "",
    "chain.py": "from .outer import VALUE",
    "outer/__init__.py": "from ..inner.constant import VALUE",
    "outer/empty.py": "",
    "cycle.py": "import streamsvc_trial.cycle\nfrom streamsvc_trial.chain import VALUE",
    **{
        f"kernel_{index}.py": f"from streamsvc_models.runtime.jit import kernel\n{statement}\n"
        f"@kernel\ndef value():\n    return {name}\n"
        for index, (statement, name) in enumerate(IMPORTS.items())
    },
    "composed.py": """
import numpy
from streamsvc_models.runtime.jit import kernel, part, prefetch
from .inner.constant import VALUE

@part
def inner():
    return VALUE

@kernel
def value():
    prefetch(numpy.zeros(1), 1000)
    return inner()
""",
}
REPORT = """
from importlib import import_module
from streamsvc_models.runtime.numba_internals import load_kernels_without_the_compiler
load_kernels_without_the_compiler()
for name in {names}:
    value = import_module("streamsvc_trial." + name).value
    print(value(), "loaded" if value.stats.cache_hits else "compiled")
"""
# What a later numba might do.
RENAMED_STAMP = """
import inspect
from numba.core import caching
exec(inspect.getsource(caching.IndexDataCacheFile).replace("_source_stamp", "_stamp"), vars(caching))
"""
RENAMED_OTHERS = """
from numba.core import caching, cpu
load = caching.Cache._load_overload
caching.Cache.load_overload = lambda self, sig, context: context.refresh() or load(self, sig, context)
del caching.Cache._load_overload
options = next(each for each in cpu.CPUTargetOptions.__mro__ if "_nrt" in vars(each))
options.nrt = options._nrt
del options._nrt
"""


@pytest.fixture
def run(tmp_path):
    def write(name, text):
        (path := tmp_path / "streamsvc_trial" / name).parent.mkdir(exist_ok=True)
        path.write_text(text)

    def run(value, names, before=""):
        write("inner/constant.py", f"VALUE = {value}\n")
        command = [sys.executable, "-B", "-c", before + REPORT.format(names=names)]
        return subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()

    for name, text in FILES.items():
        write(name, text)
    return run


def test_a_cached_kernel_follows_a_change_however_it_is_imported(run):
    names = ["composed", *(f"kernel_{index}" for index in range(len(IMPORTS)))]
    assert run(1, names) == ["1 compiled"] * len(names)
    assert run(1, names[::-1]) == ["1 loaded"] * len(names)
    assert run(2, names) == ["2 compiled"] * len(names)


def test_without_a_way_to_stamp_the_cache_kernels_are_compiled_anew(run):
    results = [run(value, ["composed"], RENAMED_STAMP) for value in (1, 2)]
    assert results == [["1 compiled"], ["2 compiled"]]


def test_without_the_other_internals_kernels_compile_and_load_the_public_way(run):
    results = [run(value, ["composed"], RENAMED_OTHERS) for value in (1, 1, 2)]
    assert results == [["1 compiled"], ["1 loaded"], ["2 compiled"]]


def test_a_function_without_machine_code_of_its_own_still_raises_its_error():
    @register_jitable
    def refuse(count):
        raise ValueError("too many", count)

    def ours(count):
        refuse(count)

    def a_users(count):
        refuse(count)

    ours.__module__ = jit.__name__
    for caller in (ours, a_users):
        with pytest.raises(ValueError, match=r"'too many', 2"):
            numba.njit(caller)(2)


@pytest.mark.parametrize("module", ["phem", "empa", "phemlight", "corrections", "extras"])
def test_a_models_kernel_watches_every_module_of_ours_that_it_loads(module):
    script = f"""
import pathlib, sys
import streamsvc_models.{module} as module
from streamsvc_models.runtime.jit import watched_files
loaded = [each for name, each in sys.modules.items() if name.startswith("streamsvc")]
watched = watched_files(pathlib.Path(module.__file__))
print(*(each.__name__ for each in loaded if pathlib.Path(each.__file__) in watched), sep=",")
print(*(each.__name__ for each in loaded if not hasattr(each, "__path__")), sep=",")
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    watched, loaded = (set(line.split(",")) for line in lines)
    assert "streamsvc_models.quantities" in loaded
    assert loaded <= watched
