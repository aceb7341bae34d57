"""Measured drives: as they were recorded, and on the even time grid that a fit needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.evaluation.trace import trip_steps
from streamsvc_models.physics.resampling import even_speeds, readings, step_means
from streamsvc_models.quantities import MAPPED_AND_CO2
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import Floats

Mask = NDArray[np.bool_]
Columns = Mapping[str, Floats]

MOTION = ("grade_pct", "altitude_m", "mass_kg")  # what a traffic simulation knows besides speed
ENGINE = ("engine_rpm", "torque_nm", "manifold_kpa", "coolant_c")
EXHAUST_FLOW = "exhaust_g_s"
_STEP_MEANS = (*MAPPED_AND_CO2, "torque_nm", "grade_pct", EXHAUST_FLOW)  # the others are read at an instant


@dataclass(frozen=True)
class Trip:
    """Samples without a gap, in time order. NaN stands for absent."""

    columns: Columns  # time_s, speed_m_s, rates in g/s under their pollutants' names, and any of the above
    parked_s: float = np.nan  # since the source's previous trip

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]


def _on_grid(trip: Trip, names: Sequence[str], step_s: float) -> dict[str, Floats]:
    time_s = trip["time_s"]
    grid_s, speed_m_s = even_speeds(time_s, trip["speed_m_s"], step_s)
    columns = {"time_s": grid_s, "speed_m_s": speed_m_s}
    for name in names:
        if name not in trip.columns:
            columns[name] = np.full(len(grid_s), np.nan)
        elif name in _STEP_MEANS:
            columns[name] = np.append(np.nan, step_means(time_s, trip[name], grid_s))
        else:
            columns[name] = readings(time_s, trip[name], grid_s)
    return columns


@dataclass(frozen=True)
class Log:
    """Trips one after another, at one sampling step."""

    step_s: float
    columns: Columns
    trip: NDArray[np.int64]  # the index of each row's trip
    parked_s: Floats  # by trip

    @classmethod
    def of(cls, trips: Sequence[Trip], step_s: float = 1.0) -> Self:
        names = sorted({name for trip in trips for name in trip.columns} - {"time_s", "speed_m_s"})
        parts = [_on_grid(trip, names, step_s) for trip in trips]
        return cls(
            step_s,
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
            np.repeat(np.arange(len(parts)), [len(part["time_s"]) for part in parts]),
            np.array([trip.parked_s for trip in trips]),
        )

    def __len__(self) -> int:
        return len(self.trip)

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name] if name in self.columns else np.full(len(self), np.nan)

    def measured_s(self, name: str) -> float:
        return np.count_nonzero(~np.isnan(self[name])) * self.step_s

    def steps(self, *names: str) -> Record:
        """For the kernels: motion, and these further columns."""
        steps = trip_steps(self["time_s"], self["speed_m_s"], **{name: self[name] for name in MOTION + names})
        starts = np.diff(self.trip, prepend=-1) != 0
        steps["duration_s"] = np.where(starts, 0, self.step_s)
        steps["parked_s"][starts] = self.parked_s
        return steps

    def rows_at(self, other: "Log") -> NDArray[np.int64]:
        """For each row of the same trips at another step, the row here whose step holds it."""
        firsts, others_firsts = (np.searchsorted(log.trip, other.trip) for log in (self, other))
        elapsed_s = (np.arange(len(other)) - others_firsts) * other.step_s
        lasts = np.searchsorted(self.trip, other.trip, "right") - 1
        return np.minimum(firsts + np.ceil(elapsed_s / self.step_s - 1e-6).astype(int), lasts)

    def hiding(self, rows: Mask) -> Self:
        """The same motion, with nothing else known of these rows."""
        hidden = {
            name: np.where(rows, np.nan, values)
            for name, values in self.columns.items()
            if name not in ("time_s", "speed_m_s", *MOTION)
        }
        return replace(self, columns={**self.columns, **hidden})


def block_means(values: Floats, size: int) -> Floats:
    """Means of `size` rows at a time. NaN where more than a fifth are absent."""
    blocks = values[: len(values) // size * size].reshape(-1, size)
    counts = np.count_nonzero(~np.isnan(blocks), axis=1)
    return np.where(counts >= 0.8 * size, np.nansum(blocks, axis=1) / np.maximum(counts, 1), np.nan)
