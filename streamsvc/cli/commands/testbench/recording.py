"""Making logs: examples, simulated instruments, recordings and mass rates."""

import signal
import time
from contextlib import closing, suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from streamsvc.cli import console
from streamsvc.cli.commands.testbench.options import (
    LogFile,
    LogOptions,
    TableOutput,
    positive,
    write_table,
)
from streamsvc.cli.options import output_option, with_groups
from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Driver, Options

if TYPE_CHECKING:
    pass

app = Typer()

BenchFile = Annotated[Path, Argument(metavar="BENCH.toml", help="Describes the bench.")]


class Example(StrEnum):
    chassis = "chassis"
    engine = "engine"
    pems = "pems"


def _say_news(driver: Driver, said: list[str]) -> list[str]:
    lines = [*driver.notes, *(f"{name}: {state}" for name, state in driver.health.items())]
    for line in lines:
        if line not in said:
            console.say(line)
    return lines


def _end_on_sigterm() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@app.command()
@with_groups
def example(kind: Example, folder: Path) -> None:
    """Write an example bench and invented logs."""
    from streamsvc.lab.bench.examples import write_example

    print(console.printable("\n".join(map(str, write_example(kind, folder)))))


@app.command()
@with_groups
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
    read = Log(log, Bench(fuel=described.fuel))
    replay = Replay(described, read, repeat=repeat)
    _end_on_sigterm()
    with suppress(KeyboardInterrupt), replay.served():
        for note in (*read.notes, *replay.notes):
            console.say(note)
        addresses = ", ".join(device.address.label for device in described.devices().values())
        console.say(f"Listening at {addresses}. The {replay.duration_s:,.0f} s begin with the first request.")
        while not replay.finished:
            time.sleep(0.1)


@app.command()
@with_groups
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


@app.command()
@with_groups
def masses(log: LogFile, output: TableOutput, reading: LogOptions) -> None:
    """Turn a log's concentrations into g/s, for calibrate."""
    read = reading.read(log)
    write_table(output, read.as_recorded(), log, reading.bench, *(each.log for each in read.joined))
    for note in read.notes:
        console.say(note)
