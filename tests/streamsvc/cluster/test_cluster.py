"""A real scheduler, worker processes and Mosquitto, all on loopback."""

import subprocess
from contextlib import ExitStack

import pyarrow.compute as pc
import pytest
from pyarrow import parquet

from tests import needs
from tests.running import Client, Dask, Mosquitto, Served, is_listening, offline, until
from tests.traffic import traffic


class Cluster:
    def __init__(self, folder, stack, workers=2):
        port, self._folder, self._stack = needs.free_port(), folder, stack
        self.url = f"tcp://127.0.0.1:{port}"
        stack.enter_context(Dask(folder, "scheduler", "--port", port))
        self.workers = [self.add_worker() for _ in range(workers)]
        until(lambda: is_listening(port))

    def add_worker(self):
        options = ("--no-nanny", "--nthreads", 1, "--local-directory", self._folder)
        return self._stack.enter_context(Dask(self._folder, "worker", self.url, *options))


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def cluster(tmp_path, stack):
    pytest.importorskip("distributed")
    return Cluster(tmp_path, stack)


def test_totals_equal_the_single_process_through_every_disturbance(cluster, stack, tmp_path):
    path, table = tmp_path / "traffic.parquet", traffic(vehicles=40, duration_s=1500)
    parquet.write_table(table, path)
    expected = offline(tmp_path, path)
    broker = stack.enter_context(Mosquitto(tmp_path)).url
    served = stack.enter_context(Served(tmp_path, "--scheduler", cluster.url, "--every", 60, broker=broker))

    def add_a_worker():
        moves = served.log.count("moving shard")
        cluster.add_worker()
        until(lambda: served.log.count("moving shard") > moves)

    def restart_the_service():
        served.kill()
        served.start()

    disturbances = {
        "undisturbed": lambda: None,
        "worker killed": cluster.workers[0].kill,
        "worker added": add_a_worker,
        "service restarted": restart_the_service,
    }
    for run, disturb in disturbances.items():
        until(served.is_ready)
        watcher = stack.enter_context(
            Client(broker, f"streamsvc/{run}/windows", f"streamsvc/{run}/samples/+/+")
        )
        command = [*needs.STREAMSVC, "feed", path, "--broker", broker, "--run", run, "--pace", "200"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as feeder:
            try:
                until(lambda watcher=watcher, feeder=feeder: watcher.windows() or feeder.poll())
                assert served.status(run)["state"] == "live"
                disturb()
                assert feeder.wait(300) == 0, feeder.stderr.read()
            finally:
                feeder.kill()
        assert served.export(run) == expected, run
        assert served.status(run)["samples"]["accepted"] == len(table)
        until(lambda watcher=watcher: watcher.latest_rows() == expected, 60)
        assert {message.topic[-1] for message in watcher.heard("/samples/")} == set("0123")

    samples = [sample for sample in table.to_pylist() if sample["time_s"] < 120]
    watcher.publish("streamsvc/plain/samples/one", samples[:100], *samples[100:], b"garbage", {"end": True})
    assert served.wait_for("plain")["samples"]["accepted"] == len(samples)
    assert served.export("plain") == [row for row in expected if row["end_s"] <= 120]
    assert served.metric("streamsvc_bad_messages_total") == 1

    for changes, code in (({"ambient_c": 0}, 204), ({"ambient_c": "warm"}, 422)):
        assert served.http.patch("/api/v1/conditions?run=plain", json=changes).status_code == code
    until(lambda: served.status("plain")["conditions"]["ambient_c"] == 0)
    assert served.stop() == 0
    assert "Traceback" not in served.log
    said = needs.streamsvc("serve", "--data", served.data, "--mqtt-port", 0, "--http-port", 0, code=1).stderr
    assert "belongs to a cluster of 4 shards" in said


def test_shards_follow_the_only_worker_to_another_address(stack, tmp_path):
    pytest.importorskip("distributed")
    cluster = Cluster(tmp_path, stack, workers=1)
    served = stack.enter_context(Served(tmp_path, "--scheduler", cluster.url, "--shards", 2))
    cluster.workers[0].kill()
    until(lambda: "no workers" in served.http.get("/readyz").text)
    cluster.add_worker()
    until(served.is_ready, 60)
    samples = traffic(vehicles=6, duration_s=60).to_pylist()
    with Client(served.broker) as client:
        client.publish("streamsvc/r/samples/s", samples, {"end": True})
    assert served.wait_for("r")["samples"]["accepted"] == len(samples)
    assert "Traceback" not in served.log


def test_run_spreads_files_and_adds_them_up(cluster, tmp_path):
    table, paths = traffic(vehicles=9), []
    for kind in ("car", "truck", "bus"):
        paths.append(tmp_path / f"{kind}.parquet")
        parquet.write_table(table.filter(pc.field("type") == kind), paths[-1])
    parquet.write_table(table, tmp_path / "all.parquet")
    expected = offline(tmp_path, tmp_path / "all.parquet")
    assert offline(tmp_path, *paths) == expected
    assert offline(tmp_path, *paths, "--scheduler", cluster.url) == expected
    national = offline(tmp_path, *paths, "--fleet", "NO-2035")
    assert offline(tmp_path, *paths, "--fleet", "NO-2035", "--scheduler", cluster.url) == national != expected
