import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import csv, parquet

import streamsvc
from streamsvc import StreamsvcError, StreamsvcWarning, testbench
from streamsvc.api.bench.chassis import BagKeywords
from streamsvc.api.bench.engine import EngineKeywords
from streamsvc.api.bench.inputs import LogKeywords
from streamsvc.api.bench.road import RdeKeywords
from streamsvc.lab.bench.chassis import BagTest
from streamsvc.lab.bench.chassis_file import PhasedTest
from streamsvc.lab.bench.engine.files import EngineTest
from streamsvc_models.regulations.rde.declared import Declared
from tests.streamsvc.village import command

SHORT = {"time_s": range(4), "speed_km_h": [35, 37, 35, 37], "co2_g_s": [1, 2, 1, 2]}


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for kind in ("pems", "engine", "chassis"):
        testbench.example(kind, folder / kind)
    return folder


@pytest.fixture(autouse=True)
def _beside_the_examples(examples, monkeypatch):
    monkeypatch.chdir(examples)


def frame(path):
    return csv.read_csv(path).to_pandas()  # the reader of older pandas is off in the last digit


def toml(path):
    return tomllib.loads(Path(path).read_text())


def by_the_command(words):
    command("testbench", *words.split(), "-o", "theirs.json")
    return json.loads(Path("theirs.json").read_text())


def test_the_keywords_are_the_keys_of_the_files():
    assert RdeKeywords.__optional_keys__ - LogKeywords.__optional_keys__ == Declared.model_fields.keys()
    assert EngineKeywords.__optional_keys__ == EngineTest.model_fields.keys()
    assert BagKeywords.__optional_keys__ == {*BagTest.model_fields, *PhasedTest.model_fields}


def test_a_path_gives_the_commands_text_and_files():
    said = command("testbench", "bags", "chassis/bags.toml", "-o", "theirs.json")
    result = testbench.bags("chassis/bags.toml")
    result.save("ours.json")
    assert f"{result!r}\n" == said
    for ending in ("json", "html"):
        assert Path(f"ours.{ending}").read_text() == Path(f"theirs.{ending}").read_text()
    with pytest.raises(StreamsvcError, match="already an input"):
        result.save("chassis/bags.toml")


def test_figures_and_checks_are_those_of_a_hand_calculation():
    result = testbench.trip(SHORT)
    figures = dict(zip(*result.figures.to_pydict().values(), strict=True))
    assert (figures["co2_g"], figures["urban.distance_km"]) == pytest.approx((6, 0.04))
    assert figures["rural.co2_g_km"] is None
    covered = {"name": "time covered by speed", "value": 100, "unit": "%", "low": 90, "high": None}
    assert result.checks.to_pylist()[0] == covered | {"exclusive": False, "binding": True, "passed": True}
    assert "With testbench.rde all" in result.notes[-1]


@pytest.mark.parametrize("read", [frame, pl.read_csv, csv.read_csv, lambda path: frame(path).to_dict("list")])
def test_a_faulty_table_is_screened_as_its_file_is(read):
    log = frame("pems/log.csv")[:300].copy()
    log.loc[40:44, "nox_ppm"] = -9999
    log.loc[100:220, "co_ppm"] = 123.4
    log.loc[250] = np.nan
    log.loc[260, "time_s"] = log.loc[259, "time_s"]
    log.to_csv("faulty.csv", index=False)
    theirs = by_the_command("trip faulty.csv --fuel petrol")
    with pytest.warns(StreamsvcWarning, match="counts as missing"):
        result = testbench.trip(read("faulty.csv"), fuel="petrol")
    assert result.to_dict() == theirs
    assert not result.passed
    assert sum("counts as missing" in note for note in result.notes) >= 2


def test_rde_takes_its_declarations_as_keywords_before_the_files():
    declared, log = toml("pems/rde.toml")["rde"], frame("pems/rde.csv").set_index("time_s")
    theirs = by_the_command("trip pems/rde.csv --bench pems/rde.toml --rde")
    assert testbench.rde(log, fuel="petrol", **declared).to_dict() == theirs
    too_long = testbench.rde(log, bench="pems/rde.toml", reference_km=60)
    assert too_long.to_dict()["rde"]["declared"] == theirs["rde"]["declared"] | {"reference_km": 60}
    assert (too_long.verdict, len(too_long.reasons)) == ("invalid", 1)


def test_an_engine_test_wholly_in_memory_is_that_of_its_files():
    test = toml("engine/test.toml") | {"bench": toml("engine/bench.toml")}
    for table, key in (("cold", "log"), ("hot", "log"), ("cycle", "full_load")):
        test[table][key] = frame(f"engine/{test[table][key]}")
    assert testbench.engine(test).to_dict() == by_the_command("engine engine/test.toml")


def test_a_keywords_path_starts_from_the_working_folder():
    theirs = by_the_command("bags chassis/wltp.toml")
    for log in ("chassis/wltc.csv", frame("chassis/wltc.csv")):
        assert testbench.bags("chassis/wltp.toml", trace={"log": log}).to_dict() == theirs


def test_joined_tables_give_the_commands_masses():
    log = frame("pems/log.csv")[:200]
    obd = pd.DataFrame({"time_s": log["time_s"] - 7, "speed_km_h": log.pop("speed_km_h")})
    log.to_csv("pems.csv", index=False)
    obd.to_csv("obd.csv", index=False)
    command(
        "testbench", "masses", "pems.csv", "--join", "obd.csv@7", "--fuel", "petrol", "-o", "theirs.parquet"
    )
    with pytest.warns(StreamsvcWarning) as caught:
        masses = testbench.masses(log, join={"log": obd, "offset_s": 7}, fuel="petrol")
    assert masses.equals(parquet.read_table("theirs.parquet"))
    assert streamsvc.notes(masses) == [str(each.message) for each in caught]


def test_a_grave_note_is_a_warning_and_titles_stay_text():
    log = frame("pems/log.csv")[:200].assign(**{"<b>_ppm": range(200)})
    with pytest.warns(StreamsvcWarning, match="petrol is assumed; see fuel=") as caught:
        result = testbench.trip(log)
    assert caught[0].filename == __file__
    assert "&lt;b&gt;" in result._repr_html_()


@pytest.mark.parametrize(
    ("evaluate", "words"),
    [
        (
            lambda: testbench.validate(
                "whtc", frame("engine/log.csv"), full_load=frame("engine/full_load.csv"), idle_rpm=600,
                accessories_nm=2, start_s=10.2,
            ),
            "validate whtc engine/log.csv --full-load engine/full_load.csv --idle-rpm 600 --accessories-nm 2"
            " --start-s 10.2",
        ),
        (
            lambda: testbench.carbon_flow(frame("engine/log.csv"), bench="engine/bench.toml"),
            "carbon-flow engine/log.csv --bench engine/bench.toml",
        ),
        (
            lambda: testbench.trace("wltc", frame("chassis/wltc.csv"), most_rmsse_km_h=1.2),
            "trace wltc chassis/wltc.csv --most-rmsse-km-h 1.2",
        ),
        (
            lambda: testbench.regeneration(without_g_kwh=np.array([0.1, 0.2]), during_g_kwh=[1.2], between=9),
            "regeneration --without 0.1,0.2 --during 1.2 --between 9",
        ),
        (
            lambda: testbench.equivalence(reference=range(7), candidate=pd.Series(range(7)) + 0.5),
            "equivalence --reference 0,1,2,3,4,5,6 --candidate 0.5,1.5,2.5,3.5,4.5,5.5,6.5",
        ),
        (lambda: testbench.declared(pa.array([153.0]), declared_g_km=150), "declared --value 150 153"),
        (
            lambda: testbench.conformity([156, 158, 157], approved_g_km=150, deviation=0.01, run_in=146),
            "conformity --approved 150 156 158 157 --deviation 0.01 --run-in 146",
        ),
    ],
)  # fmt: skip
def test_the_other_evaluations_give_the_commands_results(evaluate, words):
    assert evaluate().to_dict() == by_the_command(words)


def test_an_engines_cycle_is_the_commands():
    command(
        "testbench",
        *[
            "cycle",
            "whsc",
            "--full-load",
            "engine/full_load.csv",
            "--idle-rpm",
            "600",
            "-o",
            "theirs.parquet",
        ],
    )
    cycle = testbench.cycle("whsc", full_load=frame("engine/full_load.csv"), idle_rpm=600)
    assert cycle.equals(parquet.read_table("theirs.parquet"))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: testbench.trip(SHORT, feul="petrol"), "feul: unknown key"),
        (lambda: testbench.trip(SHORT, fuel="coal"), "^fuel= must be one of"),
        (lambda: testbench.trip(SHORT, bench={"channels": {"warp": {}}}), "bench: .*no channel 'warp'"),
        (lambda: testbench.trip(SHORT | {"co2_g_s": [1]}), "1 values where others have 4"),
        (lambda: testbench.trip({"time_s": [0, 1]}), "^the log lacks the channel 'speed'"),
        (lambda: testbench.trip(42), "not int"),
        (lambda: testbench.trip(SHORT, join=SHORT), r'^join\[0\].log cannot be joined.*"offset_s": 12.5'),
        (lambda: testbench.rde(SHORT, standard="7"), "rde: standard"),
        (lambda: testbench.engine(fuel="diesel"), "^the test: a test needs a run"),
        (lambda: testbench.cycle("whtc"), "needs full_load= and idle_rpm="),
        (lambda: testbench.cycle("wltc", idle_rpm=600), "a car's cycle"),
        (lambda: testbench.trace("nedc", SHORT), "^name: "),
        (lambda: testbench.declared([150, np.nan], declared_g_km=150), "^measured_g_km: 1: "),
        (lambda: testbench.regeneration(without_g_kwh=[], during_g_kwh=[1]), "^without_g_kwh: "),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(StreamsvcError, match=cause):
        attempt()
