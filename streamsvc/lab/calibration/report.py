"""What a calibration found: rows of text for the terminal, and with them a report as one HTML page."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamsvc.analysis.reports import page
from streamsvc.analysis.reports.heat_map import heat_map
from streamsvc.analysis.reports.page import Html, paragraph, section, side_by_side
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc_models.calibration.maps import POWERS, SPEEDS
from streamsvc_models.calibration.operation import combustion
from streamsvc_models.calibration.procedure import COVERED_S, Calibration, Findings, paired_means
from streamsvc_models.quantities import SYMBOLS
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.file import Vehicle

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
    wheel_rpm_per_km_h = 60 / 3.6 / (np.pi * vehicle.body.wheel_diameter_m)
    return wheel_rpm_per_km_h * driveline.axle_ratio * np.array(driveline.gear_ratios)


def _properties(vehicle: Vehicle) -> dict[str, str]:
    body, engine, gears = vehicle.body, combustion(vehicle).engine, gear_rpm_per_km_h(vehicle)
    return {
        "Effective mass, kg": f"{body.mass_kg + body.load_kg:,.0f}",
        "Drag area, m²": f"{body.drag_area_m2:.2f}",
        "Rolling resistance": f"{body.rolling_resistance[0]:.4f}",
        "Rated power, kW": f"{engine.rated_power_kw:.0f}",
        "Idle, rpm": f"{engine.idle_rpm:.0f}",
        "Gears": str(len(gears)),
        "Top gear at 100 km/h, rpm": f"{100 * gears[-1]:,.0f}",
        "Start-stop": "yes" if engine.start_stop else "no",
    }


def vehicle_rows(vehicle: Vehicle, start: Vehicle) -> Rows:
    before = _properties(start)
    return [
        ["", vehicle.name, start.name],
        *([name, value, before[name]] for name, value in _properties(vehicle).items()),
    ]


def set_aside_lines(result: Calibration) -> list[str]:
    return [f"set aside {count:,} {cause}" for cause, count in (+result.prepared.set_aside).most_common()]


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
    yield plot(f"{SYMBOLS[name]}, 60 s means", "minutes of driving", unit, series)
    measured, modelled = _means(result, name, 1)
    known = np.flatnonzero(~np.isnan(measured))
    seconds = known[max(len(known) - DETAIL_S, 0) // 2 :][:DETAIL_S]
    series = [Series("measured", seconds, measured[seconds]), Series("modelled", seconds, modelled[seconds])]
    yield plot(f"{SYMBOLS[name]}, the middle of the log", "seconds of driving", unit, series)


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
    if log.measured_s("engine_rpm"):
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
                f"The {vehicle.model.upper()} model, from motion alone, in {result.split}. Each fold is "
                "predicted by a fit that has not seen it. Measured rates are shown with their lags removed."
            ),
            _table(score_rows(findings)),
            side_by_side(*(_against_each_other(result, name) for name in species)),
        ),
        section("Measured and modelled", *(block for name in species for block in _over_time(result, name))),
        section(
            "Vehicle",
            _table(vehicle_rows(vehicle, result.start)),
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
