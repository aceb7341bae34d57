"""Reading OpenStreetMap XML."""

from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.network.lines import Line, all_points, is_motor_road, network_of, on_a_plane, traffic_of
from streamsvc.network.network import Network
from streamsvc_drivers.files.opening import xml_elements


@dataclass
class _Way:
    name: str
    nodes: list[int] = field(default_factory=list)
    tags: dict[str, str] = field(default_factory=dict)

    @property
    def is_road(self) -> bool:
        return is_motor_road(self.tags.get("highway", "")) and self.tags.get("area") != "yes"


def read_osm_network(path: Path) -> Network:
    ways, places = _read(path)
    uses = Counter(node for way in ways for node in way.nodes)
    lines = []
    for way in ways:
        stretches = list(_stretches(way.nodes, uses, places))
        for index, nodes in enumerate(stretches):
            name = f"{way.name}#{index}" if len(stretches) > 1 else way.name
            street = way.tags.get("name", way.tags.get("ref", ""))
            lines.append(Line(name, street, np.array([places[node] for node in nodes]), traffic_of(way.tags)))
    if not lines:
        raise StreamsvcError("it has no roads for motor traffic, or lacks their nodes")
    return network_of(*on_a_plane(lines, *all_points(lines).T))


def _read(path: Path) -> tuple[list[_Way], dict[int, Floats]]:
    """The roads, and the longitude and latitude of their nodes."""
    ids, degrees = array("q"), array("d")  # compact, since most nodes belong to buildings
    roads: dict[str, _Way] = {}
    way = _Way("")
    for tag, attributes in xml_elements(path):
        if tag in ("node", "way", "relation"):
            if way.name and way.is_road:
                roads[way.name] = way
            deleted = attributes.get("action") == "delete" or attributes.get("visible") == "false"
            way = _Way(attributes["id"] if tag == "way" and not deleted else "")
        elif tag == "nd" and way.name:
            way.nodes.append(int(attributes["ref"]))
        elif tag == "tag" and way.name:
            way.tags[attributes["k"]] = attributes["v"]
        # Overpass can put the coordinates into the ways.
        if "lat" in attributes and (tag == "node" or (tag == "nd" and way.name)):
            ids.append(int(attributes["id" if tag == "node" else "ref"]))
            degrees.extend((float(attributes["lon"]), float(attributes["lat"])))
    if way.name and way.is_road:
        roads[way.name] = way
    used = np.isin(ids, np.array([node for road in roads.values() for node in road.nodes], np.int64))
    places = zip(np.array(ids)[used].tolist(), np.array(degrees).reshape(-1, 2)[used], strict=True)
    return list(roads.values()), dict(places)


def _stretches(nodes: list[int], uses: Counter[int], places: dict[int, Floats]) -> Iterator[list[int]]:
    """A way, cut where roads meet and where the extract lacks a node."""
    stretch: list[int] = []
    for node in nodes:
        if node in places and stretch[-1:] != [node]:
            stretch.append(node)
        if node not in places or uses[node] > 1:
            if len(stretch) > 1:
                yield stretch
            stretch = [node] if node in places else []
    if len(stretch) > 1:
        yield stretch
