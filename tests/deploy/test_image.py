"""The image's own scripts. deploy/image/check.py builds and runs the image itself."""

import os
import subprocess
import sys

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
    assert set(idle.split()) == {"streamsvc_models.phemlight"}  # it needs the user's files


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
