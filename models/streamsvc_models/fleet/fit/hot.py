"""Fitting a warm engine: first the fuel, through the physics, and then each pollutant's map.

Cycle totals cannot decide every number, so each is drawn towards our prior estimate of it.
"""

import numpy as np
from scipy.optimize import least_squares

from streamsvc_models.fleet.building import SHAPE_COUNT, Fitted, Scales, best_scr_efficiency, build
from streamsvc_models.fleet.designs import Design
from streamsvc_models.fleet.fit.course import significant
from streamsvc_models.fleet.fit.published import Published
from streamsvc_models.quantities import FUEL, INDEX, NOX
from streamsvc_models.runtime.records import Floats

POLLUTANTS = ("nox", "co", "hc", "pm")  # those with published factors
PROBE = 1e-3  # a weight so small that no map meets its upper bound

# Our assumptions: how far a published factor lies from a given cycle, and a real vehicle from its design.
POLLUTANT_SCATTER = 0.15
SCALE_SPREADS = {"efficiency": 0.05, "friction": 0.2, "mass": 0.05, "rolling": 0.12, "air": 0.18}
WEIGHT_SPREAD = 1.0
SCR_SHIFTS_K, SCR_SPREAD_K = (-40, -30, -20, -10, 0, 10, 20, 30, 45), 20
# The share of each shape in mixed driving: gas flow, fuel, high torque, high power, pulling from low speed.
DIESEL_SHARES = {
    "nox": (5, 35, 35, 13, 12),
    "co": (40, 30, 10, 5, 15),
    "hc": (60, 30, 4, 2, 4),
    "pm": (15, 40, 20, 10, 15),
}
SPARK_SHARES = {
    "nox": (4, 26, 25, 5, 40),
    "co": (10, 35, 20, 25, 10),
    "hc": (25, 40, 10, 10, 15),
    "pm": (10, 35, 20, 20, 15),
}


def _cases_worth(target: Published) -> float:
    """Other grades and loads on the same cycle share its misfit, so together they count as three cases."""
    roads = len({(case.grade_pct, case.load_pct) for case in target.course.cases})
    return min(1, 3 / roads) ** 0.5


def _fuel_scatter(design: Design, target: Published) -> float:
    """Least for whole cycles that were made for the kind of vehicle that drives them."""
    return 0.07 if design.heavy or target.course.cases[0].part.pattern else 0.035


def fit_scales(design: Design, target: Published) -> Scales:
    course, used = target.course, ~target.course.left_out
    spreads = np.array(list(SCALE_SPREADS.values()))

    def scales(steps: Floats) -> Scales:
        return Scales(**dict(zip(SCALE_SPREADS, np.exp(steps * spreads).round(4).tolist(), strict=True)))

    def misfit(steps: Floats) -> Floats:
        fuel = course.per_km(course.rates(build(design, Fitted(scales=scales(steps))))[:, [FUEL]])[:, 0]
        relative = (fuel - target.g_km["fuel"]) / target.usual_g_km["fuel"]
        return relative[used] * _cases_worth(target) / _fuel_scatter(design, target)

    # Gauss-Newton with wide differences, because gear changes make the misfit rough at a fine scale.
    steps, unit = np.zeros(len(spreads)), np.eye(len(spreads))
    for _ in range(3):
        here = misfit(steps)
        slopes = np.stack([misfit(steps + step) - here for step in unit], axis=1)
        steps -= np.linalg.solve(slopes.T @ slopes + unit, slopes.T @ here + steps)
    return scales(steps)


def fit_maps(design: Design, target: Published, scales: Scales) -> Fitted:
    course = target.course

    def nox_rates(weights: Floats, shift_k: float | None) -> Floats:
        """Without a shift, before any SCR."""
        vehicle = build(
            design,
            Fitted(scales=scales, weights={"nox": (PROBE * weights).tolist()}, scr_shift_k=shift_k or 0),
        )
        if shift_k is None:
            vehicle = vehicle.model_copy(update={"scr_efficiency": None})
        return course.rates(vehicle)[:, [NOX]] / PROBE

    shape_rates = np.hstack([nox_rates(shape, None) for shape in np.eye(SHAPE_COUNT)])
    shares = DIESEL_SHARES if design.fuel == "diesel" else SPARK_SHARES
    weights = {
        name: _fit_weights(course.per_km(shape_rates), target, name, shares[name])[1]
        for name in POLLUTANTS
        if name in target.g_km
    }
    choices = []
    for shift_k in SCR_SHIFTS_K if best_scr_efficiency(design) else ():
        passing = nox_rates(np.eye(SHAPE_COUNT)[0], shift_k) / np.maximum(shape_rates[:, :1], 1e-30)
        cost, nox = _fit_weights(course.per_km(shape_rates * passing), target, "nox", shares["nox"])
        choices.append((cost + (shift_k / SCR_SPREAD_K) ** 2 / 2, shift_k, nox))
    _, shift_k, weights["nox"] = min(choices, default=(0, 0, weights["nox"]))
    return Fitted(source=target.source, scales=scales, weights=weights, scr_shift_k=shift_k)


def _fit_weights(
    shapes_g_km: Floats, target: Published, name: str, shares: tuple[float, ...]
) -> tuple[float, list[float]]:
    """The cost and the weights. Their common level is free, and their proportions have a prior."""
    used = ~target.course.left_out
    usual = target.usual_g_km[name][used]
    shapes, wanted = shapes_g_km[used] / usual[:, None], target.g_km[name][used] / usual
    prior = np.array(shares) / sum(shares) / shapes.mean(axis=0)

    def misfit(logs: Floats) -> Floats:
        relative = (shapes @ (prior * np.exp(logs)) - wanted) * _cases_worth(target)
        return np.concatenate([relative / POLLUTANT_SCATTER, (logs - logs.mean()) / WEIGHT_SPREAD])

    best = least_squares(misfit, np.zeros(len(prior)))
    weights = prior * np.exp(best.x)
    weights *= wanted.sum() / (shapes @ weights).sum()  # least squares alone would leave the total low
    return best.cost, significant(weights, 4)


def errors_pct(design: Design, fitted: Fitted, target: Published) -> dict[str, Floats]:
    return errors_of_rates(target.course.rates(build(design, fitted)), target)


def errors_of_rates(rates: Floats, target: Published) -> dict[str, Floats]:
    """In per cent, for each case that was left out of the fit."""
    left_out = target.course.left_out
    g_km = target.course.per_km(rates)[left_out]
    return {
        name: 100 * (g_km[:, INDEX[name]] / target.g_km[name][left_out].clip(1e-9) - 1)
        for name in ("co2", *POLLUTANTS)
        if name in target.g_km
    }
