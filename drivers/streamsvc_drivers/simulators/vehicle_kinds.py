"""What kind of vehicle a type is, from what modellers call it or from a Vissim model."""

import re
from pathlib import Path

from streamsvc_drivers.frame import VehicleType
from streamsvc_drivers.xml import elements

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


def model_beside(record: Path, named: str) -> Path | None:
    """Vissim writes MODEL_001.fzp beside MODEL.inpx, or into a folder of results there."""
    stems = (Path(named).stem, re.sub(r"_\d+$", "", record.name.partition(".fzp")[0]))
    folders = (record.parent, record.absolute().parent.parent)
    candidates = (folder / f"{stem}.inpx" for folder in folders for stem in stems if 0 < len(stem) < 200)
    return next((path for path in candidates if path.is_file()), None)


def read_types(model: Path) -> dict[str, VehicleType]:
    return {
        attributes["no"]: kind_of(attributes.get("category", ""), attributes.get("name", ""))
        for tag, attributes in elements(model)
        if tag == "vehicleType" and "no" in attributes
    }
