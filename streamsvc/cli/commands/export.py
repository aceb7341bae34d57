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
    by_segment: Annotated[
        bool, option("--by-segment", "", "Add up lanes, pieces, fuels and stages.")
    ] = False,
    cell_m: GridCell = None,
) -> None:
    from streamsvc.results.window_files import WindowWriter
    from streamsvc.store.reader import reading

    with WindowWriter(output, cell_m) as writer, reading(data) as store:
        stored = store.run(run)
        network, grid = store.network(stored.id), stored.grid_for(window_s, every_s)
        written = False
        for table in store.windows(stored, grid, by_category=by_category, by_segment=by_segment):
            with store.paused():  # the output may be a slow pipe
                if not written:
                    writer.begin(network)
                writer.write(table)
            written = True
            now = store.find(run)
            if not now or (now.id, now.settings.get("uid")) != (stored.id, stored.settings.get("uid")):
                raise StreamsvcError(f"the run {run!r} was deleted during the export")
            if round(now.kept_from_s - table["begin_s"][-1].as_py(), 6) > grid.every_us / 1e6:
                raise StreamsvcError(f"retention deleted windows of the run {run!r} during the export")
        if not written:
            raise StreamsvcError(f"the run {run!r} has no closed windows yet")
