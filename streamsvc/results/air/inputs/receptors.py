"""Receptors from a table or on a grid, placed on the network's plane."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats, from_wgs84, on_earth, to_wgs84
from streamsvc.network.network import Network
from streamsvc.network.own_plane import OwnPlane
from streamsvc.results.air.inputs.columns import Columns, Flags, Quantity
from streamsvc.results.air.inputs.observations import LATITUDE, LONGITUDE
from streamsvc.results.air.inputs.weather import place_of
from streamsvc.results.air.layout import BREATHING_HEIGHT_M, Receptors
from streamsvc.results.windows import unrolled

MOST_RECEPTORS = 50_000
FARTHEST_M = 2000.0  # our assumption: nobody asks about a road's air from farther off
ID_TITLES = ("(receptor_?)?id", "receptor(_?name)?", "name|label|site|station|point|bezeichnung|nom|nombre")
X = Quantity("x_m", -1e8, 1e8, "x|x_?coord(inate)?|point_x|utm_x|east(ing)?|rechtswert|ostwert")
Y = Quantity("y_m", -1e8, 1e8, "y|y_?coord(inate)?|point_y|utm_y|north(ing)?|hochwert|nordwert")
Z = Quantity("z_m", 0, 300, "z|(receptor_)?height(_above_ground)?|höhe|hoehe")

_LONGEST_NAME = 200
_HIGH_M = 15.0
_KEYS = {"id", "name", "lon", "lat", "lon_deg", "lat_deg", "x", "y", "x_m", "y_m", "z", "z_m", "height_m"}


def read_receptors(rows: Path | pa.RecordBatch, network: Network) -> tuple[Receptors, list[str]]:
    return _placed(Columns(rows, "receptors"), network)


def receptors_of(rows: Sequence[Mapping[str, Any]], network: Network) -> tuple[Receptors, list[str]]:
    """From the tables of a TOML file, whose keys are titles."""
    keys = dict.fromkeys(key for row in rows for key, value in row.items() if value is not None)
    if unknown := sorted(set(keys) - _KEYS):
        raise StreamsvcError(
            f"receptors: unknown key '{unknown[0][:60]}'; use id, lon and lat or x_m and y_m, z_m"
        )
    own = {
        "name": "id",
        "lon_deg": "lon",
        "lat_deg": "lat",
        "x": "x_m",
        "y": "y_m",
        "z": "z_m",
        "height_m": "z_m",
    }
    rows = [{own.get(key, key): value for key, value in row.items() if value is not None} for row in rows]
    columns = {own.get(key, key): [row.get(own.get(key, key)) for row in rows] for key in keys}
    return _placed(Columns(columns, "receptors"), network)


def receptor_grid(network: Network, spacing_m: float) -> Receptors:
    """At multiples of the spacing, over the rectangle around the roads."""
    if not 1 <= spacing_m < np.inf:
        raise StreamsvcError(f"a grid's spacing must be at least 1 m, not {spacing_m:g}")
    points_m = _road_points_m(network)
    first, last = (
        np.floor(points_m.min(axis=0) / spacing_m - 0.5),
        np.ceil(points_m.max(axis=0) / spacing_m + 0.5),
    )
    if (count := (last - first + 1).prod()) > MOST_RECEPTORS:
        raise StreamsvcError(
            f"a grid of {spacing_m:g} m has {count:,.0f} points on this network, and {MOST_RECEPTORS:,} "
            f"are the most; take {np.ceil(1.05 * spacing_m * np.sqrt(count / MOST_RECEPTORS)):.0f} m or more"
        )
    column, row = (each.ravel() for each in np.meshgrid(*map(np.arange, (last - first + 1).astype(int))))
    names = [f"grid_{east}_{north}" for east, north in zip(column.tolist(), row.tolist(), strict=True)]
    x_m, y_m = (first[0] + column) * spacing_m, (first[1] + row) * spacing_m
    return Receptors(names, x_m, y_m, np.full(len(names), BREATHING_HEIGHT_M))


def names_of(table: Columns) -> list[str]:
    """Without a column for them, the rows' numbers."""
    if not (heading := table.titled(*ID_TITLES)):
        return [str(row + 1) for row in range(len(table))]
    names = [" ".join(name.split()) for name in table.texts(heading)]
    table.refuse(np.array([not name for name in names]), f"has no {heading.title}")
    is_odd = np.array([len(name) > _LONGEST_NAME or min(name) < " " for name in names])
    table.refuse(is_odd, f"has a name with a control character, or longer than {_LONGEST_NAME}")
    if (commonest := Counter(names).most_common(1)[0])[1] > 1:
        raise table.error(
            f"{commonest[1]} receptors are called '{commonest[0]}'; give each a name of its own"
        )
    return names


def _placed(table: Columns, network: Network) -> tuple[Receptors, list[str]]:
    if len(table) > MOST_RECEPTORS:
        raise table.error(f"it has {len(table):,} receptors, and {MOST_RECEPTORS:,} are the most")
    degrees, metres = _pairs(table, LONGITUDE, LATITUDE), _pairs(table, X, Y)
    has_degrees, has_metres = (~np.isnan(each[:, 0] + each[:, 1]) for each in (degrees, metres))
    if not (has_degrees | has_metres).any():
        raise table.lacks("the columns lon and lat, or x_m and y_m")
    table.refuse(~has_degrees & ~has_metres, "lacks a coordinate, or has one that is no number")
    if Path(table.name).suffix.lower() in (".geojson", ".json") and not on_earth(*degrees.T).any():
        metres, has_metres = np.where(has_metres[:, None], metres, degrees), has_metres | has_degrees
        has_degrees[:] = False  # a GIS has saved it in the layer's projection
    in_degrees = has_degrees & (bool(network.projection) | ~has_metres)
    names, plane = names_of(table), _Plane(network)
    points_m = np.full_like(metres, np.nan)
    if in_degrees.any():
        if not network.projection:
            cause = network.doubt or "the network has no projection"
            raise table.error(f"longitudes and latitudes cannot be placed, since {cause}; give x_m and y_m")
        points_m[in_degrees] = plane.from_degrees(degrees[in_degrees])
    if not in_degrees.all():
        points_m[~in_degrees] = _from_metres(table, plane, metres[~in_degrees])
    for row in np.flatnonzero(is_far := ~plane.is_near(points_m))[:1]:
        given = (degrees if in_degrees[row] else metres)[row]
        others = f", as are {is_far.sum() - 1:,} more" if is_far.sum() > 1 else ""
        raise table.error(
            f"receptor '{names[row]}' at {given[0]:.10g}, {given[1]:.10g} is over {FARTHEST_M / 1000:g} km "
            f"from every road{others}; {_likely_cause(plane, given[None], in_degrees[row])}"
        )
    x_m, y_m = points_m.T.copy()
    z_m = table.required(Z, BREATHING_HEIGHT_M)
    if z_m.min() > _HIGH_M:
        table.note(f"every receptor is over {_HIGH_M:g} m high; z_m counts from the ground, not from the sea")
    return Receptors(names, x_m, y_m, z_m), table.notes


def _pairs(table: Columns, first: Quantity, second: Quantity) -> Floats:
    def values(quantity: Quantity) -> Floats:
        if not (heading := table.find(quantity)):
            return np.full(len(table), np.nan)
        unit = heading.unit if heading.unit and quantity.unit == "m" else quantity.unit
        return table.converted(quantity, heading, table.plain(heading), unit)

    return np.column_stack([values(first), values(second)])


def _road_points_m(network: Network) -> Floats:
    """Along all lines, at most 100 m apart unless that makes millions."""
    (first, x_m), y_m = network.lists("x_m"), network.lists("y_m")[1]
    if not len(x_m):
        raise StreamsvcError("the network's segments have no lines, so no receptor can be placed beside them")
    points_m = np.column_stack([x_m, y_m])
    legs_m = np.diff(points_m, axis=0, append=points_m[-1:])
    legs_m[first[1:] - 1] = 0  # none leads from one segment to the next
    lengths_m = np.hypot(*legs_m.T)
    counts = 1 + (lengths_m // max(100, lengths_m.sum() / 1e6)).astype(int)
    leg, ranks = unrolled(counts)
    return points_m[leg] + (ranks / counts[leg])[:, None] * legs_m[leg]


class _Plane:
    """The ways onto a network's plane. Points are rows of two coordinates."""

    def __init__(self, network: Network) -> None:
        self.network, self._roads = network, KDTree(_road_points_m(network))
        self.from_sumo: Callable[[Floats], Floats] = np.copy
        with suppress(StreamsvcError):
            self.from_sumo = OwnPlane(network).mapped

    def from_degrees(self, degrees: Floats) -> Floats:
        if not self.network.projection:
            return np.full_like(degrees, np.nan)
        points_m = np.column_stack(from_wgs84(self.network.projection, *degrees.T))
        return np.where(on_earth(*degrees.T)[:, None], points_m, np.nan)

    def is_near(self, points_m: Floats) -> Flags:
        bounded = np.clip(np.nan_to_num(points_m, nan=1e12), -1e12, 1e12)
        return np.asarray(self._roads.query(bounded)[0] <= FARTHEST_M)

    def holds(self, metres: Floats) -> bool:
        return bool(self.is_near(metres).all() or self.is_near(self.from_sumo(metres)).all())

    def extent(self) -> str:
        (west, south), (east, north) = self._roads.mins, self._roads.maxes
        place = place_of(self.network)
        where = (
            f", near longitude {place['lon_deg']:.3f} and latitude {place['lat_deg']:.3f}" if place else ""
        )
        return f"x {west:.0f} to {east:.0f} and y {south:.0f} to {north:.0f}{where}"


def _from_metres(table: Columns, plane: _Plane, metres: Floats) -> Floats:
    """SUMO's own coordinates, unless those of the projection put more receptors near the roads."""
    # Near the origin of a plane, degrees would pass for metres.
    is_huddled = on_earth(*metres.T).all() and 0 < np.ptp(metres, axis=0).max() < 0.2
    if is_huddled or any(plane.is_near(plane.from_degrees(each)).any() for each in (metres, metres[:, ::-1])):
        raise table.error("its x and y look like degrees; title the longitude lon and the latitude lat")
    own_m = plane.from_sumo(metres)
    near_own, near_given = plane.is_near(own_m).sum(), plane.is_near(metres).sum()
    if near_given > near_own:
        return metres
    if near_given and (shift_m := np.hypot(*(own_m - metres).T).max()) > 0.5:
        table.note(
            f"took x and y as netedit shows them, which is {shift_m:.0f} m from the network's projection"
        )
    return own_m


def _likely_cause(plane: _Plane, given: Floats, in_degrees: bool) -> str:
    if in_degrees and plane.is_near(plane.from_degrees(given[:, ::-1])).all():
        return "its longitude and latitude seem to be swapped"
    if in_degrees and not on_earth(*given.T).all() and plane.holds(given):
        return "these seem to be metres, so title them x_m and y_m"
    if not in_degrees and plane.holds(given[:, ::-1]):
        return "its x and y seem to be swapped"
    for name, projection in _other_projections(plane.network):
        with suppress(StreamsvcError):
            if plane.is_near(plane.from_degrees(np.column_stack(to_wgs84(projection, *given.T)))).all():
                return f"it seems to be in {name}, which is not the network's projection; give lon and lat"
    return f"check its coordinates and their projection: the roads span {plane.extent()}"


def _other_projections(network: Network) -> Iterator[tuple[str, str]]:
    if place := place_of(network):
        own, south = int((place["lon_deg"] + 180) // 6), " +south" * (place["lat_deg"] < 0)
        for zone in ((own + step) % 60 + 1 for step in (0, -1, 1)):
            yield f"UTM zone {zone}", f"+proj=utm +zone={zone}{south} +datum=WGS84"
        yield "Web Mercator", "EPSG:3857"
