"""NOx and diesel particles of a traffic in g per hour and km of road, for sizing tunnel ventilation.

From J. Delsey, "Emissions massiques de polluants par un trafic routier", whose sections the comments name.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.errors import ModelError
from streamsvc_models.factors import hot
from streamsvc_models.factors.estimate import SIZES, Estimate, checked, class_among
from streamsvc_models.runtime.records import Floats

LARGEST = 1e15  # of a flow or a share, so that no product overflows

# II.2 and IV.3: NOx and particles in g/km, on cycles of these average speeds.
_CAR_KM_H = (7.3, 8.4, 18.8, 26, 41.2, 62.6, 77.4)
_CATALYST_NOX = (0.36, 0.41, 0.54, 0.34, 0.44, 0.54, 0.45)
_DIESEL_NOX = (1.44, 1.47, 0.93, 0.79, 0.61, 0.57, 0.52)
_DIESEL_PM = (0.24, 0.22, 0.18, 0.18, 0.12, 0.12, 0.10)
_NO_PM = (0.0,) * len(_CAR_KM_H)
_CARS = {
    "car-petrol-euro0": ((1.40, 1.31, 2.02, 1.84, 2.31, 2.73, 2.90), _NO_PM),
    "car-petrol-euro1": (_CATALYST_NOX, _NO_PM),
    "car-petrol-euro2": (_CATALYST_NOX, _NO_PM),
    "car-diesel-euro0": (_DIESEL_NOX, _DIESEL_PM),
    "car-diesel-euro1": (_DIESEL_NOX, _DIESEL_PM),
    "car-diesel-euro2": (_DIESEL_NOX, (0.12, 0.11, 0.09, 0.09, 0.06, 0.06, 0.05)),
}

# III.2 and IV.3: a Euro 1 lorry of 20 t and one of 40 t. Its power in kW at the ends of _LORRY_KM_H,
# and its NOx and particles in g/km below that.
_LORRY_KM_H = (50, 90)
_LORRIES = {"rigid": ((40, 120), (6, 0.30)), "articulated": ((60, 140), (8, 0.40))}
# NOx and particles in g/kWh: twice Euro 1 before it (III.2), and then the limits (III.1 and Annexe 4).
_LORRY_G_KWH = {
    "euro0": (16, 0.72),
    "euro1": (8, 0.36),
    "euro2": (7, 0.15),
    "euro3": (5, 0.10),
    "euro4": (3.5, 0.02),
    "euro5": (2, 0.02),
}

# II.2: per cent of cars that are petrol without a catalyst, petrol with one, and diesel.
_CAR_PCT = {1995: (60, 15, 25), 1997: (42, 29, 29), 2005: (5, 55, 40)}
# The share of diesel cars that are Euro 2. 1997 is from IV.3; 2005 is what the last row of Annexe 2 implies.
_EURO2_DIESEL_SHARE = {1995: 0, 1997: 0.1, 2005: 0.9}
# IV.1: of 25 lorries, those of Euro 0 and of Euro 1, each as rigid and articulated.
_LORRY_COUNTS = {1995: ((8, 14), (1, 2)), 1997: ((6, 12), (2, 5)), 2005: ((2, 3), (6, 14))}


@cache
def traffic_classes() -> dict[str, str]:
    """For each class name, the name under which it has factors."""
    lorries = {f"truck-diesel-{stage}-{body}" for stage in _LORRY_G_KWH for body in _LORRIES}
    return (
        {name: name for name in (*hot.class_names(2), *lorries)}
        | {name.replace("-rigid", size): name for name in lorries for size in ("", "-medium", "-large")}
        | {f"{name}-{size}": name for name in _CARS for size in SIZES}
    )


def unit_factors(class_name: str, speed_km_h: ArrayLike) -> Estimate:
    """One vehicle, in g/km. Vans and later cars, which Delsey lacks, take the average-speed functions."""
    name, speed = class_among(class_name, traffic_classes()), checked(speed_km_h, "speed", 0)
    if name in _CARS:
        return _car(name, speed)
    if name.startswith("truck"):
        _, _, stage, body = name.split("-")
        return _lorry(stage, body, speed)
    estimate = hot.average_speed(name, speed)
    estimate.note("vans, and cars after Euro 2, take the Artemis average-speed functions")
    nox = estimate.amounts["nox"]
    estimate.amounts = {"nox": nox, "pm": estimate.amounts["pm"] if "diesel" in name else 0 * nox}
    return estimate


def _car(name: str, speed_km_h: Floats) -> Estimate:
    estimate = Estimate()
    speed = estimate.clamp(speed_km_h, _CAR_KM_H[0], _CAR_KM_H[-1], "a car's average speed", "km/h")
    for pollutant, factors in zip(("nox", "pm"), _CARS[name], strict=True):
        estimate.amounts[pollutant] = np.interp(speed, _CAR_KM_H, factors)
    return estimate


def _lorry(stage: str, body: str, speed_km_h: Floats) -> Estimate:
    estimate, (slow_km_h, fast_km_h), (power_kw, slow_g_km) = Estimate(), _LORRY_KM_H, _LORRIES[body]
    speed = np.maximum(estimate.clamp(speed_km_h, 0, fast_km_h, "a lorry's average speed", "km/h"), slow_km_h)
    work_kwh_km = np.interp(speed, _LORRY_KM_H, power_kw) / speed
    for index, pollutant in enumerate(("nox", "pm")):
        slow_kwh_km = slow_g_km[index] / _LORRY_G_KWH["euro1"][index]
        kwh_km = np.where(speed_km_h < slow_km_h, slow_kwh_km, work_kwh_km)
        estimate.amounts[pollutant] = kwh_km * _LORRY_G_KWH[stage][index]
    if stage > "euro1":
        estimate.note("lorries after Euro 1 are taken to emit their legal limits, which real ones may exceed")
    return estimate


def mix_of_year(year: int, lorry_pct: float) -> dict[str, float]:
    """Delsey's French traffic, as shares by class."""
    if year not in _CAR_PCT:
        raise ModelError(f"the years with a traffic mix are {', '.join(map(str, _CAR_PCT))}, not {year}")
    lorry_share = float(checked(lorry_pct, "the per cent of lorries", 0, 100)) / 100
    plain, catalyst, diesel = np.array(_CAR_PCT[year]) / 100 * (1 - lorry_share)
    mix = {"car-petrol-euro0": plain, "car-petrol-euro1": catalyst}
    mix["car-diesel-euro2"] = diesel * _EURO2_DIESEL_SHARE[year]
    mix["car-diesel-euro1"] = diesel - mix["car-diesel-euro2"]
    for stage, counts in zip(("euro0", "euro1"), _LORRY_COUNTS[year], strict=True):
        for body, count in zip(_LORRIES, counts, strict=True):
            mix[f"truck-diesel-{stage}-{body}"] = lorry_share * count / 25
    return mix


def traffic(flow_veh_h: ArrayLike, speed_km_h: ArrayLike, mix: Mapping[str, float]) -> Estimate:
    """The mix gives each class a weight, in any unit."""
    flow = checked(flow_veh_h, "flow", 0, LARGEST)
    weights = checked(list(mix.values()), "a share", 0, LARGEST)
    if not weights.sum():
        raise ModelError("the mix needs a class with a share above 0")
    estimate = Estimate()
    for name, share in zip(mix, weights / weights.sum(), strict=True):
        unit = unit_factors(name, speed_km_h)
        for pollutant, g_km in unit.amounts.items():
            estimate.amounts[pollutant] = estimate.amounts.get(pollutant, 0) + flow * share * g_km
        if share:
            estimate.note(*unit.notes)
    return estimate
