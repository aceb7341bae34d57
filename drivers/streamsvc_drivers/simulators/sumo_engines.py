"""When SUMO has a vehicle's engine switched off, and when the vehicle is off the road.

The rules are those of SUMO 1.29, as its tripinfo shows them:
- A parked vehicle emits nothing. Once its stop is over, it idles until it finds room on the road.
- The engine is off throughout a stop that is planned for longer than `shutOffStopDuration`.
- It is off once the vehicle has waited for longer than `shutOffAutoDuration`, other than at a planned stop.
- The engine's state at the start of a step holds for that step.
- Nothing is emitted during a teleport or a jump.

FCD names none of this. It shows a parked vehicle beside its lane, the route files have the stops, and
the attribute `fuel`, if it was written, has the last word on all but parking, during which it shows idling.
"""

import math
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc_drivers.compiling import compiled, inlined
from streamsvc_drivers.frame import (
    CODED,
    Floats,
    Frame,
    decoded,
    from_numpy,
    from_texts,
    numbers,
    of_each_text,
)
from streamsvc_drivers.simulators.fcd_motion import Plane
from streamsvc_drivers.simulators.sumo_lanes import StopLanes
from streamsvc_drivers.simulators.sumo_options import seconds
from streamsvc_drivers.simulators.sumo_stops import PlannedStops, Stop

# SUMO's own figures.
HALTING_M_S = 0.1
SHUT_OFF_STOP_S = 300.0
# Our assumptions.
ASIDE_M = 2.0  # SUMO parks 3.2 m beside the lane
WIDEST_LANE_M = 4.0
ARRIVAL_M = 5.0  # over a longer way, a lane's bends and stated length may hide a step aside
STOP_TOLERANCE_M = 1.0
LEAP_M, LEAP_M_S2 = 20.0, 3.0  # beyond what the speeds allow, and with more gain than a car's usual 2.6
FAR_LEAP_M = 100.0  # wider than a junction, which a network without internal lanes leaps over
TELEPORT_M_S2 = 7.0  # from rest; SUMO's quickest vehicle class has 6
STOPS_AHEAD = 200
REMEMBERED_S = 600.0

_MEASURED = ("time_s", "speed_m_s", "position_m", "x_m", "y_m", "fuel", "waiting_s")
_SAMPLE = np.dtype([*((name, "f8") for name in _MEASURED), ("lane", "u8"), ("edge", "u8")])
_Rows = namedtuple("_Rows", [*_MEASURED, "lane", "edge"])  # type: ignore[misc]
_STOP = np.dtype(
    [("edge", "u8"), ("lane", "u8"), *((name, "?" if "is_" in name else "f8") for name in Stop._fields[2:])],
    align=True,
)
_VEHICLE = np.dtype(
    [
        ("key", "u8"),
        ("last", _SAMPLE),
        *((name, "f8") for name in ("stop_limit_s", "auto_limit_s", "depart_s", "stop_ends_s")),
        *((name, "f8") for name in ("waited_s", "unexplained_s")),
        *((name, "i8") for name in ("next_stop", "end_of_stops", "stop")),
        ("served_edge", "u8"),  # of the last stop, until the vehicle leaves it
        *((name, "?") for name in ("burns", "at_stop", "stop_is_long")),
        *((name, "?") for name in ("is_aside", "is_parked", "is_off", "parking_shows", "may_be_parked")),
    ],
    align=True,
)
_BYTES = np.dtype((np.void, _VEHICLE.itemsize))
_TALLY = np.dtype(
    [
        *(
            (name, "f8")
            for name in ("step_s", "total_s", "unexplained_s", "aside_s", "rivalled_s", "absences")
        ),
        ("full_rate_s", "f8"),  # a longer step hides what happened within it
        ("is_complete", "?"),
        ("has_lanes", "?"),  # and positions, as SUMO wrote them
    ],
    align=True,
)
_UNDERSCORE = ord("_")


@compiled
def _hashes(offsets: Any, letters: Any, without_index: bool) -> NDArray[np.uint64]:
    """FNV-1a of each text, or of what comes before its last underscore. 0 for an empty one."""
    keys = np.zeros(len(offsets) - 1, np.uint64)
    for row in range(len(keys)):
        key = np.uint64(0xCBF29CE484222325)
        for index in range(offsets[row], offsets[row + 1]):
            if without_index and letters[index] == _UNDERSCORE:
                keys[row] = key
            key = (key ^ np.uint64(letters[index])) * np.uint64(0x100000001B3)
            if not without_index:
                keys[row] = key
    return keys


def _keys(texts: pa.Array, without_index: bool = False) -> NDArray[np.uint64]:
    if texts.type == CODED and len(texts.dictionary) <= len(texts):
        return of_each_text(texts, _keys(texts.dictionary, without_index), 0)
    texts = decoded(texts)
    _, offsets, letters = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset).copy()
    return _hashes(starts, np.frombuffer(letters or b"", np.uint8).copy(), without_index)


@compiled
def _number(keys: Any, buckets: Any, slots: Any, firsts: Any) -> int:
    """Number the distinct keys as they come, and return their count. `buckets` are -1, and a power of two."""
    count, mask = 0, np.uint64(len(buckets) - 1)
    for row in range(len(keys)):
        bucket = (keys[row] ^ keys[row] >> np.uint64(32)) & mask
        while buckets[bucket] >= 0 and keys[firsts[buckets[bucket]]] != keys[row]:
            bucket = (bucket + np.uint64(1)) & mask
        if buckets[bucket] < 0:
            buckets[bucket], firsts[count] = count, row
            count += 1
        slots[row] = buckets[bucket]
    return count


@inlined
def _moved_m(last: Any, sample: Any) -> float:
    return math.hypot(sample.x_m - last.x_m, sample.y_m - last.y_m)


@inlined
def _watch_lane(vehicle: Any, sample: Any, step_s: float, tally: Any) -> None:
    """A standing vehicle that keeps its lane and steps aside has parked, or is back on the lane."""
    last = vehicle.last
    along_m = abs(sample.position_m - last.position_m)
    is_thinned = step_s > tally.full_rate_s
    if is_thinned and (sample.lane != last.lane or along_m > STOP_TOLERANCE_M) and not vehicle.at_stop:
        vehicle.is_parked = vehicle.is_aside = False  # it drove on between the samples
    if is_thinned and (sample.lane != last.lane or along_m > ARRIVAL_M):
        vehicle.parking_shows = False
    elif sample.lane == last.lane and _moved_m(last, sample) ** 2 - along_m**2 > ASIDE_M**2:
        vehicle.is_parked = vehicle.is_aside = not vehicle.is_aside


@inlined
def _watch_point(vehicle: Any, stops: Any, sample: Any, step_s: float, tally: Any) -> None:
    """Without lanes, a step aside may also be a change of lane."""
    last = vehicle.last
    if math.isnan(last.time_s) and vehicle.next_stop < vehicle.end_of_stops:
        vehicle.may_be_parked = stops[vehicle.next_stop].is_parking  # it may depart from there
    aside_m = _moved_m(last, sample)
    if step_s > tally.full_rate_s:
        vehicle.parking_shows = False
        if aside_m > ASIDE_M:
            vehicle.is_parked = vehicle.is_aside = False
            vehicle.may_be_parked = not sample.waiting_s > 0
    elif aside_m > ASIDE_M:
        if not math.isnan(sample.waiting_s):
            has_parked = sample.waiting_s == 0
        elif sample.lane != last.lane and aside_m <= WIDEST_LANE_M:
            has_parked = sample.lane == 0
        else:
            has_parked = aside_m > WIDEST_LANE_M and not (vehicle.is_aside or vehicle.may_be_parked)
        is_told = has_parked or vehicle.is_aside or sample.lane != 0 or sample.waiting_s > 0
        vehicle.is_parked = vehicle.is_aside = has_parked
        vehicle.may_be_parked = not is_told


@inlined
def _end_stop(vehicle: Any, stops: Any, time_s: float, step_s: float) -> None:
    """A halt that was too short for the stop was only in the queue before it."""
    stop = stops[vehicle.stop]
    if stop.is_triggered or time_s + step_s >= vehicle.stop_ends_s:
        vehicle.next_stop, vehicle.served_edge = vehicle.stop + 1, stop.edge
    vehicle.at_stop = vehicle.is_parked = False


@inlined
def _begin_stop(vehicle: Any, stops: Any, sample: Any) -> None:
    """If one of the vehicle's coming stops is here."""
    is_beside_lane = not sample.lane and not math.isnan(sample.position_m)
    if is_beside_lane and not (vehicle.is_parked or vehicle.may_be_parked):
        return  # it is on another road
    ahead = 1 if sample.edge == vehicle.served_edge else STOPS_AHEAD  # not the same stop of the next round
    for index in range(vehicle.next_stop, min(vehicle.next_stop + ahead, vehicle.end_of_stops)):
        stop = stops[index]
        beyond_m = max(stop.from_m - sample.position_m, sample.position_m - stop.to_m)
        if stop.edge != sample.edge or not sample.edge or beyond_m > STOP_TOLERANCE_M:
            continue
        if stop.lane and sample.lane and stop.lane != sample.lane and not stop.is_parking:
            continue
        if stop.is_parking and vehicle.parking_shows and not vehicle.is_parked:
            return  # it still waits for a space
        left_s = stop.until_s + vehicle.depart_s * stop.is_relative - sample.time_s
        planned_s = left_s if left_s > stop.duration_s else stop.duration_s
        vehicle.at_stop, vehicle.stop = True, index
        vehicle.stop_is_long = planned_s > vehicle.stop_limit_s
        vehicle.stop_ends_s = math.inf if stop.is_triggered else sample.time_s + planned_s
        vehicle.is_parked |= stop.is_parking
        vehicle.is_aside |= stop.is_parking
        return


@inlined
def _stand(vehicle: Any, stops: Any, sample: Any, step_s: float, tally: Any) -> bool:
    """Says whether the engine is off now."""
    last = vehicle.last
    if tally.has_lanes:
        _watch_lane(vehicle, sample, step_s, tally)
    elif step_s > 0 or math.isnan(last.time_s):
        _watch_point(vehicle, stops, sample, step_s, tally)
    if vehicle.at_stop and sample.time_s >= vehicle.stop_ends_s:
        _end_stop(vehicle, stops, sample.time_s, step_s)
    if not vehicle.at_stop and (vehicle.is_parked or not sample.waiting_s > 0):
        _begin_stop(vehicle, stops, sample)
    vehicle.waited_s = 0.0 if vehicle.at_stop or vehicle.is_parked else vehicle.waited_s + step_s
    if not math.isnan(sample.waiting_s):
        vehicle.waited_s = sample.waiting_s
    is_off = vehicle.stop_is_long if vehicle.at_stop else vehicle.waited_s > vehicle.auto_limit_s
    if not vehicle.burns or math.isnan(sample.fuel):
        return is_off
    # Some of SUMO's classes burn nothing as they brake to a halt, or in a queue.
    is_at_rest = sample.waiting_s == 0 or (math.isnan(sample.waiting_s) and last.speed_m_s <= HALTING_M_S)
    return sample.fuel == 0 and (is_off or is_at_rest)


@inlined
def _was_away(last: Any, sample: Any, tally: Any) -> bool:
    """It teleported, jumped, or parked where the output leaves parked vehicles out."""
    step_s, stood = sample.time_s - last.time_s, last.speed_m_s <= HALTING_M_S
    if step_s > 1.5 * tally.step_s:
        return stood or sample.speed_m_s <= HALTING_M_S
    gains_fast = sample.speed_m_s > last.speed_m_s + LEAP_M_S2 * step_s
    may_leap_far = step_s <= tally.full_rate_s and not (last.edge and sample.edge == last.edge)
    if gains_fast or may_leap_far:
        leap_m = _moved_m(last, sample) - max(last.speed_m_s, sample.speed_m_s) * step_s
        if leap_m > (LEAP_M if gains_fast else FAR_LEAP_M):
            return True
    return stood and sample.edge != last.edge and sample.speed_m_s > HALTING_M_S + TELEPORT_M_S2 * step_s


@inlined
def _take(rows: Any, row: int, sample: Any) -> None:
    sample.time_s, sample.speed_m_s = rows.time_s[row], rows.speed_m_s[row]
    sample.position_m, sample.x_m, sample.y_m = rows.position_m[row], rows.x_m[row], rows.y_m[row]
    sample.fuel, sample.waiting_s = rows.fuel[row], rows.waiting_s[row]
    sample.lane, sample.edge = rows.lane[row], rows.edge[row]


@compiled
def _follow(
    vehicles: Any, slots: Any, rows: Any, sample: Any, stops: Any, tally: Any, ignition: Floats
) -> None:
    """Give each row's ignition where it is not 1. `sample` is room for one."""
    for row in range(len(slots)):
        vehicle = vehicles[slots[row]]
        _take(rows, row, sample)
        step_s = sample.time_s - vehicle.last.time_s
        if step_s <= 0 or not math.isfinite(sample.time_s + sample.speed_m_s):
            continue
        was_away = tally.is_complete and _was_away(vehicle.last, sample, tally)
        if was_away or math.isnan(step_s):
            step_s = 0.0
        else:
            tally.step_s = min(tally.step_s, step_s)
        was_off, was_parked = vehicle.is_off, vehicle.is_parked
        vehicle.burns |= sample.fuel > 0
        if sample.edge != vehicle.served_edge:
            vehicle.served_edge = 0
        if sample.speed_m_s <= HALTING_M_S:
            vehicle.is_off = _stand(vehicle, stops, sample, step_s, tally)
            ignition[row] = not ((was_off and not sample.fuel > 0) or (was_parked and vehicle.is_parked))
        else:
            if vehicle.at_stop:
                _end_stop(vehicle, stops, sample.time_s, step_s)
            vehicle.parking_shows, vehicle.waited_s = not math.isnan(sample.x_m), 0.0
            vehicle.is_parked = vehicle.is_aside = vehicle.may_be_parked = False
            vehicle.is_off = (
                was_off and was_away and sample.edge != vehicle.last.edge
            )  # it has not driven yet
            ignition[row] = not (was_off and step_s <= tally.full_rate_s)
        if was_away:
            ignition[row], tally.absences = 0, tally.absences + 1
        _count(vehicle, stops, sample, step_s, tally)
        _take(rows, row, vehicle.last)


@inlined
def _count(vehicle: Any, stops: Any, sample: Any, step_s: float, tally: Any) -> None:
    """A halt that nothing explains may be a planned stop, once it is long enough to switch the engine off."""
    tally.total_s += step_s
    has_fuel = vehicle.burns and not math.isnan(sample.fuel)
    if vehicle.at_stop and not has_fuel and stops[vehicle.stop].rival_s > vehicle.stop_limit_s:
        tally.rivalled_s += step_s
    if vehicle.may_be_parked and not (vehicle.at_stop or vehicle.is_off or sample.waiting_s > 0):
        tally.aside_s += step_s
        return
    is_told = sample.waiting_s > 0 or (has_fuel and vehicle.parking_shows)
    if sample.speed_m_s > HALTING_M_S or is_told or vehicle.at_stop or vehicle.is_parked or vehicle.is_off:
        vehicle.unexplained_s = 0.0
        return
    vehicle.unexplained_s += step_s
    if vehicle.unexplained_s > vehicle.stop_limit_s:
        was_counted = vehicle.unexplained_s - step_s > vehicle.stop_limit_s
        tally.unexplained_s += step_s if was_counted else vehicle.unexplained_s


def shut_off_limits_s(params: dict[str, str]) -> tuple[float, float]:
    """Of a vehicle type: for planned stops, and for other halts."""
    stop_s, auto_s = (seconds(params.get(f"shutOff{name}Duration")) for name in ("Stop", "Auto"))
    return SHUT_OFF_STOP_S if math.isnan(stop_s) else stop_s, auto_s if auto_s >= 0 else math.inf


class Doubts(NamedTuple):
    """Shares of the vehicles' time in which an engine may have been on or off."""

    unexplained: float  # long halts, which may have been planned stops
    aside: float  # halts after what may have been a step into a parking space
    rivalled: float  # stops on which the routes of a distribution disagree


class Engines:
    """Adds `ignition` to FCD in time order, where an engine is off."""

    def __init__(
        self,
        plan: PlannedStops,
        params: dict[str, dict[str, str]],
        is_complete: bool,
        full_rate_s: float,
        lanes: StopLanes | None,
    ) -> None:
        """`params` are those of each type. `is_complete`: a vehicle on the road is in every step.

        `lanes` serve for rows that name none.
        """
        self._plan, self._lanes, self._plane = plan, lanes, Plane()
        limits_s = {name: shut_off_limits_s(each) for name, each in params.items()}
        self._limits_s = {name: each for name, each in limits_s.items() if each != shut_off_limits_s({})}
        self._vehicles = np.zeros(0, _VEHICLE)
        self._stops, self._stop_count = np.zeros(1, _STOP), 0
        self._ranges: dict[tuple[Stop, ...], tuple[int, int]] = {}
        self._tally = np.zeros(1, _TALLY)[0]
        self._tally["step_s"], self._tally["is_complete"] = math.inf, is_complete
        self._tally["full_rate_s"] = full_rate_s

    @property
    def absences(self) -> int:
        """How often vehicles came back to the road."""
        return int(self._tally["absences"])

    @property
    def doubts(self) -> Doubts:
        total_s = max(self._tally["total_s"], 1.0)
        return Doubts(*(float(self._tally[f"{name}_s"] / total_s) for name in Doubts._fields))

    def completed(self, frame: Frame) -> Frame:
        names = frame.schema.names
        if not len(frame) or "vehicle" not in names:
            return frame
        rows, ignition = self._rows(frame), np.ones(len(frame))
        slots = self._slots(frame, rows.time_s[0])
        _follow(self._vehicles, slots, rows, np.zeros(1, _SAMPLE)[0], self._stops, self._tally, ignition)
        return frame if ignition.all() else frame.append_column("ignition", from_numpy(ignition))

    def _rows(self, frame: Frame) -> Any:
        names, absent = frame.schema.names, np.full(len(frame), math.nan)
        rows: dict[str, Any] = {name: numbers(frame, name) if name in names else absent for name in _MEASURED}
        if {"lat", "lon"} <= set(names):
            rows["x_m"], rows["y_m"] = self._plane.points_m(frame)
        self._tally["has_lanes"] = "lane" in names and not np.isnan(rows["position_m"]).all()
        if "lane" in names:
            rows["lane"], rows["edge"] = _keys(frame["lane"]), _keys(frame["lane"], without_index=True)
        elif self._lanes:
            lanes, rows["position_m"], is_on_lane = self._lanes.at(rows["x_m"], rows["y_m"])
            rows["lane"], rows["edge"] = _keys(lanes) * is_on_lane, _keys(lanes, without_index=True)
        else:
            rows["lane"] = rows["edge"] = np.zeros(len(frame), np.uint64)
            if "segment" in names:
                rows["edge"], rows["position_m"] = _keys(frame["segment"]), absent
        for values in rows.values():
            values.flags.writeable = False  # so that the kernel is compiled for one type
        return _Rows(**rows)

    def _slots(self, frame: Frame, first_s: float) -> NDArray[np.intp]:
        """Of each row's vehicle. Those that have long been gone make room for new ones."""
        known = self._vehicles
        keys = np.concatenate([known["key"], _keys(frame["vehicle"])])
        slots, firsts = np.empty((2, len(keys)), np.intp)
        count = _number(keys, np.full(2 << len(keys).bit_length(), -1, np.int32), slots, firsts)
        slots, firsts = slots[len(known) :], firsts[len(known) : count]
        if not len(firsts):
            return slots
        new = self._departing(frame, firsts - len(known))
        new["key"] = keys[firsts]
        is_kept = np.append(~(known["last"]["time_s"] < first_s - REMEMBERED_S), np.ones(len(new), bool))
        is_kept[slots] = True
        # As bytes, since numpy would copy the records field by field.
        kept = known.view(_BYTES).compress(is_kept[: len(known)])
        self._vehicles = np.concatenate([kept, new.view(_BYTES)]).view(_VEHICLE)
        return (np.cumsum(is_kept, dtype=np.intp) - 1).take(slots)

    def _departing(self, frame: Frame, firsts: NDArray[np.intp]) -> NDArray[Any]:
        """From the row of each one's first sample."""

        def texts(column: str) -> list[str]:
            has_column = column in frame.schema.names
            given = (
                decoded(frame[column].take(from_numpy(firsts))).to_pylist()
                if has_column
                else [""] * len(firsts)
            )
            return [text or "" for text in given]

        vehicles = np.zeros(len(firsts), _VEHICLE)
        for name in _MEASURED:
            vehicles["last"][name] = math.nan
        vehicles["stop_limit_s"], vehicles["auto_limit_s"] = usual_s = shut_off_limits_s({})
        if self._limits_s:
            kinds = (
                name.partition("@")[0] for name in texts("type")
            )  # SUMO's name for a type of one vehicle
            limits_s = np.array([self._limits_s.get(kind, usual_s) for kind in kinds])
            vehicles["stop_limit_s"], vehicles["auto_limit_s"] = limits_s.T
        if self._plan:
            plans = map(
                self._plan.of, texts("vehicle"), np.nan_to_num(numbers(frame, "time_s")[firsts]).tolist()
            )
            for index, (stops, depart_s) in enumerate(plans):
                if stops:
                    vehicle = vehicles[index]
                    vehicle["depart_s"] = depart_s
                    vehicle["next_stop"], vehicle["end_of_stops"] = self._range_of(tuple(stops))
        return vehicles

    def _range_of(self, stops: tuple[Stop, ...]) -> tuple[int, int]:
        """Where they stand in the table of stops. Vehicles with the same stops share the rows."""
        if stops and stops not in self._ranges:
            start, self._stop_count = self._stop_count, self._stop_count + len(stops)
            if self._stop_count > len(self._stops):
                self._stops = np.resize(self._stops, 2 * self._stop_count)
            edges = _keys(from_texts([stop.edge for stop in stops]))
            lanes = _keys(from_texts([stop.lane for stop in stops]))
            rows = [(edge, lane, *stop[2:]) for edge, lane, stop in zip(edges, lanes, stops, strict=True)]
            self._stops[start : self._stop_count] = np.array(rows, _STOP)
            self._ranges[stops] = start, self._stop_count
        return self._ranges.get(stops, (0, 0))
