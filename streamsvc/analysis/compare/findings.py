"""What a study has found, and the folder that it hands over."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from streamsvc.analysis.compare.changes import Comparison, Scope, open_source
from streamsvc.pipeline.trust import Shares

Facts = Mapping[str, Mapping[str, str]]  # by heading, such as "Inputs" or "Versions", and then by label


@dataclass(frozen=True)
class Period:
    """A variant's runs of one simulation."""

    name: str  # empty if the study lists no periods
    files: Sequence[Path]  # of window rows without the warm-up; one for each seed, in one order throughout
    duration_s: float  # that the rows stand for. Rates per hour divide every variant by the baseline's
    trust: Shares = field(default_factory=dict)  # over all seeds


@dataclass(frozen=True)
class Year:
    """A variant's annual inventory. Amounts are named as in window rows."""

    totals: Sequence[pa.Table]  # for each seed: `segment`, `vehicle_s`, `distance_km` and the amounts
    course: pa.Table  # the network's mean over the seeds: a row for each hour from 1 January on, with amounts
    # The network's annual amounts by cause, such as "cold starts", and then by column.
    causes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Variant:
    name: str
    periods: Sequence[Period]  # the same names for all variants
    network: Path | None = None
    year: Year | None = None
    facts: Facts = field(default_factory=dict)  # its own, such as its fleet
    # Their segments. Without this, a zone has those that the rows' `zone` names, so none without traffic.
    zones: Mapping[str, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Findings:
    title: str
    baseline: Variant
    variants: Sequence[Variant] = ()
    facts: Facts = field(default_factory=dict)  # that all variants share
    warnings: Sequence[str] = ()  # whole sentences
    routes: Mapping[str, Sequence[str]] = field(default_factory=dict)  # segments in driving order
    precision_pct: float = 5.0  # the wanted half-width of a change's interval, in percentage points
    false_discovery_rate: float = 0.05


def hand_over(findings: Findings, folder: Path) -> str:
    """Writes the tables, the report and the layers. Gives the text to print, which has the warnings."""
    texts = []
    for variant in findings.variants:
        for before, after in zip(findings.baseline.periods, variant.periods, strict=True):
            for pair in zip(before.files, after.files, strict=True):
                with ExitStack() as stack:
                    sources = [open_source(str(path), folder, stack) for path in pair]
                    texts += [f"{pair[1]} against {pair[0]}", Comparison(sources, Scope()).text()]
    return "\n".join([*texts, *findings.warnings])
