"""Tests on a chassis dynamometer."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypedDict, Unpack

from streamsvc.api.bench.inputs import (
    Decimal,
    Keys,
    LogKeywords,
    Number,
    Positive,
    Positives,
    Table,
    checked,
    described,
    evaluation,
    read_log,
    reading,
)
from streamsvc.api.bench.result import Evaluation, result_of
from streamsvc.api.keywords import FilePath
from streamsvc.lab.bench.chassis import evaluate_bags, evaluate_conformity, evaluate_declared
from streamsvc.lab.bench.chassis_trace import evaluate_driving
from streamsvc_models.regulations.chassis.procedures import FuelName

ChassisCycle = Literal["wltc", "ftp", "ftp4", "udds"]


class BagKeywords(TypedDict, total=False):
    """The keys of a chassis test's file."""

    procedure: Literal["wltp", "ftp", "93/116"]
    fuel: FuelName
    density_kg_l: float | None
    bags: Mapping[str, Keys]
    methane_response: float | None
    ambient: Keys | None
    particulates: Keys | None
    trace: Keys | None
    euro6: Keys | None
    limits: Mapping[str, float] | None
    declared_co2_g_km: float | None
    earlier_co2_g_km: Sequence[float] | None


@evaluation
def bags(
    test: FilePath | Keys | None = None, *, decimal: Decimal | None = None, **keys: Unpack[BagKeywords]
) -> Evaluation:
    """A car's bags, filters and particle counts, by the WLTP, the US FTP or Directive 93/116/EC.

    Parameters
    ----------
    test
        The TOML file that describes it, or a dict of its keys. Where the file has a path, a dict may have a
        table, as in `{"trace": {"log": frame}}`, or a dict for the trace's `bench`.
    decimal
        If a file leaves it unclear.
    **keys
        The same keys. Each replaces the whole of the test's own, and None removes it.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 15, 40 CFR 86 and Directive 93/116/EC; docs/reference/chassis.md

    Examples
    --------
    >>> import streamsvc
    >>> files = streamsvc.testbench.example("chassis", "lab")
    >>> streamsvc.testbench.bags("lab/wltp.toml", limits={"co2_g_km": 95}).verdict
    'above a limit'
    """
    path, fields = described(test, keys)
    return result_of(evaluate_bags(path, reading(decimal), fields), path)


@evaluation
def trace(
    name: ChassisCycle,
    log: Table,
    *,
    start_s: float | None = None,
    hot_start_s: float | None = None,
    most_rmsse_km_h: float | None = None,
    **keywords: Unpack[LogKeywords],
) -> Evaluation:
    """Whether a driver followed the cycle: the excursions, and for the WLTC the drive indices.

    Parameters
    ----------
    name
        As for `cycle`.
    log
        A table or a path, with time and speed at 10 Hz, and perhaps the pedal as `demand_pct`.
    start_s, hot_start_s
        The log's time at second 0 of the cycle, and of the FTP's hot run. By default the best fit.
    most_rmsse_km_h
        The WLTC's limit. By default 1.3.
    **keywords
        As for `masses`.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 15 and 40 CFR 86; docs/reference/chassis.md

    Examples
    --------
    >>> import streamsvc
    >>> flawless = streamsvc.testbench.cycle("udds")
    >>> streamsvc.testbench.trace("udds", flawless).verdict
    'valid'
    """
    name = checked("name", ChassisCycle, name)
    starts_s = checked("start_s", Number | None, start_s), checked("hot_start_s", Number | None, hot_start_s)
    most_km_h = checked("most_rmsse_km_h", Positive | None, most_rmsse_km_h)
    read, inputs = read_log(log, keywords)
    return result_of(evaluate_driving(name, read, *starts_s, most_km_h), *inputs)


@evaluation
def declared(measured_g_km: Iterable[float], *, declared_g_km: float) -> Evaluation:
    """Whether a declared CO2 value stands.

    Parameters
    ----------
    measured_g_km
        The CO2 of one to three tests, in order.
    declared_g_km
        The manufacturer's.

    Returns
    -------
    Evaluation

    References
    ----------
    Directive 93/116/EC, 6.5; docs/reference/evaluations.md

    Examples
    --------
    >>> import streamsvc
    >>> streamsvc.testbench.declared([157], declared_g_km=150).verdict
    'another test is due'
    """
    measured = checked("measured_g_km", Positives, measured_g_km)
    return result_of(evaluate_declared(checked("declared_g_km", Positive, declared_g_km), measured))


@evaluation
def conformity(
    measured_g_km: Iterable[float],
    *,
    approved_g_km: float,
    deviation: float | None = None,
    run_in: float | Literal["fixed"] | None = None,
) -> Evaluation:
    """The sequential test of the conformity of production.

    Parameters
    ----------
    measured_g_km
        The CO2 of 3 to 32 vehicles, in order.
    approved_g_km
        That of the type approval.
    deviation
        Production's standard deviation of ln CO2, if it is known.
    run_in
        The first vehicle's CO2 in g/km once it is run in, or "fixed" for the factor 0.92.

    Returns
    -------
    Evaluation

    References
    ----------
    Directive 93/116/EC, 9; docs/reference/evaluations.md

    Examples
    --------
    >>> import streamsvc
    >>> streamsvc.testbench.conformity([146, 148, 147], approved_g_km=150).verdict
    'accepted'
    """
    found = evaluate_conformity(
        checked("approved_g_km", Positive, approved_g_km),
        checked("measured_g_km", Positives, measured_g_km),
        checked("deviation", Positive | None, deviation),
        "fixed" if run_in == "fixed" else checked("run_in", Positive | None, run_in),
    )
    return result_of(found)
