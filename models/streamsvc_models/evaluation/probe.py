"""Invented traffic of all kinds, on which the classes of a mix are compared. Its figures are our assumptions.

It stands for no real place. It only has to visit every state that real and simulated vehicles get into.
"""

import math
from functools import cache

import numpy as np

from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import MEASURED, NO_SOAK_S, STEP, Floats

TRIP_S = 500
_LIMITS_M_S = (14, 8, 14, 28, 11, 14, 22, 14, 17, 38)  # in turn, so that any ten trips have them all
_SOAKS_H = (math.inf, 0.5, math.inf, 1, math.inf, 2.5, 5)
_STEEPEST_PCT = 6


@cache
def warm_trips() -> Record:
    """STEP rows, trip by trip."""
    return started_hot(_trips(70, np.random.RandomState(1)).ravel())  # numpy never changes this generator


@cache
def cold_trips() -> Record:
    """Most are short, since a catalyst lights within a minute. Half of them begin in motion."""
    trips = []
    for number, trip in enumerate(_trips(140, np.random.RandomState(2))):
        trips.append(trip[20 * (number // 10 % 2) :][: TRIP_S if number < 30 else 60])
        trips[-1]["duration_s"][0], trips[-1]["soak_s"][0] = 0, 3600 * _SOAKS_H[number % len(_SOAKS_H)]
    return np.concatenate(trips, dtype=STEP)


def started_hot(steps: Record) -> Record:
    hot = steps.copy()
    hot["soak_s"] = np.where(steps["duration_s"] == 0, NO_SOAK_S, 0)
    return hot


def _trips(count: int, chance: np.random.RandomState) -> Record:
    steps = np.zeros((count, TRIP_S), STEP)
    for name in ("parked_s", *MEASURED):
        steps[name] = math.nan
    steps["slot"], steps["duration_s"][:, 1:] = np.arange(count)[:, None], 1
    steps["speed_m_s"] = _speeds_m_s(np.resize(_LIMITS_M_S, count), chance)
    steps["from_speed_m_s"][:, 1:] = steps["speed_m_s"][:, :-1]
    steepest_pct = _STEEPEST_PCT * chance.rand(count, 1) * (np.arange(count)[:, None] % 3 == 2)
    steps["grade_pct"] = steepest_pct * np.sin(np.arange(TRIP_S) / 30 + 7 * chance.rand(count, 1))
    return steps


def _speeds_m_s(limits_m_s: Floats, chance: np.random.RandomState) -> Floats:
    """Each driver heads for a speed that changes now and then, and dawdles more or less, as in SUMO."""
    count = len(limits_m_s)
    speeds_m_s, stop_shares = np.zeros((count, TRIP_S)), np.where(limits_m_s < 20, 0.4, 0.1)
    accels_m_s2 = 0.7 + 1.9 * chance.rand(count)
    dawdles_m_s2 = 0.65 * accels_m_s2 * chance.rand(count) ** 2
    wanted_m_s, brakes_m_s2 = limits_m_s.astype(float), np.ones(count)
    changes, kind, level, haste, dawdle = chance.rand(TRIP_S - 1, 5, count).swapaxes(0, 1)
    shares = np.select([kind < stop_shares, kind < stop_shares + 0.25], [0, level], 0.85 + 0.25 * level)
    is_changed, wishes_m_s, hastes_m_s2 = changes < 1 / 25, shares * limits_m_s, 0.3 + 3.5 * haste**2
    for second in range(1, TRIP_S):
        wanted_m_s = np.where(is_changed[second - 1], wishes_m_s[second - 1], wanted_m_s)
        brakes_m_s2 = np.where(is_changed[second - 1], hastes_m_s2[second - 1], brakes_m_s2)
        last_m_s = speeds_m_s[:, second - 1]
        gains_m_s = np.clip(wanted_m_s - last_m_s, -brakes_m_s2, accels_m_s2 * 14 / last_m_s.clip(14))
        speeds_m_s[:, second] = (last_m_s + gains_m_s - dawdle[second - 1] * dawdles_m_s2).clip(0)
    return speeds_m_s
