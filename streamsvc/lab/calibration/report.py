"""The report of a calibration, as one HTML page."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from streamsvc.analysis.reports import page
from streamsvc.analysis.reports.heat_map import heat_map
from streamsvc.analysis.reports.page import Html, paragraph, section, side_by_side
from streamsvc.analysis.reports.plots import Series, plot
from streamsvc.lab.calibration import tables
from streamsvc_models.calibration.findings import COVERED_S, Findings
from streamsvc_models.calibration.maps import POWERS, SPEEDS
from streamsvc_models.calibration.parts import combustion
from streamsvc_models.calibration.procedure import Calibration
from streamsvc_models.calibration.scores import paired_means
from streamsvc_models.quantities import SYMBOLS
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.file import Vehicle

DETAIL_S = 300
MOST_POINTS = 10_000


def _table(rows: tables.Rows) -> Html:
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
        gears = tables.gear_rpm_per_km_h(vehicle)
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
            _table(tables.score_rows(findings)),
            side_by_side(*(_against_each_other(result, name) for name in species)),
        ),
        section("Measured and modelled", *(block for name in species for block in _over_time(result, name))),
        section(
            "Vehicle",
            _table(tables.vehicle_rows(vehicle, result.start)),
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
            _table(tables.lag_rows(result)),
            page.bullets([f"{len(result.prepared.trips):,} trips", *tables.set_aside_lines(result), *notes]),
        ),
    )
