"""Expected values are printed in Annex 28 and Table 22 of the Artemis report."""

from itertools import product

import numpy as np
import pytest

from streamsvc_models.factors.hot import ROADS, gradient_factors


@pytest.mark.parametrize(
    ("name", "road", "grade_pct", "printed"),
    [
        ("car-diesel-euro0", "urban", 2, [1.241, 1.345, 0.981, 1.037, 1.083]),
        ("car-diesel-euro1", "rural", -10, [0.108, 0.039, 1.209, 0.805, 0.245]),
        ("car-diesel-euro2", "motorway", -6, [0.129, 0.044, 1.474, 1.453, 0.081]),
        ("car-diesel-euro3", "motorway", 6, [1.919, 3.335, 1.458, 6.940, 1.905]),
        ("car-petrol-euro0", "rural", 10, [2.070, 2.569, 1.981, 1.755]),
        ("car-petrol-euro3", "urban", -4, [0.637, 0.623, 0.564, 0.524]),
        ("car-petrol-euro4", "rural", 8, [2.035, 1.362, 2.060, 2.692]),
    ],
)
def test_printed_rows(name, road, grade_pct, printed):
    factors = gradient_factors(name, road, grade_pct).amounts
    assert factors.pop("co2") == factors["fuel"]
    assert factors == pytest.approx(dict(zip(("fuel", "nox", "hc", "co", "pm"), printed, strict=False)))


@pytest.mark.parametrize(("fuel", "stage", "road"), list(product(("petrol", "diesel"), range(6), ROADS)))
def test_the_level_changes_nothing_and_fuel_rises_with_the_grade(fuel, stage, road):
    factors = gradient_factors(f"car-{fuel}-euro{stage}", road, np.arange(-6, 7)).amounts
    assert all(multiples[6] == 1 for multiples in factors.values())
    assert np.all(np.diff(factors["fuel"]) > 0)


@pytest.mark.parametrize(
    ("one", "other"),
    [("petrol-euro2", "petrol-euro3"), ("diesel-euro4", "diesel-euro3"), ("petrol-euro5", "petrol-euro4")],
)
def test_stages_that_share_their_factors(one, other):
    grid = np.array(ROADS)[:, None], np.arange(-10, 11)
    np.testing.assert_equal(*(gradient_factors(f"car-{name}", *grid).amounts for name in (one, other)))


def test_between_rows_it_interpolates_and_beyond_them_it_holds():
    factors = gradient_factors("car-diesel-euro3", "urban", [3, 9])
    assert factors.amounts["nox"] == pytest.approx([(1.404 + 1.954) / 2, 2.686])
    assert factors.notes == ["a grade on urban roads outside -6 to 6 % was taken at the nearer limit"]


def test_load_factors():
    diesel = gradient_factors("car-diesel-euro3", ROADS, occupied=True).amounts
    petrol = gradient_factors("car-petrol-euro3", ROADS, occupied=True).amounts
    assert diesel["fuel"] == pytest.approx([1.014, 1.006, 0.993])
    assert diesel["nox"] == pytest.approx([1.112, 1.086, 1.016])
    assert diesel["pm"] == pytest.approx([0.951, 0.886, 1.011])
    assert petrol["co2"] == pytest.approx([1.026, 1.010, 1.039])
    assert list(petrol["nox"]) == list(diesel["co"]) == [1, 1, 1]
