import numpy as np
import pyarrow as pa
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_drivers.neighbours import metres_of, speeds_m_s, with_speeds
from tests.drivers.contract import column


def test_the_speeds_integrate_to_the_length_of_the_path():
    random = np.random.default_rng(0)
    time_s, x_m, y_m = np.cumsum(random.uniform(0.1, 40, (3, 200)), axis=1)
    length_m = np.hypot(np.diff(x_m), np.diff(y_m)).sum()
    assert np.trapezoid(speeds_m_s(time_s, x_m, y_m), time_s) == pytest.approx(length_m)


@pytest.mark.parametrize("start", [(0, 0), (45, 13), (-70, 179.9995)])
def test_degrees_agree_with_proj(start):
    lat, lon = start[0] + np.array([0, 0.001]), (start[1] + np.array([0, 0.002]) + 180) % 360 - 180
    length_m = pyproj.Geod(ellps="WGS84").line_length(lon, lat)
    assert speeds_m_s(np.array([0.0, 10]), lon, lat, degrees=True) == pytest.approx(length_m / 10)
    assert np.hypot(*metres_of(lat, lon))[1] == pytest.approx(length_m)


def test_repeats_holes_and_long_gaps_make_no_speed_up():
    time_s, x_m = np.array([[0, 1, 1, 2, 3, 100], [0, 5, 5, np.nan, 15, 9000]])
    speeds = speeds_m_s(time_s, x_m, np.zeros(6), longest_step_s=10)
    np.testing.assert_array_equal(speeds, [5, 5, 5, np.nan, 5, np.nan])


@given(st.integers(1, 130))
def test_a_stream_gives_the_same_speeds_in_batches_of_any_size(size):
    time_s = np.repeat(np.arange(60.0), 2)
    is_fast = np.arange(120) % 2 == 1
    table = pa.table(
        {
            "time_s": time_s,
            "vehicle": np.where(is_fast, "fast", "slow"),
            "x_m": np.where(is_fast, time_s**2 / 2, 3 * time_s),
            "y_m": np.zeros(120),
        }
    )
    expected = np.where(is_fast, np.clip(time_s, 0.5, 58.5), 3)
    assert column(list(with_speeds(table.to_batches(size), 3)), "speed_m_s") == pytest.approx(expected)
