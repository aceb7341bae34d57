"""A WLTP or FTP test: its phases, its result, and the verdict."""

import math
import statistics
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from streamsvc.lab.bench.bench import Bench, amount_name, label, read_bench
from streamsvc.lab.bench.chassis_file import COUNT_UNITS, LIMIT_KEYS, LIMITED, UNITS, PhasedTest
from streamsvc.lab.bench.chassis_trace import UNCONFIRMED, FidMean, evaluate_trace, read_trace
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log
from streamsvc.lab.tables import are_the_same
from streamsvc_drivers.driver import Options
from streamsvc_models.regulations import euro6
from streamsvc_models.regulations.chassis import checks
from streamsvc_models.regulations.chassis.masses import Measurement
from streamsvc_models.regulations.chassis.procedures import FTP, FUELS, WLTP
from streamsvc_models.regulations.chassis.readings import Readings
from streamsvc_models.regulations.chassis.schedules import MILE_KM
from streamsvc_models.regulations.chassis.trace import Trace
from streamsvc_models.regulations.results import Criterion, excess_pct, within

_DISTANCES_AGREE_PCT = 1  # our assumption
_UNCHECKED = {
    "wltp": (
        "the corrections of CO2 for speed and distance, and for the battery's charge, are not applied",
        "the correction of CO2 to 14 °C is not applied",
        "the regeneration (Ki) and deterioration factors are not applied, though the limits include them",
        "that class 3b is the car's cycle, without downscaling, and its gear shifts",
    ),
    "ftp": (
        "the regeneration and deterioration factors are not applied, though the limits include them",
        "NMOG, and the fuel economy of 40 CFR 600.113, are not computed",
        "dry readings are not corrected: give the concentrations wet",
    ),
}
_UNSEEN = (
    "preconditioning, soak, road load, the analysers' checks and the bags' age: see the laboratory's records"
)

_MOST_CO2_RATIO = 2.5  # our assumption, of one phase's g/km to the others'


def evaluate_phases(test: PhasedTest, path: Path, options: Options | None = None) -> Evaluation:
    evaluation = Evaluation(f"{test.rules.title} test, {FUELS[test.fuel].title}", str(path))
    log = trace = None
    if test.trace:
        log = Log(test.trace.log, read_bench(test.trace.bench), options=options, joins=test.trace.join)
        evaluation.joined += log.joined
        trace = read_trace(test.schedule, log, (test.trace.start_s, test.trace.hot_start_s))
        evaluation.inputs += filter(None, (test.trace.log, test.trace.bench))
    phases = {name: _complete(test, name, evaluation, log, trace, options) for name in test.schedule.phases}
    density = test.density_kg_l or FUELS[test.fuel].density or math.nan
    measured = Measurement(
        test.rules, test.fuel, density, phases, test.particulates, test.methane_response or 1
    )
    evaluation.criteria[:0] = checks.criteria(measured, test.schedule)
    evaluation.results = {"procedure": test.procedure, **_results(measured)}
    evaluation.figures = _figures(measured)
    evaluation.tables = [_table(measured)]
    evaluation.notes += _notes(measured)
    evaluation.unchecked = list(_unchecked(test, measured))
    if test.trace and log and trace:
        _add_trace(evaluation, evaluate_trace(trace, log, test.trace.most_rmsse_km_h), measured)
    _judge(evaluation, list(_against_limits(test, measured)))
    if any("†" in each.name for each in evaluation.criteria) and UNCONFIRMED not in evaluation.notes:
        evaluation.notes.append(UNCONFIRMED)
    return evaluation


def _complete(
    test: PhasedTest,
    name: str,
    evaluation: Evaluation,
    log: Log | None,
    trace: Trace | None,
    options: Options | None,
) -> Readings:
    """With the cell's air, and with the HC of a heated FID, whose evidence goes into the evaluation."""
    bag, phase = test.bags[name], test.schedule.phases[name]
    bag = bag.replaced(ambient=bag.ambient or test.ambient)
    if not bag.hc_trace:
        return bag
    begin_s = None
    if log and trace and are_the_same(bag.hc_trace, log.path):
        begin_s = phase.begin_s + next(run.start_s for run in trace.runs if name in run.distances_km)
    else:
        log = Log(bag.hc_trace, Bench(), options=options)
        evaluation.inputs.append(bag.hc_trace)
    fid = FidMean.of(log, bag.air.hc_ppm or 0, phase.duration_s, begin_s)
    evaluation.criteria += [each._replace(name=f"{name}: {each.name}") for each in fid.criteria]
    if begin_s is None:
        evaluation.notes += [f"{name}: {note}" for note in log.notes]
    if fid.missing_s > 0.05 and not math.isnan(fid.ppm):
        evaluation.notes.append(f"{name}: {fid.missing_s:.1f} s without HC count at the highest reading.")
    return bag.replaced(sample=bag.sample.replaced(hc_ppm=fid.ppm))


def _add_trace(evaluation: Evaluation, driven: Evaluation, measured: Measurement) -> None:
    evaluation.results["trace"] = driven.results
    evaluation.criteria += driven.criteria
    for name, km in driven.results["distances_km"].items():
        excess = excess_pct(measured.distances_km[name], km)
        evaluation.criteria.append(
            within(f"{name}: distance, against the log's", excess, "%", _DISTANCES_AGREE_PCT)
        )
    evaluation.tables += driven.tables
    evaluation.plots += driven.plots
    evaluation.notes += driven.notes
    evaluation.unchecked += driven.unchecked


def _judge(evaluation: Evaluation, limits: list[Criterion]) -> None:
    """A void test says nothing of the limits."""
    evaluation.results["valid"] = valid = evaluation.passed
    if valid and limits:
        exceeded = any(not each.passed and not math.isnan(each.value) for each in limits)
        evaluation.verdicts = ("within the limits", "above a limit" if exceeded else "incomplete")
    evaluation.criteria[:0] = [each._replace(binding=valid) for each in limits]


def _against_limits(test: PhasedTest, measured: Measurement) -> Iterator[Criterion]:
    """One in the file replaces Euro 6's. What was not measured is unknown, and does not pass."""
    limits = [(*LIMIT_KEYS[key], limit, "") for key, limit in test.limits.items()]
    if test.euro6:
        own = {species for species, *_ in limits}
        spark, direct = test.fuel != "diesel", test.euro6.direct_injection
        for species, per_km in euro6.limits_per_km(
            test.euro6.category, spark=spark, direct_injection=direct
        ).items():
            if species not in own:
                unit = _unit(species, "km")
                limits.append((species, unit, per_km / _size(unit), ", Euro 6"))
    for species, unit, limit, source in limits:
        parts = species.split("_")
        per_km = sum(measured.per_km.get(part, math.nan) for part in parts)
        name = "+".join(map(label, parts)) + source
        scale, written = _written(unit)
        yield Criterion(name, per_km / _size(unit) / scale, written, high=limit / scale)


def _unit(species: str, length: str) -> str:
    return {"pn": "1", "co2": "g"}.get(species, "mg") + f"_{length}"


def _size(unit: str) -> float:
    return (UNITS | COUNT_UNITS)[unit]


def _written(unit: str) -> tuple[float, str]:
    """By what a value is divided for a reader, and its unit then."""
    return 1e11 if unit in COUNT_UNITS else 1, unit.replace("1_", "×10¹¹_").replace("_", "/")


def _results(measured: Measurement) -> dict[str, Any]:
    def rates(per_km: Mapping[str, float], fuel: float) -> dict[str, float]:
        lengths_km = {"km": 1, "mi": MILE_KM} if measured.procedure is FTP else {"km": 1}
        return {
            f"{amount_name(species)}_{length}": value * km
            for length, km in lengths_km.items()
            for species, value in per_km.items()
        } | {f"fuel_{FUELS[measured.fuel].unit}_100km": fuel}

    bags = {
        name: {
            "distance_km": measured.distances_km[name],
            "volume_l": measured.volume_l(name),
            "dilution_factor": measured.dilution_factor(name),
            "humidity_factor": measured.humidity_factor(name),
            **{amount_name(species): amount for species, amount in amounts.items()},
            **rates(measured.phase_per_km(name), measured.fuel_per_100km(name)),
        }
        for name, amounts in measured.amounts.items()
    }
    whole = rates(measured.per_km, measured.fuel_per_100km())
    return {"distance_km": sum(measured.distances_km.values()), **whole, "bags": bags}


def _shown(measured: Measurement, name: str | None = None) -> dict[str, float]:
    """The test's or a phase's results, by their titles, and in the units that its regulation uses."""
    per_km, shown = measured.phase_per_km(name) if name else measured.per_km, {}
    for species in filter(per_km.__contains__, LIMITED):
        unit = _unit(species, "km" if measured.procedure is WLTP else "mi")
        scale, written = _written(unit)
        shown[f"{label(species)}, {written}"] = per_km[species] / _size(unit) / scale
    fuel_unit = FUELS[measured.fuel].unit.replace("3", "³")
    return shown | {f"Fuel, {fuel_unit}/100 km": measured.fuel_per_100km(name)}


def _figures(measured: Measurement) -> dict[str, float]:
    headline = ("CO2,", "NOx,", "PM,", "Fuel,")
    return {title: value for title, value in _shown(measured).items() if title.startswith(headline)}


def _table(measured: Measurement) -> Table:
    names, distances_km = list(measured.phases), measured.distances_km.values()
    rows: list[list[str | float | None]] = [
        ["Distance, km", *distances_km, sum(distances_km)],
        ["Volume, l", *map(measured.volume_l, names), ""],
        ["Dilution factor", *map(measured.dilution_factor, names), ""],
    ]
    if "nox" in measured.per_km:
        rows.append(["NOx humidity factor", *map(measured.humidity_factor, names), ""])
    phases = [_shown(measured, name) for name in names]
    rows += [
        [title, *(each.get(title, "") for each in phases), value] for title, value in _shown(measured).items()
    ]
    return Table("Results", ["", *names, "combined" if measured.procedure is WLTP else "weighted"], rows)


def _notes(measured: Measurement) -> Iterator[str]:
    for name, amounts in measured.amounts.items():
        if below := [label(species) for species, amount in amounts.items() if amount < 0]:
            yield f"{name}: below the background, and so negative: {', '.join(below)}."
        if amounts.get("pm") == 0:
            yield f"{name}: the filter gained no more than the background, so PM counts as 0."
    co2_g_km = {name: measured.phase_per_km(name)["co2"] for name in measured.phases}
    for name, own in co2_g_km.items():
        others = statistics.median(each for other, each in co2_g_km.items() if other != name)
        if not others / _MOST_CO2_RATIO <= own <= others * _MOST_CO2_RATIO:
            yield (
                f"Warning: {name} has {own:.0f} g/km of CO2, and the other phases about {others:.0f}. "
                "Unless it is a hybrid's, check its sample's CO2 and its volume."
            )
    if measured.particulates and measured.per_km["pm"] == 0:
        yield "The filter gained no more than the background, so PM counts as 0."


def _unchecked(test: PhasedTest, measured: Measurement) -> Iterator[str]:
    if not test.euro6 and not test.limits:
        yield f"the emission limits: give {'euro6 or ' * (test.rules is WLTP)}limits"
    if not test.trace:
        yield "the driver's trace: give trace.log"
    if not all(phase.ambient for phase in measured.phases.values()):
        yield "the cell's temperature and humidity: give ambient"
    if test.fuel == "diesel" and not all(bag.hc_trace for bag in test.bags.values()):
        yield "that a diesel's HC is the mean of a heated FID: give hc_trace"
    if "pm" in measured.per_km:
        yield "the filters' conditioning, temperature and buoyancy correction: see the laboratory's records"
    if test.particulates and test.rules is FTP:
        yield "that the one filter's flow was weighted as the phases are: give a filter for each phase"
    yield from _UNCHECKED[test.procedure]
    yield _UNSEEN
