"""Which of a source's times can be believed.

A leap ahead would close windows and make all that follows too late. So it is held until a second
time bears it out. A source that reports seldom is spared that once it has shown its rhythm.
"""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.keys import Indices
from streamsvc.pipeline.samples import Floats
from streamsvc.pipeline.screening import LONGEST_STEP_S
from streamsvc.pipeline.sources import Fate, Held, Piece, Source
from streamsvc.settings import SHORTEST_GAP_S, Settings
from streamsvc_drivers.frame import Frame
from streamsvc_models.runtime.jit import Record, kernel

MOST_HELD = 64
RHYTHM_SLACK = 1.5  # our assumption: a report may be this many usual steps after the last
LONGEST_GAP_S = 86_400  # that a lone sample can vouch for
LAST_GAP_S = 3600  # before a source's very last time, which nothing can bear out


def last_pieces(source: Source) -> list[Piece]:
    """No second time will come."""
    held, source.held, clock_s = source.held, (), source.clock_s
    return [
        piece if came_at_s == clock_s < time_s <= clock_s + LAST_GAP_S else piece._replace(fate=Fate.WILD)
        for piece, time_s, came_at_s in held
    ]


@kernel
def carry_on(
    sources: Record, numbers: Indices, bounds: Indices, times_s: Floats, run_clock_s: float, gap_s: float,
    delay_s: float,
) -> NDArray[np.bool_]:  # fmt: skip
    """Which sources simply go on, so that `LeapFilter` would pass all their rows. They need not meet it."""
    is_plain = np.zeros(len(numbers), np.bool_)
    for index in range(len(numbers)):
        source = sources[numbers[index]]
        first_s = last_s = math.nan
        leaps = moves = False
        for time_s in times_s[bounds[index] : bounds[index + 1]]:
            if not math.isnan(time_s):
                leaps |= abs(time_s - last_s) > gap_s
                first_s, last_s = time_s if math.isnan(first_s) else first_s, time_s
                moves |= time_s != first_s
        known_s = source.clock_s if source.clock_s > -math.inf else run_clock_s
        reach_s = max(gap_s, RHYTHM_SLACK * source.rhythm_s)
        leaps |= first_s > known_s + reach_s > -math.inf or first_s < source.clock_s - delay_s
        is_plain[index] = math.isnan(first_s) or not (leaps or source.held_rows)
        if is_plain[index] and not math.isnan(first_s):
            source.rewound = False
            if moves or 0 < first_s - source.clock_s <= gap_s:
                source.rhythm_s = 0.0
            source.steady |= moves or -math.inf < source.clock_s != first_s
    return is_plain


class _Stretch(NamedTuple):
    """Rows between two leaps."""

    start: int
    stop: int
    first_s: float
    earliest_s: float
    latest_s: float


class LeapFilter:
    """One frame's way past the samples that its source has on hold."""

    def __init__(self, source: Source, run_clock_s: float, settings: Settings) -> None:
        self.rewinds = 0
        self._source, self._clock_s, self._run_clock_s = source, source.clock_s, run_clock_s
        self._gap_s, self._delay_s = settings.max_gap_s or SHORTEST_GAP_S, settings.allowed_delay_s
        self._pieces: list[Piece] = []

    def pieces(self, frame: Frame, times_s: Floats) -> list[Piece]:
        """What to enter now, in order. `times_s` is NaN for invalid samples; they go with a neighbour."""
        stretches = _stretches(times_s, self._gap_s)
        for stretch in stretches:
            piece = Piece(frame, stretch.start, stretch.stop)
            if not self._is_leap(stretch):
                self._carry_on(stretch)
                self._believe(piece, stretch, times_s, [])
            elif (witnesses := self._witnesses(stretch)) or stretch.earliest_s < stretch.latest_s:
                self._believe(piece._replace(fate=self._follow(stretch)), stretch, times_s, witnesses)
            else:
                self._bear_out_the_last(stretch.first_s)
                if self._is_leap(stretch):
                    self._hold(piece, stretch.first_s)
                else:
                    self._believe(piece, stretch, times_s, [])
        return self._pieces if stretches else [Piece(frame, 0, len(frame))]

    @property
    def _known_s(self) -> float:
        """A new source is measured against the run."""
        return self._clock_s if self._clock_s > -math.inf else self._run_clock_s

    def _is_behind(self, time_s: float) -> bool:
        return time_s < self._clock_s - self._delay_s

    def _is_far(self, leap: _Stretch, from_s: float) -> bool:
        return self._is_behind(leap.first_s) or leap.first_s >= from_s + LONGEST_GAP_S

    def _is_leap(self, stretch: _Stretch) -> bool:
        """Until a source is steady, its clock may be what is wrong, so a leap back counts too."""
        reach_s = max(self._gap_s, RHYTHM_SLACK * self._source.rhythm_s)
        is_ahead = stretch.first_s > self._known_s + reach_s > -math.inf
        return is_ahead or (self._is_behind(stretch.first_s) and not self._source.steady)

    def _witnesses(self, stretch: _Stretch) -> list[Held]:
        """The held samples near the stretch, if they show a second time, and those that it then passes."""
        # No lone sample vouches for so far a leap, so there even a slow source's next report must.
        reach_s = max(self._gap_s, LONGEST_STEP_S) if self._is_far(stretch, self._known_s) else self._gap_s
        near = [held for held in self._source.held if abs(held.time_s - stretch.first_s) <= reach_s]
        times_s = {stretch.earliest_s, stretch.latest_s, *(held.time_s for held in near)}
        passed = [
            held
            for held in self._source.held
            if self._known_s == held.clock_s < held.time_s < stretch.first_s
        ]
        return near + passed if len(times_s) > 1 else []

    def _carry_on(self, stretch: _Stretch) -> None:
        source, rewound = self._source, self._is_behind(stretch.latest_s)
        self.rewinds += rewound and not source.rewound
        source.rewound = rewound
        if stretch.earliest_s < stretch.latest_s or 0 < stretch.first_s - self._clock_s <= self._gap_s:
            source.rhythm_s = 0.0
        source.steady |= stretch.earliest_s < stretch.latest_s or -math.inf < self._clock_s != stretch.first_s

    def _follow(self, leap: _Stretch) -> Fate:
        rests_on_one_time = self._clock_s > -math.inf and not self._source.steady
        self._source.steady = True
        if rests_on_one_time and self._is_far(leap, self._clock_s):
            self._clock_s = -math.inf
            return Fate.TRUE_START
        return Fate.BELIEVED

    def _believe(self, piece: Piece, stretch: _Stretch, times_s: Floats, witnesses: list[Held]) -> None:
        """Its witnesses, and held samples that were only early, go in at their place among its rows."""
        source = self._source
        if not source.held:
            self._clock_s = max(self._clock_s, stretch.latest_s)
            return self._enter(piece)

        def is_due(held: Held) -> bool:
            was_only_early = held.clock_s < held.time_s <= min(held.clock_s + self._delay_s, stretch.latest_s)
            return was_only_early or any(held is each for each in witnesses)

        for held in sorted(filter(is_due, source.held), key=lambda held: held.time_s):
            later = np.flatnonzero(times_s[piece.start : piece.stop] >= held.time_s)
            reached = piece.start + int(later[0]) if len(later) else piece.stop
            self._enter(piece._replace(stop=reached))
            self._enter(held.piece)
            piece, self._clock_s = Piece(piece.frame, reached, piece.stop), max(self._clock_s, held.time_s)
        self._enter(piece)
        self._clock_s = max(self._clock_s, stretch.latest_s)
        source.held = [held for held in source.held if not is_due(held)]
        self._give_up(len(list(takewhile(lambda held: self._is_behind(held.clock_s), source.held))))

    def _bear_out_the_last(self, time_s: float) -> None:
        """A source that reports seldom leaps every time, and each leap then bears out the one before."""
        source = self._source
        last = source.held[-1] if source.held else None
        if last and self._known_s == last.clock_s < last.time_s < time_s < last.clock_s + LONGEST_GAP_S:
            for held in source.held:
                if held.time_s == last.time_s:
                    self._enter(held.piece)
            source.held = [held for held in source.held if held.time_s != last.time_s]
            source.steady, self._clock_s = True, last.time_s
            source.rhythm_s = step_s if (step_s := last.time_s - last.clock_s) <= LONGEST_STEP_S else 0.0

    def _hold(self, piece: Piece, time_s: float) -> None:
        source = self._source
        source.held = [*source.held, Held(piece, time_s, self._known_s)]
        self._give_up(len(source.held) - MOST_HELD)

    def _give_up(self, oldest: int) -> None:
        if oldest > 0:
            for held in self._source.held[:oldest]:
                self._enter(held.piece._replace(fate=Fate.WILD))
            self._source.held = self._source.held[oldest:]

    def _enter(self, piece: Piece) -> None:
        """Neighbours are joined, since each piece has a fixed cost."""
        last = self._pieces[-1] if self._pieces else None
        is_neighbour = last and last.frame is piece.frame and last.stop == piece.start
        if last and is_neighbour and last.fate is not Fate.WILD and piece.fate is Fate.BELIEVED:
            self._pieces[-1] = last._replace(stop=piece.stop)
        elif piece.start < piece.stop or piece.fate is Fate.TRUE_START:
            self._pieces.append(piece)


def _stretches(times_s: Floats, gap_s: float) -> list[_Stretch]:
    """Cut wherever time leaps."""
    if len(times_s) and (latest_s := times_s.max()) - (earliest_s := times_s.min()) <= gap_s:
        return [_Stretch(0, len(times_s), float(times_s[0]), float(earliest_s), float(latest_s))]
    rows = np.flatnonzero(~np.isnan(times_s))
    if not len(rows):
        return []
    valid_s = times_s[rows]
    firsts = np.append(0, np.flatnonzero(np.abs(np.diff(valid_s)) > gap_s) + 1)
    cuts = rows[firsts[1:]].tolist()
    times = (valid_s[firsts], np.minimum.reduceat(valid_s, firsts), np.maximum.reduceat(valid_s, firsts))
    return list(map(_Stretch, [0, *cuts], [*cuts, len(times_s)], *(each.tolist() for each in times)))
