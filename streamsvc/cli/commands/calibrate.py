"""`streamsvc calibrate`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamsvc.analysis.reports.page import aligned
from streamsvc.cli import console, startup
from streamsvc.cli.options import option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting, replacing
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options

if TYPE_CHECKING:
    from streamsvc_models.calibration.procedure import Known
    from streamsvc_models.vehicle.file import Vehicle


def _within(flag: str, value: float | None, lowest: float, highest: float) -> float | None:
    if value is not None and not lowest <= value <= highest:
        raise StreamsvcError(f"{flag} must lie between {lowest:g} and {highest:g}")
    return value


def _road_load(text: str) -> tuple[float, float, float]:
    try:
        f0, f1, f2 = map(float, text.replace("/", ",").split(","))
    except ValueError:
        f0 = f1 = f2 = math.nan
    if not (0 <= f0 < 1e5 and abs(f1) < 1e3 and 0 <= f2 < 10):
        raise StreamsvcError("--road-load takes F0,F1,F2 in N, N/(km/h) and N/(km/h)², such as 120,0.5,0.03")
    return f0, f1, f2


@dataclass
class FitOptions:
    model: Annotated[str, option("--model", "phem|empa", "The file's own model. Default: phem.")] = "phem"
    mass_kg: Annotated[float | None, option("--mass-kg", "KG", "With the load. Default: fitted.")] = None
    power_kw: Annotated[float | None, option("--power-kw", "KW", "Rated power. Default: the class's.")] = None
    road_load: Annotated[
        str | None, option("--road-load", "F0,F1,F2", "In N, N/(km/h) and N/(km/h)². Default: fitted.")
    ] = None
    start: Annotated[str, option("--start", "hot|cold", "Engine at the start of each log. Default: hot.")] = (
        "hot"
    )
    delay_s: Annotated[float | None, option("--delay", "SECONDS", "Of all analysers. Default: found.")] = None
    static: Annotated[bool, Option("--static", help="An EMPA matrix without the manifold axis.")] = False
    engine_out: Annotated[
        bool, Option("--engine-out", help="Measured ahead of the three-way catalyst, which EMPA then adds.")
    ] = False

    def known(self) -> "Known":
        from streamsvc_models.calibration.procedure import Known

        settings = Settings.of({"model": self.model, "start": self.start})
        model = settings.model or "phem"
        return Known(
            model,
            settings.start,
            _within("--mass-kg", self.mass_kg, 10, 500_000),
            _within("--power-kw", self.power_kw, 0.5, 5000),
            _road_load(self.road_load) if self.road_load else None,
            _within("--delay", self.delay_s, -600, 600),
            self.static,
            self.engine_out,
        )


@dataclass
class EngineOptions:
    engine_map: Annotated[Path | None, option("--engine-map", "FILE", "Steady rates from a test bed.")] = None
    full_load: Annotated[Path | None, option("--full-load", "FILE", "That engine's full-load curve.")] = None
    motoring: Annotated[Path | None, option("--motoring", "FILE", "Its motoring curve.")] = None

    def built_into(self, like: "Vehicle", reading: Options) -> "Vehicle":
        from streamsvc.lab.calibration import read_engine

        if not any(vars(self).values()):
            return like
        if not (self.engine_map and self.full_load):
            raise StreamsvcError("importing an engine needs both --engine-map and --full-load")
        options = Options(decimal=reading.decimal)
        vehicle, notes = read_engine(like, self.engine_map, self.full_load, self.motoring, options)
        for note in notes:
            console.say(f"Note: {note}")
        return vehicle


def _save(vehicle: "Vehicle", path: Path) -> None:

    with replacing(path) as file:
        file.write(vehicle.text().encode())


def _fit(
    sources: list[str], like: "Vehicle", known: "Known", reading: Options, output: Path, report: Path
) -> str:
    """Writes both files, and returns the summary."""
    from streamsvc.lab.calibration import (
        lag_rows,
        read_log,
        score_rows,
        set_aside_lines,
        vehicle_rows,
        write_report,
    )
    from streamsvc_drivers.registry import open_driver
    from streamsvc_models.calibration import procedure
    from streamsvc_models.calibration.procedure import documented, findings_of

    recordings, notes = {}, []
    names = [Path(source).name for source in sources]
    for source, name in zip(sources, names if len(set(names)) == len(names) else sources, strict=True):
        driver = open_driver(source, reading)
        recordings[name] = read_log(driver, like.fuel)
        skipped = (f"skipped {count:,} {reason}" for reason, count in (+driver.skipped).items())
        notes += [f"{name}: {note}" for note in (*driver.notes, *skipped)]
    result = procedure.calibrate(recordings, like, known, console.say)
    findings = findings_of(result)
    vehicle = documented(result, findings).model_copy(update={"name": output.stem})
    _save(vehicle, output)
    write_report(report, vehicle, result, findings, notes)
    blocks = [
        [vehicle.description],
        aligned(vehicle_rows(vehicle, result.start)),
        aligned(lag_rows(result)),
        [*aligned(score_rows(findings)), f"From motion alone, in {result.split}."],
        [
            *(f"Note: {note}" for note in (*notes, *set_aside_lines(result))),
            *(f"Warning: {warning}" for warning in findings.warnings),
            f"Wrote {output} and {report}",
        ],
    ]
    return "\n\n".join("\n".join(lines) for lines in blocks)


def calibrate(
    like: Annotated[str, option("--like", "NAME_OR_FILE", "The class to start from.")],
    output: Annotated[Path, output_option("The vehicle file to write.", "VEHICLE.json")],
    fitting: FitOptions,
    engine: EngineOptions,
    reading: Options,
    logs: Annotated[
        list[str] | None,
        Argument(metavar="[LOG]...", help="Measured drives of one vehicle.", show_default=False),
    ] = None,
    report: Annotated[
        Path | None, option("--report", "FILE", "Default: the output's name with .html.")
    ] = None,
) -> None:
    from streamsvc.lab.calibration import vehicle_rows
    from streamsvc_models.calibration.operation import combustion
    from streamsvc_models.fleet.catalogue import load_class

    if not logs and not engine.engine_map:
        raise StreamsvcError("give at least one LOG, or --engine-map with --full-load")
    if output.suffix.lower() != ".json":
        raise StreamsvcError(f"a vehicle file is JSON, so its name must end in .json, unlike {output}")
    startup.prepare_kernels()
    known, report, start = fitting.known(), report or output.with_suffix(".html"), load_class(like).file
    refuse_overwriting([output, report], [*(logs or []), like, *vars(engine).values()])
    if not start:
        raise StreamsvcError(f"--like needs a built-in class or a vehicle file, and {like} is neither")
    combustion(start)
    vehicle = engine.built_into(start, reading)
    if logs:
        print(console.printable(_fit(logs, vehicle, known, reading, output, report)))
        return
    vehicle = known.applied(vehicle).model_copy(update={"name": output.stem, "model": known.model})
    _save(vehicle, output)
    print(console.printable("\n".join([*aligned(vehicle_rows(vehicle, start)), "", f"Wrote {output}"])))
