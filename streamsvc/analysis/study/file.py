"""The study file's keys, and what each may hold."""

import re
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from streamsvc.analysis.air.request import AirRequest
from streamsvc.analysis.compare.dossier import FALSE_DISCOVERY_RATE, PRECISION_PCT, YEAR
from streamsvc.analysis.study.tables import Table, Text, Texts, unknown
from streamsvc.analysis.study.year.keys import Days, Hour, Hours, YearTable
from streamsvc.settings import Declaration, Settings, declarations
from streamsvc_drivers.driver import Options
from streamsvc_models.errors import causes
from streamsvc_models.user_files import read_toml, validated

BASELINE = "baseline"
MOST_SEEDS = 1000
_NAME = re.compile(r"\w([\w.+ -]{0,58}\w)?")
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # no folder's name on Windows
_NOT_FOR_STUDIES = ("every_s",)  # windows that overlap do not add up

T = TypeVar("T")


def _distinct(values: list[T]) -> list[T]:
    if twice := [value for place, value in enumerate(values) if value in values[:place]]:
        raise ValueError(f"{twice[0]} is there twice")
    return values


def _seeds(value: Any) -> Any:
    if isinstance(value, list):
        return value
    if type(value) is not int or not 1 <= value <= MOST_SEEDS:
        raise ValueError(f"must be a number of seeds from 1 to {MOST_SEEDS}, or a list of them")
    return list(range(1, value + 1))


def _words(value: Any) -> Any:
    if not isinstance(value, list):
        raise ValueError('must be a list of words, such as ["--scale", "1.2"]')
    return [str(word) if type(word) in (int, float) else word for word in value]


def _folder_names(tables: dict[str, T]) -> dict[str, T]:
    for name in tables:
        if not _NAME.fullmatch(name) or _DEVICES.fullmatch(name):
            raise ValueError(
                f"{name[:80]!r} cannot name a folder; use up to 60 letters and digits, "
                "with spaces or . + - _ between them"
            )
    _distinct([name.casefold() for name in tables])
    return tables


def _air_keys(table: Any) -> Any:
    """Their values are checked once a variant's have joined the top's."""
    if not isinstance(table, dict):
        raise ValueError("must be a table of keys")
    for key, value in table.items():
        if key not in AirRequest.model_fields:
            raise ValueError(unknown(key, AirRequest.model_fields))
        if isinstance(value, bool) or value == "":
            raise ValueError(f"{key}: cannot be {str(value).lower() or 'empty'}")
    return table


AirKeys = Annotated[dict[str, Any], BeforeValidator(_air_keys)]
Numbers = Annotated[
    list[Annotated[int, Field(ge=0, lt=2**31)]],
    Field(min_length=1, max_length=MOST_SEEDS),
    AfterValidator(_distinct),
]
Seeds = Annotated[Numbers, BeforeValidator(_seeds)]
WarmUp = Annotated[float, Field(ge=0, le=1e7)]
Named = Annotated[dict[str, T], AfterValidator(_folder_names)]


def _spellings(holder: Any) -> dict[str, Declaration]:
    """A key is spelt like its setting or like its flag."""
    usable = [each for each in declarations(holder) if each.only != "serve"]
    return {
        spelling: each
        for each in usable
        if each.name not in _NOT_FOR_STUDIES
        for spelling in (each.name, each.flag[2:].replace("-", "_"))
        if spelling
    }


_SETTINGS, _READING = _spellings(Settings), _spellings(Options)


class Layer(Table):
    """What the top of the file, a variant and a period may all say."""

    scenario: Text | None = None
    sumo: Annotated[list[Text], BeforeValidator(_words)] = []
    trajectories: Texts | None = None
    replications: Numbers | None = None
    end_s: float | None = None
    # These two gather the other keys, under their own names and with absolute paths.
    settings: dict[str, Any] = {}
    reading: dict[str, Any] = {}

    @classmethod
    def _fields_of(cls, given: dict[str, Any], folder: Any) -> dict[str, Any]:
        folder, own = Path(folder).absolute(), cls.model_fields.keys() - {"settings", "reading"}
        fields: dict[str, Any] = {"settings": {}, "reading": {}}
        for key, value in given.items():
            if (plain := key.replace("-", "_")) in own:
                into, name = fields, plain
            elif plain in _SETTINGS:
                into, name = fields["settings"], _SETTINGS[plain].name
                _check_setting(key, value, _SETTINGS[plain])
            elif plain in _READING:
                into, name = fields["reading"], _READING[plain].name
                value = _option(key, value, _READING[plain], folder)
            elif plain in StudyFile.model_fields.keys() - fields.keys():
                raise ValueError(f"{key}: belongs at the top of the file, before the first [table]")
            else:
                raise ValueError(unknown(key, [*own, *_SETTINGS, *_READING]))
            if name in into:
                raise ValueError(f"{key}: is given twice, in two spellings")
            into[name] = value
        paths = Settings.paths_in(fields["settings"], folder)
        fields["settings"] |= {name: folder / path for name, path in paths.items()}
        return fields

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.scenario and self.trajectories:
            raise ValueError("give scenario or trajectories, not both")
        if {"fleet", "vehicle_class"} <= self.settings.keys():
            raise ValueError("give fleet or class, not both")
        return self


def _check_setting(key: str, value: Any, declared: Declaration) -> None:
    """Alone, so that the error has the key as it was typed. Their combination is checked later."""
    if isinstance(value, bool) != (declared.kind is bool) or value == "":
        raise ValueError(f"{key}: must be {declared.unit or 'true or false'}, not {value!r}")
    try:
        Settings.model_validate({declared.name: value})
    except ValidationError as error:
        if faults := [fault["msg"] for fault in error.errors() if fault["loc"]]:
            raise ValueError(f"{key}: {faults[0].removeprefix('Value error, ')}") from error


def _option(key: str, value: Any, declared: Declaration, folder: Path) -> Any:
    is_list = declared.default == ()
    try:
        value = TypeAdapter(Texts if is_list else declared.kind).validate_python(value, strict=True)
    except ValidationError as error:
        raise ValueError(f"{key}: {causes(error)}") from error
    if declared.unit != "FILE":
        return tuple(value) if is_list else value
    if absent := [name for name in value if not (folder / name).is_file()]:
        raise ValueError(f"{key}: there is no file {folder / absent[0]}")
    return tuple(folder / name for name in value)


class PeriodTable(Layer):
    warm_up_s: WarmUp | None = None
    hours: Hours | None = None
    days: Days | None = None
    simulated_hour: Hour | None = None


class VariantTable(Layer):
    description: Text | None = None
    seeds: Seeds | None = None
    periods: dict[str, Layer] = {}
    air: AirKeys = {}


class StudyFile(Layer):
    title: Text | None = None
    description: Text | None = None
    seeds: Seeds | None = None
    warm_up_s: WarmUp = 0
    precision_pct: float = Field(PRECISION_PCT, gt=0, le=100)
    false_discovery_rate: float = Field(FALSE_DISCOVERY_RATE, gt=0, le=0.5)
    routes: dict[Text, Texts] = {}
    variants: Named[VariantTable] = {}
    periods: Named[PeriodTable] = {}
    year: YearTable | None = None
    air: AirKeys | None = None

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        if YEAR in map(str.casefold, self.periods):
            raise ValueError(f"periods.{YEAR}: the results use this name for the whole year; choose another")
        for name, period in self.periods.items():
            if not self.year and (idle := period.model_fields_set & {"hours", "days", "simulated_hour"}):
                raise ValueError(f"periods.{name}.{min(idle)}: would do nothing without a table [year]")
        for name, variant in self.variants.items():
            if name.casefold() == BASELINE:
                raise ValueError(f"variants.{name}: the baseline is the top of the file; choose another name")
            if strange := variant.periods.keys() - self.periods.keys():
                raise ValueError(f"variants.{name}.periods.{min(strange)}: the study has no such period")
        return self

    @model_validator(mode="after")
    def _air_has_its_year(self) -> Self:
        if self.air is not None and not self.year:
            raise ValueError("air: needs a table [year], since the limits are for a year's hours")
        for name, variant in self.variants.items():
            if variant.air and self.air is None:
                raise ValueError(f"variants.{name}.air: only changes a table [air], and there is none")
            if "hourly_format" in variant.air:
                raise ValueError(f"variants.{name}.air.hourly_format: belongs in [air], for all variants")
        return self

    def air_of(self, variant: str) -> dict[str, Any]:
        """A variant's key replaces the top's as a whole."""
        return (self.air or {}) | (self.variants[variant].air if variant in self.variants else {})


def read_study(path: Path, keys: dict[str, Any] | None = None) -> StudyFile:
    return validated(StudyFile, read_toml(path) if keys is None else keys, path)
