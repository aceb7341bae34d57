"""Reading a store, also while a service writes to it."""

import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.panes import Grid
from streamsvc.results.totals import concatenated, labels_in, with_amounts
from streamsvc.results.windows import finite, with_data_times
from streamsvc.settings import Settings
from streamsvc.store import blocks, schema
from streamsvc.store.definitions import Definitions
from streamsvc.store.read_only import read_only
from streamsvc.store.readings import Readings
from streamsvc.store.status import RunStatus, State
from streamsvc.store.windows import StoredWindows
from streamsvc.transport import arrow


class UnknownRun(StreamsvcError):
    pass


@dataclass(frozen=True)
class StoredRun:
    id: int
    name: str
    settings: dict[str, Any]
    status: RunStatus

    @property
    def grid(self) -> Grid:
        """The windows that the service publishes."""
        return Grid.of(self.settings["window_s"], self.settings["published_every_s"])

    @property
    def complete_until_s(self) -> float:
        """Up to when the stored subtotals are whole. Those of a run that is not live have all been stored."""
        return self.closed_until_s if self.status.state == "live" else math.inf

    @property
    def closed_until_s(self) -> float:
        return -math.inf if self.status.closed_until_s is None else self.status.closed_until_s

    @property
    def kept_from_s(self) -> float:
        """Earlier subtotals were deleted for their age."""
        return -math.inf if self.status.kept_from_s is None else self.status.kept_from_s

    def grid_for(self, window_s: float | None = None, every_s: float | None = None) -> Grid:
        """Any windows that the stored panes add up to. By default, those that `run` would give."""
        every_s = every_s or (None if window_s else self.settings["every_s"])
        wanted = Settings.of({"window_s": window_s or self.settings["window_s"], "every_s": every_s})
        grid, pane_us = Grid.of(wanted.window_s, wanted.every_s), self.grid.pane_us
        if grid.pane_us % pane_us:
            raise StreamsvcError(f"this run's window and step must be multiples of {pane_us / 1e6:g} s")
        return replace(grid, pane_us=pane_us)


@lru_cache(maxsize=4)
def unpacked_network(packed: bytes) -> Network:
    """Runs on the same network share it, with all that is derived from it."""
    return Network(arrow.own_batch(packed))


class Reader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    def runs(self) -> list[StoredRun]:
        return [self._run(*row) for row in self.connection.execute("SELECT * FROM runs ORDER BY id")]

    def run_names(self) -> list[str]:
        return [name for (name,) in self.connection.execute("SELECT name FROM runs ORDER BY id")]

    def latest_runs(self, count: int, but: State | None = None) -> list[StoredRun]:
        query = (
            "SELECT * FROM runs WHERE ?2 IS NULL OR json_extract(status, '$.state') != ?2 "
            "ORDER BY json_extract(status, '$.updated_at') DESC LIMIT ?1"
        )
        return [self._run(*row) for row in self.connection.execute(query, (count, but))]

    def find(self, name: str) -> StoredRun | None:
        row = self.connection.execute("SELECT * FROM runs WHERE name = ?", (name,)).fetchone()
        return row and self._run(*row)

    def run(self, name: str) -> StoredRun:
        if run := self.find(name):
            return run
        raise UnknownRun(f"there is no run named {name!r}; the latest are {self.run_names()[-10:]}")

    @staticmethod
    def _run(run_id: int, name: str, settings: str, status: str) -> StoredRun:
        return StoredRun(run_id, name, json.loads(settings), RunStatus.model_validate_json(status))

    def definitions(self, run: int) -> Definitions:
        return Definitions(self.connection, run)

    def readings(self, run: int, kind: str) -> Readings:
        return Readings(self.connection, run, kind)

    def network(self, run: int) -> Network | None:
        return unpacked_network(packed) if (packed := self.packed_network(run)) else None

    def packed_network(self, run: int) -> bytes | None:
        row = self.connection.execute("SELECT segments FROM networks WHERE run = ?", (run,)).fetchone()
        return row and row[0]

    def panes(
        self, run: int, first: float = -math.inf, stop: float = math.inf
    ) -> Iterator[tuple[int, pa.Table]]:
        """The subtotals of each pane `first <= pane < stop` that has any, in time order."""
        rows = self.connection.execute(
            "SELECT pane, cells FROM panes WHERE run = ? AND pane >= ? AND pane < ? ORDER BY pane",
            (run, finite(first), finite(stop)),
        )
        for pane, parts in groupby(rows, key=lambda row: row[0]):
            yield pane, concatenated(self._unpacked(subtotals) for _, subtotals in parts)

    def _unpacked(self, packed: bytes) -> pa.Table:
        return arrow.from_own_bytes(packed)

    def pane_numbers(self, run: int, first: float, stop: float) -> Iterator[int]:
        """Of those that `panes` gives."""
        query = "SELECT DISTINCT pane FROM panes WHERE run = ? AND pane >= ? AND pane < ? ORDER BY pane"
        return (pane for (pane,) in self.connection.execute(query, (run, finite(first), finite(stop))))

    def pane_range(self, run: int, first: float = -math.inf, stop: float = math.inf) -> range:
        """From the lowest pane `first <= pane < stop` that has subtotals to the highest."""
        among = "FROM panes WHERE run = :run AND pane >= :first AND pane < :stop"
        lowest, highest = self.connection.execute(
            f"SELECT (SELECT min(pane) {among}), (SELECT max(pane) {among})",  # apart, each is one look-up
            {"run": run, "first": finite(first), "stop": finite(stop)},
        ).fetchone()
        return range(0) if lowest is None else range(lowest, highest + 1)

    def labels(self, run: int) -> list[str]:
        """The optional labels of its subtotals, which are the same throughout its life."""
        return labels_in(blocks.columns_of(self.connection, run))

    def windows(
        self,
        run: StoredRun,
        grid: Grid,
        from_s: float = -math.inf,
        until_s: float = math.inf,
        by_category: bool = False,
        page: slice | None = None,
        by_segment: bool = False,
    ) -> Iterator[pa.Table]:
        """The whole windows of `grid` that lie between the two times. Its panes must be the run's.

        Each table is read on its own, and has all rows of its windows unless only a `page` of rows is wanted.
        The rows have the run's optional labels, unless they are added up `by_segment`.
        """
        from_s, until_s = max(from_s, run.kept_from_s), min(until_s, run.complete_until_s)
        if not (stored := self.pane_range(run.id, grid.panes_before(from_s), grid.panes_before(until_s))):
            return
        first, stop = grid.windows_of(stored[0])[0], grid.windows_of(stored[-1])[1]
        if math.isfinite(from_s):  # rounded up, to the first window that begins no earlier
            first = max(first, -(-round(from_s * 1e6) // grid.every_us))
        amounts = list(run.status.totals.by_quantity)
        windows = StoredWindows(
            self.connection,
            run.id,
            grid,
            by_category,
            [] if by_segment else self.labels(run.id),
            range(first, int(min(stop, grid.windows_before(until_s)))),
        )
        for rows in windows.rows(amounts, page) if page else windows.whole(amounts):
            yield with_data_times(with_amounts(rows, amounts), run.status.span)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Within `reading`: give up the view for a while, since the store's log grows while one is held."""
        self.connection.rollback()
        yield
        self.connection.execute("BEGIN")


@contextmanager
def reading(folder: Path) -> Iterator[Reader]:
    """One consistent view, which does not hold up the writer."""
    path = folder / schema.FILE_NAME
    if not path.is_file():
        raise StreamsvcError(f"{folder} holds no store: {schema.FILE_NAME} is missing")
    try:
        with read_only(path) as connection:
            connection.execute("BEGIN")
            if not schema.version_of(connection, path):
                raise StreamsvcError(f"{path} is empty")
            yield Reader(connection)
    except (sqlite3.DatabaseError, pa.ArrowInvalid) as error:
        raise StreamsvcError(f"{path} is damaged or cannot be read: {error}") from error
