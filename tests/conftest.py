import os
import shutil

import pytest
from hypothesis import settings

from tests import needs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.register_profile("fuzz", max_examples=1000, deadline=None, database=None)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))

LONGEST_FILES = {"test_tutorials.py", "test_cluster.py", "test_devices.py", "test_faults.py", "test_loop.py"}


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left to finish one alone."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if report.skipped and os.environ.get("SKIPS_FAIL"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


BOLOGNA_END_S = 420


@pytest.fixture(scope="session")
def bologna(tmp_path_factory):
    """A copy of the scenario, with SUMO's `fcd.xml` of its first minutes."""
    folder = tmp_path_factory.mktemp("bologna")
    shutil.copytree(needs.shared("data/bologna"), folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    needs.sumo("sumo", "-c", "run.sumocfg", "--end", BOLOGNA_END_S, "--fcd-output", "fcd.xml", cwd=folder)
    return folder
