"""The laboratory's tables: files, or tables in memory that stand in for them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from streamsvc.results.air.inputs.columns import as_batch
from streamsvc_drivers.driver import Options
from streamsvc_drivers.files.sheet import Sheet
from streamsvc_drivers.frame import Floats, from_numpy


@dataclass(frozen=True)
class HeldTable:
    """Two with the same cells are the same file."""

    name: str = field(compare=False)  # in messages
    cells: pa.RecordBatch

    def __str__(self) -> str:
        return self.name


TableSource: TypeAlias = Path | HeldTable


def table_source(given: object, name: str) -> TableSource:
    return Path(given) if isinstance(given, str | os.PathLike) else HeldTable(name, as_batch(given, name))


def open_sheet(source: TableSource, options: Options) -> Sheet:
    if isinstance(source, Path):
        return Sheet(source, options)
    return Sheet(Path(source.name), options, source.cells, keeps_blank_rows=False)


def are_the_same(one: TableSource, other: TableSource) -> bool:
    if isinstance(one, Path) and isinstance(other, Path):
        return one.resolve() == other.resolve()
    return one == other


def arrow_table(columns: Mapping[str, Floats]) -> pa.Table:
    """With null for NaN."""
    arrays = [from_numpy(values, np.isnan(values)) for values in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))
