"""Hot emissions in g/km from the average speed (Artemis report, section 3.5, and 3.7 for vans)."""

from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from streamsvc_models.errors import ModelError
from streamsvc_models.factors import gradient
from streamsvc_models.factors.estimate import Estimate, checked, class_among, unknown
from streamsvc_models.factors.tables import Array, CarRows, Row, cars_of, numbers, table

FIRST_SET_KM_H = (5, 135)  # section 3.5.1; some denominators reach zero just above
SECOND_SET_KM_H = (7, 125)  # the slowest and the fastest reference test pattern
VAN_KM_H = (7, 120)  # the report states no limits; its worked example spans these
USUAL_LOAD_PCT = 10  # of a van. Our assumption: a driver and some tools
CARBON_TOLERANCE = 0.2  # ours: beyond it the user is told that fuel and CO2 contradict each other


def class_names(function_set: int) -> tuple[str, ...]:
    if function_set not in (1, 2):
        raise ModelError(f"the set of average-speed functions is 1 or 2, not {function_set}")
    return (*cars_of("speed_ranges" if function_set == 1 else "speed_curves"), *van_rows())


def average_speed(
    class_name: str,
    speed_km_h: ArrayLike,
    *,
    function_set: int = 2,
    grade_pct: ArrayLike = 0,
    road: str | None = None,
    occupied: bool = False,
    load_pct: ArrayLike | None = None,
    technology: str | None = None,
) -> Estimate:
    """A car by one of the two sets, or a van, with the corrections that the class has."""
    if class_name not in class_names(function_set):
        raise unknown("class", class_name, class_names(function_set), " in this model")
    speed = checked(speed_km_h, "speed", 0)
    if class_name in van_rows():
        if technology:
            raise ModelError("a technology applies to cars only")
        estimate = van(class_name, speed, USUAL_LOAD_PCT if load_pct is None else load_pct)
    elif load_pct is not None:
        raise ModelError("a load in per cent applies to vans only; a car can be taken as occupied")
    else:
        estimate = (first_set if function_set == 1 else second_set)(class_name, speed, technology)
    return gradient.correct(estimate, class_name, road or gradient.road_at(speed), grade_pct, occupied)


def first_set(class_name: str, speed_km_h: ArrayLike, technology: str | None = None) -> Estimate:
    """Fitted to means over speed ranges of 10 km/h, at the mileages of the cars tested (Annex 20)."""
    car, estimate = CarRows("speed_ranges", class_name, technology), Estimate()
    speed = estimate.clamp(checked(speed_km_h, "speed", 0), *FIRST_SET_KM_H, "an average speed", "km/h")
    estimate.amounts = {pollutant: _rational(row, speed) for pollutant, row in car.rows.items()}
    return car.complete(estimate)


def second_set(class_name: str, speed_km_h: ArrayLike, technology: str | None = None) -> Estimate:
    """Fitted to the reference test patterns, at 50,000 km, 23 °C and 10.71 g/kg humidity (Annex 21)."""
    car, estimate = CarRows("speed_curves", class_name, technology), Estimate()
    speed = estimate.clamp(checked(speed_km_h, "speed", 0), *SECOND_SET_KM_H, "an average speed", "km/h")
    estimate.amounts = {pollutant: _curve(row, speed) for pollutant, row in car.rows.items()}
    return car.complete(estimate)


def _rational(row: Row, speed_km_h: Array) -> Array:
    a, b, c, d, e, f = (float(row[letter]) for letter in "abcdef")
    return polyval(speed_km_h, (a, c, e)) / polyval(speed_km_h, (1, b, d)) + f / speed_km_h


def _curve(row: Row, speed_km_h: Array) -> Array:
    a = numbers(row["a"])
    if row["shape"] == "power":
        return a[0] * speed_km_h ** a[1]
    return np.asarray(polyval(speed_km_h / 100, a), dtype=float)


@cache
def van_rows() -> dict[str, list[Row]]:
    """By class name. A name without a size is the medium one."""
    vans: dict[str, list[Row]] = {}
    for row in table("vans"):
        vans.setdefault(f"van-{row['fuel']}-{row['stage']}-{row['size']}", []).append(row)
    return vans | {name.removesuffix("-medium"): rows for name, rows in vans.items()}


def van(class_name: str, speed_km_h: ArrayLike, load_pct: ArrayLike = USUAL_LOAD_PCT) -> Estimate:
    """The load is in per cent of the empty mass."""
    rows, estimate = class_among(class_name, van_rows()), Estimate()
    speed = estimate.clamp(checked(speed_km_h, "speed", 0), *VAN_KM_H, "a van's average speed", "km/h")
    speed, load = np.broadcast_arrays(speed, checked(load_pct, "load", 0))
    estimate.amounts = {row["pollutant"]: _equation(row, speed, load, estimate) for row in rows}

    balanced = Estimate({name: amount for name, amount in estimate.amounts.items() if name != "co2"})
    balanced.balance_carbon(rows[0]["fuel"])
    if np.any(abs(estimate.amounts["co2"] / balanced.amounts["co2"] - 1) > CARBON_TOLERANCE):
        estimate.note(
            f"the report fitted fuel and CO2 of {class_name} separately, and here they differ "
            f"by more than {CARBON_TOLERANCE:.0%} in carbon"
        )
    return estimate


def _equation(row: Row, speed_km_h: Array, load_pct: Array, estimate: Estimate) -> Array:
    if row["load_pct"]:
        lightest, heaviest = numbers(row["load_pct"])
        load_pct = estimate.clamp(load_pct, lightest, heaviest, "a van's load", "%")
    terms = [polyval(speed_km_h, numbers(row[term] or "0")) for term in "cba"]
    return np.maximum(polyval(load_pct, terms, tensor=False), float(row["floor"] or 0))
