import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.store import schema
from streamsvc.store.reader import reading
from streamsvc.store.writer import Writer
from tests.streamsvc.service.harness import END, Desk, trip

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.mark.parametrize("version", range(1, len(schema.MIGRATIONS) + 1))
def test_a_store_of_each_released_format_opens_whole_and_carries_on(version, tmp_path):
    """Each was left by a kill: `done` has ended, and `going` has a snapshot, a journal and an open window."""
    (tmp_path / "data").mkdir()
    packed = (FIXTURES / f"version{version}.sqlite.gz").read_bytes()
    (tmp_path / "data" / schema.FILE_NAME).write_bytes(gzip.decompress(packed))
    stored = json.loads((FIXTURES / f"version{version}.json").read_text())
    desk = Desk(tmp_path)
    with closing(desk.processor.store):
        assert {run: desk.stored(run) for run in stored} == stored
        desk.send(trip(151, 179), END, run="going")
        assert desk.stored("going")[:2] == stored["going"]
        assert [row["vehicle_s"] for row in desk.stored("going")] == [59, 60, 60]
        assert desk.status("going")["samples"]["accepted"] == 180


def test_a_migration_keeps_what_is_stored(tmp_path, monkeypatch):
    with closing(Writer(tmp_path)) as store:
        store.add_run("old", {}, None)
    monkeypatch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, "CREATE TABLE added (a)"))
    with closing(Writer(tmp_path)) as store:
        assert store.run("old")
        assert store.connection.execute("SELECT count(*) FROM added").fetchone() == (0,)


def _newer(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 99")


def _foreign(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA application_id = 1")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (_newer, "newer format version 99"),
        (_foreign, "another program"),
        (lambda path: path.write_bytes(b"not a database" * 100), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:40_000]), "damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused_by_name_and_left_alone(tmp_path, spoil, cause):
    Writer(tmp_path).close()
    spoil(path := tmp_path / schema.FILE_NAME)
    before = path.read_bytes()
    with pytest.raises(StreamsvcError, match=f"{schema.FILE_NAME}.*{cause}"):
        Writer(tmp_path)
    with pytest.raises(StreamsvcError, match=cause), reading(tmp_path) as store:
        store.runs()
    assert path.read_bytes() == before


def test_only_one_service_writes(tmp_path):
    with closing(Writer(tmp_path)), pytest.raises(StreamsvcError, match="in use by another"):
        Writer(tmp_path)
    Writer(tmp_path).close()
