"""Hot emissions of cars in g/km by kind of driving (Artemis report, section 3.4).

The 15 reference test patterns were measured. A traffic situation is a weighted sum of them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.factors import gradient
from streamsvc_models.factors.estimate import Estimate, checked, unknown
from streamsvc_models.factors.tables import Array, CarRows, numbers, table


class Pattern(NamedTuple):
    number: int
    road: str
    speed_km_h: float
    running_km_h: float
    top_km_h: float
    stopped_pct: float
    stops_per_km: float
    positive_accel_m_s2: float


@cache
def patterns() -> tuple[Pattern, ...]:
    rows = (row.values() for row in table("patterns"))
    return tuple(Pattern(int(number), road, *map(float, rest)) for number, road, *rest in rows)


def pattern_factors(class_name: str, technology: str | None = None) -> Estimate:
    """An amount for each of `patterns()`, at 50,000 km, 23 °C and 10.71 g/kg humidity (Annex 17)."""
    car = CarRows("pattern_factors", class_name, technology)
    amounts = {
        pollutant: np.array([row[str(pattern.number)] for pattern in patterns()], float)
        for pollutant, row in car.rows.items()
    }
    return car.complete(Estimate(amounts))


@cache
def situations() -> dict[str, Array]:
    """By name, the weight of each of `patterns()`. A pattern is a situation too."""
    alone = np.eye(len(patterns()))
    weights = {f"pattern-{pattern.number}": alone[pattern.number - 1] for pattern in patterns()}
    for row in table("situations"):
        weights[row["name"]] = numbers(row["weights"]) @ alone[numbers(row["patterns"]).astype(int) - 1]
    return weights


def weights_of(name: str) -> Array:
    if name not in situations():
        raise unknown("traffic situation", name, situations())
    return situations()[name]


def mean_speed_km_h(weights: Array) -> float:
    return float(weights.sum() / (weights / [pattern.speed_km_h for pattern in patterns()]).sum())


def nearest_pattern_weights(speed_km_h: Array, running_km_h: Array) -> Array:
    """All weight on the pattern nearest in the ratios of average and running speed.

    The rule is ours: the report places a speed curve on factorial axes that it does not print.
    """
    own = np.log(np.maximum(np.stack([speed_km_h, running_km_h], axis=-1), 1))
    known = np.log([(pattern.speed_km_h, pattern.running_km_h) for pattern in patterns()])
    return np.eye(len(known))[((own[..., None, :] - known) ** 2).sum(axis=-1).argmin(axis=-1)]


def weighted(
    class_name: str,
    weights: Array,
    grade_pct: ArrayLike = 0,
    occupied: bool = False,
    technology: str | None = None,
) -> Estimate:
    """The weights' last axis runs over the patterns. Each is corrected for its own kind of road."""
    estimate = pattern_factors(class_name, technology)
    # A pattern without weight stays level, so that it causes no note.
    grades = np.where(weights > 0, checked(grade_pct, "grade")[..., None], 0)
    gradient.correct(estimate, class_name, [pattern.road for pattern in patterns()], grades, occupied)
    estimate.amounts = {name: (weights * amount).sum(axis=-1) for name, amount in estimate.amounts.items()}
    if class_name.startswith("car-diesel-euro1") and weights[..., 7].any():
        estimate.note(
            "diesel euro1 CO on pattern 8 is as printed: over ten times that on other rural patterns"
        )
    return estimate
