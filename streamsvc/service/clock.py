"""A run's clock, from those of its sources. The majority decides, so that no single source does.

It says when windows are published and deleted, and has no bearing on what is in them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.samples import Floats
from streamsvc.service.config import Config
from streamsvc.settings import Settings
from streamsvc.store.status import RunStatus
from streamsvc_models.runtime.jit import Record

PROBATION_S = 60.0  # until a source has gone on for so long after a leap, it votes for the time before

Flags = NDArray[np.bool_]


class RunClock(NamedTuple):
    closed_until_s: float
    clock_s: float  # of the newest sample that is in step
    agreed_s: float  # what retention counts back from
    astray: NDArray[np.int64]  # the numbers of the sources that are too far ahead or behind


def read_clock(
    sources: Record, before: RunStatus, settings: Settings, config: Config, now_s: float
) -> RunClock:
    """From the table of sources, the run's last status, and the Unix time."""
    max_lag_s = config.max_lag_s
    closed_s, agreed_s = (
        -math.inf if each is None else each for each in (before.closed_until_s, before.agreed_s)
    )
    numbers = np.flatnonzero(sources["steady"] & np.isfinite(sources["clock_s"]))
    if not len(numbers):
        return RunClock(closed_s, -math.inf, -math.inf, numbers)
    clocks_s, since_s, left_s, until_s, late_for_s, heard_at, live, ended = (
        sources[name][numbers]
        for name in ("clock_s", "since_s", "left_s", "until_s", "late_for_s", "heard_at", "live", "ended")
    )

    def is_now(times_s: Floats | float) -> Flags:
        return np.abs(np.subtract(times_s, now_s)) < max_lag_s

    def middle(times_s: Floats, tie: Callable[[float, float], float]) -> float:
        """Of an even split, the half that has the time of day wins."""
        places = [(len(times_s) - 1) // 2, len(times_s) // 2]
        pair = np.partition(times_s, places)[places].tolist()
        return next(filter(is_now, pair), tie(*pair))

    def nearer(earlier_s: float, later_s: float) -> float:
        return later_s if later_s - closed_s < closed_s - earlier_s else earlier_s

    # A source that is silent is taken to keep time.
    silent_s = np.where(live, 0, np.maximum(now_s - heard_at, 0))
    is_unproven = np.isfinite(left_s) & (clocks_s - since_s < np.maximum(late_for_s, PROBATION_S))
    is_unproven &= ~is_now(clocks_s)
    votes_s = np.where(is_unproven, left_s, clocks_s) + silent_s
    present = live | ~ended if (live | ~ended).any() else ended
    common_s = middle(np.where(ended, clocks_s + silent_s, votes_s)[present], nearer)

    is_heard = live & ~ended
    if is_heard.any() and not is_now(closed_s):
        vouched_s = max(middle(votes_s, max), middle(votes_s[is_heard], max))
        front_s = clocks_s.max(where=since_s <= vouched_s + max_lag_s, initial=vouched_s)
        if closed_s > front_s + max_lag_s + settings.window_s + settings.allowed_delay_s:
            closed_s = -math.inf  # a minority had taken the run ahead

    # One that has leapt ahead of the run counts where it left, or where its late samples are.
    farthest_s = max(closed_s, common_s) + max_lag_s
    has_leapt = since_s > farthest_s
    times_s = np.where(has_leapt, left_s, clocks_s)
    in_step = ~has_leapt | (is_unproven & (left_s <= farthest_s))
    # A wild promise moves the run little, but nobody waits for its sender.
    promised_s = np.maximum(times_s, until_s)
    reached_s = np.minimum(promised_s, times_s + settings.window_s + settings.allowed_delay_s)
    is_behind = promised_s < closed_s - max_lag_s
    newest_s = reached_s.max(where=in_step, initial=-math.inf)
    if (awaited := is_heard & in_step & ~is_behind).any():
        is_behind |= promised_s < middle(reached_s[awaited], max) - max_lag_s
        due_s = min(promised_s[awaited & ~is_behind].min(), reached_s[awaited].max())
    elif is_heard.any():  # only strays keep the run live, and they must not hold its last windows open
        due_s = max(newest_s, min(common_s, newest_s + settings.window_s))
    else:
        due_s = newest_s

    # Deleting cannot be undone. So even a majority that has leapt must outlast the retention to outvote
    # those that have not, and none outvotes the time of day.
    has_lasted = clocks_s - since_s >= (config.retention_s or 0)
    stays = (votes_s >= agreed_s - max_lag_s) & ((since_s <= agreed_s + max_lag_s) | has_lasted)
    stays |= is_now(votes_s)
    limits_s = votes_s[stays].max() if stays.any() else math.inf, now_s if is_now(votes_s).any() else math.inf
    return RunClock(
        closed_until_s=max(closed_s, float(due_s)),
        clock_s=float(times_s.max(where=in_step, initial=-math.inf)),
        agreed_s=float(min(middle(votes_s, min), *limits_s)),
        astray=numbers[~in_step | (is_behind & is_heard)],
    )
