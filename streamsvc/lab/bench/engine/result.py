"""An engine test in g/kWh: its runs weighted, and the verdict."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from streamsvc.analysis.reports.page import tag
from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import label, read_bench
from streamsvc.lab.bench.engine.conditions import of_a_run, of_the_test
from streamsvc.lab.bench.engine.files import EngineTest
from streamsvc.lab.bench.engine.particulates import of_particulates
from streamsvc.lab.bench.engine.run import HEADLINES, Run, specific
from streamsvc.lab.bench.engine.span import record
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc_drivers.driver import Options
from streamsvc_models.regulations.procedure import rounded
from streamsvc_models.regulations.results import Criterion, weighted, within
from streamsvc_models.user_files import read_toml, validated

DRIFT_PCT = 4
_COLD_WEIGHTS = (0.14, 0.10)  # 8.6.3

Runs = Mapping[str, Run]
BySpecies = Mapping[str, float]


def evaluate_engine(path: Path, options: Options, fields: Mapping[str, object] | None = None) -> Evaluation:
    """`fields` stand in for those of the file."""
    test = validated(EngineTest, read_toml(path) if fields is None else fields, path)
    bench = read_bench(test.bench, test.fuel)
    if not bench.fuel:
        raise StreamsvcError(f'{path} or its bench needs the fuel, as in fuel = "diesel"')
    if bench.fuel.name == "ethanol" and not test.ignition:
        raise StreamsvcError(f'{path} needs ignition = "compression" or "spark", since ethanol serves both')
    cycle = test.cycle.read(options) if test.cycle else None
    files = {name: file for name, file in (("cold", test.cold), ("hot", test.hot)) if file}
    runs = {name: Run(test, file, bench, cycle, options) for name, file in files.items()}
    _check_species(test, runs)
    evaluation = Evaluation(f"{cycle.name.upper() if cycle else 'Engine'} test by GTR No. 4", str(path))
    evaluation.inputs = [*filter(None, [test.bench]), *(file.log for file in files.values())]
    evaluation.inputs += test.cycle.paths if test.cycle else []
    _add_runs(evaluation, runs)
    record(evaluation, of_the_test(test, runs))

    corrected = _per_kwh(test, runs, lambda run: (run.masses, run.work_kwh))
    drifted = _per_kwh(test, runs, lambda run: (run.drifted_masses, run.work_kwh))
    evaluation.criteria += _drift_criteria(test, corrected, drifted)
    final = _with_regeneration(test, corrected)
    reported = _rounded(test, final)
    evaluation.results = specific(final) | {name: run.evaluation.results for name, run in runs.items()}
    evaluation.results["rounded"] = specific({name: reported[name] for name in test.limit_decimals})
    evaluation.figures = {f"{label(name)}, g/kWh": reported[name] for name in HEADLINES if name in final}
    evaluation.tables = [_table(runs, reported)]
    if test.regeneration.multiply or test.regeneration.add_g_kwh:
        evaluation.notes.append("The result includes the regeneration factors; the single runs do not.")
    if not cycle:
        evaluation.notes.append(
            "No [cycle] is given: the whole log counts, and speed and torque are not validated."
        )
    if test.limits_g_kwh:
        _judge_limits(evaluation, test, runs, reported)
    return evaluation


def _check_species(test: EngineTest, runs: Runs) -> None:
    measured = [run.masses for run in runs.values()]
    if uneven := measured[0].keys() ^ measured[-1].keys():
        raise StreamsvcError(f"{label(min(uneven))} is measured in only one of the two runs")
    for name in (*test.limits_g_kwh, *test.regeneration.multiply, *test.regeneration.add_g_kwh):
        if name not in measured[0]:
            raise StreamsvcError(
                f"'{name}' has a limit or a factor, but only {', '.join(measured[0])} were measured; "
                "name its column under [channels] in the bench file, or take it out of the test file"
            )


def _add_runs(evaluation: Evaluation, runs: Runs) -> None:
    for name, run in runs.items():
        own = run.evaluation
        record(own, of_a_run(run, is_cold=name == "cold"))
        if sample := run.file.particulates:
            record(own, of_particulates(run, sample))
            if sample.collected_mg <= 0:
                own.notes.append(
                    f"Warning: the filter gained no mass ({sample.collected_mg:.4f} mg), so PM is not known. "
                    "Check tare against gross, and the filter for damage."
                )
        evaluation.criteria += [each._replace(name=f"{name}: {each.name}") for each in own.criteria]
        evaluation.conditions += [each._replace(name=f"{name}: {each.name}") for each in own.conditions]
        evaluation.joined += run.log.joined
        evaluation.plots += [tag("h3", f"{name.capitalize()} start"), *own.plots]
        evaluation.notes += [f"{name}: {note}" for note in own.notes]
    unchecked = {name: run.evaluation.unchecked for name, run in runs.items()}
    for rule in dict.fromkeys(rule for rules in unchecked.values() for rule in rules):
        names = [name for name, rules in unchecked.items() if rule in rules]
        evaluation.unchecked.append(rule if len(names) == len(runs) else f"{names[0]}: {rule}")


def _per_kwh(test: EngineTest, runs: Runs, sums_of: Callable[[Run], tuple[BySpecies, float]]) -> BySpecies:
    """(69, 70), from each run's masses and work. A single run is weighted with itself."""
    cold_g, cold_kwh = sums_of(runs.get("cold") or runs["hot"])
    hot_g, hot_kwh = sums_of(runs.get("hot") or runs["cold"])
    weight = test.cold_weight or 0
    kwh = weighted(cold_kwh, hot_kwh, weight)
    return {name: weighted(cold_g[name], hot_g[name], weight) / (kwh or math.nan) for name in hot_g}


def _with_regeneration(test: EngineTest, per_kwh: BySpecies) -> BySpecies:
    factors, terms = test.regeneration.multiply, test.regeneration.add_g_kwh
    return {name: value * factors.get(name, 1) + terms.get(name, 0) for name, value in per_kwh.items()}


def _rounded(test: EngineTest, final: BySpecies) -> BySpecies:
    """Section 8: to one place more than the limit has."""
    return {
        **final,
        **{name: rounded(final[name], places + 1) for name, places in test.limit_decimals.items()},
    }


def _drift_criteria(test: EngineTest, corrected: BySpecies, drifted: BySpecies) -> Iterator[Criterion]:
    """8.6.1: within 4 % of the uncorrected result, or of its limit if that is greater."""
    for name, value in drifted.items():
        if name in test.drift or (name != "fuel" and abs(corrected[name] - value) > 0):
            base = max(abs(value), test.limits_g_kwh.get(name, 0))
            change_pct = 100 * (corrected[name] - value) / (base or 1e-12)
            yield within(f"{label(name)} drift correction", change_pct, "%", DRIFT_PCT)


def _judge_limits(evaluation: Evaluation, test: EngineTest, runs: Runs, reported: BySpecies) -> None:
    """A valid test may still leave a limit open. Such a limit is shown, and the reason bars the pass."""
    is_valid = evaluation.passed
    incomplete = _failed(_completeness(test, runs))
    doubts = {name: incomplete or _failed(_doubts(test, runs, name, reported)) for name in test.limits_g_kwh}
    limits = [
        Criterion(label(name), reported[name], f"{_unit(name)}/kWh", high=limit, binding=not doubts[name])
        for name, limit in test.limits_g_kwh.items()
    ]
    evaluation.criteria += limits
    evaluation.conditions += dict.fromkeys(doubt for each in doubts.values() for doubt in each)
    if is_valid:
        is_over = any(each.binding and not each.passed for each in limits)
        undecided = "the limits" if incomplete else ", ".join(label(name) for name in doubts if doubts[name])
        failure = "valid, but over a limit" if is_over else f"valid, but no final verdict on {undecided}"
        evaluation.verdicts = ("valid, and within the limits", failure)
    if unrounded := [name for name in test.limits_g_kwh if name not in test.limit_decimals]:
        evaluation.unchecked.append(
            f"rounding (§8), which can only help a result: give limit_decimals for {', '.join(unrounded)}"
        )


def _failed(criteria: Iterator[Criterion]) -> list[Criterion]:
    return [each for each in criteria if not each.passed]


def _completeness(test: EngineTest, runs: Runs) -> Iterator[Criterion]:
    if test.cycle and test.cycle.name == "whtc":
        yield Criterion("number of runs, cold and hot (§8.6.3)", len(runs), low=2)
        if len(runs) == 2 and (weight := test.cold_weight):
            off = min(abs(weight - allowed) for allowed in _COLD_WEIGHTS)
            yield Criterion("cold_weight's distance from 0.14 or 0.10 (§8.6.3)", off, high=0)


def _doubts(test: EngineTest, runs: Runs, name: str, reported: BySpecies) -> Iterator[Criterion]:
    for start, run in runs.items():
        if name == "pm" and (sample := run.file.particulates):
            yield Criterion(f"{start}: mass on the filter", sample.collected_mg, "mg", 0, exclusive=True)
    if reported[name] <= (limit := test.limits_g_kwh[name]):
        at_worst = _per_kwh(test, runs, lambda run: (run.most_masses, run.least_work_kwh))
        most = _rounded(test, _with_regeneration(test, at_worst))[name]
        yield Criterion(f"{label(name)} with the gaps at their worst", most, f"{_unit(name)}/kWh", high=limit)


def _unit(species: str) -> str:
    return "#" if species == "pn" else "g"


def _table(runs: Runs, final: BySpecies) -> Table:
    rows: list[list[str | float]] = [["Work, kWh", *(run.work_kwh for run in runs.values()), ""]]
    rows += [
        [f"{label(name)}, {_unit(name)}", *(run.masses[name] for run in runs.values()), ""] for name in final
    ]
    for name, value in final.items():
        each = (run.masses[name] / run.work_kwh for run in runs.values())
        rows.append([f"{label(name)}, {_unit(name)}/kWh", *each, value])
    return Table("Results", ["", *runs, "result"], rows)
