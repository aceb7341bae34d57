"""How far other ids would move a run's totals, through other draws of classes."""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from streamsvc.pipeline.chance import QUANTITIES, Drawn
from streamsvc.pipeline.samples import Floats
from streamsvc.settings import Settings
from streamsvc_models.conditions import Conditions
from streamsvc_models.errors import ModelError
from streamsvc_models.evaluation import probe
from streamsvc_models.evaluation.class_table import SameClass
from streamsvc_models.evaluation.trace import drive
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.quantities import SYMBOLS, USUAL

_PROBE_TRIPS = 3  # in town
STREET_VEHICLES = 100
CHANCE_NOTE = (
    "classes were drawn by the vehicles' ids, so totals are partly chance: ±{} (one standard deviation){}; "
    "--mix mean has no such noise"
)


def chance_note(
    draws: Sequence[Drawn], totals: Mapping[str, Any], settings: Settings, fleet: Fleet | None = None
) -> str:
    quantities = [USUAL[index] for index in QUANTITIES]
    deviations = zip(quantities, deviations_g(draws, settings, fleet), strict=True)
    shares = {each.name: grams / total for each, grams in deviations if (total := totals.get(each.column))}
    listed = ", ±".join(f"{share:.1%} {SYMBOLS[name]}" for name, share in shares.items())
    streets = sum(each.vehicles for each in draws) / STREET_VEHICLES
    nox = shares.get("nox", 0) * streets**0.5
    on_a_street = f", and ±{nox:.0%} NOx on a street with {STREET_VEHICLES} vehicles"
    return CHANCE_NOTE.format(listed or "0%", on_a_street if streets > 2 else "")


def deviations_g(draws: Sequence[Drawn], settings: Settings, fleet: Fleet | None = None) -> Floats:
    """The standard deviation of each total of QUANTITIES.

    The classes differ as on the probe, and a vehicle's weight is its distance.
    """
    classes = fleet or Fleet(settings.fleet)
    conditions = Conditions(**{name: getattr(settings, name) for name in Conditions.model_fields})

    @cache
    def emitted_g(name: str) -> Floats:
        try:
            vehicle = classes.load(name)
            return _on_the_probe_g(SameClass(id(vehicle), vehicle), conditions)
        except ModelError:  # the run has said so, and given it no data
            return np.zeros(len(QUANTITIES))

    expected, variance = np.zeros((2, len(QUANTITIES)))
    for drawn in draws:
        amounts_g, shares = np.array(list(map(emitted_g, drawn.mix))), list(drawn.mix.values())
        mean_g = np.average(amounts_g, 0, shares)
        expected += mean_g * drawn.km
        variance += np.average((amounts_g - mean_g) ** 2, 0, shares) * drawn.squared_km2
    return np.sqrt(variance) / expected.clip(1e-30) * sum(drawn.emitted_g for drawn in draws)


@lru_cache(maxsize=256)  # or a call with three samples would spend most of its time here
def _on_the_probe_g(same: SameClass, conditions: Conditions) -> Floats:
    trips = probe.warm_trips().reshape(-1, probe.TRIP_S)[:_PROBE_TRIPS]
    steps = trips.T.flatten()  # second by second, so that the trips are driven side by side
    steps["soak_s"] = 0
    return np.nan_to_num(drive(same.vehicle, steps, conditions).rates[:, QUANTITIES].sum(axis=0))
