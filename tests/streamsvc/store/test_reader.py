"""Reading windows and pages in bounded memory, beside a writer, and from a read-only copy."""

import shutil
import sqlite3
import subprocess
import sys
import tracemalloc
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

import pytest

from streamsvc.results import pages
from streamsvc.results.window_files import WindowWriter
from streamsvc.store import schema, windows
from streamsvc.store.read_only import uri_of
from streamsvc.store.status import RunStatus
from streamsvc.web import answers, api
from tests.disks import small_disk
from tests.streamsvc.store.stores import AMOUNTS, SETTINGS, counting_reads, plain_sums, traffic
from tests.streamsvc.village import command, refusal


def plain_windows(rows, window_s, every_s, labels=1):
    def keys_of(row):
        begins_s = range(row[0] - row[0] % every_s, row[0] - window_s, -every_s)
        return [(begin_s, *row[1 : 1 + labels]) for begin_s in begins_s]

    return plain_sums(rows, keys_of)


def as_tuples(rows, labels=1):
    names = ("begin_s", *("segment", "category")[:labels], *AMOUNTS, "covered_share")
    return [tuple(row[name] for name in names) for row in rows]


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr(pages, "PAGE_BYTES", 300)
    for module in (pages, windows):
        monkeypatch.setattr(module, "PIECE_ROWS", 50)


@pytest.mark.parametrize(
    ("window_s", "every_s", "labels", "limit"), [(1, 1, 1, 9), (5, 2, 2, 8), (20, 10, 1, 3)]
)
def test_pages_of_windows_are_right(window_s, every_s, labels, limit, filled, small_pages):
    filled.add(traffic([*range(-4, 9), 10**9]))
    filled.add(traffic([2]))
    found = filled.pages("windows", window_s=window_s, every_s=every_s, by_category=labels == 2, limit=limit)
    assert {len(page["rows"]) for page in found[:-1]} == {limit}
    rows = as_tuples([row for page in found for row in page["rows"]], labels)
    assert rows == plain_windows(filled.rows, window_s, every_s, labels)


def test_a_window_is_never_divided_for_a_file(filled, small_pages):
    filled.add(traffic(range(12)))
    run = filled.store.run("r")
    tables = list(filled.store.windows(run, run.grid_for(4, 2), by_category=True))
    begins_s = [begin_s for table in tables for begin_s in set(table["begin_s"].to_pylist())]
    assert len(tables) > 3
    assert sorted(begins_s) == list(range(-2, 12, 2))
    rows = [row for table in tables for row in table.to_pylist()]
    assert as_tuples(rows, 2) == plain_windows(filled.rows, 4, 2, 2)


def test_one_row_of_long_rolling_windows_costs_little(filled):
    filled.add([(pane, f"s{n}", "car", 4, 4, 4) for pane in range(400) for n in range(50)])
    filled.get("windows", limit=1)  # for its imports
    tracemalloc.start()
    try:
        with counting_reads() as reads:
            (row,) = filled.get("windows", window_s=360, every_s=1, limit=1)["rows"]
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert as_tuples([row]) == [(-359, "s0", 1, 1, 1, 1)]
    assert peak_bytes < 10e6
    assert len(reads) < 400


def test_a_window_beyond_64_bits_is_right(filled):
    filled.add([(pane, "a", "car", 2**62, 1, 2**62) for pane in range(5)])
    rows = filled.get("windows", window_s=5)["rows"]
    assert as_tuples(rows) == [(0, "a", 5 * 2**60, 1.25, 5 * 2**60, 1)]


@pytest.mark.parametrize("path", ["windows", "segments", "history"])
def test_a_large_answer_is_sent_in_pieces_and_is_the_same(path, filled, monkeypatch):
    filled.add(traffic(range(30), "abcdefghijklmnopqrstuvwxyz"))
    whole = filled.get(path)
    monkeypatch.setattr(answers, "_STREAMED_BYTES", 0)
    monkeypatch.setattr(answers, "_ROWS_AT_A_TIME", 1)
    response = filled.http.get(f"/{path}?run=r")
    assert "content-length" not in response.headers
    assert response.json() == whole


def test_a_page_of_runs_ends_at_its_size(filled, monkeypatch):
    monkeypatch.setattr(api, "MOST_RUNS_BYTES", 15_000)
    for name in "abcd":
        filled.store.set_status(
            filled.store.add_run(name, SETTINGS, None).id, RunStatus(notes=["x" * 10_000])
        )
    names = [[run["name"] for run in page["runs"]] for page in filled.pages("runs")]
    assert names == [["r", "a", "b"], ["c", "d"]]


@pytest.fixture
def export(filled, small_pages, monkeypatch, tmp_path):
    """Gives the arguments of an export that calls `meanwhile` whenever it waits for its output."""
    filled.add(traffic(range(20)))

    def arguments(meanwhile):
        write = WindowWriter.write
        monkeypatch.setattr(WindowWriter, "write", lambda *given: (meanwhile(), write(*given)))
        return "export", "--data", filled.folder, "--run", "r", "-o", tmp_path / "rows.csv"

    return arguments


def test_an_export_that_waits_does_not_keep_the_log_from_being_emptied(export, filled, tmp_path):
    filled.store.connection.execute("PRAGMA busy_timeout = 0")
    log_bytes = []

    def meanwhile():
        filled.set_status(revision=len(log_bytes))
        filled.store.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        log_bytes.append((filled.folder / f"{schema.FILE_NAME}-wal").stat().st_size)

    command(*export(meanwhile))
    assert len(log_bytes) > 3
    assert not any(log_bytes)
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 1 + len(plain_windows(filled.rows, 1, 1))


def test_an_export_fails_if_retention_overtakes_it(export, filled):
    assert "retention deleted" in refusal(*export(lambda: filled.forget(15)))


def test_an_export_fails_if_another_run_takes_its_place(export, filled):
    assert "was deleted" in refusal(*export(lambda: (filled.delete_run(), filled.begin_run(uid="new"))))


def test_backups_on_a_read_only_medium_are_read_whole(filled, tmp_path):
    """One was copied while the store was in use, and has all its results in the log."""
    filled.add(traffic(range(3)))
    with small_disk(tmp_path / "medium", 8) as disk:
        shutil.copytree(filled.folder, disk.from_outside / "used", ignore=shutil.ignore_patterns("*-shm"))
        filled.close()
        shutil.copytree(filled.folder, disk.from_outside / "closed")
        subprocess.run([*disk.prefix, "mount", "-o", "remount,bind,ro", disk.folder], check=True)
        script = (
            "import pathlib, sys; from streamsvc.store.reader import reading\n"
            "for folder in sys.argv[1:]:\n"
            "    with reading(pathlib.Path(folder)) as store: print(list(dict(store.panes(1))))"
        )
        folders = [disk.folder / "used", disk.folder / "closed"]
        printed = subprocess.check_output([*disk.prefix, sys.executable, "-c", script, *folders], text=True)
    assert printed.splitlines() == ["[0, 1, 2]"] * 2


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\my data\s.sqlite"), "file:////server/share/my%20data/s.sqlite"),
        (PureWindowsPath(r"C:\data\s.sqlite"), "file:///C:/data/s.sqlite"),
        (PurePosixPath("/a?b#c%/s.sqlite"), "file:///a%3Fb%23c%25/s.sqlite"),
    ],
)
def test_a_path_becomes_a_uri_without_a_host(path, uri):
    assert uri_of(path) == uri


def test_sqlite_takes_the_uri_of_a_share(filled):
    """Two slashes at the start of a path are as good as one here."""
    share = PureWindowsPath(f"/{(filled.folder / schema.FILE_NAME).as_posix()}")
    with closing(sqlite3.connect(f"{uri_of(share)}?mode=ro", uri=True)) as connection:
        assert connection.execute("SELECT name FROM runs").fetchall() == [("r",)]
