"""Single vehicles as they drive: their latest samples, and what was measured beside what was modelled."""

from collections import deque
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.frames import frame_of
from streamsvc.results.rates import sample_rows
from streamsvc.store.status import Residual
from streamsvc_drivers.frame import numbers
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
        frame, rows = frame_of(evaluated.samples), sample_rows(evaluated, self._core)
        for quantity in measured:
            rows = rows.append_column(f"measured_{quantity}_s", frame[f"{quantity}_s"])
        for channel in set(_CHANNELS).intersection(frame.schema.names):
            rows = rows.append_column(channel, frame[channel])
        rows = rows.filter(pc.is_valid(rows["class"]))
        name = evaluated.source.name
        prefix = f"{name}/" if self._core.settings.separate_sources else ""
        if len(self.traces) >= MOST_VEHICLES:
            rows = rows.filter(
                pc.is_in(rows["vehicle"], pa.array([each.removeprefix(prefix) for each in self.traces]))
            )
        for row in rows.slice(max(0, len(rows) - MOST_ROWS)).to_pylist():
            vehicle = name if row["vehicle"] in (None, "", name) else prefix + row["vehicle"]
            if vehicle in self.traces or len(self.traces) < MOST_VEHICLES:
                self.traces.setdefault(vehicle, deque(maxlen=MOST_ROWS)).append(row)

    def residuals(self) -> dict[str, Residual]:
        return {
            quantity: Residual(measured=measured, modelled=modelled, residual=measured - modelled)
            for quantity, (measured, modelled) in self.sums.items()
        }
