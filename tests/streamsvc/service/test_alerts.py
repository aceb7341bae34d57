import json

import pyarrow as pa
import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.service import alerts
from streamsvc.service.alerts import Alerts
from streamsvc.service.config import Config, Threshold
from tests.streamsvc.service.harness import trip

NETWORK = Network.of([{"segment": "long", "length_m": 500}, {"segment": "stub", "length_m": 0.2}])


def watch(*thresholds):
    return Alerts([Threshold(quantity="nox_g", **fields) for fields in thresholds], network=NETWORK)


def judge(watched, minute=0, distance_km=2.0, **nox_g):
    rows = {"segment": list(nox_g), "nox_g": pa.array(nox_g.values(), pa.float64())}
    window = pa.table(rows | {"distance_km": [distance_km] * len(nox_g)})
    changes = watched.judge(window, 60 * minute, 60 * minute + 60)
    return [(alert.segment, alert.state, alert.value) for alert in changes]


def test_an_alert_is_raised_once_and_clears_only_below_the_lower_level():
    watched = watch({"above": 10, "clear_below": 6})
    changes = [judge(watched, minute, a=nox_g) for minute, nox_g in enumerate([8, 10, 11, 15, 7])]
    assert changes == [[], [], [("a", "raised", 11)], [], []]
    assert dict(watched.active["a", "nox_g"]).items() >= {"value": 7, "since_s": 120, "begin_s": 240}.items()
    assert judge(watched, 5, a=6) == [("a", "cleared", 6)]
    assert judge(watched, 6, a=8) == []


@pytest.mark.parametrize("later", [{}, {"b": 1}, {"a": None}])
def test_no_traffic_or_no_data_clears(later):
    watched = watch({"above": 10})
    judge(watched, a=11)
    assert judge(watched, 1, **later) == [("a", "cleared", None)]


def test_the_first_threshold_that_concerns_a_segment_holds():
    watched = watch({"segment": "b4[0]", "above": 50}, {"segment": "school*", "above": 1}, {"above": 10})
    changes = judge(watched, **{"b4[0]": 20, "school-2": 2, "other": 11, "quiet": 2})
    assert [segment for segment, *_ in changes] == ["school-2", "other"]


def test_rates_per_kilometre():
    changes = judge(watch({"per": "km_h", "above": 100}), long=1, stub=1, unassigned=99)
    assert changes == [("stub", "raised", pytest.approx(3000)), ("long", "raised", pytest.approx(120))]
    assert judge(watch({"per": "vehicle_km", "above": 0.4}), a=1, b=0.5) == [("a", "raised", 0.5)]
    assert judge(watch({"per": "vehicle_km", "above": 0.4}), distance_km=0, a=1) == [("a", "raised", 50)]


def test_beyond_the_limit_the_worst_are_raised(monkeypatch):
    monkeypatch.setattr(alerts, "MOST_ACTIVE", 2)
    watched = watch({"above": 1})
    assert [segment for segment, *_ in judge(watched, a=2, b=9, c=5)] == ["b", "c"]
    assert judge(watched, 1, a=2, b=9) == [("c", "cleared", None), ("a", "raised", 2)]


def test_alerts_are_retained_and_outlast_a_restart(open_desk):
    desk = open_desk(alerts=[{"segment": "x/#", "quantity": "co2_g", "above": 10}])
    topic = "streamsvc/r/alerts/x%2F%23/co2_g"
    desk.send(trip(0, 70, segment="x/#"))
    raised = desk.retained()[topic]
    assert (raised["state"], raised["value"]) == ("raised", desk.stored()[0]["co2_g"])
    assert desk.status()["alerts"] == [raised]

    desk.restart()
    desk.send(trip(71, 120, segment="x/#") + trip(121, 190, segment="y"))
    states = [json.loads(message.payload)["state"] for message in desk.published if message.topic == topic]
    assert states == ["raised", "raised", "cleared"]  # the restart repeats it
    assert desk.status()["alerts"] == []


def test_wrong_thresholds_stop_the_start(open_desk, tmp_path):
    with pytest.raises(StreamsvcError, match="'nox' is not one of"):
        open_desk(alerts=[{"quantity": "nox", "above": 1}])
    (tmp_path / "c.toml").write_text('[[alerts]]\nquantity = "nox_g"\nabove = 1\nclear_below = 2\n')
    with pytest.raises(StreamsvcError, match="clear_below cannot exceed above"):
        Config.load(tmp_path / "c.toml", {})
