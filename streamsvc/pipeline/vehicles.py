"""The vehicles of a run: a slot for each one on the road, and a short memory of those that left."""

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.admission import TRACK
from streamsvc.pipeline.keys import ABSENT, Indices, Keys, KeyTable, grown
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import KEPT_WHILE_PARKED, STATE

PARKED_GENERATION = 250_000  # at least this many of the latest leavers are remembered
PARKED = np.dtype([("key", "u8"), ("time_s", "f8"), *((name, "f4") for name in KEPT_WHILE_PARKED)])


class _Generation:
    def __init__(self) -> None:
        self.table = KeyTable()
        self.records = np.zeros(0, PARKED)


class Parked:
    """Two generations, so that forgetting the older one costs nothing."""

    def __init__(self) -> None:
        self._older, self._newer = _Generation(), _Generation()

    def add(self, records: Record) -> None:
        if self._newer.table.count >= PARKED_GENERATION:
            self._older, self._newer = self._newer, _Generation()
        indices, _ = self._newer.table.add(records["key"].copy())
        self._newer.records = grown(self._newer.records, self._newer.table.count)
        self._newer.records[indices] = records

    def recall(self, keys: Keys) -> Record:
        """A vehicle never seen has the time minus infinity."""
        records = np.zeros(len(keys), PARKED)
        records["time_s"] = -np.inf
        for generation in (self._older, self._newer):
            if generation.table.count:
                indices = generation.table.find(keys)
                records[indices != ABSENT] = generation.records[indices[indices != ABSENT]]
        return records

    def generations(self) -> list[Record]:
        return [generation.records[: generation.table.count] for generation in (self._older, self._newer)]


@kernel
def _close_ranks(rows: NDArray[np.uint8], kept: NDArray[np.int64]) -> None:
    for slot in range(len(kept)):
        if kept[slot] != slot:
            for byte in range(rows.shape[1]):
                rows[slot, byte] = rows[kept[slot], byte]


class Vehicles:
    def __init__(self, limit: int) -> None:
        self.table = KeyTable(limit)
        self.tracks = np.zeros(0, TRACK)
        self.states = np.zeros(0, STATE)
        self.parked = Parked()

    def __len__(self) -> int:
        return self.table.count

    def slots(self, keys: Keys) -> Indices:
        """Newcomers get fresh slots, or ABSENT when there is no room."""
        before = len(self)
        slots, firsts = self.table.add(keys)
        if len(firsts):
            self.tracks, self.states = grown(self.tracks, len(self)), grown(self.states, len(self))
            fresh, parked = slice(before, len(self)), self.parked.recall(keys[firsts])
            self.tracks[fresh].view(np.uint8)[:] = self.states[fresh].view(np.uint8)[:] = 0
            self.tracks["time_s"][fresh] = parked["time_s"]
            for name in KEPT_WHILE_PARKED:
                self.states[name][fresh] = parked[name]
        return slots

    def release(self, horizons_s: NDArray[np.float64]) -> None:
        """Free the slots of vehicles last seen before the horizon of their source."""
        tracks = self.tracks[: len(self)]
        stays = tracks["driving"] & (tracks["time_s"] >= horizons_s[tracks["source"]])
        if stays.all():
            return
        leavers = np.flatnonzero(~stays & tracks["driving"])
        parked = np.zeros(len(leavers), PARKED)
        parked["key"], parked["time_s"] = self.table.keys[leavers], tracks["time_s"][leavers]
        for name in KEPT_WHILE_PARKED:
            parked[name] = self.states[name][leavers]
        self.parked.add(parked)

        # Keeping the order keeps the next step's memory accesses in sequence.
        kept = np.flatnonzero(stays)
        for records in (self.tracks, self.states):
            _close_ranks(records.view(np.uint8).reshape(len(records), -1), kept)
        self.table.replace(self.table.keys[kept])
