"""The chassis tests of Directive 93/116/EC, and the choice of a bag file's procedure."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import Bench, NamedTable, label
from streamsvc.lab.bench.chassis_file import PhasedTest
from streamsvc.lab.bench.chassis_phases import evaluate_phases
from streamsvc.lab.bench.chassis_trace import fid_evidence
from streamsvc.lab.bench.evaluation import Evaluation, Table
from streamsvc.lab.bench.log import Log
from streamsvc_drivers.driver import Options
from streamsvc_models.errors import ModelError
from streamsvc_models.regulations import bags, sums
from streamsvc_models.regulations.bags import Bag
from streamsvc_models.regulations.results import Criterion
from streamsvc_models.user_files import Section, read_toml, validated

_PROCEDURE_ADVICE = 'the bags are named as in the WLTP or FTP; for those, give procedure = "wltp" or "ftp"'
_FASTEST_KM_H = 120  # of the NEDC
_UNCHECKED = (
    "the driver's trace and the parts' distances: compare them with `testbench cycle nedc`",
    "soak, the cell's air, the dynamometer's setting and the analysers' checks: see the laboratory's records",
)
_DECISIONS = {"accept": "accepted", "reject": "rejected", "continue": "test another vehicle"}


class BagFile(Bag):
    hc_trace: NamedTable | None = None  # of a diesel's heated FID, in place of the bag's HC

    @model_validator(mode="after")
    def _has_hc(self) -> Self:
        if (self.sample.hc_ppm is None) == (self.hc_trace is None) or self.air.hc_ppm is None:
            raise ValueError("give hc_ppm for the air, and either hc_ppm for the sample or hc_trace")
        return self

    def complete(self, log: Log | None) -> Bag:
        if not log:
            return self
        hc_ppm = sums.mean(log.need("hc"), sums.durations_s(log.time_s))
        return self.model_copy(update={"sample": self.sample.model_copy(update={"hc_ppm": hc_ppm})})


class BagTest(Section):
    procedure: Literal["93/116"] = "93/116"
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


def evaluate_bags(
    path: Path, options: Options | None = None, fields: dict[str, Any] | None = None
) -> Evaluation:
    """`fields` stand in for those of the file."""
    fields = read_toml(path) if fields is None else fields
    procedure = str(fields.get("procedure", "93/116")).lower()
    if procedure in ("wltp", "ftp"):
        return evaluate_phases(validated(PhasedTest, fields | {"procedure": procedure}, path), path, options)
    if procedure != "93/116":
        raise StreamsvcError(f'{path}: procedure must be "wltp", "ftp" or "93/116", not "{procedure}"')
    tables = fields.get("bags")
    is_phased = isinstance(tables, dict) and not tables.keys().isdisjoint({"extra_high", "cold_transient"})
    try:
        test = validated(BagTest, fields, path)
    except ModelError as error:
        if is_phased:
            raise StreamsvcError(f"{path}: {_PROCEDURE_ADVICE}") from error
        raise
    evaluation = _evaluate_directive(test, path, options)
    evaluation.notes += [f"The Directive was applied, but {_PROCEDURE_ADVICE}."] * is_phased
    return evaluation


def _evaluate_directive(test: BagTest, path: Path, options: Options | None) -> Evaluation:
    logs = {
        name: Log(bag.hc_trace, Bench(), options=options) for name, bag in test.bags.items() if bag.hc_trace
    }
    parts = {name: file.complete(logs.get(name)) for name, file in test.bags.items()}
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
    validity = [
        Criterion(f"{name}: dilution factor", bag.dilution_factor, low=1) for name, bag in parts.items()
    ]
    for name, log in logs.items():
        evidence = fid_evidence(log.time_s, log.need("hc"))
        validity += [each._replace(name=f"{name}: {each.name}") for each in evidence]
        evaluation.notes += [f"{name}: {note}" for note in log.notes]
        if (span_s := np.ptp(log.time_s)) < 3600 * parts[name].distance_km / _FASTEST_KM_H:
            evaluation.notes.append(
                f"{name}: the FID's log has {span_s:g} s, too few for the bag's distance."
            )
    if not all(criterion.passed for criterion in validity):
        evaluation.verdicts = ("valid", "invalid")
        if test.declared_co2_g_km:
            evaluation.results["approved_co2_g_km"] = None
            evaluation.figures["Approved CO2, g/km"] = math.nan
    evaluation.criteria[:0] = validity
    evaluation.unchecked = [*_UNCHECKED, *(["that each FID log spans its bag's whole part"] if logs else [])]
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
    approved_g_km: float,
    measured_g_km: Sequence[float],
    deviation: float | None,
    run_in: float | Literal["fixed"] | None = None,
) -> Evaluation:
    """`run_in` is the first vehicle's CO2 once it is run in."""
    if run_in is not None:
        factor = bags.FIXED_RUN_IN if run_in == "fixed" else run_in / measured_g_km[0]
        if not 0.5 < factor < 2:
            raise StreamsvcError(
                f"--run-in takes the first vehicle's CO2 in g/km or the word 'fixed', not {run_in:.15g}"
            )
        measured_g_km = [value * factor for value in measured_g_km]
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
