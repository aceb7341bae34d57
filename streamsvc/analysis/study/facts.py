"""What someone needs to know to repeat a study."""

import os
import platform
import shlex
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

from streamsvc.analysis.study.cache import file_digest
from streamsvc.analysis.study.cautions import Results, duration_s, mean_count
from streamsvc.analysis.study.emissions import Summary
from streamsvc.analysis.study.plan import Case, Plan
from streamsvc.analysis.study.scenario import sumo_version
from streamsvc.analysis.study.sources import Simulation
from streamsvc.analysis.study.trajectories import Traffic
from streamsvc.settings import declarations
from streamsvc_models.fleet.mix import DEFAULT_NAME

Facts = dict[str, dict[str, str]]


def of_study(plan: Plan, notes: Sequence[str]) -> Facts:
    versions = {name: version(name) for name in ("streamsvc", "numba", "numpy", "pyarrow")}
    if any(isinstance(case.sources[0], Simulation) for case in plan.cases):
        versions["SUMO"] = sumo_version()
    return {
        "Study": {"Command": f"streamsvc study {shlex.quote(plan.path.name)} -o out"},
        "Inputs, with the beginning of their SHA-256": {
            _shown(path, plan): file_digest(path) for path in plan.inputs()
        },
        "Versions": versions | {"Python": platform.python_version()},
        "Notes of the runs": {str(number): note for number, note in enumerate(notes, 1)},
    }


def of_variant(plan: Plan, variant: str, results: Results) -> Facts:
    description = plan.file.variants.get(variant, plan.file).description
    facts = {"Description": {variant: description}} if description else {}
    for case in plan.cases_of(variant):
        suffix = f" ({case.period})" if case.period else ""
        facts[f"Traffic{suffix}"] = dict(_traffic(case, results[case], plan))
        facts[f"Settings{suffix}"] = dict(_settings(case, plan))
    return facts


def _traffic(case: Case, summaries: Sequence[Summary], plan: Plan) -> Iterator[tuple[str, str]]:
    if simulations := [source for source in case.sources if isinstance(source, Simulation)]:
        scenario = simulations[0].scenario
        yield "Scenario", _shown(scenario.config, plan)
        if words := " ".join(f"--{name} {value}" for name, value in scenario.words.items()):
            yield "Options of SUMO", words.replace(f"{plan.path.parent}{os.sep}", "")
        yield "Seeds", ", ".join(str(each.seed) for each in simulations)
    else:
        yield "Trajectories", "; ".join(source.label for source in case.sources)
    yield "Warm-up", f"{case.evaluation.warm_up_s:,g} s"
    yield "Counted", f"{duration_s(summaries):,.0f} s, from {summaries[0].begin_s:,.0f} s on"
    for name in Traffic.__struct_fields__:
        if (count := mean_count(summaries, name)) is not None:
            yield f"{name.replace('_', ' ').capitalize()}, mean of a run", f"{count:,.1f}"


def _settings(case: Case, plan: Plan) -> Iterator[tuple[str, str]]:
    """Those that were given. The others follow from the version."""
    settings = case.evaluation.settings
    if not (settings.fleet or settings.vehicle_class):
        yield "fleet", f"{DEFAULT_NAME}, the default"
    for holder in (settings, case.sources[0].reading):
        for declared in declarations(type(holder)):
            if (value := getattr(holder, declared.name)) != declared.default:
                values = value if isinstance(value, tuple) else [value]
                yield declared.name, ", ".join(_shown(each, plan) for each in values)


def _shown(value: object, plan: Plan) -> str:
    """A client need not see the folders of the consultant's machine."""
    if isinstance(value, str | Path) and (path := Path(value)).is_absolute():
        inside = path.is_relative_to(plan.path.parent)
        return (path.relative_to(plan.path.parent) if inside else Path("…", *path.parts[-2:])).as_posix()
    return f"{value:g}" if isinstance(value, float) else str(value)
