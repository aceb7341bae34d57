"""One stream of samples: what has been received of it, and which of its times can be believed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

import numpy as np

from streamsvc.pipeline.admission import LATEST_TIME_S
from streamsvc.pipeline.amending import Amender
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc_drivers.frame import Frame, numbers

MOST_HELD = 64
LONGEST_GAP_S = 86_400  # that a lone sample can vouch for
REWIND_NOTE = "a source's clock went back beyond the allowed delay; if it restarted, give it a new run"


@dataclass
class Held:
    """Samples of one instant far ahead of their source's clock."""

    frame: Frame
    time_s: float
    clock_s: float  # when they came


@dataclass
class Inlet:
    source: str
    stream: str
    offset: int = 0  # samples received
    rejected: int = 0
    promised_s: float = -math.inf  # the sender has nothing more before this time
    steady: bool = False  # it has shown two times that fit together
    rewound: bool = False
    health: dict[str, str] = field(default_factory=dict)
    held: list[Held] = field(default_factory=list)

    @property
    def name(self) -> str:
        """In the pipeline, where each stream has its own clock."""
        return f"{self.source}\n{self.stream}"

    def screen(self, frame: Frame, pipeline: Pipeline, amender: Amender) -> Iterator[Frame]:
        """The samples to push now, each piece before the next is asked for.

        A leap ahead would close windows and make all that follows too late. So it is held until a
        second time bears it out. That delays no result: a sample after a gap emits nothing.
        """
        source, settings = pipeline.source(self.name), pipeline.settings
        for piece, first_s, earliest_s, latest_s in _pieces(frame, settings.max_gap_s):
            if not abs(first_s) < LATEST_TIME_S:
                yield piece  # the pipeline counts these
                continue
            clock_s, witnessed = source.clock_s, earliest_s < latest_s
            known_s = clock_s if clock_s > -math.inf else pipeline.clock_s
            behind = first_s < clock_s - settings.allowed_delay_s
            if first_s > known_s + settings.max_gap_s > -math.inf or (behind and not self.steady):
                witnessed |= any(0 < abs(held.time_s - first_s) <= settings.max_gap_s for held in self.held)
                if not witnessed:
                    yield from self._hold(Held(piece, first_s, known_s), pipeline)
                    continue
                if not self.steady and clock_s > -math.inf and (behind or first_s > clock_s + LONGEST_GAP_S):
                    pipeline.forget(self.name)  # its very first time was the wild one
                    amender.clear()
                yield from self._release(first_s - settings.max_gap_s, first_s + settings.max_gap_s)
            else:
                self._note_rewind(latest_s < clock_s - settings.allowed_delay_s, pipeline)
                witnessed |= -math.inf < clock_s != first_s
            yield piece
            self.steady |= witnessed and source.clock_s > -math.inf
            yield from self._release(source.clock_s - settings.allowed_delay_s, source.clock_s)  # only early
            self.give_up(pipeline, self._held_since(source.clock_s - settings.allowed_delay_s))

    def _held_since(self, clock_s: float) -> list[Held]:
        return list(takewhile(lambda held: held.clock_s < clock_s, self.held))

    def _hold(self, leap: Held, pipeline: Pipeline) -> Iterator[Frame]:
        """A source that reports seldom leaps every time, and each leap then bears out the one before."""
        last = self.held[-1] if self.held else None
        if last and leap.clock_s == last.clock_s < last.time_s < leap.time_s < last.clock_s + LONGEST_GAP_S:
            yield from self._release(last.time_s, last.time_s)
            self.steady, leap.clock_s = True, last.time_s
        self.held.append(leap)
        self.give_up(pipeline, self.held[:-MOST_HELD])

    def _release(self, from_s: float, to_s: float) -> list[Frame]:
        released = [held.frame for held in self.held if from_s <= held.time_s <= to_s]
        self.held = [held for held in self.held if not from_s <= held.time_s <= to_s]
        return released

    def give_up(self, pipeline: Pipeline, wild: list[Held]) -> None:
        """Count the oldest of the held samples as invalid."""
        for held in wild:
            pipeline.count_wild(len(pipeline.partition.of(held.frame, self.source)))
        del self.held[: len(wild)]

    def _note_rewind(self, rewound: bool, pipeline: Pipeline) -> None:
        if rewound and not self.rewound:
            pipeline.events["clock_rewinds"] += 1
            pipeline.notes.add(REWIND_NOTE)
        self.rewound = rewound


def _pieces(frame: Frame, leap_s: float) -> Iterator[tuple[Frame, float, float, float]]:
    """Cut wherever time leaps. Each piece comes with its first, earliest and latest time."""
    if not len(frame):
        return
    times_s = numbers(frame, "time_s")
    cuts = []
    with np.errstate(all="ignore"):
        if not times_s.max() - times_s.min() <= leap_s:
            unusable = ~(np.abs(times_s) < LATEST_TIME_S)
            leaps = ~(np.abs(np.diff(times_s)) <= leap_s)
            cuts = (np.flatnonzero(leaps & ~(unusable[1:] & unusable[:-1])) + 1).tolist()
    for start, stop in pairwise([0, *cuts, len(frame)]):
        times = times_s[start:stop]
        yield frame.slice(start, stop - start), float(times[0]), float(times.min()), float(times.max())
