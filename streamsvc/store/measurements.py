"""What was measured, as a run's status and the API show it. Fields may only be added."""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, Field, computed_field

from streamsvc.pipeline.measured.meter import Counts
from streamsvc.pipeline.measured.species import SPECIES

LISTED_VEHICLES = 20


class Residual(BaseModel):
    measured: float
    modelled: float
    residual: float

    @computed_field(description="By how much the model exceeds the measured amount, as a share of that.")  # type: ignore[prop-decorator]
    @property
    def error_share(self) -> float | None:
        return -self.residual / abs(self.measured) if self.measured else None


class Measurement(BaseModel):
    """Amounts are in the quantity's unit."""

    total: float = Field(description="All that was measured, as `testbench` sums a recording.")
    duration_s: float = Field(description="From each vehicle's first reading on, but for parking.")
    measured_s: float = Field(description="The time that `total` covers.")
    measured_share: float | None = Field(description="Of `duration_s`.")
    paired: Residual | None = Field(description="Over the steps that are both measured and modelled.")
    paired_s: float
    paired_share: float | None = Field(description="Of `duration_s`.")


class MeasuredVehicle(BaseModel):
    vehicle: str
    first_s: float = Field(description="The time of its first reading.")
    last_s: float = Field(description="The time of its instruments' latest sample.")
    measurements: dict[str, Measurement] = Field(description="By quantity, such as `co2_g`.")


def of_run(counts: Counts) -> dict[str, Any]:
    """Three fields of a status."""
    found = _measurements(counts)
    residuals = {name: each.paired for name, each in found.items() if each.paired and name.endswith("_g")}
    return {"measured_counts": counts, "measurements": found, "residuals": residuals}


def of_vehicle(name: str, first_s: float, last_s: float, counts: Counts) -> MeasuredVehicle:
    return MeasuredVehicle(vehicle=name, first_s=first_s, last_s=last_s, measurements=_measurements(counts))


def latest(vehicles: Iterable[MeasuredVehicle]) -> list[MeasuredVehicle]:
    """Those that a status lists."""
    return sorted(vehicles, key=lambda each: (-each.first_s, each.vehicle))[:LISTED_VEHICLES]


def _measurements(counts: Counts) -> dict[str, Measurement]:
    return {
        each.column: _measurement(counts[each.column], each.counts_per_unit)
        for each in SPECIES
        if each.column in counts
    }


def _measurement(figures: list[float], per_unit: float) -> Measurement:
    total, measured_us, duration_us, measured, modelled, paired_us = figures
    paired = Residual(
        measured=measured / per_unit, modelled=modelled / per_unit, residual=(measured - modelled) / per_unit
    )
    return Measurement(
        total=total / per_unit,
        duration_s=duration_us / 1e6,
        measured_s=measured_us / 1e6,
        measured_share=measured_us / duration_us if duration_us else None,
        paired=paired if paired_us or measured or modelled else None,
        paired_s=paired_us / 1e6,
        paired_share=min(paired_us / duration_us, 1) if duration_us else None,
    )
