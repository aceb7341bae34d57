"""Answers from the coarser sums against plain sums, and what they cost to read and to keep."""

import math
import random
import sqlite3
from contextlib import closing

import pytest

from streamsvc.results import pages
from streamsvc.store import blocks, schema, summing
from streamsvc.store.reader import reading
from streamsvc.store.sums import Sums
from tests.streamsvc.service.harness import Desk, Shards, trip
from tests.streamsvc.store.stores import AMOUNTS, counting_reads, plain_sums, table_of, traffic

SUMS = (*AMOUNTS, "covered_share")
UNIX = 1_790_000_003
DAY = 86_400


def rows_of(answer, *keys):
    return list(zip(*(answer["columns"][name] for name in (*keys, *SUMS)), strict=True))


def assert_right(filled, **period):
    first, stop = period.get("begin_s", -math.inf), period.get("end_s", math.inf)
    rows = [row for row in filled.rows if first <= row[0] < stop]
    assert rows_of(filled.get("segments", **period), "segment") == plain_sums(rows, lambda row: [row[1:2]])
    for where in ({}, {"segment": "c"}):
        there = [row for row in rows if not where or row[1] == "c"]
        categories = filled.get("totals", **period, **where)["categories"]
        assert [(name, *map(sums.get, AMOUNTS)) for name, sums in categories.items()] == [
            sums[:-1] for sums in plain_sums(there, lambda row: [row[2:3]])
        ]
        history = filled.get("history", points=20, **period, **where)
        step_s, begin_s = history["step_s"], history["begin_s"]
        assert rows_of(history, "begin_s") == plain_sums(
            there, lambda row, step_s=step_s, begin_s=begin_s: [(max(row[0] // step_s * step_s, begin_s),)]
        )


def reads_of_the_dashboard(filled):
    with counting_reads() as reads:
        for path in ("run", "totals", "segments"):
            filled.get(path)
        filled.get("history", points=8)
        filled.get("history", points=8, segment="c")
    return len(reads)


def stored_levels(store):
    return [level for (level,) in store.connection.execute("SELECT DISTINCT level FROM blocks ORDER BY 1")]


def test_any_period_is_right_after_late_and_wild_subtotals_and_retention(filled, monkeypatch):
    monkeypatch.setattr(summing, "SLICE_ROWS", 4)  # so that a segment lies in two slices
    monkeypatch.setattr(summing, "QUIET_S", 0)
    draw = random.Random(1)
    filled.add(traffic([-70, 0, 3, *range(UNIX, UNIX + 200, 3), *range(UNIX + 290, UNIX + 600, 3)]))
    changes = [
        lambda: filled.add(traffic([UNIX + 17, UNIX + 250, UNIX + 400 * DAY])),
        lambda: filled.forget(UNIX + 100),
        lambda: filled.add(traffic([UNIX + 20, UNIX + 101])),  # what is kept may reach back again
    ]
    for change in changes:
        filled.catch_up()
        revision = filled.get("run")["stored"]["revision"]
        change()
        assert filled.get("run")["stored"]["revision"] != revision
        assert_right(filled)
        revision = filled.get("run")["stored"]["revision"]
        filled.catch_up()
        assert filled.get("run")["stored"]["revision"] == revision
        assert_right(filled)
        assert_right(filled, begin_s=UNIX + draw.randrange(200), end_s=UNIX + draw.randrange(300, 600))
    assert stored_levels(filled.store)[:3] == [1, 2, 3]


def test_a_live_run_counts_only_complete_panes_also_if_they_go_back(filled):
    filled.add(traffic(range(200)))
    filled.catch_up()
    everything = filled.rows
    for closed_until_s in (150, 70):
        filled.set_status(state="live", closed_until_s=closed_until_s)
        filled.rows = [row for row in everything if row[0] < closed_until_s]
        assert_right(filled)


def test_ten_times_the_history_costs_at_most_twice_the_reads_also_after_a_restart(filled):
    reads = []
    for panes in (range(90), range(90, 900)):
        filled.add(traffic(UNIX + pane for pane in panes))
        filled.catch_up()
        filled.restart()
        reads.append(reads_of_the_dashboard(filled))
    assert reads[1] <= 2 * reads[0] < 150


def test_a_device_that_stays_behind_has_each_block_written_once(filled):
    filled.add(traffic(range(200)))
    filled.catch_up()
    written = []
    filled.store.connection.set_trace_callback(lambda sql: written.append("INSERT INTO blocks " in sql))
    for step in range(72):
        filled.add(traffic([50 + step // 3, 200 + step // 3], seed=step))
    assert sum(written) <= 2 * 3 + 1  # each has moved on by three blocks, and one has left a larger one
    assert reads_of_the_dashboard(filled) < 200 + 2 * 72  # what each request would read alone
    assert_right(filled)


def test_a_store_of_an_earlier_format_is_read_as_it_is_and_catches_up_in_steps(filled, monkeypatch):
    filled.add(traffic(range(-70, 70)))
    filled.close()
    (filled.folder / schema.FILE_NAME).rename(newer := filled.folder / "newer")
    with closing(sqlite3.connect(filled.folder / schema.FILE_NAME)) as older, monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", schema.MIGRATIONS[:2])
        schema.migrate(older, 0)
        older.execute("ATTACH ? AS newer", (str(newer),))
        older.executescript(
            "INSERT INTO runs SELECT * FROM newer.runs; INSERT INTO panes SELECT * FROM newer.panes"
        )
    assert_right(filled)
    described = filled.get("run")

    monkeypatch.setattr(summing, "STEP_WORK", 20 * summing.PIECE_WORK)
    filled.restart()
    more = True
    while more:
        with filled.store.transaction(), counting_reads() as reads:
            more = filled.store.summing.step()
        assert len(reads) <= 20 + blocks.BRANCHES
    assert reads_of_the_dashboard(filled) < 60
    assert filled.get("run") == described
    assert_right(filled)


def _late_subtotals(filled):
    with filled.store.transaction():
        filled.store.add_subtotals(filled.run, 9, table_of(late := traffic([1], seed=5)))
    filled.rows += late


def _another_run_with_the_same_id(filled):
    filled.delete_run()
    filled.begin_run()
    filled.add(traffic(range(64, 80), seed=2))


@pytest.mark.parametrize("change", [_late_subtotals, lambda it: it.forget(3), _another_run_with_the_same_id])
@pytest.mark.parametrize("level", [1, 2])
def test_a_change_in_the_middle_of_a_block_counts(change, level, filled, monkeypatch):
    filled.add(traffic(range(16)))
    sum_until_within(level, filled, monkeypatch)
    change(filled)
    filled.catch_up()
    assert rows_of(filled.get("segments"), "segment") == plain_sums(filled.rows, lambda row: [row[1:2]])


def sum_until_within(level, filled, monkeypatch):
    for name, value in (("QUIET_S", 0), ("MOST_STEP_WORK", 1)):
        monkeypatch.setattr(summing, name, value)
    while not (begun := filled.store.summing._begun) or begun[0].level < level:
        assert filled.store.summing.step()


def test_a_step_that_is_rolled_back_leaves_the_sums_right(filled, monkeypatch):
    filled.add(traffic(range(16)))
    filled.store.connection.execute("BEGIN")
    sum_until_within(2, filled, monkeypatch)
    filled.store.connection.rollback()
    filled.catch_up()
    assert stored_levels(filled.store) == [1, 2]
    assert_right(filled)


def test_a_damaged_pane_does_not_stop_the_steps(filled, caplog):
    filled.add(traffic(range(20)))
    filled.store.connection.execute("UPDATE panes SET cells = x'ffffffff01' WHERE pane = 2")
    filled.catch_up()
    assert "could not be summed" in caplog.text
    assert_right(filled, begin_s=3)


def test_blocks_with_too_many_segments_keep_only_the_networks_sums(filled, monkeypatch):
    monkeypatch.setattr(summing, "MOST_BLOCK_BYTES", 0)
    monkeypatch.setattr(pages, "PIECE_ROWS", 2)
    filled.add(traffic(range(130)))
    filled.catch_up()
    assert filled.store.connection.execute("SELECT max(level), max(by_segment) FROM blocks").fetchone() == (
        2,
        0,
    )
    assert_right(filled)


def test_segments_come_in_pages_of_any_size(filled, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_BYTES", 200)
    monkeypatch.setattr(blocks, "_STREAMED_BYTES", 800)  # as large panes are read
    filled.add(traffic(range(30), "abcdefghijk"))
    rows = [row for page in filled.pages("segments", limit=4) for row in rows_of(page, "segment")]
    assert rows == plain_sums(filled.rows, lambda row: [row[1:2]])


def test_sums_beyond_64_bits_are_right(filled):
    filled.add([(pane, "c", "car", 2**62, 2**61, -(2**62)) for pane in range(70)] + traffic([70], "a"))
    filled.catch_up()
    totals = filled.get("totals", segment="c")["totals"]
    assert [totals[name] for name in AMOUNTS] == [70 * 2**60, 70 * 2**59, -70 * 2**60]
    assert rows_of(filled.get("segments"), "segment") == plain_sums(filled.rows, lambda row: [row[1:2]])


@pytest.mark.parametrize("kind", [Desk, lambda folder, **settings: Shards(folder, 2, **settings)])
def test_the_service_and_the_merger_keep_the_sums(kind, tmp_path):
    with closing(desk := kind(tmp_path, window_s=1, every_s=1, vehicle_class="car-petrol-euro4")):
        desk.send(trip(0, 20, "a") + trip(0, 20, "b"))
        desk.processor.step([])
        assert stored_levels(desk.processor.store) == [1]
        with reading(desk.config.data) as store, counting_reads() as reads:
            rows = Sums(store, store.run("r"), 0, 16).by_segment(slice(0, 9))
        assert (rows["vehicle_s"].to_pylist(), len(reads)) == ([30], 2)
        for shard in getattr(desk, "shards", ()):
            assert stored_levels(shard.store) == []
