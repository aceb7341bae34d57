"""One class from start to end: the warm engine, what follows from it, and the cold start."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from streamsvc_models.fleet.building import Fitted, build
from streamsvc_models.fleet.designs import Design, designs, table
from streamsvc_models.fleet.fit import hot
from streamsvc_models.fleet.fit.cold import fit_cold
from streamsvc_models.fleet.fit.course import ROADS, Course, significant
from streamsvc_models.fleet.fit.published import Emep, published
from streamsvc_models.physics.road_kinds import ROAD_KM_H
from streamsvc_models.quantities import FUEL, HC, PM

# Artemis report, Annex 23: solid particles in 10¹³ per km, in urban, rural and motorway driving.
# The rows are those below 50 nm, from 50 to 100 nm, and from 100 to 1000 nm.
_SOLID_PARTICLES = {
    "diesel Euro 1": ((8.5, 8.6, 7.2), (9.3, 7.8, 7.3), (5.4, 3.8, 4.0)),
    "diesel Euro 2": ((7.6, 7.6, 6.1), (8.8, 7.7, 7.2), (5.1, 3.6, 4.0)),
    "diesel Euro 3": ((7.9, 7.1, 5.8), (8.7, 6.8, 6.9), (4.5, 3.2, 3.5)),
    "diesel filter": ((0.0055, 0.0040, 0.023), (0.0023, 0.0016, 0.0094), (0.0016, 0.0012, 0.0028)),
    "petrol Euro 1": ((0.32, 0.24, 0.086), (0.14, 0.10, 0.034), (0.052, 0.037, 0.012)),
    "petrol Euro 3": ((0.0096, 0.011, 0.0055), (0.0044, 0.0054, 0.0028), (0.0026, 0.0034, 0.0051)),
}
# The measured technology that stands for each stage from pre-Euro to Euro 6: our assumption.
_PARTICLES_LIKE = {
    "diesel": ("Euro 1", "Euro 1", "Euro 2", "Euro 3", "Euro 3", "filter", "filter"),
    "petrol": ("Euro 1",) * 3 + ("Euro 3",) * 4,
}


def fit_species(data: Path, design: Design, fitted: Fitted) -> dict[str, Any]:
    """The ratios with which single compounds and particle number follow fuel, hydrocarbons or soot."""
    course = Course(data, design, ROADS, ((0, design.frame.load_pct),))
    g_km, emep = course.per_km(course.rates(build(design, fitted))), Emep(data, design)

    def by_road(pollutant: str) -> list[float]:
        return [emep.factor(pollutant, speed_km_h) for speed_km_h in ROAD_KM_H]

    ratios = {"ch4": ("hc", np.minimum(by_road("CH4") / g_km[:, HC], 1))}
    for name in ("N2O", "NH3"):
        if name in emep:
            ratios[name.lower()] = ("fuel", by_road(name) / g_km[:, FUEL])
    if design.category in ("car", "van") and design.fuel in _PARTICLES_LIKE:
        per_km = _SOLID_PARTICLES[f"{design.fuel} {_PARTICLES_LIKE[design.fuel][design.euro]}"]
        ratios["pn"] = ("pm", np.sum(per_km, axis=0) * 1e13 / g_km[:, PM])
    for row in table("species"):
        if (design.category, design.drive, design.stage) == ("car", row.pop("fuel"), row.pop("stage")):
            ratios |= {name: ("hc", float(mg) / 1000 / g_km[:, HC].mean()) for name, mg in row.items() if mg}
    return {name: {"of": of, "per_g": significant(per_g, 3)} for name, (of, per_g) in ratios.items()}


@cache
def fit(data: Path, design: Design) -> Fitted:
    if design.drive == "electric":
        return Fitted()
    if design.drive == "hybrid" and design.heavy:  # the guidebook's burns more than its plain diesel bus
        diesel = design._replace(drive="diesel")
        source = f"the engine of {diesel.name} with a motor of our assumption; not fitted"
        return fit(data, diesel).model_copy(update={"source": source, "error_pct": {}})
    target = published(data, design)
    warm = hot.fit_maps(design, target, hot.fit_scales(design, target))
    errors = hot.errors_pct(design, warm, target)
    fields = warm.model_dump() | {
        "error_pct": {name: round(float(np.median(abs(values))), 1) for name, values in errors.items()},
        "species": fit_species(data, design, warm),
    }
    if design.category in ("car", "van"):
        return Fitted.model_validate(fields | fit_cold(data, design, warm))
    # Nothing is published for the others. They get a car's excess for each gram of fuel.
    stage = "euro6d" if design.euro == 6 else f"euro{design.euro}"
    car = fit(data, designs()[f"car-{design.fuel}-{stage}"])
    return Fitted.model_validate(fields | car.model_dump(include={"cold_excess", "cold_by_ambient"}))
