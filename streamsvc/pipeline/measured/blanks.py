"""Which rows without a reading end a measured step: those after their source's first reading of the vehicle.

Another source's rows, such as a second device's speeds, are not part of the instruments' recording.
"""

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.keys import ABSENT, Indices, Keys, KeyTable
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import grown

MOST_WAITING = 20_000
FEED = np.dtype([("vehicle", "i4"), ("since_us", "i8")])  # one source's readings of one vehicle
_WAITING = np.dtype([("feed", "u8"), ("time_s", "f8")])
_NOT_YET_US = np.iinfo(np.int64).max


def microseconds(times_s: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.rint(times_s * 1e6).astype(np.int64)


class Blanks:
    def __init__(self) -> None:
        self.table, self._feeds = KeyTable(), np.zeros(0, FEED)
        # The latest rows that do not count, since a reading before them may yet come.
        self._ring, self._waited = np.zeros(0, _WAITING), 0

    @property
    def feeds(self) -> Record:
        return self._feeds[: self.table.count]

    @property
    def waiting(self) -> Record:
        """The oldest first."""
        return np.roll(self._ring[: min(self._waited, MOST_WAITING)], -self._waited)

    def restore(self, keys: Keys, feeds: Record, waiting: Record) -> None:
        self.table.add(keys)
        self._feeds, self._ring, self._waited = feeds, waiting, len(waiting)

    def wait(self, feeds: Keys, times_s: NDArray[np.float64]) -> None:
        feeds, times_s = feeds[-MOST_WAITING:], times_s[-MOST_WAITING:]
        self._ring = grown(self._ring, min(self._waited + len(feeds), MOST_WAITING))
        places = np.arange(self._waited, self._waited + len(feeds)) % MOST_WAITING
        self._ring["feed"][places], self._ring["time_s"][places] = feeds, times_s
        self._waited += len(feeds)

    def read(self, feeds: Keys, vehicles: Indices, times_us: NDArray[np.int64]) -> tuple[Indices, NDArray]:
        """Note readings. Returns the vehicles and times of the waiting rows that now count."""
        places, firsts = self.table.add(feeds)
        self._feeds = grown(self._feeds, self.table.count)
        self._feeds["vehicle"][places[firsts]] = vehicles[firsts]
        self._feeds["since_us"][places[firsts]] = _NOT_YET_US
        is_earlier = times_us < self._feeds["since_us"][places]
        if not is_earlier.any():
            return vehicles[:0], times_us[:0]
        np.minimum.at(self._feeds["since_us"], places, times_us)
        waiting = self._ring[: min(self._waited, MOST_WAITING)]
        waiting = waiting[np.isin(waiting["feed"], feeds[is_earlier])]
        vehicles = self.vehicles_of(waiting["feed"].copy(), times_us := microseconds(waiting["time_s"]))
        return vehicles[vehicles != ABSENT], times_us[vehicles != ABSENT]

    def vehicles_of(self, feeds: Keys, times_us: NDArray[np.int64]) -> Indices:
        """ABSENT for a row that does not count."""
        places = self.table.find(feeds)
        found = self._feeds[places]
        return np.where((places != ABSENT) & (times_us > found["since_us"]), found["vehicle"], ABSENT)

    def renumber(self, numbers: Indices) -> None:
        """Vehicles get these numbers. Those with a negative one are forgotten."""
        self.feeds["vehicle"] = numbers[self.feeds["vehicle"]]
        kept = self.feeds["vehicle"] >= 0
        self._feeds = self.feeds[kept]
        self.table.replace(self.table.keys[kept])
