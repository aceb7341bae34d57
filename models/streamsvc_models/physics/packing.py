"""A vehicle file as one flat record that kernels can read."""

from typing import Any, get_args

import numpy as np

from streamsvc_models.conditions import Conditions, Corrections
from streamsvc_models.physics import curves
from streamsvc_models.quantities import INDEX, MAPPED, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record
from streamsvc_models.vehicle.file import (
    AIR_DENSITY_KG_M3,
    MAX_GEARS,
    MAX_KNOTS,
    Driveline,
    Engine,
    Maps,
    Thermal,
    TransientTerm,
    Vehicle,
)
from streamsvc_models.vehicle.fuels import FUELS

TRANSIENT_TERMS: tuple[TransientTerm, ...] = get_args(TransientTerm)

DRIVER_SHIFT = {"economical": -0.05, "normal": 0.0, "sporty": 0.15}  # normalised speed; our assumption

# Loss in a gear = factor · 0.0025 · rated power · (a + b·x + c·|P|/rated power), for gears 1, 8, 9 and 16.
# From PHEM as carried into VECTO 1.4.
_LOSS_GEARS = (1, 8, 9, 16)
_LOSS_ABC = ((-0.45, -0.66, -0.47, -0.66), (36.03, 16.98, 8.3, 4.07), (14.97, 5.33, 9.53, 0.000867))

_FLAGS = (
    *("used", "has_engine", "has_motor", "has_scr", "has_transients", "has_speed_factors"),
    *("start_stop", "fuel_cut_off", "cold_start", "slot_per_step"),
)
_NUMBERS = (
    *("mass_kg", "wheels_equivalent_kg", "air_n_per_m2_s2", "wheel_rpm_per_m_s", "auxiliary_kw", "ambient_c"),
    *("shortest_step_s", "altitude_smoothing_m"),
    *("rated_power_kw", "rated_rpm", "idle_rpm", "displacement_l", "loss_kw", "low_gear_loss"),
    *("shift_lowest", "shift_per_load", "shift_hysteresis", "shift_hold_s", "shift_declutch_m_s"),
    *("motor_kw", "regeneration_kw", "motor_efficiency", "buffer_kj", "plug_in_share", "cabin_kw"),
    *("fuel_g_per_mol_carbon", "fuel_kj_g", "no2_share"),
    *Thermal.model_fields,
)
_LINE = (MAX_KNOTS + 1, 3)
FIELDS: list[Any] = [
    *((name, "?") for name in _FLAGS),
    ("gear_count", "i8"),
    *((name, "f8") for name in _NUMBERS),
    ("rolling_resistance", "f8", (5,)),
    ("gear_rpm_per_m_s", "f8", (MAX_GEARS,)),
    ("gear_equivalent_kg", "f8", (MAX_GEARS,)),  # the engine's inertia, as felt at the wheels
    ("gear_loss", "f8", (MAX_GEARS, 3)),
    ("full_load", "f8", _LINE),
    ("drag", "f8", _LINE),
    ("scr_efficiency", "f8", _LINE),
    ("cold_engine", "f4", (QUANTITY_COUNT,)),
    ("cold_catalyst", "f4", (QUANTITY_COUNT,)),
    ("transients_g_s", "f4", (len(TRANSIENT_TERMS), QUANTITY_COUNT)),
    ("factor_speeds_m_s", "f8", _LINE),
    ("speed_factors", "f4", (MAX_KNOTS, QUANTITY_COUNT)),
    ("map_speeds", "f8", _LINE),
    ("map_powers", "f8", _LINE),
    ("map_g_s", "f4", (MAX_KNOTS, MAX_KNOTS, QUANTITY_COUNT)),
]
CLASS = np.dtype(FIELDS, align=True)


def pack(vehicle: Vehicle, conditions: Conditions, record: Record) -> None:
    """Fill a zeroed CLASS record."""
    body = vehicle.body
    record["used"] = True
    record["shortest_step_s"] = 1
    record["altitude_smoothing_m"] = vehicle.altitude_smoothing_m
    record["mass_kg"] = vehicle.laden_kg
    record["wheels_equivalent_kg"] = body.wheels_equivalent_kg
    record["wheel_rpm_per_m_s"] = 60 / (np.pi * body.wheel_diameter_m)
    record["cold_start"] = conditions.start == "cold"
    for name, value in vehicle.thermal:
        record[name] = value
    if motor := vehicle.electric:
        record["has_motor"] = True
        record["motor_kw"] = motor.motor_kw
        record["regeneration_kw"] = motor.regeneration_kw
        record["motor_efficiency"] = motor.efficiency
        record["buffer_kj"] = motor.buffer_kwh * 3600
        record["plug_in_share"] = motor.plug_in_share
    if vehicle.fuel != "electric" and vehicle.engine and vehicle.driveline and vehicle.maps:
        _pack_engine(vehicle.engine, record)
        _pack_driveline(vehicle.driveline, vehicle.engine, record)
        _pack_maps(vehicle.maps, vehicle.engine, record)
        _pack_exhaust(vehicle, record)
        record["shift_lowest"] += DRIVER_SHIFT[conditions.driver]
    pack_changeable(vehicle, conditions, record)


def pack_changeable(vehicle: Vehicle, corrections: Corrections, record: Record) -> None:
    """The part of a packed record that follows the corrections, or what they adjust in the vehicle."""
    body, motor = vehicle.body, vehicle.electric
    record["air_n_per_m2_s2"] = AIR_DENSITY_KG_M3 / 2 * body.drag_area_m2
    record["rolling_resistance"][: len(body.rolling_resistance)] = body.rolling_resistance
    record["auxiliary_kw"] = vehicle.auxiliary_kw
    record["ambient_c"] = corrections.ambient_c
    record["cabin_kw"] = motor.cabin.power_kw(corrections.ambient_c) if motor and motor.cabin else 0
    if record["has_engine"]:
        for pollutant, excess in vehicle.cold_excess.items():
            record["cold_engine"][INDEX[pollutant]] = excess.engine
            record["cold_catalyst"][INDEX[pollutant]] = excess.catalyst


def _pack_engine(engine: Engine, record: Record) -> None:
    record["has_engine"] = True
    for name in ("rated_power_kw", "rated_rpm", "idle_rpm", "displacement_l", "start_stop", "fuel_cut_off"):
        record[name] = getattr(engine, name)
    record["full_load"] = curves.line(engine.full_load.x, engine.full_load.y, MAX_KNOTS)
    record["drag"] = curves.line(engine.drag.x, engine.drag.y, MAX_KNOTS)


def _pack_driveline(driveline: Driveline, engine: Engine, record: Record) -> None:
    ratios = np.array(driveline.gear_ratios)
    count = record["gear_count"] = len(ratios)
    rpm_per_m_s = record["wheel_rpm_per_m_s"] * driveline.axle_ratio * ratios
    record["gear_rpm_per_m_s"][:count] = rpm_per_m_s
    record["gear_equivalent_kg"][:count] = engine.inertia_kg_m2 * (rpm_per_m_s * np.pi / 30) ** 2
    record["loss_kw"] = driveline.loss_factor * 0.0025 * engine.rated_power_kw
    record["low_gear_loss"] = driveline.low_gear_loss

    a, b, c = np.array(_LOSS_ABC)
    # x is engine speed over rated speed and the ratio of the tabulated gear, 0.6 if there is none.
    b = b / [ratios[gear - 1] if gear <= count else 0.6 for gear in _LOSS_GEARS]
    for column, values in enumerate((a, b, c)):
        record["gear_loss"][:, column] = np.interp(np.arange(MAX_GEARS) + 1, _LOSS_GEARS, values)
    for name, value in driveline.shifting:
        record[f"shift_{name}"] = value


def _pack_maps(maps: Maps, engine: Engine, record: Record) -> None:
    to_g_s = engine.rated_power_kw / 3600
    record["map_speeds"] = curves.places(maps.speed_norm, MAX_KNOTS)
    record["map_powers"] = curves.places(maps.power_norm, MAX_KNOTS)
    cells = record["map_g_s"][: len(maps.speed_norm), : len(maps.power_norm)]
    for pollutant in MAPPED:
        cells[:, :, INDEX[pollutant]] = np.array(maps.g_h_per_kw.get(pollutant, np.nan)) * to_g_s
    record["has_transients"] = any(maps.transients.values())
    for pollutant, terms in maps.transients.items():
        for term, coefficient in terms.items():
            record["transients_g_s"][TRANSIENT_TERMS.index(term), INDEX[pollutant]] = coefficient * to_g_s


def _pack_exhaust(vehicle: Vehicle, record: Record) -> None:
    fuel = FUELS[vehicle.fuel]
    record["fuel_g_per_mol_carbon"] = fuel.g_per_mol_carbon
    record["fuel_kj_g"] = fuel.heating_value_mj_kg
    record["no2_share"] = np.nan if vehicle.no2_share is None else vehicle.no2_share
    if by_speed := vehicle.speed_factors:
        record["has_speed_factors"] = True
        record["factor_speeds_m_s"] = curves.places(by_speed.speed_m_s, MAX_KNOTS)
        record["speed_factors"] = 1
        for pollutant, factors in by_speed.factors.items():
            record["speed_factors"][: len(factors), INDEX[pollutant]] = factors
    if scr := vehicle.scr_efficiency:
        record["has_scr"] = True
        record["scr_efficiency"] = curves.line(scr.x, scr.y, MAX_KNOTS)
