"""What comparisons, studies and the air share: window rows come in, and layers and a summary go out."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa

from streamsvc.analysis.compare.geopackage import WGS84, Layer
from streamsvc.analysis.compare.sources import Source, file_source, open_source
from streamsvc.analysis.reports.page import Html, tag
from streamsvc.api.arguments import path_of
from streamsvc.api.figure import Figure
from streamsvc.api.geometry import with_shapes
from streamsvc.api.keywords import FilePath, TableLike
from streamsvc.api.results import fact, network_of, settings_in
from streamsvc.api.store import Store
from streamsvc.errors import SourceError
from streamsvc.results.air.inputs.columns import as_batch

WindowRows: TypeAlias = TableLike | FilePath


def folder_of(store: Store | FilePath) -> Path:
    return store.folder if isinstance(store, Store) else Path(path_of("store", store))


def source_of(rows: WindowRows, name: str, store: Path, stack: ExitStack) -> Source:
    """`name` is for a table. One from `windows` brings its network, its settings and its trust figures."""
    if isinstance(rows, str | os.PathLike):
        return open_source(os.fspath(rows), store, stack)
    if isinstance(rows, Mapping) and all(isinstance(each, str | int | float) for each in rows.values()):
        raise SourceError(f"{name} is a single row; give the window rows as one table, with lists as columns")
    source = file_source(Path(name), as_batch(rows, name))
    return source._replace(network=network_of(rows), settings=settings_in(rows), trust=fact(rows, "trust"))


def as_tables(layers: Iterable[Layer]) -> dict[str, pa.Table]:
    """Those that lie on a map."""
    return {
        each.name: with_shapes(
            each.rows, each.shapes, each.srs_id == WGS84, each.has_polygons, has_points=each.has_points
        )
        for each in layers
        if any(shape is not None for shape in each.shapes)
    }


def in_notebook(text: str, maps: Sequence[Html]) -> Html:
    pictures = (Html(Figure(each)._repr_html_()) for each in maps)
    return tag("div", tag("pre", text, style="white-space:pre-wrap"), *pictures)
