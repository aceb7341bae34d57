"""`streamsvc run`."""

import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsvc.cli import console, startup
from streamsvc.cli.cross_check_options import CrossCheckOptions
from streamsvc.cli.model_options import ModelOptions
from streamsvc.cli.options import ByCategory, sources_and_arguments, with_groups
from streamsvc.cli.output_options import GridCell, PerTrip
from streamsvc.cli.reading_options import ReadingOptions
from streamsvc.errors import StreamsvcError


@with_groups
def run(
    words: Annotated[
        list[str],
        Argument(
            metavar="INPUT... [-- SUMO OPTIONS]",
            help="A file, a SUMO scenario, or - for standard input. Several are added up.",
        ),
    ],
    model: ModelOptions,
    reading: ReadingOptions,
    checking: CrossCheckOptions,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Window rows; the extension names the format."),
    ] = None,
    per_sample: Annotated[Path | None, Option(metavar="FILE", help="A row for each input row.")] = None,
    per_trip: PerTrip = None,
    by_category: ByCategory = False,
    cell_m: GridCell = None,
    mass_kg: Annotated[
        float | None, Option(metavar="KG", help="Mass of every vehicle, with its load.")
    ] = None,
    power_kw: Annotated[float | None, Option(metavar="KW", help="Rated power of every vehicle.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="URL", help="Spread the inputs over this Dask cluster.")
    ] = None,
) -> None:
    """Compute the emissions of a file or a simulation, from start to end."""
    from streamsvc.analysis.crosscheck import open_cross_check
    from streamsvc.analysis.offline import Sinks, process
    from streamsvc.cli.cross_check_summary import cross_check_text
    from streamsvc.cli.summary import Summary
    from streamsvc.cluster.files import process_all
    from streamsvc.results.files import STANDARD_OUTPUT, refuse_overwriting
    from streamsvc.results.tables import table_writer
    from streamsvc.results.trips import trip_writer
    from streamsvc.results.window_files import WindowWriter
    from streamsvc.settings import Settings

    sources, simulator_arguments = sources_and_arguments(words)
    as_batch, outputs = len(sources) > 1 or scheduler, [output, per_sample, per_trip]
    if cell_m is not None and not output:
        raise StreamsvcError("--grid shapes the file that -o names; give one")
    if as_batch and (per_sample or per_trip or checking.cross_check):
        raise StreamsvcError("--per-sample, --per-trip and --cross-check take one input, and no --scheduler")
    startup.prepare_kernels()
    settings = Settings.of(vars(model), {"mass_kg": mass_kg, "power_kw": power_kw})
    refuse_overwriting(outputs, [*sources, settings.network, settings.fleet, settings.vehicle_class])
    check, summary = open_cross_check(checking.cross_check, checking.cross_check_class), Summary()
    with ExitStack() as stack:
        sinks = Sinks(subtotals=summary.add, by_category=by_category, cross_check=check)
        if output:
            writer = stack.enter_context(WindowWriter(output, cell_m))
            sinks.network, sinks.windows = writer.begin, writer.write
        sinks.steps = stack.enter_context(trip_writer(per_trip)) if per_trip else None
        sinks.samples = stack.enter_context(table_writer(per_sample)) if per_sample else None
        opening = partial(reading.open, simulator_arguments=simulator_arguments)
        if as_batch:
            diagnostics = process_all(sources, opening, settings, sinks, scheduler)
        else:
            driver = opening(sources[0])
            sinks.progress = stack.enter_context(console.progress(driver))
            diagnostics = process(driver, settings, sinks)
        if not diagnostics.accepted:
            causes = [
                *diagnostics.notes,
                *(f"{count:,} {reason}" for reason, count in diagnostics.skipped.items()),
            ]
            raise StreamsvcError(f"{sources[0]} has no usable samples: {'; '.join(causes) or 'it is empty'}")
    text = console.printable(summary.text(diagnostics) + (cross_check_text(check) if check else ""))
    print(text, file=sys.stderr if STANDARD_OUTPUT in outputs else sys.stdout)
