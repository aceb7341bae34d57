"""EMPA: rates from a matrix over load, engine speed and the rate of manifold pressure, at up to 10 Hz.

The matrix is that of the Artemis report LTE 0523, §3.2.1: the vehicle's own, or one derived from its maps.
The estimate of manifold pressure and the catalyst are ours, since EMPA's equations are not published.
"""

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.conditions import Conditions
from streamsvc_models.physics import curves, driveline, packing, stepping
from streamsvc_models.physics.curves import interval
from streamsvc_models.physics.resampling import Second
from streamsvc_models.quantities import CO, FUEL, HC, INDEX, MAPPED, NOX, QUANTITY_COUNT
from streamsvc_models.runtime.batches import Batch, among, entry
from streamsvc_models.runtime.jit import Record, kernel, part
from streamsvc_models.runtime.lanes import Lanes, clipped, known, where, with_column
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, OUTSIDE_MATRIX, Floats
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
        ("matrix_axes", "f8", (3, MAX_MATRIX_KNOTS + 1, 3)),  # rate of manifold pressure, speed, bmep
        ("matrix_ends", "f8", (3,)),
        ("matrix_measured", "i1", _CELLS),
        ("matrix_g_s", "f4", (*_CELLS, QUANTITY_COUNT)),
        *packing.FIELDS,  # last, or numba would take this record for a kind of PHEM's
    ],
    align=True,
)


def power_per_bar(engine: Engine, speed_norm: ArrayLike) -> Floats:
    """The normalised power that one bar of bmep gives at these speeds."""
    rpm = engine.idle_rpm + np.asarray(speed_norm) * (engine.rated_rpm - engine.idle_rpm)
    return rpm * engine.displacement_l / (BAR_L_RPM_PER_KW * engine.rated_power_kw)


def sampled(maps: Maps, engine: Engine, speeds: Floats, bmeps_bar: Floats) -> dict[str, Floats]:
    """The maps' values on a grid of normalised speed and bmep."""
    powers = np.outer(power_per_bar(engine, speeds), bmeps_bar)
    tables: dict[str, Floats] = {}
    for pollutant, rows in maps.g_h_per_kw.items():
        columns = [np.interp(speeds, maps.speed_norm, column) for column in np.transpose(rows)]
        at_speeds = zip(powers, np.transpose(columns), strict=True)
        tables[pollutant] = np.array([np.interp(power, maps.power_norm, row) for power, row in at_speeds])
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
    return Matrix(
        speed_norm=speeds.tolist(),
        bmep_bar=bmeps_bar.tolist(),
        g_h_per_kw={pollutant: [table.tolist()] for pollutant, table in tables.items()},
        manifold=UNTHROTTLED if fuel == "diesel" else THROTTLED,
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
    record["matrix_axes"] = [curves.places(axis, MAX_MATRIX_KNOTS) for axis in axes]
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
        record["lambda_per_kpa_s"] = storage.lambda_per_kpa_s
        record["control_lambda"] = storage.control_lambda
        for pollutant, share in storage.conversion.items():
            record["conversion"][INDEX[pollutant]] = share


# A three-way catalyst that stores oxygen. Lean exhaust fills the store and rich exhaust empties it.
# NOx passes when it is full, and CO and HC when it is empty.
AIR_PER_FUEL = 14.6  # by mass, at lambda 1
OXYGEN_IN_AIR = 0.23  # by mass
MANIFOLD_AIR_G_L_KPA = 0.0095  # air at 20 °C, filling 80 % of the cylinders
BALANCED = 0.5
BREAKTHROUGH_FROM = 0.3  # distance from balance at which conversion starts to fall; none is left at 0.5


@part
def _oxygen_g_s(vehicle: Record, state: Batch) -> Lanes:
    """What the exhaust brings beyond the needs of its fuel; negative when rich."""
    pumped_l_s = vehicle.displacement_l * state.engine_rpm / 120
    pumped_g_s = OXYGEN_IN_AIR * MANIFOLD_AIR_G_L_KPA * max(state.manifold_kpa, 0.0) * pumped_l_s
    excess_air = vehicle.lambda_per_kpa_s * state.manifold_kpa_s
    excess_air -= vehicle.control_lambda * (state.oxygen_share - BALANCED) / BALANCED
    unburnt_g_s = OXYGEN_IN_AIR * AIR_PER_FUEL * state.rates[FUEL] * excess_air
    return where(state.engine_rpm == 0, 0.0, where(state.mode == CUT_OFF, pumped_g_s, unburnt_g_s))


@part
def _converting(imbalance: Lanes) -> Lanes:
    return min((BALANCED - imbalance) / (BALANCED - BREAKTHROUGH_FROM), 1.0)


@part
def convert(vehicle: Record, state: Batch, duration_s: Lanes) -> None:
    """Advance the store, and turn the state's engine-out rates into those behind the catalyst."""
    share = state.oxygen_share + _oxygen_g_s(vehicle, state) * duration_s / vehicle.oxygen_capacity_g
    state.oxygen_share = where(duration_s == 0, BALANCED, clipped(share, 0.0, 1.0))
    imbalance = state.oxygen_share - BALANCED
    for pollutant, toward_its_limit in ((NOX, imbalance), (CO, -imbalance), (HC, -imbalance)):
        passed = 1 - vehicle.conversion[pollutant] * _converting(toward_its_limit)
        state.rates = with_column(state.rates, pollutant, state.rates[pollutant] * passed)


ROUNDING = 1e-4  # a point this near to an axis's end is on it


@part
def _weight(duration_s: Lanes) -> Lanes:
    """Of the newest value, in a running mean that blurs about as much as a mean over one second."""
    return where(duration_s == 0, 1.0, min(3 * duration_s / (1 + 2 * duration_s), 1.0))


@part
def _smoothed(state: Batch, second: Second) -> Second:
    """The difference of two speeds a tenth of a second apart is mostly the sensor's rounding."""
    kept = 1 - _weight(second.duration_s)
    return Second(
        second.duration_s,
        second.speed_m_s + kept * (state.speed_m_s - second.speed_m_s),
        second.accel_m_s2 + kept * (state.accel_m_s2 - second.accel_m_s2),
        second.grade + kept * (state.grade - second.grade),
        second.mass_kg,
        second.engine_rpm,
        second.torque_nm,
        second.manifold_kpa,
        second.coolant_c,
    )


@part
def _follow_manifold(vehicle: Record, state: Batch, second: Second, speed: Lanes, bmep_bar: Lanes) -> None:
    """The rate of pressure is taken over about a second, so that one matrix serves any sampling rate."""
    estimate_kpa = vehicle.base_kpa + vehicle.kpa_per_bar * bmep_bar + vehicle.kpa_per_speed_norm * speed
    kpa = known(second.manifold_kpa, estimate_kpa)
    kpa_s = (kpa - state.manifold_kpa) / second.duration_s
    blurred_kpa_s = state.manifold_kpa_s + _weight(second.duration_s) * (kpa_s - state.manifold_kpa_s)
    state.manifold_kpa, state.manifold_kpa_s = kpa, where(second.duration_s == 0, 0.0, blurred_kpa_s)


@part
def _read_matrix(vehicle: Record, state: Batch, point: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    """Set the rates: trilinear, and level beyond the edges. Returns whether that is the measured region."""
    axes = vehicle.matrix_axes
    layer, layer_share = interval(axes[0], point[0])
    row, row_share = interval(axes[1], point[1])
    column, column_share = interval(axes[2], point[2])
    state.rates = 0.0
    for corner in range(8):
        deep, up, right = corner >> 2, corner >> 1 & 1, corner & 1
        weight = (
            where(deep, layer_share, 1 - layer_share)
            * where(up, row_share, 1 - row_share)
            * where(right, column_share, 1 - column_share)
        )
        state.rates += weight * entry(vehicle.matrix_g_s, layer + deep, row + up, column + right)
    nearest = layer + round(layer_share), row + round(row_share), column + round(column_share)
    is_measured = entry(vehicle.matrix_measured, *nearest) > 0
    for axis, value in enumerate(point):
        lowest, highest = axes[axis, 1, 0], vehicle.matrix_ends[axis]
        is_measured &= (value >= lowest - ROUNDING) & (value <= highest + ROUNDING)
    return is_measured


@part
def _drive(vehicle: Record, state: Batch, second: Second) -> None:
    second = _smoothed(state, second)
    stepping.operate(vehicle, state, second)
    if not vehicle.has_engine:
        return
    speed = max(driveline.speed_norm(vehicle, state.engine_rpm), 0.0)
    bmep_bar = BAR_L_RPM_PER_KW * state.power_kw / (vehicle.displacement_l * max(state.engine_rpm, 1.0))
    _follow_manifold(vehicle, state, second, speed, bmep_bar)
    is_measured = _read_matrix(vehicle, state, (state.manifold_kpa_s, speed, bmep_bar))
    if vehicle.oxygen_capacity_g > 0:
        convert(vehicle, state, second.duration_s)
    stepping.exhaust(vehicle, state, second)
    outside = among(state, ~is_measured & (state.mode != CAPPED) & stepping.fires(vehicle, state))
    outside.mode = OUTSIDE_MATRIX


@kernel
def evaluate(classes: Record, steps: Record, states: Record, rates: Record, points: Record) -> None:
    stepping.advance(_drive, classes, steps, states, rates, points)
