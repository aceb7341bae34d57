"""`totals`, against sums by hand."""

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamsvc
from tests.streamsvc import village

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

ROWS = {
    "segment": ["a", "a", "b", "c"],
    "begin_s": [0, 60, 0, 0],
    "end_s": [60, 120, 60, 60],
    "vehicle_s": [10, 30, 20, 40],
    "nox_g": [1.0, None, None, 4.0],
    "covered_share": [1, 1, 1, 0.5],
    "length_m": [100, 100, 50, 70],
}
SAMPLES = pa.Table.from_pylist(village.traffic())
VEHICLE_S = 3 * 299 + 2 * 99


@pytest.mark.parametrize(
    "form",
    [
        dict,
        pa.table,
        lambda rows: pa.table(rows).to_pandas().set_index("segment"),
        lambda rows: pl.LazyFrame(rows, strict=False).cast({"segment": pl.Categorical}),
        lambda rows: pl.DataFrame(rows, strict=False).fill_null(float("nan")),
    ],
)
def test_no_data_is_not_zero(form):
    assert streamsvc.totals(form(ROWS), by="segment").to_pydict() == {
        "segment": ["a", "b", "c"],
        "vehicle_s": [40, 20, 40],
        "nox_g": [1, None, 4],
        "covered_share": [0.25, 1, 0.5],
    }
    assert streamsvc.totals(form(ROWS)).to_pylist() == [{"vehicle_s": 100, "nox_g": 5, "covered_share": 0.3}]


def test_windows_trips_and_cells_have_one_total(tmp_path):
    network = village.write_network(tmp_path)
    rates = streamsvc.rates(SAMPLES)
    results = [
        streamsvc.windows(SAMPLES, network=network, piece_m=50, by_category=True),
        streamsvc.windows(SAMPLES, window_s=60, every_s=20),
        streamsvc.trips(SAMPLES),
        streamsvc.grid(SAMPLES, network=network, cell_m=40, window_s=30, every_s=10),
    ]
    for result in results:
        (total,) = streamsvc.totals(result).to_pylist()
        assert total["vehicle_s"] == pytest.approx(VEHICLE_S)
        assert total["nox_g"] == pytest.approx(pc.sum(rates["nox_g_s"]).as_py(), rel=1e-5)  # steps of 1 s
        assert total["covered_share"] == pytest.approx(1 - 99 / VEHICLE_S)  # all but the tram
        assert streamsvc.notes(streamsvc.totals(result)) == streamsvc.notes(result)


def test_overlapping_windows_are_added_up_only_where_that_has_one_answer():
    rolling = streamsvc.windows(SAMPLES, window_s=60, every_s=20)
    tram = rolling.filter(pc.field("segment") == "007")
    assert streamsvc.totals(tram)["vehicle_s"].to_pylist() == [99]
    assert streamsvc.totals(streamsvc.totals(rolling, by="segment"))["vehicle_s"].to_pylist() == [VEHICLE_S]
    by_time = streamsvc.totals(tram, by="begin_s").to_pydict()
    assert by_time["begin_s"] == [-40, -20, 0, 20, 40, 60, 80]
    assert by_time["vehicle_s"] == [19, 39, 59, 60, 60, 40, 20]
    assert by_time["data_begin_s"][:4] == [0, 0, 0, 20]

    plain = streamsvc.windows(SAMPLES, window_s=60)
    for unclear in (
        rolling.filter(pc.field("begin_s") >= 20),
        rolling.select(["segment", "vehicle_s", "nox_g"]),
        streamsvc.windows(SAMPLES, window_s=60, every_s=40),
        pa.concat_tables([plain, streamsvc.windows(SAMPLES, window_s=120)]),
    ):
        with pytest.raises(streamsvc.StreamsvcError, match="overlap"):
            streamsvc.totals(unclear)


def test_a_file_of_the_command_is_added_up_with_its_names_intact(tmp_path):
    samples = village.write_samples(tmp_path / "in.csv", village.traffic())
    for name in ("out.csv", "out.parquet"):
        village.command("run", samples, "--every", 30, "-o", tmp_path / name)
        sums = streamsvc.totals(tmp_path / name, by="segment").to_pydict()
        assert sums["segment"] == sorted([*village.ROADS, "nowhere"])
        assert sum(sums["vehicle_s"]) == VEHICLE_S


def test_a_cross_checks_columns_have_their_own_coverage():
    rows = ROWS | {"aggregate_nox_g": [2, 3, None, None], "aggregate_covered_share": [1, 0.5, 0, 0]}
    (total,) = streamsvc.totals(rows).to_pylist()
    assert (total["nox_g"], total["covered_share"]) == (5, 0.3)
    assert (total["aggregate_nox_g"], total["aggregate_covered_share"]) == (5, 0.25)


def test_no_rows_are_no_traffic():
    empty = pa.table(ROWS).slice(0, 0)
    assert streamsvc.totals(empty)["vehicle_s"].to_pylist() == [0]
    assert len(streamsvc.totals(empty, by=["segment", "begin_s"])) == 0


@pytest.mark.parametrize(
    ("table", "by", "message"),
    [
        (ROWS, "category", "compute it with by_category="),
        (ROWS, "nox_g", "none of the table's labels 'segment', 'begin_s'"),
        ({"time_s": [0, 1], "nox_g_s": [1, 1]}, (), "rates do not add up"),
        (ROWS | {"vehicle_s": [1, None, 1, 1]}, (), "vehicle_s has a cell that is empty"),
        (ROWS | {"nox_g": ["1", "x", "1", "1"]}, (), "nox_g has a cell"),
        (ROWS | {"nox_g": [1, 2]}, (), "nox_g"),
        ("absent.parquet", (), "no file"),
    ],
)
def test_what_cannot_be_added_up_is_refused(table, by, message):
    with pytest.raises(streamsvc.StreamsvcError, match=message):
        streamsvc.totals(table, by)
