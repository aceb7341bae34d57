"""A reference cycle from its files, and how well a log follows it."""

from pathlib import Path

from pydantic import Field

from streamsvc.analysis.reports.page import side_by_side
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.lab.bench.bench import NamedFile
from streamsvc.lab.bench.channels import read_curve
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log
from streamsvc_drivers.driver import Options
from streamsvc_models.regulations.cycles import Cycle, CycleName, MappedEngine
from streamsvc_models.regulations.validation import UNITS, Validation, find_start_s
from streamsvc_models.user_files import Section


class CycleFiles(Section):
    name: CycleName
    full_load: NamedFile
    idle_rpm: float = Field(gt=0)
    motoring: NamedFile | None = None
    accessories_nm: float = 0

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.full_load, self.motoring) if path]

    def read(self, options: Options) -> Cycle:
        engine = MappedEngine.of(read_curve(self.full_load, options), self.idle_rpm)
        motoring = read_curve(self.motoring, options) if self.motoring else None
        return Cycle.of(self.name, engine, motoring, self.accessories_nm)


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


def evaluate_following(
    cycle: Cycle, log: Log, start_s: float | None = None, *, omit: bool = True
) -> Evaluation:
    """`start_s` is the log's time at second 0 of the cycle. If not given, it is the one that fits best."""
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
    return evaluation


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
