"""The report prints no example, so the models meet plain sums and its measured pattern factors."""

import csv
import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.estimate import rows_where
from streamsvc_models.factors.kinematic import kinematic
from tests import needs

# Away from the edges of the classes: 40 s at rest, up to 110 km/h at 0.76 m/s², and down at 1.53 m/s².
HILL_KM_H = np.interp(np.arange(301), [0, 40, 80, 280, 300], [0, 0, 110, 110, 0]) * 0.999


def g_km(speeds_km_h, model=1):
    return kinematic(np.arange(len(speeds_km_h)), speeds_km_h, model)


def cycle(name):
    with needs.shared("data/cycles/european-cycles.csv").open(encoding="utf-8-sig") as file:
        return np.array([float(row[name]) for row in csv.DictReader(file, delimiter=";") if row[name]])


def test_ten_minutes_at_100_km_h():
    amounts = g_km([100] * 601).amounts
    assert amounts["co2"] == pytest.approx(122.0, abs=0.05)
    assert [amounts[name] for name in ("co", "hc", "nox")] == pytest.approx(
        [0.1716, 0.0086, 0.0233], abs=5e-5
    )


def test_model_1_against_its_printed_equation():
    seconds = [(v, (v - before) / 3.6) for before, v in pairwise(HILL_KM_H)]
    running = [v for v, _ in seconds if v > 0]
    mv, mv2, mv3 = (sum(v**power for v in running) / len(running) for power in (1, 2, 3))
    pulling = [v / 3.6 * a for v, a in seconds if v > 0 and a > 0]
    exponent = (
        4.85823 - 0.00208098 * mv + 3.74e-6 * mv2 + 1.18e-7 * mv3 + 0.00261577 * (300 - len(running))
        - 6.25e-5 * len(running) + 0.0288376 * sum(pulling) / len(pulling) + 415.968 / (sum(running) / 3.6)
    )  # fmt: skip
    assert g_km(HILL_KM_H).amounts["co2"] == pytest.approx(math.exp(exponent + 0.149323**2 / 2))


def test_model_2_against_plain_counting():
    cells = Counter(
        (
            sum(v > edge for edge in (20, 40, 60, 80, 100)),
            sum((v - before) / 3.6 > edge for edge in (-1.4, -0.6, -0.2, 0.2, 0.6, 1.0)),
        )
        for before, v in pairwise(HILL_KM_H)
    )
    shares = {(i, j): max(cells[i, j] / 300, 0.001) for i in range(6) for j in range(7)}
    geometric_mean = math.prod(shares.values()) ** (1 / 42)
    b = [
        [float(word) for word in row["coefficients"].split()]
        for row in rows_where("kinematic", pollutant="co")
    ]
    assert (b[0][0], b[4][4], b[4][5], b[5][0], b[5][1]) == (
        -0.0194603,
        -0.0402573,
        0.040295,
        -0.116826,
        0.0501926,
    )
    exponent = sum(b[i][j] * math.log(share / geometric_mean) for (i, j), share in shares.items())
    assert g_km(HILL_KM_H, 2).amounts["co"] == pytest.approx(math.exp(-2.69653 + exponent + 1.27928**2 / 2))


@pytest.mark.parametrize("model", [1, 2])
@pytest.mark.parametrize(
    ("name", "first_s", "last_s", "annex_17_co2"),
    [("CADC Urban", 72, 992, 280), ("CADC Road", 101, 962, 172), ("CADC Motorway", 176, 911, 200)],
)
def test_co2_on_the_artemis_cycles_is_near_the_measured_patterns(model, name, first_s, last_s, annex_17_co2):
    estimate = g_km(cycle(name)[first_s : last_s + 1], model)
    assert estimate.amounts["co2"] == pytest.approx(annex_17_co2, rel=0.2)
    assert estimate.notes == []


def test_the_parts_of_the_nedc():
    nedc = cycle("NEDC")
    assert g_km(nedc[:196]).amounts["co2"] == pytest.approx(244, rel=0.02)
    assert g_km(nedc[780:1181]).amounts["co2"] == pytest.approx(167, rel=0.02)
    assert g_km(nedc[:1181]).amounts["co2"] == pytest.approx(296, rel=0.02)


@pytest.mark.parametrize("model", [1, 2])
def test_three_laps_emit_per_km_what_one_does(model):
    lap = cycle("NEDC")[:1181]
    three = g_km(np.concatenate([lap, lap[1:], lap[1:]]), model)
    assert three.amounts == pytest.approx(g_km(lap, model).amounts)
    assert any("cut into pieces" in note for note in three.notes) == (model == 1)


@pytest.mark.parametrize("model", [1, 2])
def test_the_sampling_rate_and_the_clock_s_origin_change_nothing(model):
    time_s = np.arange(3001) / 10
    fast = kinematic(1.7e9 + time_s, np.interp(time_s, np.arange(301), HILL_KM_H), model)
    assert fast.amounts == pytest.approx(g_km(HILL_KM_H, model).amounts, rel=1e-4)


@pytest.mark.parametrize(
    ("speeds_km_h", "note"),
    [
        ([0, 3, 3, 0], "shorter than 400 m"),
        ([250] * 100, "outside 0 to 150.4 km/h"),
        ([60, 120] * 100, "speed × acceleration outside"),
        ([0] * 5000 + [50] * 100, "only stood was left out"),
        ([0] * 400 + [50] * 500, "standing time outside 0 to 300 s"),
    ],
)
def test_trips_unlike_any_test_cycle_are_held_at_the_limits(speeds_km_h, note):
    estimate = g_km(speeds_km_h)
    assert any(note in told for told in estimate.notes)
    assert 100 < estimate.amounts["co2"] < 500


@pytest.mark.parametrize(
    ("time_s", "speed_km_h", "model", "cause"),
    [
        ([0, 1], [0, 0], 1, "vehicle moves"),
        ([0, 0.5], [9, 9], 2, "at least one second"),
        ([0, 0], [9, 9], 1, "must increase"),
        ([0, 1e12], [9, 9], 1, "at most 10,000,000 s"),
        ([0, 1, 2], [9, 9], 1, "same length"),
        ([], [], 1, "at least 2"),
        ([0, 1], [9, -9], 1, "at least 0"),
        ([0, 1], [9, 9], 3, "scaling that model 3 needs"),
    ],
)
def test_bad_input_names_its_cause(time_s, speed_km_h, model, cause):
    with pytest.raises(ModelError, match=cause):
        kinematic(time_s, speed_km_h, model)
