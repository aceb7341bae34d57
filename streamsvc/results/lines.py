"""The lines of the places that rows name: whole segments, or pieces of them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.network.earth import Floats
from streamsvc.network.network import Network
from streamsvc.results.totals import Groups, Numbers
from streamsvc.results.windows import unrolled
from streamsvc_drivers.frame import floats


class Lines(NamedTuple):
    """In driving direction, in the network's projection."""

    first: Numbers  # where each one's points begin, with the end as last entry
    points_m: Floats  # a row of x and y for each

    @classmethod
    def of(cls, network: Network) -> "Lines":
        first, x_m = network.lists("x_m")
        return cls(first.astype(np.int64), np.column_stack([x_m, network.lists("y_m")[1]]))


def segment_numbers(network: Network, names: pa.Array | pa.ChunkedArray) -> Numbers:
    """Their rows in the network. Any other name gets the number after the last."""
    return pc.index_in(names, network.segments["segment"]).fill_null(len(network)).to_numpy()


def _measured(network: Network) -> tuple[Lines, Floats]:
    """With each point's distance along all lines in turn. A metre lies between two lines."""
    lines = Lines.of(network)
    legs_m = np.hypot(*np.diff(lines.points_m, axis=0, prepend=lines.points_m[:1]).T)
    legs_m[lines.first[:-1][np.diff(lines.first) > 0]] = 1.0
    return lines, np.cumsum(legs_m)


def piece_lines(network: Network, rows: pa.Table) -> tuple[Lines, Numbers]:
    """The lines of the rows' distinct pieces, and which one each row has.

    A row without a piece has its whole segment. A line that is drawn longer or shorter than its segment's
    length is divided in proportion.
    """
    groups = Groups.of(rows, ["segment", "from_m", "to_m"])
    segments = segment_numbers(network, groups.labels["segment"])
    (first, points_m), along_m = network.derived(_measured)
    has_line = np.append(np.diff(first) > 0, False)[segments]
    segments, counts = segments[has_line], np.zeros(len(has_line), np.int64)
    if not has_line.any():
        return Lines(np.append(0, counts), np.zeros((0, 2))), groups.of_row

    lengths_m = network.segments["length_m"].to_numpy()[segments]
    starts_m, stops_m = along_m[first[segments]], along_m[first[segments + 1] - 1]

    def drawn_m(bound: str, whole: float) -> Floats:
        with np.errstate(all="ignore"):
            shares = floats(groups.labels[bound])[has_line] / lengths_m
        return starts_m + (stops_m - starts_m) * np.nan_to_num(shares, nan=whole).clip(0, 1)

    begins_m, ends_m = drawn_m("from_m", 0.0), drawn_m("to_m", 1.0)
    before = np.searchsorted(along_m, begins_m, "right") - 1  # the last point that is not beyond the begin
    counts[has_line] = np.maximum(np.searchsorted(along_m, ends_m) - before + 1, 2)
    owners, ranks = unrolled(counts[has_line])
    at_m = along_m.take(before[owners] + ranks, mode="clip").clip(begins_m[owners], ends_m[owners])
    cut_m = np.column_stack([np.interp(at_m, along_m, axis) for axis in points_m.T])
    return Lines(np.append(0, np.cumsum(counts)), cut_m), groups.of_row
