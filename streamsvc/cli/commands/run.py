"""`streamsvc run`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsvc.cli import compiling, console, startup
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
    startup.tune_for_one_run()
    from streamsvc.analysis.crosscheck import open_cross_check
    from streamsvc.analysis.offline import Sinks
    from streamsvc.analysis.reports.summary import Summary
    from streamsvc.api.computing import compute
    from streamsvc.results.rates import trip_writer
    from streamsvc.results.tables import table_writer
    from streamsvc.results.window_files import WindowWriter

    sources, reading = with_simulator_arguments(words, reading)
    outputs = [output, per_sample, per_trip]
    if cell_m is not None and not output:
        raise StreamsvcError("--grid shapes the file that -o names; give one")
    startup.prepare_kernels()
    settings = Settings.of(flags)
    compiling.on_other_cores(["pipeline"], settings)
    refuse_overwriting(outputs, [*sources, *settings.paths().values()])
    sinks = Sinks(by_category=by_category, cross_check=open_cross_check(cross_check, cross_check_class))
    with several_outputs() as enter:
        if output:
            writer = enter(WindowWriter(output, cell_m))
            sinks.network, sinks.windows = writer.begin, writer.write
        sinks.steps = enter(trip_writer(per_trip)) if per_trip else None
        sinks.samples = enter(table_writer(per_sample)) if per_sample else None
        done = compute(sources, reading, settings, sinks, scheduler=scheduler, watcher=console.progress)
        found, skipped = done.outcome.diagnostics, done.outcome.skipped
        if not found.accepted:
            causes = [*found.notes, *(f"{count:,} {reason}" for reason, count in skipped.items())]
            raise StreamsvcError(f"{sources[0]} has no usable samples: {'; '.join(causes) or 'it is empty'}")
    print(Summary(done.summary), file=sys.stderr if STANDARD_OUTPUT in outputs else sys.stdout)
