"""What one start of a car emits beyond its hot emissions, in grams (Artemis report, section 3.12.3)."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from streamsvc_models.factors.estimate import CarRows, Estimate, Row, checked, numbers, rows_where
from streamsvc_models.runtime.records import Floats

# The report states no limits. These are the ranges over which it tabulates the model (section 3.12.4).
AMBIENT_C = (-25, 35)
SPEED_KM_H = (5, 75)


def cold_start(
    class_name: str,
    ambient_c: ArrayLike = 20,
    speed_km_h: ArrayLike = 20,
    distance_km: ArrayLike | None = None,
    parked_min: ArrayLike | None = None,
    technology: str | None = None,
) -> Estimate:
    """The speed is the average while the engine is cold.

    Without a distance the trip lasts until the engine is warm. Without a parking time it starts fully cold.
    """
    car, estimate = CarRows("cold_start", class_name, technology), Estimate()
    ambient = estimate.clamp(checked(ambient_c, "temperature"), *AMBIENT_C, "a temperature", "°C")
    speed = estimate.clamp(checked(speed_km_h, "speed", 0), *SPEED_KM_H, "a speed while cold", "km/h")
    for pollutant, row in car.rows.items():
        excess_g = _full_excess_g(row, ambient, speed, estimate)
        if distance_km is not None:
            cold_km = _plane(row["distance_km"], ambient, speed)
            if np.any(cold_km <= 0):
                estimate.note("a cold distance below zero was taken as zero: the whole excess comes at once")
            excess_g = excess_g * _distance_share(row, checked(distance_km, "distance", 0), cold_km)
        if parked_min is not None:
            excess_g = excess_g * _parking_share(row, checked(parked_min, "parking time", 0))
        estimate.amounts[pollutant] = excess_g
    return car.complete(estimate)


def _plane(field: str, ambient_c: Floats, speed_km_h: Floats) -> Floats:
    constant, per_c, per_km_h = numbers(field)
    return constant + per_c * ambient_c + per_km_h * speed_km_h


def _full_excess_g(row: Row, ambient_c: Floats, speed_km_h: Floats, estimate: Estimate) -> Floats:
    excess_g = _plane(row["excess_g"], ambient_c, speed_km_h)
    # Some cold engines really make less NOx: these planes are negative at the speeds that were measured.
    if row["pollutant"] == "nox" and numbers(row["excess_g"])[1] == 0:
        return excess_g
    if np.any(excess_g < 0):
        estimate.note("an excess that the formula makes negative, as in warm weather, was taken as zero")
    return np.maximum(excess_g, 0)


def _distance_share(row: Row, distance_km: Floats, cold_km: Floats) -> Floats:
    """The report's h. It stays at 1 once the engine is warm."""
    shape = float(row["shape"])
    cold_km = np.maximum(cold_km, 1e-9)
    return np.expm1(shape * np.minimum(distance_km, cold_km) / cold_km) / np.expm1(shape)


def _parking_share(row: Row, parked_min: Floats) -> Floats:
    """The report's g: 0 for a hot engine, 1 after twelve hours, and for some pollutants above 1 between."""
    has_catalyst = row["stage"] != "euro0" or row["technology"] == "catalyst"
    engine = "diesel" if row["fuel"] == "diesel" else "catalyst" if has_catalyst else "no-catalyst"
    share = np.ones_like(parked_min)
    for piece in reversed(rows_where("parking", engine=engine, pollutant=row["pollutant"])):
        until_min = float(piece["until_min"])
        on_piece = polyval(np.minimum(parked_min, until_min), numbers(piece["a"]))
        share = np.where(parked_min <= until_min, on_piece, share)
    return np.maximum(share, 0)
