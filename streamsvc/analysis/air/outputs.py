"""The files that are handed over."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import get_args

import numpy as np
import pyarrow as pa

from streamsvc.analysis.air import tables
from streamsvc.analysis.air.assessment import Assessment
from streamsvc.analysis.air.report import write_report
from streamsvc.analysis.air.request import AirRequest, Exported
from streamsvc.analysis.air.shares import LEVELS
from streamsvc.analysis.air.wording import Assessments
from streamsvc.analysis.compare.geopackage import write_geopackage
from streamsvc.results.air import handover
from streamsvc.results.air.loads import COLUMNS
from streamsvc.results.tables import table_writer

LAYERS, REPORT = "layers.gpkg", "report.html"

Rows = Callable[[Assessment], Iterator[pa.Table]]


def _tables(request: AirRequest) -> dict[str, Rows]:
    return {
        "verdicts.csv": tables.verdicts,
        "means.csv": tables.means,
        f"hourly.{request.hourly_format}": tables.hourly,
        **{f"{level}-shares.csv": partial(tables.shares, level) for level in LEVELS},
        "grid.csv": tables.grid,
    }


def paths(request: AirRequest, folder: Path) -> list[Path]:
    """Those that `write` may replace, apart from the exports."""
    return [folder / name for name in (*_tables(request), LAYERS, REPORT)]


def of_variants(rows: Rows, assessments: Assessments) -> Iterator[pa.Table]:
    """The parts of one table. A study's begin with their variant."""
    for variant, found in assessments.items():
        for table in rows(found):
            yield table.add_column(0, "variant", pa.repeat(variant, len(table))) if variant else table


def write(assessments: Assessments, folder: Path) -> list[Path]:
    """Gives what it wrote. The exports add their notes to the assessments, so a summary comes after it."""
    written = [path for variant, found in assessments.items() for path in _export(variant, found, folder)]
    for name, rows in _tables(next(iter(assessments.values())).prepared.request).items():
        parts = of_variants(rows, assessments)
        if (first := next(parts, None)) is not None:
            with table_writer(folder / name) as write_rows:
                for table in chain([first], parts):
                    write_rows(table)
            written.append(folder / name)
    has_points = any(found.named or found.grid for found in assessments.values())
    written += [folder / LAYERS, folder / REPORT] * has_points
    _note_leftovers(assessments, folder, written)
    if has_points:
        write_geopackage(
            folder / LAYERS, chain.from_iterable(map(tables.layers, *zip(*assessments.items(), strict=True)))
        )
        write_report(folder / REPORT, assessments)
    return written


def _note_leftovers(assessments: Assessments, folder: Path, written: list[Path]) -> None:
    """An earlier run's files would pass for this one's. They are the user's, so they stay."""
    request = next(iter(assessments.values())).prepared.request
    exports = product(("aermod", "gral"), assessments, get_args(Exported))
    known = {*paths(request, folder), *folder.glob("hourly.*"), *(folder.joinpath(*each) for each in exports)}
    if left := sorted(path.relative_to(folder).as_posix() for path in known - {*written} if path.exists()):
        for found in assessments.values():
            found.notes.insert(
                0, f"not from this run, and left in the folder as they were: {', '.join(left)}"
            )


def _export(variant: str, found: Assessment, folder: Path) -> Iterator[Path]:
    prepared, request = found.prepared, found.prepared.request
    for model, pollutant in product(request.export, request.export_pollutants):
        g_s = found.loads.rates[:, :, COLUMNS.index(pollutant)]
        if np.isnan(g_s).all():
            remedy = "; compute them with --extra wear" * pollutant.startswith("pm")
            found.notes.append(f"{pollutant} is not exported, as the emissions lack it{remedy}")
            continue
        rates = handover.Rates(found.loads.places, g_s, found.used, found.weights)
        legs = handover.Legs(prepared.network, request, rates, prepared.hours)
        notes, target = list(legs.notes()), folder / model / variant / pollutant
        if legs.ids:
            if model == "aermod":
                notes += handover.write_aermod(target, legs, prepared.site.receptors)
            else:
                notes += handover.write_gral(target, legs)
            yield target
        found.notes += [note for note in notes if note not in found.notes]
