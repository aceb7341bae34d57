"""A zone as a fleet file states it: where it is, what it bans, and what comes instead."""

from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.fleet.designs import designs
from streamsvc_models.user_files import Section, read_json

MOST_ZONES = 32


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
    """A class's name without its size stands for every size. Other classes go by their technology."""
    if design := designs().get(vehicle.name):
        return [given, design.name, design._replace(size="").name]
    return [given, vehicle.name, *filter(None, [vehicle.technology])]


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


class Zone(Section):
    area: list[Polygon] = []  # in degrees of longitude and latitude
    area_xy: Ring | None = None  # in the coordinates of a SUMO network's file
    segments: Patterns = []  # ids or street names
    banned: Patterns = []
    replacement: Mix | None = None
    compliance: float = Field(1, ge=0, le=1)  # the share of the banned vehicles that is replaced
    exempt: Patterns = []  # types, categories or classes

    @field_validator("area", mode="before")
    @classmethod
    def _as_polygons(cls, area: Any, info: ValidationInfo) -> Any:
        """From a GeoJSON file, or from the corners of one."""
        if isinstance(area, str) and info.context:
            if not (polygons := list(_polygons_in(read_json(info.context / area)))):
                raise ValueError(f"{area} has no polygon")
            return polygons
        return [[area]] if _depth(area) == 2 else area

    @model_validator(mode="after")
    def _lies_somewhere(self) -> Self:
        if not (self.area or self.area_xy or self.segments):
            raise ValueError("needs an area, an area_xy or segments")
        corners = (corner for polygon in self.area for ring in polygon for corner in ring)
        if any(abs(lon) > 180 or abs(lat) > 90 for lon, lat, *_ in corners):
            raise ValueError("area must be in longitude and latitude; a SUMO network's x and y go in area_xy")
        if not self.banned and (self.replacement or self.exempt):
            raise ValueError("needs the classes that are banned")
        return self

    def bans(self, given: str, vehicle: VehicleClass) -> bool:
        names = names_of(given, vehicle)
        return bool(matches(names, self.banned)) and not matches([*names, vehicle.category], self.exempt)
