"""The keywords that public functions share, with their types. A test keeps them equal to the declarations."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

from pydantic import TypeAdapter, ValidationError

from streamsvc.api.fleet import ClassLike, FleetLike, fleet_of, with_class
from streamsvc.errors import SettingsError
from streamsvc.settings import Settings, declarations
from streamsvc_drivers.driver import Options
from streamsvc_models.errors import causes
from streamsvc_models.fleet.catalogue import own_name
from streamsvc_models.fleet.mix import Fleet

FilePath: TypeAlias = str | os.PathLike[str]


class ArrowStream(Protocol):
    """An Arrow table, or a data frame of pandas or Polars."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class LazyFrame(Protocol):
    """A lazy frame of Polars."""

    def collect(self) -> ArrowStream: ...


class PandasFrame(Protocol):
    """A data frame of pandas, whose stubs do not show that it is an `ArrowStream`."""

    @property
    def iloc(self) -> object: ...


TableLike: TypeAlias = ArrowStream | PandasFrame | LazyFrame | Mapping[str, object]
Samples: TypeAlias = TableLike | FilePath


class CorrectionKeywords(TypedDict, total=False):
    """The conditions that may change during a run."""

    ambient_c: float
    humidity_g_kg: float
    mileage_km: float
    air_conditioning: float
    hour_of_day: float
    auxiliaries_w: float


class SettingKeywords(CorrectionKeywords, total=False):
    """The settings of a run."""

    model: Literal["phem", "empa"] | None
    start: Literal["hot", "cold"]
    driver: Literal["economical", "normal", "sporty"]
    correct_slope: bool
    extra: str | Sequence[str]
    network: FilePath | None
    vehicle_class: ClassLike | None
    fleet: FleetLike | None
    mass_kg: float | None
    power_kw: float | None
    mix: Literal["draw", "mean"]
    cold_share: float | Literal["guidebook"] | None
    parked_h: float | Sequence[float]
    by_fuel: bool
    by_stage: bool
    piece_m: float | None
    by_lane: bool
    merge_junctions: bool
    window_s: float
    every_s: float | None
    max_gap_s: float | None
    no_repair: bool
    strict: bool
    allowed_delay_s: float
    separate_sources: bool
    max_vehicles: int
    max_segments: int


class ReadingKeywords(TypedDict, total=False):
    """How to read a source."""

    time_column: str | None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h"] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    speed_column: str | None
    speed_unit: str | None
    columns: Mapping[str, str] | Sequence[str]
    decimal: Literal["point", "comma"] | None
    sheet: str | None
    sort: bool
    replication: int | None
    type_files: FilePath | Sequence[FilePath]
    dbc_files: FilePath | Sequence[FilePath]
    can_channel: str | None
    simulator_arguments: Sequence[FilePath | float]
    frame_rate_hz: float | None


class Keywords(SettingKeywords, ReadingKeywords, total=False):
    """The settings of a run, and how to read its source."""


_OPTIONS = {field.name: field for field in dataclasses.fields(Options)}
_OPTION_NAMES = {each.flag[2:].replace("-", "_"): each.name for each in declarations(Options)}
_OPTION_NAMES |= {name: name for name in _OPTIONS}


def settings_of(keywords: Mapping[str, Any]) -> tuple[Settings, Fleet | None]:
    """And the fleet that stands in for the one that they name, if any. Give that to the pipeline.

    It holds every vehicle that is not built in, so that the two need no file afterwards.
    """
    given = {Settings.name_of(key): value for key, value in keywords.items() if value is not None}
    vehicle = given.pop("vehicle_class", "")
    held = None if isinstance(given.get("fleet", ""), str | os.PathLike) else given.pop("fleet")
    settings = Settings.of(given)
    source = settings.fleet if held is None else held
    fleet = None if source is None else fleet_of(source)
    if not isinstance(vehicle, str) or (vehicle and not own_name(vehicle)):
        fleet, vehicle = with_class(fleet or Fleet(), vehicle)
    return settings.replaced(vehicle_class=vehicle) if vehicle else settings, fleet


def options_of(keywords: Mapping[str, Any]) -> tuple[Options, dict[str, Any]]:
    """How to read a source, and the keywords that are left for `settings_of`."""
    others = {key: value for key, value in keywords.items() if key not in _OPTION_NAMES}
    given = {_OPTION_NAMES[key]: value for key, value in keywords.items() if key not in others}
    given = {name: _as_declared(name, value) for name, value in given.items() if value is not None}
    try:
        return _options_reader().validate_python(given) if given else Options(), others
    except ValidationError as error:
        raise SettingsError(f"settings: {causes(error)}") from error


@functools.cache
def _options_reader() -> TypeAdapter[Options]:
    return TypeAdapter(Options)


def _as_declared(name: str, value: Any) -> Any:
    if name == "columns" and isinstance(value, Mapping):
        return [f"{column}={title}" for column, title in value.items()]
    if name == "simulator_arguments":
        if not isinstance(value, list | tuple):
            raise SettingsError('simulator_arguments is a list of words, such as ["--end", "600"]')
        return [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in value]
    if _OPTIONS[name].default == () and isinstance(value, str | os.PathLike):
        return [value]
    is_numbered = _OPTIONS[name].type == str | None and isinstance(value, int)  # as a column or a bus may be
    return str(value) if is_numbered else value
