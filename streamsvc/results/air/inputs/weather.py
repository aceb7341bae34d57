"""A weather file as consecutive hours."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.network.earth import Floats, to_wgs84
from streamsvc.network.network import Network
from streamsvc.results.air.inputs import stamps
from streamsvc.results.air.inputs.columns import Columns
from streamsvc.results.air.inputs.observations import Observations, completed, observations, open_weather
from streamsvc.results.air.inputs.plausibility import unstuck
from streamsvc.results.air.inputs.stamps import HOUR_S
from streamsvc.results.air.inputs.station import Station
from streamsvc.results.air.inputs.wind import bearing_deg
from streamsvc_models.air.weather import Weather

__all__ = ["Hours", "Station", "place_of", "read_weather"]

MOST_YEARS = 20
_LONGEST_STEP_S = 6 * HOUR_S


class Hours(NamedTuple):
    begin_s: Floats  # Unix time of every hour from the first to the last; a gap is missing hours
    weather: Weather
    utc_offset_h: float  # of local standard time, for days and years
    notes: list[str]


def read_weather(source: Path | pa.RecordBatch, station: Station, network: Network | None) -> Hours:
    """From a table, or from AERMET's surface file."""
    table, beside = open_weather(source, station)
    given = observations(table, station, place_of(network) | beside)
    when = stamps.read_stamps(table, station, np.ones(len(table), bool), beside.get("utc_offset_h", np.nan))
    measured = [given[name] for name in ("wind_speed_m_s", "wind_from_deg", "temperature_k", "cloud_share")]
    rows = stamps.without_repeats(table, when.time_s, np.column_stack(measured))
    offset_h = _local_offset_h(table, station, when, given["lon_deg"])
    begins_s = when.begins_s(offset_h)
    begin_s = _every_hour_s(table, begins_s[~np.isnan(begins_s)])
    hour_of_row = np.round((begins_s[rows] - begin_s[0]) / HOUR_S).astype(np.int64)
    hourly = _hourly({name: values[rows] for name, values in given.items()}, hour_of_row, len(begin_s))
    if stamps.usual_step_s(when.time_s) < HOUR_S / 1.5:
        table.note(f"averaged its {rows.sum():,} rows to hours")
    hourly["wind_from_deg"][hourly["wind_is_variable"] > 0] = np.nan  # a calm must not end a vane's rest
    for name in ("wind_speed_m_s", "wind_from_deg"):
        hourly[name] = unstuck(table, name, hourly[name])
    weather = completed(table, hourly, begin_s + HOUR_S / 2)
    if weather.is_missing.all():
        unread = "".join(f"; {note}" for note in table.unread)
        raise table.error(f"no hour has both the wind's speed and its direction{unread}")
    return Hours(begin_s, weather, offset_h, table.notes)


def place_of(network: Network | None) -> dict[str, float]:
    """`lat_deg` and `lon_deg` of its middle, if it lies on the earth."""
    if not (network and network.projection and len(x_m := network.lists("x_m")[1])):
        return {}
    lon, lat = to_wgs84(
        network.projection, x_m.mean(keepdims=True), network.lists("y_m")[1].mean(keepdims=True)
    )
    return {"lat_deg": lat.item(), "lon_deg": lon.item()}


def _local_offset_h(table: Columns, station: Station, when: stamps.Stamps, lon_deg: Floats) -> float:
    if station.utc_offset_h is not None:
        return station.utc_offset_h
    for offsets_h in (table.numbers(stamps.UTC_OFFSET), np.array([when.utc_offset_h])):
        if not np.isnan(offsets_h).all():
            return float(np.nanquantile(offsets_h, 0.5, method="lower"))
    offset_h = 0 if np.isnan(lon_deg).all() else round(((np.nanmedian(lon_deg) + 180) % 360 - 180) / 15)
    table.note(f"took local standard time, for days and years, as UTC{offset_h:+} (see utc_offset_h)")
    return float(offset_h)


def _every_hour_s(table: Columns, begins_s: Floats) -> Floats:
    if np.ptp(begins_s) > MOST_YEARS * 366 * 24 * HOUR_S:
        raise table.error(f"it spans {stamps.span(begins_s)}, more than {MOST_YEARS} years; check its dates")
    steps_s = np.diff(np.unique(begins_s))
    if len(steps_s) > 1 and steps_s.min() > _LONGEST_STEP_S and (steps_s == steps_s.min()).mean() > 0.5:
        raise table.error(
            f"it has a row every {steps_s.min() / HOUR_S:g} hours, but the models need hourly weather"
        )
    return np.arange(begins_s.min(), begins_s.max() + 1, HOUR_S)


def _hourly(given: Observations, hour_of_row: NDArray[np.int64], hours: int) -> Observations:
    """The mean of the speeds, from the direction of the mean vector."""

    def mean(values: Floats) -> Floats:
        return stamps.means(hour_of_row, values, hours)

    hourly = {name: mean(values) for name, values in given.items()}
    angle, speed = np.radians(given["wind_from_deg"]), given["wind_speed_m_s"]
    east, north = mean(speed * np.sin(angle)), mean(speed * np.cos(angle))
    cancels = np.hypot(east, north) < 1e-9
    is_shared = np.bincount(hour_of_row, minlength=hours) > 1
    with np.errstate(divide="ignore"):  # stability passes through neutral where the length is infinite
        length_m = 1 / mean(1 / given["obukhov_length_m"])
    return hourly | {
        "wind_from_deg": bearing_deg(east, north),
        "wind_is_variable": (cancels | (np.isnan(east) & (hourly["wind_is_variable"] > 0))).astype(float),
        "obukhov_length_m": np.where(is_shared, length_m, hourly["obukhov_length_m"]),
    }
