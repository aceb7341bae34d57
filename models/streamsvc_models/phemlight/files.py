"""Reading a PHEMlight class: `X.PHEMLight.veh`, `X_FC.csv` and `X.csv`, in either version's format."""

import csv
import importlib.util
import json
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from streamsvc_models.errors import ModelError
from streamsvc_models.vehicle.file import Category, Traits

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
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from error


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
        columns = {
            name.strip().upper(): index for index, name in enumerate(rows[0]) if index and name.strip()
        }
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
