"""The files that are handed over."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pyarrow as pa

from streamsvc.analysis.compare import tables
from streamsvc.analysis.compare.dossier import Dossier
from streamsvc.analysis.compare.geopackage import write_geopackage
from streamsvc.analysis.compare.layers import layers
from streamsvc.analysis.compare.report import write_report
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT
from streamsvc.results.tables import FORMATS, table_writer

Writer = Callable[[Path, Dossier], None]


def _write_table(rows: Callable[[Dossier], Iterable[pa.Table]], path: Path, dossier: Dossier) -> None:
    with table_writer(path) as write:
        for table in rows(dossier):
            write(table)


def _write_layers(path: Path, dossier: Dossier) -> None:
    write_geopackage(path, layers(dossier))


FILES: dict[str, Writer] = {
    "changes.csv": partial(_write_table, tables.changes),
    "zones.csv": partial(_write_table, tables.zones),
    "routes.csv": partial(_write_table, tables.routes),
    "totals.csv": partial(_write_table, tables.totals),
    "report.html": write_report,
    "layers.gpkg": _write_layers,
}
_BY_EXTENSION = {".html": write_report, ".htm": write_report, ".gpkg": _write_layers} | dict.fromkeys(
    FORMATS, FILES["changes.csv"]
)


def writers(output: Path) -> dict[Path, Writer]:
    """The extension names the form. A name without one is a folder, for all of them."""
    if output.is_dir() or not (output.suffix or output == STANDARD_OUTPUT):
        return {output / name: write for name, write in FILES.items()}
    for extension, write in _BY_EXTENSION.items():
        if output.name.lower().endswith(extension):
            return {output: write}
    raise StreamsvcError(
        f"{output}: the name must end in .html for the report, .gpkg for layers or one of "
        f"{', '.join(FORMATS)} for the changes, or have no extension for a folder with all of them"
    )


def write_folder(folder: Path, dossier: Dossier) -> None:
    for name, write in FILES.items():
        write(folder / name, dossier)
