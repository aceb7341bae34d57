"""From what the samples say to what the vehicles did: the stages that mend signals, in their order."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamsvc.pipeline import contradictions, ignition
from streamsvc.pipeline.chords import NO_CHORDS, chords
from streamsvc.pipeline.readings import take_readings
from streamsvc.pipeline.samples import NO_NUMBERS, Floats, Samples
from streamsvc.pipeline.screening import Progress
from streamsvc.pipeline.speeds import mend_speeds
from streamsvc.pipeline.trust import REPAIRED
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_models.evaluation.class_table import Emissions, VehicleClass
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import ENGINE_OFF, NO_CLASS


class Repaired(NamedTuple):
    """What the steps themselves cannot hold. An array is empty where a run has nothing of its kind."""

    chords: Record
    weights: Floats  # for how many times its duration each step emits; 0 if it is switched off
    climbs_m: Floats
    events: Mapping[str, int]

    def weigh(self, emissions: Emissions, rows: slice) -> None:
        """After the models have run for these rows."""
        if len(self.weights) and len(odd := np.flatnonzero(self.weights[rows] != 1)):
            rates, points, weights = emissions.rates[rows], emissions.points[rows], self.weights[rows][odd]
            rates[odd] = rates[odd] * weights[:, None] + 0.0  # without data it stays NaN, and -0 becomes 0
            off = odd[weights == 0]
            points["mode"][off], points["power_kw"][off], points["brake_kw"][off] = ENGINE_OFF, 0, 0


# A simulation that has no other columns than these, and has left nothing else to remember, needs no repair.
_BARE_SAMPLES = {"time_s", "vehicle", "trip", "class", "type", "speed_m_s", "segment", "lane", "position_m"}
_BARE_VEHICLES = {"tracks", "states", "named"}
_UNTOUCHED = Repaired(NO_CHORDS, NO_NUMBERS, NO_NUMBERS, {})


def repair(
    samples: Samples, steps: Record, progress: Progress, vehicles: VehicleTable,
    classes: Sequence[VehicleClass], mends: bool,
) -> Repaired:  # fmt: skip
    """Give the steps their readings. Unless it `mends`, those within their range are all believed."""
    is_bare = _BARE_SAMPLES.issuperset(samples.columns) and vehicles.has_only(_BARE_VEHICLES)
    if mends and is_bare and progress.are_exact:
        return _UNTOUCHED
    events = take_readings(samples, steps, vehicles)
    found = weights = climbs_m = NO_NUMBERS
    if mends:
        found = chords(samples, steps, vehicles)
        weights, counts = mend_speeds(samples, steps, found, progress, vehicles)
        marks = progress.marks
        events["wrong_accelerations"] = contradictions.check_accelerations(samples, steps, progress, vehicles)
        events |= counts | {"mended_fixes": _mark_mended_fixes(samples, steps, progress)}
        events["wrong_engine_speeds"] = contradictions.check_engine_speeds(steps, marks, vehicles, classes)
        climbs_m, events["altitude_jumps"] = contradictions.check_altitudes(
            samples, steps, progress, vehicles
        )
    events["engine_off_moving"] = contradictions.count_moving_engine_off(steps, vehicles)
    off, events["wrong_ignitions"] = ignition.switched_off(samples, steps, progress)
    events["long_stands"] = len(parked := ignition.parked(samples, steps, vehicles))
    if len(off) or len(parked):
        off = np.append(off, parked)
        weights = weights if len(weights) else np.ones(len(steps))
        weights[off] = steps["engine_rpm"][off] = 0  # the engine also cools
    return Repaired(found, weights, climbs_m, events)


def _mark_mended_fixes(samples: Samples, steps: Record, progress: Progress) -> int:
    if "unmended_speed_m_s" not in samples:
        return 0
    differs = np.abs(samples.numbers("unmended_speed_m_s") - samples.numbers("speed_m_s")) > 0
    rows = np.flatnonzero(differs & (steps["class_index"] != NO_CLASS))
    progress.marks[rows] |= REPAIRED
    return len(rows)
