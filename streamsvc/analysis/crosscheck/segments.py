"""Cross-checks by the models that take a road segment's traffic as a whole."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.crosscheck.comparison import QUANTITIES, CrossCheck
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.subtotals import TRAFFIC, Driven, Subtotals
from streamsvc.pipeline.vehicles import TRACK
from streamsvc.results.totals import COVERED, in_units, summed
from streamsvc.results.windows import WindowAssembler
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.factors.kinematic import STANDING_KM_H
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS, Floats

QUEUE_KM_H = 7  # the slowest reference test pattern
_MOTION = ("running_s", "climb_m")
_SUMS = (*TRAFFIC, *_MOTION, *QUANTITIES)


class Stream(NamedTuple):
    """The traffic of one class, with an entry for each segment or window row."""

    class_name: str
    load_pct: float | None  # of a van
    speed_km_h: Floats
    running_km_h: Floats
    grade_pct: Floats


class _Group(NamedTuple):
    """The run's classes that a cross-check cannot tell apart."""

    category: str
    class_name: str | None
    load_pct: float | None
    lacks: tuple[bool, ...]  # for each of QUANTITIES, whether the instantaneous model has no data


@kernel
def _motion_rates(steps: Record, altitudes_m: Floats, rates: Floats) -> None:
    """Fill the columns of _MOTION. `altitudes_m` has each slot's latest altitude."""
    for row, step in enumerate(steps):
        if step.class_index == NO_CLASS:
            continue
        if step.duration_s == 0:
            altitudes_m[step.slot] = math.nan
        else:
            speed_m_s = (step.from_speed_m_s + step.speed_m_s) / 2
            climb_m_s = speed_m_s * math.sin(math.atan(step.grade_pct / 100))
            if math.isnan(climb_m_s):
                climb_m_s = (step.altitude_m - altitudes_m[step.slot]) / step.duration_s
            rates[row, 0] = step.speed_m_s * 3.6 > STANDING_KM_H
            rates[row, 1] = 0.0 if math.isnan(climb_m_s) else climb_m_s
        if not math.isnan(step.altitude_m):
            altitudes_m[step.slot] = step.altitude_m


class SegmentCheck(CrossCheck):
    """Keeps subtotals of its own, since the pipeline's do not tell the classes of a category apart."""

    unit = "segment"

    def __init__(
        self, model: str, class_name: str | None, covered: Collection[str], g_km: Callable[[Stream], Estimate]
    ) -> None:
        super().__init__(model, class_name, covered)
        self._g_km = g_km
        self._groups: list[_Group] = []  # the subtotals' `category` is an index into these
        self._group_of_class: list[int] = []
        self._whole_run: list[pa.Table] = []  # at most one
        self._window_notes: dict[str, None] = {}

    def begin(self, pipeline: Pipeline) -> None:
        super().begin(pipeline)
        self._subtotals = Subtotals((*_MOTION, *QUANTITIES), pipeline.grid.pane_us, pipeline.places)
        self._assembler = WindowAssembler(pipeline.grid, by_category=True)

    def add(self, driven: Driven) -> None:
        self._group_new_classes()
        tracks = self.pipeline.vehicles.column("cross_check_tracks", TRACK)
        altitudes_m = self.pipeline.vehicles.column("cross_check_altitudes_m", np.dtype(float))
        rates = np.zeros((len(driven.steps), len(_MOTION) + len(QUANTITIES)))
        rates[:, len(_MOTION) :] = driven.rates[:, self._columns()]
        _motion_rates(driven.steps, altitudes_m, rates)
        self._subtotals.add(driven._replace(rates=rates), tracks, np.array(self._group_of_class, np.int32))

    def _group_new_classes(self) -> None:
        classes, columns = self.pipeline.classes, self._columns()
        for index in range(len(self._group_of_class), len(classes.class_table.classes)):
            vehicle = classes.class_table.classes[index]
            name, load_pct = self._taken_for(vehicle), None
            if name and name.startswith("van") and vehicle.file and vehicle.category == "van":
                load_pct = 100 * vehicle.file.body.load_kg / vehicle.file.body.mass_kg
            _, lacks = classes.groups[classes.group_of_class[index]]
            group = _Group(vehicle.category, name, load_pct, tuple(lacks[column] for column in columns))
            if group not in self._groups:
                self._groups.append(group)
            self._group_of_class.append(self._groups.index(group))

    def close_windows(self, until_s: float, rows: pa.Table | None) -> pa.Table | None:
        labels = [(str(i), (False,) * len(_MOTION) + group.lacks) for i, group in enumerate(self._groups)]
        subtotals = self._subtotals.take(self.pipeline.grid.panes_before(until_s), labels)
        taken = pa.concat_tables([*self._whole_run, in_units(subtotals).drop_columns("pane")])
        self._whole_run = [summed(taken, ["segment", "category"]).drop_columns(COVERED)]
        return rows if rows is None else self._extended(rows, self._assembler.close(subtotals, until_s))

    def finish(self) -> None:
        (sums,) = self._whole_run
        columns = {name: sums[name].to_numpy() for name in _SUMS}
        covered_s = queuing_s = 0.0
        for rows, g_km in self._estimates(sums):
            vehicle_s, distance_km = (columns[name][rows] for name in TRAFFIC)
            self._compare(distance_km, {quantity: columns[quantity][rows] for quantity in QUANTITIES}, g_km)
            covered_s += vehicle_s.sum()
            queuing_s += vehicle_s[3600 * distance_km < QUEUE_KM_H * vehicle_s].sum()
        if queuing_s > 0.01 * covered_s:
            self._notes.add(
                f"{queuing_s / covered_s:.0%} of the compared vehicle time is in queues below {QUEUE_KM_H} "
                "km/h, where factors per km miss most of what standing vehicles emit"
            )
        for note in self._window_notes:
            if note not in self._notes:
                self._notes.add(f"in the window rows, {note}")

    def _estimates(self, sums: pa.Table) -> Iterator[tuple[np.ndarray, Estimate]]:
        """For each group that the model covers, its rows and their g/km."""
        vehicle_s, distance_km, running_s, climb_m = (sums[name].to_numpy() for name in (*TRAFFIC, *_MOTION))
        speed_km_h = 3600 * distance_km / np.maximum(vehicle_s, 1e-9)
        running_km_h = np.where(running_s > 0, 3600 * distance_km / np.maximum(running_s, 1e-9), speed_km_h)
        sine = np.clip(climb_m / np.maximum(1000 * distance_km, 1e-9), -0.9, 0.9)
        grade_pct = 100 * np.tan(np.arcsin(sine))
        groups = sums["category"].cast(pa.int32()).to_numpy()
        for index in np.unique(groups):
            rows, group = np.flatnonzero(groups == index), self._groups[index]
            if group.class_name:
                motion = speed_km_h[rows], running_km_h[rows], grade_pct[rows]
                yield rows, self._g_km(Stream(group.class_name, group.load_pct, *motion))

    def _extended(self, rows: pa.Table, by_group: pa.Table) -> pa.Table:
        """The window rows with `aggregate_*` columns, from the same windows told apart by group."""
        keys = [key for key in ("segment", "category", "begin_s") if key in rows.column_names]
        labels = {key: by_group[key] for key in keys}
        if "category" in keys:
            categories = pa.array([group.category for group in self._groups], pa.string())
            labels["category"] = categories.take(by_group["category"].cast(pa.int32()))
        sums = summed(pa.table(labels | self._amounts(by_group)), keys)
        numbered = rows.select(keys).append_column("row", pa.array(np.arange(len(rows))))
        sums = numbered.join(sums, keys, use_threads=False).sort_by("row")
        for quantity in QUANTITIES:
            rows = rows.append_column(f"aggregate_{quantity}", sums[quantity])
        has_any = np.any([sums[quantity].is_valid().to_numpy() for quantity in QUANTITIES], axis=0)
        return rows.append_column(f"aggregate_{COVERED}", pc.if_else(has_any, sums[COVERED], 0.0))

    def _amounts(self, by_group: pa.Table) -> dict[str, pa.Array]:
        """The vehicle time, and each quantity, which is null where the model has no data."""
        distance_km, vehicle_s = by_group["distance_km"].to_numpy(), by_group["vehicle_s"].to_numpy()
        grams = {quantity: np.full(len(by_group), np.nan) for quantity in QUANTITIES}
        for rows, g_km in self._estimates(by_group):
            self._window_notes |= dict.fromkeys(g_km.notes)
            for pollutant, factor in g_km.amounts.items():
                grams[f"{pollutant}_g"][rows] = factor * distance_km[rows]
        columns = {"vehicle_s": pa.array(vehicle_s)}
        for quantity, amounts in grams.items():
            columns[quantity] = pa.array(amounts, mask=np.isnan(amounts))
        return columns
