"""The one entry. `run`, `serve`, the shards and Python all push frames into it and take subtotals out.

To the core it adds what frames from outside need: time order, doubt of wild times, and late samples.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.network.network import Network
from streamsvc.pipeline.core import Begun, Core, Evaluated
from streamsvc.pipeline.diagnostics import CONTINUES, OUT_OF_ORDER, TOO_LATE, WILD_TIME
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.history import History
from streamsvc.pipeline.keys import Indices, Keys
from streamsvc.pipeline.late_trips import LateTrips
from streamsvc.pipeline.leaps import LeapFilter, carry_on, last_pieces
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.partition import WHOLE, Partition
from streamsvc.pipeline.samples import Floats, Rows
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Fate, Origin, Piece, Source
from streamsvc.pipeline.span import FAR_S, Span
from streamsvc.pipeline.threads import Threads
from streamsvc.settings import SHORTEST_GAP_S, Settings
from streamsvc_drivers.frame import Frame, joined
from streamsvc_models.evaluation.class_table import Emissions
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.runtime.jit import Record

SLICE_ROWS = 1 << 17  # bounds what a frame takes beyond its own size
OVERLAPPING_SLICE_ROWS = 1 << 14  # its steps stay in the cache, which spares the models a quarter
SPLIT_MEAN_SLICE_ROWS = 1 << 14  # each of its steps has rates for dozens of parts
CHUNKS, OVERLAPPING_CHUNKS = 16, 2  # of a slice: the models run one ahead of the adding up, or a whole slice
# Between releases, each of which holds up the models.
RELEASE_ROWS, RELEASE_NEWCOMERS = 1 << 19, 1 << 14
REWIND_NOTE = "a source's clock went back beyond the allowed delay; if it restarted, give it a new run"


def _valid_times_s(samples: FrameSamples, verdicts: Verdicts) -> Floats:
    times_s = samples.numbers("time_s")
    if np.count_nonzero(verdicts):
        times_s = np.where(verdicts == CONTINUES, times_s, np.nan)
        times_s.flags.writeable = False  # like a column, so that kernels are compiled for one type
    return times_s


def _late_rows(verdicts: Verdicts) -> Rows:
    return np.flatnonzero((verdicts == OUT_OF_ORDER) | (verdicts == TOO_LATE))


class Pipeline(Core):
    def __init__(
        self,
        settings: Settings,
        network: Network | None,
        grid: Grid,
        partition: Partition = WHOLE,
        amends: bool = False,
        fleet: Fleet | None = None,
    ) -> None:
        """If it `amends`, a sample counts even after later ones of its vehicle. Observers do not see that."""
        super().__init__(settings, network, grid, fleet)
        self.partition, self.history = partition, History(self)
        self.observers: list[Callable[[Evaluated], object]] = []
        self.late_trips: LateTrips | None = None  # only where no window is ever final
        self._amends = amends
        self._overlaps = False
        self._begun: Begun | None = None
        self._unreleased_rows = self._vehicles_after_release = 0
        self._threads = Threads()
        self.classes.mean_table.spread, self.classes.mean_table.cores = self._threads.map, self._threads.cores

    def overlap_slices(self) -> None:
        """Keep the models running from slice to slice, unless something needs each one's results at once.

        Subtotals and counts then lag by a slice, until `take` or `end`.
        """
        needs_results = self.observers or self._amends or self.meter or self.late_trips
        self._overlaps = not (
            needs_results or self.classes.gives_means
        )  # a new mean changes the rates' width
        self.vehicles.before_moving = self._finish_begun

    def close(self) -> None:
        """End its threads. It takes no frames afterwards."""
        self._threads.close()

    def push(self, frame: Frame, source: Source, keep_order: bool = False, whole_rows: int = 0) -> None:
        """A frame's samples arrive together, so their order does not matter unless `keep_order`.

        `whole_rows` is the size of the frame that this one is a shard's part of.
        """
        samples = FrameSamples(frame) if keep_order else FrameSamples(frame).by_time()
        verdicts = self.screen(samples, source)
        self.history.begin_message(whole_rows or len(frame), source)
        for piece in self._pieces(
            samples.frame, _valid_times_s(samples, verdicts), source, self.sources.clock_s
        ):
            is_whole = piece.frame is samples.frame and piece.stop - piece.start == len(samples)
            if is_whole and piece.fate is Fate.BELIEVED:
                self._enter(samples, verdicts, source)
            else:
                self._enter_piece(piece, source)
        source.span = source.span.with_promises(frame)

    def push_together(self, frame: Frame, numbers: Indices, sizes: Indices) -> None:
        """Like a `push` with `keep_order` for each of these sources, which have `sizes` rows in turn."""
        samples, origin = FrameSamples(frame), Origin(self.sources, np.repeat(numbers, sizes))
        verdicts, bounds = self.screen(samples, origin), np.append(0, np.cumsum(sizes)).astype(np.int32)
        times_s, clock_s = _valid_times_s(samples, verdicts), self.sources.clock_s
        limits_s = float(self.settings.max_gap_s or SHORTEST_GAP_S), float(self.settings.allowed_delay_s)
        is_plain = carry_on(self.sources.rows, numbers, bounds, times_s, clock_s, *limits_s)
        self.history.begin_message(len(frame), origin)
        self.sources.rows["promised_s"][numbers] = -FAR_S
        if is_plain.all():
            return self._enter(samples, verdicts, origin)
        plain = np.flatnonzero(np.repeat(is_plain, sizes))
        frames, origins = [samples.of(plain).frame], [origin.numbers[plain]]
        for number, start, stop in np.c_[numbers, bounds[:-1], bounds[1:]][~is_plain].tolist():
            source = self.sources.by_number[number]
            pieces = self._pieces(frame.slice(start, stop - start), times_s[start:stop], source, clock_s)
            if all(piece.fate is Fate.BELIEVED for piece in pieces):
                frames += [piece.rows() for piece in pieces]
                origins += [source.numbers_of(piece.stop - piece.start) for piece in pieces]
            else:
                for piece in pieces:
                    self._enter_piece(piece, source)
        if any(map(len, frames)):
            samples, origin = FrameSamples(joined(frames)), Origin(self.sources, np.concatenate(origins))
            self._enter(samples, self.screen(samples, origin), origin)

    def end(self, source: Source) -> None:
        for piece in last_pieces(source):
            self._enter_piece(piece, source)
        self._finish_begun()
        source.ended = True

    def retire(self, sources: list[Source]) -> None:
        """End them, and make room for others."""
        for source in sources:
            self.end(source)
            self.sources.retire(source)
        self.history.forget(np.array([source.number for source in sources], np.int32))

    @property
    def span(self) -> Span:
        return self.sources.span

    def take(self, until_s: float = math.inf) -> pa.Table:
        """Remove and return the subtotals of the panes that are over at this time."""
        self._finish_begun()
        return self.subtotals.take(self.grid.panes_before(until_s), self.classes.groups)

    def change_conditions(self, changes: dict[str, Any]) -> None:
        self._finish_begun()
        super().change_conditions(changes)
        self.history.clear()  # earlier steps could no longer be driven again as they were

    def _pieces(self, frame: Frame, times_s: Floats, source: Source, run_clock_s: float) -> list[Piece]:
        leaps = LeapFilter(source, run_clock_s, self.settings)
        pieces = leaps.pieces(frame, times_s)
        if leaps.rewinds and source.rewound:  # old reports beside new ones are no rewind
            self.count(source, events={"clock_rewinds": leaps.rewinds})
            source.note([] if self.late_trips else [REWIND_NOTE])
        return pieces

    def _enter_piece(self, piece: Piece, source: Source) -> None:
        verdicts = self.screen(samples := FrameSamples(piece.rows()), source)
        if piece.fate is Fate.WILD:
            verdicts[verdicts == CONTINUES] = WILD_TIME
        elif piece.fate is Fate.TRUE_START:
            self._forget(source)
        self._enter(samples, verdicts, source)

    def _enter(self, samples: FrameSamples, verdicts: Verdicts, origin: Origin) -> None:
        size = OVERLAPPING_SLICE_ROWS if self._overlaps else SLICE_ROWS
        if self.classes.gives_means and self.settings.group_labels:
            size = SPLIT_MEAN_SLICE_ROWS
        if len(samples) <= size:
            return self._enter_slice(samples, verdicts, origin)
        if self._overlaps:  # a short last slice would leave a core waiting
            size = math.ceil(len(samples) / math.ceil(len(samples) / size))
        for start in range(0, len(samples), size):
            rows = slice(start, start + size)
            self._enter_slice(FrameSamples(samples.frame[rows]), verdicts[rows], origin.of(rows))

    def _enter_slice(self, samples: FrameSamples, verdicts: Verdicts, whole: Origin) -> None:
        # Other shards' samples move the clocks too.
        whole.advance_clocks(samples.numbers("time_s"), verdicts, self.settings.allowed_delay_s)
        ids, origin = whole.ids(samples), whole
        if (own := self.partition.own_rows(ids)) is not None:
            samples, ids, verdicts, origin = samples.of(own), ids[own], verdicts[own], whole.of(own)
        keys = self.keys(ids, origin)
        if self.late_trips:
            self.late_trips.divert(keys, samples.numbers("time_s"), verdicts)
        drive = self.history.drive if self._amends else self.drive
        evaluated = drive(samples, keys, verdicts, origin)
        for observer in self.observers:
            observer(evaluated)
        if self._amends and len(_late_rows(verdicts)):
            self._take_late(samples, keys, verdicts, origin)
        if self.meter:
            self.meter.add_samples(samples, keys, verdicts, origin)
        self._unreleased_rows += len(samples)
        if not (self._overlaps and self._can_release_wait()):
            self.release_vehicles(whole)
            self._unreleased_rows, self._vehicles_after_release = 0, len(self.vehicles)

    def _can_release_wait(self) -> bool:
        """Its moment changes no number while there is room for every vehicle."""
        has_room = len(self.vehicles) + SLICE_ROWS <= self.settings.max_vehicles
        newcomers = len(self.vehicles) - self._vehicles_after_release
        return has_room and self._unreleased_rows < RELEASE_ROWS and newcomers < RELEASE_NEWCOMERS

    def _take_late(self, samples: FrameSamples, keys: Keys, verdicts: Verdicts, origin: Origin) -> None:
        """Into their vehicles' trips where the history reaches, or else as trips of their own."""
        if self.late_trips:
            self.late_trips.drive(samples, keys, verdicts, origin, _late_rows(verdicts), begin=False)
        if len(rows := np.flatnonzero(verdicts == OUT_OF_ORDER)):
            verdicts[rows] = self.history.amend(samples.of(rows), keys[rows], verdicts[rows], origin.of(rows))
        if self.late_trips:
            if len(rows := np.flatnonzero(verdicts == OUT_OF_ORDER)):
                self.late_trips.drive(samples, keys, verdicts, origin, rows, begin=True)
            if len(rows := np.flatnonzero((verdicts == TOO_LATE) & origin.column("rewound"))):
                origin.of(rows).note([REWIND_NOTE])

    def _forget(self, source: Source) -> None:
        """As if the source had sent nothing. Its samples so far have all started trips."""
        tracks = self.vehicles.tracks
        own = tracks["source"] == source.number
        tracks["time_s"][own], tracks["driving"][own] = -math.inf, False
        source.forget_times()
        self.count(source, events={"wild_first_times": 1})
        self.history.forget(source.numbers)

    def _evaluate(self, steps: Record, into: Emissions) -> Iterable[slice]:
        def evaluate(steps: Record, into: Emissions) -> None:
            self.classes.evaluate(steps, self.vehicles, into)

        chunks = OVERLAPPING_CHUNKS if self._overlaps else CHUNKS
        divides = not self.classes.mixes  # a mean divides its leads among the cores instead
        return self._threads.evaluate(evaluate, steps, into, chunks, divides)

    def _add_up(self, begun: Begun) -> None:
        self._finish_begun()
        self._begun = begun
        if not self._overlaps or self._threads.cores == 1:
            self._finish_begun()

    def _finish_begun(self) -> None:
        begun, self._begun = self._begun, None
        if begun:
            super()._add_up(begun)
