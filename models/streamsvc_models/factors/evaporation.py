"""The petrol that evaporates from one vehicle, in grams of NMVOC a day (EMEP/EEA guidebook, Tier 2)."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.errors import ModelError
from streamsvc_models.factors.estimate import (
    Estimate,
    Row,
    checked,
    class_among,
    numbers,
    rows_where,
    unknown,
)
from streamsvc_models.runtime.records import Floats

AMOUNTS = ("nmvoc", "diurnal", "soak", "running")  # the first is the sum of the others

# The guidebook's four days: the middles of their ranges, and the width that they all have.
MIDDLES_C, SWING_K = (2.5, 7.5, 17.5, 27.5), 15
TRIP_KM = 12.4  # the guidebook's usual trip
_SIMILAR_K = 3  # a swing further than this from the guidebook's earns a note
_AIR_C = (-90, 60)  # what is beyond was given in another unit
_MOST_TRIPS = 1000

# Our assumptions, since we have none of the guidebook's for these.
TRIPS_PER_DAY = 3  # of its usual length, which makes 13,600 km a year
HOT_PCT = 70  # about the share of such a trip that it takes as hot at 10 °C
_DISPLACEMENT_L = {
    "car": {"small": 1.2, "medium": 1.7, "large": 2.5},
    "motorcycle": {"moped": 0.05, "small": 0.125, "medium": 0.6, "large": 1.0},
}
_CANISTER_FROM_EURO = {
    "car": {"none": 0, "small": 1, "medium": 3, "large": 6},
    "motorcycle": {"none": 0, "small": 4},
}
_INJECTION_FROM_EURO = {"car": 1, "motorcycle": 3, "moped": 4}

_SIX = ("euro6ab", "euro6c", "euro6dtemp", "euro6d-temp", "euro6d")
_EUROS = {f"euro{euro}": euro for euro in range(8)} | dict.fromkeys(_SIX, 6) | {"eev": 5}
_LIGHT_DRIVES = ("petrol", "hybrid", "plugin", "diesel", "cng", "lpg", "electric")
_HEAVY_DRIVES = ("diesel", "hybrid", "cng", "electric")
_KINDS = {
    **dict.fromkeys(("car", "van"), (_LIGHT_DRIVES, tuple(_DISPLACEMENT_L["car"]))),
    "motorcycle": (("petrol", "electric"), tuple(_DISPLACEMENT_L["motorcycle"])),
    "truck": (_HEAVY_DRIVES, ("small", "medium", "rigid", "large", "articulated")),
    **dict.fromkeys(("bus", "coach"), (_HEAVY_DRIVES, ("small", "medium", "large", "articulated"))),
}


class Named(NamedTuple):
    """What a class's name says."""

    category: str
    drive: str
    euro: int
    size: str

    @property
    def burns_petrol(self) -> bool:
        is_light_hybrid = self.drive in ("hybrid", "plugin") and self.category in ("car", "van")
        return self.drive == "petrol" or is_light_hybrid


@cache
def _classes() -> dict[str, Named]:
    classes = {"no-engine": Named("other", "none", 0, "medium")}
    for category, (drives, sizes) in _KINDS.items():
        for drive, size in product(drives, ("", *sizes)):
            for stage, euro in ({"": 0} if drive == "electric" else _EUROS).items():
                name = "-".join(filter(None, (category, drive, stage, size)))
                classes[name] = Named(category, drive, euro, size or "medium")
    return classes


def evaporation(
    class_name: str,
    min_c: ArrayLike,
    max_c: ArrayLike,
    trips_per_day: ArrayLike = TRIPS_PER_DAY,
    hot_pct: ArrayLike = HOT_PCT,
    carburettor_pct: ArrayLike | None = None,
    canister: str | None = None,
    displacement_l: float | None = None,
) -> Estimate:
    """The last three follow from the class if they are left out."""
    vehicle, estimate = class_among(class_name, _classes()), Estimate()
    lowest, highest = _day_c(min_c, max_c)
    trips = checked(trips_per_day, "the number of trips a day", 0, _MOST_TRIPS)
    hot = checked(hot_pct, "the per cent of trips that end hot", 0, 100) / 100
    if vehicle.drive in ("cng", "lpg"):
        raise ModelError(
            f"there are no evaporation factors for {vehicle.drive}; if it has a petrol tank too, "
            "take the petrol class"
        )
    if not vehicle.burns_petrol:
        if any(option is not None for option in (carburettor_pct, canister, displacement_l)):
            raise ModelError(
                f"{class_name} burns no petrol, so it takes no canister, carburettor or engine size"
            )
        return Estimate(dict.fromkeys(AMOUNTS, np.zeros(())))

    category = "car" if vehicle.category == "van" else vehicle.category
    if carburettor_pct is None:
        kind = "moped" if vehicle.size == "moped" else category
        carburettor_pct = 100 if vehicle.euro < _INJECTION_FROM_EURO[kind] else 0
    carburetted = checked(carburettor_pct, "the per cent with a carburettor", 0, 100) / 100
    row = _row(category, vehicle, canister, displacement_l, estimate)
    middle_c = estimate.clamp(
        (lowest + highest) / 2, MIDDLES_C[0], MIDDLES_C[-1], "a day's mean temperature", "°C"
    )
    if np.any(abs(highest - lowest - SWING_K) > _SIMILAR_K):
        estimate.note(
            f"the factors are for days that warm by {SWING_K} K: "
            "the diurnal loss is too high for a steadier day, and too low for one that warms more"
        )
    estimate.note(*_stand_ins(vehicle))

    def grams(field: str) -> Floats:
        return np.interp(middle_c, MIDDLES_C, numbers(field))

    amounts = {"diurnal": grams(row["diurnal"])}
    for loss in ("soak", "running"):
        when_hot, when_warm = grams(row[f"{loss}_hot"]), grams(row[f"{loss}_warm"] or row[f"{loss}_hot"])
        with_carburettor = hot * when_hot + (1 - hot) * when_warm
        amounts[loss] = trips * (carburetted * with_carburettor + (1 - carburetted) * grams(row[loss]))
    estimate.amounts = amounts | {"nmvoc": amounts["diurnal"] + amounts["soak"] + amounts["running"]}
    return estimate


def _day_c(min_c: ArrayLike, max_c: ArrayLike) -> tuple[Floats, Floats]:
    lowest = checked(min_c, "the lowest temperature", *_AIR_C)
    highest = checked(max_c, "the highest temperature", *_AIR_C)
    if np.any(lowest > highest):
        raise ModelError("the day's lowest temperature is above its highest")
    return lowest, highest


def _row(
    category: str, vehicle: Named, canister: str | None, displacement_l: float | None, estimate: Estimate
) -> Row:
    displacement_l = _DISPLACEMENT_L[category][vehicle.size] if displacement_l is None else displacement_l
    litres = checked(displacement_l, "the displacement in litres", 0.01, 20)
    if litres.ndim:
        raise ModelError("the displacement in litres must be one number")
    large_enough = [
        row for row in rows_where("evaporation", category=category) if litres <= float(row["up_to_l"])
    ]
    rows = {row["canister"]: row for row in large_enough if row["up_to_l"] == large_enough[0]["up_to_l"]}
    if canister is None:
        canister = [name for name, euro in _CANISTER_FROM_EURO[category].items() if euro <= vehicle.euro][-1]
        if canister not in rows:
            estimate.note(
                "only motorcycles above 0.75 l have factors with a canister; with one, this is too high"
            )
            return rows["none"]
    if canister not in rows:
        raise unknown("canister", canister, rows, f" for this {vehicle.category}")
    return rows[canister]


def _stand_ins(vehicle: Named) -> list[str]:
    notes = {
        "vans have no factors of their own, and take those of cars": vehicle.category == "van",
        "hybrids take the petrol factors, which are too high for a sealed tank": vehicle.drive != "petrol",
        "the factors date from 2016, and may be too high for Euro 6d and 7": vehicle.euro >= 6,
    }
    return [note for note, applies in notes.items() if applies]
