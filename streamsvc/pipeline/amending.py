"""Samples that come after later ones of their own vehicle.

The vehicle is put back to an earlier state. Its steps since then are driven again and subtracted,
and then driven once more with the late samples among them. Sums are integers, so this is exact.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.pipeline import admission
from streamsvc.pipeline.admission import Rules
from streamsvc.pipeline.keys import ABSENT, Keys, vehicle_keys
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.samples import Evaluated
from streamsvc_drivers.frame import Frame, from_numpy, numbers
from streamsvc_models.runtime.jit import Record

MOST_ROWS = 200_000
MOST_ENTRIES = 2000


class Before(NamedTuple):
    """Vehicles as they were before an entry's samples, in order of key."""

    keys: Keys
    tracks: Record
    states: Record
    positions: Record

    def of(self, rows: Any) -> "Before":
        return Before(*(array[rows] for array in self))


class Entry(NamedTuple):
    source: str
    latest_s: float
    frame: Frame  # only accepted samples
    keys: Keys
    before: Before


class Amender:
    """Keeps the latest accepted samples. For each vehicle they run without a gap up to its present state."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.entries: deque[Entry] = deque()
        self._pipeline = pipeline
        self._rows = 0

    def push(self, frame: Frame, source: str, vehicle: str) -> Evaluated:
        pipeline = self._pipeline
        if len(frame) > MOST_ROWS:
            self.clear()
            return pipeline.push(frame, source, vehicle)
        keys = vehicle_keys(frame, vehicle)
        before = self._save(keys)
        evaluated = pipeline.push(frame, source, vehicle)
        self._record(source, frame, keys, before, evaluated.verdicts)
        if len(late := np.flatnonzero(evaluated.verdicts == admission.OUT_OF_ORDER)):
            self._amend(source, frame.take(from_numpy(late)), keys[late])
        while self.entries and self._is_spent(self.entries[0]):
            self._rows -= len(self.entries.popleft().keys)
        return evaluated

    def append(self, entry: Entry) -> None:
        self.entries.append(entry)
        self._rows += len(entry.keys)

    def clear(self) -> None:
        self.entries.clear()
        self._rows = 0

    def _is_spent(self, oldest: Entry) -> bool:
        horizon_s = self._pipeline.source(oldest.source).clock_s - self._pipeline.settings.allowed_delay_s
        return oldest.latest_s < horizon_s or self._rows > MOST_ROWS or len(self.entries) > MOST_ENTRIES

    def _save(self, keys: Keys) -> Before:
        vehicles, positions, keys = self._pipeline.vehicles, self._pipeline.positions, np.unique(keys)
        slots = vehicles.slots(keys)
        keys, slots = keys[slots != ABSENT], slots[slots != ABSENT]
        followed, places = positions.table.find(keys), np.zeros(len(keys), positions.records.dtype)
        places[followed != ABSENT] = positions.records[followed[followed != ABSENT]]
        return Before(keys, vehicles.tracks[slots], vehicles.states[slots], places)

    def _restore(self, before: Before) -> None:
        vehicles, positions = self._pipeline.vehicles, self._pipeline.positions
        slots, followed = vehicles.slots(before.keys), positions.table.find(before.keys)
        vehicles.tracks[slots], vehicles.states[slots] = before.tracks, before.states
        positions.records[followed[followed != ABSENT]] = before.positions[followed != ABSENT]

    def _record(self, source: str, frame: Frame, keys: Keys, before: Before, verdicts: Any) -> None:
        accepted = np.flatnonzero(verdicts < admission.DUPLICATE)
        if len(accepted) < len(keys):
            frame, keys = frame.take(from_numpy(accepted)), keys[accepted]
            before = before.of(np.isin(before.keys, keys))
        if len(keys):
            self.append(Entry(source, float(numbers(frame, "time_s").max()), frame, keys, before))

    def _amend(self, source: str, late: Frame, late_keys: Keys) -> None:
        pipeline, from_s = self._pipeline, numbers(late, "time_s").min()
        withdrawn = self._withdraw(np.unique(late_keys), from_s)
        if not withdrawn:
            return
        befores = Before(*map(np.concatenate, zip(*(entry.before for entry in withdrawn), strict=True)))
        before = befores.of(np.unique(befores.keys, return_index=True)[1])
        tables = [pa.Table.from_batches([frame]) for frame in (*(entry.frame for entry in withdrawn), late)]
        frame = pa.concat_tables(tables, promote_options="default").combine_chunks().to_batches()[0]
        keys = np.concatenate([*(entry.keys for entry in withdrawn), late_keys])
        rules = Rules(pipeline.source(source).number, -math.inf, math.inf, float(pipeline.settings.max_gap_s))

        self._restore(before)
        known = len(frame) - len(late)
        pipeline.drive(frame.slice(0, known), keys[:known], rules, sign=-1)
        self._restore(before)
        pipeline.verdicts[admission.OUT_OF_ORDER] -= len(late)
        times_s = numbers(frame, "time_s")
        order = np.argsort(times_s, kind="stable")
        # As two entries, so that the next late sample need not go back as far.
        for rows in filter(len, np.split(order, [np.count_nonzero(times_s < from_s)])):
            part, before = frame.take(from_numpy(rows)), self._save(keys[rows])
            self._record(source, part, keys[rows], before, pipeline.drive(part, keys[rows], rules).verdicts)

    def _withdraw(self, vehicles: Keys, from_s: float) -> list[Entry]:
        """Take these vehicles out of the entries, beginning with the first that may follow `from_s`."""
        entries, withdrawn = list(self.entries), []
        first = next((index for index, entry in enumerate(entries) if entry.latest_s >= from_s), len(entries))
        self.clear()
        for index, entry in enumerate(entries):
            if index >= first and (theirs := np.isin(entry.keys, vehicles)).any():
                withdrawn.append(_part(entry, theirs))
                entry = _part(entry, ~theirs)
            if len(entry.keys):
                self.append(entry)
        return withdrawn


def _part(entry: Entry, chosen: Any) -> Entry:
    frame, keys = entry.frame.take(from_numpy(np.flatnonzero(chosen))), entry.keys[chosen]
    return entry._replace(frame=frame, keys=keys, before=entry.before.of(np.isin(entry.before.keys, keys)))
