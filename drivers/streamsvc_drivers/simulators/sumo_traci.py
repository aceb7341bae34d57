"""A running SUMO's vehicles through TraCI or libsumo, as samples that equal those of its FCD.

FCD's reader has to infer stops and parking. Here SUMO tells them, and the rules of `sumo_engines.py` apply.
"""

import math
from collections.abc import Generator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import Floats, Frame, VehicleType, from_numpy, from_texts
from streamsvc_drivers.simulators.fcd_samples import SumoDriver, grade_of_slope_pct
from streamsvc_drivers.simulators.sumo_engines import shut_off_limits_s
from streamsvc_drivers.simulators.sumo_options import DEMAND, NETWORK, SumoOptions

# By its getter, the number that the TraCI protocol gives each variable.
_VARIABLES = {
    "getSpeed": 0x40,
    "getLaneID": 0x51,
    "getLanePosition": 0x56,
    "getTypeID": 0x4F,
    "getSlope": 0x36,
    "getStopState": 0xB5,
    "getWaitingTime": 0x7A,
    "getPersonNumber": 0x67,
}
_VEHICLES = 0xA4
_EVERYWHERE_M = 1e9
_OWN_ID = "streamsvc"  # the caller's subscriptions to the simulation have the id ""
_STOPPED = 1  # a bit of the stop state
_TRIGGERED = 0b110  # bits of a stop's flags: it lasts until a person or a container comes
_OPTIONS = (NETWORK, *DEMAND, "load-state", "precision", "mesosim", "step-length")

_ADDED_TYPE_NOTE = (
    "a type that TraCI has added or changed, such as '{}', has the class that its vClass and emissionClass "
    "suggest; a mass or other figure that TraCI sets is not used"
)
_SKIPPED_NOTE = (
    "some of SUMO's steps were left out, which hides accelerations, so totals can be a quarter too low; "
    "to act less often, still call simulationStep() without a time, and pass on each step"
)


class _Stop(NamedTuple):
    is_long: bool  # enough to switch the engine off
    ends_s: float
    lane: str


class Scenario(SumoDriver):
    """What the files of a running SUMO say."""

    def __init__(self, options: SumoOptions) -> None:
        super().__init__("sumo", Options())
        if options.is_on("mesosim"):
            raise DriverError(
                "a mesoscopic run has no speeds that suit the model; run SUMO without --mesosim"
            )
        self.sumo_options, self.step_s = options, options.number("step-length")
        self.decimals = max(int(options.number("precision")), 2)
        self.net_file = next((str(path.absolute()) for path in options.files(NETWORK)), "")
        for path in options.files(NETWORK, *DEMAND):
            if not path.is_file():
                raise DriverError(f"SUMO has loaded {path}, which is not here; read from SUMO's own folder")
        self.read_files(filter(Path.is_file, options.files(*DEMAND, "load-state")))
        self.defined = list(self.types)
        self.limits_s = {name: shut_off_limits_s(params) for name, params in self.sumo_types.params.items()}
        self.needed = dict(_VARIABLES)
        if all(auto_s == math.inf for _, auto_s in self.limits_s.values()):
            del self.needed["getWaitingTime"]
        if not self.sumo_types.weighs_riders:
            del self.needed["getPersonNumber"]

    def frames(self) -> Generator[Frame, None, None]:
        raise NotImplementedError("its samples come through TraCI")

    def notes_on_pause(self, elapsed_s: float) -> tuple[str, ...]:
        """A note, if samples this far apart leave out steps. As for FCD, one for each second will do."""
        return (_SKIPPED_NOTE,) if elapsed_s > 1.001 * max(self.step_s, 1.0) else ()

    def forget_added_types(self) -> None:
        self.types = {name: self.types[name] for name in self.defined}

    def limits_of(self, type_name: str) -> tuple[float, float]:
        return self.limits_s.get(type_name.partition("@")[0]) or shut_off_limits_s({})


class TraciSteps:
    """It keeps no subscription, and begins anew when the time does not simply go on."""

    def __init__(self, sumo: Any) -> None:
        if not (hasattr(sumo, "simulation") and hasattr(sumo, "vehicle")):
            raise DriverError(
                f"expected the module traci or libsumo, or traci.getConnection(), not {type(sumo).__name__}"
            )
        self._sumo = sumo
        self.scenario: Any = None  # from the first reading on
        self._stamps: list[tuple[int, int]] = []  # of its files
        self._is_in_process = getattr(sumo, "isLibsumo", bool)()
        self._has_slopes = False
        self._forget()

    def _forget(self) -> None:
        self._time_s = -math.inf
        self._ids: set[str] = set()
        self._type_names: set[str] = set()
        self._stops: dict[str, _Stop] = {}
        self._off: set[str] = set()
        self._parked: set[str] = set()
        self._before = self._memory()

    def _memory(self) -> tuple[float, set[str], dict[str, _Stop], set[str], set[str]]:
        return self._time_s, self._ids, self._stops, self._off, self._parked

    def read(self) -> dict[str, Any]:
        now_s = self._sumo.simulation.getTime()
        if not (self.scenario and abs(now_s - self._time_s - 2 * self.scenario.step_s) < 1e-6):
            self._look_at_the_scenario(now_s)
        self._before = self._memory()
        scenario = self.scenario
        time_s = round(now_s - scenario.step_s, 3)  # as in SUMO's outputs: the clock has already moved on
        ids, values = self._vehicles(now_s)
        step = {
            "time_s": time_s,
            "vehicle": ids,
            "type": self._types(ids, values),
            "speed_m_s": self._as_written(values["getSpeed"]),
            "lane": values["getLaneID"],
            "position_m": self._as_written(values["getLanePosition"]),
        }
        self._has_slopes = self._has_slopes or any(values["getSlope"])
        if self._has_slopes:  # from then on, or a level stretch would keep the last grade
            step["grade_pct"] = grade_of_slope_pct(self._as_written(values["getSlope"]))
        if off := self._switched_off(ids, values, time_s):
            step["ignition"] = np.array([name not in off for name in ids], float)
        if self._stops:
            step["lane"] = [
                lane or self._lane_beside(name) for name, lane in zip(ids, step["lane"], strict=True)
            ]
        self._time_s = time_s
        return step

    def _look_at_the_scenario(self, now_s: float) -> None:
        """After `load` or `loadState`, or after steps that were not read."""
        options = SumoOptions({name: self._sumo.simulation.getOption(name) for name in _OPTIONS})
        files = filter(Path.is_file, options.files(*DEMAND))
        stamps = [(path.stat().st_mtime_ns, path.stat().st_size) for path in files]
        if not self.scenario or (options, stamps) != (self.scenario.sumo_options, self._stamps):
            self.scenario, self._stamps = Scenario(options), stamps
            self._forget()
        elif abs(now_s - self.scenario.step_s - self._time_s) < 1e-6:  # the same step again
            self._time_s, self._ids, self._stops, self._off, self._parked = self._before
        elif now_s - self.scenario.step_s < self._time_s + 1e-6:
            self.scenario.forget_added_types()
            self._forget()

    def _vehicles(self, now_s: float) -> tuple[list[str], dict[str, list[Any]]]:
        needed = self.scenario.needed
        if self._is_in_process:  # there a call costs less than a subscription's result
            ids = list(self._sumo.vehicle.getIDList())
            return ids, {name: list(map(getattr(self._sumo.vehicle, name), ids)) for name in needed}
        # One message asks for all. The subscription answers at once, and is over by the next step.
        simulation = self._sumo.simulation
        simulation.subscribeContext(_OWN_ID, _VEHICLES, _EVERYWHERE_M, list(needed.values()), now_s, now_s)
        found = simulation.getAllContextSubscriptionResults().pop(_OWN_ID, {})
        return list(found), {name: [each[code] for each in found.values()] for name, code in needed.items()}

    def _as_written(self, values: list[float]) -> Floats:
        return np.array(values, float).round(self.scenario.decimals)

    def _lane_beside(self, name: str) -> str:
        """A parked vehicle is on no lane, and FCD names that of its stop."""
        return self._stops[name].lane if name in self._stops else ""

    def _types(self, ids: list[str], values: dict[str, list[Any]]) -> list[str]:
        scenario, names = self.scenario, values["getTypeID"]
        present = set(names)
        for name in sorted(present - self._type_names - scenario.types.keys()):
            self._describe(name)
        self._type_names = present
        if any(persons := values.get("getPersonNumber", ())):
            arrays = [from_texts(ids), from_texts(names), from_numpy(np.array(persons, float))]
            frame = Frame.from_arrays(arrays, ["vehicle", "type", "persons"])
            names = scenario.sumo_types.completed(frame)["type"].to_pylist()
        return names

    def _describe(self, name: str) -> None:
        """A type that no file has is like the first that SUMO gives the same classes, if there is one."""
        scenario, types = self.scenario, self._sumo.vehicletype

        def classes(each: str) -> tuple[str, str]:
            return types.getVehicleClass(each), types.getEmissionClass(each)

        own, stem = classes(name), name.partition("@")[0]  # SUMO's name for one vehicle's changed type
        if stem != name and stem in scenario.types and classes(stem) == own:
            return
        loaded = set(types.getIDList())
        alike = (scenario.types[each] for each in scenario.defined if each in loaded and classes(each) == own)
        scenario.types[name] = next(alike, VehicleType(*own))._replace(figures={})
        if not any(note.startswith(_ADDED_TYPE_NOTE[:30]) for note in scenario.notes):
            scenario.note(_ADDED_TYPE_NOTE.format(name))

    def _switched_off(self, ids: list[str], values: dict[str, list[Any]], time_s: float) -> set[str]:
        """The vehicles that have emitted nothing since the last step."""
        off, parked = self._resting(ids, values, time_s)
        present, was_off = set(ids), self._off
        if self._time_s == -math.inf:  # for want of the step before
            found = off | parked
        else:
            back = self._were_away(present)
            found = (was_off & present) | (self._parked & parked) | back
            off |= was_off & back  # it has not driven yet
            if absent := was_off - present:
                off |= absent.intersection(self._sumo.vehicle.getTeleportingIDList())
        self._ids, self._off, self._parked = present, off, parked
        return found

    def _resting(
        self, ids: list[str], values: dict[str, list[Any]], time_s: float
    ) -> tuple[set[str], set[str]]:
        """The vehicles whose engine is off now, and those that are parked beside the road."""
        states, types, lanes = values["getStopState"], values["getTypeID"], values["getLaneID"]
        rows = [row for row, state in enumerate(states) if state & _STOPPED] if any(states) else []
        stops = self._stops = {ids[row]: self._stop(ids[row], types[row], time_s) for row in rows}
        # SUMO puts a vehicle back on its lane a step before its stop ends.
        beside = (ids[row] for row in rows if not lanes[row] or ids[row] in self._parked)
        parked = {name for name in beside if time_s < stops[name].ends_s}
        off = {name for name, stop in stops.items() if stop.is_long}
        for row, waited_s in enumerate(values.get("getWaitingTime", ())):
            if waited_s and ids[row] not in stops and waited_s > self.scenario.limits_of(types[row])[1]:
                off.add(ids[row])
        return off, parked

    def _stop(self, name: str, type_name: str, time_s: float) -> _Stop:
        """SUMO is asked when a stop begins, and when it is due to end."""
        if (known := self._stops.get(name)) and time_s < known.ends_s:
            return known
        vehicles = self._sumo.vehicle
        stop = vehicles.getStops(name, 1)[0]
        ends_s = max(time_s + stop.duration, stop.until)
        is_long = time_s < ends_s and ends_s - stop.arrival > self.scenario.limits_of(type_name)[0]
        lane = stop.lane or self._first_lane(vehicles.getRoadID(name), vehicles.getVehicleClass(name))
        return _Stop(is_long, math.inf if stop.stopFlags & _TRIGGERED else ends_s, lane)

    def _first_lane(self, edge: str, vehicle_class: str) -> str:
        """SUMO's choice for a stop that names only its edge."""
        lanes = [f"{edge}_{index}" for index in range(self._sumo.edge.getLaneNumber(edge))]
        return next(
            (lane for lane in lanes if vehicle_class not in self._sumo.lane.getDisallowed(lane)), lanes[0]
        )

    def _were_away(self, present: set[str]) -> set[str]:
        """In a teleport or a jump."""
        back = {name for name in present - self._ids if self._sumo.vehicle.getDeparture(name) <= self._time_s}
        return back | (self._ids & present).intersection(self._sumo.simulation.getEndingTeleportIDList())
