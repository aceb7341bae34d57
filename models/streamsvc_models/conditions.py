"""What holds for every vehicle of a run."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from streamsvc_models.quantities import ExtraGroup
from streamsvc_models.user_files import Section

# The published factors hold at these (Artemis report, Annex 17).
REFERENCE_C = 23.0
REFERENCE_HUMIDITY_G_KG = 10.71
REFERENCE_MILEAGE_KM = 50_000.0

ModelName = Literal["phem", "empa"]  # the registered models that read vehicle files


def as_words(value: Any) -> Any:
    return value.lower().replace(",", " ").split() if isinstance(value, str) else value


def setting(default: Any, flag: str, unit: str, meaning: str, only: str = "", **bounds: Any) -> Any:
    """A setting's one declaration, from which its flag, help, other names and line in the manual are made.

    `unit` stands for the value in the help, such as SECONDS or FILE. `flag` is empty for a setting without
    one. `only` names the commands that have the flag, if not all do. `bounds` are pydantic's, such as `ge`.
    """
    facts: dict[str, Any] = {"flag": flag, "unit": unit, "meaning": meaning, "only": only}
    return Field(default, json_schema_extra=facts, **bounds)


class Corrections(Section):
    """The conditions that may change during a run. The defaults correct nothing."""

    ambient_c: float = setting(REFERENCE_C, "--ambient-c", "CELSIUS", "Air temperature.", ge=-50, le=60)
    humidity_g_kg: float = setting(
        REFERENCE_HUMIDITY_G_KG, "--humidity-g-kg", "G_PER_KG", "Water in dry air.", ge=0, le=50
    )
    mileage_km: float = setting(
        REFERENCE_MILEAGE_KM, "--mileage-km", "KM", "Age of petrol catalysts.", ge=0, le=1e7
    )
    air_conditioning: float = setting(
        0, "--air-conditioning", "SHARE", "Of cars and vans that have it on, 0 to 1.", ge=0, le=1
    )
    hour_of_day: float = setting(14, "--hour-of-day", "HOUR", "For the sun on air conditioning.", ge=0, le=24)
    auxiliaries_w: float = setting(0, "--auxiliaries-w", "WATTS", "Lights, fans and such.", ge=0, le=20_000)


class Conditions(Corrections):
    model: ModelName | None = setting(
        None, "--model", "|".join(get_args(ModelName)), "Instead of each class's own."
    )
    start: Literal["hot", "cold"] = setting(
        "hot", "--start", "hot|cold", "The engine at a first trip, unless a sample has coolant_c."
    )
    driver: Literal["economical", "normal", "sporty"] = setting(
        "normal", "--driver", "STYLE", "Gear choice: economical, normal or sporty."
    )
    correct_slope: bool = setting(False, "--correct-slope", "", "PHEMlight: use the true grade, not SUMO's.")
    extra: Annotated[tuple[ExtraGroup, ...], BeforeValidator(as_words)] = setting(
        (), "--extra", "LIST", f"More pollutants, of: {', '.join(get_args(ExtraGroup))}."
    )
