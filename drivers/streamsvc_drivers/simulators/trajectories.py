"""What Vissim's and Aimsun's trajectories both need: one replication, the speed's unit and vehicle kinds."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.opening import xml_elements
from streamsvc_drivers.frame import Floats, Frame, VehicleType, floats, from_texts, without
from streamsvc_drivers.units import SPEED_UNITS

_UNIT_TOLERANCE = 0.15  # km/h and mph differ by 61 %


class OneRun:
    """Keeps the rows of one replication: the one asked for, or else the first in the file."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.chosen: float | None = driver.options.replication
        self._seen: set[float] = set()

    def rows_of(self, batch: Frame, column: str) -> Frame:
        """A row that names no replication counts for any."""
        if column not in batch.schema.names:
            return batch
        runs = floats(batch[column])
        named = np.isfinite(runs)
        if self.chosen is None and named.any():
            self.chosen = runs[named][0]
        if len(self._seen) < 100:
            self._seen.update(np.unique(runs[named]).tolist())
        is_other = named & (runs != self.chosen)
        return without(batch, is_other, self._driver.skipped, "another replication").drop_columns(column)

    def report(self) -> None:
        """Call after the last batch."""
        source, seen = self._driver.source, ", ".join(f"{run:.0f}" for run in sorted(self._seen)[:20])
        if self._seen and self.chosen not in self._seen:
            raise DriverError(f"{source} has no replication {self.chosen:.0f}, only {seen}")
        if len(self._seen) > 1 and self._driver.options.replication is None:
            self._driver.notes.append(
                f"{source} holds the replications {seen}: {self.chosen:.0f} was read (see --replication)"
            )


def evident_speed_unit(speeds: Floats, moved_per_s: Floats) -> str | None:
    """The unit in which the speeds agree with how far the vehicles got, in metres or else in feet."""
    moving = (speeds > 1) & (speeds < np.inf) & (moved_per_s > 0) & (moved_per_s < np.inf)
    if not moving.any():
        return None
    size = np.median(moved_per_s[moving] / speeds[moving])
    sizes = [*((unit, SPEED_UNITS[unit]) for unit in ("km_h", "mph", "m_s")), ("mph", 5280 / 3600)]
    return next((unit for unit, expected in sizes if abs(size / expected - 1) < _UNIT_TOLERANCE), None)


PEDESTRIAN = VehicleType("pedestrian")
CAR = VehicleType("passenger")

# SUMO's vehicle classes, with their words in English, German, Spanish and French.
_WORDS = {
    "passenger": "car pkw auto coche turismo voiture vl",
    "taxi": "taxi",
    "delivery": "van lgv lcv pickup lieferwagen transporter lnf furgoneta camionnette",
    "truck": "hgv truck lorry heavy ogv mgv hdv lkw snf camion camión pl",
    "trailer": "semi semitrailer trailer artic lastzug sattelzug",
    "bus": "bus autobus autobús minibus brt linienbus gelenkbus",
    "coach": "coach reisebus autocar",
    "tram": "tram tramway streetcar train rail lrt metro straßenbahn strassenbahn strab zug tranvia tranvía",
    "motorcycle": "motorcycle motorbike moto motorrad krad motocicleta",
    "moped": "moped mofa",
    "bicycle": "bike bicycle cycle cyclist fahrrad rad radfahrer bicicleta velo vélo",
    "pedestrian": "pedestrian fußgänger fussgaenger peaton peatón piéton",
}
_CLASS_OF_WORD = {word: name for name, words in _WORDS.items() for word in words.split()}
# The types that a new Vissim model starts with. A model is free to use the numbers otherwise.
USUAL_TYPES = {
    "100": "Car",
    "200": "HGV",
    "300": "Bus",
    "400": "Tram",
    **dict.fromkeys(("500", "510", "520"), "Pedestrian"),
    **dict.fromkeys(("600", "610", "620"), "Bike"),
}
# A name can tell more than these categories do.
_BROAD = {
    "passenger": ("taxi", "delivery", "motorcycle", "moped"),
    "truck": ("delivery", "trailer"),
    "bus": ("coach",),
    "bicycle": ("motorcycle", "moped"),
}


def kind_named(name: str) -> VehicleType | None:
    """By the first word that tells, as in `HGV 40t` or `cityBus`."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    classes = (_CLASS_OF_WORD.get(word) or _CLASS_OF_WORD.get(word.removesuffix("s")) for word in words)
    return next((VehicleType(found) for found in classes if found), None)


def kind_of(category: str, name: str) -> VehicleType:
    """Vissim has no category for vans or motorcycles."""
    broad, named = kind_named(category), kind_named(name)
    if broad and not (named and named.vehicle_class in _BROAD.get(broad.vehicle_class, ())):
        return broad
    return named or CAR


def lane_names(segments: pa.Array, indices: pa.Array) -> pa.Array:
    """Such as `12-1`, as Vissim writes them. Empty or null unless both are numbers."""
    nothing, hyphen = from_texts(["", "-"])
    names = pc.binary_join_element_wise(segments, indices, hyphen)
    return pc.if_else(pc.and_(pc.ascii_is_decimal(segments), pc.ascii_is_decimal(indices)), names, nothing)


def model_beside(record: Path, named: str) -> Path | None:
    """Vissim writes MODEL_001.fzp beside MODEL.inpx, or into a folder of results there."""
    stems = (Path(named).stem, re.sub(r"_\d+$", "", record.name.partition(".fzp")[0]))
    folders = (record.parent, record.absolute().parent.parent)
    candidates = (folder / f"{stem}.inpx" for folder in folders for stem in stems if 0 < len(stem) < 200)
    return next((path for path in candidates if path.is_file()), None)


def read_types(model: Path) -> dict[str, VehicleType]:
    return {
        attributes["no"]: kind_of(attributes.get("category", ""), attributes.get("name", ""))
        for tag, attributes in xml_elements(model)
        if tag == "vehicleType" and "no" in attributes
    }
