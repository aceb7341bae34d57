"""Window rows as a file. `run -o` and `export -o` both write through here."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.results import geojson
from streamsvc.results.edge_data import EdgeData
from streamsvc.results.raster import Raster
from streamsvc.results.tables import FORMATS, extension_of, table_writer

LEAST_CELL_M = 1
_GEOJSON, _EDGE_DATA = (".geojson", ".geojson.gz"), (".xml", ".xml.gz")


class WindowWriter(ExitStack):
    """Within `with`: `begin` once the network is known, then `write` tables of whole windows."""

    def __init__(self, path: Path, cell_m: float | None = None) -> None:
        """With `cell_m`, the rows are those of a regular grid."""
        super().__init__()
        self._path, self._cell_m = path, cell_m
        self._extension = extension_of(path, [*FORMATS, *_GEOJSON, *_EDGE_DATA])
        self._raster: Raster | None = None
        if cell_m is not None and not LEAST_CELL_M <= cell_m < 1e7:
            raise StreamsvcError(f"--grid is the side of a cell in metres, from {LEAST_CELL_M} up")
        if cell_m and self._extension in _EDGE_DATA:
            raise StreamsvcError(
                "edgeData holds segments, not a grid; write the grid as a table or as GeoJSON"
            )

    def begin(self, network: Network | None) -> None:
        if self._cell_m:
            if not network:
                raise StreamsvcError("--grid needs the lines of a network, and this run has none")
            self._raster = Raster(network, self._cell_m)
        formats = FORMATS
        if self._extension in _EDGE_DATA:
            formats = {self._extension: partial(EdgeData, network)}
        elif self._extension in _GEOJSON:
            formats = {self._extension: partial(geojson.GeoJson, self._features(network))}
        self._write = self.enter_context(table_writer(self._path, formats))

    def write(self, rows: pa.Table) -> None:
        self._write(self._raster.spread(rows) if self._raster else rows)

    def _features(self, network: Network | None) -> geojson.Features:
        if self._raster:
            return geojson.raster_features(self._raster)
        return geojson.segment_features(network) if network else geojson.geohash_features
