"""EMPA's matrix, by cell means. Cells that the log leaves empty follow the vehicle's maps."""

from collections.abc import Collection

import numpy as np

from streamsvc_models.calibration.log import Log
from streamsvc_models.calibration.operation import (
    FEWEST_S,
    Operation,
    seen_s,
    table_samples,
    targets,
    with_true_totals,
)
from streamsvc_models.calibration.parts import changed, combustion, rounded
from streamsvc_models.calibration.regression import Smoother, cell_spreads, fit_table, interpolation_weights
from streamsvc_models.conditions import Conditions
from streamsvc_models.empa import derived_matrix, sampled
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.file import Manifold, OxygenStorage, Vehicle

LOADS, SPEEDS, LAYERS = 11, 14, 9  # Artemis report §3.2.1


def spanning(values: Floats, count: int) -> Floats:
    """Knots from the lowest value to the highest, half way between even spacing and even occupation."""
    shares = np.linspace(0, 1, count)
    low, high = np.quantile(values, [0.0005, 0.9995])
    even = np.linspace(low, max(high, low + 0.1), count)
    return np.round((even + np.quantile(values, shares).clip(low, high)) / 2, 4)


def _manifold(log: Log, operation: Operation) -> Manifold | None:
    """The estimate that is nearest to the measured pressure."""
    measured_view = slice(-len(log), None)
    rows = ~np.isnan(log["manifold_kpa"]) & (operation.firing[measured_view] > 0)
    if rows.sum() * log.step_s < FEWEST_S:
        return None
    columns = np.column_stack(
        [np.ones(len(log)), operation.bmep_bar[measured_view], operation.speed_norm[measured_view]]
    )
    base, per_bar, per_speed = rounded(np.linalg.lstsq(columns[rows], log["manifold_kpa"][rows])[0])
    return Manifold(base_kpa=base, kpa_per_bar=per_bar, kpa_per_speed_norm=per_speed)


def with_matrix(vehicle: Vehicle, log: Log, conditions: Conditions, static: bool = False) -> Vehicle:
    engine, _, maps = combustion(vehicle)
    vehicle = vehicle.model_copy(update={"matrix": derived_matrix(maps, engine, vehicle.fuel)})
    operation = Operation.of(vehicle, log, conditions)
    if manifold := _manifold(log, operation):
        vehicle = changed(vehicle, matrix={"manifold": manifold})
        operation = Operation.of(vehicle, log, conditions)

    evidence_s = seen_s(vehicle, log, operation)
    points = [operation.manifold_kpa_s, operation.speed_norm, operation.bmep_bar][static:]
    axes = [
        spanning(values[evidence_s > 0], count)
        for values, count in zip(points, (LAYERS, SPEEDS, LOADS)[static:], strict=True)
    ]
    weights, shape = interpolation_weights(axes, points), (1 if static else LAYERS, SPEEDS, LOADS)

    tables = {
        name: np.broadcast_to(table, shape).ravel()
        for name, table in sampled(maps, engine, *axes[-2:]).items()
    }
    spreads = cell_spreads(*shape)
    for name in targets(vehicle, log):
        shapes = np.column_stack([tables[name], np.ones(len(tables[name]))])
        smoother = Smoother(shapes, spreads)
        tables[name] = fit_table(table_samples(vehicle, log, operation, weights, name), smoother).table
    fields = {
        "manifold_kpa_s": None if static else axes[0].tolist(),
        "speed_norm": axes[-2].tolist(),
        "bmep_bar": axes[-1].tolist(),
        "g_h_per_kw": {name: rounded(table.reshape(shape)) for name, table in tables.items()},
        "step_s": log.step_s,
        "measured_s": np.round(evidence_s @ weights, 2).reshape(shape).tolist(),
    }
    return with_true_totals(changed(vehicle, matrix=fields), log, conditions)


def with_catalyst(vehicle: Vehicle, engine_out: Collection[str]) -> Vehicle:
    """The other pollutants come from the starting class, whose maps are already those of the tailpipe."""
    conversion = {name: share for name, share in OxygenStorage().conversion.items() if name in engine_out}
    return changed(vehicle, matrix={"oxygen_storage": OxygenStorage(conversion=conversion)})
