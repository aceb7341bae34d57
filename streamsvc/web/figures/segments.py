"""The figures of each segment, for the map, the rankings and their files."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.compare.changes import Comparison
from streamsvc.analysis.compare.dossier import FALSE_DISCOVERY_RATE
from streamsvc.analysis.compare.sides import Side, road_in, roads_of
from streamsvc.network.earth import Floats
from streamsvc.pipeline.places import UNASSIGNED_NAME
from streamsvc.web.figures.measures import Columns, Traffic, figures
from streamsvc.web.figures.question import Question, RunPart

_ALL = slice(0, 1 << 62)


class Segments:
    """Those of a question's place that have traffic in either run."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self.sides = [self._side(part) for part in question.sides]
        self._comparison: Comparison | None = None
        if len(self.sides) == 1:
            (side,) = self.sides
            sums, self.roads = [side.segments], roads_of(side.network)
            self.lengths_m: list[Floats] = [side.lengths_m(side.segments.keys)]
        else:
            self._comparison = Comparison(self.sides[0], self.sides[1], FALSE_DISCOVERY_RATE, {})
            sums, self.roads = list(self._comparison.segments[:2]), self._comparison.roads
            self.lengths_m = list(self._comparison.lengths_m(sums[0].keys))
        self.names: list[str] = sums[0].keys
        self.traffic = list(map(Traffic, sums, (part.time for part in question.sides), self.lengths_m))

    def _side(self, part: RunPart) -> Side:
        rows = self._question.sums(part, self._question.quantity).by_segment(_ALL)
        if part.segments is not None:
            rows = rows.filter(pc.is_in(rows["segment"], pa.array(part.segments, pa.string())))
        return Side(part.run.name, [rows], part.network, float(part.time.hours))

    @cached_property
    def columns(self) -> Columns:
        """The paths through a junction are no roads to rank by a rate."""
        columns = figures(self.traffic, self._question.quantity, self._question.measure)
        if self._question.measure != "total":
            columns["telling"] &= ~np.array([road_in(self.roads, x).is_junction for x in self.names], bool)
        return {"segment": np.array(self.names, object)} | columns

    def in_order(self) -> Columns:
        """Those that can be ranked come first: the highest, or the most changed in either direction."""
        values = self.columns["value"]
        order = np.lexsort((-(np.abs(values) if self._comparison else values), ~self.columns["telling"]))
        return {name: column[order] for name, column in self.columns.items()}

    @property
    def unplaced_share(self) -> float:
        """Of the vehicle time, in the run that has more of it."""
        if UNASSIGNED_NAME not in self.names:
            return 0.0
        row = self.names.index(UNASSIGNED_NAME)
        times_s = (traffic.of("vehicle_s") for traffic in self.traffic)
        return max(float(time_s[row] / (time_s.sum() or 1)) for time_s in times_s)

    def cautions(self) -> list[str]:
        return list(self._comparison.cautions()) if self._comparison and self.names else []
