"""Fuels, and CO2 from the carbon that goes in and comes out."""

import math
from typing import NamedTuple

from streamsvc_models.runtime.jit import part

CARBON_G_MOL = 12.011
HYDROGEN_G_MOL = 1.008
CO_G_MOL = 28.011
CO2_G_MOL = 44.011
EXHAUST_HC_G_MOL = CARBON_G_MOL + HYDROGEN_G_MOL * 8 / 3  # counted as propane, per carbon atom


class Fuel(NamedTuple):
    hydrogen_per_carbon: float
    heating_value_mj_kg: float

    @property
    def g_per_mol_carbon(self) -> float:
        return CARBON_G_MOL + HYDROGEN_G_MOL * self.hydrogen_per_carbon


# Hydrogen: the Artemis report's carbon balance for petrol and diesel, our assumption for the gases.
# Lower heating values: EMEP/EEA guidebook, chapter 1.A.3.b.i-iv.
FUELS = {
    "petrol": Fuel(1.8, 43.774),
    "diesel": Fuel(2.0, 42.695),
    "cng": Fuel(3.9, 48.0),
    "lpg": Fuel(2.525, 46.564),
}


@part
def _known(mass_g: float) -> float:
    return 0.0 if math.isnan(mass_g) else mass_g


@part
def co2_g(fuel_g: float, co_g: float, hc_g: float, pm_g: float, fuel_g_per_mol_carbon: float) -> float:
    """The fuel's carbon that does not leave as CO, HC or soot. A pollutant without data takes none."""
    unburnt_mol = (
        _known(co_g) * (1 / CO_G_MOL)
        + _known(hc_g) * (1 / EXHAUST_HC_G_MOL)
        + _known(pm_g) * (1 / CARBON_G_MOL)
    )
    burnt_mol = fuel_g / fuel_g_per_mol_carbon - unburnt_mol
    return 0.0 if burnt_mol < 0 else burnt_mol * CO2_G_MOL
