"""Other ways to predict a vehicle's rates from its motion, for `accuracy.py` to run beside ours."""

import numpy as np
import pandas as pd
from fleet_accuracy import sumo_rates
from sklearn.ensemble import HistGradientBoostingRegressor

from streamsvc_models.evaluation.trace import trip_steps
from streamsvc_models.quantities import INDEX

SPECIFIC_POWER_EDGES = (0, 3, 6, 9, 12, 18, 24, 30)  # kW per tonne
SPEED_EDGES_M_S = np.array([1, 25, 50]) * 0.44704


class Motion:
    """Only past samples are used, as in a streaming model."""

    def __init__(self, drive):
        self.speed = pd.Series(drive["speed_m_s"])
        self.accel = self.speed.diff().fillna(0)
        altitude = pd.Series(drive.get("altitude_m", np.zeros(len(self.speed))))
        self.grades = [
            (altitude.diff(span) / self.speed.rolling(span).sum().clip(5)).fillna(0).clip(-0.2, 0.2)
            for span in (1, 3, 10)
        ]
        pull = 1.1 * self.accel + 9.81 * self.grades[1] + 0.132
        self.specific_power = self.speed * pull + 0.000302 * self.speed**3


def operating_mode_bins(drive, name, training):
    """The mean rate in bins of speed and specific power, with one for standing and one for braking."""
    motion = Motion(drive)
    band = np.digitize(motion.speed, SPEED_EDGES_M_S)
    bins = 10 * band + np.digitize(motion.specific_power, SPECIFIC_POWER_EDGES)
    bins = pd.Series(np.where(motion.accel <= -0.9, -1, np.where(band == 0, 0, bins)))
    measured = pd.Series(drive[name])[training]
    return bins.map(measured.groupby(bins[training]).mean()).fillna(measured.mean()).to_numpy()


def gradient_boosting(drive, name, training):
    """scikit-learn's defaults, on 17 features that reach back five minutes."""
    motion = Motion(drive)
    features = np.transpose(
        [
            *(motion.speed, motion.accel, motion.specific_power, *motion.grades),
            *(motion.accel.shift(ago) for ago in (1, 2, 3)),
            *(motion.specific_power.clip(0).rolling(span, 1).mean() for span in (3, 10, 40, 120, 300)),
            *(motion.speed.rolling(span, 1).mean() for span in (10, 60, 300)),
        ]
    )
    rows = training & ~np.isnan(drive[name])
    return (
        HistGradientBoostingRegressor(random_state=0).fit(features[rows], drive[name][rows]).predict(features)
    )


def sumo(emission_class, speed_m_s, grade):
    """Rates by species, as a simulation gives them: at the speed with which each second ends."""
    steps = trip_steps(np.arange(len(speed_m_s)), speed_m_s, grade_pct=100 * grade)
    half_gain = np.diff(speed_m_s, prepend=speed_m_s[0]) / 2
    steps["speed_m_s"] += half_gain
    steps["from_speed_m_s"] += half_gain
    rates = sumo_rates(emission_class, steps)
    return {name: rates[:, INDEX[name]] for name in ("fuel", "co2", "nox")}
