"""Tests of an engine, and the cycles."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from streamsvc.cli import console
from streamsvc.cli.commands.testbench.options import (
    Decimal,
    LogFile,
    LogOptions,
    Outputs,
    TableOutput,
    TestFile,
    listed,
    number,
    positive,
    write_table,
)
from streamsvc.cli.options import option, with_groups
from streamsvc_drivers.driver import Options

if TYPE_CHECKING:
    from streamsvc.lab.bench.engine.files import CycleFiles

app = Typer()


@dataclass
class EngineOptions:
    full_load: Annotated[Path | None, option("--full-load", "FILE", "engine_rpm and torque_nm.")] = None
    idle_rpm: Annotated[float | None, Option(metavar="N", parser=positive, help="Idle speed.")] = None
    motoring: Annotated[
        Path | None, option("--motoring", "FILE", "The motoring curve; by default -40 % of full load.")
    ] = None
    accessories_nm: Annotated[
        float,
        Option(
            metavar="NM", parser=number, help="Torque of accessories to be fitted, less those to be removed."
        ),
    ] = 0.0

    def files(self, cycle: str) -> "CycleFiles":
        from streamsvc.lab.bench.engine.files import CycleFiles

        return CycleFiles.of(cycle, **vars(self))


class EngineCycle(StrEnum):
    whtc = "whtc"
    whsc = "whsc"


class AnyCycle(StrEnum):
    whtc = "whtc"
    whsc = "whsc"
    nedc = "nedc"
    wltc = "wltc"
    ftp = "ftp"
    ftp4 = "ftp4"
    udds = "udds"


@app.command()
@with_groups
def cycle(name: AnyCycle, output: TableOutput, engine: EngineOptions, decimal: Decimal = None) -> None:
    """Write the WHTC or WHSC for an engine, or a car's cycle."""
    from streamsvc.lab.bench.chassis_trace import target_columns
    from streamsvc.lab.bench.engine.following import cycle_columns, describe

    if name not in (AnyCycle.whtc, AnyCycle.whsc):
        write_table(output, target_columns(name.value))
        return
    files = engine.files(name.value)
    made = files.read(Options(decimal=decimal))
    write_table(output, cycle_columns(made), *files.paths)
    console.say(describe(made))


@app.command()
@with_groups
def validate(
    name: EngineCycle,
    log: LogFile,
    engine: EngineOptions,
    reading: LogOptions,
    outputs: Outputs,
    start_s: Annotated[
        float | None,
        Option(metavar="S", parser=number, help="The log's time at second 0; by default the best fit."),
    ] = None,
    omissions: Annotated[bool, Option(help="Omit the points that the GTR allows.")] = True,
) -> None:
    """Check that an engine followed its cycle (GTR 4)."""
    from streamsvc.lab.bench.engine.following import evaluate_following

    files = engine.files(name.value)
    reference = files.read(Options(decimal=reading.decimal))
    evaluation = evaluate_following(reference, reading.read(log), start_s, omit=omissions)
    outputs.deliver(evaluation, log, reading.bench, *files.paths)


@app.command()
@with_groups
def engine(test: TestFile, outputs: Outputs, decimal: Decimal = None) -> None:
    """Evaluate an engine test in g/kWh (GTR 4)."""
    from streamsvc.lab.bench.engine.result import evaluate_engine

    outputs.deliver(evaluate_engine(test, Options(decimal=decimal)), test)


@app.command()
@with_groups
def regeneration(
    without: Annotated[str, Option(metavar="G_KWH,...", help="Results without regeneration.")],
    during: Annotated[
        str, Option(metavar="G_KWH,...", help="Results of the tests that one regeneration takes.")
    ],
    outputs: Outputs,
    between: Annotated[
        float | None,
        Option(metavar="N", parser=positive, help="Tests between regenerations, if more than given."),
    ] = None,
) -> None:
    """Work out regeneration factors (GTR 4)."""
    from streamsvc.lab.bench.engine.checks import evaluate_regeneration

    outputs.deliver(evaluate_regeneration(listed(without, positive), listed(during, positive), between))


@app.command()
@with_groups
def carbon_flow(log: LogFile, reading: LogOptions, outputs: Outputs) -> None:
    """Compare the carbon in fuel and exhaust (GTR 4)."""
    from streamsvc.lab.bench.engine.checks import evaluate_carbon_flow

    outputs.deliver(evaluate_carbon_flow(reading.read(log)), log, reading.bench)


@app.command()
@with_groups
def equivalence(
    reference: Annotated[str, Option(metavar="X,...", help="Results of the reference system.")],
    candidate: Annotated[str, Option(metavar="X,...", help="Results of the candidate system.")],
    outputs: Outputs,
) -> None:
    """Test two measuring systems for equivalence (GTR 4)."""
    from streamsvc.lab.bench.engine.checks import evaluate_equivalence

    outputs.deliver(evaluate_equivalence(listed(reference, number), listed(candidate, number)))
