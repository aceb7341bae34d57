"""An aggregate model beside the instantaneous result, on the same traffic: by segment or by trip."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.diagnostics import Notes
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.subtotals import TRAFFIC, Driven, Group, Membership, Subtotals
from streamsvc.pipeline.vehicles import TRACK
from streamsvc.results.totals import COVERED, Totals, in_units, labels_in, summed
from streamsvc.results.windows import WindowAssembler
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.factors import hot, kinematic, traffic
from streamsvc_models.factors.cold_start import cold_start
from streamsvc_models.factors.estimate import Estimate, cars_of, known_class, plain_name, unknown
from streamsvc_models.factors.kinematic import STANDING_KM_H
from streamsvc_models.fleet.catalogue import own_name
from streamsvc_models.quantities import MAPPED_AND_CO2
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NO_CLASS, Floats

QUANTITIES = tuple(f"{pollutant}_g" for pollutant in MAPPED_AND_CO2)
NAMED_CLASSES = 3


def usual_name(vehicle: VehicleClass) -> str:
    """The built-in class that is most like the vehicle, or else its own name."""
    return vehicle.name if own_name(vehicle.name) else vehicle.technology or vehicle.name


@dataclass
class Pair:
    """One quantity, over the traffic for which both models have it."""

    distance_km: float = 0.0
    instantaneous_g: float = 0.0
    aggregate_g: float = 0.0


class CrossCheck(ABC):
    """Takes each frame that the pipeline has evaluated. `pairs` is complete after `finish`."""

    unit: str  # what the aggregate model is applied to

    def __init__(self, model: str, class_name: str | None, covered: Collection[str]) -> None:
        if class_name is not None:
            class_name = known_class(class_name, covered, f" in the cross-check {model}")
        self.model, self.class_name, self._covered = model, class_name, covered
        self.pairs: dict[str, Pair] = {}
        self.totals = Totals()  # the instantaneous result, over all the traffic
        self._notes = Notes()
        self._left_out: set[str] = set()  # the run's classes that the model lacks

    def begin(self, pipeline: Pipeline) -> None:
        if pipeline.classes.gives_means:
            raise StreamsvcError("a cross-check needs each vehicle's own class, so not --mix mean")
        self.pipeline = pipeline

    @abstractmethod
    def add(self, driven: Driven) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...

    def close_windows(self, until_s: float, rows: pa.Table | None) -> pa.Table | None:
        """No earlier sample will follow. Returns the window rows, with the model's columns if it has any."""
        return rows

    def remarks(self) -> list[str]:
        """What the user should know of the aggregate result."""
        if not self._left_out:
            return list(self._notes)
        names, more = sorted(self._left_out)[:NAMED_CLASSES], len(self._left_out) - NAMED_CLASSES
        listed = ", ".join(names) + (f" and {more} more" if more > 0 else "")
        return [f"{self.model} has no factors for {listed} (see --cross-check-class)", *self._notes]

    def _columns(self) -> list[int]:
        """Where QUANTITIES are among the instantaneous rates."""
        return [self.pipeline.classes.class_table.quantities.index(quantity) for quantity in QUANTITIES]

    def _taken_for(self, vehicle: VehicleClass) -> str | None:
        name = self.class_name or plain_name(usual_name(vehicle))
        if name in self._covered:
            return name
        self._left_out.add(vehicle.name)
        return None

    def _compare(
        self, distance_km: ArrayLike, instantaneous_g: Mapping[str, ArrayLike], g_km: Estimate
    ) -> None:
        for note in g_km.notes:
            self._notes.add(note)
        for pollutant, factor in g_km.amounts.items():
            known = ~np.isnan(instantaneous_g[quantity := f"{pollutant}_g"])
            pair = self.pairs.setdefault(quantity, Pair())
            pair.distance_km += float(np.sum(distance_km, where=known))
            pair.instantaneous_g += float(np.sum(instantaneous_g[quantity], where=known))
            pair.aggregate_g += float(np.sum(np.multiply(factor, distance_km), where=known))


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
def _motion_rates(steps: Record, distances_m: Floats, altitudes_m: Floats, rates: Floats) -> None:
    """Fill the columns of _MOTION. `altitudes_m` has each slot's latest altitude."""
    for row, step in enumerate(steps):
        if step.class_index == NO_CLASS:
            continue
        if step.duration_s == 0:
            altitudes_m[step.slot] = math.nan
        else:
            speed_m_s = distances_m[row] / step.duration_s
            climb_m_s = speed_m_s * math.sin(math.atan(step.grade_pct / 100))
            if math.isnan(climb_m_s):
                climb_m_s = (step.altitude_m - altitudes_m[step.slot]) / step.duration_s
            rates[row, 0] = step.speed_m_s * 3.6 > STANDING_KM_H
            rates[row, 1] = 0.0 if math.isnan(climb_m_s) else climb_m_s
        if not math.isnan(step.altitude_m):
            altitudes_m[step.slot] = step.altitude_m


class SegmentCheck(CrossCheck):
    """By whole segments. Keeps its own subtotals: the pipeline's do not tell a category's classes apart."""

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
        _motion_rates(driven.steps, driven.distance_m, altitudes_m, rates)
        self._subtotals.add(driven._replace(rates=rates), tracks, Membership.of(self._group_of_class))

    def _group_new_classes(self) -> None:
        classes, columns = self.pipeline.classes, self._columns()
        for index in range(len(self._group_of_class), len(classes.class_table.classes)):
            vehicle = classes.class_table.classes[index]
            name, load_pct = self._taken_for(vehicle), None
            if name and name.startswith("van") and vehicle.file and vehicle.category == "van":
                load_pct = 100 * vehicle.file.body.load_kg / vehicle.file.body.mass_kg
            lacks = classes.wholes[index].lacks
            group = _Group(vehicle.category, name, load_pct, tuple(lacks[column] for column in columns))
            if group not in self._groups:
                self._groups.append(group)
            self._group_of_class.append(self._groups.index(group))

    def close_windows(self, until_s: float, rows: pa.Table | None) -> pa.Table | None:
        labels = [
            Group(str(i), (False,) * len(_MOTION) + group.lacks) for i, group in enumerate(self._groups)
        ]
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
        if finer := [name for name in labels_in(rows.column_names) if name != "zone"]:  # a segment has one
            raise StreamsvcError(
                f"{self.model} works on whole segments, and cannot add its columns to rows with {finer[0]}; "
                "leave out --piece, --by-lane, --by-fuel and --by-stage, or the window rows"
            )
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


@dataclass
class Trip:
    class_name: str
    parked_s: float  # NaN on a vehicle's first trip
    conditions: Conditions
    samples: list[Floats] = field(default_factory=list)  # blocks of rows of time_s and speed_km_h
    instantaneous_g: Floats = field(default_factory=lambda: np.zeros(len(QUANTITIES)))

    def trace(self) -> tuple[Floats, Floats, Floats]:
        """The time in s, the speed in km/h and the distance so far in km, at each sample."""
        time_s, speed_km_h = np.concatenate(self.samples).T
        steps_km = (speed_km_h[1:] + speed_km_h[:-1]) / 2 * np.diff(time_s) / 3600
        return time_s, speed_km_h, np.concatenate(([0], np.cumsum(steps_km)))


class TripCheck(CrossCheck):
    """Holds a trip's samples until its vehicle starts another or is released, or the run ends."""

    unit = "trip"

    def __init__(
        self, model: str, class_name: str | None, covered: Collection[str], g_km: Callable[[Trip], Estimate]
    ) -> None:
        super().__init__(model, class_name, covered)
        self._g_km = g_km
        self._names: list[str | None] = []  # by class index
        self._open: dict[int, Trip] = {}  # by their numbers, which the vehicle table keeps
        self._started = 0

    def add(self, driven: Driven) -> None:
        self._names += map(self._taken_for, self.pipeline.classes.class_table.classes[len(self._names) :])
        covered = [index for index, name in enumerate(self._names) if name]
        rows = np.flatnonzero(np.isin(driven.steps["class_index"], covered))
        rows = rows[np.argsort(driven.steps["slot"][rows], kind="stable")]
        steps = driven.steps[rows]
        samples = np.column_stack((driven.time_s[rows], steps["speed_m_s"] * 3.6))
        grams = driven.rates[rows][:, self._columns()] * steps["duration_s"][:, None]

        numbers = self.pipeline.vehicles.column("cross_check_trip", np.dtype(np.int64))
        begins = np.flatnonzero((np.diff(steps["slot"], prepend=-1) != 0) | (steps["duration_s"] == 0))
        for begin, end in zip(begins, [*begins[1:], len(rows)], strict=False):
            trip = self._trip_of(steps[begin], numbers)
            trip.samples.append(samples[begin:end].copy())  # a view would keep the whole frame alive
            trip.instantaneous_g += grams[begin:end].sum(axis=0)
        for over in sorted(self._open.keys() - set(numbers.tolist())):
            self._judge(self._open.pop(over))

    def _trip_of(self, step: Record, numbers: Record) -> Trip:
        if step["duration_s"] == 0:
            numbers[step["slot"]] = self._started = self._started + 1
            class_name = str(self._names[step["class_index"]])
            self._open[self._started] = Trip(class_name, float(step["parked_s"]), self.pipeline.settings)
        return self._open[numbers[step["slot"]]]

    def _judge(self, trip: Trip) -> None:
        *_, driven_km = trip.trace()
        if driven_km[-1] > 0:
            instantaneous_g = dict(zip(QUANTITIES, trip.instantaneous_g, strict=True))
            self._compare(driven_km[-1], instantaneous_g, self._g_km(trip))
        else:
            self._notes.add("a trip in which the vehicle only stood was left out")

    def finish(self) -> None:
        while self._open:
            self._judge(self._open.popitem()[1])


# Each aggregate model as a cross-check calls it. All give g/km.
COLD_KM = 5.2  # the mean cold distance at 20 °C (Artemis report, section 3.12.2)


def by_speed(function_set: int, stream: Stream) -> Estimate:
    feels_grade = hot.has_gradient_factors(stream.class_name)
    estimate = hot.average_speed(
        stream.class_name,
        stream.speed_km_h,
        function_set=function_set,
        grade_pct=stream.grade_pct if feels_grade else 0,
        load_pct=stream.load_pct,
    )
    if not feels_grade and stream.grade_pct.any():
        estimate.note("vans and hybrids have no gradient factors, and are taken as on the level")
    return estimate


def by_weights(weights: Floats, stream: Stream) -> Estimate:
    return hot.weighted(stream.class_name, weights, stream.grade_pct)


def by_nearest_pattern(stream: Stream) -> Estimate:
    return by_weights(hot.nearest_pattern_weights(stream.speed_km_h, stream.running_km_h), stream)


def by_tunnel_factors(stream: Stream) -> Estimate:
    estimate = traffic.unit_factors(stream.class_name, stream.speed_km_h)
    if stream.grade_pct.any():
        estimate.note("the tunnel factors hold on the level, and ignore the grade")
    return estimate


def by_kinematics(model: int, trip: Trip) -> Estimate:
    time_s, speed_km_h, _ = trip.trace()
    if not kinematic.has_motion(kinematic.each_second(time_s, speed_km_h)):
        return Estimate(notes=["a trip without a whole second of motion was left out"])
    return kinematic.kinematic(time_s, speed_km_h, model)


def with_cold_start(trip: Trip) -> Estimate:
    """The second set of average-speed functions, plus the start's excess spread over the trip."""
    time_s, _, driven_km = trip.trace()

    def speed_km_h(last: int) -> float:
        return float(3600 * driven_km[last] / (time_s[last] - time_s[0]))

    estimate = hot.second_set(trip.class_name, speed_km_h(-1))
    first_trip = math.isnan(trip.parked_s)
    if first_trip and trip.conditions.start == "hot":
        estimate.note("a vehicle's first trip starts hot, and so has no excess, unless --start cold is given")
        return estimate
    excess = cold_start(
        trip.class_name,
        trip.conditions.ambient_c,
        speed_km_h(min(int(np.searchsorted(driven_km, COLD_KM)), len(time_s) - 1)),
        driven_km[-1],
        None if first_trip else trip.parked_s / 60,
    )
    for pollutant in estimate.amounts.keys() & excess.amounts.keys():
        estimate.amounts[pollutant] += excess.amounts[pollutant] / driven_km[-1]
    estimate.note(*excess.notes, "PM has no cold start excess")
    return estimate


MODELS = (
    "average-speed", "average-speed-1", "patterns", "situation:NAME", "tunnel",
    "kinematic-1", "kinematic-2", "cold-start",
)  # fmt: skip


def open_cross_check(model: str | None, class_name: str | None = None) -> CrossCheck | None:
    """With a class name, the aggregate model takes every vehicle for that class."""
    if model is None:
        if class_name is not None:
            raise StreamsvcError("a class for the cross-check needs a cross-check model too")
        return None
    per_segment, per_trip = partial(SegmentCheck, model, class_name), partial(TripCheck, model, class_name)
    match str(model).split(":", 1):
        case ["average-speed" | "average-speed-1"]:
            function_set = 1 if model.endswith("1") else 2
            return per_segment(hot.class_names(function_set), partial(by_speed, function_set))
        case ["patterns"]:
            return per_segment(cars_of("pattern_factors"), by_nearest_pattern)
        case ["situation", name]:
            in_situation = partial(by_weights, hot.weights_of(name))
            return per_segment(cars_of("pattern_factors"), in_situation)
        case ["tunnel"]:
            return per_segment(traffic.traffic_classes(), by_tunnel_factors)
        case ["kinematic-1" | "kinematic-2"]:
            return per_trip(kinematic.CLASSES, partial(by_kinematics, int(model[-1])))
        case ["cold-start"]:
            return per_trip(cars_of("cold_start"), with_cold_start)
    raise unknown("cross-check", model, MODELS)


def open_window_check(model: str | None, class_name: str | None = None) -> CrossCheck | None:
    """For a caller that sees only the window rows."""
    check = open_cross_check(model, class_name)
    if isinstance(check, TripCheck):
        raise StreamsvcError(f"{model} works per trip and adds nothing to windows; see streamsvc.factors")
    return check
