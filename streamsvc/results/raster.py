"""Window rows spread over a regular grid, as dispersion models want their sources."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats, to_wgs84
from streamsvc.network.network import Network
from streamsvc.results.totals import COVERED, Numbers, amounts_in, summed
from streamsvc.results.windows import unrolled
from streamsvc_drivers.frame import from_numpy

MOST_PIECES = 20_000_000
_LEAST_LEG_M = 1e-9  # a segment without extent still lies in a cell


class Raster:
    """Square cells on the network's own plane, with corners at whole multiples of their side.

    A segment's amounts go to the cells in proportion to its length in each. Those of a segment without a
    line go to one last cell that has no place.
    """

    def __init__(self, network: Network, side_m: float) -> None:
        self.side_m, self.projection = side_m, network.projection
        self._names = network.segments["segment"]
        segments, squares, lengths = _pieces(network, side_m)
        squares, cells = np.unique(squares, axis=0, return_inverse=True)
        self._centres_m = np.vstack([(squares + 0.5) * side_m, [np.nan, np.nan]])
        unplaced = np.setdiff1d(np.arange(len(network) + 1), segments)
        keys = np.append(segments, unplaced) * len(self._centres_m)
        keys += np.append(cells, np.full(len(unplaced), len(squares)))
        keys, inverse = np.unique(keys, return_inverse=True)
        in_cell_m = np.bincount(inverse, np.append(lengths, np.ones(len(unplaced))))
        segments, self._cells = np.divmod(keys, len(self._centres_m))
        self._shares = in_cell_m / np.bincount(segments, in_cell_m)[segments]
        self._first = np.searchsorted(segments, np.arange(len(network) + 2))

    def spread(self, rows: pa.Table) -> pa.Table:
        """A row for each window and cell with traffic, with the cell's centre instead of a segment."""
        segments = pc.index_in(rows["segment"], self._names).fill_null(len(self._names)).to_numpy()
        owners, rank = unrolled(np.diff(self._first)[segments])
        pieces = self._first[segments][owners] + rank
        parts = rows.drop_columns("segment").take(from_numpy(owners))
        shares = [name for name in rows.column_names if name.endswith(f"_{COVERED}")]  # of a cross-check
        parts = _scaled(parts, shares, pc.multiply, parts["vehicle_s"])
        parts = _scaled(parts, amounts_in(parts), pc.multiply, from_numpy(self._shares[pieces]))
        parts = parts.append_column("cell", from_numpy(self._cells[pieces]))
        sums = summed(
            parts, [key for key in ("begin_s", "end_s", "cell", "category") if key in parts.schema.names]
        )
        sums = _scaled(sums, shares, pc.divide, sums["vehicle_s"])
        rest = {name: sums[name] for name in rows.column_names if name != "segment"}
        return pa.table(self._places(sums["cell"].to_numpy()) | rest)

    def _places(self, cells: Numbers) -> dict[str, pa.Array]:
        x_m, y_m = self._centres_m[cells].T
        unplaced = np.isnan(x_m)
        places = {"x_m": x_m, "y_m": y_m}
        if self.projection:
            degrees = np.zeros((2, len(cells)))
            degrees[:, ~unplaced] = to_wgs84(self.projection, x_m[~unplaced], y_m[~unplaced])
            places["lon"], places["lat"] = degrees.round(7)
        return {name: from_numpy(values, unplaced) for name, values in places.items()}


def _scaled(table: pa.Table, names: list[str], operation: Callable[..., pa.Array], by: pa.Array) -> pa.Table:
    for name in names:
        table = table.set_column(table.column_names.index(name), name, operation(table[name], by))
    return table


def _pieces(network: Network, side_m: float) -> tuple[Numbers, Numbers, Floats]:
    """The lines cut at the grid's: each piece's segment, its cell's column and row, and its length."""
    first, x_m = network.lists("x_m")
    points = np.column_stack([x_m, network.lists("y_m")[1]]) / side_m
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
