"""The JSON API. A run is named in the query, since its name may hold any character.

Handlers that read the store are plain functions, which run in a thread.
"""

import math
import time
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import APIRouter, Body, Depends, HTTPException, Query, Request, Response

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import SCHEMA as NETWORK_SCHEMA
from streamsvc.network.network import Network
from streamsvc.pipeline.span import Span
from streamsvc.pipeline.subtotals import TRAFFIC_LABELS
from streamsvc.results.totals import TIMES, Numbers, totals_of
from streamsvc.results.windows import data_times, panes_in
from streamsvc.service.air.setup import trouble_of
from streamsvc.service.service import Service
from streamsvc.service.thresholds import RunThresholds
from streamsvc.store import sums
from streamsvc.store.reader import Reader, StoredRun, reading
from streamsvc.transport import arrow
from streamsvc.web import models
from streamsvc.web.answers import answer, columns_answer, rows_answer
from streamsvc_drivers.frame import from_numpy, whole
from streamsvc_models.quantities import BY_COLUMN

FARTHEST_S = 1e12
MOST_ROWS = 100_000
MOST_RUNS_BYTES = 16 << 20  # of one page
ROUTERS = [APIRouter(tags=[subject]) for subject in ("runs", "results")]
about_runs, about_results = ROUTERS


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


def page_of(cursor: str, limit: int, count: int) -> tuple[slice, str | None]:
    """Which of `count` rows are on this page, and the cursor of the next."""
    stop = int(cursor) + limit
    return slice(min(int(cursor), count), min(stop, count)), str(stop) if stop < count else None


def _described(run: StoredRun) -> dict[str, Any]:
    return {
        "name": run.name,
        "window_s": run.settings["window_s"],
        "every_s": run.settings["published_every_s"],
        **run.status.shown(),
    }


@about_runs.get("/status", response_model=models.Status)
async def status(service: TheService) -> Response:
    """Whether samples are accepted, how far the service is behind, and the latest bad messages."""
    return answer(
        {
            "time": time.time(),
            "ready": not service.trouble,
            "trouble": service.trouble,
            "lag_s": service.lag_s,
            "queue_depth": len(service.inbox),
            "messages": service.counts["messages"],
            "bad_messages": service.counts["bad_messages"],
            "kept_messages": service.kept_messages,
            "refusals": list(service.refusals),
        }
    )


@about_runs.get("/quantities", response_model=models.Quantities)
async def quantities() -> Response:
    """How to show each column that results can have, and which `--extra` it needs."""
    described = {
        column: {"label": quantity.label, "unit": quantity.shown_unit, "extra": quantity.group}
        for column, quantity in BY_COLUMN.items()
    }
    return answer({"quantities": described})


@about_runs.get("/runs", response_model=models.Runs)
def runs(
    store: Store,
    newest_first: Annotated[bool, Query(description="By when they began.")] = False,
    cursor: Cursor = "0",
    limit: Limit = 1000,
) -> Response:
    """Every run, with its state, sources and totals."""
    names = store.run_names()[:: -1 if newest_first else 1]
    page, following = page_of(cursor, limit, len(names))
    described: list[msgspec.Raw] = []
    room_bytes = MOST_RUNS_BYTES
    for name in names[page]:
        if room_bytes < 0:
            following = str(page.start + len(described))
            break
        described.append(msgspec.Raw(msgspec.json.encode(_described(store.run(name)))))
        room_bytes -= len(described[-1])
    return answer({"runs": described, "next": following})


@about_runs.get("/run", response_model=models.RunInFull)
def one_run(store: Store, run: TheRun) -> Response:
    """One run, with the times, quantities and labels that it has results for."""
    stored = extent_of(store, run).times() | {
        "step_s": run.grid.pane_us / 1e6,
        "revision": sums.revision_of(store, run),
        "quantities": sums.quantities_of(run),
        "labels": store.labels(run.id),
        "has_air": not trouble_of(store, run.id),
    }
    return answer(_described(run) | {"stored": stored})


@about_runs.get("/thresholds", response_model=models.Thresholds)
def thresholds(service: TheService, store: Store, run: TheRun) -> Response:
    """The service's thresholds, each with what it watches in this run, or why it can raise no alert there."""
    armed = RunThresholds(service.config.alerts, store, run).armed(run)
    return answer({"thresholds": [each.model_dump() for each in armed]})


@about_runs.get("/network", response_model=models.Network)
def network(store: Store, run: TheRun, cursor: Cursor = "0", limit: Limit = 10_000) -> Response:
    """The run's segments with their lines. There are none if it has no network."""
    return network_answer(store.packed_network(run.id), cursor, limit)


def network_answer(packed: bytes | None, cursor: str, limit: int) -> Response:
    packed = packed or arrow.to_bytes(Network.of([]).segments)

    def column(name: str) -> pa.Table:  # one at a time, since each is unpacked for the whole network
        fields = [NETWORK_SCHEMA.get_field_index(name)]
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=fields)
        return pa.ipc.open_stream(packed, options=options).read_all()

    names = column("segment")
    page, following = page_of(cursor, limit, len(names))
    rows = from_numpy(np.arange(page.start, page.stop))
    plain = ("segment", "street", "junction", "motor_traffic", "length_m")
    columns = {name: whole(column(name)[name].take(rows)) for name in (*plain, "lanes", "x_m", "y_m")}
    x_m, y_m = columns.pop("x_m"), columns.pop("y_m")
    points = np.column_stack([x_m.flatten().to_numpy(), y_m.flatten().to_numpy()]).round(2)
    columns["lanes"] = columns["lanes"].value_lengths()
    columns["line_m"] = pa.ListArray.from_arrays(
        from_numpy(2 * x_m.offsets.to_numpy()), from_numpy(points.ravel())
    )
    projection = Network(
        pa.RecordBatch.from_pylist([], NETWORK_SCHEMA.with_metadata(names.schema.metadata or {}))
    ).projection
    return columns_answer({"projection": projection, "next": following}, pa.table(columns))


@about_runs.patch("/conditions", status_code=204)
async def change_conditions(
    service: TheService, run: RunName, changes: Annotated[dict[str, Any], Body(examples=[{"ambient_c": 5}])]
) -> Response:
    """Change a run's corrections for the samples to come."""
    if not service.processor or service.store_trouble:
        raise HTTPException(503, service.trouble)
    await service.in_turn(service.processor.change_conditions, run, changes)
    return Response(status_code=204)


Segment = Annotated[str | None, Query(description="Default: the whole network.")]
Length = Annotated[float | None, Query(gt=0, le=1e9, description="A multiple of the run's `step_s`.")]


class Period(NamedTuple):
    """The panes `first <= pane < stop`."""

    first: int
    stop: int
    pane_us: int
    span: Span

    def times(self) -> dict[str, float | None]:
        if self.first >= self.stop:
            return dict.fromkeys(TIMES)
        times = self.times_of(np.array(self.first), np.array(self.stop))
        return {name: float(time_s) for name, time_s in times.items()}

    def times_of(self, firsts: Numbers, stops: Numbers) -> dict[str, Any]:
        """Of steps from one pane to another, as far as they lie in the period."""
        begins_s, ends_s = np.clip([firsts, stops], self.first, self.stop) * self.pane_us / 1e6
        return {"begin_s": begins_s, "end_s": ends_s} | data_times(begins_s, ends_s, self.span)

    def step_for(self, points: int) -> int:
        """The least power of two of panes that divides the period into no more steps than this."""
        size = 1
        while (self.stop - 1) // size - self.first // size >= points:
            size *= 2
        return size


def extent_of(store: Reader, run: StoredRun) -> Period:
    """From the first traffic to the last, or for a live run to the latest complete pane."""
    if not (panes := sums.complete_panes(store, run)):
        return Period(0, 0, run.grid.pane_us, run.status.span)
    complete = run.grid.panes_before(run.complete_until_s)
    stop = int(complete) if math.isfinite(complete) else panes.stop
    return Period(panes.start, stop, run.grid.pane_us, run.status.span)


def _asked(store: Store, run: TheRun, begin_s: Time = None, end_s: Time = None) -> Period:
    if begin_s is not None and end_s is not None and end_s <= begin_s:
        raise StreamsvcError("end_s must be later than begin_s")
    first, stop, pane_us, span = extent_of(store, run)
    return Period(
        first if begin_s is None else max(first, int(run.grid.panes_before(begin_s))),
        stop if end_s is None else min(stop, int(run.grid.panes_before(end_s))),
        pane_us,
        span,
    )


class _Asking:
    """A request's run, period and quantity."""

    def __init__(
        self,
        store: Store,
        run: TheRun,
        period: Annotated[Period, Depends(_asked)],
        quantity: Annotated[str | None, Query(description="Such as `nox_g`. Default: all.")] = None,
    ) -> None:
        known = sums.quantities_of(run)
        if known and quantity is not None and quantity not in known:
            raise StreamsvcError(f"the run has no quantity {quantity!r}, only {', '.join(known)}")
        self.period = period
        self.sums = sums.Sums(store, run, period.first, period.stop, quantity if known else None)


Asking = Annotated[_Asking, Depends()]


@about_results.get("/windows", response_model=models.Windows)
def windows(
    store: Store,
    run: TheRun,
    begin_s: Time = None,
    end_s: Time = None,
    window_s: Length = None,
    every_s: Length = None,
    by_category: bool = False,
    by_segment: Annotated[bool, Query(description="Add up lanes, pieces, fuels and stages.")] = False,
    cursor: Annotated[
        str | None, Query(pattern=r"^-?[0-9]{1,16}_[0-9]{1,9}$", description="The `next` of the page before.")
    ] = None,
    limit: Limit = 1000,
) -> Response:
    """Window rows in order of time and segment. Without `window_s` and `every_s`, those published on MQTT."""
    grid = run.grid_for(window_s, every_s) if window_s or every_s else run.grid
    # The cursor names a window and a row in it, so that a late page costs no more than the first.
    resume_ms, skip = map(int, cursor.split("_")) if cursor else (None, 0)
    from_s = resume_ms / 1000 if resume_ms is not None else -math.inf if begin_s is None else begin_s
    until_s = math.inf if end_s is None else end_s
    page = slice(skip, skip + limit + 1)
    tables = list(store.windows(run, grid, from_s, until_s, by_category, page, by_segment))
    if not tables:
        return answer({"rows": [], "next": None})
    rows, following = pa.concat_tables(tables), None
    if len(rows) > limit:
        begins_s = rows["begin_s"].to_numpy()
        earlier = np.searchsorted(begins_s, begins_s[limit])  # rows of the windows before the next page's
        if earlier or not cursor:
            following = f"{round(begins_s[limit] * 1000)}_{limit - earlier}"
        else:
            following = f"{resume_ms}_{skip + limit}"
    return rows_answer({"next": following}, rows[:limit])


@about_results.get("/segments", response_model=models.Segments)
def segments(asking: Asking, cursor: Cursor = "0", limit: Limit = 10_000) -> Response:
    """Each segment with traffic, summed over a period, in order of name."""
    rows = asking.sums.by_segment(slice(int(cursor), int(cursor) + limit + 1))
    following = str(int(cursor) + limit) if len(rows) > limit else None
    return columns_answer(asking.period.times() | {"next": following}, rows[:limit])


@about_results.get("/totals", response_model=models.Totals)
def totals(
    store: Store,
    run: TheRun,
    asking: Asking,
    segment: Segment = None,
    by: Annotated[str | None, Query(description="Adds `groups`: `fuel`, `stage` or `zone`.")] = None,
) -> Response:
    """The sums over a period, in all and by vehicle category."""
    rows = asking.sums.by_label("category", segment)
    found = {"totals": totals_of(rows), "categories": _totals_by("category", rows)}
    if by is not None:
        labels = [label for label in store.labels(run.id) if label in TRAFFIC_LABELS]
        if by not in labels and (len(rows) or by not in TRAFFIC_LABELS):
            raise StreamsvcError(
                f"by cannot be {by!r}; this run's totals are split by {labels or 'no label'}"
            )
        found["groups"] = _totals_by(by, asking.sums.by_label(by, segment))
    return answer(asking.period.times() | found)


def _totals_by(label: str, rows: pa.Table) -> dict[str, Any]:
    names = sorted(rows[label].unique().to_pylist())
    return {name: totals_of(rows.filter(pc.equal(rows[label], name))) for name in names}


@about_results.get("/history", response_model=models.History)
def history(
    asking: Asking,
    segment: Segment = None,
    points: Annotated[int, Query(ge=2, le=100_000, description="The steps grow to stay within this.")] = 1000,
) -> Response:
    """The sums for each step of time that had traffic. Steps do not overlap."""
    size, pane_us = asking.period.step_for(points), asking.period.pane_us
    rows = asking.sums.by_step(size, segment)
    starts = panes_in(rows)
    times = asking.period.times_of(starts, starts + size)
    columns = {name: from_numpy(times_s) for name, times_s in times.items()}
    columns |= {name: rows[name] for name in rows.column_names if name != "pane"}
    return columns_answer(asking.period.times() | {"step_s": size * pane_us / 1e6}, pa.table(columns))
