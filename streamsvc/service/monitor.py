"""Single vehicles as they drive: their latest samples, with what was measured beside what was modelled."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.diagnostics import BAD_SPEED
from streamsvc.pipeline.keys import Keys
from streamsvc.pipeline.measured.meter import vehicle_names
from streamsvc.pipeline.measured.species import READINGS, is_impossible
from streamsvc.pipeline.samples import Rows
from streamsvc.results.rates import sample_rows
from streamsvc.service.traces import CHANNELS, MOST_ROWS, Trace, column_of
from streamsvc_drivers.columns import COLUMNS
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.runtime.records import NO_CLASS

MOST_VEHICLES = 20
_INSTRUMENTED = ("engine_rpm", "torque_nm", *READINGS)

Flags = NDArray[np.bool_]


class Monitor:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._names: dict[int, str] = {}  # of the vehicles that are traced, by key
        self._lone: set[int] = set()  # those that are traced only while they drive alone
        self.traces: dict[str, Trace] = {}

    def add(self, evaluated: Evaluated) -> None:
        samples, origin, is_alone = evaluated.samples, evaluated.origin, len(self._core.vehicles) == 1
        instruments = [name for name in _INSTRUMENTED if name in samples]
        if not (self._names or instruments or is_alone):
            return
        keys = self._core.keys(origin.ids(samples), origin)
        is_accepted, is_read = evaluated.steps["class_index"] != NO_CLASS, np.zeros(len(keys), bool)
        for name in instruments:
            is_read |= ~np.isnan(samples.numbers(name))
        self._lone = {key for key in self._lone if not is_read[keys == key].any()}
        while self._lone and not is_alone:
            del self.traces[self._names.pop(self._lone.pop())]
        self._admit(evaluated, keys, np.flatnonzero(is_accepted & (is_read | is_alone)), is_read)
        # A vehicle stays traced while its instruments are down, or it would seem to stand at an old sample.
        is_traced = np.isin(keys, np.array(list(self._names), np.uint64))
        if len(rows := np.flatnonzero(is_traced & (is_accepted | (evaluated.verdicts == BAD_SPEED)))):
            self._trace(evaluated, keys, rows, is_accepted)

    def _admit(self, evaluated: Evaluated, keys: Keys, rows: Rows, is_read: Flags) -> None:
        if len(self._names) == MOST_VEHICLES:
            return
        firsts = rows[np.sort(np.unique(keys[rows], return_index=True)[1])][:MOST_VEHICLES]
        names = vehicle_names(evaluated.samples, evaluated.origin, firsts, self._core.settings)
        for key, name in zip(keys[firsts].tolist(), names, strict=True):
            if name not in self.traces and len(self._names) < MOST_VEHICLES:
                self._names[key], self.traces[name] = name, Trace()
                if not is_read[keys == key].any():
                    self._lone.add(key)

    def _trace(self, evaluated: Evaluated, keys: Keys, rows: Rows, is_accepted: Flags) -> None:
        samples, origin = evaluated.samples, evaluated.origin
        times_s, ignored = samples.numbers("time_s"), _ignored(evaluated, is_accepted)
        table, sources = self._table(evaluated, ignored), origin.numbers_of(len(samples))
        for key in np.unique(keys[rows]).tolist():
            own, name = rows[keys[rows] == key], self._names[key]
            driven = own[is_accepted[own]][-MOST_ROWS:]
            steps_s = np.diff(times_s[driven], prepend=self.traces[name].last_s)
            if len(rewinds := np.flatnonzero(steps_s <= 0)):  # its clock has begun anew
                driven, self.traces[name] = driven[rewinds[-1] :], Trace()
                own = own[own >= driven[0]]
            trace = self.traces[name]
            trace.hear(origin.sources.by_number[sources[own[-1]]].name, float(times_s[own[-1]]))
            if len(driven):
                trace.add(table.take(from_numpy(driven)))
            for channel, is_ignored in ignored.items():
                if len(faults := own[is_ignored[own]]):
                    value = float(samples.numbers(channel)[faults[-1]])
                    trace.ignore(channel, value, float(times_s[faults[-1]]), len(faults))

    def _table(self, evaluated: Evaluated, ignored: dict[str, Flags]) -> pa.RecordBatch:
        rows, samples = sample_rows(evaluated, self._core), evaluated.samples
        for channel in (each for each in CHANNELS if each in samples):
            values = samples.numbers(channel)
            rows = rows.append_column(
                column_of(channel), from_numpy(values, ignored[channel] | np.isnan(values))
            )
        return rows


def _ignored(evaluated: Evaluated, is_accepted: Flags) -> dict[str, Flags]:
    """By channel, the readings that count nowhere: those out of range, and those that repair has dropped."""
    samples, ignored = evaluated.samples, {}
    for channel in (each for each in CHANNELS if each in samples):
        values = samples.numbers(channel)
        if channel in READINGS:
            ignored[channel] = is_impossible(channel, values)
        else:
            is_dropped = is_accepted & np.isnan(evaluated.steps[channel])
            ignored[channel] = ~np.isnan(values) & (is_dropped | ~COLUMNS[channel].is_plausible(values))
    ignored["speed_m_s"] = (evaluated.verdicts == BAD_SPEED) & ~np.isnan(samples.numbers("speed_m_s"))
    return ignored
