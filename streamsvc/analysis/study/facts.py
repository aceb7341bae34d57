"""What someone needs to know to repeat a study."""

import platform
import shlex
import textwrap
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from streamsvc.analysis.study.cache import file_digest
from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.cautions import Results, duration_s, mean_count
from streamsvc.analysis.study.emissions import Summary
from streamsvc.analysis.study.file import BASELINE
from streamsvc.analysis.study.plan import Plan
from streamsvc.analysis.study.scenario import sumo_version
from streamsvc.analysis.study.sources import Simulation
from streamsvc.analysis.study.trajectories import Traffic
from streamsvc.analysis.study.year.calendar import Calendar
from streamsvc.analysis.study.year.keys import PROFILE_SOURCES, built_in_profiles
from streamsvc.settings import declarations
from streamsvc_models.fleet.mix import DEFAULT_NAME, Fleet

_LONGEST_VALUE = 400  # letters; a zone's outline may have thousands of corners
_EVAPORATION = (
    "EMEP/EEA guidebook, Tier 2. It counts petrol vehicles while they drive here, and one parking before "
    "each trip that begins inside the network. Through traffic parks elsewhere. Unused vehicles are left out"
)

Facts = dict[str, dict[str, str]]


def of_study(plan: Plan, notes: Sequence[str]) -> Facts:
    versions = {name: version(name) for name in ("streamsvc", "numba", "numpy", "pyarrow")}
    if plan.simulates:
        versions["SUMO"] = sumo_version()
    return {
        "Study": _call(plan),
        **({"Year": dict(_year(plan, plan.calendar))} if plan.calendar else {}),
        "Inputs, with the beginning of their SHA-256": {
            _shown(path, plan): file_digest(path) for path in plan.inputs()
        },
        "Versions": versions | {"Python": platform.python_version()},
        "Notes of the runs": {str(number): note for number, note in enumerate(notes, 1)},
    }


def _call(plan: Plan) -> dict[str, str]:
    if plan.keys is None:
        return {"Command": f"streamsvc study {shlex.quote(plan.path.name)} -o out"}
    return {"Python": plan.without_folder(f"streamsvc.study({plan.keys!r}, 'out')")}


def _year(plan: Plan, calendar: Calendar) -> Iterator[tuple[str, str]]:
    year, names = calendar.year, {id(profile): name for name, profile in built_in_profiles().items()}
    yield "Calendar", f"{year.calendar}, with {len(calendar.times):,} hours and {len(year.holidays)} holidays"
    yield "Monthly air, °C", ", ".join(f"{air_c:g}" for air_c in year.temperatures_c)
    yield "Computed at, °C", ", ".join(f"{air_c:g}" for air_c in calendar.nodes_c) + ", and linear between"
    for label, profile in (("Time profile", year.profile), ("Time profile of lorries", year.lorry_profile)):
        if profile:
            yield label, PROFILE_SOURCES.get(names.get(id(profile), ""), "The study file's own")
    for case in plan.cases_of(BASELINE):
        hours, scales = calendar.holds(case.period), calendar.scales(case.period, year.profile)
        yield (
            f"Hours of {case.period or 'the simulation'}",
            f"{hours.sum():,}, with {scales[hours].min():.2f} to {scales.max():.2f} times the simulated "
            f"traffic; together as much as {scales.sum():,.0f} simulated hours",
        )
    yield "Evaporation", _EVAPORATION


def of_variant(plan: Plan, variant: str, results: Results) -> Facts:
    facts: Facts = {}
    for case in plan.cases_of(variant):
        suffix = f" ({case.period})" if case.period else ""
        facts[f"Traffic{suffix}"] = dict(_traffic(case, results[case], plan))
        facts[f"Settings{suffix}"] = dict(_settings(case, plan))
        if fleet := case.evaluation.settings.paths().get("fleet"):
            stated = Fleet(fleet).file.model_dump(exclude_unset=True)
            facts[f"Fleet file {_shown(fleet, plan)}"] = dict(_flattened(stated))
    if plan.air:
        facts["Air"] = _air(plan, variant)
    return facts


def _air(plan: Plan, variant: str) -> dict[str, str]:
    files = {key: plan.shown(path) for key, path in plan.air[variant].files.items()}
    return dict(_flattened(plan.file.air_of(variant) | files))


def of_variants_air(plan: Plan) -> dict[str, str]:
    """The keys that they give themselves."""
    return {
        f"{name}: {key}": text
        for name, variant in plan.file.variants.items()
        for key, text in _air(plan, name).items()
        if key in variant.air
    }


def _traffic(case: Case, summaries: Sequence[Summary], plan: Plan) -> Iterator[tuple[str, str]]:
    if simulations := [source for source in case.sources if isinstance(source, Simulation)]:
        scenario = simulations[0].scenario
        yield "Scenario", _shown(scenario.config, plan)
        if words := " ".join(f"--{name} {value}" for name, value in scenario.words.items()):
            yield "Options of SUMO", plan.without_folder(words)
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


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if not isinstance(value, dict):
            yield prefix + key, textwrap.shorten(_plain(value), _LONGEST_VALUE, placeholder=" …")
        elif all(isinstance(share, int | float) for share in value.values()):
            yield prefix + key, ", ".join(f"{name} = {share:g}" for name, share in value.items())
        else:
            yield from _flattened(value, f"{prefix}{key}.")


def _plain(value: object) -> str:
    if not isinstance(value, list):
        return str(value)
    if all(isinstance(each, dict) for each in value):
        return "; ".join(", ".join(f"{key} = {each}" for key, each in table.items()) for table in value)
    return ", ".join(map(str, value))


def _shown(value: object, plan: Plan) -> str:
    if isinstance(value, str | Path) and (path := Path(value)).is_absolute():
        return plan.shown(path)
    return f"{value:g}" if isinstance(value, float) else str(value)
