"""`streamsvc compare`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument

from streamsvc.cli import console
from streamsvc.cli.options import DEFAULT_STORE, StoreFolder, option, output_option
from streamsvc.results.files import refuse_overwriting

_SIDE = (
    "A file of window rows, or a stored run. For several seeds, a list with commas or a pattern in quotes."
)
_OUTPUT = "The report (.html), layers (.gpkg), the changes as a table, or a folder for all. May be repeated."


def compare(
    baseline: Annotated[str, Argument(metavar="BASELINE", help=_SIDE)],
    scenario: Annotated[str, Argument(metavar="SCENARIO", help="The same, in the same order of seeds.")],
    outputs: Annotated[list[Path] | None, output_option(_OUTPUT)] = None,
    data: StoreFolder = DEFAULT_STORE,
    network: Annotated[
        Path | None, option("--network", "FILE", "For the map. Default: the runs' own.")
    ] = None,
    quantities: Annotated[
        list[str] | None,
        option("--quantity", "COLUMN", "Gets a map; may be repeated. Default: nox_g, co2_g."),
    ] = None,
    segments: Annotated[
        list[str] | None,
        option("--segment", "ID_OR_STREET", "Only these; may be repeated, and hold * and ?."),
    ] = None,
    begin_s: Annotated[float | None, option("--begin", "SECONDS", "Leave out what is earlier.")] = None,
    end_s: Annotated[float | None, option("--end", "SECONDS", "Leave out what is later.")] = None,
) -> None:
    from streamsvc.analysis.compare.outputs import writers
    from streamsvc.analysis.compare.scope import Scope, compared
    from streamsvc.analysis.compare.sources import names_in, open_source
    from streamsvc.analysis.compare.text import comparison_text
    from streamsvc.network.files import read_network

    files = {path: write for output in outputs or () for path, write in writers(output).items()}
    names = [(side, names_in(side, data)) for side in (baseline, scenario)]
    refuse_overwriting(files, [network, *(name for _, seeds in names for name in seeds)])
    with ExitStack() as stack:
        sides = [(side, [open_source(name, data, stack) for name in seeds]) for side, seeds in names]
        dossier = compared(
            sides, Scope(begin_s, end_s, segments or ()), read_network(network) if network else None
        )
    dossier.want(quantities or ())
    for path, write in files.items():
        write(path, dossier)
    print(console.printable(comparison_text(dossier)))
