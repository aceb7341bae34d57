"""`pm10_g` and `pm25_g` in each output, also of a run that began before there were any."""

import csv

import numpy as np
import pytest
from typer.testing import CliRunner

import streamsvc
from streamsvc.cli import app
from streamsvc.results import pages
from streamsvc_drivers.titles import heading, meaning_of
from tests.release import inputs, interrupted
from tests.release.test_stores import unpack
from tests.running import Served, read_parquet

SIZES = ("pm10", "pm25")
UPGRADE_S = interrupted.ACTS_S[0][1]  # the release stored nothing later


def command(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done


def assert_sums_of_parts(rows, unit="g"):
    assert any(row[f"pm10_{unit}"] for row in rows)
    for size in SIZES:
        parts = [f"{name}_{unit}" for name in ("pm", f"brake_{size}", f"tyre_{size}", f"road_{size}")]
        sums = [sum(row[name] for name in parts) for row in rows]
        assert [row[f"{size}_{unit}"] for row in rows] == pytest.approx(sums, rel=1e-7, abs=1e-10)


def test_windows_samples_and_trips_have_them_and_exhaust_stays_exhaust(tmp_path):
    inputs.write_csv(tmp_path / "trip.csv", inputs.rows(inputs.drive(200)))
    run = ("run", tmp_path / "trip.csv", "--class", "car-diesel-euro3", "--start", "cold", "--ambient-c", 0)
    windows, samples, trips, plain = (tmp_path / f"{name}.parquet" for name in "wstp")
    command(*run, "--extra", "wear", "-o", windows, "--per-sample", samples, "--per-trip", trips)
    command(*run, "-o", plain)
    for path, unit in ((windows, "g"), (samples, "g_s"), (trips, "g")):
        assert_sums_of_parts(read_parquet(path), unit)
    assert [row["pm_g"] for row in read_parquet(windows)] == [row["pm_g"] for row in read_parquet(plain)]

    def compared(*paths):
        return {line.split()[0]: line.split()[1] for line in command("compare", *paths).stdout.splitlines()}

    both, one = compared(windows, windows), compared(windows, plain)
    assert float(both["pm10_g"]) == pytest.approx(read_parquet(trips)[0]["pm10_g"], rel=1e-3)
    assert one["pm_g"] == both["pm_g"]
    assert "pm10_g" not in one


def test_a_total_covers_only_the_classes_that_have_every_part():
    def window(*classes):
        samples = {
            "time_s": np.repeat(np.arange(50), len(classes)),
            "speed_m_s": np.full(50 * len(classes), 10),
            "vehicle": list(classes) * 50,
            "class": list(classes) * 50,
        }
        return streamsvc.windows(samples, extra="wear").to_pylist()[0]

    alone, mixed = window("car-diesel-euro3"), window("car-diesel-euro3", "no-data")
    assert (mixed["pm10_g"], mixed["covered_share"]) == (alone["pm10_g"], 0.5)
    assert window("no-data")["pm10_g"] is None


@pytest.mark.parametrize("title", ["pm10_g_s", "pm25_g_s", "PM10 (g/s)", "PM2.5 [mg/s]", "brake_pm10_g_s"])
def test_no_reader_takes_a_total_for_measured_exhaust(title):
    assert meaning_of(heading("PM (g/s)")).quantity == "pm"
    assert meaning_of(heading(title)) is None


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """The store that release 0.1.0 wrote with `--extra wear`, played to its end."""
    folder = tmp_path_factory.mktemp("store")
    unpack("store", folder / "data")
    with Served(folder, environment=interrupted.PATIENT) as served:
        interrupted.Play(tmp_path_factory.mktemp("play")).third_act(served)
        yield served


def assert_only_later_windows_have_them(rows):
    early = [row for row in rows if row["end_s"] <= UPGRADE_S / 2]
    assert early
    assert all(row["tyre_pm10_g"] is not None and row["pm10_g"] is row["pm25_g"] is None for row in early)
    assert_sums_of_parts([row for row in rows if row["begin_s"] >= 300])


@pytest.mark.parametrize("page_bytes", [1, pages.PAGE_BYTES])
def test_an_older_run_exports_and_compares_in_any_pieces(page_bytes, resumed, tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_BYTES", page_bytes)
    for name in ("rows.parquet", "rows.csv"):
        command("export", "--data", resumed.data, "--run", "fields", "-o", tmp_path / name)
    rows = read_parquet(tmp_path / "rows.parquet")
    assert_only_later_windows_have_them(rows)
    with (tmp_path / "rows.csv").open() as file:
        texts = [row["pm10_g"] for row in csv.DictReader(file)]
    assert [float(text) if text else None for text in texts] == pytest.approx([row["pm10_g"] for row in rows])
    compared = command("compare", "fields", tmp_path / "rows.csv", "--data", resumed.data).stdout
    assert "pm10_g" in compared.split()
    assert "known for only" in compared


def test_the_api_has_no_data_before_the_upgrade(resumed):
    assert_only_later_windows_have_them(resumed.get("windows", run="fields", limit=10_000)["rows"])
    early = {"run": "fields", "end_s": UPGRADE_S / 2}
    assert_sums_of_parts([resumed.get("totals", run="fields", begin_s=300)["totals"]])
    totals = resumed.get("totals", **early)["totals"]
    assert (totals["pm10_g"], totals["covered_share"]["pm10_g"]) == (None, 0)
    assert {row["pm10_g"] for row in resumed.get("windows", **early)["rows"]} == {None}
    for route in ("segments", "history"):
        assert set(resumed.get(route, quantity="pm10_g", **early)["columns"]["pm10_g"]) == {None}


def test_the_status_and_the_metrics_count_from_the_upgrade(resumed):
    totals = resumed.status("fields")["totals"]
    assert 0 < totals["covered_share"]["pm10_g"] < totals["covered_share"]["tyre_pm10_g"]
    grams = resumed.metric("streamsvc_emissions_grams_total", run="fields", pollutant="pm10")
    assert grams == pytest.approx(totals["pm10_g"])
    assert resumed.get("quantities")["quantities"]["pm25_g"]["label"] == "Total PM2.5"
