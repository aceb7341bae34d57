"""What the air holds without the roads: a series from a table, or annual means."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.results.air.inputs import stamps
from streamsvc.results.air.inputs.columns import Columns, Flags, Quantity, is_code
from streamsvc.results.air.inputs.observations import stated_beside
from streamsvc.results.air.inputs.plausibility import impossibility, unstuck
from streamsvc.results.air.inputs.stamps import HOUR_S
from streamsvc.results.air.inputs.station import Station
from streamsvc.results.air.inputs.weather import Hours
from streamsvc_drivers.files.times import DAY_S
from streamsvc_drivers.titles import Heading, stated_unit
from streamsvc_drivers.units import convert, plain_name
from streamsvc_models.air.chemistry import NO2_UG_M3_PER_PPB, O3_UG_M3_PER_PPB
from streamsvc_models.air.weather import Background

# Other names, and the EEA's code.
_NAMES = {
    "no2": ("no_?2|nitrogen_dioxide|stickstoffdioxid(_no2)?", "8"),
    "nox": ("no_?x(_as_no2)?|nitrogen_oxides(_as_nitrogen_dioxide)?|stickoxide", "9"),
    "o3": ("o_?3|ozone?(_o3)?", "7"),
    "pm10": ("(feinstaub_)?pm_?10(_particulate_matter.*)?", "5"),
    "pm25": ("(feinstaub_)?pm_?2_?5(_particulate_matter.*)?", "6001"),
}
_LOWEST_UG_M3, _HIGHEST_UG_M3 = -10, 5000  # analysers read a little below zero in clean air
_UG_M3_PER_PPB = {"no2": NO2_UG_M3_PER_PPB, "nox": NO2_UG_M3_PER_PPB, "o3": O3_UG_M3_PER_PPB}
_MANY_HOURS = 168  # whose mean is judged as a year's is
_EEA_OFFSET_H = 1.0  # its downloads are in UTC+1, whatever the country


class Backdrop(NamedTuple):
    background: Background  # on the weather's hours
    is_hourly: bool
    notes: list[str]


class _Series(NamedTuple):
    rows: Flags
    ug_m3: Floats  # of those rows


def read_background(
    given: Path | pa.RecordBatch | Mapping[str, float], hours: Hours, station: Station
) -> Backdrop:
    """A mapping has annual means in µg/m³, and so has a table of one row without a time."""
    if isinstance(given, Mapping):
        return _constant(given, hours, [])
    table = Columns(given, "background")
    beside = stated_beside(table, Path(given)) if table.is_file else {}
    offset_h = beside.get("utc_offset_h", np.nan)
    found = _by_row(table) or _by_column(table)
    found = {name: series for name, series in found.items() if not np.isnan(series.ug_m3).all()}
    if not found:
        raise table.lacks("values of no2_ug_m3, nox_ug_m3, o3_ug_m3, pm10_ug_m3 or pm25_ug_m3")
    if len(table) == 1 and not any(each.holds in ("dates", "times") for each in table.headings):
        means = {name: series.ug_m3.item() for name, series in found.items()}
        return _constant(means, hours, table.notes)
    if table.titled("samplingpoint") and table.titled("aggtype"):
        offset_h = _EEA_OFFSET_H
    hourly = {name: _on_hours(table, name, each, hours, station, offset_h) for name, each in found.items()}
    if {"no2", "nox"} <= set(hourly) and (hourly["no2"] > 1.1 * hourly["nox"]).sum() > (
        hourly["no2"] <= 1.1 * hourly["nox"]
    ).sum():
        raise table.error("its NO2 mostly exceeds its NOx, which includes it; check the titles and the units")
    if cause := _impossibility(hourly):
        raise table.error(f"on average, its {cause}")
    _note_gaps(table, hourly, hours)
    nothing = np.full(len(hours.begin_s), np.nan)
    zeros = _on_zeros({name: np.nanmax(each) for name, each in hourly.items()})
    return Backdrop(Background(*(hourly.get(name, nothing) for name in _NAMES)), True, zeros + table.notes)


def _impossibility(hourly: Mapping[str, Floats]) -> str:
    """Over the hours that have all pollutants, if any do: a winter's PM2.5 may exceed a year's PM10."""
    values = np.array(list(hourly.values()))
    is_shared = np.isfinite(values).all(axis=0)
    means = np.nanmean(values[:, is_shared] if is_shared.any() else values, axis=1)
    return impossibility(dict(zip(hourly, means, strict=True)), are_means=is_shared.sum() >= _MANY_HOURS)


def _on_zeros(ug_m3: Mapping[str, float]) -> list[str]:
    names = ", ".join(name for name, value in ug_m3.items() if value == 0)
    return [f"the background is 0 for {names}, as in no real air, so the totals are too low"] * bool(names)


def _note_gaps(table: Columns, hourly: Mapping[str, Floats], hours: Hours) -> None:
    has_weather = ~hours.weather.is_missing
    counts = {name: int(np.isnan(each[has_weather]).sum()) for name, each in hourly.items()}
    for count in filter(None, dict.fromkeys(counts.values())):
        names = [name for name in counts if counts[name] == count]
        table.note(
            f"{', '.join(names)} {'are' if names[1:] else 'is'} missing in {count:,} of the "
            f"{has_weather.sum():,} hours with weather"
        )


def _pollutant(text: str) -> str:
    plain = plain_name(text.rpartition("/")[2])
    return next(
        (name for name, (words, code) in _NAMES.items() if re.fullmatch(f"{words}|{code}", plain)), ""
    )


def _constant(given: Mapping[str, float], hours: Hours, notes: list[str]) -> Backdrop:
    means: dict[str, float] = {}
    for key, value in given.items():
        name = _pollutant(key.removesuffix("_ug_m3"))
        if not name or name in means:
            raise StreamsvcError(f"the background takes each of {', '.join(_NAMES)} once, not '{key[:60]}'")
        if not 0 <= value <= 500:
            raise StreamsvcError(
                f"the background's {name} is {value:g}, but an annual mean is 0 to 500 µg/m³"
            )
        means[name] = value
    if cause := impossibility(means, are_means=True):
        raise StreamsvcError(f"the background's {cause}")
    levels = (np.full(len(hours.begin_s), means.get(name, np.nan), float) for name in _NAMES)
    return Backdrop(Background(*levels), False, _on_zeros(means) + notes)


def _quantity(name: str) -> Quantity:
    aliases = rf"(hourly_|background_|bg_)?({_NAMES[name][0]})(_background|_bg|_conc|_concentration)?"
    return Quantity(f"{name}_ug_m3", _LOWEST_UG_M3, _HIGHEST_UG_M3, aliases)


def _by_column(table: Columns) -> dict[str, _Series]:
    headings = {name: table.find(_quantity(name)) for name in _NAMES}
    return {
        name: _Series(np.ones(len(table), bool), _ug_m3(table, name, each, table.plain(each), each.unit))
        for name, each in headings.items()
        if each
    }


def _by_row(table: Columns) -> dict[str, _Series]:
    """From a table with one reading a row, as the EEA and OpenAQ give them."""
    label = table.titled("(air_?)?pollutant|parameter|schadstoff|component|species")
    value = table.titled("(value|concentration|messwert|wert)(_.*)?")
    if not (label and value):
        return {}
    labels = table.texts(label)
    meant = {text: _pollutant(text) for text in set(labels)}
    names = np.array([meant[text] for text in labels])
    units = np.array([stated_unit(text) for text in table.texts(table.titled("units?(_?of.*)?|einheit"))])
    plain = table.plain(value)
    if validity := table.titled("validity"):
        plain = np.where(table.plain(validity) < 0, np.nan, plain)
    found = {}
    for name in filter(set(names).__contains__, _NAMES):
        rows, ug_m3 = names == name, np.full(len(table), np.nan)
        for unit in np.unique(units[rows & ~np.isnan(plain)]).tolist():
            own = np.where(rows & (units == unit), plain, np.nan)
            ug_m3 = np.fmax(ug_m3, _ug_m3(table, name, value, own, unit or value.unit))
        found[name] = _Series(rows, ug_m3[rows])
    return found


def _ug_m3(table: Columns, name: str, heading: Heading, plain: Floats, unit: str) -> Floats:
    plain = np.where(is_code(plain) & ((plain < 0) | (plain > 100)), np.nan, plain)
    if not unit:
        table.note(f"'{heading.title}' has no unit, and was read as µg/m³; if it is ppb, say so in the title")
    if unit in ("ppb", "ppm") and name in _UG_M3_PER_PPB:
        plain, unit = convert(plain, unit, "ppb") * _UG_M3_PER_PPB[name], "ug_m3"
    return np.maximum(table.checked(_quantity(name), heading, plain, unit or "ug_m3"), 0)


def _on_hours(
    table: Columns, name: str, series: _Series, hours: Hours, station: Station, file_offset_h: float
) -> Floats:
    when = stamps.read_stamps(table, station, series.rows, file_offset_h)
    rows = stamps.without_repeats(table, when.time_s, series.ug_m3[:, None])
    if not rows.any():
        raise table.error(f"no value of {name} has a time")
    step_s = stamps.usual_step_s(when.time_s[rows])
    is_daily = step_s >= DAY_S - HOUR_S
    if step_s > 7 * DAY_S or (is_daily and name in _UG_M3_PER_PPB):
        raise table.error(
            f"it has {name} every {step_s / HOUR_S:.0f} hours; give hourly values, daily ones for particles, "
            "or an annual mean"
        )
    begins_s, wanted_s, span_s = when.begins_s(hours.utc_offset_h)[rows], hours.begin_s, HOUR_S
    if is_daily:
        table.note(f"took {name} as daily means, each for all hours of its day")
        # A date names its day, whichever clock the file has, and however the weather stamps its hours.
        when = stamps.read_stamps(table, station.replaced(stamps=None), series.rows, file_offset_h)
        clock_s = when.time_s[rows] + np.nan_to_num(when.utc_offset_h) * HOUR_S
        begins_s = (
            (clock_s + 2 * HOUR_S * (clock_s % DAY_S > DAY_S - 2 * HOUR_S) - when.marks_end) // DAY_S * DAY_S
        )
        wanted_s, span_s = (wanted_s + hours.utc_offset_h * HOUR_S) // DAY_S * DAY_S, DAY_S
    place, wanted = (
        np.round((each - wanted_s[0]) / span_s).astype(np.int64) for each in (begins_s, wanted_s)
    )
    ug_m3 = stamps.means(place, series.ug_m3[rows], wanted[-1] + 1)[wanted]
    lacks = np.isnan(ug_m3[~hours.weather.is_missing])
    if lacks.all():
        raise table.error(
            f"its {name} covers {stamps.span(begins_s)}, which meets no hour of the weather, "
            f"{stamps.span(hours.begin_s)}; give both for the same time, or annual means as the background"
        )
    return unstuck(table, name, ug_m3)
