"""What is believed or overruled, but is likely a slip. Only trips' first samples are looked at, for speed."""

from collections.abc import Iterator

import numpy as np

from streamsvc.pipeline.diagnostics import NAMELESS_NOTE
from streamsvc.pipeline.samples import Rows, Samples
from streamsvc.pipeline.sources import Origin, Source
from streamsvc.settings import Settings
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet.catalogue import own_name
from streamsvc_models.fleet.mix import Fleet

CLASS_OVERRULED_NOTE = "the samples' class is not used, since --class is given"
FLEET_OVERRULED_NOTE = "the fleet is not used, since --class is given"
MASS_OVERRULED_NOTE = "--mass-kg is not used where the samples have a mass of their own"

NO_IDS = frozenset(("", "nan", "NaN", "NA", "<NA>", "#N/A", "None", "null", "NULL"))  # as tools write a hole
_FARTHEST = 6  # times a class's own figure, either way; our assumption. A bare tractor is a third of its rig


def note_missing_id(vehicle: str, source: Source) -> None:
    """A source whose samples all lack an id is one vehicle. A mixture is most often a join's holes."""
    has_id = vehicle not in NO_IDS
    if source.gives_ids is None:
        source.gives_ids = has_id
    elif source.gives_ids != has_id:
        source.note([NAMELESS_NOTE])


def overruled_fleet(settings: Settings, fleet: Fleet) -> Iterator[str]:
    """Its zones still apply."""
    is_given = settings.fleet or fleet.base or any(fleet.own_mixes())
    if settings.vehicle_class and is_given and not fleet.file.zones:
        yield FLEET_OVERRULED_NOTE


def note_overruled(samples: Samples, starts: Rows, settings: Settings, origin: Origin) -> None:
    if (chosen := settings.vehicle_class) and "class" in samples:
        names = samples.texts("class", starts)
        others = {name for name in set(names) - {"", chosen} if (own_name(name) or name) != own_name(chosen)}
        if others:
            origin.of(starts[[name in others for name in names]]).note([CLASS_OVERRULED_NOTE])
    if settings.mass_kg and "mass_kg" in samples:
        differs = np.abs(samples.numbers("mass_kg")[starts] - settings.mass_kg) > 0
        if differs.any():
            origin.of(starts[differs]).note([MASS_OVERRULED_NOTE])


def far_figures(
    vehicle: VehicleClass, mass_kg: float | None, power_kw: float | None = None, mass_name: str = "--mass-kg"
) -> Iterator[str]:
    """Such as tonnes for kilograms."""
    if file := vehicle.file:
        figures = (mass_name, mass_kg, file.laden_kg, "kg"), ("--power-kw", power_kw, file.power_kw, "kW")
        for name, given, own, unit in figures:
            if given and not own / _FARTHEST <= given <= own * _FARTHEST:
                yield f"{name} is far from the {own:,.0f} {unit} of {file.name}; check its unit"
