"""What a study has found, and the folder that it hands over."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

from streamsvc.analysis.compare.archive import ARCHIVE, write_archive
from streamsvc.analysis.compare.dossier import FALSE_DISCOVERY_RATE, PRECISION_PCT, YEAR, Case, Dossier, Facts
from streamsvc.analysis.compare.outputs import write_folder
from streamsvc.analysis.compare.sides import Routes, Side, Year, Zones, read_side, united
from streamsvc.analysis.compare.sources import file_source
from streamsvc.analysis.compare.text import study_text
from streamsvc.analysis.reports.page import Html
from streamsvc.network.files import read_network
from streamsvc.network.network import Network
from streamsvc.pipeline.trust import Shares

ONE_SEED = "With one seed there are no intervals, and chance cannot be told from a change."


@dataclass(frozen=True)
class Period:
    """A variant's runs of one simulation."""

    name: str  # empty if the study lists no periods
    files: Sequence[Path]  # of window rows without the warm-up; one for each seed, in one order throughout
    duration_s: float  # that the rows stand for. Rates per hour divide every variant by the baseline's
    trust: Shares = field(default_factory=dict)  # over all seeds


@dataclass(frozen=True)
class Variant:
    name: str
    periods: Sequence[Period]  # the same names for all variants
    network: Path | None = None
    year: Year | None = None
    facts: Facts = field(default_factory=dict)  # its own, such as its fleet
    # Their segments. Without this, a zone has those that the rows' `zone` names, so none without traffic.
    zones: Zones = field(default_factory=dict)
    description: str = ""


@dataclass(frozen=True)
class Findings:
    title: str
    baseline: Variant
    variants: Sequence[Variant] = ()
    facts: Facts = field(default_factory=dict)  # that all variants share
    warnings: Sequence[str] = ()  # whole sentences
    routes: Routes = field(default_factory=dict)
    precision_pct: float = PRECISION_PCT  # the wanted half-width of a change's interval, in percentage points
    false_discovery_rate: float = FALSE_DISCOVERY_RATE
    sections: Sequence[Html] = ()  # of the report, after its answer

    @cached_property
    def dossier(self) -> Dossier:
        return dossier_of(self)


def hand_over(findings: Findings, folder: Path) -> str:
    """Writes the tables, the report and the layers. Gives the text to print, which has the warnings."""
    dossier = findings.dossier
    write_folder(folder, dossier)
    write_archive(folder / ARCHIVE, dossier)  # last, as it shows that the others are finished
    return study_text(dossier)


def dossier_of(findings: Findings) -> Dossier:
    variants, network_in = [findings.baseline, *findings.variants], cache(read_network)
    sides = [
        _sides(each, findings.baseline, network_in(each.network) if each.network else None)
        for each in variants
    ]
    names = [period.name for period in findings.baseline.periods] + [YEAR] * bool(findings.baseline.year)
    cases = [
        Case(name, of_period, findings.false_discovery_rate, findings.routes)
        for name, *of_period in zip(names, *sides, strict=True)
    ]
    seeds = cases[0].baseline.seeds
    own_facts = {
        f"{findings.baseline.name}: {heading}": each for heading, each in findings.baseline.facts.items()
    }
    own_facts |= {
        f"{each.name}: where it differs from the baseline": _differences(each.facts, findings.baseline.facts)
        for each in findings.variants
    }
    return Dossier(
        findings.title,
        f"Road traffic's emissions, from {f'{seeds} seeds' if seeds > 1 else 'one seed'}.",
        cases,
        {**findings.facts, **own_facts},
        [*findings.warnings, *[ONE_SEED] * (seeds == 1)],
        findings.precision_pct,
        {each.name: each.description for each in variants if each.description},
        sections=findings.sections,
    )


def _differences(own: Facts, baseline: Facts) -> dict[str, str]:
    """A label under a heading of both that only the baseline has is one too."""
    return {
        f"{heading}: {label}": facts.get(label, "not given")
        for heading, facts in own.items()
        for label in {**facts, **baseline.get(heading, {})}
        if facts.get(label) != baseline.get(heading, {}).get(label)
    }


def _sides(variant: Variant, baseline: Variant, network: Network | None) -> list[Side]:
    """One for each period, and then the year's."""
    sides = [
        replace(
            read_side(variant.name, list(map(file_source, period.files)), network),
            hours=like.duration_s / 3600,
            stated_zones=variant.zones,
            trust=period.trust,
        )
        for period, like in zip(variant.periods, baseline.periods, strict=True)
    ]
    if year := variant.year:
        zones = united(side.zones for side in sides)
        sides.append(
            Side(variant.name, year.totals, network, len(year.course), year=year, stated_zones=zones)
        )
    return sides
