"""What the Map and Compare views must show of the town, worked out from its exports in plain pandas.

It follows the manual, and imports nothing of the product. A figure is a value and its unit, or a text.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from tests.streamsvc.web.town import JUNCTION, PIECE_M, RUNS, roads_of

NAN = math.nan
PER = {"km_h": "/km/h", "vehicle_km": "/veh-km", "total": ""}


class Stop(NamedTuple):
    """What the user has chosen."""

    run: str = "today"
    base: str = "late"
    comparing: bool = False
    quantity: str = "nox_g"
    measure: str = "km_h"
    span: float | None = None  # infinite for "All"
    at: int | None = None
    whole: bool = False
    segment: str | None = None
    street: str | None = None
    listed: bool = False

    @property
    def runs(self):
        if not self.comparing:
            return [self.run]
        return [next(name for name in (self.base, *RUNS) if name != self.run), self.run]

    @property
    def is_whole(self):
        return self.comparing and self.whole

    @property
    def extent_s(self):
        """One run has every step that it touches, and two those that both cover in full."""
        begin_s = max(RUNS[run][0] for run in self.runs)
        end_s = min(RUNS[run][1] for run in self.runs) + 1
        down, up = (math.ceil, math.floor) if self.comparing else (math.floor, math.ceil)
        return 10 * down(begin_s / 10), 10 * up(end_s / 10)

    @property
    def period_s(self):
        if self.is_whole:
            return -math.inf, math.inf
        first_s, last_s = self.extent_s
        span_s = self.span or (60 if self.at is not None and not self.comparing else math.inf)
        end_s = last_s if self.at is None else min(max(self.at, first_s + 10), last_s)
        return max(end_s - span_s, first_s), end_s

    @property
    def covered_s(self):
        """The part of the period that the runs cover."""
        begin_s, end_s = self.period_s
        firsts_s, lasts_s = zip(*(RUNS[run][:2] for run in self.runs), strict=True)
        return max(begin_s, min(firsts_s)), min(end_s, max(lasts_s) + 1)


def over(amount, divisor):
    return amount / divisor if divisor else NAN


class Place(NamedTuple):
    rows: object
    hours: float
    length_m: float

    @classmethod
    def of(cls, exports, run, period_s, segment=None, street=None):
        rows, roads = exports[run], roads_of(run)
        rows = rows[(rows.begin_s >= period_s[0]) & (rows.end_s <= period_s[1])]
        hours = (rows.data_end_s.max() - rows.data_begin_s.min()) / 3600
        if segment is None and street is None:
            return cls(rows, hours, roads.length_m.drop(JUNCTION).sum())
        names = [segment] if street is None else roads.index[roads.street == street]
        return cls(rows[rows.segment.isin(names)], hours, roads.length_m.reindex(names).sum(min_count=1))

    def where(self, label, name):
        return self._replace(rows=self.rows[self.rows[label] == name])

    def amount(self, column):
        return self.rows[column].sum(min_count=1) if len(self.rows) else 0.0

    def value(self, column, measure):
        divisors = {"km_h": self.length_m / 1000 * self.hours, "vehicle_km": self.amount("distance_km")}
        return over(self.amount(column), divisors.get(measure, 1))

    @property
    def vehicles(self):
        return self.amount("vehicle_s") / 3600 / self.hours

    @property
    def speed_km_h(self):
        return over(3600 * self.amount("distance_km"), self.amount("vehicle_s"))

    def covered(self, column):
        return self.rows.vehicle_s[self.rows[column].notna()].sum() / self.amount("vehicle_s")


def change(before, after):
    if before == after:
        return 0.0, "%"
    return "new" if before == 0 and after > 0 else (over(after - before, abs(before)), "%")


def _sides(name, values, unit):
    before, after = values
    return {
        f"before/{name}": (before, unit),
        f"after/{name}": (after, unit),
        f"change/{name}": change(*values),
    }


def _shares(label, amounts):
    whole = sum(amount for amount in amounts.values() if not math.isnan(amount))
    return {f"amount/{label}/{name}": (amount, "g") for name, amount in amounts.items()} | {
        f"share/{label}/{name}": (over(amount, whole), "%") for name, amount in amounts.items()
    }


def _quantities(places):
    return [name for name in places[-1].rows if name.endswith("_g") and name in places[0].rows]


def _groups(places):
    for label in ("category", "fuel", "stage"):
        if all(label in place.rows for place in places):
            yield label, sorted({name for place in places for name in place.rows[label]})


def _levels(stop, place, is_network):
    if not len(place.rows):
        return {}
    found = {
        "hero": (place.value(stop.quantity, stop.measure), "g" + PER[stop.measure]),
        "vehicles": (place.vehicles, ""),
        "speed": (place.speed_km_h, "km/h"),
    }
    if is_network:
        found["per-hour"] = place.amount(stop.quantity) / place.hours, "g"
    elif place.length_m > 0:
        found["flow"] = place.value("distance_km", "km_h"), "veh/h"
    for name in _quantities([place]):
        found[f"total/{name}"] = place.amount(name), "g"
        if not math.isnan(per_km := place.value(name, "vehicle_km")):
            found[f"per-km/{name}"] = per_km, "g"
    for label, names in _groups([place]):
        found |= _shares(label, {name: place.where(label, name).amount(stop.quantity) for name in names})
    if "brake_pm10_g" in place.rows:
        wear = {source: place.amount(f"{source}_pm10_g") for source in ("brake", "tyre", "road")}
        found |= _shares("pm10", {"exhaust": place.amount("pm_g")} | wear)
    return found


def _changes(stop, places):
    before, after = (place.value(stop.quantity, stop.measure) for place in places)
    unit = "g" + PER[stop.measure]
    found = {"hero/before": (before, unit), "hero/after": (after, unit), "hero/change": change(before, after)}
    for name in _quantities(places):
        found |= _sides(f"total/{name}", [place.value(name, stop.measure) for place in places], "g")
    found |= _sides("traffic/distance_km", [place.amount("distance_km") for place in places], "km")
    found |= _sides("traffic/vehicle_h", [place.amount("vehicle_s") / 3600 for place in places], "h")
    found |= _sides("traffic/speed_km_h", [place.speed_km_h for place in places], "km/h")
    for label, names in _groups(places):
        for name in names:
            values = [place.where(label, name).value(stop.quantity, stop.measure) for place in places]
            found |= _sides(f"{label}/{name}", values, "g")
    return found


def ranking(exports, stop):
    """Each ranked segment with its value and its values in each run, the largest first."""
    ranked = []
    for name in {name for run in stop.runs for name in Place.of(exports, run, stop.period_s).rows.segment}:
        places = [Place.of(exports, run, stop.period_s, name) for run in stop.runs]
        values = [place.value(stop.quantity, stop.measure) for place in places]
        counts = {
            "km_h": name != JUNCTION and all(place.length_m >= 20 for place in places),
            "vehicle_km": name != JUNCTION and all(place.amount("distance_km") >= 0.1 for place in places),
            "total": True,
        }
        if counts[stop.measure] and not math.isnan(sum(values)):
            ranked.append((name, values[-1] - values[0] * stop.comparing, values))
    return sorted(ranked, key=lambda row: (-abs(row[1]), row[0]))


def _ranked_on_screen(exports, stop):
    """In the page's order: the list in the map's place, and then the panel."""
    ranked = ranking(exports, stop)
    if stop.street:
        own = roads_of(stop.run).query("street == @stop.street").index
        beside = [row for row in ranked if row[0] in own and len(own) > 1]
    elif stop.segment:
        beside = []
    elif stop.comparing:
        beside = [row for row in ranked if row[1] < -1e-9][:4] + [row for row in ranked if row[1] > 1e-9][:4]
    else:
        beside = ranked[:5]
    return ranked * stop.listed + beside


def _peak(places, stop, has_pieces, name, side):
    """A road's highest piece in one of the runs: where it lies, and its value."""
    length_m, measure = places[-1].length_m, stop.measure.replace("total", "km_h")
    pieces = {(0, length_m): places}
    if has_pieces and places[0].length_m == length_m:
        starts_m = [PIECE_M * number for number in range(max(int(length_m / PIECE_M + 0.5), 1))]
        pieces = {
            (a, b): [
                Place(p.rows.query("@a <= from_m < @b", local_dict={"a": a, "b": b}), p.hours, b - a)
                for p in places
            ]
            for a, b in pairwise([*starts_m, length_m])
        }
    values = {ends: [each.value(stop.quantity, measure) for each in own] for ends, own in pieces.items()}
    telling = [
        (a, b)
        for (a, b), own in pieces.items()
        if b - a >= 20 and name != JUNCTION and not math.isnan(sum(values[a, b]))
        if measure == "km_h" or all(each.amount("distance_km") >= 0.02 for each in own)
    ]
    emitting = [ends for ends in telling or pieces if values[ends][side] > 0]
    if not emitting:
        return None
    from_m, to_m = ends = max(emitting, key=lambda ends: values[ends][side])
    part = "end of" if to_m == length_m else "on" if from_m else "start of"
    where = f"{from_m:g}–{to_m:g} m, {part} {name}" if len(pieces) > 1 else f"{name} as a whole"
    return where, (values[ends][side], "g" + PER[measure])


def _profile(exports, stop):
    """No two of the town's roads are connected, so each has a chart of its own, the longest first."""
    has_pieces = all("from_m" in exports[run] for run in stop.runs)
    roads = roads_of(stop.run).sort_values("length_m", ascending=False)
    names = roads.index[roads.street == stop.street] if stop.street else [stop.segment] * has_pieces
    places = {name: [Place.of(exports, run, stop.period_s, name) for run in stop.runs] for name in names}
    labels = [("baseline-place", "before"), ("place", "after")] if stop.comparing else [("place", "value")]
    found = {}
    for side, (place, value) in enumerate(labels):
        peaks = (_peak(places[name], stop, has_pieces, name, side) for name in names)
        for chart, peak in enumerate(filter(None, peaks)):
            found[f"profile-{place}/{chart}"], found[f"profile-{value}/{chart}"] = peak
    return found


def expected(exports, trust, stop):
    """The figures by name, and the names of the ranked segments in order."""
    places = [Place.of(exports, run, stop.period_s, stop.segment, stop.street) for run in stop.runs]
    is_network = stop.segment is None and stop.street is None
    found = _changes(stop, places) if stop.comparing else _levels(stop, places[0], is_network)
    for side, place in enumerate(places):
        if len(place.rows) and (covered := place.covered(stop.quantity)) < 0.9995:
            found[f"covered/{side}"] = covered, "%"
    networks = [Place.of(exports, run, stop.period_s) for run in stop.runs]
    unplaced = max(over(each.where("segment", "unassigned").vehicles, each.vehicles) for each in networks)
    if unplaced > (0.005 if is_network else 0.05):
        found["unplaced"] = unplaced, "%"
    if not is_network:
        found["length"] = places[-1].length_m, "m"
        found |= _profile(exports, stop)
    if stop.street:
        count = (roads_of(stop.run).street == stop.street).sum()
        found["segments"] = f"{count} segment" + "s" * int(count > 1)
    for side, run in enumerate(stop.runs):
        for name, shares in trust[run].items():
            if any(shares.values()):
                found |= {f"trust/{side}/{of}/{name}": (share, "%") for of, share in shares.items()}
    ranked = _ranked_on_screen(exports, stop)
    for name, value, values in ranked:
        found[f"ranked/{name}"] = value, "g" + PER[stop.measure]
        if stop.comparing:
            found[f"ranked-change/{name}"] = change(*values)
    return found, [name for name, _, _ in ranked]
