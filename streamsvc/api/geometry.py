"""A result's places as a GeoArrow column, which GeoPandas and other GIS libraries read."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.api.boundary import public, warn
from streamsvc.api.keywords import FilePath, TableLike
from streamsvc.api.results import fact, network_of
from streamsvc.api.sums import as_table
from streamsvc.errors import SourceError
from streamsvc.network.earth import Floats
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.results.lines import segment_numbers
from streamsvc.results.shapes import WGS84, Shapes, well_known_binary
from streamsvc.results.totals import Numbers
from streamsvc_drivers.frame import from_numpy


@public()
def with_geometry(result: TableLike | FilePath, network: FilePath | None = None) -> pa.Table:
    """A result with the shape of each row's place, for `geopandas.GeoDataFrame.from_arrow`.

    Segments and pieces are lines in driving direction. A grid's cells are polygons, and so are the cells
    that positions fall in without a network. They are those of the GeoJSON in docs/reference/results.md.

    Parameters
    ----------
    result
        A table from `windows`, `grid` or a `Store`, or their `totals` by place.
    network
        The network's file. An Arrow table remembers its own, and a data frame or a CSV file does not.
        A grid must be the Arrow table, since only that knows the size of its cells.

    Returns
    -------
    pyarrow.Table
        With a GeoArrow column `geometry`, and on a network with `street` and `length_m`. It is in WGS 84
        (EPSG:4326). If the network has no projection, it is in metres on the network's plane, and has no
        CRS. A row without a place, such as `unassigned`, has null.

    Raises
    ------
    StreamsvcError
        If no row has a place.

    Examples
    --------
    >>> import geopandas, streamsvc
    >>> track = {"time_s": range(5), "speed_km_h": 20, "lat": 48.1371, "lon": 11.5754}
    >>> result = streamsvc.windows(track, vehicle_class="car-petrol-euro6d")
    >>> cells = geopandas.GeoDataFrame.from_arrow(streamsvc.with_geometry(result))
    >>> cells.crs.to_epsg(), cells.total_bounds.round(3)
    (4326, array([11.574, 48.137, 11.575, 48.138]))
    """
    table = as_table(result)
    roads = network_for(table, network)
    shapes = shapes_of(table, roads).in_degrees()
    if roads and "segment" in table.column_names:
        table = with_streets(table, roads)
    return with_shapes(table, shapes.distinct, bool(shapes.projection), shapes.are_polygons, shapes.of_row)


def network_for(table: pa.Table, given: FilePath | None) -> Network | None:
    return read_network(Path(given)) if given else network_of(table)


def shapes_of(table: pa.Table, network: Network | None) -> Shapes:
    """Warns if traffic is missing from them."""
    if "segment" in table.column_names:
        table = table.set_column(table.column_names.index("segment"), "segment", _names(table))
        shapes = Shapes.of_segments(network, table) if network else Shapes.of_geohashes(table)
    elif not {"x_m", "y_m"} <= set(table.column_names):
        raise SourceError('the table has no places; take windows or a grid, or totals by="segment" or "x_m"')
    elif (cell_m := fact(table, "cell_m")) and network:
        shapes = Shapes.of_cells(table, cell_m, network.projection)
    else:
        raise SourceError("only the Arrow table of a grid knows the size of its cells; give that")
    is_drawn = np.array([shape is not None for shape in shapes.distinct], bool)[shapes.of_row]
    if len(table) and not is_drawn.any():
        cause = "the network has none of its segments" if network else "give network=, or positions"
        raise SourceError(f"no row of the table has a place: {cause}")
    if not is_drawn.all():
        warn([_unplaced_note(table, is_drawn)])
    if network and network.doubt:
        warn([network.doubt])
    return shapes


def _names(table: pa.Table) -> pa.ChunkedArray:
    return table["segment"].cast(pa.string())  # pandas reads ids of digits as numbers


def _unplaced_note(table: pa.Table, is_drawn: np.ndarray) -> str:
    note = f"{np.count_nonzero(~is_drawn):,} of {len(table):,} rows have no place on a map"
    if "distance_km" in table.column_names and (all_km := pc.sum(table["distance_km"]).as_py()):
        unplaced_km = pc.sum(table["distance_km"].filter(from_numpy(~is_drawn))).as_py() or 0
        note += f"; they hold {unplaced_km / all_km:.1%} of the distance"
    return note


def with_streets(table: pa.Table, network: Network) -> pa.Table:
    numbers = segment_numbers(network, _names(table))
    roads = network.segments.select(["street", "length_m"]).take(from_numpy(numbers, numbers == len(network)))
    columns = {"street": roads["street"].fill_null(""), "length_m": roads["length_m"]}
    if "from_m" in table.column_names:
        columns["length_m"] = pc.coalesce(pc.subtract(table["to_m"], table["from_m"]), roads["length_m"])
    for name, column in columns.items():
        table = table if name in table.column_names else table.append_column(name, column)
    return table


def with_shapes(
    table: pa.Table,
    shapes: Sequence[Floats | None],
    is_placed: bool,
    has_polygons: bool = False,
    of_row: Numbers | None = None,
    has_points: bool = False,
) -> pa.Table:
    """With the column `geometry`. Placed shapes are in degrees. `of_row` picks among them, if rows share."""
    blobs = [None if each is None else well_known_binary(each, has_polygons, has_points) for each in shapes]
    column = pa.array(blobs, pa.large_binary())
    about = {
        "ARROW:extension:name": "geoarrow.wkb",
        "ARROW:extension:metadata": _crs() if is_placed else "{}",
    }
    column = column if of_row is None else column.take(from_numpy(of_row))
    return table.append_column(pa.field("geometry", column.type, metadata=about), column)


@functools.cache
def _crs() -> str:
    import pyproj

    return json.dumps({"crs": pyproj.CRS(WGS84).to_json_dict()})
