"""A car's CO2 and fuel from its bags, and conformity of production (Directive 93/116/EC, Annex I, 6, 7, 9).

All its formulas and their signs are restored.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Self

from pydantic import Field, PositiveFloat, model_validator

from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import equations
from streamsvc_models.regulations.results import Criterion, excess_pct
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
        swept_l = self.litres_per_rev * self.revolutions
        return swept_l * 273.2 / 101.33 * self.inlet_kpa / (self.inlet_c + 273.2)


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
        return 1 / float(equations.exhaust_share(STOICHIOMETRIC_FACTOR, *self.sample.ppm.values()))

    @property
    def masses_g(self) -> dict[str, float]:
        net_ppm = {
            gas: float(equations.less_background(ppm, self.air.ppm[gas], 1 / self.dilution_factor))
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


FEWEST, MOST = 3, 32
FIXED_RUN_IN = 0.92  # the evolution coefficient of 9.1.1.2.3

# Thresholds to accept and to reject, for 3 to 32 vehicles: tables I/-/9.2.5 and I/-/9.3.5.
_KNOWN_DEVIATION = (
    (3.327, -4.724), (3.261, -4.79), (3.195, -4.856), (3.129, -4.922), (3.063, -4.988),
    (2.997, -5.054), (2.931, -5.12), (2.865, -5.185), (2.799, -5.251), (2.733, -5.317),
    (2.667, -5.383), (2.601, -5.449), (2.535, -5.515), (2.469, -5.581), (2.403, -5.647),
    (2.337, -5.713), (2.271, -5.779), (2.205, -5.845), (2.139, -5.911), (2.073, -5.977),
    (2.007, -6.043), (1.941, -6.109), (1.875, -6.175), (1.809, -6.241), (1.743, -6.307),
    (1.677, -6.373), (1.611, -6.439), (1.545, -6.505), (1.479, -6.571), (-2.112, -2.112),
)  # fmt: skip
_UNKNOWN_DEVIATION = (
    (-0.80381, 16.64743), (-0.76339, 7.68627), (-0.72982, 4.67136), (-0.69962, 3.25573), (-0.67129, 2.45431),
    (-0.64406, 1.94369), (-0.6175, 1.59105), (-0.59135, 1.33295), (-0.56542, 1.13566), (-0.5396, 0.9797),
    (-0.51379, 0.85307), (-0.48791, 0.74801), (-0.46191, 0.65928), (-0.43573, 0.58321), (-0.40933, 0.51718),
    (-0.38266, 0.45922), (-0.3557, 0.40788), (-0.3284, 0.36203), (-0.30072, 0.32078), (-0.27263, 0.28343),
    (-0.2441, 0.24943), (-0.21509, 0.21831), (-0.18557, 0.1897), (-0.1555, 0.16328), (-0.12483, 0.1388),
    (-0.09354, 0.11603), (-0.06159, 0.0948), (-0.02892, 0.07493), (0.00449, 0.05629), (0.03876, 0.03876),
)  # fmt: skip

Decision = Literal["accept", "reject", "continue"]


class Step(NamedTuple):
    vehicles: int
    statistic: float
    accept_at: float
    reject_at: float
    decision: Decision


def thresholds(*, known: bool) -> Sequence[tuple[float, float]]:
    return _KNOWN_DEVIATION if known else _UNKNOWN_DEVIATION


def conformity_steps(
    approved_g_km: float, measured_g_km: Sequence[float], deviation: float | None = None
) -> list[Step]:
    """A step for each vehicle from the third, until one decides. `deviation` is that of ln CO2, if known."""
    if not FEWEST <= len(measured_g_km) <= MOST:
        raise ModelError(f"the conformity test takes {FEWEST} to {MOST} vehicles, not {len(measured_g_km)}")
    excesses = [math.log(value / approved_g_km) for value in measured_g_km]
    taken = []
    for count in range(FEWEST, len(excesses) + 1):
        accept, reject = thresholds(known=deviation is not None)[count - FEWEST]
        if deviation is None:
            statistic = _mean_over_deviation(excesses[:count])
            accepted, rejected = statistic <= accept, statistic >= reject
        else:
            statistic = -sum(excesses[:count]) / deviation
            accepted, rejected = statistic > accept, statistic < reject
        decision: Decision = "accept" if accepted else "reject" if rejected else "continue"
        taken.append(Step(count, statistic, accept, reject, decision))
        if decision != "continue":
            break
    return taken


def _mean_over_deviation(excesses: list[float]) -> float:
    mean = sum(excesses) / len(excesses)
    if min(excesses) == max(excesses):  # as whole grams easily are
        return math.copysign(math.inf, mean) if mean else 0.0
    return mean / math.sqrt(sum((excess - mean) ** 2 for excess in excesses) / len(excesses))
