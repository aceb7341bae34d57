"""Sums of samples over time, and values between them."""

import numpy as np

from streamsvc_models.regulations import Floats, Values

LONGEST_STEP_S = 3.0  # our assumption, as is three times the usual step in slower logs


def longest_step_s(time_s: Floats) -> float:
    """A longer one is a gap."""
    return max(LONGEST_STEP_S, 3 * float(np.median(np.diff(time_s))))


def durations_s(time_s: Floats, begin_s: float = -np.inf, end_s: float = np.inf) -> Floats:
    """The time that each sample stands for, within the bounds: the step before it.

    The first sample, and one after a gap, stand for the usual step. At a steady rate f, a sum weighted
    by these is the regulations' sum of samples divided by f.
    """
    steps = np.diff(time_s, prepend=-np.inf)
    steps[steps > longest_step_s(time_s)] = np.median(steps[1:])
    return np.clip(time_s, begin_s, end_s) - np.clip(time_s - steps, begin_s, end_s)


def total(rate: Values, duration_s: Floats) -> float:
    """A missing sample adds nothing; `covered_s` tells how much is missing."""
    return float(np.nansum(rate * duration_s))


def covered_s(rate: Values, duration_s: Floats) -> float:
    return float(np.sum(np.isfinite(rate) * duration_s))


def mean(values: Values, weights: Floats) -> float:
    known = covered_s(values + weights, np.nan_to_num(weights))
    return total(values, weights) / known if known else np.nan


def sampled(time_s: Floats, values: Floats, at_s: Floats, longest_gap_s: float = LONGEST_STEP_S) -> Floats:
    """Linear between known values. NaN outside them, and within a longer gap."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(at_s), np.nan)
    time_s, slack_s = time_s[known], 1e-4
    fenced = np.concatenate([[-np.inf], time_s, [np.inf]])
    before = fenced[np.searchsorted(time_s, at_s + slack_s, "right")]
    after = fenced[np.searchsorted(time_s, at_s - slack_s) + 1]
    return np.where(after - before <= longest_gap_s + slack_s, np.interp(at_s, time_s, values[known]), np.nan)
