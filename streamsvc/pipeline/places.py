"""From a sample's segment or lane to a segment number."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.network.areas import streets
from streamsvc.network.network import Network
from streamsvc.pipeline.diagnostics import Notes
from streamsvc.pipeline.keys import ABSENT, NO_NAME, Indices, Keys, KeyTable, home, probe
from streamsvc.pipeline.samples import NO_NUMBERS, Floats, Rows, Samples
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.runtime.jit import Record, light_kernel, prefetch
from streamsvc_models.runtime.records import grown

UNASSIGNED = 0
REFUSED = -2  # a name that cannot have a number
_NOT_YET_MET = -3
UNASSIGNED_NAME = "unassigned"
UNMERGED_NOTE = "junctions were not merged into their streets, since that needs a --network"
LONGEST_NAME = 1000
LANES_PER_SEGMENT = 4  # on average, for the limit on remembered names

# SUMO names a lane after its edge.
_LANE_NUMBER = re.compile(r"(?<=.)_\d+\Z")
_AHEAD = 32  # rows
_CACHED_NAMES = 20_000  # more outgrow the nearer caches of the processor
_MEANING = np.dtype([("segment", "i4"), ("length_m", "f8")], align=True)


class Roads(NamedTuple):
    """The network as kernels read it, by segment number."""

    length_m: NDArray[np.float64]
    first_successor: Indices
    successors: Indices


class Located(NamedTuple):
    segments: Indices
    lengths_m: NDArray[np.float64]  # of the sample's own lane; NaN without a network
    scales: NDArray[np.float64]  # the stated length of a metre driven; empty if it is 1 for all


class _Layout(NamedTuple):
    names: list[str]
    numbers: dict[str, int]
    lanes: dict[str, tuple[int, float]]  # each one's segment and length
    roads: Roads


def _layout(network: Network | None) -> _Layout:
    if not network:
        roads = Roads(np.zeros(1), np.zeros(2, np.int32), np.zeros(0, np.int32))
        return _Layout([UNASSIGNED_NAME], {UNASSIGNED_NAME: UNASSIGNED}, {}, roads)
    names = [UNASSIGNED_NAME, *network.segments["segment"].to_pylist()]
    first, successors = network.lists("successors")
    length_m = np.append(0.0, network.segments["length_m"].to_numpy())
    roads = Roads(length_m, np.append(np.int32(0), first), successors + 1)
    first, lanes = network.lists("lanes")
    owners = np.repeat(np.arange(1, len(names)), np.diff(first)).tolist()
    places = zip(owners, network.lists("lane_lengths_m")[1].tolist(), strict=True)
    numbers = {name: number for number, name in enumerate(names)}
    return _Layout(names, numbers, dict(zip(lanes, places, strict=True)), roads)


def _keys_of_places(samples: Samples) -> Keys:
    if "segment" not in samples.columns:
        return samples.keys("lane")
    named = samples.keys("segment")
    keys = ~named  # apart from a lane of the same name
    return keys if named.all() else np.where(named != NO_NAME, keys, samples.keys("lane"))


@light_kernel
def _look_up(
    buckets: Indices, known: Keys, meanings: Record, keys: Keys, segments: Indices, lengths_m: Floats
) -> bool:
    """Returns whether any name is new."""
    has_new = False
    for row in range(len(keys)):
        if len(meanings) > _CACHED_NAMES and row + 2 * _AHEAD < len(keys):
            prefetch(buckets, home(buckets, keys[row + 2 * _AHEAD]))
            coming = buckets[home(buckets, keys[row + _AHEAD])]
            prefetch(known, coming)
            prefetch(meanings, coming)
        index = buckets[probe(buckets, known, keys[row])]
        if index == ABSENT:
            segments[row], has_new = _NOT_YET_MET, True
        else:
            segments[row], lengths_m[row] = meanings[index].segment, meanings[index].length_m
    return has_new


class Places:
    """With a network, the segments are its own. Without one, they are whatever the samples name."""

    def __init__(self, network: Network | None, limit: int, merges_junctions: bool = False) -> None:
        self.names, self._numbers, self._lanes, self.roads = (
            network.derived(_layout) if network else _layout(None)
        )
        # The segment under which each one is reported. Empty if that is itself for all.
        self.streets: Indices = np.zeros(0, np.int32)
        if network and merges_junctions:
            self.streets = np.append(np.int32(UNASSIGNED), network.derived(streets) + 1)
        self._limit, self._closed = limit, network is not None
        self._has_refused = False
        self._name_array = pa.nulls(0)
        # What each name met so far stands for. The entry after the last serves names beyond the limit.
        self._table = KeyTable(limit * LANES_PER_SEGMENT)
        self._meanings = np.zeros(1, _MEANING)

    def constants(self) -> list[object]:
        """What a copy may share."""
        of_network = (self.names, self._numbers) if self._closed else ()
        return [*of_network, self._lanes, self.roads, self.streets, self._name_array]

    def names_of(self, segments: NDArray[np.integer], null: NDArray[np.bool_] | None = None) -> pa.Array:
        if len(self._name_array) < len(self.names):
            self._name_array = pa.array(self.names, pa.string())
        return self._name_array.take(from_numpy(segments, null))

    def number(self, name: str) -> int:
        if name not in self._numbers:
            if self._closed or len(self.names) > self._limit or len(name) > LONGEST_NAME:
                self._has_refused = True
                return REFUSED
            self._numbers[name] = len(self.names)
            self.names.append(name)
        return self._numbers[name]

    def unassign_refused(self, segments: Indices, notes: Notes) -> None:
        if self._has_refused and (segments == REFUSED).any():
            which = (
                "that are not in the network"
                if self._closed
                else "beyond max_segments, or with endless names,"
            )
            notes.add(f"segments {which} count as '{UNASSIGNED_NAME}'")
            segments[segments == REFUSED] = UNASSIGNED

    def locate(self, samples: Samples, notes: Notes) -> Located:
        """The sample's segment decides, or else its lane."""
        keys, table = _keys_of_places(samples), self._table
        segments, lengths_m = np.empty(len(keys), np.int32), np.empty(len(keys))
        if _look_up(table.buckets, table.known, self._meanings, keys, segments, lengths_m):
            rows = np.flatnonzero(segments == _NOT_YET_MET)
            meanings = self._meet(samples, rows, keys[rows])
            segments[rows], lengths_m[rows] = meanings["segment"], meanings["length_m"]
        self.unassign_refused(segments, notes)
        return Located(segments, lengths_m, NO_NUMBERS)

    def _meet(self, samples: Samples, rows: Rows, keys: Keys) -> Record:
        """What the new names of these rows stand for."""
        known = self._table.count
        indices, firsts = self._table.add(keys)
        self._meanings = grown(self._meanings, self._table.count + 1)
        names = samples.texts("segment", rows[firsts]), samples.texts("lane", rows[firsts])
        self._meanings[known : self._table.count] = list(map(self._place, *names))
        return self._meanings.take(indices)

    def _place(self, segment: str, lane: str) -> tuple[int, float]:
        if not segment and lane in self._lanes:
            return self._lanes[lane]
        name = segment or _LANE_NUMBER.sub("", lane)
        number = self.number(name) if name else UNASSIGNED
        return number, self.roads.length_m[max(number, UNASSIGNED)] if self._closed else np.nan
