import numpy as np
import pytest
from scipy import stats

from streamsvc_models.regulations import bags, results

EXAMPLE = {
    "distance_km": 1,
    "sample": {"hc_ppm": 92, "co_ppm": 470, "co2_pct": 1.6},
    "air": {"hc_ppm": 3, "co_ppm": 0, "co2_pct": 0.03},
}
LOTS = 20_000


def test_the_directives_example():
    bag = bags.Bag(**EXAMPLE, volume_l=51_961)
    assert bag.dilution_factor == pytest.approx(8.091, abs=5e-4)
    assert bag.masses_g == pytest.approx({"hc": 2.875, "co": 30.53, "co2": 1606.0}, 2e-4)


def test_pump_volume_is_brought_to_standard_conditions():
    pump = {"litres_per_rev": 2, "revolutions": 1000, "inlet_kpa": 101.33 / 2, "inlet_c": 273.2}
    assert bags.Bag(**EXAMPLE, pump=pump).standard_l == pytest.approx(500)


@pytest.mark.parametrize(("fuel", "hydrogen"), [("petrol", 1.85), ("diesel", 1.86)])
def test_consumption_is_a_carbon_balance(fuel, hydrogen):
    g_mol = 12.011 + 1.008 * hydrogen
    fuel_g_km = (180 / 44.01 + 1 / 28.01 + 0.1 / g_mol) * g_mol
    assert bags.consumption_l_100km(fuel, 0.75, {"co2": 180, "co": 1, "hc": 0.1}) == pytest.approx(
        fuel_g_km / 7.5, 1e-3
    )


@pytest.mark.parametrize(
    ("mass_kg", "expected"),
    [(480, (3.8, 455)), (480.1, (4.1, 510)), (1305, (6.7, 1250)), (2611, (9.8, 2270))],
)
def test_inertia_classes_include_their_upper_bound(mass_kg, expected):
    assert bags.inertia_class(mass_kg)[1:] == expected


@pytest.mark.parametrize(
    ("measured", "approved"),
    [
        ([120], 150),
        ([156], 150),
        ([157], None),
        ([157, 155], 150),
        ([157, 156], None),
        ([157, 156, 152], 155),
    ],
)
def test_the_declared_value_rule(measured, approved):
    assert bags.approval(150, measured)[0] == approved


@pytest.mark.parametrize(
    ("deviation", "defective", "low", "high"),
    [
        (0.02, 0.40, 0.945, 0.96),
        (0.02, 0.65, 0.07, 0.10),
        (None, 0.40, 0.945, 0.955),
        (None, 0.65, 0.093, 0.107),
    ],
)
def test_simulated_lots_give_the_stated_risks(deviation, defective, low, high):
    lots = 150 * np.exp(0.02 * np.random.default_rng(93116).normal(stats.norm.ppf(defective), 1, (LOTS, 32)))
    decisions = [bags.conformity_steps(150, lot, deviation)[-1].decision for lot in lots.tolist()]
    assert "continue" not in decisions
    assert low < decisions.count("accept") / LOTS < high


def test_three_vehicles():
    (known,), (unknown,) = (
        bags.conformity_steps(150, [146, 148, 147], 0.02),
        bags.conformity_steps(150, [146, 148, 147]),
    )
    assert (known.statistic, known.decision) == (pytest.approx(3.033, abs=1e-3), "continue")
    assert (unknown.statistic, unknown.decision) == (pytest.approx(-3.640, abs=1e-3), "accept")


@pytest.mark.parametrize(("value", "decision"), [(149, "accept"), (150, "continue"), (151, "reject")])
def test_equal_results_need_no_deviation(value, decision):
    assert bags.conformity_steps(150, [value] * 3)[-1].decision == decision


def test_regeneration_factors_lead_both_kinds_of_test_to_the_weighted_mean():
    factors = results.Regeneration.of(0.2, 1.2, 9, 1)
    assert factors == pytest.approx((0.3, 1.5, 0.25, 0.1, -0.9))


@pytest.mark.parametrize(("count", "f", "t"), [(7, 3.055, 1.943), (8, 2.785, 1.895), (10, 2.440, 1.833)])
def test_equivalence_limits_are_table_9(count, f, t):
    reference, candidate = np.random.default_rng(count).normal(5, 0.1, (2, count)).tolist()
    _, f_test, t_test = results.equivalence(reference, candidate)
    assert (f_test.high, t_test.high) == pytest.approx((f, t), abs=5e-4)
    assert t_test.value == pytest.approx(
        abs(stats.ttest_ind(reference, candidate, equal_var=False).statistic)
    )
    assert f_test.value == pytest.approx(np.exp(abs(np.log(np.var(reference) / np.var(candidate)))))
