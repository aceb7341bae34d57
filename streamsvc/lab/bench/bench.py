"""The file that describes a bench: its fuel, instruments and channels."""

from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.channels import CAN_BE_DRY, CHANNELS, GAS_FLOWS
from streamsvc_drivers import units
from streamsvc_drivers.instruments import ak
from streamsvc_drivers.instruments.instrument import Instrument
from streamsvc_drivers.instruments.modbus import ModbusInstrument, NumberType, Register, Table, WordOrder
from streamsvc_models.regulations.equations import AIR_KG_M3, Fuel
from streamsvc_models.regulations.masses import KELVIN, Sampling
from streamsvc_models.regulations.sums import LONGEST_STEP_S
from streamsvc_models.user_files import Section, read_toml, validated

_AK_KEYS = {"field", "query"}
_MODBUS_KEYS = {"register_address", "type", "table", "word_order", "device"}


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or Path()) / path.expanduser()


NamedFile = Annotated[Path, AfterValidator(_beside_the_file)]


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
        unit, own = units.unit_named(self.unit) if self.unit else column_unit, CHANNELS[name].unit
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

    def _g_l(self, name: str, fuel: Fuel | None) -> float:
        if name == "fuel":
            if not (fuel and fuel.density_kg_l):
                raise StreamsvcError(
                    "the fuel flow is a volume; give density_kg_l under [fuel] in a bench file"
                )
            return 1000 * fuel.density_kg_l
        if self.reference_c is None:
            raise StreamsvcError(
                f"the {name} flow is a volume; give the temperature that it refers to under [channels] "
                f"in a bench file, as in {name} = {{ reference_c = 20 }}"
            )
        standard = fuel.exhaust_kg_m3 if fuel and name == "exhaust" else AIR_KG_M3
        return standard * KELVIN / (KELVIN + self.reference_c)


def _known_channels(channels: dict[str, Channel]) -> dict[str, Channel]:
    for name, channel in channels.items():
        if name not in CHANNELS and name != "time":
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


def read_bench(path: Path | None, fuel: Fuel | None = None) -> Bench:
    """Without a file, a bench whose channels are found by their names. `fuel` replaces the file's."""
    bench = validated(Bench, read_toml(path), path) if path else Bench()
    return bench.model_copy(update={"fuel": fuel}) if fuel else bench
