"""The channels that a bench can have, and finding them among a log's columns.

Their names and units are those of a recording's columns.
"""

from pathlib import Path

from streamsvc.errors import StreamsvcError
from streamsvc_drivers import units
from streamsvc_drivers.columns import MEASURED_POLLUTANTS, TARGET, Column, called
from streamsvc_drivers.driver import Options
from streamsvc_drivers.files.sheet import Sheet
from streamsvc_drivers.titles import Heading, meaning_of
from streamsvc_models.regulations.cycles import TorqueCurve
from streamsvc_models.regulations.equations import GASES

CARBON_ATOMS = {"c1": 1, "c3": 3, "c6": 6}
_SOURCES = ("efm", "sensor", "ecu", "obd", "gps")  # best first
_FILLERS = {
    *("concentration", "conc", "mass", "flow", "rate", "massflow", "volume", "vol", "vehicle", "veh"),
    *("actual", "measured", "raw", "tailpipe", "dry", "wet", *CARBON_ATOMS, *_SOURCES[1:]),
}
_LISTED = 40

SAMPLED = (*GASES, "hc_cutter")  # in the exhaust
CAN_BE_DRY = (*SAMPLED, *(f"{gas}_background" for gas in SAMPLED))
GAS_FLOWS = ("exhaust", "air", "cvs", "tunnel", "dilution_air")
_OTHER_NAMES = {"hc": "thc", "exhaust": "exh exhaust_gas efm", "air": "intake_air engine_intake_air maf"}


def _channel(name: str, unit: str, largest: float, others: str = "") -> Column:
    """`others` are names that it has in a laboratory's logs. They come before the catalogue's aliases."""
    return Column(name, unit, (), -largest, largest, called("|".join([name, *others.split()])))


_CHANNELS = (
    _channel("speed", "km_h", 500, "velocity v dyno_speed dyno_spd roller_speed wheel_speed"),
    _channel("engine", "rpm", 30_000, "engine_speed n rpm speed"),
    _channel("torque", "nm", 1e5, "engine_torque m m_max max_torque full_load_torque"),
    _channel("demand", "pct", 200, "pedal pedal_position operator_demand"),
    _channel("manifold", "kpa", 900, "manifold_pressure"),
    _channel("coolant", "c", 900, "coolant_temperature engine_coolant_temperature"),
    _channel("grade", "pct", 100),
    _channel("altitude", "m", 9000),
    _channel("ambient", "c", 900, "ambient_temperature"),
    _channel("ambient_pressure", "kpa", 900, "barometric_pressure"),
    _channel("humidity", "g_kg", 200, "ambient_humidity intake_humidity"),
    _channel("relative_humidity", "pct", 110, "relative_ambient_humidity ambient_humidity humidity"),
    _channel("dilution_humidity", "g_kg", 200),
    *(_channel(gas, "ppm", 1e6, _OTHER_NAMES.get(gas, "")) for gas in CAN_BE_DRY),
    _channel("pn", "1_m3", 1e20),
    *(_channel(flow, "kg_s", 100, _OTHER_NAMES.get(flow, "")) for flow in GAS_FLOWS),
    _channel("fuel", "g_s", 900, "engine_fuel"),
    _channel("lambda", "", 900),
    _channel("tracer_flow", "ml_min", 1e7, "tracer"),
    _channel("tracer", "ppm", 1e6),
    _channel("tracer_background", "ppm", 1e6),
    _channel("pump", "1_s", 900, "pump_speed"),
    _channel("cvs_pressure", "kpa", 900),
    _channel("cvs_temperature", "c", 900),
    _channel("tunnel_co2", "ppm", 1e6),
)
CHANNELS = {channel.quantity: channel for channel in _CHANNELS}
# The mass rates that a log may hold already. Fuel is a channel.
RATES = {
    name: _channel(name, "g_s", 1e4, _OTHER_NAMES.get(name, "")) for name in (*GASES, *MEASURED_POLLUTANTS)
}
RATES["pn"] = _channel("pn", "1_s", 1e20)

_LABELS = {"nox": "NOx", "fuel": "Fuel", "speed": "speed"}


def column_name(channel: str, *, dry: bool) -> str:
    return "_".join(filter(None, (channel, "dry" * dry, CHANNELS[channel].unit)))


def rate_name(species: str) -> str:
    return "pn_1_s" if species == "pn" else f"{species}_g_s"


def amount_name(species: str) -> str:
    return "pn_count" if species == "pn" else f"{species}_g"


def label(species: str) -> str:
    return _LABELS.get(species, species.upper())


def named(sheet: Sheet, channel: Column) -> list[Heading]:
    """The columns that go by a channel's name, best first. Their unit suits it, or is none that we know."""

    def has_its_name(heading: Heading) -> bool:
        name = "_".join(word for word in heading.name.split("_") if word not in _FILLERS)
        may_fit = fits(heading, channel) or not units.unit_named(heading.unit)
        return may_fit and channel.alias(name, has_unit=True) is not None

    def has_an_alias(heading: Heading) -> bool:
        meaning = meaning_of(heading)
        is_meant = meaning is not None and meaning.quantity == channel.quantity and meaning.rank < TARGET
        return is_meant and fits(heading, channel)

    def rank(heading: Heading) -> int:
        words = {heading.source, *heading.name.split("_")}
        return next((place for place, source in enumerate(_SOURCES) if source in words), -1)

    headings = sheet.find(".*")
    return sorted(list(filter(has_its_name, headings)) or filter(has_an_alias, headings), key=rank)


def fits(heading: Heading, channel: Column) -> bool:
    """Whether its unit suits the channel."""
    by_volume = channel.quantity in (*GAS_FLOWS, "fuel") and units.convertible(heading.unit, "l_s")
    return by_volume or units.convertible(heading.unit, channel.unit)


def titled(sheet: Sheet, title: str) -> Heading:
    exact = [heading for heading in sheet.headings if heading.title == title]
    alike = [heading for heading in sheet.headings if heading.name == units.plain_name(title)]
    if not exact and not alike:
        raise StreamsvcError(f"{sheet.path} has no column '{title}' among: {titles(sheet)}")
    return (exact or alike)[0]


def titles(sheet: Sheet) -> str:
    return ", ".join(heading.title for heading in sheet.find(".*")[:_LISTED]) or "none with values"


def read_curve(path: Path, options: Options) -> TorqueCurve:
    sheet, values = Sheet(path, options), []
    for channel in (CHANNELS["engine"], CHANNELS["torque"]):
        fitting = [heading for heading in sheet.find(".*") if fits(heading, channel)]
        found = [heading for heading in named(sheet, channel) if heading in fitting]
        if not found and len(fitting) != 1:
            raise StreamsvcError(
                f"{path} needs a column like {channel.name}, with its unit; it has: {titles(sheet)}"
            )
        heading = (found or fitting)[0]
        values.append(sheet.numbers(heading, channel.unit))
        if not (usable := channel.is_plausible(values[-1])).all():
            raise StreamsvcError(f"{path}: data row {usable.argmin() + 1} has no usable '{heading.title}'")
    return TorqueCurve(*values)
