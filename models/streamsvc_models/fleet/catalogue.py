"""Finding a vehicle class by name or file, and what a simulator's names say of a type's kind and class."""

import math
import re
import zipfile
from functools import cache
from os.path import isfile
from pathlib import Path
from typing import Any, Literal, TypeVar

from streamsvc_models import phemlight
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.factors.estimate import unknown
from streamsvc_models.fleet.building import Fitted, build
from streamsvc_models.fleet.designs import DATA, HEAVY_STAGES, LIGHT_STAGES, Design, designs
from streamsvc_models.fleet.laws import Laws
from streamsvc_models.unmodelled import Unmodelled
from streamsvc_models.user_files import read_json
from streamsvc_models.vehicle.file import Vehicle, read_vehicle

ARTEMIS = "artemis/"  # the cars of the Artemis report's Annex 17, as the vehicle files of release 0.1.0
_UNMODELLED = {"no-engine": 0.0, "no-data": math.nan}
# Other words for the same class, tried in this order.
_SYNONYMS = (
    ("-medium", ""),
    ("-rigid", ""),
    ("-phev", "-plugin"),
    ("-plug-in", "-plugin"),
    ("-euro6e", "-euro6d"),
    ("-euro6c", "-euro6ab"),
    ("-euro6d-temp", "-euro6dtemp"),
    ("-euro6", "-euro6ab"),
    ("-euro6ab", "-euro6"),
    ("-euro6d", "-euro6"),
)


@cache
def class_names() -> tuple[str, ...]:
    cars = [
        each for each in designs().values() if each.category == "car" and each.drive in ("petrol", "diesel")
    ]
    return (*designs(), *(ARTEMIS + car.name for car in cars if car.euro <= 4), *_UNMODELLED)


@cache
def laws() -> Laws:
    return Laws.model_validate(read_json(DATA / "laws.json"))


@cache
def _fitted() -> dict[str, Any]:
    return read_json(DATA / "fitted.json")


def fitted(name: str) -> Fitted:
    return Fitted.model_validate(_fitted()[name])


@cache
def _built(name: str) -> Vehicle:
    if name.startswith(ARTEMIS):
        with zipfile.ZipFile(DATA / "artemis.zip") as files:
            return Vehicle.model_validate_json(files.read(f"{name.removeprefix(ARTEMIS)}.json"))
    return build(designs()[name], laws(), fitted(name))


def own_name(name: str) -> str | None:
    """The name under which a built-in class is listed."""
    for word, synonym in _SYNONYMS:
        if name not in class_names():
            name = f"{name}-".replace(f"{word}-", f"{synonym}-", 1)[:-1]
    return name if name in class_names() else None


def name_notes(name: str) -> tuple[str, ...]:
    """What the user should know of the class that a name stands for."""
    if hbefa_kind(name) and (nearest := hbefa_class(name)):
        return (f"{name} is modelled as {nearest}, not with HBEFA's factors",)
    if "-euro6-" in f"{name}-" and "-euro6ab" in (listed := own_name(name) or ""):
        return (f"{name} means {listed}; later ones are euro6dtemp and euro6d, and can emit far less",)
    return ()


def names_matching(words: str) -> list[str]:
    """The built-in classes whose names hold each of these words. Empty if the words are one class's name."""
    if own_name(words):
        return []
    wanted = re.sub("[-/]", " ", words.lower()).split()
    return [
        name for name in class_names() if all(f"-{word}" in f"-{name}".replace("/", "-") for word in wanted)
    ]


def named_class(name: str) -> VehicleClass:
    """A built-in or PHEMlight class. The name is never taken for a path, so it may come from anyone."""
    if phemlight.is_class_name(name):
        return phemlight.find_class(name)
    if listed := own_name(name) or hbefa_class(name):
        return Unmodelled(listed, _UNMODELLED[listed]) if listed in _UNMODELLED else _built(listed)
    raise unknown("class", name, class_names())


def load_class(name_or_file: str, folder: Path = Path()) -> VehicleClass:
    """What the user's own command or fleet file names: a class, a vehicle file or a PHEMlight file."""
    path = folder / name_or_file
    if name_or_file.endswith(phemlight.VEHICLE_SUFFIX):
        return phemlight.read_class(path)
    if not own_name(name_or_file):
        # Unlike Path's, this `isfile` also answers for a name that is too long for a file.
        if isfile(vehicle_file := Path(f"{path}{phemlight.VEHICLE_SUFFIX}")):  # noqa: PTH113
            return phemlight.read_class(vehicle_file)
        if isfile(path) or path.suffix == ".json":  # noqa: PTH113
            return read_vehicle(path)
    return named_class(name_or_file)


def _fuel_label(vehicle: VehicleClass) -> str:
    if isinstance(vehicle, Unmodelled):
        return "unknown" if math.isnan(vehicle.rate) else "none"
    if (file := vehicle.file) and file.engine and file.electric:
        return f"{file.fuel}-{'plugin' if file.electric.plug_in_share else 'hybrid'}"
    return {"G": "petrol", "D": "diesel"}.get(vehicle.fuel, vehicle.fuel.lower())


def _stage_label(vehicle: VehicleClass) -> str:
    """Only known stages, since a vehicle file's own text could make endless groups."""
    if _fuel_label(vehicle) in ("electric", "none"):
        return "none"
    stage = vehicle.file.traits.stage if vehicle.file else (vehicle.technology or "").rpartition("-")[2]
    return stage if stage in (*LIGHT_STAGES, *HEAVY_STAGES, "eev") else "unknown"


LABELLERS = {"fuel": _fuel_label, "stage": _stage_label}  # by which results can be split

Kind = Literal["car", "van", "truck", "trailer", "bus", "coach", "motorcycle", "moped", "bicycle", "other"]

# SUMO's vClass values, and words that are usual in type names. The first kind that matches wins.
_WORDS: dict[Kind, str] = {
    "moped": "moped",
    "motorcycle": "motorcycle motorbike moto motorrad",
    "bicycle": "bicycle bike ebike cyclist pedestrian wheelchair scooter fahrrad",
    "coach": "coach reisebus",
    "bus": "bus buses autobus",
    "van": "van delivery lgv lcv ldv emergency",
    "trailer": "trailer semitrailer articulated",
    "truck": "truck lorry hgv hdv lkw camion army",
    "other": "tram rail train subway metro lrt ship aircraft drone cable container",
    "car": "car passenger private taxi hov vip authority evehicle pkw suv",
}


def kind_of(text: str) -> Kind | None:
    """`cityBus2` and `city_bus` hold the word bus; `business` does not."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)}
    words |= {word.removesuffix("s") for word in words}
    return next((kind for kind, known in _WORDS.items() if words.intersection(known.split())), None)


T = TypeVar("T")

# In each table the first pattern that occurs in the name decides.
_KINDS: dict[str, Kind] = {
    r"^(PC|P_)": "car",
    r"^(LCV|LDV)": "van",
    r"^(TT_AT|HDV_TT|TT_)": "trailer",
    r"^(UBus|Bus|HDV_CB|LB_)": "bus",
    r"^(Coach|HDV_CO|RB_)": "coach",
    r"^(RT|HGV|HDV|RigidTruck|Solo_LKW)": "truck",
    r"^(Moped|KKR|SMC|eScooter)": "moped",
    r"^(MC|MR)": "motorcycle",
    r"^eBike": "bicycle",
}
_DRIVES = {
    r"BEV|Electric|\(El\)|FuelCell|FCEV|eScooter": "electric",
    r"\(D\)|diesel": "diesel",
    r"HEV": "hybrid",
    r"\(P\)": "petrol",
    r"CNG|LNG": "cng",
    r"LPG": "lpg",
    r"_D_": "diesel",
    r"^(PC|LCV|LDV|MC|MR|Moped|KKR|SMC)": "petrol",
    r"": "diesel",
}
_SIZES = {
    r"N1-I(_|$)|Midi|le7|le250cc": "small",
    r"N1-III|3-Axes|^RT_gt(2|3)": "large",
    r"Artic": "articulated",
    r"": "medium",
}
_STAGES = {
    r"Euro-6d-temp": "euro6dtemp",
    r"Euro-6d": "euro6d",
    r"Euro-7": "euro7",
    r"(Euro-|EU)(6|VI)": "euro6ab",
    r"(Euro-|EU)(5|V)": "euro5",
    r"(Euro-|EU)(4|IV)": "euro4",
    r"(Euro-|EU)(3|III)": "euro3",
    r"(Euro-|EU)(2|II)": "euro2",
    r"(Euro-|EU)(1|I)": "euro1",
    r"EU0|preEuro|\d0ties|conv|ECE|cat|_EE|East|_19\d\d|XXIII|AGV82|RT_petrol": "euro0",
}
_AS_CATEGORY = {"trailer": ("truck", "articulated"), "moped": ("motorcycle", "moped")}


def category_of(kind: Kind) -> str:
    return _AS_CATEGORY.get(kind, (kind,))[0]


def kind_of_class(vehicle: VehicleClass) -> Kind:
    design = designs().get(vehicle.name)
    kinds: dict[Any, Any] = {meaning: kind for kind, meaning in _AS_CATEGORY.items()}
    return kinds.get((vehicle.category, design and design.size), vehicle.category)


def _first(table: dict[str, T], name: str) -> T | None:
    return next((value for pattern, value in table.items() if re.search(pattern, name, re.IGNORECASE)), None)


def _own_part(name: str) -> str:
    """Empty if the name is not one of HBEFA's."""
    model, _, rest = name[:200].partition("/")
    return rest if model.upper() in ("HBEFA2", "HBEFA3", "HBEFA4") else ""


def hbefa_kind(name: str) -> Kind | None:
    return _first(_KINDS, _own_part(name))


def hbefa_class(name: str, traffic: Kind | None = None) -> str | None:
    """None where the name gives no emission stage, as HBEFA2's clusters and the fleet averages do not.

    HBEFA3's HDV stands for any heavy vehicle, so there the kind of `traffic` chooses among them.
    """
    rest = _own_part(name)
    if not (rest.upper().startswith("HDV_") and traffic in ("bus", "coach", "trailer")):
        traffic = hbefa_kind(name)
    drive, stage = _first(_DRIVES, rest), _first(_STAGES, rest)
    if traffic == "bicycle":
        return "no-engine"
    if traffic is None or not (stage or drive == "electric"):
        return None
    category, size = _AS_CATEGORY.get(traffic, (traffic, _first(_SIZES, rest)))
    if (category, drive) == ("coach", "electric"):
        category = "bus"

    def distance(design: Design) -> tuple[int, int, bool, int]:
        """By drive first, then by stage, then by size."""
        return (
            _rank(design.drive, drive, "diesel" if design.heavy else "petrol"),
            abs(design.euro - int(stage[4])) if stage else 0,
            design.stage != stage,
            _rank(design.size, size, "medium"),
        )

    return min((design for design in designs().values() if design.category == category), key=distance).name


def _rank(offered: str, wanted: str | None, usual: str) -> int:
    return (wanted, usual, offered).index(offered)
