"""Gradient and load factors of cars (Artemis report, section 3.10), for models without that physics."""

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.estimate import Estimate, checked, class_among, unknown
from streamsvc_models.factors.tables import cars_of, numbers, rows_where

STEEPEST_PCT = {"urban": 6, "rural": 10, "motorway": 6}
ROADS = tuple(STEEPEST_PCT)
ROAD_EDGES_KM_H = (37, 96)  # our assumption: midway between the reference test patterns of two kinds of road

# Table 22: 1.5 occupants instead of the driver alone, on each of ROADS.
_OCCUPIED = {
    "diesel": {"fuel": (1.014, 1.006, 0.993), "nox": (1.112, 1.086, 1.016), "pm": (0.951, 0.886, 1.011)},
    "petrol": {"fuel": (1.026, 1.010, 1.039)},
}


def road_at(speed_km_h: ArrayLike) -> np.ndarray:
    """The kind of road that an average speed suggests."""
    return np.array(ROADS)[np.searchsorted(ROAD_EDGES_KM_H, speed_km_h)]


def has_factors(class_name: str) -> bool:
    return class_name in cars_of("gradient")


def gradient_factors(
    class_name: str, road: ArrayLike, grade_pct: ArrayLike = 0, occupied: bool = False
) -> Estimate:
    """Multiples of the emission on the level with the driver alone. CO2 follows fuel."""
    car, estimate = class_among(class_name, cars_of("gradient")), Estimate()
    _check_roads(road)
    roads, grade = np.broadcast_arrays(road, checked(grade_pct, "grade"))
    for index, (name, steepest) in enumerate(STEEPEST_PCT.items()):
        here = roads == name
        held = estimate.clamp(grade[here], -steepest, steepest, f"a grade on {name} roads", "%")
        for row in rows_where("gradient", fuel=car.fuel, stage=min(car.stage, "euro4"), road=name):
            factors = np.interp(held, range(-steepest, steepest + 1, 2), numbers(row["factors"]))
            if occupied and row["pollutant"] in _OCCUPIED[car.fuel]:
                factors *= _OCCUPIED[car.fuel][row["pollutant"]][index]
            estimate.amounts.setdefault(row["pollutant"], np.empty(grade.shape))[here] = factors
    estimate.amounts["co2"] = estimate.amounts["fuel"]
    return estimate


def correct(
    estimate: Estimate, class_name: str, road: ArrayLike, grade_pct: ArrayLike, occupied: bool
) -> Estimate:
    """Turn emissions on the level with the driver alone into those at this grade and load."""
    _check_roads(road)
    sloped = checked(grade_pct, "grade").any()
    if sloped or occupied:
        if not has_factors(class_name):
            raise ModelError(f"gradient and load factors exist for petrol and diesel cars, not {class_name}")
        factors = gradient_factors(class_name, road, grade_pct, occupied)
        estimate.scale(factors.amounts)
        estimate.note(*factors.notes)
        if sloped and estimate.amounts.keys() - factors.amounts.keys():
            estimate.note("PM of petrol cars has no gradient factor, and stays as on the level")
    return estimate


def _check_roads(road: ArrayLike) -> None:
    roads = np.asarray(road, dtype=str)
    if len(strange := roads[~np.isin(roads, ROADS)]):
        raise unknown("road", strange[0], ROADS)
