"""How one sample comes by its rates: its vehicle's steps up to then, worked out again and told as text."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamsvc.analysis.offline import Sinks, process
from streamsvc.analysis.reports.page import aligned
from streamsvc.errors import StreamsvcError
from streamsvc.pipeline.core import Core, Evaluated
from streamsvc.pipeline.keys import key_of
from streamsvc.pipeline.screening import SAME_TIME_S
from streamsvc.results.rates import rate_column
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.memory import InMemory
from streamsvc_models.empa import power_per_bar
from streamsvc_models.evaluation.class_table import ClassTable, VehicleClass, model_note, model_of
from streamsvc_models.evaluation.trace import Explanation, drive, explain
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.quantities import MAPPED, SYMBOLS
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import ELECTRIC, MODES, NO_CLASS, Floats
from streamsvc_models.vehicle.file import Vehicle

HELD_S = 60


class History(NamedTuple):
    vehicle_id: str
    time_s: float  # of the last step
    vehicle: VehicleClass
    steps: Record  # in slot 0 and class 0
    ambient_c: float  # at the last step,
    power_kw: float  # and what the pipeline made of it
    rates: Floats


class _ReachedError(Exception):
    """The rest of the source does not matter."""


class _Collector:
    def __init__(self, time_s: float, vehicle_id: str | None) -> None:
        self.until_s, self.vehicle_id, self.chosen = time_s, vehicle_id, vehicle_id is not None
        self.times_s: list[np.ndarray] = []
        self.steps: list[Record] = []
        self.results: list[Floats] = []  # the power, and then the rates

    def add(self, core: Core, evaluated: Evaluated) -> None:
        samples, unnamed, self.classes = evaluated.samples, evaluated.origin.name, core.classes
        if not len(samples):
            return
        if self.vehicle_id is None:
            self.vehicle_id = samples.texts("vehicle", np.arange(1))[0] or unnamed
        own = samples.ids(unnamed) == key_of(self.vehicle_id)
        if not (self.chosen or own.all()):
            raise StreamsvcError(f"there are several vehicles; choose one, as in --vehicle {self.vehicle_id}")
        rows = own & (evaluated.steps["class_index"] != NO_CLASS)
        self.times_s.append(samples.numbers("time_s")[rows])
        self.steps.append(evaluated.steps[rows])
        rates, points = evaluated.emissions
        self.results.append(np.column_stack([points["power_kw"][rows], rates[rows]]))
        if (self.times_s[-1] >= self.until_s - SAME_TIME_S).any():
            raise _ReachedError


def history_until(
    driver: Driver, settings: Settings, time_s: float, vehicle_id: str | None, fleet: Fleet | None = None
) -> History:
    """Up to the step that holds this time."""
    if settings.mix == "mean":
        raise StreamsvcError("explain follows one class, so not --mix mean; choose it with --class")
    collector = _Collector(time_s, vehicle_id)
    with suppress(_ReachedError):
        process(driver, settings, Sinks(steps=collector.add), fleet)
    times_s = np.concatenate([[], *collector.times_s])
    if not len(times_s):
        raise StreamsvcError(
            "there is no usable sample" + (f" of vehicle {vehicle_id}" if vehicle_id else "")
        )
    steps, last = np.concatenate(collector.steps), int(np.searchsorted(times_s, time_s - SAME_TIME_S))
    if last == len(times_s) or time_s < times_s[last] - steps["duration_s"][last] - SAME_TIME_S:
        raise StreamsvcError(
            f"vehicle {collector.vehicle_id} is not on the road at {time_s:.15g} s; its samples begin at "
            f"{times_s[0]:.15g} s, and the nearest is at {times_s[abs(times_s - time_s).argmin()]:.15g} s"
        )
    index, table = steps["class_index"][last], collector.classes.class_table
    vehicle, ambient_c = table.classes[index], table.conditions_of(index).ambient_c
    is_variant = collector.classes.plain == collector.classes.plain[index]
    steps = steps[: last + 1][is_variant[steps["class_index"][: last + 1]]]
    steps["slot"] = steps["class_index"] = 0
    result = np.concatenate(collector.results)[last]
    return History(
        str(collector.vehicle_id), float(times_s[last]), vehicle, steps, ambient_c, result[0], result[1:]
    )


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


def _battery(found: Explanation) -> Iterator[str]:
    terms = (*found.battery_kw.items(), ("= electricity", sum(found.battery_kw.values())))
    return aligned([["From the battery", "kW"], *([name, f"{kw:.3f}"] for name, kw in terms)])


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
    rows = [["As `run --per-sample` gives it", ""], ["power_kw", _number(history.power_kw)]]
    for quantity, rate in zip(ClassTable(settings).quantities, history.rates, strict=True):
        name, factor = rate_column(quantity)
        rows.append([name, _number(rate * factor)])
    yield from aligned(rows)
    as_shown = drive(history.vehicle, history.steps, settings).rates[-1]
    if not np.allclose(history.rates, as_shown, rtol=1e-3, atol=0, equal_nan=True):
        yield (
            "This differs from the terms above, which know nothing of the seconds that are restored in long "
            "steps or dropouts, of an ignition that is off, or of the trip's earlier classes and air."
        )


def explanation_text(history: History, settings: Settings, name_sample: bool) -> str:
    vehicle, settings = history.vehicle, settings.replaced(ambient_c=history.ambient_c)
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
        if found.rates_g_s and found.state["mode"] == ELECTRIC:
            blocks.append(["A hybrid's engine pays for this second in others, so take the mean of a run."])
        if found.battery_kw:
            blocks.append([*_battery(found)])
    return "\n\n".join("\n".join(lines) for lines in [*blocks, [*_result(history, settings)]])


def explain_moment(motion: dict[str, float], settings: Settings, fleet: Fleet | None = None) -> str:
    """The same demand, given as columns of samples, for long enough that no transient is left."""
    held = InMemory({"time_s": list(range(HELD_S + 1)), **motion})
    settings = settings.replaced(no_repair=True)  # the acceleration is held, though the speed stays
    return explanation_text(history_until(held, settings, HELD_S, None, fleet), settings, name_sample=False)
