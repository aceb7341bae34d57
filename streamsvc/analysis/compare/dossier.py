"""All that is handed over, of a study or of one comparison, before it takes the form of a file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.sides import Side

Facts = Mapping[str, Mapping[str, str]]  # by heading, such as "Inputs" or "Versions", and then by label

YEAR = "year"  # as the name of a period
MAPPED = ("nox_g", "co2_g")
PRECISION_PCT, FALSE_DISCOVERY_RATE = 5.0, 0.05


class Case:
    """The baseline and the variants in one period."""

    def __init__(self, period: str, sides: Sequence[Side], false_discovery_rate: float) -> None:
        self.period, self.sides, self.baseline = period, sides, sides[0]
        self.false_discovery_rate = false_discovery_rate
        self.comparisons = [Comparison(self.baseline, side, false_discovery_rate) for side in sides[1:]]
        self.quantities = [
            name for name in self.baseline.quantities if all(name in side.quantities for side in sides)
        ]

    def titled(self, text: str) -> str:
        return f"{text} ({self.period})" if self.period else text


@dataclass
class Dossier:
    title: str
    subtitle: str
    cases: Sequence[Case]  # the year comes last
    facts: Facts = field(default_factory=dict)
    warnings: Sequence[str] = ()
    routes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    precision_pct: float = PRECISION_PCT
    descriptions: Mapping[str, str] = field(default_factory=dict)  # by the sides' names
    wanted: Sequence[str] = MAPPED  # the quantities that get maps

    @property
    def seeds(self) -> int:
        return self.cases[0].baseline.seeds

    @property
    def year(self) -> Case | None:
        return self.cases[-1] if self.cases[-1].baseline.year else None

    @property
    def periods(self) -> Sequence[Case]:
        """Those that were simulated."""
        return self.cases[:-1] if self.year else self.cases

    @property
    def leading(self) -> Sequence[Case]:
        """Those that give the answer."""
        return [self.year] if self.year else self.cases

    def mapped(self, case: Case) -> list[str]:
        return [name for name in self.wanted if name in case.quantities]

    def cautions(self) -> list[str]:
        found = []
        for case in self.periods:  # the year is made of them
            is_alone = len(case.comparisons) == 1 and not case.period
            for each in case.comparisons:
                prefix = "" if is_alone else f"{case.titled(each.variant.name)}: "
                found += [prefix + text for text in each.cautions()]
            found += [text for side in case.sides for text in side.cautions()]
        return list(dict.fromkeys([*found, *self.warnings, *self._repeated_seeds(), *self._lost_routes()]))

    def _repeated_seeds(self) -> Iterator[str]:
        """They would make the intervals too narrow."""
        for case in self.periods:
            for side in case.sides:
                traffic = [side.segments.values[name] for name in ("vehicle_s", "distance_km")]
                if np.unique(np.vstack(traffic), axis=1).shape[1] < side.seeds:
                    yield (
                        f"In {case.titled(side.name)}, several seeds have the very same traffic, so the "
                        "intervals understate chance. Check that the runs differ in their random numbers."
                    )

    def _lost_routes(self) -> Iterator[str]:
        for name, segments in self.routes.items():
            for case in self.periods:
                for side in case.sides:
                    if lost := side.without_length(segments):
                        yield f"The route {name} has no profile: {side.name}'s network lacks {lost[0]}."
