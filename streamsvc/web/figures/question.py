"""What a request asks about: one run or two, a period, a place, a quantity and its measure."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import Depends, Query

from streamsvc.analysis.compare.sides import differ_in_length
from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.network.network import Network
from streamsvc.results.totals import Numbers
from streamsvc.store import sums
from streamsvc.store.reader import StoredRun
from streamsvc.web.api import Period, Segment, Store, TheRun, extent_of
from streamsvc.web.api import Time as Moment
from streamsvc.web.figures.measures import Measure
from streamsvc.web.figures.timing import Extent, Sampling, Time, extent_for


def _runs(
    store: Store, run: TheRun, base: Annotated[str | None, Query(description="A run to compare with.")] = None
) -> list[StoredRun]:
    return [run] if base is None else [store.run(base), run]


TheRuns = Annotated[list[StoredRun], Depends(_runs)]


def _extent(
    store: Store,
    runs: TheRuns,
    whole: Annotated[bool, Query(description="Take runs of unlike length each over its own time.")] = False,
) -> Extent:
    return extent_for(store, runs, whole)


TheExtent = Annotated[Extent, Depends(_extent)]


class RunPart(NamedTuple):
    """One run's part in a question."""

    run: StoredRun
    network: Network | None  # the other run's, if it has none
    period: Period
    segments: list[str] | None  # None is the whole network

    @property
    def time(self) -> Time:
        return self.time_of(np.array(self.period.first), np.array(self.period.stop))

    def time_of(self, firsts: Numbers, stops: Numbers) -> Time:
        """Of steps from one pane to another."""
        times = self.period.times_of(firsts, stops)
        pane_s = self.period.pane_us / 1e6
        return Sampling.of(self.run).time_of(times["data_begin_s"], times["data_end_s"], pane_s)

    @property
    def roads(self) -> pa.RecordBatch:
        """The place's rows in the network."""
        roads = (self.network or Network.of([])).segments.select(
            ["segment", "junction", "motor_traffic", "length_m"]
        )
        if self.segments is None:
            return roads
        return roads.filter(pc.is_in(roads["segment"], pa.array(self.segments, pa.string())))

    @property
    def length_m(self) -> float:
        """Each direction counts; footways and paths through junctions only if there is nothing else."""
        roads = self.roads
        proper = roads.filter(pc.and_not(roads["motor_traffic"], roads["junction"]))
        return pc.sum((proper or roads)["length_m"]).as_py() or math.nan


class Question:
    """`sides` has the baseline first."""

    def __init__(
        self,
        store: Store,
        runs: TheRuns,
        extent: TheExtent,
        begin_s: Moment = None,
        end_s: Moment = None,
        quantity: Annotated[str, Query(description="Such as `co2_g`.")] = "nox_g",
        measure: Annotated[Measure, Query(description="What the amount is divided by.")] = "total",
        segment: Segment = None,
        street: Annotated[str | None, Query(min_length=1, description="All segments of this name.")] = None,
    ) -> None:
        self.store, self.extent, self.quantity, self.measure = store, extent, quantity, measure
        known = [sums.quantities_of(run) for run in runs]
        self.quantities = [name for name in known[-1] if name in known[0]]
        if quantity not in self.quantities:
            raise StreamsvcError(f"there is no quantity {quantity!r}, only {', '.join(self.quantities)}")
        if segment is not None and street is not None:
            raise StreamsvcError("give a segment or a street, not both")
        self.begin_s, self.end_s = _within(extent, begin_s, end_s)

        own = [store.network(run.id) for run in runs]
        networks = [network or own[0] or own[-1] for network in own]
        self.segments = None if segment is None else [segment]
        if street is not None:  # a segment that either network counts to the street does so for both
            self.segments = sorted({name for each in filter(None, networks) for name in _of(street, each)})
        self.sides = [
            RunPart(run, network, self._period_of(run), self.segments)
            for run, network in zip(runs, networks, strict=True)
        ]

    def _period_of(self, run: StoredRun) -> Period:
        own = extent_of(self.store, run)
        if self.extent.whole:
            return own
        first, stop = (round(time_s * 1e6) // own.pane_us for time_s in (self.begin_s, self.end_s))
        return own._replace(first=first, stop=stop)

    @property
    def times(self) -> dict[str, float]:
        return {"begin_s": self.begin_s, "end_s": self.end_s}

    def sums(self, side: RunPart, quantity: str | None = None) -> sums.Sums:
        return sums.Sums(self.store, side.run, side.period.first, side.period.stop, quantity)

    @cached_property
    def lengths_m(self) -> Floats:
        """The place's on each side. As in `Comparison`, the scenario's holds unless the road was rebuilt."""
        lengths_m = np.array([side.length_m for side in self.sides])
        usual_m = lengths_m[0] if np.isnan(lengths_m[-1]) else lengths_m[-1]
        return np.where(differ_in_length(lengths_m, usual_m), lengths_m, usual_m)


Asked = Annotated[Question, Depends()]


def _of(street: str, network: Network) -> Sequence[str]:
    rows = network.segments
    return rows["segment"].filter(pc.and_not(pc.equal(rows["street"], street), rows["junction"])).to_pylist()


def _within(extent: Extent, begin_s: float | None, end_s: float | None) -> tuple[float, float]:
    """Rounded down to the step, and cut to the extent."""
    step_us = round(extent.step_s * 1e6)

    def rounded(time_s: float | None, default_s: float) -> float:
        return default_s if time_s is None else round(time_s * 1e6) // step_us * step_us / 1e6

    first_s = max(rounded(begin_s, extent.begin_s), extent.begin_s)
    last_s = min(rounded(end_s, extent.end_s), extent.end_s)
    if extent.whole and (first_s, last_s) != (extent.begin_s, extent.end_s):
        raise StreamsvcError("these runs are each taken whole, so give no begin_s or end_s")
    if first_s >= last_s:
        raise StreamsvcError(
            f"the period holds no step of {extent.step_s:g} s with results; "
            f"those are from {extent.begin_s:.15g} to {extent.end_s:.15g} s"
        )
    return first_s, last_s
