"""`streamsvc run` on large files, as a whole process, beside SUMO's tools. Name cases to run only those."""

import os
import re
import subprocess
import sys
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sumolib
from pyarrow import parquet

from benchmarks.city import City
from benchmarks.measuring import paired, quietly, run_cases, spread, timed
from benchmarks.offline import FOLDER, NETWORK, PEER_CLASS, bologna
from streamsvc_drivers.registry import open_driver
from tests import needs

VEHICLES, SEGMENTS, SECONDS = 30_000, 5000, 1000
ROWS = VEHICLES * SECONDS
GROUP_S = 35  # about a million rows, which is the row group that Arrow and pandas write
CYCLE_ROWS = 500_000


def run_s(path, rows, *options):
    command = (*needs.STREAMSVC, "run", path, *options, "-o", FOLDER / "windows.parquet")
    said = []
    duration_s = timed(lambda: said.append(subprocess.check_output(list(map(str, command)), text=True)), 1)
    assert f"{rows:,} samples" in said[0], said[0]
    assert pc.sum(parquet.read_table(FOLDER / "windows.parquet")["co2_g"]).as_py() > 0
    return duration_s


@cache
def cycle_file():
    city = City(1, 1)
    speeds_m_s = np.resize([city.step()["speed_m_s"][0].as_py() for _ in range(5000)], CYCLE_ROWS)
    columns = [np.arange(CYCLE_ROWS), speeds_m_s, np.diff(speeds_m_s, prepend=speeds_m_s[0])]
    np.savetxt(path := FOLDER / "one_drive.csv", np.column_stack(columns), "%g", ";")
    return path


def driving_cycle_ns():
    """A row's share of the whole process."""
    arguments = ("-t", cycle_file(), "-e", PEER_CLASS, "-o", "rates.csv")
    duration_s = timed(lambda: needs.sumo("emissionsDrivingCycle", *arguments, cwd=FOLDER), 1)
    assert (FOLDER / "rates.csv").read_bytes().count(b"\n") >= CYCLE_ROWS
    return duration_s * 1e9 / CYCLE_ROWS


def few_columns(table):
    """Its texts are categories, as a data frame has them."""
    texts = {"vehicle": table["vehicle"], "segment": pc.utf8_slice_codeunits(table["lane"], 0, -2)}
    coded = {name: column.combine_chunks().dictionary_encode() for name, column in texts.items()}
    return pa.table({"time_s": table["time_s"], "speed_m_s": table["speed_m_s"]} | coded)


def like_fcd(table):
    """Its texts are plain strings. Segments lie side by side in a square."""
    lanes = table["lane"].combine_chunks().dictionary_encode()
    numbers = np.array([int(re.search(r"\d+", lane)[0]) for lane in lanes.dictionary.to_pylist()])
    row, column = np.divmod(numbers[lanes.indices.to_numpy()], 70)
    speeds_m_s = table["speed_m_s"].to_numpy()
    more = {
        "x_m": (200 * column + table["position_m"].to_numpy()).round(2),
        "y_m": 200.0 * row,
        "heading_deg": np.full(len(table), 90.0),
        "grade_pct": (row % 5 - 2) * 0.5,
        "accel_m_s2": np.diff(speeds_m_s.reshape(-1, VEHICLES), axis=0, prepend=np.nan).ravel().round(2),
    }
    for name, values in more.items():
        table = table.append_column(name, pa.array(values, from_pandas=True))
    return table


def write_city(path, shaped, seconds=SECONDS):
    city = City(VEHICLES, SEGMENTS, trip_s=600)
    sizes = (min(GROUP_S, seconds - start) for start in range(0, seconds, GROUP_S))
    groups = (shaped(pa.Table.from_batches([city.step() for _ in range(size)])) for size in sizes)
    first = next(groups)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first, len(first))
        for group in groups:
            writer.write_table(group, len(group))
    return path


def against_driving_cycle(shaped):
    path = write_city(FOLDER / "city.parquet", shaped)
    run_s(path, ROWS)  # compiles the kernels if need be
    ours, peers, ratios = paired(lambda: run_s(path, ROWS) * 1e9 / ROWS, driving_cycle_ns)
    yield f"{spread(ours, '.0f')} ns a row, emissionsDrivingCycle {spread(peers, '.0f')}"
    yield f"{spread(ratios)} times"


def parquet_coded():
    return against_driving_cycle(few_columns)


def parquet_plain():
    return against_driving_cycle(like_fcd)


@cache
def bologna_fcd(*options):
    """The file, and its count of rows."""
    path = FOLDER / f"fcd{len(options)}.xml"
    needs.sumo("sumo", "-c", "run.sumocfg", "--fcd-output", path, *options, cwd=bologna())
    with path.open("rb") as file:
        return path, sum(b"<vehicle " in line for line in file)


def fcd_xml():
    path, rows = bologna_fcd()

    def parse():
        attributes = ["id", "type", "speed", "pos", "lane"]
        assert sum(1 for _ in sumolib.xml.parse_fast(str(path), "vehicle", attributes)) == rows

    run = partial(run_s, path, rows, "--network", bologna() / NETWORK)
    run()  # compiles the kernels if need be
    ours, peers, ratios = paired(run, partial(timed, parse, 1))
    yield f"{rows:,} rows to windows in {spread(ours, '.2f')} s, parse_fast only parsing {spread(peers)}"
    yield f"{spread(ratios)} times"


def costs_s(work, *arguments):
    """By the clock and of processor time, with child processes. Each is the median of three runs."""
    costs = []
    for _ in range(3):
        before = os.times()
        costs.append((timed(partial(work, *arguments), 1), sum(os.times()[:4]) - sum(before[:4])))
    return np.median(costs, axis=0)


def read(path):
    driver = open_driver(str(path))
    driver.takes_codes = True
    return sum(map(len, driver.frames()))


def profile(name, large, small, *options):
    """A small file of the same kind shows what any run costs: imports, kernels, classes and the network."""

    def run(path):
        quietly(*needs.STREAMSVC, "run", path, *options, "-o", FOLDER / "windows.parquet")

    whole_s, fixed_s, reading_s = costs_s(run, large), costs_s(run, small), costs_s(read, large)
    yield f"{name}: {whole_s[0]:.2f} s, with {whole_s[1]:.2f} s of processor time"
    yield f"{name}: a small file takes {fixed_s[0]:.2f} s, with {fixed_s[1]:.2f} s"
    yield f"{name}: reading alone takes {reading_s[0]:.2f} s, with {reading_s[1]:.2f} s"


def parquet_profile():
    for shaped in (few_columns, like_fcd):
        large, small = write_city(FOLDER / "city.parquet", shaped), FOLDER / "small.parquet"
        yield from profile(shaped.__name__, large, write_city(small, shaped, 2))


def fcd_profile():
    (large, _), (small, _) = bologna_fcd(), bologna_fcd("--end", 120)
    return profile("Bologna", large, small, "--network", bologna() / NETWORK)


if __name__ == "__main__":
    run_cases([parquet_coded, parquet_plain, fcd_xml, parquet_profile, fcd_profile], sys.argv[1:])
