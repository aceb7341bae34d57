"""A satellite receiver's fixes, from NMEA 0183 sentences or from the JSON lines of gpsd."""

import math
import operator
import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import reduce
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from streamsvc_drivers.columns import COLUMNS
from streamsvc_drivers.neighbours import metres_of
from streamsvc_drivers.onboard.sampler import LONGEST_GAP_S, Row
from streamsvc_drivers.units import SPEED_UNITS

DAY_S = 86_400
# A talker that begins with P is a maker's own, as in PGRMC.
_SENTENCE = re.compile(rb"\$([A-OQ-Z][A-Z](RMC|GGA|VTG),[^$*\r\n]{0,200})(?:\*([0-9A-Fa-f]{2}))?")
GPSD_WATCH = b'?WATCH={"enable":true,"json":true};\n'
_FIX_2D, _FIX_3D = 2, 3


class Report(NamedTuple):
    """One message."""

    time_of_day_s: float | None  # None: it belongs to the fix before it
    values: Row | None  # None: the receiver has no fix
    midnight_s: float | None = None  # the date, as Unix time


class Fixes:
    """Each is put together from the several messages that it takes."""

    def __init__(self, about_s: float, skipped: Counter[str]) -> None:
        """Until a report has a date, times of day are placed within half a day of `about_s`."""
        self._about_s, self._skipped = about_s, skipped
        self._reports: list[Report] = []  # of one time of day
        self._previous: Row = {"time_s": math.nan}

    def begins_another(self, report: Report) -> bool:
        current = self._reports[0].time_of_day_s if self._reports else None
        return report.time_of_day_s not in (None, current)

    def add(self, report: Report) -> list[Row]:
        """The fix before this report, if the report begins another."""
        rows = self.rest() if self.begins_another(report) else []
        if report.time_of_day_s is not None or self._reports:
            self._reports[16:] = [report]  # bounded, should a receiver's clock stand still
        return rows

    def rest(self) -> list[Row]:
        reports, self._reports = self._reports, []
        if not reports:
            return []
        timed = [report for report in reports if report.time_of_day_s is not None]
        row: Row = {}
        for report in reports + timed:  # timed reports have the last word
            values = report.values or {}
            row |= {name: value for name, value in values.items() if COLUMNS[name].is_plausible(value)}
        if any(report.values is None for report in timed) or not {"lat", "lon"} <= row.keys():
            self._skipped["no fix"] += 1
            return []
        row["time_s"] = self._about_s = self._time_s(timed)
        previous, self._previous = self._previous, row
        if row["time_s"] == previous["time_s"]:
            self._skipped["repeated fix"] += 1
            return []
        if "speed_m_s" not in row and 0 < (step_s := row["time_s"] - previous["time_s"]) <= LONGEST_GAP_S:
            row["speed_m_s"] = _distance_m(previous, row) / step_s
        if "speed_m_s" not in row:
            self._skipped["no speed"] += 1
            return []
        return [dict(row)]

    def _time_s(self, reports: list[Report]) -> float:
        time_of_day_s = reports[0].time_of_day_s or 0.0
        dates = [report.midnight_s for report in reports if report.midnight_s is not None]
        return time_of_day_s + (dates[0] if dates else round((self._about_s - time_of_day_s) / DAY_S) * DAY_S)


def _distance_m(start: Row, end: Row) -> float:
    x_m, y_m = metres_of(np.array([start["lat"], end["lat"]]), np.array([start["lon"], end["lon"]]))
    return math.hypot(x_m[1] - x_m[0], y_m[1] - y_m[0])


def nmea_reports(text: bytes, skipped: Counter[str]) -> Iterator[Report]:
    """Of the sentences RMC, GGA and VTG with a right checksum, wherever they stand in the text."""
    for body, kind, checksum in _SENTENCE.findall(text):
        try:
            if int(checksum, 16) != reduce(operator.xor, body):
                raise ValueError
            report = _PARSERS[kind](body.decode("ascii").split(",")[1:])
        except (ValueError, IndexError):
            skipped["damaged sentence"] += 1
        else:
            yield report


def _rmc(fields: list[str]) -> Report:
    time, status, lat, north, lon, east, knots, course, date = fields[:9]
    if status != "A" or fields[11:12] == ["N"]:
        return _no_fix(time)
    values = _position(lat, north, lon, east) | _motion(knots, course)
    midnight_s = datetime.strptime(date, "%d%m%y").replace(tzinfo=UTC).timestamp() if date else None
    return Report(_time_of_day_s(time), values, midnight_s)


def _gga(fields: list[str]) -> Report:
    time, lat, north, lon, east, quality, _, _, altitude = fields[:9]
    if not int(quality or 0):
        return _no_fix(time)
    return Report(_time_of_day_s(time), _position(lat, north, lon, east) | {"altitude_m": _number(altitude)})


def _vtg(fields: list[str]) -> Report:
    has_units = fields[1] == "T" or len(fields) > 4  # before version 2, the fields were four bare numbers
    return Report(None, None if fields[8:9] == ["N"] else _motion(fields[4 if has_units else 2], fields[0]))


_PARSERS = {b"RMC": _rmc, b"GGA": _gga, b"VTG": _vtg}


def _no_fix(time: str) -> Report:
    return Report(_time_of_day_s(time) if time else None, None)


def _motion(knots: str, course: str) -> dict[str, float]:
    return {"speed_m_s": _number(knots) * SPEED_UNITS["kn"], "heading_deg": _number(course)}


def _position(lat: str, north: str, lon: str, east: str) -> dict[str, float]:
    return {"lat": _degrees(lat) * (1, -1)[("N", "S").index(north)],
            "lon": _degrees(lon) * (1, -1)[("E", "W").index(east)]}  # fmt: skip


def _degrees(text: str) -> float:
    degrees, minutes = _groups(r"(\d{0,3})([0-5]\d(?:\.\d*)?)", text)
    return degrees + minutes / 60


def _time_of_day_s(text: str) -> float:
    hours, minutes, seconds = _groups(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)", text)
    return hours * 3600 + minutes * 60 + seconds


def _number(text: str) -> float:
    return _groups(r"([+-]?\d*\.?\d*)", text)[0] if text else math.nan


def _groups(pattern: str, text: str) -> list[float]:
    if not (match := re.fullmatch(pattern, text)):
        raise ValueError(text)
    return [float(group or 0) for group in match.groups()]


class _GpsdLine(msgspec.Struct, rename={"kind": "class", "altitude": "altMSL"}):
    kind: str
    mode: int = 0
    time: Annotated[datetime, msgspec.Meta(tz=True)] | None = None
    lat: float | None = None
    lon: float | None = None
    altitude: float | None = None
    alt: float | None = None  # all there was before gpsd 3.20
    speed: float | None = None
    track: float | None = None


def gpsd_reports(text: bytes, skipped: Counter[str]) -> Iterator[Report]:
    if b'"TPV"' not in text:
        return
    try:
        line = msgspec.json.decode(text, type=_GpsdLine)
    except (ValueError, RecursionError):
        skipped["damaged report"] += 1
        return
    if line.kind != "TPV":
        return
    if line.time is None or line.mode < _FIX_2D:
        yield Report(None, None)
        return
    values = {"lat": line.lat, "lon": line.lon, "speed_m_s": line.speed, "heading_deg": line.track}
    if line.mode >= _FIX_3D:
        values["altitude_m"] = line.alt if line.altitude is None else line.altitude
    days, time_of_day_s = divmod(line.time.timestamp(), DAY_S)
    known = {name: value for name, value in values.items() if value is not None}
    yield Report(time_of_day_s, known, days * DAY_S)
