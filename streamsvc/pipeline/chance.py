"""How much of a run's totals is the chance of the draw."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.keys import Indices, Keys, KeyTable, grown
from streamsvc.pipeline.samples import Floats, Rows
from streamsvc_models.quantities import CO2, NOX, PM
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS

QUANTITIES = (CO2, NOX, PM)
ENTRY = np.dtype("i4")  # a vehicle's number among those that were drawn, counted from 1


class Drawn(NamedTuple):
    """The vehicles that were drawn from one mix."""

    mix: Mapping[str, float]
    vehicles: int
    km: float
    squared_km2: float  # the sum of each vehicle's distance squared
    emitted_g: Floats  # of QUANTITIES


class Chance:
    """A vehicle gets the same class in all its trips, so its whole distance is one draw."""

    def __init__(self) -> None:
        self._mixes: dict[tuple[tuple[str, float], ...], int] = {}
        self._table = KeyTable()
        self._mix_of, self._sums = (
            np.zeros(1, np.int32),
            np.zeros((1, 1 + len(QUANTITIES))),
        )  # metres, and grams
        self._rows: list[Rows] = []
        self._entries: list[Indices] = []

    def drew(self, rows: Rows, ids: Keys, mix: Mapping[str, float]) -> None:
        """A mix of one class is no draw, but ends the vehicle's last one."""
        entries = np.zeros(len(rows), np.int32)
        if len(rows) and sum(share > 0 for share in mix.values()) > 1:
            number = self._mixes.setdefault(tuple(mix.items()), len(self._mixes))
            entries = self._table.add(ids + np.uint64(number))[0] + 1
            size = self._table.count + 1
            self._mix_of, self._sums = grown(self._mix_of, size), grown(self._sums, size)
            self._mix_of[entries] = number
        self._rows.append(rows)
        self._entries.append(entries)

    def add(
        self, steps: Record, distances_m: Floats, rates: Floats, column: Callable[[str, np.dtype], Record]
    ) -> None:
        """The steps of which `drew` was told."""
        if self._table.count:
            drawn = np.full(len(steps), -1, np.int32)
            for rows, entries in zip(self._rows, self._entries, strict=True):
                drawn[rows] = entries
            _add(steps, distances_m, rates, drawn, column("chance", ENTRY), self._sums)
        self._rows, self._entries = [], []

    def sums(self) -> list[Drawn]:
        entries = slice(1, self._table.count + 1)
        mixes, km = self._mix_of[entries], self._sums[entries, 0] / 1000
        counts, sums, squares = (np.bincount(mixes, each).tolist() for each in (None, km, km**2))
        grams = np.transpose([np.bincount(mixes, each) for each in self._sums[entries, 1:].T])
        return list(map(Drawn, map(dict, self._mixes), counts, sums, squares, grams))


@kernel
def _add(
    steps: Record, distances_m: Floats, rates: Floats, drawn: Indices, entries: Indices, sums: Floats
) -> None:
    for row in range(len(steps)):
        if steps[row].class_index != NO_CLASS:
            if drawn[row] >= 0:
                entries[steps[row].slot] = drawn[row]
            entry = entries[steps[row].slot]
            sums[entry, 0] += distances_m[row]
            for index, k in enumerate(QUANTITIES):
                sums[entry, 1 + index] += rates[row, k] * steps[row].duration_s if rates[row, k] > 0 else 0
