"""`streamsvc factors`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from streamsvc.analysis.reports.page import aligned, figure
from streamsvc.cli import console, startup
from streamsvc.cli.options import option, output_option, with_groups
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options
from streamsvc_models.fleet.countries import looks_like_a_fleet

app = Typer()


def _class_argument(example: str) -> Any:
    def name_of_a_class(name: str) -> str:
        if looks_like_a_fleet(name) or name.lower().endswith((".json", ".toml")):
            raise StreamsvcError(
                f"factors takes no vehicle file or fleet like {name}; name a class, such as {example}"
            )
        return name

    return Argument(metavar="CLASS", help=f"Such as {example}.", show_default=False, callback=name_of_a_class)


VehicleClass = Annotated[str, _class_argument("car-diesel-euro3")]
Speeds = Annotated[list[float], option("--speed", "KM_H", "Average speed, with stops. May be repeated.")]
Grade = Annotated[float, option("--grade", "PCT", "Cars: positive uphill.")]
Occupied = Annotated[bool, Option("--occupied", help="Cars: 1.5 occupants instead of the driver alone.")]
Technology = Annotated[str | None, option("--technology", "NAME", "particle-filter or direct-injection.")]
Output = Annotated[Path | None, output_option("Write the rows; the extension names the format.")]


@contextmanager
def _rows(output: Path | None) -> Iterator[list[dict[str, Any]]]:
    """Gives a list to fill. It is then shown or written, and the models' warnings are told once each."""
    import pyarrow as pa

    from streamsvc.results.tables import table_writer

    rows: list[dict[str, Any]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield rows
    if output:
        with table_writer(output) as write:
            write(pa.Table.from_pylist(rows))
    else:
        texts = [[each if isinstance(each, str) else figure(each) for each in row.values()] for row in rows]
        print(console.printable("\n".join(aligned([list(rows[0]), *texts]))))
    for note in dict.fromkeys(str(warning.message) for warning in caught):
        console.say(f"Note: {note}")


@app.command()
def speed(
    vehicle_class: VehicleClass,
    speeds: Speeds,
    function_set: Annotated[int, option("--set", "1|2", "Cars: which set of functions. Default: 2.")] = 2,
    grade_pct: Grade = 0,
    road: Annotated[
        str | None, option("--road", "KIND", "For --grade: urban, rural or motorway. Default: by speed.")
    ] = None,
    occupied: Occupied = False,
    load_pct: Annotated[
        float | None, option("--load", "PCT", "Vans: per cent of the empty mass. Default: 10.")
    ] = None,
    technology: Technology = None,
    output: Output = None,
) -> None:
    """Hot g/km of a car or van at an average speed."""
    from streamsvc import factors

    with _rows(output) as rows:
        for speed_km_h in speeds:
            g_km = factors.average_speed(
                vehicle_class, speed_km_h, function_set=function_set, grade_pct=grade_pct, road=road,
                occupied=occupied, load_pct=load_pct, technology=technology,
            )  # fmt: skip
            rows.append({"speed_km_h": speed_km_h, **g_km})


@app.command()
def situation(
    vehicle_class: VehicleClass,
    names: Annotated[
        list[str] | None, Argument(metavar="[SITUATION]...", help="Default: all of them.", show_default=False)
    ] = None,
    grade_pct: Grade = 0,
    occupied: Occupied = False,
    technology: Technology = None,
    output: Output = None,
) -> None:
    """Hot g/km of a car in traffic situations and reference test patterns."""
    from streamsvc import factors

    speeds_km_h = factors.situations()
    with _rows(output) as rows:
        for name in names or speeds_km_h:
            g_km = factors.situation(
                vehicle_class, name, grade_pct=grade_pct, occupied=occupied, technology=technology
            )
            rows.append({"situation": name, "speed_km_h": speeds_km_h[name], **g_km})


@app.command()
@with_groups
def kinematic(
    source: Annotated[str, Argument(metavar="INPUT", help="A speed trace, in any format that run reads.")],
    reading: Options,
    model: Annotated[int, option("--model", "1|2", "Which regression. Default: 1.")] = 1,
    output: Output = None,
) -> None:
    """Hot g/km of a car-petrol-euro3 over a speed trace, by kinematic regression."""
    from streamsvc.analysis.crosscheck import QUANTITIES, open_cross_check
    from streamsvc.analysis.offline import Sinks, process
    from streamsvc_drivers.registry import open_driver
    from streamsvc_models.factors.kinematic import CLASSES, check_model

    check_model(model)
    refuse_overwriting([output], [source])
    startup.prepare_kernels()
    driver, check = open_driver(source, reading), open_cross_check(f"kinematic-{model}", CLASSES[0])
    assert check is not None
    # The pipeline sorts the samples into vehicles and trips. Its own result is not wanted here.
    outcome = process(driver, Settings(vehicle_class="no-engine"), Sinks(cross_check=check))
    if not check.pairs:
        raise StreamsvcError(f"{source} has no trip in which a vehicle moves")
    with _rows(output) as rows:
        pairs = {quantity: check.pairs[quantity] for quantity in QUANTITIES if quantity in check.pairs}
        g_km = {f"{quantity}_km": pair.aggregate_g / pair.distance_km for quantity, pair in pairs.items()}
        rows.append({"distance_km": pairs["co2_g"].distance_km, **g_km})
    skipped = outcome.skipped
    for note in (
        *driver.notes,
        *check.remarks(),
        *(f"skipped {count:,} {why}" for why, count in skipped.items()),
    ):
        console.say(f"Note: {note}")


@app.command()
def gradient(
    vehicle_class: VehicleClass,
    road: Annotated[str, option("--road", "KIND", "urban, rural or motorway.")],
    grades: Annotated[list[float], option("--grade", "PCT", "Positive uphill. May be repeated.")],
    occupied: Occupied = False,
    output: Output = None,
) -> None:
    """Gradient and load factors of a car, as multiples of its emissions on the level."""
    from streamsvc import factors

    with _rows(output) as rows:
        for grade_pct in grades:
            multiples = factors.gradient(vehicle_class, road, grade_pct, occupied=occupied)
            rows.append({"grade_pct": grade_pct, **multiples})


@app.command()
def cold_start(
    vehicle_class: VehicleClass,
    ambient_c: Annotated[float, option("--ambient-c", "CELSIUS", "Air temperature. Default: 20.")] = 20,
    speed_km_h: Annotated[float, option("--speed", "KM_H", "Average speed while cold. Default: 20.")] = 20,
    distance_km: Annotated[
        float | None, option("--distance", "KM", "Of the trip. Default: until warm.")
    ] = None,
    parked_min: Annotated[
        float | None, option("--parked", "MINUTES", "Before the start. Default: until fully cold.")
    ] = None,
    technology: Annotated[
        str | None, option("--technology", "NAME", "direct-injection, or catalyst for a pre-Euro car.")
    ] = None,
    output: Output = None,
) -> None:
    """The grams that one cold start adds to a car's trip."""
    from streamsvc import factors

    with _rows(output) as rows:
        excess_g = factors.cold_start(
            vehicle_class, ambient_c=ambient_c, speed_km_h=speed_km_h, distance_km=distance_km,
            parked_min=parked_min, technology=technology,
        )  # fmt: skip
        rows.append({"ambient_c": ambient_c, "speed_km_h": speed_km_h, **excess_g})


@app.command()
def evaporation(
    vehicle_class: Annotated[str, _class_argument("car-petrol-euro4")],
    min_c: Annotated[float, option("--min-c", "CELSIUS", "The day's lowest temperature.")],
    max_c: Annotated[float, option("--max-c", "CELSIUS", "Its highest.")],
    trips_per_day: Annotated[float, option("--trips", "NUMBER", "In a day. Default: 3.")] = 3,
    hot_pct: Annotated[float, option("--hot", "PCT", "Trips that end with a hot engine. Default: 70.")] = 70,
    carburettor_pct: Annotated[
        float | None,
        option("--carburettor", "PCT", "Vehicles with one, or a fuel return. Default: by stage."),
    ] = None,
    canister: Annotated[
        str | None, option("--canister", "SIZE", "none, small, medium or large. Default: by stage.")
    ] = None,
    displacement_l: Annotated[
        float | None, option("--displacement-l", "LITRES", "Default: by the class's size.")
    ] = None,
    output: Output = None,
) -> None:
    """The grams of NMVOC that evaporate from a petrol vehicle in a day."""
    from streamsvc import factors

    with _rows(output) as rows:
        g_day = factors.evaporation(
            vehicle_class, min_c, max_c, trips_per_day=trips_per_day, hot_pct=hot_pct,
            carburettor_pct=carburettor_pct, canister=canister, displacement_l=displacement_l,
        )  # fmt: skip
        rows.append({"min_c": min_c, "max_c": max_c, "trips_per_day": trips_per_day, **g_day})


@app.command()
def tunnel(
    flows: Annotated[list[float], option("--flow", "VEH_H", "Vehicles per hour. May be repeated.")],
    speeds: Speeds,
    mix: Annotated[list[str] | None, option("--mix", "CLASS=SHARE", "Repeat for each class.")] = None,
    year: Annotated[int | None, option("--year", "YEAR", "Instead of --mix: 1995, 1997 or 2005.")] = None,
    lorry_pct: Annotated[
        float | None, option("--lorries", "PCT", "With --year: per cent of lorries.")
    ] = None,
    output: Output = None,
) -> None:
    """NOx and particles of a traffic in g per hour and km, as for tunnel ventilation."""
    from streamsvc import factors

    with _rows(output) as rows:
        for flow_veh_h, speed_km_h in product(flows, speeds):
            g_h_km = factors.tunnel(
                flow_veh_h, speed_km_h, mix=_shares(mix) if mix else None, year=year, lorry_pct=lorry_pct
            )
            rows.append({"flow_veh_h": flow_veh_h, "speed_km_h": speed_km_h, **g_h_km})


def _shares(entries: list[str]) -> dict[str, float]:
    shares: dict[str, float] = {}
    for entry in entries:
        name, _, share = entry.partition("=")
        if name in shares:
            raise StreamsvcError(f"--mix names {name} twice")
        try:
            shares[name] = float(share)
        except ValueError:
            raise StreamsvcError(
                f"--mix takes CLASS=SHARE, such as car-diesel-euro2=40, not {entry!r}"
            ) from None
    return shares
