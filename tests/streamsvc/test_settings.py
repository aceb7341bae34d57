import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from typer import Typer
from typer.testing import CliRunner

from streamsvc.cli.options import ConfigFlags, SettingFlags, with_groups
from streamsvc.service.config import Config
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options
from streamsvc_models.conditions import setting

ROOT = Path(__file__).parents[2]


def invoked(command, *words):
    app = Typer(rich_markup_mode=None)
    app.command()(with_groups(command))
    return CliRunner().invoke(app, words)


def test_the_manuals_page_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_settings.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run python docs/make_settings.py"


@pytest.mark.parametrize("words", [[], ["run"], ["serve"]])
def test_help_waits_for_no_numerical_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "streamsvc", *words, "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not imported & {"numpy", "pyarrow", "numba"}


def test_one_entry_gives_a_flag_its_help_its_keys_and_its_path(tmp_path, monkeypatch):
    class More(Config):
        wind_m_s: float = setting(1.5, "--wind", "M_S", "Above the roofs.", ge=0)
        weather: Path | None = setting(None, "--weather", "FILE", "By the hour.")

    def serve(flags: ConfigFlags):
        print(More.of(flags).wind_m_s)

    monkeypatch.setattr(ConfigFlags, "holder", More)
    assert invoked(serve, "--wind", "4").output == "4.0\n"
    assert "--wind M_S Above the roofs. Default: 1.5." in " ".join(invoked(serve, "--help").output.split())
    (tmp_path / "a.toml").write_text('wind = 2\nweather = "june.csv"')
    config = More.load(tmp_path / "a.toml", {})
    assert (config.wind_m_s, config.weather) == (2, tmp_path / "june.csv")
    monkeypatch.setenv("STREAMSVC_WIND_M_S", "3")
    assert More.load(tmp_path / "a.toml", {}).wind_m_s == 3


def test_a_flag_is_only_on_the_commands_that_it_names():
    def run(flags: SettingFlags):
        print(flags)

    def serve(flags: ConfigFlags):
        print(Config.of(flags).for_new_run()["separate_sources"])

    assert invoked(run, "--mass-kg", "900").output == "{'mass_kg': 900.0}\n"
    assert invoked(serve, "--separate-sources").output == "True\n"
    assert invoked(serve).output == "False\n"
    assert invoked(run, "--separate-sources").exit_code == invoked(serve, "--mass-kg", "9").exit_code == 2


def test_reading_flags_become_the_drivers_options():
    given = []

    def feed(reading: Options):
        given.append(reading)

    invoked(feed)
    invoked(feed, "--sort", "--dbc", "a.dbc", "--dbc", "b.dbc", "--replication", "2")
    assert given == [Options(), Options(sort=True, dbc_files=(Path("a.dbc"), Path("b.dbc")), replication=2)]


def test_a_class_is_a_path_only_if_there_is_such_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = Settings.of({"class": "mine.json", "network": "a.net.xml"})
    assert settings.with_absolute_paths().network == tmp_path / "a.net.xml"
    assert settings.with_absolute_paths().vehicle_class == "mine.json"
    (tmp_path / "mine.json").touch()
    assert settings.with_absolute_paths().vehicle_class == str(tmp_path / "mine.json")
