"""What the corrections and the pollutants beyond the maps need to know of a vehicle."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamsvc_models.quantities import Pollutant, SpeciesName
from streamsvc_models.user_files import Section

COLD_AMBIENTS_C = (-20, -7, 5, 20)


class Species(Section):
    """A pollutant that follows a modelled one."""

    of: Literal["fuel", "hc", "pm"]
    # Grams or particles for each gram of that: in urban, rural and motorway driving, or one for all.
    per_g: Annotated[list[NonNegativeFloat], Field(min_length=3, max_length=3)] | NonNegativeFloat


class Chassis(Section):
    """The vehicle to which the published wear factors are taken to apply."""

    empty_kg: PositiveFloat
    payload_kg: PositiveFloat  # the most that it carries
    axles: int = Field(2, ge=2, le=12)


class Traits(Section):
    stage: str | None = None  # as in class names, such as euro4
    chassis: Chassis | None = None
    species: dict[SpeciesName, Species] = {}
    # By pollutant, the factor on `cold_excess` at each of COLD_AMBIENTS_C.
    cold_by_ambient: dict[Pollutant, Annotated[list[float], Field(min_length=4, max_length=4)]] = {}

    @property
    def euro(self) -> int | None:
        """The number of a Euro stage."""
        digit = (self.stage or "").removeprefix("euro")[:1]
        return int(digit) if digit and digit in "0123456" else None
