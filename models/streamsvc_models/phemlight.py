"""PHEMlight and PHEMlight5 as SUMO 1.29 computes them, quirks included. The physics' constants are SUMO's.

A class is the files that users already have: `X.PHEMLight.veh`, `X_FC.csv` and `X.csv`, in either format.
"""

import csv
import importlib.util
import json
import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamsvc_models.conditions import Conditions
from streamsvc_models.errors import ModelError
from streamsvc_models.physics import curves
from streamsvc_models.physics.curves import locate, value_at
from streamsvc_models.quantities import CO, CO2, ELECTRICITY, FUEL, HC, NOX, PM, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, DRIVE, IDLE, NO_CLASS, NO_GEAR, START
from streamsvc_models.user_files import read_bytes
from streamsvc_models.vehicle.file import Category, Traits
from streamsvc_models.vehicle.specification import Specification

LONGEST_NAME = 60  # four bytes a letter still make a file name
VEHICLE_SUFFIX = ".PHEMLight.veh"
MAX_KNOTS = 128
_CLASS_NAME = re.compile(r"(PHEMlight5?)/([A-Za-z0-9][\w.-]*)", re.ASCII)
_CATEGORIES: dict[str, Category] = {
    **dict.fromkeys(("PC", "PKW"), "car"),
    **dict.fromkeys(("LCV", "LNF"), "van"),
    **dict.fromkeys(("HDV", "RT", "TT", "LKW", "LSZ", "Solo"), "truck"),
    **dict.fromkeys(("CB", "LB"), "bus"),
    **dict.fromkeys(("CO", "RB"), "coach"),
    **dict.fromkeys(("MC", "MOP", "KKR", "MR"), "motorcycle"),
}
# Carbon shares of the fuel and of exhaust hydrocarbons, as SUMO has them.
CARBON_SHARES = {"G": (0.865, 0.866), "D": (0.863, 0.866), "CNG": (0.693, 0.803), "LPG": (0.825, 0.825)}

Points = list[tuple[float, float]]


@dataclass(frozen=True)
class Curves:
    power_norm: list[float]
    idle: dict[str, float]
    values: dict[str, list[float]]


@dataclass(frozen=True)
class PhemlightVehicle:
    name: str
    category: Category
    version_5: bool
    heavy: bool
    city_bus: bool
    fuel: str
    mass_kg: float
    load_kg: float
    wheels_equivalent_kg: float
    drag_area_m2: float
    drag_coefficient: float
    auxiliary_norm: float
    rated_power_kw: float
    rated_rpm: float
    idle_rpm: float
    rolling_resistance: list[float]
    axle_ratio: float
    wheel_diameter_m: float
    full_load_by_km_h: Points
    gear_ratio_by_km_h: Points
    rotating_factor_by_km_h: Points
    drag_by_speed_norm: Points
    fuel_curves: Curves
    pollutant_curves: Curves

    model = "phemlight"
    file = None
    traits = Traits()

    @property
    def laden_kg(self) -> float:
        return self.mass_kg + self.load_kg

    @property
    def description(self) -> str:
        return f"PHEMlight class, {self.category}, {self.laden_kg:.0f} kg, {self.rated_power_kw:.0f} kW"

    @property
    def technology(self) -> str | None:
        stage, fuel = re.search(r"_EU(\d)", self.name), {"G": "petrol", "D": "diesel"}.get(self.fuel)
        return f"{self.category}-{fuel}-euro{stage[1]}" if stage and fuel else None

    def resized(self, mass_kg: float | None, power_kw: float | None) -> Self:
        vehicle = self if mass_kg is None else replace(self, mass_kg=mass_kg, load_kg=0)
        return vehicle if power_kw is None else replace(vehicle, rated_power_kw=power_kw)

    def specified(self, stated: Specification) -> Self:
        """SUMO's older PHEMlight takes nothing from a vehicle's type."""
        if not self.version_5:
            return self
        power_kw = stated.figure("power_kw", self.rated_power_kw)
        f0, *by_speed = self.rolling_resistance
        return replace(
            self,
            mass_kg=stated.figure("mass_kg", self.mass_kg),
            load_kg=stated.carried_kg(self.load_kg),
            wheels_equivalent_kg=stated.figure("rotating_kg", self.wheels_equivalent_kg),
            drag_area_m2=stated.drag_area_m2(self.drag_area_m2, self.drag_coefficient),
            rolling_resistance=[stated.figure("rolling_resistance", f0), *by_speed],
            auxiliary_norm=stated.figure("auxiliary_kw", self.auxiliary_norm * self.rated_power_kw)
            / power_kw,
            rated_power_kw=power_kw,
            wheel_diameter_m=stated.figure("wheel_diameter_m", self.wheel_diameter_m),
        )


def is_class_name(name: str) -> bool:
    return len(name) <= LONGEST_NAME and _CLASS_NAME.fullmatch(name) is not None


def _folders(version: str) -> list[Path]:
    given = [Path(folder) for folder in os.environ.get("PHEMLIGHT_PATH", "").split(os.pathsep) if folder]
    homes = [os.environ.get("SUMO_HOME")]
    if (package := importlib.util.find_spec("sumo")) and package.origin:
        homes.append(str(Path(package.origin).parent))
    return [
        *(folder / inner for folder in given for inner in (version, "")),
        *(Path(home, "data", "emissions", version) for home in homes if home),
    ]


def find_class(name: str) -> PhemlightVehicle:
    """`PHEMlight/X` or `PHEMlight5/X`, from PHEMLIGHT_PATH or SUMO's data folder."""
    version, stem = name.split("/")
    for folder in _folders(version):
        if (path := folder / (stem + VEHICLE_SUFFIX)).is_file():
            return replace(read_class(path), name=name)
    raise ModelError(
        f"{stem}{VEHICLE_SUFFIX} is neither in PHEMLIGHT_PATH nor in SUMO's data folder "
        "(set SUMO_HOME, or install streamsvc[sumo])"
    )


def read_class(path: Path) -> PhemlightVehicle:
    stem = path.name[: -len(VEHICLE_SUFFIX)]
    text = _text(path)
    version_5 = text.lstrip().startswith("{")
    try:
        fields = _json_fields(json.loads(text)) if version_5 else _positional_fields(text)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ModelError(f"{path} is not a PHEMlight vehicle file: {error!r}") from error
    if fields.pop("drive") != "Conv" or fields["fuel"] not in CARBON_SHARES:
        raise ModelError(f"{path} is a hybrid or battery vehicle; only combustion PHEMlight classes are read")
    for name, points in fields.items():
        if "_by_" in name and not 1 < len(points) <= MAX_KNOTS:
            raise ModelError(f"{path}: {name} needs 2 to {MAX_KNOTS} points")
    words = stem.split("_")
    return PhemlightVehicle(
        name=stem,
        category=next((_CATEGORIES[word] for word in reversed(words[:2]) if word in _CATEGORIES), "other"),
        version_5=version_5,
        city_bus="CB" in words[:2],
        fuel_curves=_read_curves(path.with_name(f"{stem}_FC.csv")),
        pollutant_curves=_read_curves(path.with_name(f"{stem}.csv")),
        **fields,
    )


def _text(path: Path) -> str:
    return read_bytes(path).decode("utf-8-sig", errors="replace")


def _pairs(x: list[Any], y: list[Any]) -> Points:
    return [(float(left), float(right)) for left, right in zip(x, y, strict=True)]


def _json_fields(file: dict[str, Any]) -> dict[str, Any]:
    body, engine, load = file["VehicleData"], file["EngineData"]["ICEData"], file["FLDData"]
    gears = file["TransmissionData"]["Transm"]
    return {
        "heavy": body["MassType"] == "HV",
        "fuel": body["FuelType"],
        "drive": body.get("CalcType", "Conv"),
        "mass_kg": float(body["Mass"]),
        "load_kg": float(body["Loading"]),
        "wheels_equivalent_kg": float(body["RedMassWheel"]),
        "drag_area_m2": float(body["Cw"]) * float(body["A"]),
        "drag_coefficient": float(body["Cw"]),
        "auxiliary_norm": float(file["AuxiliariesData"]["Pauxnorm"]),
        "rated_power_kw": float(engine["Prated"]),
        "rated_rpm": float(engine["nrated"]),
        "idle_rpm": float(engine["Idling"]),
        "rolling_resistance": [float(file["RollingResData"][f"Fr{power}"]) for power in range(5)],
        "axle_ratio": float(file["TransmissionData"]["AxelRatio"]),
        "wheel_diameter_m": float(body["WheelDiameter"]),
        "full_load_by_km_h": [
            (float(load[f"P_n_max_v{end}"]), float(load[f"P_n_max_p{end}"])) for end in "01"
        ],
        "gear_ratio_by_km_h": _pairs(gears["Speed"], gears["GearRatio"]),
        "rotating_factor_by_km_h": _pairs(gears["Speed"], gears["RotMassF"]),
        "drag_by_speed_norm": _pairs(load["DragCurve"]["n_norm"], load["DragCurve"]["pe_drag_norm"]),
    }


def _positional_fields(text: str) -> dict[str, Any]:
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("c")]
    rows = [[field.strip() for field in line.rstrip(", ").split(",")] for line in lines]
    tables = [[float(field) for field in row] for row in rows[50:]]

    def number(line: int) -> float:
        return float(rows[line - 1][0])

    return {
        "heavy": rows[44][0] == "HV",
        "fuel": rows[45][0],
        "drive": "Conv",
        "mass_kg": number(1),
        "load_kg": number(2),
        "wheels_equivalent_kg": number(7),
        "drag_area_m2": number(3) * number(4),
        "drag_coefficient": number(3),
        "auxiliary_norm": number(9),
        "rated_power_kw": number(10),
        "rated_rpm": number(11),
        "idle_rpm": number(12),
        "rolling_resistance": [number(line) for line in range(14, 19)],
        "axle_ratio": number(21),
        "wheel_diameter_m": number(22),
        "full_load_by_km_h": [(number(47), number(48)), (number(49), number(50))],
        "gear_ratio_by_km_h": [(row[0], row[1]) for row in tables if len(row) == 3],
        "rotating_factor_by_km_h": [(row[0], row[2]) for row in tables if len(row) == 3],
        "drag_by_speed_norm": [(row[0], row[1]) for row in tables if len(row) == 2],
    }


def _read_curves(path: Path) -> Curves:
    rows = list(csv.reader(_text(path).splitlines()))
    try:
        titles = (name.strip().upper() for name in rows[0][1:])
        columns = {title: index for index, title in enumerate(titles, 1) if title}
        idle, points = rows[3], [row for row in rows[4:] if "".join(row).strip()]
        if not 1 < len(points) <= MAX_KNOTS:
            raise ValueError(f"it needs 2 to {MAX_KNOTS} points")
        return Curves(
            power_norm=[float(row[0]) for row in points],
            idle={name: float(idle[index]) for name, index in columns.items()},
            values={name: [float(row[index]) for row in points] for name, index in columns.items()},
        )
    except (IndexError, ValueError) as error:
        raise ModelError(f"{path} is not a PHEMlight curve file: {error}") from error


GRAVITY_M_S2 = 9.81
AIR_DENSITY_KG_M3 = 1.182
IDLE_M_S = 0.5
SLOWEST_COASTING_M_S = 10 / 3.6
DRIVING_POINT = (19.444, 0.45)  # the speed and acceleration whose power normalises light vehicles' curves

_COPIED = (
    *("mass_kg", "load_kg", "wheels_equivalent_kg", "drag_area_m2", "auxiliary_norm"),
    *("rated_power_kw", "rated_rpm", "idle_rpm", "axle_ratio", "wheel_diameter_m"),
)
_NUMBERS = (*_COPIED, "efficiency", "fuel_carbon", "hc_carbon", "lowest_kw", "highest_kw")
_CURVES = ("gear_ratio_by_km_h", "rotating_factor_by_km_h", "drag_by_speed_norm")
CLASS = np.dtype(
    [
        *((name, "?") for name in ("used", "version_5", "correct_slope")),
        *((name, "f8") for name in _NUMBERS),
        ("rolling_resistance", "f8", (5,)),
        ("full_load_by_km_h", "f8", (2, 2)),
        *((name, "f8", (2, MAX_KNOTS)) for name in (*_CURVES, "fuel_g_s_by_kw")),
        ("idle_g_s", "f8", (QUANTITY_COUNT,)),
        ("pollutant_kw", "f8", (MAX_KNOTS,)),
        ("pollutant_g_s", "f8", (MAX_KNOTS, QUANTITY_COUNT)),
    ],
    align=True,
)


def note(vehicle: PhemlightVehicle, conditions: Conditions) -> str | None:
    return conditions.model and f"PHEMlight classes keep their own model instead of {conditions.model}"


def pack(vehicle: PhemlightVehicle, conditions: Conditions, record: Record) -> None:
    """Fill a zeroed CLASS record."""
    record["used"] = True
    record["correct_slope"] = conditions.correct_slope
    for name in (*_COPIED, "version_5", "rolling_resistance"):
        record[name] = getattr(vehicle, name)
    for name in ("full_load_by_km_h", *_CURVES):
        x, y = zip(*getattr(vehicle, name), strict=True)
        record[name] = curves.curve(x, y, record[name].shape[1])
    record["efficiency"] = 0.8 if vehicle.version_5 and vehicle.city_bus else 0.9
    record["fuel_carbon"], record["hc_carbon"] = CARBON_SHARES[vehicle.fuel]

    rated_kw, fuel, pollutants = vehicle.rated_power_kw, vehicle.fuel_curves, vehicle.pollutant_curves
    fuel_kw = [power * rated_kw for power in fuel.power_norm]
    fuel_g_h = fuel.values.get("FC", [math.nan] * len(fuel_kw))
    record["fuel_g_s_by_kw"] = curves.curve(fuel_kw, [rate * rated_kw / 3600 for rate in fuel_g_h], MAX_KNOTS)
    record["idle_g_s"] = math.nan
    record["idle_g_s"][FUEL] = fuel.idle.get("FC", math.nan) * rated_kw / 3600
    limits_kw = (fuel_kw[0], fuel_kw[-1]) if vehicle.version_5 else (-np.inf, np.inf)
    record["lowest_kw"], record["highest_kw"] = limits_kw

    axis_kw = rated_kw if vehicle.heavy else _driving_power_kw(record)
    to_g_s = (rated_kw if vehicle.heavy else 1) / 3600
    record["pollutant_kw"] = curves.axis(np.array(pollutants.power_norm) * axis_kw, MAX_KNOTS)
    record["pollutant_g_s"][: len(pollutants.power_norm)] = math.nan
    for name, column in (("NOX", NOX), ("CO", CO), ("HC", HC), ("PM", PM)):
        record["idle_g_s"][column] = pollutants.idle.get(name, math.nan) * to_g_s
        values = np.array(pollutants.values.get(name, math.nan))
        record["pollutant_g_s"][: len(pollutants.power_norm), column] = values * to_g_s
    record["idle_g_s"][ELECTRICITY] = record["pollutant_g_s"][:, ELECTRICITY] = 0


@part
def _moving_mass_kg(vehicle: Record, mass_kg: float, speed_m_s: float) -> float:
    rotating = value_at(vehicle.rotating_factor_by_km_h, speed_m_s * 3.6)
    return (mass_kg - vehicle.load_kg) * rotating + vehicle.wheels_equivalent_kg + vehicle.load_kg


@part
def _cruising_kw(vehicle: Record, mass_kg: float, speed_m_s: float, slope: float) -> float:
    f, v = vehicle.rolling_resistance, speed_m_s
    force_n = mass_kg * GRAVITY_M_S2 * (f[0] + f[1] * v + f[4] * v**4 + slope)
    force_n += AIR_DENSITY_KG_M3 / 2 * vehicle.drag_area_m2 * v * v
    return force_n * v / (1000 * vehicle.efficiency) + vehicle.auxiliary_norm * vehicle.rated_power_kw


@kernel
def _driving_power_kw(vehicle: Record) -> float:
    speed_m_s, accel_m_s2 = DRIVING_POINT
    mass_kg = vehicle.mass_kg + vehicle.load_kg
    inertia_kw = _moving_mass_kg(vehicle, mass_kg, speed_m_s) * accel_m_s2 * speed_m_s / 1000
    return _cruising_kw(vehicle, mass_kg, speed_m_s, 0.0) + inertia_kw / vehicle.efficiency


@part
def _coasting_m_s2(vehicle: Record, mass_kg: float, speed_m_s: float, slope: float) -> float:
    f, u = vehicle.rolling_resistance, max(speed_m_s, SLOWEST_COASTING_M_S)
    ratio = value_at(vehicle.gear_ratio_by_km_h, u * 3.6) * vehicle.axle_ratio
    rpm = 60 * u * ratio / (math.pi * vehicle.wheel_diameter_m)
    speed_norm = (rpm - vehicle.idle_rpm) / (vehicle.rated_rpm - vehicle.idle_rpm)
    drag = value_at(vehicle.drag_by_speed_norm, speed_norm)
    force_n = -drag * 1000 * vehicle.rated_power_kw / (u * vehicle.efficiency)
    rolling = f[0] + f[1] * u + (f[2] * u) ** 2 + (f[3] * u) ** 3 + (f[4] * u) ** 4
    force_n += mass_kg * GRAVITY_M_S2 * (rolling + slope)
    force_n += (AIR_DENSITY_KG_M3 if vehicle.version_5 else 1.2) / 2 * vehicle.drag_area_m2 * u * u
    return -force_n / (mass_kg * value_at(vehicle.rotating_factor_by_km_h, u * 3.6)) * speed_m_s / u


@part
def _slopes(vehicle: Record, grade_pct: float) -> tuple[float, float]:
    """The share of the weight that pulls back: in the power, and when coasting."""
    if math.isnan(grade_pct) or grade_pct == 0:
        return 0.0, 0.0
    angle = math.atan(grade_pct / 100)
    as_sumo = math.sin(angle) if vehicle.correct_slope else math.degrees(angle) / 100  # degrees for per cent
    return as_sumo, math.sin(angle) if vehicle.version_5 else as_sumo


@part
def _operate(vehicle: Record, step: Record, point: Record) -> float:
    """Returns the power, which the point holds less exactly."""
    speed_m_s, accel_m_s2 = step.speed_m_s, step.accel_m_s2
    point.engine_rpm, point.gear, point.brake_kw = math.nan, NO_GEAR, math.nan
    if step.duration_s == 0 or speed_m_s <= IDLE_M_S:
        point.mode = IDLE if step.duration_s else START
        point.power_kw = vehicle.auxiliary_norm * vehicle.rated_power_kw if step.duration_s else 0.0
        return 0.0
    if math.isnan(accel_m_s2):
        accel_m_s2 = (speed_m_s - step.from_speed_m_s) / step.duration_s
    mass_kg = vehicle.mass_kg + vehicle.load_kg if math.isnan(step.mass_kg) else step.mass_kg
    slope, coasting_slope = _slopes(vehicle, step.grade_pct)
    cruising_kw = _cruising_kw(vehicle, mass_kg, speed_m_s, slope)
    point.demand_m_s2 = accel_m_s2 + GRAVITY_M_S2 * slope
    kw_per_m_s2 = _moving_mass_kg(vehicle, mass_kg, speed_m_s) * speed_m_s / 1000
    full_load_kw = value_at(vehicle.full_load_by_km_h, speed_m_s * 3.6) * vehicle.rated_power_kw
    highest_m_s2 = (full_load_kw - cruising_kw) / kw_per_m_s2
    point.mode = CAPPED if accel_m_s2 > highest_m_s2 else DRIVE
    accel_m_s2 = min(accel_m_s2, highest_m_s2)
    if accel_m_s2 < _coasting_m_s2(vehicle, mass_kg, speed_m_s, coasting_slope):
        point.mode = CUT_OFF
    power_kw = cruising_kw + kw_per_m_s2 * accel_m_s2 / vehicle.efficiency
    point.power_kw = power_kw = min(max(power_kw, vehicle.lowest_kw), vehicle.highest_kw)
    return power_kw


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    """Fill the rows whose class is among `classes`. The model has no memory, so `states` is left alone."""
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS or not classes[step.class_index].used:
            continue
        vehicle, point = classes[step.class_index], points[row]
        power_kw = _operate(vehicle, step, point)
        if point.mode == DRIVE or point.mode == CAPPED:
            index, share = locate(vehicle.pollutant_kw, power_kw)
            table = vehicle.pollutant_g_s
            for k in range(QUANTITY_COUNT):
                rates[row, k] = table[index, k] + share * (table[index + 1, k] - table[index, k])
            rates[row, FUEL] = value_at(vehicle.fuel_g_s_by_kw, power_kw)
        else:
            for k in range(QUANTITY_COUNT):
                rates[row, k] = vehicle.idle_g_s[k] * (point.mode == IDLE)
        carbon_g_s = vehicle.fuel_carbon * rates[row, FUEL] - 0.429 * rates[row, CO]
        rates[row, CO2] = (carbon_g_s - vehicle.hc_carbon * rates[row, HC]) / 0.273
