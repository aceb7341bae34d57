"""What cannot be processed now is kept and replayed, and large messages are taken in slices."""

import json
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from streamsvc.pipeline import pipeline
from streamsvc.service import journal, live, processor
from streamsvc.transport import arrow, slices
from streamsvc_drivers.frame import complete_until, to_frame
from tests.streamsvc.service.harness import END, Shards, arrow_message, expected, incoming, sample, trip
from tests.traffic import ring, traffic


def causes(desk):
    return [(each.messages, each.waits, each.cause) for each in desk.processor.kept_topics(None, 100)]


def test_more_ended_runs_at_once_than_may_be_live_all_exist(open_desk):
    desk = open_desk(max_live_runs=4)
    desk.send_all([(f"r{number}", "one", each) for number in range(10) for each in (trip(0, 9), END)])
    assert [desk.stored(f"r{number}") for number in range(10)] == [expected(trip(0, 9))] * 10
    assert desk.refusals == causes(desk) == []


@pytest.mark.parametrize(("limit", "where"), [("max_runs", {"run": "b"}), ("max_sources", {"source": "b"})])
def test_beyond_a_limit_messages_wait_in_order_until_it_is_raised(open_desk, limit, where):
    desk, table = open_desk(**{limit: 1}), pa.Table.from_pylist(trip(200, 400, "b"))
    desk.send(sample(0))
    desk.send(trip(0, 199, "b"), b"garbage", arrow.to_bytes(table), END, **where)
    ((count, waits, cause),) = causes(desk)
    assert (count, waits, limit in cause, len(desk.refusals)) == (3, True, True, 1)
    desk.restart(**{limit: 2})
    desk.send(END)
    assert desk.stored(where.get("run", "r")) == expected(trip(0, 400, "b"))
    assert not causes(desk)


def test_deleting_a_run_makes_room_for_one_that_waits(open_desk):
    desk = open_desk(max_runs=1)
    desk.send(trip(0, 70, "old"), END)
    desk.send(trip(0, 9), END, run="b")
    desk.processor.delete_run("r")
    desk.send()
    assert [run.name for run in desk.processor.store.runs()] == ["b"]
    assert desk.stored("b") == expected(trip(0, 9))


def test_silent_sources_make_room_but_a_stream_only_after_an_hour(open_desk, clock):
    desk = open_desk(max_sources=2)
    desk.send(arrow_message(pa.Table.from_pylist(trip(0, 9, "fed"))), source="fed")
    desk.send(trip(0, 9, "quiet"), source="quiet")
    desk.send_all([("r", name, trip(0, 9, name)) for name in "cd"])
    assert len(causes(desk)) == 2
    for waited_s, sources in ((31, {"fed", "c"}), (31, {"fed", "d"})):
        clock.now_s += waited_s
        desk.send()
        desk.send()
        assert {each["name"] for each in desk.status()["sources"]} == sources
    clock.now_s += 3600
    desk.send()
    desk.restart()
    desk.send_all([("r", name, trip(0, 9, name)) for name in "ef"])
    desk.restart()
    desk.send(stopping=True)
    assert {each["name"] for each in desk.status()["sources"]} == {"e", "f"}
    assert desk.status()["totals"]["vehicle_s"] == 6 * 9


@pytest.mark.parametrize("error", [MemoryError, AssertionError])
@pytest.mark.parametrize("cure", ["release", "restart"])
def test_a_message_that_breaks_the_service_is_set_aside_until_that_is_cured(desk, monkeypatch, error, cure):
    real = journal.Monitor.add

    def add(monitor, evaluated):
        if "bomb" in evaluated.samples.frame["vehicle"].to_pylist():
            raise error
        real(monitor, evaluated)

    with monkeypatch.context() as patch:
        patch.setattr(journal.Monitor, "add", add)
        desk.send(trip(0, 30), trip(20, 30, "bomb"), trip(31, 300), END)
        assert desk.processor.release("r") == 1
        desk.send()
    assert desk.stored() == expected(trip(0, 300))
    assert causes(desk) == [(1, False, f"internal error: {error()!r}")]
    desk.restart() if cure == "restart" else desk.processor.release(None)
    desk.send()
    desk.send(END)
    assert desk.stored() == expected(trip(0, 300) + trip(20, 30, "bomb"))


def test_a_message_beyond_max_message_mb_is_set_aside_until_that_is_raised(open_desk):
    desk = open_desk(max_message_mb=1)
    desk.send(json.dumps([*trip(0, 9), END]).encode() + b" " * (1 << 20))
    assert "max_message_mb" in causes(desk)[0][2]
    desk.restart(max_message_mb=2)
    desk.send()
    assert desk.stored() == expected(trip(0, 9))


def test_a_run_that_fails_harms_no_other_and_loses_nothing(desk, monkeypatch, clock):
    real = live.LiveRun._status

    def status(run, *arguments):
        assert run.durable.run.name != "sick"
        return real(run, *arguments)

    desk.send(trip(0, 9), run="sick")
    with monkeypatch.context() as patch:
        patch.setattr(live.LiveRun, "_status", status)
        desk.send_all([(run, "one", each) for run in ("sick", "r") for each in (trip(10, 70), END)])
    assert desk.stored() == expected(trip(10, 70))
    assert causes(desk)[0][:2] == (2, True)
    clock.now_s += 11
    desk.send()
    assert desk.stored("sick") == expected(trip(0, 70))


def test_a_new_runs_messages_wait_for_its_fleet_file(open_desk, tmp_path):
    (fleet := tmp_path / "fleet.toml").write_text('default = "car-electric"')
    desk = open_desk(fleet=fleet)
    away = fleet.rename(tmp_path / "away")
    desk.send(trip(0, 9), END)
    assert "fleet.toml" in causes(desk)[0][2]
    away.rename(fleet)
    desk.processor.release(None)
    desk.send()
    assert desk.stored() == expected(trip(0, 9), fleet=fleet)


def test_a_cluster_keeps_deletes_and_begins_again(tmp_path):
    with closing(Shards(tmp_path, 2, max_runs=1)) as desk:
        samples = [each for name in "abcd" for each in trip(0, 70, name)]
        desk.send(trip(0, 9), END)
        desk.send(samples, END, run="b")
        assert desk.processor.kept_messages == 2
        desk.processor.delete_run("r")
        desk.send()
        assert desk.processor.store.run_names() == ["b"]
        desk.processor.delete_run("b")
        desk.send(samples, END, run="b")
        assert (desk.stored("b"), desk.processor.kept_messages) == (expected(samples), 0)


@pytest.fixture
def small_slices(monkeypatch):
    """The rows of each frame that reaches the pipeline."""
    monkeypatch.setattr(slices, "LARGE_BYTES", 60_000)
    monkeypatch.setattr(slices, "LARGE_JSON_BYTES", 20_000)
    monkeypatch.setattr(processor, "STEP_BYTES", 60_000)
    sizes, real = [], pipeline.Pipeline.push
    monkeypatch.setattr(
        pipeline.Pipeline,
        "push",
        lambda self, frame, *rest: sizes.append(len(frame)) or real(self, frame, *rest),
    )
    return sizes


@pytest.mark.parametrize("form", ["arrow", "batches", "json"])
@pytest.mark.parametrize("order", ["time_s", "vehicle", "speed_m_s"])
def test_a_large_message_in_any_order_gives_what_it_gives_whole(desk, small_slices, form, order):
    table = traffic(vehicles=20, duration_s=900).sort_by(order)
    rows = expected(table)
    small_slices.clear()
    if form == "json":
        payload = [*(each | {"remark": '"},{"'} for each in table.to_pylist()[:50]), *table.to_pylist()[50:]]
    else:
        coded = (
            table.set_column(1, table.field(1).name, table[1].dictionary_encode())
            if table[1].type == pa.string()
            else table
        )
        payload = arrow.to_bytes(
            pa.Table.from_batches(coded.to_batches(100 if form == "batches" else None)), "zstd"
        )
    desk.send(payload, END)
    assert desk.stored() == rows
    assert desk.status()["samples"]["accepted"] == len(table) > 4 * max(small_slices)


def test_other_runs_go_on_between_the_slices_and_a_kill_loses_none(desk, small_slices):
    table = traffic(vehicles=20, duration_s=900)
    frame = complete_until(to_frame(table), 960)
    metadata = frame.schema.metadata | {b"streamsvc.network": arrow.to_bytes(ring().segments)}
    desk.processor.step([incoming("r", "one", arrow.to_bytes(frame.replace_schema_metadata(metadata)))])
    desk.processor.step([incoming("b", "one", [*trip(0, 9), END])])
    assert desk.status("b")["state"] == "ended"
    assert 0 < desk.status()["samples"]["accepted"] < len(table)
    desk.restart()
    desk.send()
    status = desk.status()
    assert (status["samples"]["accepted"], status["closed_until_s"] > 899) == (len(table), True)
    assert desk.processor.store.network(1) == ring()


def test_a_large_damaged_message_is_refused_whole(desk, small_slices):
    desk.send(json.dumps(traffic(vehicles=20, duration_s=900).to_pylist()).encode()[:-9])
    desk.send(arrow.to_bytes(pa.table({"time_s": np.arange(9000.0)})))
    assert ["neither JSON" in desk.refusals[0], "no column named speed" in desk.refusals[1]] == [True, True]
    assert causes(desk) == desk.processor.store.runs() == []


def test_a_frame_gives_the_same_in_the_pipelines_own_slices(desk, monkeypatch):
    rows = expected(table := traffic(vehicles=20, duration_s=900))
    monkeypatch.setattr(pipeline, "SLICE_ROWS", 500)
    desk.send(arrow_message(table, end=True))
    assert desk.stored() == rows
