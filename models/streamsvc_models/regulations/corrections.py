"""Corrections to a reading: water, humidity, drift, buoyancy and the methane cutter (GTR 8.1-8.3, 8.6)."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streamsvc_models.regulations import Values
from streamsvc_models.regulations.fuel import Fuel
from streamsvc_models.user_files import Section

COOLER_FACTOR = 1.008  # the GTR's stand-in for 1 / (1 - pr/pb), the water left in a "dry" sample

Ignition = Literal["compression", "spark"]


def humidity_g_kg(relative_pct: Values, temperature_c: Values, pressure_kpa: Values) -> Values:
    """Water per dry air, with the Magnus saturation pressure of Alduchov and Eskridge (1996)."""
    vapour_kpa = relative_pct / 100 * 0.61094 * np.exp(17.625 * temperature_c / (temperature_c + 243.04))
    return 621.98 * vapour_kpa / (pressure_kpa - vapour_kpa)


def water_share(humidity_g_kg: Values) -> Values:
    """Of humid air, by volume (22)."""
    return 1.608 * humidity_g_kg / (1000 + 1.608 * humidity_g_kg)


def dry_share_from_flows(fuel: Fuel, fuel_per_dry_air: Values, humidity_g_kg: Values) -> Values:
    """Of raw exhaust: the bracket of (13) and (14). Times the cooler factor, it is kw."""
    water = 1.2442 * humidity_g_kg + 111.19 * fuel.hydrogen_mass_pct * fuel_per_dry_air
    return 1 - water / (773.4 + 1.2442 * humidity_g_kg + 1000 * fuel.added_volume_m3_kg * fuel_per_dry_air)


def dry_share_from_carbon(fuel: Fuel, dry_co2_and_co_ppm: Values, humidity_g_kg: Values) -> Values:
    """Of raw exhaust: the bracket of (15), restored."""
    return 1 / (1 + fuel.ratios.hydrogen / 2 * dry_co2_and_co_ppm * 1e-6) - water_share(humidity_g_kg)


def dry_share_of_diluted(fuel: Fuel, co2_ppm: Values, humidity_g_kg: Values, *, co2_is_dry: bool) -> Values:
    """The brackets of (18) and (19), restored. The humidity is that of intake and dilution air, mixed."""
    burnt = fuel.ratios.hydrogen / 2 * co2_ppm * 1e-6
    air = 1 - water_share(humidity_g_kg)
    return air / (1 + burnt) if co2_is_dry else air - burnt


def nox_humidity_factor(ignition: Ignition, humidity_g_kg: Values) -> Values:
    """(23, 24)"""
    if ignition == "compression":
        return 15.698 * humidity_g_kg / 1000 + 0.832
    return 0.6272 + 44.030e-3 * humidity_g_kg - 0.862e-3 * humidity_g_kg**2


def weighing_air_kg_m3(pressure_kpa: float, temperature_k: float) -> float:
    """(26)"""
    return pressure_kpa * 28.836 / (8.3144 * temperature_k)


def without_buoyancy(weighed: float, air_kg_m3: float, filter_kg_m3: float, weights_kg_m3: float) -> float:
    """(25)"""
    return weighed * (1 - air_kg_m3 / weights_kg_m3) / (1 - air_kg_m3 / filter_kg_m3)


class Drift(Section):
    """An analyser's zero and span checks around a test."""

    zero_gas_ppm: float = 0
    span_gas_ppm: float
    zero_ppm: tuple[float, float]  # read before and after
    span_ppm: tuple[float, float]

    @model_validator(mode="after")
    def _span_exceeds_zero(self) -> Self:
        if self.span_gas_ppm <= self.zero_gas_ppm or min(self.span_ppm) <= max(self.zero_ppm):
            raise ValueError("the span gas and its readings must exceed the zero gas and its readings")
        return self

    def corrected(self, ppm: Values) -> Values:
        """(66, restored)"""
        zero, span = sum(self.zero_ppm), sum(self.span_ppm)
        return self.zero_gas_ppm + (self.span_gas_ppm - self.zero_gas_ppm) * (2 * ppm - zero) / (span - zero)


class Cutter(Section):
    """A non-methane cutter before the FID. The efficiencies are the shares that it burns."""

    methane_efficiency: float = Field(ge=0, lt=0.5)
    ethane_efficiency: float = Field(gt=0.5, le=1)
    calibration: Literal["propane", "methane"] = "propane"  # propane around the cutter, or methane through it

    def split(
        self, bypass_ppm: Values, through_ppm: Values, methane_response: float
    ) -> tuple[Values, Values]:
        """NMHC and CH4, from the mass balance: the GTR prints the formula for CH4 (67) as that for NMHC."""
        methane, ethane = self.methane_efficiency, self.ethane_efficiency
        if self.calibration == "methane":
            through_ppm = through_ppm * methane_response * (1 - methane)
        nmhc = (bypass_ppm * (1 - methane) - through_ppm) / (ethane - methane)
        return nmhc, (bypass_ppm - nmhc) / methane_response
