"""Hot emissions in g/km from the statistics of a speed trace (Artemis report, section 3.3 and Annex 13)."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.estimate import Estimate, checked, numbers, rows_where
from streamsvc_models.physics.resampling import even_speeds
from streamsvc_models.runtime.records import Floats

CLASSES = ("car-petrol-euro3", "car-petrol-euro3-medium")  # the only coefficients that the report prints

# The extremes of the cycles that were fitted (Annex 5).
LONGEST_S = 1426
TOP_SPEED_KM_H = 150.4
# Our assumptions, since the report omits these figures. Artemis urban stands for 260 s, and Artemis
# motorway has 9.4 m²/s³.
MOST_STANDING_S = 300
SHORTEST_M = 400
MOST_SPEED_ACCEL_M2_S3 = 15
STANDING_KM_H = 0.5  # instruments at rest do not read 0
LEAST_CELL_SHARE = 0.001  # stands in for an empty cell: about one second of a test cycle

LONGEST_TRACE_S = 10_000_000

# The intercept; then mean running speed, its square and cube, standing and running time, mean positive
# speed × acceleration, and 1 / distance; and last the root mean square error.
_MODEL_1 = {
    "co": (-4.44416, 0.00557634, 5.54e-5, 4.95e-7, 0.00165646, 0.000397725, 0.131082, 14.4737, 1.29265),
    "co2": (4.85823, -0.00208098, 3.74e-6, 1.18e-7, 0.00261577, -6.25e-5, 0.0288376, 415.968, 0.149323),
    "hc": (-6.02932, -0.00149716, 3.37e-5, 4.71e-7, 0.00635325, 0.000138576, 0.126196, 803.349, 0.986016),
    "nox": (-4.22443, -0.00339366, 2.11e-6, 1.47e-7, 0.00539048, 0.000227761, 0.0645522, 461.662, 0.971086),
}
# The intercept and the root mean square error. The 42 coefficients between are in a table.
_MODEL_2 = {
    "co": (-2.69653, 1.27928),
    "co2": (5.33001, 0.136814),
    "hc": (-4.34117, 0.97709),
    "nox": (-3.84669, 0.952002),
}
_SPEED_EDGES_KM_H = (20, 40, 60, 80, 100)
_ACCEL_EDGES_M_S2 = (-1.4, -0.6, -0.2, 0.2, 0.6, 1.0)


def kinematic(time_s: ArrayLike, speed_km_h: ArrayLike, model: int = 1) -> Estimate:
    """One trip of a medium Euro 3 petrol car. It is resampled to 1 Hz."""
    check_model(model)
    estimate, speeds = Estimate(), each_second(time_s, speed_km_h)
    if not has_motion(speeds):
        raise ModelError("a kinematic model needs a trip of at least one second in which the vehicle moves")
    speeds = estimate.clamp(speeds, 0, TOP_SPEED_KM_H, "a speed", "km/h")
    estimate.amounts = _by_pieces(speeds, estimate) if model == 1 else _model_2(speeds)
    estimate.balance_carbon("petrol")
    return estimate


def check_model(model: int) -> None:
    if model not in (1, 2):
        raise ModelError("the kinematic model is 1 or 2; the report omits the scaling that model 3 needs")


def has_motion(speed_km_h: Floats) -> bool:
    return bool(np.any(speed_km_h[1:] > STANDING_KM_H))


def each_second(time_s: ArrayLike, speed_km_h: ArrayLike) -> Floats:
    times, speeds = checked(time_s, "time"), checked(speed_km_h, "speed", 0)
    if times.ndim != 1 or times.shape != speeds.shape or len(times) < 2:
        raise ModelError("time and speed must be two sequences of the same length, at least 2")
    if np.any(np.diff(times) <= 0) or times[-1] - times[0] > LONGEST_TRACE_S:
        raise ModelError(f"time must increase, over at most {LONGEST_TRACE_S:,} s")
    return even_speeds(times - times[0], speeds)[1]


def _distance_m(speeds_km_h: Floats) -> float:
    return float(np.trapezoid(speeds_km_h)) / 3.6


def _by_pieces(speeds_km_h: Floats, estimate: Estimate) -> dict[str, Floats]:
    """Model 1 has durations in its exponent: taken whole, three equal laps would emit four times as much
    per km as one. So a long trip is cut into equal pieces that are no longer than a test cycle.
    """
    seconds, standing_s = len(speeds_km_h) - 1, np.count_nonzero(speeds_km_h[1:] <= STANDING_KM_H)
    count = math.ceil(max(seconds / LONGEST_S, standing_s / MOST_STANDING_S))
    if count > 1:
        estimate.note(f"a trip over {LONGEST_S} s, or {MOST_STANDING_S} s of standing, was cut into pieces")
    cuts = np.linspace(0, seconds, count + 1).round().astype(int)
    pieces = [piece for i in range(count) if has_motion(piece := speeds_km_h[cuts[i] : cuts[i + 1] + 1])]
    if len(pieces) < count:
        estimate.note("a piece of a trip in which the vehicle only stood was left out")
    terms = np.array([_terms(piece, estimate) for piece in pieces])
    distances_m = [_distance_m(piece) for piece in pieces]
    return {
        pollutant: np.average(np.exp(terms @ coefficients + error**2 / 2), weights=distances_m)
        for pollutant, (*coefficients, error) in _MODEL_1.items()
    }


def _terms(speeds_km_h: Floats, estimate: Estimate) -> tuple[float, ...]:
    speed, accel_m_s2 = speeds_km_h[1:], np.diff(speeds_km_h) / 3.6
    running = speed > STANDING_KM_H
    pulling = (speed / 3.6 * accel_m_s2)[running & (accel_m_s2 > 0)]
    speed_accel = pulling.mean() if len(pulling) else 0
    distance_m = _distance_m(speeds_km_h)
    if distance_m < SHORTEST_M:
        estimate.note(f"a trip shorter than {SHORTEST_M} m has the g/km of one that long")
    return (
        1,
        *(float(np.mean(speed[running] ** power)) for power in (1, 2, 3)),
        float(estimate.clamp(float(np.sum(~running)), 0, MOST_STANDING_S, "a standing time", "s")),
        float(np.sum(running)),
        float(estimate.clamp(speed_accel, 0, MOST_SPEED_ACCEL_M2_S3, "mean speed × acceleration", "m²/s³")),
        1 / max(distance_m, SHORTEST_M),
    )


@cache
def _cell_coefficients(pollutant: str) -> Floats:
    return np.array([numbers(row["coefficients"]) for row in rows_where("kinematic", pollutant=pollutant)])


def _model_2(speeds_km_h: Floats) -> dict[str, Floats]:
    seconds = np.zeros((len(_SPEED_EDGES_KM_H) + 1, len(_ACCEL_EDGES_M_S2) + 1))
    speed_class = np.searchsorted(_SPEED_EDGES_KM_H, speeds_km_h[1:])
    np.add.at(seconds, (speed_class, np.searchsorted(_ACCEL_EDGES_M_S2, np.diff(speeds_km_h) / 3.6)), 1)
    logs = np.log(np.maximum(seconds / seconds.sum(), LEAST_CELL_SHARE))
    centred = logs - logs.mean()
    return {
        pollutant: np.exp(intercept + np.vdot(_cell_coefficients(pollutant), centred) + error**2 / 2)
        for pollutant, (intercept, error) in _MODEL_2.items()
    }
