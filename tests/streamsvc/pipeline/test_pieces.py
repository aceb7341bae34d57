"""Pieces, lanes and merged junctions."""

import math
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.rates import sample_rows
from streamsvc.results.totals import amounts_in
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.frame import to_frame
from tests.traffic import RING_LENGTHS_M, RING_NAMES, in_lanes, ring, small_fleet, traffic

CLASS = "car-petrol-euro4"
# `in` leads through a junction of two parts, and the short `mid`, to `out`.
LANES_M = {
    "in": (25, 25),
    ":j": (4, 8),
    ":k": (2,),
    "mid": (3, 3),
    "out": (100,),
    ":lonely": (9,),
}
CROSSING = Network.of(
    [
        {
            "segment": name,
            "junction": name.startswith(":"),
            "length_m": np.mean(lengths_m),
            "successors": [number + 1] if number < 4 else [],
            "lanes": [f"{name}_{index}" for index in range(len(lengths_m))],
            "lane_lengths_m": lengths_m,
        }
        for number, (name, lengths_m) in enumerate(LANES_M.items())
    ]
)


def driven(frames, network, **settings):
    pipeline = Pipeline(Settings.of(settings), network, Grid.of(60), amends=True)
    for frame in frames:
        pipeline.push(to_frame(frame), pipeline.source("s"), keep_order=True)
    return pipeline


def times_s(places, speed_m_s, network=CROSSING, **settings):
    """Each row's vehicle time, and the warnings, for a sample a second at these lanes and positions."""
    lanes, positions_m = zip(*places, strict=True)
    samples = {"time_s": np.arange(len(places)), "speed_m_s": speed_m_s, "position_m": positions_m}
    pipeline = driven([samples | {"lane": lanes}], network, vehicle_class=CLASS, **settings)
    rows = window_rows(pipeline.take(), pipeline.grid).to_pylist()
    labels = ("segment", *pipeline.settings.place_labels)
    found = {tuple(row[label] for label in labels): row["vehicle_s"] for row in rows}
    assert len(found) == len(rows)
    return found, "\n".join(pipeline.diagnostics().warnings())


def near(expected):
    return pytest.approx(expected, abs=1e-5)


def test_a_step_is_shared_by_distance_among_all_that_it_crosses():
    found, said = times_s([("in_1", 8), ("out_0", 12)], 40, piece_m=10, by_lane=True)
    metres = {
        ("in", "in_1", 0, 10): 2,
        ("in", "in_1", 10, 20): 10,
        ("in", "in_1", 20, 25): 5,
        (":j", "", 0, 6): 6,  # no sample tells which of the two lanes
        (":k", ":k_0", 0, 2): 2,
        ("mid", "", 0, 3): 3,
        ("out", "out_0", 0, 10): 10,
        ("out", "out_0", 10, 20): 2,
    }
    assert found == near({place: length_m / 40 for place, length_m in metres.items()})
    assert not said


@pytest.mark.parametrize(
    ("place", "piece"),
    [
        (("in_0", 19.9), ("in", 18, 21)),
        (("in_0", 21), ("in", 21, 24)),
        (("in_0", 0), ("in", 0, 3)),
        (("in_0", 25), ("in", 24, 25)),
        (("in_0", 25.5), ("in", 24, 25)),
        (("mid_0", 3), ("mid", 0, 3)),
        ((":j_0", 2.5), (":j", 3, 6)),  # past the middle of the short lane
        ((":j_1", 3.5), (":j", 0, 3)),
    ],
)
def test_standing_traffic_counts_where_it_stands(place, piece):
    assert times_s([place] * 4, 0, piece_m=3) == ({piece: 3}, "")


def test_without_a_network_the_positions_alone_give_the_pieces():
    found, _ = times_s([("a_0", 95), ("a_1", 105), ("b_0", 4)], 10, None, piece_m=10, by_lane=True)
    assert found == near(
        {
            ("a", "a_1", 90, 100): 0.5,
            ("a", "a_1", 100, 110): 0.5 + 0.5,
            ("a", "a_1", 110, 120): 0.1,
            ("b", "b_0", 0, 10): 0.4,
        }
    )


def test_a_vehicle_that_was_moved_emits_only_on_the_way_that_it_drove():
    found, _ = times_s([("out_0", 2), ("out_0", 92)], 4, piece_m=10)
    assert found == near({("out", 80, 90): 0.5, ("out", 90, 100): 0.5})


@pytest.mark.parametrize(
    "positions_m",
    [(math.nan,) * 3, (500, 505, 510), (-90, -85, -80), (10, 10, 10), (1e300, math.inf, -math.inf)],
    ids=["absent", "beyond the end", "before the start", "stuck", "absurd"],
)
def test_steps_without_a_usable_position_keep_their_segment_and_are_reported(positions_m):
    found, said = times_s([("in_0", position_m) for position_m in positions_m], 5, piece_m=10)
    assert found == {("in", None, None): 2}
    assert "2 steps count in rows with an empty from_m" in said


def test_one_step_makes_only_so_many_rows():
    samples = {"time_s": [0, 100], "speed_m_s": 30, "segment": "a", "position_m": [0, 3000]}
    pipeline = driven([samples], None, piece_m=1, max_gap_s=200)
    assert pipeline.take()["from_m"].to_pylist() == [None]
    assert pipeline.diagnostics().events["no_piece"] == 1
    assert len(driven([samples], None, piece_m=2, max_gap_s=200).take()) == 1500


def test_a_lane_with_an_endless_name_is_none():
    samples = {"time_s": [0, 1], "speed_m_s": 5, "segment": "a", "lane": "x" * 5000}
    assert driven([samples], None, by_lane=True).take()["lane"].to_pylist() == [""]


def test_samples_without_places_lose_nothing():
    samples = {"time_s": range(9), "speed_m_s": 9}
    (whole,) = streamsvc.windows(samples, vehicle_class=CLASS).to_pylist()
    with pytest.warns(UserWarning, match="empty|network=") as caught:
        rows = streamsvc.windows(samples, vehicle_class=CLASS, piece_m=5, by_lane=True, merge_junctions=True)
    assert rows.to_pylist() == [whole | {"lane": "", "from_m": None, "to_m": None}]
    said = "\n".join(str(each.message) for each in caught)
    assert all(words in said for words in ("empty from_m", "empty lane", "junctions were not merged"))


@pytest.mark.parametrize("piece_m", [0, -10, 0.01, math.nan, math.inf])
def test_a_piece_that_is_no_length_is_refused(piece_m):
    with pytest.raises(StreamsvcError, match="piece_m"):
        Settings.of({"piece_m": piece_m})


def test_a_junction_counts_to_the_last_piece_of_the_lane_that_leads_into_it():
    places = [("in_1", 19), (":j_0", 2), (":k_0", 2), ("out_0", 5)]
    speeds_m_s = [12, 4, 4, 12]
    found, _ = times_s(places, speeds_m_s, piece_m=10, by_lane=True, merge_junctions=True)
    assert found == near(
        {
            ("in", "in_1", 10, 20): 1 / 8,
            ("in", "in_1", 20, 25): 7 / 8 + 1,
            ("mid", "", 0, 3): 3 / 8,
            ("out", "out_0", 0, 10): 5 / 8,
        }
    )
    assert times_s(places, speeds_m_s, merge_junctions=True)[0] == near(
        {("in",): 2, ("mid",): 3 / 8, ("out",): 5 / 8}
    )


def test_a_junction_that_no_street_leads_into_stays():
    assert times_s([(":lonely_0", 1), (":lonely_0", 3)], 2, merge_junctions=True)[0] == {(":lonely",): 1}


def plain_pieces(table, rates, piece_m):
    """Each step's CO2, shared out along the ring by distance."""
    starts_m = dict(zip(RING_NAMES, np.cumsum((0, *RING_LENGTHS_M)), strict=False))
    ring_m, sums, last = sum(RING_LENGTHS_M), defaultdict(float), {}
    pieces = [
        (name, from_m, min(from_m + piece_m, length_m))
        for name, length_m in zip(RING_NAMES, RING_LENGTHS_M, strict=True)
        for from_m in np.arange(0, length_m, piece_m)
    ]
    for sample, rate in zip(table.to_pylist(), rates, strict=True):
        now_s, here_m = sample["time_s"], starts_m[sample["segment"]] + sample["position_m"]
        then_s, there_m = last.get(sample["vehicle"], (now_s, here_m))
        driven_m, last[sample["vehicle"]] = (here_m - there_m) % ring_m, (now_s, here_m)
        for name, from_m, to_m in pieces:
            laps_m = (starts_m[name], starts_m[name] + ring_m)
            on_m = sum(
                max(0, min(there_m + driven_m, lap_m + to_m) - max(there_m, lap_m + from_m))
                for lap_m in laps_m
            )
            stands = name == sample["segment"] and from_m <= sample["position_m"] < to_m
            sums[name, from_m, to_m] += rate * (now_s - then_s) * (on_m / driven_m if driven_m else stands)
    return sums


@pytest.mark.parametrize(("seed", "step_s", "piece_m"), [(0, 1.0, 10), (1, 0.5, 25), (2, 2.0, 7.5)])
def test_pieces_equal_a_plain_reference(seed, step_s, piece_m):
    table = traffic(seed, step_s=step_s)
    pipeline = Pipeline(Settings(piece_m=piece_m), ring(), Grid.of(600))
    rates = sample_rows(pipeline.step(FrameSamples(to_frame(table)), pipeline.source("s")), pipeline)
    rows = window_rows(pipeline.take(), pipeline.grid).to_pylist()
    found = {(row["segment"], row["from_m"], row["to_m"]): row["co2_g"] for row in rows}
    assert found == pytest.approx(plain_pieces(table, rates["co2_g_s"].to_pylist(), piece_m), abs=1e-4)


def counts(pipeline, *labels):
    subtotals, sums = pipeline.take(), Counter()
    amounts = amounts_in(subtotals)
    for row in subtotals.to_pylist():
        sums.update({(name, *(row[label] for label in labels)): row[name] or 0 for name in amounts})
    return {key: count for key, count in sums.items() if count}


@pytest.mark.parametrize("network", [ring(), None], ids=["network", "none"])
@pytest.mark.parametrize(
    "settings", [{}, {"merge_junctions": True}, {"mix": "mean", "by_fuel": True}], ids=str
)
@pytest.mark.parametrize("step_s", [1.0, 10.0])
def test_pieces_and_lanes_add_up_to_exactly_what_segments_have_without_them(
    step_s, settings, network, tmp_path
):
    settings = settings | {"fleet": small_fleet(tmp_path)}
    table, labels = in_lanes(traffic(step_s=step_s)), ("pane", "segment", "category")
    whole = counts(driven([table], network, **settings), *labels)
    assert counts(driven([table], network, piece_m=3, by_lane=True, **settings), *labels) == whole


def test_batches_and_late_samples_change_nothing():
    table, random = in_lanes(traffic(3)), np.random.default_rng(3)
    settings = {"piece_m": 4, "by_lane": True, "merge_junctions": True}
    labels = ("pane", "segment", "lane", "from_m", "to_m", "category")
    whole = counts(driven([table], ring(), **settings), *labels)
    late = table.take(np.argsort(table["time_s"].to_numpy() + random.uniform(0, 5, len(table))))
    for rows, size in ((table, 1), (table, 37), (late, 50)):
        frames = [rows.slice(start, size) for start in range(0, len(rows), size)]
        assert counts(driven(frames, ring(), **settings), *labels) == whole


def test_rows_of_samples_have_their_lane_and_position():
    samples = {"time_s": [0, 1, 2], "speed_m_s": 5, "lane": ["a_0", "a_1", None], "position_m": [1, 6, None]}
    rows = streamsvc.rates(
        pa.table(samples | {"speed_m_s": [5] * 3, "segment": ["a"] * 3}), vehicle_class=CLASS
    )
    assert rows.select(["lane", "position_m"]).to_pydict() == {
        name: samples[name] for name in ("lane", "position_m")
    }
