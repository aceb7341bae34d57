"""`streamsvc air` on two straight streets, from its files to its verdicts."""

import json
import re
import sqlite3
import struct
from contextlib import closing

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

import streamsvc
from streamsvc.analysis.air import assessment, outputs
from streamsvc.analysis.air.assessment import assess
from streamsvc.analysis.air.emissions import hourly_emissions
from streamsvc.analysis.air.report import report_section
from streamsvc.analysis.air.request import AirRequest, prepare
from streamsvc.analysis.air.text import summary
from streamsvc.analysis.compare.sources import file_source
from streamsvc.cli import app, startup
from streamsvc.errors import INPUT_ERRORS
from streamsvc.network.files import read_network
from streamsvc_models.errors import ModelError
from streamsvc_models.user_files import validated
from tests.streamsvc import village

HOURS = pd.date_range("2023-01-01", periods=8760, freq="h")
SCHOOL = "=School <b>"
LINES = {  # 790 m from west to east, and 220 m apart
    "west": ("Main Street", [[11.0, 45.0], [11.005, 45.0]]),
    "east": ("Main Street", [[11.005, 45.0], [11.01, 45.0]]),
    "back": ("Back Lane", [[11.0, 45.002], [11.01, 45.002]]),
}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A year of wind from the south, with a day's gap and ten calms, and a day of steady traffic."""
    folder = tmp_path_factory.mktemp("town")
    features = [
        {
            "type": "Feature",
            "properties": {"id": name, "name": street, "oneway": "yes"},
            "geometry": {"type": "LineString", "coordinates": line},
        }
        for name, (street, line) in LINES.items()
    ]
    (folder / "net.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    times = {"time": HOURS.strftime("%Y-%m-%dT%H:%M+01:00")}
    speeds = np.where(np.arange(8760) // 10 == 50, 0, 3.0)
    weather = {"wind_speed_m_s": speeds, "wind_from_deg": 180, "temperature_c": 10, "cloud_share": 0.5}
    pd.DataFrame(times | weather).drop(range(48, 72)).to_csv(folder / "weather.csv", index=False)
    background = {"no2_ug_m3": 12, "o3_ug_m3": 50, "pm10_ug_m3": 10}
    pd.DataFrame(times | background).to_csv(folder / "background.csv", index=False)
    (folder / "receptors.csv").write_text(
        f"id,lon,lat\n{SCHOOL},11.005,45.0002\nField,11.005,44.998\nLane,11.002,45\n"
    )
    (folder / "canyons.csv").write_text("name,segments,height_m,width_m\nMain Street,east,20,20\n")
    amounts = {
        "vehicle_s": 30e3,
        "distance_km": 300.0,
        "nox_g": 200.0,
        "no2_g": 40.0,
        "pm10_g": 20.0,
        "pm25_g": 9.0,
    }
    rows = [
        {"segment": name, "begin_s": 3600 * hour, "end_s": 3600 * (hour + 1)} | amounts
        for hour in range(24)
        for name in LINES
    ]
    pd.DataFrame(rows).to_csv(folder / "day.csv", index=False)
    return folder


@pytest.fixture
def air(town, tmp_path, monkeypatch):
    monkeypatch.chdir(town)
    monkeypatch.setattr(startup, "prepare_kernels", lambda: None)

    def run(words, rows="day.csv", change=None, output=tmp_path / "out"):
        """What it prints, or its error. `change` makes other rows from those of the day."""
        if change:
            change(pd.read_csv(rows)).to_csv(rows := tmp_path / "rows.csv", index=False)
        given = ["air", rows, "--network", "net.geojson", "--weather", "weather.csv", "-o", output]
        done = CliRunner().invoke(app, [*map(str, given), *words.split()])
        if isinstance(done.exception, INPUT_ERRORS):
            return f"Error: {done.exception}"
        assert done.exception is None, done.output
        return done.stdout

    return run


def table(tmp_path, name):
    return pd.read_csv(tmp_path / "out" / name).replace({f"'{SCHOOL}": SCHOOL})


def test_a_year_from_the_files_to_the_verdicts(air, tmp_path):
    said = air(
        "--repeat --receptors receptors.csv --canyons canyons.csv --background background.csv --grid 400"
    )
    assert "8,760 hours, 2023-01-01 00:00 to 2024-01-01 00:00 (UTC+1): 10 calm, 24 without weather" in said
    assert re.search(
        r"\nMain Street, at its worst \(part \d, south side\): "
        r"NO2 \d\d\.\d µg/m³ does not meet the 2030 limit of 20, if",
        said,
    )
    assert re.search(
        r"\nField: NO2 12\.\d µg/m³ meets the 2030 limit of 20, if every day has this traffic.\n$", said
    )
    for note in (
        "no background of PM2.5",
        "no dust",
        "not judged: Lane",
        "--by-category",
        "every day the traffic",
    ):
        assert note in said

    hourly, means = table(tmp_path, "hourly.csv"), table(tmp_path, "means.csv").set_index("receptor")
    school = hourly[hourly.receptor == SCHOOL]
    assert (school.time.iloc[0], school.begin_s.iloc[0]) == ("2023-01-01 00:00:00", 1_672_527_600)
    assert school.no2_ug_m3.isna().tolist() == (school.weather == "missing").tolist()
    assert hourly.groupby("receptor").no2_ug_m3.mean().to_dict() == pytest.approx(means.no2_ug_m3.to_dict())
    assert (means.pm10_ug_m3 - 10).tolist() == pytest.approx((means.road_nox_ug_m3 / 10).tolist())
    assert means.pm25_ug_m3.isna().all()

    verdicts = (
        table(tmp_path, "verdicts.csv")
        .set_index(["receptor", "standard", "pollutant", "averaging"])
        .sort_index()
    )
    assert verdicts.value_ug_m3[SCHOOL, "eu-now", "no2", "hour"] == pytest.approx(
        school.no2_ug_m3.nlargest(19).min()
    )
    assert set(verdicts.verdict["Lane"]) == {"not assessed"}

    for level, road in (("segment", "west"), ("street", "Main Street")):
        shares = table(tmp_path, f"{level}-shares.csv")
        assert shares.groupby("receptor").no2_ug_m3.sum().to_dict() == pytest.approx(
            means.no2_ug_m3.to_dict()
        )
        own = shares[shares.receptor == "Lane"]
        assert own[level].iloc[1] == road
        assert (own.source.iloc[0], own.no2_ug_m3.iloc[0], own.no2_share.sum()) == pytest.approx(
            ("background", 12, 1)
        )

    with closing(sqlite3.connect(tmp_path / "out/layers.gpkg")) as layers:
        name, point = layers.execute("SELECT receptor, geom FROM receptors").fetchone()
        assert (name, *struct.unpack("<Idd", point[9:])) == pytest.approx((SCHOOL, 1, 11.005, 45.0002))
        assert layers.execute("SELECT count(*) FROM grid").fetchone()[0] == len(table(tmp_path, "grid.csv"))
    report = (tmp_path / "out/report.html").read_text()
    boxes = dict(re.findall(r'class="verdict (good|bad)">(.*?)</div>', report))
    assert ("Field: NO2" in boxes["good"], "Field" in boxes["bad"]) == (True, False)
    assert report.index("Map: ") < report.index("Read with care")
    for words in (">2030 limit: 20<", ">Field</text>", ">Main Street</text>", "the 19th highest day"):
        assert words in report
    assert [each in report for each in ("screening result", "=School &lt;b&gt;", SCHOOL)] == [
        True,
        True,
        False,
    ]


def test_without_a_background_there_is_no_verdict(air, tmp_path):
    said = air(
        "--start 2023-05-01 --receptors receptors.csv",
        change=lambda rows: rows.drop(columns=["pm10_g", "pm25_g"]),
    )
    assert re.search(r"School <b>: the roads add [\d.]+ µg/m³ of NOx. No verdict: no background of NO2", said)
    assert "--extra wear" in said
    assert set(table(tmp_path, "verdicts.csv").verdict) == {"not assessed"}


def test_annual_means_give_no_hourly_totals_and_a_day_no_verdict(air, tmp_path):
    said = air("--start 2023-05-01 --receptors receptors.csv --background NO2=21,pm2.5=8")
    assert "is above the 2030 limit of 20. That is no verdict: 24 hours cannot stand for a year" in said
    hourly = table(tmp_path, "hourly.csv")
    assert [name for name in hourly.columns[4:] if hourly[name].notna().any()] == [
        f"road_{name}_ug_m3" for name in ("nox", "pm10", "pm25")
    ]


def test_an_hour_that_is_held_all_year_gets_no_verdict(air, tmp_path):
    said = air("--repeat --canyons canyons.csv --background no2=12", change=lambda rows: rows[:3])
    assert said.endswith("That is no verdict: 60 min of traffic are held day and night.\n")
    assert "[year]" in said
    assert not {"meets", "does not meet"} & set(table(tmp_path, "verdicts.csv").verdict)


def test_a_studys_hourly_table_needs_no_start(air):
    def dated(rows):
        return rows.assign(time=pd.Timestamp("2023-01-01") + pd.to_timedelta(rows.begin_s, "s"))

    said = air("--grid 500", change=lambda rows: dated(rows[rows.segment != "back"]))
    assert "24 hours, 2023-01-01 00:00 to 2023-01-02 00:00" in said
    assert "2 of the network's 3 segments" in said


def test_emissions_that_are_lost_reach_the_user(air):
    def lose(rows):
        return rows.replace({"west": "unassigned", "east": "elsewhere"}).assign(covered_share=0.9)

    said = air("--repeat --receptors receptors.csv --background no2=12", change=lose)
    for words in (
        "67% of the NOx is unassigned",
        "10% of the vehicle time",
        "no verdict: 67% of the NOx is on no road",
    ):
        assert words in said
    assert "give the one that" in air(
        "--repeat --grid 500", change=lambda rows: rows.assign(segment=rows.segment + "x")
    )


def _with_back(share, **changed):
    """Back Lane keeps this share of the traffic and its NOx, and has these cells."""

    def change(rows):
        is_back = rows.segment == "back"
        rows.loc[is_back, ["vehicle_s", "nox_g"]] *= 2 * share / (1 - share)
        for name, value in changed.items():
            rows.loc[is_back, name] = value
        return rows

    return change


@pytest.mark.parametrize(
    ("change", "withheld", "cause"),
    [
        (_with_back(0.06, segment="x"), "Yard Field", "6% of the NOx is on no road of the network"),
        (_with_back(0.06, nox_g=np.nan), "Yard Field", "up to 6% of the vehicle time has no data for NOx"),
        (_with_back(0.03, segment="x"), "Yard", "the nearest road has no emissions, and 3% of the NOx"),
        (lambda rows: rows[rows.begin_s % 82800 == 0], "Yard Field", "no traffic for 92% of the rows' time"),
    ],
    ids=["unplaced", "unknown", "own street", "peaks"],
)
def test_lacking_emissions_can_break_a_limit_but_not_meet_it(air, tmp_path, change, withheld, cause):
    (tmp_path / "points.csv").write_text("id,lon,lat\nYard,11.005,45.003\nField,11.005,44.998\n")
    said = air(f"--repeat --receptors {tmp_path / 'points.csv'} --background no2=12", change=change)
    rows = table(tmp_path, "verdicts.csv").query("pollutant == 'no2' and averaging == 'year'")
    assert set(rows.verdict[rows.standard == "who-2021"]) == {"does not meet"}
    assert dict(rows[rows.standard == "eu-2030"][["receptor", "verdict"]].values) == {
        name: "below" if name in withheld else "meets" for name in ("Yard", "Field")
    }
    assert re.search(f"\nYard: NO2 .* That is no verdict: .*{cause}", said)
    assert said.index(cause) < said.index("every day the traffic")


def test_the_sentences_miss_no_place_and_no_broken_limit(air, tmp_path):
    (tmp_path / "points.csv").write_text(
        "id,lon,lat,z_m\nDoor,11.00874,44.99992,1.5\nRoof,11.005,44.998,165\n"
    )

    def queue_at_the_door(rows):
        rows.loc[rows.segment == "east", ["from_m", "to_m"]] = 270, 320
        return rows

    words = f"--start 2023-05-01 --receptors {tmp_path / 'points.csv'} --canyons canyons.csv"
    said = air(f"{words} --background no2=12", change=queue_at_the_door)
    assert re.search(r"\nMain Street, at its worst \(Door\): NO2 ([\d.]+) .*\nDoor: NO2 \1", said), said
    assert "\nRoof, 165 m above the ground: NO2" in said
    said = air("--repeat --background no2=41 --grid 900")
    assert re.search(r"\nThe grid: NO2 reaches [\d.]+ µg/m³, and does not meet today's limit of 40", said)


def test_a_rerun_names_what_it_leaves_of_the_last(air, tmp_path):
    assert "not from this run" not in air("--start 2023-05-01 --grid 900 --canyons canyons.csv --export gral")
    said = air("--start 2023-05-01 --canyons canyons.csv --hourly-format parquet")
    report = (tmp_path / "out/report.html").read_text()
    for text in (said, report):
        assert "left in the folder as they were: gral/nox, grid.csv, hourly.csv" in text
    assert (tmp_path / "out/grid.csv").exists()
    assert "Map:" not in report  # of a canyon alone


def test_a_stored_run_brings_its_network_and_equals_its_export(town, tmp_path):
    network = village.write_network(tmp_path)
    data = village.stored(tmp_path, {"today": village.traffic(until_s=150)}, network=network)
    village.command("export", "--run", "today", "--data", data, "--by-category", "-o", tmp_path / "rows.csv")
    words = ["--weather", town / "weather.csv", "--start", "2023-05-01", "--grid", 200]
    village.command("air", "today", "--data", data, *words, "-o", tmp_path / "out")
    village.command("air", tmp_path / "rows.csv", "--network", network, *words, "-o", tmp_path / "file")
    assert table(tmp_path, "grid.csv").road_nox_ug_m3.max() > 0
    pd.testing.assert_frame_equal(table(tmp_path, "grid.csv"), pd.read_csv(tmp_path / "file/grid.csv"))


def test_an_export_needs_no_receptors(air, tmp_path):
    said = air(
        "--start 2023-05-01 --export aermod,gral --export-pollutants nox,pm10",
        change=lambda rows: rows.drop(columns="pm10_g"),
    )
    assert "pm10 is not exported" in said
    written = {path.relative_to(tmp_path / "out").as_posix() for path in (tmp_path / "out").rglob("*.*")}
    assert {"aermod/nox/hourly.emi", "gral/nox/line.dat"} <= written
    assert all("/nox/" in name for name in written)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--repeat", "nothing is asked for"),
        ("--grid 0", "--grid: Input should be greater"),
        ("--export calpuff", "--export: Input should be 'aermod' or 'gral'"),
        ("--grid 500 --utc-offset 60", "--utc-offset: "),
        ("--grid 500 --background no2=18,5", "with a decimal point"),
        ("--grid 500 --start tomorrow", "--start: 'tomorrow' is no date"),
        ("--grid 500 --start 2023-01-03", "no wind in any of the hours with emissions"),
    ],
)
def test_bad_input_names_its_cause(air, tmp_path, words, cause):
    assert re.match(f"Error: .*{re.escape(cause)}", air(words))
    assert not (tmp_path / "out").exists()


def test_an_input_is_not_overwritten(air, town, tmp_path):
    (tmp_path / "grid.csv").write_text((town / "receptors.csv").read_text())
    assert "already an input" in air(f"--repeat --receptors {tmp_path / 'grid.csv'}", output=tmp_path)


def assessed(town, *scales):
    """Three days for each scale of the traffic, from keys as a study's file has them."""
    canyon = {"name": "Main Street", "segments": ["east"], "height_m": 20, "width_m": 20}
    keys = {"weather": "weather.csv", "background": "background.csv", "receptors": "receptors.csv"}
    request = validated(AirRequest, keys | {"canyons": [canyon], "grid_m": 400}, town / "study.toml")
    prepared = prepare(request, read_network(town / "net.geojson"))
    loads = hourly_emissions(file_source(town / "day.csv"), prepared.hours, None, True).loads
    weights = np.full((8760, 24), np.nan)
    weights[100:172] = np.tile(np.eye(24), (3, 1))
    return [assess(prepared, loads, scale * weights) for scale in scales]


def test_groups_of_receptors_give_what_all_at_once_do(town, tmp_path, monkeypatch):
    outputs.write({"": assessed(town, 1)[0]}, tmp_path / "whole")
    monkeypatch.setattr(assessment, "HELD_VALUES", 2 * 72)
    for path in outputs.write({"": assessed(town, 1)[0]}, tmp_path / "parts"):
        if path.suffix == ".csv":
            pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(tmp_path / "whole" / path.name))


def test_variants_stand_side_by_side(town, tmp_path):
    variants = dict(zip(["today", "half"], assessed(town, 1, 0.5), strict=True))
    variants["half"].notes.append("a remark")
    outputs.write(variants, tmp_path / "out")
    nox = table(tmp_path, "means.csv").groupby("variant").road_nox_ug_m3.first()
    assert nox["half"] == pytest.approx(nox["today"] / 2, rel=0.05)
    assert all(
        words in summary(variants) for words in ("half: a remark", "today, Field: NO2", "half, Field: NO2")
    )
    assert all(f"Field, {name}" in report_section(variants) for name in variants)


def test_a_wrong_key_of_an_inline_canyon_gets_one_complaint(town):
    keys = {"weather": "weather.csv", "canyons": [{"name": "a", "segments": ["a"], "height_m": 20}]}
    with pytest.raises(ModelError, match=r"toml: canyons.0.width_m: Field required$"):
        validated(AirRequest, keys, town / "study.toml")


def from_python(town, **changes):
    """With tables for all files."""
    given = {name: pd.read_csv(town / f"{name}.csv") for name in ("receptors", "canyons", "background")}
    given |= {"emissions": pl.scan_csv(town / "day.csv"), "network": town / "net.geojson", "repeat": True}
    given["weather"] = pd.read_csv(town / "weather.csv", index_col="time", parse_dates=True)
    return streamsvc.air.assess(**given | changes)


def test_python_gives_what_the_command_writes(air, town, tmp_path):
    words = "--receptors receptors.csv --canyons canyons.csv --background background.csv --grid 400 --z0 0.3"
    said = air(f"--repeat {words} --hourly-format parquet")
    with pytest.warns(streamsvc.StreamsvcWarning) as caught:
        found = from_python(town, grid_m=400, z0_m=0.3, hourly_format="parquet")
    assert [str(each.message) for each in caught] == found.notes
    assert {each.filename for each in caught} == {__file__}
    assert "compute them with piece_m=20" in repr(found)
    assert repr(found).split("\n\n")[-1] == said.strip().split("\n\n")[-1]

    found.save(tmp_path / "saved")
    for name in ("verdicts", "means", "grid", "segment-shares", "street-shares"):
        assert (tmp_path / f"saved/{name}.csv").read_bytes() == (tmp_path / f"out/{name}.csv").read_bytes()
        own = getattr(found, name.replace("-", "_")).to_pandas().select_dtypes("number")
        np.testing.assert_allclose(own, table(tmp_path, f"{name}.csv")[own.columns], rtol=1e-6)
    hourly = pd.read_parquet(tmp_path / "out/hourly.parquet")
    pd.testing.assert_frame_equal(found.hourly.to_pandas(), hourly, check_dtype=False)
    for name, layer in found.layers.items():
        own = geopandas.GeoDataFrame.from_arrow(layer)
        assert own.geometry.equals(geopandas.read_file(tmp_path / "out/layers.gpkg", layer=name).geometry)
    assert list(found.layers) == ["receptors", "grid"]
    assert "Mean NO2" in found.map()._repr_svg_()
    assert SCHOOL not in found._repr_html_()
    assert "a table of 8,736 rows" in (tmp_path / "saved/report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")
def test_python_takes_dictionaries_and_lists_of_segments(town, tmp_path):
    canyon = {"name": "Back Lane", "segments": ["west", "east"], "height_m": 20, "width_m": 20}
    few = {"weather": pd.read_csv(town / "weather.csv")[:24], "background": {"no2": np.float32(12)}}
    listed, single, framed = (
        from_python(town, canyons=each, receptors=None, export=["gral"], **few)
        for each in ([canyon], canyon, pd.DataFrame([canyon]))
    )
    assert set(listed.means["nearest_segment"].to_pylist()) == {"west", "east"}
    assert framed.means == single.means == listed.means
    with pytest.raises(streamsvc.StreamsvcError, match="the table grid needs grid_m"):
        _ = listed.grid
    listed.save(tmp_path)
    assert list((tmp_path / "gral/nox").iterdir())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"repeat": False}, "0 s with start=, or use repeat=True"),
        ({"network": None}, "emissions does not say where its segments lie; give network="),
        ({"start": "noon"}, "'noon' is no date and time"),
        ({"z0": 1}, "z0: unknown key"),
        ({"weather": None}, "weather: Field required"),
        ({"weather": {"time": ["2023-01-01T00:00Z"]}}, "weather: it needs"),
        ({"background": pd.Series({"no2": 18})}, "background is a series"),
        ({"receptors": 5}, "expected a table"),
    ],
)
def test_python_names_the_keyword_at_fault(changes, cause, town):
    with pytest.raises(streamsvc.StreamsvcError, match=cause):
        from_python(town, **{"background": None} | changes)
