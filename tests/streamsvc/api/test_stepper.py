"""The batch is the reference: `rates` and `windows` of all the samples at once."""

import copy
import math
import pickle
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamsvc
from streamsvc.pipeline import vehicles
from tests import needs
from tests.traffic import RING_LENGTHS_M, RING_NAMES, small_fleet, traffic

CAR = "car-petrol-euro4"
pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The ring road as a SUMO network, and a small fleet."""
    folder = tmp_path_factory.mktemp("stepper")
    edges = "".join(
        f'<edge id="{name}">'
        f'<lane id="{name}_0" index="0" length="{length_m}" shape="0,0 {length_m},0"/></edge>'
        f'<connection from="{name}" to="{following}" fromLane="0" toLane="0"/>'
        for name, length_m, following in zip(RING_NAMES, RING_LENGTHS_M, np.roll(RING_NAMES, -1), strict=True)
    )
    (folder / "ring.net.xml").write_text(f"<net>{edges}</net>", encoding="utf-8")
    small_fleet(folder)
    return folder


def coming_and_going(step_s=1.0, duration_s=420):
    """One vehicle is away for 5 s, one for 40 s, one until it is released, and for 3 s all are."""
    rows = traffic(3, 9, duration_s, step_s).to_pandas()
    rows = pd.concat([rows, *(rows[rows.vehicle == "v0"].assign(vehicle=name) for name in "abc")])
    away = rows.time_s.between(20, 22)
    for name, until_s in zip("abc", (35, 70, 380), strict=True):
        away |= (rows.vehicle == name) & rows.time_s.between(30, until_s)
    rows = rows[~away].sort_values("time_s", kind="stable")
    return rows.assign(lane=rows.segment + "_0").reset_index(drop=True)


def steps_of(rows, step_s=1.0):
    """As plain lists, and with the empty ones."""
    columns = rows.drop(columns="time_s").to_dict("list")
    times_s = (np.arange(round(rows.time_s.max() / step_s) + 1) * step_s).round(6)
    starts, stops = (np.searchsorted(rows.time_s, times_s, side).tolist() for side in ("left", "right"))
    return [
        {"time_s": time_s} | {name: values[start:stop] for name, values in columns.items()}
        for time_s, start, stop in zip(times_s.tolist(), starts, stops, strict=True)
    ]


ROWS = coming_and_going()
STEPS = steps_of(ROWS)


def driven(stepper, steps, column="nox_g_s"):
    return np.concatenate([stepper.step(each)[column] for each in steps])


def is_rate(name):
    return name.endswith(("_g_s", "_1_s")) or name == "electricity_kw"


def amounts(table, by):
    """By pandas, and in its order."""
    rows = table.to_pandas()
    names = [name for name in rows if name.endswith(("_g", "_km", "_kwh")) or name == "vehicle_s"]
    return rows.groupby(by, dropna=False)[names].sum(min_count=1)


def assert_as_the_batch(rows, step_s=1.0, **settings):
    stepper, batch = streamsvc.Stepper(**settings), streamsvc.rates(rows, **settings)
    results = [stepper.step(each) for each in steps_of(rows, step_s)]
    for name in filter(is_rate, batch.column_names):
        np.testing.assert_array_equal(np.concatenate([each[name] for each in results]), batch[name], name)
    late = results[-len(results) // 8].table()
    assert late.equals(batch.filter(pc.equal(batch["time_s"], late["time_s"][0])))
    assert stepper.trust == streamsvc.trust(batch)
    return stepper


@pytest.mark.parametrize(
    "settings",
    [
        {"vehicle_class": "bus-diesel-euro6", "start": "cold"},
        {"vehicle_class": CAR, "model": "empa"},
        {"vehicle_class": "PHEMlight5/PC_EU4_G"},
        {"vehicle_class": "car-hybrid-euro5"},
        {"vehicle_class": "bus-electric", "ambient_c": 0},
        {"extra": "all", "ambient_c": 5, "air_conditioning": 1},
        {"fleet": "fleet.toml", "cold_share": 0.5, "network": "ring.net.xml"},
        {"fleet": "fleet.toml", "cold_share": 0.5, "network": "ring.net.xml", "mix": "mean", "by_fuel": True},
    ],
    ids=str,
)
def test_stepping_gives_the_batchs_rates(settings, folder, monkeypatch):
    if "PHEMlight" in str(settings):
        needs.sumo_folder()
    monkeypatch.chdir(folder)
    assert_as_the_batch(ROWS, **settings)


def test_also_for_a_vehicle_file_in_steps_of_a_tenth(tmp_path):
    streamsvc.vehicles.load("truck-diesel-euro5").save(tmp_path / "own.json")
    assert_as_the_batch(coming_and_going(0.1, 60), 0.1, vehicle_class=tmp_path / "own.json")


def test_also_for_faulty_readings_without_a_place():
    rows = ROWS[["time_s", "vehicle", "speed_m_s"]].assign(grade_pct=2.0, ambient_c=ROWS.time_s // 100)
    rows.loc[::97, "speed_m_s"], rows.loc[5::211, "speed_m_s"], rows.loc[::7, "grade_pct"] = 45, -5, math.nan
    assert assert_as_the_batch(rows, vehicle_class=CAR).trust["repaired"]["distance"] > 0


@pytest.mark.parametrize("by", [["segment"], ["segment", "lane", "from_m"], ["category", "fuel"]])
def test_totals_and_each_steps_sums_are_those_of_the_windows(folder, by):
    settings = {"network": folder / "ring.net.xml", "by_lane": True, "piece_m": 50, "by_fuel": True}
    settings["fleet"] = folder / "fleet.toml"
    windows = streamsvc.windows(ROWS, window_s=1, by_category=True, **settings)
    stepper = streamsvc.Stepper(**settings)
    results = [stepper.step(each) for each in STEPS]
    pd.testing.assert_frame_equal(amounts(stepper.totals(by), by), amounts(windows, by), rtol=1e-12)
    assert stepper.totals()["co2_g"].to_pylist() == [pytest.approx(pc.sum(windows["co2_g"]).as_py(), 1e-12)]
    for time_s in range(23, 420, 29):
        expected = amounts(windows.filter(pc.equal(windows["begin_s"], time_s)), by)
        pd.testing.assert_frame_equal(amounts(results[time_s].sums(by), by), expected, rtol=1e-12)
    assert len(results[21].sums(by)) == 0


def test_a_sum_that_was_not_prepared_says_how():
    stepper = streamsvc.Stepper(vehicle_class=CAR)
    assert stepper.totals()["vehicle_s"].to_pylist() == [0]
    with pytest.raises(streamsvc.SettingsError, match="by_lane=True"):
        stepper.totals("lane")
    with pytest.raises(streamsvc.SettingsError, match="choose among segment"):
        stepper.totals("edge")


@pytest.mark.parametrize("mix", ["draw", "mean"])
@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_and_its_original_go_their_own_ways(folder, copied, mix):
    settings = {"network": folder / "ring.net.xml", "fleet": folder / "fleet.toml", "mix": mix}
    original, steps = streamsvc.Stepper(**settings), STEPS[:90]
    driven(original, steps[:40])
    twin, other = copied(original), copied(original)
    stranger = {"time_s": 40, "vehicle": "x", "speed_m_s": 3}
    other.step(stranger, class_="bus-electric")
    other.change(ambient_c=-10)
    driven(other, steps[50:])
    rates = [driven(each, steps[40:]) for each in (original, twin)]
    expected = streamsvc.rates(ROWS[ROWS.time_s < 90], **settings)["nox_g_s"].to_numpy()
    np.testing.assert_array_equal(rates, [expected[-len(rates[0]) :]] * 2)
    assert twin.totals("segment").equals(original.totals("segment"))


def test_copies_that_load_different_classes_keep_them_apart():
    original = streamsvc.Stepper()
    for time_s, name in enumerate(("bus-electric", "car-hybrid-euro5")):  # which leaves spare room
        original.step(time_s=time_s, vehicle=name, speed_m_s=3, class_=name)
    steppers = {CAR: original, "bus-diesel-euro6": original.copy()}
    for time_s in (2, 3):
        found = {name: each.step(time_s=time_s, speed_m_s=9, class_=name) for name, each in steppers.items()}
    for name, now in found.items():
        expected = streamsvc.rates({"time_s": [2, 3], "speed_m_s": 9}, vehicle_class=name)
        assert now["co2_g_s"][0] == expected["co2_g_s"][1].as_py()


def test_a_pickle_goes_on_in_another_process_without_its_files(tmp_path):
    stepper = streamsvc.Stepper(fleet=small_fleet(tmp_path))
    driven(stepper, STEPS[:10])
    (tmp_path / "fleet.toml").unlink()
    code = (
        "import pickle, sys; stepper, step = pickle.load(sys.stdin.buffer); "
        "pickle.dump(stepper.step(step), sys.stdout.buffer)"
    )
    given = pickle.dumps((stepper, STEPS[10]))
    done = subprocess.run([sys.executable, "-c", code], input=given, stdout=subprocess.PIPE, check=True)
    np.testing.assert_equal(pickle.loads(done.stdout), dict(stepper.step(STEPS[10])))


@pytest.mark.parametrize("mix", ["draw", "mean"])
def test_after_a_reset_it_is_as_new(folder, mix):
    def episode(stepper):
        before = driven(stepper, STEPS[:40])
        stepper.change(ambient_c=-30)
        return (
            np.append(before, driven(stepper, STEPS[40:60])).tolist(),
            stepper.totals("segment"),
            stepper.notes,
        )

    stepper = streamsvc.Stepper(fleet=folder / "fleet.toml", mix=mix)
    first = episode(stepper)
    stepper.reset()
    assert "nearer limit" in str(first[2])
    assert "nearer limit" not in str(stepper.notes)
    assert episode(stepper) == first


@pytest.mark.parametrize("name", [CAR, "car-electric", "bus-diesel-euro6"])
def test_changed_conditions_are_as_if_they_had_been_set(name):
    conditions = {"ambient_c": -5, "humidity_g_kg": 3, "mileage_km": 1e5, "auxiliaries_w": 900}
    stepper = streamsvc.Stepper(vehicle_class=name, start="cold", ambient_c=35, air_conditioning=1)
    stepper.change(**conditions)
    expected = streamsvc.rates(ROWS[:200], vehicle_class=name, start="cold", air_conditioning=1, **conditions)
    results = pa.concat_tables(stepper.step(each).table() for each in steps_of(ROWS[:200]))
    assert results.equals(expected)
    with pytest.raises(streamsvc.SettingsError, match="driver cannot change"):
        stepper.change(driver="sporty")
    with pytest.raises(streamsvc.SettingsError, match="ambient_c"):
        stepper.change(ambient_c=300)


def test_memory_is_bounded_and_no_thread_starts(monkeypatch):
    monkeypatch.setattr(vehicles, "PARKED_GENERATION", 500)
    stepper, sizes, threads = streamsvc.Stepper(vehicle_class=CAR), [], set(threading.enumerate())
    for time_s in range(3000):
        ids = range(5 * time_s, 5 * time_s + 10)
        stepper.step(time_s=time_s, vehicle=list(ids), speed_m_s=[5] * 10, segment=str(time_s % 7))
        if time_s % 1500 == 1499:
            sizes.append(len(pickle.dumps(stepper)))
    assert sizes[1] < 1.1 * sizes[0]
    assert set(threading.enumerate()) <= threads


SHAPES = {
    "tuples": lambda ids, speeds: {"vehicle": tuple(map(str, ids)), "speed_m_s": tuple(speeds)},
    "integers": lambda ids, speeds: {"vehicle": ids, "speed_m_s": speeds},
    "arrays": lambda ids, speeds: {"vehicle": np.array(ids), "speed_m_s": np.array(speeds, "f4")},
    "numpy's scalars": lambda ids, speeds: {
        "vehicle": list(np.array(ids)),
        "speed_m_s": list(np.array(speeds)),
    },
    "iterators": lambda ids, speeds: {"vehicle": dict.fromkeys(ids).keys(), "speed_m_s": iter(speeds)},
    "another unit": lambda ids, speeds: {"vehicle": ids, "speed_km_h": np.multiply(speeds, 3.6)},
    "pandas": lambda ids, speeds: pd.DataFrame({"vehicle": ids, "speed_m_s": speeds}),
    "Polars": lambda ids, speeds: pl.DataFrame({"vehicle": ids, "speed_m_s": speeds}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_columns_may_have_any_shape(shape):
    stepper = streamsvc.Stepper(vehicle_class=CAR)
    stepper.step(time_s=np.int64(0), vehicle=["7", "8"], speed_m_s=[4, 10])
    now = stepper.step(SHAPES[shape]([8, 7], [11, 4]), time_s=1)
    rows = {"time_s": [0, 0, 1, 1], "vehicle": list("7887"), "speed_m_s": [4, 10, 11, 4]}
    assert now["vehicle"].tolist() == (["8", "7"] if shape == "tuples" else [8, 7])
    assert now["co2_g_s"] == pytest.approx(streamsvc.rates(rows, vehicle_class=CAR)["co2_g_s"][2:].to_numpy())


@pytest.mark.parametrize("name", ["", None, "a\0b", "é" * 9, "12345678", "x" * 17])
def test_any_id_draws_the_class_that_it_does_in_the_batch(name):
    ids = [name, *(f"{name}{number}" for number in range(12))]
    stepper, rows = streamsvc.Stepper(), {"vehicle": ids, "speed_m_s": 0, "time_s": 0}
    assert stepper.step(rows)["class"].tolist() == streamsvc.rates(rows)["class"].to_pylist()


def test_a_result_outlasts_the_callers_arrays():
    ids, speeds = ["a"], np.array([5.0])
    now = streamsvc.Stepper(vehicle_class=CAR).step(time_s=0, vehicle=ids, speed_m_s=speeds)
    ids[0], speeds[0] = "b", 6
    assert (now["vehicle"].tolist(), now["speed_m_s"].tolist()) == (["a"], [5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time_s": 5}, "must rise; call reset"),
        ({"time_s": 4}, "must rise; call reset"),
        ({"time_s": math.nan}, "missing or absurd"),
        ({"time_s": [6, 7]}, "one time_s"),
        ({"time_s": None}, "no column named time_s"),
        ({"speed_m_s": None}, "no column named speed_m_s"),
        ({"speed_m_s": [1, 2, 3]}, "'vehicle' has 2 values where others have 3"),
        ({"lane": ["x"]}, "'lane' has 1 values"),
        ({"speed_m_s": np.ones((2, 1))}, "2 dimensions"),
        ({"segmnt": "x"}, "did you mean segment"),
        ({"speed": [1, 2]}, "did you mean speed_m_s"),
        ({"vehicle": {"a", "b"}}, "is a set"),
        ({"vehicle": None}, "needs their ids"),
    ],
)
def test_a_bad_step_is_refused_and_changes_nothing(change, message):
    stepper, good = streamsvc.Stepper(vehicle_class=CAR), {"vehicle": ["a", "b"], "speed_m_s": [1, 2]}
    stepper.step(good, time_s=5)
    with pytest.raises(streamsvc.SourceError, match=message):
        stepper.step(
            {name: each for name, each in (good | {"time_s": 6} | change).items() if each is not None}
        )
    stepper.step(good, time_s=6)
    assert stepper.totals()["distance_km"].to_pylist() == [0.003]


def test_rejected_samples_are_nan_and_each_kind_warns_once():
    stepper = streamsvc.Stepper(vehicle_class=CAR)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for time_s in range(600):
            now = stepper.step(
                time_s=time_s, vehicle=["a", "a", "b"], speed_m_s=[5, 6, None if time_s else 1]
            )
        stepper.totals()
    assert np.isnan(now["co2_g_s"]).tolist() == [False, True, True]
    assert now["mode"].tolist() == ["drive", "duplicate", "invalid"]
    assert [str(each.message).split(": ")[1] for each in said] == ["duplicate", "invalid"]
    assert {(each.category, each.filename) for each in said} == {(streamsvc.TrustWarning, __file__)}
    assert "599 rows were skipped: invalid" in str(stepper.notes)


def test_a_doubtful_run_warns_by_itself_and_strict_withholds_its_totals():
    stepper = streamsvc.Stepper(vehicle_class=CAR, strict=True)
    with pytest.warns(streamsvc.TrustWarning, match="steps of over 3 s"):
        driven(stepper, [{"time_s": 10 * step, "speed_m_s": 9} for step in range(256)])
    with pytest.raises(streamsvc.TrustError, match="strict=True"):
        stepper.totals()


def test_a_draw_warns_of_its_chance(folder):
    with pytest.warns(streamsvc.StreamsvcWarning, match="partly chance; mix='mean'"):
        streamsvc.Stepper(fleet=folder / "fleet.toml").step(STEPS[0])


def test_a_zone_warns_that_it_cannot_look_ahead(tmp_path):
    fleet = small_fleet(tmp_path, '[zones.centre]\nsegments = "b"\nbanned = "*-diesel-*"')
    with pytest.warns(streamsvc.StreamsvcWarning, match="from a zone's boundary"):
        streamsvc.Stepper(fleet=fleet).step(STEPS[0])


def test_one_time_step_says_why_it_emits_nothing():
    with pytest.warns(streamsvc.TrustWarning, match=r"no step behind it.*Stepper"):
        streamsvc.rates({"time_s": 0, "speed_m_s": 9}, vehicle_class=CAR)
    with pytest.raises(streamsvc.TrustError, match=r"no step behind it.*Stepper"):
        streamsvc.rates({"time_s": 0, "vehicle": ["a", "b"], "speed_m_s": 9}, vehicle_class=CAR)


def test_a_grade_is_held_through_steps_without_its_column():
    stepper, step = streamsvc.Stepper(vehicle_class=CAR), {"speed_m_s": [10], "position_m": [1]}
    found = [stepper.step(step, time_s=0, grade_pct=5), *(stepper.step(step, time_s=each) for each in (1, 2))]
    rows = {"time_s": [0, 1, 2], "speed_m_s": 10, "position_m": 1, "grade_pct": 5}
    expected = streamsvc.rates(rows, vehicle_class=CAR)["co2_g_s"].to_pylist()
    assert [each["co2_g_s"][0] for each in found] == expected


@pytest.mark.parametrize(
    ("step_s", "place", "is_warned"),
    [
        (2, {"position_m": 5}, True),
        (3, {"position_m": 5}, True),
        (1, {"position_m": 5}, False),
        (2, {}, False),
    ],
)
def test_a_simulators_coarse_steps_are_warned_of(step_s, place, is_warned):
    rows = {"time_s": np.arange(21) * step_s, "speed_m_s": 9} | place
    stepper = streamsvc.Stepper(vehicle_class=CAR)
    driven(stepper, [rows | {"time_s": time_s} for time_s in rows["time_s"]])
    for notes in (stepper.notes, streamsvc.notes(streamsvc.windows(rows, vehicle_class=CAR))):
        assert ("20 steps of a simulator last 1.5 to 3 s" in str(notes)) == is_warned


def test_a_steps_amounts_add_up_to_the_totals_whatever_its_length():
    stepper, co2_g = streamsvc.Stepper(vehicle_class=CAR), 0
    for step in range(51):
        ids = ["stays", "returns"] if step in (0, 50) else ["stays"]
        now = stepper.step(time_s=step / 2, vehicle=ids, speed_m_s=9)
        co2_g += now["co2_g"].sum()
    assert now["duration_s"].tolist() == [0.5, 25]
    assert co2_g == pytest.approx(stepper.totals()["co2_g"][0].as_py())
    assert dict(now).keys() >= {"duration_s", "co2_g", "co2_g_s", "electricity_kwh"}
    assert len(now) == 2


@pytest.mark.parametrize(("settings", "trip"), [({"max_gap_s": 1}, "first"), ({}, "second")])
def test_an_id_can_be_used_again(settings, trip):
    stepper = streamsvc.Stepper(vehicle_class=CAR, **settings)
    stepper.step(time_s=0, vehicle="a", speed_m_s=9, trip="first")
    now = stepper.step(time_s=2, vehicle="a", speed_m_s=9, trip=trip)
    assert (now["mode"].tolist(), now["duration_s"].tolist()) == (["start"], [0])


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([7, 2**63 + 1], [7, 2**63 + 1]),
        (7, [7]),
        (np.array([7, 8], "u1"), [7, 8]),
        (pd.Series([7, 8], dtype="category"), [7, 8]),
        (["7", "8"], ["7", "8"]),
        ([7.0, "x"], ["7", "x"]),
    ],
)
def test_integer_ids_come_back_as_integers(ids, expected):
    now = streamsvc.Stepper(vehicle_class=CAR).step(time_s=0, vehicle=ids, speed_m_s=[9] * len(expected))
    assert now["vehicle"].tolist() == expected


def test_a_vehicle_in_the_column_class_is_refused_with_the_remedy():
    bus = streamsvc.vehicles.load("bus-diesel-euro6")
    with pytest.raises(streamsvc.SourceError, match=r"not a Vehicle.*fleet's types"):
        streamsvc.Stepper().step(time_s=0, speed_m_s=9, class_=bus)
    with pytest.raises(streamsvc.SourceError, match="not a Vehicle"):
        streamsvc.windows({"time_s": [0, 1], "speed_m_s": 9, "class": [CAR, bus]})


def test_series_in_different_orders_are_warned_of():
    ids, speeds = pd.Series([1, 2], index=[1, 2]), pd.Series([20, 10], index=[2, 1])
    with pytest.warns(streamsvc.StreamsvcWarning, match="in another order"):
        streamsvc.Stepper(vehicle_class=CAR).step(time_s=0, vehicle=ids, speed_m_s=speeds)


@pytest.mark.parametrize(
    ("setting", "column", "flag"),
    [({}, {"class_": "bus-electric"}, "vehicle_class="), ({"mass_kg": 1200}, {"mass_kg": 3000}, "mass_kg=")],
)
def test_a_setting_and_a_column_that_conflict_are_warned_of(setting, column, flag):
    with pytest.warns(streamsvc.StreamsvcWarning, match=flag):
        streamsvc.Stepper(vehicle_class=CAR, **setting).step(time_s=0, speed_m_s=9, **column)
