"""`run -o` and `export -o`, in every format."""

import json
import math
import xml.etree.ElementTree as ET
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest

from tests.running import read_parquet
from tests.streamsvc import village
from tests.streamsvc.village import LENGTHS_M, OFFSET, ROADS, command, refusal

TO_DEGREES = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
AMOUNTS = ("vehicle_s", "distance_km", "co2_g", "nox_g", "pm_g")


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("village")
    network, samples = (
        village.write_network(folder),
        village.write_samples(folder / "in.csv", village.traffic()),
    )

    def run(name, *options):
        command("run", samples, "--network", network, "-o", folder / name, *options)
        return folder / name

    data = village.stored(folder, {"r": village.traffic()}, network=network)
    return SimpleNamespace(run=run, data=data, samples=samples, rows=read_parquet(run("rows.parquet")))


def total(rows, amount):
    return math.fsum(row[amount] or 0 for row in rows)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            (f"out{extension}", ())
            for extension in (".csv", ".csv.gz", ".json", ".jsonl", ".geojson", ".xml.gz")
        ),
        ("out.xml", ("--by-category",)),
        ("out.csv", ("--window", 120, "--every", 30, "--by-category")),
        ("out.csv", ("--grid", 50, "--by-category")),
        ("out.geojson", ("--grid", 50)),
    ],
)
def test_export_writes_the_bytes_that_run_does(name, options, town, tmp_path):
    command("export", "--data", town.data, "--run", "r", "-o", tmp_path / name, *options)
    assert len((tmp_path / name).read_bytes()) > 500
    assert (tmp_path / name).read_bytes() == town.run(name, *options).read_bytes()


def test_geojson_has_each_row_on_its_line_in_degrees(town):
    collection = json.loads(town.run("out.geojson").read_bytes())
    assert collection["type"] == "FeatureCollection"
    for feature, row in zip(collection["features"], town.rows, strict=True):
        assert feature["properties"].items() >= row.items()
        if row["segment"] == "unassigned":
            assert feature["geometry"] is None
            continue
        line = [TO_DEGREES.transform(x - OFFSET[0], y - OFFSET[1]) for x, y in ROADS[row["segment"]]]
        assert feature["geometry"]["type"] == "LineString"
        np.testing.assert_allclose(feature["geometry"]["coordinates"], line, rtol=0, atol=1e-7)
        assert feature["properties"]["length_m"] == pytest.approx(LENGTHS_M[row["segment"]])


def test_geojson_without_a_network_has_the_cells_around_the_positions(tmp_path):
    samples = [{"time_s": time_s, "speed_m_s": 0, "lat": 57.64911, "lon": 10.40744} for time_s in range(5)]
    command("run", village.write_samples(tmp_path / "in.csv", samples), "-o", tmp_path / "out.geojson")
    (feature,) = json.loads((tmp_path / "out.geojson").read_bytes())["features"]
    ring = np.array(feature["geometry"]["coordinates"][0])
    assert ((ring.min(axis=0) < (10.40744, 57.64911)) & (ring.max(axis=0) > (10.40744, 57.64911))).all()


def plain_shares(line, side_m, count=40_000):
    """The share of a line in each cell, from points along it."""
    x, y = (np.array(line) - OFFSET).T
    along = np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(y))))
    at = (np.arange(count) + 0.5) / count * along[-1]
    centres = ((np.interp(at, along, values) // side_m + 0.5) * side_m for values in (x, y))
    return {cell: points / count for cell, points in Counter(zip(*centres, strict=True)).items()}


@pytest.mark.parametrize("side_m", [7.5, 50, 100, 5000])
def test_the_grid_conserves_mass_and_shares_it_by_length(side_m, town):
    cells = read_parquet(town.run("grid.parquet", "--grid", side_m))
    for begin_s in range(0, 300, 60):
        ours, rows = ([row for row in table if row["begin_s"] == begin_s] for table in (cells, town.rows))
        for amount in AMOUNTS:
            assert total(ours, amount) == pytest.approx(total(rows, amount), rel=1e-12)

    shares = {name: plain_shares(line, side_m) for name, line in ROADS.items()} | {
        "unassigned": {(None, None): 1}
    }
    expected, found = Counter(), Counter()
    for row in town.rows:
        expected.update({cell: share * row["vehicle_s"] for cell, share in shares[row["segment"]].items()})
    for cell in cells:
        found[cell["x_m"], cell["y_m"]] += cell["vehicle_s"]
    assert all(found[cell] == pytest.approx(expected[cell], abs=0.02) for cell in {*found, *expected})


def test_a_cell_says_what_it_lacks_and_where_it_is(town):
    fine = read_parquet(town.run("grid.parquet", "--grid", 100))
    tram = next(cell for cell in fine if (cell["x_m"] + OFFSET[0], cell["y_m"] + OFFSET[1]) == (50, 350))
    assert (tram["vehicle_s"], tram["co2_g"]) == (59, None)
    assert (tram["lon"], tram["lat"]) == pytest.approx(
        TO_DEGREES.transform(tram["x_m"], tram["y_m"]), abs=1e-7
    )
    assert read_parquet(town.run("grid.parquet", "--grid", 5000))[0]["covered_share"] == pytest.approx(3 / 4)


def test_the_grids_squares_run_anticlockwise_around_their_centres(town):
    feature = json.loads(town.run("grid.geojson", "--grid", 100).read_bytes())["features"][0]
    x_m, y_m = feature["properties"]["x_m"], feature["properties"]["y_m"]
    corners = [(-50, -50), (50, -50), (50, 50), (-50, 50), (-50, -50)]
    ring = [TO_DEGREES.transform(x_m + east, y_m + north) for east, north in corners]
    np.testing.assert_allclose(feature["geometry"]["coordinates"], [ring], rtol=0, atol=1e-7)


def test_a_cross_checks_share_stays_a_share_on_the_grid(town):
    cells = read_parquet(town.run("grid.parquet", "--grid", 50, "--cross-check", "average-speed"))
    assert max(cell["aggregate_covered_share"] for cell in cells) == pytest.approx(1)
    rows = read_parquet(town.run("checked.parquet", "--cross-check", "average-speed"))
    assert total(cells, "aggregate_co2_g") == pytest.approx(total(rows, "aggregate_co2_g"))


def test_edge_data_keeps_ids_and_leaves_out_what_is_missing(town):
    path = town.run("out.xml")
    edges = {edge.get("id"): edge for edge in ET.parse(path).find("interval")}
    assert set(edges) == set(ROADS)
    assert set(edges["007"].attrib) == {"id", "sampledSeconds", "traveltime"}
    assert '<!-- unassigned sampledSeconds="59" ' in path.read_text()


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.txt", (), "use one of .csv, .csv.gz, .parquet, .arrow, .json, .jsonl, .geojson"),
        ("out.geojson", (), "GeoJSON needs places"),
        ("out.xml", (), "no sample lies on one"),
        ("out.csv", ("--grid", 50), "needs the lines of a network"),
        ("out.xml", ("--grid", 50), "not a grid"),
        *(("out.csv", ("--grid", side), "side of a cell in metres") for side in (0, -5, "nan", "inf")),
    ],
)
def test_what_cannot_be_written_is_refused_and_leaves_no_file(name, options, cause, tmp_path):
    samples = village.write_samples(tmp_path / "in.csv", [{"time_s": n, "speed_m_s": 5} for n in range(9)])
    assert cause in refusal("run", samples, "-o", tmp_path / name, *options)
    assert list(tmp_path.iterdir()) == [samples]


def test_trips_add_up_to_the_windows(town, tmp_path):
    command("run", town.samples, "--per-trip", tmp_path / "trips.parquet")
    trips = read_parquet(tmp_path / "trips.parquet")
    assert [(trip["vehicle"], trip["category"], trip["end_s"]) for trip in trips] == [
        ("bus", "bus", 299), ("car", "car", 299), ("lost", "car", 99),
        ("tram", "other", 99), ("van", "van", 299),
    ]  # fmt: skip
    assert trips[3]["co2_g"] is None
    for amount in AMOUNTS:
        assert total(trips, amount) == pytest.approx(total(town.rows, amount), rel=1e-12)
