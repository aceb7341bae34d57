"""Late samples that overlap nothing of their vehicle's, such as a device's buffer after an outage.

Each stretch of them is driven as a vehicle of its own, which has the real one's class.
"""

import math
from bisect import bisect_right, insort
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.core import LATE_BY, Core
from streamsvc.pipeline.diagnostics import CONTINUES, STARTS, TOO_LATE
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.gaps import MOST_GAPS, MOST_VEHICLES, Gaps
from streamsvc.pipeline.keys import ABSENT, Keys, key_of
from streamsvc.pipeline.samples import Floats, Rows
from streamsvc.pipeline.screening import SAME_TIME_S, Verdicts, longest_step_s
from streamsvc.pipeline.sources import Origin


@dataclass(slots=True)
class Stretch:
    begin_s: float
    end_s: float
    step_s: float  # its last, or the vehicle's usual one
    key: int  # in the vehicle table
    source: int  # of its first sample
    is_lone: bool = True  # such a sample counts as too late, until a second one bears it out


class _Late(NamedTuple):
    """A sample, with its vehicle's track."""

    key: int
    time_s: float
    source: int
    may_begin: bool
    first_s: float
    last_s: float
    usual_step_s: float


_BEGIN = attrgetter("begin_s")


class LateTrips:
    def __init__(self, core: Core) -> None:
        self.by_vehicle: dict[
            int, list[Stretch]
        ] = {}  # in order of time; the vehicle with the latest is last
        self.forgotten_s = -math.inf  # a vehicle that is not listed may have had stretches up to here
        self.latest_s = -math.inf
        self._core = core
        core.gaps = self.gaps = Gaps()

    def divert(self, keys: Keys, times_s: Floats, verdicts: Verdicts) -> None:
        """What precedes the end of a stretch is late, even if it is on time by its own source's clock."""
        if not self.by_vehicle:
            return
        rows = np.flatnonzero((times_s <= self.latest_s) & (verdicts == CONTINUES))
        for row, key in zip(rows.tolist(), keys[rows].tolist(), strict=True):
            if any(not each.is_lone and times_s[row] <= each.end_s for each in self.by_vehicle.get(key, ())):
                verdicts[row] = TOO_LATE

    def drive(
        self, samples: FrameSamples, keys: Keys, verdicts: Verdicts, origin: Origin, rows: Rows, begin: bool
    ) -> None:
        """Count those of these rejected rows that fit in, and give them new verdicts.

        Unless `begin`, a sample within the allowed delay is taken only where its gap is being filled.
        """
        vehicles, times_s = self._core.vehicles, samples.numbers("time_s")
        slots = vehicles.slots(keys[rows])
        rows, tracks = rows[slots != ABSENT], vehicles.tracks[slots[slots != ABSENT]]
        if (is_unknown := np.isinf(tracks["time_s"])).any():
            tracks["first_s"][is_unknown] = -math.inf
            tracks["time_s"][is_unknown] = vehicles.parked.complete_after_s
        columns = [
            keys[rows],
            times_s[rows],
            origin.numbers_of(len(samples))[rows],
            begin | (verdicts[rows] == TOO_LATE),
        ]
        columns += [tracks["first_s"], tracks["time_s"], tracks["usual_step_s"]]
        stretches: dict[int, Stretch] = {}  # by row
        begun, borne_out = [], []  # the sources of lone samples
        for row, late in zip(rows.tolist(), map(_Late, *(each.tolist() for each in columns)), strict=True):
            if stretch := self._continued(late) or self._begun(late):
                stretches[row] = stretch
                if stretch.end_s == late.time_s:
                    begun.append(late.source)
                    continue
                borne_out += [stretch.source] * stretch.is_lone
                stretch.step_s, stretch.end_s, stretch.is_lone = (
                    late.time_s - stretch.end_s,
                    late.time_s,
                    False,
                )
        if stretches:
            taken = np.array(list(stretches))
            self._core.count(origin.of(taken), verdicts[taken], sign=-1)
            self._drive(samples.of(taken), keys[taken], origin.of(taken), list(stretches.values()))
            self._recount(begun, STARTS, TOO_LATE)
            self._recount(borne_out, TOO_LATE, STARTS)
            self._core.count(origin, events={"late_stretches": len(borne_out)})
            verdicts[taken] = CONTINUES

    def _room(self, late: _Late) -> tuple[float, float]:
        """The time around the sample in which nothing was driven, but for stretches."""
        if late.time_s < late.first_s:
            return -math.inf, late.first_s
        if late.time_s > late.last_s:
            return late.last_s, math.inf
        return self.gaps.around(late.key, late.time_s) or (late.time_s, late.time_s)

    def _before(self, late: _Late) -> Stretch | None:
        own = self.by_vehicle.get(late.key, ())
        place = bisect_right(own, late.time_s + SAME_TIME_S, key=_BEGIN)
        return own[place - 1] if place else None

    def _continued(self, late: _Late) -> Stretch | None:
        before, (begin_s, end_s) = self._before(late), self._room(late)
        if (
            not before
            or not begin_s < before.end_s < late.time_s - SAME_TIME_S
            or late.time_s > end_s - SAME_TIME_S
        ):
            return None
        longest_s = longest_step_s(before.step_s, float(self._core.settings.max_gap_s or 0))
        is_wanted = late.may_begin or not before.is_lone
        return before if is_wanted and late.time_s - before.end_s <= longest_s else None

    def _begun(self, late: _Late) -> Stretch | None:
        before, (begin_s, end_s), time_s = self._before(late), self._room(late), late.time_s
        own = self.by_vehicle.get(late.key, [])
        free_from_s = max(begin_s, before.end_s if before else -math.inf if own else self.forgotten_s)
        if not free_from_s + SAME_TIME_S < time_s < end_s - SAME_TIME_S:
            return None
        # Amending could close a step across a stretch in the same gap.
        if not (late.may_begin or any(not each.is_lone and begin_s < each.end_s < end_s for each in own)):
            return None
        step_s = time_s - before.end_s if before and before.is_lone else late.usual_step_s or 1.0
        stretch = Stretch(time_s, time_s, step_s, late.key ^ int(key_of(repr(time_s))), late.source)
        insort(own, stretch, key=_BEGIN)
        self._remember(late.key, own)
        return stretch

    def _remember(self, key: int, own: list[Stretch]) -> None:
        if len(own) > MOST_GAPS:  # the time between the first two then counts as driven
            own[1].begin_s = own[0].begin_s
            del own[0]
        self.by_vehicle.pop(key, None)
        self.by_vehicle[key] = own
        if len(self.by_vehicle) > MOST_VEHICLES:
            for oldest in list(self.by_vehicle)[: MOST_VEHICLES // 10]:
                self.forgotten_s = max(self.forgotten_s, self.by_vehicle.pop(oldest)[-1].end_s)

    def _drive(self, samples: FrameSamples, keys: Keys, origin: Origin, stretches: list[Stretch]) -> None:
        core, vehicles, times_s = self._core, self._core.vehicles, samples.numbers("time_s")
        own_keys, verdicts = (
            np.array([each.key for each in stretches], np.uint64),
            np.zeros(len(keys), np.uint8),
        )
        steps = core.drive(samples, own_keys, verdicts, origin, ids=core.keys(keys, origin)).steps
        self.latest_s = max(self.latest_s, float(times_s.max()))
        has_slot, late_by_s = steps["slot"] != ABSENT, np.maximum(origin.column("clock_s") - times_s, 0)
        vehicles.column("late_by", LATE_BY)["late_by_s"][steps["slot"][has_slot]] = late_by_s[has_slot]

        moved = np.flatnonzero(steps["duration_s"] > 0)
        begins_s = times_s[moved] - steps["duration_s"][moved]
        np.minimum.at(core.sources.rows["first_s"], origin.numbers_of(len(keys))[moved], begins_s)
        # The vehicle's next sample must not close a step across its stretch.
        slots = vehicles.slots(keys[moved])
        is_overtaken = vehicles.tracks["driving"][slots] & (vehicles.tracks["time_s"][slots] < begins_s)
        vehicles.park(np.unique(slots[is_overtaken]))

    def _recount(self, sources: list[int], before: int, now: int) -> None:
        """A sample of each of these sources gets another verdict."""
        if sources:
            origin = self._core.sources.origin(np.array(sources, np.int32))
            for verdict, sign in ((before, -1), (now, 1)):
                self._core.count(origin, np.full(len(sources), verdict, np.uint8), sign=sign)
