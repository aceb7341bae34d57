"""The arrays that every model reads and writes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.quantities import QUANTITY_COUNT

Floats = NDArray[np.float64]

MODES = ("start", "idle", "drive", "cut-off", "capped", "engine-off", "electric", "outside-matrix")
START, IDLE, DRIVE, CUT_OFF, CAPPED, ENGINE_OFF, ELECTRIC, OUTSIDE_MATRIX = range(len(MODES))

NO_CLASS = -1
NO_GEAR = -1
# As `parked_s` within a trip, these start the model afresh from the step's first speed.
NEW_CLASS = -1.0  # the vehicle had another class until this step
NEW_SPEED = -2.0  # the speed before it was a sensor's fault
NO_SOAK_S = 1e-9  # as `soak_s`, a hot start

# Sample columns that replace an estimate when present. NaN stands for absent.
MEASURED = (
    "accel_m_s2", "grade_pct", "altitude_m", "mass_kg", "engine_rpm",
    "torque_nm", "manifold_kpa", "coolant_c",
)  # fmt: skip

# The motion that one sample closes.
STEP = np.dtype(
    [
        ("slot", "i4"),  # where the vehicle's state is
        ("class_index", "i4"),  # NO_CLASS: pass over this row
        ("duration_s", "f8"),  # 0: the sample starts a trip
        ("parked_s", "f8"),  # at the start of a trip, the time since the last one; NaN if there was none
        # Above 0, a trip starts as if the engine had stood so long after a warm one.
        # For the mean of a mix, it may be minus the share of its vehicles that start cold.
        ("soak_s", "f8"),
        ("from_speed_m_s", "f8"),
        ("speed_m_s", "f8"),
        *((name, "f8") for name in MEASURED),
    ],
    align=True,
)

# Where the engine ran during a step.
POINT = np.dtype(
    [
        *((name, "f4") for name in ("power_kw", "engine_rpm", "brake_kw")),
        ("demand_m_s2", "f4"),  # the acceleration, with the pull of the grade
        *((name, "i1") for name in ("gear", "mode")),
    ],
    align=True,
)

POWER_HISTORY_S = 40
SPEED_HISTORY_S = 10

# What a model remembers of one vehicle between samples.
STATE = np.dtype(
    [
        # The second that is being gathered from faster samples.
        ("gathered_s", "f8"),
        ("first_speed_m_s", "f8"),
        ("gathered_accel", "f4"),
        ("gathered_grade", "f4"),
        ("gathered_torque", "f4"),
        ("read_altitude_m", "f4"),
        ("altitude_m", "f4"),  # filtered
        ("altitude_slope", "f4"),
        # The last second that was evaluated.
        ("rates", "f4", (QUANTITY_COUNT,)),
        ("speed_m_s", "f4"),
        ("accel_m_s2", "f4"),
        ("accel_change_m_s2", "f4"),
        ("grade", "f4"),
        ("power_kw", "f4"),
        ("engine_rpm", "f4"),
        ("brake_kw", "f4"),
        ("gear", "i1"),
        ("mode", "i1"),
        ("newest", "i2"),  # index into the histories
        ("since_shift_s", "f4"),
        ("standing_s", "f4"),
        ("battery_kj", "f4"),
        ("recent_speed_m_s", "f4"),  # the mean of about the last minute, for corrections by kind of road
        ("coolant_c", "f4"),
        ("catalyst_c", "f4"),
        ("manifold_kpa", "f4"),
        ("manifold_kpa_s", "f4"),
        ("oxygen_share", "f4"),  # of the catalyst's store
        # Normalised power and engine speed as integers, so that the running sums never drift.
        ("power_sum_40s", "i4"),
        ("power_sum_10s", "i4"),
        ("speed_sum_10s", "i4"),
        ("speed_history", "i2", (SPEED_HISTORY_S,)),
        ("power_history", "i2", (POWER_HISTORY_S,)),
    ],
    align=True,
)

# The part of STATE that outlasts a trip.
KEPT_WHILE_PARKED = ("coolant_c", "catalyst_c")


def copy_of(records: NDArray[np.void]) -> NDArray[np.void]:
    """Byte by byte, which is far faster than numpy's field by field."""
    return np.frombuffer(bytearray(records.view(np.uint8).data), records.dtype)


def grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    """The array itself if it has `size` rows, or else a longer copy, padded with zeros."""
    if len(array) >= size:
        return array
    longer = np.zeros((max(size, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    longer[: len(array)].view(np.uint8)[:] = np.ascontiguousarray(array).view(np.uint8)  # not field by field
    return longer
