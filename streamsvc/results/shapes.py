"""The shapes of the places that rows name: lines of segments and pieces, and outlines of cells."""

import struct
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.network.earth import Floats, cell_outline, to_wgs84
from streamsvc.network.network import Network
from streamsvc.results.lines import Lines, piece_lines, segment_numbers
from streamsvc.results.totals import Groups, Numbers
from streamsvc_drivers.frame import floats

WGS84 = "EPSG:4326"
CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) / 2  # of a cell, anticlockwise


class Shapes(NamedTuple):
    distinct: list[Floats | None]  # a row of x and y for each point; None for a place without any
    of_row: Numbers
    are_polygons: bool
    projection: str  # empty for a plane that is not placed on the earth

    @classmethod
    def of_segments(cls, network: Network, rows: pa.Table) -> "Shapes":
        """Or of their pieces, if the rows have any."""
        if "from_m" in rows.column_names:
            lines, of_row = piece_lines(network, rows)
            numbers = np.arange(len(lines.first) - 1)
        else:
            lines = Lines.of(network)
            numbers, of_row = np.unique(segment_numbers(network, rows["segment"]), return_inverse=True)
        first = np.append(lines.first, lines.first[-1])  # an unknown segment has no points
        points = (lines.points_m[first[number] : first[number + 1]] for number in numbers.tolist())
        return cls([line if len(line) > 1 else None for line in points], of_row, False, network.projection)

    @classmethod
    def of_geohashes(cls, rows: pa.Table) -> "Shapes":
        groups = Groups.of(rows, ["segment"])
        rings = (cell_outline(name or "") for name in groups.labels["segment"].to_pylist())
        return cls([np.array(ring) if ring else None for ring in rings], groups.of_row, True, WGS84)

    @classmethod
    def of_cells(cls, rows: pa.Table, side_m: float, projection: str) -> "Shapes":
        groups = Groups.of(rows, ["x_m", "y_m"])
        centres_m = np.column_stack([floats(each.cast(pa.float64())) for each in groups.labels.values()])
        rings = [None if np.isnan(centre_m[0]) else centre_m + CORNERS * side_m for centre_m in centres_m]
        return cls(rings, groups.of_row, True, projection)

    def in_degrees(self) -> "Shapes":
        """If they are placed on the earth."""
        drawn = [shape for shape in self.distinct if shape is not None]
        if not drawn or self.projection in ("", WGS84):
            return self
        points = np.column_stack(to_wgs84(self.projection, *np.concatenate(drawn).T))
        moved = iter(np.split(points, np.cumsum(list(map(len, drawn)))[:-1]))
        distinct = [None if shape is None else next(moved) for shape in self.distinct]
        return self._replace(distinct=distinct, projection=WGS84)


def well_known_binary(points: Floats, is_polygon: bool = False, is_point: bool = False) -> bytes:
    """Little-endian. With neither flag, it is a line."""
    counts = (3, 1, len(points)) if is_polygon else (1,) if is_point else (2, len(points))
    return struct.pack(f"<B{len(counts)}I", 1, *counts) + points.astype("<f8").tobytes()
