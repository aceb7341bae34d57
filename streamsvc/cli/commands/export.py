"""`streamsvc export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamsvc.cli.options import DEFAULT_STORE, ByCategory, GridCell, StoreFolder, option, output_option
from streamsvc.errors import StreamsvcError


def export(
    run: Annotated[str, Option(metavar="NAME")],
    output: Annotated[Path, output_option()],
    data: StoreFolder = DEFAULT_STORE,
    window_s: Annotated[float | None, option("--window", "SECONDS", "Default: the run's.")] = None,
    every_s: Annotated[
        float | None, option("--every", "SECONDS", "Default: as given to serve, or the window.")
    ] = None,
    by_category: ByCategory = False,
    cell_m: GridCell = None,
) -> None:
    from streamsvc.results.window_files import WindowWriter
    from streamsvc.store.reader import reading

    with reading(data) as store, WindowWriter(output, cell_m) as writer:
        stored = store.run(run)
        writer.begin(store.network(stored.id))
        written = False
        for table in store.windows(stored, stored.grid_for(window_s, every_s), by_category=by_category):
            writer.write(table)
            written = True
        if not written:
            raise StreamsvcError(f"the run {run!r} has no closed windows yet")
