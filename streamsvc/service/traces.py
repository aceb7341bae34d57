"""One vehicle's latest samples, and what is missing or was ignored in them."""

import copy
import math
import secrets
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.measured.species import READINGS
from streamsvc.pipeline.samples import Floats
from streamsvc.service.spikes import Spikes, spikes_in
from streamsvc_drivers.frame import floats, whole
from streamsvc_models.regulations.sums import LONGEST_STEP_S, longest_step_s

MOST_ROWS = 3000
CHANNELS = ("engine_rpm", "torque_nm", "manifold_kpa", "coolant_c", *READINGS)  # beside the speed
_MOST_PIECES = 32
_MOST_SOURCES = 10


def column_of(channel: str) -> str:
    """Where the model has a column of the same name, the instrument's is `measured_…`."""
    return f"measured_{channel}" if channel == "engine_rpm" or channel in READINGS else channel


class Ignored(NamedTuple):
    """The latest such reading of a channel."""

    value: float
    time_s: float
    readings: int  # all of them


class Trace:
    """Its rows stay in Arrow, since most are never looked at."""

    def __init__(self) -> None:
        self.uid = secrets.token_hex(8)
        self.last_s = self.heard_s = -math.inf  # of the last row, and of the last sample even without a speed
        self.class_name = ""
        self.sources: set[str] = set()
        self.ignored: dict[str, Ignored] = {}
        self._read_s: dict[str, float] = {}  # by channel; it may be older than every row
        self._past_spikes: dict[str, Spikes] = {}  # in rows that are no longer held, but still in the sums
        self._pieces: list[pa.Table] = []

    def __len__(self) -> int:
        return min(sum(map(len, self._pieces)), MOST_ROWS)

    def copy(self) -> Self:
        """For another thread."""
        copied = copy.copy(self)
        vars(copied).update({name: copy.copy(value) for name, value in vars(self).items()})
        return copied

    def hear(self, source: str, time_s: float) -> None:
        self.heard_s = max(self.last_s, time_s)
        if len(self.sources) < _MOST_SOURCES:
            self.sources.add(source)

    def add(self, rows: pa.RecordBatch) -> None:
        self._pieces.append(pa.Table.from_batches([rows]))
        self.last_s, self.class_name = (rows[name][-1].as_py() for name in ("time_s", "class"))
        if len(self._pieces) > _MOST_PIECES or sum(map(len, self._pieces)) > 2 * MOST_ROWS:
            self.rows()

    def ignore(self, channel: str, value: float, time_s: float, readings: int) -> None:
        earlier = self.ignored[channel].readings if channel in self.ignored else 0
        self.ignored[channel] = Ignored(value, time_s, earlier + readings)

    def rows(self) -> pa.Table:
        rows = pa.concat_tables(self._pieces, promote_options="permissive")
        self._read_s |= {channel: float(times_s[-1]) for channel, times_s in _times_read_s(rows).items()}
        if len(rows) > MOST_ROWS:
            self._past_spikes = self._spikes(rows, rows["time_s"][-MOST_ROWS].as_py())
        self._pieces = [rows.slice(max(len(rows) - MOST_ROWS, 0)).combine_chunks()]
        return self._pieces[0]

    def spikes(self) -> dict[str, Spikes]:
        """By channel, since the trace began."""
        return self._spikes(self.rows(), math.inf)

    def _spikes(self, rows: pa.Table, before_s: float) -> dict[str, Spikes]:
        times_s, found = _numbers(rows, "time_s"), dict(self._past_spikes)
        for channel in (each for each in READINGS if column_of(each) in rows.column_names):
            is_read = ~np.isnan(values := _numbers(rows, column_of(channel)))
            if spikes := spikes_in(times_s[is_read], values[is_read], before_s):
                found[channel] = spikes.joined(found.get(channel))
        return found

    def longest_step_s(self) -> float:
        """A longer one is a gap, as in the measured sums."""
        return _longest_step_s(_numbers(self.rows(), "time_s"))

    def gaps_s(self) -> list[tuple[float, float]]:
        times_s = _numbers(self.rows(), "time_s")
        before = np.flatnonzero(np.diff(times_s) > self.longest_step_s())
        return list(zip(times_s[before].tolist(), times_s[before + 1].tolist(), strict=True))

    def lapses_s(self) -> dict[str, float]:
        """The last reading of each channel that has since had a gap by its own rhythm."""
        rows = self.rows()
        times_read_s, times_s = _times_read_s(rows), _numbers(rows, "time_s")
        lapses_s = {}
        for channel, read_s in self._read_s.items():
            own_s = times_read_s.get(channel, times_s)
            # A sample without a speed has no row.
            until_s = self.heard_s if channel == "speed_m_s" else self.last_s
            if until_s - read_s > _longest_step_s(own_s if len(own_s) > 1 else times_s):
                lapses_s[channel] = read_s
        return lapses_s


def _numbers(rows: pa.Table, column: str) -> Floats:
    return floats(whole(rows[column]))


def _times_read_s(rows: pa.Table) -> dict[str, Floats]:
    """Of the channels that have readings."""
    times_s, found = _numbers(rows, "time_s"), {}
    for channel in ("speed_m_s", *CHANNELS):
        if (column := column_of(channel)) in rows.column_names and rows[column].null_count < len(rows):
            found[channel] = times_s[~np.isnan(_numbers(rows, column))]
    return found


def _longest_step_s(times_s: Floats) -> float:
    return longest_step_s(times_s) if len(times_s) > 1 else LONGEST_STEP_S
