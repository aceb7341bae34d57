import numpy as np
import pytest

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive, explain, trip_steps
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.quantities import CO, FUEL, HC, NOX, PM
from tests.vehicles import plain_car, with_section

CAR = with_section(plain_car(), maps={"transients": {"nox": {"power_change_1s": 0.2}}})


def explained(vehicle, speeds, **conditions):
    return explain(vehicle, trip_steps(np.arange(len(speeds)), speeds), Conditions(**conditions))


@pytest.mark.parametrize(
    ("speeds", "remainder"),
    [
        ([15, 15.5], []),
        ([0, 1], ["slipping clutch"]),
        ([20, 17], ["taken by the brakes"]),
        ([20, 26], ["beyond full load"]),
    ],
)
def test_the_power_terms_leave_a_remainder_only_where_there_is_a_reason(speeds, remainder):
    assert list(explained(CAR, speeds).power_kw)[7:] == remainder


def test_each_correction_has_its_own_line():
    vehicle = CAR.model_validate(
        CAR.model_dump()
        | {
            "scr_efficiency": {"x": [0, 1], "y": [0.75, 0.75]},
            "speed_factors": {"speed_m_s": [0, 20], "factors": {"nox": [0, 4]}},
        }
    )
    found = explained(vehicle, [9.5, 10.5])
    labels = [label.split(" = ")[0] for label in found.rates_g_s]
    assert labels == ["map", "transient: power_change_1s", "factor for road speed", "SCR"]
    by_map, transient, by_speed, scr = (terms[1] for terms in found.rates_g_s.values())
    cruise_kw = explained(vehicle, [9.5, 9.5]).state["power_kw"]
    assert transient == pytest.approx(0.2 * (found.state["power_kw"] - cruise_kw) / 3600, rel=1e-3)
    assert by_speed == pytest.approx(by_map + transient, rel=1e-4)
    assert scr == pytest.approx(-1.5 * (by_map + transient), rel=1e-4)


@pytest.mark.parametrize("model", ["phem", "empa"])
def test_the_terms_add_up_to_the_rates(model):
    vehicle, conditions = named_class("car-petrol-euro3"), {"model": model, "start": "cold", "ambient_c": -5}
    found = explained(vehicle, [8, 9, 10], **conditions)
    rates = drive(vehicle, trip_steps([0, 1, 2], [8, 9, 10]), Conditions(**conditions)).rates[-1]
    assert list(found.rates_g_s)[1:] == ["cold engine", "air temperature, humidity and mileage"]
    assert sum(found.rates_g_s.values()) == pytest.approx(rates[[FUEL, NOX, CO, HC, PM]], rel=1e-4)


def test_an_electric_vehicle_has_powers_and_no_exhaust():
    found = explained(named_class("car-electric"), [10, 11])
    assert len(found.power_kw) == 7
    assert not found.rates_g_s
