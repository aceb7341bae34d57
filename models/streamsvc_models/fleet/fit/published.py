"""The driving on which a class is fitted and checked, and what the class should emit on it.

That comes from the Artemis report, or from the EMEP/EEA guidebook's Tier 3 hot emission factors as tabulated
in the R package vein.
"""

import csv
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.factors.hot import pattern_factors, second_set
from streamsvc_models.fleet.building import Fitted, build
from streamsvc_models.fleet.designs import Design
from streamsvc_models.physics.resampling import even_speeds
from streamsvc_models.physics.road_load import GRAVITY_M_S2
from streamsvc_models.runtime.jit import kernel
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.file import Vehicle
from streamsvc_models.vehicle.fuels import FUELS


class Part(NamedTuple):
    """A stretch of a cycle. The whole cycle is driven, so that the stretch starts with the right history."""

    name: str
    cycle: str
    begin_s: int
    end_s: int
    left_out: bool = False
    pattern: int | None = None  # the reference test pattern that it stands for (Artemis report, Table 32)


# The Artemis sub-cycles, cut so that their mean speeds are those of Table 33.
ARTEMIS = (
    Part("Artemis urban 1", "CADC Urban", 72, 308, pattern=1),
    Part("Artemis urban 2", "CADC Urban", 308, 506, pattern=5),
    Part("Artemis urban 3", "CADC Urban", 506, 749, pattern=3),
    Part("Artemis urban 4", "CADC Urban", 749, 877, True, pattern=2),
    Part("Artemis urban 5", "CADC Urban", 877, 992, True, pattern=4),
    Part("Artemis rural 1", "CADC Road", 101, 341, pattern=11),
    Part("Artemis rural 2", "CADC Road", 341, 512, True, pattern=9),
    Part("Artemis rural 3", "CADC Road", 512, 695, pattern=6),
    Part("Artemis rural 4", "CADC Road", 695, 872, pattern=10),
    Part("Artemis rural 5", "CADC Road", 872, 963, pattern=8),
    Part("Artemis motorway 1", "CADC Motorway", 176, 448, pattern=13),
    Part("Artemis motorway 2", "CADC Motorway", 448, 621, True, pattern=14),
    Part("Artemis motorway 3", "CADC Motorway", 621, 803, pattern=12),
)
WLTC = (
    Part("WLTC low", "WLTC", 0, 589),
    Part("WLTC medium", "WLTC", 589, 1022, True),
    Part("WLTC high", "WLTC", 1022, 1477),
    Part("WLTC extra high", "WLTC", 1477, 1800, True),
)
ROADS = (
    Part("Artemis urban", "CADC Urban", 72, 992),
    Part("Artemis rural", "CADC Road", 101, 962),
    Part("Artemis motorway", "CADC Motorway", 176, 911),
)
UDDS, HWFET = Part("UDDS", "udds", 0, 1369, True), Part("HWFET", "hwfet", 0, 765, True)

# Factors by mean speed describe whole trips, so they are compared with whole cycles and phases.
LIGHT = (*ROADS, *WLTC, UDDS, HWFET, Part("US06", "us06", 0, 600, True))
HEAVY = (ROADS[0], *WLTC[:3], UDDS, HWFET, Part("HHDDT cruise", "HHDDTCruiseSmooth", 0, 2291))
CITY_BUS = (ROADS[0], *WLTC[:3], UDDS)
MOPED = (ROADS[0], WLTC[0], WLTC[1], UDDS)


@cache
def speeds_m_s(data: Path, cycle: str) -> Floats:
    """One for each second. The cycle is a file of its own, or a column of the European ones."""
    if (path := data / "cycles" / f"{cycle}.csv").exists():
        time_s, speed_m_s = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1), encoding="utf-8").T
        return even_speeds(time_s, speed_m_s, until_s=np.ceil(time_s[-1]))[1]
    with path.with_stem("european-cycles").open(encoding="utf-8-sig") as file:
        speeds_km_h = [row[cycle] for row in csv.DictReader(file, delimiter=";") if row[cycle]]
    return np.array(speeds_km_h, float) / 3.6


# Grade and load in per cent, as EMEP/EEA tabulates them for heavy vehicles.
HEAVY_ROADS = ((0, 50), (0, 0), (0, 100), (2, 50), (-2, 50), (4, 50), (-4, 50), (2, 100), (2, 0))

# Our assumptions of how a vehicle follows a cycle that was made for cars.
TOP_KM_H: dict[str, float] = {"truck": 86, "bus": 80, "coach": 100, "moped": 45}
HEAVY_ACCEL_M_S2 = 1.0
ANTICIPATION_S = 5  # a lorry or coach driver evens out the speed over this time
USABLE_POWER = 0.8  # at the wheels, as a share of rated power


class Case(NamedTuple):
    part: Part
    grade_pct: float
    load_pct: float
    speed_km_h: float  # the mean, as driven


@kernel
def _follow(wanted_m_s: Floats, w_kg: float, air_per_m: float, pull_m_s2: float, most_m_s2: float) -> Floats:
    """The speeds reached with this power per mass, against air, rolling and grade."""
    speeds = wanted_m_s.copy()
    for second in range(1, len(speeds)):
        before = speeds[second - 1]
        spare_m_s2 = w_kg / (before + 1) - air_per_m * before**2 - pull_m_s2
        speeds[second] = min(speeds[second], before + min(spare_m_s2, most_m_s2))
    return speeds


def significant(values: Any, digits: int) -> Any:
    """A number or nested lists of them, rounded for the table."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()


def parts_of(design: Design) -> tuple[Part, ...]:
    if design.heavy:
        return CITY_BUS if design.category == "bus" else HEAVY
    return MOPED if design.size == "moped" else LIGHT


class Course:
    def __init__(
        self, data: Path, design: Design, parts: tuple[Part, ...], roads: tuple[tuple[float, float], ...]
    ) -> None:
        self.cases: list[Case] = []
        trips, bounds, start = [], [], 0
        unfitted = build(design, Fitted())
        for grade_pct, load_pct in roads:
            mass_kg = unfitted.body.mass_kg + design.frame.payload_kg * load_pct / 100
            for cycle in dict.fromkeys(part.cycle for part in parts):
                speeds = _driven(design, unfitted, speeds_m_s(data, cycle), mass_kg, grade_pct)
                trips.append(trip_steps(np.arange(len(speeds)), speeds, grade_pct=grade_pct))
                trips[-1]["mass_kg"] = mass_kg - unfitted.body.mass_kg
                for part in (part for part in parts if part.cycle == cycle):
                    stretch = speeds[part.begin_s : part.end_s + 1]
                    speed_km_h = 3.6 * float(np.trapezoid(stretch)) / (len(stretch) - 1)
                    self.cases.append(Case(part, grade_pct, load_pct, speed_km_h))
                    bounds.append((start + part.begin_s, start + part.end_s))
                start += len(speeds)
        self.steps = np.concatenate(trips)
        self._load_kg = self.steps["mass_kg"].copy()
        self._begins, self._ends = np.array(bounds).T
        self.speeds_km_h = np.array([case.speed_km_h for case in self.cases])
        self.left_out = np.array([case.part.left_out for case in self.cases])

    def rates(self, vehicle: Vehicle) -> Floats:
        self.steps["mass_kg"] = vehicle.body.mass_kg + self._load_kg
        return drive(vehicle, self.steps).rates

    def per_km(self, rates: Floats) -> Floats:
        """A row for each case, from a row for each step."""
        sums = np.cumsum(rates, axis=0)
        distances_km = self.speeds_km_h * (self._ends - self._begins) / 3600
        return (sums[self._ends] - sums[self._begins]) / distances_km[:, None]


def _driven(design: Design, vehicle: Vehicle, wanted_m_s: Floats, mass_kg: float, grade_pct: float) -> Floats:
    """Cars drive the cycle as it is. The others fall behind where they lack the power."""
    if design.category == "car":
        return wanted_m_s
    assert vehicle.engine
    if design.category in ("truck", "coach"):
        wanted_m_s = uniform_filter1d(wanted_m_s, ANTICIPATION_S, mode="nearest").clip(0)
    top_km_h = TOP_KM_H.get(design.size, TOP_KM_H.get(design.category, np.inf))
    return _follow(
        np.minimum(wanted_m_s, top_km_h / 3.6),
        1000 * USABLE_POWER * vehicle.engine.rated_power_kw / mass_kg,
        0.6 * vehicle.body.drag_area_m2 / mass_kg,
        GRAVITY_M_S2 * (vehicle.body.rolling_resistance[0] + grade_pct / 100),
        HEAVY_ACCEL_M_S2 if design.heavy else np.inf,
    )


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
    g_km = {name: values[patterns] for name, values in factors.items()}
    return Published(source, course, g_km, {name: _lifted(values) for name, values in curves.items()})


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
