"""Complete combustion, counted in moles: a reference that shares no formula with the regulation."""

from types import SimpleNamespace

AIR = {"o2": 0.2095, "inert": 0.7905}
AIR_G_MOL, WATER_G_MOL, CO2_G_MOL = 28.965, 18.015, 44.01


def burn(hydrogen, oxygen, excess_air, humidity_g_kg, fuel_g_s=5.0):
    carbon_mol_s = fuel_g_s / (12.011 + 1.008 * hydrogen + 15.999 * oxygen)
    demand_mol_s = carbon_mol_s * (1 + hydrogen / 4 - oxygen / 2)
    air_mol_s = excess_air * demand_mol_s / AIR["o2"]
    air_water_g_s = air_mol_s * AIR_G_MOL * humidity_g_kg / 1000
    dry_mol_s = air_mol_s - demand_mol_s + carbon_mol_s
    wet_mol_s = dry_mol_s + carbon_mol_s * hydrogen / 2 + air_water_g_s / WATER_G_MOL
    air_g_s = air_mol_s * AIR_G_MOL + air_water_g_s
    return SimpleNamespace(
        fuel_g_s=fuel_g_s,
        air_kg_s=air_g_s / 1000,
        exhaust_kg_s=(air_g_s + fuel_g_s) / 1000,
        carbon_mol_s=carbon_mol_s,
        dry_mol_s=dry_mol_s,
        wet_mol_s=wet_mol_s,
        co2_g_s=carbon_mol_s * CO2_G_MOL,
        wet_co2_ppm=1e6 * carbon_mol_s / wet_mol_s,
        # A cooler leaves 0.8 % of water in a "dry" sample.
        dry_co2_ppm=1e6 * carbon_mol_s / dry_mol_s / 1.008,
    )
