"""Vehicle classes and fleets to load, change and save, and calibration. See docs/guides/fleets.md."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Unpack

import pyarrow as pa

from streamsvc.analysis import class_text
from streamsvc.analysis.explanation import explain_moment, explanation_text, history_until
from streamsvc.api.boundary import public, warn
from streamsvc.api.calibration import Calibration, calibrate
from streamsvc.api.computing import driver_of
from streamsvc.api.fleet import Fleet, FleetLike, fleet_of
from streamsvc.api.keywords import FilePath, Keywords, TableLike, options_of, settings_of
from streamsvc.api.results import annotated
from streamsvc.api.vehicle import Vehicle, file_of
from streamsvc.errors import SettingsError, VehicleError
from streamsvc_models.fleet.catalogue import LABELLERS, name_notes, named_class, names_matching, own_name

__all__ = ["Calibration", "Fleet", "Vehicle", "calibrate", "classes", "explain", "fleet", "load"]

_CLASSES = pa.schema(
    dict.fromkeys(("name", "category", *LABELLERS), pa.string())
    | dict.fromkeys(("mass_kg", "power_kw", "co2_error_pct", "nox_error_pct"), pa.float64())
    | {"description": pa.string()}
)


@public()
def classes(words: str = "") -> pa.Table:
    """The built-in classes, as `streamsvc classes` lists them.

    Parameters
    ----------
    words
        That each name must hold, such as "bus euro6"; or one class's name.

    Returns
    -------
    pyarrow.Table
        `name`, `category`, `fuel`, `stage`, `mass_kg` with the load, `power_kw` and `description`.
        `co2_error_pct` and `nox_error_pct` are the median distance from the published factors, on cycles that
        were left out of the fit.

    References
    ----------
    docs/methods/classes.md

    Examples
    --------
    >>> import streamsvc
    >>> streamsvc.vehicles.classes("coach euro6")["name"].to_pylist()
    ['coach-diesel-euro6', 'coach-diesel-euro6-large']
    """
    if not isinstance(words, str):
        raise VehicleError('give the words as one text, such as "bus euro6"')
    names = [name] if (name := own_name(words)) else names_matching(words)
    if not names:
        raise VehicleError(f"no built-in class has {words!r} in its name; classes() lists them all")
    rows = [
        {"name": name, "category": each.category, "description": each.description}
        | {label: labeller(each) for label, labeller in LABELLERS.items()}
        | class_text.figures(each)
        for name, each in zip(names, map(named_class, names), strict=True)
    ]
    notes = [*class_text.edition_notes(names), class_text.ORIGIN]
    return annotated(pa.Table.from_pylist(rows, _CLASSES), notes)


@public()
def load(source: FilePath | Mapping[str, object]) -> Vehicle:
    """A built-in class or a vehicle file, to look at, change and save.

    Parameters
    ----------
    source
        A class's name, a vehicle file's path, or what such a file holds, as from `Vehicle.to_dict`.
        PHEMlight's classes have no vehicle file, and are used by their names.

    Returns
    -------
    Vehicle

    References
    ----------
    docs/reference/vehicle-file.md

    Examples
    --------
    >>> import streamsvc
    >>> bus = streamsvc.vehicles.load("bus-diesel-euro6")
    >>> bus.category, bus.fuel
    ('bus', 'diesel')
    >>> full = bus.replace(name="full", load_kg=6000)
    >>> start = {"time_s": range(11), "speed_m_s": range(11)}
    >>> streamsvc.rates(start, vehicle_class=full)["class"][0].as_py()
    'full.json'
    """
    vehicle = Vehicle(file_of(source))
    warn(name_notes(source) if isinstance(source, str) else ())
    return vehicle


@public()
def fleet(source: FleetLike) -> Fleet:
    """A national fleet or one of your own, to look at, change and save.

    Parameters
    ----------
    source
        A country and year such as "DE-2030", a fleet file's path, or a dict with that file's keys. A plain
        dict of classes and their shares, in any scale, is the `default`: the mix of all motor vehicles, buses
        and lorries too. In a dict a class may be a `Vehicle`, and paths start from the working folder.
        Two different vehicles of one name are numbered in the order given: `van.json`, `van-2.json`.

    Returns
    -------
    Fleet

    References
    ----------
    docs/guides/fleets.md, docs/methods/fleets.md

    Examples
    --------
    >>> import streamsvc
    >>> heavy = streamsvc.vehicles.load("car-electric").replace(name="heavy", mass_kg=2600)
    >>> cars = streamsvc.vehicles.fleet({"car-petrol-euro6d": 3, heavy: 1})
    >>> cars.table().select(["class", "share"]).to_pydict()
    {'class': ['car-petrol-euro6d', 'heavy.json'], 'share': [0.75, 0.25]}
    """
    return Fleet(fleet_of(source))


@public({"--vehicle": "vehicle="})
def explain(
    samples: FilePath | TableLike | None = None,
    *,
    time_s: float | None = None,
    vehicle: str | None = None,
    speed_km_h: float | None = None,
    accel_m_s2: float = 0,
    grade_pct: float = 0,
    **settings: Unpack[Keywords],
) -> str:
    """How one sample comes by its rates: powers, gear, operating point, map and corrections.

    Parameters
    ----------
    samples, time_s
        A table or a path as for `rates`, and the time of the sample in it.
    vehicle
        Its id, if there are several.
    speed_km_h, accel_m_s2, grade_pct
        In place of samples: a demand that is held until no transient is left.
    **settings
        As for `rates`.

    Returns
    -------
    str
        What `streamsvc explain` prints. It is for reading, and its layout may change.

    References
    ----------
    docs/methods/models.md

    Examples
    --------
    >>> import streamsvc
    >>> print(streamsvc.vehicles.explain(speed_km_h=50, vehicle_class="car-diesel-euro6d"))
    car-diesel-euro6d, PHEM model
    50.0 km/h, +0.00 m/s², grade +0.0 %, ...
    """
    options, others = options_of(settings)
    checked, held = settings_of(others)
    if samples is None and time_s is None and speed_km_h is not None:
        motion = {"speed_km_h": speed_km_h, "accel_m_s2": accel_m_s2, "grade_pct": grade_pct}
        return explain_moment(motion, checked, held)
    if samples is None or not isinstance(time_s, Real) or speed_km_h is not None or accel_m_s2 or grade_pct:
        raise SettingsError("give either samples with a number as time_s, or speed_km_h")
    chosen = None if vehicle is None else str(vehicle)
    driver = driver_of(os.fspath(samples) if isinstance(samples, os.PathLike) else samples, options)
    history = history_until(driver, checked, float(time_s), chosen, held)
    return explanation_text(history, checked, name_sample=True)
