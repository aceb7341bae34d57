"""The air layer as a table or as layers for a GIS. Each row has its period, wind and warnings."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from fastapi import APIRouter, Query, Response

from streamsvc.analysis.compare.geopackage import LOCAL_PLANE, WGS84, Layer, write_geopackage
from streamsvc.network.earth import Floats, to_wgs84
from streamsvc.network.network import Network
from streamsvc.results.air.layout import BREATHING_HEIGHT_M
from streamsvc.results.air.surface import Box
from streamsvc.results.lines import Lines, segment_numbers
from streamsvc.results.tables import table_writer
from streamsvc.web.air import receptor_index, receptors_of
from streamsvc.web.air_layer import IN_TURN, Showing, TheLayer, View
from streamsvc.web.figures.files import MEDIA_TYPES, Format

_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) / 2

router = APIRouter(tags=["air"])


@router.get(
    "/air/download",
    dependencies=IN_TURN,
    response_class=Response,
    responses={200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}},
)
def air_download(
    layer: TheLayer,
    view: View,
    format: Format = "csv",
    receptor: Annotated[str | None, Query(description="Gives the roads' shares there instead.")] = None,
) -> Response:
    """The receptors of `/air/layer` and the points of `/air/surface` as a file."""
    network = layer.store.network(layer.run.id)
    assert network  # or there would be no layer
    if receptor is None:
        layers = [_receptors(layer, network), _surface(layer, network, view)]
    else:
        layers = [_shares(layer, network, receptor)]
    srs_id = WGS84 if network.projection else LOCAL_PLANE
    layers = [each._replace(rows=_with_basis(each.rows, layer), srs_id=srs_id) for each in layers]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"air.{format}")
        if format == "gpkg":
            write_geopackage(path, (each for each in layers if len(each.rows)))
        else:
            with table_writer(path) as write:
                write(pa.concat_tables(each.rows for each in layers))
        return Response(path.read_bytes(), media_type=MEDIA_TYPES[format])


def _numbers(values: Any) -> pa.Array:
    return pa.array(np.array(values, float), from_pandas=True)


def _with_basis(rows: pa.Table, layer: Showing) -> pa.Table:
    period, weather = layer.period, layer.period.last.weather
    assert weather  # or there would be no values
    figures: dict[str, float | None] = {name: period.times[name] for name in ("data_begin_s", "data_end_s")}
    wind = weather.model_dump(include={"wind_speed_m_s", "wind_from_deg"})
    figures |= dict.fromkeys(wind) if period.wind_changes and not layer.wind else wind
    for name, value in figures.items():
        rows = rows.append_column(name, _numbers([value] * len(rows)))
    marks = {
        "what_if": layer.wind is not None,
        "stale": period.is_stale,
        "warnings": ". ".join(layer.warnings()),
    }
    for name, mark in marks.items():
        rows = rows.append_column(name, pa.repeat(mark, len(rows)))
    return rows


def _placed(points_m: Floats, network: Network) -> Floats:
    return np.column_stack(to_wgs84(network.projection, *points_m.T)) if network.projection else points_m


def _points(
    layer: Showing, network: Network, places: dict[str, list[str]], xyz_m: Floats, values: dict[str, Any]
) -> pa.Table:
    columns = {name: pa.array(texts, pa.string()) for name, texts in places.items()}
    columns |= dict(zip(("x_m", "y_m", "z_m"), map(_numbers, xyz_m.T), strict=True))
    if network.projection:
        columns |= dict(zip(("lon", "lat"), map(_numbers, _placed(xyz_m[:, :2], network).T), strict=True))
    columns |= {name: _numbers(values[name]) for name in (layer.road_column, layer.column)}
    if layer.limit:
        columns["limit"] = pa.repeat(layer.limit.name, len(xyz_m))
        columns["limit_ug_m3"] = _numbers([layer.limit.ug_m3] * len(xyz_m))
    return pa.table(columns)


def _receptors(layer: Showing, network: Network) -> Layer:
    places, values = receptors_of(layer.site.site), layer.at_receptors()
    names = {"receptor": [each["name"] for each in places], "canyon": [each["canyon"] for each in places]}
    xyz_m = np.column_stack(layer.site.site.receptors[1:])
    shapes = list(_placed(xyz_m[:, :2], network)[:, None])
    return Layer("receptors", _points(layer, network, names, xyz_m, values), shapes, has_points=True)


def _surface(layer: Showing, network: Network, view: Box) -> Layer:
    lattice, values = layer.period.surface(view)
    points_m = lattice.points_m
    unnamed = {name: [""] * len(points_m) for name in ("receptor", "canyon")}
    xyz_m = np.column_stack([points_m, np.full(len(points_m), BREATHING_HEIGHT_M)])
    corners = _placed((points_m[:, None] + lattice.spacing_m * _SQUARE).reshape(-1, 2), network)
    shapes = list(corners.reshape(len(points_m), -1, 2))
    return Layer("surface", _points(layer, network, unnamed, xyz_m, values), shapes, has_polygons=True)


def _shares(layer: Showing, network: Network, receptor: str) -> Layer:
    rows = layer.period.by_segment(receptor_index(layer.site, receptor))
    first, points_m = Lines.of(network)
    lines = [*np.split(_placed(points_m, network), first[1:-1]), points_m[:0]]
    own = (lines[number] for number in segment_numbers(network, rows["segment"]))
    rows = rows.add_column(0, "receptor", pa.repeat(receptor, len(rows)))
    return Layer("shares", rows, [line if len(line) > 1 else None for line in own])
