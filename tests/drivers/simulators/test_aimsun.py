import sqlite3
from contextlib import closing, suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsvc
from streamsvc_drivers.errors import DriverError
from tests.drivers.contract import Case, DriverContract
from tests.drivers.simulators.samples import kinds, read

POINTS = "MIVEHDETAILEDTRAJECTORY"


@pytest.fixture
def tables(traffic):
    rows = traffic.sort_values(["no", "time"])
    points = {
        "did": 900,
        "oid": rows.no,
        "ent": rows.groupby("no").cumcount() + 1,
        "sectionId": rows.link,
        "laneIndex": 1,
        "xCoord": rows.x,
        "yCoord": rows.y,
        "timeSta": rows.time,
        "speed": rows.speed * 3.6,
        "travelledDistance": rows.travelled,
        "acceleration": rows.acceleration,
    }
    vehicles = rows.drop_duplicates("no")
    return {
        POINTS: pd.DataFrame(points),
        "MIVEHTRAJECTORY": pd.DataFrame(
            {"did": 900, "oid": vehicles.no, "sid": np.where(vehicles.kind == 300, 58, 53)}
        ),
        "META_SUB_INFO": pd.DataFrame(
            {"did": 900, "pos": [0, 1, 2], "oid": [0, 53, 58], "oname": [None, "Car", "Autobús"]}
        ),
    }


def database(folder, tables):
    path = folder / "a model #1.sqlite"
    path.unlink(missing_ok=True)
    with closing(sqlite3.connect(path)) as connection:
        for name, rows in tables.items():
            rows.to_sql(name, connection, index=False)
    return path


def exported(folder, tables):
    for name, rows in tables.items():
        rows.to_csv(folder / f"am_{name.lower()}.csv", index=False)
    return folder / f"am_{POINTS.lower()}.csv"


class TestAimsun(DriverContract):
    @pytest.fixture(params=[(database, "aimsun"), (exported, "aimsun-csv")], ids=["database", "csv"])
    def case(self, request, tables, traffic, tmp_path):
        write, name = request.param
        return Case(write(tmp_path, tables), name, samples=len(traffic), top_speed_m_s=traffic.speed.max())


@pytest.mark.parametrize("write", [database, exported])
def test_gives_sumos_samples_and_types(write, tables, traffic, tmp_path):
    samples, driver = read(write(tmp_path, tables))
    expected = traffic.sort_values(["time", "no"])
    ours = samples[["time_s", "vehicle", "segment", "speed_m_s"]].astype(float)
    np.testing.assert_allclose(ours, expected[["time", "no", "link", "speed"]], atol=1e-9)
    assert samples.type.tolist() == expected.kind.map({100: "53", 300: "58"}).tolist()
    assert samples.lane.tolist() == [f"{link}-1" for link in expected.link]
    assert (kinds(driver), driver.notes) == ({"53": "passenger", "58": "bus"}, [])


def test_a_csv_file_may_have_been_through_a_spreadsheet(tmp_path):
    (tmp_path / "points.csv").write_text("OID;Section Id;Time Sta;Speed\n1;5;0,8;36,0\n1;5;1,6;54,0\n;;;\n")
    samples, _ = read(tmp_path / "points.csv")
    np.testing.assert_allclose(samples[["time_s", "speed_m_s"]], [(0.8, 10), (1.6, 15)])


@pytest.mark.filterwarnings("ignore:the default fleet")
def test_result_rows_keep_the_tables_order_and_buses_are_buses(tables, traffic, tmp_path):
    rates, expected = (
        streamsvc.rates(database(tmp_path, tables)).to_pandas(),
        traffic.sort_values(["no", "time"]),
    )
    assert rates.vehicle.astype(int).tolist() == expected.no.tolist()
    assert rates["class"].str.startswith("bus").tolist() == (expected.kind == 300).tolist()


@pytest.mark.parametrize("metres_per_unit", [1, 0.3048])
def test_miles_per_hour_are_told_from_the_distances(metres_per_unit, tables, traffic, tmp_path):
    tables[POINTS]["speed"] /= 1.609344
    tables[POINTS]["travelledDistance"] /= metres_per_unit
    samples, driver = read(database(tmp_path, tables))
    assert samples.speed_m_s.max() == pytest.approx(traffic.speed.max())
    assert "mph" in driver.notes[0]


def test_speed_is_derived_where_the_table_has_none(tables, traffic, tmp_path):
    del tables[POINTS]["speed"]
    assert read(database(tmp_path, tables))[0].speed_m_s.mean() == pytest.approx(
        traffic.speed.mean(), rel=0.02
    )


def test_each_replication_has_its_own_vehicles(tables, traffic, tmp_path):
    tables[POINTS] = pd.concat([tables[POINTS], tables[POINTS][:5].assign(did=901)])
    tables["MIVEHTRAJECTORY"] = pd.concat(
        [tables["MIVEHTRAJECTORY"], pd.DataFrame([{"did": 901, "oid": 1, "sid": 77}])]
    )
    samples, driver = read(path := database(tmp_path, tables))
    assert (len(samples), driver.skipped) == (len(traffic), {"another replication": 5})
    assert "--replication" in driver.notes[0]
    samples, driver = read(path, replication=901)
    assert samples.type.tolist() == ["77"] * 5
    assert any("types 77 is not known" in note for note in driver.notes)


def test_a_vehicle_in_a_junction_stays_with_the_section_that_it_left(tmp_path):
    points = {"oid": [1, 1, 1, 2, 2], "timeSta": range(5), "speed": 36, "sectionId": [5, -1, 6, -1, 7]}
    samples, driver = read(database(tmp_path, {POINTS: pd.DataFrame(points)}))
    assert samples.segment.fillna("").tolist() == ["5", "5", "6", "", "7"]
    assert "km/h, unchecked" in driver.notes[0]
    assert "all vehicles are alike" in driver.notes[1]


def test_a_database_without_trajectories_says_what_to_store(tables, tmp_path):
    del tables[POINTS]
    with pytest.raises(DriverError, match="store the detailed vehicle trajectories"):
        read(database(tmp_path, tables))


COLUMNS = ["did", "sid", "sectionId", "speed", "travelledDistance", "xCoord", "yCoord"]
CELLS = st.one_of(
    st.none(), st.integers(-1, 3), st.floats(), st.text("1.a-", max_size=3), st.binary(max_size=2)
)


@given(st.sets(st.sampled_from(COLUMNS)), st.data())
def test_garbage_gives_samples_or_a_driver_error(tmp_path_factory, columns, data):
    path = tmp_path_factory.mktemp("garbage") / "model.sqlite"
    tables = {
        POINTS: ["oid", "timeSta", *sorted(columns)],
        "MIVEHTRAJECTORY": ["oid", "sid"],
        "META_SUB_INFO": ["oid", "oname"],
    }
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("PRAGMA synchronous = OFF")
        for table, names in tables.items():
            connection.execute(f"CREATE TABLE {table} ({', '.join(names)})")
            rows = data.draw(st.lists(st.tuples(*[CELLS] * len(names)), max_size=4))
            connection.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(names))})", rows)
    with suppress(DriverError):
        samples, _ = read(path)
        assert {"time_s", "speed_m_s", "vehicle"} <= set(samples)
