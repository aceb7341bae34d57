"""Concentrations over a period in which the weather or the background may change: the mean over its parts."""

import json
import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.pipeline.panes import Grid
from streamsvc.results.air.loads import NOX, Loads, lacking_notes, loads_of
from streamsvc.results.air.site import unplaced
from streamsvc.results.air.surface import Box, Lattice
from streamsvc.service.air.readings import KINDS, Reading
from streamsvc.service.air.setup import RunSite
from streamsvc.service.air.windows import NO_WEATHER, Wind, Window, shares_of, stored_rows
from streamsvc.store.reader import Reader, StoredRun

MOST_PARTS = 16
_MOST_REPEATS = 400  # of the same values that are read through; further ones count as changes


class AirPeriod:
    """It is cut where readings change, to the nearest pane. Each part has its own traffic and readings."""

    def __init__(self, store: Reader, run: StoredRun, site: RunSite, panes: range, wind: Wind | None) -> None:
        pane_us, self._site = run.grid.pane_us, site.site

        def window(first: int, stop: int) -> Window:
            return Window(store, run, site, Grid((stop - first) * pane_us, pane_us, pane_us), first, wind)

        whole = window(panes.start, panes.stop)
        self.times = whole.times
        changes_s = _changes_s(store, run, self.times["data_begin_s"], self.times["data_end_s"])
        self._is_sampled = len(changes_s) >= MOST_PARTS
        cuts = [round(time_s * 1e6 / pane_us) for time_s in changes_s]
        if self._is_sampled:
            cuts = [panes[len(panes) * part // MOST_PARTS] for part in range(MOST_PARTS)]
        every = [window(*ends) for ends in pairwise(sorted({panes.start, *cuts, panes.stop}))]
        every = [each for each in every if each.duration_s > 0] or [whole]

        self.last = every[-1]
        wanted = self.last.levels_ug_m3.keys()
        self.parts = [each for each in every if each.weather and wanted <= each.levels_ug_m3.keys()]
        self.parts = self.parts or [self.last]
        self._durations_s = np.array([each.duration_s or 1 for each in self.parts])
        self._known_share = 1 if self.parts == every else self._durations_s.sum() / whole.duration_s
        self._rows = [stored_rows(store, run, each.grid, each.number) for each in self.parts]

    def _mean(self, values: Sequence[Any]) -> Floats:
        """Over the parts that have a value."""
        stacked = np.array(values, float)
        time_s = self._durations_s @ ~np.isnan(stacked)
        weights = self._durations_s / np.where(time_s, time_s, np.nan)[..., None]
        return (weights * np.nan_to_num(stacked).T).sum(axis=-1)

    @cached_property
    def levels_ug_m3(self) -> dict[str, float]:
        """Of the background."""
        return {
            name: float(self._mean([each.levels_ug_m3[name] for each in self.parts]))
            for name in self.last.levels_ug_m3
        }

    @property
    def is_stale(self) -> bool:
        return any(each.is_stale for each in self.parts)

    @property
    def wind_changes(self) -> bool:
        """The run's own, also under a what-if."""
        readings = (each.stored_weather for each in self.parts)
        return len({(each.wind_speed_m_s, each.wind_from_deg) for each in readings if each}) > 1

    def at_receptors(self, columns: Iterable[str]) -> dict[str, Floats]:
        found = [each.air(rows).receptors for each, rows in zip(self.parts, self._rows, strict=True)]
        return {name: self._mean([[x.by_quantity[name] for x in each] for each in found]) for name in columns}

    def surface(self, view: Box) -> tuple[Lattice, dict[str, Floats]]:
        """The parts share the work of one surface, on the lattice that the busiest of them can afford."""
        lattice, found = None, {}
        for index in np.argsort([-len(rows or ()) for rows in self._rows]).tolist():
            lattice, found[index] = self.parts[index].surface(
                self._rows[index], view, len(self.parts), lattice
            )
        assert lattice
        return lattice, {name: self._mean([found[i][name] for i in sorted(found)]) for name in found[0]}

    def by_segment(self, receptor: int) -> pa.Table:
        if not self.last.weather:
            raise StreamsvcError(NO_WEATHER)
        weights = self._durations_s / self._durations_s.sum()
        added = [each.by_place(rows, receptor) for each, rows in zip(self.parts, self._rows, strict=True)]
        places = pa.concat_tables(each for each, _ in added)
        return shares_of(places, np.vstack([w * ug_m3 for w, (_, ug_m3) in zip(weights, added, strict=True)]))

    @cached_property
    def _loads(self) -> Loads | None:
        """Of all parts together, so that each fault of the traffic is told once."""
        if not (self.last.weather and any(self._rows)):
            return None
        rows = pa.concat_tables(filter(None, self._rows), promote_options="default")
        return loads_of(rows, np.zeros(len(rows), np.int64), self._durations_s.sum(keepdims=True))

    @cached_property
    def _doubts(self) -> list[str]:
        found = _once(doubt for each in self.parts for doubt in each.doubts())
        if self._known_share < 1:
            found.append(
                f"the weather and background are known for {self._known_share:.0%} of this period, "
                "and the values are of that part alone"
            )
        if self._is_sampled:
            found.append(
                f"the readings change too often to take each; this is the mean of {len(self.parts)} parts, "
                "each with those at its middle"
            )
        if self._loads:
            found += unplaced(self._loads.rates[0, :, NOX], self._site.roads(self._loads.places))
        return found

    def warnings(self, pollutant: str) -> list[str]:
        """Those of the notes that put this pollutant's values in doubt."""
        emitted = "pm10" if pollutant.startswith("pm") else "nox"
        loads = self._loads
        return self._doubts + (lacking_notes(loads.lacking_shares, loads.unsure, [emitted]) if loads else [])

    @property
    def notes(self) -> list[str]:
        own = _once(note for each in self.parts for note in each.notes())
        return list(dict.fromkeys([*own, *self._doubts, *(self._loads.notes if self._loads else [])]))


def _changes_s(store: Reader, run: StoredRun, first_s: float, last_s: float) -> set[float]:
    """When other values begin within the period; enough of them to tell whether they are too many."""
    found: set[float] = set()
    for kind in KINDS:
        readings, time_s, repeats = store.readings(run.id, kind), first_s, 0
        held = _values(readings.in_force(time_s))
        while len(found) < MOST_PARTS and (time_s := readings.next_s(time_s)) < last_s:
            earlier, held = held, _values(readings.in_force(time_s))
            repeats += held == earlier
            if held != earlier or repeats > _MOST_REPEATS:
                found.add(time_s)
    return found


def _values(reading: tuple[float, str] | None) -> dict[str, float]:
    fields = json.loads(reading[1]) if reading else {}
    return {name: value for name, value in fields.items() if name not in Reading.model_fields}


def _once(notes: Iterable[str]) -> list[str]:
    """Of those that differ only in an age, the last."""
    return list({re.sub(r"[\d,]+ minutes old$", "", note): note for note in notes}.values())
