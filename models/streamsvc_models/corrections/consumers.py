"""Air conditioning and electrical consumers (Artemis report §3.11).

The report gives their fuel. Here that becomes a load on the engine, and the maps give the pollutants.
"""

from streamsvc_models.conditions import Corrections
from streamsvc_models.vehicle.file import Vehicle

CABIN_C = 23.0
AUXILIARY_L_H_PER_W = 0.075 / 160
# The load that makes a built-in car burn a litre more in mixed driving, where overrun supplies some for free.
WORK_KWH_PER_L = {"petrol": 3.8, "diesel": 4.6}


def air_conditioning_l_h(ambient_c: float, hour_of_day: float, cabin_c: float = CABIN_C) -> float:
    """The simplified model with its European averages for hourly weather (Annex 30, Table 53)."""
    sun_l_h = 0.0458 * hour_of_day - 0.00195 * hour_of_day**2
    return max(0.0, -0.886 + 0.0363 * ambient_c - 0.0339 * (cabin_c - CABIN_C) + sun_l_h)


def added_load_kw(vehicle: Vehicle, corrections: Corrections) -> float:
    """A fuel that the report does not cover takes the same load as petrol."""
    kwh_per_l = WORK_KWH_PER_L.get(vehicle.fuel, WORK_KWH_PER_L["petrol"])
    if vehicle.fuel == "electric":  # no alternator stands between the battery and a lamp
        load_kw = corrections.auxiliaries_w / 1000
    else:
        load_kw = corrections.auxiliaries_w * AUXILIARY_L_H_PER_W * kwh_per_l
    if vehicle.category in ("car", "van"):
        cooling_l_h = air_conditioning_l_h(corrections.ambient_c, corrections.hour_of_day)
        load_kw += corrections.air_conditioning * cooling_l_h * kwh_per_l
    return load_kw
