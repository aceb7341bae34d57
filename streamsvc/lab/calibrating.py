"""From what the user gives to a vehicle file: by a data sheet, an engine's curves, logs, or all of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from pydantic import ConfigDict

from streamsvc.analysis.reports.page import aligned
from streamsvc.errors import SettingsError, StreamsvcError
from streamsvc.lab import calibration, datasheet
from streamsvc.lab.tables import TableSource
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver, Options
from streamsvc_models.calibration import procedure
from streamsvc_models.calibration.findings import Findings, documented, findings_of
from streamsvc_models.calibration.operation import combustion
from streamsvc_models.calibration.procedure import Known
from streamsvc_models.fleet.datasheet import design_of, doubts, from_sheet, road_load_doubts
from streamsvc_models.fleet.designs import Design
from streamsvc_models.fleet.sheets import Sheet
from streamsvc_models.user_files import Section
from streamsvc_models.vehicle.file import MAX_GEARS, Vehicle


def _within(flag: str, value: float | None, lowest: float, highest: float, unit: str = "") -> float | None:
    if value is not None and not lowest <= value <= highest:
        raise SettingsError(f"{flag} must lie between {lowest:g} and {highest:g} {unit}".rstrip())
    return value


def _road_load(values: tuple[float, ...]) -> tuple[float, float, float]:
    if not (len(values) == 3 and 0 <= values[0] < 1e5 and abs(values[1]) < 1e3 and 0 <= values[2] < 10):
        raise SettingsError("--road-load takes F0,F1,F2 in N, N/(km/h) and N/(km/h)², such as 120,0.5,0.03")
    return values[0], values[1], values[2]


def _gears(gears: tuple[float, ...]) -> int | tuple[float, ...]:
    if len(gears) == 1 and gears[0] in range(1, MAX_GEARS + 1):
        return int(gears[0])
    if not (1 < len(gears) <= MAX_GEARS and all(100 > a > b > 0.1 for a, b in pairwise(gears))):
        raise SettingsError(
            f"--gears takes a count up to {MAX_GEARS}, or falling ratios such as 3.6,2.1,1.4,1,0.8"
        )
    return gears


class DataSheet(Section):
    model_config = ConfigDict(allow_inf_nan=True)  # the ranges refuse them, with a better message

    model_year: int | None = None
    displacement_l: float | None = None
    gears: tuple[float, ...] | None = None  # one number is their count
    axle_ratio: float | None = None
    turbo: bool | None = None
    start_stop: bool | None = None
    electric_share: float | None = None
    wltp_co2_g_km: float | None = None


class Given(DataSheet):
    """All that the user says of the vehicle and its logs."""

    model: str = "phem"
    mass_kg: float | None = None
    power_kw: float | None = None
    road_load: tuple[float, ...] | None = None
    start: str = "hot"
    delay_s: float | None = None
    fuel_factor: float | None = None
    static: bool = False
    engine_out: bool = False

    @property
    def has_sheet(self) -> bool:
        return any(getattr(self, name) is not None for name in DataSheet.model_fields)

    def known(self) -> Known:
        settings = Settings.of({"model": self.model, "start": self.start})
        return Known(
            settings.model or "phem",
            settings.start,
            _within("--mass-kg", self.mass_kg, 10, 500_000),
            _within("--power-kw", self.power_kw, 0.5, 5000),
            None if self.road_load is None else _road_load(self.road_load),
            _within("--delay", self.delay_s, -600, 600),
            self.static,
            self.engine_out,
            _within("--fuel-factor", self.fuel_factor, 0.1, 10),
        )

    def sheet(self, design: Design) -> Sheet:
        known, gears = self.known(), None if self.gears is None else _gears(self.gears)
        if self.axle_ratio is not None and not isinstance(gears, tuple):
            raise SettingsError("--axle-ratio needs the gears' ratios in --gears")
        _within("--model-year", self.model_year, 1970, 2050)
        _within("--wltp-co2", self.wltp_co2_g_km, 0 if design.drive == "electric" else 1, 1000, "g/km")
        return Sheet(
            model_year=self.model_year,
            mass_kg=known.mass_kg,
            power_kw=known.power_kw,
            displacement_l=_within("--displacement-l", self.displacement_l, 0.02, 30, "litres, not cm³"),
            road_load=known.road_load,
            gears=gears,
            axle_ratio=_within("--axle-ratio", self.axle_ratio, 1, 30),
            turbo=self.turbo,
            start_stop=self.start_stop,
            plug_in_share=_within("--electric-share", self.electric_share, 0, 1),
        )


class EngineTables(NamedTuple):
    engine_map: TableSource | None = None
    full_load: TableSource | None = None
    motoring: TableSource | None = None


@dataclass(frozen=True)
class Made:
    vehicle: Vehicle
    blocks: list[list[str]]  # of the summary, in lines
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    write_report: Callable[[Path], None] | None = None
    fit: tuple[procedure.Calibration, Findings] | None = None

    def summary(self, *last_lines: str) -> str:
        blocks = [*self.blocks, [*remarks(self.notes, self.warnings), *last_lines]]
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def remarks(notes: list[str], warnings: list[str]) -> list[str]:
    return [*(f"Note: {note}" for note in notes), *(f"Warning: {warning}" for warning in warnings)]


def log_names(sources: list[str]) -> list[str]:
    """As short as tells them apart."""
    names = [Path(source).name for source in sources]
    return names if len(set(names)) == len(names) else sources


def make_vehicle(
    name: str,
    like: Vehicle,
    called: str,
    given: Given,
    engine: EngineTables,
    logs: Mapping[str, Driver],
    reading: Options,
    started: Callable[[list[str], list[str]], object],
    progress: Callable[[str], object] = len,
) -> Made:
    """`like` is `called` so by the user. `started` gets the notes and warnings that precede a fit."""
    known, design = given.known(), design_of(like)
    if given.has_sheet and not design:
        raise StreamsvcError(
            f"{called} is a finished vehicle, of which only mass, power and road load can change"
        )
    if design and not (logs or any(engine)):
        return _from_sheet(name, design, given)
    if given.wltp_co2_g_km is not None or given.electric_share is not None:
        raise SettingsError(
            "--wltp-co2 and --electric-share are for a vehicle without a log or an engine map"
        )
    combustion(like)
    if design and given.has_sheet:
        vehicle = from_sheet(design, sheet := given.sheet(design))
        warnings = doubts(design, sheet, vehicle)
    else:
        vehicle, warnings = like, road_load_doubts(known.applied(like), known.road_load)
    if logs and vehicle.electric:  # a log shows the engine's own rates, and not a mean with electric driving
        vehicle = vehicle.replaced(electric=vehicle.electric.replaced(plug_in_share=0))
    vehicle, notes = _with_engine(vehicle, engine, reading, bool(logs))
    started(notes, warnings)
    if logs:
        return _fitted(name, logs, vehicle, replace(known, has_curves=bool(engine.full_load)), progress)
    vehicle = known.applied(vehicle).replaced(name=name, model=known.model)
    return Made(vehicle, [[*aligned(calibration.vehicle_rows(vehicle, like))]])


def _from_sheet(name: str, design: Design, given: Given) -> Made:
    account = datasheet.account_of(name, design, given.sheet(design), given.wltp_co2_g_km)
    return Made(
        account.vehicle.replaced(model=given.known().model),
        [[account.vehicle.description], [*aligned(account.rows)]],
        account.notes,
        account.warnings,
        partial(datasheet.write_report, account=account),
    )


def _with_engine(
    like: Vehicle, engine: EngineTables, reading: Options, has_logs: bool
) -> tuple[Vehicle, list[str]]:
    if not any(engine):
        return like, []
    if not (engine.full_load and (engine.engine_map or has_logs)):
        raise SettingsError(
            "importing an engine needs both --engine-map and --full-load, or a log and --full-load"
        )
    options = Options(decimal=reading.decimal)
    return calibration.read_engine(like, engine.engine_map, engine.full_load, engine.motoring, options)


def _fitted(
    name: str, logs: Mapping[str, Driver], like: Vehicle, known: Known, progress: Callable[[str], object]
) -> Made:
    recordings, notes = {}, []
    for source, driver in logs.items():
        recordings[source] = calibration.read_log(driver, like.fuel)
        skipped = (f"skipped {count:,} {reason}" for reason, count in (+driver.skipped).items())
        notes += [f"{source}: {note}" for note in (*driver.notes, *skipped)]
    result = procedure.calibrate(recordings, like, known, progress)
    findings = findings_of(result)
    vehicle = documented(result, findings).replaced(name=name)
    blocks = [
        [vehicle.description],
        [*aligned(calibration.vehicle_rows(vehicle, result.start))],
        [*aligned(calibration.lag_rows(result))],
        [*aligned(calibration.score_rows(findings)), f"From {result.inputs} alone, in {result.split}."],
    ]
    return Made(
        vehicle,
        blocks,
        [*notes, *calibration.set_aside_lines(result), *calibration.doubt_notes(result)],
        findings.warnings,
        partial(calibration.write_report, vehicle=vehicle, result=result, findings=findings, notes=notes),
        (result, findings),
    )
