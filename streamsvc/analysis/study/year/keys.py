"""What a study file says of its year."""

import re
from datetime import date
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from streamsvc.analysis.study.tables import Table, Texts, listed
from streamsvc_models.user_files import read_toml

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
SATURDAY, SUNDAY = 5, 6
PROFILES = Path(__file__).with_name("profiles.toml")
PROFILE_SOURCES = {
    "tno": "TNO's for European road transport (Denier van der Gon et al. 2011), with one shape for all days",
    "empa-light": "That of Empa's package emiproc for light traffic, whose origin is not documented",
    "empa-heavy": "That of Empa's package emiproc for heavy traffic, whose origin is not documented",
}


def _range(first: int, stop: int, count: int) -> list[int]:
    """It may go round the end, as from 22 to 6."""
    return [(first + step) % count for step in range((stop - first - 1) % count + 1)]


def _hours(texts: Any) -> Any:
    hours = []
    for text in texts if isinstance(texts, list) else [texts]:
        found = re.fullmatch(r" *(\d\d?)(?::00)? *[-–] *(\d\d?)(?::00)? *", str(text))
        if not found or int(found[1]) > 23 or int(found[2]) > 24 or int(found[1]) == int(found[2]):
            raise ValueError(f'{text!r} is no span of whole hours, such as "7-9" or "22-6"')
        hours += _range(int(found[1]), int(found[2]), 24)
    return sorted(set(hours))


def _days(texts: Any) -> Any:
    days = []
    for text in texts if isinstance(texts, list) else [texts]:
        names = re.split(r" *[-–] *", str(text).strip().lower())
        if len(names) > 2 or not set(names) <= set(DAYS):
            raise ValueError(f'{text!r} is no day or span of days, such as "sat" or "mon-fri"')
        days += _range(DAYS.index(names[0]), DAYS.index(names[-1]) + 1, 7)
    return sorted(set(days))


def _counted(count: int, meaning: str) -> AfterValidator:
    def check(values: list[float]) -> list[float]:
        if len(values) != count:
            raise ValueError(f"needs {count} numbers, {meaning}, and has {len(values)}")
        return values

    return AfterValidator(check)


def _some(values: list[float]) -> list[float]:
    if not any(values):
        raise ValueError("needs a number above 0")
    return values


def _in_celsius(values: list[float]) -> list[float]:
    if wild := [each for each in values if not -50 <= each <= 45]:
        raise ValueError(f"must be monthly means in °C, from -50 to 45, not {wild[0]:g}")
    return values


Hours = Annotated[list[int], BeforeValidator(_hours), Field(min_length=1)]
Days = Annotated[list[int], BeforeValidator(_days), Field(min_length=1)]
Hour = Annotated[int, Field(ge=0, le=23)]
_Weights = Annotated[list[Annotated[float, Field(ge=0, le=1e15)]], AfterValidator(_some)]
_Day = Annotated[_Weights, _counted(24, "from midnight on")]
_BY_MONTH = _counted(12, "from January on")


class Profile(Table):
    """How the traffic varies. Each list is in any scale."""

    hours: _Day
    saturday_hours: _Day | None = None
    sunday_hours: _Day | None = None
    weekdays: Annotated[_Weights, _counted(7, "from Monday on")]
    months: Annotated[_Weights, _BY_MONTH] = [1] * 12


@cache
def built_in_profiles() -> dict[str, Profile]:
    return {name: Profile.model_validate(table) for name, table in read_toml(PROFILES).items()}


def _profile(given: Any) -> Any:
    if isinstance(given, dict):
        return given
    if not (isinstance(given, str) and given in built_in_profiles()):
        raise ValueError(f"must be a table of your own, or one of {', '.join(built_in_profiles())}")
    return built_in_profiles()[given]


ChosenProfile = Annotated[Profile, BeforeValidator(_profile)]


class YearTable(Table):
    calendar: int = Field(ge=1900, le=2200)
    temperatures_c: Annotated[list[float], _BY_MONTH, AfterValidator(_in_celsius)]
    profile: ChosenProfile = Field(default_factory=lambda: built_in_profiles()["tno"])
    lorry_profile: ChosenProfile | None = None
    holidays: list[date] = []
    simulated_hour: Hour | None = None  # in a study without periods
    hourly: Annotated[list[str], BeforeValidator(listed)] = ["nox_g", "no2_g", "pm10_g", "pm25_g"]
    hourly_segments: Texts | None = None
    hourly_format: Literal["parquet", "csv", "csv.gz"] = "parquet"

    @model_validator(mode="after")
    def _holidays_lie_in_it(self) -> Self:
        if outside := [day for day in self.holidays if day.year != self.calendar]:
            raise ValueError(f"holidays: {outside[0]} is not in {self.calendar}")
        return self
