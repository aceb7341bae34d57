"""Whether an engine followed its cycle (GTR 7.8.6, 7.8.7)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import correlate

from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import Floats, sums
from streamsvc_models.regulations.criteria import Criterion, within
from streamsvc_models.regulations.cycles import Cycle, power_kw, work_kwh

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

    return float(
        min(rough_s + np.arange(-50, 51) / 10, key=lambda at_s: np.nan_to_num(misfit(at_s), nan=np.inf))
    )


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
        demand = (
            np.full(len(speed), np.nan)
            if demand_pct is None
            else sums.sampled(time_s, demand_pct, cycle.time_s)
        )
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
        return cls(
            cycle, signals, work_kwh(time_s[inside], rpm[inside], torque_nm[inside] - cycle.accessories_nm)
        )

    def criteria(self) -> Iterator[Criterion]:
        covered_pct = 100 * float(np.isfinite(self.signals["power"].actual).mean())
        yield Criterion("cycle covered by speed and torque", covered_pct, "%", LEAST_COVERED_PCT)
        yield Criterion(
            "work, of the reference work", 100 * self.work_kwh / self.cycle.work_kwh, "%", 85, 105
        )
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
    speed_is_worse = (
        np.abs(rpm - set_rpm) / allowed["speed"].error > np.abs(nm - set_nm) / allowed["torque"].error
    )
    return {
        "speed": idle | (choice & speed_is_worse),
        "torque": motored | (choice & ~speed_is_worse),
        "power": idle | motored | choice,
    }
