"""A zone as a fleet file states it: where it is, what it bans, and what comes instead."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import combinations, pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet.designs import Design, designs
from streamsvc_models.user_files import Section, read_json

MOST_ZONES = 32
_MOST_TYPED_CORNERS = 30


def _some(shares: dict[str, float]) -> dict[str, float]:
    if not sum(shares.values()):
        raise ValueError("needs a class with a share above 0")
    return dict(sorted(shares.items()))  # so that the order in a file changes nothing


# Shares by class, in any scale. One name alone stands for the whole.
Mix = Annotated[
    dict[str, Annotated[float, Field(ge=0, le=1e15)]],
    BeforeValidator(lambda mix: {mix: 1} if isinstance(mix, str) else mix),
    AfterValidator(_some),
]
Patterns = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]
Corner = Annotated[list[float], Field(min_length=2, max_length=3)]
Ring = Annotated[list[Corner], Field(min_length=3)]
Polygon = list[Ring]  # its outline, and then its holes


def matches(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The patterns that one of the names fits."""
    names = list(names)
    return [each for each in patterns if any(name == each or fnmatchcase(name, each) for name in names)]


def names_of(given: str, vehicle: VehicleClass) -> list[str]:
    """Those by which a zone may call a class. One that is not built in also goes by its technology."""
    if design := designs().get(vehicle.name):
        return [given, *names_of_design(design)]
    return [given, vehicle.name, *_with_plain_stage(vehicle.technology or given)]


def names_of_design(design: Design) -> list[str]:
    """A name without a size stands for every size."""
    return [*_with_plain_stage(design.name), *_with_plain_stage(design._replace(size="").name)]


def _with_plain_stage(name: str) -> tuple[str, str]:
    """euro6 stands for euro6ab and its like too, and euro5 for EEV."""
    return name, re.sub(r"(-euro\d)[a-z]+", r"\1", name).replace("-eev", "-euro5")


def _polygons_in(feature: Any) -> Iterator[Any]:
    if isinstance(feature, dict):
        if feature.get("type") == "Polygon":
            yield feature.get("coordinates")
        elif feature.get("type") == "MultiPolygon":
            yield from feature.get("coordinates") or ()
        for inner in (feature.get("geometry"), *(feature.get("features") or feature.get("geometries") or ())):
            yield from _polygons_in(inner)


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list) and value else 0


def _crosses_itself(ring: Ring) -> bool:
    """Only one short enough to have been typed is judged. A drawn one may have harmless slivers."""

    def sides(a: Corner, b: Corner, *points: Corner) -> float:
        return math.prod((b[0] - a[0]) * (y - a[1]) - (b[1] - a[1]) * (x - a[0]) for x, y, *_ in points)

    edges = pairwise([*ring, *ring[:1]]) if len(ring) <= _MOST_TYPED_CORNERS else ()
    return any(sides(*one, *other) < 0 and sides(*other, *one) < 0 for one, other in combinations(edges, 2))


class Zone(Section):
    area: list[Polygon] = []
    area_crs: str = ""  # of the area, if that is not in longitude and latitude
    area_xy: Ring | None = None  # in the coordinates of a SUMO network's file
    segments: Patterns = []  # ids or street names
    banned: Patterns = []
    replacement: Mix | None = None
    compliance: float = Field(1, ge=0, le=1)  # the share of the banned vehicles that is replaced
    exempt: Patterns = []  # types, categories or classes

    @model_validator(mode="before")
    @classmethod
    def _with_polygons(cls, given: Any, info: ValidationInfo) -> Any:
        """From a GeoJSON file, or from the corners of one."""
        if not isinstance(given, dict):
            return given
        for key in ("area", "area_xy"):
            if _depth(given.get(key)) == 2 and len(given[key]) < 3:
                raise ValueError(f"{key} needs at least three corners, and a rectangle all four")
        if isinstance(area := given.get("area"), str) and info.context:
            if not (polygons := list(_polygons_in(content := read_json(info.context / area)))):
                raise ValueError(f"{area} has no polygon")
            with suppress(KeyError, TypeError):
                given = {"area_crs": content["crs"]["properties"]["name"]} | given
            return given | {"area": polygons}
        return given | {"area": [[area]]} if _depth(area) == 2 else given

    @model_validator(mode="after")
    def _lies_somewhere(self) -> Self:
        if not (self.area or self.area_xy or self.segments):
            raise ValueError("needs an area, an area_xy or segments")
        rings = [ring for polygon in self.area for ring in polygon]
        if not self.area_crs and any(abs(x) > 180 or abs(y) > 90 for ring in rings for x, y, *_ in ring):
            raise ValueError(
                'area is not in longitude and latitude; name its system, as in area_crs = "EPSG:25832". '
                "A SUMO network's x and y go in area_xy"
            )
        if any(map(_crosses_itself, [*rings, self.area_xy or []])):
            raise ValueError("its outline crosses itself; list the corners in their order around it")
        if not self.banned and (self.replacement or self.exempt):
            raise ValueError("needs the classes that are banned")
        return self

    def bans(self, given: str, vehicle: VehicleClass) -> bool:
        names = names_of(given, vehicle)
        return bool(matches(names, self.banned)) and not matches([*names, vehicle.category], self.exempt)
