"""A live run whose rows are finer than segments."""

import json
from contextlib import closing

import pyarrow as pa
import pytest

from streamsvc.service import journal
from tests.streamsvc import village
from tests.streamsvc.service.harness import END, Shards, arrow_message, expected
from tests.traffic import in_lanes, small_fleet, traffic

FINE = {"piece_m": 20, "by_lane": True, "by_fuel": True, "by_stage": True}
TABLE = in_lanes(traffic(vehicles=9, duration_s=300))
MESSAGES = [
    arrow_message(TABLE.slice(offset, 100), offset, end=offset + 100 >= len(TABLE))
    for offset in range(0, len(TABLE), 100)
]


@pytest.mark.parametrize("entries", [0, 1000], ids=["snapshots", "journal"])
def test_a_run_keeps_its_pieces_and_lanes_through_kills(entries, open_desk, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_AFTER_ENTRIES", entries)
    desk = open_desk(**FINE)
    for message in MESSAGES:
        desk.send(message)
        desk.restart(piece_m=None, by_lane=False, by_fuel=False)
    assert desk.stored() == expected(TABLE, **FINE)


def test_pieces_of_a_fleets_mean_in_a_zone_go_on_from_a_snapshot(open_desk, monkeypatch, tmp_path):
    monkeypatch.setattr(journal, "SNAPSHOT_AFTER_ENTRIES", 0)
    fleet = small_fleet(tmp_path, '[zones.centre]\nsegments = ["c+"]')
    settings = {"piece_m": 20, "fleet": fleet, "mix": "mean", "by_fuel": True}
    desk = open_desk(**settings)
    desk.send(MESSAGES[0])
    desk.restart()
    desk.send(*MESSAGES[1:])
    assert (rows := desk.stored()) == expected(TABLE, **settings)
    assert {(row["segment"] == "c+", row["zone"]) for row in rows} == {(True, "centre"), (False, "")}


def test_shards_give_the_pieces_and_lanes_of_one_process(tmp_path):
    with closing(Shards(tmp_path, 2, **FINE)) as desk:
        desk.send_each(MESSAGES)
        assert desk.stored() == expected(TABLE, **FINE)


def test_windows_are_published_in_full_and_all_else_by_segment(open_desk):
    alerts = [{"quantity": "co2_g", "above": 60}]
    fine, plain = open_desk(alerts=alerts, **FINE), open_desk(alerts=alerts)
    for desk in (fine, plain):
        desk.send_each(MESSAGES)
    windows = [each.payload for each in fine.published if each.topic.endswith("/windows")]
    rows = [row for payload in windows for row in pa.ipc.open_stream(payload).read_all().to_pylist()]
    assert rows == expected(TABLE, **FINE)

    def retained(desk):
        return [(each.topic, json.loads(each.payload)) for each in desk.published if each.retain]

    assert any("/alerts/" in topic for topic, _ in retained(plain))
    assert retained(fine) == retained(plain)
    assert fine.processor.worst_segments("r") == plain.processor.worst_segments("r") != []
    assert all(fine.status()[field] == plain.status()[field] for field in ("totals", "categories", "alerts"))


def test_a_live_run_says_what_its_samples_lack(open_desk):
    desk = open_desk(merge_junctions=True, **FINE)
    desk.send(village.traffic(until_s=5), END)
    notes = "\n".join(desk.status()["notes"])
    assert all(words in notes for words in ("empty from_m", "empty lane", "junctions were not merged"))
