"""The NEDC, the WHTC and WHSC for a given engine (GTR 7.4), and whether it followed them (7.8.6, 7.8.7)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats, Values, sums
from streamsvc_models.regulations.results import Criterion, within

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


UNITS = {"speed": "rpm", "torque": "Nm", "power": "kW"}
LEAST_COVERED_PCT = 99.5  # our assumption: it leaves room for a shift of a few seconds
_DEMAND_MARGIN_PCT = 0.5  # within which the pedal counts as at its stop; our assumption
_LONGEST_LOG_S = 1e6

Mask = NDArray[np.bool_]


class Tolerance(NamedTuple):
    error: float
    slopes: tuple[float, float]
    r2: float
    intercept: float


def tolerances(cycle: Cycle) -> dict[str, Tolerance]:
    """Tables 2 and 3. The "maximum test speed" is taken as the highest speed of the reference cycle."""
    engine = cycle.engine
    rpm, nm, kw = float(cycle.rpm.max()), float(engine.full_load.torque_nm.max()), engine.max_power_kw
    intercept_nm, intercept_kw = max(20, 0.02 * nm), max(4, 0.02 * kw)
    if cycle.name == "whtc":
        return {
            "speed": Tolerance(0.05 * rpm, (0.95, 1.03), 0.970, 0.1 * engine.speeds.idle_rpm),
            "torque": Tolerance(0.10 * nm, (0.83, 1.03), 0.850, intercept_nm),
            "power": Tolerance(0.10 * kw, (0.89, 1.03), 0.910, intercept_kw),
        }
    return {
        "speed": Tolerance(0.01 * rpm, (0.99, 1.01), 0.990, 0.01 * rpm),
        "torque": Tolerance(0.02 * nm, (0.98, 1.02), 0.950, intercept_nm),
        "power": Tolerance(0.02 * kw, (0.98, 1.02), 0.950, intercept_kw),
    }


class Regression(NamedTuple):
    slope: float
    intercept: float
    error: float  # the standard error of the estimate
    r2: float

    @classmethod
    def of(cls, x: Floats, y: Floats) -> "Regression":
        """Least squares (94-97, restored)."""
        if len(x) < 3 or not np.ptp(x):
            return cls(math.nan, math.nan, math.nan, math.nan)
        across, up = x - x.mean(), y - y.mean()
        slope = float(across @ up / (across @ across))
        unexplained = float(np.sum((up - slope * across) ** 2))
        r2 = 1 - unexplained / float(up @ up) if np.ptp(y) else 0.0
        return cls(slope, float(y.mean() - slope * x.mean()), math.sqrt(unexplained / (len(x) - 2)), r2)


class Signal(NamedTuple):
    """At each second of the cycle."""

    reference: Floats
    actual: Floats
    used: Mask

    @property
    def regression(self) -> Regression:
        return Regression.of(self.reference[self.used], self.actual[self.used])


def find_start_s(cycle: Cycle, time_s: Floats, rpm: Floats, torque_nm: Floats) -> float:
    """The log's time at second 0 of the cycle: the shift that 7.8.7 allows, to a tenth of a second."""
    from scipy.signal import correlate  # slow to import

    if time_s[-1] - time_s[0] > _LONGEST_LOG_S:
        raise ModelError(f"the log spans {time_s[-1] - time_s[0]:.3g} s, too long to find the cycle in")
    seconds = np.arange(time_s[0], time_s[-1] + 1)
    logged = np.nan_to_num(sums.sampled(time_s, rpm, seconds) - cycle.rpm.mean())
    likeness = correlate(np.clip(logged, -np.ptp(cycle.rpm), np.ptp(cycle.rpm)), cycle.rpm - cycle.rpm.mean())
    rough_s = time_s[0] + likeness.argmax() - len(cycle.rpm)

    driven_nm = np.where(cycle.torque_nm < 0, np.nan, cycle.torque_nm)  # no engine follows a motoring point

    def misfit(start_s: float) -> float:
        at_s = cycle.time_s + start_s
        speed = (sums.sampled(time_s, rpm, at_s) - cycle.rpm) / np.ptp(cycle.rpm)
        torque = (sums.sampled(time_s, torque_nm, at_s) - driven_nm) / np.nanmax(driven_nm)
        return sums.mean(np.concatenate([speed, torque]) ** 2, np.ones(2 * len(at_s)))

    starts_s = rough_s + np.arange(-50, 51) / 10
    return float(min(starts_s, key=lambda at_s: np.nan_to_num(misfit(at_s), nan=np.inf)))


@dataclass(frozen=True)
class Validation:
    cycle: Cycle
    signals: dict[str, Signal]
    work_kwh: float

    @classmethod
    def of(
        cls,
        cycle: Cycle,
        time_s: Floats,
        rpm: Floats,
        torque_nm: Floats,
        demand_pct: Floats | None = None,
        *,
        omit: bool = True,
    ) -> "Validation":
        """`time_s` is on the cycle's clock."""
        speed, torque = sums.sampled(time_s, rpm, cycle.time_s), sums.sampled(time_s, torque_nm, cycle.time_s)
        pedal_pct = np.full(len(time_s), np.nan) if demand_pct is None else demand_pct
        demand = sums.sampled(time_s, pedal_pct, cycle.time_s)
        omitted = omissions(cycle, speed, torque, demand)
        pairs = {
            "speed": (cycle.rpm, speed),
            "torque": (cycle.torque_nm, torque),
            "power": (power_kw(cycle.rpm, cycle.torque_nm), power_kw(speed, torque)),
        }
        signals = {
            name: Signal(reference, actual, np.isfinite(actual) & ~(omitted[name] & omit))
            for name, (reference, actual) in pairs.items()
        }
        inside = (time_s >= 0) & (time_s <= cycle.time_s[-1])
        done_kwh = work_kwh(time_s[inside], rpm[inside], torque_nm[inside] - cycle.accessories_nm)
        return cls(cycle, signals, done_kwh)

    def criteria(self) -> Iterator[Criterion]:
        covered_pct = 100 * float(np.isfinite(self.signals["power"].actual).mean())
        yield Criterion("cycle covered by speed and torque", covered_pct, "%", LEAST_COVERED_PCT)
        work_pct = 100 * self.work_kwh / self.cycle.work_kwh
        yield Criterion("work, of the reference work", work_pct, "%", 85, 105)
        for name, allowed in tolerances(self.cycle).items():
            line, unit = self.signals[name].regression, UNITS[name]
            yield Criterion(f"{name} standard error", line.error, unit, high=allowed.error)
            yield Criterion(f"{name} slope", line.slope, "", *allowed.slopes)
            yield Criterion(f"{name} r²", line.r2, low=allowed.r2)
            yield within(f"{name} intercept", line.intercept, unit, allowed.intercept)


def omissions(cycle: Cycle, rpm: Floats, nm: Floats, demand_pct: Floats) -> dict[str, Mask]:
    """Table 4. Where it leaves the choice between speed and torque, the one further off is omitted."""
    set_rpm, set_nm = cycle.rpm, cycle.torque_nm
    band_nm = 0.02 * cycle.engine.full_load.torque_nm.max()
    idle = (set_rpm == cycle.engine.speeds.idle_rpm) & (set_nm == cycle.accessories_nm)
    idle &= np.abs(nm - set_nm) < band_nm
    motored = set_nm < min(cycle.accessories_nm, 0)
    released = (demand_pct <= _DEMAND_MARGIN_PCT) & (
        ((rpm <= 1.02 * set_rpm) & (nm > set_nm))
        | ((rpm > set_rpm) & (nm <= set_nm))
        | ((rpm > 1.02 * set_rpm) & (nm > set_nm) & (nm <= set_nm + band_nm))
    )
    floored = (demand_pct >= 100 - _DEMAND_MARGIN_PCT) & (
        ((rpm < set_rpm) & (nm >= set_nm))
        | ((rpm >= 0.98 * set_rpm) & (nm < set_nm))
        | ((rpm < 0.98 * set_rpm) & (nm < set_nm) & (nm >= set_nm - band_nm))
    )
    choice = (released | floored) & ~idle & ~motored
    allowed = tolerances(cycle)
    speed_miss = np.abs(rpm - set_rpm) / allowed["speed"].error
    speed_is_worse = speed_miss > np.abs(nm - set_nm) / allowed["torque"].error
    return {
        "speed": idle | (choice & speed_is_worse),
        "torque": motored | (choice & ~speed_is_worse),
        "power": idle | motored | choice,
    }
