"""What a message may say of the weather or the background, and from when that holds."""

import json
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationError, field_validator, model_validator

from streamsvc.errors import StreamsvcError
from streamsvc.results.air.inputs.plausibility import impossibility
from streamsvc_models.air.turbulence import CALM_M_S, CLOUD_SHARE, TEMPERATURE_K
from streamsvc_models.errors import causes
from streamsvc_models.user_files import Section

MOST_BYTES = 1 << 16
UNIX_TIMES_FROM_S = 1e8  # a clock that is further on tells the date, as in the dashboard
CALM = f"it is calm, which counts as {CALM_M_S:g} m/s; the models are least sure then"


def _within(lowest: float, highest: float, unit: str) -> AfterValidator:
    def checked(value: float | None) -> float | None:
        if value is not None and not lowest <= value <= highest:
            raise ValueError(f"{value:g} is not from {lowest:g} to {highest:g}; the unit is {unit}")
        return value

    return AfterValidator(checked)


class Reading(Section, strict=True):
    time_s: Annotated[float | None, _within(-1e10, 1e10, "seconds")] = Field(
        None, description="From when it holds, on the run's clock. Default: from its arrival."
    )
    note: str | None = Field(None, max_length=200, description="Shown with each result that rests on it.")
    date: str | None = Field(None, description="When it was read, such as `2026-06-21T08:00+02:00`.")

    @field_validator("date")
    @classmethod
    def _has_a_zone(cls, date: str | None) -> str | None:
        with suppress(ValueError):
            if date is None or datetime.fromisoformat(date).tzinfo:
                return date
        raise ValueError("must be a date and time with its zone, such as 2026-06-21T08:00+02:00")

    @property
    def unix_time_s(self) -> float | None:
        if self.time_s is not None and self.time_s > UNIX_TIMES_FROM_S:
            return self.time_s
        return datetime.fromisoformat(self.date).timestamp() if self.date else None

    def own_time_s(self, clock_s: float) -> float | None:
        """On a run's clock. A date says nothing of a clock that counts from 0."""
        if clock_s > UNIX_TIMES_FROM_S:
            return self.unix_time_s if self.time_s is None else self.time_s
        return self.time_s if (self.time_s or 0) <= UNIX_TIMES_FROM_S else None

    def body(self) -> str:
        return self.model_dump_json(exclude_none=True)


class WeatherReading(Reading):
    wind_speed_m_s: Annotated[float, _within(0, 40, "m/s")]
    wind_from_deg: Annotated[float | None, _within(0, 360, "degrees clockwise from north")] = None
    temperature_c: Annotated[float | None, _within(-60, 60, "°C")] = None
    cloud_share: Annotated[float | None, _within(0, 1, "a share of the sky, not oktas or per cent")] = None
    global_radiation_w_m2: Annotated[float | None, _within(-20, 1500, "W/m²")] = None

    @model_validator(mode="after")
    def _has_a_direction(self) -> Self:
        if self.wind_from_deg is None and self.wind_speed_m_s >= CALM_M_S:
            raise ValueError(f"a wind of {CALM_M_S:g} m/s or more needs wind_from_deg")
        return self

    def assumptions(self) -> list[str]:
        notes = []
        if self.wind_speed_m_s < CALM_M_S:
            notes.append(CALM)
        if self.temperature_c is None:
            notes.append(f"the weather has no temperature_c, so {TEMPERATURE_K - 273.15:g} °C is assumed")
        if self.cloud_share is None and self.global_radiation_w_m2 is None:
            notes.append(f"the weather has no cloud_share, so {CLOUD_SHARE:g} is assumed")
        return notes


Level = Annotated[float | None, _within(0, 5000, "µg/m³")]


class BackgroundReading(Reading):
    no2_ug_m3: Level = None
    nox_ug_m3: Level = None
    o3_ug_m3: Level = None
    pm10_ug_m3: Level = None
    pm25_ug_m3: Level = None

    @property
    def levels_ug_m3(self) -> dict[str, float]:
        return {key.removesuffix("_ug_m3"): x for key, x in self if key.endswith("_ug_m3") and x is not None}

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not self.levels_ug_m3:
            raise ValueError("it has no concentration, such as no2_ug_m3")
        return self


KINDS: dict[str, type[Reading]] = {"weather": WeatherReading, "background": BackgroundReading}


def readings_in(kind: str, payload: bytes) -> list[Reading]:
    """A JSON object, or an array of them. One that is wrong refuses them all."""
    if len(payload) > MOST_BYTES:
        raise StreamsvcError(f"a message of {kind} may have {MOST_BYTES:,} bytes; send it in parts")
    try:
        content = json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise StreamsvcError(f"the {kind} is not JSON: {error}") from error
    objects = content if isinstance(content, list) else [content]
    if not objects or not all(isinstance(each, dict) for each in objects):
        raise StreamsvcError(f"the {kind} must be a JSON object, or an array of them")
    readings = [_reading(kind, each) for each in objects]
    if len(readings) > 1 and any(each.time_s is None for each in readings):
        raise StreamsvcError(f"{kind}: each reading of an array needs its time_s")
    return readings


def _reading(kind: str, fields: dict[str, Any]) -> Reading:
    keys = KINDS[kind].model_fields
    for key in sorted(fields.keys() - keys.keys())[:1]:
        raise StreamsvcError(
            f"{kind}: unknown key {key[:50]!r}; the keys, with their units, are {', '.join(keys)}"
        )
    try:
        reading = KINDS[kind].model_validate(fields)
    except ValidationError as error:
        raise StreamsvcError(f"{kind}: {causes(error)}") from error
    if isinstance(reading, BackgroundReading) and (cause := impossibility(reading.levels_ug_m3, False)):
        raise StreamsvcError(f"{kind}: its {cause}")
    return reading
