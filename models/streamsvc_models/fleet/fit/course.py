"""All the driving of one class as a single array of steps, and its results in g/km."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.fleet.building import Fitted, build
from streamsvc_models.fleet.designs import Design
from streamsvc_models.fleet.fit import cycles
from streamsvc_models.fleet.fit.cycles import Array, Part
from streamsvc_models.physics.road_load import GRAVITY_M_S2
from streamsvc_models.runtime.jit import kernel
from streamsvc_models.vehicle.file import Vehicle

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
def _follow(wanted_m_s: Array, w_kg: float, air_per_m: float, pull_m_s2: float, most_m_s2: float) -> Array:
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
        return cycles.CITY_BUS if design.category == "bus" else cycles.HEAVY
    return cycles.MOPED if design.size == "moped" else cycles.LIGHT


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
                speeds = _driven(design, unfitted, cycles.speeds_m_s(data, cycle), mass_kg, grade_pct)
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

    def rates(self, vehicle: Vehicle) -> Array:
        self.steps["mass_kg"] = vehicle.body.mass_kg + self._load_kg
        return drive(vehicle, self.steps).rates

    def per_km(self, rates: Array) -> Array:
        """A row for each case, from a row for each step."""
        sums = np.cumsum(rates, axis=0)
        distances_km = self.speeds_km_h * (self._ends - self._begins) / 3600
        return (sums[self._ends] - sums[self._begins]) / distances_km[:, None]


def _driven(design: Design, vehicle: Vehicle, wanted_m_s: Array, mass_kg: float, grade_pct: float) -> Array:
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
