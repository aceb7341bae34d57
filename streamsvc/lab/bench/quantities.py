"""The channels that a bench can have. Their names and units are those of a recording's columns."""

from typing import NamedTuple

from streamsvc_drivers.columns import MEASURED_SPECIES
from streamsvc_models.regulations.fuel import GASES


class Quantity(NamedTuple):
    unit: str
    largest: float  # in size; anything beyond is an instrument's code for "no value"
    aliases: str = ""  # other names that it has in logs


_CONCENTRATION = Quantity("ppm", 1e6)
_FLOW = Quantity("kg_s", 100)
_TEMPERATURE = Quantity("c", 900)
_PRESSURE = Quantity("kpa", 900)

SAMPLED = (*GASES, "hc_cutter")  # in the exhaust
CAN_BE_DRY = (*SAMPLED, *(f"{gas}_background" for gas in SAMPLED))
GAS_FLOWS = ("exhaust", "air", "cvs", "tunnel", "dilution_air")

QUANTITIES = {
    "speed": Quantity("km_h", 500, "velocity v dyno_speed dyno_spd roller_speed wheel_speed"),
    "engine": Quantity("rpm", 30_000, "engine_speed n rpm speed"),
    "torque": Quantity("nm", 1e5, "engine_torque m m_max max_torque full_load_torque"),
    "demand": Quantity("pct", 200, "pedal pedal_position operator_demand"),
    "manifold": _PRESSURE._replace(aliases="manifold_pressure"),
    "coolant": _TEMPERATURE._replace(aliases="coolant_temperature engine_coolant_temperature"),
    "grade": Quantity("pct", 100),
    "altitude": Quantity("m", 9000),
    "ambient": _TEMPERATURE._replace(aliases="ambient_temperature"),
    "ambient_pressure": _PRESSURE._replace(aliases="barometric_pressure"),
    "humidity": Quantity("g_kg", 200, "ambient_humidity intake_humidity"),
    "relative_humidity": Quantity("pct", 110, "relative_ambient_humidity ambient_humidity humidity"),
    "dilution_humidity": Quantity("g_kg", 200),
    **dict.fromkeys(CAN_BE_DRY, _CONCENTRATION),
    "hc": _CONCENTRATION._replace(aliases="thc"),
    "pn": Quantity("1_m3", 1e20),
    **dict.fromkeys(GAS_FLOWS, _FLOW),
    "exhaust": _FLOW._replace(aliases="exh exhaust_gas efm"),
    "air": _FLOW._replace(aliases="intake_air engine_intake_air maf"),
    "fuel": Quantity("g_s", 900, "engine_fuel"),
    "lambda": Quantity("", 900),
    "tracer_flow": Quantity("ml_min", 1e7, "tracer"),
    "tracer": _CONCENTRATION,
    "tracer_background": _CONCENTRATION,
    "pump": Quantity("1_s", 900, "pump_speed"),
    "cvs_pressure": _PRESSURE,
    "cvs_temperature": _TEMPERATURE,
    "tunnel_co2": _CONCENTRATION,
}

# The mass rates that a log may hold already. Fuel is a channel.
RATES = {
    **{name: Quantity("g_s", 1e4) for name in (*GASES, *MEASURED_SPECIES) if name != "fuel"},
    "hc": Quantity("g_s", 1e4, "thc"),
    "pn": Quantity("1_s", 1e20),
}

_LABELS = {"nox": "NOx", "fuel": "Fuel", "speed": "speed"}


def column_name(channel: str, *, dry: bool) -> str:
    return "_".join(filter(None, (channel, "dry" * dry, QUANTITIES[channel].unit)))


def rate_name(species: str) -> str:
    return "pn_1_s" if species == "pn" else f"{species}_g_s"


def amount_name(species: str) -> str:
    return "pn_count" if species == "pn" else f"{species}_g"


def label(species: str) -> str:
    return _LABELS.get(species, species.upper())
