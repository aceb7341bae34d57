"""What holds for every vehicle of a run."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from streamsvc_models.quantities import ExtraGroup
from streamsvc_models.section import Section

# The published factors hold at these (Artemis report, Annex 17).
REFERENCE_C = 23.0
REFERENCE_HUMIDITY_G_KG = 10.71
REFERENCE_MILEAGE_KM = 50_000.0


def _words(value: Any) -> Any:
    return value.lower().replace(",", " ").split() if isinstance(value, str) else value


class Corrections(Section):
    """The conditions that may change during a run. The defaults correct nothing."""

    ambient_c: float = Field(REFERENCE_C, ge=-50, le=60)
    humidity_g_kg: float = Field(REFERENCE_HUMIDITY_G_KG, ge=0, le=50)  # water in dry air
    mileage_km: float = Field(REFERENCE_MILEAGE_KM, ge=0, le=1e7)
    air_conditioning: float = Field(0, ge=0, le=1)  # the share of cars and vans that have it on
    hour_of_day: float = Field(14, ge=0, le=24)  # for the sun's share in the air conditioning's work
    auxiliaries_w: float = Field(0, ge=0, le=20_000)  # lights, fans and other electrical consumers


class Conditions(Corrections):
    model: Literal["phem", "empa"] | None = None  # instead of each vehicle file's own
    start: Literal["hot", "cold"] = "hot"
    driver: Literal["economical", "normal", "sporty"] = "normal"
    correct_slope: bool = False  # PHEMlight only: use the true grade, not SUMO's
    extra: Annotated[tuple[ExtraGroup, ...], BeforeValidator(_words)] = ()  # pollutants beyond the usual
