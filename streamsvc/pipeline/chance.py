"""How much of a run's totals is the chance of the draw."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.keys import Indices, Keys, KeyTable
from streamsvc.pipeline.samples import NO_ROWS, Floats, Rows
from streamsvc_models.quantities import CO2, NOX, PM
from streamsvc_models.runtime.jit import Record, light_kernel, part, prefetch
from streamsvc_models.runtime.records import NO_CLASS, grown

QUANTITIES = (CO2, NOX, PM)
NO_DRAW = -1  # as the number of a mix with one class
_AHEAD = 16  # rows
ENTRY = np.dtype("i4")  # a vehicle's number among those that were drawn, counted from 1


class Drawn(NamedTuple):
    """The vehicles that were drawn from one mix."""

    mix: Mapping[str, float]
    vehicles: int
    km: float
    squared_km2: float  # the sum of each vehicle's distance squared
    emitted_g: Floats  # of QUANTITIES


class Draws(NamedTuple):
    """Of one batch of steps."""

    rows: Rows
    entries: Indices


class Chance:
    """A vehicle gets the same class in all its trips, so its whole distance is one draw."""

    def __init__(self) -> None:
        self._mixes: dict[tuple[tuple[str, float], ...], int] = {}
        self._table = KeyTable()
        self._mix_of, self._sums = (
            np.zeros(1, np.int32),
            np.zeros((1, 1 + len(QUANTITIES))),
        )  # metres, and grams
        self.latest = Draws(NO_ROWS, np.zeros(0, np.int32))

    def number(self, mix: Mapping[str, float]) -> int:
        if sum(share > 0 for share in mix.values()) < 2:
            return NO_DRAW
        return self._mixes.setdefault(tuple(mix.items()), len(self._mixes))

    def drew(self, rows: Rows, ids: Keys, mixes: Indices) -> None:
        """Takes the numbers of their mixes. NO_DRAW ends the vehicle's last draw."""
        self.latest = Draws(rows, np.zeros(len(rows), np.int32))
        if len(mixes := mixes[drawn := mixes != NO_DRAW]):
            entries = self.latest.entries[drawn] = (
                self._table.add(ids[drawn] + mixes.astype(np.uint64))[0] + 1
            )
            size = self._table.count + 1
            self._mix_of, self._sums = grown(self._mix_of, size), grown(self._sums, size)
            self._mix_of[entries] = mixes

    def add(
        self, draws: Draws, steps: Record, distances_m: Floats, rates: Floats,
        column: Callable[[str, np.dtype], Record],
    ) -> None:  # fmt: skip
        if self._table.count:
            _add(steps, distances_m, rates, *draws, column("chance", ENTRY), self._sums)

    def sums(self) -> list[Drawn]:
        entries = slice(1, self._table.count + 1)
        mixes, km = self._mix_of[entries], self._sums[entries, 0] / 1000
        counts, sums, squares = (np.bincount(mixes, each).tolist() for each in (None, km, km**2))
        grams = np.transpose([np.bincount(mixes, each) for each in self._sums[entries, 1:].T])
        return list(map(Drawn, map(dict, self._mixes), counts, sums, squares, grams))


@light_kernel
def _add(
    steps: Record, distances_m: Floats, rates: Floats, rows: Rows, drawn: Indices, entries: Indices,
    sums: Floats,
) -> None:  # fmt: skip
    draws = 0
    for row in range(len(steps)):
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        if row + _AHEAD < len(steps):  # the sums are in the order of the draws
            prefetch(sums, entries[max(steps[row + _AHEAD].slot, 0)])
        if draws < len(rows) and rows[draws] == row:
            entries[step.slot], draws = drawn[draws], draws + 1
        entry, duration_s = entries[step.slot], step.duration_s
        sums[entry, 0] += distances_m[row]
        sums[entry, 1] += _grams(rates[row, CO2], duration_s)
        sums[entry, 2] += _grams(rates[row, NOX], duration_s)
        sums[entry, 3] += _grams(rates[row, PM], duration_s)


@part
def _grams(rate_g_s: float, duration_s: float) -> float:
    """0 without data."""
    return (rate_g_s if rate_g_s > 0 else 0.0) * duration_s
