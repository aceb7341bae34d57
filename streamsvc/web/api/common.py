"""What the handlers share. Those that read the store are plain functions, which run in a thread."""

from collections.abc import Iterator
from typing import Annotated, Any

import msgspec
import pyarrow as pa
from fastapi import Depends, HTTPException, Query, Request, Response

from streamsvc.service.service import Service
from streamsvc.store.reader import Reader, StoredRun, reading

FARTHEST_S = 1e12
MOST_ROWS = 100_000


async def _service(request: Request) -> Service:
    return request.app.state.service


TheService = Annotated[Service, Depends(_service)]


def _store(service: TheService) -> Iterator[Reader]:
    if not service.processor:
        raise HTTPException(503, service.trouble)
    with reading(service.config.data) as store:
        yield store


Store = Annotated[Reader, Depends(_store)]
RunName = Annotated[str, Query(description="The run's name.")]


def _run(store: Store, run: RunName) -> StoredRun:
    return store.run(run)


TheRun = Annotated[StoredRun, Depends(_run)]
Time = Annotated[float | None, Query(ge=-FARTHEST_S, le=FARTHEST_S, description="On the run's own clock.")]
Limit = Annotated[int, Query(gt=0, le=MOST_ROWS, description="The most rows of one page.")]
Cursor = Annotated[str, Query(pattern=r"^[0-9]{1,15}$", description="The `next` of the page before.")]


def answer(content: Any) -> Response:
    """Quicker than FastAPI's own encoding, which would also run on the event loop. NaN becomes null."""
    return Response(msgspec.json.encode(content), media_type="application/json")


def page_of(cursor: str, limit: int, count: int) -> tuple[slice, str | None]:
    """Which of `count` rows are on this page, and the cursor of the next."""
    stop = int(cursor) + limit
    return slice(min(int(cursor), count), min(stop, count)), str(stop) if stop < count else None


def columns_of(table: pa.Table | pa.RecordBatch) -> dict[str, list[Any]]:
    # By way of NumPy, since Arrow's own conversion holds the interpreter for ten times as long.
    return {
        name: column.to_numpy(zero_copy_only=False).tolist()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }
