"""Expected values are the aggregate models' own, for speeds and distances that are worked out here."""

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc import factors
from streamsvc.analysis.crosscheck import open_cross_check, usual_name
from streamsvc.analysis.offline import Sinks, process
from streamsvc.analysis.run_summary import cross_check_part
from streamsvc.settings import Settings
from streamsvc_drivers.memory import InMemory
from streamsvc_models.fleet.catalogue import named_class
from tests import needs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PETROL, DIESEL, MODERN = "car-petrol-euro3", "car-diesel-euro3", "car-diesel-euro6d"


def steady(vehicle, name, speed_km_h, seconds=100, begin_s=0, segment="a", **columns):
    time_s = begin_s + np.arange(seconds + 1.0)
    fields = {
        "vehicle": vehicle,
        "class": name,
        "segment": segment,
        "speed_km_h": float(speed_km_h),
        **columns,
    }
    return pa.table(
        {"time_s": time_s} | {key: np.broadcast_to(value, len(time_s)) for key, value in fields.items()}
    )


def together(*trips):
    return pa.concat_tables(trips).sort_by("time_s")


class InPieces(InMemory):
    """Frames of a few rows, as from a live source."""

    def frames(self):
        for frame in super().frames():
            yield from (frame.slice(begin, 7) for begin in range(0, len(frame), 7))


def checked(samples, model, class_name=None, driver=InMemory, **settings):
    check = open_cross_check(model, class_name)
    process(driver(samples), Settings.of(settings), Sinks(cross_check=check))
    return check


def nox_g_km(name, speed_km_h, **options):
    return factors.average_speed(name, speed_km_h, **options)["nox_g_km"]


@pytest.fixture(scope="module")
def town():
    """Two speeds of one class on one segment, and the same class, a van and a modern car on another."""
    return together(
        steady("slow", PETROL, 18),
        steady("fast", PETROL, 54),
        steady("far", PETROL, 72, segment="b"),
        steady("van", "van-diesel-euro2", 36, segment="b"),
        steady("new", MODERN, 90, segment="b"),
    )


def test_each_class_is_taken_at_its_mean_speed_on_each_segment(town):
    pair = checked(town, "average-speed").pairs["nox_g"]
    expected_g = 2 * nox_g_km(PETROL, 36) + 2 * nox_g_km(PETROL, 72) + nox_g_km("van-diesel-euro2", 36)
    assert (pair.distance_km, pair.aggregate_g) == pytest.approx((5, expected_g))


@pytest.mark.parametrize(
    ("model", "vehicles"), [("average-speed", "slow fast far van"), ("kinematic-2", "slow fast far")]
)
def test_the_instantaneous_side_has_only_the_traffic_that_the_model_covers(town, model, vehicles):
    rates = streamsvc.rates(town).to_pandas()
    check = checked(town, model)
    expected_g = rates[rates.vehicle.isin(vehicles.split())].co2_g_s.sum()
    assert check.pairs["co2_g"].instantaneous_g == pytest.approx(expected_g, rel=1e-6)
    assert f"{model} has no factors for {MODERN}" in check.remarks()[0]


@pytest.mark.parametrize("model", ["average-speed-1", "patterns", "tunnel", "kinematic-1", "cold-start"])
def test_the_size_of_the_frames_changes_nothing(town, model):
    whole, pieces = (checked(town, model, driver=driver, start="cold") for driver in (InMemory, InPieces))
    assert vars(pieces.pairs["nox_g"]) == pytest.approx(vars(whole.pairs["nox_g"]))
    assert whole.pairs["nox_g"].aggregate_g > 0


@pytest.mark.parametrize(
    ("model", "g_km"),
    [
        ("average-speed-1", 0.682473),
        ("patterns", 0.652),
        ("situation:european", 0.85361),
        ("tunnel", 0.681238),
    ],
)
def test_each_segment_model_at_50_km_h(model, g_km):
    pair = checked(steady("one", DIESEL, 49.999), model).pairs["nox_g"]
    assert pair.aggregate_g / pair.distance_km == pytest.approx(g_km, rel=1e-4)


def test_standing_time_picks_the_pattern():
    stopping = steady("one", DIESEL, 0, 1000).set_column(
        4, "speed_km_h", pa.array(21.0 * (np.arange(1001) > 580))
    )
    pair = checked(stopping, "patterns").pairs["nox_g"]
    assert pair.aggregate_g / pair.distance_km == pytest.approx(1.744)


@pytest.mark.parametrize(
    "slope", [{"grade_pct": 4.0}, {"altitude_m": 200 + np.arange(101) * 20 * np.sin(np.arctan(0.04))}]
)
def test_a_grade_or_an_altitude_brings_in_the_gradient_factors(slope):
    pair = checked(steady("one", DIESEL, 72, **slope), "average-speed").pairs["nox_g"]
    assert pair.aggregate_g == pytest.approx(2 * nox_g_km(DIESEL, 72) * 2.030, rel=1e-5)


def test_a_gap_in_the_altitudes_loses_no_climb_and_a_new_trip_adds_none():
    altitude_m = np.where(np.arange(101) % 10, np.nan, np.arange(101) * 20 * np.sin(np.arctan(0.04)))
    trips = (steady("one", DIESEL, 72, begin_s=begin_s, altitude_m=altitude_m) for begin_s in (0, 200))
    pair = checked(together(*trips), "average-speed").pairs["nox_g"]
    assert pair.aggregate_g == pytest.approx(4 * nox_g_km(DIESEL, 72) * 2.030, rel=1e-5)


def test_a_van_carries_the_load_of_its_class():
    body = named_class("van-petrol-euro2").body
    pair = checked(steady("one", "van-petrol-euro2", 36), "average-speed").pairs["nox_g"]
    expected_g = nox_g_km("van-petrol-euro2", 36, load_pct=100 * body.load_kg / body.mass_kg)
    assert pair.aggregate_g == pytest.approx(expected_g)


def test_window_rows_gain_columns_and_keep_their_own(town):
    plain, rows = (
        streamsvc.windows(town, window_s=51, cross_check=model) for model in (None, "average-speed")
    )
    assert rows.select(plain.column_names) == plain
    a, b = rows.to_pylist()[:2]
    assert (a["segment"], a["aggregate_covered_share"]) == ("a", 1)
    assert a["aggregate_nox_g"] == pytest.approx(nox_g_km(PETROL, 36))
    assert b["aggregate_nox_g"] == pytest.approx(nox_g_km(PETROL, 72) + nox_g_km("van-diesel-euro2", 36) / 2)
    assert b["aggregate_covered_share"] == pytest.approx(2 / 3)


def test_rolling_windows_by_category_and_null_where_nothing_is_covered(town):
    rows = streamsvc.windows(town, window_s=40, every_s=20, by_category=True, cross_check="situation:urban")
    for row in rows.to_pylist():
        share = {("a", "car"): 1, ("b", "car"): 72 / (72 + 90), ("b", "van"): 0}[
            row["segment"], row["category"]
        ]
        assert row["aggregate_nox_g"] == (
            pytest.approx(0.130 * share * row["distance_km"]) if share else None
        )
    assert len(rows) == 3 * 7


def test_the_covered_share_is_that_of_the_least_covered_column_with_data():
    samples = together(
        steady("a", PETROL, 36, 50), steady("b", DIESEL, 36, 50), steady("c", MODERN, 36, 50, segment="b")
    )
    mixed, modern = streamsvc.windows(samples, cross_check="average-speed-1").to_pylist()
    assert (mixed["aggregate_covered_share"], modern["aggregate_covered_share"]) == (0.5, 0)  # no petrol PM


def test_windows_that_close_while_the_run_goes_on(town, monkeypatch):
    at_the_end = streamsvc.windows(town, window_s=10, every_s=5, cross_check="average-speed")
    monkeypatch.setattr("streamsvc.analysis.offline.FRAME_ROWS", 1)
    tables, check = [], open_cross_check("average-speed")
    settings = Settings(window_s=10, every_s=5, allowed_delay_s=0)
    process(InPieces(town), settings, Sinks(windows=tables.append, cross_check=check))
    assert len(tables) > 5
    assert pa.concat_tables(tables) == at_the_end
    assert vars(check.pairs["nox_g"]) == pytest.approx(vars(checked(town, "average-speed").pairs["nox_g"]))


@pytest.mark.parametrize("model", ["cold-start", "kinematic-1", "average-speed"])
def test_vehicles_that_come_and_go_keep_their_own_trips(model):
    """Each climbs at its own height, and has its own class or speed, so that a mix-up shows."""
    trips = [
        steady(
            f"v{n}", (PETROL, DIESEL)[n % 2], 20 + n, 60 + n % 7 * 20, 10 * n, f"s{n % 3}", altitude_m=9.0 * n
        )
        for n in range(60)
    ]

    def pairs(allowed_delay_s):
        check, settings = open_cross_check(model), Settings(start="cold", allowed_delay_s=allowed_delay_s)
        process(InPieces(together(*trips)), settings, Sinks(cross_check=check))
        return vars(check.pairs["co2_g"]), len(check.pipeline.vehicles)

    (released, few), (kept, all_of_them) = pairs(0), pairs(1e6)
    assert few < all_of_them == 60
    assert released == pytest.approx(kept)


def test_a_step_across_two_segments_is_split_as_the_pipeline_splits_it():
    samples = {"time_s": [0, 1], "speed_m_s": [10, 10], "segment": ["a", "b"], "position_m": [50, 3]}
    rows = streamsvc.windows(samples, vehicle_class=DIESEL, cross_check="average-speed")
    assert rows["aggregate_nox_g"].to_pylist() == pytest.approx(
        np.array([0.007, 0.003]) * nox_g_km(DIESEL, 36)
    )


def test_the_kinematic_model_takes_each_trip_by_itself():
    trips = [steady("a", PETROL, 100, 600), steady("b", PETROL, 100, 600), steady("a", PETROL, 100, 600, 700)]
    pair = checked(together(*trips), "kinematic-1").pairs["co2_g"]
    assert (pair.distance_km, pair.aggregate_g / 50) == pytest.approx((50, 122.0), abs=0.05)


@pytest.mark.parametrize(("start", "first_excess_g"), [("hot", 0), ("cold", 23.943 * 0.99507)])
def test_cold_start_adds_each_start_s_excess_to_the_hot_emission(start, first_excess_g):
    trips = together(*(steady("a", "car-petrol-euro2", 30, 360, begin_s) for begin_s in (0, 360 + 3600)))
    pair = checked(trips, "cold-start", start=start, ambient_c=10).pairs["co_g"]
    hot_g = 6 * factors.average_speed("car-petrol-euro2", 30)["co_g_km"]
    assert pair.aggregate_g == pytest.approx(hot_g + first_excess_g + 6.383, abs=0.001)


@pytest.mark.parametrize("model", ["average-speed", "patterns", "kinematic-1", "cold-start"])
@pytest.mark.parametrize(
    "trip", [steady("a", PETROL, 0), steady("a", PETROL, 50, 0), steady("a", MODERN, 50)]
)
def test_a_run_with_nothing_to_compare_says_so(model, trip):
    assert "Nothing could be compared." in cross_check_part(checked(trip, model)).text()


def test_the_user_hears_of_queues_and_of_each_limit_once():
    samples = together(steady("a", PETROL, 2, 25), steady("b", PETROL, 50, 75, segment="b"))
    with pytest.warns(UserWarning, match="km/h") as caught:
        streamsvc.windows(samples, cross_check="average-speed")
    limit, queues = (str(warning.message) for warning in caught)
    assert limit == "an average speed outside 7 to 125 km/h was taken at the nearer limit"
    assert queues.startswith("25% of the compared vehicle time is in queues below 7 km/h")


def test_a_given_class_stands_for_every_vehicle():
    check = checked(steady("a", MODERN, 36), "average-speed", DIESEL)
    assert check.pairs["nox_g"].aggregate_g == pytest.approx(nox_g_km(DIESEL, 36))
    assert check.remarks() == []


@pytest.mark.parametrize("model", ["average-speed", "patterns", "tunnel", "kinematic-1", "cold-start"])
def test_an_artemis_class_has_the_factors_of_its_namesake(model):
    own = checked(steady("a", f"artemis/{PETROL}", 36), model)
    given = checked(steady("a", MODERN, 36), model, f"artemis/{PETROL}")
    expected_g = checked(steady("a", PETROL, 36), model).pairs["nox_g"].aggregate_g
    assert own.pairs["nox_g"].aggregate_g == given.pairs["nox_g"].aggregate_g == expected_g > 0


def test_an_artemis_class_keeps_its_size_and_comes_close_on_a_cycle():
    name, cycle = "car-petrol-euro3-large", needs.shared("data/cycles/udds.csv")
    (row,) = streamsvc.windows(
        cycle, vehicle_class=f"artemis/{name}", window_s=3600, cross_check="average-speed"
    ).to_pylist()
    co2_g_km = factors.average_speed(name, 3600 * row["distance_km"] / row["vehicle_s"])["co2_g_km"]
    assert row["aggregate_co2_g"] == pytest.approx(co2_g_km * row["distance_km"])
    assert row["co2_g"] == pytest.approx(row["aggregate_co2_g"], rel=0.1)


@pytest.mark.parametrize("model", ["average-speed", "cold-start"])
@pytest.mark.parametrize("name", ["car-petrol-euro7", "car-plugin-euro6d"])
def test_a_class_that_is_newer_than_the_model_is_left_out_by_name(model, name):
    check = checked(steady("a", name, 36), model)
    assert (check.pairs, check.remarks()) == (
        {},
        [f"{model} has no factors for {name} (see --cross-check-class)"],
    )


def test_a_calibrated_vehicle_is_taken_for_the_class_that_it_was_like():
    assert (
        usual_name(named_class("car-diesel-euro4-large").model_copy(update={"name": "ours"}))
        == "car-diesel-euro4"
    )
    assert usual_name(named_class("car-diesel-euro4-large")) == "car-diesel-euro4-large"
    assert usual_name(named_class("no-engine")) == "no-engine"


@pytest.mark.parametrize(
    ("name", "usual"),
    [("PHEMlight/PC_G_EU4", "car-petrol-euro4"), ("PHEMlight5/PC_EU4_D_MW", "car-diesel-euro4")],
)
def test_a_phemlight_class_is_taken_for_the_built_in_one(name, usual):
    pytest.importorskip("sumo")
    assert usual_name(named_class(name)) == usual


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cross_check": "avg-speed"}, "nearest are average-speed"),
        ({"cross_check": "situation:urbn"}, "nearest are urban"),
        ({"cross_check": "situation"}, "nearest are situation:NAME"),
        ({"cross_check": "patterns", "cross_check_class": MODERN}, "nearest are car-diesel-euro5"),
        ({"cross_check": "patterns", "cross_check_class": "car-petrol-euro7"}, "which has no Euro 7"),
        ({"cross_check_class": DIESEL}, "needs a cross-check model"),
        ({"cross_check": "kinematic-1"}, "works per trip"),
    ],
)
def test_bad_choices_name_their_cause(town, options, cause):
    with pytest.raises(ValueError, match=cause):
        streamsvc.windows(town, **options)


def test_run_shows_both_results_and_what_they_cover(town, tmp_path):
    town.to_pandas().to_csv(tmp_path / "town.csv", index=False)
    done = needs.streamsvc(
        "run", tmp_path / "town.csv", "--cross-check", "situation:urban", "-o", tmp_path / "w.csv"
    )
    _, section = done.stdout.split("Cross-check: situation:urban, per segment\n")
    nox = next(line.split() for line in section.splitlines() if "nox_g" in line)
    assert nox[3:5] == ["0.52", "0.13"]
    assert float(nox[5]) == pytest.approx(float(nox[1]) / 0.52, abs=0.006)
    assert " ".join(nox[6:]) == "on 53.3% of the distance"
    assert "aggregate_nox_g" in (tmp_path / "w.csv").read_text()
