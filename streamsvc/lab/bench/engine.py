"""The evaluations of GTR No. 4: following a cycle, an engine test in g/kWh, and checks of its instruments."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from streamsvc.analysis.reports.page import side_by_side, tag
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import Channels, NamedFile, amount_name, label, read_bench
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log, read_curve
from streamsvc_drivers.driver import Options
from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats, results, sums
from streamsvc_models.regulations.cycles import (
    LEAST_COVERED_PCT,
    UNITS,
    Cycle,
    CycleName,
    MappedEngine,
    Validation,
    find_start_s,
    power_kw,
    work_kwh,
)
from streamsvc_models.regulations.equations import Drift, Fuel, Ignition, nox_humidity_factor
from streamsvc_models.regulations.masses import Exhaust, Filter
from streamsvc_models.regulations.results import Criterion, excess_pct, within
from streamsvc_models.user_files import Section, read_toml, validated

DRIFT_PCT = 4
_HEADLINES = ("nox", "co", "hc", "pm", "co2")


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


class RunFile(Section):
    log: NamedFile
    start_s: float | None = None
    channels: Channels = {}  # for this run alone, such as the readings of its bags
    particulates: Filter | None = None


class Regeneration(Section):
    multiply: dict[str, PositiveFloat] = {}
    add_g_kwh: dict[str, float] = {}


class EngineTest(Section):
    bench: NamedFile | None = None
    fuel: Fuel | None = None
    ignition: Ignition | None = None
    cycle: CycleFiles | None = None
    omissions: bool = True
    cold: RunFile | None = None
    hot: RunFile | None = None
    cold_weight: float | None = Field(None, gt=0, lt=1)
    drift: dict[str, Drift] = {}
    regeneration: Regeneration = Regeneration()
    limits_g_kwh: dict[str, PositiveFloat] = {}

    @model_validator(mode="after")
    def _has_runs(self) -> Self:
        if not self.cold and not self.hot:
            raise ValueError("a test needs a run: [hot], [cold] or both")
        if self.cold and self.hot and self.cold_weight is None:
            raise ValueError("two runs need cold_weight: 0.14 or 0.10, as the country has chosen")
        if self.cold and self.cycle and self.cycle.name == "whsc":
            raise ValueError("the WHSC has only a [hot] run")
        return self


class _Run:
    def __init__(self, test: EngineTest, file: RunFile, log: Log, cycle: Cycle | None) -> None:
        self._test, self._file, self.log = test, file, log
        if cycle:
            self.evaluation = evaluate_following(cycle, log, file.start_s, omit=test.omissions)
            start_s, self.span_s = self.evaluation.results["start_s"], cycle.time_s[-1]
            self.durations_s = sums.durations_s(log.time_s, start_s, start_s + self.span_s)
        else:
            self.durations_s = sums.durations_s(log.time_s)
            start_s = log.time_s[0] - self.durations_s[0]
            self.span_s = log.time_s[-1] - start_s
            self.evaluation = Evaluation(
                "", "", results={"work_kwh": self._whole_work_kwh()}, notes=log.notes
            )
        self.work_kwh: float = self.evaluation.results["work_kwh"]
        if not self.work_kwh > 0:
            raise StreamsvcError(f"{log.path}: the engine did no work during the test")
        if unmeasured := test.drift.keys() - log.channels.keys():
            raise StreamsvcError(f"drift.{min(unmeasured)}: {log.path} has no such channel")
        try:
            exhaust = log.exhaust(self._without_drift())
            rates = self._rates(exhaust)
            self.masses, self.drifted_masses = self._masses(rates), self._masses(self._rates(log.exhaust()))
            self._add_details(exhaust)
        except ModelError as error:
            raise StreamsvcError(f"{log.path}: {error}") from error
        self._add_rates(rates, log.time_s - start_s)

    def _whole_work_kwh(self) -> float:
        """The first sample stands for a step, as it does in the masses."""
        rpm, torque_nm = self.log.need("engine"), self.log.need("torque")
        first_kwh = np.nan_to_num(power_kw(rpm, torque_nm)[0]).clip(0) * self.durations_s[0] / 3600
        return work_kwh(self.log.time_s, rpm, torque_nm) + float(first_kwh)

    def _without_drift(self) -> dict[str, Floats]:
        """An analyser's drift also applies to the background that it read, unless that has its own."""
        drifts = {f"{name}_background": drift for name, drift in self._test.drift.items()} | self._test.drift
        channels = self.log.channels
        return {
            name: np.asarray(drifts[name].corrected(channels[name]))
            for name in drifts.keys() & channels.keys()
        }

    def _rates(self, exhaust: Exhaust) -> dict[str, Floats]:
        if not self.log.has_gases and not self._file.particulates:
            self.log.need("nox")
        rates = exhaust.rates()
        if "nox" in rates:
            ignition = self._test.ignition or ("compression" if exhaust.fuel.name == "diesel" else "spark")
            rates["nox"] = rates["nox"] * nox_humidity_factor(ignition, exhaust.humidity_g_kg)
        return rates

    def _masses(self, rates: Mapping[str, Floats]) -> dict[str, float]:
        return {name: sums.total(rate, self.durations_s) for name, rate in rates.items()}

    def _add_details(self, exhaust: Exhaust) -> None:
        details, flow_kg = self.evaluation.results, exhaust.flow_kg_s * self.durations_s
        details |= {"flow_method": exhaust.method, "flow_kg": float(np.nansum(flow_kg))}
        if not details["flow_kg"] > 0:
            raise ModelError(f"by the flow method '{exhaust.method}', no exhaust flowed during the test")
        self._judge_coverage("the flow", exhaust.flow_kg_s)
        if exhaust.dry:
            details["dry_to_wet"] = sums.mean(exhaust.dry_to_wet, flow_kg)
        if exhaust.diluted and "co2" in exhaust.channels:
            details["dilution_factor"] = 1 / (sums.mean(exhaust.exhaust_share, flow_kg) or np.nan)
        if particulates := self._file.particulates:
            details["filter_mg"] = particulates.collected_mg
            self.masses["pm"] = self.drifted_masses["pm"] = particulates.emitted_g(exhaust, self.durations_s)
            if not exhaust.diluted and not particulates.exhaust_sample_kg:
                self._judge_coverage("the dilution ratio", exhaust.dilution_ratio)

    def _judge_coverage(self, name: str, values: Floats) -> None:
        covered_pct = 100 * sums.covered_s(values, self.durations_s) / self.span_s
        self.evaluation.criteria.append(
            Criterion(f"test covered by {name}", covered_pct, "%", LEAST_COVERED_PCT)
        )

    def _add_rates(self, rates: Mapping[str, Floats], time_s: Floats) -> None:
        during = self.durations_s > 0
        for name, rate in rates.items():
            self._judge_coverage(label(name), rate)
            if name in _HEADLINES:
                line = Series("", time_s[during], rate[during])
                self.evaluation.plots.append(plot(label(name), "time, s", "g/s", [line]))
        self.evaluation.results |= {amount_name(name): mass for name, mass in self.masses.items()}
        self.evaluation.results |= _specific(
            {name: mass / self.work_kwh for name, mass in self.masses.items()}
        )


def _specific(per_kwh: Mapping[str, float]) -> dict[str, Any]:
    return {f"{amount_name(name)}_kwh": value for name, value in per_kwh.items()}


def evaluate_engine(path: Path, options: Options) -> Evaluation:
    test = validated(EngineTest, read_toml(path), path)
    bench = read_bench(test.bench, test.fuel)
    if not bench.fuel:
        raise StreamsvcError(f'{path} or its bench needs the fuel, as in fuel = "diesel"')
    if bench.fuel.name == "ethanol" and not test.ignition:
        raise StreamsvcError(f'{path} needs ignition = "compression" or "spark", since ethanol serves both')
    cycle = test.cycle.read(options) if test.cycle else None
    files = {name: file for name, file in (("cold", test.cold), ("hot", test.hot)) if file}
    runs = {
        name: _Run(test, file, Log(file.log, bench, file.channels, options), cycle)
        for name, file in files.items()
    }
    corrected, drifted = (_per_kwh(test, runs, drift=drift) for drift in (False, True))
    final = _with_regeneration(test, corrected)
    evaluation = Evaluation(f"{cycle.name.upper() if cycle else 'Engine'} test by GTR No. 4", str(path))
    evaluation.inputs = [*filter(None, [test.bench]), *(file.log for file in files.values())]
    evaluation.inputs += test.cycle.paths if test.cycle else []
    evaluation.results = _specific(final) | {name: run.evaluation.results for name, run in runs.items()}
    evaluation.figures = {f"{label(name)}, g/kWh": final[name] for name in _HEADLINES if name in final}
    evaluation.tables = [_table(runs, final)]
    for name, run in runs.items():
        evaluation.criteria += [
            each._replace(name=f"{name}: {each.name}") for each in run.evaluation.criteria
        ]
        evaluation.plots += [tag("h3", f"{name.capitalize()} start"), *run.evaluation.plots]
        evaluation.notes += [f"{name}: {note}" for note in run.evaluation.notes]
    evaluation.criteria += _drift_criteria(test, corrected, drifted)
    if final != corrected:
        evaluation.notes.append("The result includes the regeneration factors; the single runs do not.")
    if not cycle:
        evaluation.notes.append(
            "No [cycle] is given: the whole log counts, and speed and torque are not validated."
        )
    _judge_limits(evaluation, test, final)
    return evaluation


def _per_kwh(test: EngineTest, runs: Mapping[str, _Run], *, drift: bool) -> dict[str, float]:
    """(69, 70). A single run is weighted with itself."""
    cold, hot = runs.get("cold") or runs["hot"], runs.get("hot") or runs["cold"]
    weight = test.cold_weight or 0
    cold_g, hot_g = (run.drifted_masses if drift else run.masses for run in (cold, hot))
    if uneven := cold_g.keys() ^ hot_g.keys():
        raise StreamsvcError(f"{label(min(uneven))} is measured in only one of the two runs")
    for name in (*test.limits_g_kwh, *test.regeneration.multiply, *test.regeneration.add_g_kwh):
        if name not in hot_g:
            raise StreamsvcError(
                f"'{name}' has a limit or a factor, but only {', '.join(hot_g)} were measured"
            )
    weighted_kwh = results.weighted(cold.work_kwh, hot.work_kwh, weight)
    return {name: results.weighted(cold_g[name], hot_g[name], weight) / weighted_kwh for name in hot_g}


def _with_regeneration(test: EngineTest, per_kwh: Mapping[str, float]) -> dict[str, float]:
    factors, terms = test.regeneration.multiply, test.regeneration.add_g_kwh
    return {name: value * factors.get(name, 1) + terms.get(name, 0) for name, value in per_kwh.items()}


def _drift_criteria(
    test: EngineTest, corrected: Mapping[str, float], drifted: Mapping[str, float]
) -> Iterator[Criterion]:
    """8.6.1: within 4 % of the uncorrected result, or of its limit if that is greater."""
    for name, value in drifted.items():
        if name in test.drift or (name != "fuel" and corrected[name] != value):
            base = max(abs(value), test.limits_g_kwh.get(name, 0))
            change_pct = 100 * (corrected[name] - value) / (base or 1e-12)
            yield within(f"{label(name)} drift correction", change_pct, "%", DRIFT_PCT)


def _judge_limits(evaluation: Evaluation, test: EngineTest, final: Mapping[str, float]) -> None:
    if test.limits_g_kwh and evaluation.passed:
        evaluation.verdicts = ("valid, and within the limits", "valid, but over a limit")
    for name, limit in test.limits_g_kwh.items():
        evaluation.criteria.append(Criterion(label(name), final[name], f"{_unit(name)}/kWh", high=limit))


def _unit(species: str) -> str:
    return "#" if species == "pn" else "g"


def _table(runs: Mapping[str, _Run], final: Mapping[str, float]) -> Table:
    rows: list[list[str | float]] = [["Work, kWh", *(run.work_kwh for run in runs.values()), ""]]
    rows += [
        [f"{label(name)}, {_unit(name)}", *(run.masses[name] for run in runs.values()), ""] for name in final
    ]
    for name, value in final.items():
        each = (run.masses[name] / run.work_kwh for run in runs.values())
        rows.append([f"{label(name)}, {_unit(name)}/kWh", *each, value])
    return Table("Results", ["", *runs, "result"], rows)


CARBON_FLOW_PCT = 3  # 9.4.6.4


def evaluate_carbon_flow(log: Log) -> Evaluation:
    if not log.fuel:
        raise StreamsvcError("the carbon flow check needs the fuel: give --fuel or --bench")
    with np.errstate(all="ignore"):
        flows = {point: np.asarray(g_s) for point, g_s in log.exhaust().carbon_g_s().items()}
    complete_s = sums.durations_s(log.time_s) * np.isfinite(list(flows.values())).all(axis=0)
    means = {point: sums.mean(g_s, complete_s) for point, g_s in flows.items()}
    evaluation = Evaluation("Carbon flow check by GTR No. 4", str(log.path), notes=log.notes)
    evaluation.criteria = [
        within(
            f"carbon in the {point} against the fuel's", excess_pct(g_s, means["fuel"]), "%", CARBON_FLOW_PCT
        )
        for point, g_s in means.items()
        if point != "fuel"
    ]
    evaluation.results = {f"{point}_carbon_g_s": g_s for point, g_s in means.items()}
    evaluation.tables = [Table("Carbon flow", ["", "g/s"], list(means.items()))]
    lines = [Series(point, log.time_s - log.time_s[0], g_s) for point, g_s in flows.items()]
    evaluation.plots = [plot("Carbon flow", "time, s", "g/s", lines)]
    return evaluation


def evaluate_equivalence(reference: Sequence[float], candidate: Sequence[float]) -> Evaluation:
    criteria = results.equivalence(reference, candidate)
    evaluation = Evaluation("Equivalence by GTR No. 4", "a candidate system against the reference", criteria)
    evaluation.verdicts = ("equivalent", "not shown to be equivalent")
    systems = {"reference": reference, "candidate": candidate}
    evaluation.results = {
        name: {"tests": len(values), "mean": statistics.fmean(values), "deviation": statistics.stdev(values)}
        for name, values in systems.items()
    }
    rows = [[name, *summary.values()] for name, summary in evaluation.results.items()]
    evaluation.tables = [Table("Results", ["", "tests", "mean", "standard deviation"], rows)]
    points = [Series(name, range(1, len(values) + 1), values, "points") for name, values in systems.items()]
    evaluation.plots = [plot("Results", "test", "result", points)]
    return evaluation


def evaluate_regeneration(
    without_g_kwh: Sequence[float], during_g_kwh: Sequence[float], tests_between: float | None
) -> Evaluation:
    """`tests_between` is how many cycles pass between regenerations, if not all of them were measured."""
    counts = (tests_between or len(without_g_kwh), len(during_g_kwh))
    factors = results.Regeneration.of(
        statistics.fmean(without_g_kwh), statistics.fmean(during_g_kwh), *counts
    )
    evaluation = Evaluation(
        "Regeneration factors by GTR No. 4", "{:g} tests without to {:g} with".format(*counts)
    )
    # 6.6.2 asks for two, unless the manufacturer shows that emissions stay constant.
    evaluation.criteria = [Criterion("tests without regeneration", len(without_g_kwh), low=2, binding=False)]
    evaluation.results = factors._asdict()
    evaluation.figures = {"Weighted emission, g/kWh": factors.weighted_g_kwh}
    rows = [
        ("without regeneration (upward)", factors.upward_factor, factors.upward_term_g_kwh),
        ("with regeneration (downward)", factors.downward_factor, factors.downward_term_g_kwh),
    ]
    evaluation.tables = [Table("Factors", ["for a test", "multiply by", "or add, g/kWh"], rows)]
    numbers = np.arange(len(without_g_kwh) + len(during_g_kwh)) + 1
    series = [
        Series("without", numbers[: len(without_g_kwh)], without_g_kwh, "points"),
        Series("with regeneration", numbers[len(without_g_kwh) :], during_g_kwh, "points"),
        Series("weighted", numbers[[0, -1]], [factors.weighted_g_kwh] * 2, "guide"),
    ]
    evaluation.plots = [plot("Results", "test", "g/kWh", series)]
    return evaluation
