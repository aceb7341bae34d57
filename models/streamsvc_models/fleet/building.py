"""From a design and its fitted numbers to a vehicle. The engines are wholly our assumption."""

from typing import Any, NamedTuple

import numpy as np

from streamsvc_models.fleet.designs import Design
from streamsvc_models.quantities import Pollutant, SpeciesName
from streamsvc_models.user_files import Section
from streamsvc_models.vehicle.file import ColdExcess, Species, Vehicle
from streamsvc_models.vehicle.fuels import FUELS

Grid = np.ndarray  # a row for each of SPEEDS, a column for each of POWERS

SPEEDS = np.array([0, 0.08, 0.16, 0.25, 0.35, 0.5, 0.65, 0.8, 1, 1.2])
POWERS = np.array([
    -0.4, -0.2, -0.14, -0.1, -0.07, -0.05, -0.035, -0.02, -0.01, 0,
    0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.05,
])  # fmt: skip
SHAPE_COUNT = 5
# Friction that a fit finds beyond this multiple stands for poor combustion, and does not brake the vehicle.
MOST_DRAG = 1.25


class Technology(NamedTuple):
    efficiency: float  # the slope of the Willans line: work gained for fuel energy added
    drag_bar: tuple[float, float]  # friction and pumping as mean pressure, at rest and at rated speed
    full_load_penalty: float  # extra fuel at rated power, for enrichment or late injection
    inertia_kg_m2_per_l: float
    torque: tuple[float, ...]  # at full load over SPEEDS, as a share of that at rated power
    shifting: dict[str, float]
    thermal: dict[str, float]
    slow_below: float = 0.25  # normalised speed; about where it runs in town


_SPARK = Technology(
    efficiency=0.385,
    drag_bar=(1.6, 2.7),
    full_load_penalty=0.18,
    inertia_kg_m2_per_l=0.1,
    torque=(0.68, 0.85, 0.97, 1.05, 1.09, 1.13, 1.13, 1.1, 1, 0.78),
    shifting={},
    thermal={"engine_cooling_h": 2.5},
)
_TURBO_SPARK = _SPARK._replace(
    efficiency=0.39, drag_bar=(1.65, 2.8), torque=(0.62, 0.92, 1.22, 1.32, 1.32, 1.32, 1.3, 1.18, 1, 0.75)
)
_BIKE = _SPARK._replace(
    efficiency=0.33, drag_bar=(1.9, 3.2), inertia_kg_m2_per_l=0.03, shifting={"lowest": 0.2, "per_load": 0.7}
)
_ATKINSON = _SPARK._replace(efficiency=0.42, drag_bar=(1.2, 2.2))
_MOPED = _BIKE._replace(efficiency=0.2)
_DIESEL = Technology(
    efficiency=0.44,
    drag_bar=(1.35, 2.7),
    full_load_penalty=0.08,
    inertia_kg_m2_per_l=0.13,
    torque=(0.6, 0.78, 1.02, 1.28, 1.38, 1.38, 1.32, 1.2, 1, 0.6),
    shifting={"lowest": 0.14},
    thermal=_SPARK.thermal
    | {"exhaust_idle_c": 140, "exhaust_full_load_c": 680, "catalyst_lag_s": 50, "light_off_c": 170},
)
_MASSIVE = {"engine_kj_k_per_kw": 2.0, "engine_cooling_h": 5}
_HEAVY = Technology(
    efficiency=0.465,
    drag_bar=(0.9, 1.9),
    full_load_penalty=0.03,
    inertia_kg_m2_per_l=0.25,
    torque=(0.68, 0.85, 1.03, 1.2, 1.3, 1.3, 1.27, 1.17, 1, 0.5),
    shifting={"lowest": 0.26, "per_load": 0.3},
    thermal=_DIESEL.thermal
    | _MASSIVE
    | {"exhaust_idle_c": 120, "exhaust_full_load_c": 450, "catalyst_lag_s": 90},
    slow_below=0.4,
)
_HEAVY_GAS = _HEAVY._replace(efficiency=0.4, drag_bar=(1.4, 2.3), thermal=_MASSIVE)


def _technology(design: Design) -> Technology:
    if design.heavy:
        return _HEAVY_GAS if design.fuel == "cng" else _HEAVY
    if design.category == "motorcycle":
        return _MOPED if design.size == "moped" else _BIKE
    petrol = _TURBO_SPARK if design.euro == 6 else _SPARK
    return {"diesel": _DIESEL, "hybrid": _ATKINSON}.get(design.drive, petrol)


class EngineCurves:
    """An engine's limits and maps, with power as a share of rated power."""

    def __init__(self, design: Design, power_kw: float, displacement_l: float, friction: float) -> None:
        self.technology = technology = _technology(design)
        frame = design.frame
        rpm = frame.idle_rpm + SPEEDS * (frame.rated_rpm - frame.idle_rpm)
        self._revs = rpm / frame.rated_rpm
        self.full_load = np.array(technology.torque) * self._revs
        drag_bar = technology.drag_bar[0] + (technology.drag_bar[1] - technology.drag_bar[0]) * self._revs**2
        drag = -drag_bar * displacement_l * rpm / 1200 / power_kw
        self._no_load, self.drag = -friction * drag, min(friction, MOST_DRAG) * drag
        self.section: dict[str, Any] = {
            "rated_power_kw": power_kw,
            "rated_rpm": frame.rated_rpm,
            "idle_rpm": frame.idle_rpm,
            "displacement_l": displacement_l,
            "inertia_kg_m2": technology.inertia_kg_m2_per_l * displacement_l,
            "full_load": {"x": SPEEDS.tolist(), "y": self.full_load.tolist()},
            "drag": {"x": SPEEDS.tolist(), "y": self.drag.tolist()},
        }

    def _fired(self) -> Grid:
        """From 0 on the drag curve to 1 at no load."""
        return np.clip(1 - POWERS / self.drag[:, None], 0, 1)

    def work(self) -> Grid:
        """The Willans line: fuel follows power above the drag curve, and a little more near rated power."""
        indicated = self._fired() * self._no_load[:, None] + np.maximum(POWERS, 0)
        return indicated * (1 + self.technology.full_load_penalty * np.maximum(POWERS, 0) ** 3)

    def shapes(self) -> Grid:
        """A pollutant's map is a sum of these with weights above zero, so it is smooth and never negative.

        They follow the gas pumped through the engine, the fuel, and the fuel at high torque, at high
        power and when pulling from low speed. Each falls to zero on the drag curve.
        """
        work, power = self.work(), np.maximum(POWERS, 0)
        torque = np.minimum(power / self.full_load[:, None], 1)
        high = np.tanh(power / 0.6)  # levels off, since the cycles say nothing of full power
        slow = 1 / (1 + (SPEEDS[:, None] / self.technology.slow_below) ** 4)
        pumped = self._fired() * self._revs[:, None]
        return np.stack([pumped, work, work * torque, work * high**2, work * torque * slow])


# The constants here are our assumptions. These four run from pre-Euro to Euro 6, relative to Euro 4.
_LIGHT_MASS = (0.82, 0.87, 0.92, 0.97, 1, 1.02, 1.03)
_LIGHT_POWER = (0.72, 0.78, 0.85, 0.93, 1, 1.06, 1.1)
_LIGHT_DISPLACEMENT = (1, 1, 1, 1, 1, 0.95, 0.88)
_HEAVY_POWER = (0.82, 0.87, 0.92, 0.97, 1, 1.02, 1.05)

_LIGHT_ROLLING_PER_M_S = 5e-5
_WHEELS_SHARE_OF_MASS = 0.03
_BATTERY_MASS = 1.25
_HYBRID_MASS = 1.05
_MOST_NOX_PER_FUEL = 0.12
_MOST_UNBURNT = 0.8

# An SCR converts nothing until urea can be dosed, and a little less again when very hot.
_SCR_C = np.array([130, 170, 210, 260, 450, 550])
_SCR_SHARE_OF_BEST = np.array([0, 0.3, 0.8, 1, 1, 0.85])
_SCR_BEST = {"euro6ab": 0.5, "euro6dtemp": 0.93, "euro6d": 0.95}
_HEAVY_SCR_BEST = {"euro5": 0.8, "euro6": 0.985}

# EMEP/EEA guidebook, chapter 1.A.3.b.i-iv, from pre-Euro to Euro 6.
_NO2_SHARES = {
    "heavy": (0.11, 0.11, 0.11, 0.14, 0.1, 0.12, 0.08),
    "diesel": (0.15, 0.13, 0.13, 0.27, 0.46, 0.33, 0.3),
    "petrol": (0.04, 0.04, 0.04, 0.03, 0.03, 0.03, 0.03),
    "lpg": (0.05,) * 7,
    "cng": (0.03,) * 6 + (0.02,),
}


class Scales(Section):
    """What the fit to fuel consumption may change, as multiples of the design's own figures."""

    efficiency: float = 1
    friction: float = 1
    mass: float = 1
    rolling: float = 1
    air: float = 1


class Fitted(Section):
    """A line of `data/fitted.json`."""

    source: str = "our assumptions; not fitted"
    scales: Scales = Scales()
    weights: dict[Pollutant, list[float]] = {}  # of `EngineCurves.shapes`, in g/h per kW of rated power
    scr_shift_k: float = 0
    cold_excess: dict[Pollutant, ColdExcess] = {}
    cold_by_ambient: dict[Pollutant, list[float]] = {}
    species: dict[SpeciesName, Species] = {}
    error_pct: dict[str, float] = {}  # median size, on cycles left out of the fit


def best_scr_efficiency(design: Design) -> float | None:
    if design.fuel != "diesel":
        return None
    return (_HEAVY_SCR_BEST if design.heavy else _SCR_BEST).get(design.stage)


def build(design: Design, fitted: Fitted) -> Vehicle:
    body, frame = _body(design, fitted.scales), design.frame
    fields = {
        "name": design.name,
        "description": design.description,
        "category": design.category,
        "fuel": design.fuel,
        "body": body,
        "auxiliary_kw": frame.auxiliary_kw,
        "electric": _electric_drive(design),
        "traits": {
            "stage": design.stage or None,
            "chassis": {"empty_kg": body["mass_kg"], "payload_kg": frame.payload_kg, "axles": frame.axles},
            "species": fitted.species,
            "cold_by_ambient": fitted.cold_by_ambient,
        },
        "provenance": {"source": fitted.source, "median_error_pct": fitted.error_pct},
    }
    if design.fuel != "electric":
        fields |= _combustion(design, fitted)
    return Vehicle.model_validate(fields)


def _body(design: Design, scales: Scales) -> dict[str, Any]:
    frame = design.frame
    mass_kg = frame.mass_kg * scales.mass
    mass_kg *= _LIGHT_MASS[design.euro] if design.category in ("car", "van") else 1
    mass_kg *= {"electric": _BATTERY_MASS, "hybrid": _HYBRID_MASS}.get(design.drive, 1)
    rolling = [frame.rolling] if design.heavy else [frame.rolling, _LIGHT_ROLLING_PER_M_S]
    return {
        "mass_kg": round(mass_kg, 1),
        "load_kg": frame.payload_kg * frame.load_pct / 100,
        "wheels_equivalent_kg": frame.mass_kg * _WHEELS_SHARE_OF_MASS,
        "drag_area_m2": frame.drag_area_m2 * scales.air,
        "rolling_resistance": [term * scales.rolling for term in rolling],
        "wheel_diameter_m": frame.wheel_m,
    }


def _electric_drive(design: Design) -> dict[str, float] | None:
    power_kw = design.frame.power_kw
    if design.drive == "electric":
        return {"motor_kw": 1.4 * power_kw, "regeneration_kw": 0.7 * power_kw, "efficiency": 0.84}
    if design.drive == "hybrid":
        tonnes = design.frame.mass_kg / 1000
        return {
            "motor_kw": (3 if design.heavy else 8) * tonnes,
            "regeneration_kw": (10 if design.heavy else 20) * tonnes,
            "efficiency": 0.88,
            "buffer_kwh": (0.2 if design.heavy else 0.35) * tonnes,
        }
    return None


def engine_curves(design: Design, scales: Scales) -> EngineCurves:
    power_kw, displacement_l = design.frame.power_kw, design.frame.displacement_l
    if design.heavy:
        power_kw *= _HEAVY_POWER[design.euro]
    elif design.category != "motorcycle":
        power_kw *= _LIGHT_POWER[design.euro]
        displacement_l *= _LIGHT_DISPLACEMENT[design.euro]
    return EngineCurves(design, round(power_kw, 1), round(displacement_l, 2), scales.friction)


def _combustion(design: Design, fitted: Fitted) -> dict[str, Any]:
    engine = engine_curves(design, fitted.scales)
    efficiency = engine.technology.efficiency * fitted.scales.efficiency
    maps = {"fuel": engine.work() * 3.6 / (efficiency * FUELS[design.fuel].heating_value_mj_kg) * 1000}
    shapes = engine.shapes()
    maps |= {name: np.tensordot(weights, shapes, 1) for name, weights in fitted.weights.items()}
    _bound_by_fuel(maps)
    no2_shares = _NO2_SHARES["heavy" if design.heavy and design.fuel == "diesel" else design.fuel]
    fields = {
        "engine": engine.section,
        "driveline": _driveline(design) | {"shifting": engine.technology.shifting},
        "maps": {
            "speed_norm": SPEEDS.tolist(),
            "power_norm": POWERS.tolist(),
            "g_h_per_kw": {name: values.tolist() for name, values in maps.items()},
        },
        "thermal": engine.technology.thermal,
        "cold_excess": fitted.cold_excess,
        "no2_share": no2_shares[design.euro],
    }
    if best := best_scr_efficiency(design):
        celsius, shares = _SCR_C + fitted.scr_shift_k, best * _SCR_SHARE_OF_BEST
        fields["scr_efficiency"] = {"x": celsius.tolist(), "y": shares.tolist()}
    return fields


def _bound_by_fuel(maps: dict[str, Grid]) -> None:
    """The corners of a map lie outside the cycles, where its shapes could give what no flame does."""
    if "nox" in maps:
        maps["nox"] = np.minimum(maps["nox"], _MOST_NOX_PER_FUEL * maps["fuel"])
    if "co" in maps and "hc" in maps:
        unburnt = maps["co"] / 2 + maps["hc"]  # as the mass of fuel with the same carbon, nearly
        kept = np.minimum(_MOST_UNBURNT * maps["fuel"] / unburnt.clip(1e-30), 1)
        maps["co"], maps["hc"] = kept * maps["co"], kept * maps["hc"]


def _driveline(design: Design) -> dict[str, Any]:
    """Top gear is direct. The steps between gears narrow towards it, except in a lorry's range gearbox."""
    frame = design.frame
    position = np.linspace(0, 1, frame.gears) ** (1 if frame.gears > 6 else 0.78)
    top_wheel_rpm = frame.top_km_h / 3.6 / (np.pi * frame.wheel_m) * 60
    return {
        "axle_ratio": round(frame.rated_rpm / top_wheel_rpm, 3),
        "gear_ratios": ((frame.top_km_h / frame.first_km_h) ** (1 - position)).round(3).tolist(),
        "loss_factor": frame.loss_factor,
    }
