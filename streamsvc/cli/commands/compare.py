"""`streamsvc compare`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument

from streamsvc.cli import console
from streamsvc.cli.options import DEFAULT_STORE, StoreFolder, option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting

MAPPED = ("nox_g", "co2_g")


def compare(
    baseline: Annotated[str, Argument(metavar="BASELINE", help="A file of window rows, or a stored run.")],
    scenario: Annotated[str, Argument(metavar="SCENARIO", help="The same.")],
    output: Annotated[Path | None, output_option("The report, as one HTML file.")] = None,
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
    from streamsvc.analysis.compare.changes import Comparison, Scope, open_source
    from streamsvc.analysis.compare.report import write_report
    from streamsvc.network.files import read_network

    if output and output.suffix.lower() not in (".html", ".htm"):
        raise StreamsvcError(f"{output}: the report is HTML, so its name must end in .html")
    refuse_overwriting([output], [baseline, scenario, network])
    scope = Scope(begin_s, end_s, segments or ())
    with ExitStack() as stack:
        sources = [open_source(name, data, stack) for name in (baseline, scenario)]
        comparison = Comparison(sources, scope, read_network(network) if network else None)
    if unknown := [name for name in quantities or () if name not in comparison.quantities]:
        raise StreamsvcError(
            f"--quantity {unknown[0]} is not in both; they share {', '.join(comparison.quantities)}"
        )
    if output:
        mapped = quantities or [name for name in MAPPED if name in comparison.quantities]
        write_report(output, comparison, scope, mapped)
    print(console.printable(comparison.text()))
