"""Rows as GeoJSON features in WGS84 (RFC 7946)."""

from collections.abc import Callable
from typing import Any, BinaryIO

import msgspec
import numpy as np
import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import to_wgs84
from streamsvc.network.grid import cell_outline
from streamsvc.network.network import Network
from streamsvc.results.raster import Raster
from streamsvc.results.tables import JsonArray

DECIMALS = 7  # a centimetre
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) / 2  # anticlockwise

Row = dict[str, Any]
Features = Callable[[list[Row]], list[Row]]


class GeoJson(JsonArray):
    OPENING, CLOSING = b'{"type":"FeatureCollection","features":[', b"\n]}\n"

    def __init__(self, features: Features, file: BinaryIO, schema: pa.Schema) -> None:
        super().__init__(file, schema)
        self._features, self._placed = features, False

    def items(self, batch: pa.RecordBatch) -> list[Row]:
        features = self._features(batch.to_pylist())
        self._placed |= any(feature["geometry"] is not None for feature in features)
        return features

    def check(self) -> None:
        if not self._placed:
            raise StreamsvcError("GeoJSON needs places: samples on a network, or samples with lat and lon")


def _feature(geometry: Any, properties: Row) -> Row:
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _polygon(ring: Any) -> Row | None:
    return {"type": "Polygon", "coordinates": [ring]} if ring else None


def geohash_features(rows: list[Row]) -> list[Row]:
    return [_feature(_polygon(cell_outline(row["segment"])), row) for row in rows]


def segment_features(network: Network) -> Features:
    first, lon, lat = network.lines_wgs84()
    points = np.column_stack([lon, lat]).round(DECIMALS)
    known: dict[str, tuple[Any, Row]] = {}
    for number, facts in enumerate(network.segments.select(["segment", "street", "length_m"]).to_pylist()):
        line = points[first[number] : first[number + 1]].tolist()
        text = msgspec.json.encode({"type": "LineString", "coordinates": line})
        known[facts.pop("segment")] = msgspec.Raw(text) if len(line) > 1 else None, facts
    unknown = None, {"street": "", "length_m": None}

    def features(rows: list[Row]) -> list[Row]:
        places = (known.get(row["segment"], unknown) for row in rows)
        return [_feature(line, row | facts) for row, (line, facts) in zip(rows, places, strict=True)]

    return features


def raster_features(raster: Raster) -> Features:
    if not raster.projection:
        raise StreamsvcError("the network has no projection, so its place on the earth is unknown")

    def features(rows: list[Row]) -> list[Row]:
        centres_m = np.array([(row["x_m"], row["y_m"]) for row in rows if row["x_m"] is not None])
        corners_m = (centres_m.reshape(-1, 1, 2) + _CORNERS * raster.side_m).reshape(-1, 2)
        degrees = np.column_stack(to_wgs84(raster.projection, *corners_m.T)).round(DECIMALS)
        rings = iter(degrees.reshape(-1, len(_CORNERS), 2).tolist())
        return [_feature(None if row["x_m"] is None else _polygon(next(rings)), row) for row in rows]

    return features
