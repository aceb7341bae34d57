"""The core as a control loop has it: it starts again, is copied, and sums a single step on request."""

import copy
import math
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.network.network import Network
from streamsvc.pipeline.core import Begun, Core, Evaluated
from streamsvc.pipeline.diagnostics import DUPLICATE, Counts, Diagnostics
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.samples import ALL_ROWS, Samples
from streamsvc.pipeline.screening import verdict_counts
from streamsvc.pipeline.sources import Source, Sources
from streamsvc.pipeline.subtotals import Driven
from streamsvc.pipeline.tally import Tally
from streamsvc.pipeline.vehicles import TRACK
from streamsvc.settings import Settings
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.runtime.jit import Record

_ALL_TIME = Grid.of(1e12)  # so that the subtotals do not grow with the run
_UNNAMED = "vehicle"
_ACCEPTED = bytes(range(DUPLICATE))  # verdicts
_FEW_VEHICLES = 500
_MOST_WAITING_ROWS = 8192
_ROWS_OF_A_STEP = 200  # what even an empty one counts for


@dataclass(slots=True, weakref_slot=True)
class Stepped:
    evaluated: Evaluated
    tracks_before: bytes = b""  # from when it is added up


class _Waiting(NamedTuple):
    """Only what the sums need. A step's texts are slow to free once they have left the caches."""

    stepped: weakref.ref[Stepped]
    driven: Driven
    points: Record
    marks: NDArray[np.uint8]
    verdicts: bytes
    lost_mm: int


class Loop(Core):
    """It has one source, which gives each instant's samples together.

    Steps wait to be added up until someone asks, or some dozens have come. That is quicker, since
    the simulator's own step leaves the processor's caches cold.
    """

    def __init__(self, settings: Settings, network: Network | None, fleet: Fleet | None) -> None:
        super().__init__(settings, network, _ALL_TIME, fleet)
        self.network = network
        self._begin()

    def _begin(self) -> None:
        self.only_source, self._release_s = self.source(_UNNAMED), -math.inf
        self._waiting: list[_Waiting] = []
        self._latest: Stepped | None = None
        self._waiting_rows = 0

    def advance(self, samples: Samples, time_s: float) -> Stepped:
        if time_s > self._release_s and self._is_crowded(len(samples)):
            self._finish_begun()  # first, since the tracks move
            self.release_vehicles(self.only_source)
            self._release_s = self.only_source.released_s + self.release_every_s
        self.step(samples, self.only_source)
        verdicts = self._waiting[-1].verdicts
        self._waiting_rows += _ROWS_OF_A_STEP + len(verdicts)
        has_rejected = verdicts.strip(_ACCEPTED)  # which the caller must hear at once
        if has_rejected or self._waiting_rows > _MOST_WAITING_ROWS:
            self._finish_begun()
        stepped, self._latest = self._latest, None
        assert stepped
        return stepped

    def _is_crowded(self, rows: int) -> bool:
        """The moment of a release changes no number while there is room, and it costs several steps."""
        return len(self.vehicles) > min(_FEW_VEHICLES, self.settings.max_vehicles - rows)

    def _add_up(self, begun: Begun) -> None:
        evaluated, _, progress, repaired, events, *_ = begun
        repaired.weigh(evaluated.emissions, ALL_ROWS)
        if events:
            self.counts.count(Counts((), events, (), 1))
        self._latest = Stepped(evaluated)
        needed = evaluated.driven, evaluated.emissions.points, progress.marks, evaluated.verdicts.tobytes()
        self._waiting.append(_Waiting(weakref.ref(self._latest), *needed, progress.lost_mm.item()))

    def _finish_begun(self) -> None:
        if not self._waiting:
            return
        waiting, self._waiting, self._waiting_rows = self._waiting, [], 0
        tracks, tally = self.vehicles.tracks, Tally()
        for each in waiting:
            if kept := each.stepped():
                kept.tracks_before = tracks.tobytes()
            self.subtotals.add(each.driven, tracks, self.classes.membership)
            tally.add(each.driven, each.points, each.marks)
        verdicts = np.frombuffer(bytearray().join(each.verdicts for each in waiting), np.uint8)
        lost_mm = sum(each.lost_mm for each in waiting)
        sums, of_modes = tally.result(lost_mm, self.positions.has_network)
        self.counts.count(Counts(verdict_counts(verdicts), of_modes, sums, 1))

    def diagnostics(self, source: Source | None = None) -> Diagnostics:
        self._finish_begun()
        return super().diagnostics(source)

    def all_subtotals(self) -> pa.Table:
        self._finish_begun()
        return self.subtotals.table(self.classes.groups)

    def subtotals_of(self, stepped: Stepped) -> pa.Table:
        """What one step added to the subtotals."""
        self._finish_begun()
        own = copy.copy(self.subtotals)
        own.clear()
        tracks = np.frombuffer(bytearray(stepped.tracks_before), TRACK)
        own.add(stepped.evaluated.driven, tracks, self.classes.membership)
        return own.table(self.classes.groups)

    def restarted(self) -> Self:
        """Without vehicles and sums, and under the settings' conditions. It may be this one."""
        if self.classes.mixes and self.classes.has_changed:  # a mean keeps the leads of its first conditions
            return type(self)(self.settings, self.network, self.classes.fleet)
        self._finish_begun()  # for the sums of steps that the caller has kept
        self.sources = Sources()
        self._begin()
        for counter in (self.counts.samples, self.counts.events, self.counts.tally):
            counter.clear()
        self.classes.restart()
        self.vehicles.clear()
        self.subtotals.clear()
        return self

    def copy(self) -> Self:
        """It shares only what never changes."""
        own = (self.settings, self.network, self.subtotals.schema, self.only_source.types)
        constants = (*own, *self.classes.constants(), *self.places.constants())
        return copy.deepcopy(self, {id(each): each for each in constants})

    def __getstate__(self) -> dict[str, Any]:
        self._finish_begun()
        return vars(self)
