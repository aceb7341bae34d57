"""From window rows to concentrations beside the roads, and their verdicts."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from streamsvc.analysis.air import outputs, pictures, tables, wording
from streamsvc.analysis.air.emissions import stated_start
from streamsvc.analysis.air.request import AirRequest
from streamsvc.analysis.air.rows import assess_rows, start_of
from streamsvc.analysis.air.text import summary
from streamsvc.api.boundary import public, respelt, warn
from streamsvc.api.figure import Figure
from streamsvc.api.handed import WindowRows, as_tables, folder_of, in_notebook, source_of
from streamsvc.api.keywords import FilePath, TableLike
from streamsvc.api.results import annotated
from streamsvc.api.store import Store
from streamsvc.errors import SettingsError, StreamsvcError, printable
from streamsvc.pipeline.trust import Shares
from streamsvc.results.air.inputs.columns import as_batch
from streamsvc.results.files import refuse_overwriting
from streamsvc_drivers.frame import named_columns
from streamsvc_models.errors import causes

Places: TypeAlias = TableLike | FilePath | Sequence[Mapping[str, object]]

_FLAGS = {"--start": "start=", "--utc-offset": "utc_offset_h=", "--repeat": "repeat=True", "--data": "store="}
_NO_RECEPTORS = "needs receptors or canyons"


class AirKeywords(TypedDict, total=False):
    """Of the weather's station, the exhaust's release and the files. See docs/reference/air.md."""

    lat_deg: float | None
    lon_deg: float | None
    utc_offset_h: float | None
    wind_height_m: float | None
    z0_m: float | None
    wind_unit: str | None
    stamps: Literal["begin", "end"] | None
    road_width_m: float | None
    release_height_m: float
    initial_sigma_z_m: float
    export: Sequence[Literal["aermod", "gral"]]
    export_pollutants: Sequence[Literal["nox", "no2", "pm10", "pm25"]]
    hourly_format: Literal["csv", "csv.gz", "parquet"]


class Assessment:
    """What `assess` found. Printing it gives the command's summary, and a notebook adds the map.

    The tables have the columns of docs/reference/air.md#files, in µg/m³. Asking for one that was not computed
    raises a `StreamsvcError`, which says what it needs.

    Attributes
    ----------
    verdicts : pyarrow.Table
        A row for each receptor and limit.
    means : pyarrow.Table
        Each receptor's place, and its means over all hours.
    hourly : pyarrow.Table
        A row for each receptor and hour.
    segment_shares, street_shares : pyarrow.Table
        What the background and each road add to a receptor's mean.
    grid : pyarrow.Table
        The means and verdicts at each point of the grid.
    layers : dict of pyarrow.Table
        `receptors` and `grid` with their shapes, for `geopandas.GeoDataFrame.from_arrow`.
    notes : list of str
        All that was warned of.
    trust : dict or None
        The emissions' trust figures, if they came from `windows` or a store.
    """

    notes: list[str]
    trust: Shares | None

    def __init__(
        self, found: wording.Assessments, trust: Shares | None = None, inputs: Sequence[Path] = ()
    ) -> None:
        self._found, self._inputs, self._text = found, inputs, printable(respelt(summary(found)))
        self.notes, self.trust = list(map(respelt, wording.notes_of(found))), trust

    @cached_property
    def verdicts(self) -> pa.Table:
        return self._table("verdicts", tables.verdicts)

    @cached_property
    def means(self) -> pa.Table:
        return self._table("means", tables.means)

    @cached_property
    def hourly(self) -> pa.Table:
        return self._table("hourly", tables.hourly, f"{_NO_RECEPTORS}, and not too many (see the notes)")

    @cached_property
    def segment_shares(self) -> pa.Table:
        return self._table("segment_shares", partial(tables.shares, "segment"))

    @cached_property
    def street_shares(self) -> pa.Table:
        return self._table("street_shares", partial(tables.shares, "street"))

    @cached_property
    def grid(self) -> pa.Table:
        return self._table("grid", tables.grid, "needs grid_m")

    @cached_property
    def layers(self) -> dict[str, pa.Table]:
        return as_tables(layer for each in self._found.items() for layer in tables.layers(*each))

    def _table(self, name: str, rows: outputs.Rows, lack: str = _NO_RECEPTORS) -> pa.Table:
        if not (parts := list(outputs.of_variants(rows, self._found))):
            raise StreamsvcError(f"the table {name} {lack}")
        return annotated(pa.concat_tables(parts), self.notes)

    @public()
    def map(self, *, variant: str | None = None) -> Figure:
        """The report's map of the mean NO2, or without a background of the roads' NOx.

        Parameters
        ----------
        variant
            Of a study; by default its baseline.
        """
        if variant is not None and variant not in self._found:
            raise SettingsError(
                f"there is no variant {variant!r}; there are {', '.join(self._found) or 'none'}"
            )
        if not (maps := dict(zip(self._found, pictures.maps(self._found), strict=False))):
            raise StreamsvcError("there is no map: it needs receptors or grid_m, and NOx in the emissions")
        return Figure(maps[variant or next(iter(maps))])

    @public(_FLAGS)
    def save(self, folder: FilePath) -> None:
        """Write what `streamsvc air -o` writes, with the exports that were asked for.

        Parameters
        ----------
        folder
            For the tables, the layers and the report.
        """
        folder, request = Path(folder), next(iter(self._found.values())).prepared.request
        if folder.exists() and not folder.is_dir():
            raise StreamsvcError(f"{folder} is no folder; name one for all the results")
        refuse_overwriting(outputs.paths(request, folder), self._inputs)
        # Writing adds notes, which hold for this folder only.
        copies = {name: replace(each, notes=list(each.notes)) for name, each in self._found.items()}
        written = outputs.write(copies, folder)
        warn(note for note in wording.notes_of(copies) if respelt(note) not in self.notes)
        if not written:
            raise StreamsvcError("nothing could be exported; see the warnings")

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return in_notebook(self._text, list(pictures.maps(self._found)))


@public(_FLAGS)
def assess(
    emissions: WindowRows,
    weather: TableLike | FilePath,
    *,
    receptors: Places | None = None,
    canyons: Places | None = None,
    grid_m: float | None = None,
    background: TableLike | FilePath | None = None,
    network: FilePath | None = None,
    start: datetime | str | None = None,
    repeat: bool = False,
    store: Store | FilePath = "streamsvc-data",
    **settings: Unpack[AirKeywords],
) -> Assessment:
    """NO2, PM10 and PM2.5 beside the roads, judged by the limit values, as `streamsvc air` gives them.

    It is a screening result. Each table is a data frame, an Arrow table, a mapping of columns or a file, with
    the columns of docs/reference/air-inputs.md.

    Parameters
    ----------
    emissions
        Window rows, or the name of a stored run. Make them with `extra="wear"`, `by_category=True` and
        `piece_m=20`.
    weather
        A table by the hour, or AERMET's surface file.
    receptors
        A table of named points, or a list with a dictionary for each.
    canyons
        The streets between buildings, likewise. Each gets receptors on both façades.
    grid_m
        Adds points this many metres apart.
    background
        A table by the hour, or annual means in µg/m³ such as `{"no2": 18, "o3": 50}`. A verdict needs it.
    network
        The network file. By default, that of a table from `windows` or of a stored run.
    start
        The date and time at 0 s of a simulation's clock, in local standard time unless it has a zone.
    repeat
        Lays a whole day or week over all the weather. Anything shorter is held, and gets no verdict.
    store
        The store with the run, or its folder.
    **settings
        The other keys of docs/reference/air.md, such as `utc_offset_h`, `z0_m` and `export`.

    Returns
    -------
    Assessment
        Concentrations and verdicts as tables, with a summary, a map and `save`.

    References
    ----------
    The models of `open_road` and `street_canyon`. See docs/methods/air.md.

    Examples
    --------
    >>> import json, pathlib
    >>> from streamsvc import air
    >>> line = {"type": "LineString", "coordinates": [[11.0, 45.0], [11.01, 45.0]]}
    >>> road = {"type": "Feature", "properties": {"id": "high", "oneway": "yes"}, "geometry": line}
    >>> roads = {"type": "FeatureCollection", "features": [road]}
    >>> _ = pathlib.Path("net.geojson").write_text(json.dumps(roads))
    >>> rows = {"segment": ["high"], "begin_s": 0, "end_s": 3600,
    ...         "vehicle_s": 6e4, "distance_km": 800, "nox_g": 400}
    >>> weather = {"time": ["2024-03-12T07:00Z", "2024-03-12T08:00Z"],
    ...            "wind_speed_m_s": 3, "wind_from_deg": 180}
    >>> school = {"id": "School", "lon": 11.005, "lat": 45.0002}
    >>> found = air.assess(rows, weather, receptors=school, network="net.geojson", start="2024-03-12T07:00Z")
    >>> round(found.means["road_nox_ug_m3"][0].as_py())
    10
    >>> found.map().save("nox.svg")
    >>> found.save("air")
    """
    given = {"weather": weather, "receptors": receptors, "canyons": canyons, "background": background}
    keys = {name: _input(name, value) for name, value in given.items() if value is not None}
    try:
        request = AirRequest.model_validate({**keys, "grid_m": grid_m, **settings})
    except ValidationError as error:
        raise SettingsError(causes(error)) from error
    moment, roads = None if start is None else start_of(str(start)), Path(network) if network else None
    with ExitStack() as stack:
        source = source_of(emissions, "emissions", folder_of(store), stack)
        stated = _stated_start(emissions)
        found = assess_rows(source, request, network=roads, start=moment, stated_start=stated, repeat=repeat)
    inputs = [Path(source.name), roads, *request.files.values()]
    result = Assessment({"": found}, source.trust, [each.absolute() for each in inputs if each])
    warn(result.notes)
    return result


def _input(name: str, given: object) -> object:
    """As a request takes it."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if name in ("receptors", "canyons") and isinstance(given, list | tuple):
        return given
    if name == "canyons" and isinstance(given, Mapping) and isinstance(given.get("name"), str):
        return [given]  # a single one, whose list of segments is no column
    if name == "canyons":
        return as_batch(_with_joined_lists(given), name)
    is_means = isinstance(given, Mapping) and all(isinstance(each, Real) for each in given.values())
    return given if name == "background" and is_means else as_batch(given, name)


def _with_joined_lists(table: object) -> dict[str, object]:
    """A cell with a list of segments, as a file would have it. The table reader leaves lists out."""

    def joined(cells: object) -> object:
        if isinstance(cells, str) or not isinstance(cells, Iterable):
            return cells
        plain = cells.to_pylist() if hasattr(cells, "to_pylist") else list(cells)
        return [";".join(map(str, each)) if np.ndim(each) else each for each in plain]

    return {title: joined(cells) for title, cells in named_columns(table)}


def _stated_start(rows: WindowRows) -> datetime | None:
    if not isinstance(rows, str | os.PathLike):
        return stated_start(Path("emissions"), as_batch(rows, "emissions"))
    return stated_start(Path(rows)) if Path(rows).is_file() else None
