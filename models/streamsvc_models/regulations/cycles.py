"""The WHTC and WHSC for a given engine (GTR 7.4), and the NEDC."""

from dataclasses import dataclass
from importlib.resources import files
from typing import Literal, NamedTuple

import numpy as np

from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats, Values

CycleName = Literal["whtc", "whsc"]

# Table 1: speed and torque in per cent, and seconds, the ramp into the mode included.
WHSC_MODES = (
    (0, 0, 210), (55, 100, 50), (55, 25, 250), (55, 70, 75), (35, 100, 50), (25, 25, 200), (45, 70, 75),
    (45, 25, 150), (55, 50, 125), (75, 100, 50), (35, 50, 200), (35, 25, 250), (0, 0, 210),
)  # fmt: skip
WHSC_RAMP_S = 20
MOTORING_SHARE = -0.4
_IDLE_MARGIN_RPM = 50  # by which a curve may begin above idle; our assumption
_CURVE_POINTS = 50_001

# Seconds and km/h, for a manual gearbox. Restored: the Directive only refers to 91/441/EEC for them.
_URBAN = (
    (0, 0), (11, 0), (15, 15), (23, 15), (25, 10), (28, 0), (49, 0), (54, 15), (56, 15), (61, 32), (85, 32),
    (93, 10), (96, 0), (117, 0), (122, 15), (124, 15), (133, 35), (135, 35), (143, 50), (155, 50), (163, 35),
    (176, 35), (178, 32), (185, 10), (188, 0), (195, 0),
)  # fmt: skip
_EXTRA_URBAN = (
    (0, 0), (20, 0), (25, 15), (27, 15), (36, 35), (38, 35), (46, 50), (48, 50), (61, 70), (111, 70),
    (119, 50), (188, 50), (201, 70), (251, 70), (286, 100), (316, 100), (336, 120), (346, 120), (362, 80),
    (370, 50), (380, 0), (400, 0),
)  # fmt: skip


def nedc() -> tuple[Floats, Floats]:
    """Seconds 0 to 1180, and km/h: four urban cycles and the extra-urban one."""
    parts = [np.add(_URBAN, (195 * repeat, 0)) for repeat in range(4)] + [np.add(_EXTRA_URBAN, (780, 0))]
    time_s = np.arange(1181.0)
    return time_s, np.interp(time_s, *np.concatenate(parts).T)


def normalised_whtc() -> Floats:
    """Rows of seconds, speed and torque in per cent. The torque of a motoring point is NaN."""
    return np.genfromtxt(files(__package__).joinpath("whtc.csv").read_text().splitlines(), delimiter=",").T


def power_kw(rpm: Floats, torque_nm: Floats) -> Floats:
    return 2 * np.pi * rpm * torque_nm / 60_000


class TorqueCurve:
    """Points in any order. Those at the same speed are averaged."""

    def __init__(self, rpm: Floats, torque_nm: Floats) -> None:
        known = np.isfinite(rpm) & np.isfinite(torque_nm)
        self.rpm, group = np.unique(rpm[known], return_inverse=True)
        if len(self.rpm) < 2:
            raise ModelError("a torque curve needs points at two engine speeds or more")
        self.torque_nm = np.bincount(group, torque_nm[known]) / np.bincount(group)

    def at(self, rpm: Floats) -> Floats:
        return np.interp(rpm, self.rpm, self.torque_nm)


class Speeds(NamedTuple):
    """The engine speeds that scale a cycle."""

    idle_rpm: float
    low_rpm: float
    preferred_rpm: float
    high_rpm: float

    def actual_rpm(self, speed_pct: Values) -> Values:
        """(9)"""
        span = 0.45 * self.low_rpm + 0.45 * self.preferred_rpm + 0.1 * self.high_rpm - self.idle_rpm
        return speed_pct / 100 * span * 2.0327 + self.idle_rpm


@dataclass(frozen=True)
class MappedEngine:
    full_load: TorqueCurve
    speeds: Speeds
    max_power_kw: float
    steep_governor: bool  # the curve ends above 70 % of the maximum power

    @classmethod
    def of(cls, full_load: TorqueCurve, idle_rpm: float) -> "MappedEngine":
        first, last = full_load.rpm[[0, -1]]
        if not max(first - _IDLE_MARGIN_RPM, 1) <= idle_rpm < last:
            raise ModelError(
                f"the full-load curve, {first:g} to {last:g} rpm, must begin at idle, {idle_rpm:g} rpm"
            )
        rpm = np.union1d(np.linspace(idle_rpm, last, _CURVE_POINTS), full_load.rpm[full_load.rpm > idle_rpm])
        power = power_kw(rpm, full_load.at(rpm))
        most = power.max()
        if most <= 0 or power[0] > 0.55 * most:
            raise ModelError(
                f"the full-load power must rise through 55 % of its maximum, {most:.4g} kW, above idle; "
                f"at idle it is {power[0]:.4g} kW"
            )
        steep = bool(power[-1] > 0.70 * most)
        high, at_95 = (
            1.02 * rpm[power.argmax()] if steep else rpm[power >= share * most][-1] for share in (0.70, 0.95)
        )
        span = np.linspace(idle_rpm, at_95, _CURVE_POINTS)
        area = np.cumulative_sum(full_load.at((span[1:] + span[:-1]) / 2), include_initial=True)
        preferred = np.interp(0.51 * area[-1], area, span)
        speeds = Speeds(idle_rpm, float(rpm[power >= 0.55 * most][0]), float(preferred), float(high))
        return cls(full_load, speeds, float(most), steep)


@dataclass(frozen=True)
class Cycle:
    """The reference, at 1 Hz from second 1. Torques include what the accessories take."""

    name: CycleName
    engine: MappedEngine
    time_s: Floats
    rpm: Floats
    torque_nm: Floats
    accessories_nm: float

    @classmethod
    def of(
        cls,
        name: CycleName,
        engine: MappedEngine,
        motoring: TorqueCurve | None = None,
        accessories_nm: float = 0.0,
    ) -> "Cycle":
        """`accessories_nm` is Ma - Mb of equation 10."""
        time_s, speed_pct, torque_pct = normalised_whtc() if name == "whtc" else _whsc_corners()
        rpm = np.asarray(engine.speeds.actual_rpm(speed_pct))
        if rpm.max() > engine.full_load.rpm[-1]:
            raise ModelError(
                f"the {name.upper()} reaches {rpm.max():.0f} rpm, "
                f"but the full-load curve ends at {engine.full_load.rpm[-1]:.0f} rpm"
            )
        most_nm = engine.full_load.at(rpm)
        motored_nm = -np.abs(motoring.at(rpm)) if motoring else MOTORING_SHARE * most_nm
        torque_nm = np.where(np.isnan(torque_pct), motored_nm, torque_pct / 100 * most_nm + accessories_nm)
        seconds = np.arange(1, time_s[-1] + 1)
        rpm, torque_nm = np.interp(seconds, time_s, rpm), np.interp(seconds, time_s, torque_nm)
        return cls(name, engine, seconds, rpm, torque_nm, accessories_nm)

    @property
    def work_kwh(self) -> float:
        return work_kwh(self.time_s, self.rpm, self.torque_nm - self.accessories_nm)


def _whsc_corners() -> Floats:
    corners, begin_s = [], 0
    for speed_pct, torque_pct, duration_s in WHSC_MODES:
        corners += [(begin_s + after_s, speed_pct, torque_pct) for after_s in (WHSC_RAMP_S, duration_s)]
        begin_s += duration_s
    return np.array(corners, float).T


def work_kwh(time_s: Floats, rpm: Floats, torque_nm: Floats) -> float:
    """Positive work, with power linear between samples and a step split where it crosses zero (7.4.8)."""
    power = power_kw(rpm, torque_nm)
    known = np.isfinite(power)
    before, after = power[known][:-1], power[known][1:]
    positive, swing = np.maximum(before, 0) + np.maximum(after, 0), np.abs(before) + np.abs(after)
    positive_share = np.divide(positive, swing, out=np.zeros_like(swing), where=swing > 0)
    return float(np.sum(positive / 2 * positive_share * np.diff(time_s[known])) / 3600)
