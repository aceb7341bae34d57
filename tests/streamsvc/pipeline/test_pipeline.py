import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsvc
from streamsvc.pipeline import snapshot
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.rates import sample_rows
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.frame import to_frame
from tests.traffic import RING_LENGTHS_M, RING_NAMES, ring, traffic

seeds = st.integers(0, 10_000)
few = settings(max_examples=15)


def new_pipeline(**changes):
    chosen = Settings.of(changes)
    return Pipeline(chosen, ring(), Grid.of(chosen.window_s, chosen.every_s), amends=True)


def push(pipeline, frame, source="source"):
    pipeline.push(frame, pipeline.source(source), keep_order=True)


def result(pipeline, *earlier):
    return window_rows(pa.concat_tables([*earlier, pipeline.take()]), pipeline.grid).to_pylist()


def in_one_piece(table, **changes):
    pipeline = new_pipeline(**changes)
    push(pipeline, to_frame(table))
    return result(pipeline)


def pieces(table, seed):
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(table), 12))
    return [to_frame(table.slice(start, stop - start)) for start, stop in pairwise([0, *cuts, len(table)])]


def plain_attribution(table, rates):
    """Each step's CO2, shared out along the ring by distance, by window and segment."""
    starts_m = dict(zip(RING_NAMES, np.cumsum((0, *RING_LENGTHS_M)), strict=False))
    ring_m, sums, last = sum(RING_LENGTHS_M), defaultdict(float), {}
    for sample, rate in zip(table.to_pylist(), rates, strict=True):
        now_s, here_m = sample["time_s"], starts_m[sample["segment"]] + sample["position_m"]
        if sample["vehicle"] in last:
            then_s, there_m = last[sample["vehicle"]]
            driven_m, grams = (here_m - there_m) % ring_m, rate * (now_s - then_s)
            for name, length_m in zip(RING_NAMES, RING_LENGTHS_M, strict=True):
                laps = (starts_m[name], starts_m[name] + ring_m)
                on_m = sum(
                    max(0, min(there_m + driven_m, lap + length_m) - max(there_m, lap)) for lap in laps
                )
                share = on_m / driven_m if driven_m else name == sample["segment"]
                sums[now_s // 60 * 60, name] += grams * share
        last[sample["vehicle"]] = now_s, here_m
    return sums


@few
@given(seeds, st.sampled_from([0.5, 1.0, 2.0]))
def test_steps_are_split_along_the_road_and_mass_is_conserved(seed, step_s):
    table, pipeline = traffic(seed, step_s=step_s), new_pipeline()
    rates = sample_rows(pipeline.step(FrameSamples(to_frame(table)), pipeline.source("s")), pipeline)[
        "co2_g_s"
    ].to_pylist()
    rows, expected = result(pipeline), plain_attribution(table, rates)
    assert sum(row["co2_g"] for row in rows) == pytest.approx(sum(expected.values()), rel=1e-8)
    for row in rows:
        assert row["co2_g"] == pytest.approx(expected[row["begin_s"], row["segment"]], abs=1e-5)


@few
@given(seeds, st.sampled_from([0.1, 1.0, 3.0]))
def test_batch_size_changes_nothing(seed, step_s):
    table, pipeline, subtotals = traffic(seed, step_s=step_s), new_pipeline(every_s=20), []
    for frame in pieces(table, seed):
        push(pipeline, frame)
        subtotals.append(pipeline.take(seed % 200))
    assert result(pipeline, *subtotals) == in_one_piece(table, every_s=20)


@few
@given(seeds)
def test_arrival_order_across_sources_changes_nothing(seed):
    table, pipeline = traffic(seed, duration_s=600), new_pipeline()
    of_source = {
        name: pieces(table.filter(pc.field("type") == name), seed) for name in ("car", "truck", "bus")
    }
    turns = [name for name, frames in of_source.items() for _ in frames]
    for name in np.random.default_rng(seed).permutation(turns):
        push(pipeline, of_source[name].pop(0), name)
    assert result(pipeline) == in_one_piece(table)
    assert pipeline.counts.outcomes()["accepted"] == len(table)


@few
@given(seeds, st.sampled_from([3, 100]))
def test_a_vehicles_late_and_repeated_samples_give_the_result_of_time_order(seed, delay_s):
    table, pipeline, random = traffic(seed), new_pipeline(), np.random.default_rng(seed)
    sent = pa.concat_tables([table, table.take(random.integers(0, len(table), 20))])
    arrival_s = sent["time_s"].to_numpy() + random.uniform(0, delay_s, len(sent)) * (
        random.random(len(sent)) < 0.3
    )
    for frame in pieces(sent.take(np.argsort(arrival_s)), seed):
        push(pipeline, frame)
    assert result(pipeline) == in_one_piece(table)
    assert pipeline.counts.outcomes() == {
        "accepted": len(table),
        "duplicate": 20,
        "too_late": 0,
        "invalid": 0,
    }


@few
@given(seeds)
def test_a_restored_snapshot_carries_on_exactly(seed):
    table, pipeline, subtotals = traffic(seed, duration_s=500), new_pipeline(start="cold"), []
    for frame in pieces(table, seed):
        push(pipeline, frame)
        subtotals.append(pipeline.take())
        saved, pipeline = snapshot.dump(pipeline), new_pipeline(start="cold")
        snapshot.restore(pipeline, *saved)
    assert result(pipeline, *subtotals) == in_one_piece(table, start="cold")


@pytest.mark.parametrize("absurd", [math.nan, math.inf, -math.inf, -5.0, 1e300])
@pytest.mark.parametrize(
    "column", ["speed_m_s", "time_s", "accel_m_s2", "grade_pct", "mass_kg", "position_m", "engine_rpm"]
)
def test_one_absurd_value_poisons_no_total(column, absurd):
    samples = traffic().to_pylist()
    clean_g = sum(row["co2_g"] for row in in_one_piece(traffic()))
    victim = next(sample for sample in samples[150:] if sample["type"] == "car")
    victim[column] = absurd
    columns = {name: [sample.get(name) for sample in samples] for name in victim}
    rows = in_one_piece(pa.table(columns))
    assert all(math.isfinite(value) for row in rows for value in row.values() if isinstance(value, float))
    assert sum(row["co2_g"] for row in rows) == pytest.approx(clean_g, rel=0.02)


def test_each_rejected_sample_is_counted_under_its_reason():
    pipeline = new_pipeline()
    times_s, speeds = [0, 1, 1, 2, 3, math.nan, 300, 301, 5], [5, 5, 5, -3, 5, 5, 5, 5, 5]
    push(
        pipeline,
        to_frame({"time_s": times_s, "speed_m_s": speeds, "class": [None] * 4 + ["zeppelin"] + [None] * 4}),
        "s",
    )
    assert pipeline.counts.outcomes() == {"accepted": 4, "duplicate": 1, "too_late": 1, "invalid": 3}
    assert sum(row["vehicle_s"] for row in result(pipeline)) == 2  # nothing across the gap


def test_a_step_belongs_to_the_window_of_the_sample_that_closes_it():
    rows = streamsvc.windows({"time_s": [58, 59, 60, 61], "speed_km_h": 36}).to_pylist()
    assert [(row["begin_s"], row["end_s"], row["vehicle_s"], row["distance_km"]) for row in rows] == [
        (0, 60, 1, 0.01),
        (60, 120, 2, 0.02),
    ]


def test_a_rolling_window_is_the_sum_of_its_steps():
    short = in_one_piece(traffic(), window_s=15)
    for row in in_one_piece(traffic(), window_s=45, every_s=30):
        parts = [
            each
            for each in short
            if each["segment"] == row["segment"] and row["begin_s"] <= each["begin_s"] < row["end_s"]
        ]
        assert row["nox_g"] == pytest.approx(sum(each["nox_g"] for each in parts), rel=1e-12)


def test_missing_is_not_zero():
    samples = {"time_s": [0, 1] * 3, "speed_m_s": 10, "vehicle": list("aabbcc"), "segment": list("xxxxyy")}
    samples["class"] = ["car-petrol-euro4"] * 2 + ["no-data"] * 4
    mixed, unknown = streamsvc.windows(samples).to_pylist()
    assert mixed["co2_g"] > 0
    assert mixed["covered_share"] == 0.5
    assert unknown["co2_g"] is None


def test_slots_are_freed_when_vehicles_leave():
    pipeline = new_pipeline()
    for time_s in range(3000):
        push(pipeline, to_frame({"time_s": time_s, "speed_m_s": 5, "vehicle": [f"v{time_s // 10}"]}))
    assert len(pipeline.vehicles) < 25


def test_vehicles_beyond_the_limit_are_counted():
    pipeline = new_pipeline(max_vehicles=2)
    push(pipeline, to_frame({"time_s": 0, "speed_m_s": 5, "vehicle": list("abcd")}))
    assert pipeline.counts.rejections() == {"invalid: too many vehicles": 2}
