"""Reading SUMO's `.net.xml`."""

from pathlib import Path
from typing import Any

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc_drivers.files.opening import xml_elements

_FOR_PEDESTRIANS = ("crossing", "walkingarea")
# The vehicle classes that have an engine and drive on roads.
_MOTOR_CLASSES = {
    *("private", "emergency", "authority", "army", "vip", "passenger", "hov", "taxi", "bus", "coach"),
    *("delivery", "truck", "trailer", "motorcycle", "moped", "evehicle"),
}


def read_sumo_network(path: Path) -> Network:
    location: dict[str, str] = {}
    edges: list[tuple[dict[str, str], list[dict[str, str]]]] = []
    connections = []
    for tag, attributes in xml_elements(path):
        if tag == "location":
            location = attributes
        elif tag == "edge":
            edges.append((attributes, []))
        elif tag == "lane" and edges:
            edges[-1][1].append(attributes)
        elif tag == "connection":
            connections.append(attributes)
    offset = np.array(location.get("netOffset", "0,0").split(","), float)[:2]
    rows = [
        _row(edge, lanes, offset)
        for edge, lanes in edges
        if lanes and edge.get("function") not in _FOR_PEDESTRIANS
    ]
    if not rows:
        raise StreamsvcError("it has no edges with lanes")
    _connect(rows, connections)
    projection = location.get("projParameter", "!")
    return Network.of(rows, projection if projection.upper().startswith(("+", "EPSG:")) else "")


def _row(edge: dict[str, str], lanes: list[dict[str, str]], offset: np.ndarray) -> dict[str, Any]:
    lengths_m = [float(lane["length"]) for lane in lanes]
    for_motors = [lane for lane in lanes if _admits_motors(lane)]
    line = _middle(for_motors or lanes) - offset
    return {
        "segment": edge["id"],
        "street": edge.get("name", ""),
        "junction": edge.get("function") == "internal",
        "motor_traffic": bool(for_motors),
        "length_m": sum(lengths_m) / len(lengths_m),
        "successors": [],
        "lanes": [lane["id"] for lane in lanes],
        "lane_lengths_m": lengths_m,
        "x_m": line[:, 0],
        "y_m": line[:, 1],
    }


def _admits_motors(lane: dict[str, str]) -> bool:
    if allowed := lane.get("allow", "").split():
        return "all" in allowed or not _MOTOR_CLASSES.isdisjoint(allowed)
    barred = set(lane.get("disallow", "").split())
    return "all" not in barred and not barred >= _MOTOR_CLASSES


def _middle(lanes: list[dict[str, str]]) -> np.ndarray:
    """The middle lane's line, or the mean of the two middle ones where their points pair up."""
    right, left = _line(lanes[(len(lanes) - 1) // 2]), _line(lanes[len(lanes) // 2])
    return (right + left) / 2 if right.shape == left.shape else left


def _line(lane: dict[str, str]) -> np.ndarray:
    points = [point.split(",") for point in lane.get("shape", "").split()]
    return np.array([(float(point[0]), float(point[1])) for point in points]).reshape(-1, 2)


def _connect(rows: list[dict[str, Any]], connections: list[dict[str, str]]) -> None:
    of_edge = {row["segment"]: index for index, row in enumerate(rows)}
    of_lane = {lane: index for index, row in enumerate(rows) for lane in row["lanes"]}
    for connection in connections:
        source = of_edge.get(connection["from"])
        target = of_lane.get(connection["via"]) if "via" in connection else of_edge.get(connection["to"])
        if source is not None and target is not None and target not in rows[source]["successors"]:
            rows[source]["successors"].append(target)
