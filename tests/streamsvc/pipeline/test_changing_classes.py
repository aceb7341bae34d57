"""A class, a type or an air temperature that changes within a trip."""

import json
import warnings

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc.pipeline import class_list, classes, snapshot
from streamsvc.pipeline.core import Core
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.samples import Samples
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.frame import VehicleType, to_frame
from streamsvc_models.fleet.catalogue import named_class
from tests import needs
from tests.running import read_parquet

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PETROL, LORRY, BATTERY = "car-petrol-euro4", "truck-diesel-euro6", "car-electric"
TIMES_S = np.arange(120)
TOWN = {"time_s": TIMES_S, "vehicle": "a", "speed_m_s": 7 - 7 * np.cos(TIMES_S / 6)}
STEADY = TOWN | {"speed_m_s": 20}


def rates(samples, column="co_g_s", **settings):
    return streamsvc.rates(samples, **settings)[column].to_numpy()


def test_a_trip_that_turns_electric_has_a_row_for_each_class(tmp_path):
    rows = "".join(f"{time_s},10,{PETROL if time_s <= 30 else BATTERY}\n" for time_s in range(101))
    (tmp_path / "trip.csv").write_text(f"time_s,speed_m_s,class\n{rows}101,-9,{LORRY}\n")
    text = needs.streamsvc("run", "trip.csv", "--per-trip", "trips.parquet", cwd=tmp_path).stdout
    assert "1 trip, 1 km" in text
    assert BATTERY in text
    assert LORRY not in text
    before, after = read_parquet(tmp_path / "trips.parquet")
    names = ("class", "begin_s", "end_s", "distance_km")
    assert [before[name] for name in names] == [PETROL, 0, 30, pytest.approx(0.3)]
    assert [after[name] for name in names] == [BATTERY, 30, 100, pytest.approx(0.7)]
    assert before["co2_g"] > 0 == after["co2_g"]


@pytest.mark.parametrize("first", [BATTERY, LORRY, "no-engine"])
@pytest.mark.parametrize("step_s", [1, 0.1])
def test_a_new_class_cruises_on_as_if_it_had_been_there_all_along(first, step_s):
    samples = STEADY | {"time_s": TIMES_S * step_s}
    changed = rates(samples | {"class": [first] * 55 + [PETROL] + [None] * 64}, "fuel_g_s")
    assert changed[55:] == pytest.approx(rates(samples, "fuel_g_s", vehicle_class=PETROL)[55:], rel=1e-3)


def test_an_engine_cools_while_the_vehicle_drives_on_its_battery():
    def co_after(electric_s):
        names = [PETROL] * 10 + [BATTERY] * electric_s + [PETROL] * 10
        return rates({"time_s": range(len(names)), "speed_m_s": 20, "class": names})[-10:].sum()

    assert co_after(10) == pytest.approx(co_after(0), rel=0.01)
    assert co_after(5000) > 3 * co_after(0)


def step(columns, types=(), **settings):
    core = Core(Settings.of(settings), None, Grid.of(60))
    source = core.source("s")
    source.types = dict(types)
    rows = len(next(iter(columns.values())))
    evaluated = core.step(Samples({"time_s": range(rows), "speed_m_s": [9] * rows} | columns), source)
    return [core.classes.names[index] for index in evaluated.steps["class_index"]], core.counts.tally


def test_a_new_type_takes_effect_but_not_its_renaming():
    types = {"one": VehicleType("passenger"), "two": VehicleType("passenger", "Energy/unknown")}
    names, _ = step({"type": ["one", "one@a", "", "two", "two@a"]}, types)
    assert names == [names[0]] * 3 + [BATTERY] * 2
    assert names[0] != BATTERY


def test_later_trips_follow_a_type_that_was_described_meanwhile():
    core = Core(Settings(), None, Grid.of(60))
    source = core.source("s")

    def class_of(vehicle):
        samples = Samples({"time_s": [0], "speed_m_s": [9], "vehicle": [vehicle], "type": ["odd"]})
        return core.classes.names[core.step(samples, source).steps["class_index"][0]]

    source.types = {}
    assert class_of("a").startswith("car")
    source.types["odd"] = VehicleType("bus")
    assert class_of("b").startswith("bus")
    source.types = {"odd": VehicleType("truck")}
    assert class_of("c").startswith("truck")


def test_each_source_is_told_of_its_draw_even_with_the_number_of_a_retired_one():
    pipeline = Pipeline(Settings(), None, Grid.of(60))
    for names in (["a", "b"], ["c", "d"]):
        sources = list(map(pipeline.source, names))
        for source in sources:
            pipeline.push(to_frame(pa.table({"time_s": [0], "speed_m_s": [9]})), source)
            assert "name no vehicle" in source.diagnostics.notes[-1]
        pipeline.retire(sources)


def test_classes_stay_the_same_when_the_lotteries_are_forgotten(monkeypatch):
    def names():
        stepper, ids = streamsvc.Stepper(), list("abcdefgh")
        types = (["bus", "truck"] * 4, ["van", "bus"] * 4, ["van", "bus"] * 4)
        with warnings.catch_warnings(action="ignore"):
            steps = [stepper.step(time_s=k, vehicle=ids, speed_m_s=9, type=types[k]) for k in range(3)]
        return [each["class"].tolist() for each in steps]

    remembered = names()
    monkeypatch.setattr(classes, "MOST_CASES", 0)
    assert names() == remembered


def test_a_type_does_not_undo_the_class_that_the_trip_named():
    assert step({"class": [LORRY, "", ""], "type": ["car", "car", "bus"]})[0] == [LORRY] * 3


@pytest.mark.parametrize(
    ("columns", "settings", "steps"),
    [
        ({"vehicle": ["a"] * 3}, {}, 2),
        ({"type": ["x7", "x7", "cityBus"]}, {}, 1),
        ({"type": ["described", ""]}, {}, 0),
        ({"class": ["", "", PETROL]}, {}, 1),
        ({"type": ["x7"] * 2}, {"fleet": "DE-2024"}, 0),
        ({"type": ["x7"] * 2}, {"vehicle_class": PETROL}, 0),
    ],
)
def test_a_class_is_a_guess_where_nothing_told_the_kind(columns, settings, steps):
    assert step(columns, {"described": VehicleType()}, **settings)[1]["guessed_class_mm"] == 9000 * steps


@pytest.mark.parametrize("name", [PETROL, "car-diesel-euro5", BATTERY, "car-plugin-euro6d"])
@pytest.mark.parametrize("ambient_c", [-5, 28.5])
def test_a_column_of_air_temperature_acts_as_the_flag(name, ambient_c):
    settings = {"vehicle_class": name, "start": "cold", "air_conditioning": 1}
    by_flag = streamsvc.rates(TOWN, ambient_c=ambient_c, **settings)
    assert streamsvc.rates(TOWN | {"ambient_c": [ambient_c] + [None] * 119}, **settings) == by_flag
    assert streamsvc.rates(TOWN, **settings) != by_flag


def test_the_cabin_follows_the_air_sample_by_sample():
    def power_kw(**columns):
        return rates(STEADY | columns, "electricity_kw", vehicle_class=BATTERY).tolist()

    changing = power_kw(ambient_c=[20.1] * 60 + [-10] * 60)
    assert changing == power_kw(ambient_c=20)[:60] + power_kw(ambient_c=-10)[60:]


@pytest.mark.parametrize("flag_c", [5, 23])
def test_a_flag_that_was_given_rules_over_the_column(flag_c):
    settings = {"vehicle_class": PETROL, "start": "cold", "ambient_c": flag_c}
    with pytest.warns(UserWarning, match="not used, since ambient_c="):
        assert (rates(TOWN | {"ambient_c": -5}, **settings) == rates(TOWN, **settings)).all()


def test_absurd_air_temperatures_are_ignored():
    with pytest.warns(UserWarning, match="outside -50 to 60"):
        found = rates(TOWN | {"ambient_c": [0] * 60 + [215] * 60}, vehicle_class=PETROL)
    assert (found == rates(TOWN, vehicle_class=PETROL, ambient_c=0)).all()


def test_a_cold_start_before_the_first_reading_is_warned_of():
    with pytest.warns(UserWarning, match="no air temperature in their first sample"):
        rates(TOWN | {"ambient_c": [None] + [-5] * 119}, vehicle_class=PETROL, start="cold")


def test_beyond_the_most_variants_the_nearest_temperature_stands_in(monkeypatch):
    monkeypatch.setattr(class_list, "MOST_VARIANTS", 2)
    with pytest.warns(UserWarning, match="variants"):
        found = rates(TOWN | {"ambient_c": [20] * 40 + [0] * 40 + [-3] * 40}, vehicle_class=PETROL)
    assert (found == rates(TOWN | {"ambient_c": [20] * 40 + [0] * 80}, vehicle_class=PETROL)).all()


def test_explain_takes_the_columns_air(tmp_path):
    rows = "".join(f"{time_s},10,-5\n" for time_s in range(20))
    (tmp_path / "trip.csv").write_text(f"time_s,speed_m_s,ambient_c\n{rows}")
    command = ("explain", tmp_path / "trip.csv", "--time", 15, "--class", PETROL, "--start", "cold")
    assert needs.streamsvc(*command).stdout == needs.streamsvc(*command, "--ambient-c", -5).stdout


@pytest.mark.parametrize("seed", range(3))
def test_batches_late_samples_and_a_restart_change_nothing(seed, tmp_path):
    (tmp_path / "empa.json").write_text(named_class(PETROL).replaced(model="empa").text())
    (tmp_path / "fleet.toml").write_text('[types]\nprobe = "empa.json"')
    settings, random = Settings(fleet=tmp_path / "fleet.toml", start="cold"), np.random.default_rng(seed)

    def pipeline():
        return Pipeline(settings, None, Grid.of(20), amends=True)

    def driven(running, *parts):
        source = running.source("s")
        source.types.setdefault("laden", VehicleType("truck", "", {"load_kg": 900.0}))
        for rows in parts:
            running.push(to_frame(table.take(rows)), source, keep_order=True)
        return running.take()

    def seldom(*values):
        return [values[random.integers(len(values))] if random.random() < 0.15 else None for _ in range(240)]

    table = pa.table(
        {
            "time_s": TIMES_S.repeat(2),
            "vehicle": ["a", "b"] * 120,
            "speed_m_s": TOWN["speed_m_s"].repeat(2),
            "type": seldom("probe", "laden", "truck", BATTERY, PETROL, "bike"),
            "ambient_c": pa.array([None] * 60 + seldom(-5, 3.3, 30)[60:], pa.float64()),
        }
    )
    whole = pipeline()
    expected = window_rows(driven(whole, np.arange(240)), whole.grid)
    parts = np.array_split(np.argsort(np.arange(240) + random.uniform(0, 12, 240)), 30)
    before, after = pipeline(), pipeline()
    early = driven(before, *parts[:15])
    values, arrays = snapshot.dump(before)
    snapshot.restore(after, json.loads(json.dumps(values)), arrays)
    assert window_rows(pa.concat_tables([early, driven(after, *parts[15:])]), whole.grid) == expected
