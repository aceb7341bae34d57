"""`streamsvc study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamsvc.cli import console, startup
from streamsvc.cli.options import option, output_option
from streamsvc.errors import StreamsvcError


def study(
    file: Annotated[Path, Argument(metavar="STUDY.toml", help="The baseline, its variants and the seeds.")],
    output: Annotated[Path, output_option("For the results. The same folder again resumes.", "DIR")],
    workers: Annotated[
        int | None, Option(metavar="N", min=1, help="Runs at a time. Default: one for each core.")
    ] = None,
    scheduler: Annotated[str | None, option("--scheduler", "URL", "A Dask cluster for the runs.")] = None,
    check: Annotated[bool, Option("--check", help="Only check the file, and say what is to do.")] = False,
) -> None:
    from streamsvc.analysis.study.conducting import Study
    from streamsvc.cluster.workers import on_cores, on_dask

    if workers and scheduler:
        raise StreamsvcError("--workers counts this machine's processes; a Dask cluster has its own")
    startup.prepare_kernels()
    planned = Study(file, output)
    console.say(planned.work.text())
    if not check:
        pool = on_dask(scheduler, console.say) if scheduler else on_cores(workers, startup.prepare_kernels)
        print(console.printable(planned.conduct(pool, console.counting).text))
