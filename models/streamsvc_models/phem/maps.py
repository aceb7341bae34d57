"""Reading the engine maps."""

import numpy as np

from streamsvc_models.physics.curves import locate
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.jit import Record, part


@part
def read_maps(vehicle: Record, speed: float, power: float, rates: Record) -> None:
    """Bilinear in normalised speed and power, level beyond the edges."""
    row, speed_share = locate(vehicle.map_speeds, speed)
    column, power_share = locate(vehicle.map_powers, power)
    up, right = np.float32(speed_share), np.float32(power_share)
    cells = vehicle.map_g_s
    for k in range(QUANTITY_COUNT):
        slow = cells[row, column, k] + right * (cells[row, column + 1, k] - cells[row, column, k])
        fast = cells[row + 1, column, k] + right * (cells[row + 1, column + 1, k] - cells[row + 1, column, k])
        rates[k] = slow + up * (fast - slow)
