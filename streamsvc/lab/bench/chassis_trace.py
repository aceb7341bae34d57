"""The logs of a chassis test: the driver's trace, and a diesel's heated FID."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsvc.analysis.reports.page import Html
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log
from streamsvc_models.regulations import Floats, sums
from streamsvc_models.regulations.chassis.checks import NOISE_PPM
from streamsvc_models.regulations.chassis.schedules import SOAK_S, SOAK_TOLERANCE_S, Schedule
from streamsvc_models.regulations.chassis.trace import (
    MOST_RMSSE_KM_H,
    RATE_HZ,
    DrivenRun,
    Trace,
    find_starts_s,
)
from streamsvc_models.regulations.cycles import nedc
from streamsvc_models.regulations.results import Criterion

LEAST_COVERED_SHARE, LONGEST_GAP_S = 0.99, 3  # our assumptions
_NO_SOAK_S = 10  # between two runs, if the log's clock stood during the soak
_LISTED = 20
UNCONFIRMED = "† This bound was not compared with the regulation's text."


def target_columns(cycle: str) -> dict[str, Floats]:
    speed_km_h = nedc()[1] if cycle == "nedc" else Schedule.named(cycle).speed_km_h
    return {"time_s": np.arange(float(len(speed_km_h))), "speed_km_h": speed_km_h.round(4)}


def evaluate_driving(
    cycle: str, log: Log, start_s: float | None, hot_start_s: float | None, most_rmsse_km_h: float | None
) -> Evaluation:
    """A trace by itself, without bags."""
    schedule = Schedule.named(cycle)
    if hot_start_s is not None and len(schedule.runs) == 1:
        raise StreamsvcError("--hot-start-s is for the FTP")
    if most_rmsse_km_h and not schedule.tolerance.limits_indices:
        raise StreamsvcError("--most-rmsse-km-h is for the WLTC")
    return evaluate_trace(read_trace(schedule, log, (start_s, hot_start_s)), log, most_rmsse_km_h)


def read_trace(schedule: Schedule, log: Log, starts_s: Sequence[float | None] = ()) -> Trace:
    """A start that is not given is found."""
    speed_km_h = log.need("speed")
    found_s, given_s = find_starts_s(schedule.runs, log.time_s, speed_km_h), dict(enumerate(starts_s))
    chosen_s = [best_s if (own_s := given_s.get(at)) is None else own_s for at, best_s in enumerate(found_s)]
    runs = [
        DrivenRun.of(run, start_s, log.time_s, speed_km_h, log.channels.get("demand"))
        for run, start_s in zip(schedule.runs, chosen_s, strict=True)
    ]
    return Trace(schedule, runs)


def evaluate_trace(trace: Trace, log: Log, most_rmsse_km_h: float | None = None) -> Evaluation:
    evaluation = Evaluation(f"Driver's trace of the {trace.schedule.title}", str(log.path), joined=log.joined)
    known_pct = 100 * float(np.concatenate([run.known for run in trace.runs]).mean())
    evaluation.criteria = [
        Criterion("cycle covered by speed, at 1 Hz or more", known_pct, "%", 100 * LEAST_COVERED_SHARE),
        *trace.criteria(most_rmsse_km_h or MOST_RMSSE_KM_H),
    ]
    evaluation.results = results = _results(trace)
    evaluation.figures = {"IWR, %": trace.iwr_pct, "RMSSE, km/h": trace.rmsse_km_h}
    rows = [
        ("Start in the log, s", ", ".join(f"{run.start_s:.1f}" for run in trace.runs)),
        ("Distance, km", results["distance_km"]),
        *evaluation.figures.items(),
        ("At full throttle, s", results["full_throttle_s"]),
    ]
    excursions = [(f"{begin_s:.1f}", duration_s) for begin_s, duration_s in trace.excursions_s]
    listed = f", the first {_LISTED}" * (len(excursions) > _LISTED)
    evaluation.tables = [
        Table("Driver's trace", ["", "value"], rows),
        Table(f"Excursions{listed}", ["from, s", "duration, s"], excursions[:_LISTED]),
    ]
    evaluation.plots = [each for run in trace.runs for each in _plots(trace, run)]
    evaluation.notes = [*log.notes, *_notes(trace, log)]
    if any("†" in each.name for each in evaluation.criteria):
        evaluation.notes.append(UNCONFIRMED)
    if len(trace.runs) > 1:
        _judge_soak(evaluation, *trace.runs)
    if (step_s := float(np.median(np.diff(log.time_s)))) > 1.05 / RATE_HZ:
        evaluation.unchecked.append(
            f"the trace at {RATE_HZ} Hz: the log has {1 / step_s:.2g} Hz, "
            "which hides short excursions and lowers the IWR"
        )
    return evaluation


def _results(trace: Trace) -> dict[str, Any]:
    distances_km = {name: km for run in trace.runs for name, km in run.distances_km.items()}
    return {
        **{key: run.start_s for key, run in zip(("start_s", "hot_start_s"), trace.runs, strict=False)},
        "distance_km": sum(distances_km.values()),
        "distances_km": distances_km,
        "iwr_pct": trace.iwr_pct,
        "rmsse_km_h": trace.rmsse_km_h,
        "full_throttle_s": sum(int(run.full_throttle.sum()) for run in trace.runs) / RATE_HZ,
        "excursions": [{"begin_s": begin_s, "duration_s": span_s} for begin_s, span_s in trace.excursions_s],
    }


def _notes(trace: Trace, log: Log) -> Iterator[str]:
    if unknown_s := sum(int((~run.known).sum()) for run in trace.runs) / RATE_HZ:
        yield f"{unknown_s:,.1f} s of the cycle have no speed, and count as outside the tolerance."
    if any(run.pedal_is_contradicted for run in trace.runs):
        yield "The pedal reads full throttle while the car stands or brakes, so it excuses nothing."
    if trace.excursions_s and "demand" not in log.channels:
        yield "Falling behind at full throttle is allowed, if the log has the pedal as demand_pct."


def _judge_soak(evaluation: Evaluation, cold: DrivenRun, hot: DrivenRun) -> None:
    soak_s = hot.start_s - cold.time_s[-1]
    if abs(soak_s) < _NO_SOAK_S:
        evaluation.unchecked.append("the soak before the hot start: give a log whose clock runs through it")
    else:
        bounds_s = (SOAK_S - SOAK_TOLERANCE_S, SOAK_S + SOAK_TOLERANCE_S)
        evaluation.criteria.append(Criterion("soak before the hot start†", soak_s, "s", *bounds_s))


def _plots(trace: Trace, run: DrivenRun) -> Iterator[Html]:
    title = "Speed" if len(trace.runs) == 1 else f"Speed, {'cold' if run is trace.runs[0] else 'hot'} run"
    time_s, driven = run.time_s - run.start_s, np.where(run.known, run.driven_km_h, np.nan)
    series = [Series("driven", time_s, driven), Series("target", time_s, run.target_km_h, "guide")]
    yield plot(title, "time in the cycle, s", "km/h", series)
    low, high = run.band_km_h(trace.schedule.tolerance)
    series = [
        Series("", time_s, np.minimum(driven - low, high - driven)),
        Series("", time_s[[0, -1]], [0, 0], "guide"),
    ]
    yield plot(f"{title}: margin to the tolerance", "time in the cycle, s", "km/h", series)


def fid_evidence(time_s: Floats, ppm: Floats, *bounds_s: float) -> list[Criterion]:
    """Of the concentration itself: `Log.evidence` would judge a mass rate, if the log had one."""
    share, gap_s = sums.coverage(time_s, ppm, *bounds_s)
    return [
        Criterion("time covered by HC", 100 * share, "%", 100 * LEAST_COVERED_SHARE),
        Criterion("longest gap in HC", gap_s, "s", high=LONGEST_GAP_S),
    ]


class FidMean(NamedTuple):
    """Of a phase. Missing time takes the highest reading, so that it does not lower the result."""

    ppm: float
    missing_s: float
    criteria: list[Criterion]

    @classmethod
    def of(cls, log: Log, air_ppm: float, duration_s: float, begin_s: float | None) -> "FidMean":
        """Without a begin, the log is of this phase alone."""
        ppm, step_s = log.need("hc"), float(np.median(np.diff(log.time_s)))
        if begin_s is None:
            span_s, bounds_s = float(np.ptp(log.time_s)), (-math.inf, math.inf)
            length = (duration_s - LONGEST_GAP_S, duration_s + LONGEST_GAP_S)
            criteria = [Criterion("length of the FID's log", span_s, "s", *length)]
        else:
            criteria, bounds_s = [], (begin_s, begin_s + duration_s)
        # A row stands for the step before it, but not for rows that are missing there.
        weights_s = sums.durations_s(log.time_s, *bounds_s)
        weights_s = np.where(weights_s > 1.5 * step_s, step_s, weights_s)
        ppm = np.where(ppm < air_ppm / 2 - NOISE_PPM["hc"], np.nan, ppm)  # the flame is out
        criteria += fid_evidence(log.time_s, ppm, *bounds_s)
        usable = np.isfinite(ppm) & (weights_s > 0)
        if not usable.any():
            return cls(math.nan, duration_s, criteria)
        missing_s = max(duration_s - float(weights_s[usable].sum()), 0)
        mean_ppm = np.average([*ppm[usable], ppm[usable].max()], weights=[*weights_s[usable], missing_s])
        return cls(float(mean_ppm), missing_s, criteria)
