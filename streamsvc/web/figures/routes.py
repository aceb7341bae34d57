"""The routes of the figures. Each takes one run, or with `base` two."""

from typing import Annotated

import pyarrow as pa
from fastapi import APIRouter, Query, Response

from streamsvc.web import models
from streamsvc.web.answers import answer, columns_answer
from streamsvc.web.api import Cursor, Limit, page_of
from streamsvc.web.figures.files import MEDIA_TYPES, Format, column_of, file_of
from streamsvc.web.figures.history import history_of
from streamsvc.web.figures.question import Asked, TheExtent
from streamsvc.web.figures.segments import Segments
from streamsvc.web.figures.summary import Summary

router = APIRouter(prefix="/figures", tags=["figures"])


@router.get("", response_model=models.Figures)
def figures(question: Asked) -> Response:
    """The whole network, a street or a segment over a period, with its splits and what it rests on."""
    return answer(Summary(question).as_answer())


@router.get("/extent", response_model=models.Extent)
def figures_extent(extent: TheExtent) -> Response:
    """The time that figures can be asked for: for two runs, that which both cover."""
    return answer(extent._asdict())


@router.get("/segments", response_model=models.SegmentFigures)
def segment_figures(question: Asked, cursor: Cursor = "0", limit: Limit = 10_000) -> Response:
    """Each segment with traffic, in order of rank."""
    segments = Segments(question)
    columns = segments.in_order()
    page, following = page_of(cursor, limit, len(segments.names))
    fields = {
        "ranked": int(columns["telling"].sum()),
        "unplaced_share": segments.unplaced_share,
        "notes": segments.cautions(),
        "next": following,
    }
    return columns_answer(question.times | fields, pa.table(columns)[page])


@router.get("/history", response_model=models.FiguresHistory)
def figures_history(
    question: Asked,
    points: Annotated[int, Query(ge=2, le=10_000, description="The steps grow to stay within this.")] = 400,
) -> Response:
    """Each run's figures for each step of time."""
    sides = [
        {name: values.tolist() for name, values in history_of(question, side, length_m, points).items()}
        for side, length_m in zip(question.sides, question.lengths_m, strict=True)
    ]
    return answer(question.times | {"sides": sides})


@router.get("/download", response_class=Response)
def download_figures(
    question: Asked,
    kind: Annotated[Format, Query(alias="format", description="A table, or a GeoPackage.")] = "csv",
) -> Response:
    """The figures of `/figures/segments` as a file, in order of name."""
    headers = {"Content-Disposition": f'attachment; filename="{column_of(question)}.{kind}"'}
    return Response(file_of(question, kind), media_type=MEDIA_TYPES[kind], headers=headers)
