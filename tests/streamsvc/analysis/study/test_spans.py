"""The time that lists of trajectory files count."""

import pytest

from tests.streamsvc.analysis.study.studies import conduct

TOP = 'trajectories = "run_*"\nclass = "car-petrol-euro2"\n'
YEAR = f"""[year]
calendar = 2023
simulated_hour = 8
temperatures_c = {[10] * 12}
hourly = []
profile = {{ hours = {[1] * 24}, weekdays = {[1] * 7} }}
"""


def table(path, *trips):
    """Each trip is a range of seconds at 10 m/s."""
    rows = sorted((time, number) for number, trip in enumerate(trips) for time in trip)
    path.write_text("time_s,vehicle,speed_m_s,segment\n" + "".join(f"{t},v{n},10,a\n" for t, n in rows))


def fcd(path, end_s, *trips):
    def step(time):
        vehicles = (
            f'<vehicle id="v{n}" speed="10" lane="a_0"/>' for n, trip in enumerate(trips) if time in trip
        )
        return f'<timestep time="{time}">{"".join(vehicles)}</timestep>'

    path.write_text(f"<fcd-export>{''.join(map(step, range(end_s)))}</fcd-export>")


@pytest.mark.parametrize(("key", "end_s"), [("", 81), ("end_s = 200\n", 200)])
def test_plain_tables_share_their_time_and_a_year_divides_by_it(tmp_path, key, end_s):
    table(tmp_path / "run_1.csv", range(51))
    table(tmp_path / "run_2.csv", range(30, 81))
    done = conduct(tmp_path, TOP + key + YEAR)
    runs = done.table("runs.csv")
    assert runs[["begin_s", "end_s", "unfinished"]].to_numpy().tolist() == [[0, end_s, 0]] * 2
    assert done.table("year/segments.csv").distance_km.sum() == pytest.approx(0.5 / end_s * 3600 * 8760)
    assert ("do not tell when their simulation ended" in done.text) == (not key)
    assert ("by warm_up_s and end_s" in done.text) == bool(key)  # only the longer time is not steady


def test_tables_of_different_days_keep_their_own_time(tmp_path):
    table(tmp_path / "run_1.csv", range(51))
    table(tmp_path / "run_2.csv", range(86_400, 86_451))
    runs = conduct(tmp_path, TOP).table("runs.csv")
    assert list(runs.end_s - runs.begin_s) == [51, 51]


def test_only_vehicles_on_the_road_at_the_end_are_unfinished(tmp_path):
    fcd(tmp_path / "run_1.xml", 100, range(99), range(99))
    fcd(tmp_path / "run_2.xml", 100, range(50), range(100))
    assert list(conduct(tmp_path, TOP).table("runs.csv").unfinished) == [0, 1]


@pytest.mark.parametrize(
    ("suffix", "warning"),
    [("xml", "run_2.xml counts 60 s and run_1.xml 100 s"), ("csv", "run_2.csv stops at 60 s")],
)
def test_a_short_file_is_warned_of_until_all_end_with_it(tmp_path, suffix, warning):
    for number, end_s in ((1, 100), (2, 60)):
        path, trips = tmp_path / f"run_{number}.{suffix}", [range(end_s)] * 3
        fcd(path, end_s, *trips) if suffix == "xml" else table(path, *trips)
    for key in ("", "end_s = 100"):
        assert warning in conduct(tmp_path, TOP + key).text
    done = conduct(tmp_path, TOP + "[periods.a]\nend_s = 50")
    assert "The runs of" not in done.text
    assert done.table("runs.csv")[["end_s", "unfinished"]].to_numpy().tolist() == [[50, 3]] * 2
    assert done.rows("baseline/a/run-1").distance_km.sum() == pytest.approx(3 * 0.49)


def test_files_of_another_step_length_differ_in_method(tmp_path):
    table(tmp_path / "run_1.csv", range(51))
    table(tmp_path / "coarse.csv", range(0, 51, 2))
    done = conduct(tmp_path, TOP + '[variants.a]\ntrajectories = "coarse.csv"')
    assert "in method: the step length is 2 s against 1 s" in done.text
