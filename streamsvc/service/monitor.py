"""Single vehicles as they drive: their latest samples, and what was measured beside what was modelled."""

from collections import deque
from typing import Any

import numpy as np

from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.frames import frame_of
from streamsvc.results.rates import sample_rows
from streamsvc.store.status import Residual
from streamsvc_drivers.frame import from_numpy, numbers
from streamsvc_models.quantities import MEASURED_SPECIES
from streamsvc_models.runtime.records import NO_CLASS

MOST_VEHICLES = 20
MOST_ROWS = 3000
MOST_MEASURED_G_S = 1e4  # beyond this a reading is an error code
_INSTRUMENTED = {"engine_rpm", "torque_nm", *(f"{species}_g_s" for species in MEASURED_SPECIES)}
_CHANNELS = ("torque_nm", "manifold_kpa", "coolant_c")


class Monitor:
    def __init__(self, core: Core) -> None:
        self._core = core
        self.sums: dict[str, list[float]] = {}  # measured and modelled grams, over the steps that have both
        self._names: dict[int, str] = {}  # of the vehicles that are traced, by key
        self.traces: dict[str, deque[dict[str, Any]]] = {}

    def add(self, evaluated: Evaluated) -> None:
        frame, quantities = frame_of(evaluated.samples), self._core.classes.class_table.quantities
        measured = [name for name in quantities if name.endswith("_g") and f"{name}_s" in frame.schema.names]
        for quantity in measured:
            rates = np.stack(
                [numbers(frame, f"{quantity}_s"), evaluated.emissions.rates[:, quantities.index(quantity)]]
            )
            both = (evaluated.steps["class_index"] != NO_CLASS) & (np.abs(rates) < MOST_MEASURED_G_S).all(
                axis=0
            )
            if both.any():
                grams = rates[:, both] @ evaluated.steps["duration_s"][both]
                self.sums[quantity] = (grams + self.sums.get(quantity, 0.0)).tolist()
        if len(self._core.vehicles) == 1 or _INSTRUMENTED.intersection(frame.schema.names):
            self._trace(evaluated, measured)

    def _trace(self, evaluated: Evaluated, measured: list[str]) -> None:
        origin, samples = evaluated.origin, evaluated.samples
        keys, accepted = (
            self._core.keys(origin.ids(samples), origin),
            evaluated.steps["class_index"] != NO_CLASS,
        )
        latest = np.flatnonzero(accepted)[-MOST_ROWS:]
        for row in latest.tolist() if len(self._names) < MOST_VEHICLES else ():
            if (key := int(keys[row])) not in self._names and len(self._names) < MOST_VEHICLES:
                self._names[key] = self._name(evaluated, row)
        traced = np.flatnonzero(accepted & np.isin(keys, np.array(list(self._names), np.uint64)))[-MOST_ROWS:]
        if not len(traced):
            return
        frame, rows = frame_of(samples), sample_rows(evaluated, self._core)
        for quantity in measured:
            rows = rows.append_column(f"measured_{quantity}_s", frame[f"{quantity}_s"])
        for channel in set(_CHANNELS).intersection(frame.schema.names):
            rows = rows.append_column(channel, frame[channel])
        for key, values in zip(keys[traced].tolist(), rows.take(from_numpy(traced)).to_pylist(), strict=True):
            self.traces.setdefault(self._names[key], deque(maxlen=MOST_ROWS)).append(values)

    def _name(self, evaluated: Evaluated, row: int) -> str:
        rows = np.array([row])
        source = self._core.sources.by_number[evaluated.origin.of(rows).numbers[0]].name
        (vehicle,) = evaluated.samples.texts("vehicle", rows)
        if vehicle in ("", source):
            return source
        return f"{source}/{vehicle}" if self._core.settings.separate_sources else vehicle

    def residuals(self) -> dict[str, Residual]:
        return {
            quantity: Residual(measured=measured, modelled=modelled, residual=measured - modelled)
            for quantity, (measured, modelled) in self.sums.items()
        }
