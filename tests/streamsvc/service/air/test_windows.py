"""Concentrations in the processor, where a test decides what arrives when."""

import json
import re
import time
from contextlib import closing

import pyarrow as pa
import pytest

from streamsvc.errors import INPUT_ERRORS
from streamsvc.network.files import read_network
from streamsvc.service.air import intake
from streamsvc.service.air.checks import check_air
from streamsvc.service.config import Config
from streamsvc.store import readings
from streamsvc.transport import arrow
from streamsvc.transport.wire import Envelope, SampleMessage
from streamsvc_drivers.frame import to_frame
from tests.streamsvc.service.air.place import (
    AIR,
    BACKGROUND,
    CANYON,
    DATE_S,
    NAMES,
    NORTH_WIND,
    SCHOOL,
    SOUTH_WIND,
    offline,
    traffic,
    write_config,
    write_network,
)
from tests.streamsvc.service.harness import END, Shards, trip

SCHOOL_TOPIC = "streamsvc/r/receptors/school%2F%231 <b>"


@pytest.fixture
def network(tmp_path):
    return write_network(tmp_path)


@pytest.fixture
def desk(open_desk, network):
    return open_desk(air=AIR, network=network)


def published(desk, run="r"):
    return [json.loads(each.payload) for each in desk.published if each.topic == f"streamsvc/{run}/air"]


def latest(desk, run="r"):
    return {each["begin_s"]: each for each in published(desk, run)}


def winds(desk, run="r"):
    return [(each["weather"] or {}).get("wind_from_deg") for _, each in sorted(latest(desk, run).items())]


@pytest.mark.parametrize(("shards", "settings"), [(0, {}), (0, {"piece_m": 50, "by_fuel": True}), (2, {})])
def test_live_equals_offline(shards, settings, open_desk, network, tmp_path):
    """The run covers only 40 s of its first window and 30 s of its last."""
    given, samples = {"air": AIR, "network": network} | settings, traffic(20, 149)
    with closing(Shards(tmp_path, shards, **given) if shards else open_desk(**given)) as desk:
        desk.tell("r/weather", SOUTH_WIND)
        desk.tell("background", BACKGROUND)
        desk.send(samples[:140])
        desk.tell("r/weather", NORTH_WIND | {"time_s": 120})
        desk.send(samples[140:], END)
    for begin_s, wind, age_s in ((0, SOUTH_WIND, 20), (60, SOUTH_WIND, 70), (120, NORTH_WIND, 15)):
        found = latest(desk)[begin_s]
        assert found["receptors"] == offline(network, samples, begin_s, wind, DATE_S + age_s, **settings)
        assert (found["state"], found["stale"], found["notes"]) == ("closed", False, [])
        school, south = (each["road_pm10_ug_m3"] for each in found["receptors"][:2])
        assert (school > south > 0) == (wind is SOUTH_WIND)
    assert desk.retained()[SCHOOL_TOPIC].items() >= latest(desk)[60]["receptors"][0].items()


def test_without_weather_there_is_no_number_and_without_background_no_total(desk, network):
    desk.send(traffic(0, 70))
    (first,) = published(desk)
    assert [set(each.values()) for each in first["receptors"]] == [{name, None} for name in NAMES]
    assert "there is no weather" in first["notes"][0]

    desk.tell("r/weather", SOUTH_WIND | {"time_s": 0})
    revised = published(desk)[-1]
    assert (revised["begin_s"], revised["state"]) == (0, "revised")
    assert revised["receptors"] == offline(network, traffic(0, 70), 0, SOUTH_WIND, DATE_S + 30, None)
    assert revised["receptors"][0]["nox_ug_m3"] is None
    assert desk.retained()[SCHOOL_TOPIC]["road_nox_ug_m3"] > 0
    assert "no background" in revised["notes"][0]


def test_late_samples_revise_a_window(desk, network):
    desk.tell("weather", SOUTH_WIND)
    desk.tell("background", BACKGROUND)
    desk.send(traffic(0, 70))
    desk.send(late := trip(10, 50, "late", **{"class": "car-diesel-euro5"}, position_m=1.0), source="two")
    first, revised = published(desk)
    assert revised["state"] == "revised"
    assert revised["receptors"][0]["no2_ug_m3"] > first["receptors"][0]["no2_ug_m3"]
    samples = sorted(traffic(0, 70) + late, key=lambda each: each["time_s"])
    assert revised["receptors"] == offline(network, samples, 0, SOUTH_WIND, DATE_S + 30)


def test_a_reading_without_a_time_holds_from_the_runs_clock_and_goes_stale(open_desk, network):
    desk = open_desk(air=AIR | {"fresh_s": 100}, network=network)
    desk.send(traffic(0, 70))
    desk.tell("r/weather", SOUTH_WIND | {"date": None})
    desk.restart()
    desk.send(traffic(71, 250))
    found = published(desk)
    assert [each["weather"] and each["weather"]["since_s"] for each in found[-3:]] == [70, 70, 70]
    assert [each["stale"] for each in latest(desk).values()] == [False, False, False, True]
    assert "the weather is stale: 2 minutes old" in found[-1]["notes"]
    assert desk.retained()[SCHOOL_TOPIC]["stale"]
    noon_s = 1_774_008_000 - 2400  # 20 March 2026 at 10° east
    assert found[-1]["receptors"] == offline(network, traffic(0, 250), 180, SOUTH_WIND, noon_s, None)
    assert "noon on 20 March" in found[-1]["notes"][0]


def test_on_a_unix_clock_the_run_tells_the_date_and_a_date_the_time(desk, network):
    desk.tell("r/weather", SOUTH_WIND | {"date": "2026-06-21T06:01Z"})
    desk.send(samples := traffic(DATE_S, DATE_S + 130))
    assert winds(desk) == [None, 180]
    assert published(desk)[1]["receptors"] == offline(
        network, samples, DATE_S + 60, SOUTH_WIND, DATE_S + 90, None
    )


def test_a_reading_ages_while_it_waits_for_a_run_in_real_time(desk):
    desk.tell("weather", SOUTH_WIND | {"date": None})
    tomorrow_s = int(time.time()) // 60 * 60 + 86_400
    desk.send(traffic(tomorrow_s, tomorrow_s + 70))
    assert published(desk)[0]["stale"]


def test_one_station_serves_the_runs_that_have_not_ended(desk):
    desk.tell("weather", SOUTH_WIND)
    desk.send(traffic(0, 60), END, run="ended")
    desk.send(traffic(0, 60), run="stopped")
    desk.send(stopping=True)
    desk.send()
    desk.restart()
    desk.tell("weather", NORTH_WIND | {"time_s": DATE_S})
    desk.tell("own/weather", SOUTH_WIND | {"wind_from_deg": 90})
    for run in ("later", "own"):
        desk.send(traffic(0, 60), run=run)
    desk.send(traffic(61, 120), run="stopped")
    assert [winds(desk, run) for run in ("ended", "stopped", "later", "own")] == [
        [180, 180],
        [180, 0],
        [0],
        [90],
    ]


@pytest.mark.parametrize("topic", ["weather", "r/weather"])
def test_a_retained_message_that_the_broker_repeats_changes_nothing(desk, topic):
    desk.tell(topic, SOUTH_WIND, is_retained=True)
    desk.send(traffic(0, 60))
    desk.tell("r/weather", NORTH_WIND)
    desk.restart()
    desk.tell(topic, SOUTH_WIND, is_retained=True)
    desk.tell(topic, b"")
    desk.send(traffic(61, 120))
    assert (winds(desk), desk.refusals) == ([180, 0], [])


def test_a_window_without_traffic_has_the_background(desk):
    desk.tell("weather", SOUTH_WIND)
    desk.tell("background", BACKGROUND)
    desk.send(traffic(0, 59) + traffic(240, 310))
    assert [each["begin_s"] for each in published(desk)] == [0, 60, 120, 180, 240]
    for quiet in published(desk)[1:4]:
        assert {(each["road_nox_ug_m3"], each["pm10_ug_m3"]) for each in quiet["receptors"]} == {(0, 14)}
        assert [each["no2_ug_m3"] for each in quiet["receptors"]] == pytest.approx([12] * len(NAMES))


def test_an_alert_follows_the_wind_and_outlasts_a_restart(open_desk, network):
    alerts = [{"receptor": "school*", "quantity": "road_nox_ug_m3", "above": 1}]
    desk = open_desk(air=AIR | {"fresh_s": 60}, network=network, alerts=alerts)
    topic = "streamsvc/r/alerts/school%2F%231 <b>/road_nox_ug_m3"
    desk.tell("weather", SOUTH_WIND)
    desk.send(traffic(0, 70))
    raised = desk.retained()[topic]
    assert raised["value"] == published(desk)[0]["receptors"][0]["road_nox_ug_m3"]
    assert [raised[key] for key in ("state", "receptor", "segment", "stale")] == [
        "raised",
        SCHOOL,
        "x",
        False,
    ]

    desk.restart()
    desk.send(traffic(71, 120))
    assert [(each["since_s"], each["stale"]) for each in desk.status()["alerts"]] == [(0, True)]
    desk.tell("weather", NORTH_WIND | {"wind_speed_m_s": 15})
    desk.send(traffic(121, 180))
    states = [json.loads(each.payload)["state"] for each in desk.published if each.topic == topic]
    assert (states, desk.status()["alerts"]) == (["raised", "raised", "cleared"], [])  # one at each start


def test_a_window_that_the_end_cuts_short_leaves_the_alert_with_the_receptors_topic(open_desk, network):
    alerts = [{"receptor": "school*", "quantity": "road_nox_ug_m3", "above": 1}]
    desk = open_desk(air=AIR, network=network, alerts=alerts)
    desk.tell("r/weather", [SOUTH_WIND | {"time_s": 0}, NORTH_WIND | {"wind_speed_m_s": 15, "time_s": 60}])
    desk.send(traffic(0, 90), END)
    assert latest(desk)[60]["receptors"][0]["road_nox_ug_m3"] < 1
    (alert,), shown = desk.status()["alerts"], desk.retained()[SCHOOL_TOPIC]
    assert (alert["value"], alert["end_s"]) == (shown["road_nox_ug_m3"], shown["end_s"])


def test_a_run_keeps_its_receptors_and_needs_no_file(open_desk, tmp_path):
    config = Config.load(write_config(tmp_path), {})
    desk = open_desk(**config.model_dump(exclude_unset=True))
    desk.tell("weather", SOUTH_WIND)
    desk.send(traffic(0, 70))
    for path in (config.receptors, config.network):
        path.unlink()
    desk.restart(air=None, receptors=None, network=None, alerts=())
    desk.tell("r/weather", NORTH_WIND)
    desk.send(traffic(71, 120))
    assert winds(desk) == [180, 0]
    assert [each["receptor"] for each in published(desk)[-1]["receptors"]] == NAMES


def test_a_run_that_the_receptors_do_not_fit_harms_no_other(open_desk, network, tmp_path):
    desk, samples = open_desk(air=AIR), traffic(0, 70)
    (other := tmp_path / "other.net.xml").write_text(network.read_text().replace('"y', '"z'))
    desk.tell("weather", SOUTH_WIND)
    desk.send(samples, run="none")
    for run, path in (("other", other), ("r", network)):
        desk.send(with_network(samples, path), run=run)
    assert winds(desk) == [180]
    for run, cause in (("none", "has no network"), ("other", "Main")):
        (note,) = (each for each in desk.status(run)["notes"] if each.startswith("no concentrations"))
        assert cause in note
        assert desk.stored(run)
        assert not published(desk, run)
    desk.tell("none/weather", SOUTH_WIND)
    assert "has no network" in desk.refusals[0]


def with_network(samples, path):
    frame = to_frame(pa.Table.from_pylist(samples))
    return SampleMessage(frame, Envelope("s"), arrow.to_bytes(read_network(path).segments)).to_bytes()


BAD = [
    (
        "weather",
        {"wind_speed_km_h": 20, "wind_from_deg": 0},
        "unknown key 'wind_speed_km_h'; .*wind_speed_m_s",
    ),
    (
        "weather",
        SOUTH_WIND | {"temperature_c": 288},
        "temperature_c: 288 is not from -60 to 60; the unit is °C",
    ),
    ("weather", SOUTH_WIND | {"cloud_share": 6}, "not oktas"),
    ("weather", SOUTH_WIND | {"time_s": 1000 * DATE_S}, "time_s: .* the unit is seconds"),
    ("weather", SOUTH_WIND | {"date": "2026-06-21T08:00"}, "date: .* with its zone"),
    ("weather", SOUTH_WIND | {"wind_speed_m_s": True}, "wind_speed_m_s: .* number"),
    ("weather", {"wind_speed_m_s": 3}, "needs wind_from_deg"),
    ("weather", b'{"wind_speed_m_s": NaN, "wind_from_deg": 0}', "wind_speed_m_s: "),
    ("weather", [SOUTH_WIND | {"time_s": 0}, NORTH_WIND], "needs its time_s"),
    ("weather", [SOUTH_WIND | {"time_s": 0}] * 1000, "send it in parts"),
    ("weather", b"[" * 60_000, "not JSON"),
    ("weather", b"\xff", "not JSON"),
    ("weather", 3, "a JSON object"),
    ("background", {"no2_ppb": 3}, "unknown key 'no2_ppb'"),
    ("background", {"no2_ug_m3": -999}, "no2_ug_m3: -999 is not from 0"),
    ("background", {"no2_ug_m3": 40, "nox_ug_m3": 20}, "exceeds its NOx"),
    ("background", {"no2_ug_m3": 0.018, "o3_ug_m3": 0.05, "pm10_ug_m3": 8}, "mg/m³"),
    ("background", {"pm10_ug_m3": 8, "pm25_ug_m3": 14}, "exceeds its PM10"),
    ("background", {"time_s": 0}, "no concentration"),
]


def test_a_bad_reading_is_refused_with_its_cause_and_changes_nothing(desk):
    desk.send(traffic(0, 70))
    for kind, payload, cause in BAD:
        desk.tell(f"r/{kind}", payload)
        assert re.search(cause, desk.refusals.pop()), cause
    desk.tell("/weather", SOUTH_WIND)
    assert "a run's name" in desk.refusals.pop()
    desk.send(traffic(71, 120))
    assert [(each["weather"], each["background"]) for each in published(desk)] == [(None, None)] * 2


def test_what_waits_for_runs_is_bounded(desk, monkeypatch):
    monkeypatch.setattr(intake, "MOST_EARLY_MESSAGES", 2)
    for run in "abc":
        desk.tell(f"{run}/weather", SOUTH_WIND)
    assert desk.refusals == ["2 messages wait for runs to begin; send it after samples"]
    monkeypatch.setattr(readings, "LONGEST_WAIT_S", -1)
    desk.tell("c/weather", SOUTH_WIND)
    assert len(desk.refusals) == 1


def test_a_receptor_on_the_road_is_remarked(open_desk, network):
    desk = open_desk(air=AIR | {"receptors": [{"name": "island", "x_m": 200, "y_m": 0}]}, network=network)
    desk.send(traffic(0, 60))
    assert "on a carriageway, such as 'island'" in published(desk)[0]["notes"][-1]


def test_what_is_assumed_is_said(desk):
    desk.tell("weather", {"wind_speed_m_s": 0})
    desk.tell("background", {"no2_ug_m3": 0})
    desk.send(traffic(0, 60))
    (found,) = published(desk)
    for text in ("it is calm", "10 °C is assumed", "0.5 is assumed", "20 March", "no NO2", "is 0 throughout"):
        assert text in " ".join(found["notes"])
    school, south = (each["road_nox_ug_m3"] for each in found["receptors"][:2])
    assert school == pytest.approx(
        south, rel=0.3
    )  # the wind comes from all sides, and y is nearer the school


def test_retention_keeps_the_reading_that_is_in_force(open_desk, network):
    desk = open_desk(air=AIR, network=network, retention_s=300, allowed_delay_s=0)
    desk.tell("r/weather", [SOUTH_WIND | {"time_s": 0}, NORTH_WIND | {"time_s": 60}])
    desk.send_each([traffic(first_s, first_s + 299) for first_s in (0, 300, 600)])
    assert winds(desk) == [180] + [0] * 13
    assert desk.processor.store.readings(1, "weather").in_force(30) is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"air": AIR | {"wind_unit": "km/h"}}, "wind_unit: is for weather files"),
        ({"air": AIR | {"fresh": 1}}, "air: fresh: unknown key"),
        ({"air": AIR | {"lat_deg": None}}, "give lat_deg and lon_deg"),
        ({"air": AIR | {"z0_m": 3}}, "too low for a roughness length"),
        ({"air": AIR | {"canyons": [CANYON | {"segments": ["absent"]}]}}, "absent"),
        ({"air": AIR | {"receptors": [{"x_m": x_m, "y_m": 30} for x_m in range(199)]}}, "201 receptors"),
        ({"air": {"fresh_s": 60}}, "give receptors or canyons"),
        ({"receptors": "absent.csv", "network": None}, "no file of receptors"),
        ({"alerts": [{"quantity": "no2_ug_m3", "above": 1}]}, "needs receptors"),
        ({"air": AIR, "alerts": [{"quantity": "co_ug_m3", "above": 1}]}, "not one of road_nox_ug_m3"),
        (
            {"air": AIR, "alerts": [{"receptor": "shool", "quantity": "no2_ug_m3", "above": 1}]},
            "no receptor is",
        ),
        (
            {"air": AIR, "alerts": [{"receptor": "south", "quantity": "no2_g", "above": 1}]},
            "such as no2_ug_m3",
        ),
        ({"air": AIR, "alerts": [{"segment": "x", "quantity": "no2_ug_m3", "above": 1}]}, "takes a receptor"),
    ],
)
def test_wrong_settings_stop_the_start(network, settings, cause):
    def start():
        config = Config.of({"network": network} | settings)
        check_air(config, config.network and read_network(config.network))

    with pytest.raises(INPUT_ERRORS, match=cause):
        start()
