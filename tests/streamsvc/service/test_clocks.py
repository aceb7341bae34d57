"""No single source decides a run's clock, its retention or how long it waits. Late stretches count."""

from contextlib import closing

import pyarrow as pa
import pytest

from streamsvc.service import outbox
from tests.streamsvc.service.harness import END, Desk, Shards, arrow_message, expected, incoming, sample, trip
from tests.streamsvc.service.simulation import DAY_S, START_S

PAST_S = 1_700_000_040
HEALTHY = ("a", "b", "c")


def drive(desk, first_s, last_s, names=HEALTHY):
    desk.send_all([("r", name, trip(first_s, last_s, name)) for name in names])


def pause(desk, clock):
    clock.now_s += 31
    desk.send()


def begins_s(desk, segment="x"):
    return [row["begin_s"] for row in desk.stored() if row["segment"] == segment]


@pytest.mark.parametrize("shards", [0, 2])
@pytest.mark.parametrize("wild_goes_on", [False, True])
def test_a_device_400_days_ahead_deletes_no_history_and_moves_no_clock(tmp_path, clock, shards, wild_goes_on):
    with closing(
        Shards(tmp_path, shards, retention_s=3600) if shards else Desk(tmp_path, retention_s=3600)
    ) as desk:
        drive(desk, PAST_S, PAST_S + 590)
        for start_s in range(PAST_S + 400 * DAY_S, PAST_S + 400 * DAY_S + 600, 200):
            desk.send(trip(start_s, start_s + 199, "wild", segment="y"), source="wild")
            pause(desk, clock) if not wild_goes_on else setattr(clock, "now_s", clock.now_s + 20)
        assert begins_s(desk) == list(range(PAST_S, PAST_S + 600, 60))
        assert desk.status()["clock_s"] == PAST_S + 590
        assert any("'wild'" in note for note in desk.status()["notes"])
        drive(desk, PAST_S + 591, PAST_S + 730)
        assert desk.announced()[-1] == (PAST_S + 660, "closed")
        assert desk.retained()["streamsvc/r/segments/x"]["begin_s"] == PAST_S + 660


@pytest.mark.parametrize(("names", "now_s"), [(HEALTHY, PAST_S), (("a",), START_S)])
@pytest.mark.parametrize("wild_s", [0, 400 * DAY_S + START_S])
def test_the_others_take_the_run_over_from_a_wild_device_that_came_first(
    open_desk, clock, names, now_s, wild_s
):
    desk = open_desk(retention_s=600)
    desk.send_each(
        [trip(wild_s + start_s, wild_s + start_s + 299, "wild", segment="y") for start_s in (0, 300, 600)]
    )
    drive(desk, now_s, now_s + 70, names)
    drive(desk, now_s + 71, now_s + 130, names)
    assert desk.status()["closed_until_s"] == desk.status()["clock_s"] == now_s + 130
    assert desk.announced()[-2:] == [(now_s, "closed"), (now_s + 60, "closed")]
    assert begins_s(desk) == [now_s, now_s + 60]


@pytest.mark.parametrize("names", [HEALTHY, ("a",)])
def test_windows_close_beside_a_device_that_counts_from_zero(desk, names):
    for start_s in range(0, 200, 10):
        drive(desk, PAST_S + start_s, PAST_S + start_s + 9, names)
        desk.send(trip(start_s, start_s + 9, "zero", segment="y"), source="zero")
    assert desk.status()["closed_until_s"] == PAST_S + 199
    assert begins_s(desk, "y") == [0, 60, 120, 180]


def test_windows_close_beside_a_publisher_that_has_only_invalid_speeds_and_promises(desk):
    desk.send(arrow_message(pa.Table.from_pylist(trip(0, 9, "p"))), source="p")
    for time_s in range(10, 400, 10):
        invalid = pa.Table.from_pylist(trip(time_s, time_s + 9, "p", speed_m_s=-9))
        desk.send(arrow_message(invalid, time_s, until_s=time_s + 10), source="p")
        desk.send(trip(time_s, time_s + 9))
    assert desk.status()["closed_until_s"] == 399


def test_a_source_is_waited_for_up_to_max_lag_s(open_desk):
    desk = open_desk(max_lag_s=300)
    desk.send(trip(0, 10, "slow"), source="slow")
    drive(desk, 0, 310)
    assert desk.status()["closed_until_s"] == 10
    drive(desk, 311, 311)
    assert desk.status()["closed_until_s"] == 311


def test_a_fleet_that_parks_for_days_goes_on_with_its_first_device(open_desk, clock):
    desk = open_desk(retention_s=DAY_S)
    drive(desk, PAST_S, PAST_S + 100)
    pause(desk, clock)
    clock.now_s += 3 * DAY_S
    for start_s in range(PAST_S + 3 * DAY_S, PAST_S + 3 * DAY_S + 200, 100):
        desk.send(trip(start_s, start_s + 99), source="a")
    assert begins_s(desk) == [PAST_S + 3 * DAY_S + 60 * each for each in range(3)]


def seconds(desk):
    return desk.status()["totals"]["vehicle_s"]


def test_two_samples_a_week_ahead_cost_one_step(open_desk, clock):
    desk = open_desk(retention_s=DAY_S)
    desk.send(trip(0, 100))
    desk.send_each(trip(7 * DAY_S, 7 * DAY_S + 1))
    pause(desk, clock)
    desk.send_each(trip(start_s, start_s + 59) for start_s in range(101, 3701, 60))
    assert desk.status()["closed_until_s"] == 3700
    assert desk.announced()[-1] == (3600, "closed")
    desk.send(END)
    assert desk.status()["samples"]["accepted"] == 101 + 2 + 3600
    assert seconds(desk) == 100 + 1 + 3599


@pytest.mark.parametrize("size", [7200, 300])
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_buffer_after_live_samples_counts_once_as_a_trip_of_its_own(desk, size, newest_first):
    desk.send(trip(0, 99))
    desk.send_each(trip(7300, 7302))
    buffer = [trip(start_s, start_s + size - 1) for start_s in range(100, 7300, size)][
        :: -1 if newest_first else 1
    ]
    for number, samples in enumerate(buffer):
        desk.send(samples, trip(7303 + 40 * number, 7342 + 40 * number))
        if number in (3, 9):
            desk.send(stopping=number == 3)
            desk.restart()
    live = 3 + 40 * len(buffer)
    assert desk.status()["samples"] == {"accepted": 7300 + live, "duplicate": 0, "too_late": 0, "invalid": 0}
    assert not any("went back" in note for note in desk.status()["notes"])
    desk.send(*buffer, END)
    desk.send(trip(0, 7299), END, source="another")
    assert desk.status()["samples"]["accepted"] == 7300 + live
    if not newest_first:
        alone = [trip(0, 99) + trip(7300, 7299 + live), trip(100, 7299)]
        co2_g = sum(row["co2_g"] for samples in alone for row in expected(samples))
        assert desk.status()["totals"]["co2_g"] == pytest.approx(co2_g, rel=1e-9)


def test_a_buffer_counts_also_one_sample_at_a_time_and_at_a_slow_rhythm(desk):
    desk.send(trip(2000, 2002), [sample(time_s, "slow") for time_s in (2000, 2060, 2120)])
    desk.send_each([*trip(100, 130), *(sample(time_s, "slow") for time_s in range(0, 600, 60)), END])
    assert desk.status()["samples"]["too_late"] == 0
    assert seconds(desk) == 2 + 120 + 30 + 540


def test_a_vehicles_next_sample_closes_no_step_across_its_late_stretch(desk):
    desk.send([sample(0, "slow"), sample(110, "slow")], trip(111, 400))
    desk.send(trip(150, 200, "slow"))
    desk.send(sample(401, "slow"), END)
    assert seconds(desk) == 110 + 289 + 50


def test_old_reports_beside_new_ones_are_no_rewind(desk):
    desk.send_each([sample(0, "parked"), sample(time_s)] for time_s in range(0, 300, 10))
    assert "clock_rewinds" not in desk.status()["events"]


def test_a_back_fill_is_published_step_by_step_also_across_a_kill(open_desk, monkeypatch):
    monkeypatch.setattr(outbox, "STEP_ROWS", 5 * outbox.WINDOW_ROWS)
    monkeypatch.setattr(outbox, "REVISED_ROWS_PER_S", 1e18)
    desk = open_desk()
    desk.send(trip(0, 1500))
    desk.published = desk.processor.step([incoming("r", "late", trip(0, 1400, "late"))]).messages
    assert desk.announced() == [(60 * number, "revised") for number in range(5)]
    desk.restart()
    desk.send()
    assert sorted(set(desk.announced())) == [(60 * number, "revised") for number in range(24)]
    assert len(desk.announced()) == 24 + 5


def test_a_sender_hears_of_its_end_only_after_its_windows(desk, monkeypatch):
    monkeypatch.setattr(outbox, "STEP_ROWS", outbox.WINDOW_ROWS)
    (receipt,) = desk.send(arrow_message(pa.Table.from_pylist(trip(0, 299)), end=True))
    assert (receipt.offset, receipt.ended) == (300, False)
    assert desk.announced() == [(60 * number, "closed") for number in range(5)]
    assert desk.send(arrow_message(pa.Table.from_pylist([sample(0)]).slice(0, 0), question=1))[0].ended


@pytest.mark.parametrize(
    "before_s", [[0], [0, 60, 120, 180], [PAST_S - 3 * DAY_S + 60 * each for each in range(4)], [2 * PAST_S]]
)
@pytest.mark.parametrize("others", [(), ("b",)])
def test_a_slow_tracker_counts_after_its_clock_leaps_by_days(desk, before_s, others):
    for time_s in [*before_s, *range(PAST_S, PAST_S + 600, 60)]:
        desk.send_all([("r", name, sample(time_s, name)) for name in ("a", *others)])
    desk.send(stopping=True)
    assert desk.status()["held_samples"] == 0
    assert sum(row["vehicle_s"] for row in desk.stored() if row["begin_s"] >= PAST_S) == 540 * (
        1 + len(others)
    )


def test_windows_wait_for_a_slow_tracker_until_its_report_is_overdue(desk, clock):
    for second in range(0, 400, 10):
        clock.now_s = START_S + second
        if second % 60 == 0 and second <= 240:
            desk.send(sample(clock.now_s, "slow"), source="slow")
        desk.send(sample(clock.now_s))
        if second >= 240:
            assert desk.status()["closed_until_s"] == START_S + (240 if second < 330 else second)


@pytest.mark.parametrize(("now_s", "wrong_for_s"), [(START_S, 2400), (PAST_S, 1200)])
def test_a_wrong_majority_deletes_nothing_beside_a_device_that_is_right(open_desk, clock, now_s, wrong_for_s):
    desk = open_desk(retention_s=1800)
    drive(desk, now_s - 600, now_s, ["right"])
    for start_s in range(now_s + 400 * DAY_S, now_s + 400 * DAY_S + wrong_for_s, 300):
        drive(desk, start_s, start_s + 299)
    assert begins_s(desk)[0] == now_s - 600


def test_a_device_that_came_first_and_counts_from_zero_does_not_stop_retention(open_desk, clock):
    desk = open_desk(retention_s=DAY_S)
    desk.send(trip(0, 99, "zero", segment="y"), source="zero")
    for day_s in range(START_S, START_S + 4 * DAY_S, DAY_S):
        clock.now_s = day_s
        drive(desk, day_s, day_s + 70)
        drive(desk, day_s + 71, day_s + 130)
    assert begins_s(desk)[0] == START_S + 2 * DAY_S
