"""The time from each measured row back to its vehicle's row before, in whatever order the rows come."""

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.keys import Indices
from streamsvc.pipeline.measured.species import READINGS, with_one_fuel
from streamsvc_models.regulations.sums import LONGEST_STEP_S
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import grown

NEVER_US = -(1 << 62)  # before a vehicle's first row
ROW = np.dtype(
    [
        ("vehicle", "i4"),
        ("is_too_late", "?"),
        ("time_us", "i8"),
        ("before_us", "i8"),
        ("widest_us", "i8"),  # its step, before late rows shortened it
        ("readings", "f8", len(READINGS)),
    ],
    align=True,
)

# The rows that are remembered.
MOST_RECENT = 200_000
MOST_GAPS = 50_000  # the rows after the longest
_FEWEST_TO_PRUNE = 1000
_GONE = -1  # in place of a vehicle
_GAP_US = LONGEST_STEP_S * 1e6


class Timeline:
    """A late row counts if the row after it is remembered. What is forgotten can never count twice."""

    def __init__(self, rows: Record | None = None, pruned_to: int = 0) -> None:
        self._room = np.zeros(0, ROW) if rows is None else rows
        self._count, self.pruned_to = len(self._room), pruned_to

    @property
    def rows(self) -> Record:
        return self._room[: self._count]

    def add(self, rows: Record, last_us: NDArray[np.int64]) -> tuple[Record, Record]:
        """`last_us` is by vehicle. Returns the rows to take back, and those that count instead."""
        rows["before_us"] = last_us[rows["vehicle"]]
        is_behind = rows["time_us"] <= rows["before_us"]
        withdrawn = rows[:0]
        if is_behind.any():
            late, withdrawn = self._make_way(rows[is_behind])
            rows = np.concatenate([withdrawn, late, rows[~is_behind]], dtype=ROW)
        if len(rows):
            rows = _in_order(rows)
            self._room = grown(self._room, self._count + len(rows))
            self._count += len(rows)
            self.rows[-len(rows) :] = rows
        return withdrawn, rows

    def _make_way(self, late: Record) -> tuple[Record, Record]:
        """The late rows that fall into a remembered step, and the rows that close those steps."""
        rows = self.rows
        near = np.flatnonzero(rows["time_us"] >= late["time_us"].min())
        near = near[np.isin(rows["vehicle"][near], late["vehicle"])]
        if not len(near):
            return late[:0], late[:0]
        near = near[np.lexsort((rows["time_us"][near], rows["vehicle"][near]))]
        places = np.searchsorted(_by_vehicle_and_time(rows[near]), _by_vehicle_and_time(late))
        following = near[np.minimum(places, len(near) - 1)]
        after = rows[following]
        fits = (after["vehicle"] == late["vehicle"]) & (after["before_us"] < late["time_us"])
        fits &= late["time_us"] <= after["time_us"]
        # Short steps are forgotten at some moment after the allowed delay, and that must decide nothing.
        fits &= ~late["is_too_late"] | (after["widest_us"] > _GAP_US)
        late["before_us"] = after["before_us"]
        withdrawn = rows[chosen := np.unique(following[fits])]
        rows["vehicle"][chosen] = _GONE
        return late[fits], withdrawn

    @property
    def is_due(self) -> bool:
        return self._count > self.pruned_to * 3 // 2 + _FEWEST_TO_PRUNE

    def prune(self, until_us: float) -> None:
        """Before this time, only rows that fill gaps are still to come."""
        rows = self.rows
        widest_us = np.where(rows["vehicle"] == _GONE, 0, rows["widest_us"])
        recent = np.flatnonzero((widest_us > 0) & (rows["time_us"] >= until_us))[-MOST_RECENT:]
        gaps = np.flatnonzero(widest_us > _GAP_US)
        gaps = gaps[np.argsort(widest_us[gaps], kind="stable")[-MOST_GAPS:]]
        self._keep(np.union1d(recent, gaps))

    def renumber(self, numbers: Indices) -> None:
        """Vehicles get these numbers. Those with a negative one are forgotten."""
        vehicles = self.rows["vehicle"]
        vehicles[:] = np.where(vehicles == _GONE, _GONE, numbers[vehicles])
        self._keep(np.flatnonzero(vehicles >= 0))

    def _keep(self, rows: NDArray[np.integer]) -> None:
        self._room = self.rows[rows]
        self._count = self.pruned_to = len(rows)


def _by_vehicle_and_time(rows: Record) -> Record:
    keys = np.empty(len(rows), [("vehicle", "i4"), ("time_us", "i8")])
    keys["vehicle"], keys["time_us"] = rows["vehicle"], rows["time_us"]
    return keys


def _in_order(rows: Record) -> Record:
    """One row for each vehicle and time, with the first reading of each kind, and with its step."""
    rows = rows[np.lexsort((rows["time_us"], rows["vehicle"]))]
    is_first = np.append(True, (np.diff(rows["vehicle"]) != 0) | (np.diff(rows["time_us"]) != 0))
    if not is_first.all():
        places, readings, rows = np.cumsum(is_first) - 1, rows["readings"], rows[is_first]
        for kind, values in enumerate(readings.T):
            known = np.flatnonzero(~np.isnan(values))
            own, firsts = np.unique(places[known], return_index=True)
            rows["readings"][own, kind] = values[known[firsts]]
        with_one_fuel(rows["readings"])
    earlier_us = np.where(np.diff(rows["vehicle"]) == 0, rows["time_us"][:-1], NEVER_US)
    rows["before_us"][1:] = np.maximum(rows["before_us"][1:], earlier_us)
    rows["widest_us"] = np.maximum(rows["widest_us"], rows["time_us"] - rows["before_us"])
    return rows
