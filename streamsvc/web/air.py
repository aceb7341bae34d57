"""The routes for concentrations. Each request computes them from the store's windows and readings."""

import math
import time
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.panes import Grid
from streamsvc.results.air.site import Site
from streamsvc.results.windows import finite
from streamsvc.service.air.periods import AirPeriod
from streamsvc.service.air.readings import KINDS
from streamsvc.service.air.setup import RunSite, stored_site, trouble_of
from streamsvc.service.air.windows import Wind, Window, first_from, stored_rows, up_to_latest, windows_of
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.transport import topics
from streamsvc.web import models
from streamsvc.web.answers import answer, columns_answer
from streamsvc.web.api import Length, Store, TheRun, TheService, Time, extent_of
from streamsvc.web.operations import AnyRun, done, worker_of

PAGE_S = 2.0  # of work, after which a page of the history ends
_HOUR_US = 3_600_000_000

router = APIRouter(tags=["air"])
Receptor = Annotated[str, Query(description="The receptor's name.")]


def _what_if(
    wind_speed_m_s: Annotated[
        float | None, Query(ge=0, le=40, description="A what-if, in place of the stored wind.")
    ] = None,
    wind_from_deg: Annotated[float | None, Query(ge=0, le=360, description="Clockwise from north.")] = None,
) -> Wind | None:
    if wind_speed_m_s is None and wind_from_deg is None:
        return None
    if wind_speed_m_s is None or wind_from_deg is None:
        raise StreamsvcError("a what-if needs both wind_speed_m_s and wind_from_deg")
    return Wind(wind_speed_m_s, wind_from_deg)


WhatIf = Annotated[Wind | None, Depends(_what_if)]


def last_hour_of(store: Reader, run: StoredRun, begin_s: float | None, end_s: float | None) -> range:
    """A period's panes. The models take one traffic and weather for no more than an hour."""
    pane_us, (first, stop, *_) = run.grid.pane_us, extent_of(store, run)
    if end_s is not None:
        stop = min(stop, int(run.grid.panes_before(end_s)))
    if begin_s is not None:
        first = max(first, int(run.grid.panes_before(begin_s)))
    if math.isfinite(run.kept_from_s):
        first = max(first, first_from(Grid(pane_us, pane_us, pane_us), run.kept_from_s))
    first = max(first, stop - max(1, _HOUR_US // pane_us))
    if first >= stop:
        raise StreamsvcError("the run has no results in this period")
    return range(first, stop)


def receptors_of(site: Site) -> list[dict[str, Any]]:
    names, *metres = site.receptors
    places = zip(
        names, *(each.tolist() for each in metres), site.canyon_of, site.nearest_segment, strict=True
    )
    return [dict(zip(models.Receptor.model_fields, place, strict=True)) for place in places]


def _grid(run: StoredRun, window_s: float | None, every_s: float | None = None) -> Grid:
    return run.grid_for(window_s, every_s) if window_s or every_s else run.grid


def _windows(run: StoredRun, grid: Grid, end_s: float | None) -> range:
    """Those that are over by then."""
    windows = windows_of(run, grid)
    return (
        windows
        if end_s is None
        else range(windows.start, min(windows.stop, finite(grid.windows_before(end_s))))
    )


def _latest(run: StoredRun, grid: Grid, end_s: float | None) -> int | None:
    windows = up_to_latest(run, grid) if end_s is None else _windows(run, grid, end_s)
    return windows[-1] if windows else None


def receptor_index(site: RunSite, receptor: str) -> int:
    if receptor not in (names := site.site.receptors.names):
        raise StreamsvcError(f"the run has no receptor {receptor[:200]!r}; some are {names[:10]}")
    return names.index(receptor)


@router.get("/air", response_model=models.Air)
def air(store: Store, run: TheRun, end_s: Time = None, window_s: Length = None) -> Response:
    """The receptors, with the concentrations and weather of the latest window that is over by `end_s`."""
    if trouble := trouble_of(store, run.id):
        return answer({"trouble": trouble, "receptors": [], "window": None})
    site, grid, found = stored_site(store, run.id), _grid(run, window_s), None
    if (number := _latest(run, grid, end_s)) is not None:
        found = Window(store, run, site, grid, number).air(stored_rows(store, run, grid, number)).model_dump()
    return answer({"trouble": "", "receptors": receptors_of(site.site), "window": found})


@router.get("/air/history", response_model=models.AirHistory)
def air_history(
    store: Store,
    run: TheRun,
    wind: WhatIf,
    receptor: Annotated[str | None, Query(description="Default: all.")] = None,
    begin_s: Time = None,
    end_s: Time = None,
    window_s: Length = None,
    every_s: Length = None,
    cursor: Annotated[
        str | None, Query(pattern=r"^-?[0-9]{1,16}$", description="The `next` of the page before.")
    ] = None,
    limit: Annotated[int, Query(gt=0, le=1000, description="The most windows of one page.")] = 100,
) -> Response:
    """Each window that lies wholly between the two times, also without traffic."""
    site, grid = stored_site(store, run.id), _grid(run, window_s, every_s)
    chosen = slice(None) if receptor is None else slice(index := receptor_index(site, receptor), index + 1)
    numbers = _windows(run, grid, end_s)
    firsts = [numbers.start, *([int(cursor)] if cursor else [])]
    if begin_s is not None:
        firsts.append(first_from(grid, begin_s))
    windows: list[dict[str, Any]] = []
    until = time.monotonic() + PAGE_S
    for number in range(max(firsts), numbers.stop):
        if len(windows) == limit or (windows and time.monotonic() > until):
            return answer({"windows": windows, "next": str(number)})
        found = Window(store, run, site, grid, number, wind).air(stored_rows(store, run, grid, number))
        found.receptors = found.receptors[chosen]
        windows.append(found.model_dump())
    return answer({"windows": windows, "next": None})


@router.get("/air/shares", response_model=models.AirShares)
def air_shares(
    store: Store,
    run: TheRun,
    receptor: Receptor,
    wind: WhatIf,
    begin_s: Time = None,
    end_s: Time = None,
    window_s: Length = None,
) -> Response:
    """What each segment adds at a receptor, the highest in NOx first.

    The window is that of `/air`, or with `begin_s` the period of `/air/layer`.
    """
    site, grid = stored_site(store, run.id), _grid(run, window_s)
    index = receptor_index(site, receptor)
    if begin_s is not None:
        period = AirPeriod(store, run, site, last_hour_of(store, run, begin_s, end_s), wind)
        fields = period.times | {"stale": period.is_stale, "notes": period.notes}
        return columns_answer(fields, period.by_segment(index))
    if (number := _latest(run, grid, end_s)) is None:
        raise StreamsvcError("the run has no window that is over by then")
    window = Window(store, run, site, grid, number, wind)
    shares, notes = window.by_segment(stored_rows(store, run, grid, number), index)
    return columns_answer(window.times | {"stale": window.is_stale, "notes": notes}, shares)


def _body(kind: str) -> dict[str, Any]:
    """For OpenAPI. The body is read as a message on the topic is."""
    one = KINDS[kind].model_json_schema()
    schema = {"anyOf": [one, {"type": "array", "items": one}]}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


async def _take(service: TheService, run: str | None, kind: str, request: Request) -> Response:
    name = None if run is None else topics.checked(run, "run")
    await done(service, worker_of(service).take_readings, name, kind, await request.body())
    return Response(status_code=204)


@router.post("/weather", status_code=204, openapi_extra=_body("weather"))
async def add_weather(service: TheService, request: Request, run: AnyRun = None) -> Response:
    """Store a reading of the weather, or an array of them. The run need not have begun."""
    return await _take(service, run, "weather", request)


@router.post("/background", status_code=204, openapi_extra=_body("background"))
async def add_background(service: TheService, request: Request, run: AnyRun = None) -> Response:
    """Store a reading of the background, or an array of them. The run need not have begun."""
    return await _take(service, run, "background", request)
