"""The aggregate models: emissions from a few figures about a road or a trip.

Each model returns a dictionary whose keys carry their unit, such as `nox_g_km`. A pollutant without data is
left out. Numbers give floats; arrays broadcast and give arrays. An input outside a formula's range is held
at the limit and reported as a `StreamsvcWarning`. Bad input raises a `StreamsvcError`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsvc.api.boundary import public, warn
from streamsvc.errors import SettingsError
from streamsvc_models.factors import cold_start as _cold
from streamsvc_models.factors import evaporation as _evaporation
from streamsvc_models.factors import hot as _hot
from streamsvc_models.factors import kinematic as _kinematic
from streamsvc_models.factors import traffic as _traffic
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.quantities import MAPPED_AND_CO2

__all__ = [
    "average_speed",
    "cold_start",
    "evaporation",
    "gradient",
    "kinematic",
    "situation",
    "situations",
    "tunnel",
]

Amounts: TypeAlias = dict[str, float | NDArray[np.float64]]


@public()
def average_speed(
    vehicle_class: str,
    speed_km_h: ArrayLike,
    *,
    function_set: int = 2,
    grade_pct: ArrayLike = 0,
    road: str | None = None,
    occupied: bool = False,
    load_pct: ArrayLike | None = None,
    technology: str | None = None,
) -> Amounts:
    """Hot emissions of a car or van, at an average speed that includes its stops.

    Parameters
    ----------
    vehicle_class
        A car up to Euro 5 or a van up to Euro 2, such as `car-diesel-euro3`.
    speed_km_h
        The average speed, in km/h.
    function_set
        For cars: the functions fitted to ranges of speed (1), or to the test patterns (2).
    grade_pct, road, occupied
        For cars, as in `gradient`. Without `road`, the speed decides it.
    load_pct
        For vans: the load in per cent of the empty mass, 10 if left out.
    technology
        For cars: `particle-filter` or `direct-injection`.

    Returns
    -------
    dict
        `fuel_g_km`, `co2_g_km`, `nox_g_km`, `co_g_km`, `hc_g_km` and `pm_g_km`.

    References
    ----------
    The Artemis report on light vehicles (INRETS LTE 0523), Annexes 20, 21 and 24.
    See docs/reference/factors.md#average-speed.

    Examples
    --------
    >>> from streamsvc import factors
    >>> factors.average_speed("car-diesel-euro3", [20, 50])["nox_g_km"].round(3)
    array([1.035, 0.681])
    """
    shape = _shape(speed_km_h, grade_pct, load_pct)
    estimate = _hot.average_speed(
        vehicle_class,
        speed_km_h,
        function_set=function_set,
        grade_pct=grade_pct,
        road=road,
        occupied=occupied,
        load_pct=load_pct,
        technology=technology,
    )
    return _result(estimate, "g_km", shape)


@public()
def situation(
    vehicle_class: str,
    name: str,
    *,
    grade_pct: ArrayLike = 0,
    occupied: bool = False,
    technology: str | None = None,
) -> Amounts:
    """Hot emissions of a car on a kind of road, in a kind of traffic.

    Parameters
    ----------
    vehicle_class
        A petrol or diesel car up to Euro 5, such as `car-diesel-euro3`.
    name
        One of `situations()`.
    grade_pct, occupied, technology
        As in `average_speed`.

    Returns
    -------
    dict
        In g/km, with the keys of `average_speed`.

    References
    ----------
    The Artemis report on light vehicles (INRETS LTE 0523), Annexes 16, 17 and 19.
    See docs/reference/factors.md#traffic-situations.

    Examples
    --------
    >>> from streamsvc import factors
    >>> round(factors.situation("car-petrol-euro3", "urban-primary-50-free")["co2_g_km"])
    162
    """
    weights = _hot.weights_of(name)
    estimate = _hot.weighted(vehicle_class, weights, grade_pct, occupied, technology)
    return _result(estimate, "g_km", _shape(grade_pct))


@public()
def situations() -> dict[str, float]:
    """The reference test patterns and the traffic situations.

    Returns
    -------
    dict
        The average speed of each in km/h, by name.

    References
    ----------
    The Artemis report on light vehicles (INRETS LTE 0523), Annexes 16, 17 and 19.
    See docs/reference/factors.md#traffic-situations.

    Examples
    --------
    >>> from streamsvc import factors
    >>> round(factors.situations()["urban-primary-50-free"], 1)
    43.1
    """
    return {name: _hot.mean_speed_km_h(weights) for name, weights in _hot.situations().items()}


@public()
def kinematic(time_s: ArrayLike, speed_km_h: ArrayLike, *, model: int = 1) -> dict[str, float]:
    """Hot emissions of a `car-petrol-euro3` over one trip, by regression on its kinematics.

    Parameters
    ----------
    time_s
        The samples' times in s, rising.
    speed_km_h
        Their speeds, in km/h.
    model
        1 takes seven statistics of the trip, and 2 its distribution of speed and acceleration.

    Returns
    -------
    dict
        In g/km, with the keys of `average_speed` but for PM.

    References
    ----------
    The Artemis report on light vehicles (INRETS LTE 0523), section 3.3 and Annex 13.
    See docs/reference/factors.md#kinematic-regression.

    Examples
    --------
    >>> from streamsvc import factors
    >>> round(factors.kinematic([0, 20, 600], [0, 80, 80], model=2)["co2_g_km"])
    146
    """
    amounts = _result(_kinematic.kinematic(time_s, speed_km_h, model), "g_km")
    return {name: float(g_km) for name, g_km in amounts.items()}


@public()
def gradient(vehicle_class: str, road: str, grade_pct: ArrayLike, *, occupied: bool = False) -> Amounts:
    """A car's emissions on a slope, as multiples of those on the level.

    Parameters
    ----------
    vehicle_class
        A petrol or diesel car up to Euro 5, such as `car-diesel-euro3`.
    road
        `urban`, `rural` or `motorway`.
    grade_pct
        The rise in per cent, negative downhill. The table covers ±6 %, and ±10 % on rural roads.
    occupied
        Takes the European average of 1.5 occupants instead of the driver alone.

    Returns
    -------
    dict
        `fuel_factor`, `co2_factor`, `nox_factor` and so on.

    References
    ----------
    The Artemis report on light vehicles (INRETS LTE 0523), Annex 28 and Table 22.
    See docs/reference/factors.md#gradient-and-load.

    Examples
    --------
    >>> from streamsvc import factors
    >>> factors.gradient("car-diesel-euro3", "rural", [-4, 3])["nox_factor"].round(2)
    array([0.39, 1.76])
    """
    return _result(_hot.gradient_factors(vehicle_class, road, grade_pct, occupied), "factor")


@public()
def cold_start(
    vehicle_class: str,
    *,
    ambient_c: ArrayLike = 20,
    speed_km_h: ArrayLike = 20,
    distance_km: ArrayLike | None = None,
    parked_min: ArrayLike | None = None,
    technology: str | None = None,
) -> Amounts:
    """What one start adds to a car's hot emissions.

    Parameters
    ----------
    vehicle_class
        A petrol or diesel car up to Euro 5, such as `car-diesel-euro3`.
    ambient_c
        The air's temperature, in °C.
    speed_km_h
        The average speed while the engine is cold, in km/h.
    distance_km
        The trip's length in km. Without it, the trip lasts until the engine is warm.
    parked_min
        The minutes since the last trip. Without them, the engine starts fully cold.
    technology
        `direct-injection`, or `catalyst` for a pre-Euro petrol car that has one.

    Returns
    -------
    dict
        `fuel_g`, `co2_g`, `nox_g`, `co_g` and `hc_g`.

    References
    ----------
    The Artemis report on light vehicles (INRETS LTE 0523), section 3.12.3 and Annexes 33 to 36.
    See docs/reference/factors.md#cold-start.

    Examples
    --------
    >>> from streamsvc import factors
    >>> g = factors.cold_start("car-petrol-euro2", ambient_c=10, speed_km_h=30, distance_km=3, parked_min=60)
    >>> round(g["co_g"], 1)
    6.4
    """
    inputs = (ambient_c, speed_km_h, distance_km, parked_min)
    shape = _shape(*inputs)
    return _result(_cold.cold_start(vehicle_class, *inputs, technology), "g", shape)


@public()
def evaporation(
    vehicle_class: str,
    min_c: ArrayLike,
    max_c: ArrayLike,
    *,
    trips_per_day: ArrayLike = _evaporation.TRIPS_PER_DAY,
    hot_pct: ArrayLike = _evaporation.HOT_PCT,
    carburettor_pct: ArrayLike | None = None,
    canister: str | None = None,
    displacement_l: float | None = None,
) -> Amounts:
    """The petrol that evaporates from one vehicle in a day.

    Parameters
    ----------
    vehicle_class
        A built-in class. Diesel and battery vehicles give 0.
    min_c, max_c
        The day's lowest and highest temperature, in °C.
    trips_per_day
        How often it is driven.
    hot_pct
        The per cent of the trips that end with a hot engine.
    carburettor_pct
        The per cent of the vehicles with a carburettor or a fuel return. By default from the class.
    canister
        The carbon canister: `none`, `small`, `medium` or `large`. By default from the class.
    displacement_l
        The engine's size in litres. By default from the class.

    Returns
    -------
    dict
        `nmvoc_g_day`, which is the sum of `diurnal_g_day`, `soak_g_day` and `running_g_day`.

    References
    ----------
    The EMEP/EEA guidebook of 2016, chapter 1.A.3.b.v, Tier 2.
    See docs/reference/factors.md#evaporation.

    Examples
    --------
    >>> from streamsvc import factors
    >>> round(factors.evaporation("car-petrol-euro4", min_c=12, max_c=26)["nmvoc_g_day"], 2)
    1.29
    """
    inputs = (min_c, max_c, trips_per_day, hot_pct, carburettor_pct)
    shape = _shape(*inputs)
    estimate = _evaporation.evaporation(vehicle_class, *inputs, canister, displacement_l)
    return _result(estimate, "g_day", shape, names=_evaporation.AMOUNTS)


@public()
def tunnel(
    flow_veh_h: ArrayLike,
    speed_km_h: ArrayLike,
    *,
    mix: Mapping[str, float] | None = None,
    year: int | None = None,
    lorry_pct: float | None = None,
) -> Amounts:
    """NOx and diesel particles of a whole traffic on a level road.

    Parameters
    ----------
    flow_veh_h
        Vehicles an hour.
    speed_km_h
        Their average speed, in km/h.
    mix
        The classes, with their shares in any unit.
    year, lorry_pct
        Instead of a mix: the French traffic of 1995, 1997 or 2005, with this per cent of lorries.

    Returns
    -------
    dict
        `nox_g_h_km` and `pm_g_h_km`, in g per hour and km of road.

    References
    ----------
    J. Delsey, Emissions massiques de polluants par un trafic routier.
    See docs/reference/factors.md#tunnel-traffic.

    Examples
    --------
    >>> from streamsvc import factors
    >>> round(factors.tunnel(5000, 20, year=1995, lorry_pct=10)["nox_g_h_km"])
    13575
    """
    if mix is None and year is not None and lorry_pct is not None:
        mix = _traffic.mix_of_year(year, lorry_pct)
    elif mix is None or year is not None or lorry_pct is not None:
        raise SettingsError("give either a mix of classes, or a year and a per cent of lorries")
    shape = _shape(flow_veh_h, speed_km_h)
    return _result(_traffic.traffic(flow_veh_h, speed_km_h, mix), "g_h_km", shape)


def _shape(*inputs: Any) -> tuple[int, ...]:
    """An input that changes nothing, such as a level grade, still gives the result its shape."""
    try:
        return np.broadcast_shapes(*map(np.shape, inputs))
    except ValueError as error:
        raise SettingsError("the arrays must have the same shape, or shapes that broadcast") from error


def _result(
    estimate: Estimate, unit: str, shape: tuple[int, ...] = (), names: Sequence[str] = MAPPED_AND_CO2
) -> Amounts:
    warn(estimate.notes)
    shape = np.broadcast_shapes(shape, *map(np.shape, estimate.amounts.values()))
    amounts = {name: estimate.amounts[name] for name in names if name in estimate.amounts}
    return {
        f"{name}_{unit}": value + np.zeros(shape) if shape else float(value)
        for name, value in amounts.items()
    }
