"""The service and its runs."""

from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Body, HTTPException, Query, Response

from streamsvc.network.network import Network
from streamsvc.store.reader import StoredRun
from streamsvc.store.sums import quantities_of, stretch_of
from streamsvc.web.api import models
from streamsvc.web.api.common import (
    Cursor,
    Limit,
    RunName,
    Store,
    TheRun,
    TheService,
    answer,
    columns_of,
    page_of,
)
from streamsvc.web.api.results import extent_of
from streamsvc_models.quantities import BY_COLUMN

router = APIRouter(tags=["runs"])


def _described(run: StoredRun) -> dict[str, Any]:
    status = run.status.model_dump(exclude={"unpublished"})
    return {
        "name": run.name,
        "window_s": run.settings["window_s"],
        "every_s": run.settings["published_every_s"],
        **status,
    }


@router.get("/status", response_model=models.Status)
async def status(service: TheService) -> Response:
    """Whether samples are accepted, how far the service is behind, and the latest bad messages."""
    return answer(
        {
            "ready": not service.trouble,
            "trouble": service.trouble,
            "lag_s": service.lag_s,
            "queue_depth": len(service.inbox),
            "messages": service.counts["messages"],
            "bad_messages": service.counts["bad_messages"],
            "refusals": list(service.refusals),
        }
    )


@router.get("/quantities", response_model=models.Quantities)
async def quantities() -> Response:
    """How to show each column that results can have, and which `--extra` it needs."""
    described = {
        column: {"label": quantity.label, "unit": quantity.shown_unit, "extra": quantity.group}
        for column, quantity in BY_COLUMN.items()
    }
    return answer({"quantities": described})


@router.get("/runs", response_model=models.Runs)
def runs(
    store: Store,
    newest_first: Annotated[bool, Query(description="By when they began.")] = False,
    cursor: Cursor = "0",
    limit: Limit = 1000,
) -> Response:
    """Every run, with its state, sources and totals."""
    names = store.run_names()[:: -1 if newest_first else 1]
    page, following = page_of(cursor, limit, len(names))
    return answer({"runs": [_described(store.run(name)) for name in names[page]], "next": following})


@router.get("/run", response_model=models.RunInFull)
def one_run(store: Store, run: TheRun) -> Response:
    """One run, with the times and quantities that it has results for."""
    stretch = stretch_of(store, run)
    stored = extent_of(store, run).times() | {
        "step_s": run.grid.pane_us / 1e6,
        "revision": f"{stretch.parts}.{stretch.newest_entry}" if stretch else "",
        "quantities": quantities_of(run),
    }
    return answer(_described(run) | {"stored": stored})


@router.get("/network", response_model=models.Network)
def network(store: Store, run: TheRun, cursor: Cursor = "0", limit: Limit = 10_000) -> Response:
    """The run's segments with their lines. There are none if it has no network."""
    whole = store.network(run.id) or Network.of([])
    page, following = page_of(cursor, limit, len(whole))
    columns = columns_of(
        whole.segments[page].select(["segment", "street", "junction", "motor_traffic", "length_m"])
    )
    columns["lanes"] = whole.segments["lanes"][page].value_lengths().to_pylist()
    first, x_m = whole.lists("x_m")
    points = np.column_stack([x_m, whole.lists("y_m")[1]]).round(2)
    columns["line_m"] = [
        points[start:stop].ravel().tolist() for start, stop in zip(first[page], first[1:][page], strict=True)
    ]
    return answer({"projection": whole.projection, "columns": columns, "next": following})


@router.patch("/conditions", status_code=204)
async def change_conditions(
    service: TheService, run: RunName, changes: Annotated[dict[str, Any], Body(examples=[{"ambient_c": 5}])]
) -> Response:
    """Change a run's corrections for the samples to come."""
    if not service.processor or service.store_trouble:
        raise HTTPException(503, service.trouble)
    await service.in_turn(service.processor.change_conditions, run, changes)
    return Response(status_code=204)
