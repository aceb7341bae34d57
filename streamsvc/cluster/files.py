"""Many files as one result. Each has its own vehicles, and may be worked on by another machine."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa

from streamsvc.analysis.offline import Outcome, Sinks, process
from streamsvc.cluster import dask_client, reaching
from streamsvc.network.files import read_network
from streamsvc.pipeline.panes import Grid
from streamsvc.results.windows import WindowAssembler, with_data_times
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver

Opening = Callable[[str], Driver]


@dataclass
class Part:
    subtotals: pa.Table
    outcome: Outcome
    network: Path | None


def _part(source: str, opening: Opening, settings: Settings) -> Part:
    driver, subtotals = opening(source), list[pa.Table]()
    outcome = process(driver, settings, Sinks(subtotals=subtotals.append, counts_draws=True))
    return Part(pa.concat_tables(subtotals), outcome, driver.network)


def _parts(
    sources: Sequence[str], opening: Opening, settings: Settings, scheduler: str | None
) -> Iterator[Part]:
    if not scheduler:
        yield from (_part(source, opening, settings) for source in sources)
        return
    work = partial(_part, opening=opening, settings=settings.with_absolute_paths())
    with reaching(scheduler):
        client = dask_client(scheduler)
    with client:
        tasks = client.map(work, [str(Path(source).resolve()) for source in sources], pure=False)
        while tasks:
            yield tasks.pop(0).result()


def process_all(
    sources: Sequence[str], opening: Opening, settings: Settings, sinks: Sinks, scheduler: str | None
) -> Outcome:
    parts = list(_parts(sources, opening, settings, scheduler))
    subtotals = pa.concat_tables(part.subtotals for part in parts)
    network_file = settings.network or parts[0].network
    if sinks.network:
        sinks.network(read_network(network_file) if network_file else None)
    if sinks.subtotals:
        sinks.subtotals(subtotals)
    outcome = Outcome()
    for part in parts:
        outcome.add(part.outcome)
    if sinks.windows:
        assembler = WindowAssembler(Grid.of(settings.window_s, settings.every_s), sinks.by_category)
        sinks.windows(with_data_times(assembler.close(subtotals, math.inf), outcome.span))
    return outcome
