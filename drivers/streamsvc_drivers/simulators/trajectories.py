"""What Vissim's and Aimsun's trajectories both need."""

import numpy as np

from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Floats, Frame, floats, without
from streamsvc_drivers.units import SPEED_UNITS

_UNIT_TOLERANCE = 0.15  # km/h and mph differ by 61 %


class OneRun:
    """Keeps the rows of one replication: the one asked for, or else the first in the file."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self.chosen: float | None = driver.options.replication
        self._seen: set[float] = set()

    def rows_of(self, batch: Frame, column: str) -> Frame:
        """A row that names no replication counts for any."""
        if column not in batch.schema.names:
            return batch
        runs = floats(batch[column])
        named = np.isfinite(runs)
        if self.chosen is None and named.any():
            self.chosen = runs[named][0]
        if len(self._seen) < 100:
            self._seen.update(np.unique(runs[named]).tolist())
        is_other = named & (runs != self.chosen)
        return without(batch, is_other, self._driver.skipped, "another replication").drop_columns(column)

    def report(self) -> None:
        """Call after the last batch."""
        source, seen = self._driver.source, ", ".join(f"{run:.0f}" for run in sorted(self._seen)[:20])
        if self._seen and self.chosen not in self._seen:
            raise DriverError(f"{source} has no replication {self.chosen:.0f}, only {seen}")
        if len(self._seen) > 1 and self._driver.options.replication is None:
            self._driver.notes.append(
                f"{source} holds the replications {seen}: {self.chosen:.0f} was read (see --replication)"
            )


def evident_speed_unit(speeds: Floats, moved_per_s: Floats) -> str | None:
    """The unit in which the speeds agree with how far the vehicles got, in metres or else in feet."""
    moving = (speeds > 1) & (speeds < np.inf) & (moved_per_s > 0) & (moved_per_s < np.inf)
    if not moving.any():
        return None
    size = np.median(moved_per_s[moving] / speeds[moving])
    sizes = [*((unit, SPEED_UNITS[unit]) for unit in ("km_h", "mph", "m_s")), ("mph", 5280 / 3600)]
    return next((unit for unit, expected in sizes if abs(size / expected - 1) < _UNIT_TOLERANCE), None)
