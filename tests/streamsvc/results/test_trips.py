import numpy as np
import pytest

import streamsvc
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results import rates
from streamsvc.settings import Settings
from streamsvc_drivers.frame import to_frame

CLASS = "car-diesel-euro5"
TIMES_S = [*range(40), *range(500, 530), 900]  # two trips, and one that never moves


def samples():
    random = np.random.default_rng(3)
    return {
        "time_s": np.repeat(TIMES_S, 3),
        "vehicle": ["a", "b", "c"] * len(TIMES_S),
        "speed_m_s": np.where(np.arange(3 * len(TIMES_S)) == 31, -9, random.uniform(9, 10, 3 * len(TIMES_S))),
    }


def totals(frame_rows):
    pipeline, counted = Pipeline(Settings.of({"class": CLASS}), None, Grid.of(60)), rates.Trips()
    frame = to_frame(samples())
    pipeline.observers.append(lambda evaluated: counted.add(pipeline, evaluated))
    for start in range(0, len(frame), frame_rows):
        pipeline.push(frame.slice(start, frame_rows), pipeline.source("test"))
    pipeline.end(pipeline.source("test"))
    return counted.table().to_pylist()


def test_a_trip_is_the_sum_of_its_steps():
    with pytest.warns(UserWarning, match="invalid: speed"):
        rows = streamsvc.rates(samples(), vehicle_class=CLASS).to_pylist()
    expected, current = [], {}
    for row in (row for row in rows if row["mode"] != "invalid"):
        if row["mode"] == "start":
            current[row["vehicle"]] = {"vehicle": row["vehicle"], "begin_s": row["time_s"], "co2_g": 0}
            expected.append(current[row["vehicle"]])
        trip = current[row["vehicle"]]
        trip["co2_g"] += row["co2_g_s"] * (row["time_s"] - trip.get("end_s", row["time_s"]))
        trip["end_s"] = row["time_s"]
    assert len(expected) == 9
    for ours, theirs in zip(totals(1000), expected, strict=True):
        assert {name: ours[name] for name in theirs} == pytest.approx(theirs)


@pytest.mark.parametrize("frame_rows", [1, 7])
def test_batch_size_changes_nothing(frame_rows, monkeypatch):
    whole = totals(1000)
    monkeypatch.setattr(rates, "FRAME_ROWS", 4)  # so that the held pieces are joined on the way
    assert totals(frame_rows) == whole
