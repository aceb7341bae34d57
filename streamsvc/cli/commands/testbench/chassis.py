"""Tests on a chassis dynamometer."""

from enum import StrEnum
from typing import Annotated, Literal

from typer import Argument, Option, Typer

from streamsvc.cli.commands.testbench.options import (
    Decimal,
    LogFile,
    LogOptions,
    Outputs,
    TestFile,
    number,
    positive,
)
from streamsvc.cli.options import with_groups
from streamsvc_drivers.driver import Options

app = Typer()

Measured = Annotated[
    list[float], Argument(metavar="G_KM...", parser=positive, help="Measured CO2, in order.")
]


class ChassisCycle(StrEnum):
    wltc = "wltc"
    ftp = "ftp"
    ftp4 = "ftp4"
    udds = "udds"


@app.command()
@with_groups
def inertia(
    reference_mass_kg: Annotated[float, Argument(metavar="REFERENCE_MASS_KG", parser=positive)],
) -> None:
    """Look up the dynamometer's setting (93/116/EC)."""
    from streamsvc_models.regulations.bags import inertia_class

    found = inertia_class(reference_mass_kg)
    print(f"Equivalent inertia {found.inertia_kg} kg, absorbed power {found.absorbed_kw} kW")


@app.command()
@with_groups
def bags(test: TestFile, outputs: Outputs, decimal: Decimal = None) -> None:
    """Evaluate a car's bags and filters (WLTP, FTP, 93/116/EC)."""
    from streamsvc.lab.bench.chassis import evaluate_bags

    outputs.deliver(evaluate_bags(test, Options(decimal=decimal)), test)


@app.command()
@with_groups
def trace(
    name: ChassisCycle,
    log: LogFile,
    reading: LogOptions,
    outputs: Outputs,
    start_s: Annotated[
        float | None,
        Option(metavar="S", parser=number, help="The log's time at second 0; by default the best fit."),
    ] = None,
    hot_start_s: Annotated[
        float | None, Option(metavar="S", parser=number, help="The same for the FTP's hot run.")
    ] = None,
    most_rmsse_km_h: Annotated[
        float | None, Option(metavar="KM_H", parser=positive, help="The WLTC's limit; by default 1.3.")
    ] = None,
) -> None:
    """Check that a driver followed the cycle (WLTP, FTP)."""
    from streamsvc.lab.bench.chassis_trace import evaluate_driving

    evaluation = evaluate_driving(name.value, reading.read(log), start_s, hot_start_s, most_rmsse_km_h)
    outputs.deliver(evaluation, log, reading.bench)


@app.command()
@with_groups
def declared(
    measured: Measured,
    value: Annotated[float, Option(metavar="G_KM", parser=positive, help="The declared CO2.")],
    outputs: Outputs,
) -> None:
    """Apply the rule for a declared CO2 value (93/116/EC)."""
    from streamsvc.lab.bench.chassis import evaluate_declared

    outputs.deliver(evaluate_declared(value, measured))


@app.command()
@with_groups
def conformity(
    measured: Measured,
    approved: Annotated[float, Option(metavar="G_KM", parser=positive, help="The type-approval CO2.")],
    outputs: Outputs,
    deviation: Annotated[
        float | None, Option(metavar="S", parser=positive, help="Production's standard deviation of ln CO2.")
    ] = None,
    run_in: Annotated[
        str | None,
        Option(metavar="G_KM|fixed", help="The first vehicle's CO2 once run in, or the factor 0.92."),
    ] = None,
) -> None:
    """Test the conformity of production (93/116/EC)."""
    from streamsvc.lab.bench.chassis import evaluate_conformity

    stated: float | Literal["fixed"] | None = (
        None if run_in is None else "fixed" if run_in == "fixed" else positive(run_in)
    )
    outputs.deliver(evaluate_conformity(approved, measured, deviation, stated))
