"""A run's measured vehicles: all that each has measured, and its steps that were also modelled."""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.classes import Classes
from streamsvc.pipeline.diagnostics import DUPLICATE, TOO_LATE
from streamsvc.pipeline.keys import ABSENT, Indices, Keys, KeyTable
from streamsvc.pipeline.measured import species
from streamsvc.pipeline.measured.bins import FIGURES, Bins
from streamsvc.pipeline.measured.blanks import MOST_WAITING, Blanks, microseconds
from streamsvc.pipeline.measured.species import G_S_PER_L_H, MASS, SPECIES, VOLUME
from streamsvc.pipeline.measured.timeline import NEVER_US, ROW, Timeline
from streamsvc.pipeline.samples import Floats, Rows, Samples
from streamsvc.pipeline.screening import PARKED_AFTER_S, Verdicts
from streamsvc.pipeline.sources import Origin
from streamsvc.settings import Settings
from streamsvc_drivers.columns import COLUMNS
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import NO_CLASS, grown

MOST_VEHICLES = 50_000
MOST_BINS = 1_000_000  # a steady vehicle has two, and four for each species
MOST_NAME_LETTERS = 200
RETIRED_NOTE = "the run has too many measured vehicles to keep them apart; some count only in the run's sums"
FULL_NOTE = f"over {MOST_VEHICLES:,} vehicles were measured at once; the measured sums lack the further ones"
EARLIER_NOTE = (
    "what was measured before the upgrade is known only where it was also modelled, by the earlier release's "
    "rule; it counts in the run's measured sums, but not in their coverage or in those of its vehicles"
)

_VEHICLE = np.dtype(
    [
        *((name, "i8") for name in ("first_us", "last_us", "heard_us", "fuel_at_us")),
        ("fuel", "u1"),  # of its class at its latest step with a volume
        ("has_volume", "?"),
        ("is_stale", "?"),  # its figures
    ]
)
Counts = dict[str, list[float]]  # FIGURES, by a species' column


class Metered(NamedTuple):
    name: str
    first_s: float
    last_s: float
    counts: Counts

    def rank(self) -> tuple[float, str]:
        return -self.first_s, self.name


def vehicle_names(samples: Samples, origin: Origin, rows: Rows, settings: Settings) -> list[str]:
    """As users see them."""
    names = []
    numbers = origin.numbers_of(len(samples))[rows].tolist()
    for vehicle, number in zip(samples.texts("vehicle", rows), numbers, strict=True):
        source = origin.sources.by_number[number].name
        is_shared = settings.separate_sources and vehicle not in ("", source)
        names.append((f"{source}/{vehicle}" if is_shared else vehicle or source)[:MOST_NAME_LETTERS])
    return names


def counts_of_pairs(grams: dict[str, list[float]]) -> Counts:
    """Of earlier releases, which kept only the measured and the modelled sum."""
    scaled = {
        each.column: [float(round(amount * each.counts_per_unit)) for amount in grams[each.column]]
        for each in SPECIES
        if each.column in grams
    }
    return {name: [measured, 0, 0, measured, modelled, 0] for name, (measured, modelled) in scaled.items()}


def _counts(figures: Floats) -> Counts:
    return {each.column: own.tolist() for each, own in zip(SPECIES, figures, strict=True) if own.any()}


class Meter:
    def __init__(self, settings: Settings, classes: Classes) -> None:
        self.names: list[str] = []
        self._settings, self._classes = settings, classes
        self._table, self._vehicles = KeyTable(MOST_VEHICLES), np.zeros(0, _VEHICLE)
        self._timeline, self._bins, self._blanks = Timeline(), Bins(), Blanks()
        self._figures = np.zeros((0, len(SPECIES), len(FIGURES)))  # by vehicle
        self._retired = np.zeros((len(SPECIES), len(FIGURES)))  # of the vehicles that are no longer listed
        self._forgotten_us = NEVER_US  # those may have had rows up to here
        self._notes: list[str] = []

    def add_samples(self, samples: Samples, keys: Keys, verdicts: Verdicts, origin: Origin) -> None:
        """Whatever the model has made of them: a reading needs only its time."""
        times_s, has_readings = samples.numbers("time_s"), species.has_readings(samples)
        if not (self.names or has_readings):
            latest = slice(-MOST_WAITING, None)
            timed = COLUMNS["time_s"].is_plausible(times_s[latest])
            return self._blanks.wait(_feeds(keys[latest], origin, latest)[timed], times_s[latest][timed])
        rows = np.flatnonzero(COLUMNS["time_s"].is_plausible(times_s))
        times_us = microseconds(times_s[rows])
        may_repeat = (times_us <= self._forgotten_us) & (verdicts[rows] >= DUPLICATE)
        rows, times_us = rows[~may_repeat], times_us[~may_repeat]
        readings = (
            species.readings_of(samples, self._note)[rows] if has_readings else np.empty((len(rows), 0))
        )
        is_read, feeds = ~np.isnan(readings).all(axis=1), _feeds(keys[rows], origin, rows)

        vehicles = np.full(len(rows), ABSENT, np.int32)
        vehicles[is_read] = self._admit(samples, keys, origin, rows[is_read])
        read = np.flatnonzero(vehicles != ABSENT)
        waited, waited_us = self._blanks.read(feeds[read], vehicles[read], times_us[read])
        if self._blanks.table.count:
            vehicles[~is_read] = self._blanks.vehicles_of(feeds[~is_read], times_us[~is_read])
        counts = vehicles != ABSENT
        self._blanks.wait(feeds[~counts], times_s[rows[~counts]])
        if not counts.any():
            return

        new = np.zeros(np.count_nonzero(counts) + len(waited), ROW)
        new["vehicle"] = np.append(waited, vehicles[counts])
        new["time_us"], new["readings"] = np.append(waited_us, times_us[counts]), np.nan
        new["is_too_late"][len(waited) :] = verdicts[rows[counts]] == TOO_LATE
        new["readings"][len(waited) :, : readings.shape[1]] = readings[counts]
        self._add_rows(new)
        self._forget(origin)

    def _add_rows(self, rows: Record) -> None:
        withdrawn, rows = self._timeline.add(rows, self._vehicles["last_us"])
        self._bins.add_rows(withdrawn, -1)
        self._bins.add_rows(rows, 1)
        np.minimum.at(self._vehicles["first_us"], rows["vehicle"], rows["time_us"])
        np.maximum.at(self._vehicles["last_us"], rows["vehicle"], rows["time_us"])
        self._vehicles["is_stale"][rows["vehicle"]] = True

    def add_steps(
        self, samples: Samples, keys: Keys, origin: Origin, steps: Record, rates: Floats,
        guessed: NDArray[np.bool_], sign: int,
    ) -> None:  # fmt: skip
        """The model's steps, with the `rates` that it gave. With the sign -1 they are taken back."""
        measured = species.readings_of(samples)
        rows = np.flatnonzero((steps["class_index"] != NO_CLASS) & ~np.isnan(measured).all(axis=1))
        vehicles = self._admit(samples, keys, origin, rows)
        rows, vehicles = rows[vehicles != ABSENT], vehicles[vehicles != ABSENT]
        measured, steps_us = measured[rows], microseconds(steps["duration_s"][rows])
        if len(by_volume := np.flatnonzero(~np.isnan(measured[:, VOLUME]))):
            own = rows[by_volume]
            fuels = np.where(guessed[own], 0, self._fuels(steps["class_index"][own]))
            measured[by_volume, MASS] = measured[by_volume, VOLUME] * G_S_PER_L_H[fuels]
            self._set_fuels(vehicles[by_volume], microseconds(samples.numbers("time_s")[own]), fuels)
        modelled, quantities = np.full_like(measured, np.nan), self._classes.class_table.quantities
        for index, each in enumerate(SPECIES):
            if each.column in quantities:
                modelled[:, index] = rates[rows, quantities.index(each.column)]
        moves = steps_us > 0
        self._bins.add_pairs(vehicles[moves], steps_us[moves], measured[moves], modelled[moves], sign)
        self._vehicles["is_stale"][vehicles] = True

    def _fuels(self, class_indices: Indices) -> Indices:
        indices, places = np.unique(class_indices, return_inverse=True)
        return np.array([species.fuel_of(self._classes.class_table.classes[each]) for each in indices])[
            places
        ]

    def _set_fuels(self, vehicles: Indices, times_us: NDArray[np.int64], fuels: Indices) -> None:
        np.maximum.at(self._vehicles["fuel_at_us"], vehicles, times_us)
        is_latest = times_us == self._vehicles["fuel_at_us"][vehicles]
        self._vehicles["fuel"][vehicles[is_latest]] = fuels[is_latest]

    def _admit(self, samples: Samples, keys: Keys, origin: Origin, rows: Rows) -> Indices:
        """The numbers of these rows' vehicles, or ABSENT where there is no room."""
        keys, times_us = keys[rows], microseconds(samples.numbers("time_s")[rows])
        if len(self.names) + len(rows) > MOST_VEHICLES:
            self._make_room(keys, times_us)
        vehicles, firsts = self._table.add(keys)
        if len(firsts):
            chosen = self._settings.vehicle_class
            fuel = species.fuel_of(self._classes.load(chosen)) if chosen else 0
            self._vehicles = grown(self._vehicles, self._table.count)
            self._vehicles[vehicles[firsts]] = (-NEVER_US, NEVER_US, NEVER_US, NEVER_US, fuel, False, True)
            self.names += vehicle_names(samples, origin, rows[firsts], self._settings)
        has_room = vehicles != ABSENT
        self._vehicles["heard_us"][vehicles[has_room]] = times_us[has_room]
        if not has_room.all():
            self._note(FULL_NOTE)
        return vehicles

    def _make_room(self, keys: Keys, times_us: NDArray[np.int64]) -> None:
        """At the cost of those that have been parked the longest."""
        is_new = self._table.find(keys) == ABSENT
        if (excess := len(self.names) + len(np.unique(keys[is_new])) - MOST_VEHICLES) > 0:
            idle_us = np.abs(self._listed["heard_us"] - int(np.median(times_us[is_new])))
            idlest = np.argsort(-idle_us, kind="stable")[: max(excess, MOST_VEHICLES // 10)]
            self._retire(idlest[idle_us[idlest] > PARKED_AFTER_S * 1e6])

    def _forget(self, origin: Origin) -> None:
        if self._timeline.is_due:
            sources = origin.sources.rows
            clock_s = sources["clock_s"][~sources["ended"]].min(initial=math.inf)
            self._timeline.prune((clock_s - self._settings.allowed_delay_s) * 1e6 - 1)
        if len(self._bins.keys) + self._blanks.table.count > MOST_BINS:
            self._retire(np.argsort(self._listed["heard_us"], kind="stable")[: len(self.names) // 2 + 1])

    def _retire(self, vehicles: Rows) -> None:
        """Their sums stay in the run's."""
        if not len(vehicles):
            return
        self._refresh()
        self._notes = self.notes()
        self._note(RETIRED_NOTE)
        self._retired += self._figures[vehicles].sum(axis=0)
        self._forgotten_us = max(self._forgotten_us, int(self._listed["last_us"][vehicles].max()))
        kept = np.setdiff1d(np.arange(len(self.names)), vehicles)
        numbers = np.full(len(self.names), ABSENT, np.int32)
        numbers[kept] = np.arange(len(kept))
        for each in (self._timeline, self._bins, self._blanks):
            each.renumber(numbers)
        self._table.replace(self._table.keys[kept])
        self._vehicles, self._figures = self._vehicles[kept], self._figures[kept]
        self.names = [self.names[each] for each in kept.tolist()]

    @property
    def _listed(self) -> Record:
        return self._vehicles[: len(self.names)]

    def _note(self, note: str) -> None:
        self._notes += [note] * (note not in self._notes)

    def _refresh(self) -> None:
        vehicles = self._listed
        if len(stale := np.flatnonzero(vehicles["is_stale"])):
            self._figures = grown(self._figures, len(vehicles))
            figures, has_volume = self._bins.figures(stale, G_S_PER_L_H[vehicles["fuel"][stale]])
            self._figures[stale], vehicles["has_volume"][stale] = figures, has_volume
            vehicles["is_stale"] = False

    def counts(self) -> Counts:
        """Of the whole run."""
        self._refresh()
        return _counts(self._retired + self._figures[: len(self.names)].sum(axis=0))

    def notes(self) -> list[str]:
        self._refresh()
        fuels = np.unique(self._listed["fuel"][self._listed["has_volume"]])
        on_fuels = (species.volume_note(species.FUEL_NAMES[fuel]) for fuel in fuels)
        return list(dict.fromkeys([*self._notes, *on_fuels]))

    def vehicles(self, count: int, name: str | None = None) -> list[Metered]:
        """Those that began last, and of these the first by name. Or the one that has this name."""
        self._refresh()
        vehicles, names = self._listed, self.names
        if name is not None:
            chosen = [names.index(name)] if name in names else []
        else:
            firsts_us = vehicles["first_us"]
            since_us = np.partition(firsts_us, -count)[-count] if len(names) > count else NEVER_US
            near = np.flatnonzero(firsts_us >= since_us).tolist()
            ranked = zip((-firsts_us[near]).tolist(), map(names.__getitem__, near), near, strict=True)
            chosen = [number for _, _, number in heapq.nsmallest(count, ranked)]
        return [
            Metered(names[number], own["first_us"] / 1e6, own["last_us"] / 1e6, _counts(figures))
            for number, own, figures in zip(chosen, vehicles[chosen], self._figures[chosen], strict=True)
            if own["last_us"] != NEVER_US
        ]

    def dump(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The names are a stored format."""
        values = {
            "names": self.names,
            "notes": self._notes,
            "retired": _counts(self._retired),
            "forgotten_us": self._forgotten_us,
            "pruned_to": self._timeline.pruned_to,
        }
        return values, {
            "keys": self._table.keys,
            "vehicles": self._listed,
            "rows": self._timeline.rows,
            "bin_keys": self._bins.keys,
            "bin_sums": self._bins.sums,
            "feed_keys": self._blanks.table.keys,
            "feeds": self._blanks.feeds,
            "waiting": self._blanks.waiting,
        }

    def restore(self, values: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        """An upgraded snapshot has no arrays."""
        self.names, self._notes, self._forgotten_us = values["names"], values["notes"], values["forgotten_us"]
        for index, each in enumerate(SPECIES):
            self._retired[index] = values["retired"].get(each.column, 0)
        if arrays:
            self._table.add(arrays["keys"])
            self._vehicles = arrays["vehicles"]
            self._vehicles["is_stale"] = True
            self._timeline = Timeline(arrays["rows"].view(ROW), values["pruned_to"])
            self._bins = Bins(arrays["bin_keys"], arrays["bin_sums"])
            self._blanks.restore(arrays["feed_keys"], arrays["feeds"], arrays["waiting"])


def _feeds(keys: Keys, origin: Origin, rows: Rows | slice) -> Keys:
    """The key of each row's vehicle and source together."""
    own = origin if len(origin.numbers) == 1 else origin.of(rows)
    return keys + np.uint64(2) * own.column("name_key")
