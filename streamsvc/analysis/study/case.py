"""A variant in one period."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamsvc.analysis.compare.sides import Zones
from streamsvc.analysis.study.emissions import Evaluation
from streamsvc.analysis.study.sources import Source


@dataclass(frozen=True, eq=False)
class Case:
    variant: str
    period: str  # empty if the study lists none
    sources: Sequence[Source]  # one for each seed
    evaluation: Evaluation
    zones: Zones  # those of its fleet
    remark: str = ""  # tells it from others of the same traffic

    @property
    def label(self) -> str:
        return self.variant + (f" ({self.period})" if self.period else "")
