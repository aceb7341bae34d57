import numpy as np
import pandas as pd
import pytest
from scipy import stats

from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import cycles
from streamsvc_models.regulations.cycles import (
    Cycle,
    MappedEngine,
    Regression,
    Speeds,
    TorqueCurve,
    Validation,
    find_start_s,
    omissions,
)
from tests import needs

FLAT = TorqueCurve(np.array([600, 2000, 2400.0]), np.array([700, 700, 0.0]))
ENGINE = MappedEngine.of(FLAT, 600)
WHTC, WHSC = Cycle.of("whtc", ENGINE), Cycle.of("whsc", ENGINE)


def failed(cycle, rpm, torque_nm, **options):
    validation = Validation.of(cycle, cycle.time_s, rpm, torque_nm, **options)
    return {criterion.name for criterion in validation.criteria() if not criterion.passed}


def test_whtc_checksums():
    time_s, speed, torque = cycles.normalised_whtc()
    assert time_s.tolist() == list(range(1, 1801))
    assert (np.isnan(torque).sum(), ((speed == 0) & (torque == 0)).sum()) == (401, 293)
    assert (speed.sum(), np.nansum(torque)) == pytest.approx((66_745.6, 43_013.2), abs=1e-6)


def test_annex_6_denormalisation():
    assert Speeds(600, 1015, 1300, 2200).actual_rpm(43) == pytest.approx(1178, abs=0.5)


def test_characteristic_speeds_solved_by_hand():
    def falling(share):  # n (2400 - n) / 400 = share * 2000
        return 1200 + (1200**2 - share * 800_000) ** 0.5

    beyond = falling(0.95) - 2000
    area = 1400 + beyond * (1 - beyond / 800)
    assert ENGINE.speeds == pytest.approx((600, 1100, 600 + 0.51 * area, falling(0.7)), abs=0.05)
    assert not ENGINE.steep_governor


def test_a_steep_governor_takes_the_speed_of_maximum_power():
    engine = MappedEngine.of(TorqueCurve(np.array([600, 2000.0]), np.array([700, 700.0])), 600)
    assert engine.speeds == pytest.approx((600, 1100, 600 + 0.51 * 1440, 2040), abs=0.05)


@pytest.mark.parametrize("idle_rpm", [300, 1500, 2400, np.nan])
def test_an_idle_speed_that_does_not_suit_the_curve_is_refused(idle_rpm):
    with pytest.raises(ModelError, match="idle"):
        MappedEngine.of(FLAT, idle_rpm)


def test_torque_motoring_and_accessories():
    assert WHTC.torque_nm[7] == pytest.approx(0.309 * 700)
    assert WHTC.torque_nm.min() == pytest.approx(-280)
    other = Cycle.of("whtc", ENGINE, TorqueCurve(np.array([600, 2200.0]), np.array([-50, -130.0])), 10)
    motored = WHTC.torque_nm < 0
    assert other.torque_nm[motored] == pytest.approx(-50 - (WHTC.rpm[motored] - 600) / 20)
    assert other.torque_nm[~motored] == pytest.approx(WHTC.torque_nm[~motored] + 10)


def test_whsc_ramps_belong_to_the_mode_that_they_lead_to():
    assert len(WHSC.time_s) == 1895
    assert WHSC.torque_nm[np.array([1, 210, 220, 230, 260, 280, 1685, 1705]) - 1] == pytest.approx(
        [0, 0, 350, 700, 700, 175, 175, 0]
    )


def test_work_equals_a_fine_sum_of_positive_power():
    fine_s = np.arange(1, 1800, 0.002)
    power_kw = np.interp(fine_s, WHTC.time_s, WHTC.rpm * WHTC.torque_nm * np.pi / 30_000)
    assert WHTC.work_kwh == pytest.approx(power_kw.clip(0).sum() * 0.002 / 3600, 1e-6)


def test_regression_agrees_with_scipy():
    x, y = WHTC.rpm, WHTC.rpm * 0.97 + np.random.default_rng(1).normal(20, 30, 1800)
    line = stats.linregress(x, y)
    error = line.stderr * np.sqrt(np.sum((x - x.mean()) ** 2))
    assert Regression.of(x, y) == pytest.approx((line.slope, line.intercept, error, line.rvalue**2))


def test_the_two_tolerance_tables():
    assert not failed(WHTC, WHTC.rpm, WHTC.torque_nm * 0.95)
    assert failed(WHSC, WHSC.rpm, WHSC.torque_nm * 0.95) == {"torque slope", "power slope"}
    assert failed(WHTC, WHTC.rpm, WHTC.torque_nm * 0.84) == {"work, of the reference work", "power slope"}
    assert failed(WHSC, WHSC.rpm, WHSC.torque_nm + 21) >= {"torque intercept"}


def test_motoring_points_may_be_omitted():
    torque_nm = WHTC.torque_nm.clip(-40)
    assert not failed(WHTC, WHTC.rpm, torque_nm)
    assert "torque slope" in failed(WHTC, WHTC.rpm, torque_nm, omit=False)


@pytest.mark.parametrize(
    ("second", "rpm_factor", "extra_nm", "demand", "omitted"),
    [
        (1, 1.1, 13, np.nan, {"speed", "power"}),
        (1, 1.1, 15, np.nan, set()),
        (8, 1.0, 50, 0, {"torque", "power"}),
        (8, 1.2, -1, 0, {"speed", "power"}),
        (8, 1.2, 13, 0, {"speed", "power"}),
        (8, 1.2, 15, 0, set()),
        (8, 1.0, -50, 0, set()),
        (8, 1.0, -50, 100, {"torque", "power"}),
        (8, 0.9, 1, 100, {"speed", "power"}),
        (8, 0.9, -13, 100, {"speed", "power"}),
        (8, 0.9, -15, 100, set()),
        (8, 1.0, -50, 60, set()),
    ],
)
def test_table_4(second, rpm_factor, extra_nm, demand, omitted):
    masks = omissions(WHTC, WHTC.rpm * rpm_factor, WHTC.torque_nm + extra_nm, np.full(1800, demand))
    assert {name for name, mask in masks.items() if mask[second - 1]} == omitted


@pytest.mark.parametrize("cycle", [WHTC, WHSC], ids=["whtc", "whsc"])
def test_the_cycle_is_found_in_a_longer_log(cycle):
    time_s = np.arange(5000, 7400, 0.1)
    rpm, nm = (np.interp(time_s - 5123.4, cycle.time_s, values) for values in (cycle.rpm, cycle.torque_nm))
    assert find_start_s(cycle, time_s, rpm, nm) == pytest.approx(5123.4)


def test_a_hole_in_the_log_fails_the_test():
    rpm = WHTC.rpm.copy()
    rpm[600:620] = np.nan
    assert failed(WHTC, rpm, WHTC.torque_nm) == {"cycle covered by speed and torque"}


def test_nedc_agrees_with_a_public_transcription():
    """That one's urban cycles have no gear changes and are a second longer each."""
    other = pd.read_csv(needs.shared("data/cycles/european-cycles.csv"), sep=";")["NEDC"].to_numpy()[:1185]
    _, speed_km_h = cycles.nedc()
    assert speed_km_h[780:] == pytest.approx(other[784:], abs=0.06)
    assert speed_km_h[:780].sum() == pytest.approx(other[:784].sum(), 0.025)
