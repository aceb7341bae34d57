"""Results in real GeoPandas."""

import re

import geopandas
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from shapely import LineString, Point, box

import streamsvc
from streamsvc.api import results
from tests.streamsvc import village

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

SAMPLES = pa.Table.from_pylist(village.traffic(until_s=60))
UTM_32 = 32632


def frame_of(table, **keywords):
    return geopandas.GeoDataFrame.from_arrow(streamsvc.with_geometry(table, **keywords))


def on_the_villages_plane(frame):
    return frame.to_crs(UTM_32).translate(*village.OFFSET)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return village.write_network(tmp_path_factory.mktemp("village"))


@pytest.mark.parametrize("most_segments", [4, 3])
def test_roads_lie_where_the_network_has_them(network, most_segments, monkeypatch):
    monkeypatch.setattr(results, "MOST_KEPT_SEGMENTS", most_segments)
    windows = streamsvc.windows(SAMPLES, network=network, window_s=20)
    for table in (windows, streamsvc.totals(windows, by="segment")):
        with pytest.warns(
            streamsvc.StreamsvcWarning, match=r"no place on a map; they hold 20.0% of the dist"
        ):
            roads = frame_of(table)
        assert roads.crs.to_epsg() == 4326
        for row, line in zip(roads.itertuples(), on_the_villages_plane(roads), strict=True):
            if row.segment == "unassigned":
                assert line is None
            else:
                assert line.equals_exact(LineString(village.ROADS[row.segment]), 1e-3)
                assert (row.street, row.length_m) == (f"Via {row.segment}", village.LENGTHS_M[row.segment])


def test_a_piece_has_its_own_line_and_length(network):
    drive = {"time_s": range(29), "speed_m_s": 10, "segment": "-123#0", "position_m": range(0, 290, 10)}
    windows = streamsvc.windows(drive, network=network, piece_m=100)
    pieces = frame_of(streamsvc.totals(windows, by=["segment", "from_m"]))
    assert list(pieces.length_m) == [100, 100, 80]
    assert on_the_villages_plane(pieces)[1].equals_exact(LineString([(110, 20), (130, 20), (130, 100)]), 1e-3)


def test_a_grids_cells_are_squares(network):
    tram = SAMPLES.filter(pc.field("segment") == "007")
    cells = frame_of(streamsvc.totals(streamsvc.grid(tram, network=network, cell_m=50), by="x_m"))
    for square, west in zip(on_the_villages_plane(cells), (0, 50), strict=True):
        assert square.hausdorff_distance(box(west, 300, west + 50, 350)) < 1e-3


def test_a_network_without_a_projection_gives_metres_and_no_crs(network, tmp_path):
    (plain := tmp_path / "plain.net.xml").write_text(re.sub("<location.*?/>", "", network.read_text()))
    roads = frame_of(streamsvc.windows(SAMPLES, network=plain)).set_index("segment")
    assert roads.crs is None
    assert roads.geometry["007"] == LineString(village.ROADS["007"])
    cells = frame_of(streamsvc.grid(SAMPLES, network=plain, cell_m=1000))
    assert cells.crs is None
    assert cells.geometry[0].equals(box(0, 0, 1000, 1000))


def test_positions_without_a_network_give_the_cell_around_them():
    cells = frame_of(streamsvc.windows({"time_s": range(3), "speed_m_s": 1, "lat": -33.9, "lon": 151.2}))
    assert cells.crs.to_epsg() == 4326
    assert list(cells.contains(Point(151.2, -33.9))) == [True]


def test_a_data_frame_needs_to_be_told_its_network(network):
    frame = streamsvc.windows(SAMPLES, network=network).to_pandas()
    with pytest.raises(streamsvc.SourceError, match="give network="):
        frame_of(frame)
    roads = frame_of(frame, network=network)
    assert roads.geometry.count() == 4
    assert streamsvc.totals(roads, by="street")["vehicle_s"].to_pylist() == [59] * 5
    with pytest.raises(streamsvc.SourceError, match="no places"):
        frame_of(streamsvc.trips(SAMPLES))
    with pytest.raises(streamsvc.SourceError, match="size of its cells"):
        frame_of(streamsvc.grid(SAMPLES, network=network, cell_m=50).to_pandas(), network=network)
