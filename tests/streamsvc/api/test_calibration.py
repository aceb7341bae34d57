import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from streamsvc import StreamsvcError, StreamsvcWarning, vehicles
from tests.drives import CAR, only, through_an_analyser, write_csv
from tests.streamsvc.api.test_stepper import ROWS, assert_as_the_batch
from tests.streamsvc.village import command

LIKE = "car-diesel-euro4"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("command").mkdir()


def assert_as_the_command(result, *words):
    said = command("calibrate", *words, "-o", "command/mine.json")
    result.save("mine.json")
    for theirs in Path("command").iterdir():
        assert Path(theirs.name).read_text() == theirs.read_text()
    assert result.vehicle == vehicles.load("command/mine.json")
    return said


@pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")
def test_a_log_in_memory_gives_the_commands_files_and_scores():
    log = only(CAR.log(400, seed=0), "engine_rpm", "co2")
    log["co2"] = through_an_analyser(log["co2"], 4)
    log["co2"][100:104] = 9999
    write_csv(Path("drive.csv"), log)
    Path("drive.csv").rename("log 1")
    frame = pl.read_csv("log 1")
    result = vehicles.calibrate(frame, like=vehicles.load(LIKE), name="mine", mass_kg=1500)
    said = assert_as_the_command(result, "log 1", "--like", LIKE, "--mass-kg", 1500)
    assert repr(pickle.loads(pickle.dumps(result))).splitlines()[:20] == said.splitlines()[:20]
    assert_as_the_batch(ROWS, vehicle_class="mine.json")  # a Stepper's test, here to spare a second fit
    assert any(note.startswith("set aside") for note in result.notes)
    recorded = json.loads(Path("mine.json").read_text())["provenance"]["held_out"]["co2"]
    r2 = {row["span"]: row["r2"] for row in result.scores.to_pylist() if row["quantity"] == "co2"}
    assert r2 == pytest.approx({span: score["r2"] for span, score in recorded.items()}, abs=1e-4)
    assert r2["trip"] is None
    assert result.lags["delay_s"].to_pylist() == pytest.approx([4], abs=1)


def test_a_data_sheet_gives_the_commands_files_and_warns_at_the_callers_line():
    sheet = {"mass_kg": 1590, "gears": 6, "road_load": (26, 0.2, 0.016), "turbo": False, "wltp_co2_g_km": 130}
    with pytest.warns(StreamsvcWarning) as caught:
        result = vehicles.calibrate(like="car-petrol-euro6d", name="mine", **sheet)
    flags = "--mass-kg 1590 --gears 6 --road-load 26,0.2,0.016 --turbo no --wltp-co2 130"
    assert_as_the_command(result, "--like", "car-petrol-euro6d", *flags.split())
    assert [(str(each.message), each.filename) for each in caught] == [
        (each, __file__) for each in result.warnings
    ]
    assert "lbf and mph" in result.warnings[0]
    assert len(result.scores) == len(result.lags) == 0


def test_an_engine_map_in_memory_gives_the_commands_file():
    rpm, kw = np.mgrid[800:4001:800, 0:81:20].reshape(2, -1)
    points = pl.DataFrame({"engine_rpm": rpm, "power_kw": [None, *kw[1:]], "fuel_g_h": rpm / 4 + 200 * kw})
    full_load = {"engine_rpm": [800, 4000], "power_kw": [10, 90]}
    points.write_csv("map.csv")
    pl.DataFrame(full_load).write_csv("full.csv")
    result = vehicles.calibrate(like=LIKE, name="mine", engine_map=points, full_load=full_load)
    assert_as_the_command(result, "--like", LIKE, "--engine-map", "map.csv", "--full-load", "full.csv")
    assert result.vehicle.power_kw == 90
    assert result.notes == ("engine_map: left out 1 rows without a speed or a load",)


def test_saving_spares_the_inputs():
    vehicles.load(LIKE).save("start.json")
    with pytest.raises(StreamsvcError, match="already an input"):
        vehicles.calibrate(like="start.json", mass_kg=1500).save("start.json")


@pytest.mark.parametrize(
    ("logs", "keywords", "cause"),
    [
        ((), {"mass_kg": 1.5}, "^mass_kg= must lie between"),
        ((), {"mass_kg": "heavy"}, "^mass_kg: "),
        ((), {"road_load": (120, 0.5)}, "^road_load= takes"),
        ((), {"gears": [1, 2, 3]}, "falling ratios"),
        ((), {"masskg": 1500}, "masskg: unknown key"),
        ((), {"engine_map": {"engine_rpm": [1]}}, "both engine_map= and full_load="),
        ((["a.csv", "b.csv"],), {}, "an argument of its own"),
        (({"time_s": [0, 1], "speed_m_s": [0, 1]},), {}, "^log 1 has no measured rate"),
    ],
)
def test_bad_input_is_named(logs, keywords, cause):
    with pytest.raises(StreamsvcError, match=cause):
        vehicles.calibrate(*logs, like=LIKE, **keywords)
