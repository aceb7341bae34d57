"""The part of its first and last windows that a run covers."""

import json
from contextlib import ExitStack

import pytest

from streamsvc.analysis.compare.scope import Scope, compared
from streamsvc.analysis.compare.sources import open_source
from streamsvc.transport.wire import Envelope, SampleMessage
from streamsvc.web.api import extent_of
from streamsvc_drivers.frame import NO_SAMPLES, complete_until, running_since
from tests.streamsvc import village
from tests.streamsvc.service.harness import END, Desk, Shards, expected, sample, trip

MORNING = trip(26_400, 27_299)  # 900 s from 07:20


def times(rows):
    return [(row["begin_s"], row["data_begin_s"], row["data_end_s"], row["end_s"]) for row in rows]


def test_rolling_windows_are_cut_at_both_ends():
    assert times(expected(MORNING, window_s=1200, every_s=600)) == [
        (25_800, 26_400, 27_000, 27_000),
        (26_400, 26_400, 27_300, 27_600),
        (27_000, 27_000, 27_300, 28_200),
    ]


@pytest.mark.parametrize("step_s", [0.1, 1, 20])
def test_one_vehicle_is_on_the_road_for_all_the_time_that_the_last_window_covers(step_s):
    last = expected([sample(number * step_s) for number in range(round(80 / step_s) + 1)])[-1]
    assert last["data_end_s"] - last["data_begin_s"] == pytest.approx(last["vehicle_s"])


@pytest.mark.parametrize("batch", [1, 7, 1000])
@pytest.mark.parametrize("shards", [0, 2])
def test_a_live_run_equals_the_offline_one(batch, shards, tmp_path):
    early, late = trip(25, 100, "a"), trip(70, 130, "b")
    desk = Shards(tmp_path, shards) if shards else Desk(tmp_path)
    for source, samples in (("late", late), ("early", early)):
        desk.send_each([samples[at : at + batch] for at in range(0, len(samples), batch)], source=source)
        desk.send(END, source=source)
        if not shards:
            desk.restart()
    assert desk.stored() == expected(early + late)
    assert times(desk.stored()) == [(0, 25, 60, 60), (60, 60, 120, 120), (120, 120, 131, 180)]
    assert desk.retained()["streamsvc/r/segments/x"]["data_end_s"] == 131
    desk.close()


def test_a_simulator_covers_the_time_in_which_its_roads_were_empty(tmp_path):
    desk = Desk(tmp_path)
    clock = SampleMessage(complete_until(running_since(NO_SAMPLES, 5), 50), Envelope())
    desk.send_each([trip(20, 30), clock.to_bytes(), END])
    assert times(desk.stored()) == [(0, 5, 50, 60)]
    desk.close()


def test_an_alert_and_the_api_divide_by_the_time_that_is_covered(tmp_path):
    alerts = [{"quantity": "co2_g", "per": "km_h", "above": 1}]
    network = village.write_network(tmp_path)
    desk = Desk(tmp_path, window_s=3600, every_s=3600, alerts=alerts, network=network)
    desk.send([each | {"segment": "007"} for each in MORNING], END)
    (row,), (alert,) = desk.stored(), desk.status()["alerts"]
    assert alert["value"] == pytest.approx(row["co2_g"] / 0.1 / 0.25)
    period = extent_of(desk.processor.store, desk.processor.store.run("r")).times()
    assert times([period]) == [(25_200, 26_400, 27_300, 28_800)]
    desk.close()


def test_files_grids_and_comparisons_have_the_time_that_is_covered(tmp_path):
    halves = [[each | {"segment": "007"} for each in half] for half in (MORNING[:400], MORNING[400:])]
    inputs = [village.write_samples(tmp_path / f"{number}.csv", half) for number, half in enumerate(halves)]
    run = ("run", *inputs, "--window", 3600, "--network", village.write_network(tmp_path))
    village.command(*run, "--grid", 1000, "-o", tmp_path / "grid.json")
    assert set(times(json.loads((tmp_path / "grid.json").read_text()))) == {(25_200, 26_400, 27_300, 28_800)}
    village.command(*run, "-o", tmp_path / "rows.csv")
    data = village.stored(tmp_path, {"r": MORNING}, window_s=3600)
    with ExitStack() as stack:
        sources = [(name, [open_source(name, data, stack)]) for name in (str(tmp_path / "rows.csv"), "r")]
        assert [side.hours for side in compared(sources, Scope()).cases[0].sides] == [0.25, 0.25]
