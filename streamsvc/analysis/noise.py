"""How far other ids would move a run's totals, through other draws of classes."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from streamsvc.pipeline.chance import QUANTITIES, Drawn
from streamsvc.pipeline.samples import Floats
from streamsvc.settings import Settings
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation import probe
from streamsvc_models.evaluation.trace import drive
from streamsvc_models.fleet.mix import Fleet

_PROBE_TRIPS = 3  # in town


def deviations_g(draws: Sequence[Drawn], settings: Settings) -> Floats:
    """The standard deviation of each total of QUANTITIES.

    The classes differ as on the probe, and a vehicle's weight is its distance.
    """
    fleet, steps = Fleet(settings.fleet), probe.warm_trips()[: _PROBE_TRIPS * probe.TRIP_S].copy()
    steps["slot"] = steps["soak_s"] = 0

    @cache
    def emitted_g(name: str) -> Floats:
        try:
            return np.nan_to_num(drive(fleet.load(name), steps, settings).rates[:, QUANTITIES].sum(axis=0))
        except ModelError:  # the run has said so, and given it no data
            return np.zeros(len(QUANTITIES))

    expected, variance = np.zeros((2, len(QUANTITIES)))
    for drawn in draws:
        amounts_g, shares = np.array(list(map(emitted_g, drawn.mix))), list(drawn.mix.values())
        mean_g = np.average(amounts_g, 0, shares)
        expected += mean_g * drawn.km
        variance += np.average((amounts_g - mean_g) ** 2, 0, shares) * drawn.squared_km2
    return np.sqrt(variance) / expected.clip(1e-30) * sum(drawn.emitted_g for drawn in draws)
