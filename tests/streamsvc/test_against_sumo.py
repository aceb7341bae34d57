"""PHEMlight classes and attribution to edges, with SUMO as the peer."""

import os
import re
import shutil
import xml.etree.ElementTree as ET
from collections import Counter

import numpy as np
import pytest

import streamsvc
from streamsvc_drivers.simulators.sumo import sumo_home
from tests import needs
from tests.running import offline

CLASSES = ["PHEMlight5/PC_EU4_G", "PHEMlight5/PC_EU4_D_MW", "PHEMlight/PC_G_EU4", "PHEMlight/PC_D_EU4"]
SUMOS_COLUMNS = {"co_g_s": 4, "co2_g_s": 5, "hc_g_s": 6, "pm_g_s": 7, "nox_g_s": 8, "fuel_g_s": 9}
HILL = {"time_s": [0, 1], "speed_m_s": 20, "grade_pct": 4}


@pytest.mark.parametrize("name", CLASSES)
def test_rates_match_emissions_driving_cycle(name, tmp_path):
    random, count = np.random.default_rng(1), 20_000
    speed, accel, slope = (random.uniform(*span, count).round(3) for span in ((0, 45), (-3, 3), (-8, 8)))
    np.savetxt(tmp_path / "in.csv", np.column_stack([np.arange(count), speed, accel, slope]), "%g", ";")
    needs.sumo(
        "emissionsDrivingCycle", "-t", "in.csv", "--have-slope", "-e", name, "-o", "out.csv", cwd=tmp_path
    )
    theirs = np.loadtxt(tmp_path / "out.csv", delimiter=";")[1:]

    samples = {"time_s": np.arange(count), "speed_m_s": speed, "accel_m_s2": accel}
    samples["grade_pct"] = 100 * np.tan(np.radians(slope))
    with pytest.warns(UserWarning, match="slope"):
        ours = streamsvc.rates(samples, vehicle_class=name, no_repair=True)  # the rows are no drive
    for column, index in SUMOS_COLUMNS.items():
        close = np.isclose(1000 * ours[column].to_numpy()[1:], theirs[:, index], rtol=1e-3, atol=0)
        assert close.mean() >= 0.999, column


def test_the_slope_can_be_corrected():
    with pytest.warns(UserWarning, match="correct_slope=True"):
        sumos = streamsvc.rates(HILL, vehicle_class=CLASSES[0])["power_kw"][1].as_py()
    flat = streamsvc.rates(HILL | {"grade_pct": 0}, vehicle_class=CLASSES[0])["power_kw"][1].as_py()
    true = streamsvc.rates(HILL, vehicle_class=CLASSES[0], correct_slope=True)["power_kw"][1].as_py()
    assert (sumos - flat) / (true - flat) == pytest.approx(1.8 / np.pi, rel=0.002)  # degrees per per cent


def test_a_users_own_class_is_found_by_path_and_by_variable(tmp_path, monkeypatch):
    for file in (sumo_home() / "data/emissions/PHEMlight5").glob("PC_EU4_G*"):
        shutil.copyfile(file, tmp_path / file.name.replace("PC_EU4_G", "PC_MINE_G"))
    monkeypatch.setitem(os.environ, "PHEMLIGHT_PATH", str(tmp_path))
    names = (CLASSES[0], "PHEMlight5/PC_MINE_G", tmp_path / "PC_MINE_G.PHEMLight.veh")
    rates = {
        streamsvc.rates(HILL | {"grade_pct": 0}, vehicle_class=name)["co2_g_s"][1].as_py() for name in names
    }
    assert len(rates) == 1


def test_co2_per_edge_matches_edge_data(bologna, tmp_path):
    folder = shutil.copytree(bologna, tmp_path / "city", ignore=shutil.ignore_patterns("fcd.xml"))
    for file in folder.glob("*.xml"):
        if "emissionClass" in (text := file.read_text()):
            file.write_text(re.sub(r'emissionClass="[^"]*"', f'emissionClass="{CLASSES[0]}"', text))
    (folder / "edges.add.xml").write_text(
        '<additional><edgeData id="e" type="emissions" file="edges.xml" withInternal="true"/></additional>'
    )
    additional = ET.parse(folder / "run.sumocfg").find(".//additional-files").get("value") + ",edges.add.xml"
    needs.sumo(
        "sumo", "-c", "run.sumocfg", "-a", additional, "--end", 600, "--fcd-output", "fcd.xml", cwd=folder
    )

    theirs = {
        edge.get("id"): float(edge.get("CO2_abs")) / 1000
        for edge in ET.parse(folder / "edges.xml").iter("edge")
    }
    ours = Counter()
    for row in offline(tmp_path, folder / "fcd.xml", "--network", folder / "joined_buslanes.net.xml"):
        ours[row["segment"]] += row["co2_g"]
    errors = [abs(ours[edge] / grams - 1) for edge, grams in theirs.items() if grams]
    total_error = ours.total() / sum(theirs.values()) - 1
    print(f"{len(errors)} edges, median error {np.median(errors):.3%}, total {total_error:+.2%}")
    assert len(errors) > 300
    assert np.median(errors) < 0.005
    assert abs(total_error) < 0.01
