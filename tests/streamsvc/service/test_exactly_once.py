import sqlite3
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsvc.service import journal
from tests.streamsvc.service.harness import END, Desk, arrow_message, expected, trip
from tests.traffic import traffic


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_lost_repeated_and_recut_frames_with_crashes_give_the_undisturbed_result(seed):
    table, random, confirmed = traffic(seed, duration_s=400), np.random.default_rng(seed), 0
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(journal, "SNAPSHOT_AFTER_ENTRIES", 7)
        desk = Desk(Path(folder), every_s=20)
        while confirmed < len(table):
            offset = max(0, confirmed + random.integers(-30, 8).item())
            (receipt,) = desk.send(arrow_message(table.slice(offset, random.integers(1, 120)), offset))
            confirmed = receipt.offset
            if random.random() < 0.3:
                desk.restart()
        (receipt,) = desk.send(arrow_message(table.slice(0, 0), confirmed, end=True))
        assert (receipt.offset, receipt.ended, receipt.rejected) == (len(table), True, 0)
        assert desk.stored() == expected(table, every_s=20)
        co2_g = sum(row["co2_g"] for row in expected(table))
        assert desk.status()["totals"]["co2_g"] == pytest.approx(co2_g, rel=1e-12)
        desk.processor.store.close()


def test_an_end_that_overtook_lost_frames_does_not_end_the_source(desk):
    table = traffic()
    desk.send(arrow_message(table.slice(0, 10)))
    (receipt,) = desk.send(arrow_message(table.slice(0, 0), len(table), end=True))
    assert (receipt.offset, receipt.ended) == (10, False)


def test_a_question_makes_no_run(desk):
    (receipt,) = desk.send(arrow_message(traffic().slice(0, 0), question=7))
    assert (receipt.offset, receipt.question) == (0, 7)
    assert desk.processor.store.runs() == []


def test_windows_are_published_again_only_if_a_crash_may_have_cut_them_off(desk):
    desk.send(trip(0, 70))
    desk.restart()
    desk.send()
    desk.send()
    desk.restart()
    desk.send()
    assert desk.announced() == [(0, "closed")] * 2


def test_a_full_disk_takes_nothing_and_harms_nothing(desk):
    table = traffic(vehicles=30, duration_s=900)
    desk.send(arrow_message(table.slice(0, 2000)))
    before, connection = desk.stored(), desk.processor.store.connection
    connection.execute("PRAGMA max_page_count = 1")  # SQLite raises it to the present size
    with pytest.raises(sqlite3.OperationalError, match="full"):
        desk.send(arrow_message(table.slice(2000), 2000, end=True))
    assert desk.stored() == before != []
    connection.execute("PRAGMA max_page_count = 1000000")
    desk.send(arrow_message(table.slice(2000), 2000, end=True))
    assert desk.stored() == expected(table)


def test_a_run_keeps_its_settings_when_the_service_gets_others(desk):
    desk.send(trip(0, 70))
    desk.restart(window_s=120, every_s=None, vehicle_class="bus-diesel-euro5")
    desk.send(trip(71, 200), END)
    assert desk.stored() == expected(trip(0, 200))


def test_old_windows_are_dropped_after_the_retention(open_desk):
    desk = open_desk(retention_s=600)
    desk.send_each(trip(start_s, start_s + 59) for start_s in range(0, 3000, 60))
    assert desk.stored() == [row for row in expected(trip(0, 2939)) if row["begin_s"] >= 2280]
    assert desk.status()["totals"]["vehicle_s"] == 2939


def test_no_window_is_given_once_a_part_of_it_is_deleted(open_desk):
    desk = open_desk(retention_s=250, every_s=10)
    desk.send_each(trip(start_s, start_s + 9) for start_s in range(0, 1000, 10))
    assert {row["vehicle_s"] for row in desk.stored()} == {60}
    published = len(desk.announced())
    desk.send(trip(0, 5, "late"), END, source="late")
    assert len(desk.announced()) == published


def test_a_run_that_cannot_start_leaves_nothing(open_desk, tmp_path):
    (fleet := tmp_path / "fleet.toml").write_text('default = "car-electric"')
    desk = open_desk(fleet=fleet)
    fleet.unlink()
    (receipt,) = desk.send(arrow_message(traffic()))
    assert "fleet.toml" in receipt.error
    assert desk.processor.store.runs() == []


def test_receipts_never_go_back(desk):
    table = traffic()
    question = arrow_message(table.slice(0, 0), question=7)
    receipts = desk.send(arrow_message(table.slice(0, 10)), question, arrow_message(table.slice(10, 10), 10))
    assert [(each.offset, each.question) for each in receipts] == [(10, 7), (20, 0)]


def test_a_run_keeps_its_national_fleet_through_a_restart(open_desk):
    before, after = (
        [row for vehicle in names for row in trip(0, 20, vehicle)] for names in ("abcdef", "ghijkl")
    )
    desk = open_desk(fleet="NO-2035")
    desk.send(before)
    desk.restart(fleet=None)
    desk.send(after, END)
    with pytest.warns(UserWarning, match="NO-2035 is projected"):
        (window,) = expected(before + after, fleet="NO-2035")
    (stored,) = desk.stored()
    assert stored["co2_g"] == pytest.approx(window["co2_g"])
    assert stored["co2_g"] < 0.5 * expected(before + after)[0]["co2_g"]
