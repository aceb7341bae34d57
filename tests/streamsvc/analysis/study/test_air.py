"""A study's `[air]`, against the same site under the year's hourly table."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import streamsvc
from streamsvc.analysis.study import air
from streamsvc.analysis.study.year.calendar import Calendar, Schedule
from streamsvc.analysis.study.year.keys import YearTable
from streamsvc.errors import INPUT_ERRORS
from streamsvc.results.air.loads import WAKE
from tests import needs
from tests.streamsvc.analysis.study.studies import SMALL, conduct, planned

YEAR = f"""{SMALL}
sumo = ["--end", "100"]
piece = 50
[routes]
"=Main <b>" = ["B1C1"]
[variants.later]
[variants.moved]
network = "moved.net.xml"
[year]
calendar = 2030
temperatures_c = {[5, 5] + [11] * 10}
simulated_hour = 8
lorry_profile = {{ hours = {[1] * 24}, weekdays = [1, 1, 1, 1, 0, 0, 0] }}
hourly = ["nox_g", "pm10_g"]
"""
AIR = """[air]
weather = "weather.csv"
lat_deg = 48
lon_deg = 11
utc_offset_h = 1
background = { no2 = 15, o3 = 50 }
receptors = [{ name = "School", x_m = 70, y_m = 20 }]
canyons = [{ name = "Main", segments = "=Main <b>", height_m = 20, width_m = 24 }]
"""
EXPORT = 'export = "aermod"\nexport_pollutants = ["nox", "pm10"]\n'
LATER = "[variants.later.air]\nbackground = { no2 = 5, o3 = 50 }\n"
# In local standard time. In 2030, the 28th is a Thursday with lorries, and the 1st a Friday without.
HOURS = pd.date_range("2024-02-28 20:00", "2024-03-01 03:00", freq="h")


def with_weather(town):
    times = (HOURS - pd.Timedelta(hours=1)).strftime("%Y-%m-%dT%H:%MZ")
    weather = {"wind_speed_m_s": 3, "wind_from_deg": 170, "temperature_c": 10, "cloud_share": 0.5}
    pd.DataFrame({"time": times} | weather).to_csv(town / "weather.csv", index=False)
    shutil.copy(town / "town.net.xml", town / "moved.net.xml")
    return town


@pytest.fixture(scope="module")
def done(generated_town, tmp_path_factory):
    """The year was there before the air was asked for."""
    town = with_weather(shutil.copytree(generated_town, tmp_path_factory.mktemp("air") / "town"))
    moving = ("--offset.x", 0, "--offset.y", -10, "--offset.disable-normalization")
    needs.sumo("netconvert", "-s", "town.net.xml", *moving, "-o", "moved.net.xml", cwd=town)
    conduct(town, YEAR)
    return conduct(town, YEAR + AIR + EXPORT + LATER)


@pytest.mark.parametrize("pollutant", ["nox", "pm10"])
def test_the_air_gets_the_years_hourly_table_by_date_and_in_pieces(done, pollutant):
    folder = done.out / "air/aermod/baseline" / pollutant
    sources = pd.read_csv(folder / "sources.csv")
    areas_m2 = np.hypot(sources.x2_m - sources.x1_m, sources.y2_m - sources.y1_m) * sources.width_m
    rates = np.loadtxt(folder / "hourly.emi", usecols=7).reshape(len(HOURS), -1)
    ours_g = pd.DataFrame(3600 * rates.T * areas_m2.to_numpy()[:, None]).groupby(sources.segment).sum()

    table = pd.read_parquet(done.out / "year/hourly-baseline.parquet")
    dates = [time.replace(year=2030, day=min(time.day, 28)) for time in HOURS]
    table = table[table.time.isin(dates)].pivot(index="segment", columns="time", values=f"{pollutant}_g")
    np.testing.assert_allclose(ours_g.reindex(table.index, fill_value=0), table[dates], rtol=1e-5, atol=1e-9)
    assert sources.from_m.notna().all()
    assert sources.query("segment == 'B1C1'").from_m.tolist() == [0, 50, 100]
    assert "takes the traffic of the same date and time in 2030" in done.text


def test_the_wake_follows_each_hours_traffic_at_the_simulated_speeds(done, tmp_path, monkeypatch):
    handed, assess = [], air.assess
    monkeypatch.setattr(air, "assess", lambda *given: handed.append(given) or assess(*given))
    conduct(shutil.copytree(done.out.parent, tmp_path / "town"), YEAR + AIR)
    _, loads, weights, _ = handed[0]
    rows = pd.concat(done.rows(f"baseline/seed-{seed}") for seed in (1, 2)).query("category != 'truck'")
    sums = rows.groupby(["segment", "from_m", rows.category == "bus"])[["distance_km", "vehicle_s"]].sum()
    areas_m2 = np.where(sums.index.get_level_values(-1), 16, 2)
    simulated = (areas_m2 * (1000 * sums.distance_km) ** 2 / sums.vehicle_s).sum() / (2 * 100)
    friday = pd.read_parquet(done.out / "year/hourly-baseline.parquet")
    friday = friday[friday.time == HOURS[-1].replace(year=2030)]
    scale = friday.distance_km.sum() / (rows.distance_km.sum() * 3600 / (2 * 100))
    assert (weights[-1] @ loads.rates[:, :, WAKE]).sum() == pytest.approx(scale * simulated, rel=1e-4)


def test_each_variant_has_its_own_background_and_network(done):
    assert done.simulated == done.evaluated == []
    means = done.table("air/means.csv").set_index(["variant", "receptor"])
    baseline, later, moved = (means.loc[name] for name in ("baseline", "later", "moved"))
    assert list(baseline.index) == [
        "School",
        *(f"Main, part {at}, {side} side" for at in (1, 2) for side in ("north", "south")),
    ]
    assert later.road_nox_ug_m3.equals(baseline.road_nox_ug_m3)
    np.testing.assert_allclose(baseline.no2_ug_m3 - later.no2_ug_m3, 10, rtol=1e-4)
    assert moved.road_nox_ug_m3["School"] < 0.9 * baseline.road_nox_ug_m3["School"]
    np.testing.assert_allclose(moved.road_nox_ug_m3[1:], baseline.road_nox_ug_m3[1:], rtol=1e-3)
    assert "of later are exactly the baseline's" not in done.text
    assert re.match(r"moved, .*: NO2 [\d.]+ µg/m³ .* 2030 limit of 20", done.text.splitlines()[-1])
    for name in ("report.html", "air/report.html"):
        page = (done.out / name).read_text(encoding="utf-8")
        assert "School, later" in page
        assert "no2 = 5, o3 = 50" in page
        assert str(done.out.parent) not in page


def test_only_a_studys_own_air_is_replaced_or_removed(done, tmp_path):
    town = shutil.copytree(done.out.parent, tmp_path / "town")
    (town / "out/air/mine.txt").write_text("mine")
    conduct(town, YEAR)
    assert [path.name for path in (town / "out/air").iterdir()] == ["mine.txt"]
    with pytest.raises(INPUT_ERRORS, match="air is not from a study"):
        planned(town, YEAR + AIR)
    (town / "out/air/mine.txt").unlink()
    (town / "out/air").rmdir()
    with planned(town, YEAR + AIR).claimed():  # and killed while it writes
        (town / "out/air").mkdir()
    planned(town, YEAR + AIR)


FAULTS = [
    (SMALL + AIR, r"air: needs a table \[year\]"),
    (YEAR + LATER, r"variants.later.air: only changes a table \[air\]"),
    (YEAR + AIR + "grid = 10", "air: grid: unknown key; did you mean grid_m?"),
    (YEAR + AIR + "grid_m = true", "air: grid_m: cannot be true"),
    (YEAR + AIR + LATER + "z0_m = 50", "variants.later.air: z0_m: Input should be less"),
    (YEAR + AIR + LATER + "hourly_format = 'csv'", "variants.later.air.hourly_format: belongs in"),
    (YEAR + AIR + LATER + "weather = 'absent.csv'", "variants.later.air: .*absent.csv"),
    (YEAR + AIR.replace("=Main <b>", "Z9"), "air: canyon 'Main': the network has no segment or street 'Z9'"),
    (YEAR + AIR.replace("height_m = 20, ", ""), r"air: canyons.0.height_m: Field required$"),
]


@pytest.mark.parametrize(("text", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_bad_inputs_are_refused_before_anything_runs(town, text, cause):
    with pytest.raises(INPUT_ERRORS, match=f"study.toml: .*{cause}"):
        planned(with_weather(town), text)
    assert not (town / "out").exists()


@pytest.mark.parametrize(
    ("year", "weather", "expected"),
    [
        (2028, "2023-03-01T00", "2028-03-01T00"),
        (2028, "2024-02-29T05", "2028-02-29T05"),
        (2030, "2024-12-31T23", "2030-12-31T23"),
        (2030, "1965-07-04T12", "2030-07-04T12"),
    ],
)
def test_an_hour_keeps_its_date(year, weather, expected):
    calendar = Calendar(YearTable(calendar=year, temperatures_c=[10] * 12), {"": Schedule()})
    (hour,) = air._in_calendar(np.array([weather], "datetime64[h]").astype(np.int64), calendar)
    assert calendar.times[hour] == np.datetime64(expected)


@pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")
def test_python_has_the_year_and_the_air_of_the_files(done):
    found = streamsvc.Study(done.handed, done.out)
    means, written = found.air.means.to_pandas(), done.table("air/means.csv")
    assert means.variant.tolist() == written.variant.tolist()
    np.testing.assert_allclose(means.no2_ug_m3, written.no2_ug_m3, rtol=1e-6)
    np.testing.assert_allclose(found.changes["variant_mean"], done.table("changes.csv").variant_mean)
    assert "Mean NO2, later" in repr(found.air.map(variant="later"))
    assert "Change in NOx" in found._repr_html_()
    assert set(found.air.notes) < set(found.notes)
