"""Emissions by window, segment, time and category."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import APIRouter, Depends, Query, Request, Response

from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.subtotals import TRAFFIC
from streamsvc.results.totals import summed, totals_of
from streamsvc.store.reader import Reader, StoredRun
from streamsvc.store.sums import Question, Sums, quantities_of, stretch_of
from streamsvc.web.api import models
from streamsvc.web.api.common import Cursor, Limit, Store, TheRun, Time, answer, columns_of, page_of
from streamsvc_drivers.frame import from_numpy

router = APIRouter(tags=["results"])

Segment = Annotated[str | None, Query(description="Default: the whole network.")]
Length = Annotated[float | None, Query(gt=0, le=1e9, description="A multiple of the run's `step_s`.")]
_BY_SEGMENT = Question(("segment", "category"))  # for both the map and the totals, which so share its sums
_TYPES = {"pane": pa.int64(), "segment": pa.string(), "category": pa.string()}


class Period(NamedTuple):
    """The panes `first <= pane < stop`."""

    first: int
    stop: int
    pane_us: int

    def times(self) -> dict[str, float | None]:
        if self.first >= self.stop:
            return {"begin_s": None, "end_s": None}
        return {"begin_s": self.first * self.pane_us / 1e6, "end_s": self.stop * self.pane_us / 1e6}


def extent_of(store: Reader, run: StoredRun) -> Period:
    """From the first traffic to the last, or for a live run to the latest complete pane."""
    if not (stretch := stretch_of(store, run)):
        return Period(0, 0, run.grid.pane_us)
    complete = run.grid.panes_before(run.complete_until_s)
    return Period(
        stretch.first, int(complete) if math.isfinite(complete) else stretch.last + 1, run.grid.pane_us
    )


def _asked(store: Store, run: TheRun, begin_s: Time = None, end_s: Time = None) -> Period:
    if begin_s is not None and end_s is not None and end_s <= begin_s:
        raise StreamsvcError("end_s must be later than begin_s")
    first, stop, pane_us = extent_of(store, run)
    return Period(
        first if begin_s is None else max(first, int(run.grid.panes_before(begin_s))),
        stop if end_s is None else min(stop, int(run.grid.panes_before(end_s))),
        pane_us,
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
        return rows.select(names)


Asking = Annotated[_Asking, Depends()]


@router.get("/windows", response_model=models.Windows)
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


@router.get("/segments", response_model=models.Segments)
def segments(asking: Asking, cursor: Cursor = "0", limit: Limit = 10_000) -> Response:
    """Each segment with traffic, summed over a period, in order of name."""
    rows = summed(asking.rows(_BY_SEGMENT), ["segment"])
    page, following = page_of(cursor, limit, len(rows))
    return answer(asking.period.times() | {"columns": columns_of(rows[page]), "next": following})


@router.get("/totals", response_model=models.Totals)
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


@router.get("/history", response_model=models.History)
def history(
    asking: Asking,
    segment: Segment = None,
    points: Annotated[int, Query(ge=2, le=100_000, description="The steps grow to stay within this.")] = 1000,
) -> Response:
    """The sums for each step of time that had traffic. Steps do not overlap."""
    first, stop, pane_us = asking.period
    size = 1
    while (stop - 1) // size - first // size >= points:
        size *= 2
    rows = asking.rows(Question(("pane",), asking.quantity, segment))
    rows = summed(rows.set_column(0, "pane", from_numpy(rows["pane"].to_numpy() // size * size)), ["pane"])
    starts = rows["pane"].to_numpy()
    times = {
        name: (panes.clip(first, stop) * pane_us / 1e6).tolist()
        for name, panes in (("begin_s", starts), ("end_s", starts + size))
    }
    columns = times | columns_of(rows.drop_columns("pane"))
    return answer(asking.period.times() | {"step_s": size * pane_us / 1e6, "columns": columns})
