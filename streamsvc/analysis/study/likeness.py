"""Where a variant differs from the baseline in more than its measure, so that its change misleads."""

from collections.abc import Iterator, Sequence
from functools import cache

from streamsvc.analysis.study.case import Case
from streamsvc.analysis.study.cautions import Results, beside_baseline, by_variant
from streamsvc.analysis.study.emissions import Summary
from streamsvc.analysis.study.sources import Simulation
from streamsvc.pipeline.zones import UNENTERED
from streamsvc_models.fleet.mix import DEFAULT_NAME, DEFAULT_NOTE, OVERRULED_NOTE, Fleet

# They change how emissions are computed, or where they are counted, and nothing in the town.
_METHOD = ("mix", "model", "no_repair", "max_gap_s", "merge_junctions", "correct_slope", "allowed_delay_s")
_SUMO_SWITCHES = ("mesosim", "step-method.ballistic")


def on_methods(results: Results) -> Iterator[str]:
    found = []
    for case, baseline in beside_baseline(results):
        ours, theirs = _method(case, results[case]), _method(baseline, results[baseline])
        found += [
            (case, f"{name} is {ours[name]} against {theirs[name]}")
            for name in ours
            if ours[name] != theirs.get(name, ours[name])
        ]
    for variant, differences in by_variant(found).items():
        yield (
            f"{variant} differs from the baseline in method: {'; '.join(dict.fromkeys(differences))}. "
            "That alone moves the results, and is no effect of a measure. Use the same for both."
        )
    settings = [(case.variant, case.evaluation.settings) for case in results]
    if drawing := {name: None for name, each in settings if each.mix == "draw" and not each.vehicle_class}:
        yield (
            f"In {', '.join(drawing)}, each vehicle draws one class by its id. The seeds share their ids, so "
            'the intervals do not cover that chance, which is large on single streets. Use mix = "mean".'
        )


def _method(case: Case, summaries: Sequence[Summary]) -> dict[str, str]:
    method = {name: getattr(case.evaluation.settings, name) for name in _METHOD}
    if isinstance(source := case.sources[0], Simulation):
        options = source.scenario.options
        method |= {f"--{name}": options.is_on(name) for name in _SUMO_SWITCHES}
        method["the step length"] = f"{options.number('step-length') if 'step-length' in options else 1:g} s"
    elif len(steps_s := {round(each.step_s, 3) for each in summaries}) == 1:
        method["the step length"] = f"{steps_s.pop():g} s"
    return {name: "not given" if value is None else str(value).lower() for name, value in method.items()}


def on_fleets(results: Results) -> Iterator[str]:
    """A variant's fleet takes the place of the baseline's, and is easily mistaken for a change to it."""
    fleet_in, said = cache(Fleet), []
    for case, baseline in beside_baseline(results):
        ours, theirs = case.evaluation.settings, baseline.evaluation.settings
        if ours.vehicle_class or ours.fleet == theirs.fleet:
            continue
        fleet, before = fleet_in(ours.fleet), None if theirs.vehicle_class else fleet_in(theirs.fleet)
        notes, notes_before = (_notes(results[each]) for each in (case, baseline))
        if "fleet" in ours.paths() and (text := _other_base(fleet, before, DEFAULT_NOTE in notes)):
            said.append(f"In {case.variant}, {text}")
        elif before and _overrules(notes) != _overrules(notes_before):
            only = "its" if _overrules(notes) else "the baseline's"
            said.append(
                f"In {case.variant}, a part of the change is that only {only} fleet replaces the classes "
                "that the vehicle types name. A national fleet or a base does so; give both sides one, or "
                "neither."
            )
        elif fleet.file.zones and (keys := _other_keys(fleet, before)):
            said.append(
                f"In {case.variant}, the fleet also differs from the baseline's outside its zones, in "
                f"{' and '.join(keys)}, and that is part of its change."
            )
    yield from dict.fromkeys(said)


def _notes(summaries: Sequence[Summary]) -> set[str]:
    return {note for each in summaries for note in each.notes}


def _overrules(notes: set[str]) -> bool:
    return any(note.endswith(OVERRULED_NOTE.format("")) for note in notes)


def _base(fleet: Fleet | None) -> str | None:
    """The national fleet behind it. A file's default comes before any."""
    return None if not fleet or fleet.file.default else fleet.shares.name or DEFAULT_NAME


def _other_base(fleet: Fleet, before: Fleet | None, uses_default: bool) -> str:
    base, wanted = _base(fleet), _base(before)
    if base in (None, wanted) or not (fleet.base or uses_default):
        return ""
    if not (before and wanted):
        advice = "give it the baseline's classes as its default"
    else:
        advice = f'begin it with base = "{wanted}"' if before.base else "leave out its base"
    return (
        f"the vehicles that its fleet file leaves out are of {'the default fleet ' * (not fleet.base)}"
        f"{base}, not of the baseline's{f' {wanted}' * bool(wanted)}, and that is part of its change. "
        f"If that is not meant, {advice}."
    )


def _other_keys(fleet: Fleet, before: Fleet | None) -> list[str]:
    if not before:
        return ["its classes"]
    keys = ("types", "kinds", "default", "assumptions")
    return [key for key in keys if getattr(fleet.file, key) != getattr(before.file, key)]


def on_zones(results: Results) -> Iterator[str]:
    """One that only some seeds miss stays a note."""
    for case, summaries in results.items():
        for note in summaries[0].notes:
            if note.startswith(UNENTERED) and all(note in each.notes for each in summaries):
                yield f"In {case.label}, {note}."
