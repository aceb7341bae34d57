"""Samples that come after later ones of their own vehicle.

The vehicle is put back to an earlier state. Its steps since then are driven again and subtracted,
and then driven once more with the late samples among them. Sums are integers, so this is exact.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import DUPLICATE
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.keys import Indices, Keys
from streamsvc.pipeline.samples import Rows
from streamsvc.pipeline.screening import Verdicts
from streamsvc.pipeline.sources import Origin
from streamsvc.pipeline.vehicles import Saved
from streamsvc_drivers.frame import joined

# How far back the history reaches, in rows of whole messages, so that it is the same in every shard.
REACH_ROWS = 200_000
SMALLEST_MESSAGE_ROWS = 100  # what even a smaller one costs
STREAM_ROW_COST = 10  # our own senders are seldom out of order, and their traffic can be vast


class Entry(NamedTuple):
    origin: Origin
    position: int  # of its message
    latest_s: float
    samples: FrameSamples  # only accepted ones
    keys: Keys
    before: Saved

    def of(self, chosen: NDArray[np.bool_]) -> "Entry":
        if chosen.all():
            return self
        rows, keys = np.flatnonzero(chosen), self.keys[chosen]
        before = self.before.of(np.isin(self.before.keys, keys))
        return Entry(self.origin.of(rows), self.position, self.latest_s, self.samples.of(rows), keys, before)


class History:
    """Keeps the latest accepted samples. For each vehicle they run without a gap up to its present state."""

    def __init__(self, core: Core) -> None:
        self.entries: deque[Entry] = deque()
        self.position = 0  # the cost of all messages so far
        self._core, self._message_position, self._rows = core, 0, 0

    def begin_message(self, rows: int, origin: Origin) -> None:
        while self.entries and self._is_spent(self.entries[0]):
            self._rows -= len(self.entries.popleft().keys)
        self._message_position = self.position
        if rows:
            self.position += max(rows * (STREAM_ROW_COST if origin.stream else 1), SMALLEST_MESSAGE_ROWS)

    def drive(self, samples: FrameSamples, keys: Keys, verdicts: Verdicts, origin: Origin) -> Evaluated:
        """Like the core's, but so that it can be amended."""
        if self.position - self._message_position > REACH_ROWS:
            self.clear()
            return self._core.drive(samples, keys, verdicts, origin)
        return self._recorded(samples, keys, verdicts, origin)

    def append(self, entry: Entry) -> None:
        if len(entry.keys):
            self.entries.append(entry)
            self._rows += len(entry.keys)

    def clear(self) -> None:
        self.entries.clear()
        self._rows = 0

    def forget(self, sources: Indices) -> None:
        """The vehicles that these sources have reported can no longer be amended."""
        theirs = [
            each.keys[np.isin(each.origin.numbers_of(len(each.keys)), sources)] for each in self.entries
        ]
        if theirs:
            self._withdraw(np.concatenate(theirs), -np.inf)

    def _is_spent(self, oldest: Entry) -> bool:
        if max(self.position - oldest.position, self._rows) > REACH_ROWS:
            return True
        limits_s = oldest.origin.column("clock_s") - self._core.settings.allowed_delay_s
        return bool((oldest.samples.numbers("time_s") < limits_s).all())

    def _recorded(
        self, samples: FrameSamples, keys: Keys, verdicts: Verdicts, origin: Origin, replay_sign: int = 0
    ) -> Evaluated:
        before = self._core.vehicles.save(keys)
        evaluated = self._core.drive(samples, keys, verdicts, origin, replay_sign)
        accepted = verdicts < DUPLICATE
        latest_s = float(samples.numbers("time_s").max(where=accepted, initial=-np.inf))
        self.append(Entry(origin, self._message_position, latest_s, samples, keys, before).of(accepted))
        return evaluated

    def amend(self, late: FrameSamples, late_keys: Keys, late_verdicts: Verdicts, origin: Origin) -> Verdicts:
        """Put samples that were out of order in their place. Returns their new verdicts."""
        core, from_s = self._core, late.numbers("time_s").min()
        withdrawn = self._withdraw(np.unique(late_keys), from_s)
        if not withdrawn:
            return late_verdicts
        befores = core.vehicles.joined([entry.before for entry in withdrawn])
        before = befores.of(np.unique(befores.keys, return_index=True)[1])
        samples = FrameSamples(joined([*(entry.samples.frame for entry in withdrawn), late.frame]))
        keys = np.concatenate([*(entry.keys for entry in withdrawn), late_keys])
        numbers = np.concatenate(
            [*(entry.origin.numbers_of(len(entry.keys)) for entry in withdrawn), origin.numbers_of(len(late))]
        )
        verdicts = np.zeros(len(keys), np.uint8)

        def replay(rows: Rows, drive: Callable[..., Evaluated], sign: int) -> None:
            for own, own_origin in core.sources.origins(numbers, rows):
                verdicts[own] = drive(
                    samples.of(own), keys[own], np.zeros(len(own), np.uint8), own_origin, sign
                ).verdicts

        core.vehicles.restore(before)
        replay(np.arange(len(samples) - len(late)), core.drive, -1)
        core.vehicles.restore(before)
        core.count(origin, late_verdicts, sign=-1)  # they are judged anew
        times_s = samples.numbers("time_s")
        # In two parts, so that the next late sample need not go back as far.
        for rows in np.split(np.argsort(times_s, kind="stable"), [np.count_nonzero(times_s < from_s)]):
            replay(rows, self._recorded, 1)
        return verdicts[-len(late) :]

    def _withdraw(self, vehicles: Keys, from_s: float) -> list[Entry]:
        """Take these vehicles out of the entries, beginning with the first that may follow `from_s`."""
        entries, withdrawn = list(self.entries), []
        first = next((index for index, entry in enumerate(entries) if entry.latest_s >= from_s), len(entries))
        self.clear()
        for index, entry in enumerate(entries):
            if index >= first and (theirs := np.isin(entry.keys, vehicles)).any():
                withdrawn.append(entry.of(theirs))
                entry = entry.of(~theirs)
            self.append(entry)
        return withdrawn
