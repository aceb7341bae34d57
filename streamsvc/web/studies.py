"""The routes for studies. Their figures are read from the folders that the setting `studies` names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, Literal

import pyarrow as pa
import pyarrow.compute as pc
from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field

from streamsvc.errors import StreamsvcError
from streamsvc.store.status import Number
from streamsvc.web import models
from streamsvc.web.answers import answer, columns_answer, rows_answer
from streamsvc.web.api import Cursor, Limit, TheService, network_answer, page_of
from streamsvc_models.quantities import quantity_of

if TYPE_CHECKING:
    from streamsvc.analysis.compare.archive import Archive, Compared

router = APIRouter(tags=["studies"])
Name = Annotated[str, Query(description="One of the names of `/studies`.")]
Variant = Annotated[str, Query(description="The variant's name.")]
PeriodName = Annotated[str, Query(description="Empty in a study without periods.")]


class Studies(BaseModel):
    studies: list[str]


class Comparison(BaseModel):
    variant: str
    period: str
    quantities: list[str]
    measures: list[Literal["km_h", "total"]] = Field(description="In which the study gives its streets.")


class Study(BaseModel):
    trouble: str = Field(description="Why it cannot be opened. With one, the other fields are absent.")
    revision: str = Field("", description="Changes when the study is run again.")
    title: str = ""
    baseline: str = ""
    seeds: int = 0
    descriptions: dict[str, str] = {}
    warnings: list[str] = []
    comparisons: list[Comparison] = []
    quantities: dict[str, models.Quantity] = Field({}, description="As `/quantities` describes them.")


class Change(BaseModel):
    segment: str = Field(description="Empty for the whole network.")
    quantity: str
    measure: Literal["km_h", "vehicle_km", "total"]
    before: Number = Field(description="The baseline's mean over the seeds.")
    after: Number
    value: Number = Field(description="The difference.")
    change: Number = Field(description="As a share of the baseline's.")
    low: Number = Field(description="Of the change's 95 % interval. Null if there is none, or no bound.")
    high: Number
    interval: str = Field(description="As the report words it; empty with one seed.")
    changed: bool | None = Field(description="The study's mark. Null where chance cannot be tested.")
    is_ranked: bool = Field(description="It is a street, and no junction or sliver.")
    covered_share: Number = Field(description="The lower of the two sides'.")


class Changes(BaseModel):
    revision: str
    notes: list[str] = Field(description="For a segment: whether its length or the distance on it differs.")
    rows: list[Change]


class StreetChanges(models.Page):
    revision: str
    ranked: int = Field(description="How many rows are `telling`: streets with a change that is not chance.")
    columns: dict[str, list[Any]] = Field(description="`telling`, and each field of `/study/changes`.")


@contextmanager
def _opened(service: TheService, study: str) -> Iterator["Archive"]:
    # It imports SciPy, which a service without studies should not wait for.
    from streamsvc.analysis.study.opened import opened_study

    folders = service.config.study_folders
    if study not in folders:
        raise HTTPException(404, f"there is no study named {study[:200]!r}; there are {list(folders)[:10]}")
    with opened_study(folders[study]) as archive:
        yield archive


def _compared(archive: "Archive", variant: str, period: str) -> "Compared":
    for each in archive.index.comparisons:
        if (each.variant, each.period) == (variant, period):
            return each
    raise StreamsvcError(f"the study has no variant {variant[:200]!r} in the period {period[:200]!r}")


def _described(column: str) -> dict[str, str | None]:
    quantity = quantity_of(column)
    return {"label": quantity.label, "unit": quantity.shown_unit, "extra": quantity.group}


@router.get("/studies", response_model=Studies)
async def studies(service: TheService) -> Response:
    """The names of the studies that the service was given."""
    return answer({"studies": list(service.config.study_folders)})


@router.get("/study", response_model=Study)
def one_study(service: TheService, study: Name) -> Response:
    """A study's variants, periods and warnings."""
    try:
        with _opened(service, study) as archive:
            index = archive.index
            found = {name: getattr(index, name) for name in Study.model_fields if hasattr(index, name)}
            found["comparisons"] = [
                {name: getattr(each, name) for name in Comparison.model_fields} for each in index.comparisons
            ]
            columns = {column for each in index.comparisons for column in each.quantities}
            found["quantities"] = {column: _described(column) for column in sorted(columns)}
            return answer(found | {"trouble": "", "revision": archive.revision})
    except StreamsvcError as error:
        return answer({"trouble": str(error)})


@router.get("/study/network", response_model=models.Network)
def study_network(
    service: TheService,
    study: Name,
    variant: Variant,
    period: PeriodName = "",
    side: Literal["variant", "baseline"] = "variant",
    cursor: Cursor = "0",
    limit: Limit = 10_000,
) -> Response:
    """One side's roads, as `/network` gives a run's."""
    with _opened(service, study) as archive:
        member = _compared(archive, variant, period).networks.get(side)
        return network_answer(archive.packed_network(member) if member else None, cursor, limit)


@router.get("/study/changes", response_model=Changes)
def study_changes(
    service: TheService,
    study: Name,
    variant: Variant,
    period: PeriodName = "",
    segment: Annotated[str, Query(description="Default: the whole network.")] = "",
) -> Response:
    """All that a variant changes in one place. A segment without traffic has no rows."""
    with _opened(service, study) as archive:
        compared = _compared(archive, variant, period)
        rows = archive.changes(compared).filter(pc.field("segment") == segment)
        notes = list(archive.cautions(compared, segment, rows)) if segment else []
        return rows_answer({"revision": archive.revision, "notes": notes}, archive.shown(rows))


def _streets(archive: "Archive", variant: str, period: str, quantity: str, measure: str) -> pa.Table:
    compared = _compared(archive, variant, period)
    if quantity not in compared.quantities or measure not in compared.measures:
        given = f"{', '.join(compared.quantities)} as {' or '.join(compared.measures)}"
        raise StreamsvcError(f"for its streets, the study gives only {given}")
    is_chosen = (pc.field("quantity") == quantity) & (pc.field("measure") == measure)
    rows = archive.shown(archive.changes(compared).filter(is_chosen & (pc.field("segment") != "")))
    sizes = pc.abs(rows["value"]).fill_null(0)
    is_clear = pc.and_(rows["changed"].fill_null(True), pc.greater(sizes, 0))
    rows = rows.append_column("telling", pc.and_(is_clear, rows["is_ranked"])).append_column("size", sizes)
    return rows.sort_by([("telling", "descending"), ("size", "descending")]).drop_columns("size")


@router.get("/study/segments", response_model=StreetChanges)
def study_segments(
    service: TheService,
    study: Name,
    variant: Variant,
    quantity: str,
    measure: str,
    period: PeriodName = "",
    cursor: Cursor = "0",
    limit: Limit = 10_000,
) -> Response:
    """One quantity's change on each segment with traffic. The streets' clear changes come first, by size."""
    with _opened(service, study) as archive:
        rows = _streets(archive, variant, period, quantity, measure)
        page, following = page_of(cursor, limit, len(rows))
        fields = {"revision": archive.revision, "ranked": pc.sum(rows["telling"], min_count=0).as_py()}
        return columns_answer(fields | {"next": following}, rows[page])


@router.get("/study/file", response_class=FileResponse)
def study_file(
    service: TheService, study: Name, file: Literal["changes.csv", "layers.gpkg", "report.html"]
) -> Response:
    """One of the files that a finished study hands over."""
    with _opened(service, study):
        if not (path := service.config.study_folders[study] / file).is_file():
            raise StreamsvcError(f"the study's {file} is missing; run `streamsvc study` again")
    return FileResponse(path, filename=file, media_type="application/octet-stream")
