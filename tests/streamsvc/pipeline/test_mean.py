"""`--mix mean`, against the classes of the mix run one by one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamsvc
from streamsvc.pipeline import snapshot
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.frame import VehicleType, to_frame
from streamsvc_drivers.registry import open_driver
from streamsvc_models.fleet.mix import Fleet
from tests.streamsvc.service.harness import END, Desk, expected
from tests.streamsvc.village import command
from tests.traffic import traffic

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXHAUST = ["fuel_g", "co2_g", "nox_g", "no2_g", "co_g", "hc_g", "pm_g"]
FEW = {"car-diesel-euro6d": 0.2, "car-petrol-euro3": 0.5, "car-hybrid-euro6d": 0.2, "car-electric": 0.1}
CARS = Fleet(Path("DE-2024")).shares.mixes["car"]
RING = traffic(vehicles=8, duration_s=400).drop_columns("type")


def fleet_of(folder, mix):
    (folder / "fleet.json").write_text(json.dumps({"default": mix}))
    return folder / "fleet.json"


def summed(samples, by="segment", **settings):
    rows = streamsvc.windows(samples, window_s=86_400, **settings).to_pandas()
    return rows.groupby(by).sum(numeric_only=True, min_count=1)


def one_by_one(samples, mix, **settings):
    return sum(
        share / sum(mix.values()) * summed(samples, vehicle_class=name, **settings)
        for name, share in mix.items()
    )


def errors(found, true, columns=EXHAUST):
    return (found[columns] / true[columns] - 1).abs().to_numpy()


@pytest.fixture(scope="module")
def streets(bologna):
    """The cars of Bologna's first minutes."""
    frames = open_driver(str(bologna / "fcd.xml")).frames()
    table = pa.Table.from_batches(frame.replace_schema_metadata() for frame in frames)
    cars = table.filter(pc.invert(pc.match_substring(table["type"], "bus")))
    return cars.select(["time_s", "vehicle", "speed_m_s", "lane"])


@pytest.mark.parametrize("settings", [{"extra": "wear"}, {"start": "cold", "ambient_c": 0}])
def test_a_national_mix_is_within_2_pct_on_each_street_with_traffic(streets, settings):
    mean, true = (
        summed(streets, fleet="DE-2024", mix="mean", **settings),
        one_by_one(streets, CARS, **settings),
    )
    busy = (true.vehicle_s > 300) & ~true.index.str.startswith(":")
    assert busy.sum() > 60
    assert errors(mean[busy], true[busy], [*EXHAUST, *true.filter(like="pm10")]).max() < 0.02
    assert errors(mean.sum(), true.sum()).max() < 0.01


def test_fuels_add_up_to_the_whole_and_each_is_its_classes_sum(streets):
    whole = summed(streets, fleet="DE-2024", mix="mean").sum()
    parts = summed(streets, "fuel", fleet="DE-2024", mix="mean", by_fuel=True)
    for name in ("vehicle_s", "distance_km", *EXHAUST, "electricity_kwh"):
        assert parts[name].sum() == pytest.approx(whole[name], rel=1e-6)
    for fuel in ("diesel", "petrol", "lpg"):
        own = {name: share for name, share in CARS.items() if f"-{fuel}-" in name}
        true = one_by_one(streets, own).sum() * sum(own.values()) / sum(CARS.values())
        assert errors(parts.loc[fuel], true, ["distance_km", "co2_g", "nox_g"]).max() < 0.03
    assert parts.co2_g["electric"] == parts.electricity_kwh["diesel"] == 0


@pytest.mark.parametrize("settings", [{}, {"start": "cold", "ambient_c": -5}, {"extra": "wear,n2o,nh3"}])
@pytest.mark.parametrize("every", [1, 10])
def test_a_small_mix_is_exact(tmp_path, settings, every):
    samples = RING.filter(RING["time_s"].to_numpy() % every == 0)
    mean = summed(samples, fleet=fleet_of(tmp_path, FEW), mix="mean", **settings)
    pd.testing.assert_frame_equal(mean, one_by_one(samples, FEW, **settings), rtol=1e-6, atol=1e-6)


def test_ids_change_nothing():
    renamed = RING.set_column(1, "vehicle", pc.utf8_reverse(RING["vehicle"]))
    settings = {"mix": "mean", "by_stage": True, "cold_share": 0.4}
    assert streamsvc.windows(renamed, **settings) == streamsvc.windows(RING, **settings)
    assert streamsvc.windows(renamed) != streamsvc.windows(RING)


def test_coverage_is_the_share_of_the_classes_with_data(tmp_path):
    mix = {"car-petrol-euro4": 0.7, "no-data": 0.3}
    rows = streamsvc.windows(RING, fleet=fleet_of(tmp_path, mix), mix="mean").to_pandas()
    assert rows.covered_share.to_numpy() == pytest.approx(0.7, abs=1e-4)
    assert rows.nox_g.sum() == pytest.approx(0.7 * summed(RING, vehicle_class="car-petrol-euro4").nox_g.sum())


def test_categories_and_stages_get_their_shares(tmp_path):
    fleet = fleet_of(tmp_path, {"van-diesel-euro5": 1, "car-diesel-euro5": 2, "car-electric": 1})
    rows = summed(RING, ["category", "stage"], fleet=fleet, mix="mean", by_category=True, by_stage=True)
    shares = (rows.distance_km / rows.distance_km.sum()).to_dict()
    assert shares == pytest.approx({("car", "euro5"): 0.5, ("car", "none"): 0.25, ("van", "euro5"): 0.25})


def test_a_draw_is_split_by_fuel_and_stage_too():
    samples = RING.append_column("class", pc.if_else(pc.equal(RING["vehicle"], "v0"), *list(FEW)[1:3]))
    rows = summed(samples, ["fuel", "stage"], by_fuel=True, by_stage=True)
    assert list(rows.index) == [("petrol", "euro3"), ("petrol-hybrid", "euro6d")]
    alone = summed(samples.filter(pc.equal(RING["vehicle"], "v0")))
    assert rows.nox_g.iloc[0] == pytest.approx(alone.nox_g.sum())


@pytest.mark.parametrize("stop", ["a gap", "the ignition"])
def test_a_vehicle_that_was_parked_starts_cold(stop):
    times_s = np.arange(8000)
    drives = (times_s < 400) | (times_s >= 7600)
    samples = {"time_s": times_s, "speed_m_s": drives * (7 - 7 * np.cos(times_s % 400 * np.pi / 20))}
    samples = pa.table(samples | {"ignition": drives * 1.0})
    samples = samples.filter(drives) if stop == "a gap" else samples
    mean, true = summed(samples, fleet="DE-2024", mix="mean"), one_by_one(samples, CARS)
    assert errors(mean, true).max() < 0.03
    warm = one_by_one(samples[:400], CARS)
    assert mean.hc_g.sum() > 1.5 * 2 * warm.hc_g.sum()


def test_a_types_mass_and_the_samples_air_reach_every_class():
    def totals(samples, **settings):
        pipeline = Pipeline(Settings.of(settings), None, Grid.of(86_400))
        source = pipeline.source("s")
        source.types["heavy"] = VehicleType("passenger", "", {"mass_kg": 2400.0})
        pipeline.push(to_frame(samples), source)
        return window_rows(pipeline.take(), pipeline.grid).to_pandas()[EXHAUST].sum()

    samples = RING.append_column("type", pa.repeat("heavy", len(RING)))
    samples = samples.append_column("ambient_c", pa.repeat(0.0, len(RING)))
    true = sum(share * totals(samples, vehicle_class=name) for name, share in CARS.items()) / sum(
        CARS.values()
    )
    assert errors(totals(samples, fleet="DE-2024", mix="mean"), true).max() < 0.02
    assert true.fuel_g > 1.2 * totals(RING, fleet="DE-2024", mix="mean").fuel_g


def test_a_sample_of_the_mean_has_rates_but_no_engine():
    with pytest.warns(UserWarning, match="takes no mass, engine speed"):
        rows = streamsvc.rates({"time_s": [0, 1], "speed_m_s": 15, "engine_rpm": 5000}, mix="mean")
    plain = streamsvc.rates({"time_s": [0, 1], "speed_m_s": 15}, mix="mean")
    row = rows.to_pylist()[1]
    assert (row["class"], row["engine_rpm"], row["gear"]) == ("mean of 52 car classes", None, None)
    assert row["co2_g_s"] == plain["co2_g_s"][1].as_py() > 1


def test_what_needs_one_class_refuses_the_mean(tmp_path):
    (tmp_path / "trip.csv").write_text("time_s,speed_m_s\n0,1\n1,2\n")
    for words in (["explain", "--time", 1], ["run", "--cross-check", "average-speed"]):
        with pytest.raises(ValueError, match="not --mix mean"):
            command(*words, tmp_path / "trip.csv", "--mix", "mean")


def test_batches_late_samples_and_a_snapshot_change_nothing():
    settings, table = Settings(mix="mean", by_fuel=True, cold_share=0.5), traffic(duration_s=100)
    table = table.set_column(3, "speed_m_s", pc.if_else(pc.less(table["time_s"], 1), 0.0, table["speed_m_s"]))
    whole, before, after = (Pipeline(settings, None, Grid.of(20), amends=True) for _ in range(3))

    def driven(running, *parts):
        for rows in parts:
            running.push(to_frame(table.take(rows)), running.source("s"), keep_order=True)
        return running.take()

    rows = np.arange(len(table))
    parts = np.array_split(np.argsort(rows + np.random.default_rng(0).uniform(0, 12, len(rows))), 20)
    early = driven(before, *parts[:10])
    values, arrays = snapshot.dump(before)
    snapshot.restore(after, json.loads(json.dumps(values)), arrays)
    in_parts = pa.concat_tables([early, driven(after, *parts[10:])])
    assert window_rows(in_parts, whole.grid) == window_rows(driven(whole, rows), whole.grid)


def test_the_service_gives_the_same_through_a_kill_and_follows_the_weather(tmp_path):
    samples, desk = RING.to_pylist(), Desk(tmp_path, mix="mean", ambient_c=5)
    desk.send(samples[:500])
    desk.restart()
    desk.send(samples[500:], END | {"time_s": samples[-1]["time_s"]})
    assert desk.stored() == expected(samples, mix="mean", ambient_c=5)
    desk.close()

    def nox_g(*changes):
        pipeline = Pipeline(Settings(mix="mean"), None, Grid.of(60))
        for offset_s, change in enumerate(changes):
            pipeline.change_conditions(change)
            later = RING.set_column(1, "vehicle", pc.binary_repeat(RING["vehicle"], offset_s + 1))
            pipeline.push(to_frame(later), pipeline.source(str(offset_s)))
            total = pc.sum(pipeline.take()["nox_g"]).as_py()
        return total

    assert nox_g({}, {"ambient_c": 0}) == pytest.approx(nox_g({"ambient_c": 0}), rel=0.005)
    assert nox_g({"ambient_c": 0}) > 1.03 * nox_g({})
