"""What all cross-checks share: which class a vehicle is taken for, and the two results side by side."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from streamsvc.pipeline.diagnostics import Notes
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.pipeline.subtotals import Driven
from streamsvc.results.totals import Totals
from streamsvc_models.evaluation.class_table import VehicleClass
from streamsvc_models.factors.estimate import Estimate, unknown
from streamsvc_models.fleet.catalogue import own_name
from streamsvc_models.quantities import MAPPED_AND_CO2

QUANTITIES = tuple(f"{pollutant}_g" for pollutant in MAPPED_AND_CO2)
NAMED_CLASSES = 3


def usual_name(vehicle: VehicleClass) -> str:
    """The built-in class that is most like the vehicle, or else its own name."""
    return vehicle.name if own_name(vehicle.name) else vehicle.technology or vehicle.name


@dataclass
class Pair:
    """One quantity, over the traffic for which both models have it."""

    distance_km: float = 0.0
    instantaneous_g: float = 0.0
    aggregate_g: float = 0.0


class CrossCheck(ABC):
    """Takes each frame that the pipeline has evaluated. `pairs` is complete after `finish`."""

    unit: str  # what the aggregate model is applied to

    def __init__(self, model: str, class_name: str | None, covered: Collection[str]) -> None:
        if class_name is not None and class_name not in covered:
            raise unknown("class", class_name, covered, f" in the cross-check {model}")
        self.model, self.class_name, self._covered = model, class_name, covered
        self.pairs: dict[str, Pair] = {}
        self.totals = Totals()  # the instantaneous result, over all the traffic
        self._notes = Notes()
        self._left_out: set[str] = set()  # the run's classes that the model lacks

    def begin(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline

    @abstractmethod
    def add(self, driven: Driven) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...

    def close_windows(self, until_s: float, rows: pa.Table | None) -> pa.Table | None:
        """No earlier sample will follow. Returns the window rows, with the model's columns if it has any."""
        return rows

    def remarks(self) -> list[str]:
        """What the user should know of the aggregate result."""
        if not self._left_out:
            return list(self._notes)
        names, more = sorted(self._left_out)[:NAMED_CLASSES], len(self._left_out) - NAMED_CLASSES
        listed = ", ".join(names) + (f" and {more} more" if more > 0 else "")
        return [f"{self.model} has no factors for {listed} (see --cross-check-class)", *self._notes]

    def _columns(self) -> list[int]:
        """Where QUANTITIES are among the instantaneous rates."""
        return [self.pipeline.classes.class_table.quantities.index(quantity) for quantity in QUANTITIES]

    def _taken_for(self, vehicle: VehicleClass) -> str | None:
        name = self.class_name or usual_name(vehicle)
        if name in self._covered:
            return name
        self._left_out.add(vehicle.name)
        return None

    def _compare(
        self, distance_km: ArrayLike, instantaneous_g: Mapping[str, ArrayLike], g_km: Estimate
    ) -> None:
        for note in g_km.notes:
            self._notes.add(note)
        for pollutant, factor in g_km.amounts.items():
            known = ~np.isnan(instantaneous_g[quantity := f"{pollutant}_g"])
            pair = self.pairs.setdefault(quantity, Pair())
            pair.distance_km += float(np.sum(distance_km, where=known))
            pair.instantaneous_g += float(np.sum(instantaneous_g[quantity], where=known))
            pair.aggregate_g += float(np.sum(np.multiply(factor, distance_km), where=known))
