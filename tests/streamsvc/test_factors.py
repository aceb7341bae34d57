"""The Python interface to the aggregate models. Their numbers are tested in tests/models/factors."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc import StreamsvcError, factors

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "error::DeprecationWarning"
)


def test_numbers_give_floats_under_names_with_units():
    results = {
        "nox_g_km": factors.average_speed("car-diesel-euro3", 50),
        "co2_g_km": factors.situation("car-petrol-euro3-all", "european"),
        "co_g_km": factors.kinematic([0, 600], [100, 100]),
        "fuel_factor": factors.gradient("car-petrol-euro3", "rural", 2),
        "co_g": factors.cold_start("car-petrol-euro2"),
        "nox_g_h_km": factors.tunnel(1000, 41.2, mix={"car-diesel-euro0": 1}),
    }
    expected = [0.6812, 200.436, 0.1716, 1.229, 17.053, 610]
    assert [result[key] for key, result in results.items()] == pytest.approx(expected, rel=3e-4)
    assert {type(value) for result in results.values() for value in result.values()} == {float}


@pytest.mark.parametrize(
    "model",
    [
        lambda name: factors.average_speed(name, 50, grade_pct=2),
        lambda name: factors.situation(name, "rural", grade_pct=2),
        lambda name: factors.gradient(name, "rural", 2),
        lambda name: factors.cold_start(name),
        lambda name: factors.tunnel(1000, 50, mix={name: 1}),
    ],
)
class TestTheNamesOfBuiltInClasses:
    @pytest.mark.parametrize("name", ["car-petrol-euro3", "car-diesel-euro1-large"])
    def test_an_artemis_class_is_the_report_s_own(self, model, name):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert model(f"artemis/{name}") == model(name)

    @pytest.mark.parametrize(
        ("name", "lacking"),
        [("car-petrol-euro7", "Euro 7"), ("car-plugin-euro6d", "plug-in"), ("car-electric", "battery")],
    )
    def test_one_that_is_newer_than_the_sources_is_refused_as_such(self, model, name, lacking):
        with pytest.raises(ValueError, match=f"{name}' in this model, which has no {lacking}"):
            model(name)


def test_every_pollutant_has_the_shape_of_all_the_inputs():
    results = [
        factors.average_speed("car-petrol-euro3", [[30], [50]], grade_pct=[0, 0, 0]),
        factors.average_speed("van-diesel-euro2", [[30], [50]], load_pct=[0, 10, 20]),
        factors.situation("car-diesel-euro3", "urban", grade_pct=np.zeros((2, 3))),
        factors.gradient("car-diesel-euro3", "urban", np.ones((2, 3))),
        factors.cold_start("car-petrol-euro2", ambient_c=[[0], [10]], parked_min=[10, 60, 600]),
        factors.evaporation("car-petrol-euro0", [[0], [5]], 17, trips_per_day=[0, 2, 4]),
        factors.evaporation("car-diesel-euro4", [[0], [5]], 17, hot_pct=[0, 50, 100]),
        factors.tunnel([[100], [200]], [20, 30, 40], year=1997, lorry_pct=5),
    ]
    assert {value.shape for result in results for value in result.values()} == {(2, 3)}
    assert factors.average_speed("car-petrol-euro3", [])["co2_g_km"].shape == (0,)


def test_changing_a_result_changes_nothing_else():
    multiples = factors.gradient("car-diesel-euro3", "urban", [2])
    multiples["fuel_factor"] *= 0
    assert multiples["co2_factor"] == pytest.approx([1.197])


def test_a_clamped_input_is_a_warning_at_the_caller_s_line():
    with pytest.warns(UserWarning, match="outside 7 to 125 km/h") as caught:
        fast = factors.average_speed("car-petrol-euro3", 160)
    assert caught[0].filename == __file__
    assert fast == factors.average_speed("car-petrol-euro3", 125)


def test_every_listed_situation_can_be_asked_for():
    speeds_km_h = factors.situations()
    assert speeds_km_h["pattern-7"] == pytest.approx(7.1)
    co2_g_km = [factors.situation("car-diesel-euro3", name)["co2_g_km"] for name in speeds_km_h]
    assert (min(co2_g_km), max(co2_g_km)) == (119, 360)  # patterns 8 and 3 in Annex 17


@pytest.mark.parametrize(
    "options",
    [{}, {"year": 1995}, {"lorry_pct": 5}, {"year": 1995, "lorry_pct": 5, "mix": {"car-petrol-euro1": 1}}],
)
def test_a_tunnel_needs_one_description_of_its_traffic(options):
    with pytest.raises(ValueError, match="either a mix"):
        factors.tunnel(1000, 50, **options)


names = st.sampled_from(["car-petrol-euro3", "car-diesel-euro5-large", "van-diesel-euro1"]) | st.text()
numbers = st.floats() | st.floats(0, 100)


@given(names, numbers, numbers, numbers)
def test_any_input_gives_finite_numbers_or_a_value_error(name, a, b, c):
    calls = (
        lambda: factors.average_speed(name, a, grade_pct=b),
        lambda: factors.average_speed(name, a, load_pct=b),
        lambda: factors.situation(name, "european", grade_pct=a),
        lambda: factors.kinematic([0, 5, 20], [a, b, c]),
        lambda: factors.kinematic([0, 5, 20], [a, b, c], model=2),
        lambda: factors.cold_start(name, ambient_c=a, distance_km=b, parked_min=c),
        lambda: factors.evaporation(name, a, b, trips_per_day=c),
        lambda: factors.evaporation(name, 0, 15, hot_pct=a, carburettor_pct=b, displacement_l=c),
        lambda: factors.tunnel(a, b, mix={name: c}),
    )
    for call in calls:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                result = call()
            except ValueError:
                continue
        assert np.isfinite(list(result.values())).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda two, three: factors.average_speed("car-diesel-euro3", two, grade_pct=three),
        lambda two, three: factors.cold_start("car-petrol-euro2", ambient_c=two, speed_km_h=three),
        lambda two, three: factors.evaporation("car-petrol-euro4", two, three),
        lambda two, three: factors.tunnel(two, three, year=1995, lorry_pct=10),
    ],
)
def test_arrays_that_do_not_fit_each_other_are_refused(call):
    with pytest.raises(StreamsvcError, match="same shape"):
        call([1, 2], [3, 4, 5])
