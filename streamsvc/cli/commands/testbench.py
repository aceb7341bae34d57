"""`streamsvc testbench`."""

import signal
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Exit, Option, Typer

from streamsvc.cli import console
from streamsvc.cli.options import option, output_option, with_groups
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT, refuse_overwriting
from streamsvc_drivers.driver import Driver, Options

if TYPE_CHECKING:
    from streamsvc.lab.bench.engine import CycleFiles
    from streamsvc.lab.bench.evaluation import Evaluation
    from streamsvc.lab.bench.log import Log

app = Typer()
NOT_PASSED = 3  # the exit code; 1 is an error and 2 a wrong command line

BenchFile = Annotated[Path, Argument(metavar="BENCH.toml", help="Describes the bench.")]
LogFile = Annotated[
    Path, Argument(metavar="LOG", help="A recording, an RDE exchange file or a table with units.")
]
TestFile = Annotated[Path, Argument(metavar="TEST.toml", help="Describes the test.")]
TableOutput = Annotated[Path, output_option()]
Decimal = Annotated[str | None, option("--decimal", "MARK", "point or comma, if a table is unclear.")]


def number(text: str) -> float:
    with suppress(ValueError):
        if abs(value := float(text)) <= 1e18:
            return value
    raise BadParameter(f"'{text}' is not a number")


def positive(text: str) -> float:
    if (value := number(text)) < 1e-12:
        raise BadParameter(f"'{text}' is not positive")
    return value


def listed(text: str, parse: Callable[[str], float]) -> list[float]:
    return [parse(word) for word in text.replace(",", " ").split() or [text]]


@dataclass
class Outputs:
    output: Annotated[Path | None, output_option("The result as JSON.")] = None
    report: Annotated[
        Path | None, option("--report", "FILE", "The HTML report; by default beside the JSON.")
    ] = None

    def deliver(self, evaluation: "Evaluation", *inputs: Path | None) -> None:

        report = self.report
        if self.output and self.output.suffix.lower() == ".html":
            raise StreamsvcError(f"--output is the JSON; for {self.output}, use --report")
        if not report and self.output and self.output.suffix:
            report = self.output.with_suffix(".html")
        refuse_overwriting([self.output, report], [*inputs, *evaluation.inputs])
        if self.output:
            evaluation.write_json(self.output)
        if report:
            evaluation.write_report(report)
        stream = sys.stderr if STANDARD_OUTPUT in (self.output, report) else sys.stdout
        print(console.printable(evaluation.text()), file=stream)
        if not evaluation.passed:
            raise Exit(NOT_PASSED)


@dataclass
class LogOptions:
    bench: Annotated[Path | None, option("--bench", "FILE", "Fuel, columns, units, bases and delays.")] = None
    fuel: Annotated[
        str | None, option("--fuel", "NAME", "petrol, diesel, ethanol, cng, lpg, propane or butane.")
    ] = None
    decimal: Decimal = None
    sheet: Annotated[str | None, option("--sheet", "NAME", "The log's sheet in a workbook.")] = None

    def read(self, path: Path) -> "Log":
        from streamsvc.lab.bench.bench import read_bench
        from streamsvc.lab.bench.log import Log
        from streamsvc_models.regulations.equations import Fuel
        from streamsvc_models.vehicle.fuels import REFERENCE_FUELS

        if self.fuel is not None and self.fuel.lower() not in REFERENCE_FUELS:
            raise StreamsvcError(f"--fuel must be one of {', '.join(REFERENCE_FUELS)}, not '{self.fuel}'")
        bench = read_bench(self.bench, Fuel.model_validate(self.fuel.lower()) if self.fuel else None)
        return Log(path, bench, options=Options(decimal=self.decimal, sheet=self.sheet))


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
        from streamsvc.lab.bench.engine import CycleFiles

        if self.full_load is None or self.idle_rpm is None:
            raise StreamsvcError(f"the {cycle.upper()} needs --full-load and --idle-rpm")
        return CycleFiles.model_validate({"name": cycle, **vars(self)})


Measured = Annotated[
    list[float], Argument(metavar="G_KM...", parser=positive, help="Measured CO2, in order.")
]


class Example(StrEnum):
    chassis = "chassis"
    engine = "engine"
    pems = "pems"


class EngineCycle(StrEnum):
    whtc = "whtc"
    whsc = "whsc"


class AnyCycle(StrEnum):
    whtc = "whtc"
    whsc = "whsc"
    nedc = "nedc"


def _write_table(path: Path, columns: Mapping[str, Any], *inputs: Path | None) -> None:
    import numpy as np
    import pyarrow as pa

    from streamsvc.results.tables import table_writer
    from streamsvc_drivers.frame import from_numpy

    refuse_overwriting([path], inputs)
    arrays = [from_numpy(values, np.isnan(values)) for values in columns.values()]
    with table_writer(path) as write:
        write(pa.Table.from_arrays(arrays, list(columns)))


def _say_news(driver: Driver, said: list[str]) -> list[str]:
    lines = [*driver.notes, *(f"{name}: {state}" for name, state in driver.health.items())]
    for line in lines:
        if line not in said:
            console.say(line)
    return lines


def _end_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def _command(function: Callable[..., None]) -> Callable[..., None]:
    return app.command()(with_groups(function))


@_command
def example(kind: Example, folder: Path) -> None:
    """Write an example bench and invented logs."""
    from streamsvc.lab.bench.examples import write_example

    print(console.printable("\n".join(map(str, write_example(kind, folder)))))


@_command
def simulate(
    bench: BenchFile,
    log: LogFile,
    repeat: Annotated[bool, Option("--repeat", help="Start again at the end.")] = False,
) -> None:
    """Replay a log as the bench's instruments."""
    from streamsvc.lab.bench.bench import Bench, read_bench
    from streamsvc.lab.bench.live import Replay
    from streamsvc.lab.bench.log import Log

    described = read_bench(bench)
    replay = Replay(described, Log(log, Bench(fuel=described.fuel)), repeat=repeat)
    _end_on_sigterm()
    with suppress(KeyboardInterrupt), replay.served():
        for note in replay.notes:
            console.say(note)
        addresses = ", ".join(device.address.label for device in described.devices().values())
        console.say(f"Listening at {addresses}. The {replay.duration_s:,.0f} s begin with the first request.")
        while not replay.finished:
            time.sleep(0.1)


@_command
def record(
    bench: BenchFile,
    output: Annotated[Path | None, output_option("A new file.", "FILE.csv")] = None,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", parser=positive, help="Or until Ctrl-C.")
    ] = None,
) -> None:
    """Record a bench's channels and mass rates."""
    from streamsvc.lab.bench.live import BenchDriver

    driver = BenchDriver(str(bench), Options())
    if output.suffix.lower() != ".csv" if output else not driver.bench.recordings:
        raise StreamsvcError(f"a recording needs --output FILE.csv, or else 'recordings' in {bench}")
    driver.recording_path, driver.duration_s = output, duration or driver.duration_s
    said: list[str] = []
    _end_on_sigterm()
    with (
        suppress(KeyboardInterrupt),
        console.progress(driver) as progress,
        closing(driver.frames()) as frames,
    ):
        for frame in frames:
            progress(len(frame))
            said = _say_news(driver, said)
    _say_news(driver, said)
    if silent := [name for name in driver.measured if driver.missing[name] == driver.rows]:
        states = "; ".join(f"{name}: {state}" for name, state in driver.health.items())
        raise StreamsvcError(f"no reading came for {', '.join(silent)} ({states})")


@_command
def masses(log: LogFile, output: TableOutput, reading: LogOptions) -> None:
    """Turn a log's concentrations into g/s, for calibrate."""
    from streamsvc.lab.bench.bench import column_name, rate_name

    read = reading.read(log)
    rates = {rate_name(name): values for name, values in read.rates().items()}
    channels = {column_name(name, dry=name in read.dry): values for name, values in read.channels.items()}
    _write_table(output, {"time_s": read.time_s, **channels, **rates}, log, reading.bench)
    for note in read.notes:
        console.say(note)


@_command
def trip(
    log: LogFile,
    reading: LogOptions,
    outputs: Outputs,
    rde: Annotated[bool, Option("--rde", help="Fail a trip that misses an RDE requirement.")] = False,
) -> None:
    """Evaluate a trip and its urban, rural and motorway parts."""
    from streamsvc.lab.bench.vehicle import evaluate_trip

    outputs.deliver(evaluate_trip(reading.read(log), rde=rde), log, reading.bench)


@_command
def cycle(name: AnyCycle, output: TableOutput, engine: EngineOptions, decimal: Decimal = None) -> None:
    """Write the WHTC or WHSC for an engine, or the NEDC."""
    from streamsvc.lab.bench.engine import describe
    from streamsvc_models.regulations.cycles import nedc

    if name == AnyCycle.nedc:
        time_s, speed_km_h = nedc()
        _write_table(output, {"time_s": time_s, "speed_km_h": speed_km_h.round(4)})
        return
    files = engine.files(name.value)
    made = files.read(Options(decimal=decimal))
    columns = {"time_s": made.time_s, "engine_rpm": made.rpm.round(4), "torque_nm": made.torque_nm.round(4)}
    _write_table(output, columns, *files.paths)
    console.say(describe(made))


@_command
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
    from streamsvc.lab.bench.engine import evaluate_following

    files = engine.files(name.value)
    reference = files.read(Options(decimal=reading.decimal))
    evaluation = evaluate_following(reference, reading.read(log), start_s, omit=omissions)
    outputs.deliver(evaluation, log, reading.bench, *files.paths)


@_command
def engine(test: TestFile, outputs: Outputs, decimal: Decimal = None) -> None:
    """Evaluate an engine test in g/kWh (GTR 4)."""
    from streamsvc.lab.bench.engine import evaluate_engine

    outputs.deliver(evaluate_engine(test, Options(decimal=decimal)), test)


@_command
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
    from streamsvc.lab.bench.engine import evaluate_regeneration

    outputs.deliver(evaluate_regeneration(listed(without, positive), listed(during, positive), between))


@_command
def carbon_flow(log: LogFile, reading: LogOptions, outputs: Outputs) -> None:
    """Compare the carbon in fuel and exhaust (GTR 4)."""
    from streamsvc.lab.bench.engine import evaluate_carbon_flow

    outputs.deliver(evaluate_carbon_flow(reading.read(log)), log, reading.bench)


@_command
def equivalence(
    reference: Annotated[str, Option(metavar="X,...", help="Results of the reference system.")],
    candidate: Annotated[str, Option(metavar="X,...", help="Results of the candidate system.")],
    outputs: Outputs,
) -> None:
    """Test two measuring systems for equivalence (GTR 4)."""
    from streamsvc.lab.bench.engine import evaluate_equivalence

    outputs.deliver(evaluate_equivalence(listed(reference, number), listed(candidate, number)))


@_command
def inertia(
    reference_mass_kg: Annotated[float, Argument(metavar="REFERENCE_MASS_KG", parser=positive)],
) -> None:
    """Look up the dynamometer's setting (93/116/EC)."""
    from streamsvc_models.regulations.bags import inertia_class

    found = inertia_class(reference_mass_kg)
    print(f"Equivalent inertia {found.inertia_kg} kg, absorbed power {found.absorbed_kw} kW")


@_command
def bags(test: TestFile, outputs: Outputs) -> None:
    """Evaluate bags: CO2 and fuel consumption (93/116/EC)."""
    from streamsvc.lab.bench.vehicle import evaluate_bags

    outputs.deliver(evaluate_bags(test), test)


@_command
def declared(
    measured: Measured,
    value: Annotated[float, Option(metavar="G_KM", parser=positive, help="The declared CO2.")],
    outputs: Outputs,
) -> None:
    """Apply the rule for a declared CO2 value (93/116/EC)."""
    from streamsvc.lab.bench.vehicle import evaluate_declared

    outputs.deliver(evaluate_declared(value, measured))


@_command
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
    from streamsvc.lab.bench.vehicle import evaluate_conformity
    from streamsvc_models.regulations.bags import FIXED_RUN_IN

    factor = 1.0 if run_in is None else FIXED_RUN_IN if run_in == "fixed" else positive(run_in) / measured[0]
    if not 0.5 < factor < 2:
        raise StreamsvcError(
            f"--run-in takes the first vehicle's CO2 in g/km or the word 'fixed', not {run_in}"
        )
    outputs.deliver(evaluate_conformity(approved, [value * factor for value in measured], deviation))
