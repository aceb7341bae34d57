"""`streamsvc.compare` and `streamsvc.study`, against what the commands write."""

import runpy
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamsvc
from streamsvc.cli import startup
from tests.streamsvc import village
from tests.streamsvc.village import MARKUP, command

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

FILES = ("changes.csv", "totals.csv", "zones.csv", "routes.csv")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("comparisons")


@pytest.fixture(scope="module")
def network(folder):
    return village.write_network(folder)


@pytest.fixture(scope="module")
def seeds(folder, network):
    """Each side's tables, which are also saved as `today-0.parquet` and so on."""
    found = {}
    for name, bus in (("today", "bus-diesel-euro5"), ("plan", "bus-electric")):
        samples = (pd.DataFrame(village.traffic(speed_m_s, 180, bus)) for speed_m_s in (9, 10, 11))
        found[name] = [streamsvc.windows(each, network=network) for each in samples]
        for seed, table in enumerate(found[name]):
            parquet.write_table(table, folder / f"{name}-{seed}.parquet")
    return found


def whole(found, quantity="nox_g"):
    return found.changes.to_pandas().set_index(["segment", "quantity"]).loc["", quantity]


def test_tables_give_what_the_command_writes(seeds, folder, network, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    names = "today-*.parquet", "plan-*.parquet"
    said = command("compare", *names, "--network", network, "--begin", 60, "-o", tmp_path / "command")
    with pytest.warns(streamsvc.StreamsvcWarning) as caught:
        found = streamsvc.compare(*seeds.values(), names=names, begin_s=60)
    assert [(str(each.message), each.filename) for each in caught] == [
        (each, __file__) for each in found.notes
    ]
    assert f"{found}\n" == said
    found.save(tmp_path / "python")
    for name in FILES:
        assert (tmp_path / "python" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()

    means = [
        np.mean([each.to_pandas().query("begin_s >= 60").nox_g.sum() for each in side])
        for side in seeds.values()
    ]
    assert whole(found).change_pct == pytest.approx(100 * (means[1] / means[0] - 1))
    np.testing.assert_allclose(found.totals["high"], pd.read_csv(tmp_path / "command/totals.csv").high)
    assert list(found.layers) == [f"emissions {names[0]}", f"emissions {names[1]}", f"changes {names[1]}"]
    for name, layer in found.layers.items():
        own = geopandas.GeoDataFrame.from_arrow(layer)
        written = geopandas.read_file(tmp_path / "command/layers.gpkg", layer=name)
        assert (own.crs, own.to_wkt().geometry.tolist()) == (written.crs, written.to_wkt().geometry.tolist())


def test_every_kind_of_side_gives_the_same(seeds, folder, network):
    expected = streamsvc.compare(*seeds.values())
    first, second, _ = seeds["today"]
    lazy = pl.from_arrow(second).lazy().with_columns(pl.col("segment").cast(pl.Categorical))
    mixed = first.to_pandas().set_index(["segment", "begin_s"]), lazy, folder / "today-2.parquet"
    found = streamsvc.compare(mixed, str(folder / "plan-*.parquet"), names=("baseline", "scenario"))
    pd.testing.assert_frame_equal(found.changes.to_pandas(), expected.changes.to_pandas())
    assert found.trust == {}
    unplaced = [streamsvc.trust(each)["unplaced"]["distance"] for each in seeds["today"]]
    assert expected.trust["baseline"]["unplaced"]["distance"] == max(unplaced) > 0
    with pytest.raises(streamsvc.StreamsvcError, match="no map of nox_g"):
        found.map()


@pytest.mark.parametrize("is_file", [False, True])
def test_the_categories_of_polars_are_text(is_file, tmp_path):
    samples = pl.DataFrame({"time_s": [0, 1, 2], "speed_m_s": 10, "segment": ["a", "a", "b"]})
    samples = samples.with_columns(pl.col("segment").cast(pl.Categorical))
    samples.write_ipc(tmp_path / "samples.arrow")
    rows = streamsvc.windows(tmp_path / "samples.arrow" if is_file else samples)
    assert rows["segment"].to_pylist() == ["a", "b"]


def test_stored_runs_give_what_the_command_prints(network, tmp_path):
    runs = {"today": village.traffic(until_s=120), "plan": village.traffic(7, 120)}
    data = village.stored(tmp_path, runs, network=network)
    found = streamsvc.compare("today", "plan", store=streamsvc.open_store(data), segments="Via -123*")
    assert f"{found}\n" == command("compare", "today", "plan", "--data", data, "--segment", "Via -123*")
    assert list(found.trust) == ["today", "plan"]


def test_tables_tell_that_their_settings_differ(seeds, network):
    other = streamsvc.windows(pd.DataFrame(village.traffic(9, 180)), network=network, driver="sporty")
    with pytest.warns(streamsvc.StreamsvcWarning, match=r"differ in driver= \(sporty against normal\)"):
        streamsvc.compare(seeds["today"][0], other)


def test_a_notebook_shows_the_map_and_names_stay_text(seeds):
    found = streamsvc.compare(*seeds.values(), names=(MARKUP, "plan"))
    shown = found._repr_html_()
    assert "Change in NOx: plan against" in shown
    assert MARKUP not in shown
    assert "CO₂ in &lt;img" in found.map("co2_g", variant=MARKUP)._repr_svg_()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda a, b: streamsvc.compare(a, b[:2]), "the baseline has 3 runs and the scenario 2"),
        (lambda a, b: streamsvc.compare([], []), "baseline is an empty list"),
        (lambda a, b: streamsvc.compare(a, b, begin_s=5), "begin_s= must be a multiple of 60 s"),
        (lambda a, b: streamsvc.compare(a, b, begin_s="60"), "begin_s and end_s are seconds"),
        (lambda a, b: streamsvc.compare(a, b, names="ab"), "names takes two"),
        (lambda a, b: streamsvc.compare(a, b, quantities="nox"), "nox is not in both"),
        (lambda a, b: streamsvc.compare(a, b).map("nox"), "no quantity 'nox'; there are"),
        (lambda a, b: streamsvc.compare(a[0].to_pylist(), b[0].to_pylist()), "is a single row"),
        (lambda a, b: streamsvc.compare(a[0].drop_columns("end_s"), b[0]), "baseline has no column end_s"),
        (lambda a, b: streamsvc.compare(a[0], pa.concat_tables([b[0]] * 2)), "copies of others"),
        (lambda a, b: streamsvc.compare(a[0], None), "expected a table"),
        (lambda a, b: streamsvc.compare("monday", "tuesday"), "neither a file nor a run"),
    ],
)
def test_bad_input_is_named(call, cause, seeds):
    with pytest.raises(streamsvc.StreamsvcError, match=cause):
        call(*seeds.values())


def test_saving_spares_the_inputs(seeds, folder):
    found = streamsvc.compare(folder / "today-0.parquet", seeds["plan"][0])
    with pytest.raises(streamsvc.StreamsvcError, match="already an input"):
        found.save(folder / "today-0.parquet")


SCRIPT = """
from pathlib import Path
import numpy, streamsvc

with open("started", "a") as file:
    file.write("once")
heavy = streamsvc.vehicles.load("car-diesel-euro5").replace(mass_kg=2500)
plan = {
    "trajectories": (Path("9.csv"), "10.csv"), "network": Path("village.net.xml"), "title": None,
    "fleet": {"default": "bus-electric"}, "routes": {"high": ["-123#0"]},
    "variants": {"heavy": {"ambient_c": numpy.int64(-5), "vehicle_class": heavy}},
}
lines = []
found = streamsvc.study(plan, "out", workers=1, progress=lines.append)
"""
STUDY = """
trajectories = ["9.csv", "10.csv"]
network = "village.net.xml"
fleet = "fleet.toml"
routes.high = ["-123#0"]
variants.heavy = { ambient_c = -5, class = "vehicle.json" }
"""


def test_a_script_without_a_guard_runs_a_study_that_the_command_resumes(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(startup, "prepare_kernels", lambda: None)
    village.write_network(tmp_path)
    for speed_m_s in (9, 10):
        village.write_samples(Path(f"{speed_m_s}.csv"), village.traffic(speed_m_s, 180))
    Path("script.py").write_text(SCRIPT)
    main, names = sys.modules["__main__"], runpy.run_path("script.py", run_name="__main__")
    found, lines = names["found"], names["lines"]
    assert (Path("started").read_text(), sys.modules["__main__"]) == ("once", main)
    assert capfd.readouterr() == ("", "")
    assert lines[0] == "To do: 2 of 2 runs of the traffic, and 4 of 4 of the emissions."
    assert lines[-1].startswith("Emissions 4 of 4: ")
    assert "streamsvc.study({" in Path("out/report.html").read_text(encoding="utf-8")

    sums = [pd.read_parquet(found.folder / each).nox_g.sum() for each in found.runs["rows"].to_pylist()]
    assert whole(found).change_pct == pytest.approx(100 * (sum(sums[2:]) / sum(sums[:2]) - 1))
    assert whole(found).change_pct != 0
    assert set(found.routes["route"].to_pylist()) == {"high"}
    assert (list(found.trust), found.air) == (["baseline", "heavy"], None)

    found.save("saved")
    Path("fleet.toml").write_text('default = "bus-electric"')
    names["heavy"].save("vehicle.json")
    Path("study.toml").write_text(STUDY)
    said = command("study", "study.toml", "-o", "out", "--workers", 1)
    assert said.split("\n\n")[0] == str(found).split("\n\n")[0]
    for name in FILES:
        assert Path("saved", name).read_bytes() == Path("out", name).read_bytes()
    streamsvc.study("study.toml", "out", progress=lines.append)
    assert lines[-1] == "To do: 0 of 2 runs of the traffic, and 0 of 4 of the emissions."


@pytest.mark.parametrize(
    ("plan", "keywords", "cause"),
    [
        ({"seed": 3}, {}, "study: seed: unknown key; did you mean seeds"),
        ({"variants": {"a": {"fleet": {"default": "cart"}}}}, {}, "cart"),
        ({}, {}, "study: scenario: is missing"),
        ("absent.toml", {}, "cannot read absent.toml"),
        (None, {}, "a file or a dictionary"),
        ({}, {"workers": 0}, "workers must be"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_written(plan, keywords, cause, tmp_path):
    with pytest.raises(streamsvc.StreamsvcError, match=cause):
        streamsvc.study(plan, tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()
