"""`streamsvc calibrate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streamsvc.cli import console, startup
from streamsvc.cli.options import option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting
from streamsvc_drivers.driver import Options

if TYPE_CHECKING:
    from streamsvc.lab.calibrating import Given


@dataclass
class FitOptions:
    model: Annotated[str, option("--model", "phem|empa", "The file's own model. Default: phem.")] = "phem"
    mass_kg: Annotated[
        float | None, option("--mass-kg", "KG", "With the load. Default: fitted, or the class's.")
    ] = None
    power_kw: Annotated[float | None, option("--power-kw", "KW", "Rated power. Default: the class's.")] = None
    road_load: Annotated[
        str | None, option("--road-load", "F0,F1,F2", "In N, N/(km/h) and N/(km/h)². Default: likewise.")
    ] = None
    start: Annotated[str, option("--start", "hot|cold", "Engine at the start of each log. Default: hot.")] = (
        "hot"
    )
    delay_s: Annotated[float | None, option("--delay", "SECONDS", "Of all analysers. Default: found.")] = None
    fuel_factor: Annotated[
        float | None,
        option("--fuel-factor", "FACTOR", "On the logs' fuel and CO2. Default: 1, if plausible."),
    ] = None
    static: Annotated[bool, Option("--static", help="An EMPA matrix without the manifold axis.")] = False
    engine_out: Annotated[
        bool, Option("--engine-out", help="Measured ahead of the three-way catalyst, which EMPA then adds.")
    ] = False


@dataclass
class SheetOptions:
    model_year: Annotated[
        int | None, option("--model-year", "YEAR", "From the data sheet, as are the next seven.")
    ] = None
    displacement_l: Annotated[float | None, option("--displacement-l", "LITRES", "Of the engine.")] = None
    gears: Annotated[str | None, option("--gears", "COUNT|RATIOS", "Such as 6, or 3.6,2.1,1.4,1,0.8.")] = None
    axle_ratio: Annotated[float | None, option("--axle-ratio", "RATIO", "Beside the gears' ratios.")] = None
    turbo: Annotated[str | None, option("--turbo", "yes|no", "Of petrol. Default: by kW per litre.")] = None
    start_stop: Annotated[str | None, option("--start-stop", "yes|no", "Default: yes from Euro 6 on.")] = None
    electric_share: Annotated[
        float | None, option("--electric-share", "SHARE", "Of a plug-in hybrid's distance, 0 to 1.")
    ] = None
    wltp_co2: Annotated[
        float | None, option("--wltp-co2", "G_KM", "Declared. The engine is scaled to it.")
    ] = None


@dataclass
class EngineOptions:
    engine_map: Annotated[Path | None, option("--engine-map", "FILE", "Steady rates from a test bed.")] = None
    full_load: Annotated[Path | None, option("--full-load", "FILE", "That engine's full-load curve.")] = None
    motoring: Annotated[Path | None, option("--motoring", "FILE", "Its motoring curve.")] = None


def _yes(flag: str, word: str | None) -> bool | None:
    if word is not None and word.lower() not in ("yes", "no"):
        raise StreamsvcError(f"{flag} takes yes or no")
    return None if word is None else word.lower() == "yes"


def _numbers(text: str) -> tuple[float, ...]:
    """None at all if one is unreadable, which their own check then refuses."""
    try:
        return tuple(map(float, text.replace("/", ",").split(",")))
    except ValueError:
        return ()


def _given(fitting: FitOptions, sheet: SheetOptions) -> "Given":
    from streamsvc.lab.calibrating import Given

    stated = vars(fitting) | vars(sheet)
    read = {
        "wltp_co2_g_km": stated.pop("wltp_co2"),
        "road_load": _numbers(fitting.road_load) if fitting.road_load else None,
        "gears": None if sheet.gears is None else _numbers(sheet.gears),
        "turbo": _yes("--turbo", sheet.turbo),
        "start_stop": _yes("--start-stop", sheet.start_stop),
    }
    return Given.model_validate(stated | read)


def _say_remarks(notes: list[str], warnings: list[str]) -> None:
    for line in (*(f"Warning: {each}" for each in warnings), *(f"Note: {each}" for each in notes)):
        console.say(line)


def calibrate(
    like: Annotated[str, option("--like", "NAME_OR_FILE", "The class to start from.")],
    output: Annotated[Path, output_option("The vehicle file to write.", "VEHICLE.json")],
    fitting: FitOptions,
    data_sheet: SheetOptions,
    engine: EngineOptions,
    reading: Options,
    logs: Annotated[
        list[str] | None,
        Argument(
            metavar="[LOG]...", help="Drives of one vehicle, or runs of its engine.", show_default=False
        ),
    ] = None,
    report: Annotated[
        Path | None, option("--report", "FILE", "Default: the output's name with .html.")
    ] = None,
) -> None:
    from streamsvc.lab.calibrating import EngineTables, log_names, make_vehicle
    from streamsvc.lab.vehicle_files import refuse_unless_json, write_vehicle
    from streamsvc_drivers.registry import open_driver
    from streamsvc_models.fleet.catalogue import load_class

    refuse_unless_json(output)
    startup.prepare_kernels()
    given, start, logs = _given(fitting, data_sheet), load_class(like).file, logs or []
    report = report or output.with_suffix(".html")
    refuse_overwriting([output, report], [*logs, like, *vars(engine).values()])
    if not start:
        raise StreamsvcError(f"--like needs a built-in class or a vehicle file, and {like} is neither")
    drivers = {name: open_driver(log, reading) for name, log in zip(log_names(logs), logs, strict=True)}
    tables = EngineTables(**vars(engine))
    made = make_vehicle(output.stem, start, like, given, tables, drivers, reading, _say_remarks, console.say)
    write_vehicle(made.vehicle, output)
    if made.write_report:
        made.write_report(report)
    print(console.printable(made.summary(f"Wrote {output}" + f" and {report}" * bool(made.write_report))))
