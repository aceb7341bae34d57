"""The options that decide a run's numbers."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from streamsvc.cli.options import option
from streamsvc_models.quantities import EXTRA_GROUPS


@dataclass
class ModelOptions:
    """Named like the fields of `Settings`. None leaves a setting as it is."""

    network: Annotated[
        Path | None, option("--network", "FILE", "Road network, for geometry and junctions.")
    ] = None
    vehicle_class: Annotated[str | None, option("--class", "NAME_OR_FILE", "The class of every vehicle.")] = (
        None
    )
    fleet: Annotated[Path | None, option("--fleet", "FILE", "Maps vehicle types to mixes of classes.")] = None
    model: Annotated[str | None, option("--model", "phem|empa", "Default: each class's own.")] = None
    window_s: Annotated[float | None, option("--window", "SECONDS", "Length of a window. Default: 60.")] = (
        None
    )
    every_s: Annotated[float | None, option("--every", "SECONDS", "Step from one window to the next.")] = None
    start: Annotated[str | None, option("--start", "hot|cold", "Engine at a first trip. Default: hot.")] = (
        None
    )
    driver: Annotated[
        str | None, option("--driver", "STYLE", "Gear choice: economical, normal or sporty.")
    ] = None
    ambient_c: Annotated[float | None, option("--ambient-c", "CELSIUS", "Air temperature. Default: 23.")] = (
        None
    )
    humidity_g_kg: Annotated[
        float | None, option("--humidity-g-kg", "G_PER_KG", "Water in the air. Default: 10.71.")
    ] = None
    mileage_km: Annotated[
        float | None, option("--mileage-km", "KM", "Age of petrol catalysts. Default: 50000.")
    ] = None
    air_conditioning: Annotated[
        float | None, option("--air-conditioning", "SHARE", "Of cars and vans, 0 to 1. Default: 0.")
    ] = None
    hour_of_day: Annotated[
        float | None, option("--hour-of-day", "HOUR", "For air conditioning. Default: 14.")
    ] = None
    auxiliaries_w: Annotated[
        float | None, option("--auxiliaries-w", "WATTS", "Lights, fans and the like. Default: 0.")
    ] = None
    extra: Annotated[
        str | None, option("--extra", "LIST", f"More pollutants: {', '.join(EXTRA_GROUPS)} or all.")
    ] = None
    max_gap_s: Annotated[
        float | None, option("--max-gap", "SECONDS", "A longer step starts a new trip. Default: 30.")
    ] = None
    allowed_delay_s: Annotated[
        float | None, option("--allowed-delay", "SECONDS", "How late a sample may be. Default: 120.")
    ] = None
    correct_slope: Annotated[
        bool | None,
        Option("--correct-slope", help="PHEMlight classes: use the true grade instead of SUMO's."),
    ] = None
