"""Whether an engine started, ran and followed its cycle."""

import numpy as np

from streamsvc.analysis.reports.page import side_by_side
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.lab.bench.engine.span import Findings, Span, record
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log
from streamsvc.lab.bench.screening import Fault
from streamsvc_models.regulations import Floats
from streamsvc_models.regulations.cycles import UNITS, Cycle, TorqueCurve, Validation, find_start_s
from streamsvc_models.regulations.procedure import CRANKING_S, Start
from streamsvc_models.regulations.results import Criterion

_OVERSHOOT = 0.3  # of the curve's highest torque or speed; our assumption
_LONGEST_LEAD_S = 60  # 7.7.3; for the WHTC, which is to begin at once, our assumption


def describe(cycle: Cycle) -> str:
    speeds = cycle.engine.speeds
    text = (
        f"{cycle.name.upper()}: n_lo {speeds.low_rpm:.0f}, n_pref {speeds.preferred_rpm:.0f}, "
        f"n_hi {speeds.high_rpm:.0f} rpm; maximum power {cycle.engine.max_power_kw:.1f} kW; "
        f"reference work {cycle.work_kwh:.3f} kWh."
    )
    if cycle.engine.steep_governor:
        text += " The curve ends above 70 % of that power, so n_hi and n_95h are 1.02 times its speed."
    return text


def cycle_columns(cycle: Cycle) -> dict[str, Floats]:
    return {"time_s": cycle.time_s, "engine_rpm": cycle.rpm.round(4), "torque_nm": cycle.torque_nm.round(4)}


def evaluate_following(
    cycle: Cycle, log: Log, start_s: float | None = None, *, omit: bool = True
) -> Evaluation:
    """A run by itself, which may be for practice: how it was started is shown, and decides nothing."""
    evaluation, span = follow(cycle, log, start_s, omit=omit)
    evaluation.joined = log.joined
    record(evaluation, starting(cycle, span, binding=False))
    evaluation.unchecked.append("test conditions, sampling and analysers (§6 to §9): use `testbench engine`")
    return evaluation


def follow(cycle: Cycle, log: Log, start_s: float | None, *, omit: bool) -> tuple[Evaluation, Span]:
    """`start_s` is the log's time at second 0 of the cycle. If not given, it is the one that fits best."""
    _discard_beyond(cycle.engine.full_load, log)
    rpm, torque_nm = log.need("engine"), log.need("torque")
    if start_s is None:
        start_s = find_start_s(cycle, log.time_s, rpm, torque_nm)
    validation = Validation.of(
        cycle, log.time_s - start_s, rpm, torque_nm, log.channels.get("demand"), omit=omit
    )
    evaluation = Evaluation(f"{cycle.name.upper()} validation", str(log.path), list(validation.criteria()))
    evaluation.results = {
        "start_s": start_s,
        "work_kwh": validation.work_kwh,
        "reference_work_kwh": cycle.work_kwh,
        "regressions": {
            name: {**signal.regression._asdict(), "points": int(signal.used.sum())}
            for name, signal in validation.signals.items()
        },
    }
    evaluation.figures = {"Work, kWh": validation.work_kwh, "Reference work, kWh": cycle.work_kwh}
    rows = [
        [f"{name}, {UNITS[name]}", *line.values()] for name, line in evaluation.results["regressions"].items()
    ]
    evaluation.tables = [
        Table("Regressions", ["", "slope", "intercept", "standard error", "r²", "points"], rows)
    ]
    evaluation.notes = [
        *log.notes,
        describe(cycle),
        f"Second 0 of the cycle is at {start_s:.1f} s in the log.",
    ]
    if omit and "demand" not in log.channels:
        evaluation.notes.append("Without the channel 'demand', only idle and motoring points are omitted.")
    _add_plots(evaluation, validation)
    span = Span(log, start_s, start_s + float(cycle.time_s[-1]))
    record(evaluation, _running(cycle, span))
    return evaluation, span


def _discard_beyond(full_load: TorqueCurve, log: Log) -> None:
    """What the engine cannot do must not count as work."""
    rpm, torque_nm = log.need("engine"), log.need("torque")
    most_nm = np.fmin(full_load.at(rpm), full_load.torque_nm.max()) + _OVERSHOOT * full_load.torque_nm.max()
    log.discard("torque", Fault("far above the full-load curve", torque_nm > most_nm))
    log.discard("engine", Fault("far beyond the full-load curve", rpm > (1 + _OVERSHOOT) * full_load.rpm[-1]))


def start_of(cycle: Cycle, span: Span) -> Start:
    """A zero that other channels contradict counts too: a failed instrument voids a test as a stall does."""
    time_s, rpm = span.log.readings.get("engine", (span.log.time_s, span.log.need("engine")))
    return Start.of(time_s, rpm, cycle.engine.speeds.idle_rpm, span.begin_s, span.end_s)


def _running(cycle: Cycle, span: Span) -> Findings:
    paragraph = "7.6.8" if cycle.name == "whtc" else "7.7.6"
    yield Criterion(f"time stalled (§{paragraph})", start_of(cycle, span).stalled_s, "s", high=0)
    slower_hz = float(np.min([span.rate_hz("engine"), span.rate_hz("torque")]))
    yield Criterion("rate of speed and torque (§7.6.5)", slower_hz, "Hz", 1)
    if cycle.accessories_nm < 0:
        added_pct = 100 * float(np.max(-cycle.accessories_nm / cycle.engine.full_load.at(cycle.rpm)))
        yield Criterion("accessories' power, without proof (§6.3.3)", added_pct, "%", high=3, binding=False)


def starting(cycle: Cycle, span: Span, *, binding: bool) -> Findings:
    start = start_of(cycle, span)
    lead_s, paragraph = span.begin_s - start.at_s, "7.6.5" if cycle.name == "whtc" else "7.7.3"
    name = f"running before the cycle (§{paragraph})"
    yield Criterion(name, lead_s, "s", -CRANKING_S, _LONGEST_LEAD_S, binding=binding)
    if np.isnan(start.cranking_s):
        yield "starting (§7.6.2): begin the log with the engine at rest"
    else:  # the engine's manual may allow longer
        yield Criterion("cranking (§7.6.2)", start.cranking_s, "s", high=CRANKING_S, binding=False)


def _add_plots(evaluation: Evaluation, validation: Validation) -> None:
    time_s, scatters = validation.cycle.time_s, []
    for name, (reference, actual, used) in validation.signals.items():
        title, unit, ends = name.capitalize(), UNITS[name], [reference.min(), reference.max()]
        if name != "power":
            traces = [Series("reference", time_s, reference), Series("actual", time_s, actual)]
            evaluation.plots.append(plot(title, "time, s", unit, traces))
        points = [
            Series("used", reference[used], actual[used], "points"),
            Series("omitted", reference[~used], actual[~used], "points"),
            Series("y = x", ends, ends, "guide"),
        ]
        scatters.append(plot(title, f"reference, {unit}", f"actual, {unit}", points, small=True))
    evaluation.plots.append(side_by_side(*scatters))
