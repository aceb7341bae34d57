"""Layers as an OGC GeoPackage 1.3, which is an SQLite file with a catalogue of its tables."""

import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.network.earth import Floats
from streamsvc.results.files import replacing
from streamsvc.results.shapes import well_known_binary

WGS84, LOCAL_PLANE = 4326, -1  # the second is the standard's "undefined Cartesian"

_TYPES = {pa.string(): "TEXT", pa.float64(): "REAL", pa.bool_(): "BOOLEAN"}
_CATALOGUE = """
PRAGMA application_id = 0x47504B47;
PRAGMA user_version = 10300;
CREATE TABLE gpkg_spatial_ref_sys (
    srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
    organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT
);
CREATE TABLE gpkg_contents (
    table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE,
    description TEXT DEFAULT '', last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE,
    srs_id INTEGER REFERENCES gpkg_spatial_ref_sys(srs_id)
);
CREATE TABLE gpkg_geometry_columns (
    table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents(table_name), column_name TEXT NOT NULL,
    geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys(srs_id),
    z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name)
);
INSERT INTO gpkg_spatial_ref_sys VALUES
    ('Undefined Cartesian SRS', -1, 'NONE', -1, 'undefined', NULL),
    ('Undefined geographic SRS', 0, 'NONE', 0, 'undefined', NULL);
"""


class Layer(NamedTuple):
    name: str
    rows: pa.Table
    shapes: Sequence[Floats | None] = ()  # for each row, with a row of x and y for each point
    srs_id: int = WGS84
    has_polygons: bool = False
    has_points: bool = False  # with neither, it has lines


def write_geopackage(path: Path, layers: Iterable[Layer]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.gpkg")
        with closing(sqlite3.connect(draft)) as database, database:
            _fill(database, layers)
        with draft.open("rb") as finished, replacing(path) as file:
            shutil.copyfileobj(finished, file)


def _fill(database: sqlite3.Connection, layers: Iterable[Layer]) -> None:
    import pyproj

    database.executescript(_CATALOGUE)
    definition = pyproj.CRS.from_epsg(WGS84).to_wkt("WKT1_GDAL")
    _insert(database, "gpkg_spatial_ref_sys", [("WGS 84", WGS84, "EPSG", WGS84, definition, None)])
    taken: set[str] = set()
    for layer in layers:
        name = "".join(letter if letter.isprintable() else "_" for letter in layer.name)
        while name.lower() in taken:  # SQLite ignores the case
            name += "_"
        taken.add(name.lower())
        _add(database, layer._replace(name=name))


def _add(database: sqlite3.Connection, layer: Layer) -> None:
    fields = ["fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"]
    fields += [f"{_quoted(field.name)} {_TYPES[field.type]}" for field in layer.rows.schema]
    columns = [range(1, len(layer.rows) + 1), *(column.to_pylist() for column in layer.rows.columns)]
    contents: dict[str, object] = {
        "table_name": layer.name,
        "identifier": layer.name,
        "data_type": "attributes",
    }
    if drawn := [shape for shape in layer.shapes if shape is not None]:
        kind = "POLYGON" if layer.has_polygons else "POINT" if layer.has_points else "LINESTRING"
        points = np.concatenate(drawn)
        fields.append(f"geom {kind}")
        columns.append([None if shape is None else _blob(shape, layer) for shape in layer.shapes])
        bounds = zip(("min_x", "min_y", "max_x", "max_y"), [*points.min(0), *points.max(0)], strict=True)
        contents |= {"data_type": "features", "srs_id": layer.srs_id, **dict(bounds)}
        _insert(database, "gpkg_geometry_columns", [(layer.name, "geom", kind, layer.srs_id, 0, 0)])
    _insert(database, f"gpkg_contents ({', '.join(contents)})", [tuple(contents.values())])
    database.execute(f"CREATE TABLE {_quoted(layer.name)} ({', '.join(fields)})")
    _insert(database, _quoted(layer.name), list(zip(*columns, strict=True)))


def _insert(database: sqlite3.Connection, target: str, rows: list[tuple[object, ...]]) -> None:
    if rows:
        database.executemany(f"INSERT INTO {target} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _blob(points: Floats, layer: Layer) -> bytes:
    """A header without an envelope, and then little-endian well-known binary."""
    header = struct.pack("<2sBBi", b"GP", 0, 1, layer.srs_id)
    return header + well_known_binary(points, layer.has_polygons, layer.has_points)
