"""Flows of raw and diluted exhaust, and the dilution between them (GTR 8.4.1, 8.5)."""

import numpy as np

from streamsvc_models.regulations import Values
from streamsvc_models.regulations.fuel import AIR_KG_M3, Fuel


def by_tracer_kg_s(tracer_cm3_min: Values, added_ppm: Values, exhaust_kg_m3: Values) -> Values:
    """(29)"""
    return tracer_cm3_min * exhaust_kg_m3 / (60 * added_ppm)


def by_lambda_kg_s(fuel: Fuel, air_kg_s: Values, excess_air: Values) -> Values:
    """(30)"""
    return air_kg_s * (1 + 1 / (fuel.air_fuel_ratio * excess_air))


def excess_air(fuel: Fuel, dry_co2_ppm: Values, dry_co_ppm: Values, wet_hc_ppm: Values) -> Values:
    """Lambda (32, restored). Without any carbon, as in fuel cut-off, it is very large."""
    co2, co, hc = (
        np.maximum(dry_co2_ppm, 1) / 1e4,
        np.maximum(dry_co_ppm, 0) / 1e4,
        np.maximum(wet_hc_ppm, 0) / 1e4,
    )
    hydrogen, oxygen, nitrogen, _ = fuel.ratios
    shift = co / (3.5 * co2)  # H2 per H2O, by the water-gas equilibrium
    change = hydrogen / 4 * (1 - 2 * shift) / (1 + shift) - oxygen / 2 - nitrogen / 2
    return (100 - co / 2 - hc + change * (co2 + co)) / (4.764 * fuel.oxygen_demand * (co2 + co + hc))


def by_pump_kg_s(m3_rev: float, rev_s: Values, inlet_kpa: Values, inlet_k: Values) -> Values:
    """A positive displacement pump (49, 50)."""
    return AIR_KG_M3 * m3_rev * rev_s * inlet_kpa * 273 / (101.3 * inlet_k)


def by_venturi_kg_s(kv: float, inlet_kpa: Values, inlet_k: Values) -> Values:
    """A critical flow venturi (51, 52)."""
    return AIR_KG_M3 * kv * inlet_kpa / np.sqrt(inlet_k)


def exhaust_share(stoichiometric_factor: float, co2_ppm: Values, co_ppm: Values, hc_ppm: Values) -> Values:
    """Of a diluted sample: one over the dilution factor (59, 60)."""
    return (co2_ppm + co_ppm + hc_ppm) / 1e4 / stoichiometric_factor


def less_background(sample: Values, background: Values, exhaust_share: Values) -> Values:
    """(58)"""
    return sample - background * (1 - exhaust_share)
