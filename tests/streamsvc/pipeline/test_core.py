import math
import threading

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc.pipeline.core import Core
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.samples import Samples
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc.settings import Settings
from tests.traffic import ring, traffic

CLASS = "car-petrol-euro4"
NAN = math.nan


def test_a_control_loop_gets_the_batchs_rates_from_plain_arrays_in_its_own_thread():
    table, core = traffic(vehicles=9, duration_s=400), Core(Settings(), ring(), Grid.of(60))
    expected = streamsvc.rates(table)["co2_g_s"].to_pylist()
    steps = [step.to_dict("list") for _, step in table.to_pandas().groupby("time_s")]
    source, threads, arrow_bytes = core.source("loop"), set(threading.enumerate()), pa.total_allocated_bytes()
    results = [core.step(Samples(step), source) for step in steps]
    assert set(threading.enumerate()) <= threads
    assert pa.total_allocated_bytes() <= arrow_bytes
    co2 = core.classes.class_table.quantities.index("co2_g")
    assert np.concatenate([each.emissions.rates[:, co2] for each in results]).tolist() == expected


@pytest.mark.parametrize(
    ("column", "hold_s"),
    [("grade_pct", 10), ("mass_kg", 10), ("engine_rpm", 2), ("torque_nm", 2), ("manifold_kpa", 2)],
)
def test_a_reading_stands_for_a_while_of_its_own_trip(column, hold_s):
    core = Core(Settings(vehicle_class=CLASS, no_repair=True), None, Grid.of(60))  # 20 rpm is no engine's
    times_s, given = (
        [0, 1, 2, 1 + hold_s, 2 + hold_s, 13, 14, 100, 101],
        [NAN, 20, NAN, NAN, NAN, 30, NAN, NAN, NAN],
    )
    steps = core.step(
        Samples({"time_s": times_s, "speed_m_s": [5] * 9, column: given}), core.source("s")
    ).steps
    np.testing.assert_equal(steps[column], [NAN, 20, 20, 20, NAN, 30, 30, NAN, NAN])
    assert (core.counts.events["held_readings"], core.counts.events["lapsed_readings"]) == (3, 1)


@pytest.mark.parametrize(
    ("speeds_m_s", "warning"), [([0, 30] * 100, "the speed jumps"), ([100] * 200, "exceeds 250 km/h")]
)
def test_implausible_speeds_are_warned_of_but_a_few_are_not(speeds_m_s, warning, recwarn):
    streamsvc.windows({"time_s": range(200), "speed_m_s": speeds_m_s[:4] + [30] * 196}, vehicle_class=CLASS)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=warning):
        streamsvc.windows({"time_s": range(200), "speed_m_s": speeds_m_s}, vehicle_class=CLASS)


def test_any_column_follows_its_vehicle_through_release_and_rewind():
    table, keys = VehicleTable(10), np.array([7, 8, 9], np.uint64)
    table.slots(keys)
    before = table.save(keys[2:])
    table.column("mine", np.dtype(int))[:] = 70, 80, 90
    table.tracks["driving"], table.tracks["time_s"] = True, (0, 50, 50)
    table.release(np.array([10.0]))
    assert table.slots(keys).tolist() == [2, 0, 1]
    assert table.column("mine", np.dtype(int)).tolist() == [80, 90, 0]
    table.restore(before)
    assert table.column("mine", np.dtype(int)).tolist() == [80, 0, 0]


def test_slots_fall_into_the_order_of_the_samples_and_keep_their_columns():
    table, keys = VehicleTable(1000), np.arange(1, 701, dtype=np.uint64)
    table.slots(keys)
    table.column("mine", np.dtype(int))[:], table.column("small", np.dtype("u1"))[:] = keys, keys % 251
    table.tracks["driving"], table.tracks["time_s"] = True, 50 * (keys % 7 > 0)
    stayers = np.random.default_rng(0).permutation(keys[keys % 7 > 0])
    for _ in range(3):
        table.slots(stayers)
    table.release(np.array([10.0]))
    assert table.slots(np.append(stayers, np.uint64(999))).tolist() == list(range(601))
    assert table.column("mine", np.dtype(int)).tolist() == [*stayers, 0]
    assert table.column("small", np.dtype("u1")).tolist() == [*stayers % 251, 0]
