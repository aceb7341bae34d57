"""Conformity of production for CO2 (Directive 93/116/EC, Annex I, 9). Formulas and signs are restored."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from streamsvc_models.errors import ModelError

FEWEST, MOST = 3, 32
FIXED_RUN_IN = 0.92  # the evolution coefficient of 9.1.1.2.3

# Thresholds to accept and to reject, for 3 to 32 vehicles: tables I/-/9.2.5 and I/-/9.3.5.
_KNOWN_DEVIATION = (
    (3.327, -4.724), (3.261, -4.79), (3.195, -4.856), (3.129, -4.922), (3.063, -4.988),
    (2.997, -5.054), (2.931, -5.12), (2.865, -5.185), (2.799, -5.251), (2.733, -5.317),
    (2.667, -5.383), (2.601, -5.449), (2.535, -5.515), (2.469, -5.581), (2.403, -5.647),
    (2.337, -5.713), (2.271, -5.779), (2.205, -5.845), (2.139, -5.911), (2.073, -5.977),
    (2.007, -6.043), (1.941, -6.109), (1.875, -6.175), (1.809, -6.241), (1.743, -6.307),
    (1.677, -6.373), (1.611, -6.439), (1.545, -6.505), (1.479, -6.571), (-2.112, -2.112),
)  # fmt: skip
_UNKNOWN_DEVIATION = (
    (-0.80381, 16.64743), (-0.76339, 7.68627), (-0.72982, 4.67136), (-0.69962, 3.25573), (-0.67129, 2.45431),
    (-0.64406, 1.94369), (-0.6175, 1.59105), (-0.59135, 1.33295), (-0.56542, 1.13566), (-0.5396, 0.9797),
    (-0.51379, 0.85307), (-0.48791, 0.74801), (-0.46191, 0.65928), (-0.43573, 0.58321), (-0.40933, 0.51718),
    (-0.38266, 0.45922), (-0.3557, 0.40788), (-0.3284, 0.36203), (-0.30072, 0.32078), (-0.27263, 0.28343),
    (-0.2441, 0.24943), (-0.21509, 0.21831), (-0.18557, 0.1897), (-0.1555, 0.16328), (-0.12483, 0.1388),
    (-0.09354, 0.11603), (-0.06159, 0.0948), (-0.02892, 0.07493), (0.00449, 0.05629), (0.03876, 0.03876),
)  # fmt: skip

Decision = Literal["accept", "reject", "continue"]


class Step(NamedTuple):
    vehicles: int
    statistic: float
    accept_at: float
    reject_at: float
    decision: Decision


def thresholds(*, known: bool) -> Sequence[tuple[float, float]]:
    return _KNOWN_DEVIATION if known else _UNKNOWN_DEVIATION


def steps(approved_g_km: float, measured_g_km: Sequence[float], deviation: float | None = None) -> list[Step]:
    """A step for each vehicle from the third, until one decides. `deviation` is that of ln CO2, if known."""
    if not FEWEST <= len(measured_g_km) <= MOST:
        raise ModelError(f"the conformity test takes {FEWEST} to {MOST} vehicles, not {len(measured_g_km)}")
    excesses = [math.log(value / approved_g_km) for value in measured_g_km]
    taken = []
    for count in range(FEWEST, len(excesses) + 1):
        sample = excesses[:count]
        taken.append(_unknown_deviation(sample) if deviation is None else _known_deviation(sample, deviation))
        if taken[-1].decision != "continue":
            break
    return taken


def _known_deviation(excesses: list[float], deviation: float) -> Step:
    accept, reject = _KNOWN_DEVIATION[len(excesses) - FEWEST]
    statistic = -sum(excesses) / deviation
    return Step(len(excesses), statistic, accept, reject, _decision(statistic > accept, statistic < reject))


def _unknown_deviation(excesses: list[float]) -> Step:
    accept, reject = _UNKNOWN_DEVIATION[len(excesses) - FEWEST]
    mean = sum(excesses) / len(excesses)
    if min(excesses) == max(excesses):  # as whole grams easily are
        statistic = math.copysign(math.inf, mean) if mean else 0.0
    else:
        statistic = mean / math.sqrt(sum((excess - mean) ** 2 for excess in excesses) / len(excesses))
    return Step(len(excesses), statistic, accept, reject, _decision(statistic <= accept, statistic >= reject))


def _decision(accepted: bool, rejected: bool) -> Decision:
    return "accept" if accepted else "reject" if rejected else "continue"
