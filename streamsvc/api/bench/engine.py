"""Tests of an engine by UN GTR No. 4, and the cycles."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypedDict, Unpack

import pyarrow as pa

from streamsvc.api.bench.inputs import (
    Decimal,
    FuelName,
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
from streamsvc.api.results import annotated
from streamsvc.errors import SettingsError
from streamsvc.lab.bench.chassis_trace import target_columns
from streamsvc.lab.bench.engine import checks
from streamsvc.lab.bench.engine.files import CycleFiles
from streamsvc.lab.bench.engine.following import cycle_columns, describe, evaluate_following
from streamsvc.lab.bench.engine.result import evaluate_engine
from streamsvc.lab.tables import arrow_table, table_source
from streamsvc_models.regulations.equations import Aspiration, Ignition

EngineCycle = Literal["whtc", "whsc"]
AnyCycle = Literal["whtc", "whsc", "nedc", "wltc", "ftp", "ftp4", "udds"]


class EngineKeywords(TypedDict, total=False):
    """The keys of an engine test's file."""

    bench: FilePath | Keys | None
    fuel: FuelName | Keys | None
    ignition: Ignition | None
    aspiration: Aspiration | None
    atmospheric_factor: Sequence[float] | None
    rated: Keys | None
    cycle: Keys | None
    omissions: bool
    cold: Keys | None
    hot: Keys | None
    cold_weight: float | None
    soak_min: float | None
    prescribed_soak_min: float | None
    preconditioning_min: float | None
    drift: Mapping[str, Keys] | None
    regeneration: Keys | None
    limits_g_kwh: Mapping[str, float] | None
    limit_decimals: Mapping[str, int] | None


def _files(
    name: str, full_load: Table | None, idle_rpm: float | None, motoring: Table | None, accessories_nm: float
) -> CycleFiles:
    return CycleFiles.of(
        checked("name", EngineCycle, name),
        None if full_load is None else table_source(full_load, "full_load"),
        checked("idle_rpm", Positive | None, idle_rpm),
        motoring=None if motoring is None else table_source(motoring, "motoring"),
        accessories_nm=checked("accessories_nm", Number, accessories_nm),
    )


@evaluation
def cycle(
    name: AnyCycle,
    *,
    full_load: Table | None = None,
    idle_rpm: float | None = None,
    motoring: Table | None = None,
    accessories_nm: float = 0,
    decimal: Decimal | None = None,
) -> pa.Table:
    """A car's driving cycle, or the WHTC or WHSC for an engine.

    Parameters
    ----------
    name
        The WLTC is that of class 3b, and ftp4 is the FTP with a fourth bag.
    full_load, idle_rpm
        For the WHTC and WHSC: a table or path with `engine_rpm` and `torque_nm`, and the idle speed.
    motoring
        The motoring curve, likewise. By default -40 % of full load.
    accessories_nm
        The torque of accessories to be fitted, less that of those to be removed.
    decimal
        If a file leaves it unclear.

    Returns
    -------
    pyarrow.Table
        `time_s` with `speed_km_h`, or with `engine_rpm` and `torque_nm`. An engine's characteristic speeds
        and reference work are in its notes.

    References
    ----------
    UN GTR No. 4 and No. 15; docs/reference/evaluations.md

    Examples
    --------
    >>> import streamsvc
    >>> wltc = streamsvc.testbench.cycle("wltc")
    >>> len(wltc), max(wltc["speed_km_h"].to_pylist())
    (1801, 131.3)
    """
    if checked("name", AnyCycle, name) in ("whtc", "whsc"):
        made = _files(name, full_load, idle_rpm, motoring, accessories_nm).read(reading(decimal))
        return annotated(arrow_table(cycle_columns(made)), [describe(made)])
    if accessories_nm or any(each is not None for each in (full_load, idle_rpm, motoring)):
        raise SettingsError(f"the {name.upper()} is a car's cycle, and takes no figures of an engine")
    return annotated(arrow_table(target_columns(name)), [])


@evaluation
def validate(
    name: EngineCycle,
    log: Table,
    *,
    full_load: Table,
    idle_rpm: float,
    motoring: Table | None = None,
    accessories_nm: float = 0,
    start_s: float | None = None,
    omissions: bool = True,
    **keywords: Unpack[LogKeywords],
) -> Evaluation:
    """Whether an engine followed its cycle: the work, and the regressions of speed, torque and power.

    Parameters
    ----------
    name, full_load, idle_rpm, motoring, accessories_nm
        As for `cycle`.
    log
        A table or a path, with time, `engine_rpm` and `torque_nm`.
    start_s
        The log's time at second 0 of the cycle. By default the best fit.
    omissions
        Whether the regressions omit the points that the GTR allows them to.
    **keywords
        As for `masses`.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 4; docs/reference/engine-tests.md

    Examples
    --------
    >>> import streamsvc
    >>> files = streamsvc.testbench.example("engine", "cell")
    >>> engine = {"full_load": "cell/full_load.csv", "idle_rpm": 600}
    >>> streamsvc.testbench.validate("whtc", "cell/log.csv", **engine).passed
    True
    """
    files = _files(name, full_load, idle_rpm, motoring, accessories_nm)
    read, inputs = read_log(log, keywords)
    reference = files.read(reading(keywords.get("decimal")))
    start_s, omit = checked("start_s", Number | None, start_s), checked("omissions", bool, omissions)
    return result_of(evaluate_following(reference, read, start_s, omit=omit), *inputs, *files.paths)


@evaluation
def engine(
    test: FilePath | Keys | None = None, *, decimal: Decimal | None = None, **keys: Unpack[EngineKeywords]
) -> Evaluation:
    """An engine test in g/kWh: its runs weighted, its validity, and the verdict on its limits.

    Parameters
    ----------
    test
        The TOML file that describes it, or a dict of its keys. Where the file has a path, a dict may have a
        table, as in `{"hot": {"log": frame}}`, or a dict for the `bench`.
    decimal
        If a file leaves it unclear.
    **keys
        The same keys. Each replaces the whole of the test's own, and None removes it.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 4; docs/reference/engine-tests.md

    Examples
    --------
    >>> import streamsvc
    >>> files = streamsvc.testbench.example("engine", "cell")
    >>> result = streamsvc.testbench.engine(bench="cell/bench.toml", hot={"log": "cell/log.csv"})
    >>> round(result.to_dict()["co2_g_kwh"])
    715
    """
    path, fields = described(test, keys)
    return result_of(evaluate_engine(path, reading(decimal), fields), path)


@evaluation
def carbon_flow(log: Table, **keywords: Unpack[LogKeywords]) -> Evaluation:
    """The carbon in the exhaust, and in a tunnel if there is one, against that in the fuel.

    Parameters
    ----------
    log
        A table or a path, with the fuel flow, CO2 and the exhaust flow at a steady operating point.
    **keywords
        As for `masses`. The fuel must be stated.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 4, 9.4.6.4; docs/reference/engine-tests.md

    Examples
    --------
    >>> import streamsvc
    >>> files = streamsvc.testbench.example("engine", "cell")
    >>> streamsvc.testbench.carbon_flow("cell/log.csv", bench="cell/bench.toml").passed
    True
    """
    read, inputs = read_log(log, keywords)
    return result_of(checks.evaluate_carbon_flow(read), *inputs)


@evaluation
def regeneration(
    *, without_g_kwh: Iterable[float], during_g_kwh: Iterable[float], between: float | None = None
) -> Evaluation:
    """The factors that allow for an after-treatment's periodic regeneration.

    Parameters
    ----------
    without_g_kwh
        The results of tests without regeneration.
    during_g_kwh
        Those of the tests that one regeneration takes.
    between
        The number of tests between regenerations, if more than were measured.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 4, 6.6.2; docs/reference/engine-tests.md

    Examples
    --------
    >>> import streamsvc
    >>> result = streamsvc.testbench.regeneration(without_g_kwh=[0.19, 0.21], during_g_kwh=[1.2], between=9)
    >>> round(result.to_dict()["upward_factor"], 3)
    1.5
    """
    without = checked("without_g_kwh", Positives, without_g_kwh)
    during = checked("during_g_kwh", Positives, during_g_kwh)
    return result_of(
        checks.evaluate_regeneration(without, during, checked("between", Positive | None, between))
    )


@evaluation
def equivalence(*, reference: Iterable[float], candidate: Iterable[float]) -> Evaluation:
    """Whether two measuring systems are equivalent, by the F and t tests.

    Parameters
    ----------
    reference, candidate
        At least seven results of each system, in one unit.

    Returns
    -------
    Evaluation

    References
    ----------
    UN GTR No. 4, Annex 4; docs/reference/engine-tests.md

    Examples
    --------
    >>> import streamsvc
    >>> ours, theirs = [5.1, 5, 5.2, 4.9, 5, 5.1, 5], [5, 5.1, 5.2, 5, 4.9, 5.1, 5.1]
    >>> streamsvc.testbench.equivalence(reference=ours, candidate=theirs).verdict
    'equivalent'
    """
    systems = checked("reference", list[Number], reference), checked("candidate", list[Number], candidate)
    return result_of(checks.evaluate_equivalence(*systems))
