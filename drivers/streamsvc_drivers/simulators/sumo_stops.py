"""The stops that SUMO's route and additional files plan for each vehicle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from streamsvc_drivers.simulators.sumo_options import is_true, seconds

Attributes = dict[str, str]

_PLACES = ("busStop", "trainStop", "containerStop", "chargingStation", "parkingArea", "overheadWireSegment")
VEHICLE_TAGS = ("vehicle", "trip", "flow")
_OWNER_TAGS = (*VEHICLE_TAGS, "route", "routeDistribution")
_TRIGGERS = ("triggered", "containerTriggered", "expected", "expectedContainers")
MOST_STOPS = 100_000  # of a route that repeats


class Stop(NamedTuple):
    edge: str
    lane: str  # empty if any will do
    from_m: float
    to_m: float
    duration_s: float
    until_s: float  # minus infinity if it has none
    is_relative: bool  # `until_s` counts from the vehicle's departure
    is_parking: bool
    is_triggered: bool  # it lasts until somebody comes
    rival_s: float = 0.0  # the longest stop here, if the routes of a distribution disagree on it


@dataclass
class _Owner:
    """A vehicle, trip or flow, a route, or a distribution of routes."""

    attributes: Attributes
    stops: list[Attributes] = field(default_factory=list)
    routes: list["_Owner"] = field(default_factory=list)  # those within it


class PlannedStops:
    """Give it each element of the files. It keeps only the vehicles that stop."""

    def __init__(self) -> None:
        self.has_vehicles = self.reroutes_parking = False
        self._places: dict[tuple[str, str], Attributes] = {}
        self._routes: dict[str, _Owner] = {}
        self._vehicles: dict[str, tuple[str, _Owner]] = {}
        self._open: list[_Owner | None] = []
        self.edges: set[str] = set()  # that have a stop, or a place for one
        self.longest_s = -math.inf  # that a stop may be planned for

    def __bool__(self) -> bool:
        return self.longest_s >= 0

    def read(self, tag: str, attributes: Attributes | None) -> None:
        """A start tag or, without attributes, an end tag."""
        if attributes is None:
            if owner := self._open.pop():
                self._close(tag, owner)
            return
        if tag in _OWNER_TAGS:
            return self._open.append(_Owner(attributes))
        parent = self._open[-1] if self._open else None
        self._open.append(None)
        self.reroutes_parking |= tag == "parkingAreaReroute"
        if tag in (*_PLACES, "stop"):
            self.edges.add(_edge_of(attributes))
        if tag in _PLACES:
            self._places[tag.replace("train", "bus"), attributes.get("id", "")] = attributes
        elif tag == "stop" and parent and not seconds(attributes.get("speed")) > 0:  # or it is a waypoint
            parent.stops.append(attributes)
            self.longest_s = max(
                self.longest_s, math.inf if "until" in attributes else _duration_s(attributes)
            )

    def _close(self, tag: str, owner: _Owner) -> None:
        self.has_vehicles |= tag in VEHICLE_TAGS
        given = owner.attributes.get
        named = f"{given('route', '')} {given('routes', '')} {given('refId', '')}".split()
        if not (owner.stops or owner.routes) and self._routes.keys().isdisjoint(named):
            return
        name, parent = owner.attributes.get("id"), self._open[-1] if self._open else None
        owner.routes += [self._routes[each] for each in named if each in self._routes]
        if tag in VEHICLE_TAGS:
            self._vehicles[name or ""] = tag, owner
            return
        if parent:
            parent.routes.append(owner)
        if name:
            self._routes[name] = owner

    def of(self, vehicle: str, first_seen_s: float) -> tuple[list[Stop], float]:
        """A vehicle's stops in order, and when it was due to depart."""
        stem, _, number = vehicle.rpartition(".")  # of a flow's vehicle, or a copy made by --scale
        if not (found := self._vehicles.get(vehicle) or self._vehicles.get(stem)):
            return [], first_seen_s
        tag, owner = found
        begin_s = seconds(owner.attributes.get("begin", "0"))
        depart_s = seconds(owner.attributes.get("depart"))
        if tag == "flow":
            depart_s = begin_s + seconds(number) * seconds(owner.attributes.get("period"))
        # A flow's own times are those of its first vehicle.
        stops = self._stops(owner, begin_s if tag == "flow" else None)
        return list(stops), first_seen_s if math.isnan(depart_s) else depart_s

    def _stops(self, owner: _Owner, origin_s: float | None) -> Iterator[Stop]:
        """`origin_s` is the departure that the times assume, or None if they hold for any."""
        routes = [
            list(self._stops(each, 0.0 if "id" in each.attributes else origin_s)) for each in owner.routes
        ]
        yield from _of_either(routes) if len(routes) > 1 else chain(*routes)
        stops = [self._stop(attributes, origin_s) for attributes in owner.stops]
        yield from stops
        rounds, cycle_s = (seconds(owner.attributes.get(name, "0")) for name in ("repeat", "cycleTime"))
        if stops and rounds >= 1:
            for passed in range(1, int(min(rounds, MOST_STOPS / len(stops))) + 1):
                yield from (stop._replace(until_s=stop.until_s + passed * cycle_s) for stop in stops)

    def _stop(self, stop: Attributes, origin_s: float | None) -> Stop:
        named = ((tag.replace("train", "bus"), stop[tag]) for tag in _PLACES if tag in stop)
        place = next((self._places.get(key, {}) for key in named), None)
        where = stop if place is None else place
        to_m = seconds(where.get("endPos"))
        from_m = seconds(where.get("startPos", where.get("endPos") if place is None else "0"))
        is_triggered = any(stop.get(name, "false").lower() not in ("false", "0", "") for name in _TRIGGERS)
        if "parkingArea" in stop:
            is_parking = not is_true(where.get("onRoad"))
        else:
            is_parking = is_true(stop["parking"]) if "parking" in stop else is_triggered
        return Stop(
            _edge_of(where),
            where.get("lane", ""),
            # Without the network, a position that counts from the lane's end may be anywhere.
            from_m if from_m >= 0 else 0.0,
            to_m if to_m >= 0 else math.inf,
            _duration_s(stop),
            max(-math.inf, seconds(stop.get("until")) - (origin_s or 0.0)),
            origin_s is not None,
            is_parking,
            is_triggered,
        )


def _edge_of(place: Attributes) -> str:
    return place.get("lane", "").rpartition("_")[0] or place.get("edge", "")


def _of_either(routes: list[list[Stop]]) -> Iterator[Stop]:
    """FCD does not say which route a vehicle drew, so only its place tells their stops apart."""
    stops = set(chain(*routes))
    at_place: dict[tuple[str, float], list[Stop]] = {}
    for stop in stops:
        at_place.setdefault((stop.lane or stop.edge, stop.to_m), []).append(stop)
    rivals_s = {
        place: max(math.inf if each.until_s > -math.inf else each.duration_s for each in here)
        for place, here in at_place.items()
        if len(here) > 1
    }
    for stop in chain(*routes):
        yield stop._replace(rival_s=rivals_s.get((stop.lane or stop.edge, stop.to_m), 0.0))


def _duration_s(stop: Attributes) -> float:
    return max(0.0, seconds(stop.get("duration")))
