"""A country's traffic in a year, as shares of the built-in classes, and how certain they are."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamsvc_models.fleet import assumptions, turnover
from streamsvc_models.fleet.assumptions import Assumptions
from streamsvc_models.fleet.catalogue import Kind, class_names
from streamsvc_models.fleet.countries import country_and_year
from streamsvc_models.fleet.registers import (
    AGES,
    DIESEL,
    DRIVES,
    HYBRID,
    PETROL,
    TRADE_AGES,
    Floats,
    Register,
    registers,
)

# Each class in use takes milliseconds to build.
LEAST_PCT = 0.2  # a rarer stage joins the next, and a rarer drive is left out
LEAST_PCT_FOR_SIZES = 3.0  # a rarer stage has only the commonest size

_CATEGORIES = {"trailer": "truck", "moped": "motorcycle"}
_ALL_PETROL = np.eye(len(DRIVES))[PETROL]
# The data has no two-wheelers. Our assumption: steady sales, no trade, and no batteries until 2012.
_TWO_WHEELERS = Register(
    2012, 1, np.zeros(len(TRADE_AGES)), _ALL_PETROL, _ALL_PETROL, "assumed", "assumed", "assumed"
)


class Traffic(NamedTuple):
    """Of one kind."""

    register: Register  # the last that it rests on
    assumed: Assumptions
    changes: frozenset[str]  # the assumptions that the user gave, and that act in this year
    unused: frozenset[str]  # the others
    vehicles: Floats  # shares by age and drive
    distance: Floats
    mix: dict[str, float]  # per cent of the distance, by class


class NationalFleet:
    def __init__(self, name: str, changes: Mapping[Kind, Assumptions] | None = None) -> None:
        self.country, self.year = country_and_year(name)
        self.name = f"{self.country}-{self.year}"
        self.traffic: dict[Kind, Traffic] = {
            kind: _traffic(self.country, self.year, kind, changes[kind])
            if changes and kind in changes
            else _usual_traffic(self.country, self.year, kind)
            for kind in assumptions.kinds()
        }
        self.register_year = self.traffic["car"].register.year

    @property
    def certainty(self) -> str:
        """In a few words."""
        how = "projected" if self.year > self.register_year else "estimated"
        words = f"{how} from Eurostat's figures of {self.register_year}"
        if any(each.changes for each in self.traffic.values()):
            words += " with your assumptions"
        if borrowing := [kind for kind, each in self.traffic.items() if each.register.borrows]:
            words += f", partly borrowed from other countries ({', '.join(borrowing)})"
        return words

    @property
    def note(self) -> str:
        note = f"fleet {self.name} is {self.certainty}"
        if unused := sorted({key for each in self.traffic.values() for key in each.unused}):
            note += f"; a year with figures needs no turnover, so nothing comes of your {', '.join(unused)}"
        return note


@lru_cache(maxsize=256)
def _usual_traffic(country: str, year: int, kind: Kind) -> Traffic:
    """It rests only on the package's own data, and fleets share it. Nobody may change it."""
    return _traffic(country, year, kind, Assumptions())


def _traffic(country: str, year: int, kind: Kind, changes: Assumptions) -> Traffic:
    own, of_eu = (registers(each, kind) or (_TWO_WHEELERS,) for each in (country, "EU"))
    usual = assumptions.usual(kind, own[-1], of_eu[len(own) - 1])
    assumed = assumptions.changed(kind, usual, changes, own[-1].year)
    vehicles = turnover.stock(kind, own, year, assumed)
    if assumed.full_hybrid_pct:
        mild = vehicles[:, HYBRID] * (1 - turnover.in_years(year - AGES, assumed.full_hybrid_pct) / 100)
        vehicles[:, HYBRID] -= mild
        vehicles[:, PETROL if kind == "car" else DIESEL] += mild
    distance = turnover.distance(vehicles, assumed)
    by_drive_and_stage_pct = 100 * distance.T @ turnover.stage_shares(year, assumed)
    register = [each for each in own if each.year <= year][-1]
    mix = _mix(_CATEGORIES.get(kind, kind), by_drive_and_stage_pct, assumed)
    given = frozenset(changes.model_fields_set)
    unused = given & assumptions.OF_TURNOVER if year == register.year else frozenset()
    return Traffic(register, assumed, given - unused, unused, vehicles, distance, mix)


def _mix(category: str, by_drive_and_stage_pct: Floats, assumed: Assumptions) -> dict[str, float]:
    names, mix = set(class_names()), defaultdict[str, float](float)
    for drive, by_stage_pct in zip(DRIVES, by_drive_and_stage_pct.tolist(), strict=True):
        stems = [_stem(category, drive, stage) for stage in ("euro0", *assumed.stage_from)]
        for stem, pct in _merged(stems, by_stage_pct, names).items():
            sizes = assumed.size_pct
            if pct < LEAST_PCT_FOR_SIZES:
                sizes = {max(sizes, key=sizes.__getitem__): 1}
            for size, share in sizes.items():
                name = f"{stem}-{size}" if f"{stem}-{size}" in names else stem
                mix[name] += pct * share / sum(sizes.values())
    total = sum(mix.values())
    return {name: round(100 * pct / total, 2) for name, pct in sorted(mix.items()) if pct >= 0.005}


def _stem(category: str, drive: str, stage: str) -> str:
    """The name of the medium class."""
    if drive == "electric":
        return f"{category}-electric"
    return f"{category}-{drive}-{stage}".replace("bus-cng-euro5", "bus-cng-eev")


def _merged(stems: Sequence[str], by_stage_pct: Sequence[float], names: set[str]) -> dict[str, float]:
    """A stage that is rare, or has no class, joins the next. What is left at the end joins the last."""
    kept: dict[str, float] = {}
    waiting_pct = 0.0
    for stem, pct in zip(stems, by_stage_pct, strict=True):
        waiting_pct += pct
        if stem in names and waiting_pct >= LEAST_PCT:
            kept[stem], waiting_pct = kept.get(stem, 0) + waiting_pct, 0
    if kept:
        kept[next(reversed(kept))] += waiting_pct
    return kept
