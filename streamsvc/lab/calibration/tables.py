"""What a calibration found, as rows of text for the terminal and the report alike."""

import math

import numpy as np

from streamsvc_models.calibration.findings import Findings
from streamsvc_models.calibration.parts import combustion
from streamsvc_models.calibration.procedure import Calibration
from streamsvc_models.quantities import SYMBOLS
from streamsvc_models.vehicle.file import Vehicle

Rows = list[list[str]]  # the first is the header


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
