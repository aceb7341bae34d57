"""An invented city of any size, one second after another, with the columns of SUMO's FCD."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SEGMENT_M = 200.0
TYPES = {"car": 0.85, "van": 0.08, "truck": 0.05, "bus": 0.02}


def _names(prefix, numbers, suffix=""):
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), suffix, "")


class City:
    """Each driver heads for a speed that changes every half minute or so, and is zero a fifth of the time."""

    def __init__(self, vehicles, segments, trip_s=None, seed=0):
        """With `trip_s`, vehicles leave after that long on average, and new ones take their places."""
        self._random, self._trip_s = np.random.default_rng(seed), trip_s
        self._lanes = _names("edge", np.arange(segments), "#0_0")
        self._numbers = np.arange(vehicles)
        self._ids = _names("flow_12.", self._numbers)
        self._types = pa.array(list(TYPES)).take(
            self._random.choice(len(TYPES), vehicles, p=list(TYPES.values()))
        )
        self._along_m = self._random.uniform(0, segments * SEGMENT_M, vehicles)
        self._wanted_m_s = self._wishes(vehicles)
        self._speed_m_s = self._wanted_m_s.copy()
        self.time_s = 0

    def _wishes(self, count):
        return self._random.uniform(5, 28, count) * (self._random.random(count) > 0.2)

    def step(self):
        return self.frame(*self.move())

    def move(self):
        """A second on. Returns what `frame` needs, in 8 bytes a vehicle."""
        count = len(self._numbers)
        changing = self._random.integers(0, count, count // 30 + 1)
        self._wanted_m_s[changing] = self._wishes(len(changing))
        gain_m_s = np.clip(0.3 * (self._wanted_m_s - self._speed_m_s), -2, 1.0)
        self._speed_m_s = np.maximum(
            0, self._speed_m_s + gain_m_s + self._random.uniform(-0.15, 0.1, count)
        ).round(2)
        self._along_m += self._speed_m_s
        if self._trip_s:
            self._numbers[self._random.random(count) < 1 / self._trip_s] += count
            self._ids = _names("flow_12.", self._numbers)
        segment, position_m = np.divmod(self._along_m, SEGMENT_M)
        self.time_s += 1
        lanes = (segment.astype(np.int64) % len(self._lanes)).astype(np.int32)
        speeds_cm_s, positions_cm = (
            np.rint(each * 100).astype(np.int16) for each in (self._speed_m_s, position_m)
        )
        return self.time_s - 1.0, self._ids, speeds_cm_s, lanes, positions_cm

    def frame(self, time_s, ids, speeds_cm_s, lanes, positions_cm):
        return pa.record_batch(
            {
                "time_s": np.full(len(ids), time_s),
                "vehicle": ids,
                "type": self._types,
                "speed_m_s": speeds_cm_s / 100,
                "lane": self._lanes.take(lanes),
                "position_m": positions_cm / 100,
            }
        )
