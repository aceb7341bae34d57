"""One source through the pipeline, from start to end."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.crosscheck.comparison import CrossCheck
from streamsvc.errors import StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.pipeline.admission import RESTARTS, STARTS
from streamsvc.pipeline.classes import Classes
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.samples import Evaluated, sample_rows
from streamsvc.results.windows import WindowAssembler
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.frame import FRAME_ROWS, ROW, Frame

Sink = Callable[[pa.Table], object]


@dataclass
class Sinks:
    """Each is called with one table after another. Windows and samples come at least once."""

    network: Callable[[Network | None], object] | None = None  # once, before the others
    steps: Callable[[Evaluated, Classes], object] | None = None
    windows: Sink | None = None
    samples: Sink | None = None
    subtotals: Sink | None = None
    progress: Callable[[int], object] | None = None  # with the number of samples just read
    by_category: bool = False
    cross_check: CrossCheck | None = None


@dataclass
class Diagnostics:
    """What became of a source's rows."""

    accepted: int = 0
    trips: int = 0
    skipped: Counter[str] = field(default_factory=Counter)  # by reason
    events: Counter[str] = field(default_factory=Counter)
    classes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, pipeline: Pipeline, driver: Driver) -> "Diagnostics":
        starts, gaps = pipeline.verdicts[[STARTS, RESTARTS]].tolist()
        skipped, events = (
            driver.skipped + Counter(pipeline.rejections()),
            pipeline.events + Counter(gaps=gaps),
        )
        notes = [*driver.notes, *pipeline.notes]
        return cls(
            pipeline.outcomes()["accepted"], starts + gaps, skipped, events, pipeline.classes.names, notes
        )

    def __add__(self, other: "Diagnostics") -> "Diagnostics":
        both = Diagnostics(*(value + vars(other)[name] for name, value in vars(self).items()))
        both.classes, both.notes = list(dict.fromkeys(both.classes)), list(dict.fromkeys(both.notes))
        return both


def read_ahead(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Read the next frame on another core while this one is worked on."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, frames, None)
        while (frame := coming.result()) is not None:
            coming = reader.submit(next, frames, None)
            yield frame


def _until_interrupted(frames: Iterator[Frame]) -> Iterator[Frame]:
    """A device has no end of its own, so Ctrl-C is its end and what it gave is kept."""
    with suppress(KeyboardInterrupt):
        yield from frames


def process(driver: Driver, settings: Settings, sinks: Sinks) -> Diagnostics:
    with closing(driver.frames()) as frames:
        first = next(frames, None)
        if first is None:
            raise StreamsvcError(f"{driver.source} has no samples")
        network_file = settings.network or driver.network
        network = read_network(network_file) if network_file else None
        if sinks.network:
            sinks.network(network)
        pipeline = Pipeline(settings, network, Grid.of(settings.window_s, settings.every_s))
        pipeline.classes.types = driver.types
        if driver.live:
            _pump(_until_interrupted(chain([first], frames)), driver.name, pipeline, sinks)
        else:
            with closing(read_ahead(chain([first], frames))) as ahead:  # type: ignore[type-var]
                _pump(ahead, driver.name, pipeline, sinks)
    return Diagnostics.of(pipeline, driver)


def _pump(frames: Iterator[Frame], source: str, pipeline: Pipeline, sinks: Sinks) -> None:
    assembler = WindowAssembler(pipeline.grid, sinks.by_category)
    reordered: list[pa.RecordBatch] = []
    if check := sinks.cross_check:
        check.begin(pipeline)

    def close_windows(until_s: float) -> None:
        subtotals = pipeline.take(until_s)
        if sinks.subtotals:
            sinks.subtotals(subtotals)
        rows = assembler.close(subtotals, until_s) if sinks.windows else None
        if check:
            rows = check.close_windows(until_s, rows)
        if sinks.windows:
            sinks.windows(rows)

    held_subtotals = 0
    for frame in frames:
        evaluated = pipeline.push(frame, source)
        if sinks.steps:
            sinks.steps(evaluated, pipeline.classes)
        if check:
            check.add(evaluated.driven)
        if sinks.samples and ROW in frame.schema.names:
            reordered.append(sample_rows(evaluated, pipeline.classes, pipeline.places))
        elif sinks.samples:
            sinks.samples(pa.Table.from_batches([sample_rows(evaluated, pipeline.classes, pipeline.places)]))
        if len(pipeline.subtotals) > held_subtotals * 3 // 2 + FRAME_ROWS:
            close_windows(pipeline.source(source).clock_s - pipeline.settings.allowed_delay_s)
            held_subtotals = len(pipeline.subtotals)
        if sinks.progress:
            sinks.progress(len(frame))
    close_windows(math.inf)
    if check:
        check.finish()
    if reordered and sinks.samples:
        table = pa.Table.from_batches(reordered)
        sinks.samples(table.take(pc.sort_indices(table[ROW])).drop_columns(ROW))
