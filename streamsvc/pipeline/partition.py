"""Dividing vehicles among the shards of a cluster, by their ids alone."""

from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.diagnostics import CONTINUES
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.keys import Keys, KeyTable
from streamsvc.pipeline.samples import Rows
from streamsvc.pipeline.screening import screen
from streamsvc_drivers.frame import Frame


class Partition(NamedTuple):
    shard: int
    shards: int

    def own_rows(self, ids: Keys) -> Rows | None:
        """None for all of them."""
        if self.shards == 1 or (own := ids % np.uint64(self.shards) == self.shard).all():
            return None
        return np.flatnonzero(own)


WHOLE = Partition(0, 1)


def divided(frame: Frame, unnamed: str, shards: int) -> list[Frame]:
    """Each shard's samples, and a valid one of every instant, so that all shards keep the same clock."""
    samples = FrameSamples(frame)
    owners = samples.ids(unnamed) % np.uint64(shards)
    valid = np.flatnonzero(screen(samples) == CONTINUES)
    # One for each class, since only the service can tell which are unknown.
    instants = samples.numbers("time_s").view(np.uint64) ^ samples.keys("class")
    for_all = np.zeros(len(frame), bool)
    for_all[valid[KeyTable().add(instants[valid])[1]]] = True
    return [samples.of(np.flatnonzero((owners == shard) | for_all)).frame for shard in range(shards)]
