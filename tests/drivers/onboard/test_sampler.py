import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_drivers.onboard.sampler import DerivedSignals, Reading, Sampler


def sampled(*timed):
    sampler = Sampler()
    rows = [row for time_s, *reading in timed for row in sampler.push(time_s, [Reading(*reading)])]
    return {row.pop("time_s"): row for row in rows + sampler.rest()}


def test_speed_is_taken_at_the_second_and_a_flow_is_the_mean_of_the_second_before():
    rows = sampled((0.2, "fuel_l_h", 2), (0.5, "speed_m_s", 10), (0.9, "fuel_l_h", 4), (1.5, "speed_m_s", 12))
    assert rows == {1: {"speed_m_s": 11, "fuel_l_h": 3}}


def test_a_value_that_stops_coming_is_not_carried_on():
    speeds = [(time_s + 0.5, "speed_m_s", 1) for time_s in range(30)]
    rows = sampled((0.1, "engine_rpm", 800), (0.2, "coolant_c", 80), *speeds)
    assert [second for second, row in rows.items() if "engine_rpm" in row] == [1]
    assert [second for second, row in rows.items() if "coolant_c" in row] == list(range(1, 16))


def test_only_short_gaps_are_bridged():
    rows = sampled(*((time_s, "speed_m_s", time_s) for time_s in (0, 3, 7, 8, 1e9)))
    assert {second: row["speed_m_s"] for second, row in rows.items()} == pytest.approx(
        {second: second for second in (0, 1, 2, 3, 7, 8, 1e9)}
    )


def test_the_lowest_sender_with_a_value_counts():
    rows = sampled(
        (1, "speed_m_s", 7, 9), (1, "speed_m_s", 5, 0), (2, "speed_m_s", math.nan, 0), (2, "speed_m_s", 8, 9)
    )
    assert rows == {1: {"speed_m_s": 5}, 2: {"speed_m_s": 8}}


def test_angles_take_the_short_way_round():
    rows = sampled((0.5, "lon", 179), (0.5, "heading_deg", 350), (1.5, "lon", -177), (1.5, "heading_deg", 30))
    assert rows == {1: {"lon": -179, "heading_deg": 10}}


def test_a_clock_that_is_set_back_starts_afresh():
    assert list(sampled(*((time_s, "speed_m_s", 1) for time_s in (100, 101, 20, 21)))) == [100, 101, 20, 21]


@given(st.lists(st.tuples(st.integers(1, 2900), st.integers(0, 50)), min_size=2, max_size=60))
def test_speeds_equal_plain_interpolation(steps):
    times_s, speeds = np.cumsum([step_ms for step_ms, _ in steps]) / 1000, [speed for _, speed in steps]
    rows = sampled(*((time_s, "speed_m_s", speed) for time_s, speed in zip(times_s, speeds, strict=True)))
    seconds = np.arange(math.ceil(times_s[0]), math.floor(times_s[-1]) + 1)
    assert list(rows) == list(seconds)
    assert [row["speed_m_s"] for row in rows.values()] == pytest.approx(np.interp(seconds, times_s, speeds))


def test_brake_torque_is_indicated_less_friction_and_needs_the_reference():
    engine = DerivedSignals([])
    assert "torque_nm" not in engine.complete({"torque_pct": 50, "friction_pct": 10})
    assert engine.complete({"torque_pct": 50, "friction_pct": 10, "reference_nm": 2000})["torque_nm"] == 800
    assert engine.complete({"torque_pct": 0, "friction_pct": 10})["torque_nm"] == -200


def test_torque_at_idle_stands_in_for_a_friction_that_is_not_sent():
    engine = DerivedSignals(notes := [])
    idling = {"speed_m_s": 0, "engine_rpm": 800, "torque_pct": 8, "reference_nm": 300}
    assert engine.complete(idling)["torque_nm"] == 0
    assert engine.complete({"speed_m_s": 20, "torque_pct": 58})["torque_nm"] == 150
    assert len(notes) == 1


@pytest.mark.parametrize("flow", [{"exhaust_g_s": 100}, {"air_g_s": 97, "fuel_g_s": 3}])
def test_nox_mass_agrees_with_the_u_value_of_gtr_4(flow):
    nox_g_s = DerivedSignals([]).complete({"nox_ppm": 500, **flow})["nox_g_s"]
    assert nox_g_s == pytest.approx(0.001586 * 500 * 0.1, rel=0.003)


@pytest.mark.parametrize(("mass_kg", "kept"), [(0, False), (40_000, True), (642_000, False)])
def test_a_mass_that_cannot_be_does_not_cost_the_sample(mass_kg, kept):
    assert ("mass_kg" in DerivedSignals([]).complete({"mass_kg": mass_kg})) == kept
