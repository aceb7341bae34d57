"""One source through the pipeline, from start to end."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from streamsvc.analysis.crosscheck import CrossCheck
from streamsvc.analysis.frame_files import frames_in, written
from streamsvc.errors import SourceError, TrustError
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.pipeline.chance import Chance, Drawn
from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import Diagnostics, Notes, skipped_notes
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.sources import Source
from streamsvc.pipeline.span import Span
from streamsvc.pipeline.zones import Zones
from streamsvc.results.rates import InputOrder, sample_rows
from streamsvc.results.windows import WindowAssembler, panes_in, with_data_times
from streamsvc.settings import Settings
from streamsvc_drivers.ahead import read_ahead
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.frame import FRAME_ROWS, ROW, Frame, from_numpy
from streamsvc_drivers.neighbours import looked_ahead
from streamsvc_models.fleet.mix import Fleet

Sink = Callable[[pa.Table], object]

NO_STEP_NOTE = (
    "no vehicle has two samples, and a first one emits 0, as it has no step behind it; check what tells "
    "them apart, or give one time step after another to streamsvc.Stepper"
)


@dataclass
class Sinks:
    """Each is called with one table after another. Windows and samples come at least once."""

    network: Callable[[Network | None], object] | None = None  # once, before the others
    steps: Callable[[Core, Evaluated], object] | None = None
    windows: Sink | None = None
    samples: Sink | None = None
    subtotals: Sink | None = None
    progress: Callable[[int], object] | None = None  # with the number of samples just read
    by_category: bool = False
    cross_check: CrossCheck | None = None
    counts_draws: bool = False  # for the outcome's `draws`, at a small cost for each sample
    since_s: float | None = None  # windows and subtotals leave out what is earlier, as a warm-up


@dataclass
class Outcome:
    """What became of a source's rows."""

    diagnostics: Diagnostics = field(default_factory=Diagnostics)  # with the reader's notes first
    unread: Counter[str] = field(default_factory=Counter)  # rows that the reader skipped, by reason
    classes: list[str] = field(default_factory=list)
    span: Span = field(default_factory=Span)
    draws: list[Drawn] = field(default_factory=list)
    network: Network | None = None

    @property
    def skipped(self) -> Counter[str]:
        return self.unread + Counter(self.diagnostics.rejections())

    def warnings(self) -> list[str]:
        found = self.diagnostics
        has_no_step = found.samples["starts"] == found.accepted > 0
        return [*found.warnings(), *[NO_STEP_NOTE] * has_no_step, *skipped_notes(self.unread)]

    def refuse_if_unsound(self, strict: bool) -> None:
        found = self.diagnostics
        causes = "; ".join([*found.doubts(), *skipped_notes(self.skipped)])
        if found.misses_all_motion:
            causes = causes or NO_STEP_NOTE
            raise TrustError(f"the vehicles move, but no distance was counted: {causes}")
        if strict and found.is_doubtful:
            raise TrustError(f"--strict: {causes}")

    def add(self, other: "Outcome") -> None:
        self.diagnostics.add(other.diagnostics)
        self.unread += other.unread
        self.draws += other.draws
        self.span = Span.over([self.span, other.span])
        self.classes += [name for name in other.classes if name not in self.classes]


def _until_interrupted(frames: Iterator[Frame]) -> Iterator[Frame]:
    """A device has no end of its own, so Ctrl-C is its end and what it gave is kept."""
    with suppress(KeyboardInterrupt):
        yield from frames


def _numbered(frames: Iterator[Frame]) -> Iterator[Frame]:
    done = 0
    for frame in frames:
        is_numbered = ROW in frame.schema.names
        yield frame if is_numbered else frame.append_column(ROW, from_numpy(done + np.arange(len(frame))))
        done += len(frame)


def process(driver: Driver, settings: Settings, sinks: Sinks, fleet: Fleet | None = None) -> Outcome:
    """`fleet` stands in for the one that the settings name."""
    driver.takes_codes = not sinks.samples  # whose rows pass the texts on
    with ExitStack() as stack:
        read = stack.enter_context(closing(driver.frames()))
        first = next(read, None)
        if first is None:
            raise SourceError(f"{driver.source} has no samples")
        frames = _numbered(chain([first], read)) if sinks.samples else chain([first], read)
        if not driver.live:
            frames = stack.enter_context(read_ahead(looked_ahead(frames)))
        network_file = settings.network or driver.network
        network = read_network(network_file) if network_file else None
        if sinks.network:
            sinks.network(network)
        # A live source cannot be read ahead in, and rows that were passed on cannot be amended.
        amends = driver.live and not (sinks.steps or sinks.samples or sinks.cross_check)
        grid = Grid.of(settings.window_s, settings.every_s)
        grid = replace(grid, pane_us=math.gcd(grid.pane_us, round((sinks.since_s or 0) * 1e6)))
        pipeline = stack.enter_context(closing(Pipeline(settings, network, grid, amends=amends, fleet=fleet)))
        pipeline.classes.chance = chance = Chance() if sinks.counts_draws else None
        source = pipeline.source(driver.name)
        source.types = driver.types
        if driver.live:
            _pump(_until_interrupted(frames), source, pipeline, sinks)
        else:
            if pipeline.zones:
                kept = Path(stack.enter_context(TemporaryDirectory(prefix="streamsvc-"))) / "frames"
                pipeline.zones.foresee(_scouted(frames, kept, source, pipeline, network, sinks))
                frames, sinks = stack.enter_context(closing(frames_in(kept))), replace(sinks, progress=None)
            _pump(frames, source, pipeline, sinks)
            for remark in pipeline.zones.remarks() if pipeline.zones else ():
                pipeline.counts.notes.add(remark)
    outcome = Outcome(Diagnostics(notes=Notes(driver.notes)), +driver.skipped, pipeline.classes.assigned)
    outcome.diagnostics.add(pipeline.diagnostics())
    outcome.span, outcome.draws = pipeline.span, chance.sums() if chance else []
    outcome.network = network
    return outcome


def _scouted(
    frames: Iterator[Frame],
    kept: Path,
    source: Source,
    pipeline: Pipeline,
    network: Network | None,
    sinks: Sinks,
) -> Zones:
    """A first pass finds the trips that enter each zone. The frames are kept for the second."""
    plain = {"cold_share": None, "piece_m": None, "by_lane": False, "extra": (), "mix": "draw"}
    scout = Pipeline(
        pipeline.settings.replaced(**plain), network, pipeline.grid, fleet=pipeline.classes.fleet
    )
    own = scout.source(source.name)
    own.types = source.types
    assert scout.zones
    scout.zones.record_trips()
    with closing(scout), pa.OSFile(str(kept), "wb") as file:
        _pump(written(frames, file), own, scout, Sinks(progress=sinks.progress))
    return scout.zones


def _pump(frames: Iterator[Frame], source: Source, pipeline: Pipeline, sinks: Sinks) -> None:
    assembler = WindowAssembler(pipeline.grid, sinks.by_category)
    if sinks.steps:
        pipeline.observers.append(partial(sinks.steps, pipeline))
    if rates := sinks.samples and InputOrder(sinks.samples):
        pipeline.observers.append(lambda evaluated: rates.add(sample_rows(evaluated, pipeline)))
    if check := sinks.cross_check:
        check.begin(pipeline)
        pipeline.observers.append(lambda evaluated: check.add(evaluated.driven))

    def close_windows(until_s: float) -> None:
        subtotals, span = pipeline.take(until_s), pipeline.span
        if sinks.since_s is not None:
            is_wanted = panes_in(subtotals) >= pipeline.grid.panes_before(sinks.since_s)
            subtotals, span = subtotals.filter(from_numpy(is_wanted)), span._replace(first_s=sinks.since_s)
        if sinks.subtotals:
            sinks.subtotals(subtotals)
        rows = with_data_times(assembler.close(subtotals, until_s), span) if sinks.windows else None
        if check:
            check.totals.add(subtotals)
            rows = check.close_windows(until_s, rows)
        if sinks.windows:
            sinks.windows(rows)

    pipeline.overlap_slices()
    held_subtotals = 0
    for frame in frames:
        pipeline.push(frame, source)
        if len(pipeline.subtotals) > held_subtotals * 3 // 2 + FRAME_ROWS:
            close_windows(source.clock_s - pipeline.settings.allowed_delay_s)
            held_subtotals = len(pipeline.subtotals)
        if sinks.progress:
            sinks.progress(len(frame))
    pipeline.end(source)
    close_windows(math.inf)
    if check:
        check.finish()
    if rates:
        rates.flush()
