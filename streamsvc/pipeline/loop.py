"""The core as a control loop has it: it starts again, is copied, and sums a single step on request."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from streamsvc.network.network import Network
from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import DUPLICATE, Counts, Diagnostics
from streamsvc.pipeline.keys import grown
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.samples import Samples
from streamsvc.pipeline.screening import Verdicts, verdict_counts
from streamsvc.pipeline.sources import Origin, Source, Sources
from streamsvc.pipeline.tally import Tally
from streamsvc.pipeline.vehicles import TRACK
from streamsvc.settings import Settings
from streamsvc_models.fleet.mix import Fleet

_ALL_TIME = Grid.of(1e12)  # so that the subtotals do not grow with the run
_UNNAMED = "vehicle"
_ACCEPTED = bytes(range(DUPLICATE))  # verdicts
_MOST_UNCOUNTED = 32  # steps


class Stepped(NamedTuple):
    evaluated: Evaluated
    tracks_before: bytes  # newcomers have none


class Loop(Core):
    """It has one source, which gives each instant's samples together."""

    def __init__(self, settings: Settings, network: Network | None, fleet: Fleet | None) -> None:
        super().__init__(settings, network, _ALL_TIME, fleet)
        self.network = network
        self._begin()

    def _begin(self) -> None:
        self.only_source, self._release_s = self.source(_UNNAMED), -math.inf
        self._uncounted: list[tuple[Verdicts, dict[str, int], Tally, int]] = []

    def advance(self, samples: Samples, time_s: float) -> Stepped:
        if time_s > self._release_s:  # first, since it moves the tracks
            self.release_vehicles(self.only_source)
            self._release_s = self.only_source.released_s + self.release_every_s
        tracks_before = self.vehicles.tracks.tobytes()
        return Stepped(self.step(samples, self.only_source), tracks_before)

    def diagnostics(self, source: Source | None = None) -> Diagnostics:
        self._catch_up()
        return super().diagnostics(source)

    def _count_driven(
        self, origin: Origin, verdicts: Verdicts, events: dict[str, int], tally: Tally, lost_mm: int,
        replay_sign: int,
    ) -> None:  # fmt: skip
        """Many steps together cost less. Only a rejected sample is news that cannot wait."""
        self._uncounted.append((verdicts, events, tally, lost_mm))
        if verdicts.tobytes().strip(_ACCEPTED) or len(self._uncounted) >= _MOST_UNCOUNTED:
            self._catch_up()

    def _catch_up(self) -> None:
        if not self._uncounted:
            return
        verdicts, events, tallies, lost_mm = zip(*self._uncounted, strict=True)
        sums, of_modes = Tally.joined(tallies).result(sum(lost_mm), self.positions.has_network)
        self.counts.count(Counts(verdict_counts(np.concatenate(verdicts)), of_modes, sums, 1))
        for each in filter(None, events):
            self.counts.count(Counts((), each, (), 1))
        self._uncounted.clear()

    def subtotals_of(self, stepped: Stepped) -> pa.Table:
        """What one step added to the subtotals."""
        own, driven = copy.copy(self.subtotals), stepped.evaluated.driven
        slot_count = int(driven.steps["slot"].max(initial=-1)) + 1
        own.clear()
        tracks = np.frombuffer(bytearray(stepped.tracks_before), TRACK)
        own.add(driven, grown(tracks, slot_count), self.classes.membership)
        return own.table(self.classes.groups)

    def restarted(self) -> Self:
        """Without vehicles and sums, and under the settings' conditions. It may be this one."""
        if self.classes.mixes and self.classes.has_changed:  # a mean keeps the leads of its first conditions
            return type(self)(self.settings, self.network, self.classes.fleet)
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
        self._catch_up()
        own = (self.settings, self.network, self.subtotals.schema, self.only_source.types)
        constants = (*own, *self.classes.constants(), *self.places.constants())
        return copy.deepcopy(self, {id(each): each for each in constants})
