"""The JSON API. A run is named in the query, since its name may hold any character.

Handlers that read the store are plain functions, which run in a thread.
"""

import asyncio
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import APIRouter, Body, Depends, HTTPException, Query, Request, Response

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.span import Span
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.totals import TIMES, Numbers, summed, totals_of, with_amounts
from streamsvc.results.windows import data_times
from streamsvc.service.live import LiveRun
from streamsvc.service.service import Service
from streamsvc.store.reader import Reader, StoredRun, reading
from streamsvc.store.sums import Question, Sums, quantities_of, stretch_of
from streamsvc.web import models
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.quantities import BY_COLUMN
from streamsvc_models.vehicle.file import Curve, Vehicle

FARTHEST_S = 1e12
MOST_ROWS = 100_000
ROUTERS = [APIRouter(tags=[subject]) for subject in ("runs", "results", "vehicles")]
about_runs, about_results, about_vehicles = ROUTERS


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
    return answer({"runs": [_described(store.run(name)) for name in names[page]], "next": following})


@about_runs.get("/run", response_model=models.RunInFull)
def one_run(store: Store, run: TheRun) -> Response:
    """One run, with the times and quantities that it has results for."""
    stretch = stretch_of(store, run)
    stored = extent_of(store, run).times() | {
        "step_s": run.grid.pane_us / 1e6,
        "revision": f"{stretch.parts}.{stretch.newest_entry}" if stretch else "",
        "quantities": quantities_of(run),
    }
    return answer(_described(run) | {"stored": stored})


@about_runs.get("/network", response_model=models.Network)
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
_BY_SEGMENT = Question(("segment", "category"))  # for both the map and the totals, which so share its sums
_TYPES = {"pane": pa.int64(), "segment": pa.string(), "category": pa.string()}


class Period(NamedTuple):
    """The panes `first <= pane < stop`."""

    first: int
    stop: int
    pane_us: int
    span: Span

    def times(self) -> dict[str, float | None]:
        if self.first >= self.stop:
            return dict.fromkeys(TIMES)
        return self.times_of(np.array(self.first), np.array(self.stop))

    def times_of(self, firsts: Numbers, stops: Numbers) -> dict[str, Any]:
        """Of steps from one pane to another, as far as they lie in the period."""
        begins_s, ends_s = np.clip([firsts, stops], self.first, self.stop) * self.pane_us / 1e6
        times = {"begin_s": begins_s, "end_s": ends_s} | data_times(begins_s, ends_s, self.span)
        return {name: times_s.tolist() for name, times_s in times.items()}


def extent_of(store: Reader, run: StoredRun) -> Period:
    """From the first traffic to the last, or for a live run to the latest complete pane."""
    if not (stretch := stretch_of(store, run)):
        return Period(0, 0, run.grid.pane_us, run.status.span)
    complete = run.grid.panes_before(run.complete_until_s)
    stop = int(complete) if math.isfinite(complete) else stretch.last + 1
    return Period(stretch.first, stop, run.grid.pane_us, run.status.span)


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
        request: Request,
        store: Store,
        run: TheRun,
        period: Annotated[Period, Depends(_asked)],
        quantity: Annotated[str | None, Query(description="Such as `nox_g`. Default: all.")] = None,
    ) -> None:
        known = quantities_of(run)
        if known and quantity is not None and quantity not in known:
            raise StreamsvcError(f"the run has no quantity {quantity!r}, only {', '.join(known)}")
        self.period, self.quantity = period, quantity if known else None
        self._amounts = [*TRAFFIC, *([self.quantity] if self.quantity else known)]
        self._store, self._run = store, run
        self._sums: Sums = request.app.state.sums

    def rows(self, question: Question) -> pa.Table:
        rows = self._sums.of(self._store, self._run, question, self.period.first, self.period.stop)
        names = [*question.keys, *self._amounts]
        if rows is None:
            return pa.schema({name: _TYPES.get(name, pa.float64()) for name in names}).empty_table()
        return with_amounts(rows, self._amounts).select(names)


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
    tables: list[pa.Table] = []
    for table in store.windows(run, grid, from_s, math.inf if end_s is None else end_s, by_category):
        tables.append(table)
        if sum(map(len, tables)) > skip + limit:
            break
    if not tables:
        return answer({"rows": [], "next": None})
    rows, following = pa.concat_tables(tables), None
    if len(rows) > skip + limit:
        begins_s = rows["begin_s"].to_numpy()
        next_begin_s = begins_s[skip + limit]
        following = f"{round(next_begin_s * 1000)}_{skip + limit - np.searchsorted(begins_s, next_begin_s)}"
    batches = rows[skip : skip + limit].to_batches(1000)  # in pieces, so that other threads get their turn
    return answer({"rows": [row for batch in batches for row in batch.to_pylist()], "next": following})


@about_results.get("/segments", response_model=models.Segments)
def segments(asking: Asking, cursor: Cursor = "0", limit: Limit = 10_000) -> Response:
    """Each segment with traffic, summed over a period, in order of name."""
    rows = summed(asking.rows(_BY_SEGMENT), ["segment"])
    page, following = page_of(cursor, limit, len(rows))
    return answer(asking.period.times() | {"columns": columns_of(rows[page]), "next": following})


@about_results.get("/totals", response_model=models.Totals)
def totals(asking: Asking, segment: Segment = None) -> Response:
    """The sums over a period, in all and by vehicle category."""
    rows = asking.rows(_BY_SEGMENT)
    if segment is not None:
        rows = rows.filter(pc.equal(rows["segment"], segment))
    categories: dict[str, Any] = {
        name: totals_of(rows.filter(pc.equal(rows["category"], name)))
        for name in sorted(rows["category"].unique().to_pylist())
    }
    return answer(asking.period.times() | {"totals": totals_of(rows), "categories": categories})


@about_results.get("/history", response_model=models.History)
def history(
    asking: Asking,
    segment: Segment = None,
    points: Annotated[int, Query(ge=2, le=100_000, description="The steps grow to stay within this.")] = 1000,
) -> Response:
    """The sums for each step of time that had traffic. Steps do not overlap."""
    first, stop, pane_us, _ = asking.period
    size = 1
    while (stop - 1) // size - first // size >= points:
        size *= 2
    rows = asking.rows(Question(("pane",), asking.quantity, segment))
    rows = summed(rows.set_column(0, "pane", from_numpy(rows["pane"].to_numpy() // size * size)), ["pane"])
    starts = rows["pane"].to_numpy()
    columns = asking.period.times_of(starts, starts + size) | columns_of(rows.drop_columns("pane"))
    return answer(asking.period.times() | {"step_s": size * pane_us / 1e6, "columns": columns})


Row = dict[str, Any]
T = TypeVar("T")


def _names(run: LiveRun) -> list[str]:
    return list(run.durable.monitor.traces)


def _copied(vehicle: str, run: LiveRun) -> tuple[list[Row], Vehicle | None] | None:
    """The trace and the vehicle file. This runs between the engine's steps, so it does no more than copy."""
    if not (rows := list(run.durable.monitor.traces.get(vehicle, ()))):
        return None
    classes = run.durable.pipeline.classes
    return rows, classes.class_table.classes[classes.names.index(rows[-1]["class"])].file


async def _seen(service: Service, run: StoredRun, look: Callable[[LiveRun], T]) -> list[T]:
    assert service.processor  # or there would be no run
    return await service.in_turn(service.processor.on_run, run.name, look)


@about_vehicles.get("/vehicles", response_model=models.Vehicles)
async def vehicles(service: TheService, run: TheRun) -> Response:
    """Up to 20 vehicles that report engine or analyser readings, or the one that drives alone."""
    return answer({"vehicles": [name for names in await _seen(service, run, _names) for name in names]})


@about_vehicles.get("/vehicle", response_model=models.Vehicle)
async def one_vehicle(
    service: TheService,
    run: TheRun,
    vehicle: Annotated[str, Query(description="The vehicle's id.")],
    after_s: Time = None,
) -> Response:
    """A vehicle's latest samples, up to 3,000, and its class's engine map."""
    for rows, file in filter(None, await _seen(service, run, partial(_copied, vehicle))):
        return await asyncio.to_thread(_trace_answer, rows, file, -math.inf if after_s is None else after_s)
    raise HTTPException(404, f"the run {run.name!r} holds no recent samples of a vehicle {vehicle!r}")


def _trace_answer(rows: list[Row], file: Vehicle | None, after_s: float) -> Response:
    names = dict.fromkeys(name for row in rows for name in row if name != "vehicle")
    rows = [row for row in rows if row["time_s"] > after_s]
    columns = {name: [row.get(name) for row in rows] for name in names}
    return answer({"columns": columns, "engine": _engine_of(file)})


def _engine_of(vehicle: Vehicle | None) -> dict[str, Any] | None:
    if not (vehicle and (engine := vehicle.engine) and (maps := vehicle.maps)):
        return None

    def in_units(speeds: list[float], powers: list[float]) -> dict[str, Any]:
        return {
            "engine_rpm": [
                engine.idle_rpm + speed * (engine.rated_rpm - engine.idle_rpm) for speed in speeds
            ],
            "power_kw": [power * engine.rated_power_kw for power in powers],
        }

    curves: dict[str, Curve] = {"full_load": engine.full_load, "drag": engine.drag}
    g_s = {
        pollutant: [[value * engine.rated_power_kw / 3600 for value in row] for row in rows]
        for pollutant, rows in maps.g_h_per_kw.items()
    }
    return {
        **engine.model_dump(include={"idle_rpm", "rated_rpm", "rated_power_kw"}),
        **{name: in_units(curve.x, curve.y) for name, curve in curves.items()},
        "map": in_units(maps.speed_norm, maps.power_norm) | {"g_s": g_s},
    }
