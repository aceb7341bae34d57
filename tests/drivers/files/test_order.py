"""Time order, and files too large to hold. The limits are lowered so that small files are large."""

import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from streamsvc_drivers.driver import Options
from streamsvc_drivers.files import delimited, opening, ordering
from streamsvc_drivers.frame import ROW
from streamsvc_drivers.registry import open_driver
from tests import needs
from tests.drivers.files.tables import lines, read_file

ROWS = 24_000
HEADER = "time_s,vehicle,speed_m_s"


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(ordering, "HELD_ROWS", 4096)
    monkeypatch.setattr(opening, "CHUNK_BYTES", 1 << 14)


def in_order(n):
    return f"{n // 4},v{n % 4},{n % 7}.5"


ORDERS = {
    "by time": np.arange(ROWS),
    "by vehicle": np.arange(ROWS).reshape(-1, 4).T.ravel(),
    "halves swapped": np.roll(np.arange(ROWS), ROWS // 2),
    "newest first": np.arange(ROWS)[::-1],
    "shuffled": np.random.default_rng(0).permutation(ROWS),
}


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet"])
@pytest.mark.parametrize("order", ORDERS)
def test_rows_come_in_time_order_and_remember_their_place(tmp_path, order, kind):
    numbers = ORDERS[order]
    rows = pd.DataFrame({"time_s": numbers // 4, "vehicle": numbers % 4, "speed_m_s": numbers / 4096})
    path = tmp_path / f"city.{kind}"
    rows.to_parquet(path) if kind == "parquet" else rows.to_csv(path, index=False)
    read = read_file(path)
    expected = rows.sort_values("time_s", kind="stable")
    assert read("speed_m_s") == expected.speed_m_s.tolist()
    assert ROW not in read.names if order == "by time" else read(ROW) == expected.index.tolist()


@pytest.mark.usefixtures("large")
def test_a_clean_file_is_streamed_through_arrow_alone(tmp_path, monkeypatch):
    monkeypatch.delattr(delimited.Rows, "read")
    for ending in ("", ","):
        (tmp_path / "city.csv").write_text(
            f"{HEADER}\n" + f"{ending}\n".join(map(in_order, range(2 * ROWS))) + ending
        )
        driver = open_driver(str(tmp_path / "city.csv"), Options())
        progress = [driver.progress for _ in driver.frames()]
        assert progress[0] < 0.5 < progress[-1] == 1


@pytest.mark.usefixtures("large")
def test_disorder_that_skimming_misses_is_noted_and_an_option_sorts_it(table, monkeypatch):
    monkeypatch.setattr(opening, "SPOT_CHECKS", 1)
    content = lines(HEADER, lambda n: in_order(0 if n == 18_000 else n), ROWS)
    assert "--sort" in table(content).notes
    assert table(content, sort=True)(ROW)[4] == 18_000
    assert table(gzip.compress(content.encode()))(ROW)[4] == 18_000


@pytest.mark.usefixtures("large")
def test_oddities_may_fall_on_any_chunk_boundary(table):
    def row(n):
        clock = f"{(n // 3600 + 20) % 24}:{n // 60 % 60}:{n % 60}"
        return f'{clock};"{n % 9},5";"a\nb"' + "\nTime;speed_m_s;Note" * (n % 5000 == 0)

    read = table(lines("Time;speed_m_s;Note", row, 20_000))
    assert read("time_s") == list(range(72_000, 92_000))
    assert read("speed_m_s") == [n % 9 + 0.5 for n in range(20_000)]


def test_a_clock_that_starts_again_starts_another_vehicle(table):
    read = table(lines("time_s,speed_m_s", lambda n: f"{n % 20},{n // 20 * 5}", 60))
    assert set(zip(read("vehicle"), read("speed_m_s"), strict=True)) == {
        ("drive", 0),
        ("drive#2", 5),
        ("drive#3", 10),
    }
    assert "starts again" in read.notes


@pytest.mark.parametrize(
    "row",
    [lambda n: f"{n % 20},{n % 20}", lambda n: f"{(n + 20) % 40},{n}", lambda n: f"{n % 20 * 2 + n // 20},5"],
)
def test_repeated_or_displaced_rows_stay_one_vehicle(table, row):
    assert "vehicle" not in table(lines("time_s,speed_m_s", row, 40)).names


def test_a_stretch_sent_again_with_other_values_is_left_to_count_as_duplicates(table):
    content = lines("time_s,speed_m_s", lambda n: f"{n},5" if n < 100 else f"{n - 60},9", 120)
    assert "vehicle" not in table(content).names


@pytest.mark.parametrize(
    "times_s", [[0, 1, 2, 1e6, *range(3, 40)], [*range(30), 29.5, 28, 1e6, *range(30, 60)]]
)
def test_a_wild_time_starts_no_other_recording(table, times_s):
    content = lines("time_s,speed_m_s", lambda n: f"{times_s[n]},{n / 4}", len(times_s))
    assert "vehicle" not in table(content).names


def test_the_hour_that_repeats_in_autumn_is_not_shuffled(table):
    read = table(lines("time_s,speed_m_s", lambda n: f"{n},5" if n < 4000 else f"{n - 3600},9", 4100))
    assert read("vehicle").count("drive#2") == 100


def test_rows_without_a_time_come_last(monkeypatch):
    monkeypatch.setattr(ordering, "HELD_ROWS", 64)
    batches = pa.table({"time_s": [3.0, None, np.inf, 1.0] * 100}).to_batches(50)
    times = pa.Table.from_batches(ordering.sorted_by_time(batches))["time_s"].to_pylist()
    assert times == [1] * 100 + [3] * 100 + [None, np.inf] * 100


def test_reading_does_not_import_pandas(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Time;Speed (km/h);RPM\n31.01.2024 10:00:01;1,5;-\n31.01.2024 10:00:00;x;900\n"
    )
    pd.DataFrame({"time_s": [0], "speed_mph": [1], "vehicle": "a"}).to_parquet(tmp_path / "b.parquet")
    script = (
        "import sys; from streamsvc_drivers.registry import open_driver\n"
        "assert all(list(open_driver(path).frames()) for path in sys.argv[1:])\n"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, *tmp_path.iterdir()], check=True)


def test_a_run_gives_a_row_for_each_row_of_the_file_in_its_order(tmp_path):
    rows = lines("Fahrzeug;Zeit [s];v [km/h]", lambda n: f"{'ba'[n // 6]};{n % 6};{'-' if n == 8 else '3,6'}")
    (tmp_path / "two.csv").write_text(rows)
    done = needs.streamsvc("run", tmp_path / "two.csv", "--class", "car-petrol-euro4", "--per-sample", "-")
    result = pd.read_csv(io.StringIO(done.stdout))
    assert ("".join(result.vehicle), result.time_s.tolist()) == ("bbbbbbaaaaaa", [*range(6)] * 2)
    assert result.index[result["mode"] == "invalid"].tolist() == [8]
