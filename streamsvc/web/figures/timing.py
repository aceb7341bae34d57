"""The time that figures are taken over: like periods for two runs, and what sparse samples can tell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.pipeline.screening import LONG_S
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.web.api import Period, extent_of

# One step more or less moves a figure of fewer steps by over 5 %. Our assumption.
ENOUGH_STEPS = 20
_JITTER = 1e-3  # of a step


class Extent(NamedTuple):
    """The time that can be asked about."""

    begin_s: float
    end_s: float
    step_s: float
    unlike: bool  # a run has traffic at a time that the other does not cover
    apart: bool  # the runs share no step
    whole: bool  # each is taken over its own time


def extent_for(store: Reader, runs: Sequence[StoredRun], whole: bool) -> Extent:
    """All of one run, and of two the steps that both cover."""
    periods = [extent_of(store, run) for run in runs]
    for run, period in zip(runs, periods, strict=True):
        if period.first >= period.stop:
            raise StreamsvcError(f"the run {run.name!r} has no results yet")
    step_us = math.lcm(*(period.pane_us for period in periods))
    begin_us = min(period.first * period.pane_us for period in periods) // step_us * step_us
    end_us = -(-max(period.stop * period.pane_us for period in periods) // step_us) * step_us
    first_us, last_us = begin_us, end_us
    if len(runs) > 1:
        begins_us, ends_us = zip(*map(_covered_us, runs, periods), strict=True)
        # A step in which one run begins or ends is alike only if the other does so at the same moment.
        if len(set(begins_us)) > 1:
            first_us = max(begin_us, -(-max(begins_us) // step_us) * step_us)
        if len(set(ends_us)) > 1 or any(run.status.state == "live" for run in runs):
            last_us = min(end_us, min(ends_us) // step_us * step_us)
    unlike, apart = (first_us, last_us) != (begin_us, end_us), first_us >= last_us
    if whole := apart or (whole and unlike):
        first_us, last_us = begin_us, end_us
    return Extent(first_us / 1e6, last_us / 1e6, step_us / 1e6, unlike, apart, whole)


def _covered_us(run: StoredRun, traffic: Period) -> tuple[int, int]:
    """The time of which the store can tell whether there was traffic."""
    begin_s, end_s = run.status.span.bounds_s()
    if math.isinf(begin_s):
        return traffic.first * traffic.pane_us, traffic.stop * traffic.pane_us
    return round(max(begin_s, run.kept_from_s) * 1e6), round(min(end_s, run.complete_until_s) * 1e6)


class Time(NamedTuple):
    """What a period's sums are divided by. Each is one number, or one for each row."""

    hours: Floats
    sampled_s: Floats  # the time that one vehicle's steps in the period can cover
    least_vehicle_s: float = 0.0  # less cannot tell a number of vehicles


class Sampling(NamedTuple):
    """A step counts in the period in which it ends, so a long one brings time from before the period."""

    step_s: float
    beat_from_s: float | None  # the first instant, if all vehicles report together at a steady step

    @classmethod
    def of(cls, run: StoredRun) -> "Sampling":
        status, span = run.status, run.status.span
        samples = status.samples.get("accepted") or math.inf
        mean_s = (status.totals.by_quantity.get("vehicle_s") or 0) / samples
        last_step_s = span.last_s - span.last_but_one_s
        # The mean is a little less than the step, since a trip's first sample closes none.
        is_usual = 0 < last_step_s / 2 <= mean_s <= last_step_s * (1 + _JITTER)
        if is_usual and _is_whole((span.last_s - span.first_s) / last_step_s):
            return cls(last_step_s, span.first_s)
        return cls(mean_s, None)

    @property
    def is_sparse(self) -> bool:
        return self.step_s > LONG_S

    def time_of(self, begins_s: ArrayLike, ends_s: ArrayLike, pane_s: float) -> Time:
        """Between these data times."""
        length_s = np.subtract(ends_s, begins_s)
        if self.beat_from_s is None:
            return Time(length_s / 3600, length_s, ENOUGH_STEPS * self.step_s if self.is_sparse else 0)
        if _is_whole(pane_s / self.step_s):
            return Time(length_s / 3600, length_s)
        beats = (np.array([begins_s, ends_s]) - self.beat_from_s) / self.step_s
        first, stop = np.ceil(beats - _JITTER).clip(1)
        return Time(length_s / 3600, (stop - first) * self.step_s)


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < _JITTER
