"""Many files as one result. Each has its own vehicles, and may be worked on by another machine."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamsvc.analysis.offline import Outcome, Sinks, process
from streamsvc.cluster import dask_client, reaching
from streamsvc.errors import SettingsError
from streamsvc.network.files import read_network
from streamsvc.pipeline.panes import Grid
from streamsvc.results.windows import WindowAssembler, with_data_times
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver
from streamsvc_models.fleet.mix import Fleet

Opening = Callable[[Any], Driver]  # of a table, or of a text that names a source


@dataclass
class Part:
    subtotals: pa.Table
    outcome: Outcome
    network: Path | None


def _part(source: object, opening: Opening, settings: Settings, fleet: Fleet | None) -> Part:
    driver, subtotals = opening(source), list[pa.Table]()
    outcome = process(driver, settings, Sinks(subtotals=subtotals.append, counts_draws=True), fleet)
    outcome.network = None  # each part would hold a copy
    return Part(pa.concat_tables(subtotals), outcome, driver.network)


def _parts(
    sources: Sequence[object],
    opening: Opening,
    settings: Settings,
    scheduler: str | None,
    fleet: Fleet | None,
) -> Iterator[Part]:
    if not scheduler:
        yield from (_part(source, opening, settings, fleet) for source in sources)
        return
    paths = [str(Path(source).resolve()) for source in sources if isinstance(source, str)]
    if len(paths) < len(sources):
        raise SettingsError("--scheduler takes files, which its workers read; save the tables first")
    work = partial(_part, opening=opening, settings=settings.with_absolute_paths(), fleet=fleet)
    with reaching(scheduler):
        client = dask_client(scheduler)
    with client:
        tasks = client.map(work, paths, pure=False)
        while tasks:
            yield tasks.pop(0).result()


def process_all(
    sources: Sequence[object],
    opening: Opening,
    settings: Settings,
    sinks: Sinks,
    scheduler: str | None,
    fleet: Fleet | None,
) -> Outcome:
    parts = list(_parts(sources, opening, settings, scheduler, fleet))
    subtotals = pa.concat_tables(part.subtotals for part in parts)
    network_file = settings.network or parts[0].network
    outcome = Outcome(network=read_network(network_file) if network_file else None)
    if sinks.network:
        sinks.network(outcome.network)
    if sinks.subtotals:
        sinks.subtotals(subtotals)
    for part in parts:
        outcome.add(part.outcome)
    if sinks.windows:
        assembler = WindowAssembler(Grid.of(settings.window_s, settings.every_s), sinks.by_category)
        sinks.windows(with_data_times(assembler.close(subtotals, math.inf), outcome.span))
    return outcome
