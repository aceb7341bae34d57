"""Which of a run's windows are published next. What is due is stored, and each step takes a bounded part."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa

from streamsvc.results.totals import concatenated, without_labels
from streamsvc.results.windows import window_rows, with_data_times
from streamsvc.service.recent_panes import RecentPanes
from streamsvc.store.reader import StoredRun
from streamsvc.store.status import Outbox

STEP_ROWS = 400_000  # of subtotals that are added up, for revisions and again for the other windows
WINDOW_ROWS = 1000  # what even an empty window costs
REVISED_ROWS_PER_S = 1_000_000  # so that a source that is behind cannot keep the service busy
MOST_REVISED_RANGES = 1000
_FARTHEST_WINDOW = 2**50
QUIET = "quiet"  # a closed window without traffic, which is judged but not published
NO_ROWS = pa.table({})


class Window(NamedTuple):
    number: int
    state: str  # closed, revised, QUIET, or open if the run paused within it
    rows: pa.Table
    segments: pa.Table  # the same, with one row for each
    subtotals: pa.Table
    cost: int


def with_news(before: StoredRun, now: StoredRun, panes: set[int]) -> Outbox:
    """The earlier outbox, with what follows from the new status and from new subtotals in these panes."""
    outbox, state, grid = before.status.outbox, now.status.state, now.grid
    first, stop = _first_open(before) if outbox.closing is None else outbox.closing, _first_open(now)
    if stop < first:  # the clock went back
        first = min([stop, *(grid.windows_of(pane)[0] for pane in panes)])
    is_news = bool(panes) or state != before.status.state
    is_news |= any(beyond > stop for _, beyond in outbox.revised)  # new weather reaches the open windows
    flushing = None if state == "live" else stop if is_news else outbox.flushing
    began_s, begins_s = (run.status.span.bounds_s()[0] for run in (before, now))
    if begins_s < began_s:  # the windows around the former begin now cover more
        panes = panes | {int(grid.panes_before(began_s))}
    ranges = [*outbox.revised, *map(grid.windows_of, panes)]
    revised = joined((lowest, min(beyond, first)) for lowest, beyond in ranges)
    return Outbox(closing=first if first < stop else None, flushing=flushing, revised=revised)


def _first_open(run: StoredRun) -> int:
    return int(max(run.grid.windows_before(run.closed_until_s), -_FARTHEST_WINDOW))


def _quiet_stop(run: StoredRun) -> int:
    """A window is known to be quiet once it is closed, or if a simulator got past it before the run ended."""
    status, grid = run.status, run.grid
    if status.state != "ended" or status.clock_s is None:
        return _first_open(run)
    after_the_clock = grid.windows_of(grid.panes_before(status.clock_s))[1]
    promised = min(grid.windows_before(status.span.promised_s), after_the_clock + 1)
    return max(_first_open(run), int(promised))


def joined(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """In order, without empty or overlapping ones."""
    found: list[tuple[int, int]] = []
    for first, stop in sorted(each for each in ranges if each[0] < each[1]):
        if found and (first <= found[-1][1] or len(found) >= MOST_REVISED_RANGES):
            found[-1] = found[-1][0], max(stop, found[-1][1])
        else:
            found.append((first, stop))
    return found


def _rows_of(run: StoredRun, window: int, subtotals: pa.Table) -> pa.Table:
    return with_data_times(window_rows(subtotals, run.grid, window, window + 1), run.status.span)


class DueWindows:
    def __init__(
        self,
        panes: RecentPanes,
        run: StoredRun,
        weight: int = 1,
        next_change: Callable[[StoredRun, int], float] | None = None,
    ) -> None:
        """With concentrations, a window costs `weight` times as much, and quiet ones may differ.

        For a quiet window, `next_change` gives the first that may be judged otherwise.
        """
        self._panes, self._weight, self._next_change = panes, weight, next_change
        self._unpublished = run.status.unpublished  # a crash may have come before they were published
        self._revises_at = 0.0

    def may_revise(self, stopping: bool) -> bool:
        return stopping or time.monotonic() >= self._revises_at

    def take(self, run: StoredRun, stopping: bool) -> Iterator[Window]:
        """They leave the run's outbox as they are given."""
        unpublished, self._unpublished = self._unpublished, []
        for number, state in sorted(dict(unpublished).items()):
            yield from self._read(run, number, number + 1, state)
        if self.may_revise(stopping):
            yield from self._revised(run)
        outbox, cost = run.status.outbox, 0
        for cursor, stop, state in (
            ("closing", _first_open(run), "closed"),
            ("flushing", _FARTHEST_WINDOW, "closed" if run.status.state == "ended" else "open"),
        ):
            first = getattr(outbox, cursor)
            for window in () if first is None else self._with_quiet(run, first, stop, state):
                yield window
                if (cost := cost + window.cost) >= STEP_ROWS and window.number + 1 < stop:
                    setattr(outbox, cursor, window.number + 1)
                    return
            setattr(outbox, cursor, None)

    def _with_quiet(self, run: StoredRun, first: int, stop: int, state: str) -> Iterator[Window]:
        quiet_stop = min(stop, _quiet_stop(run))
        for window in self._read(run, first, stop, state):
            yield from self._quiet(run, first, min(window.number, quiet_stop))
            yield window
            first = window.number + 1
        yield from self._quiet(run, first, quiet_stop)

    def _quiet(self, run: StoredRun, first: int, stop: int) -> Iterator[Window]:
        """Of a stretch without traffic only the ends and the changes, so that its length costs nothing."""
        number = max(first, run.grid.windows_before(run.status.span.bounds_s()[0]))
        while number < stop:
            yield Window(int(number), QUIET, NO_ROWS, NO_ROWS, NO_ROWS, self._weight * WINDOW_ROWS)
            change = self._next_change(run, int(number)) if self._next_change else math.inf
            number = max(number + 1, min(change, stop - 1))

    def _revised(self, run: StoredRun) -> Iterator[Window]:
        ranges, cost = run.status.outbox.revised, 0
        while ranges and cost < STEP_ROWS:
            first, stop = ranges.pop(0)
            for window in self._read(run, first, stop, "revised"):
                yield window
                if (cost := cost + window.cost) >= STEP_ROWS:
                    ranges[:0] = joined([(window.number + 1, stop)])
                    break
        if cost > STEP_ROWS // 4:
            self._revises_at = time.monotonic() + cost / REVISED_ROWS_PER_S

    def _read(self, run: StoredRun, number: int, stop: int, state: str) -> Iterator[Window]:
        """From this number up to `stop`, those that have subtotals and of which retention has cut nothing."""
        grid = run.grid
        if math.isfinite(run.kept_from_s):
            number = max(number, -(-round(run.kept_from_s * 1e6) // grid.every_us))
        panes = self._panes.read(number, stop)
        held: deque[tuple[int, pa.Table]] = deque()  # neighbouring windows share most of their panes
        coming = next(panes, None)
        while held or coming:
            if coming and not held:
                number = max(number, grid.windows_of(coming[0])[0])
            if number >= stop:
                return
            while coming and coming[0] < grid.panes_of(number).stop:
                held.append(coming)
                coming = next(panes, None)
            subtotals = concatenated(subtotals for _, subtotals in held)
            rows, plain = _rows_of(run, number, subtotals), without_labels(subtotals)
            segments = rows if plain.num_columns == subtotals.num_columns else _rows_of(run, number, plain)
            yield Window(
                number, state, rows, segments, subtotals, self._weight * (len(subtotals) + WINDOW_ROWS)
            )
            number += 1
            while held and held[0][0] < grid.panes_of(number).start:
                held.popleft()
