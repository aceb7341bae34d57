"""The map's figures as a table or a layer."""

import tempfile
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa

from streamsvc.analysis.compare.geopackage import write_geopackage
from streamsvc.analysis.compare.layers import segment_layer
from streamsvc.analysis.compare.sides import road_in
from streamsvc.analysis.compare.tables import numbers
from streamsvc.pipeline import trust
from streamsvc.results.tables import table_writer
from streamsvc.results.totals import COVERED
from streamsvc.web.figures.question import Question
from streamsvc.web.figures.segments import Segments
from streamsvc_models.quantities import quantity_of

Format = Literal["csv", "gpkg"]
MEDIA_TYPES = {"csv": "text/csv", "gpkg": "application/geopackage+sqlite3"}
_SUFFIXES = {"km_h": "_km_h", "vehicle_km": "_per_vehicle_km", "total": ""}


def column_of(question: Question) -> str:
    """The measured quantity's name, with its unit."""
    return question.quantity + _SUFFIXES[question.measure]


def file_of(question: Question, kind: Format) -> bytes:
    segments = Segments(question)
    columns = _columns(question, segments)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"figures.{kind}")
        if kind == "gpkg":
            name = column_of(question)
            write_geopackage(path, [segment_layer(name, segments.names, columns, segments.sides)])
        else:
            with table_writer(path) as write:
                write(pa.table(columns))
        return path.read_bytes()


def _columns(question: Question, segments: Segments) -> dict[str, pa.Array]:
    """Named as in the layers of `streamsvc compare`."""
    names, found, measured = segments.names, segments.columns, column_of(question)
    roads = [road_in(segments.roads, name) for name in names]
    columns = {
        "segment": pa.array(names, pa.string()),
        "street": pa.array([road.street for road in roads], pa.string()),
        "junction": pa.array([road.is_junction for road in roads], pa.bool_()),
    }
    prefixes = ["baseline_", "variant_"] if len(question.sides) > 1 else [""]
    for prefix, side, traffic in zip(prefixes, question.sides, segments.traffic, strict=True):
        columns[f"{prefix}run"] = pa.array([side.run.name] * len(names), pa.string())
        for bound in ("data_begin_s", "data_end_s"):
            columns[prefix + bound] = numbers(np.full(len(names), side.period.times()[bound]))
        columns[f"{prefix}length_m"] = numbers(np.asarray(traffic.lengths_m))
        columns[f"{prefix}distance_km"] = numbers(traffic.of("distance_km"))
        has_none = np.isnan(traffic.of(question.quantity))
        columns[prefix + COVERED] = numbers(np.where(has_none, 0, traffic.of(COVERED)))
        beyond_limits = " ".join(trust.warnings(side.run.status.tally))
        columns[f"{prefix}trust_warnings"] = pa.repeat(beyond_limits, len(names))
    if len(question.sides) > 1:
        figures = {
            f"baseline_{measured}": found["before"],
            f"variant_{measured}": found["after"],
            f"difference_{measured}": found["value"],
            f"{quantity_of(question.quantity).name}_change_pct": 100 * found["change"],
        }
    else:
        figures = {question.quantity: found["amount"], measured: found["value"]}
        figures |= {name: found[name] for name in ("vehicles", "speed_km_h", "flow_per_h")}
    return columns | {name: numbers(values) for name, values in figures.items()}
