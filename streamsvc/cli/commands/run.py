"""`streamsvc run`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsvc.cli import console, startup
from streamsvc.cli.options import (
    ByCategory,
    GridCell,
    SettingFlags,
    option,
    output_option,
    with_simulator_arguments,
)
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT, refuse_overwriting, several_outputs
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options

_AGGREGATE_MODELS = (
    "Compare with an aggregate model. Per segment: average-speed, average-speed-1, patterns, "
    "situation:NAME or tunnel. Per trip: kinematic-1, kinematic-2 or cold-start."
)


def run(
    words: Annotated[
        list[str],
        Argument(
            metavar="INPUT... [-- SUMO OPTIONS]",
            help="A file, a SUMO scenario, or - for standard input. Several are added up.",
        ),
    ],
    flags: SettingFlags,
    reading: Options,
    output: Annotated[Path | None, output_option("Window rows; the extension names the format.")] = None,
    per_sample: Annotated[Path | None, Option(metavar="FILE", help="A row for each input row.")] = None,
    per_trip: Annotated[Path | None, Option(metavar="FILE", help="A row of totals for each trip.")] = None,
    by_category: ByCategory = False,
    cell_m: GridCell = None,
    scheduler: Annotated[str | None, option("--scheduler", "URL", "A Dask cluster for the inputs.")] = None,
    cross_check: Annotated[str | None, Option(metavar="MODEL", help=_AGGREGATE_MODELS)] = None,
    cross_check_class: Annotated[
        str | None, Option(metavar="NAME", help="The aggregate model's class for every vehicle.")
    ] = None,
) -> None:
    from streamsvc.analysis.crosscheck import open_cross_check
    from streamsvc.analysis.offline import Sinks, process
    from streamsvc.cli.summary import Summary, cross_check_text
    from streamsvc.cluster.files import process_all
    from streamsvc.results.rates import trip_writer
    from streamsvc.results.tables import table_writer
    from streamsvc.results.window_files import WindowWriter
    from streamsvc_drivers.registry import open_driver

    sources, reading = with_simulator_arguments(words, reading)
    as_batch, outputs = len(sources) > 1 or scheduler, [output, per_sample, per_trip]
    if cell_m is not None and not output:
        raise StreamsvcError("--grid shapes the file that -o names; give one")
    if as_batch and (per_sample or per_trip or cross_check):
        raise StreamsvcError("--per-sample, --per-trip and --cross-check take one input, and no --scheduler")
    startup.prepare_kernels()
    settings = Settings.of(flags)
    refuse_overwriting(outputs, [*sources, *settings.paths().values()])
    check, summary = open_cross_check(cross_check, cross_check_class), Summary(settings)
    with several_outputs() as enter:
        sinks = Sinks(subtotals=summary.add, by_category=by_category, cross_check=check, counts_draws=True)
        if output:
            writer = enter(WindowWriter(output, cell_m))
            sinks.network, sinks.windows = writer.begin, writer.write
        sinks.steps = enter(trip_writer(per_trip)) if per_trip else None
        sinks.samples = enter(table_writer(per_sample)) if per_sample else None
        opening = partial(open_driver, options=reading)
        if as_batch:
            outcome = process_all(sources, opening, settings, sinks, scheduler)
        else:
            driver = opening(sources[0])
            sinks.progress = enter(console.progress(driver))
            outcome = process(driver, settings, sinks)
        if not outcome.diagnostics.accepted:
            causes = [
                *outcome.diagnostics.notes,
                *(f"{count:,} {reason}" for reason, count in outcome.skipped.items()),
            ]
            raise StreamsvcError(f"{sources[0]} has no usable samples: {'; '.join(causes) or 'it is empty'}")
        outcome.refuse_if_unsound(settings.strict)
    text = console.printable(summary.text(outcome) + (cross_check_text(check) if check else ""))
    print(text, file=sys.stderr if STANDARD_OUTPUT in outputs else sys.stdout)
