"""Clean inputs give the release's numbers, under the release's column names."""

import json
import re
import shutil
import tomllib

import numpy as np
import pytest

import streamsvc
from tests import needs
from tests.release import inputs, pins
from tests.running import read_parquet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VEHICLES = pins.FIXTURES / "vehicles"
PETROL, DIESEL, TRUCK = "car-petrol-euro4", "car-diesel-euro6d", "truck-diesel-euro5"
DRIVE = inputs.drive()
HILLS = np.sin(inputs.travelled_m(DRIVE) / 300)
CORRECTIONS = {
    "ambient_c": 32,
    "humidity_g_kg": 15,
    "mileage_km": 150_000,
    "air_conditioning": 0.7,
    "hour_of_day": 11,
    "auxiliaries_w": 300,
}
ENGINE = {
    "engine_rpm": 900 + 80 * DRIVE["speed_m_s"],
    "torque_nm": 50 + 40 * HILLS,
    "manifold_kpa": 55 + 20 * HILLS,
    "coolant_c": 20 + DRIVE["time_s"] / 4,
}
TWO_TRIPS = DRIVE | {"time_s": DRIVE["time_s"] + 600 * (DRIVE["time_s"] >= 120)}

# name: the samples, the class and the other settings
DRIVES = {
    "phem": (DRIVE, PETROL, {"model": "phem"}),
    "empa": (DRIVE, PETROL, {"model": "empa"}),
    "empa-diesel-cold": (DRIVE, DIESEL, {"model": "empa", "start": "cold"}),
    "truck": (inputs.drive(top_m_s=18), TRUCK, {}),
    "electric": (DRIVE, "bus-electric", {}),
    "hybrid": (DRIVE, "car-hybrid-euro6d", {}),
    "10-hz": (inputs.drive(step_s=0.1), DIESEL, {}),
    "2-s": (inputs.drive(step_s=2), DIESEL, {}),
    "altitude": (DRIVE | {"altitude_m": 300 + 10 * HILLS}, DIESEL, {}),
    "grade-and-load": (DRIVE | {"grade_pct": 3 * HILLS, "mass_kg": 20_000}, TRUCK, {}),
    "acceleration": (DRIVE | {"accel_m_s2": np.gradient(DRIVE["speed_m_s"])}, PETROL, {}),
    "engine-readings": (DRIVE | ENGINE, PETROL, {}),
    "engine-readings-empa": (DRIVE | ENGINE, PETROL, {"model": "empa"}),
    "extras": (DRIVE, PETROL, {"extra": "all"}),
    "cold-start": (TWO_TRIPS, PETROL, {"start": "cold", "ambient_c": -5}),
    "corrections": (DRIVE, "car-petrol-euro3", CORRECTIONS),
    "other-vehicle": (DRIVE, PETROL, {"mass_kg": 1800, "power_kw": 60, "driver": "sporty"}),
    "rolling": (DRIVE, PETROL, {"window_s": 120, "every_s": 40, "driver": "economical"}),
    "keys-like-flags": (TWO_TRIPS, PETROL, {"window": 300, "every": 150, "max_gap": 700, "allowed_delay": 9}),
    "fixes-without-network": (inputs.with_fixes(inputs.drive(90)), PETROL, {}),
    "petrol-file": (DRIVE, VEHICLES / "car-petrol-euro4.json", {"start": "cold", "extra": "all"}),
    "electric-file": (DRIVE, VEHICLES / "bus-electric.json", {}),
    "calibrated-file": (DRIVE, VEHICLES / "calibrated.json", {}),
    "calibrated-file-empa": (DRIVE, VEHICLES / "calibrated.json", {"model": "empa"}),
}


@pytest.mark.parametrize("name", DRIVES)
def test_a_drive(name):
    samples, vehicle_class, settings = DRIVES[name]
    windows = streamsvc.windows(samples, vehicle_class=vehicle_class, **settings)
    rates = streamsvc.rates(samples, vehicle_class=vehicle_class, **settings)
    some_rates = rates.take(np.arange(0, len(rates), len(rates) // 7))
    if not isinstance(vehicle_class, str):
        some_rates = some_rates.drop_columns("class")  # which is the file's path
    pins.check(f"drives/{name}", {"windows": windows.to_pydict(), "rates": some_rates.to_pydict()})


def test_phemlight():
    pytest.importorskip("sumo")
    samples, settings = DRIVE | {"grade_pct": 4 * HILLS}, {"vehicle_class": "PHEMlight5/PC_EU4_G"}
    both = {str(flag): streamsvc.windows(samples, correct_slope=flag, **settings) for flag in (False, True)}
    pins.check("phemlight", {flag: table.to_pydict() for flag, table in both.items()})


def test_every_class():
    names = list(json.loads((pins.PINS / "class-names.json").read_text()))
    motion = inputs.drive(120, top_m_s=16)
    samples = {column: np.repeat(values, len(names)) for column, values in motion.items()}
    samples |= dict.fromkeys(("vehicle", "class", "segment"), names * 120)
    rows = streamsvc.windows(samples, window_s=120, start="cold").to_pylist()
    amounts = ("fuel_g", "nox_g", "no2_g", "co_g", "hc_g", "pm_g", "electricity_kwh")
    pins.check("every-class", {row["segment"]: [row[name] for name in amounts] for row in rows})


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return inputs.write_town(tmp_path_factory.mktemp("town"))


def test_fixes_on_a_network(town):
    samples = inputs.with_fixes(inputs.drive(top_m_s=14))
    pins.check("fixes", streamsvc.windows(samples, network=town / "block.net.xml").to_pydict())


@pytest.mark.parametrize("model", ["average-speed", "patterns"])
def test_cross_check(model, town):
    settings = {"network": town / "block.net.xml", "vehicle_class": PETROL, "window_s": 120}
    table = streamsvc.windows(
        town / "fcd.xml", cross_check=model, cross_check_class="car-petrol-euro3", **settings
    )
    pins.check(f"cross-check-{model}", table.to_pydict())


FLEET = """
default = "car-petrol-euro6d"
[types]
"t2*" = { bus-electric = 1, bus-diesel-euro6 = 3 }
t4 = "mine.json"
[kinds]
truck = { truck-diesel-euro5 = 30, truck-diesel-euro6 = 70 }
"""


def test_fleet_files(town, tmp_path):
    shutil.copy(VEHICLES / "calibrated.json", tmp_path / "mine.json")
    (tmp_path / "fleet.json").write_text(json.dumps(tomllib.loads(FLEET)))
    (tmp_path / "fleet.toml").write_text(FLEET)
    fleets = {
        "fleet-own": (tmp_path / "fleet.toml", tmp_path / "fleet.json"),
        "fleet-default": (None, VEHICLES / "default-fleet.toml"),
    }
    settings = {"type_files": (town / "types.xml",), "by_category": True, "window_s": 120}
    for name, files in fleets.items():
        for fleet in files:
            pins.check(name, streamsvc.windows(town / "fcd.xml", fleet=fleet, **settings).to_pydict())


TOWN = ("fcd.xml", "--network", "block.net.xml", "--types", "types.xml")


def test_run_with_every_flag_of_the_model(town, tmp_path):
    flags = CORRECTIONS | {
        "start": "cold",
        "driver": "sporty",
        "extra": "wear,pn",
        "window": 120,
        "every": 60,
    }
    flags |= {"model": "phem", "max_gap": 10, "allowed_delay": 5, "fleet": VEHICLES / "default-fleet.toml"}
    outputs = {name: tmp_path / f"{name}.parquet" for name in ("output", "per_sample", "per_trip")}
    words = [
        word for name, value in (flags | outputs).items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    needs.streamsvc("run", *TOWN, *words, cwd=town)
    rows = {name: read_parquet(path) for name, path in outputs.items()}
    rows["per_sample"] = rows["per_sample"][::97]
    pins.check("run", {name: pins.columns(each) for name, each in rows.items()})


def test_the_grid_as_geojson(town, tmp_path):
    needs.streamsvc("run", *TOWN, "--window", 120, "--grid", 300, "-o", tmp_path / "cells.geojson", cwd=town)
    pins.check("grid", json.loads((tmp_path / "cells.geojson").read_text()))


def test_edge_data(town, tmp_path):
    """SUMO's format has few decimals, and the last may round either way."""
    needs.streamsvc("run", *TOWN, "--window", 120, "-o", tmp_path / "edges.xml", cwd=town)
    edges = re.findall(r"<edge (.*?)/>", (tmp_path / "edges.xml").read_text())
    attributes = [dict(re.findall(r'(\w+)="(.*?)"', edge)) for edge in edges]
    by_id = {each.pop("id"): {name: float(text) for name, text in each.items()} for each in attributes}
    pins.check("edge-data", by_id, tolerance=1e-4)


def test_a_calibration_gives_the_releases_vehicle(tmp_path):
    """Its searches stop within a tolerance of their own."""
    inputs.write_csv(tmp_path / "log.csv", inputs.rows(inputs.with_measurements(inputs.drive(900))))
    needs.streamsvc("calibrate", "log.csv", "--like", "car-diesel-euro4", "-o", "mine.json", cwd=tmp_path)
    for vehicle in (VEHICLES / "calibrated.json", tmp_path / "mine.json"):
        pins.check("calibration", streamsvc.windows(DRIVE, vehicle_class=vehicle).to_pydict(), tolerance=1e-4)
