"""The rates that samples may carry, and what a fuel's volume weighs."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.samples import Floats, Samples
from streamsvc_drivers.columns import RATE_COLUMNS
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet.catalogue import LABELLERS
from streamsvc_models.quantities import BY_NAME, MEASURED_SPECIES
from streamsvc_models.vehicle.fuels import FUELS, density_kg_l, density_note

# Snapshots hold species, readings and fuels by their place, so a change needs a step in `store/schema.py`.
SPECIES = tuple(BY_NAME[name] for name in (*MEASURED_SPECIES, "pn"))
READINGS = RATE_COLUMNS  # those of SPECIES, and then the fuel's volume
MASS, VOLUME = READINGS.index("fuel_g_s"), READINGS.index("fuel_l_h")
COUNTS_PER_UNIT = np.array([each.counts_per_unit for each in (*SPECIES, SPECIES[MASS])])

# Our assumptions of what is no reading but an error code, such as 9999 g/s or -999 mg/s.
_FULL_LOAD_G_S = 50  # of fuel, in a heavy truck
_HIGHEST = {f"{each.column}_s": each.most_per_fuel * _FULL_LOAD_G_S for each in SPECIES}
_HIGHEST |= {"pn_1_s": 1e20, "fuel_l_h": 900}
_NOISE_SHARE = 0.01  # of the highest: so far below zero a reading counts, or a sum of noise would be biased
IMPOSSIBLE_NOTE = "some values of {} are impossible, such as error codes, and count as not measured"

FUEL_NAMES = ("", *FUELS)  # the first is unknown
_ASSUMED = "petrol"  # as on the test bench
G_S_PER_L_H = np.array([(density_kg_l(fuel or _ASSUMED) or np.nan) / 3.6 for fuel in FUEL_NAMES])


def has_readings(samples: Samples) -> bool:
    return any(name in samples for name in READINGS)


def is_impossible(name: str, values: Floats) -> NDArray[np.bool_]:
    return (values > _HIGHEST[name]) | (values < -_NOISE_SHARE * _HIGHEST[name])


def readings_of(samples: Samples, note: Callable[[str], object] = str) -> Floats:
    """A column for each of READINGS; NaN where there is none. Fuel by mass goes before fuel by volume."""
    readings = np.full((len(samples), len(READINGS)), np.nan)
    for index, name in enumerate(READINGS):
        if name in samples:
            is_left_out = is_impossible(name, values := samples.numbers(name))
            readings[:, index] = np.where(is_left_out, np.nan, values)
            if is_left_out.any():
                note(IMPOSSIBLE_NOTE.format(name))
    return with_one_fuel(readings)


def with_one_fuel(readings: Floats) -> Floats:
    readings[~np.isnan(readings[:, MASS]), VOLUME] = np.nan
    return readings


def fuel_of(vehicle: VehicleClass) -> int:
    """Its place in FUEL_NAMES."""
    fuel = LABELLERS["fuel"](vehicle).partition("-")[0]
    return FUEL_NAMES.index(fuel) if fuel in FUEL_NAMES else 0


def volume_note(fuel: str) -> str:
    if not fuel:
        return f"measured {density_note(_ASSUMED)}, as {_ASSUMED}, where no class is given; see --class"
    if density_kg_l(fuel) is None:
        return f"measured fuel by volume is not counted for {fuel}, since it says nothing of its mass"
    return f"measured {density_note(fuel)} for {fuel}"
