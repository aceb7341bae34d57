"""The statistics, against scipy's tests and against samples whose truth is known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

from streamsvc.analysis.compare.paired import Paired, margin, per_unit

NAN, INF = math.nan, math.inf


def streets(rows, seeds, factor, scatter=0.1, shared=0.1):
    """Skewed amounts. A seed moves both sides by `shared`, and each side by `scatter`."""
    random = np.random.default_rng(1)
    common = 100 * random.lognormal(0, shared, (rows, seeds))
    return (common * random.lognormal(0, scatter, common.shape) * each for each in (1, factor))


def change(before, after):
    (found,) = Paired(np.array([before], float), np.array([after], float))
    return found


@pytest.mark.parametrize("seeds", [3, 10])
def test_the_bounds_are_the_ratios_at_which_the_t_test_begins_to_reject(seeds):
    before, after = streets(20, seeds, 0.9)
    paired = Paired(before, after)
    assert paired.p_values == pytest.approx(stats.ttest_rel(after, before, axis=1).pvalue)

    def excess(ratio, x, y):
        return stats.ttest_rel(y, ratio * x).pvalue - 0.05

    for x, y, found in zip(before, after, paired, strict=True):
        middle = y.mean() / x.mean()
        bounds = [optimize.brentq(excess, middle, end, (x, y)) for end in (0, 100)]
        assert found[2:5] == pytest.approx([100 * (each - 1) for each in (middle, *bounds)])
        assert found.changed is not (found.low_pct <= 0 <= found.high_pct)


def test_a_mean_has_students_interval():
    values, _ = streets(5, 4, 1)
    _, high = stats.ttest_1samp(values, 0, axis=1).confidence_interval()
    assert values.mean(axis=1) + margin(values) == pytest.approx(high)


@pytest.mark.parametrize(("factor", "scatter"), [(1, 0.1), (3, 0.2), (0.3, 0.2), (2, 0.8)])
def test_the_intervals_hold_the_true_change_even_if_it_is_large_or_the_street_skewed(factor, scatter):
    low_pct, high_pct = Paired(*streets(20_000, 8, factor, scatter)).interval_pct
    true_pct = 100 * (factor - 1)
    assert 0.94 < np.mean((low_pct <= true_pct) & (true_pct <= high_pct)) < 0.97


def test_streets_are_marked_by_the_step_up_rule():
    before, after = streets(300, 6, np.where(np.arange(300) < 100, 1.3, 1)[:, None])
    before[-50:] = NAN  # these are not tested, and so make the others' test no stricter
    p_values = stats.ttest_rel(after[:-50], before[:-50], axis=1).pvalue
    limit = max(p for rank, p in enumerate(sorted(p_values), 1) if p <= 0.1 * rank / 250)
    changed = Paired(before, after, 0.1).changed
    assert changed.tolist() == [*(p_values <= limit), *[False] * 50]
    assert 50 < changed.sum() < (p_values < 0.1).sum()


def test_the_proposed_seeds_give_the_precision():
    (needed,) = Paired(*streets(1, 5000, 0.8)).seeds_needed(4)
    widths = {}
    for seeds in (int(needed), int(0.8 * needed)):
        low_pct, high_pct = Paired(*streets(2000, seeds, 0.8)).interval_pct
        widths[seeds] = np.median(high_pct - low_pct) / 2
    enough, too_few = widths.values()
    assert 3.7 < enough < 4.1 < too_few
    assert Paired(*streets(1, 5, 0.8)).seeds_needed(0.01) == INF


@pytest.mark.parametrize(
    ("before", "after", "expected", "texts"),
    [
        ([4], [5], (25, NAN, NAN, None), ("+25.0%", "")),
        ([4], [4], (0, NAN, NAN, None), ("0.0%", "")),
        ([1, 9, 0], [1, 9, 0], (0, 0, 0, False), ("0.0%", "0.0% to 0.0%")),
        ([3, 4, 5], [3 + 1e-12, 4 + 1e-12, 5 + 1e-12], (0, 0, 0, False), ("0.0%", "0.0% to 0.0%")),
        ([3, 4, 5], [3 + 1e-6, 4 + 1e-6, 5 + 1e-6], (0, 0, 0, False), ("0.0%", "0.0% to 0.0%")),
        ([3, 4, 5], [3.0003, 4.0004, 5.0005], (0.01, 0.01, 0.01, True), ("0.0%", "0.0% to 0.0%")),
        ([1, 4, 7], [0.5, 3.4, 6.5], (-40 / 3, -100, INF, False), ("-13.3%", "-100.0% or above")),
        ([0, 0, 0], [0, 0, 0], (0, 0, 0, False), ("0.0%", "0.0% to 0.0%")),
        ([0, 0, 0], [5, 6, 5], (NAN, NAN, NAN, True), ("new", "")),
        ([0, 0, 0], [0, 6, 0], (NAN, NAN, NAN, False), ("new", "")),
        ([5, 6, 5], [0, 0, 0], (-100, -100, -100, True), ("-100.0%", "-100.0% to -100.0%")),
        ([0, 6, 0], [0, 0, 0], (-100, -100, INF, False), ("-100.0%", "-100.0% or above")),
        ([0, 6, 0], [3, 0, 0], (-50, -100, INF, False), ("-50.0%", "-100.0% or above")),
        ([5, NAN, 5], [4, 4, 4], (NAN, NAN, NAN, None), ("no data", "")),
        ([-4, -5, -6], [-2, -2.5, -3], (50, 50, 50, True), ("+50.0%", "+50.0% to +50.0%")),
        ([-4, 5, 2], [1, 2, 3], (100, -INF, INF, False), ("+100.0%", "unbounded")),
    ],
)
def test_untidy_streets(before, after, expected, texts):
    found = change(before, after)
    assert found[2:5] == pytest.approx(expected[:3], nan_ok=True)
    assert found.changed is expected[3]
    assert (found.percent, found.interval) == texts


def test_a_street_that_was_nearly_empty_has_only_a_lower_bound():
    before, after = np.array([0, 2, 0, 1]), np.array([50, 52, 55, 49])
    found = change(before, after)
    assert found.high_pct == INF
    assert stats.ttest_rel(after, (1 + found.low_pct / 100) * before).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("rate", [None, 0.05, 0.3])
def test_no_mark_stands_beside_an_interval_that_holds_zero(rate):
    before, scaled = streets(2000, 3, 0.8, scatter=0.05, shared=0.6)
    paired = Paired(before, np.maximum(scaled / 0.8 - 15, 0), rate)
    low_pct, high_pct = paired.interval_pct
    holds_zero = (low_pct <= 0) & (high_pct >= 0)
    assert (holds_zero & (paired.p_values < 0.01)).any()
    assert paired.changed.any() or rate == 0.05
    assert not (paired.changed & holds_zero).any()


def test_a_change_per_km_is_that_of_the_means_and_its_interval_holds():
    random = np.random.default_rng(2)
    distances = list(streets(20_000, 6, 1.3))
    grams = [
        km * rate * random.lognormal(0, 0.05, km.shape) for km, rate in zip(distances, (2, 1.6), strict=True)
    ]
    paired = Paired(*per_unit(grams, distances))
    before, after = (each.sum(axis=1) / km.sum(axis=1) for each, km in zip(grams, distances, strict=True))
    assert paired.pct == pytest.approx(100 * (after / before - 1))
    low_pct, high_pct = paired.interval_pct
    assert 0.94 < np.mean((low_pct <= -20) & (high_pct >= -20)) < 0.96
    same_way = Paired(*per_unit(grams, [distances[0]] * 2))
    np.testing.assert_allclose(same_way.interval_pct, Paired(*grams).interval_pct, atol=1e-6)


@given(arrays(float, (2, 6, 4), elements=st.sampled_from([0, 0, 1, 1.5, 2, 40, 1e-9, 1e12])))
def test_an_interval_holds_its_estimate_and_agrees_with_the_mark(sides):
    for found in Paired(*sides):
        if found.before:
            assert -100 <= found.low_pct <= found.pct + 1e-9 * abs(found.pct) + 1e-9
            assert found.pct <= found.high_pct + 1e-9 * abs(found.pct)
            assert found.changed is not (found.low_pct <= 0 <= found.high_pct)
