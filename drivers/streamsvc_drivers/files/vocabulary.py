"""The names that apps, loggers and laboratories give to the columns of a frame."""

import re
from functools import lru_cache
from typing import NamedTuple

from streamsvc_drivers.columns import (
    BY_UNIT,
    COLUMNS,
    CONVERSIONS,
    OURS,
    SATELLITE,
    TARGET,
    TEXT_COLUMNS,
    USUAL,
    Column,
)
from streamsvc_drivers.files.headings import Heading
from streamsvc_drivers.units import convertible, plain_name

# Words that say where a value comes from, and leave what it is unchanged.
_ORIGINS = {
    word: rank
    for rank, words in (
        (USUAL, "obd obd2 obdii ii ecu ecm pcm can j1939 sae sensor analyser analyzer efm pems"),
        (USUAL, "actual act measured meas current instant instantaneous calculated raw filtered smoothed"),
        (USUAL, "signal value cyc cycle test log data properties ist de del do du della di"),
        (SATELLITE, "gps gnss location position coords ground"),
        (TARGET, "target set setpoint schedule scheduled trace soll"),
    )
    for word in words.split()
}
_SUMMARY = re.compile(
    r"(^|_)(avg|ave|average|mean|max|maximum|min|minimum|top|peak|total|trip|limit|diff|difference|error|accuracy"
    r"|wind|fan|air|vertical|lateral|climb|north|east|up|down|[xyz]|v[xyz]|cruise|tolerance|upper|lower|relative"
    r"|lead|leader|std|m[eé]dia|moyenne|средняя|średnia|durchschnitt\w*)(_|$)"
)


class Meaning(NamedTuple):
    quantity: str
    unit: str  # "" if the column states none
    rank: int
    assumed: str = ""


def quantity_and_unit(name: str) -> tuple[str, str] | None:
    """Of a name in our own spelling, such as `speed_km_h`."""
    if name in CONVERSIONS:
        return COLUMNS[CONVERSIONS[name].column].quantity, CONVERSIONS[name].unit
    return (name, "") if name in TEXT_COLUMNS else None


@lru_cache(maxsize=4096)
def meaning_of(heading: Heading) -> Meaning | None:
    ours = quantity_and_unit(plain_name(heading.title))
    if ours and ours[1] in ("", heading.unit):
        return Meaning(*ours, OURS)
    words = f"{heading.name}_{heading.source}".split("_")
    name = "_".join(word for word in heading.name.split("_") if word not in _ORIGINS)
    origin = max(_ORIGINS.get(word, USUAL) for word in words)
    for column in COLUMNS.values():
        if not _fits(column, heading.unit) or (column.quantity == "fuel" and _SUMMARY.search(name)):
            continue
        if alias := column.alias(name, bool(heading.unit)):
            return Meaning(column.quantity, heading.unit, max(alias.rank, origin), column.assumed)
    if heading.unit in ("m_s", "km_h", "mph") and not _SUMMARY.search(name):
        return Meaning("speed", heading.unit, BY_UNIT if name else origin)
    return None


def _fits(column: Column, unit: str) -> bool:
    if not unit or (column.quantity == "grade" and convertible(unit, "deg")):
        return True
    if column.quantity in ("lat", "lon"):
        return "deg" in unit
    return f"{column.quantity}_{unit}" in CONVERSIONS and convertible(unit, column.unit)
