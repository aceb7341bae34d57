"""What a user asks for, in the keys that the command and a study share, and those inputs when read."""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

import pyarrow as pa
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from streamsvc.network.network import Network
from streamsvc.results.air.inputs.background import Backdrop, read_background
from streamsvc.results.air.inputs.canyons import read_canyons
from streamsvc.results.air.inputs.receptors import read_receptors, receptor_grid, receptors_of
from streamsvc.results.air.inputs.weather import Hours, Station, read_weather
from streamsvc.results.air.layout import Canyon, Receptors, Release
from streamsvc.results.air.site import Site


def _file_or(kind: Any) -> PlainValidator:
    """Or a table, from Python. A plain union would complain of all its members."""
    inline = TypeAdapter(kind)

    def validated(given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, str | Path):
            return Path(info.context or "", given)
        return given if isinstance(given, pa.RecordBatch) else inline.validate_python(given)

    return PlainValidator(validated)


def _words(given: Any) -> Any:
    words = given.split(",") if isinstance(given, str) else given
    if not isinstance(words, list | tuple):
        return given
    return list(dict.fromkeys(str(word).strip().lower() for word in words))


Table: TypeAlias = Path | pa.RecordBatch
Means = dict[str, float]  # annual, in µg/m³
Rows = list[dict[str, Any]]
Exported = Literal["nox", "no2", "pm10", "pm25"]


class AirRequest(Station, Release):
    model_config = ConfigDict(arbitrary_types_allowed=True)

    weather: Annotated[Table, _file_or(Path)]
    background: Annotated[Table | Means | None, _file_or(Means | None)] = None
    receptors: Annotated[Table | Rows | None, _file_or(Rows | None)] = None
    grid_m: float | None = Field(None, ge=1, le=1e5)
    canyons: Annotated[Table | list[Canyon] | None, _file_or(list[Canyon] | None)] = None
    export: Annotated[list[Literal["aermod", "gral"]], BeforeValidator(_words)] = []
    export_pollutants: Annotated[list[Exported], BeforeValidator(_words), Field(min_length=1)] = ["nox"]
    hourly_format: Literal["csv", "csv.gz", "parquet"] = "csv"

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not (self.receptors or self.grid_m or self.canyons or self.export):
            raise ValueError("nothing is asked for; give receptors, a grid, canyons or an export")
        return self

    @property
    def files(self) -> dict[str, Path]:
        """Those that are read, by key."""
        return {key: value for key, value in self if isinstance(value, Path)}

    def read_canyons(self) -> list[Canyon]:
        if isinstance(self.canyons, Path | pa.RecordBatch):
            return read_canyons(self.canyons)
        return self.canyons or []


class Prepared(NamedTuple):
    request: AirRequest
    network: Network
    site: Site  # of the named receptors
    own_receptors: Receptors | None  # without those of the canyons
    canyons: list[Canyon]
    grid: Receptors | None
    hours: Hours
    backdrop: Backdrop | None
    notes: list[str]


def prepare(request: AirRequest, network: Network) -> Prepared:
    """Reads and checks all inputs but the emissions."""
    hours = read_weather(request.weather, request, network)
    backdrop = read_background(request.background, hours, request) if request.background else None
    receptors, notes = None, list[str]()
    if isinstance(request.receptors, Path | pa.RecordBatch):
        receptors, notes = read_receptors(request.receptors, network)
    elif request.receptors:
        receptors, notes = receptors_of(request.receptors, network)
    canyons = request.read_canyons()
    grid = receptor_grid(network, request.grid_m) if request.grid_m else None
    site = Site(network, receptors, canyons, request)
    notes = [*notes, *site.notes, *(backdrop.notes if backdrop else ()), *hours.notes]
    return Prepared(request, network, site, receptors, canyons, grid, hours, backdrop, notes)
