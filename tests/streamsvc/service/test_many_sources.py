"""Sources that arrive together are taken as one frame, with the results that each has alone."""

from contextlib import closing
from random import Random

import pyarrow as pa
import pytest

from streamsvc.pipeline.core import Core
from tests.streamsvc.service.harness import END, Desk, Shards, arrow_message, sample, trip


def untidy_seconds(seed):
    """For each second, the messages of ten devices."""
    random, seconds = Random(seed), []
    for time_s in range(0, 300, 3):
        messages = []
        for number in range(10):
            own = sample(time_s + (number == 1) * 1e9, f"v{number}", segment=f"s{number}")
            if number % 3 == 0:
                del own["vehicle"]
            faults = [
                {"speed_m_s": -9},
                {"class": "zeppelin"},
                {"time_s": 1e7},
                {"time_s": own["time_s"] - 7},
            ]
            faults += [{"time_s": own["time_s"] + 50}, {"time_s": own["time_s"] - 200}, {"grade_pct": 3}]
            if (number != 2 or time_s % 60 == 0) and (number != 4 or not 60 < time_s < 240):
                messages += [("r", f"d{number}", own)] * random.choice([1, 1, 1, 2])
            if time_s > 5 and random.random() < 0.1:
                messages.append(("r", f"d{number}", own | random.choice(faults)))
        seconds.append(messages)
    return [*seconds, [("r", f"d{number}", END) for number in range(10)]]


def outcome(desk):
    status = desk.status()
    sources = {
        each["name"]: (each["samples"], each["rejected"], set(each["notes"])) for each in status["sources"]
    }
    return desk.stored(), status["samples"], status["trust"], sources


@pytest.mark.parametrize(("seed", "shards", "separate"), [(0, 0, False), (1, 0, True), (2, 2, False)])
def test_together_sources_get_what_they_get_one_by_one(tmp_path, seed, shards, separate):
    alone = Desk(tmp_path / "alone", separate_sources=separate)
    together = Shards(tmp_path, shards) if shards else Desk(tmp_path, separate_sources=separate)
    with closing(alone), closing(together):
        for step, messages in enumerate(untidy_seconds(seed)):
            for name in dict.fromkeys(source for _, source, _ in messages):
                alone.send_all([each for each in messages if each[1] == name], backlog_s=1e9)
            together.send_all(messages, backlog_s=1e9, stopping=step == 30)
            if step in (30, 50) and not shards:
                together.restart()
        assert outcome(together) == outcome(alone)


def test_a_thousand_devices_take_one_pass_through_the_models(desk, monkeypatch):
    passes, real = [], Core.drive
    monkeypatch.setattr(
        Core, "drive", lambda self, samples, *rest: passes.append(len(samples)) or real(self, samples, *rest)
    )
    for time_s in range(3):
        desk.send_all([("r", f"d{number}", sample(time_s, f"v{number}")) for number in range(1000)])
    assert passes == [1000] * 3
    assert desk.status()["source_count"] == 1000


def test_a_sources_types_hold_among_others(desk):
    desk.send(arrow_message(pa.Table.from_pylist([sample(0, type="t")]), stream="", types={"t": ("bus", "")}))
    desk.send_all(
        [("r", name, trip(1, 9, f"{name}'s", type="t")) for name in ("one", "two", "three")], stopping=True
    )
    assert {name: sums["vehicle_s"] for name, sums in desk.status()["categories"].items()} == {
        "bus": 8,
        "car": 16,
    }


def test_instrumented_vehicles_are_traced_under_their_sources_names(desk):
    readings = [{"time_s": time_s, "speed_m_s": 9, "engine_rpm": 1500} for time_s in range(3)]
    desk.send_all([("r", f"d{number}", readings) for number in range(30)])
    (traces,) = desk.processor.on_run("r", lambda run: run.durable.monitor.traces)
    assert {name: len(rows) for name, rows in traces.items()} == {f"d{number}": 3 for number in range(20)}
