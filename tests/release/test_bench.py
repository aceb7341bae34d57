"""The release's bench files and its recording give the results that they gave."""

import json
import shutil

import pytest

import streamsvc
from tests import needs
from tests.release import pins

BENCHES, RECORDING = pins.FIXTURES / "benches", pins.FIXTURES / "recording.csv"


def evaluated(folder, *command):
    """The result's figures. Its sentences are free to change."""
    needs.streamsvc("testbench", *command, "-o", "result.json", cwd=folder)
    return figures(json.loads((folder / "result.json").read_text()))


def figures(result):
    if isinstance(result, dict):
        return pins.without_values({key: figures(value) for key, value in result.items()}, "notes")
    if isinstance(result, list):
        return [figures(each) for each in result]
    return pins.ANYTHING if isinstance(result, str) else result


def test_a_recording_is_evaluated(tmp_path):
    pins.check(
        "recording-trip", evaluated(tmp_path, "trip", RECORDING, "--bench", BENCHES / "chassis/bench.toml")
    )


def test_a_recording_is_a_drive():
    pins.check(
        "recording-windows", streamsvc.windows(RECORDING, vehicle_class="car-petrol-euro4").to_pydict()
    )


def test_bags(tmp_path):
    pins.check("bags", evaluated(tmp_path, "bags", BENCHES / "chassis/bags.toml"))


@pytest.mark.parametrize(
    ("kind", "command"),
    [("engine", ("engine", "test.toml")), ("pems", ("trip", "log.csv", "--bench", "bench.toml"))],
)
def test_the_examples_logs_with_the_releases_files(kind, command, tmp_path):
    needs.streamsvc("testbench", "example", kind, tmp_path)
    shutil.copytree(BENCHES / kind, tmp_path, dirs_exist_ok=True)
    pins.check(f"bench-{kind}", evaluated(tmp_path, *command), tolerance=1e-5)  # the logs have few digits
