"""The settings that decide a run's numbers. `run`, `serve` and the Python API share them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from streamsvc.errors import StreamsvcError
from streamsvc_models.conditions import Conditions
from streamsvc_models.errors import causes

MOST_STEPS_PER_WINDOW = 3600

# Keys may be spelt like the flags.
_FLAG_NAMES = {
    "class": "vehicle_class",
    "window": "window_s",
    "every": "every_s",
    "max_gap": "max_gap_s",
    "allowed_delay": "allowed_delay_s",
}


def _whole_milliseconds(seconds: float) -> float:
    if abs(seconds * 1000 - round(seconds * 1000)) > 1e-6:
        raise ValueError("must be a whole number of milliseconds")
    return seconds


Span = Annotated[float, Field(ge=0.001, le=1e9), AfterValidator(_whole_milliseconds)]


def field_name(key: str) -> str:
    key = key.replace("-", "_")
    return _FLAG_NAMES.get(key, key)


class Settings(Conditions):
    network: Path | None = None
    vehicle_class: Annotated[str, BeforeValidator(str)] | None = None  # a name or a file, for every vehicle
    fleet: Path | None = None
    mass_kg: PositiveFloat | None = None
    power_kw: PositiveFloat | None = None
    window_s: Span = 60
    every_s: Span | None = None
    max_gap_s: float = Field(30, gt=0, le=3600)  # a longer step starts a new trip
    allowed_delay_s: float = Field(120, ge=0)  # behind the newest sample of the same source
    separate_sources: bool = False
    max_vehicles: PositiveInt = 20_000_000  # on the road at once
    max_segments: int = Field(2_000_000, gt=0, le=1 << 22)

    @model_validator(mode="after")
    def _windows_fit(self) -> Self:
        if self.every_s and not 1 <= self.window_s / self.every_s <= MOST_STEPS_PER_WINDOW:
            raise ValueError(f"window must be 1 to {MOST_STEPS_PER_WINDOW} times as long as every")
        return self

    def with_absolute_paths(self) -> Self:
        """For a process that runs in another folder, or a later one."""
        paths: dict[str, Any] = {name: value.resolve() for name, value in self if isinstance(value, Path)}
        if self.vehicle_class and Path(self.vehicle_class).is_file():
            paths["vehicle_class"] = str(Path(self.vehicle_class).resolve())
        return self.model_copy(update=paths)

    @classmethod
    def of(cls, *layers: Mapping[str, Any]) -> Self:
        """Later layers win, and None says nothing."""
        given = {
            field_name(key): value for layer in layers for key, value in layer.items() if value is not None
        }
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise StreamsvcError(f"settings: {causes(error)}") from error
