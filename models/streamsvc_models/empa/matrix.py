"""A vehicle's matrix: its own or one derived from its maps, as a record that the kernel can read."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsvc_models.conditions import Conditions
from streamsvc_models.physics import curves, packing
from streamsvc_models.quantities import INDEX, MAPPED, QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record
from streamsvc_models.vehicle.file import MAX_MATRIX_KNOTS, Engine, Manifold, Maps, Matrix, Vehicle

BAR_L_RPM_PER_KW = 1200  # bmep = 4π · torque / displacement, in a four-stroke engine

# Our assumptions: a throttle's vacuum fades with load, and a diesel's boost grows with it.
THROTTLED = Manifold(base_kpa=29, kpa_per_bar=6.5)
UNTHROTTLED = Manifold(base_kpa=100, kpa_per_bar=7)

_CELLS = (MAX_MATRIX_KNOTS,) * 3
_NUMBERS = (*Manifold.model_fields, "oxygen_capacity_g", "lambda_per_kpa_s", "control_lambda")
CLASS = np.dtype(
    [
        *((name, "f8") for name in _NUMBERS),
        ("conversion", "f4", (QUANTITY_COUNT,)),
        ("matrix_axes", "f8", (3, MAX_MATRIX_KNOTS)),  # rate of manifold pressure, speed, bmep
        ("matrix_ends", "f8", (3,)),
        ("matrix_measured", "u1", _CELLS),
        ("matrix_g_s", "f4", (*_CELLS, QUANTITY_COUNT)),
        *packing.FIELDS,  # last, or numba would take this record for a kind of PHEM's
    ],
    align=True,
)


def power_per_bar(engine: Engine, speed_norm: ArrayLike) -> NDArray[np.float64]:
    """The normalised power that one bar of bmep gives at these speeds."""
    rpm = engine.idle_rpm + np.asarray(speed_norm) * (engine.rated_rpm - engine.idle_rpm)
    return rpm * engine.displacement_l / (BAR_L_RPM_PER_KW * engine.rated_power_kw)


def usual_manifold(fuel: str) -> Manifold:
    return UNTHROTTLED if fuel == "diesel" else THROTTLED


def sampled(
    maps: Maps, engine: Engine, speeds: NDArray[np.float64], bmeps_bar: NDArray[np.float64]
) -> dict[str, NDArray[np.float64]]:
    """The maps' values on a grid of normalised speed and bmep."""
    powers = np.outer(power_per_bar(engine, speeds), bmeps_bar)
    tables: dict[str, NDArray[np.float64]] = {}
    for pollutant, rows in maps.g_h_per_kw.items():
        at_speeds = np.transpose(
            [np.interp(speeds, maps.speed_norm, column) for column in np.transpose(rows)]
        )
        tables[pollutant] = np.array(
            [np.interp(power, maps.power_norm, row) for power, row in zip(powers, at_speeds, strict=True)]
        )
    return tables


def derived_matrix(maps: Maps, engine: Engine, fuel: str) -> Matrix:
    """A static matrix between the drag and full-load curves, finest where engines spend their time."""
    speeds = 1.2 * np.linspace(0, 1, MAX_MATRIX_KNOTS) ** 1.5
    lowest, highest = (
        np.interp(speeds, curve.x, curve.y) / power_per_bar(engine, speeds)
        for curve in (engine.drag, engine.full_load)
    )
    margin = 1.05  # the curves peak between the knots
    motoring = np.linspace(min(lowest.min(), -0.1), 0, 4, endpoint=False)
    firing = highest.max() * np.linspace(0, 1, MAX_MATRIX_KNOTS - 4) ** 1.3
    bmeps_bar = margin * np.concatenate([motoring, firing])
    tables = sampled(maps, engine, speeds, bmeps_bar)
    return Matrix.model_validate(
        {
            "speed_norm": speeds.tolist(),
            "bmep_bar": bmeps_bar.tolist(),
            "g_h_per_kw": {pollutant: [table.tolist()] for pollutant, table in tables.items()},
            "manifold": usual_manifold(fuel),
        }
    )


def note(vehicle: Vehicle, conditions: Conditions) -> str | None:
    if vehicle.maps and not vehicle.matrix:
        return "classes without a measured EMPA matrix use a static one, derived from their PHEM maps"
    return None


def pack(vehicle: Vehicle, conditions: Conditions, record: Record) -> None:
    """Fill a zeroed CLASS record."""
    packing.pack(vehicle, conditions, record)
    if not (record["has_engine"] and vehicle.engine and vehicle.maps):
        return
    matrix = vehicle.matrix or derived_matrix(vehicle.maps, vehicle.engine, vehicle.fuel)
    record["shortest_step_s"] = matrix.step_s
    # A static matrix is the same layer at both ends of an axis that nothing leaves.
    axes = (matrix.manifold_kpa_s or [-1e9, 1e9], matrix.speed_norm, matrix.bmep_bar)
    record["matrix_axes"] = [curves.axis(axis, MAX_MATRIX_KNOTS) for axis in axes]
    record["matrix_ends"] = [axis[-1] for axis in axes]
    cells = tuple(slice(len(axis)) for axis in axes)
    record["matrix_measured"][cells] = np.array(matrix.measured_s or 1) > 0
    for pollutant in MAPPED:
        g_h_per_kw = np.array(matrix.g_h_per_kw.get(pollutant, np.nan))
        record["matrix_g_s"][(*cells, INDEX[pollutant])] = g_h_per_kw * vehicle.engine.rated_power_kw / 3600
    for name, value in matrix.manifold:
        record[name] = value
    if storage := matrix.oxygen_storage:
        record["oxygen_capacity_g"] = storage.capacity_g_per_l * vehicle.engine.displacement_l
        record["lambda_per_kpa_s"], record["control_lambda"] = (
            storage.lambda_per_kpa_s,
            storage.control_lambda,
        )
        for pollutant, share in storage.conversion.items():
            record["conversion"][INDEX[pollutant]] = share
