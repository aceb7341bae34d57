"""What a class should emit on its course, by the Artemis report or the EMEP/EEA guidebook.

The guidebook's are its Tier 3 hot emission factors, as tabulated in the R package vein.
"""

import csv
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsvc_models.factors.average_speed import second_set
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.factors.situations import pattern_factors
from streamsvc_models.fleet.designs import Design
from streamsvc_models.fleet.fit.course import ARTEMIS, HEAVY_ROADS, Course, parts_of
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.fuels import FUELS

Row = dict[str, str]

_CATEGORIES = {"car": "PC", "van": "LCV", "truck": "TRUCKS", "bus": "BUS", "coach": "BUS", "motorcycle": "MC"}
_FUELS = {"petrol": "G", "diesel": "D", "hybrid": "G HY", "cng": "CNG BIFUEL CNG", "lpg": "LPG BIFUEL LPG"}
_SEGMENTS = {
    "car": {"small": "Small", "medium": "Medium", "large": "Large-SUV-Executive"},
    "van": {"small": "N1-I", "medium": "N1-II", "large": "N1-III"},
    "truck": {
        "small": "Rigid <=7.5 t",
        "medium": "Rigid 14 - 20 t",
        "large": "Rigid 20 - 26 t",
        "articulated": "Articulated 34 - 40 t",
    },
    "bus": {
        "small": "Urban Buses Midi <=15 t",
        "medium": "Urban Buses Standard 15 - 18 t",
        "articulated": "Urban Buses Articulated >18 t",
    },
    "coach": {"medium": "Coaches Standard <=18 t", "large": "Coaches Articulated >18 t"},
    "motorcycle": {
        "moped": "Mopeds 2-stroke <50 cc",
        "small": "Motorcycles 4-stroke <250 cc",
        "medium": "Motorcycles 4-stroke 250 - 750 cc",
        "large": "Motorcycles 4-stroke >750 cc",
    },
}
_STANDARDS = {
    **{f"euro{number}": name for number, name in enumerate(("PRE", "I", "II", "III", "IV", "V", "VI D/E"))},
    **{"euro6ab": "VI A/B/C", "euro6dtemp": "VI D-TEMP", "euro6d": "VI D", "eev": "EEV"},
}
_TECHNOLOGIES = ("SCR", "DPF+SCR", "PFI", "DPF", "")  # where there is a choice, the first of these
_URBAN_UP_TO_KM_H, _RURAL_UP_TO_KM_H = 45, 90  # our assumption, for factors that are given by kind of road


@cache
def _rows(data: Path) -> dict[tuple[str, ...], list[Row]]:
    rows: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    with (data / "factors" / "emep_hot.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            rows[row["Category"], row["Fuel"], row["Segment"], row["EuroStandard"]].append(row)
    return rows


class Emep:
    """The factors of the guidebook's class that matches a design."""

    def __init__(self, data: Path, design: Design) -> None:
        fuel, segment = _FUELS[design.drive], _SEGMENTS[design.category][design.size]
        if design.heavy:
            fuel, segment = ("CNG", "Urban CNG Buses") if design.fuel == "cng" else ("D", segment)
        standard = _STANDARDS[design.stage]
        if (design.category, design.drive, design.stage) == ("car", "petrol", "euro0"):
            standard = "ECE 15/04"  # the last and most common of the pre-Euro steps
        rows = _rows(data)[_CATEGORIES[design.category], fuel, segment, standard]
        offered = {row["Technology"] for row in rows}
        technology = next((name for name in _TECHNOLOGIES if name in offered), min(offered))
        self.name = ", ".join(filter(None, (segment, fuel, standard, technology)))
        self._rows = defaultdict(list)
        for row in rows:
            if row["Technology"] == technology:
                self._rows[row["Pollutant"]].append(row)

    def __contains__(self, pollutant: str) -> bool:
        return pollutant in self._rows

    def factor(self, pollutant: str, speed_km_h: float, grade_pct: float = 0, load_pct: float = 50) -> float:
        """In g/km, or MJ/km for `EC`."""
        road = "Urban Peak" if speed_km_h < _URBAN_UP_TO_KM_H else "Rural"
        road = road if speed_km_h < _RURAL_UP_TO_KM_H else "Highway"

        def mismatch(row: Row) -> tuple[float, float, int]:
            return (
                abs(float(row["RoadSlope"] or 0) - grade_pct / 100) if not row["Mode"] else 0,
                abs(float(row["Load"] or 0.5) - load_pct / 100) if not row["Mode"] else 0,
                {road: 0, "": 1}.get(row["Mode"], 2),
            )

        row = min(self._rows[pollutant], key=mismatch)
        v = min(max(speed_km_h, float(row["MinSpeed_kmh"])), float(row["MaxSpeed_kmh"]))
        a, b, c, d, e, f, g = (
            float(row[name]) for name in ("Alpha", "Beta", "Gamma", "Delta", "Epsilon", "Zita", "Hta")
        )
        unreduced = (a * v * v + b * v + c + d / v) / (e * v * v + f * v + g)
        return max(unreduced, 0) * (1 - float(row["ReductionFactor_perc"]))  # some curves dip below zero


class Published(NamedTuple):
    source: str
    course: Course
    g_km: dict[str, Floats]  # by pollutant, for each case
    usual_g_km: dict[str, Floats]  # what a misfit is measured against: free of scatter, and never near zero


def published(data: Path, design: Design) -> Published:
    flat = ((0, design.frame.load_pct),)
    if design.category == "car" and design.drive in ("petrol", "diesel") and design.euro <= 4:
        return _from_artemis(design, Course(data, design, ARTEMIS, flat))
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
    def amounts(situations: list[tuple[float, ...]]) -> dict[str, Floats]:
        def column(pollutant: str) -> Floats:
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


def _lifted(g_km: Floats) -> Floats:
    return np.maximum(g_km, np.median(g_km) / 2)
