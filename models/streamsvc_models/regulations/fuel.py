"""What the regulations derive from a test fuel's composition, and the densities of its exhaust."""

from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, model_validator

from streamsvc_models.regulations import Values
from streamsvc_models.user_files import Section
from streamsvc_models.vehicle.fuels import REFERENCE_FUELS, ReferenceFuelName

# GTR Annex 6, A.6.2
CARBON, HYDROGEN, OXYGEN, NITROGEN, SULPHUR = 12.011, 1.00794, 15.9994, 14.0067, 32.065
DRY_AIR_G_MOL, WATER_G_MOL, MOLAR_VOLUME_L = 28.965, 18.01534, 22.414
AIR_KG_M3 = 1.293

# At 273 K and 101.3 kPa. GTR Table 5; NH3 and N2O from their molar masses. NO counts as NO2, as in NOx.
GAS_KG_M3 = {
    "co2": 1.9636,
    "co": 1.250,
    "nox": 2.053,
    "no": 2.053,
    "no2": 2.053,
    "ch4": 0.716,
    "o2": 1.4277,
    "nh3": 17.031 / MOLAR_VOLUME_L,
    "n2o": 44.013 / MOLAR_VOLUME_L,
}
GASES = ("co2", "co", "nox", "no", "no2", "hc", "nmhc", "ch4", "o2", "nh3", "n2o")

_Share = Annotated[float, Field(ge=0, le=100)]


class Ratios(NamedTuple):
    """Atoms per carbon atom: the GTR's α, ε, δ and γ."""

    hydrogen: float
    oxygen: float
    nitrogen: float = 0.0
    sulphur: float = 0.0


class Fuel(Section):
    """A name alone stands for a typical composition. An analysis in per cent of mass replaces it."""

    name: ReferenceFuelName
    density_kg_l: float | None = Field(None, gt=0, lt=2)
    carbon_pct: float | None = Field(None, ge=10, le=100)
    hydrogen_pct: _Share = 0
    oxygen_pct: _Share = 0
    nitrogen_pct: _Share = 0
    sulphur_pct: _Share = 0

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _adds_up(self) -> Self:
        total = sum(value or 0 for key, value in self if key.endswith("_pct"))
        if total and not (self.carbon_pct and 98 <= total <= 102):
            raise ValueError(f"an analysis needs carbon_pct and must add up to 100 %, not {total:g} %")
        return self

    @cached_property
    def ratios(self) -> Ratios:
        if self.carbon_pct is None:
            return Ratios(*REFERENCE_FUELS[self.name][:2])
        shares = (self.hydrogen_pct, self.oxygen_pct, self.nitrogen_pct, self.sulphur_pct)
        masses = (HYDROGEN, OXYGEN, NITROGEN, SULPHUR)
        carbon = self.carbon_pct / CARBON
        return Ratios(*(share / mass / carbon for share, mass in zip(shares, masses, strict=True)))

    @property
    def g_per_mol_carbon(self) -> float:
        hydrogen, oxygen, nitrogen, sulphur = self.ratios
        return CARBON + HYDROGEN * hydrogen + OXYGEN * oxygen + NITROGEN * nitrogen + SULPHUR * sulphur

    @property
    def oxygen_demand(self) -> float:
        """Moles of O2 that burn a mole of the fuel's carbon."""
        return 1 + self.ratios.hydrogen / 4 - self.ratios.oxygen / 2 + self.ratios.sulphur

    @property
    def air_fuel_ratio(self) -> float:
        """Stoichiometric (31)."""
        return 138.0 * self.oxygen_demand / self.g_per_mol_carbon

    @property
    def hydrogen_mass_pct(self) -> float:
        return 100 * HYDROGEN * self.ratios.hydrogen / self.g_per_mol_carbon

    @property
    def added_volume_m3_kg(self) -> float:
        """By which wet exhaust exceeds the air that made it: kfw (16, restored)."""
        nitrogen_pct = 100 * NITROGEN * self.ratios.nitrogen / self.g_per_mol_carbon
        oxygen_pct = 100 * OXYGEN * self.ratios.oxygen / self.g_per_mol_carbon
        return 0.055594 * self.hydrogen_mass_pct + 0.0080021 * nitrogen_pct + 0.0070046 * oxygen_pct

    @property
    def stoichiometric_factor(self) -> float:
        """Per cent of CO2 in undiluted exhaust (61, restored, with the fuel's own oxygen allowed for)."""
        listed = REFERENCE_FUELS[self.name].stoichiometric_factor
        if listed and self.carbon_pct is None:
            return listed
        return 100 / (1 + self.ratios.hydrogen / 2 + 3.76 * self.oxygen_demand)

    @property
    def exhaust_kg_m3(self) -> float:
        return REFERENCE_FUELS[self.name].exhaust_kg_m3

    def exact_exhaust_kg_m3(self, fuel_per_dry_air: Values, humidity_g_kg: Values) -> Values:
        """(42)"""
        volume = 773.4 + 1.2434 * humidity_g_kg + 1000 * self.added_volume_m3_kg * fuel_per_dry_air
        return (1000 + humidity_g_kg + 1000 * fuel_per_dry_air) / volume

    def exhaust_g_mol(self, fuel_per_air: Values, humidity_g_kg: Values) -> Values:
        """(41, restored)"""
        hydrogen, oxygen, nitrogen, _ = self.ratios
        added = fuel_per_air * (hydrogen / 4 + oxygen / 2 + nitrogen / 2) / self.g_per_mol_carbon
        air = (humidity_g_kg / 1000 / WATER_G_MOL + 1 / DRY_AIR_G_MOL) / (1 + humidity_g_kg / 1000)
        return (1 + fuel_per_air) / (added + air)

    def gas_kg_m3(self, gas: str) -> float:
        if gas == "hc" and self.name == "cng":  # note d of Tables 5 and 6
            return GAS_KG_M3["ch4"]
        return REFERENCE_FUELS[self.name].hc_kg_m3 if gas in ("hc", "nmhc") else GAS_KG_M3[gas]
