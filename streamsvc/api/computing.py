"""A whole run with its refusals, its notes and its summary, for `streamsvc run` and for Python alike."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from streamsvc.analysis.noise import chance_note
from streamsvc.analysis.offline import Outcome, Sinks, process
from streamsvc.analysis.reports.summary import Part
from streamsvc.analysis.run_summary import RunSums, cross_check_part, quality_parts
from streamsvc.errors import SettingsError
from streamsvc.pipeline import trust
from streamsvc.pipeline.cold_starts import cold_share
from streamsvc.pipeline.diagnostics import Diagnostics
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.memory import InMemory
from streamsvc_drivers.registry import open_driver
from streamsvc_models.fleet.mix import Fleet

Watcher = Callable[[Driver], AbstractContextManager[Callable[[int], None] | None]]


class Computed(NamedTuple):
    outcome: Outcome
    cautions: list[str]  # beyond the outcome's warnings
    counts: list[str]  # notes that only tell what was done
    summary: list[Part]


def compute(
    sources: Sequence[object],
    reading: Options,
    settings: Settings,
    sinks: Sinks,
    *,
    fleet: Fleet | None = None,
    scheduler: str | None = None,
    watcher: Watcher = lambda driver: nullcontext(),
) -> Computed:
    """A source is a table, or a text that names one. `watcher` gives the progress sink for a single one."""
    sums, opening = RunSums(), partial(driver_of, reading=reading)
    sinks = replace(sinks, subtotals=sums.add, counts_draws=True)
    if len(sources) == 1 and not scheduler:
        driver = opening(sources[0])
        with watcher(driver) as progress:
            outcome = process(driver, settings, replace(sinks, progress=progress), fleet)
    elif sinks.samples or sinks.steps or sinks.cross_check:
        raise SettingsError("--per-sample, --per-trip and --cross-check take one input, and no --scheduler")
    else:
        from streamsvc.cluster.files import process_all

        outcome = process_all(sources, opening, settings, sinks, scheduler, fleet)
    found = outcome.diagnostics
    outcome.refuse_if_unsound(settings.strict)

    capped = _share(found, "capped", "asked for more than the engine's full load, and were capped at it")
    clamped = _share(
        found, "outside_matrix", "lay outside the EMPA matrix's measured region, and were clamped to it"
    )
    cold = list(_cold_starts(found, settings))
    chance = [chance_note(outcome.draws, sums.totals.overall(), settings, fleet)] if outcome.draws else []
    notes = [*found.remarks(), *capped, *clamped, *cold, *chance]
    counted = f"{found.accepted:,} samples, {found.trips:,} trip{'s' * (found.trips != 1)}"
    summary = [
        *sums.parts(counted, outcome.classes),
        *quality_parts(trust.shares(found.tally), outcome.skipped, notes),
    ]
    cautions = [*clamped, *chance]
    if check := sinks.cross_check:
        summary.append(cross_check_part(check))
        cautions += check.remarks()
    return Computed(outcome, cautions, [*capped, *cold], summary)


def driver_of(source: Any, reading: Options) -> Driver:
    return open_driver(source, reading) if isinstance(source, str) else InMemory(source, reading)


def _share(found: Diagnostics, event: str, sentence: str) -> list[str]:
    count = found.events[event]
    return [f"{count:,} ({count / found.accepted:.1%}) samples {sentence}"] if count else []


def _cold_starts(found: Diagnostics, settings: Settings) -> Iterator[str]:
    if given := settings.cold_share:
        inside, outside = (found.events[f"starts_{each}"] for each in ("inside", "outside"))
        yield (
            f"{cold_share(given, settings.ambient_c):.0%} of the {inside:,} first trips that begin "
            f"inside the network start cold; the {outside:,} that enter it are warm"
        )
