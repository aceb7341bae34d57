"""Expected values are printed in Annexes 16, 17 and 19 of the Artemis report, or summed from them by hand."""

from collections import Counter

import numpy as np
import pytest

from streamsvc_models.errors import ModelError
from streamsvc_models.factors import hot
from streamsvc_models.factors.estimate import table
from streamsvc_models.factors.hot import pattern_factors, patterns, weighted, weights_of


@pytest.mark.parametrize(
    ("name", "pattern", "pollutant", "g_km"),
    [
        ("car-diesel-euro0", 1, "co", 0.898),
        ("car-petrol-euro0", 7, "co", 49.482),
        ("car-petrol-euro4", 15, "hc", 0.010),
        ("car-diesel-euro3", 3, "nox", 1.744),
        ("car-diesel-euro4", 12, "pm", 0.135),
        ("car-petrol-euro2-all", 7, "co2", 460),
        ("car-diesel-euro2-large", 3, "co2", 423),
        ("car-diesel-euro4-small", 15, "co2", 172),
        ("car-petrol-euro1", 2, "co2", 397),
        ("car-petrol-euro4-large", 3, "co2", 675),
    ],
)
def test_printed_pattern_factors(name, pattern, pollutant, g_km):
    assert weighted(name, weights_of(f"pattern-{pattern}")).amounts[pollutant] == g_km


def test_the_patterns_have_the_speeds_of_annex_17():
    printed = [17, 12, 9, 22, 32, 43, 7, 88, 66, 79, 58, 125, 119, 104, 115]
    assert [pattern.speed_km_h for pattern in patterns()] == pytest.approx(printed, abs=0.5)


def test_the_european_situation():
    european = weights_of("european")
    assert weighted("car-petrol-euro3-all", european).amounts["co2"] == pytest.approx(200.436)
    assert weighted("car-diesel-euro3", european).amounts["nox"] == pytest.approx(0.85361, abs=5e-6)


def test_the_european_situation_is_the_printed_blend_of_the_three_kinds_of_road():
    blend = 0.292 * weights_of("urban") + 0.449 * weights_of("rural") + 0.259 * weights_of("motorway")
    assert weights_of("european") == pytest.approx(blend, abs=0.0005)


def test_the_94_situations_keep_their_printed_weights():
    sums = Counter(round(weights_of(row["name"]).sum(), 3) for row in table("situations"))
    assert sums == {1: 81, 1.01: 11, 1.005: 1, 0.998: 1}
    assert len(hot.situations()) == 94 + 15


def test_a_situation_s_speed_is_its_distance_over_its_time():
    hours_per_km = 0.25 / 16.9 + 0.75 / 11.7
    speed_km_h = hot.mean_speed_km_h(weights_of("urban-access-30-saturated"))
    assert speed_km_h == pytest.approx(1 / hours_per_km)


def test_each_pattern_of_a_situation_takes_the_gradient_factor_of_its_road():
    nox = 0.292 * 0.970 * 1.404 + 0.449 * 0.664 * 1.481 + (0.171 * 1.187 + 0.088 * 0.787) * 1.715
    assert weighted("car-diesel-euro3", weights_of("european"), 2).amounts["nox"] == pytest.approx(nox)


def test_only_the_roads_of_the_situation_limit_its_grade():
    assert weighted("car-diesel-euro3", weights_of("rural"), 9).notes == []
    assert "urban roads outside -6 to 6" in weighted("car-diesel-euro3", weights_of("urban"), 9).notes[0]


def test_the_odd_printed_value_is_kept_and_pointed_out():
    assert pattern_factors("car-diesel-euro1").amounts["co"][7] == 3.469
    assert "pattern 8" in weighted("car-diesel-euro1", weights_of("rural-trunk-90-free")).notes[0]
    assert weighted("car-diesel-euro1", weights_of("urban")).notes == []


def test_each_pattern_is_nearest_to_itself_and_stops_tell_two_slow_ones_apart():
    speeds = np.array([(pattern.speed_km_h, pattern.running_km_h) for pattern in patterns()]).T
    np.testing.assert_equal(hot.nearest_pattern_weights(*speeds), np.eye(15))
    nearest = hot.nearest_pattern_weights(np.array([10, 10, 0]), np.array([22, 13, 0]))
    assert list(nearest.argmax(axis=1) + 1) == [3, 2, 7]


def test_an_unknown_situation_gets_the_nearest_names():
    with pytest.raises(ModelError, match="nearest are urban-primary-50-heavy"):
        weights_of("urban-primary-50-hevy")
