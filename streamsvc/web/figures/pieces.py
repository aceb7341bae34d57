"""The figures of lanes and pieces, for some segments of the network."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc.analysis.compare.sides import differ_in_length
from streamsvc.network.earth import Floats
from streamsvc.network.network import SHORT_M, Network
from streamsvc.results.lines import segment_numbers
from streamsvc.results.totals import Numbers, amounts_in
from streamsvc.results.windows import unrolled
from streamsvc.web.figures.measures import Columns, Traffic, aligned, figures
from streamsvc.web.figures.question import Question, RunPart
from streamsvc_drivers.frame import floats, from_numpy, whole

SPREAD = ("spread_share", "spread_along_share")
UNKNOWN = -1  # as the number of a lane or piece
MOST_PIECES = 200_000  # of one request, with each lane's counted
MOST_READ_BYTES = 2 << 30  # of each run. The store's coarser sums have no pieces, so every step is read


class TooMuch(Exception):
    """With what to do about it."""


def shared_piece_m(question: Question) -> float | None:
    """Pieces of unlike length cannot be compared."""
    lengths_m = {side.run.settings.get("piece_m") for side in question.sides}
    return lengths_m.pop() if len(lengths_m) == 1 else None


def has_lanes(question: Question) -> bool:
    return all(side.run.settings.get("by_lane") for side in question.sides)


class Pieces:
    """The `roads`, which are rows of the network, divided into strips and those into pieces.

    A strip is a lane that had traffic, or else the road's whole width. What has no lane or no position is
    spread evenly over the road's strips or length. A road that a scenario has rebuilt stays whole. A last
    piece of under half the length joins the one before: it would have the whole wait at the stop line, and so
    a rate that depends on how short it happens to be.
    """

    def __init__(self, question: Question, network: Network, roads: Numbers, by_lane: bool) -> None:
        self._question, self._roads = question, network.segments.take(from_numpy(roads))
        self._length_m = self._roads["length_m"].to_numpy()
        in_baseline = self._rows_in(question.sides[0].network or network)
        self._baseline_m = floats(in_baseline["length_m"])
        self._is_rebuilt = differ_in_length(self._baseline_m, self._length_m)
        self._lanes = self._comparable_lanes(in_baseline) if by_lane else [[]] * len(roads)

        self._piece_m = shared_piece_m(question)
        counts = np.floor(self._length_m / (self._piece_m or np.inf) + 0.5).clip(1)
        counts[self._is_rebuilt] = 1
        if counts @ np.maximum(list(map(len, self._lanes)), 1) > MOST_PIECES:
            raise TooMuch(f"There are over {MOST_PIECES:,} pieces here. Choose less of the network.")
        self._counts = counts.astype(np.int64)

        labels = [*["lane"] * by_lane, *["from_m"] * bool(self._piece_m)]
        self._rows = [self._read(side, labels) for side in question.sides]
        self._strips = self._strips_in(pa.concat_tables(self._rows))
        strip, self._rank = unrolled(self._counts[self._strips[:, 0]])
        self.road, self.lane = self._strips[strip].T  # of each piece

    def _rows_in(self, network: Network) -> pa.RecordBatch:
        """Null for a road that it lacks."""
        numbers = segment_numbers(network, self._roads["segment"])
        return network.segments.take(from_numpy(numbers, numbers == len(network)))

    def _comparable_lanes(self, in_baseline: pa.RecordBatch) -> list[list[str]]:
        """A road has none if the scenario adds or removes one, which renames the others."""
        pairs = zip(self._roads["lanes"].to_pylist(), in_baseline["lanes"].to_pylist(), strict=True)
        return [lanes if earlier in (lanes, None) else [] for lanes, earlier in pairs]

    def _read(self, side: RunPart, labels: list[str]) -> pa.Table:
        """The amounts, with the numbers of their `road`, `lane` and `piece`."""
        sums = self._question.sums(side, self._question.quantity)
        if labels and sums.unsummed_bytes() > MOST_READ_BYTES:
            raise TooMuch("This period is too long for lanes and pieces. Choose a shorter one.")
        rows = sums.by_labels(["segment", *labels], self._roads["segment"].to_pylist())
        road = pc.index_in(rows["segment"], self._roads["segment"]).to_numpy().astype(np.int64)
        lane, piece = np.full((2, len(rows)), UNKNOWN)
        if "lane" in labels:
            numbers = {
                (owner, name): number
                for owner, names in enumerate(self._lanes)
                for number, name in enumerate(names)
            }
            keys = zip(road.tolist(), rows["lane"].to_pylist(), strict=True)
            lane = np.array([numbers.get(key, UNKNOWN) for key in keys], np.int64)
        if self._piece_m:
            ranks = np.nan_to_num(floats(whole(rows["from_m"])) / self._piece_m, nan=UNKNOWN).round()
            piece = np.minimum(ranks, self._counts[road] - 1).astype(np.int64)
        amounts = {name: rows[name] for name in amounts_in(rows)}
        return pa.table({"road": road, "lane": lane, "piece": piece} | amounts)

    def _strips_in(self, rows: pa.Table) -> Numbers:
        """A row of road and lane for each, in order."""
        seen = np.column_stack([rows["road"].to_numpy(), rows["lane"].to_numpy()])
        lanes = seen[seen[:, 1] != UNKNOWN]
        others = np.setdiff1d(np.arange(len(self._roads)), lanes[:, 0])
        strips = np.vstack([lanes, np.column_stack([others, np.full(len(others), UNKNOWN)])])
        return strips[np.unique(_strip_keys(*strips.T), return_index=True)[1]]

    @cached_property
    def _bounds_m(self) -> tuple[Floats, Floats]:
        """From and to."""
        piece_m, ranks = self._piece_m or 0.0, self._rank.astype(np.float64)
        from_m, to_m = (ranks * piece_m).round(6), ((ranks + 1) * piece_m).round(6)
        is_last = self._rank == self._counts[self.road] - 1
        return from_m, np.where(is_last, self._length_m[self.road], to_m)

    def _spread(self, rows: pa.Table) -> tuple[pa.Table, Floats]:
        """The rows by piece, and the shares of their vehicle time that were spread at all, and lengthwise."""
        road, lane, piece = (rows[name].to_numpy() for name in ("road", "lane", "piece"))
        first_strip = np.searchsorted(_strip_keys(*self._strips.T), _strip_keys(road, lane))
        across = np.where(lane == UNKNOWN, np.bincount(self._strips[:, 0])[road], 1)
        along = np.where(piece == UNKNOWN, self._counts[road], 1)

        row, rank = unrolled(across * along)
        later_strips, later_pieces = np.divmod(rank, along[row])
        strip_starts = np.flatnonzero(self._rank == 0)
        cell = strip_starts[first_strip[row] + later_strips] + piece.clip(0)[row] + later_pieces
        from_m, to_m = self._bounds_m
        shares = np.ones(len(row))
        np.divide((to_m - from_m)[cell], self._length_m[road][row], shares, where=along[row] > 1)
        shares /= across[row]

        amounts = rows.drop_columns(["road", "lane", "piece"]).take(from_numpy(row))
        spread = {name: pc.multiply(amounts[name], from_numpy(shares)) for name in amounts.column_names}
        time_s = rows["vehicle_s"].to_numpy()
        spread_s = np.array([time_s[across * along > 1].sum(), time_s[along > 1].sum()])
        return pa.table({"cell": cell} | spread), spread_s / (time_s.sum() or 1)

    def figures(self) -> tuple[Columns, dict[str, float]]:
        """Of each piece, also without traffic, and the larger of the runs' shares that were spread."""
        question, (from_m, to_m) = self._question, self._bounds_m
        tables, spread_shares = zip(*map(self._spread, self._rows), strict=True)
        sums = [each.at(range(len(from_m))) for each in aligned(tables, "cell")]
        baseline_m = np.where(self._is_rebuilt[self.road], self._baseline_m[self.road], to_m - from_m)
        sides = list(map(Traffic, sums, (side.time for side in question.sides), [baseline_m, to_m - from_m]))

        numbers = zip(self.road.tolist(), self.lane.tolist(), strict=True)
        lanes = ["" if lane == UNKNOWN else self._lanes[road][lane] for road, lane in numbers]
        columns = figures(sides, question.quantity, question.measure)
        columns["telling"] = self._are_telling(sides) & ~np.isnan(columns["value"])
        places = {
            "segment": self._roads["segment"].to_numpy(zero_copy_only=False)[self.road],
            "lane": np.array(lanes, object),
            "from_m": from_m,
            "to_m": to_m,
            "has_traffic": np.any([side.of("vehicle_s") > 0 for side in sides], axis=0),
        }
        return places | columns, dict(zip(SPREAD, np.max(spread_shares, axis=0).tolist(), strict=True))

    def _are_telling(self, sides: list[Traffic]) -> NDArray[np.bool_]:
        """One standing vehicle gives any rate at all to a sliver, or to a piece that nobody drove through."""
        from_m, to_m = self._bounds_m
        least_m = min((self._piece_m or np.inf) / 2, SHORT_M)
        is_junction = self._roads["junction"].to_numpy(zero_copy_only=False)[self.road]
        are_telling = (to_m - from_m >= least_m) & ~is_junction
        if self._question.measure == "vehicle_km":
            are_telling &= np.all([1000 * side.of("distance_km") >= least_m for side in sides], axis=0)
        return are_telling


def _strip_keys(roads: Numbers, lanes: Numbers) -> Numbers:
    """In order of road and lane, with the unknown lane first."""
    return roads * (MOST_PIECES + 1) + lanes
