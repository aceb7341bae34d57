"""The routes for what lies within segments: the pieces in a part of the map, and a street's profile."""

from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from fastapi import APIRouter, Query, Response
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.network.network import Network
from streamsvc.results.lines import Lines, piece_lines, segment_numbers
from streamsvc.web import models
from streamsvc.web.answers import columns_answer
from streamsvc.web.figures.chains import chains_of
from streamsvc.web.figures.measures import Columns
from streamsvc.web.figures.pieces import SPREAD, Pieces, TooMuch, has_lanes, shared_piece_m
from streamsvc.web.figures.question import Asked, Question
from streamsvc_drivers.frame import from_numpy

router = APIRouter(prefix="/figures", tags=["figures"])
Side = Annotated[float, Query(ge=-1e12, le=1e12, description="In the plane of `/network`.")]
_NO_ROWS = pa.table({"segment": pa.array([], pa.string())})


@router.get("/pieces", response_model=models.Pieces)
def piece_figures(question: Asked, west_m: Side, south_m: Side, east_m: Side, north_m: Side) -> Response:
    """Each lane and piece with traffic that reaches into a rectangle, with its line."""
    if question.segments is not None:
        raise StreamsvcError("pieces are given for a rectangle; for a segment or street, ask for its profile")
    if west_m > east_m or south_m > north_m:
        raise StreamsvcError("west_m must not exceed east_m, nor south_m north_m")

    def reach_in(boxes_m: Floats) -> NDArray[np.bool_]:
        return np.all((boxes_m[:, :2] <= (east_m, north_m)) & (boxes_m[:, 2:] >= (west_m, south_m)), axis=1)

    network, by_lane = _network_of(question), has_lanes(question)
    roads = np.flatnonzero(reach_in(network.derived(_segment_boxes_m)))
    try:
        pieces = Pieces(question, network, roads, by_lane)
    except TooMuch as trouble:
        return _answer(question, _NO_ROWS, by_lane=by_lane, trouble=str(trouble))
    columns, spread = pieces.figures()
    has_traffic = columns.pop("has_traffic")
    rows = _table(columns | {"lane_index": pieces.lane}).filter(has_traffic)
    lines, line_of_row = piece_lines(network, rows)
    points_m = from_numpy(lines.points_m.round(2).ravel())
    line_m = pa.ListArray.from_arrays(from_numpy(2 * lines.first.astype(np.int32)), points_m)
    rows = rows.append_column("line_m", line_m.take(from_numpy(line_of_row)))
    in_view = rows.filter(reach_in(_boxes_m(lines))[line_of_row])
    return _answer(question, in_view, by_lane=by_lane, **spread)


@router.get("/profile", response_model=models.Profile)
def profile(question: Asked) -> Response:
    """A segment or street piece by piece, in driving order, with its lanes added up."""
    if question.segments is None:
        raise StreamsvcError("give a segment or a street")
    network = _network_of(question)
    numbers = segment_numbers(network, pa.array(question.segments, pa.string()))
    chains = chains_of(network, numbers[numbers < len(network)])
    roads = np.array([road for chain in chains for road in chain.roads], np.int64)
    try:
        pieces = Pieces(question, network, roads, by_lane=False)
    except TooMuch as trouble:
        return _answer(question, _NO_ROWS, chains=[], trouble=str(trouble))
    columns, spread = pieces.figures()
    del columns["lane"], columns["has_traffic"]
    chain_of_road = np.array([number for number, chain in enumerate(chains) for _ in chain.roads], np.int64)
    starts_m = np.array([start_m for chain in chains for start_m in chain.starts_m])
    placed = {"chain": chain_of_road[pieces.road], "start_m": starts_m[pieces.road]}
    described = [{"length_m": chain.length_m, "heading_deg": chain.heading_deg} for chain in chains]
    return _answer(question, _table(placed | columns), chains=described, **spread)


def _network_of(question: Question) -> Network:
    if not (network := question.sides[-1].network):
        raise StreamsvcError("the run has no network, so its segments have no lines; feed it with --network")
    return network


def _answer(question: Question, table: pa.Table, **fields: Any) -> Response:
    usual = {"piece_m": shared_piece_m(question), "trouble": ""} | dict.fromkeys(SPREAD, 0.0)
    return columns_answer(question.times | usual | fields, table)


def _table(columns: Columns) -> pa.Table:
    """Names are text even if there are none."""
    kinds = {name: pa.string() for name, values in columns.items() if values.dtype == object}
    return pa.table({name: pa.array(values, kinds.get(name)) for name, values in columns.items()})


def _boxes_m(lines: Lines) -> Floats:
    """West, south, east and north of each. NaN without a line."""
    boxes_m, has_line = np.full((len(lines.first) - 1, 4), np.nan), np.diff(lines.first) > 0
    boxes_m[has_line, :2] = np.minimum.reduceat(lines.points_m, lines.first[:-1][has_line])
    boxes_m[has_line, 2:] = np.maximum.reduceat(lines.points_m, lines.first[:-1][has_line])
    return boxes_m


def _segment_boxes_m(network: Network) -> Floats:
    return _boxes_m(Lines.of(network))
