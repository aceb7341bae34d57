"""Alerts through windows without traffic and through restarts, and thresholds that can raise none."""

import asyncio
import json
import math
import socket
from contextlib import asynccontextmanager, closing, nullcontext

import pyarrow as pa
import pytest

from streamsvc.service import outbox, retained_alerts
from streamsvc.service.alerts import Alerts
from streamsvc.service.config import Threshold
from streamsvc.service.service import Service
from streamsvc.service.thresholds import RunThresholds
from streamsvc.transport.address import Address
from streamsvc.transport.broker import Hub, embedded_broker
from streamsvc.transport.link import outside_broker
from streamsvc.transport.topics import ALL_SAMPLES
from tests.running import Client, Mosquitto, until
from tests.streamsvc.service.air import place
from tests.streamsvc.service.harness import END, Desk, Shards, arrow_message, trip

ANY_CO2 = {"quantity": "co2_g", "above": 0}
YEARS_S = 6e7


def changes(desk):
    alerts = (json.loads(each.payload) for each in desk.published if "/alerts/" in each.topic)
    return [(each["state"], each["begin_s"]) for each in alerts]


def send(desk, samples, size):
    for first in range(0, len(samples), size):
        desk.send(arrow_message(pa.Table.from_pylist(samples[first : first + size]), first))


# A sample closes the step before it, so the steps on x lie at 1 to 59 s and at 301 to 359 s.
TWO_BURSTS = trip(0, 59) + trip(300, 359, "b") + trip(500, 502, "c", segment="y")


@pytest.mark.parametrize(("size", "shards"), [(1000, 0), (30, 0), (7, 0), (1000, 2), (30, 2)])
@pytest.mark.parametrize(("every_s", "begins_s"), [(60, [0, 60, 300, 360]), (20, [-40, 60, 260, 360])])
def test_windows_without_traffic_are_judged_in_any_batching(tmp_path, size, shards, every_s, begins_s):
    settings = {"alerts": [ANY_CO2 | {"segment": "x"}], "every_s": every_s}
    with closing(Shards(tmp_path, shards, **settings) if shards else Desk(tmp_path, **settings)) as desk:
        send(desk, TWO_BURSTS, size)
        assert changes(desk) == list(zip(["raised", "cleared"] * 2, begins_s, strict=True))


def test_a_paced_feed_that_falls_silent_gives_the_same_alerts(open_desk, clock):
    desk = open_desk(alerts=[ANY_CO2 | {"segment": "x"}])
    for part in (TWO_BURSTS[:60], TWO_BURSTS[60:120], TWO_BURSTS[120:]):
        desk.send(part)
        clock.now_s += 140
        desk.send()
        assert desk.status()["state"] == "silent"
    assert changes(desk) == [("raised", 0), ("cleared", 60), ("raised", 300), ("cleared", 360)]


def test_a_restart_within_a_backlog_skips_no_window(open_desk, monkeypatch):
    monkeypatch.setattr(outbox, "STEP_ROWS", 1)
    desk = open_desk(alerts=[ANY_CO2 | {"segment": "x"}])
    desk.step = lambda messages: desk.processor.step(messages)
    desk.send(TWO_BURSTS)
    desk.restart()
    for _ in range(9):
        desk.send()
    assert changes(desk)[1:] == [("raised", 0), ("cleared", 60), ("raised", 300), ("cleared", 360)]


def test_a_gap_of_years_is_judged_at_its_ends(open_desk, monkeypatch):
    judged, judge = [], Alerts.judge
    monkeypatch.setattr(Alerts, "judge", lambda *given: judged.append(given[2]) or judge(*given))
    desk = open_desk(alerts=[ANY_CO2])
    desk.send(trip(0, 59) + trip(int(YEARS_S), int(YEARS_S) + 130))
    assert changes(desk) == [("raised", 0), ("cleared", 60), ("raised", YEARS_S)]
    assert judged == [0, 60, YEARS_S - 60, YEARS_S, YEARS_S + 60]


@pytest.mark.parametrize(("until_s", "states"), [(-math.inf, ["raised"]), (7200, ["raised", "cleared"])])
def test_a_simulation_that_ends_with_empty_roads_ends_without_alerts(open_desk, until_s, states):
    desk = open_desk(alerts=[ANY_CO2], window_s=3600, every_s=3600)
    desk.send(arrow_message(pa.Table.from_pylist(trip(0, 59)), until_s=until_s, end=True))
    assert [state for state, _ in changes(desk)] == states


@pytest.mark.parametrize("size", [1000, 20])
def test_a_receptors_alert_follows_the_background_while_the_roads_are_empty(open_desk, tmp_path, size):
    alerts = [{"receptor": "south", "quantity": "pm10_ug_m3", "above": 50}]
    desk = open_desk(air=place.AIR, network=place.write_network(tmp_path), alerts=alerts)
    levels = {0: 14, 1000: 80, 2000: 14, 50_000: 80, 50_060: 14}
    desk.tell("r/weather", place.SOUTH_WIND | {"time_s": 0})
    desk.tell("r/background", [{"time_s": time_s, "pm10_ug_m3": level} for time_s, level in levels.items()])
    send(desk, trip(0, 59) + trip(90_000, 90_070), size)
    # A reading holds from the first window whose middle it has reached.
    assert changes(desk) == [("raised", 1020), ("cleared", 1980), ("raised", 49_980), ("cleared", 50_040)]


def test_an_alert_is_not_older_than_its_run(open_desk):
    desk = open_desk(alerts=[ANY_CO2], every_s=20)
    desk.send(trip(5, 70))
    assert [(each["since_s"], each["data_since_s"]) for each in desk.status()["alerts"]] == [(-40, 5)]


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ({"above": 2, "clear_below": 1}, ("raised", 2, 1)),
        ({"above": 1e9}, ("cleared", 1e9, 1e9)),
        ({"per": "vehicle_km"}, ("cleared", 0, 0)),
        ({"segment": "y"}, ("cleared", 0, 0)),
    ],
)
def test_a_restart_holds_an_alert_to_the_threshold_as_it_is_now(open_desk, changed, expected):
    desk = open_desk(alerts=[ANY_CO2])
    desk.send_each([trip(0, 70), END, []])
    desk.restart(alerts=(Threshold(**ANY_CO2 | changed),))
    desk.send()
    alert = desk.retained()["streamsvc/r/alerts/x/co2_g"]
    assert (alert["state"], alert["above"], alert["clear_below"]) == expected
    assert desk.status()["alerts"] == [alert] * (expected[0] == "raised")


def test_a_clearing_that_a_crash_kept_from_the_broker_is_repeated_once(open_desk):
    desk = open_desk(alerts=[ANY_CO2 | {"segment": "x"}])
    desk.send(trip(0, 59) + trip(60, 130, segment="y"), END)
    for steps, expected in ((1, {("cleared", 60)}), (2, {("cleared", 60)}), (1, set())):
        desk.restart()
        desk.published.clear()
        for _ in range(steps):  # only a further step shows that the first one's messages are out
            desk.send()
        assert set(changes(desk)) == expected


@pytest.mark.parametrize("shards", [0, 2])
def test_the_newest_runs_alerts_are_repeated_and_a_deleted_runs_are_cleared(tmp_path, shards, monkeypatch):
    monkeypatch.setattr(retained_alerts, "MOST_REPEATED", 1)
    settings = {"alerts": [ANY_CO2]}
    with closing(Shards(tmp_path, shards, **settings) if shards else Desk(tmp_path, **settings)) as desk:
        for run in ("old", "new"):
            desk.send(trip(0, 70), END, run=run)
    with closing(Shards(tmp_path, shards, **settings) if shards else Desk(tmp_path, **settings)) as desk:
        desk.send()
        desk.processor.delete_run("old")
        desk.send()
        alerts = [each for each in desk.published if "/alerts/" in each.topic]
        states = [(each.topic.split("/")[1], json.loads(each.payload)["state"]) for each in alerts]
        assert states == [("new", "raised"), ("old", "cleared")]


@asynccontextmanager
async def serving(desk, mosquitto):
    """Gives the broker's address."""
    service = Service(desk.config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = mosquitto.url if mosquitto else f"mqtt://127.0.0.1:{listener.getsockname()[1]}"
        async with (
            outside_broker(Address.of(url), "service", service.inbox, [ALL_SAMPLES])
            if mosquitto
            else embedded_broker(Hub(service.inbox, 1 << 20, None), listener, None)
        ) as link:
            working = asyncio.create_task(service.work(desk.processor, link))
            try:
                await asyncio.to_thread(until, lambda: not service.trouble, 60)
                yield url
            finally:
                service.stop()
                await working


def retained_raised(url):
    """What a new subscriber is told. Its own message comes after all that is retained."""
    with Client(url, "streamsvc/+/alerts/#", "last") as client:
        client.publish("last", b"")
        until(lambda: client.heard("last"), 60)
        kept = [each for each in client.heard("/alerts/") if each.retain]
        return {each.topic for each in kept if json.loads(each.payload)["state"] == "raised"}


async def comes_to_retain(url, *names):
    topics = {"streamsvc/{}/alerts/{}/co2_g".format(*name.split()) for name in names}
    await asyncio.to_thread(until, lambda: retained_raised(url) == topics, 60)


def feed_three_runs(url):
    with Client(url) as client:
        client.publish("streamsvc/over/samples/s", trip(0, 59) + trip(60, 130, segment="z"))
        client.publish("streamsvc/live/samples/s", trip(0, 70) + trip(0, 70, "b", segment="y"))
        client.publish("streamsvc/ended/samples/s", [*trip(0, 70), *trip(0, 70, "b", segment="y"), END])


@pytest.mark.parametrize("broker", ["embedded", "mosquitto"])
async def test_after_a_restart_the_broker_retains_just_the_active_alerts(open_desk, tmp_path, broker):
    desk = open_desk(alerts=[ANY_CO2 | {"segment": "x"}, ANY_CO2 | {"segment": "y"}])
    with Mosquitto(tmp_path) if broker == "mosquitto" else nullcontext() as mosquitto:
        async with serving(desk, mosquitto) as url:
            await asyncio.to_thread(feed_three_runs, url)
            await comes_to_retain(url, "live x", "live y", "ended x", "ended y")
        desk.restart(alerts=desk.config.alerts[:1])
        async with serving(desk, mosquitto) as url:
            await comes_to_retain(url, "live x", "ended x")
            if mosquitto:  # without persistence, it forgets them
                mosquitto.kill()
                await asyncio.to_thread(mosquitto.start)
                await comes_to_retain(url, "live x", "ended x")


def armed(desk):
    run = desk.processor.store.run("r")
    return RunThresholds(desk.config.alerts, desk.processor.store, run).armed(run)


@pytest.mark.parametrize(
    ("has_network", "thresholds", "trouble"),
    [
        (False, [{"per": "km_h"}], "has no network"),
        (False, [{"segment": "school*"}], "no window has had data for such a segment"),
        (False, [{}, {"segment": "x"}], "an earlier threshold"),
        (True, [{"segment": "school*"}], "no segment of the run's results"),
        (True, [{"segment": "?"}, {"segment": "x*"}], "an earlier threshold"),
        (True, [{"quantity": "nox_g"}], "no vehicle has had data for nox_g"),
        (True, [{"quantity": "no2_ug_m3"}], "needs weather"),
    ],
)
def test_a_threshold_that_can_raise_nothing_is_remarked_once(
    open_desk, tmp_path, caplog, has_network, thresholds, trouble
):
    site = {"network": place.write_network(tmp_path), "air": place.AIR} if has_network else {}
    desk = open_desk(alerts=[ANY_CO2 | each for each in thresholds], **site)
    kind = "no-data" if "no vehicle" in trouble else "car-diesel-euro5"
    for first_s in (0, 70):
        desk.send(trip(first_s, first_s + 69, **{"class": kind}))
    *working, idle = armed(desk)
    assert trouble in idle.trouble
    assert not any(each.trouble for each in working)
    assert [idle.trouble in line for line in caplog.messages if "can raise no alert" in line] == [True]


def test_a_run_keeps_what_it_began_with_and_its_thresholds_say_so(open_desk, tmp_path):
    desk = open_desk(network=place.write_network(tmp_path))
    desk.send(trip(0, 70))
    added = [{"quantity": "pn_count"}, {"quantity": "no2_ug_m3"}, {"segment": "y"}, {"clear_below": -1}]
    desk.restart(extra=("pn", "wear"), air=place.AIR, alerts=tuple(Threshold(**ANY_CO2 | e) for e in added))
    lacking, without_air, *working = armed(desk)
    assert "began without pn_count" in lacking.trouble
    assert "began without receptors" in without_air.trouble
    assert [(each.places, each.clear_below, each.trouble) for each in working] == [(1, 0, ""), (1, -1, "")]
