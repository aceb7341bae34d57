"""`streamsvc export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streamsvc.cli.options import DEFAULT_STORE, ByCategory, GridCell, StoreFolder, option, output_option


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
    from streamsvc.store.export import exported
    from streamsvc.store.reader import reading

    with WindowWriter(output, cell_m) as writer, reading(data) as store:
        stored = store.run(run)
        network, grid = store.network(stored.id), stored.grid_for(window_s, every_s)
        tables = exported(store, stored, grid, by_category=by_category, by_segment=by_segment)
        for number, rows in enumerate(tables):
            if not number:
                writer.begin(network)
            writer.write(rows)
