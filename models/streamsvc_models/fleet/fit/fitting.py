"""Fitting a class: the fuel through the physics, each pollutant's map, the cold start and the compounds.

Cycle totals cannot decide every number, so each is drawn towards our prior estimate of it.
"""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.factors.cold_start import cold_start
from streamsvc_models.fleet.building import SHAPE_COUNT, Fitted, Scales, best_scr_efficiency, build
from streamsvc_models.fleet.designs import Design, designs, table
from streamsvc_models.fleet.fit.published import (
    ROADS,
    Course,
    Emep,
    Part,
    Published,
    published,
    significant,
    speeds_m_s,
)
from streamsvc_models.physics.curves import ROAD_KM_H
from streamsvc_models.quantities import FUEL, HC, INDEX, NOX, PM, Pollutant
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.file import COLD_AMBIENTS_C, ColdExcess, Vehicle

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
        probe = Fitted(scales=scales, weights={"nox": (PROBE * weights).tolist()}, scr_shift_k=shift_k or 0)
        vehicle = build(design, probe)
        if shift_k is None:
            vehicle = vehicle.replaced(scr_efficiency=None)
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


TRIP_KM = 20  # long enough to warm every engine
OVERNIGHT_MIN = 3000
COLD_PROBE = 0.05  # small enough that the extra fuel hardly warms the engine


class Start(NamedTuple):
    parked_min: float
    distance_km: float


WHOLE = Start(OVERNIGHT_MIN, TRIP_KM)
# How the excess builds up along the way, and how it grows with the time parked.
SHAPE = (
    WHOLE,
    *(Start(OVERNIGHT_MIN, distance_km) for distance_km in (0.25, 0.5, 1, 2, 4)),
    *(Start(parked_min, TRIP_KM) for parked_min in (30, 60, 120, 240)),
)


class Trips:
    """A warm trip, and then one after each time parked."""

    def __init__(self, data: Path, part: Part, starts: tuple[Start, ...]) -> None:
        lap = speeds_m_s(data, part.cycle)[part.begin_s : part.end_s]
        self.starts, self.speed_km_h = starts, 3.6 * lap.mean()
        speeds = np.tile(lap, int(TRIP_KM * 1000 / lap.sum()) + 1)
        waits = list(dict.fromkeys(start.parked_min for start in starts))
        trips = [trip_steps(np.arange(len(speeds)), speeds, parked_s=60 * wait) for wait in (np.nan, *waits)]
        self._steps = np.concatenate(trips)
        self._begins = np.array([(waits.index(start.parked_min) + 1) * len(speeds) for start in starts])
        metres = [1000 * start.distance_km for start in starts]
        self._ends = self._begins + np.searchsorted(np.cumsum(speeds), metres)

    def excess_g(self, vehicle: Vehicle, ambient_c: float) -> dict[str, Floats]:
        """For each start, what `cold_excess` adds."""
        conditions = Conditions(ambient_c=ambient_c)
        without = vehicle.replaced(cold_excess={})
        rates = drive(vehicle, self._steps, conditions).rates - drive(without, self._steps, conditions).rates
        sums = np.cumsum(rates, axis=0)
        return dict(zip(INDEX, (sums[self._ends] - sums[self._begins]).T, strict=True))

    def published_g(self, design: Design, ambient_c: float) -> dict[str, Floats]:
        fuel = "diesel" if design.fuel == "diesel" else "petrol"
        parked_min, distance_km = np.array(self.starts).T
        name = f"car-{fuel}-euro{min(design.euro, 5)}"
        estimate = cold_start(name, ambient_c, self.speed_km_h, distance_km, parked_min)
        estimate.balance_carbon(design.fuel)
        return estimate.amounts


def fit_cold(data: Path, design: Design, fitted: Fitted) -> dict[str, Any]:
    """Fitted's `cold_excess` and `cold_by_ambient`, from the Artemis report's grams per start (§3.12)."""
    vehicle = build(design, fitted)
    # An SCR's excess comes from its own temperature, and must not be counted twice.
    names = ["fuel", "co", "hc"] if best_scr_efficiency(design) else ["fuel", "co", "hc", "nox"]
    shapes = _fit_shapes(Trips(data, ROADS[0], SHAPE), design, vehicle, names)
    trips = Trips(data, ROADS[0], (WHOLE,))
    levels = np.array([_fit_levels(trips, design, vehicle, shapes, ambient) for ambient in COLD_AMBIENTS_C])
    return {
        "cold_excess": {
            name: dict(zip(ColdExcess.model_fields, significant(shapes[name] * level, 3), strict=True))
            for name, level in zip(names, levels[-1], strict=True)
        },
        "cold_by_ambient": dict(zip(names, significant((levels / levels[-1]).T, 3), strict=True)),
    }


def _with_excess(vehicle: Vehicle, terms: dict[Pollutant, Floats]) -> Vehicle:
    excess = {name: ColdExcess(engine=each[0], catalyst=each[1]) for name, each in terms.items()}
    return vehicle.replaced(cold_excess=excess)


def _fit_shapes(
    trips: Trips, design: Design, vehicle: Vehicle, names: list[Pollutant]
) -> dict[Pollutant, Floats]:
    """How much of the excess at 20 °C belongs to the engine, and how much to the catalyst."""
    wanted = trips.published_g(design, 20)
    probed = (_with_excess(vehicle, dict.fromkeys(names, COLD_PROBE * term)) for term in np.eye(2))
    probes = [trips.excess_g(each, 20) for each in probed]
    shapes = {}
    for name in names:
        sign = np.sign(wanted[name][0])  # some cold diesels make less NOx
        per_term = np.stack([probe[name] for probe in probes], axis=1) / COLD_PROBE
        shapes[name] = sign * nnls(per_term, sign * wanted[name])[0]
    return shapes


def _fit_levels(
    trips: Trips, design: Design, vehicle: Vehicle, shapes: dict[Pollutant, Floats], ambient_c: float
) -> Floats:
    """The factors that make a whole start's excess the published one."""
    wanted, levels = trips.published_g(design, ambient_c), dict.fromkeys(shapes, 1.0)
    for _ in range(4):  # extra fuel warms the engine sooner, so the excess is not quite proportional
        scaled = _with_excess(vehicle, {name: shape * levels[name] for name, shape in shapes.items()})
        modelled = trips.excess_g(scaled, ambient_c)
        levels = {name: level * wanted[name][0] / modelled[name][0] for name, level in levels.items()}
    return np.array(list(levels.values()))


# Artemis report, Annex 23: solid particles in 10¹³ per km, in urban, rural and motorway driving.
# The rows are those below 50 nm, from 50 to 100 nm, and from 100 to 1000 nm.
_SOLID_PARTICLES = {
    "diesel Euro 1": ((8.5, 8.6, 7.2), (9.3, 7.8, 7.3), (5.4, 3.8, 4.0)),
    "diesel Euro 2": ((7.6, 7.6, 6.1), (8.8, 7.7, 7.2), (5.1, 3.6, 4.0)),
    "diesel Euro 3": ((7.9, 7.1, 5.8), (8.7, 6.8, 6.9), (4.5, 3.2, 3.5)),
    "diesel filter": ((0.0055, 0.0040, 0.023), (0.0023, 0.0016, 0.0094), (0.0016, 0.0012, 0.0028)),
    "petrol Euro 1": ((0.32, 0.24, 0.086), (0.14, 0.10, 0.034), (0.052, 0.037, 0.012)),
    "petrol Euro 3": ((0.0096, 0.011, 0.0055), (0.0044, 0.0054, 0.0028), (0.0026, 0.0034, 0.0051)),
}
# The measured technology that stands for each stage from pre-Euro to Euro 6: our assumption.
_PARTICLES_LIKE = {
    "diesel": ("Euro 1", "Euro 1", "Euro 2", "Euro 3", "Euro 3", "filter", "filter"),
    "petrol": ("Euro 1",) * 3 + ("Euro 3",) * 4,
}


def fit_species(data: Path, design: Design, fitted: Fitted) -> dict[str, Any]:
    """The ratios with which single compounds and particle number follow fuel, hydrocarbons or soot."""
    course = Course(data, design, ROADS, ((0, design.frame.load_pct),))
    g_km, emep = course.per_km(course.rates(build(design, fitted))), Emep(data, design)

    def by_road(pollutant: str) -> list[float]:
        return [emep.factor(pollutant, speed_km_h) for speed_km_h in ROAD_KM_H]

    ratios = {"ch4": ("hc", np.minimum(by_road("CH4") / g_km[:, HC], 1))}
    for name in ("N2O", "NH3"):
        if name in emep:
            ratios[name.lower()] = ("fuel", by_road(name) / g_km[:, FUEL])
    if design.category in ("car", "van") and design.fuel in _PARTICLES_LIKE:
        per_km = _SOLID_PARTICLES[f"{design.fuel} {_PARTICLES_LIKE[design.fuel][design.euro]}"]
        ratios["pn"] = ("pm", np.sum(per_km, axis=0) * 1e13 / g_km[:, PM])
    for row in table("species"):
        if (design.category, design.drive, design.stage) == ("car", row.pop("fuel"), row.pop("stage")):
            ratios |= {name: ("hc", float(mg) / 1000 / g_km[:, HC].mean()) for name, mg in row.items() if mg}
    return {name: {"of": of, "per_g": significant(per_g, 3)} for name, (of, per_g) in ratios.items()}


@cache
def fit(data: Path, design: Design) -> Fitted:
    if design.drive == "electric":
        return Fitted()
    if design.drive == "hybrid" and design.heavy:  # the guidebook's burns more than its plain diesel bus
        diesel = design._replace(drive="diesel")
        source = f"the engine of {diesel.name} with a motor of our assumption; not fitted"
        return fit(data, diesel).replaced(source=source, error_pct={})
    target = published(data, design)
    warm = fit_maps(design, target, fit_scales(design, target))
    errors = errors_pct(design, warm, target)
    fields = warm.model_dump() | {
        "error_pct": {name: round(float(np.median(abs(values))), 1) for name, values in errors.items()},
        "species": fit_species(data, design, warm),
    }
    if design.category in ("car", "van"):
        return Fitted.model_validate(fields | fit_cold(data, design, warm))
    # Nothing is published for the others. They get a car's excess for each gram of fuel.
    stage = "euro6d" if design.euro == 6 else f"euro{design.euro}"
    car = fit(data, designs()[f"car-{design.fuel}-{stage}"])
    return Fitted.model_validate(fields | car.model_dump(include={"cold_excess", "cold_by_ambient"}))
