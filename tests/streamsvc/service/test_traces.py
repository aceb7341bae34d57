"""The latest samples of single vehicles."""

import pytest

from streamsvc.service.traces import MOST_ROWS, column_of
from tests.streamsvc.service.harness import trip

GOOD = {"engine_rpm": 1500, "torque_nm": 80, "manifold_kpa": 60, "coolant_c": 85, "co2_g_s": 2, "pn_1_s": 1e9}


def traces(desk):
    return desk.processor.on_run("r", lambda run: run.durable.monitor.traces)[0]


def times_s(trace):
    return trace.rows()["time_s"].to_pylist()


def test_a_reading_that_is_ignored_is_told_apart_in_every_channel(desk):
    codes = {"engine_rpm": 99_999, "torque_nm": 99_999, "manifold_kpa": -1, "coolant_c": 215, "co2_g_s": 9999}
    desk.send(trip(0, 4, **GOOD) + trip(5, 6, **GOOD | codes) + trip(7, 7, **GOOD, speed_m_s=999))
    trace = traces(desk)["a"]
    assert trace.ignored == {name: (code, 6, 2) for name, code in codes.items()} | {"speed_m_s": (999, 7, 1)}
    for name, value in GOOD.items():
        last = None if name in codes else value
        assert trace.rows()[column_of(name)].to_pylist() == [value] * 5 + [last] * 2


def test_a_reading_that_repair_drops_is_ignored_too(desk):
    desk.send(trip(0, 4, **GOOD) + trip(5, 5, **GOOD | {"engine_rpm": 16_383.75}))  # OBD's "no value"
    assert set(traces(desk)["a"].ignored) == {"engine_rpm", "torque_nm", "manifold_kpa"}


@pytest.mark.parametrize(("step_s", "gaps_s"), [(1, [(20, 24), (40, 100)]), (4, [(40, 100)])])
def test_a_gap_is_longer_than_three_usual_steps(desk, step_s, gaps_s):
    desk.send([each for part in (trip(0, 20), trip(24, 40), trip(100, 120)) for each in part[::step_s]])
    assert traces(desk)["a"].gaps_s() == gaps_s


def test_a_channel_lapses_by_its_own_rhythm_and_for_longer_than_the_rows_last(desk):
    slow = [each | ({} if each["time_s"] % 10 else {"coolant_c": 85}) for each in trip(0, 69)]
    desk.send([each | {"co2_g_s": 2 if each["time_s"] < 60 else None, "nox_g_s": None} for each in slow])
    assert traces(desk)["a"].lapses_s() == {"co2_g_s": 59}
    desk.send(trip(70, 3099), trip(3100, 3110, speed_m_s=None))
    assert traces(desk)["a"].lapses_s() == {"co2_g_s": 59, "coolant_c": 60, "speed_m_s": 3099}


def test_no_vehicle_crowds_out_another(desk):
    plain = [sample for number in range(30) for sample in trip(0, 1, f"plain {number}")]
    desk.send(plain + trip(0, 9, "early", **GOOD) + trip(0, 3100, "long", co2_g_s=1))
    assert {name: times_s(trace) for name, trace in traces(desk).items()} == {
        "early": list(range(10)),
        "long": list(range(3101 - MOST_ROWS, 3101)),
    }


def test_one_without_instruments_is_followed_only_while_it_drives_alone(desk):
    desk.send(trip(0, 9))
    assert list(traces(desk)) == ["a"]
    desk.send(trip(10, 19) + trip(10, 19, "b"))
    assert not traces(desk)


def test_a_clock_that_begins_anew_begins_a_new_trace(desk):
    desk.send(trip(5000, 5000, **GOOD))  # before the device has set its clock
    before = traces(desk)["a"].uid
    desk.send_each([trip(first_s, first_s + 99, **GOOD) for first_s in (0, 100, 200)])
    trace = traces(desk)["a"]
    assert (trace.uid != before, times_s(trace)[-1], trace.gaps_s()) == (True, 299, [])
