"""A run's totals by vehicle category, in integers that cannot overflow."""

from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.pipeline.subtotals import LABELS, scale_of
from streamsvc_drivers.frame import to_numpy, whole


def _exact_sums(counts: np.ndarray, starts: np.ndarray) -> list[int]:
    highs, lows = (np.add.reduceat(half, starts).tolist() for half in (counts >> 32, counts & 0xFFFF_FFFF))
    return [(high << 32) + low for high, low in zip(highs, lows, strict=True)]


class Totals:
    def __init__(self) -> None:
        # category -> quantity -> [count, count of the vehicle time that had data]
        self.counts: dict[str, dict[str, list[int]]] = {}
        self.scales: dict[str, float] = {}

    def add(self, subtotals: pa.Table) -> None:
        if not len(subtotals):
            return
        categories = whole(subtotals["category"]).dictionary_encode()
        codes = to_numpy(categories.indices, np.int32)
        order = np.argsort(codes.astype(np.int8), kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(categories.dictionary)))
        time = to_numpy(whole(subtotals["vehicle_s"]), np.int64)[order]
        all_times = _exact_sums(time, starts)
        for field in list(subtotals.schema)[len(LABELS) :]:
            self.scales[field.name] = scale_of(field)
            column = whole(subtotals[field.name])
            counts, times = to_numpy(column, np.int64)[order], all_times
            if column.null_count:
                known = to_numpy(column.is_valid().cast(pa.int8()), np.bool_)[order]
                counts, times = counts * known, _exact_sums(time * known, starts)
            for category, *sums in zip(
                categories.dictionary.to_pylist(), _exact_sums(counts, starts), times, strict=True
            ):
                total = self.counts.setdefault(category, {}).setdefault(field.name, [0, 0])
                total[:] = total[0] + sums[0], total[1] + sums[1]

    def of(self, *categories: str) -> dict[str, Any]:
        """Each quantity, None without data, and under `covered_share` the share of vehicle time it covers."""
        sums = {
            name: [
                sum(self.counts[category].get(name, (0, 0))[part] for category in categories)
                for part in (0, 1)
            ]
            for name in self.scales
        }
        all_time = sums["vehicle_s"][0] if sums else 0
        return {
            **{name: count / self.scales[name] if time else None for name, (count, time) in sums.items()},
            "covered_share": {name: time / all_time if all_time else 0.0 for name, (_, time) in sums.items()},
        }

    def overall(self) -> dict[str, Any]:
        return self.of(*self.counts)

    def by_category(self) -> dict[str, dict[str, Any]]:
        return {category: self.of(category) for category in sorted(self.counts)}
