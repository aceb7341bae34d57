"""The channels that a bench can have, and the file that describes its fuel, instruments and channels.

A channel's name and unit are those of its column in a recording.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import (
    AfterValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from streamsvc.errors import StreamsvcError
from streamsvc.lab.tables import HeldTable, TableSource
from streamsvc_drivers import units
from streamsvc_drivers.columns import MEASURED_POLLUTANTS, Column, called
from streamsvc_drivers.instruments import ak
from streamsvc_drivers.instruments.instrument import Instrument
from streamsvc_drivers.instruments.modbus import ModbusInstrument, NumberType, Register, Table, WordOrder
from streamsvc_models.regulations.equations import AIR_KG_M3, GASES, Fuel
from streamsvc_models.regulations.masses import KELVIN, Sampling
from streamsvc_models.regulations.rde.declared import Declared
from streamsvc_models.regulations.sums import LONGEST_STEP_S
from streamsvc_models.user_files import Section, read_toml, validated
from streamsvc_models.vehicle import fuels

ASSUMED_FUEL = Fuel(name="petrol")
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
    _channel("oil", "c", 900, "oil_temperature oil_temp engine_oil_temperature"),
    _channel("aftertreatment", "c", 1200, "aftertreatment_temperature catalyst_temperature"),
    _channel("intake_temperature", "c", 900, "intake_air_temperature"),
    _channel("dilution_temperature", "c", 900, "dilution_air_temperature"),
    _channel("filter_temperature", "c", 900),
    _channel("filter_pressure", "kpa", 900),
    _channel("filter_flow", "kg_s", 100, "filter"),
)
CHANNELS = {channel.quantity: channel for channel in _CHANNELS}
# The mass rates that a log may hold already. Fuel is a channel.
RATES = {
    name: _channel(name, "g_s", 1e4, _OTHER_NAMES.get(name, "")) for name in (*GASES, *MEASURED_POLLUTANTS)
}
RATES["pn"] = _channel("pn", "1_s", 1e20)

_LABELS = {
    "nox": "NOx",
    "fuel": "Fuel",
    "engine": "engine speed",
    "exhaust": "exhaust flow",
    "air": "air flow",
    "cvs": "CVS flow",
}


def column_name(channel: str, *, dry: bool) -> str:
    return "_".join(filter(None, (channel, "dry" * dry, CHANNELS[channel].unit)))


def rate_name(species: str) -> str:
    return "pn_1_s" if species == "pn" else f"{species}_g_s"


def amount_name(species: str) -> str:
    return "pn_count" if species == "pn" else f"{species}_g"


SPECIES = {rate_name(name): name for name in RATES}


def quantity_of(name: str) -> Column:
    """Of a channel, or of a mass column such as `nox_g_s`."""
    return RATES[SPECIES[name]] if name in SPECIES else CHANNELS[name]


def label(name: str) -> str:
    return _LABELS.get(name, name.upper() if name in RATES else name.replace("_", " "))


_AK_KEYS = {"field", "query"}
_MODBUS_KEYS = {"register_address", "type", "table", "word_order", "device"}


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or Path()) / path.expanduser()


NamedFile = Annotated[Path, AfterValidator(_beside_the_file)]


def _unless_at_hand(given: Any, as_a_path: ValidatorFunctionWrapHandler) -> Any:
    """Python may give the thing itself where a file gives its path."""
    return given if isinstance(given, HeldTable | Bench) else as_a_path(given)


if TYPE_CHECKING:
    NamedTable = TableSource
    NamedBench: TypeAlias = "Path | Bench"
else:
    NamedTable = NamedBench = Annotated[NamedFile, WrapValidator(_unless_at_hand)]


class Scaling(NamedTuple):
    """From a reading to its channel's own unit: `gain * reading + offset`."""

    gain: float
    offset: float


class Channel(Section):
    """Its source is an instrument, a constant, or else a column of a log."""

    instrument: str | None = None
    value: float | None = None
    column: str | None = None
    unit: str | None = None  # of reading * scale + offset
    scale: float = 1
    offset: float = 0
    missing: float | None = None
    basis: Literal["wet", "dry"] | None = None
    delay_s: float = Field(0, ge=-60, le=600)
    reference_c: float | None = Field(None, gt=-50)  # of a gas flow by volume, at 101.3 kPa
    # AK:
    query: str = Field("AKON K0", pattern=f"^{ak.QUERY}$")
    field: int | None = Field(None, ge=1, le=999)
    # Modbus:
    register_address: int | None = Field(None, alias="register", ge=0, le=65535)
    type: NumberType | None = None
    table: Table = "holding"
    word_order: WordOrder = "big"
    device: int | None = Field(None, ge=0, le=255)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.instrument, self.value, self.column)) > 1:
            raise ValueError("give only one of instrument, value and column")
        if self.instrument is None and self.model_fields_set & (_AK_KEYS | _MODBUS_KEYS):
            raise ValueError("a field or a register needs its instrument")
        if self.unit and not units.unit_named(self.unit):
            raise ValueError(f"the unit '{self.unit}' is not known")
        if not self.scale:
            raise ValueError("scale cannot be 0")
        return self

    def scaling(self, name: str, fuel: Fuel | None, column_unit: str = "") -> Scaling:
        unit, own = units.unit_named(self.unit) if self.unit else column_unit, quantity_of(name).unit
        if (
            not units.convertible(unit, own)
            and units.convertible(unit, "l_s")
            and name in (*GAS_FLOWS, "fuel")
        ):
            per_reading = units.convert(units.convert(1.0, unit, "l_s") * self._g_l(name, fuel), "g_s", own)
            return Scaling(self.scale * per_reading, self.offset * per_reading)
        if not units.convertible(unit, own):
            found = f"is in {unit}" if unit else "has no unit"
            raise StreamsvcError(
                f"the channel '{name}' {found}; it needs {f'one like {own}' if own else 'none'}"
            )
        offset = units.convert(self.offset, unit, own)
        return Scaling(self.scale * (units.convert(1.0, unit, own) - units.convert(0.0, unit, own)), offset)

    def density_notes(self, name: str, fuel: Fuel | None, column_unit: str = "") -> list[str]:
        """Says so if `scaling` takes a fuel's usual density."""
        unit, fuel = units.unit_named(self.unit) if self.unit else column_unit, fuel or ASSUMED_FUEL
        if name != "fuel" or fuel.density_kg_l or not units.convertible(unit, "l_s"):
            return []
        return [f"As {fuel.name}, {fuels.density_note(fuel.name)}; a bench file can give density_kg_l."]

    def _g_l(self, name: str, fuel: Fuel | None) -> float:
        if name == "fuel":
            fuel = fuel or ASSUMED_FUEL
            if not (kg_l := fuel.density_kg_l or fuels.density_kg_l(fuel.name)):
                raise StreamsvcError(
                    "the fuel flow is a volume; give density_kg_l under [fuel] in a bench file"
                )
            return 1000 * kg_l
        if self.reference_c is None:
            raise StreamsvcError(
                f"the {name} flow is a volume; give the temperature that it refers to under [channels] "
                f"in a bench file, as in {name} = {{ reference_c = 20 }}"
            )
        standard = fuel.exhaust_kg_m3 if fuel and name == "exhaust" else AIR_KG_M3
        return standard * KELVIN / (KELVIN + self.reference_c)


def _known_channels(channels: dict[str, Channel]) -> dict[str, Channel]:
    for name, channel in channels.items():
        is_mass_column = name in RATES and channel.instrument is None and channel.value is None
        if name not in CHANNELS and name != "time" and not is_mass_column:
            plain = ", ".join(known for known in CHANNELS if not known.endswith("_background"))
            raise ValueError(f"there is no channel '{name}'; there are {plain}, and GAS_background")
        if channel.basis and name not in CAN_BE_DRY:
            raise ValueError(f"'{name}' has no wet or dry basis")
        if name == "time" and channel.model_fields_set - {"column", "unit"}:
            raise ValueError("'time' takes only a column and its unit")
    return channels


Channels = Annotated[dict[str, Channel], AfterValidator(_known_channels)]


class Bench(Section):
    fuel: Fuel | None = None
    sampling: Sampling = Sampling()
    rde: Declared = Declared()
    instruments: dict[str, str] = {}
    channels: Channels = {}
    rate_hz: float = Field(2, ge=0.1, le=100)
    max_gap_s: float = Field(LONGEST_STEP_S, gt=0, le=600)
    duration_s: float | None = Field(None, gt=0)
    recordings: NamedFile | None = None
    speedup: float = Field(1, gt=0, le=1000)  # of the clock, for a simulated bench

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        for name, channel in self.channels.items():
            if channel.instrument is not None and channel.instrument not in self.instruments:
                raise ValueError(f"channels.{name}: there is no '{channel.instrument}' under [instruments]")
            if channel.instrument is not None or channel.value is not None:
                channel.scaling(name, self.fuel)
        if self.instruments and not self.fuel:
            raise ValueError('a bench with instruments needs its fuel, as in fuel = "petrol"')
        if self.max_gap_s * self.rate_hz < 1.5:
            raise ValueError("max_gap_s must be at least 1.5 / rate_hz")
        self.devices()
        return self

    def devices(self) -> dict[str, Instrument]:
        """The instruments that have channels. Nothing is opened yet."""
        used = dict.fromkeys(
            each.instrument for each in self.channels.values() if each.instrument is not None
        )
        return {name: self._device(name) for name in used}

    def _device(self, name: str) -> Instrument:
        address = self.instruments[name]
        channels = {key: channel for key, channel in self.channels.items() if channel.instrument == name}
        if address.startswith("ak://"):
            return ak.Analyser(address, {key: _field(key, each) for key, each in channels.items()})
        if address.startswith("modbus://"):
            return ModbusInstrument(address, {key: _register(key, each) for key, each in channels.items()})
        raise ValueError(f"instruments.{name}: the address must begin with ak:// or modbus://")


def _field(name: str, channel: Channel) -> ak.Field:
    if channel.field is None or channel.model_fields_set & _MODBUS_KEYS:
        raise ValueError(f"channels.{name}: an AK channel has a field, and none of the keys of a register")
    return ak.Field(channel.query, channel.field)


def _register(name: str, channel: Channel) -> Register:
    if channel.register_address is None or channel.type is None or channel.model_fields_set & _AK_KEYS:
        raise ValueError(
            f"channels.{name}: a Modbus channel has a register and a type, and no field or query"
        )
    return Register(
        channel.register_address,
        channel.type,
        channel.table,
        channel.word_order,
        channel.device,
        channel.missing,
    )


def fuel_named(name: str) -> Fuel:
    if name.lower() not in fuels.REFERENCE_FUELS:
        raise StreamsvcError(f"--fuel must be one of {', '.join(fuels.REFERENCE_FUELS)}, not '{name}'")
    return Fuel.model_validate(name.lower())


def read_bench(given: Path | Bench | None, fuel: Fuel | None = None) -> Bench:
    """Without a file, a bench whose channels are found by their names. `fuel` replaces the file's."""
    bench = validated(Bench, read_toml(given), given) if isinstance(given, Path) else given or Bench()
    return bench.model_copy(update={"fuel": fuel}) if fuel else bench
