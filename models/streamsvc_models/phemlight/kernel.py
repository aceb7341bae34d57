"""PHEMlight's rates as SUMO 1.29 computes them, quirks included. Every constant here is SUMO's."""

import math

import numpy as np

from streamsvc_models.conditions import Conditions
from streamsvc_models.phemlight.files import CARBON_SHARES, MAX_KNOTS, PhemlightVehicle
from streamsvc_models.physics import curves
from streamsvc_models.physics.curves import locate, value_at
from streamsvc_models.quantities import CO, CO2, ELECTRICITY, FUEL, HC, NOX, PM, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, DRIVE, IDLE, NO_CLASS, NO_GEAR, START

GRAVITY_M_S2 = 9.81
AIR_DENSITY_KG_M3 = 1.182
IDLE_M_S = 0.5
SLOWEST_COASTING_M_S = 10 / 3.6
DRIVING_POINT = (19.444, 0.45)  # the speed and acceleration whose power normalises light vehicles' curves

_COPIED = (
    *("mass_kg", "load_kg", "wheels_equivalent_kg", "drag_area_m2", "auxiliary_norm"),
    *("rated_power_kw", "rated_rpm", "idle_rpm", "axle_ratio", "wheel_diameter_m"),
)
_CURVES = {
    "full_load_by_km_h": 2,
    "gear_ratio_by_km_h": 0,
    "rotating_factor_by_km_h": 0,
    "drag_by_speed_norm": 0,
}
CLASS = np.dtype(
    [
        *((name, "?") for name in ("used", "version_5", "correct_slope")),
        *(
            (name, "f8")
            for name in (*_COPIED, "efficiency", "fuel_carbon", "hc_carbon", "lowest_kw", "highest_kw")
        ),
        ("rolling_resistance", "f8", (5,)),
        *((name, "f8", (2, size or MAX_KNOTS)) for name, size in _CURVES.items()),
        ("fuel_g_s_by_kw", "f8", (2, MAX_KNOTS)),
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
    for name, size in _CURVES.items():
        x, y = zip(*getattr(vehicle, name), strict=True)
        record[name] = curves.curve(x, y, size or MAX_KNOTS)
    record["efficiency"] = 0.8 if vehicle.version_5 and vehicle.city_bus else 0.9
    record["fuel_carbon"], record["hc_carbon"] = CARBON_SHARES[vehicle.fuel]

    rated_kw, fuel, pollutants = vehicle.rated_power_kw, vehicle.fuel_curves, vehicle.pollutant_curves
    fuel_kw = [power * rated_kw for power in fuel.power_norm]
    fuel_g_h = fuel.values.get("FC", [math.nan] * len(fuel_kw))
    record["fuel_g_s_by_kw"] = curves.curve(fuel_kw, [rate * rated_kw / 3600 for rate in fuel_g_h], MAX_KNOTS)
    record["idle_g_s"] = math.nan
    record["idle_g_s"][FUEL] = fuel.idle.get("FC", math.nan) * rated_kw / 3600
    record["lowest_kw"], record["highest_kw"] = (
        (fuel_kw[0], fuel_kw[-1]) if vehicle.version_5 else (-np.inf, np.inf)
    )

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
    drag = value_at(
        vehicle.drag_by_speed_norm, (rpm - vehicle.idle_rpm) / (vehicle.rated_rpm - vehicle.idle_rpm)
    )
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
