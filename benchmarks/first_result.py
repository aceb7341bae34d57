"""The first start after installation, beside the second: `python -m benchmarks.first_result [CASE...]`.

Each pair has a new, empty cache of kernels. Its first start fills it, and its second shows what remains.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.city import City
from benchmarks.measuring import paired, quietly, run_cases, spread
from tests import needs

COMMAND = (sys.executable, "-m", "streamsvc")
PATIENCE_S = 120


def first_and_second(seconds_of):
    """`seconds_of` gets the environment to start in, and an empty folder."""
    with tempfile.TemporaryDirectory() as scratch:
        caches = []

        def again():
            return seconds_of(
                os.environ | {"NUMBA_CACHE_DIR": caches[-1]}, Path(tempfile.mkdtemp(dir=scratch))
            )

        def first():
            caches.append(tempfile.mkdtemp(dir=scratch))
            return again()

        firsts_s, seconds_s, _ = paired(first, again)
    return f"{spread(firsts_s)} s at the first start, {spread(seconds_s)} s at the second"


def seconds_until(is_there, route, arguments, environment):
    """From the start of a service until `is_there` accepts the route's answer."""
    port, started = needs.free_port(), time.perf_counter()
    command = [*COMMAND, *map(str, arguments), "--mqtt-port", "0", "--http-port", str(port)]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as service:
        try:
            while service.poll() is None and time.perf_counter() - started < PATIENCE_S:
                with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/{route}") as answer:
                    if is_there(json.load(answer)):
                        return time.perf_counter() - started
                time.sleep(0.1)
        finally:
            service.terminate()
    raise RuntimeError(f"{arguments[0]} never answered at {route}")


def demo():
    """Until the request behind the map gives segments with emissions."""

    def has_traffic(answer):
        return answer["ranked"] > 0

    def seconds_of(environment, _):
        route = "api/v1/figures/segments?run=demo"
        return seconds_until(has_traffic, route, ("demo", "--no-browser"), environment)

    yield f"traffic on the map after {first_and_second(seconds_of)}"


def serve():
    def is_ready(answer):
        return answer["ready"]

    def seconds_of(environment, folder):
        return seconds_until(is_ready, "api/v1/status", ("serve", "--data", folder), environment)

    yield f"ready for samples after {first_and_second(seconds_of)}"


def run():
    def seconds_of(environment, folder):
        city, samples, windows = City(1000, 100), folder / "samples.parquet", folder / "windows.parquet"
        pq.write_table(pa.Table.from_batches([city.step() for _ in range(60)]), samples)
        started = time.perf_counter()
        quietly(*COMMAND, "run", samples, "-o", windows, env=environment)
        duration_s = time.perf_counter() - started
        assert pq.read_table(windows)["co2_g"].to_numpy().sum() > 0
        return duration_s

    yield f"windows of 60,000 samples after {first_and_second(seconds_of)}"


if __name__ == "__main__":
    run_cases([demo, serve, run], sys.argv[1:])
