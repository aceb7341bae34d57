"""Window rows as SUMO's edgeData of the type "emissions", with SUMO's names and units."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any, BinaryIO
from xml.sax.saxutils import quoteattr

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.errors import StreamsvcError
from streamsvc.network.lengths import lengths_m_of
from streamsvc.network.network import Network
from streamsvc.pipeline.places import UNASSIGNED_NAME
from streamsvc.results.tables import Format
from streamsvc_models.quantities import USUAL

# SUMO's schema allows no others, and SUMO writes them in this order. It counts in mg and Wh.
_ATTRIBUTES = ("CO", "CO2", "HC", "PMx", "NOx", "fuel", "electricity")
_COLUMNS = {each.column: name for name in _ATTRIBUTES for each in USUAL if each.sumo_name == name}
_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<meandata xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    'xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/meandata_file.xsd">\n'
)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class EdgeData(Format):
    """A table must hold whole windows. With categories, each has intervals of its own, named after it."""

    def __init__(self, network: Network | None, file: BinaryIO, schema: pa.Schema) -> None:
        self._file, self._has_edges = file, False
        self._lengths_m = lengths_m_of(network)
        self._keys = [key for key in ("begin_s", "end_s", "category") if key in schema.names]
        file.write(_OPENING.encode())

    def write(self, table: pa.Table) -> None:
        if pc.min(table["end_s"]).as_py() <= 0:
            raise StreamsvcError("edgeData cannot hold times before 0")
        # Rolling windows begin before the run does, which SUMO's schema forbids.
        begins_s = pc.max_element_wise(table["begin_s"], 0.0)
        table = table.set_column(table.column_names.index("begin_s"), "begin_s", begins_s)
        table = table.sort_by([(key, "ascending") for key in self._keys])
        rows = (row for batch in table.to_batches(10_000) for row in batch.to_pylist())
        for (begin_s, end_s, *category), edges in groupby(rows, lambda row: [row[key] for key in self._keys]):
            name = category[0] if category else "streamsvc"
            opening = f'    <interval begin="{begin_s:.3f}" end="{end_s:.3f}" id="{name}">\n'
            self._file.write("".join([opening, *map(self._edge, edges), "    </interval>\n"]).encode())

    def _edge(self, row: dict[str, Any]) -> str:
        values = _values(row, self._lengths_m.get(row["segment"]))
        attributes = " ".join(f'{name}="{value:.10g}"' for name, value in values)
        if row["segment"] == UNASSIGNED_NAME:  # SUMO's programs refuse an edge that they do not know
            return f"        <!-- {UNASSIGNED_NAME} {attributes} -->\n"
        self._has_edges = True
        name = _NOT_IN_XML.sub("\ufffd", row["segment"])
        return f"        <edge id={quoteattr(name)} {attributes}/>\n"

    def check(self) -> None:
        if not self._has_edges:
            raise StreamsvcError("edgeData needs segments, and no sample lies on one")

    def close(self) -> None:
        self._file.write(b"</meandata>\n")


def _values(row: dict[str, Any], length_m: float | None) -> Iterator[tuple[str, float]]:
    amounts = {name: 1000 * row[column] for column, name in _COLUMNS.items() if row[column] is not None}
    yield "sampledSeconds", row["vehicle_s"]
    yield from ((f"{name}_abs", amount) for name, amount in amounts.items())
    if not length_m:
        return
    hours = (row["end_s"] - row["begin_s"]) / 3600
    yield from ((f"{name}_normed", amount / length_m / hours) for name, amount in amounts.items())
    if passages := 1000 * row["distance_km"] / length_m:
        yield "traveltime", row["vehicle_s"] / passages
        yield from ((f"{name}_perVeh", amount / passages) for name, amount in amounts.items())
