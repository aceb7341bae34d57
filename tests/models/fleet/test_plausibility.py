"""What must hold for every built-in class."""

import numpy as np
import pytest

from streamsvc_models.evaluation.trace import trip_steps
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.fleet.designs import designs
from tests.models.fleet.driving import rates, steady, totals, town

BURNING = [name for name, design in designs().items() if design.drive != "electric"]
IDLING = [name for name in BURNING if designs()[name].drive != "hybrid"]
# Our bounds on a warm engine's idling, in litres of 0.8 kg an hour.
IDLE_L_H = {
    "car": (0.3, 1.6), "van": (0.3, 1.6), "motorcycle": (0.05, 1.3),
    "truck": (0.7, 4), "bus": (1, 4.5), "coach": (2, 5),
}  # fmt: skip
# By mass, from CH1.8, CH2, CH3.9 and CH2.525.
CARBON_SHARE = {"petrol": 0.8688, "diesel": 0.8563, "cng": 0.7534, "lpg": 0.8251}


def wild_driving():
    """Speeds, grades, masses and step lengths far beyond any vehicle's range."""
    random = np.random.default_rng(4)
    return trip_steps(
        np.cumsum(random.choice([0.1, 1, 1, 1, 7], 600)),
        np.abs(np.cumsum(random.normal(0, 3, 600))) % 70 * (random.random(600) > 0.1),
        grade_pct=random.uniform(-25, 25, 600),
        mass_kg=random.choice([np.nan, np.nan, 50, 60_000], 600),
    )


@pytest.mark.parametrize("name", IDLING)
def test_idle_fuel(name):
    low, high = IDLE_L_H[designs()[name].category]
    assert low < rates(name, steady(0))["fuel_g"][-1] * 3600 / 800 < high


@pytest.mark.parametrize("name", BURNING)
def test_the_fuels_carbon_leaves_by_the_tailpipe(name):
    for steps, conditions in ((town(), {"start": "cold", "ambient_c": -7}), (steady(45, grade_pct=10), {})):
        g = totals(name, steps, **conditions)
        carbon_g = 0.2729 * g["co2_g"] + 0.4288 * g["co_g"] + 0.8171 * g["hc_g"] + g["pm_g"]
        assert carbon_g == pytest.approx(CARBON_SHARE[designs()[name].fuel] * g["fuel_g"], rel=1e-3)


@pytest.mark.parametrize("name", designs())
def test_more_energy_uphill_and_loaded(name):
    energy = "electricity_kwh" if designs()[name].drive == "electric" else "fuel_g"
    body = named_class(name).body
    down, level, up = (totals(name, town(grade_pct=grade))[energy] for grade in (-3, 0, 3))
    assert down < level < up
    assert totals(name, town(mass_kg=1.3 * (body.mass_kg + body.load_kg)))[energy] > level


@pytest.mark.parametrize("name", designs())
def test_nothing_is_negative_or_infinite(name):
    for ambient_c in (-50, 60):
        extremes = {"humidity_g_kg": 50, "mileage_km": 0, "air_conditioning": 1, "start": "cold"}
        columns = rates(name, wild_driving(), ambient_c=ambient_c, extra="wear ch4", **extremes)
        assert np.isfinite(columns.pop("electricity_kwh")).all()
        values = np.array(list(columns.values()))
        assert np.isfinite(values).all()
        assert (values >= 0).all()


@pytest.mark.parametrize("name", IDLING)
def test_overrun_cuts_the_fuel(name):
    assert rates(name, steady(45, grade_pct=-25))["fuel_g"][-1] == 0


@pytest.mark.parametrize("name", BURNING)
def test_no_map_holds_more_than_its_fuel_could_give(name):
    maps = {key: np.array(rows) for key, rows in named_class(name).maps.g_h_per_kw.items()}
    assert (0.4288 * maps["co"] + 0.8171 * maps["hc"] + maps["pm"] <= 0.75 * maps["fuel"]).all()
    assert (maps["nox"] <= 0.13 * maps["fuel"]).all()


@pytest.mark.parametrize("name", BURNING)
def test_no_engine_is_better_than_the_best_ever_built(name):
    maps = named_class(name).maps
    powers, g_h_per_kw = np.array(maps.power_norm), np.array(maps.g_h_per_kw["fuel"])
    speeds = np.array(maps.speed_norm)
    full_load = np.array(named_class(name).engine.full_load.y)
    reached = (powers > 0) & (powers <= full_load[:, None]) & (speeds[:, None] <= 1)
    assert (g_h_per_kw[reached] / np.broadcast_to(powers, reached.shape)[reached]).min() > 165  # g/kWh
