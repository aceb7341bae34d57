"""The text that `explain` prints."""

import math
from collections.abc import Iterator

from streamsvc.analysis.history import History
from streamsvc.analysis.reports.page import aligned
from streamsvc.results.rates import rate_column
from streamsvc.settings import Settings
from streamsvc_models.empa import power_per_bar
from streamsvc_models.evaluation.class_table import ClassTable, model_note, model_of
from streamsvc_models.evaluation.trace import Explanation, drive, explain
from streamsvc_models.quantities import MAPPED, SYMBOLS
from streamsvc_models.runtime.records import MODES
from streamsvc_models.vehicle.file import Vehicle


def _number(value: float) -> str:
    return "no data" if math.isnan(value) else f"{value + 0.0:.4g}"


def _motion(found: Explanation) -> Iterator[str]:
    state = found.state
    yield (
        f"{state['speed_m_s'] * 3.6:.1f} km/h, {state['accel_m_s2']:+.2f} m/s², "
        f"grade {state['grade'] * 100:+.1f} %, {found.mass_kg:,.0f} kg"
    )


def _powers(found: Explanation) -> Iterator[str]:
    rows = [[name, f"{kw + 0.0:.3f}"] for name, kw in found.power_kw.items()]
    total = [
        "= engine power" if found.state["engine_rpm"] else "= drive power",
        f"{found.state['power_kw']:.3f}",
    ]
    return aligned([["Power", "kW"], *rows, total])


def _operating_point(vehicle: Vehicle, found: Explanation, reads_matrix: bool) -> Iterator[str]:
    state, engine = found.state, vehicle.engine
    rows = [["Operating point", ""], ["mode", MODES[state["mode"]]]]
    if engine and found.rates_g_s:
        speed = max(0, (state["engine_rpm"] - engine.idle_rpm) / (engine.rated_rpm - engine.idle_rpm))
        power = state["power_kw"] / engine.rated_power_kw
        rows += [
            ["gear", str(state["gear"] or "none")],
            ["engine speed, rpm", f"{state['engine_rpm']:.0f}"],
            ["normalised speed", f"{speed:.3f}"],
            ["normalised power", f"{power:.3f}"],
        ]
        if reads_matrix:
            rows.append(["bmep, bar", f"{power / power_per_bar(engine, speed):.2f}"])
            rows.append(["manifold pressure, kPa", f"{state['manifold_kpa']:.1f}"])
            rows.append(["its rate, kPa/s", f"{state['manifold_kpa_s']:+.1f}"])
        rows += [["coolant, °C", f"{state['coolant_c']:.0f}"], ["catalyst, °C", f"{state['catalyst_c']:.0f}"]]
    return aligned(rows)


def _rate_terms(found: Explanation) -> Iterator[str]:
    rows = [["Rates, mg/s", *(SYMBOLS[name] for name in MAPPED)]]
    for label, g_s in (*found.rates_g_s.items(), ("= result", sum(found.rates_g_s.values()))):
        rows.append([label, *(_number(1000 * value) for value in g_s)])  # type: ignore[union-attr]
    return aligned(rows)


def _result(history: History, settings: Settings) -> Iterator[str]:
    rates, points = drive(history.vehicle, history.steps, settings)
    rows = [["As `run --per-sample` gives it", ""], ["power_kw", _number(points["power_kw"][-1])]]
    for quantity, rate in zip(ClassTable(settings).quantities, rates[-1], strict=True):
        name, factor = rate_column(quantity)
        rows.append([name, _number(rate * factor)])
    return aligned(rows)


def explanation_text(history: History, settings: Settings, name_sample: bool) -> str:
    vehicle = history.vehicle
    title = f"Vehicle {history.vehicle_id} at {history.time_s:.15g} s: " if name_sample else ""
    if not vehicle.file:
        blocks = [[f"{title}{vehicle.name}", "This class has no engine map, and so no steps to show."]]
    else:
        found, model = explain(vehicle.file, history.steps, settings), model_of(vehicle, settings)
        note = model_note(vehicle, settings)
        blocks = [
            [
                f"{title}{vehicle.name}, {model.name.upper()} model",
                *_motion(found),
                *([f"Note: {note}"] if note else []),
            ],
            [*_powers(found)],
            [*_operating_point(vehicle.file, found, model.reads_matrix)],
        ]
        if found.rates_g_s:
            blocks.append([*_rate_terms(found), "CO2 is the fuel's carbon less that in CO, HC and PM."])
    return "\n\n".join("\n".join(lines) for lines in [*blocks, [*_result(history, settings)]])
