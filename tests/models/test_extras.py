import numpy as np
import pytest

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.class_table import ClassTable
from streamsvc_models.evaluation.trace import trip_steps
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.fit.published import ROADS, WLTC, Course
from streamsvc_models.quantities import EMISSIONS
from tests import needs
from tests.models.fleet.driving import km, rates, steady, totals, town
from tests.vehicles import plain_car

QUANTITIES = ("fuel_g", "co2_g", "nox_g", "no2_g", "co_g", "hc_g", "pm_g", "electricity_kwh")


def per_km(name, quantity, parts=ROADS):
    """On each part, and its mean speed."""
    design = designs()[name]
    course = Course(needs.shared("data"), design, parts, ((0, design.frame.load_pct),))
    course.steps["mass_kg"] = np.nan
    return course.per_km(rates(name, course.steps, extra="all")[quantity][:, None])[:, 0], course.speeds_km_h


def test_only_what_is_asked_for_and_in_a_fixed_order():
    assert ClassTable(Conditions()).quantities == QUANTITIES
    assert ClassTable(Conditions(extra="N2O, pn,n2o")).quantities == (*QUANTITIES, "pn_count", "n2o_g")
    assert ClassTable(Conditions(extra=["all"])).quantities == tuple(each.column for each in EMISSIONS)


def test_extras_leave_the_usual_columns_alone():
    plain, more = rates("car-diesel-euro3", town()), rates("car-diesel-euro3", town(), extra="all")
    assert all(np.array_equal(plain[name], more[name]) for name in QUANTITIES)


@pytest.mark.parametrize(
    ("name", "km_h", "mass_kg", "tyre_g_km", "road_g_km"),
    [
        ("car-petrol-euro4", 30, 1450, 0.0107 * 1.39, 0.015),
        ("car-electric", 100, 2900, 0.0107 * 0.902 * 2 ** (1 / 2.3), 0.015 * 2 ** (1 / 1.5)),
        ("van-diesel-euro5", 60, 2000, 0.0169 * (1.78 - 0.00974 * 60), 0.015),
        ("truck-diesel-euro6-articulated", 30, np.nan, 0.0107 * 5 / 2 * (1.41 + 1.38 / 2) * 1.39, 0.076),
    ],
)
def test_tyre_and_road_wear_are_the_guidebooks(name, km_h, mass_kg, tyre_g_km, road_g_km):
    steps = steady(km_h, mass_kg=mass_kg)
    g = totals(name, steps, extra="wear")
    modelled = np.array([g["tyre_pm10_g"], g["tyre_pm25_g"], g["road_pm10_g"], g["road_pm25_g"]]) / km(steps)
    assert modelled == pytest.approx(
        [0.6 * tyre_g_km, 0.42 * tyre_g_km, 0.5 * road_g_km, 0.27 * road_g_km], 2e-3
    )


def test_a_full_lorry_wears_its_tyres_twice_as_fast_as_an_empty_one():
    chassis = named_class("truck-diesel-euro5").traits.chassis
    empty, full = (
        totals("truck-diesel-euro5", steady(50, mass_kg=chassis.empty_kg + load_kg), extra="wear")[
            "tyre_pm10_g"
        ]
        for load_kg in (0, chassis.payload_kg)
    )
    assert full / empty == pytest.approx((1.41 + 1.38) / 1.41)


@pytest.mark.parametrize(
    ("names", "g_km"),
    [
        (["car-petrol-euro4", "car-diesel-euro6d"], 0.0075),
        (["van-diesel-euro5"], 0.0117),
        (["motorcycle-petrol-euro4"], 0.0037),
        (["truck-diesel-euro6-large", "bus-diesel-euro6", "coach-diesel-euro6"], 3.13 * 1.395 * 0.0075),
    ],
)
def test_brake_wear_is_scaled_to_the_guidebook(names, g_km):
    modelled, speeds = np.concatenate([per_km(name, "brake_pm10_g", ROADS + WLTC) for name in names], 1)
    published = 0.98 * g_km * np.clip(2.75 - 0.027 * speeds, 0.185, 1.67)
    assert modelled.sum() == pytest.approx(published.sum(), rel=0.15)


def test_brakes_wear_only_while_they_work_and_less_beside_a_motor():
    steps = town()
    wear = rates("car-petrol-euro4", steps, extra="wear")["brake_pm10_g"]
    assert not wear[steps["speed_m_s"] >= steps["from_speed_m_s"]].any()
    assert 0 < totals("car-electric", steps, extra="wear")["brake_pm10_g"] < wear.sum() / 2


def test_wear_does_not_depend_on_the_step_length():
    coarse, time_s = town(), np.arange(9001) / 10
    fine = trip_steps(time_s, np.interp(time_s, np.arange(901), coarse["speed_m_s"]))
    one, other = (totals("car-diesel-euro5", steps, extra="wear") for steps in (coarse, fine))
    assert one == pytest.approx(other, rel=0.01)


def test_annex_22_in_mixed_driving():
    assert per_km("car-petrol-euro2", "benzene_g")[0].mean() == pytest.approx(7.8e-3, rel=0.02)
    assert per_km("car-diesel-euro3", "pah6_g")[0].mean() == pytest.approx(3e-6, rel=0.02)


def test_annex_23_solid_particles_on_each_road():
    published = [(7.9 + 8.7 + 4.5) * 1e13, (7.1 + 6.8 + 3.2) * 1e13, (5.8 + 6.9 + 3.5) * 1e13]
    assert per_km("car-diesel-euro3", "pn_count")[0] == pytest.approx(published, rel=0.15)


def test_emep_gases_of_a_lorry_in_town():
    for quantity, g_km in (("ch4_g", 0.098), ("n2o_g", 0.009), ("nh3_g", 0.0029)):
        assert per_km("truck-diesel-euro3-articulated", quantity)[0][0] == pytest.approx(g_km, rel=0.15)


def test_missing_is_not_zero():
    euro4 = totals("car-petrol-euro4", town(), extra="all")
    assert euro4["butadiene_g"] == 0  # measured as 0.0
    assert np.isnan([euro4["hexane_g"], euro4["nh3_g"]]).all()
    assert np.isnan(totals(plain_car(), town(), extra="ch4")["ch4_g"])
    assert totals("bus-electric", town(), extra="all")["pn_count"] == 0
    assert totals("no-engine", town(), extra="wear")["tyre_pm10_g"] == 0
    assert np.isnan(totals("no-data", town(), extra="wear")["tyre_pm10_g"])
