"""Pieces and lanes in the files that have places."""

import json
import math
import xml.etree.ElementTree as ET
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyproj
import pytest

from streamsvc.network.network import Network
from streamsvc.results.lines import piece_lines
from streamsvc.results.totals import summed
from tests.running import read_parquet
from tests.streamsvc import village
from tests.streamsvc.village import OFFSET, command, refusal

TO_DEGREES = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
BENT = "-123#0"  # from (10, 20) to (130, 20), and on to (130, 180)
FINE = ("--piece", 50, "--by-lane", "--by-fuel")


def samples():
    """One car drives the bent road, one stands near its end, and one has no position."""
    cars = {"drives": (10, "lane0", "petrol"), "stands": (0, "=1+1", "diesel"), "vague": (3, "", "petrol")}
    return [
        {
            "time_s": time_s,
            "vehicle": name,
            "speed_m_s": speed_m_s,
            "class": f"car-{fuel}-euro4",
            "segment": BENT,
            "lane": lane,
            "position_m": {"drives": 10 * time_s, "stands": 275}.get(name),
        }
        for time_s in range(29)
        for name, (speed_m_s, lane, fuel) in cars.items()
    ]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("village")
    network, path = village.write_network(folder), village.write_samples(folder / "in.csv", samples())

    def run(name, *options):
        command("run", path, "--network", network, "-o", folder / name, *options)
        return folder / name

    data = village.stored(folder, {"r": samples()}, network=network, piece_m=50, by_lane=True, by_fuel=True)
    return SimpleNamespace(run=run, data=data, samples=path)


@pytest.mark.parametrize(
    ("name", "options"),
    [("out.csv", ("--by-category",)), ("out.geojson", ()), ("out.xml", ()), ("out.csv", ("--grid", 20))],
)
def test_export_writes_the_bytes_that_run_does(name, options, town, tmp_path):
    command("export", "--data", town.data, "--run", "r", "-o", tmp_path / name, *options)
    assert (tmp_path / name).read_bytes() == town.run(name, *FINE, *options).read_bytes()
    command("export", "--data", town.data, "--run", "r", "-o", tmp_path / name, "--by-segment", *options)
    assert (tmp_path / name).read_bytes() == town.run(name, *options).read_bytes()


def test_each_piece_has_its_own_line_and_length(town):
    corners = {
        0: [(10, 20), (60, 20)],
        50: [(60, 20), (110, 20)],
        100: [(110, 20), (130, 20), (130, 50)],
        150: [(130, 50), (130, 100)],
        200: [(130, 100), (130, 150)],
        250: [(130, 150), (130, 180)],
        None: village.ROADS[BENT],
    }
    features = json.loads(town.run("out.geojson", "--piece", 50).read_bytes())["features"]
    assert [feature["properties"]["from_m"] for feature in features] == list(corners)
    for feature, line in zip(features, corners.values(), strict=True):
        degrees = [TO_DEGREES.transform(x - OFFSET[0], y - OFFSET[1]) for x, y in line]
        np.testing.assert_allclose(feature["geometry"]["coordinates"], degrees, rtol=0, atol=1e-7)
        assert feature["properties"]["length_m"] == sum(map(math.dist, line, line[1:]))


def test_a_line_that_is_drawn_at_another_length_is_divided_in_proportion():
    lines = {"none": [], "long": [0, 50, 200], "dot": [7], "last": [300, 310]}
    network = Network.of(
        [{"segment": name, "length_m": 20, "x_m": x_m, "y_m": [1] * len(x_m)} for name, x_m in lines.items()]
    )
    pieces = [
        ("long", 0, 5),
        ("long", 4, 20),
        ("dot", 0, 5),
        ("none", 0, 5),
        ("other", 0, 5),
        ("last", 10, 20),
    ]
    rows = pa.Table.from_pylist([{"segment": name, "from_m": a / 1, "to_m": b / 1} for name, a, b in pieces])
    (first, points_m), line_of_row = piece_lines(network, rows)
    found = [points_m[first[line] : first[line + 1], 0].tolist() for line in line_of_row]
    assert found == [[0, 50], [40, 50, 200], [7, 7], [], [], [305, 310]]


def test_the_grid_keeps_what_stands_in_the_cell_where_it_stands(town):
    cells = read_parquet(town.run("cells.parquet", "--grid", 50, *FINE))
    assert not cells[0].keys() & {"segment", "lane", "from_m", "to_m"}
    assert max(Counter((cell["x_m"], cell["y_m"], cell["fuel"]) for cell in cells).values()) == 1
    (stands,) = (cell for cell in cells if cell["fuel"] == "diesel")
    assert (stands["x_m"] + OFFSET[0], stands["y_m"] + OFFSET[1], stands["vehicle_s"]) == (125, 175, 28)
    (whole,) = read_parquet(town.run("whole.parquet"))
    assert sum(cell["co2_g"] for cell in cells) == pytest.approx(whole["co2_g"], rel=1e-12)


def test_edge_data_has_each_edge_once_with_its_lanes_within(town):
    (whole,) = ET.parse(town.run("whole.xml")).iter("edge")
    (edge,) = ET.parse(town.run("lanes.xml", "--piece", 50, "--by-lane")).iter("edge")
    assert edge.attrib == whole.attrib
    assert {lane.get("id"): lane.get("sampledSeconds") for lane in edge} == {"lane0": "28", "=1+1": "28"}
    intervals = ET.parse(town.run("fuels.xml", "--by-category", *FINE)).iter("interval")
    found = {each.get("id"): [edge.get("sampledSeconds") for edge in each] for each in intervals}
    assert found == {"car/diesel": ["28"], "car/petrol": ["56"]}


def test_a_lane_stays_text_in_a_spreadsheet(town):
    assert '"\'=1+1"' in town.run("out.csv", "--by-lane").read_text()


def test_a_cross_check_does_not_repeat_a_segments_figure_on_its_pieces(town, tmp_path):
    run = ("run", town.samples, "--piece", 50, "--cross-check", "average-speed")
    assert "whole segments" in refusal(*run, "-o", tmp_path / "out.csv")
    assert "Cross-check" in command(*run)


def test_rows_stay_apart_however_many_values_their_labels_have():
    """Seven labels of 1,024 values have 2⁷⁰ combinations, and the first would drop out of 64 bits."""
    numbers = np.arange(2048)
    others = dict.fromkeys(("category", "lane", "from_m", "to_m", "fuel", "stage", "zone"), numbers % 1024)
    table = pa.table({"segment": numbers // 1024, **others, "vehicle_s": numbers + 1.0})
    assert summed(table, table.column_names[:-1]).drop_columns("covered_share") == table
