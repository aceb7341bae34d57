"""What a class should emit on its course."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsvc_models.factors.average_speed import second_set
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.factors.situations import pattern_factors
from streamsvc_models.fleet.designs import Design
from streamsvc_models.fleet.fit import cycles
from streamsvc_models.fleet.fit.course import HEAVY_ROADS, Course, parts_of
from streamsvc_models.fleet.fit.cycles import Array
from streamsvc_models.fleet.fit.emep import Emep
from streamsvc_models.vehicle.fuels import FUELS


class Published(NamedTuple):
    source: str
    course: Course
    g_km: dict[str, Array]  # by pollutant, for each case
    usual_g_km: dict[str, Array]  # what a misfit is measured against: free of scatter, and never near zero


def published(data: Path, design: Design) -> Published:
    flat = ((0, design.frame.load_pct),)
    if design.category == "car" and design.drive in ("petrol", "diesel") and design.euro <= 4:
        return _from_artemis(design, Course(data, design, cycles.ARTEMIS, flat))
    roads = HEAVY_ROADS if design.heavy and design.fuel == "diesel" else flat
    return _from_emep(design, Course(data, design, parts_of(design), roads), Emep(data, design))


def _from_artemis(design: Design, course: Course) -> Published:
    patterns = [(case.part.pattern or 0) - 1 for case in course.cases]
    factors, source = pattern_factors(design.name).amounts, "Artemis report, Annex 17"
    curves = second_set(design.name, course.speeds_km_h).amounts
    if "fuel" not in factors:
        earlier = design._replace(stage="euro3").name
        factors = pattern_factors(earlier).amounts | factors
        curves = second_set(earlier, course.speeds_km_h).amounts | curves
        source += "; fuel as Euro 3"
    return Published(
        source,
        course,
        {name: values[patterns] for name, values in factors.items()},
        {name: _lifted(values) for name, values in curves.items()},
    )


def _from_emep(design: Design, course: Course, emep: Emep) -> Published:
    def amounts(situations: list[tuple[float, ...]]) -> dict[str, Array]:
        def column(pollutant: str) -> Array:
            return np.array([emep.factor(pollutant, *situation) for situation in situations])

        # The table's "NMHC" holds the guidebook's total hydrocarbons, which cannot be less than its methane.
        estimate = Estimate({"hc": np.maximum(column("NMHC"), column("CH4"))})
        estimate.amounts |= {name.lower(): column(name) for name in ("NOx", "CO", "PM") if name in emep}
        estimate.amounts["fuel"] = column("EC") * 1000 / FUELS[design.fuel].heating_value_mj_kg
        estimate.balance_carbon(design.fuel)
        return estimate.amounts

    g_km = amounts([(case.speed_km_h, case.grade_pct, case.load_pct) for case in course.cases])
    level = amounts([(case.speed_km_h,) for case in course.cases])
    usual = {name: np.maximum(g_km[name], _lifted(values)) for name, values in level.items()}
    return Published(f"EMEP/EEA Tier 3: {emep.name}", course, g_km, usual)


def _lifted(g_km: Array) -> Array:
    return np.maximum(g_km, np.median(g_km) / 2)
