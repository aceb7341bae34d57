"""The draw of a class from a mix, by the vehicle's id alone."""

import math
from collections.abc import Mapping

import numpy as np

from streamsvc.pipeline.keys import Indices, Keys, key_of, keys_of, scramble
from streamsvc.pipeline.samples import Floats
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.records import NO_CLASS

# A class of a mix. `bound` is the cumulative share, and `class_index` is for whoever has loaded the class.
TICKET = np.dtype([("key", "u8"), ("share", "f8"), ("bound", "f8"), ("class_index", "i4")], align=True)


@part
def _lot(key: np.uint64) -> float:
    return (scramble(key) >> np.uint64(11)) / 2.0**53


@kernel
def _lots(ids: Keys) -> Floats:
    return np.array([_lot(key) for key in ids])


def lots(ids: Keys, purpose: str = "") -> Floats:
    """From 0 to 1. Those of different purposes are independent."""
    return _lots(ids ^ key_of(purpose))


@part
def winner(tickets: Record, vehicle: np.uint64, races: bool) -> int:
    """Each class has an exponential waiting time at the rate of its share, and the shortest wins.

    So a change of one share moves vehicles only to or from that class. Unless it `races`, one lot falls
    on the cumulative shares, as in the runs that release 0.1.0 began.
    """
    won, best, own = 0, np.inf, scramble(vehicle)
    for index in range(len(tickets)):
        share, lot = tickets[index].share, _lot(own ^ tickets[index].key)
        if not races:
            won += index + 1 < len(tickets) and tickets[index].bound <= _lot(vehicle)
        # A lot is less than its waiting time, so most classes lose without a logarithm.
        elif lot < best * share and -math.log1p(-lot) < best * share:
            won, best = index, -math.log1p(-lot) / share
    return won


def tickets_of(mix: Mapping[str, float], purpose: str = "") -> Record:
    tickets, shares = np.empty(len(mix), TICKET), np.array(list(mix.values()), float)
    tickets["key"], tickets["share"] = keys_of(list(mix)) ^ key_of(purpose), shares
    tickets["bound"], tickets["class_index"] = (bounds := np.cumsum(shares)) / bounds[-1], NO_CLASS
    return tickets


@kernel
def _race(tickets: Record, ids: Keys, winners: Indices) -> None:
    for row in range(len(ids)):
        winners[row] = winner(tickets, ids[row], True)


class Draw:
    def __init__(self, mix: Mapping[str, float], purpose: str = "") -> None:
        self.names, self._tickets = list(mix), tickets_of(mix, purpose)

    def picks(self, ids: Keys) -> Indices:
        _race(self._tickets, ids, winners := np.empty(len(ids), np.int32))
        return winners
