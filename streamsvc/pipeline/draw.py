"""The draw of a class from a mix, by the vehicle's id alone."""

import math
from collections.abc import Mapping

import numpy as np

from streamsvc.pipeline.keys import Indices, Keys, key_of, keys_of, scramble
from streamsvc.pipeline.samples import Floats
from streamsvc_models.runtime.jit import kernel, part


@part
def _lot(key: np.uint64) -> float:
    return (scramble(key) >> np.uint64(11)) / 2.0**53


@kernel
def _lots(ids: Keys) -> Floats:
    return np.array([_lot(key) for key in ids])


def lots(ids: Keys, purpose: str = "") -> Floats:
    """From 0 to 1. Those of different purposes are independent."""
    return _lots(ids ^ key_of(purpose))


@kernel
def _race(ids: Keys, class_keys: Keys, shares: Floats, winners: Indices) -> None:
    for row in range(len(ids)):
        best, own = np.inf, scramble(ids[row])
        for index in range(len(shares)):
            lot = _lot(own ^ class_keys[index])
            # A lot is less than its waiting time, so most classes lose without a logarithm.
            if lot < best * shares[index] and -math.log1p(-lot) < best * shares[index]:
                winners[row], best = index, -math.log1p(-lot) / shares[index]


class Draw:
    def __init__(self, mix: Mapping[str, float], races: bool = True, purpose: str = "") -> None:
        """Each class has an exponential waiting time at the rate of its share, and the shortest wins.

        So a change of one share moves vehicles only to or from that class. Unless it `races`, one lot falls
        on the cumulative shares, as in the runs that release 0.1.0 began.
        """
        self.names, self._races = list(mix), races
        self._shares, self._keys = np.array(list(mix.values()), float), keys_of(self.names) ^ key_of(purpose)

    def picks(self, ids: Keys) -> Indices:
        if self._races:
            _race(ids, self._keys, self._shares, winners := np.zeros(len(ids), np.int32))
            return winners
        bounds = np.cumsum(self._shares)
        return np.searchsorted(bounds[:-1] / bounds[-1], lots(ids), side="right").astype(np.int32)
