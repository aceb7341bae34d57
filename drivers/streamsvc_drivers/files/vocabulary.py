"""The names that apps, loggers and laboratories give to the columns of a frame."""

import re
from functools import lru_cache
from typing import NamedTuple

from streamsvc_drivers.files.headings import Heading
from streamsvc_drivers.frame import TEXT_COLUMNS
from streamsvc_drivers.units import CONVERSIONS, convertible, plain_name

# A lower rank is preferred.
OURS, USUAL, SECOND_BEST, SATELLITE, TARGET, BY_UNIT = range(6)

# Words that say where a value comes from, and leave what it is unchanged.
_ORIGINS = {
    **dict.fromkeys(
        [
            "obd",
            "obd2",
            "obdii",
            "ii",
            "ecu",
            "ecm",
            "pcm",
            "can",
            "j1939",
            "sae",
            "sensor",
            "analyser",
            "analyzer",
            "efm",
            "pems",
            "actual",
            "act",
            "measured",
            "meas",
            "current",
            "instant",
            "instantaneous",
            "calculated",
            "raw",
            "filtered",
            "smoothed",
            "signal",
            "value",
            "cyc",
            "cycle",
            "test",
            "log",
            "data",
            "properties",
            "ist",
            "de",
            "del",
            "do",
            "du",
            "della",
            "di",
        ],
        USUAL,
    ),
    **dict.fromkeys(["gps", "gnss", "location", "position", "coords", "ground"], SATELLITE),
    **dict.fromkeys(["target", "set", "setpoint", "schedule", "scheduled", "trace", "soll"], TARGET),
}
_SUMMARY = re.compile(
    r"(^|_)(avg|ave|average|mean|max|maximum|min|minimum|top|peak|total|trip|limit|diff|difference|error|accuracy"
    r"|wind|fan|air|vertical|lateral|climb|north|east|up|down|[xyz]|v[xyz]|cruise|tolerance|upper|lower|relative"
    r"|lead|leader|std|m[eé]dia|moyenne|средняя|średnia|durchschnitt\w*)(_|$)"
)
_SPEED = (
    "speed|spd|velocity|vel|v|v_vel|vss|vehiclespeed|sog|speed_over|(fahrzeug)?geschwindigkeit|vitesse|velocidade?"
    "|velocit[aà]|snelheid|hastighet|prędkość|rychlost|скорость|速度|车速|車速"
)
_VEHICLE = "vehicle|veh|car|fahrzeug|v[eé]hicule|veh[ií]culo|ve[ií]culo|veicolo|pojazdu|автомобиля"
_DRIVEN = "dyno|dynamometer|roll|assembler|wheel|wheel_based|tachograph"
_FUEL = r"(\w+_)?(fuel|fc(_|$)|[^_]*verbrauch|combust[ií][bv]|carburant|топлива)\w*"
_EMITTED = "m|mass|flow|rate|emissions?|tailpipe|tp"
_ENGINE = "(engine|eng|motor)_"


class Rule(NamedTuple):
    quantity: str  # the column's name without its unit
    names: str  # a pattern for the whole name, origins aside
    unit: str = ""  # one that the column's unit must convert to
    assumed: str = ""  # the unit that goes without saying
    rank: int = USUAL
    needs_unit: bool = False  # the name alone says too little


_RULES = (
    Rule("time", "(elapsed|rel|relative|sim|simulation|device|local)_?time|(time_)?elapsed", "s"),
    Rule("time", "time|t|second_id|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻", "s"),
    Rule("time", "|s|secs?|seconds?|ms|millis|milliseconds|sekunden", "s", needs_unit=True),
    Rule(
        "time",
        "((utc|unix|epoch|iso|system|global|recorded|sample|abs|absolute)_)?(time_?stamps?|date_?time|time)"
        "(_utc|_of_day)?|utc|ts|epoch|clock|uhrzeit|zeitstempel|heure|hora|recorded_at",
        "s",
        rank=SECOND_BEST,
    ),
    Rule("speed", f"(({_VEHICLE})_)?({_SPEED})(_({_VEHICLE}))?", "m_s"),
    Rule("speed", f"({_DRIVEN})_(vehicle_)?({_SPEED})|({_SPEED})_({_DRIVEN})", "m_s", rank=SECOND_BEST),
    Rule("accel", f"(({_VEHICLE})_)?(accel|acceleration|acc|beschleunigung)", "m_s2"),
    Rule("accel", "a", "m_s2", needs_unit=True),
    Rule("grade", "(road_)?(grade|gradient|grad|slope|incline|steigung|pente|pendiente)", "pct"),
    Rule("altitude", "altitude|alt|elevation|ele|elev|altitud|altitudine|höhe|высота", "m", "m"),
    Rule("altitude", "height|altitude_msl", "m", needs_unit=True),
    Rule("heading", "heading|bearing|course", "deg", "deg"),
    Rule("lat", "lat|latitude|latitud|latitudine|breitengrad|широта", "deg", "deg"),
    Rule("lon", "lon|lng|long|longt?itude|longitud|longitudine|längengrad|долгота", "deg", "deg"),
    Rule("mass", f"(({_VEHICLE}|gross|total)_)*(mass|weight)", "kg"),
    Rule(
        "engine",
        f"({_ENGINE})?(rpm|revs|revolutions?)|(engine|eng)_?(speed|spd)|n_(engine|eng|mot)|(motor)?drehzahl"
        "|r[eé]gime_moteur|(revoluciones|rotação)_motor|giri_motore|обороты_двигателя|obroty_silnika",
        "rpm",
        "rpm",
    ),
    Rule("engine", "|n|engine|eng|speed|motor(_speed)?", "rpm", rank=SECOND_BEST, needs_unit=True),
    Rule("torque", f"({_ENGINE})?(torque|trq)|(motor)?drehmoment|couple_moteur", "nm"),
    Rule("manifold", "(intake_)?manifold(_abs|_absolute)?(_pressure)?|map|saugrohrdruck", "kpa"),
    Rule("coolant", f"({_ENGINE})?coolant(_temp|_temperature)?|ect|kühlmitteltemperatur", "c"),
    Rule("ambient", "(ambient|amb|outside)(_air)?(_temp|_temperature)?", "c", needs_unit=True),
    Rule("fuel", _FUEL, "g_s", needs_unit=True),
    Rule("fuel", _FUEL, "l_h", needs_unit=True),
    Rule("exhaust", "(exhaust|exh)(_gas)?(_mass)?(_flow)?(_rate)?", "g_s", needs_unit=True),
    Rule("air", f"maf|({_ENGINE})?(mass_|intake_)?air(_mass)?(_flow)?(_rate)?", "g_s", needs_unit=True),
    *(
        Rule(species, f"(({_EMITTED})_)?({names})(_({_EMITTED}))*", unit, needs_unit=True)
        for species, names, unit in (
            *((name, name, "g_s") for name in ("co2", "nox", "no2", "co", "pm", "nh3")),
            ("hc", "t?hc", "g_s"),
            ("pn", "pn", "1_s"),
        )
    ),
    Rule("nox", "(conc_)?nox(_conc|_concentration)?", "ppm", needs_unit=True),
    Rule("vehicle", f"({_VEHICLE})(_?(id|no|nr|number|name))?|id_vehicle"),
    Rule("vehicle", "vin|(track|trajectory|device|object|agent|bus|truck|taxi)_?id", rank=SECOND_BEST),
    Rule("vehicle", "id|trip(_?id)?", rank=TARGET),
    Rule("segment", "(segment|edge|link)(_?id)?"),
    Rule("type", "(vehicle|veh|v)_?type"),
)  # fmt: skip


class Meaning(NamedTuple):
    quantity: str
    unit: str  # "" if the column states none
    rank: int
    assumed: str = ""


def quantity_and_unit(name: str) -> tuple[str, str] | None:
    """Of a name in our own spelling, such as `speed_km_h`."""
    if name in TEXT_COLUMNS or name in ("lat", "lon"):
        return name, ""
    return (name.partition("_")[0], CONVERSIONS[name].unit) if name in CONVERSIONS else None


@lru_cache(maxsize=4096)
def meaning_of(heading: Heading) -> Meaning | None:
    ours = quantity_and_unit(plain_name(heading.title))
    if ours and ours[1] in ("", heading.unit):
        return Meaning(*ours, OURS)
    words = f"{heading.name}_{heading.source}".split("_")
    name = "_".join(word for word in heading.name.split("_") if word not in _ORIGINS)
    origin = max(_ORIGINS.get(word, USUAL) for word in words)
    for rule in _RULES:
        fits = _fits(rule, heading.unit) if heading.unit else not rule.needs_unit
        if (
            fits
            and re.fullmatch(rule.names, name)
            and not (rule.quantity == "fuel" and _SUMMARY.search(name))
        ):
            return Meaning(rule.quantity, heading.unit, max(rule.rank, origin), rule.assumed)
    if heading.unit in ("m_s", "km_h", "mph") and not _SUMMARY.search(name):
        return Meaning("speed", heading.unit, BY_UNIT if name else origin)
    return None


def _fits(rule: Rule, unit: str) -> bool:
    if rule.quantity in ("lat", "lon"):
        return "deg" in unit
    if rule.quantity == "grade" and convertible(unit, "deg"):
        return True
    return f"{rule.quantity}_{unit}" in CONVERSIONS and convertible(unit, rule.unit)
