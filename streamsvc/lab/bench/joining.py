"""The offset between the clocks of two files of one test, from signals that go together.

A calibration's search for an analyser's lag looks 40 s far, whereas clocks may be years apart. The limits
are our assumptions.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import NamedTable
from streamsvc.lab.tables import HeldTable, TableSource
from streamsvc_models.regulations import Floats, sums
from streamsvc_models.user_files import Section

WEAK, DOUBTFUL = 0.5, 0.7  # correlations: refused, and warned of
NOTED_DRIFT_S, MOST_DRIFT_S = 1.0, 3.0
_SHORTEST_OVERLAP_S = 60
_LONGEST_S = 7 * 86_400
_TREND_S = 31  # slower changes correlate at any offset
_PEAK_S = 15  # a match farther from the best is a rival
_RIVAL = 1.5  # times what the best match leaves unexplained
_DRIFT_SEARCH_S = 30
_LOADS = ("exhaust", "air", "fuel", "co2_g_s", "power", "engine")
_SHARED = ("speed", "engine", "torque", "exhaust", "air", "fuel", "co2_g_s", "co2", "nox", "nox_g_s")

Timed = tuple[Floats, Mapping[str, Floats]]


class Join(Section):
    """A further file of a test. Its path alone will do."""

    log: NamedTable
    offset_s: float | None = Field(None, gt=-1e12, lt=1e12)  # added to its times; by default the best match

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"log": given} if isinstance(given, str | Path | HeldTable) else given


class Joined(NamedTuple):
    log: TableSource
    offset_s: float
    stated: bool
    correlation: float = math.nan
    signals: Sequence[str] = ()  # that were compared: the test's, and this file's
    drift_s: float = math.nan  # by which the offset grows through the test
    warnings: Sequence[str] = ()
    channels: Sequence[str] = ()  # that it gave

    def notes(self) -> list[str]:
        match = (
            f"; correlation {self.correlation:.3f} of {' with '.join(self.signals)}" if self.signals else ""
        )
        offset = f"{'the stated' if self.stated else 'an'} offset of {self.offset_s:+.2f} s"
        return [
            f"{self.log.name} gives {', '.join(self.channels) or 'nothing new'}, at {offset}{match}.",
            *(f"Warning: {self.log.name}: {warning}." for warning in self.warnings),
        ]


class _Series(NamedTuple):
    """The changes in a signal, each second from the first of its file."""

    name: str
    values: Floats


def _series(time_s: Floats, signals: Mapping[str, Floats]) -> dict[str, _Series]:
    time_s, signals = time_s - time_s[0], dict(signals)
    grid_s = np.arange(time_s[-1] + 1)
    if len(grid_s) < _SHORTEST_OVERLAP_S or len(grid_s) > _LONGEST_S:
        return {}
    if np.median(np.diff(time_s)) < 0.9:  # the mean of each second, or noise would decide
        seconds = time_s.round().astype(int)
        with np.errstate(invalid="ignore"):
            for name in signals.keys() & _SHARED:
                known = np.isfinite(signals[name])
                summed = np.bincount(seconds[known], signals[name][known], len(grid_s))
                signals[name] = summed / np.bincount(seconds[known], minlength=len(grid_s))
        # Rows are seldom centred on their second.
        counts = np.bincount(seconds, minlength=len(grid_s))
        time_s = np.where(counts, np.bincount(seconds, time_s, len(grid_s)) / counts.clip(1), grid_s)
    longest_s = sums.longest_step_s(time_s)
    even = {name: sums.sampled(time_s, signals[name], grid_s, longest_s) for name in signals.keys() & _SHARED}
    if "speed" in even:  # per kg, with a car's road load
        m_s = even["speed"] / 3.6
        even["power"] = np.maximum((np.gradient(m_s) + 0.1 + 3e-4 * m_s**2) * m_s, 0)
    if {"engine", "torque"} <= even.keys():
        even["power"] = np.maximum(even["engine"] * even["torque"], 0)
    if {"exhaust", "co2"} <= even.keys():
        even.setdefault("co2_g_s", even["exhaust"] * even["co2"])
    changes = {name: _smoothed(values, 3) - _smoothed(values, _TREND_S) for name, values in even.items()}
    return {
        name: _Series(name, values / spread)
        for name, values in changes.items()
        if (spread := np.sqrt(np.mean(np.nan_to_num(values) ** 2)))
        > 1e-9 * np.abs(np.nan_to_num(even[name])).max()
    }


def _smoothed(values: Floats, width: int) -> Floats:
    known, window = np.isfinite(values), np.hanning(width + 2)[1:-1]
    weights = np.convolve(known, window, "same").clip(1e-9)
    return np.where(known, np.convolve(np.nan_to_num(values), window, "same") / weights, np.nan)


class _Match:
    """The correlation of two series at each shift that leaves half of the shorter one in common."""

    def __init__(self, ours: _Series, theirs: _Series) -> None:
        self.ours, self.theirs = ours, theirs
        self.shifts_s = np.arange(1 - len(theirs.values), len(ours.values))
        size = 1 << len(self.shifts_s).bit_length()

        def summed(first: Floats, second: Floats) -> Floats:
            spectrum = np.fft.rfft(first, size) * np.fft.rfft(second[::-1], size)
            return np.fft.irfft(spectrum, size)[: len(self.shifts_s)]

        x, y = np.nan_to_num(ours.values), np.nan_to_num(theirs.values)
        has_x, has_y = np.isfinite(ours.values) * 1.0, np.isfinite(theirs.values) * 1.0
        least_s = max(_SHORTEST_OVERLAP_S, min(has_x.sum(), has_y.sum()) / 2)
        scales = np.sqrt(summed(x * x, has_y).clip(1) * summed(has_x, y * y).clip(1))
        self.correlations = np.where(summed(has_x, has_y) > least_s - 0.5, summed(x, y) / scales, 0)
        self.correlation = float(self.correlations.max())

    def at(self, shift_s: float) -> float:
        return float(np.interp(shift_s, self.shifts_s, self.correlations, 0, 0))

    def best_s(self, near_s: float = 0, within_s: float = math.inf) -> float:
        """The top of a parabola through the best three."""
        peak = int(np.where(abs(self.shifts_s - near_s) <= within_s, self.correlations, -1).argmax())
        before, top, after = np.pad(self.correlations, 1)[peak : peak + 3]
        bend = 2 * top - before - after
        return float(
            self.shifts_s[peak] + (np.clip((after - before) / bend / 2, -0.5, 0.5) if bend > 0 else 0)
        )

    def rival_s(self) -> float | None:
        """Another shift that matches nearly as well, as in a cycle that repeats."""
        others = np.where(abs(self.shifts_s - self.best_s()) > _PEAK_S, self.correlations, -1)
        is_close = 1 - others.max() < _RIVAL * (1 - self.correlation) + 0.02
        return float(self.shifts_s[others.argmax()]) if is_close else None

    def drift_s(self, shift_s: float) -> float:
        """From the best shifts of the first and last third of the common time. NaN if one is unsure."""
        seconds = np.arange(len(self.ours.values))
        begin_s, end_s = max(shift_s, 0), min(len(seconds), len(self.theirs.values) + shift_s)
        third_s, found_s = (end_s - begin_s) / 3, []
        for from_s in (begin_s, end_s - third_s):
            part = np.where((seconds >= from_s) & (seconds < from_s + third_s), self.ours.values, np.nan)
            match = _Match(self.ours._replace(values=part), self.theirs)
            best_s = match.best_s(shift_s, _DRIFT_SEARCH_S)
            found_s.append(best_s if match.at(best_s) >= WEAK else math.nan)
        return 1.5 * (found_s[1] - found_s[0])


def _best_match(ours: Mapping[str, _Series], theirs: Mapping[str, _Series]) -> _Match | None:
    """A signal that both have is believed first, since the others lead or trail each other a little."""
    matches: list[_Match] = []
    for pairs in (zip(_SHARED, _SHARED, strict=True), product(_LOADS, _LOADS)):
        matches += [
            _Match(ours[one], theirs[other]) for one, other in pairs if one in ours and other in theirs
        ]
        if any(match.correlation >= DOUBTFUL for match in matches):
            break
    return max(matches, key=lambda match: match.correlation, default=None)


def align(ours: Timed, theirs: Timed, join: Join) -> Joined:
    """Refuses an offset that is unsure. One that is stated stands, with a warning if the signals disagree."""
    apart_s = float(ours[0][0] - theirs[0][0])
    remedy = f"state what to add to its times, as in --join {join.log.name}@12.5 or offset_s = 12.5"
    match, stated_s = _best_match(_series(*ours), _series(*theirs)), join.offset_s
    if stated_s is not None and not ours[0][0] - theirs[0][-1] < stated_s < ours[0][-1] - theirs[0][0]:
        raise StreamsvcError(
            f"{join.log} has no time in common with the test at an offset of {stated_s:g} s; "
            f"they would start together at {apart_s:.2f} s"
        )
    if match is None:
        if stated_s is None:
            raise StreamsvcError(
                f"{join.log} cannot be joined: both files need a speed, a flow or a fuel rate that varies, "
                f"for between {_SHORTEST_OVERLAP_S} s and a week; or else {remedy}"
            )
        return Joined(join.log, stated_s, True, warnings=["no signal can confirm the offset"])

    best_s = match.best_s()
    shift_s = best_s if stated_s is None else stated_s - apart_s
    correlation = min(max(match.at(shift_s), match.at(round(shift_s))), 1)
    drift_s, rival_s = match.drift_s(shift_s), match.rival_s()
    signals = (match.ours.name, match.theirs.name)
    doubts = []  # each with whether it is grave
    if abs(drift_s) > NOTED_DRIFT_S:
        doubts.append(
            (f"the clocks drift apart by {drift_s:+.1f} s during the test", abs(drift_s) > MOST_DRIFT_S)
        )
    if correlation < DOUBTFUL:
        doubts.append(
            (f"the correlation of {' with '.join(signals)} is only {correlation:.2f}", correlation < WEAK)
        )
    if stated_s is None and rival_s is not None and correlation >= WEAK:
        doubts.append(
            (f"offsets of {apart_s + best_s:.1f} s and {apart_s + rival_s:.1f} s match alike", True)
        )
    if abs(best_s - shift_s) > NOTED_DRIFT_S and rival_s is None and match.correlation >= WEAK:
        doubts.append((f"the signals match best at an offset of {apart_s + best_s:.2f} s", False))
    warnings = [text for text, _ in doubts]
    if stated_s is None and any(is_grave for _, is_grave in doubts):
        raise StreamsvcError(
            f"{join.log} cannot be joined: {', and '.join(warnings)}. To join it anyway, {remedy}"
        )
    offset_s = round(apart_s + best_s, 2) if stated_s is None else stated_s
    return Joined(join.log, offset_s, stated_s is not None, correlation, signals, drift_s, warnings)
