"""The core as a control loop has it: it starts again, is copied, and sums a single step on request."""

import copy
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from streamsvc.network.network import Network
from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.keys import grown
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.samples import Samples
from streamsvc.pipeline.sources import Sources
from streamsvc.pipeline.vehicles import TRACK
from streamsvc.settings import Settings
from streamsvc_models.fleet.mix import Fleet

_ALL_TIME = Grid.of(1e12)  # so that the subtotals do not grow with the run
_UNNAMED = "vehicle"


class Stepped(NamedTuple):
    evaluated: Evaluated
    tracks_before: bytes  # newcomers have none


class Loop(Core):
    """It has one source, which gives each instant's samples together."""

    counts_by_source = False

    def __init__(self, settings: Settings, network: Network | None, fleet: Fleet | None) -> None:
        super().__init__(settings, network, _ALL_TIME, fleet)
        self.network, self.only_source = network, self.source(_UNNAMED)

    def advance(self, samples: Samples) -> Stepped:
        self.release_vehicles(self.only_source)  # first, since it moves the tracks
        tracks_before = self.vehicles.tracks.tobytes()
        return Stepped(self.step(samples, self.only_source), tracks_before)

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
        self.only_source = self.source(_UNNAMED)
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
