"""The rules for sources that are late, silent, restarted or wrong about the time."""

import time
from random import Random

import pyarrow as pa
import pytest

from tests.streamsvc.service.harness import END, arrow_message, expected, sample, trip


def test_a_window_closes_with_the_first_sample_beyond_it(desk):
    desk.send(trip(0, 59))
    assert desk.announced() == desk.stored() == []
    desk.send(sample(60))
    assert desk.announced() == [(0, "closed")]
    assert desk.stored() == expected(trip(0, 59))


def test_the_end_closes_the_last_window(desk):
    desk.send(trip(0, 70), {"time_s": 70, "end": True})
    assert desk.announced() == [(0, "closed"), (60, "closed")]
    assert desk.status()["state"] == "ended"
    assert desk.status()["samples"] == {"accepted": 71, "duplicate": 0, "too_late": 0, "invalid": 0}


def test_windows_wait_for_the_slowest_source(desk):
    desk.send(trip(0, 10, "slow"), source="slow")
    desk.send(trip(0, 400))
    assert desk.announced() == []
    desk.send(trip(11, 130, "slow"), source="slow")
    assert desk.announced() == [(0, "closed"), (60, "closed")]
    desk.send(END, source="slow")
    assert desk.stored() == expected(trip(0, 130, "slow") + trip(0, 359))


def test_a_late_sample_revises_its_window_and_leaves_a_newer_retained_row(desk):
    desk.send(trip(0, 125))
    desk.send(trip(20, 30, "late"))
    assert desk.announced() == [(0, "closed"), (60, "closed"), (0, "revised")]
    assert desk.stored() == expected(trip(0, 119) + trip(20, 30, "late"))
    assert desk.retained()["streamsvc/r/segments/x"]["begin_s"] == 60


def test_a_vehicles_own_late_sample_counts_also_across_a_restart(desk):
    samples = trip(0, 100)
    desk.send_each(samples[:30] + samples[31:])
    desk.send(stopping=True)
    desk.restart()
    desk.send(samples[30], END)
    assert desk.stored() == expected(samples)


def test_beyond_the_allowed_delay_a_lone_or_overlapping_sample_is_counted_and_left_out(desk):
    desk.send(trip(0, 300), trip(20, 29), sample(20, "late"), END)
    assert desk.stored() == expected(trip(0, 300))
    assert desk.status()["samples"]["too_late"] == 11


def test_the_order_within_one_message_does_not_matter(desk):
    desk.send(trip(0, 400) + trip(0, 400, "b")[::-1], END)
    assert desk.stored() == expected(trip(0, 400) + trip(0, 400, "b"))


@pytest.mark.parametrize("wild_s", [1e9, 400, -1e9, 1e18])
@pytest.mark.parametrize("place", [0, 1, 50, 131])
@pytest.mark.parametrize("at_once", [True, False])
def test_one_wild_time_changes_no_result(desk, wild_s, place, at_once):
    samples = trip(0, 130)
    sent = [*samples[:place], sample(wild_s if place < 131 else 10 * wild_s), *samples[place:]]
    desk.send(*sent) if at_once else desk.send_each(sent)
    assert desk.status()["closed_until_s"] == 130
    desk.send(END)
    status = desk.status()
    assert desk.stored() == expected(samples)
    assert sum(status["samples"].values()) == len(sent)
    assert status["samples"]["accepted"] == len(samples) or place == 0


def test_a_true_leap_is_followed(desk):
    samples = trip(0, 10) + trip(5000, 5100)
    desk.send_each([*samples, END])
    assert desk.stored() == expected(samples)
    assert desk.status()["samples"]["accepted"] == len(samples)


@pytest.mark.parametrize("at_once", [True, False])
def test_lone_times_count_where_time_goes_on_past_them_or_soon_ends(desk, at_once):
    samples = [*trip(0, 10), sample(500), *trip(200_000, 200_010), sample(200_900)]
    desk.send(*samples, END) if at_once else desk.send_each([*samples, END])
    assert desk.status()["samples"]["accepted"] == len(samples)


def test_a_source_that_restarts_from_zero_adds_nothing_and_is_reported(desk):
    desk.send(trip(0, 300))
    desk.send_each(trip(0, 20))
    desk.send(trip(301, 310), END)
    assert desk.stored() == expected(trip(0, 310))
    assert desk.status()["events"]["clock_rewinds"] == 1
    assert any("new run" in note for note in desk.status()["notes"])


@pytest.mark.parametrize("stuck", [False, True])
def test_a_silent_or_stuck_source_stops_holding_windows_back(open_desk, stuck):
    desk = open_desk(silence_s=0.3)
    desk.send(trip(0, 10, "quiet"), source="quiet", backlog_s=1e9)
    time.sleep(0.35)
    if stuck:
        desk.send(sample(10, "quiet"), source="quiet", backlog_s=1e9)
    desk.send(trip(0, 70))
    assert desk.announced()[0] == (0, "closed")
    assert desk.status()["events"]["silences"] >= 1


def test_a_paused_run_shows_its_open_window_and_carries_on(open_desk):
    desk = open_desk(silence_s=0.05)
    desk.send(trip(0, 30), backlog_s=1e9)
    time.sleep(0.06)
    desk.send()
    assert desk.status()["state"] == "silent"
    desk.send(trip(31, 70), END)
    assert desk.announced() == [(0, "open"), (0, "closed"), (60, "closed")]
    assert desk.stored() == expected(trip(0, 70))


def test_a_source_after_the_end_reopens_the_run(desk):
    desk.send(trip(0, 130), END)
    desk.send(trip(0, 130, "b"), END, source="second")
    assert desk.stored() == expected(trip(0, 130) + trip(0, 130, "b"))
    assert desk.retained()["streamsvc/r/segments/x"] == desk.stored()[-1]


def test_runs_are_separate(desk):
    desk.send(trip(1_700_000_000, 1_700_000_070), run="field")
    desk.send(trip(0, 70), END)
    assert desk.stored() == expected(trip(0, 70))
    assert desk.status("field")["state"] == "live"


def test_a_new_sources_wild_first_time_cannot_count_a_vehicle_twice(desk):
    desk.send(trip(0, 50), END)
    desk.send_each([sample(1e9), *trip(0, 100), END], source="second")
    assert desk.stored() == expected(trip(0, 100))


def test_rejected_samples_vouch_for_no_clock(desk):
    desk.send(sample(0, speed_m_s=-9), sample(1, speed_m_s=-9))
    desk.send_each([sample(1e9), *trip(2, 70), END])
    assert desk.stored() == expected(trip(2, 70))


@pytest.mark.parametrize("seed", range(8))
def test_any_order_within_the_allowed_delay_gives_the_same_result(desk, seed):
    samples, random = trip(0, 200), Random(seed)
    desk.send_each([*sorted(samples, key=lambda each: each["time_s"] + random.choice([0, 0, 60, 100])), END])
    assert desk.stored() == expected(samples)


def test_a_sample_that_comes_early_waits_for_its_time(desk):
    samples = trip(0, 100)
    desk.send_each([*samples[:11], samples[50], *samples[11:50], *samples[51:], END])
    assert desk.stored() == expected(samples)


def test_a_source_that_reports_seldom_is_believed(desk):
    desk.send_each(sample(time_s) for time_s in range(0, 3000, 120))
    assert (desk.status()["samples"]["accepted"], desk.status()["held_samples"]) == (25, 0)


def test_the_halves_of_a_trip_may_be_fed_in_either_order(desk):
    table = pa.Table.from_pylist(trip(0, 99))
    desk.send(arrow_message(table.slice(50), stream="later", end=True))
    desk.send(arrow_message(table.slice(0, 50), stream="earlier", end=True))
    assert desk.stored() == expected(table)


def test_segment_topics_go_on_after_a_pause(open_desk):
    desk = open_desk(every_s=10)
    desk.send(trip(0, 65), stopping=True)
    desk.send(trip(66, 75))
    assert desk.retained()["streamsvc/r/segments/x"]["end_s"] == 70


def test_a_repeat_after_the_end_opens_nothing(desk):
    desk.send(trip(0, 70), END)
    desk.send(sample(70))
    assert desk.status()["state"] == "ended"
    assert desk.announced() == [(0, "closed"), (60, "closed")]


def test_ended_sources_make_room_and_free_their_vehicles(open_desk):
    desk = open_desk(max_sources=3)
    desk.send(trip(0, 5, "parked"), source="silent")
    trips = [trip(100 * number, 100 * number + 50, f"v{number}") for number in range(20)]
    for number, samples in enumerate(trips):
        desk.send(samples, END, source=number)
        if number == 10:
            desk.restart()
    assert desk.status()["samples"]["accepted"] == 6 + 20 * 51
    assert desk.status()["vehicles"] < 8
