"""The settings that decide a run's numbers. `run`, `serve` and the Python API share them."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    PositiveFloat,
    ValidationError,
    model_validator,
)

from streamsvc.errors import SettingsError
from streamsvc_models.conditions import Conditions, as_words, setting
from streamsvc_models.errors import causes
from streamsvc_models.fleet.countries import names_a_fleet

MOST_STEPS_PER_WINDOW = 3600
SHORTEST_GAP_S = 30.0  # unless the user gives `max_gap_s`
USUAL_PARKED_H = (1.0, 4.0, 12.0, 12.0)  # our assumption

Per = Literal["window", "km_h", "vehicle_km"]  # what an alert's threshold is an amount per
NAME_OR_FILE = "NAME_OR_FILE"  # the unit of a setting that is a path if there is such a file


class Declaration(NamedTuple):
    """What `setting` was told of a field, or what the drivers' `Options` say of one of theirs."""

    name: str
    kind: Any  # bool, int, float, str or Path, or a list of one of them
    default: Any
    flag: str
    unit: str
    meaning: str
    only: str = ""

    @property
    def default_text(self) -> str:
        """Empty where the default is to do without."""
        if self.default is None or self.kind is bool or self.default == ():
            return ""
        return f"{self.default:.15g}" if self.kind is float else str(self.default)


def declarations(holder: Any) -> list[Declaration]:
    """Of `Options` or a class of settings. A class's own come before those that it inherits."""
    if dataclasses.is_dataclass(holder):
        options = [field for field in dataclasses.fields(holder) if field.metadata]
        return [Declaration(each.name, _kind(each.type), each.default, **each.metadata) for each in options]
    names = [name for base in holder.__mro__ for name in inspect.get_annotations(base)]
    fields = {name: holder.model_fields[name] for name in names if name in holder.model_fields}
    return [
        Declaration(name, _kind(field.annotation), field.default, **field.json_schema_extra)
        for name, field in fields.items()
    ]


def _kind(annotation: Any) -> Any:
    """The plain type inside `Annotated`, `| None` and the like."""
    origin = get_origin(annotation)
    if origin is None or origin is Literal:
        return str if origin else annotation
    inner = _kind(get_args(annotation)[0])
    return list[inner] if origin is tuple else inner  # type: ignore[valid-type]


def _whole_milliseconds(seconds: float) -> float:
    if abs(seconds * 1000 - round(seconds * 1000)) > 1e-6:
        raise ValueError("must be a whole number of milliseconds")
    return seconds


def _share_or_guidebook(value: Any) -> str | float:
    with suppress(TypeError, ValueError):
        if value == "guidebook" or (0 <= (value := float(value)) <= 1):
            return value
    raise ValueError("must be a share from 0 to 1, such as 0.3, or guidebook")


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else as_words(value)


Span = Annotated[float, Field(ge=0.001, le=1e9), AfterValidator(_whole_milliseconds)]


class Settings(Conditions):
    network: Path | None = setting(None, "--network", "FILE", "Road network, for geometry and junctions.")
    vehicle_class: Annotated[str, BeforeValidator(str)] | None = setting(
        None, "--class", NAME_OR_FILE, "The class of every vehicle."
    )
    fleet: Path | None = setting(
        None, "--fleet", NAME_OR_FILE, "A country and year, such as DE-2030, or a file of mixes of classes."
    )
    mass_kg: float | None = setting(
        None, "--mass-kg", "KG", "Mass of every vehicle, with its load.", only="run explain", gt=0
    )
    power_kw: float | None = setting(
        None, "--power-kw", "KW", "Rated power of every vehicle.", only="run explain", gt=0
    )
    mix: Literal["draw", "mean"] = setting(
        "draw", "--mix", "draw|mean", "Each vehicle gets one class of its mix, or stands for all of them."
    )
    cold_share: Annotated[str | float, PlainValidator(_share_or_guidebook)] | None = setting(
        None,
        "--cold-share",
        "SHARE",
        "Of the trips that begin inside the network, 0 to 1; or guidebook, by the air temperature.",
    )
    parked_h: Annotated[tuple[PositiveFloat, ...], BeforeValidator(_listed)] = setting(
        (),
        "--parked-h",
        "LIST",
        "Equally likely hours of parking before those. By default 1,4,12,12.",
        max_length=8,
    )
    by_fuel: bool = setting(False, "--by-fuel", "", "Split the rows by fuel.")
    by_stage: bool = setting(False, "--by-stage", "", "Split the rows by emission stage.")
    piece_m: float | None = setting(
        None, "--piece", "METRES", "Split the segments into pieces of this length.", ge=1, le=1e6
    )
    by_lane: bool = setting(False, "--by-lane", "", "Split the rows by lane.")
    merge_junctions: bool = setting(
        False, "--merge-junctions", "", "Count a junction's interior to the street that leads into it."
    )
    window_s: Span = setting(60, "--window", "SECONDS", "Length of a window.")
    every_s: Span | None = setting(
        None,
        "--every",
        "SECONDS",
        "Step between windows. By default their length, or on MQTT a sixth of it in whole seconds.",
    )
    max_gap_s: float | None = setting(
        None,
        "--max-gap",
        "SECONDS",
        "A longer step starts a new trip. By default 30 to 400, as each vehicle's rhythm suggests.",
        gt=0,
        le=3600,
    )
    no_repair: bool = setting(
        False, "--no-repair", "", "Take signals as they are, and let the speed change evenly in long steps."
    )
    strict: bool = setting(False, "--strict", "", "Fail where the trust figures would warn.", only="run")
    allowed_delay_s: float = setting(
        120, "--allowed-delay", "SECONDS", "How far a sample may lag its source's newest.", ge=0
    )
    separate_sources: bool = setting(
        False,
        "--separate-sources",
        "",
        "Each source has its own vehicles, even where ids are equal.",
        only="serve",
    )
    max_vehicles: int = setting(20_000_000, "", "N", "Vehicles on the road at once, in a run.", gt=0)
    max_segments: int = setting(2_000_000, "", "N", "Segments of a run.", gt=0, le=1 << 22)

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        if self.every_s and not 1 <= self.window_s / self.every_s <= MOST_STEPS_PER_WINDOW:
            raise ValueError(f"window must be 1 to {MOST_STEPS_PER_WINDOW} times as long as every")
        return self

    @property
    def place_labels(self) -> tuple[str, ...]:
        """What tells places apart in the results, besides their segment."""
        return ("lane",) * self.by_lane + ("from_m", "to_m") * bool(self.piece_m)

    @model_validator(mode="after")
    def _starts_agree(self) -> Self:
        if self.cold_share is not None and self.start == "cold":
            raise ValueError("start cold is for every vehicle, and cold_share for some; give one of them")
        if self.parked_h and self.cold_share is None:
            raise ValueError("parked_h needs a cold_share")
        return self

    @property
    def soaks_s(self) -> dict[float, float]:
        """The share of the cold starts that follows each parking time."""
        hours = self.parked_h or USUAL_PARKED_H
        return {3600 * each: hours.count(each) / len(hours) for each in sorted(hours)}

    @property
    def group_labels(self) -> tuple[str, ...]:
        """What tells classes apart in the results, besides their category."""
        return ("fuel",) * self.by_fuel + ("stage",) * self.by_stage

    @classmethod
    @functools.lru_cache
    def name_of(cls, key: str) -> str:
        """A key may also be spelt like the flag, and with hyphens."""
        flag = "--" + key.replace("_", "-")
        return next((each.name for each in declarations(cls) if each.flag == flag), key.replace("-", "_"))

    @classmethod
    def paths_in(cls, given: Mapping[str, Any], folder: Path) -> dict[str, Path]:
        """Those of the given settings that name a file or folder, as seen from `folder`."""
        paths = {}
        for each in declarations(cls):
            value = given.get(each.name)
            if not isinstance(value, str | Path) or (each.name == "fleet" and names_a_fleet(value, folder)):
                continue
            if each.kind is Path or (each.unit == NAME_OR_FILE and (folder / value).is_file()):
                paths[each.name] = Path(value)
        return paths

    @classmethod
    def of(cls, *layers: Mapping[str, Any]) -> Self:
        """Later layers win, and None says nothing."""
        given = {
            cls.name_of(key): value for layer in layers for key, value in layer.items() if value is not None
        }
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise SettingsError(f"settings: {causes(error)}") from error

    def paths(self) -> dict[str, Path]:
        return self.paths_in(dict(self), Path())

    def with_absolute_paths(self) -> Self:
        """For a process that runs in another folder, or a later one."""
        paths = {name: type(getattr(self, name))(path.resolve()) for name, path in self.paths().items()}
        return self.model_copy(update=paths)
