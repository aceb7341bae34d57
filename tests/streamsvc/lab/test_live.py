import re
import subprocess
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsvc.errors import INPUT_ERRORS
from streamsvc.lab.bench.bench import Bench, read_bench
from streamsvc.lab.bench.live import Aligner, Replay
from streamsvc.lab.bench.log import Log
from streamsvc_drivers.registry import open_driver
from tests import needs
from tests.drivers.contract import Case, DriverContract, column, read
from tests.running import until

STEADY = {"speed_km_h": 72, "exhaust_kg_s": 0.02, "co2_pct": 12, "co_ppm": 100, "nox_ppm": 50}
QUICK = ("speedup = 30", "max_gap_s = 100")
# As the first release wrote it. Every later one must read it.
FIRST_RECORDING = """time_s,speed_km_h,exhaust_kg_s,co2_dry_ppm,humidity_g_kg,co2_g_s,fuel_g_s
1798150000,36,0.02,130000,8,3.5,1.1
1798150000.5,36,0.02,,8,,
1798150001,36,0.02,130000,8,3.5,1.1
1798150001.5,36,0.02,130000,8,3.5,1.1
1798150002,36,0.02,130000,8,3.5,1.1
"""


def replay(bench, **columns):
    log = bench.with_name("steady.csv")
    pd.DataFrame({"time_s": [0, 1], **columns}).to_csv(log, index=False)
    return Replay(read_bench(bench), Log(log, Bench()), repeat=True).served()


class TestBench(DriverContract):
    @pytest.fixture
    def case(self, example):
        bench = example("pems", *QUICK)
        with replay(bench, **STEADY):
            yield Case(bench, "bench", samples=5, top_speed_m_s=20)


@settings(max_examples=15)
@given(st.sets(st.integers(0, 199)))
def test_delays_are_undone_however_the_rows_are_taken(takes):
    aligner, rows = Aligner({"flow": 0, "gas": 4.3}, 2, 3, begin_s=1), []
    for poll, now_s in enumerate(np.arange(200) * 0.37):
        aligner.add(now_s, {"flow": now_s} | ({} if 30 < now_s < 40 else {"gas": now_s - 4.3}))
        if poll in takes or poll == 199:
            time_s, channels = aligner.take(aligner.settled_s(now_s))
            rows += zip(time_s, channels["flow"], channels["gas"], strict=True)
    time_s, flow, gas = np.array(rows).T
    assert time_s.tolist() == (np.arange(2, 139) / 2).tolist()
    assert flow == pytest.approx(time_s)
    assert gas == pytest.approx(np.where((time_s > 25.7) & (time_s < 36.03), np.nan, time_s), nan_ok=True)


def test_an_engine_bench_gives_annex_6_live_and_its_recording_gives_the_same(example, testbench, tmp_path):
    bench = example("engine", *QUICK, "duration_s = 10")
    readings = {"engine_rpm": 1000, "torque_nm": -120.5, "air_kg_s": 0.15, "fuel_g_s": 5, "hc_ppm": 30}
    with replay(bench, **readings, co_dry_ppm=40, nox_dry_ppm=500, co2_dry_pct=7):
        frames = read(open_driver(str(bench)))
    assert np.nanmax(column(frames, "co_g_s")) * 1800 == pytest.approx(10.05, 1e-3)
    assert np.nanmax(column(frames, "hc_g_s")) * 1800 == pytest.approx(4.01, 1e-3)
    assert np.nanmax(column(frames, "torque_nm")) == pytest.approx(-120.5)
    (recording,) = (tmp_path / "recordings").iterdir()
    testbench("masses", recording, "--bench", bench, "-o", "again.csv")
    for again in (pd.read_csv("again.csv")["nox_g_s"], column(read(open_driver(str(recording))), "nox_g_s")):
        np.testing.assert_allclose(again, column(frames, "nox_g_s"), 1e-6)


def test_instruments_that_come_late_and_go_away_are_reported_and_found_again(example):
    bench = example("pems", "speedup = 10", "max_gap_s = 20")
    driver = open_driver(str(bench))
    with closing(driver.frames()) as frames:
        for nox_ppm in (50, 100):
            until(lambda: not len(next(frames)) and all("://" in state for state in driver.health.values()))
            with replay(bench, **STEADY | {"nox_ppm": nox_ppm}):
                expected = pytest.approx(0.001586 * nox_ppm * 0.02, 1e-3)
                until(lambda expected=expected: expected in column([next(frames)], "nox_g_s").tolist())
    assert driver.skipped["no instrument had a reading"]


def test_a_killed_recorder_leaves_whole_rows(example, testbench, tmp_path):
    bench, recording = example("pems", *QUICK), tmp_path / "test.csv"
    command = [*needs.STREAMSVC, "testbench", "record", bench, "-o", recording]
    with replay(bench, **STEADY), subprocess.Popen(command, stderr=subprocess.DEVNULL) as recorder:
        try:
            until(lambda: recording.exists() and recording.read_text().count("\n") > 20)
        finally:
            recorder.kill()
    text = recording.read_text()
    assert text.endswith("\n")
    assert len({line.count(",") for line in text.splitlines()}) == 1
    assert "replaces nothing" in needs.streamsvc("testbench", "record", bench, "-o", recording, code=1).stderr
    assert recording.read_text() == text


def test_recording_nothing_is_an_error(example, tmp_path):
    bench = example("pems", *QUICK)
    with replay(bench, speed_km_h=50):
        done = needs.streamsvc("testbench", "record", bench, "--duration", 2, code=1)
    assert "no reading came for exhaust, co2, co, nox" in done.stderr


def test_the_first_releases_recording_opens(testbench, tmp_path):
    (tmp_path / "old.csv").write_text(FIRST_RECORDING)
    assert testbench("trip", "old.csv", "-o", "result.json", code=3).json["co2_g_km"] == pytest.approx(350)
    np.testing.assert_equal(column(read(open_driver("old.csv")), "co2_g_s"), [3.5, np.nan, 3.5, 3.5, 3.5])


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('fuel = "petrol"', "", "needs its fuel"),
        ('fuel = "petrol"', 'fuel = "coal"', "fuel.name"),
        ("nox =", "nitrogen =", "no channel 'nitrogen'"),
        ('unit = "%", ', "", "'co2' has no unit"),
        ('unit = "%"', 'unit = "kg/h"', "'co2' is in kg_h"),
        ('unit = "%"', 'unit = "cubits"', "'cubits' is not known"),
        ('unit = "%"', 'unit = "%", basis = "dry"', "'humidity'"),
        ('unit = "kg/h"', 'unit = "m3/h"', "reference_c"),
        ("exhaust =", "# exhaust =", "'exhaust'"),
        ("field = 1,", 'query = "SPAU K0", field = 1,', "channels.co2.query"),
        ("field = 1,", "register = 1,", "an AK channel has a field"),
        ('"gases", field = 1', '"gas", field = 1', "no 'gas' under [instruments]"),
        ("device=3", "slave=3", "no setting 'slave'"),
        ("modbus://", "opc://", "must begin with ak:// or modbus://"),
        ("delay_s = 1.6", "delay = 1.6", "channels.nox.delay: unknown key"),
        ("[channels]", "[channels", "not TOML"),
    ],
)
def test_a_fault_in_the_bench_file_is_named_before_anything_is_opened(example, old, new, named):
    bench = example("pems")
    bench.write_text(bench.read_text().replace(old, new))
    with pytest.raises(INPUT_ERRORS, match=re.escape(named)):
        open_driver(str(bench))
