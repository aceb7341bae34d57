import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc.network import matching
from streamsvc.network.earth import cell_outline, from_wgs84
from streamsvc.network.matching import lay_out
from streamsvc.network.network import Network
from streamsvc.pipeline.positions import OFF_ROAD_NOTE
from streamsvc_models.runtime.records import STEP
from tests.streamsvc.network import plain_matcher, streets
from tests.streamsvc.network.streets import drive, pipeline_for, pushed, totals

# A dual carriageway with a turn to the north, under a bridge.
LINES = {
    "east 1": [(0, -4), (200, -4)],
    "east 2": [(200, -4), (400, -4)],
    "west": [(400, 4), (0, 4)],
    "north": [(200, -4), (200, 300)],
    "bridge": [(100, -100), (100, 100)],
}
SUCCESSORS = {"east 1": ["north", "east 2"]}
CROSSING = streets.network(LINES, SUCCESSORS)


def matched(samples, network=CROSSING):
    return pushed(pipeline_for(network), samples)


def test_the_kernel_agrees_with_the_plain_matcher():
    speeds_m_s = np.repeat([12.0, 6, 0, 5, 11], [14, 4, 8, 4, 12])
    along_m = np.cumsum(speeds_m_s)
    path = np.minimum(along_m, 200) + 1j * (np.maximum(along_m - 200, 0) - 4)
    lines = {name: [complex(*point) for point in points] for name, points in LINES.items()}
    projection, road_map = lay_out(CROSSING)
    steps, fixes = np.zeros(len(path), STEP), np.full(len(path), np.nan, matching.FIX)
    steps["speed_m_s"], steps["from_speed_m_s"][1:], steps["duration_s"][1:] = speeds_m_s, speeds_m_s[:-1], 1
    for seed in range(20):
        noisy = path + [1, 1j] @ np.random.default_rng(seed).normal(0, 7, (2, len(path)))
        fixes["x_m"], fixes["y_m"] = from_wgs84(projection, *streets.degrees(noisy.real, noisy.imag))
        beliefs, slots = np.zeros(1, matching.BELIEF), np.zeros(len(path), np.int32)
        rows, positions_m = matching.match(tuple(road_map), beliefs, slots, steps, fixes)
        names, expected_m = zip(*plain_matcher.match(lines, SUCCESSORS, noisy, speeds_m_s), strict=True)
        assert tuple(list(LINES)[row] for row in rows) == names
        np.testing.assert_allclose(positions_m, expected_m, atol=0.01)


def test_the_nearer_opposite_carriageway_and_the_bridge_are_not_picked():
    assert set(matched(drive(np.arange(0, 190, 10), 2, 10))[2:]) == {"east 1"}


def test_a_heading_settles_the_direction_at_once():
    assert matched(drive([50], 2, 10)) == ["west"]
    assert matched(drive([50], 2, 10, heading_deg=90)) == ["east 1"]


def test_a_turn_that_the_network_lacks_is_followed_within_seconds():
    segments = matched(drive([*range(0, 150, 10), *range(150, 0, -10)], [-4] * 15 + [4] * 15, 10))
    assert set(segments[:15]) == {"east 1"}
    assert set(segments[19:]) == {"west"}


def test_cars_are_not_put_on_footways():
    network = streets.network(
        {"path": [(0, 0), (99, 0)], "road": [(0, 9), (99, 9)]}, motor_traffic={"path": False}
    )
    assert set(matched(drive([10, 20, 30], 0, 10), network)) == {"road"}
    network = streets.network({"path": [(0, 0), (99, 0)]}, motor_traffic={"path": False})
    assert set(matched(drive([10, 20, 30], 0, 10), network)) == {"unassigned"}


def test_a_step_is_split_over_the_segments_that_it_crosses():
    lines = {"a": [(0, 0), (130, 0)], "b": [(130, 0), (140, 0)], "c": [(140, 0), (400, 0)]}
    pipeline = pipeline_for(streets.network(lines, {"a": ["b"], "b": ["c"]}))
    pushed(pipeline, drive([0, 100, 200, 300], 0, 20, step_s=5))
    assert totals(pipeline, "distance_km").to_dict() == pytest.approx(
        {"a": 0.13, "b": 0.01, "c": 0.16}, abs=1e-5
    )


def test_a_position_far_from_any_road_is_unassigned():
    pipeline = pipeline_for(CROSSING)
    assert pushed(pipeline, drive([10, 20, 30, 40], [-4, -55, -4, -53], 10)) == [
        "east 1",
        "unassigned",
        "east 1",
        "east 1",
    ]
    assert OFF_ROAD_NOTE in pipeline.diagnostics().notes


@pytest.mark.parametrize("no_fix", [np.nan, 0.0, np.inf, 999.0])
def test_ten_seconds_without_a_fix_are_bridged_straight_on(no_fix):
    samples = drive(np.arange(105, 300, 10), -4, 10)
    samples["lon"][5:], samples["lat"][5:] = no_fix, no_fix
    assert matched(samples) == ["east 1"] * 10 + ["east 2"] * 5 + ["unassigned"] * 5


def test_a_slow_receivers_repeated_fix_does_not_hold_the_vehicle_back():
    segments = matched(drive(np.repeat(np.arange(105, 300, 20), 10), -4, 20, step_s=0.1))
    assert segments == ["east 1"] * 48 + ["east 2"] * 52


def test_a_named_segment_comes_before_the_position():
    assert matched(drive([10, 20, 30], -4, 10, segment=[None, "bridge", None])) == [
        "east 1",
        "bridge",
        "east 1",
    ]


def test_a_network_without_a_place_on_the_earth_says_so():
    pipeline = pipeline_for(Network(CROSSING.segments.replace_schema_metadata({"projection": ""})))
    assert pushed(pipeline, drive([10, 20], -4, 10)) == ["unassigned"] * 2
    assert "no projection" in pipeline.diagnostics().notes[-1]


def test_without_a_network_positions_go_to_grid_cells():
    samples = drive(np.arange(0, 600, 20), 0, 20)
    samples["lat"][15:] = np.nan
    segments = matched(samples, None)
    for name, lon in zip(segments[:15], samples["lon"], strict=False):
        (west, _), (east, _), *_ = cell_outline(name)
        assert west <= lon < east
    assert segments[15:] == [segments[14]] * 10 + ["unassigned"] * 5


def test_positions_take_no_memory_before_a_fix_nor_after_their_vehicle_has_left():
    pipeline = pipeline_for(CROSSING)
    pushed(pipeline, {"time_s": 0, "speed_m_s": 1, "vehicle": np.arange(1000), "segment": "west"})
    assert "positions" not in pipeline.vehicles
    pushed(pipeline, drive([10], 0, 1, vehicle="probe"))
    assert np.count_nonzero(pipeline.vehicles.whole().columns["positions"]["count"]) == 1
    for time_s in (1000, 1001):
        pushed(pipeline, {"time_s": time_s, "speed_m_s": 1, "vehicle": "another"})
    assert pipeline.vehicles.whole().columns["positions"]["count"].tolist() == [0]


@given(
    st.lists(
        st.tuples(st.floats(0, 120), *[st.floats() | st.floats(-1e-3, 1e-3)] * 3), min_size=1, max_size=8
    )
)
def test_any_numbers_are_placed_and_no_time_is_lost(rows):
    speed_m_s, lon, lat, heading_deg = np.array(rows).T
    for network in (CROSSING, None):
        pipeline = pipeline_for(network)
        place = {"lon": lon + 11.341, "lat": lat + 44.5, "heading_deg": heading_deg}
        pushed(pipeline, {"time_s": np.arange(len(rows)) * 7, "speed_m_s": speed_m_s, **place})
        assert totals(pipeline, "vehicle_s").sum() == pytest.approx(7 * (len(rows) - 1))
