"""Sample columns that take several of an engine's readings to work out."""

import math

from streamsvc_drivers.onboard.sampler import Row

NOX_PER_EXHAUST_AND_PPM = 46.006 / 28.96 * 1e-6  # molar masses of NO2 and, for exhaust, of air
DIESEL_G_L = 835.0  # our assumption, for the fuel's 2 to 7 % of the exhaust
RUNNING_RPM = 400
PLAUSIBLE_MASS_KG = (300, 250_000)  # vehicles that have not weighed themselves yet send 0 or a huge mass


class DerivedSignals:
    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self._reference_nm = math.nan
        self._idle_pct = math.inf

    def complete(self, row: Row) -> Row:
        def read(name: str) -> float:
            return row.get(name, math.nan)

        fuel_g_s = row.get("fuel_g_s", read("fuel_l_h") * DIESEL_G_L / 3600)
        exhaust_g_s = row.get("exhaust_g_s", read("air_g_s") + fuel_g_s)
        derived = {
            "torque_nm": self._brake_torque_nm(row),
            "manifold_kpa": read("boost_kpa") + read("ambient_kpa"),
            "nox_g_s": read("nox_ppm") * exhaust_g_s * NOX_PER_EXHAUST_AND_PPM,
        }
        row = {name: value for name, value in derived.items() if not math.isnan(value)} | row
        if not PLAUSIBLE_MASS_KG[0] <= read("mass_kg") <= PLAUSIBLE_MASS_KG[1]:
            row.pop("mass_kg", None)
        return row

    def _brake_torque_nm(self, row: Row) -> float:
        """Engines report indicated torque, which includes what their own friction takes."""
        self._reference_nm = row.get("reference_nm") or self._reference_nm
        if "torque_pct" not in row or math.isnan(self._reference_nm):
            return math.nan
        friction_pct = row["friction_pct"] if "friction_pct" in row else self._friction_pct_from_idling(row)
        return (row["torque_pct"] - friction_pct) / 100 * self._reference_nm

    def _friction_pct_from_idling(self, row: Row) -> float:
        note = "the engine does not report its friction: its lowest torque at idle is taken for it"
        if note not in self._notes:
            self._notes.append(note)
        if row.get("speed_m_s") == 0 and row.get("engine_rpm", 0) > RUNNING_RPM and row["torque_pct"] > 0:
            self._idle_pct = min(self._idle_pct, row["torque_pct"])
        return self._idle_pct if math.isfinite(self._idle_pct) else 0
