"""A dossier as layers for a GIS."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.compare import tables
from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.dossier import Dossier
from streamsvc.analysis.compare.geopackage import LOCAL_PLANE, WGS84, Layer
from streamsvc.analysis.compare.paired import ratio
from streamsvc.analysis.compare.sides import Road, Side, Zones, road_in, roads_of
from streamsvc.analysis.compare.tables import numbers
from streamsvc.network.earth import Floats, cell_outline, to_wgs84
from streamsvc.network.network import Network
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.lines import Lines, piece_lines
from streamsvc.results.totals import COVERED
from streamsvc_models.quantities import quantity_of


def lines_in(network: Network, projection: str = "") -> dict[str, Floats]:
    """In degrees if their projection is given."""
    lines = zip(roads_of(network), _split(Lines.of(network), projection), strict=True)
    return {name: line for name, line in lines if line is not None}


def _split(lines: Lines, projection: str) -> list[Floats | None]:
    points = np.column_stack(to_wgs84(projection, *lines.points_m.T)) if projection else lines.points_m
    return [line if len(line) > 1 else None for line in np.split(points, lines.first[1:-1])]


def layers(dossier: Dossier) -> Iterator[Layer]:
    for case in dossier.cases:
        for side in case.sides:
            yield segment_layer(
                case.titled(f"emissions {side.name}"), side.segments.keys, _emissions(side), [side]
            )
            if side.network and side.pieces.keys:
                yield _pieces(case.titled(f"pieces {side.name}"), side, side.network)
        for each in case.comparisons:
            name = case.titled(f"changes {each.variant.name}")
            yield segment_layer(name, each.segments.keys, _changes(each), each.sides)
    network = pa.concat_tables(rows.filter(pc.equal(rows["segment"], "")) for rows in tables.changes(dossier))
    plain = (
        Layer("network", network.drop_columns("segment")),
        Layer("zones", pa.concat_tables(tables.zones(dossier))),
        Layer("routes", pa.concat_tables(tables.routes(dossier))),
    )
    yield from (layer for layer in plain if len(layer.rows))


def _places(segments: Sequence[str], known: dict[str, Road], zones: Zones) -> dict[str, pa.Array]:
    roads = [road_in(known, name) for name in segments]
    return {
        "segment": pa.array(segments),
        "street": pa.array([road.street for road in roads]),
        "junction": pa.array([road.is_junction for road in roads]),
        "length_m": numbers(np.array([road.length_m for road in roads])),
        "zone": pa.array([", ".join(zone for zone in zones if name in zones[zone]) for name in segments]),
    }


def _amounts(side: Side, values: dict[str, Floats], km_h: Floats) -> dict[str, pa.Array]:
    columns: dict[str, pa.Array] = {}
    for amount in side.quantities:
        mean = values[amount].mean(axis=1)
        columns |= {amount: numbers(mean), f"{amount}_km_h": numbers(ratio(mean, km_h))}
    return columns | {name: numbers(values[name].mean(axis=1)) for name in (*TRAFFIC, COVERED)}


def _emissions(side: Side) -> dict[str, pa.Array]:
    segments, values = side.segments
    return _places(segments, roads_of(side.network), side.zones) | _amounts(side, values, side.km_h(segments))


def _pieces(name: str, side: Side, network: Network) -> Layer:
    segments, from_m, to_m = zip(*side.pieces.keys, strict=True)
    places = _places(segments, roads_of(network), side.zones) | {"from_m": from_m, "to_m": to_m}
    rows = pa.table(
        places | _amounts(side, side.pieces.values, np.subtract(to_m, from_m) / 1000 * side.hours)
    )
    lines, of_row = piece_lines(network, rows)
    shapes = _split(lines, network.projection)
    return Layer(name, rows, [shapes[each] for each in of_row], WGS84 if network.projection else LOCAL_PLANE)


def _changes(comparison: Comparison) -> dict[str, pa.Array]:
    columns = _places(comparison.segments.keys, comparison.roads, comparison.zone_segments)
    for amount in comparison.quantities:
        paired = comparison.street_changes(amount)
        column = f"{amount}_km_h" if comparison.has_lengths else amount
        means = {"baseline": paired.before, "variant": paired.after, "difference": paired.differences}
        columns |= {f"{name}_{column}": numbers(values.mean(axis=1)) for name, values in means.items()}
        name = quantity_of(amount).name
        columns |= {f"{name}_{figure}": values for figure, values in tables.verdicts(paired).items()}
    return columns


def segment_layer(
    name: str, segments: Sequence[str], columns: dict[str, pa.Array], sides: Sequence[Side]
) -> Layer:
    """In degrees if the last side's network is placed on the earth, and otherwise on its own plane."""
    networks = [side.network for side in sides if side.network]
    if not networks:
        rings = [np.array(ring) if ring else None for ring in map(cell_outline, segments)]
        return Layer(name, pa.table(columns), rings, has_polygons=True)
    is_placed = bool(networks[-1].projection)
    lines: dict[str, Floats] = {}
    for network in (each for each in networks if bool(each.projection) == is_placed):
        lines |= lines_in(network, network.projection)
    return Layer(name, pa.table(columns), list(map(lines.get, segments)), WGS84 if is_placed else LOCAL_PLANE)
