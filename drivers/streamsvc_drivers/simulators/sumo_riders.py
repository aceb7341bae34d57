"""The persons who ride in SUMO's vehicles, and whose mass SUMO adds to the load."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from streamsvc_drivers.frame import Frame, VehicleType, decoded, from_numpy, numbers, to_numpy

PERSON_KG = 70.0  # SUMO's default
_PERSON_TAGS = ("person", "personFlow")


class Riders:
    def __init__(self) -> None:
        self.has_containers = False
        self._types: Counter[str] = Counter()  # of the persons, for each ride
        self._person_type = ""
        self._weightless: dict[str, int] = {}  # the `personNumber` of a vehicle or flow, which has no mass

    def __bool__(self) -> bool:
        return bool(self._types)

    def read(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in _PERSON_TAGS:
            self._person_type = attributes.get("type", "DEFAULT_PEDTYPE")
        elif tag == "ride" or (tag == "personTrip" and attributes.keys() & {"modes", "vTypes"}):
            self._types[self._person_type] += 1
        elif tag == "transport":
            self.has_containers = True
        elif attributes.get("personNumber", "").isdecimal():
            self._weightless[attributes.get("id", "")] = int(attributes["personNumber"][:9])

    def person_kg(self, types: Mapping[str, VehicleType]) -> float:
        """The mean, since a vehicle's row does not say who is in it."""
        masses_kg = [types.get(name, VehicleType()).figures.get("mass_kg", PERSON_KG) for name in self._types]
        return float(np.average(masses_kg, weights=list(self._types.values())))

    def aboard(self, frame: Frame) -> NDArray[np.int64]:
        counts = np.nan_to_num(numbers(frame, "persons"), posinf=0, neginf=0).astype(np.int64)
        if self._weightless and "vehicle" in frame.schema.names and counts.any():
            vehicles = decoded(frame["vehicle"].filter(from_numpy(counts != 0))).dictionary_encode(
                null_encoding="encode"
            )
            stated = np.array([self._stated(name or "") for name in vehicles.dictionary.to_pylist()])
            counts[counts != 0] -= stated[to_numpy(vehicles.indices, np.int32)]
        return np.maximum(counts, 0)

    def _stated(self, vehicle: str) -> int:
        return self._weightless.get(vehicle, self._weightless.get(vehicle.rpartition(".")[0], 0))
