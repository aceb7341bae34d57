"""One vehicle along one speed trace, without the pipeline, and how its last step came by its rates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamsvc_models.conditions import Conditions
from streamsvc_models.corrections import adjusted
from streamsvc_models.evaluation.class_table import ClassTable, Emissions, VehicleClass, model_of
from streamsvc_models.phem import transient_terms
from streamsvc_models.physics import driveline, road_load
from streamsvc_models.physics.electric import FULL_REGENERATION_M_S
from streamsvc_models.physics.packing import CLASS, TRANSIENT_TERMS, pack
from streamsvc_models.physics.resampling import Second
from streamsvc_models.quantities import ELECTRICITY, INDEX, MAPPED, QUANTITY_COUNT
from streamsvc_models.runtime.batches import load, store_rows
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.lanes import LANES
from streamsvc_models.runtime.records import CAPPED, CUT_OFF, MEASURED, POINT, STATE, STEP, Floats
from streamsvc_models.vehicle.file import HEATING_BELOW_C, Vehicle


def trip_steps(time_s: ArrayLike, speed_m_s: ArrayLike, **measured: ArrayLike) -> Record:
    """The steps of a single trip. `measured` takes the names in `records.MEASURED`."""
    times, speeds = np.asarray(time_s, dtype=float), np.asarray(speed_m_s, dtype=float)
    steps = np.zeros(len(times), STEP)
    steps["duration_s"][1:] = np.diff(times)
    steps["speed_m_s"] = speeds
    steps["from_speed_m_s"][1:] = speeds[:-1]
    for name, values in {**dict.fromkeys(("parked_s", *MEASURED), np.nan), **measured}.items():
        steps[name] = values
    return steps


def drive(vehicle: VehicleClass, steps: Record, conditions: Conditions | None = None) -> Emissions:
    class_table = ClassTable(conditions or Conditions())
    class_table.add(vehicle)
    return class_table.evaluate(steps, np.zeros(steps["slot"].max(initial=0) + 1, STATE))


class Snapshots(NamedTuple):
    record: Record  # the packed vehicle, as an array of one
    states: Record  # STATE
    terms: Floats  # a column for each transient term; none if the model has none


@kernel
def _fill_terms(vehicle: Record, states: Record, batches: Record, terms: Floats) -> None:
    for batch in range(len(batches)):
        for term, value in enumerate(transient_terms(vehicle, load(states, batches[batch]))):
            store_rows(terms[term], batches[batch], value)


def snapshots(vehicle: Vehicle, steps: Record, conditions: Conditions) -> Snapshots:
    """The whole state after each step. The steps are those of one vehicle, as `trip_steps` makes them."""
    model, count = model_of(vehicle, conditions), len(steps)
    record, states, steps = np.zeros(1, model.record), np.zeros(count, STATE), steps.copy()
    model.pack(vehicle, conditions, record[0])
    record["has_transients"] = True  # keeps the histories even if no correction reads them
    record["slot_per_step"], steps["slot"] = True, np.arange(count)
    model.evaluate(record, steps, states, np.empty((count, QUANTITY_COUNT)), np.zeros(count, POINT))
    terms = np.zeros((len(TRANSIENT_TERMS) if model.has_transients else 0, count))
    if model.has_transients:
        _fill_terms(record[0], states, np.resize(steps["slot"], (-(-count // LANES), LANES)), terms)
    return Snapshots(record, states, terms.T)


POWER_TERMS = (
    "rolling resistance", "air resistance", "acceleration", "gradient",
    "transmission losses", "engine inertia", "auxiliaries",
)  # fmt: skip
_COLUMNS = [INDEX[name] for name in MAPPED]


class Explanation(NamedTuple):
    state: Record  # STATE, after the last second that the model evaluated
    mass_kg: float
    power_kw: dict[str, float]  # these add up to the state's power
    rates_g_s: dict[str, Floats]  # for the MAPPED pollutants; these add up to the result
    battery_kw: dict[str, float]  # these add up to the electricity; empty if none comes from the grid


@kernel
def _power_terms_kw(record: Record, states: Record, mass_kg: float, stored_kw: float) -> tuple[float, ...]:
    """`stored_kw` is what a hybrid's engine sends through the gears beyond the needs of the wheels."""
    vehicle, state, absent = record[0], states[0], np.nan
    speed_m_s, gear = np.float64(state.speed_m_s), int(state.gear)
    accel_m_s2, grade = np.float64(state.accel_m_s2), np.float64(state.grade)
    second = Second(1.0, speed_m_s, accel_m_s2, grade, mass_kg, absent, absent, absent, absent)
    loss_kw = inertia_kw = 0.0
    if gear > 0:
        rpm, wheel_kw = speed_m_s * vehicle.gear_rpm_per_m_s[gear - 1], road_load.wheel_kw(vehicle, second)
        loss_kw = driveline.transmission_loss_kw(vehicle, gear, speed_m_s, rpm, wheel_kw + stored_kw)
        if driveline.speed_norm(vehicle, rpm) >= driveline.CLUTCH_SLIP:
            inertia_kw = driveline.engine_inertia_kw(vehicle, gear, second)
    return (
        road_load.rolling_n(vehicle, second) * speed_m_s / 1000,
        road_load.air_n(vehicle, second) * speed_m_s / 1000,
        road_load.inertia_n(vehicle, second) * speed_m_s / 1000,
        road_load.gradient_n(second) * speed_m_s / 1000,
        loss_kw,
        inertia_kw,
        vehicle.auxiliary_kw if state.engine_rpm > 0 else 0.0,
    )


def _remainder(vehicle: Vehicle, step: Record, state: Record) -> str:
    """What else stands between the demand and the engine."""
    if vehicle.engine and not np.isnan(step["torque_nm"]):
        return "difference to the measured torque"
    if state["mode"] == CAPPED:
        return "beyond full load"
    if state["mode"] == CUT_OFF or state["brake_kw"] > 0:
        return "taken by the brakes"
    charges = np.isnan(step["engine_rpm"]) and state["speed_m_s"] >= FULL_REGENERATION_M_S
    return "battery" if vehicle.electric and charges else "slipping clutch"


def _power_terms(record: Record, states: Record, mass_kg: float, stored_kw: float) -> dict[str, float]:
    without = record.copy()
    without["low_gear_loss"] = 0
    terms = dict(zip(POWER_TERMS, _power_terms_kw(without, states, mass_kg, stored_kw), strict=True))
    low_gears_kw = sum(_power_terms_kw(record, states, mass_kg, stored_kw)) - sum(terms.values())
    return terms | {"loss in the low gears": low_gears_kw} if low_gears_kw else terms


def _stored_kw(record: Record, states: Record, mass_kg: float) -> float:
    """Found by half steps, since the losses in the gears grow with it."""
    stored_kw, engine_kw = 0.0, float(states["power_kw"][0])
    for _ in range(30):
        stored_kw += (engine_kw - stored_kw - sum(_power_terms_kw(record, states, mass_kg, stored_kw))) / 2
    return stored_kw


def _with_plug_in_share(vehicle: Vehicle, share: float) -> Vehicle:
    return vehicle.replaced(electric=vehicle.electric and vehicle.electric.replaced(plug_in_share=share))


def _battery_terms(vehicle: Vehicle, steps: Record, conditions: Conditions) -> dict[str, float]:
    def drawn_kw(stage: Vehicle) -> float:
        return 3600 * float(snapshots(stage, steps, conditions).states["rates"][-1, ELECTRICITY])

    if not (vehicle.electric and (mean_kw := drawn_kw(vehicle))):
        return {}
    whole_kw, cabin = drawn_kw(_with_plug_in_share(vehicle, 1)), vehicle.electric.cabin
    cabin_kw = cabin.power_kw(conditions.ambient_c) if cabin else 0.0
    terms = {
        "motor, with its losses": whole_kw - vehicle.auxiliary_kw - cabin_kw,
        "auxiliaries": vehicle.auxiliary_kw,
        "cabin heating" if conditions.ambient_c < HEATING_BELOW_C else "cabin cooling": cabin_kw,
        "share driven on fuel": mean_kw - whole_kw,
    }
    return {label: kw for label, kw in terms.items() if kw}


def _stages(vehicle: Vehicle, reads_matrix: bool) -> dict[str, Vehicle]:
    """The vehicle as far as each stage of the model, so that the kernel itself shows what the stage adds."""
    assert vehicle.maps
    on_fuel = _with_plug_in_share(vehicle, 0)
    warm = on_fuel.replaced(cold_excess={})
    without_scr = warm.replaced(scr_efficiency=None)
    engine_out = without_scr.replaced(speed_factors=None)
    if reads_matrix:
        matrix = vehicle.matrix and vehicle.matrix.replaced(oxygen_storage=None)
        first = {"matrix": engine_out.replaced(matrix=matrix), "three-way catalyst": engine_out}
    else:
        steady = engine_out.replaced(maps=vehicle.maps.replaced(transients={}))
        first = {"map": steady, "no rate below zero": engine_out}
    later = {"factor for road speed": without_scr, "SCR": warm, "cold engine": on_fuel}
    return {**first, **later, "share driven on charge from the grid": vehicle}


def _transients(taken: Snapshots) -> dict[str, Floats]:
    record, state = taken.record[0], taken.states[-1]
    if state["engine_rpm"] == 0 or (state["mode"] == CUT_OFF and record["fuel_cut_off"]):
        return {}
    return {
        f"transient: {name} = {value:.3g}": value * record["transients_g_s"][term, _COLUMNS]
        for term, (name, value) in enumerate(zip(TRANSIENT_TERMS, taken.terms[-1], strict=True))
    }


def _rate_terms(vehicle: Vehicle, steps: Record, conditions: Conditions) -> dict[str, Floats]:
    terms: dict[str, Floats] = {}
    model = model_of(vehicle, conditions)
    for label, stage in _stages(vehicle, model.reads_matrix).items():
        taken = snapshots(stage, steps, conditions)
        if label == "no rate below zero" and model.has_transients:
            terms |= _transients(taken)
        terms[label] = taken.states["rates"][-1, _COLUMNS] - sum(terms.values(), np.zeros(len(_COLUMNS)))
    return terms


def explain(vehicle: Vehicle, steps: Record, conditions: Conditions) -> Explanation:
    """The steps are one vehicle's, in slot 0 and class 0. Terms that are zero throughout are left out."""
    final = drive(vehicle, steps, conditions).rates[-1, :QUANTITY_COUNT]
    vehicle, step = adjusted(vehicle, conditions), steps[-1]
    states, record = snapshots(vehicle, steps, conditions).states[-1:], np.zeros(1, CLASS)
    pack(vehicle, conditions, record[0])
    mass_kg = float(record["mass_kg"][0] if np.isnan(step["mass_kg"]) else step["mass_kg"])
    remainder = _remainder(vehicle, step, states[0])
    stored_kw = _stored_kw(record, states, mass_kg) if remainder == "battery" else 0.0
    power_kw = _power_terms(record, states, mass_kg, stored_kw)
    rest_kw = float(states["power_kw"][0]) - sum(power_kw.values())
    if abs(rest_kw) > 1e-3:
        power_kw[remainder] = rest_kw

    battery_kw = _battery_terms(vehicle, steps, conditions)
    rest_kw = 3600 * final[ELECTRICITY] - sum(battery_kw.values())
    if abs(rest_kw) > 1e-3:
        last = (
            "the step's earlier seconds" if step["duration_s"] else "the first sample of a trip uses nothing"
        )
        battery_kw[last] = rest_kw

    rates_g_s = _rate_terms(vehicle, steps, conditions) if record["has_engine"][0] else {}
    if rates_g_s:
        last = "air temperature, humidity and mileage"
        if step["duration_s"] == 0:
            last = "the first sample of a trip emits nothing"
        elif step["duration_s"] > 1.5:
            last = f"the step's earlier seconds, {last}"
        rates_g_s[last] = final[_COLUMNS] - sum(rates_g_s.values())
    size = np.nanmax(np.abs([*rates_g_s.values(), np.zeros(len(_COLUMNS))]), axis=0)
    shown = {
        label: values
        for index, (label, values) in enumerate(rates_g_s.items())
        if index == 0 or (abs(values) > 1e-5 * size).any()
    }
    return Explanation(states[0], mass_kg, power_kw, shown, battery_kw)
