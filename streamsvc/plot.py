"""Pictures of results and vehicles, in one call each. They need no plotting library."""

from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from streamsvc.analysis.reports import engine_map as engine_maps
from streamsvc.analysis.reports.plots import Series
from streamsvc.api import pictures
from streamsvc.api.boundary import public
from streamsvc.api.figure import Figure
from streamsvc.api.fleet import with_class
from streamsvc.api.geometry import network_for
from streamsvc.api.keywords import FilePath, TableLike
from streamsvc.api.sums import as_table
from streamsvc.api.vehicle import Vehicle, file_of
from streamsvc.errors import SettingsError, SourceError, VehicleError
from streamsvc_drivers.errors import listed
from streamsvc_drivers.frame import as_numbers, floats, whole
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.quantities import BY_NAME

__all__ = ["Figure", "engine_map", "map", "time_series"]


@public()
def map(
    result: TableLike | FilePath,
    quantity: str = "nox_g",
    *,
    network: FilePath | None = None,
    title: str | None = None,
) -> Figure:
    """A map of what was emitted in each place, over all of a result's time.

    Roads and their pieces are coloured by the amount per kilometre of road, and cells by the amount in each.
    The colour follows the square root of the value, so half the colour is a quarter of the scale's end.
    That is a round number above the 95th percentile, and higher values have the full colour.
    The sums are those of `streamsvc.totals`; filter the table first for a time or a category.
    docs/reference/results.md describes the places.

    Parameters
    ----------
    result
        A table from `windows`, `grid` or a `Store`, or their `totals` by place.
    quantity
        A column of amounts, such as "co2_g".
    network
        The network's file. An Arrow table remembers its own, and a data frame or a CSV file does not.
        A grid must be the Arrow table, since only that knows the size of its cells.
    title
        Instead of the quantity's name.

    Returns
    -------
    Figure
        What has no place on it, such as `unassigned`, is warned of.

    Examples
    --------
    >>> import streamsvc
    >>> track = {"time_s": range(60), "lat": 48.137, "lon": [11.575 + step / 8000 for step in range(60)]}
    >>> streamsvc.plot.map(streamsvc.windows(track, vehicle_class="bus-diesel-euro6"), "co2_g")
    <streamsvc.plot.Figure 'Map: CO₂ per cell'>
    """
    table = as_table(result)
    return Figure(pictures.place_map(table, quantity, network_for(table, network), title))


@public()
def time_series(
    result: TableLike | FilePath, quantity: str = "nox_g", *, by: str | None = None, title: str | None = None
) -> Figure:
    """A quantity over time: that of all places in each window, or that of each vehicle's samples.

    A window's amount is shown per hour of the time that the run covers (docs/methods/windows.md). The line
    is at zero where there was no traffic, and broken where there are no data.

    Parameters
    ----------
    result
        A table from `windows`, `grid`, a `Store` or `rates`.
    quantity
        A column of amounts, such as "co2_g". Of rates, any column of numbers, such as "speed_m_s".
    by
        A column with a line for each value, such as "category" or "segment". The largest six are drawn.
        Rates have a line for each vehicle.
    title
        Instead of the quantity's name.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(300), "speed_km_h": 50}
    >>> streamsvc.plot.time_series(streamsvc.windows(drive, vehicle_class="bus-diesel-euro6", start="cold"))
    <streamsvc.plot.Figure 'NOx: g/h against time, s'>
    """
    return Figure(pictures.over_time(as_table(result), quantity, by, title))


@public()
def engine_map(
    vehicle: Vehicle | FilePath,
    quantity: str = "fuel_g",
    *,
    rates: TableLike | None = None,
    title: str | None = None,
) -> Figure:
    """A vehicle's map in g/h over engine speed and power, from the drag curve to full load.

    It is the steady map of a warm engine (docs/methods/models.md), before the terms for transients and road
    speed, and for NOx before an SCR catalyst.

    Parameters
    ----------
    vehicle
        A class's name, a vehicle file's path, or a `streamsvc.vehicles.Vehicle`.
    quantity
        "fuel_g", "nox_g", "co_g", "hc_g" or "pm_g". CO2 has no map, since it follows from the fuel.
    rates
        A table from `streamsvc.rates`. Its samples of this vehicle's class are drawn as operating points.
    title
        Instead of the names of the vehicle and the quantity.

    Returns
    -------
    Figure

    Raises
    ------
    VehicleError
        For a vehicle without such a map, such as a battery vehicle or a PHEMlight class.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(60), "speed_km_h": range(60)}
    >>> rates = streamsvc.rates(drive, vehicle_class="van-diesel-euro5")
    >>> streamsvc.plot.engine_map("van-diesel-euro5", "nox_g", rates=rates)
    <streamsvc.plot.Figure 'van-diesel-euro5: NOx, g/h: power, kW against engine speed, rpm'>
    """
    file = file_of(vehicle)
    if not (file.engine and file.maps):
        raise VehicleError(f"{file.name} has no combustion engine, and so no engine map")
    name = str(quantity).removesuffix("_s").removesuffix("_g")
    if name not in file.maps.g_h_per_kw:
        mapped = listed([f"{each}_g" for each in file.maps.g_h_per_kw])
        raise SettingsError(f"{file.name} has no map of {quantity!r}, only of {mapped}")
    place = " before SCR" if name == "nox" and file.scr_efficiency else ""
    title = title or f"{file.name}: {BY_NAME[name].label}{place}, g/h"
    points = None if rates is None else _operating_points(rates, _labels(vehicle, file.name))
    return Figure(engine_maps.engine_map(title, file.engine, file.maps, name, points))


def _labels(vehicle: Vehicle | FilePath, name: str) -> list[str]:
    """What the column `class` may call it, the likeliest first."""
    as_given = with_class(Fleet(), vehicle)[1]
    return [as_given, Path(as_given).name, *([] if as_given == name else [f"{name}.json"])]


def _operating_points(rates: TableLike, labels: list[str]) -> Series:
    table = as_table(rates)
    if not {"class", "mode", "engine_rpm", "power_kw"} <= set(table.column_names):
        raise SourceError("rates= takes a table from streamsvc.rates")
    names = table["class"].drop_null().unique().to_pylist()
    if not (label := next((each for each in labels if each in names), None)):
        raise SourceError(f"the rates have no sample of {labels[0]}, only of {listed(names)}")
    table = table.filter((pc.field("class") == label) & (pc.field("mode") != "start"))
    rpm, power_kw = (floats(as_numbers(whole(table[name]))) for name in ("engine_rpm", "power_kw"))
    return Series("operating points", np.where(rpm > 0, rpm, np.nan), power_kw, "points")
