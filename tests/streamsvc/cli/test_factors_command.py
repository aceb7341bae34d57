import json

import pytest
from typer.testing import CliRunner

from streamsvc.cli import app
from tests import needs
from tests.streamsvc.village import refusal


def factors(words, *more):
    """In this process, which spares each test the imports."""
    done = CliRunner().invoke(app, ["factors", *words.split(), *map(str, more)], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return done


def shown(done):
    header, *rows = (line.split() for line in done.stdout.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.parametrize(
    ("words", "column", "figure"),
    [
        ("speed car-diesel-euro3 --speed 50", "nox_g_km", "0.6812"),
        ("speed car-diesel-euro3 --speed 50 --set 1", "nox_g_km", "0.6825"),
        ("speed car-diesel-euro3 --speed 50 --grade 2 --road urban --occupied", "nox_g_km", "1.064"),
        ("speed car-diesel-euro3 --speed 100 --technology particle-filter", "pm_g_km", "0.003871"),
        ("speed van-petrol-euro2 --speed 50 --load 56", "nox_g_km", "1.571"),
        ("situation car-petrol-euro3-all european", "co2_g_km", "200.4"),
        ("situation car-diesel-euro3 pattern-1 --grade -2 --occupied", "nox_g_km", "0.7259"),
        ("gradient car-diesel-euro3 --road rural --grade -4", "nox_factor", "0.387"),
        ("cold-start car-petrol-euro2 --ambient-c 10 --speed 30 --distance 3 --parked 60", "co_g", "6.383"),
        ("cold-start car-petrol-euro0 --technology catalyst", "co_g", "15.92"),
        # 14.9 + 3 · (0.7 · (4.06 + 3.9) + 0.3 · (3.19 + 1.31))
        ("evaporation car-petrol-euro0 --min-c 10 --max-c 25", "nmvoc_g_day", "35.67"),
        (
            "evaporation car-petrol-euro5 --min-c -5 --max-c 10 --trips 2 --hot 0 --carburettor 100 "
            "--canister small --displacement-l 3",
            "soak_g_day",
            "0.32",
        ),
        ("tunnel --flow 6000 --speed 80 --year 1995 --lorries 0", "pm_g_h_km", "150"),
        (
            "tunnel --flow 100 --speed 20 --mix truck-diesel-euro1=1 --mix truck-diesel-euro0=3",
            "nox_g_h_km",
            "1,050",
        ),
    ],
)
def test_each_model_shows_its_figures(words, column, figure):
    assert [row[column] for row in shown(factors(words))] == [figure]


def test_without_a_name_all_situations_are_listed():
    assert len(shown(factors("situation car-diesel-euro2"))) == 94 + 15


def test_rows_go_to_a_file_and_each_note_is_told_once(tmp_path):
    done = factors("speed car-petrol-euro3-all --speed 50 --speed 130 --speed 140 -o", tmp_path / "rows.json")
    rows = json.loads((tmp_path / "rows.json").read_text())
    assert [row["speed_km_h"] for row in rows] == [50, 130, 140]
    assert rows[0]["co2_g_km"] == pytest.approx(156.61875)
    assert done.stdout == ""
    assert done.stderr == "Note: an average speed outside 7 to 125 km/h was taken at the nearer limit\n"


def test_kinematic_takes_each_vehicle_of_a_file_by_itself(tmp_path):
    samples = [f"{second},{vehicle},100" for second in range(601) for vehicle in "ab"]
    (tmp_path / "trace.csv").write_text("\n".join(["time_s,vehicle,speed_km_h", *samples, "601,a,-50"]))
    done = factors("kinematic", tmp_path / "trace.csv")
    (row,) = shown(done)
    assert (row["distance_km"], row["co2_g_km"], row["co_g_km"]) == ("33.33", "122", "0.1716")
    assert "skipped 1 invalid" in done.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("speed car-petrol-euro6d --speed 50", "the nearest are car-petrol-euro5"),
        ("situation car-petrol-euro3 urbn", "the nearest are urban"),
        ("tunnel --flow 1 --speed 9 --mix car-petrol-euro1", "--mix takes CLASS=SHARE"),
        ("tunnel --flow 1 --speed 9 --mix car-petrol-euro1=1 --mix car-petrol-euro1=2", "twice"),
        ("tunnel --flow 1 --speed 9 --year 2026 --lorries 5", "1995, 1997, 2005, not 2026"),
        ("evaporation car-petrol-euro4 --min-c 20 --max-c 5", "lowest temperature is above its highest"),
        ("kinematic trace.csv --model 3", "is 1 or 2"),
    ],
)
def test_bad_input_names_its_cause(words, cause):
    with pytest.raises(ValueError, match=cause):
        factors(words)


def test_the_command_itself_fails_with_one_line():
    done = needs.streamsvc("factors", "cold-start", "car-petrol-euro3", "--parked", "-5", code=1)
    assert done.stderr == "Error: parking time must be at least 0, not -5\n"


@pytest.mark.parametrize("name", ["polo.json", "DE-2024", "fleet.toml"])
def test_files_and_fleets_are_not_taken(name):
    assert "no vehicle file or fleet" in refusal("factors", "evaporation", name, "--min-c", 5, "--max-c", 20)
    assert "no vehicle file or fleet" in refusal("factors", "speed", name, "--speed", 50)
