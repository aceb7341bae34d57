"""What the benchmarks share. Each runs from the project's root, as `python -m benchmarks.NAME`."""

import os
import platform
import statistics
import subprocess
import time
from importlib.metadata import version
from pathlib import Path


def timed(work, repeats=3):
    """The shortest of several runs, in seconds, since other programs only ever add time."""
    durations_s = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        durations_s.append(time.perf_counter() - started)
    return min(durations_s)


def spread(values, form=".1f"):
    """The median, and in brackets the least and the most."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def paired(ours, peers, pairs=5):
    """Each gives a cost. They take turns, so that both of a pair meet the machine in the same mood.

    Returns our costs, the peer's, and for each pair how many times as fast we were.
    """
    costs = [(ours(), peers()) for _ in range(pairs)]
    return *zip(*costs, strict=True), [peer / own for own, peer in costs]


def quietly(*command, **options):
    subprocess.run(list(map(str, command)), check=True, capture_output=True, **options)


def memory_mb(process, kind="VmRSS"):
    """Linux only. VmHWM is the peak."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(kind)) / 1024


def cpu_s(process):
    user, system = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def written_kb(process):
    lines = Path(f"/proc/{process.pid}/io").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("write_bytes")) / 1000


def run_cases(cases, wanted):
    """Run the named cases, or all of them."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("numba", "pyarrow", "eclipse-sumo"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")
    by_name = {case.__name__: case for case in cases}
    for name in wanted or by_name:
        for line in by_name[name]():
            print(f"{name}: {line}", flush=True)
