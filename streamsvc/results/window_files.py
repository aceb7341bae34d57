"""Window rows as a file: a table, GeoJSON or SUMO's edgeData, by segment or spread over a regular grid."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.errors import SettingsError, StreamsvcError
from streamsvc.network.earth import Floats, cell_outline, to_wgs84
from streamsvc.network.network import Network, lengths_m_of
from streamsvc.pipeline.places import UNASSIGNED_NAME
from streamsvc.pipeline.subtotals import PLACE_LABELS, TRAFFIC_LABELS
from streamsvc.results.lines import Lines, piece_lines, segment_numbers
from streamsvc.results.shapes import CORNERS
from streamsvc.results.tables import FORMATS, Format, JsonArray, extension_of, table_writer
from streamsvc.results.totals import COVERED, TIMES, Numbers, amounts_in, labels_in, summed
from streamsvc.results.windows import unrolled
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.quantities import USUAL

LEAST_CELL_M = 1
MOST_PIECES = 20_000_000
_LEAST_LEG_M = 1e-9  # a segment without extent still lies in a cell


class _Cells:
    """The cells that some lines cross, with each line's share in each. One line more has no points."""

    def __init__(self, lines: Lines, side_m: float) -> None:
        owners, squares, lengths = _fragments(lines, side_m)
        squares, cells = np.unique(squares, axis=0, return_inverse=True)
        self.centres_m = np.vstack([(squares + 0.5) * side_m, [np.nan, np.nan]])
        unplaced = np.setdiff1d(np.arange(len(lines.first)), owners)
        keys = np.append(owners, unplaced) * len(self.centres_m)
        keys += np.append(cells, np.full(len(unplaced), len(squares)))
        keys, inverse = np.unique(keys, return_inverse=True)
        in_cell_m = np.bincount(inverse, np.append(lengths, np.ones(len(unplaced))))
        owners, self._cells = np.divmod(keys, len(self.centres_m))
        self._shares = in_cell_m / np.bincount(owners, in_cell_m)[owners]
        self._first = np.searchsorted(owners, np.arange(len(lines.first) + 1))

    def of(self, lines: Numbers) -> tuple[Numbers, Numbers, Floats]:
        """For each cell of each of these lines: the line's place among them, the cell, and its share."""
        owners, rank = unrolled(np.diff(self._first)[lines])
        entries = self._first[lines][owners] + rank
        return owners, self._cells[entries], self._shares[entries]


def check_cell(side_m: float) -> None:
    if not (isinstance(side_m, int | float | np.number) and LEAST_CELL_M <= side_m < 1e7):
        raise SettingsError(f"--grid is the side of a cell in metres, from {LEAST_CELL_M} up")


class Raster:
    """Square cells on the network's own plane, as dispersion models want their sources.

    Their corners lie at whole multiples of their side. The amounts of a segment or piece go to the cells in
    proportion to its length in each. Those of one without a line go to one last cell that has no place.
    """

    def __init__(self, network: Network | None, side_m: float) -> None:
        if not network:
            raise StreamsvcError("--grid needs the lines of a network, and this run has none")
        self.side_m, self.projection, self._network = side_m, network.projection, network
        self._of_segments = _Cells(Lines.of(network), side_m)

    def spread(self, rows: pa.Table) -> pa.Table:
        """A row for each window and cell with traffic, with the cell's centre instead of a road's place."""
        if "from_m" in rows.column_names:
            lines, line_of_row = piece_lines(self._network, rows)
            cells = _Cells(lines, self.side_m)
        else:
            cells, line_of_row = self._of_segments, segment_numbers(self._network, rows["segment"])
        owners, cell, share = cells.of(line_of_row)
        rows = rows.select([name for name in rows.column_names if name not in ("segment", *PLACE_LABELS)])
        parts = rows.take(from_numpy(owners))
        shares = [name for name in rows.column_names if name.endswith(f"_{COVERED}")]  # of a cross-check
        parts = _scaled(parts, shares, pc.multiply, parts["vehicle_s"])
        parts = _scaled(parts, amounts_in(parts), pc.multiply, from_numpy(share))
        parts = parts.append_column("cell", from_numpy(cell))
        keys = (*TIMES, "cell", "category", *TRAFFIC_LABELS)
        sums = summed(parts, [key for key in keys if key in parts.schema.names])
        sums = _scaled(sums, shares, pc.divide, sums["vehicle_s"])
        rest = {name: sums[name] for name in rows.column_names}
        return pa.table(self._places(cells.centres_m[sums["cell"].to_numpy()]) | rest)

    def _places(self, centres_m: Floats) -> dict[str, pa.Array]:
        x_m, y_m = centres_m.T
        unplaced = np.isnan(x_m)
        places = {"x_m": x_m, "y_m": y_m}
        if self.projection:
            degrees = np.zeros((2, len(centres_m)))
            degrees[:, ~unplaced] = to_wgs84(self.projection, x_m[~unplaced], y_m[~unplaced])
            places["lon"], places["lat"] = degrees.round(7)
        return {name: from_numpy(values, unplaced) for name, values in places.items()}


def _scaled(table: pa.Table, names: list[str], operation: Callable[..., pa.Array], by: pa.Array) -> pa.Table:
    for name in names:
        table = table.set_column(table.column_names.index(name), name, operation(table[name], by))
    return table


def _fragments(lines: Lines, side_m: float) -> tuple[Numbers, Numbers, Floats]:
    """The lines cut at the grid's: each fragment's line, its cell's column and row, and its length."""
    first, points = lines.first, lines.points_m / side_m
    counts = np.diff(first)
    segments, rank = unrolled(np.where(counts > 1, counts - 1, counts))
    starts = points[first[segments] + rank]
    spans = points[first[segments] + rank + (counts[segments] > 1)] - starts
    legs, along = _cuts(starts, spans)
    inside = (np.diff(legs) == 0) & (np.diff(along) > 0)
    legs, middles, shares = legs[1:][inside], (along[1:] + along[:-1])[inside] / 2, np.diff(along)[inside]
    squares = np.floor(starts[legs] + middles[:, None] * spans[legs]).astype(np.int64)
    return segments[legs], squares, shares * np.maximum(np.hypot(*spans.T) * side_m, _LEAST_LEG_M)[legs]


def _cuts(starts: Floats, spans: Floats) -> tuple[Numbers, Floats]:
    """Each leg's ends and its crossings of whole numbers, from 0 to 1 along it and in order."""
    lowest = np.floor(np.minimum(starts, starts + spans))
    crossings = np.floor(np.maximum(starts, starts + spans)) - lowest
    if crossings.sum() > MOST_PIECES:
        raise StreamsvcError(f"the grid cuts the network into over {MOST_PIECES:,} pieces; use larger cells")
    every = np.arange(len(starts))
    legs, along = [every, every], [np.zeros(len(every)), np.ones(len(every))]
    for axis in (0, 1):
        crossing, rank = unrolled(crossings[:, axis].astype(np.int64))
        legs.append(crossing)
        along.append((lowest[crossing, axis] + 1 + rank - starts[crossing, axis]) / spans[crossing, axis])
    all_legs, all_along = np.concatenate(legs), np.concatenate(along).clip(0, 1)
    order = np.lexsort((all_along, all_legs))
    return all_legs[order], all_along[order]


_GEOJSON, _EDGE_DATA = (".geojson", ".geojson.gz"), (".xml", ".xml.gz")


DECIMALS = 7  # a centimetre

Row = dict[str, Any]
Features = Callable[[pa.RecordBatch], list[Row]]


class GeoJson(JsonArray):
    """Features in WGS84 (RFC 7946)."""

    OPENING, CLOSING = b'{"type":"FeatureCollection","features":[', b"\n]}\n"

    def __init__(self, features: Features, file: BinaryIO, schema: pa.Schema) -> None:
        super().__init__(file, schema)
        self._features, self._placed = features, False

    def items(self, batch: pa.RecordBatch) -> list[Row]:
        features = self._features(batch)
        self._placed |= any(feature["geometry"] is not None for feature in features)
        return features

    def check(self) -> None:
        if not self._placed:
            raise StreamsvcError("GeoJSON needs places: samples on a network, or samples with lat and lon")


def _feature(geometry: Any, properties: Row) -> Row:
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _polygon(ring: Any) -> Row | None:
    return {"type": "Polygon", "coordinates": [ring]} if ring else None


def geohash_features(batch: pa.RecordBatch) -> list[Row]:
    return [_feature(_polygon(cell_outline(row["segment"])), row) for row in batch.to_pylist()]


def _line_strings(lines: Lines, projection: str) -> list[msgspec.Raw | None]:
    """With one more, for the rows that have no line."""
    points = np.column_stack(to_wgs84(projection, *lines.points_m.T)).round(DECIMALS)
    lists = (points[start:stop].tolist() for start, stop in pairwise([*lines.first, lines.first[-1]]))
    return [
        msgspec.Raw(msgspec.json.encode({"type": "LineString", "coordinates": line}))
        if len(line) > 1
        else None
        for line in lists
    ]


def segment_features(network: Network) -> Features:
    """A piece has its own line and length."""
    of_segments = _line_strings(Lines.of(network), network.projection)
    facts = [*network.segments.select(["street", "length_m"]).to_pylist(), {"street": "", "length_m": None}]

    def features(batch: pa.RecordBatch) -> list[Row]:
        segments = segment_numbers(network, batch["segment"])
        rows = [row | facts[number] for row, number in zip(batch.to_pylist(), segments.tolist(), strict=True)]
        geometries, line_of_row = of_segments, segments
        if "from_m" in batch.schema.names:
            lines, line_of_row = piece_lines(network, pa.table(batch))
            geometries = _line_strings(lines, network.projection)
            for row in rows:
                if row["from_m"] is not None:
                    row["length_m"] = round(row["to_m"] - row["from_m"], 6)
        return [_feature(geometries[line], row) for row, line in zip(rows, line_of_row.tolist(), strict=True)]

    return features


def raster_features(raster: Raster) -> Features:
    def features(batch: pa.RecordBatch) -> list[Row]:
        rows = batch.to_pylist()
        centres_m = np.array([(row["x_m"], row["y_m"]) for row in rows if row["x_m"] is not None])
        corners_m = (centres_m.reshape(-1, 1, 2) + CORNERS * raster.side_m).reshape(-1, 2)
        degrees = np.column_stack(to_wgs84(raster.projection, *corners_m.T)).round(DECIMALS)
        rings = iter(degrees.reshape(-1, len(CORNERS), 2).tolist())
        return [_feature(None if row["x_m"] is None else _polygon(next(rings)), row) for row in rows]

    return features


# SUMO's schema allows no others, and SUMO writes them in this order. It counts in mg and Wh.
_ATTRIBUTES = ("CO", "CO2", "HC", "PMx", "NOx", "fuel", "electricity")
_COLUMNS = {each.column: name for name in _ATTRIBUTES for each in USUAL if each.sumo_name == name}
_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<meandata xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    'xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/meandata_file.xsd">\n'
)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class EdgeData(Format):
    """Of the type "emissions". A table must hold whole windows.

    A category, fuel or stage has intervals of its own. Lanes lie within their edges, and pieces are added up.
    """

    def __init__(self, network: Network | None, file: BinaryIO, schema: pa.Schema) -> None:
        self._file, self._has_edges = file, False
        self._lengths_m = lengths_m_of(network)
        self._keys = [key for key in (*TIMES, "category", "fuel", "stage") if key in schema.names]
        file.write(_OPENING.encode())

    def write(self, table: pa.Table) -> None:
        if pc.min(table["data_end_s"]).as_py() <= 0:
            raise StreamsvcError("edgeData cannot hold times before 0")
        key_of, lanes = itemgetter(*self._keys, "segment"), defaultdict[Any, list[Row]](list)
        if "lane" in table.column_names:
            for row in self._rows(table, "segment", "lane"):
                lanes[key_of(row)] += [row] if row["lane"] else []
        for key, edges in groupby(self._rows(table, "segment"), itemgetter(*self._keys)):
            _, _, begin_s, end_s, *labels = key
            begin_s = max(begin_s, 0)  # as SUMO's schema demands
            name = _quoted("/".join(labels) or "streamsvc")
            opening = f'    <interval begin="{begin_s:.3f}" end="{end_s:.3f}" id={name}>\n'
            elements = (self._edge(row, lanes.get(key_of(row), [])) for row in edges)
            self._file.write("".join([opening, *elements, "    </interval>\n"]).encode())

    def _rows(self, table: pa.Table, *places: str) -> Iterator[Row]:
        """In order, and one for each interval and place."""
        if labels_in(table.column_names):
            table = summed(table, [*self._keys, *places])
        else:
            table = table.sort_by([(key, "ascending") for key in self._keys])
        return (row for batch in table.to_batches(10_000) for row in batch.to_pylist())

    def _edge(self, row: Row, lanes: list[Row]) -> str:
        if row["segment"] == UNASSIGNED_NAME:  # SUMO's programs refuse an edge that they do not know
            return f"        <!-- {UNASSIGNED_NAME} {self._attributes(row)} -->\n"
        self._has_edges = True
        opening = f"        <edge id={_quoted(row['segment'])} {self._attributes(row)}"
        within = [
            f"            <lane id={_quoted(lane['lane'])} {self._attributes(lane)}/>\n" for lane in lanes
        ]
        return "".join([opening, ">\n", *within, "        </edge>\n"]) if lanes else f"{opening}/>\n"

    def _attributes(self, row: Row) -> str:
        values = _values(row, self._lengths_m.get(row["segment"]))
        return " ".join(f'{name}="{value:.10g}"' for name, value in values)

    def check(self) -> None:
        if not self._has_edges:
            raise StreamsvcError("edgeData needs segments, and no sample lies on one")

    def close(self) -> None:
        self._file.write(b"</meandata>\n")


def _quoted(text: str) -> str:
    from xml.sax.saxutils import quoteattr  # it imports an HTTP client, which few runs should wait for

    return quoteattr(_NOT_IN_XML.sub("\ufffd", text))


def _values(row: dict[str, Any], length_m: float | None) -> Iterator[tuple[str, float]]:
    amounts = {name: 1000 * row[column] for column, name in _COLUMNS.items() if row[column] is not None}
    yield "sampledSeconds", row["vehicle_s"]
    yield from ((f"{name}_abs", amount) for name, amount in amounts.items())
    if not length_m:
        return
    hours = (row["data_end_s"] - row["data_begin_s"]) / 3600
    yield from ((f"{name}_normed", amount / length_m / hours) for name, amount in amounts.items())
    if passages := 1000 * row["distance_km"] / length_m:
        yield "traveltime", row["vehicle_s"] / passages
        yield from ((f"{name}_perVeh", amount / passages) for name, amount in amounts.items())


class WindowWriter(ExitStack):
    """Within `with`: `begin` once the network is known, then `write` tables of whole windows."""

    def __init__(self, path: Path, cell_m: float | None = None) -> None:
        """With `cell_m`, the rows are those of a regular grid."""
        super().__init__()
        self._path, self._cell_m = path, cell_m
        self._extension = extension_of(path, [*FORMATS, *_GEOJSON, *_EDGE_DATA])
        self._raster: Raster | None = None
        if cell_m is not None:
            check_cell(cell_m)
        if cell_m and self._extension in _EDGE_DATA:
            raise StreamsvcError(
                "edgeData holds segments, not a grid; write the grid as a table or as GeoJSON"
            )

    def begin(self, network: Network | None) -> None:
        if self._cell_m:
            self._raster = Raster(network, self._cell_m)
        formats = FORMATS
        if self._extension in _EDGE_DATA:
            formats = {self._extension: partial(EdgeData, network)}
        elif self._extension in _GEOJSON:
            formats = {self._extension: partial(GeoJson, self._features(network))}
        self._write = self.enter_context(table_writer(self._path, formats))

    def write(self, rows: pa.Table) -> None:
        self._write(self._raster.spread(rows) if self._raster else rows)

    def _features(self, network: Network | None) -> Features:
        if not network:
            return geohash_features
        network.check_placed()
        return raster_features(self._raster) if self._raster else segment_features(network)
