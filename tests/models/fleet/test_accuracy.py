"""The shipped classes against published factors and measured cars. If physics changes, fit them again."""

import csv

import numpy as np
import pytest

from benchmarks import fleet_accuracy
from streamsvc_models.fleet.catalogue import fitted
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.fit.fitting import fit
from streamsvc_models.fleet.fit.published import Emep
from streamsvc_models.quantities import CO2
from tests import needs
from tests.models.fleet.driving import totals, town


@pytest.fixture(scope="module")
def data():
    return needs.shared("data")


@pytest.fixture(scope="module")
def errors(data):
    return fleet_accuracy.left_out_errors(data)


@pytest.mark.parametrize("category", ["car", "van", "truck", "bus", "coach", "motorcycle"])
def test_median_errors_on_cycles_left_out(errors, category):
    medians = fleet_accuracy.medians(fleet_accuracy.by_category(errors)[category])
    assert medians["co2"] <= (10 if category == "van" else 8)  # vans miss the aim of 8 %; see the manual
    assert medians["nox"] <= 20


def test_each_class_records_the_error_that_it_has(errors):
    for design, each in errors.items():
        recorded = fitted(design.name).error_pct
        assert np.median(abs(each["co2"])) == pytest.approx(recorded["co2"], abs=0.5), design.name


@pytest.mark.parametrize("name", ["car-petrol-euro3", "van-diesel-euro6d", "truck-diesel-euro6"])
def test_the_script_reproduces_the_shipped_class(data, name):
    again, shipped = fit(data, designs()[name]), fitted(name)
    assert dict(again.scales) == pytest.approx(dict(shipped.scales), rel=0.02)
    assert again.weights["nox"] == pytest.approx(shipped.weights["nox"], rel=0.05)
    assert dict(again.cold_excess["co"]) == pytest.approx(dict(shipped.cold_excess["co"]), rel=0.05)


def test_emep_factors_give_the_tables_check_values(data):
    emep = Emep(data, designs()["truck-diesel-euro5-articulated"])
    with (data / "factors/emep_hot.csv").open() as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if (row["Segment"], row["EuroStandard"], row["Technology"], row["Pollutant"])
            == ("Articulated 34 - 40 t", "V", "SCR", "NOx")
        ]
    assert len(rows) == 21
    for row in rows:
        factor = emep.factor("NOx", float(row["15"]), 100 * float(row["RoadSlope"]), 100 * float(row["Load"]))
        assert factor == pytest.approx(float(row["EF_gkm_or_ECF_MJkm"]))


def test_the_two_european_cars_are_met_without_calibration(data):
    diesel, petrol, *_ = fleet_accuracy.measured_cars(data)
    for car in (diesel, petrol):
        bias_pct, r2 = fleet_accuracy.bias_and_r2(car.g_s[CO2], fleet_accuracy.our_rates(car)[:, CO2])
        assert abs(bias_pct) < 25
        assert r2 > 0.6


def test_cold_starts_that_the_fit_did_not_see(data):
    for whole, *parts in fleet_accuracy.cold_start_errors(data).values():
        assert whole < 15
        assert max(parts) < 40


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("car-petrol-euro2", "PC,II,G"),
        ("car-diesel-euro4", "PC,IV,D"),
        ("van-diesel-euro6d", "LCV,VIc,D"),
        ("car-lpg-euro5", "PC,V,LPG"),
        ("bus-diesel-euro5", "HDV,V,D"),
    ],
)
def test_no2_shares_are_the_guidebooks(data, name, row):
    lines = (data / "factors/emep_no2_share.csv").read_text().splitlines()
    share = next(float(line.split(",")[3]) for line in lines if line.startswith(f"{row},"))
    grams = totals(name, town())
    assert grams["no2_g"] / grams["nox_g"] == pytest.approx(share, rel=1e-5)
