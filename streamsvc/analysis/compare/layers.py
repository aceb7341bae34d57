"""A dossier as layers for a GIS."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.compare import tables
from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.dossier import Dossier
from streamsvc.analysis.compare.geopackage import LOCAL_PLANE, WGS84, Layer
from streamsvc.analysis.compare.sides import Road, Side, Zones, roads_of
from streamsvc.analysis.compare.tables import numbers
from streamsvc.network.earth import Floats, cell_outline
from streamsvc.network.network import Network
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.totals import COVERED
from streamsvc_models.quantities import quantity_of


def lines_in(network: Network, in_degrees: bool = False) -> dict[str, Floats]:
    first, x_m = network.lists("x_m")
    coordinates = network.lines_wgs84()[1:] if in_degrees else (x_m, network.lists("y_m")[1])
    lines = zip(roads_of(network), np.split(np.column_stack(coordinates), first[1:-1]), strict=True)
    return {name: line for name, line in lines if len(line) > 1}


def layers(dossier: Dossier) -> Iterator[Layer]:
    for case in dossier.cases:
        for side in case.sides:
            yield _layer(case.titled(f"emissions {side.name}"), side.segments.keys, _emissions(side), [side])
        for each in case.comparisons:
            name = case.titled(f"changes {each.variant.name}")
            yield _layer(name, each.segments.keys, _changes(each), each.sides)
    network = pa.concat_tables(rows.filter(pc.equal(rows["segment"], "")) for rows in tables.changes(dossier))
    plain = (
        Layer("network", network.drop_columns("segment")),
        Layer("zones", pa.concat_tables(tables.zones(dossier))),
    )
    yield from (layer for layer in plain if len(layer.rows))


def _places(segments: Sequence[str], known: dict[str, Road], zones: Zones) -> dict[str, pa.Array]:
    roads = [known.get(name, Road()) for name in segments]
    return {
        "segment": pa.array(segments),
        "street": pa.array([road.street for road in roads]),
        "junction": pa.array([road.is_junction for road in roads]),
        "length_m": numbers(np.array([road.length_m for road in roads])),
        "zone": pa.array([", ".join(zone for zone in zones if name in zones[zone]) for name in segments]),
    }


def _emissions(side: Side) -> dict[str, pa.Array]:
    segments, values = side.segments
    columns, km_h = _places(segments, roads_of(side.network), side.zones), side.km_h(segments)
    for amount in side.quantities:
        mean = values[amount].mean(axis=1)
        columns |= {amount: numbers(mean), f"{amount}_km_h": numbers(mean / km_h)}
    return columns | {name: numbers(values[name].mean(axis=1)) for name in (*TRAFFIC, COVERED)}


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


def _layer(name: str, segments: Sequence[str], columns: dict[str, pa.Array], sides: Sequence[Side]) -> Layer:
    """In degrees if the last side's network is placed on the earth, and otherwise on its own plane."""
    networks = [side.network for side in sides if side.network]
    if not networks:
        rings = [np.array(ring) if ring else None for ring in map(cell_outline, segments)]
        return Layer(name, pa.table(columns), rings, has_polygons=True)
    is_placed = bool(networks[-1].projection)
    lines: dict[str, Floats] = {}
    for network in (each for each in networks if bool(each.projection) == is_placed):
        lines |= lines_in(network, in_degrees=is_placed)
    return Layer(name, pa.table(columns), list(map(lines.get, segments)), WGS84 if is_placed else LOCAL_PLANE)
