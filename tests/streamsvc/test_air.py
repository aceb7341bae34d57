"""`streamsvc.air`, against AERMOD and OSPM, and with tables as callers have them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
from numpy.testing import assert_allclose

from streamsvc import air
from tests.needs import shared

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "error::DeprecationWarning"
)

ROAD = {"x1_m": 0, "y1_m": -500, "x2_m": 0, "y2_m": 500, "width_m": 7, "g_s": 0.4}
ROAD |= {"release_height_m": 1.3, "initial_sigma_z_m": 1.2}
HOMES = {"x_m": [20, -20], "y_m": 0}
HOUR = {"wind_speed_m_s": 3, "wind_from_deg": 270, "wind_height_m": 10, "z0_m": 0.3}
HOUR |= {"u_star_m_s": 0.3, "obukhov_length_m": 100}
STREET = {"height_m": 25, "width_m": 23, "distance_to_street_end_m": 100, "bearing_deg": 90}
STREET |= {"mast_wind_m_s": 5, "wind_from_deg": 0, "light_veh_h": 1500, "heavy_veh_h": 50, "speed_km_h": 40}


def reference(name):
    return shared(f"data/air/open/{name}.csv")


class Stream:
    """All that a Polars frame shows of itself."""

    def __init__(self, path):
        self.__arrow_c_stream__ = pyarrow.csv.read_csv(path).__arrow_c_stream__


@pytest.mark.parametrize(
    "read", [str, pd.read_csv, pyarrow.csv.read_csv, Stream, lambda path: pd.read_csv(path).to_dict("list")]
)
def test_open_roads_match_aermod(read):
    found = air.open_road(*(read(reference(name)) for name in ("sources", "receptors", "weather")))
    expected = pyarrow.csv.read_csv(reference("concentrations"))
    assert found.select(["hour", "receptor"]).equals(expected.select(["hour", "receptor"]))
    assert np.mean(np.abs(found["ug_m3"].to_numpy() / expected["ug_m3"].to_numpy() - 1) < 0.05) >= 0.99


def test_ordinary_weather_comes_near_aermod():
    weather = pd.read_csv(reference("weather"), parse_dates=["start_utc"])
    weather = weather.drop(columns=weather.loc[:, "albedo_this_hour":"zi_mechanical_m"].columns)
    found = air.open_road(reference("sources"), reference("receptors"), weather)["ug_m3"].to_numpy()
    ratios = found / pd.read_csv(reference("concentrations")).ug_m3
    assert np.median(np.abs(ratios - 1)) < 0.01
    assert ratios.between(0.5, 2).mean() > 0.95


def test_aermods_example_with_hourly_emissions():
    folder = shared("data/air/aermod_example")
    points = {"x_m": [10, 50, -10, 60], "y_m": [-20, -20, -20, 190]}
    emissions, ug_m3 = pd.read_csv(folder / "emissions_g_s.csv"), 0
    for name, ends in {"A1": {}, "B1": {"y1_m": 200, "x2_m": 120, "y2_m": 200}}.items():
        with pytest.warns(UserWarning, match="UTC-6"):
            per_g_s = air.open_road(ROAD | ends | {"g_s": 1}, points, folder / "met.sfc")["ug_m3"].to_numpy()
        ug_m3 += per_g_s * emissions.g_s[emissions.source == name].to_numpy().repeat(4)
    assert_allclose(ug_m3, np.loadtxt(folder / "conc.pst", comments="*", usecols=2), rtol=0.02)


def test_canyons_match_ospm():
    cases = pd.read_csv(reference("canyon_ospm"))
    found = air.street_canyon(cases.iloc[:, :-2])
    errors = np.abs(found.to_pandas() / cases.iloc[:, -2:] - 1).to_numpy()
    assert np.median(errors) < 0.02
    assert errors.max() < 0.1
    assert air.street_canyon(reference("canyon_ospm")).equals(found)


def test_labels_pass_through_and_a_missing_hour_is_null():
    weather = pd.DataFrame([HOUR, {}, HOUR | {"wind_speed_m_s": 0}], pd.Index([30, 10, 20], name="hour"))
    weather.loc[10, "z0_m"] = 0.3
    with pytest.warns(UserWarning, match="1 of 3 hours") as caught:
        found = air.open_road(ROAD, pd.DataFrame(HOMES | {"id": [7, 3]}), weather).to_pydict()
    assert ["calm" in str(each.message) for each in caught] == [True, False]
    assert (found["hour"], found["receptor"]) == ([30, 30, 10, 10, 20, 20], [7, 3] * 3)
    assert found["ug_m3"][:4] == [*air.open_road(ROAD, HOMES, HOUR)["ug_m3"].to_pylist(), None, None]
    assert found["ug_m3"][4] == pytest.approx(found["ug_m3"][5], rel=1e-4)  # a calm favours no side
    with pytest.warns(UserWarning, match="1 of 1 hours lack"):
        assert air.open_road(ROAD, HOMES, HOUR | {"wind_speed_m_s": None})["ug_m3"].null_count == 2


def test_ids_in_a_file_stay_text(tmp_path):
    (tmp_path / "homes.csv").write_text("id;x_m;y_m\n007;20,5;0\n")
    assert air.open_road(ROAD, tmp_path / "homes.csv", HOUR)["receptor"].to_pylist() == ["007"]


def test_a_canyons_optional_columns():
    def sides(**changes):
        return list(air.street_canyon(STREET | changes).to_pylist()[0].values())

    assert sides(mast_factor=0.8, mast_wind_m_s=2.5) == pytest.approx(sides())
    assert sides(traffic_turbulence_factor=0.5, speed_km_h=160) == pytest.approx(sides())
    uneven = sides(left_height_m=10)
    assert uneven != pytest.approx(sides())
    assert sides(right_height_m=10, bearing_deg=270)[::-1] == pytest.approx(uneven)
    assert sides(mast_wind_m_s=0, wind_from_deg=None, light_veh_h=0, heavy_veh_h=0, speed_km_h=None)[0] > 1
    with pytest.warns(UserWarning, match="2 of 3 rows"):
        found = air.street_canyon(
            pa.Table.from_pylist([STREET, *(STREET | {key: None} for key in ("wind_from_deg", "speed_km_h"))])
        )
    assert found[0].to_pylist() == [sides()[0], None, None]


@pytest.mark.parametrize(
    ("table", "change", "words"),
    [
        (0, {"width_m": [7, -7]}, "sources: row 2 has width_m -7"),
        (0, {"x2_m": [0, np.nan]}, "row 2 has no number for x2_m"),
        (0, {"y2_m": [500, -500]}, "row 2 has an emission, but both its ends"),
        (0, {"g_s": [1, np.inf]}, "row 2 has no number for g_s"),
        (0, {"g_s": [1, 2, 3], "width_m": [7, 7]}, "'width_m' has 2 values where others have 3"),
        (1, {"z_m": [1, -1]}, "receptors: row 2 has z_m -1"),
        (1, {"id": "a"}, "2 receptors are called 'a'"),
        (1, {"y_m": [0, 4.9e6]}, "row 2 is over 50 km"),
        (2, {"wind_speed_m_s": [3, -3]}, "weather: row 2 has wind_speed_m_s -3"),
        (2, {"obukhov_length_m": None}, "needs the time"),
    ],
)
def test_a_bad_value_is_refused_with_its_row(table, change, words):
    tables = [ROAD, HOMES, HOUR]
    tables[table] = tables[table] | change
    with pytest.raises(ValueError, match=words):
        air.open_road(*tables)


@pytest.mark.parametrize("change", [{"height_m": [25, 1.5]}, {"width_m": [9, -9]}, {"light_veh_h": [1, -1]}])
def test_a_bad_canyon_is_refused_with_its_row(change):
    with pytest.raises(ValueError, match=f"row 2 has .*{next(iter(change))}"):
        air.street_canyon(STREET | change)


def test_it_is_imported_on_first_use():
    code = "import sys, streamsvc; assert 'numpy' not in sys.modules; streamsvc.air.open_road"
    subprocess.run([sys.executable, "-c", code], check=True)
