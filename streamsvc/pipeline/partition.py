"""Dividing vehicles among the shards of a cluster, by their ids alone."""

from typing import NamedTuple

import numpy as np

from streamsvc.pipeline.keys import vehicle_keys
from streamsvc_drivers.frame import Frame, from_numpy, numbers


class Partition(NamedTuple):
    shard: int
    shards: int

    def of(self, frame: Frame, unnamed: str) -> Frame:
        if self.shards == 1:
            return frame
        own = vehicle_keys(frame, unnamed) % np.uint64(self.shards) == self.shard
        return frame if own.all() else frame.take(from_numpy(np.flatnonzero(own)))


WHOLE = Partition(0, 1)


def divided(frame: Frame, unnamed: str, shards: int) -> list[Frame]:
    """Each shard's samples, and one of every instant, so that all shards keep the same clock."""
    owners = vehicle_keys(frame, unnamed) % np.uint64(shards)
    new_instant = np.diff(numbers(frame, "time_s"), prepend=np.nan) != 0
    return [
        frame.take(from_numpy(np.flatnonzero((owners == shard) | new_instant))) for shard in range(shards)
    ]
