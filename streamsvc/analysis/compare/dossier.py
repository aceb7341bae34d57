"""All that is handed over, of a study or of one comparison, before it takes the form of a file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.profiles import rebuilt
from streamsvc.analysis.compare.sides import Routes, Side
from streamsvc.analysis.reports.page import Html
from streamsvc.errors import StreamsvcError

Facts = Mapping[str, Mapping[str, str]]  # by heading, such as "Inputs" or "Versions", and then by label

YEAR = "year"  # as the name of a period
MAPPED = ("nox_g", "co2_g")
PRECISION_PCT, FALSE_DISCOVERY_RATE = 5.0, 0.05
_ALL_COVERED = 0.9995  # reads as 100.0%


class Case:
    """The baseline and the variants in one period."""

    def __init__(
        self, period: str, sides: Sequence[Side], false_discovery_rate: float, routes: Routes
    ) -> None:
        self.period, self.sides, self.baseline = period, sides, sides[0]
        self.false_discovery_rate, self.routes = false_discovery_rate, routes
        self.comparisons = [
            Comparison(self.baseline, side, false_discovery_rate, routes) for side in sides[1:]
        ]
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
    precision_pct: float = PRECISION_PCT
    descriptions: Mapping[str, str] = field(default_factory=dict)  # by the sides' names
    wanted: Sequence[str] = MAPPED  # the quantities that get maps
    sections: Sequence[Html] = ()  # that others made for the report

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

    def want(self, quantities: Sequence[str]) -> None:
        """Chooses those that get maps, if there are any."""
        shared = self.cases[0].quantities
        if unknown := [name for name in quantities if name not in shared]:
            raise StreamsvcError(f"--quantity {unknown[0]} is not in both; they share {', '.join(shared)}")
        self.wanted = quantities or self.wanted

    def mapped(self, case: Case) -> list[str]:
        return [name for name in self.wanted if name in case.quantities]

    def cautions(self) -> list[str]:
        found = []
        for case in self.periods:  # the year is made of them
            is_alone = len(case.comparisons) == 1 and not case.period
            for each in case.comparisons:
                prefix = "" if is_alone else f"{case.titled(each.variant.name)}: "
                found += [prefix + text for text in each.cautions()]
        found += [*self.warnings, *self._repeated_seeds(), *self._lost_profiles(), *self._without_data()]
        return list(dict.fromkeys(found))

    def _without_data(self) -> Iterator[str]:
        """One line for all, since a few trams are in every variant and period."""
        (least, where), *others = sorted(
            ((side.covered_share, case.titled(side.name)) for case in self.periods for side in case.sides),
            key=lambda each: each[0],
        )
        if least < _ALL_COVERED:
            ends = dict.fromkeys(f"{share:.1%}" for share, _ in others[:1] + others[-1:])
            elsewhere = f", and elsewhere for {' to '.join(ends)}" * bool(ends)
            if list(ends) == [f"{least:.1%}"]:
                elsewhere = ", and likewise in all other runs"
            yield (
                f"In {where}, some pollutants are known for only {least:.1%} of the traffic{elsewhere}. "
                "The rest is left out of those alone, and each run's summary names them. PHEMlight classes "
                "have no NO2, for example, and trams no data at all."
            )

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

    def _lost_profiles(self) -> Iterator[str]:
        for case in self.periods:
            for name, segments in case.routes.items():
                for side in case.sides:
                    if lost := side.without_length(segments):
                        yield f"The route {name} has no profile: {side.name}'s network lacks {lost[0]}."
                    elif not case.baseline.without_length(segments) and (
                        gaps := rebuilt(case.baseline, side, segments)
                    ):
                        yield (
                            f"The profile of {name} leaves out {side.name} on {', '.join(gaps)}, "
                            "whose length is not the baseline's."
                        )
