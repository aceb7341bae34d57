"""Reading Vissim's `.inpx`."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.lines import length_m
from streamsvc.network.network import Network
from streamsvc_drivers.files.opening import xml_elements

MAP_RADIUS_M = 6_371_000  # of the sphere whose Mercator projection is Vissim's background map
_POINT_TAGS = ("linkPolyPoint", "point3D")  # the second in older versions
_POINT_LISTS = ("linkPolyPts", "points3D")


@dataclass
class _Link:
    attributes: dict[str, str]
    points: list[tuple[float, float]] = field(default_factory=list)
    point_lists: int = 0  # only the first is the link's own
    lanes: int = 0
    joins: dict[str, str] = field(default_factory=dict)  # the links at a connector's two ends


def read_vissim_network(path: Path) -> Network:
    links: list[_Link] = []
    anchors: dict[str, tuple[float, float]] = {}
    link = _Link({})
    for tag, attributes in xml_elements(path):
        if tag == "link":
            links.append(link := _Link(attributes))
        elif tag in _POINT_LISTS:
            link.point_lists += 1
        elif tag in _POINT_TAGS and link.point_lists == 1:
            link.points.append(_point(attributes))
        elif tag == "lane":
            link.lanes += 1
        elif tag in ("fromLinkEndPt", "toLinkEndPt"):
            link.joins[tag] = attributes["lane"].split()[0]  # "LINK LANE"
        elif tag in ("refPointMap", "refPointNet"):
            anchors[tag] = _point(attributes)
    if not links:
        raise StreamsvcError("it has no links")
    rows = [_row(link) for link in links]
    _connect(rows, links)
    return Network.of(
        rows, _projection(anchors.get("refPointMap", (0, 0)), anchors.get("refPointNet", (0, 0)))
    )


def _point(attributes: dict[str, str]) -> tuple[float, float]:
    return float(attributes["x"]), float(attributes["y"])


def _row(link: _Link) -> dict[str, Any]:
    number, points = link.attributes["no"], np.array(link.points).reshape(-1, 2)
    return {
        "segment": number,
        "street": link.attributes.get("name", ""),
        "junction": bool(link.joins),
        "motor_traffic": link.attributes.get("isPedArea") != "true",
        "length_m": length_m(points),
        "successors": [],
        "lanes": [f"{number}-{lane + 1}" for lane in range(link.lanes)],
        "lane_lengths_m": [length_m(points)] * link.lanes,
        "x_m": points[:, 0],
        "y_m": points[:, 1],
    }


def _connect(rows: list[dict[str, Any]], links: list[_Link]) -> None:
    index_of = {row["segment"]: index for index, row in enumerate(rows)}
    for index, link in enumerate(links):
        if (source := index_of.get(link.joins.get("fromLinkEndPt"))) is not None:
            rows[source]["successors"].append(index)
        if (target := index_of.get(link.joins.get("toLinkEndPt"))) is not None:
            rows[index]["successors"].append(target)


def _projection(on_map: tuple[float, float], in_network: tuple[float, float]) -> str:
    """The network is pinned to the map at one point, and is true to scale there."""
    if on_map == (0, 0):
        return ""
    scale = 1 / math.cosh(on_map[1] / MAP_RADIUS_M)  # the cosine of the latitude
    x_0, y_0 = (network_m - scale * map_m for network_m, map_m in zip(in_network, on_map, strict=True))
    return f"+proj=merc +R={MAP_RADIUS_M} +k_0={scale!r} +x_0={x_0!r} +y_0={y_0!r} +units=m"
