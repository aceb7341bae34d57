from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import needs

ANNEX_6 = """
fuel = { name = "diesel", carbon_pct = 86.50, hydrogen_pct = 13.45, sulphur_pct = 0.050 }
[hot]
log = "log.csv"
[hot.particulates]
tare = { mass_mg = 90.0, pressure_kpa = 99, temperature_c = 21.85 }
gross = { mass_mg = 91.7, pressure_kpa = 100, temperature_c = 21.85 }
sample_kg = 1.515
"""
TWO_RUNS = 'fuel = "diesel"\nhot.log = "log.csv"\ncold.log = "cold.csv"\n'


def write_annex_6_log(name="log.csv", **changes):
    columns = {"time_s": np.arange(1, 1801), "engine_rpm": 1000, "torque_nm": 80 * 30 / np.pi}
    columns |= {"exhaust_kg_s": 0.155, "air_kg_s": 0.150, "fuel_kg_s": 0.005, "humidity_g_kg": 8}
    columns |= {
        "hc_ppmc3": 10,
        "co_dry_ppm": 40,
        "nox_dry_ppm": 500,
        "tunnel_kg_s": 0.002,
        "dilution_air_kg_s": 0.0015,
    }
    pd.DataFrame(columns | changes).to_csv(name, index=False)


def engine(testbench, text, code=0):
    Path("test.toml").write_text(text)
    return testbench("engine", "test.toml", "-o", "result.json", code=code)


def test_annex_6(testbench):
    write_annex_6_log()
    result = engine(testbench, ANNEX_6).json
    assert result["hot"]["work_kwh"] == pytest.approx(40)
    masses = [result["hot"][f"{name}_g"] for name in ("hc", "co", "nox", "pm")]
    assert masses == pytest.approx([4.01, 10.05, 197.72, 1.253], 1e-3)
    assert [round(result[f"{gas}_g_kwh"], 2) for gas in ("hc", "co", "nox")] == [0.10, 0.25, 4.94]
    assert round(result["pm_g_kwh"], 3) == 0.031


def test_masses_and_work_are_weighted_apart_and_then_regeneration_applies(testbench):
    write_annex_6_log()
    write_annex_6_log("cold.csv", nox_dry_ppm=1500, torque_nm=40 * 30 / np.pi)
    assert "cold_weight" in engine(testbench, TWO_RUNS, code=1).err
    text = TWO_RUNS + "cold_weight = 0.14\nregeneration = { multiply.nox = 1.1, add_g_kwh.co = -0.05 }"
    result = engine(testbench, text).json
    assert result["nox_g_kwh"] == pytest.approx(
        1.1 * 197.72 * (0.14 * 3 + 0.86) / (0.14 * 20 + 0.86 * 40), 1e-3
    )
    assert result["co_g_kwh"] == pytest.approx(10.05 / 37.2 - 0.05, 2e-3)


@pytest.mark.parametrize(
    ("after_ppm", "limit", "verdict"),
    [
        (1080, "", "valid"),
        (1090, "", "invalid"),
        (1090, "nox = 6", "valid, and within the limits"),
        (1000, "nox = 4", "valid, but over a limit"),
    ],
)
def test_drift_and_limits(testbench, after_ppm, limit, verdict):
    write_annex_6_log()
    drift = f"[drift.nox]\nspan_gas_ppm = 1000\nzero_ppm = [0, 0]\nspan_ppm = [1000, {after_ppm}]\n"
    code = 3 if "invalid" in verdict or "over" in verdict else 0
    result = engine(testbench, f"{ANNEX_6}{drift}[limits_g_kwh]\n{limit}", code).json
    assert result["verdict"] == verdict
    assert result["hot"]["nox_g"] == pytest.approx(197.72 * 2000 / (1000 + after_ppm), 1e-3)


def test_full_flow_with_bags_and_a_cutter(testbench):
    pd.DataFrame({"time_s": np.arange(1800), "engine_rpm": 1000, "torque_nm": 700, "nox_ppm": 50}).to_csv(
        "log.csv"
    )
    Path("bench.toml").write_text(
        """fuel = "cng"
        sampling = { pump_m3_rev = 0.1, cutter = { methane_efficiency = 0, ethane_efficiency = 1 } }"""
    )
    result = engine(
        testbench,
        """bench = "bench.toml"
        hot.log = "log.csv"
        [hot.channels]
        pump = { value = 600, unit = "rpm" }
        cvs_pressure = { value = 101.3, unit = "kPa" }
        cvs_temperature = { value = 273, unit = "K" }
        humidity = { value = 10.71, unit = "g/kg" }
        co2 = { value = 0.948, unit = "%" }
        hc = { value = 50, unit = "ppm" }
        hc_cutter = { value = 30, unit = "ppm" }
        nox_background = { value = 1, unit = "ppm" }""",
    ).json["hot"]
    diluted_kg = 1.293 * 1800
    assert (result["flow_kg"], result["dilution_factor"]) == pytest.approx((diluted_kg, 10))
    expected = [0.001588 * 49.1 * diluted_kg, 0.000517 * 20 * diluted_kg, 0.000553 * 30 * diluted_kg]
    assert [result["nox_g"], result["nmhc_g"], result["ch4_g"]] == pytest.approx(expected, 1.5e-3)


def test_a_dead_flow_meter_is_not_a_clean_engine(testbench):
    write_annex_6_log(exhaust_kg_s=0)
    assert "no exhaust flowed" in engine(testbench, ANNEX_6, code=1).err


def test_a_full_load_curve_is_never_guessed_at(testbench):
    command = ["cycle", "whsc", "--full-load", "curve.csv", "--idle-rpm", 600, "-o", "cycle.csv"]
    Path("curve.csv").write_text("engine_rpm;torque_nm\n600;900\n1.400;1.800\n2.300;0\n")
    assert "--decimal" in testbench(*command, code=1).err
    testbench(*command, "--decimal", "comma")
    assert 1700 < pd.read_csv("cycle.csv")["torque_nm"].max() <= 1800
    Path("curve.csv").write_text("engine_rpm,torque_nm\n600,900\n1400,#N/A\n2300,0\n")
    assert "data row 2 has no usable 'torque_nm'" in testbench(*command, code=1).err


def test_the_engine_example(testbench, example):
    example("engine")
    result = testbench("engine", "test.toml", "-o", "result.json").json
    assert 10 <= round(result["hot"]["start_s"], 1) <= 10.3  # the starts of its speed and of its torque
    assert result["hot"]["nox_g_kwh"] < result["nox_g_kwh"] < result["cold"]["nox_g_kwh"]
    log = pd.read_csv("log.csv")
    assert result["hot"]["fuel_g"] == pytest.approx(
        log["fuel_g_s"][log["time_s"].between(10.5, 1810)].sum() / 2, 1e-4
    )
    carbon = ["carbon-flow", "log.csv", "--bench", "bench.toml"]
    assert "pass" in testbench(*carbon).out
    log.assign(co2_dry_ppm=log["co2_dry_ppm"] * 0.95, nox_dry_ppm=log["nox_dry_ppm"][:3000]).to_csv("log.csv")
    assert "carbon in the exhaust against the fuel's is -" in testbench(*carbon, code=3).out
    assert "hot: test covered by NOx is 82.7" in testbench("engine", "test.toml", code=3).out


@pytest.mark.parametrize(("name", "seconds"), [("whtc", 1800), ("whsc", 1895)])
def test_a_cycle_validates_against_itself_but_not_with_a_weak_engine(testbench, name, seconds):
    curve = ["--full-load", needs.shared("data/measured/truck_engine_full_load.csv"), "--idle-rpm", 600]
    testbench("cycle", name, *curve, "-o", "cycle.csv")
    cycle = pd.read_csv("cycle.csv")
    assert (list(cycle), len(cycle)) == (["time_s", "engine_rpm", "torque_nm"], seconds)
    result = testbench("validate", name, "cycle.csv", *curve, "-o", "result.json").json
    assert (result["start_s"], result["work_kwh"]) == pytest.approx((0, result["reference_work_kwh"]))
    cycle.assign(torque_nm=cycle["torque_nm"] * 0.8).to_csv("weak.csv")
    printed = testbench("validate", name, "weak.csv", *curve, code=3).out
    assert "work, of the reference work is 80 %, and must be 85 to 105 %" in printed


def test_the_directives_example_with_a_diesels_hc_trace(testbench):
    Path("hc.csv").write_text("time_s,hc_ppm\n0,90\n1,94\n")
    Path("test.toml").write_text(
        """fuel = "diesel"
        density_kg_l = 0.835
        declared_co2_g_km = 140
        [bags.whole]
        distance_km = 11
        volume_l = 51961
        hc_trace = "hc.csv"
        sample = { co2_pct = 1.6, co_ppm = 470 }
        air = { co2_pct = 0.03, co_ppm = 0, hc_ppm = 3 }"""
    )
    result = testbench("bags", "test.toml", "-o", "result.json", code=3).json
    assert result["bags"]["whole"]["dilution_factor"] == pytest.approx(8.091, abs=5e-4)
    assert (result["co2_g_km"], result["verdict"]) == (pytest.approx(146.0, abs=0.01), "another test is due")
    assert result["fuel_l_100km"] == pytest.approx(
        0.1155 / 0.835 * (0.866 * 2.875 + 0.429 * 30.53 + 0.273 * 1606) / 11, 1e-4
    )


def test_the_bags_of_the_chassis_example_combine_by_mass(testbench, example):
    example("chassis")
    result = testbench("bags", "bags.toml", "-o", "result.json").json
    assert result["co2_g_km"] == pytest.approx(sum(bag["co2_g"] for bag in result["bags"].values()) / 11.01)


@pytest.mark.parametrize(
    ("command", "code", "printed"),
    [
        ("inertia 1305", 0, "1250 kg, absorbed power 6.7 kW"),
        ("declared --value 150 157 155", 0, "the declared value stands"),
        ("declared --value 150 157 156 152", 3, "155.0 g/km, is adopted"),
        ("conformity --approved 150 146 148 147 --report page.html", 0, "Verdict: accepted"),
        ("conformity --approved 150 146 148 147 --deviation 0.02", 3, "Verdict: test another vehicle"),
        ("conformity --approved 150 158 159 160 --deviation 0.02", 3, "Verdict: rejected"),
        ("conformity --approved 150 158 159 160 --run-in fixed", 0, "Verdict: accepted"),
        ("conformity --approved 150 158 159 160 --run-in 146", 0, "Verdict: accepted"),
        ("regeneration --without 0.19,0.21 --during 1.2 --between 9", 0, "-0.9"),
        ("equivalence --reference 5,6,5,6,5,6,5 --candidate 6,5,6,5,6,5,5", 0, "Verdict: equivalent"),
        ("equivalence --reference 5,6,5,6,5,6,5 --candidate 7,6,7,6,7,6,6", 3, "t is 3.5"),
        ("equivalence --reference 5,6 --candidate 6,5", 3, "must be at least 7"),
        ("equivalence --reference 0,0.1 --candidate 0.1,-0.1", 3, "must be at least 7"),
        ("inertia 0", 2, "not positive"),
        ("cycle nedc -o -", 0, "1180,0"),
        ("cycle whtc -o -", 1, "needs --full-load"),
        ("conformity --approved 150 146 148", 1, "3 to 32"),
        ("conformity --approved nan 146 148 147", 2, "not a number"),
        ("regeneration --without 0.2,x --during 1", 2, "'x' is not a number"),
    ],
)
def test_small_commands(testbench, command, code, printed):
    done = testbench(*command.split(), code=code)
    assert printed in done.out + done.err
