"""What the commands of the test bench share."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Exit

from streamsvc.cli import console
from streamsvc.cli.options import option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT, refuse_overwriting
from streamsvc_drivers.driver import Options

if TYPE_CHECKING:
    from streamsvc.lab.bench.evaluation import Evaluation
    from streamsvc.lab.bench.joining import Join
    from streamsvc.lab.bench.log import Log

NOT_PASSED = 3  # the exit code; 1 is an error and 2 a wrong command line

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

    def deliver(self, evaluation: "Evaluation", *inputs: object) -> None:
        report = evaluation.write(self.output, self.report, inputs)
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
    join: Annotated[
        list[str] | None,
        option("--join", "FILE[@S]", "Another file of the test; S is added to its times, or else found."),
    ] = None

    def read(self, path: Path) -> "Log":
        from streamsvc.lab.bench.bench import fuel_named, read_bench
        from streamsvc.lab.bench.log import Log

        bench = read_bench(self.bench, None if self.fuel is None else fuel_named(self.fuel))
        joins = [_join(text) for text in self.join or ()]
        return Log(path, bench, options=Options(decimal=self.decimal, sheet=self.sheet), joins=joins)


def _join(text: str) -> "Join":
    from streamsvc.lab.bench.joining import Join

    name, _, offset = text.rpartition("@")
    if not name or Path(text).exists():
        return Join(log=Path(text))
    with suppress(ValueError):
        return Join(log=Path(name), offset_s=float(offset))
    raise StreamsvcError(
        f"--join {text}: there is no such file, and '{offset}' is no offset in seconds, like -12.5"
    )


def write_table(path: Path, columns: Mapping[str, Any], *inputs: object) -> None:
    from streamsvc.lab.tables import arrow_table
    from streamsvc.results.tables import table_writer

    refuse_overwriting([path], [each for each in inputs if isinstance(each, Path)])
    with table_writer(path) as write:
        write(arrow_table(columns))
