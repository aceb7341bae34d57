"""The times between each vehicle's trips, into which late samples may still come."""

from array import array
from bisect import bisect_left

import numpy as np

from streamsvc.pipeline.diagnostics import RESTARTS
from streamsvc.pipeline.keys import Keys
from streamsvc.pipeline.samples import Floats
from streamsvc.pipeline.screening import Verdicts
from streamsvc_models.runtime.jit import Record

# What is forgotten counts as driven, so that nothing can count twice.
MOST_VEHICLES = 200_000
MOST_GAPS = 64  # of each

Times = array  # of float seconds, in order


class Gaps:
    def __init__(self) -> None:
        self.by_vehicle: dict[
            int, Times
        ] = {}  # each gap's begin and end; the vehicle with the latest is last

    def record(self, keys: Keys, times_s: Floats, steps: Record, verdicts: Verdicts, sign: int) -> None:
        """With the sign -1, the vehicles are put back to before these samples."""
        rows = np.flatnonzero(verdicts == RESTARTS)
        for key, end_s, gap_s in zip(
            *(each[rows].tolist() for each in (keys, times_s, steps["parked_s"])), strict=True
        ):
            own = self.by_vehicle.pop(key, array("d"))
            del own[bisect_left(own, end_s) // 2 * 2 :]
            if sign > 0:
                own.extend((end_s - gap_s, end_s))
            self.by_vehicle[key] = own[-2 * MOST_GAPS :]
        if len(self.by_vehicle) > MOST_VEHICLES:
            self.by_vehicle = dict(list(self.by_vehicle.items())[-MOST_VEHICLES * 9 // 10 :])

    def around(self, key: int, time_s: float) -> tuple[float, float] | None:
        own = self.by_vehicle.get(key, ())
        place = bisect_left(own, time_s)
        return (own[place - 1], own[place]) if place % 2 else None
