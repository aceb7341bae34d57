"""Evaluations of a whole vehicle: a trip on the road, and the chassis tests of Directive 93/116/EC."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from streamsvc.analysis.reports.page import Html
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.lab.bench.bench import Bench, NamedFile, amount_name, label
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log
from streamsvc_models.regulations import Floats, bags, sums
from streamsvc_models.regulations.bags import Bag
from streamsvc_models.regulations.results import Criterion, excess_pct, within
from streamsvc_models.regulations.sums import Trip
from streamsvc_models.user_files import Section, read_toml, validated

LEAST_COVERED_PCT, RDE_COVERED_PCT = 90, 99  # the first is our assumption
_RDE_ADVICE = "The RDE requirements are shown for information. With --rde they decide the verdict."
_RDE_SCOPE = "The RDE's rules on trip dynamics, elevation gain, ambient conditions and drift are not checked."
_JUDGED = ("co2", "co", "nox", "hc", "pn")
_PLOTTED = ("co2", "nox", "co", "hc", "pn")


def evaluate_trip(log: Log, *, rde: bool = False) -> Evaluation:
    """The RDE's requirements on a trip are always shown. With `rde` they decide the verdict too."""
    trip = Trip(log.need("speed"), log.rates(), sums.durations_s(log.time_s))
    span_s = log.time_s[-1] - log.time_s[0] + trip.durations_s[0]
    signals = {"speed": trip.speed_km_h, **trip.rates}
    covered = {
        name: min(sums.covered_s(values, trip.durations_s) / span_s, 1) for name, values in signals.items()
    }
    judged = ["speed", *([name for name in trip.rates if name in _JUDGED] or trip.rates)]
    least_pct = RDE_COVERED_PCT if rde else LEAST_COVERED_PCT
    criteria = [
        Criterion(f"time covered by {label(name)}", 100 * covered[name], "%", least_pct) for name in judged
    ]
    criteria += [each._replace(name=f"RDE {each.name}", binding=rde) for each in trip.rde_criteria()]
    compared = _against_own_masses(log, trip.durations_s)
    criteria += [
        within(f"{label(name)} against the file's own mass", pct, "%", 1)._replace(binding=False)
        for name, pct in compared.items()
    ]
    results = _results(trip)
    results |= {
        name: {"share_pct": trip.share_pct(name), **_results(part)} for name, part in trip.parts.items()
    }
    results |= {"covered_share": covered, "against_own_masses_pct": compared}
    notes = [*log.notes, _RDE_SCOPE if rde else _RDE_ADVICE]
    figures = {"Distance, km": trip.distance_km}
    figures |= {_per_km_label(name): _shown_per_km(trip, name) for name in _PLOTTED if name in trip.rates}
    plots = list(_plots(log.time_s - log.time_s[0], trip))
    verdicts = ("valid by the criteria shown", "invalid") if rde else ("valid", "invalid")
    return Evaluation(
        "Trip", str(log.path), criteria, results, figures, [_table(trip)], plots, notes, verdicts
    )


def _against_own_masses(log: Log, durations_s: Floats) -> dict[str, float]:
    """By how many per cent the computed masses exceed those in the file."""
    compared = {}
    for name, computed in log.computed_rates.items():
        if name in log.own_rates:
            both_s = durations_s * np.isfinite(computed + log.own_rates[name])
            compared[name] = excess_pct(sums.total(computed, both_s), sums.total(log.own_rates[name], both_s))
    return {name: pct for name, pct in compared.items() if not math.isnan(pct)}


def _results(trip: Trip) -> dict[str, Any]:
    return {
        "duration_s": trip.duration_s,
        "distance_km": trip.distance_km,
        "mean_speed_km_h": trip.mean_speed_km_h,
        **{amount_name(name): trip.amount(name) for name in trip.rates},
        **{f"{amount_name(name)}_km": trip.per_km(name) for name in trip.rates},
    }


def _unit(species: str) -> str:
    return {"pn": "#", "co2": "g", "fuel": "g", "o2": "g"}.get(species, "mg")


def _per_km_label(species: str) -> str:
    return f"{label(species)}, {_unit(species)}/km"


def _shown_per_km(trip: Trip, species: str) -> float:
    return trip.per_km(species) * (1000 if _unit(species) == "mg" else 1)


def _table(trip: Trip) -> Table:
    parts = [trip, *trip.parts.values()]
    rows: list[list[str | float]] = [
        ["Duration, s", *(part.duration_s for part in parts)],
        ["Distance, km", *(part.distance_km for part in parts)],
        ["Mean speed, km/h", *(part.mean_speed_km_h for part in parts)],
    ]
    for name in trip.rates:
        rows.append(
            [f"{label(name)}, {_unit(name).removeprefix('m')}", *(part.amount(name) for part in parts)]
        )
    rows += [[_per_km_label(name), *(_shown_per_km(part, name) for part in parts)] for name in trip.rates]
    return Table("Results", ["", "whole trip", *trip.parts], rows)


def _plots(time_s: Floats, trip: Trip) -> Iterator[Html]:
    bounds = [Series("", time_s[[0, -1]], [km_h, km_h], "guide") for km_h in (60, 90)]
    yield plot("Speed", "time, s", "km/h", [Series("", time_s, trip.speed_km_h), *bounds])
    for name in _PLOTTED:
        if name in trip.rates:
            unit = f"{_unit(name).removeprefix('m')}/s"
            yield plot(label(name), "time, s", unit, [Series("", time_s, trip.rates[name])])


_DECISIONS = {"accept": "accepted", "reject": "rejected", "continue": "test another vehicle"}


class BagFile(Bag):
    hc_trace: NamedFile | None = None  # of a diesel's heated FID, in place of the bag's HC

    @model_validator(mode="after")
    def _has_hc(self) -> Self:
        if (self.sample.hc_ppm is None) == (self.hc_trace is None) or self.air.hc_ppm is None:
            raise ValueError("give hc_ppm for the air, and either hc_ppm for the sample or hc_trace")
        return self

    def complete(self) -> Bag:
        if not self.hc_trace:
            return self
        log = Log(self.hc_trace, Bench())
        hc_ppm = sums.mean(log.need("hc"), sums.durations_s(log.time_s))
        return self.model_copy(update={"sample": self.sample.model_copy(update={"hc_ppm": hc_ppm})})


class BagTest(Section):
    fuel: Literal["petrol", "diesel"]
    density_kg_l: float = Field(gt=0.5, lt=1.1)
    declared_co2_g_km: PositiveFloat | None = None
    earlier_co2_g_km: list[PositiveFloat] = Field([], max_length=2)
    bags: dict[str, BagFile] = Field(min_length=1)

    def summed(self, parts: Sequence[Bag]) -> dict[str, float]:
        distance_km = sum(part.distance_km for part in parts)
        masses_g = {gas: sum(part.masses_g[gas] for part in parts) for gas in bags.GAS_G_L}
        g_km = {gas: mass / distance_km for gas, mass in masses_g.items()}
        return {
            "distance_km": distance_km,
            **{f"{gas}_g": mass for gas, mass in masses_g.items()},
            **{f"{gas}_g_km": value for gas, value in g_km.items()},
            "fuel_l_100km": bags.consumption_l_100km(self.fuel, self.density_kg_l, g_km),
        }


def evaluate_bags(path: Path) -> Evaluation:
    test = validated(BagTest, read_toml(path), path)
    parts = {name: file.complete() for name, file in test.bags.items()}
    whole = test.summed(list(parts.values()))
    each = {
        name: {"volume_l": bag.standard_l, "dilution_factor": bag.dilution_factor, **test.summed([bag])}
        for name, bag in parts.items()
    }
    evaluation = Evaluation("", "")
    if test.declared_co2_g_km:
        evaluation = evaluate_declared(test.declared_co2_g_km, [*test.earlier_co2_g_km, whole["co2_g_km"]])
    evaluation.title, evaluation.subject = "Bag test by Directive 93/116/EC", str(path)
    evaluation.inputs = [file.hc_trace for file in test.bags.values() if file.hc_trace]
    evaluation.results |= whole | {"bags": each}
    evaluation.figures = {
        "CO2, g/km": whole["co2_g_km"],
        "Fuel, l/100 km": whole["fuel_l_100km"],
    } | evaluation.figures
    labels = {"distance_km": "Distance, km", "volume_l": "Volume, l", "dilution_factor": "Dilution factor"}
    for key, unit in (("g", "g"), ("g_km", "g/km")):
        labels |= {f"{gas}_{key}": f"{label(gas)}, {unit}" for gas in bags.GAS_G_L}
    labels["fuel_l_100km"] = "Fuel, l/100 km"
    rows = [
        [text, *(part[key] for part in each.values()), whole.get(key, "")] for key, text in labels.items()
    ]
    evaluation.tables.insert(0, Table("Results", ["", *each, "combined"], rows))
    dilution = [
        Criterion(f"{name}: dilution factor", bag.dilution_factor, low=1) for name, bag in parts.items()
    ]
    if not all(criterion.passed for criterion in dilution):
        evaluation.verdicts = ("valid", "invalid")
    evaluation.criteria[:0] = dilution
    return evaluation


def evaluate_declared(declared_g_km: float, measured_g_km: Sequence[float]) -> Evaluation:
    approved, steps = bags.approval(declared_g_km, measured_g_km)
    stands = steps[-1].passed
    evaluation = Evaluation("Declared CO2 by Directive 93/116/EC", f"{declared_g_km:g} g/km")
    evaluation.criteria = [*(step._replace(binding=False) for step in steps[:-1]), steps[-1]]
    otherwise = (
        f"the mean of three tests, {approved:.1f} g/km, is adopted" if approved else "another test is due"
    )
    evaluation.verdicts = ("the declared value stands", otherwise)
    evaluation.results = {"declared_co2_g_km": declared_g_km, "approved_co2_g_km": approved}
    evaluation.figures = {"Declared CO2, g/km": declared_g_km, "Approved CO2, g/km": approved or math.nan}
    numbers = range(1, len(measured_g_km) + 1)
    evaluation.tables = [
        Table("Tests", ["test", "CO2, g/km"], list(zip(numbers, measured_g_km, strict=True)))
    ]
    if stands and len(steps) < len(measured_g_km):
        evaluation.notes.append(f"Test {len(steps)} settled it; those after it do not count.")
    ends, highest = [0, len(measured_g_km) + 1], declared_g_km * (1 + bags.DECLARED_MARGIN_PCT / 100)
    series = [
        Series("measured", numbers, measured_g_km, "points"),
        Series("declared", ends, [declared_g_km] * 2),
        Series("declared + 4 %", ends, [highest] * 2, "guide"),
    ]
    evaluation.plots = [plot("CO2", "test", "g/km", series)]
    return evaluation


def evaluate_conformity(
    approved_g_km: float, measured_g_km: Sequence[float], deviation: float | None
) -> Evaluation:
    steps = bags.conformity_steps(approved_g_km, measured_g_km, deviation)
    last, name = steps[-1], f"statistic of {steps[-1].vehicles} vehicles"
    evaluation = Evaluation(
        "Conformity of production by Directive 93/116/EC", f"{approved_g_km:g} g/km approved"
    )
    evaluation.verdicts = (_DECISIONS["accept"], _DECISIONS[last.decision])
    evaluation.criteria = [
        Criterion(name, last.statistic, high=last.accept_at)
        if deviation is None
        else Criterion(name, last.statistic, low=last.accept_at, exclusive=True)
    ]
    evaluation.results = {
        "decision": last.decision,
        "co2_g_km": list(measured_g_km),
        "steps": [step._asdict() for step in steps],
    }
    evaluation.tables = [
        Table("Steps", ["vehicles", "statistic", "accept at", "reject at", "decision"], steps)
    ]
    if last.vehicles < len(measured_g_km):
        evaluation.notes.append(f"Vehicle {last.vehicles} settled it; those after it do not count.")
    limits = bags.thresholds(known=deviation is not None)[: len(steps) + 3]
    counts = bags.FEWEST + np.arange(len(limits))
    series = [
        Series("statistic", counts[: len(steps)], [step.statistic for step in steps], "points"),
        Series("accept", counts, [accept for accept, _ in limits]),
        Series("reject", counts, [reject for _, reject in limits]),
    ]
    evaluation.plots = [plot("Sequential test", "vehicles", "statistic", series)]
    return evaluation
