"""Stores and a spool that the release left behind are carried on."""

import sqlite3
import tarfile
from contextlib import closing

import pytest

from tests.release import inputs, interrupted, pins
from tests.running import Served


def unpack(name, folder):
    with tarfile.open(pins.FIXTURES / f"{name}.tar.xz") as tar:
        tar.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """On other settings than the stored runs', which keep their own."""
    folder = tmp_path_factory.mktemp("store")
    unpack("store", folder / "data")
    with Served(folder, environment=interrupted.PATIENT) as served:
        yield served


@pytest.mark.parametrize(("name", "pattern"), [("store", "*.sqlite"), ("cluster-store", "shards/*/*.sqlite")])
def test_every_run_of_the_fixtures_needs_its_snapshot_and_its_journal(name, pattern, tmp_path):
    paths = list(unpack(name, tmp_path).glob(pattern))
    assert paths
    for path in paths:
        with closing(sqlite3.connect(path)) as store:
            for table in ("snapshots", "journal"):
                (runs,) = store.execute(f"SELECT count(DISTINCT run) FROM {table}").fetchone()
                assert runs == len(interrupted.RUNS)


def test_a_killed_store_ends_as_if_nothing_had_happened(served, tmp_path):
    pins.check("store-at-kill", interrupted.counts(served))
    interrupted.Play(tmp_path).third_act(served)
    pins.check("uninterrupted-counts", interrupted.counts(served))
    pins.check("uninterrupted-windows", interrupted.windows(served))
    exported = served.export("town", "--window", 100, "--by-category")
    pins.check("uninterrupted-windows", interrupted.windows(served) | {"town": pins.columns(exported)})


def test_a_killed_cluster_ends_as_one_process_would_have(tmp_path):
    pytest.importorskip("distributed")
    unpack("cluster-store", tmp_path / "data")
    with (
        interrupted.cluster(tmp_path) as flags,
        Served(tmp_path, *flags, environment=interrupted.PATIENT) as served,
    ):
        pins.check("cluster-store-at-kill", interrupted.counts(served))
        interrupted.Play(tmp_path).third_act(served)
        pins.check("uninterrupted-counts", interrupted.counts(served))
        pins.check("uninterrupted-windows", interrupted.windows(served))


def test_a_spool_is_delivered_before_the_devices_new_samples(served, tmp_path):
    spool = unpack("spool", tmp_path / "spool")
    served.feed(
        "tacho://30", "van", "--source", "van", "--spool", spool, env=inputs.install_drivers(tmp_path)
    )
    status = served.wait_for("van")
    assert status["samples"]["accepted"] == 60
    assert status["totals"]["vehicle_s"] == 59
    pins.check("spool", status["totals"])
