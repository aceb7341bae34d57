"""Concentrations from a real service, through both brokers and the API."""

import csv
import json
import subprocess
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from streamsvc.results.air.totals import COLUMNS
from streamsvc.web import models
from tests import needs
from tests.browser import Dashboard, chromium
from tests.running import Client, Mosquitto, Served, until
from tests.streamsvc.cluster.test_cluster import Cluster
from tests.streamsvc.service.air.place import (
    BACKGROUND,
    DATE,
    DATE_S,
    NAMES,
    NORTH_WIND,
    SCHOOL,
    SOUTH_WIND,
    offline,
    traffic,
    write_config,
)
from tests.streamsvc.service.harness import END


def post(served, kind, reading, **query):
    return served.http.post(f"/api/v1/{kind}", params=query, json=reading)


@pytest.mark.parametrize("kind", ["embedded", "mosquitto", "cluster"])
def test_live_equals_offline_also_after_a_kill(kind, tmp_path):
    with ExitStack() as stack:
        outside = stack.enter_context(Mosquitto(tmp_path)).url if kind == "mosquitto" else None
        more = ("--scheduler", Cluster(tmp_path, stack, 1).url, "--shards", 2) if kind == "cluster" else ()
        served = stack.enter_context(
            Served(tmp_path, "--config", write_config(tmp_path), "--every", 60, *more, broker=outside)
        )
        with Client(served.broker) as client:
            client.publish("streamsvc/weather", SOUTH_WIND, retain=True)
            client.publish("streamsvc/r/background", BACKGROUND)
            client.publish("streamsvc/r/samples/one", traffic(0, 140))
            until(lambda: served.status("r").get("closed_until_s") == 140)
            assert post(served, "weather", NORTH_WIND, run="r").status_code == 204
        (alert,) = served.status("r")["alerts"]
        served.kill()
        served.start()
        assert served.status("r")["alerts"] == [alert]

        client = stack.enter_context(Client(served.broker, "streamsvc/r/air"))
        client.publish("streamsvc/r/samples/one", traffic(141, 239), END)
        heard = until(
            lambda: len(client.messages) >= 2 and [json.loads(each.payload) for each in client.messages]
        )
        windows = served.get("air/history", run="r")["windows"]
        assert heard[-2:] == [{"state": "closed"} | each for each in windows[2:]]
        readings = [(SOUTH_WIND, 30), (SOUTH_WIND, 90), (NORTH_WIND, 10), (NORTH_WIND, 70)]
        assert [each["receptors"] for each in windows] == [
            offline(tmp_path / "two.net.xml", traffic(0, 239), 60 * minute, wind, DATE_S + age_s)
            for minute, (wind, age_s) in enumerate(readings)
        ]
        newcomer = stack.enter_context(Client(served.broker, "streamsvc/r/receptors/+"))
        until(
            lambda: (
                [json.loads(each.payload)["begin_s"] for each in newcomer.messages].count(180) == len(NAMES)
            )
        )


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """An hour of traffic, whose background is stale at the end."""
    folder = tmp_path_factory.mktemp("air")
    config = write_config(folder)
    config.write_text(config.read_text().replace("[air]", "[air]\nfresh_s = 3000"))
    arguments = ("--config", config, "--every", 60)
    with Served(folder, *arguments, environment={"STREAMSVC_HTTP_TOKEN": "word"}) as served:
        post(
            served,
            "weather",
            [SOUTH_WIND | {"time_s": 0}, SOUTH_WIND | {"time_s": 3000, "note": "<i>made up"}],
        )
        post(served, "background", BACKGROUND, run="r")
        with Client(served.broker) as client:
            client.publish("streamsvc/r/samples/one", traffic(0, 3599), END)
        served.wait_for("r")
        yield served


def test_an_hour_equals_the_air_command(served, tmp_path):
    folder = served.data.parent
    readings = {"weather": SOUTH_WIND | {"date": None}, "background": BACKGROUND}
    for kind, reading in readings.items():
        given = {key: str(value) for key, value in reading.items() if value is not None}
        rows = [f"2026-06-21T{hour:02}:00+02:00,{','.join(given.values())}" for hour in (8, 9)]
        (tmp_path / f"{kind}.csv").write_text("\n".join([f"time,{','.join(given)}", *rows]))
    (tmp_path / "canyons.csv").write_text("name,segments,height_m,width_m\nMain,y,18,20\n")
    needs.streamsvc(
        *("air", "r", "--data", served.data, "--receptors", folder / "receptors.csv", "-o", "out"),
        *("--weather", "weather.csv", "--background", "background.csv", "--canyons", "canyons.csv"),
        *("--start", DATE, "--lat", 50, "--lon", 10, "--stamps", "begin"),
        cwd=tmp_path,
    )
    with (tmp_path / "out" / "hourly.csv").open(encoding="utf-8-sig") as file:
        hourly = {row["receptor"]: row for row in csv.DictReader(file) if row["nox_ug_m3"]}
    live = served.get("air", run="r", window_s=3600)["window"]["receptors"]
    assert [each["receptor"] for each in live] == list(hourly) == NAMES
    for each in live:
        theirs = [float(hourly[each["receptor"]][name]) for name in COLUMNS]
        assert [each[name] for name in COLUMNS] == pytest.approx(theirs, rel=1e-4)
    shown = {each["name"]: each["ug_m3"] for each in served.get("air/layer", run="r")["receptors"]}
    assert shown == pytest.approx({name: float(row["no2_ug_m3"]) for name, row in hourly.items()}, rel=1e-4)


def test_the_answers_are_what_openapi_says(served):
    for path, model in (
        ("air", models.Air),
        ("air/history", models.AirHistory),
        ("air/shares", models.AirShares),
    ):
        response = served.http.get(f"/api/v1/{path}", params={"run": "r", "receptor": SCHOOL})
        assert (
            set(response.json()) == model.model_validate_json(response.content, strict=True).model_fields_set
        )
    school = {"name": SCHOOL, "x_m": 200, "y_m": 20, "z_m": 1.5, "canyon": "", "nearest_segment": "x"}
    assert served.get("air", run="r")["receptors"][0] == school


def test_pages_and_periods(served):
    query = {"run": "r", "receptor": "south", "begin_s": 50, "end_s": 310, "limit": 3}
    first = served.get("air/history", **query)
    second = served.get("air/history", **query, cursor=first["next"])
    assert [each["begin_s"] for each in first["windows"] + second["windows"]] == [60, 120, 180, 240]
    assert second["next"] is None
    assert (
        second["windows"][0]["receptors"] == served.get("air", run="r", end_s=310)["window"]["receptors"][1:2]
    )
    assert served.get("air", run="r", end_s=10)["window"] is None


def test_the_roads_shares_add_up(served):
    for each, main in zip(served.get("air", run="r")["window"]["receptors"], "xx" + 8 * "y", strict=True):
        shares = served.get("air/shares", run="r", receptor=each["receptor"])
        assert shares["stale"]
        assert shares["columns"]["segment"][0] == main
        assert sum(shares["columns"]["nox_share"]) == pytest.approx(1)
        for name in ("road_nox_ug_m3", "road_pm25_ug_m3"):
            assert sum(shares["columns"][name]) == pytest.approx(each[name])


def test_a_reading_does_not_overtake_the_samples_before_it(served):
    messages = [("weather", SOUTH_WIND), ("samples/a", traffic(0, 60)), ("weather", NORTH_WIND)]
    with Client(served.broker) as client:
        for topic, payload in messages:  # without waiting for each
            client.paho.publish(f"streamsvc/quick/{topic}", json.dumps(payload))
        client.publish("streamsvc/quick/samples/a", traffic(61, 119), END)
    windows = served.get("air/history", run="quick")["windows"]
    served.http.delete("/api/v1/run", params={"run": "quick"}).raise_for_status()
    assert [(each["weather"]["since_s"], each["weather"]["wind_from_deg"]) for each in windows] == [
        (0, 180),
        (60, 0),
    ]


def test_refusals(served):
    response = post(served, "weather", {"wind_speed_kn": 3}, run="r")
    assert response.status_code == 422
    assert "wind_speed_m_s" in response.json()["detail"]
    assert post(served, "weather", SOUTH_WIND, run="").status_code == 422
    assert (
        served.http.post("/api/v1/weather", json=SOUTH_WIND, headers={"Authorization": ""}).status_code == 401
    )
    assert served.http.get("/api/v1/air/shares", params={"run": "r", "receptor": "absent"}).status_code == 422
    with Client(served.broker) as client:
        client.publish("streamsvc/r/weather", {"wind_speed_m_s": 90, "wind_from_deg": 0})
    assert "the unit is m/s" in until(lambda: served.get("status")["refusals"])[0]["cause"]


def test_metrics(served):
    school = served.get("air", run="r")["window"]["receptors"][0]
    for part, column in (("total", "no2_ug_m3"), ("roads", "road_no2_ug_m3")):
        labels = {"receptor": SCHOOL, "pollutant": "no2", "part": part}
        assert served.metric("streamsvc_receptor_concentration_ug_m3", **labels) == school[column]
    for reading, state in (("weather", "fresh"), ("background", "stale")):
        assert served.metric("streamsvc_air_reading_state", reading=reading, state=state) == 1
    assert served.metric("streamsvc_air_reading_state") == 2
    text = served.http.get("/metrics").text
    subprocess.run([needs.program("promtool"), "check", "metrics"], input=text, text=True, check=True)


def test_the_dashboard_lists_receptors_and_their_alerts(served):
    school = served.get("air", run="r")["window"]["receptors"][0]
    headers = {"Authorization": "Bearer word"}
    with (
        chromium() as browser,
        Dashboard(browser, served.url, "run=r", extra_http_headers=headers) as dashboard,
    ):
        expect(dashboard.panel.locator("tr", has_text=SCHOOL)).to_contain_text(f"{school['no2_ug_m3']:.1f}")
        for text in ("Wind 2 m/s from 180°", "The background is stale", "Weather: <i>made up"):
            expect(dashboard.panel).to_contain_text(text)
        alert = dashboard.panel.locator(".alerts")
        for text in (SCHOOL, "NO₂ above 12.5 µg/m³", "on stale"):
            expect(alert).to_contain_text(text)
