"""The figures of one place: the whole network, a street or a segment."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsvc.analysis.compare.changes import Pair, on_length
from streamsvc.analysis.compare.scope import other_methods
from streamsvc.pipeline.subtotals import TRAFFIC, TRAFFIC_LABELS
from streamsvc.results.totals import COVERED, totals_of
from streamsvc.store import sums
from streamsvc.web.api import extent_of
from streamsvc.web.figures.measures import Traffic, aligned, change_of, divided, figures, levels, rows_of
from streamsvc.web.figures.origin import fleet_of, trust_of
from streamsvc.web.figures.question import Question, RunPart
from streamsvc.web.figures.timing import ENOUGH_STEPS, Sampling

Row = dict[str, Any]
_WEAR = ("brake", "tyre", "road")


class Summary:
    def __init__(self, question: Question) -> None:
        self._question, self._is_change = question, len(question.sides) > 1
        stored = [question.store.labels(side.run.id) for side in question.sides]
        shared = (label for label in TRAFFIC_LABELS if all(label in labels for labels in stored))
        self._labels = ["category", *shared]
        self._tables = [question.sums(side).by_labels(self._labels, side.segments) for side in question.sides]
        self._all = self._by()

    def _by(self, *labels: str) -> list[Traffic]:
        times = (side.time for side in self._question.sides)
        return list(map(Traffic, aligned(self._tables, *labels), times, self._question.lengths_m))

    def as_answer(self) -> Row:
        question = self._question
        return question.times | {
            "known": self._is_known(),
            "segments": None if question.segments is None else len(question.segments),
            "sides": list(map(self._side, question.sides, self._all, self._tables)),
            "totals": {name: self._total(name) for name in self._worth_showing()},
            "traffic": self._traffic_changes() if self._is_change else None,
            "splits": {label: self._split(label) for label in self._labels} | self._sources(),
            "notes": list(self._notes()),
        }

    def _is_known(self) -> bool:
        """Whether a network has the place, or a run has had traffic on it at any time."""
        store, sides, segments = self._question.store, self._question.sides, self._question.segments
        if segments is None or any(map(len, self._tables)) or any(len(side.roads) for side in sides):
            return True
        ever = (
            sums.Sums(store, side.run, *extent_of(store, side.run)[:2], self._question.quantity)
            for side in sides
        )
        return bool(segments) and any(len(each.by_labels(["category"], segments)) for each in ever)

    def _side(self, side: RunPart, traffic: Traffic, rows: pa.Table) -> Row:
        quantity = self._question.quantity
        (figure,) = rows_of(levels(traffic, quantity, self._question.measure))
        return {
            "run": side.run.name,
            **side.period.times(),
            "length_m": float(traffic.lengths_m),
            "has_traffic": bool(traffic.of("vehicle_s")[0]),
            **figure,
            COVERED: totals_of(rows)[COVERED][quantity] if len(rows) else 1.0,
            "trust": trust_of(side.run),
            "fleet": fleet_of(self._question.store, side.run),
        }

    def _worth_showing(self) -> Iterator[str]:
        """Electricity is left out where nothing uses any."""
        for name in self._question.quantities:
            is_used = any(np.nan_to_num(traffic.of(name)).any() for traffic in self._all)
            if is_used or name != "electricity_kwh" or name == self._question.quantity:
                yield name

    def _total(self, quantity: str) -> Row:
        if self._is_change:
            return rows_of(figures(self._all, quantity, self._question.measure))[0]
        amounts = self._all[0].of(quantity)
        return rows_of({"amount": amounts, "per_vehicle_km": self._all[0].measured(amounts, "vehicle_km")})[0]

    def _traffic_changes(self) -> Row:
        values = {
            "distance_km": [side.of("distance_km") for side in self._all],
            "vehicle_h": [side.of("vehicle_s") / 3600 for side in self._all],
            "speed_km_h": [side.speed_km_h for side in self._all],
        }
        return {name: rows_of(change_of(*sides))[0] for name, sides in values.items()}

    def _split(self, label: str) -> list[Row]:
        sides, quantity = self._by(label), self._question.quantity
        names = sides[0].sums.keys
        if not self._is_change:
            return _shares(names, sides[0].of(quantity))
        return rows_of({"name": np.array(names, object)} | figures(sides, quantity, self._question.measure))

    def _sources(self) -> dict[str, list[Row]]:
        """Exhaust against wear, for each size of particles. All those of the exhaust are the finer kind."""
        if self._is_change or "brake_pm10_g" not in self._question.quantities:
            return {}
        return {
            size: _shares(
                ["exhaust", *_WEAR],
                np.concatenate([self._all[0].of(x) for x in ("pm_g", *(f"{w}_{size}_g" for w in _WEAR))]),
            )
            for size in ("pm10", "pm25")
        }

    def _notes(self) -> Iterator[str]:
        question = self._question
        extent, (before_m, after_m) = question.extent, question.lengths_m[[0, -1]]
        yield from on_length("network" if question.segments is None else "road", before_m, after_m)
        # The network's come with its segments. Where one run has no traffic, the figure says so itself.
        if self._is_change and question.segments is not None and all(map(len, self._tables)):
            before, after = aligned([rows.select([*TRAFFIC, question.quantity]) for rows in self._tables])
            yield from Pair(before, after).cautions()
        yield from other_methods([question.sides[0].run.settings], [question.sides[-1].run.settings])
        for side in question.sides:
            sampling = Sampling.of(side.run)
            if sampling.is_sparse and 3600 * side.time.hours < ENOUGH_STEPS * sampling.step_s:
                yield (
                    f"The samples of “{side.run.name}” are about {sampling.step_s:.0f} s apart, and a step "
                    "counts where it ends. Amounts and rates over so short a period are rough."
                )
        if extent.apart:
            yield "These runs share no time, so each is taken whole. Compare them per vehicle-km."
        elif extent.whole:
            yield "These runs cover unlike times. Each is taken whole, and its rates are over its own time."
        elif extent.unlike:
            yield "These runs cover unlike times, so both are cut to the time that they share."


def _shares(names: Sequence[str], amounts: Any) -> list[Row]:
    """By size, since electricity can be negative."""
    shares = divided(np.abs(amounts), np.nansum(np.abs(amounts)))
    return rows_of({"name": np.array(names, object), "amount": amounts, "share": shares})
