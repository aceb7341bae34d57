"""The image's own scripts. deploy/image/check.py builds and runs the image itself."""

import os
import subprocess
import sys

import pytest

from tests.deploy.shipped import DEPLOY, output_of
from tests.running import Served, until

IDLE_KERNELS = """
import gc, runpy, sys
from numba.core.registry import CPUDispatcher

runpy.run_path(sys.argv[1], run_name="__main__")
for each in gc.get_objects():
    if type(each) is CPUDispatcher and each.stats.cache_path and not each.signatures:
        print(each.__module__)
"""


def test_the_build_compiles_every_kernel_of_the_pipeline(tmp_path):
    idle = output_of(sys.executable, "-c", IDLE_KERNELS, DEPLOY / "image/compile_kernels.py", cwd=tmp_path)
    within_others = {"streamsvc_models.physics.batching"}  # the models' cached code holds it
    assert set(idle.split()) - within_others == {"streamsvc_models.phemlight"}  # it needs the user's files


@pytest.mark.parametrize(
    ("given", "levels", "best"),
    [
        ("generic", "x86-64-v4\\nx86-64-v3 (supported, searched)", "x86-64-v3"),
        ("generic", "x86-64-v3\\nx86-64-v2 (supported, searched)", "generic"),
        ("znver4", "x86-64-v3 (supported, searched)", "znver4"),
    ],
)
def test_avx2_is_taken_only_where_it_runs_and_no_cpu_was_chosen(given, levels, best, tmp_path):
    (tmp_path / "ld.so").write_text(f"#!/bin/sh\nprintf '{levels}'")
    (tmp_path / "ld.so").chmod(0o755)
    environment = {"NUMBA_CPU_NAME": given, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    printed = subprocess.check_output(["sh", DEPLOY / "image/best_cpu.sh"], env=environment, text=True)
    assert printed.strip() == best


def test_the_health_check_follows_readiness(broker, tmp_path):
    served = Served(tmp_path, broker=broker.url, environment=broker.account("service"))

    def health():
        environment = os.environ | {"STREAMSVC_HTTP_PORT": str(served.http_port)}
        command = [sys.executable, DEPLOY / "image/healthcheck.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done.returncode, done.stdout.partition(":")[0].strip()

    assert health() == (1, "the service does not answer")
    with served:
        assert health() == (0, "ready")
        broker.stop()
        until(lambda: not served.is_ready())
        assert health() == (1, "there is no connection to the broker")
