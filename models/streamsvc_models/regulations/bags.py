"""CO2 and fuel consumption of a car on the chassis dynamometer (Directive 93/116/EC, Annex I, 6 and 7).

All its formulas are restored.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Self

from pydantic import Field, PositiveFloat, model_validator

from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import flows
from streamsvc_models.regulations.criteria import Criterion, excess_pct
from streamsvc_models.user_files import Section

GAS_G_L = {"co2": 1.964, "co": 1.25, "hc": 0.619}
STOICHIOMETRIC_FACTOR = 13.4
DECLARED_MARGIN_PCT = 4
_CARBON_SHARE = {"co2": 0.273, "co": 0.429, "hc": 0.866}
_CONSUMPTION_FACTOR = {"petrol": 0.1154, "diesel": 0.1155}


class InertiaClass(NamedTuple):
    up_to_kg: float  # of reference mass, inclusive
    absorbed_kw: float
    inertia_kg: int


INERTIA_CLASSES = tuple(map(InertiaClass._make, (
    (480, 3.8, 455), (540, 4.1, 510), (595, 4.3, 570), (650, 4.5, 625), (710, 4.7, 680), (765, 4.9, 740),
    (850, 5.1, 800), (965, 5.6, 910), (1080, 6.0, 1020), (1190, 6.3, 1130), (1305, 6.7, 1250),
    (1420, 7.0, 1360), (1530, 7.3, 1470), (1640, 7.5, 1590), (1760, 7.8, 1700), (1870, 8.1, 1810),
    (1980, 8.4, 1930), (2100, 8.6, 2040), (2210, 8.8, 2150), (2380, 9.0, 2270), (2610, 9.4, 2270),
    (math.inf, 9.8, 2270),
)))  # fmt: skip


def inertia_class(reference_mass_kg: float) -> InertiaClass:
    return next(row for row in INERTIA_CLASSES if reference_mass_kg <= row.up_to_kg)


class Analysis(Section):
    co2_pct: float = Field(ge=0, le=20)
    co_ppm: float = Field(ge=-10)  # noise can be a little below zero
    hc_ppm: float | None = Field(None, ge=-10)  # as C1

    @property
    def ppm(self) -> dict[str, float]:
        return {"co2": self.co2_pct * 1e4, "co": self.co_ppm, "hc": self.hc_ppm or 0.0}


class Pump(Section):
    litres_per_rev: PositiveFloat
    revolutions: PositiveFloat
    inlet_kpa: PositiveFloat  # absolute
    inlet_c: float = Field(gt=-50)

    @property
    def standard_l(self) -> float:
        return (
            self.litres_per_rev * self.revolutions * 273.2 / 101.33 * self.inlet_kpa / (self.inlet_c + 273.2)
        )


class Bag(Section):
    """A part of the test: a bag of diluted exhaust and one of dilution air."""

    distance_km: PositiveFloat
    volume_l: PositiveFloat | None = None  # at 273.2 K and 101.33 kPa
    pump: Pump | None = None
    sample: Analysis
    air: Analysis

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if (self.volume_l is None) == (self.pump is None):
            raise ValueError("give either volume_l or pump")
        if self.sample.co2_pct <= self.air.co2_pct:
            raise ValueError("the sample must hold more CO2 than the air")
        return self

    @property
    def standard_l(self) -> float:
        return self.pump.standard_l if self.pump else self.volume_l or math.nan

    @property
    def dilution_factor(self) -> float:
        return 1 / float(flows.exhaust_share(STOICHIOMETRIC_FACTOR, *self.sample.ppm.values()))

    @property
    def masses_g(self) -> dict[str, float]:
        net_ppm = {
            gas: float(flows.less_background(ppm, self.air.ppm[gas], 1 / self.dilution_factor))
            for gas, ppm in self.sample.ppm.items()
        }
        return {gas: self.standard_l * GAS_G_L[gas] * ppm * 1e-6 for gas, ppm in net_ppm.items()}


def consumption_l_100km(
    fuel: Literal["petrol", "diesel"], density_kg_l: float, g_km: Mapping[str, float]
) -> float:
    carbon_g_km = sum(share * g_km[gas] for gas, share in _CARBON_SHARE.items())
    return _CONSUMPTION_FACTOR[fuel] / density_kg_l * carbon_g_km


def approval(declared_g_km: float, measured_g_km: Sequence[float]) -> tuple[float | None, list[Criterion]]:
    """The type-approval CO2 value, or None while another test is due, and the steps to it (6.5)."""
    if not 1 <= len(measured_g_km) <= 3:
        raise ModelError(f"the declared value is settled by one to three tests, not {len(measured_g_km)}")
    steps = []
    for count, name in enumerate(("first test", "mean of two tests")[: len(measured_g_km)], 1):
        excess = excess_pct(statistics.fmean(measured_g_km[:count]), declared_g_km)
        steps.append(Criterion(f"{name} above the declared CO2", excess, "%", high=DECLARED_MARGIN_PCT))
        if steps[-1].passed:
            return declared_g_km, steps
    return (statistics.fmean(measured_g_km) if len(measured_g_km) == 3 else None), steps
