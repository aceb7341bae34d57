"""The real service at its limits, and what an operator can do about them."""

import resource
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

from streamsvc.cli import app
from streamsvc.errors import StreamsvcError
from streamsvc.store.reader import reading
from streamsvc.transport import arrow
from tests.disks import small_disk
from tests.running import Client, Mosquitto, Served, until
from tests.streamsvc.service.harness import END, expected, trip

CLASS = "car-petrol-euro4"


def runs(*arguments):
    result = CliRunner().invoke(app, ["runs", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def rows_in(folder, name):
    with reading(folder) as store:
        run = store.run(name)
        return [row for table in store.windows(run, run.grid_for()) for row in table.to_pylist()]


def test_three_hundred_ended_runs_that_waited_in_mosquitto_all_exist(tmp_path):
    with Mosquitto(tmp_path) as mosquitto, Served(tmp_path, "--class", CLASS, broker=mosquitto.url) as served:
        served.stop()
        with Client(mosquitto.url) as client:
            for number in range(300):
                client.publish(f"streamsvc/r{number}/samples/one", [*trip(0, 9), END])
        served.start()
        until(lambda: served.get("status")["messages"] == 300 and not served.get("status")["kept_messages"])
        assert [run["totals"]["vehicle_s"] for run in served.get("runs")["runs"]] == [9] * 300


def test_an_operator_lists_backs_up_deletes_and_releases(tmp_path, monkeypatch):
    limits = {"STREAMSVC_MAX_RUNS": "2", "STREAMSVC_MAX_MESSAGE_MB": "1", "STREAMSVC_HTTP_TOKEN": "word"}
    with (
        Mosquitto(tmp_path) as mosquitto,
        Served(tmp_path, environment=limits, broker=mosquitto.url) as served,
    ):
        here, there = ("--data", served.data), ("--service", served.url)
        with Client(mosquitto.url) as client:
            for run, samples in (
                ("a%2Fb", [*trip(0, 99), END]),
                ("live", trip(0, 9)),
                ("third", [*trip(0, 69), END]),
            ):
                client.publish(f"streamsvc/{run}/samples/one", samples)
                until(lambda run=run: run != "live" or served.status(run))
            client.publish("streamsvc/live/samples/large", b" " * (1 << 20))
        until(lambda: served.metric("streamsvc_kept_messages") == 2)
        with pytest.raises(StreamsvcError, match="set STREAMSVC_HTTP_TOKEN"):
            runs("list", *there)
        monkeypatch.setenv("STREAMSVC_HTTP_TOKEN", "word")
        for where in (here, there):
            assert [line.split()[:2] for line in runs("list", *where).splitlines()[1:]] == [
                ["a/b", "ended"],
                ["live", "live"],
            ]
            _, large, third = runs("kept", *where).splitlines()
            assert ("set aside" in large, "waiting" in third, "max_runs" in third) == (True, True, True)
        runs("backup", "-o", tmp_path / "all", *here)
        runs("backup", "a/b", "-o", tmp_path / "one", *there)
        for arguments, cause in (
            (("backup", "-o", tmp_path / "one", *here), "holds a store already"),
            (("backup", "nothing", "-o", tmp_path / "none", *there), "no run named"),
            (("delete", "a/b", *here), "with --service"),
            (("delete", "live", *there), "is live"),
            (("delete", "a/b", "--data", tmp_path / "misspelt"), "holds no store"),
        ):
            with pytest.raises(StreamsvcError, match=cause):
                runs(*arguments)
        assert "Released 1 " in runs("release", *there)
        runs("delete", "a/b", *there)
        assert served.wait_for("third")["totals"]["vehicle_s"] == 69
        assert "Discarded 1 " in runs("discard", "live", *there)
        until(lambda: served.get("status")["kept_messages"] == 0)
        assert not list(served.data.glob("backup*"))
    assert rows_in(tmp_path / "one", "a/b") == rows_in(tmp_path / "all", "a/b") == expected(trip(0, 99))
    assert len(runs("list", "--data", tmp_path / "one").splitlines()) == 2
    with Served(tmp_path, "--data", tmp_path / "all") as restored:  # it has the kept messages too
        assert restored.wait_for("third")["totals"]["vehicle_s"] == 69
    runs("delete", "live", *here)
    assert runs("list", *here).splitlines()[1].startswith("third")


def crowd(vehicles, first_s, seconds):
    second, number = np.divmod(np.arange(vehicles * seconds), vehicles)
    columns = {"time_s": first_s + second.astype(float), "vehicle": number, "speed_m_s": 9.0 + second % 2}
    return arrow.to_bytes(pa.table(columns), "zstd")


def test_a_disk_that_fills_during_a_snapshot_loses_nothing_and_the_store_opens(tmp_path):
    patient = {"STREAMSVC_SILENCE_S": "3600"}
    with (
        small_disk(tmp_path / "disk", 200) as disk,
        Served(tmp_path, "--class", CLASS, environment=patient, disk=disk) as served,
    ):
        with Client(served.broker) as client:
            client.publish("streamsvc/r/samples/one", crowd(50_000, 0, 2))
            disk.fill(leaving_kb=9000)  # room for the first parts
            client.paho.publish("streamsvc/r/samples/one", b'{"end": true}', 1)
            until(lambda: served.metric("streamsvc_store_errors_total") > 1)
            assert "cannot write" in served.http.get("/readyz").text
            served.kill()
        disk.make_room()
        with served, Client(served.broker) as client:
            client.publish("streamsvc/r/samples/one", crowd(50_000, 2, 1), END)
            assert served.wait_for("r")["totals"]["vehicle_s"] == 100_000


def test_the_largest_message_counts_with_little_more_memory(tmp_path):
    with (
        Served(tmp_path, "--class", "no-engine", "--window", 3600) as served,
        Client(served.broker) as client,
    ):
        client.publish("streamsvc/warm/samples/one", crowd(1000, 0, 300))
        lines = Path(f"/proc/{served.process.pid}/status").read_text().splitlines()
        used_kb = next(int(line.split()[1]) for line in lines if line.startswith("VmSize"))
        resource.prlimit(served.process.pid, resource.RLIMIT_AS, ((used_kb << 10) + (1 << 30),) * 2)
        client.publish("streamsvc/r/samples/one", crowd(1000, 0, 9900), END)
        until(lambda: served.status("r").get("state") == "ended" or "set aside" in served.log)
        assert served.status("r")["totals"]["vehicle_s"] == 1000 * 9899
