import os
import subprocess
import sys

import pytest

from streamsvc.cli import compiling
from streamsvc.settings import Settings

TRIAL = """
import sys
from streamsvc.cli import compiling
from streamsvc.settings import Settings
from streamsvc_models.runtime.jit import kernel

@kernel
def answer():
    return 42

compiling.core_count = lambda: 3
compiling._start = lambda names, settings, yields=False: print(*names, *["behind"] * yields)
compiling.watch()
compiling.on_other_cores(["a", "b", "c"], Settings())
print("waiting", flush=True)
sys.stdin.read()
print(answer(), "loaded" if answer.stats.cache_hits else "compiled")
compiling.the_rest_behind()
"""
CUT_SHORT = """
import contextlib
from numba.core.caching import IndexDataCacheFile
from streamsvc.cli import compiling

compiling.watch()
old, new = (IndexDataCacheFile(".", "kernel", stamp) for stamp in ("old", "new"))
old.save("signature", "old code")
with contextlib.suppress(TypeError):
    new.save("signature", (_ for _ in "cannot be pickled"))
print(new.load("signature"), old.load("signature"))
"""


def test_of_two_processes_one_compiles_a_kernel_and_only_that_one_starts_rehearsals(tmp_path):
    (script := tmp_path / "trial.py").write_text(TRIAL)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, script], **pipes) as first,
        subprocess.Popen([sys.executable, script], **pipes) as second,
    ):
        assert first.stdout.readline() == second.stdout.readline() == "waiting\n"
        first.stdin.close()
        second.stdin.close()
        said = sorted(each.stdout.read().splitlines() for each in (first, second))
    assert said == [["42 loaded"], ["a c", "b", "42 compiled", "everything behind"]]


def test_a_save_that_is_cut_short_does_not_pass_off_old_code_as_new(tmp_path):
    said = subprocess.check_output([sys.executable, "-c", CUT_SHORT], cwd=tmp_path, text=True)
    assert said == "None old code\n"


def test_a_process_that_never_gives_up_its_turn_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "LONGEST_WAIT_S", 0.02)
    lock = tmp_path / "kernel.lock"
    hold = "import os; os.lockf(os.open('kernel.lock', os.O_RDWR | os.O_CREAT), os.F_LOCK, 0); input('!')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], cwd=tmp_path, **pipes) as holder:
        assert holder.stdout.read(1) == b"!"
        with compiling._in_turn(lock), lock.open("ab") as file:
            assert not compiling._try_to_lock(file.fileno())
        holder.communicate(b"\n")


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The processes that a command with an empty cache starts. Their temporary files are in `tmp`."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setattr(compiling, "_if_cold", lambda start: start())
    monkeypatch.setattr(compiling, "core_count", lambda: 2)
    compiling._start.cache_clear()
    yield processes
    for process in processes:
        process.stdin.close()
        process.wait()


def test_the_rehearsals_succeed_and_import_nothing_from_the_working_folder(started, tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise SystemExit(3)")
    monkeypatch.setattr(sys, "path", list(map(os.path.abspath, sys.path)))
    monkeypatch.chdir(tmp_path)
    compiling.on_other_cores(["pipeline", "sumo", "air"], Settings(piece_m=10, by_lane=True, extra="wear"))
    assert [process.wait() for process in started] == [0]
    assert not any((tmp_path / "tmp").iterdir())


def test_the_rest_yields_the_cores_and_ends_with_the_command(started, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    compiling.the_rest_behind()
    (process,) = started
    assert os.getpriority(os.PRIO_PROCESS, process.pid) == 19
    process.stdin.close()
    process.wait()
    assert not any(tmp_path.glob("cache/**/phem.*.nbc"))
