"""Where the engine ran during a log, and what the model does to a map's value there."""

from typing import Any, NamedTuple, Self

import numpy as np

from streamsvc_models.calibration.log import ENGINE, Floats, Log
from streamsvc_models.calibration.parts import changed, combustion, only_factors_of
from streamsvc_models.conditions import Conditions
from streamsvc_models.empa.matrix import power_per_bar
from streamsvc_models.evaluation.snapshots import snapshots
from streamsvc_models.quantities import CO, HC, NOX, PM
from streamsvc_models.runtime.records import CUT_OFF
from streamsvc_models.vehicle.file import ColdExcess, Vehicle

# A vehicle file mostly meets simulated traffic, where the operating point is estimated, so most of the
# weight goes to the log as seen that way. The rest keeps the maps true to measured operating points.
MEASURED_POINT_WEIGHT = 0.2


class Operation(NamedTuple):
    """The log as seen from its motion, followed by the log as its engine signals show it, if it has any."""

    row: np.ndarray  # of the log
    weight: Floats
    speed_m_s: Floats
    speed_norm: Floats
    power_norm: Floats
    bmep_bar: Floats
    manifold_kpa_s: Floats
    overrun: np.ndarray  # on the drag curve
    terms: Floats  # transient
    catalyst_c: Floats
    firing: Floats  # 1 or 0
    nox_passing: Floats  # the share that the SCR lets through
    cold_g_s: Floats  # what one unit of each of ColdExcess's fields adds

    @classmethod
    def of(cls, vehicle: Vehicle, log: Log, conditions: Conditions) -> Self:
        views = [(("coolant_c",), 1.0)]
        if any(log.measured_s(name) for name in ENGINE if name != "coolant_c"):
            views.append((ENGINE, MEASURED_POINT_WEIGHT))  # type: ignore[arg-type]
        probe, engine = _probe(vehicle), combustion(vehicle).engine
        taken = [snapshots(probe, log.steps(*names), conditions) for names, _ in views]

        def joined(name: str) -> Floats:
            return np.concatenate([each.states[name] for each in taken]).astype(float)

        speed = ((joined("engine_rpm") - engine.idle_rpm) / (engine.rated_rpm - engine.idle_rpm)).clip(0)
        power, rates = joined("power_kw") / engine.rated_power_kw, joined("rates")
        weights = np.array([weight for _, weight in views])
        unit_g_s = engine.rated_power_kw / 3600
        return cls(
            np.tile(np.arange(len(log)), len(views)),
            np.repeat(weights / weights.sum(), len(log)),
            joined("speed_m_s"),
            speed,
            power,
            power / power_per_bar(engine, speed),
            joined("manifold_kpa_s"),
            joined("mode") == CUT_OFF,
            np.concatenate([each.terms for each in taken]),
            joined("catalyst_c"),
            rates[:, PM] / unit_g_s,
            rates[:, NOX] / unit_g_s,
            np.nan_to_num(rates[:, [CO, HC]]),
        )


def _probe(vehicle: Vehicle) -> Vehicle:
    """Tables of ones and zeros, whose rates show the kernel's temperature effects without repeating them."""

    def tables(fuel: Any) -> dict[str, Any]:
        levels = {"nox": 1, "pm": 1, "co": 0, "hc": 0}
        return {"fuel": fuel, **{name: np.full_like(fuel, level).tolist() for name, level in levels.items()}}

    maps = combustion(vehicle).maps
    transients = {"fuel": maps.transients.get("fuel", {})}
    probe = changed(vehicle, maps={"g_h_per_kw": tables(maps.g_h_per_kw["fuel"]), "transients": transients})
    if vehicle.matrix:
        probe = changed(probe, matrix={"g_h_per_kw": tables(vehicle.matrix.g_h_per_kw["fuel"])})
    by_speed = vehicle.speed_factors and only_factors_of(vehicle.speed_factors, {"fuel"})
    return probe.model_copy(
        update={
            "cold_excess": {"co": ColdExcess(engine=1), "hc": ColdExcess(catalyst=1)},
            "speed_factors": by_speed,
        }
    )
