"""The main job: SUMO live, through a broker, gives the numbers of `run` on the same trajectories."""

import json
import re
import subprocess
from contextlib import ExitStack
from urllib.parse import unquote

import pytest

from streamsvc.service.air.setup import stored_site
from streamsvc.service.air.windows import Window, stored_rows
from streamsvc.store.reader import reading
from tests import needs, towns
from tests.conftest import BOLOGNA_END_S
from tests.running import Client, Mosquitto, Served, is_listening, offline, until

NETWORK = "joined_buslanes.net.xml"
TOWN_END_S = 300


def test_a_generated_town_live_equals_offline(tmp_path):
    """It needs neither the public data nor any program but SUMO, so it runs on a fresh clone."""
    town = towns.generate(tmp_path, TOWN_END_S)
    needs.sumo("sumo", "-c", "run.sumocfg", "--end", TOWN_END_S, "--fcd-output", "fcd.xml", cwd=town)
    expected = offline(tmp_path, town / "fcd.xml", "--network", town / "town.net.xml", "--every", 10)
    with Served(tmp_path) as served, Client(served.broker, "streamsvc/town/windows") as watcher:
        served.feed(town / "run.sumocfg", "town", "--", "--end", TOWN_END_S)

        assert served.export("town", "--every", 10) == expected
        until(lambda: len(watcher.latest_rows()) == len(expected))
        assert watcher.latest_rows() == expected
        status = served.wait_for("town")

    vehicles = re.findall(r'<vehicle id="(.*?)"', (town / "fcd.xml").read_text())
    assert status["samples"]["accepted"] == len(vehicles) > 10_000
    assert status["totals"]["vehicle_s"] == pytest.approx(len(vehicles) - len(set(vehicles)))
    assert status["categories"].keys() == {"car", "van", "truck", "bus"}
    assert "unassigned" not in {row["segment"] for row in expected}


@pytest.fixture(scope="module")
def expected(bologna, tmp_path_factory):
    folder = tmp_path_factory.mktemp("offline")
    return offline(folder, bologna / "fcd.xml", "--network", bologna / NETWORK, "--every", 10)


@pytest.mark.parametrize("broker", ["embedded", "mosquitto"])
def test_bologna_live_equals_offline(broker, bologna, expected, tmp_path):
    with ExitStack() as stack:
        outside = stack.enter_context(Mosquitto(tmp_path)).url if broker == "mosquitto" else None
        served = stack.enter_context(Served(tmp_path, broker=outside))
        watcher = stack.enter_context(Client(served.broker, "streamsvc/city/windows"))
        served.feed(bologna / "run.sumocfg", "city", "--", "--end", BOLOGNA_END_S)

        assert len(expected) > 5000
        assert served.export("city", "--every", 10) == expected
        until(lambda: len(watcher.latest_rows()) == len(expected))
        assert watcher.latest_rows() == expected

        latest = {row["segment"]: row for row in expected}
        assert any("#" in segment or ":" in segment for segment in latest)
        newcomer = stack.enter_context(Client(served.broker, "streamsvc/city/segments/+"))
        until(lambda: len(newcomer.messages) >= len(latest))
        assert {
            unquote(each.topic.split("/")[3]): json.loads(each.payload) for each in newcomer.messages
        } == latest

        metrics = served.http.get("/metrics").text
        checked = subprocess.run(
            [needs.program("promtool"), "check", "metrics"], input=metrics, text=True, capture_output=True
        )
        assert checked.returncode == 0, checked.stdout + checked.stderr
        co2_g = sum(row["co2_g"] for row in expected if row["begin_s"] % 60 == 0)
        assert served.metric("streamsvc_emissions_grams_total", pollutant="co2") == pytest.approx(
            co2_g, rel=1e-12
        )


def test_feed_listens_for_the_users_own_sumo(bologna, expected, tmp_path):
    port = needs.free_port()
    with Served(tmp_path, "--network", bologna / NETWORK) as served:
        command = [
            "feed",
            f"sumo://127.0.0.1:{port}",
            "--broker",
            served.broker,
            "--run",
            "own",
            "--types",
            "run.sumocfg",
        ]
        with subprocess.Popen([*needs.STREAMSVC, *command], cwd=bologna) as feeder:
            try:  # SUMO tries again until the port is open
                needs.sumo(
                    "sumo",
                    "-c",
                    "run.sumocfg",
                    "--end",
                    120,
                    "--fcd-output",
                    f"127.0.0.1:{port}",
                    cwd=bologna,
                )
                assert feeder.wait(120) == 0
            finally:
                feeder.kill()
        whole = [row for row in served.export("own", "--every", 10) if row["end_s"] <= 120]
        assert whole == [row for row in expected if row["end_s"] <= 120]


def test_demo_needs_no_set_up(tmp_path):
    needs.sumo("sumo", "--version")
    ports = ("--mqtt-port", needs.free_port(), "--http-port", needs.free_port())
    done = needs.streamsvc("demo", "--no-browser", "--pace", 0, "--duration", 130, "--data", tmp_path, *ports)
    assert "Dashboard: http://127.0.0.1" in done.stderr
    assert not is_listening(ports[1])
    with reading(tmp_path) as store:
        run = store.run("demo")
        assert store.labels(run.id) == ["lane", "from_m", "to_m"]
        air = Window(store, run, stored_site(store, run.id), run.grid, 6).air(
            stored_rows(store, run, run.grid, 6)
        )
    assert air.notes == ["weather: invented for the demo", "background: invented for the demo"]
    downwind, upwind, *others = (each.by_quantity["no2_ug_m3"] for each in air.receptors)
    assert downwind > upwind > 12 < min(others)
    rows = needs.streamsvc("export", "--data", tmp_path, "--run", "demo", "-o", "-").stdout.splitlines()
    assert len(rows) > 100
    assert not any("unassigned" in row for row in rows)
