"""Stores filled with invented subtotals, and plain sums of those."""

import random
from collections import defaultdict
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pyarrow as pa
import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient

from streamsvc.store import blocks
from streamsvc.store.status import Amounts, RunStatus
from streamsvc.store.writer import Writer
from streamsvc.web import api

AMOUNTS = ("vehicle_s", "distance_km", "nox_g")
SCALE = 4
SCHEMA = pa.schema(
    [("pane", pa.int64()), ("segment", pa.string()), ("category", pa.string())]
    + [pa.field(name, pa.int64(), metadata={"counts_per_unit": str(SCALE)}) for name in AMOUNTS]
)
SETTINGS = {"window_s": 1, "every_s": None, "published_every_s": 1}  # a pane is a second


def traffic(panes, segments="abcde", seed=0):
    """Three subtotals in each pane. Buses have no NOx."""
    draw = random.Random(seed)
    return [
        (pane, draw.choice(segments), category, draw.randrange(1, 99), draw.randrange(99), nox)
        for pane in panes
        for category, nox in (("car", draw.randrange(-5, 99)), ("van", draw.randrange(99)), ("bus", None))
    ]


class Filled:
    """The run `r`, and `rows` with all that it should hold."""

    def __init__(self, folder):
        self.folder, self.store, self.rows, self._entry = folder, Writer(folder), [], 0
        self.begin_run()
        app = FastAPI()
        app.state.service = SimpleNamespace(processor=True, config=SimpleNamespace(data=folder))
        for router in api.ROUTERS:
            app.include_router(router)
        self.http = TestClient(app)

    def begin_run(self, **settings):
        self.run, self.rows = self.store.add_run("r", SETTINGS | settings, None).id, []
        self.set_status()

    def set_status(self, **fields):
        totals = Amounts(covered_share={}, **dict.fromkeys(AMOUNTS, 0))
        self.store.set_status(self.run, RunStatus(**{"state": "ended", "totals": totals} | fields))

    def add(self, rows):
        """As a step of the service does it."""
        self._entry += 1
        with self.store.transaction():
            self.store.summing.step()
            self.store.add_subtotals(self.run, self._entry, table_of(rows))
        self.rows += rows

    def forget(self, before):
        self.store.forget_panes(self.run, before)
        self.set_status(kept_from_s=before)
        self.rows = [row for row in self.rows if row[0] >= before]

    def delete_run(self):
        for table in ("panes", "blocks", "block_segments", "blocks_due"):
            self.store.connection.execute(f"DELETE FROM {table} WHERE run = ?", (self.run,))
        self.store.connection.execute("DELETE FROM runs WHERE id = ?", (self.run,))

    def restart(self):
        self.store.close()
        self.store = Writer(self.folder)

    def catch_up(self):
        with self.store.transaction():
            while self.store.summing.step():
                pass

    def get(self, path, **query):
        return self.http.get(f"/{path}", params={"run": "r", **query}).raise_for_status().json()

    def pages(self, path, **query):
        found = [self.get(path, **query)]
        while found[-1]["next"]:
            found.append(self.get(path, **query, cursor=found[-1]["next"]))
        return found

    def close(self):
        self.store.close()


@pytest.fixture
def filled(tmp_path):
    with closing(Filled(tmp_path / "data")) as filled:
        yield filled


def table_of(rows):
    return pa.Table.from_pylist([dict(zip(SCHEMA.names, row, strict=True)) for row in rows], SCHEMA)


def plain_sums(rows, keys_of):
    """In order, each key with its amounts and covered share. `keys_of(row)` lists where a row counts."""
    groups = defaultdict(list)
    for row in rows:
        for key in keys_of(row):
            groups[key].append(row[3:])
    sums = []
    for key, group in sorted(groups.items()):
        time, distance = sum(row[0] for row in group), sum(row[1] for row in group)
        known = [row for row in group if row[2] is not None]
        nox = sum(row[2] for row in known) / SCALE if known else None
        covered = sum(row[0] for row in known) / time if known else 1
        sums.append((*key, time / SCALE, distance / SCALE, nox, covered))
    return sums


@contextmanager
def counting_reads():
    """A list that grows by one for each piece that is read."""
    reads, original = [], blocks.cells_of
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "cells_of", lambda *arguments: reads.append(1) or original(*arguments))
        yield reads
