"""Piecewise-linear curves inside kernels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.runtime.jit import Record, part


def axis(knots: Sequence[float] | NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """Knots padded to `size`, a power of two, for `locate`."""
    return np.pad(np.asarray(knots, dtype=float), (0, size - len(knots)), constant_values=np.inf)


def curve(x: Sequence[float], y: Sequence[float], size: int) -> NDArray[np.float64]:
    """The two rows that `value_at` reads."""
    return np.stack([axis(x, size), np.pad(np.asarray(y, dtype=float), (0, size - len(y)), mode="edge")])


@part
def locate(knots: Record, x: float) -> tuple[int, float]:
    """The interval that holds x, and how far along it x lies. Beyond the ends, the end."""
    index = 0
    for knot in range(len(knots)):  # a few vector instructions, and no branch to mispredict
        index += knots[knot] <= x
    index = min(max(index - 1, 0), len(knots) - 2)
    share = (x - knots[index]) / (knots[index + 1] - knots[index])
    return index, min(max(share, 0.0), 1.0)


@part
def value_at(rows: Record, x: float) -> float:
    index, share = locate(rows[0], x)
    return rows[1, index] + share * (rows[1, index + 1] - rows[1, index])
