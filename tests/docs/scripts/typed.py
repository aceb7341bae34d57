"""A user's script that touches the whole public interface. It is checked, and never run."""

import warnings
from datetime import datetime
from pathlib import Path
from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import streamsvc
from streamsvc import air, factors, plot, testbench, vehicles

Floats = NDArray[np.float64]
Shares = dict[str, dict[str, float]]
drive = {"time_s": range(60), "speed_km_h": np.full(60, 36.0), "segment": "high"}

# Vehicles and fleets
vehicles.classes("bus euro6")
bus = vehicles.load("bus-diesel-euro6").replace(mass_kg=14_000, name="heavy")
assert_type(bus, vehicles.Vehicle)
assert_type((bus.name, bus.category, bus.fuel), tuple[str, str, str])
assert_type([bus.mass_kg, bus.load_kg, bus.power_kw, bus.auxiliary_kw], list[float])
assert_type(bus.drag_area_m2 * bus.rolling_resistance, float)
vehicles.load(bus.to_dict()).save(Path("heavy.json"))
fleet = vehicles.fleet("DE-2030").replace(kinds={"bus": bus}, default={"car-petrol-euro4": 1})
assert_type(fleet, vehicles.Fleet)
fleet.table()
fleet.save("city.toml")

fitted = vehicles.calibrate("monday.csv", drive, like=bus, model="empa", speed_unit="km/h")
assert_type(fitted, vehicles.Calibration)
assert_type(fitted.vehicle, vehicles.Vehicle)
fitted.save("mine.json", report="fit.html")
assert_type(vehicles.explain(speed_km_h=50, vehicle_class=fitted.vehicle), str)

# Runs and their results
today = streamsvc.windows(drive, fleet=fleet, window_s=300, mix="mean", by_category=True)
plan = streamsvc.windows(Path("fcd.xml"), fleet={"bus-electric": 1}, network="town.net.xml")
streamsvc.rates(drive, vehicle_class=bus, start="cold", speed_unit="km/h")
streamsvc.trips("drive.csv", ambient_c=-5)
streamsvc.with_geometry(streamsvc.totals(streamsvc.grid(drive, cell_m=50), by=["x_m"]))
assert_type(streamsvc.trust(today), Shares)
assert_type(streamsvc.notes(today), list[str])
assert_type(streamsvc.summary(today), streamsvc.Summary)

pictures = [plot.map(today, "nox_g"), plot.time_series(today), plot.engine_map(bus)]
assert_type(pictures, list[plot.Figure])

warnings.simplefilter("ignore", streamsvc.StreamsvcWarning)
warnings.simplefilter("error", streamsvc.TrustWarning)
try:
    streamsvc.rates(drive, strict=True)
except (
    streamsvc.SettingsError,
    streamsvc.SourceError,
    streamsvc.TrustError,
    streamsvc.VehicleError,
) as error:
    cause: streamsvc.StreamsvcError = error

# A control loop
stepper = streamsvc.Stepper(vehicle_class=bus, by_lane=True)
now = stepper.step(time_s=1, vehicle=["a", "b"], speed_m_s=np.array([5.0, 7.5]), segment="high")
assert_type(now, streamsvc.Step)
assert_type(float(now["nox_g_s"].sum()), float)
stepper.connect(object())
stepper.step(streamsvc.Stepper(sumo=object()).read())
by = ["segment", "lane"]
assert_type((stepper.totals(by).num_rows > len(now), now.keys())[1], list[str])
sums = [now.table(), now.sums("lane"), stepper.totals(["segment", "category"])]
assert_type((stepper.trust, stepper.notes), tuple[Shares, list[str]])
assert_type(stepper.copy(), streamsvc.Stepper)
stepper.change(ambient_c=-5)
stepper.reset()

# The service
with streamsvc.Publisher(run="monday", network=Path("town.net.xml")) as publisher:
    assert_type(publisher, streamsvc.Publisher)
    publisher.send(drive, until_s=60)
    publisher.send(time_s=60, vehicle=["a"], speed_m_s=[10.0])
    publisher.close()
store = streamsvc.open_store("streamsvc-data")
assert_type(store, streamsvc.Store)
stored = [store.runs(), store.windows("monday"), store.grid("monday", cell_m=50), store.totals("monday")]
assert_type((store.trust("monday"), store.notes("monday")), tuple[Shares, list[str]])

# Comparisons and studies
found = streamsvc.compare([today, "a.parquet"], [plan, drive], names=("today", "plan"), store=store)
assert_type(found, streamsvc.Comparison)
assert_type((found.notes, found.trust), tuple[list[str], dict[str, Shares]])
tables = [found.changes, found.totals, found.zones, *found.layers.values()]
found.map("nox_g").save("nox.svg")
found.save("report.html")
study = streamsvc.study({"scenario": "town.sumocfg", "seeds": 3}, "out", workers=2, progress=print)
assert_type(study, streamsvc.Study)
assert_type((study.folder, study.air), tuple[Path, air.Assessment | None])
tables += [study.runs, study.routes]

# The air
judged = air.assess(
    today,
    "weather.csv",
    receptors=[{"id": "School", "lon": 11.3, "lat": 44.5}],
    background={"no2": 18.0},
    start=datetime(2024, 3, 12, 7),
    z0_m=0.3,
    export=["aermod"],
)
assert_type(judged, air.Assessment)
assert_type((judged.notes, judged.trust), tuple[list[str], Shares | None])
tables += [judged.verdicts, judged.means, judged.hourly, judged.grid, *judged.layers.values()]
tables += [judged.segment_shares, judged.street_shares]
judged.map().save("no2.svg")
judged.save("air")
tables += [air.open_road("roads.csv", {"x_m": [20], "y_m": 0}, Path("w.sfc")), air.street_canyon("cases.csv")]

# The test bench
assert_type(testbench.example("engine", "examples"), list[Path])
tables += [testbench.cycle("whtc", full_load="full.csv", idle_rpm=600), testbench.masses("log.csv")]
for evaluation in (
    testbench.bags("bags.toml"),
    testbench.carbon_flow("log.csv"),
    testbench.conformity([120.0, 121.5, 119.0], approved_g_km=121),
    testbench.declared([120.0], declared_g_km=121),
    testbench.engine(Path("test.toml")),
    testbench.equivalence(reference=[1.0, 1.1], candidate=np.array([1.0, 1.2])),
    testbench.rde("trip.csv"),
    testbench.regeneration(without_g_kwh=[0.2], during_g_kwh=[0.6], between=10),
    testbench.trace("wltc", drive),
    testbench.trip(drive),
    testbench.validate("whtc", "log.csv", full_load="full.csv", idle_rpm=600),
):
    assert_type(evaluation, testbench.Evaluation)
    assert_type((evaluation.passed, evaluation.verdict), tuple[bool, str])
    evaluation.to_dict()
    evaluation.save("result.json", report="result.html")

# The aggregate models
for amounts in (
    factors.average_speed("car-diesel-euro3", [20, 50], grade_pct=2),
    factors.situation("car-petrol-euro3", "urban"),
    factors.gradient("car-diesel-euro3", "rural", np.array([-4, 3])),
    factors.cold_start("car-petrol-euro2", ambient_c=10),
    factors.evaporation("car-petrol-euro4", 12, 26),
    factors.tunnel(5000, 20, mix={"car-diesel-euro2": 90}),
):
    assert_type(amounts, dict[str, float | Floats])
assert_type([factors.situations(), factors.kinematic([0, 20], [0, 80])], list[dict[str, float]])
