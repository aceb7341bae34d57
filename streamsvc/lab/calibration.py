"""The files around a calibration: logs and a test bed's engine maps in, text and an HTML report out."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamsvc.analysis.reports import page
from streamsvc.analysis.reports.page import Html, paragraph, section, side_by_side
from streamsvc.analysis.reports.plots import Series, heat_map, plot
from streamsvc.errors import StreamsvcError
from streamsvc.lab.tables import TableSource, open_sheet
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.files.sheet import Sheet
from streamsvc_drivers.files.table import Table
from streamsvc_drivers.frame import FRAME_ROWS, ROW, joined, numbers
from streamsvc_drivers.neighbours import fillable, filled, interpolation_note, sparse
from streamsvc_drivers.piped import Piped
from streamsvc_models.calibration.engine_map import Points, with_curves, with_engine_map
from streamsvc_models.calibration.findings import COVERED_S, Findings
from streamsvc_models.calibration.gears import STEPLESS
from streamsvc_models.calibration.log import ENGINE, EXHAUST_FLOW, MOTION, Columns
from streamsvc_models.calibration.maps import POWERS, SPEEDS
from streamsvc_models.calibration.operation import combustion
from streamsvc_models.calibration.procedure import Calibration
from streamsvc_models.calibration.scoring import paired_means
from streamsvc_models.quantities import MAPPED, MAPPED_AND_CO2, SYMBOLS, Pollutant
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle import fuels
from streamsvc_models.vehicle.file import Vehicle

MOST_ROWS = 5_000_000

_RATES = {f"{species}_g_s": species for species in MAPPED_AND_CO2}
_WANTED = ("time_s", "speed_m_s", *MOTION, *ENGINE, EXHAUST_FLOW, *_RATES, "fuel_l_h")


def _samples(driver: Driver) -> pa.RecordBatch:
    if driver.live:
        raise StreamsvcError(f"{driver.source} is a live source; record it to a file first")
    parts, rows = [], 0
    with closing(driver.frames()) as frames:
        for frame in frames:
            if (rows := rows + len(frame)) > MOST_ROWS:
                raise StreamsvcError(
                    f"{driver.source} has more than {MOST_ROWS:,} rows, too many for one fit"
                )
            names = [name for name in frame.schema.names if name in (*_WANTED, "vehicle", ROW)]
            parts.append(frame.select(names))
    if not rows:
        raise StreamsvcError(f"{driver.source} has no samples")
    return joined(parts)


def _interpolated(table: pa.RecordBatch, driver: Driver) -> pa.RecordBatch:
    """A table's columns may update less often than its rows come. Other drivers align their own readings."""
    columns = sparse(table[:FRAME_ROWS], fillable(table)) if isinstance(driver, Table | Piped) else []
    if columns:
        driver.notes.append(interpolation_note(columns))
    return filled(table, columns)


def _fuel_by_mass(litres_h: Floats, fuel: str, driver: Driver) -> Floats:
    density_kg_l = fuels.density_kg_l(fuel)
    if density_kg_l is None:
        raise StreamsvcError(
            f"{driver.source} gives fuel by volume, which says nothing of the mass of {fuel}"
        )
    driver.notes.append(fuels.density_note(fuel))
    return litres_h * density_kg_l / 3.6


def _by_clock(table: pa.RecordBatch, time_s: Floats) -> list[np.ndarray]:
    """The rows of each vehicle id, and of each test in a file whose clock starts again."""
    ids = np.zeros(len(table), int)
    if "vehicle" in table.schema.names:
        ids = table["vehicle"].fill_null("").dictionary_encode().indices.to_numpy()
    in_file = table[ROW].to_numpy() if ROW in table.schema.names else np.arange(len(table))
    order = np.lexsort((in_file, ids))
    drives = []
    for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        restarts = np.flatnonzero(np.diff(time_s[rows]) < -60) + 1
        shuffled = len(restarts) > len(rows) / 100
        drives += [
            rows[begin:end] for begin, end in pairwise([0, *([] if shuffled else restarts), len(rows)])
        ]
    return drives


def read_log(driver: Driver, fuel: str) -> list[Columns]:
    driver.takes_bench = True
    table = _interpolated(_samples(driver), driver)
    columns = {_RATES.get(name, name): numbers(table, name) for name in _WANTED if name in table.schema.names}
    columns = {
        name: values for name, values in columns.items() if not np.isnan(values).all() or name in _WANTED[:2]
    }
    if "fuel_l_h" in columns and "fuel" not in columns:
        columns["fuel"] = _fuel_by_mass(columns["fuel_l_h"], fuel, driver)
    if not columns.keys() & set(MAPPED_AND_CO2):
        raise StreamsvcError(
            f"{driver.source} has no measured rate such as fuel_g_s, fuel_l_h, co2_g_s or nox_mg_s; "
            "name its column with --column, as in --column co2_g_s=TITLE"
        )
    drives = _by_clock(table, columns["time_s"])
    return [{name: values[rows] for name, values in columns.items()} for rows in drives]


_NAMES = {name: name for name in MAPPED} | {"fuel": "fuel|fc", "hc": "t?hc"}


def _column(sheet: Sheet, word: str, unit: str) -> Floats | None:
    found = sheet.find(f"(.*_)?({word})(_.*)?", unit)
    return sheet.numbers(found[0], unit) if found else None


def _points(sheet: Sheet) -> Points:
    rpm, torque_nm, power_kw = (_column(sheet, ".*", unit) for unit in ("rpm", "nm", "kw"))
    if rpm is not None and torque_nm is not None:
        return Points(rpm, torque_nm * rpm * np.pi / 30_000)
    if rpm is not None and power_kw is not None:
        return Points(rpm, power_kw)
    titles = [heading.title for heading in sheet.headings][:20]
    raise StreamsvcError(
        f"{sheet.path} needs columns like engine_rpm and torque_nm or power_kw, and has {titles}"
    )


def _rates_g_h(sheet: Sheet, fuel: str) -> dict[Pollutant, Floats]:
    rates = {name: g_h for name, word in _NAMES.items() if (g_h := _column(sheet, word, "g_h")) is not None}
    if "fuel" not in rates and (co2_g_h := _column(sheet, "co2", "g_h")) is not None:
        rates["fuel"] = co2_g_h / fuels.CO2_G_MOL * fuels.FUELS[fuel].g_per_mol_carbon
    if not rates:
        raise StreamsvcError(f"{sheet.path} has no mass flow, such as fuel_g_h, co2_g_s or nox_g_h")
    return rates


def read_engine(
    like: Vehicle,
    engine_map: TableSource | None,
    full_load: TableSource,
    motoring: TableSource | None,
    options: Options,
) -> tuple[Vehicle, list[str]]:
    """The class with this engine, and notes on how the files were read. Without a map, only its limits."""
    combustion(like)
    sheets = [open_sheet(each, options) for each in (engine_map, full_load, motoring) if each]
    points = [_points(sheet) for sheet in sheets]
    dragged = points[-1] if motoring else None
    if engine_map:
        vehicle = with_engine_map(like, points[0], _rates_g_h(sheets[0], like.fuel), points[1], dragged)
    else:
        vehicle = with_curves(like, combustion(like).engine.idle_rpm, points[0], dragged)
    notes = [f"{sheet.path.name}: {note}" for sheet in sheets for note in sheet.notes]
    for sheet, each in zip(sheets, points, strict=True):
        if count := np.isnan(each.engine_rpm + each.power_kw).sum():
            notes.append(f"{sheet.path.name}: left out {count:,} rows without a speed or a load")
    return vehicle, notes


Rows = list[list[str]]  # the first is the header
DETAIL_S = 300
MOST_POINTS = 10_000


def _shown(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form)


def score_rows(findings: Findings) -> Rows:
    rows = [["Left out of the fit", "R²", "NMSE", "Bias, %", "Values", "Class's R²", "Class's bias, %"]]
    for name, by_span in findings.held_out.items():
        for span, score in by_span.items():
            before = findings.before[name][span]
            figures = (score.r2, score.nmse, score.bias_pct, score.values, before.r2, before.bias_pct)
            forms = (".3f", ".3g", "+.1f", ",", ".3f", "+.1f")
            rows.append([f"{SYMBOLS[name]}, {span}", *map(_shown, figures, forms)])
    return rows


def lag_rows(result: Calibration) -> Rows:
    rows = [["Removed from", "Delay, s", "Transport at mean flow, s", "Smoothing, s", "Correlation"]]
    for source, lags in result.prepared.lags.items():
        for name, lag in lags.items():
            figures = (lag.delay_s, lag.transport_s, lag.smoothing_s, lag.correlation)
            label = SYMBOLS[name] + (f" of {source}" if len(result.prepared.lags) > 1 else "")
            rows.append([label, *map(_shown, figures, (".1f", ".1f", ".1f", ".2f"))])
    return rows


def gear_rpm_per_km_h(vehicle: Vehicle) -> np.ndarray:
    driveline = combustion(vehicle).driveline
    return np.array(driveline.rpm_per_km_h(vehicle.body.wheel_diameter_m))


def _properties(vehicle: Vehicle, is_stepless: bool = False) -> dict[str, str]:
    body, engine, gears = vehicle.body, combustion(vehicle).engine, gear_rpm_per_km_h(vehicle)
    return {
        "Effective mass, kg": f"{body.mass_kg + body.load_kg:,.0f}",
        "Drag area, m²": f"{body.drag_area_m2:.2f}",
        "Rolling resistance": f"{body.rolling_resistance[0]:.4f}",
        "Rated power, kW": f"{engine.rated_power_kw:.0f}",
        "Idle, rpm": f"{engine.idle_rpm:.0f}",
        "Gears": "stepless" if is_stepless else str(len(gears)),
        "Top gear at 100 km/h, rpm": f"{100 * gears[-1]:,.0f}",
        "Start-stop": "yes" if engine.start_stop else "no",
    }


def vehicle_rows(vehicle: Vehicle, start: Vehicle) -> Rows:
    before, own = _properties(start), _properties(vehicle, STEPLESS in vehicle.provenance.get("doubts", ()))
    return [
        ["", vehicle.name, start.name],
        *([name, value, before[name]] for name, value in own.items()),
    ]


def set_aside_lines(result: Calibration) -> list[str]:
    return [f"set aside {count:,} {cause}" for cause, count in (+result.prepared.set_aside).most_common()]


def doubt_notes(result: Calibration) -> list[str]:
    """The other doubts are among the warnings."""
    return [doubt.reason for doubt in result.doubts if not doubt.warns]


def _table(rows: Rows) -> Html:
    return page.table(rows[0], rows[1:])


def _unit(name: str) -> tuple[str, int]:
    return ("g/s", 1) if name in ("fuel", "co2") else ("mg/s", 1000)


def _means(result: Calibration, name: str, span_s: int) -> tuple[Floats, Floats]:
    measured, modelled = paired_means(
        result.log[name], result.held_out[name], round(span_s / result.log.step_s)
    )
    return measured * _unit(name)[1], modelled * _unit(name)[1]


def _against_each_other(result: Calibration, name: str) -> Html:
    (measured, modelled), (unit, _) = _means(result, name, 60), _unit(name)
    ends = [0, np.nanmax(measured, initial=0)]
    series = [Series("", measured, modelled, "points"), Series("", ends, ends, "guide")]
    return plot(f"{SYMBOLS[name]}, 60 s means", f"measured, {unit}", f"modelled, {unit}", series, small=True)


def _over_time(result: Calibration, name: str) -> Iterator[Html]:
    unit, _ = _unit(name)
    measured, modelled = _means(result, name, 60)
    minutes = np.arange(len(measured))
    series = [Series("measured", minutes, measured), Series("modelled", minutes, modelled)]
    yield plot(f"{SYMBOLS[name]}, 60 s means", "minutes of the log", unit, series)
    measured, modelled = _means(result, name, 1)
    known = np.flatnonzero(~np.isnan(measured))
    seconds = known[max(len(known) - DETAIL_S, 0) // 2 :][:DETAIL_S]
    series = [Series("measured", seconds, measured[seconds]), Series("modelled", seconds, modelled[seconds])]
    yield plot(f"{SYMBOLS[name]}, the middle of the log", "seconds of the log", unit, series)


def _maps(vehicle: Vehicle, findings: Findings) -> Iterator[Html]:
    engine, _, maps = combustion(vehicle)
    reachable = findings.reachable.reshape(len(SPEEDS), len(POWERS))
    across, up = reachable.any(axis=1), reachable.any(axis=0)
    rpm = engine.idle_rpm + SPEEDS[across] * (engine.rated_rpm - engine.idle_rpm)
    xs, ys = (
        [f"{value:.0f}" for value in rpm],
        [f"{value:.3g}" for value in POWERS[up] * engine.rated_power_kw],
    )

    def shaded(title: str, values: Floats) -> Html:
        shown = np.where(reachable, values.reshape(reachable.shape), np.nan)[across][:, up]
        return heat_map(title, "engine speed, rpm", xs, "power, kW", ys, shown)

    yield shaded("Coverage, s", np.where(findings.node_s >= COVERED_S, findings.node_s.round(), np.nan))
    for name, rows in maps.g_h_per_kw.items():
        origin = "" if name in findings.fitted else ", the class's"
        place = " before SCR" if name == "nox" and vehicle.scr_efficiency else ""
        yield shaded(f"{SYMBOLS[name]}{place}, g/h{origin}", np.array(rows) * engine.rated_power_kw)


def _matrix(vehicle: Vehicle, findings: Findings) -> Iterator[Html]:
    matrix, engine = vehicle.matrix, combustion(vehicle).engine
    assert matrix
    xs = [
        f"{engine.idle_rpm + speed * (engine.rated_rpm - engine.idle_rpm):.0f}" for speed in matrix.speed_norm
    ]
    axes = ("engine speed, rpm", xs, "bmep, bar", [f"{bar:.1f}" for bar in matrix.bmep_bar])
    seconds = np.array(matrix.measured_s)
    cell_s = np.where(seconds.sum(axis=0) > 0, seconds.sum(axis=0), np.nan)
    yield heat_map("Coverage, s", *axes, cell_s.round())
    for name, layers in matrix.g_h_per_kw.items():
        if name in findings.fitted:
            g_h = (seconds * layers).sum(axis=0) / cell_s * engine.rated_power_kw
            yield heat_map(f"{SYMBOLS[name]}, g/h, mean of the layers", *axes, g_h)


def _mechanics(result: Calibration, vehicle: Vehicle) -> Iterator[Html]:
    log = result.log
    if log.measured_s("engine_rpm") and not log.on_bench:
        every = slice(None, None, len(log) // MOST_POINTS + 1)
        km_h, rpm = log["speed_m_s"] * 3.6, log["engine_rpm"]
        gears = gear_rpm_per_km_h(vehicle)
        ends_km_h = np.minimum(np.nanmax(rpm) / gears, km_h.max())
        lines = [
            Series("", [0, end], [0, end * gear], "guide") for end, gear in zip(ends_km_h, gears, strict=True)
        ]
        yield plot(
            "Gears", "km/h", "rpm", [Series("", km_h[every], rpm[every], "points"), *lines], small=True
        )
    if curve := vehicle.scr_efficiency:
        series = [Series("this vehicle", curve.x, 100 * np.array(curve.y))]
        if usual := result.start.scr_efficiency:
            series.append(Series("class", usual.x, 100 * np.array(usual.y), "guide"))
        yield plot("NOx conversion", "modelled catalyst temperature, °C", "%", series, small=True)


def _headline_figures(findings: Findings) -> dict[str, object]:
    figures: dict[str, object] = {}
    for name, by_span in list(findings.held_out.items())[:3]:
        figures[f"{SYMBOLS[name]}: R² at 60 s"] = round(by_span["60 s"].r2, 2)
        figures[f"{SYMBOLS[name]}: total off by, %"] = round(by_span["1 s"].bias_pct, 1)
    return figures


def write_report(
    path: Path, vehicle: Vehicle, result: Calibration, findings: Findings, notes: Sequence[str]
) -> None:
    species = list(findings.held_out)
    doubts = findings.warnings
    matrix = (
        [section("EMPA matrix", side_by_side(*_matrix(vehicle, findings)))] if vehicle.model == "empa" else []
    )
    page.write_page(
        path,
        f"Calibration of {vehicle.name}",
        vehicle.description,
        page.verdict(
            "Use with care" if doubts else "The fit holds on data left out", None if doubts else True, doubts
        ),
        page.key_figures(_headline_figures(findings)),
        section(
            "Accuracy",
            paragraph(
                f"The {vehicle.model.upper()} model, from {result.inputs} alone, in {result.split}. "
                "Each fold is predicted by a fit that has not seen it. "
                "Measured rates are shown with their lags removed."
            ),
            _table(score_rows(findings)),
            side_by_side(*(_against_each_other(result, name) for name in species)),
        ),
        section("Measured and modelled", *(block for name in species for block in _over_time(result, name))),
        section(
            "Vehicle",
            _table(vehicle_rows(vehicle, result.start)),
            page.bullets(doubt_notes(result)),
            side_by_side(*_mechanics(result, vehicle)),
        ),
        section(
            "Engine maps",
            paragraph("Where coverage is blank, a map follows the starting class, scaled to this vehicle."),
            side_by_side(*_maps(vehicle, findings)),
        ),
        *matrix,
        section(
            "The logs",
            _table(lag_rows(result)),
            page.bullets([f"{len(result.prepared.trips):,} trips", *set_aside_lines(result), *notes]),
        ),
    )
