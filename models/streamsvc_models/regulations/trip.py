"""A trip on the road, and its urban, rural and motorway parts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsvc_models.regulations import Floats, sums
from streamsvc_models.regulations.criteria import Criterion

# Regulation (EU) 2017/1151, Annex IIIA, as secondary sources give it; we had no copy of the legal text.
PARTS_KM_H = {"urban": (-math.inf, 60), "rural": (60, 90), "motorway": (90, math.inf)}
_SHARES_PCT = {"urban": (29, 44), "rural": (23, 43), "motorway": (23, 43)}
_STOPPED_KM_H = 1


@dataclass(frozen=True)
class Trip:
    """Negative readings count as they are: dropping them would bias a sum of noise upward."""

    speed_km_h: Floats
    rates: Mapping[str, Floats]
    durations_s: Floats

    @cached_property
    def parts(self) -> dict[str, "Trip"]:
        """By each sample's own speed. A sample without one is in no part."""
        speed = self.speed_km_h.round(9)  # 60 km/h that was once in m/s is still urban
        return {
            name: Trip(self.speed_km_h, self.rates, self.durations_s * ((speed > low) & (speed <= high)))
            for name, (low, high) in PARTS_KM_H.items()
        }

    @property
    def duration_s(self) -> float:
        return float(self.durations_s.sum())

    @property
    def distance_km(self) -> float:
        return sums.total(self.speed_km_h / 3600, self.durations_s)

    @property
    def mean_speed_km_h(self) -> float:
        return sums.mean(self.speed_km_h, self.durations_s)

    def amount(self, name: str) -> float:
        unmeasured = self.duration_s and not sums.covered_s(self.rates[name], self.durations_s)
        return math.nan if unmeasured else sums.total(self.rates[name], self.durations_s)

    def per_km(self, name: str) -> float:
        """Over the samples that have both the rate and a speed."""
        both_s = self.durations_s * np.isfinite(self.rates[name] + self.speed_km_h)
        distance_km = sums.total(self.speed_km_h / 3600, both_s)
        return sums.total(self.rates[name], both_s) / distance_km if distance_km > 0 else math.nan

    def share_pct(self, part: str) -> float:
        return 100 * self.parts[part].distance_km / self.distance_km if self.distance_km > 0 else math.nan

    def rde_criteria(self) -> Iterator[Criterion]:
        """The trip's composition. Its dynamics, its climb and the weather are not judged."""
        yield Criterion("duration", self.duration_s / 60, "min", 90, 120)
        for name, part in self.parts.items():
            yield Criterion(f"{name} distance", part.distance_km, "km", 16)
            yield Criterion(f"{name} share of the distance", self.share_pct(name), "%", *_SHARES_PCT[name])
        urban = self.parts["urban"]
        yield Criterion("urban mean speed", urban.mean_speed_km_h, "km/h", 15, 40)
        stopped_pct = 100 * sums.mean((self.speed_km_h < _STOPPED_KM_H).astype(float), urban.durations_s)
        yield Criterion("stops, of the urban time", stopped_pct, "%", 6, 30)
        yield Criterion("time above 100 km/h", float(self.durations_s[self.speed_km_h > 100].sum()), "s", 300)
