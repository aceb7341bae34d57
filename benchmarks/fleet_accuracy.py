"""The tables of docs/evidence/classes.md: the built-in classes against factors and measurements.

python benchmarks/fleet_accuracy.py DATA_FOLDER
"""

import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsvc_drivers.simulators.sumo import sumo_program
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.fleet.catalogue import fitted, named_class
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.fit import fitting
from streamsvc_models.fleet.fit.published import WLTC, published
from streamsvc_models.quantities import CO2, FUEL, NOX, USUAL

NAMES = ("co2", "nox", "co", "hc", "pm")
SUMO_COLUMNS = {"co_g": 4, "co2_g": 5, "hc_g": 6, "pm_g": 7, "nox_g": 8, "fuel_g": 9}
PHEMLIGHT5 = {"car-petrol-euro4": "PHEMlight5/PC_EU4_G", "car-diesel-euro4": "PHEMlight5/PC_EU4_D_MW"}
HBEFA4_FAMILIES = {
    "car-petrol": "PC_petrol",
    "car-diesel": "PC_diesel",
    "van-petrol": "LCV_petrol_N1-II",
    "van-diesel": "LCV_diesel_N1-II",
    "motorcycle-petrol": "MC_4S_gt250cc",
    "truck-diesel": "RT_gt14-20t",
    "bus-diesel": "UBus_Std_gt15-18t",
    "coach-diesel": "Coach_Std_le18t",
}


def hbefa4_name(design):
    """For the medium classes from Euro 1 on."""
    family = HBEFA4_FAMILIES.get(f"{design.category}-{design.drive}")
    if not family or design.size != "medium" or design.euro == 0:
        return None
    heavy = ("", "I", "II", "III", "IV_SCR", "V_SCR", "VI_D-E")[design.euro]
    return f"HBEFA4/{family}_Euro-{heavy if design.heavy else design.stage[4:].replace('temp', '-temp')}"


def sumo_rates(emission_class, steps):
    """SUMO's own rates in g/s, in the columns of ours. It gets each second's mean speed, as ours do."""
    sumo, environment = sumo_program()
    gain = np.where(steps["duration_s"] > 0, steps["speed_m_s"] - steps["from_speed_m_s"], 0)
    slope = np.degrees(np.arctan(np.nan_to_num(steps["grade_pct"]) / 100))
    rows = np.stack([np.arange(len(steps)), steps["speed_m_s"] - gain / 2, gain, slope], axis=1)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/in.csv", rows, "%.4f", ";")
        options = ["-t", "in.csv", "--have-slope", "-e", emission_class, "-o", "out.csv"]
        program = Path(sumo).with_name("emissionsDrivingCycle")
        subprocess.run([program, *options], cwd=folder, env=environment, check=True, capture_output=True)
        mg_s = np.loadtxt(f"{folder}/out.csv", delimiter=";")
    return np.stack([mg_s[:, SUMO_COLUMNS.get(each.column, 10)] / 1000 for each in USUAL], axis=1)


def medians(errors):
    """From a list of errors by pollutant, the median size of each."""
    return {name: np.median(np.abs(np.concatenate([each[name] for each in errors]))) for name in NAMES}


def left_out_errors(data):
    """For each fitted class, the errors of the class as it is shipped."""
    return {
        design: fitting.errors_pct(design, fitted(name), published(data, design))
        for name, design in designs().items()
        if fitted(name).error_pct
    }


def by_category(errors):
    groups = defaultdict(list)
    for design, each in errors.items():
        groups[design.category].append(each)
    return groups


def beside_sumo(data):
    """On the left-out cases with the usual load, since SUMO's classes have no other."""
    groups = defaultdict(lambda: defaultdict(list))
    for name, design in designs().items():
        if peer := hbefa4_name(design):
            target = published(data, design)
            course = target.course
            usual = [case.load_pct == design.frame.load_pct for case in course.cases if case.part.left_out]
            rates = {"streamsvc": course.rates(named_class(name)), "HBEFA4": sumo_rates(peer, course.steps)}
            if name in PHEMLIGHT5:
                rates["PHEMlight5"] = sumo_rates(PHEMLIGHT5[name], course.steps)
            for model, values in rates.items():
                errors = {key: each[usual] for key, each in fitting.errors_of_rates(values, target).items()}
                if model != "PHEMlight5":
                    groups[design.category][model].append(errors)
                if name in PHEMLIGHT5:
                    groups["Euro 4 cars"][model].append(errors)
    return groups


class Measured(NamedTuple):
    title: str
    vehicle_class: str
    peer: str
    steps: np.ndarray
    g_s: dict  # by column of the rates
    start: str = "hot"


def measured_cars(data):
    """Each gets the class that its fuel, stage and engine size select, and nothing else of the car."""

    def read(name, skipped, columns):
        path = data / "measured" / f"{name}.csv"
        return np.loadtxt(path, delimiter=",", skiprows=skipped, usecols=columns, encoding="latin-1").T

    time_s, km_h, co2, nox_mg = read("diesel_euro6_car", 1, (0, 1, 3, 4))
    steps, g_s = trip_steps(time_s, km_h / 3.6), {CO2: co2, NOX: nox_mg / 1000}
    yield Measured("Diesel, 1.5 l, road", "car-diesel-euro6d", "PC_diesel_Euro-6d", steps, g_s)
    time_s, km_h, co2, nox = read("rde_petrol_car", 200, (0, 3, 29, 30))
    steps, g_s = trip_steps(time_s, km_h / 3.6), {CO2: co2, NOX: nox}
    yield Measured("Petrol, 1.2 l, RDE", "car-petrol-euro6ab-small", "PC_petrol_Euro-6ab", steps, g_s, "cold")
    for cycle in ("udds", "us06"):
        time_s, cm3_s, mph = read(f"camry_{cycle}", 1, (0, 1, 2))
        steps, g_s = trip_steps(time_s, mph.clip(0) * 0.44704), {FUEL: cm3_s * 0.74}
        title = f"Camry, 2.5 l, {cycle.upper()}"
        yield Measured(title, "car-petrol-euro6ab-large", "PC_petrol_Euro-6ab", steps, g_s)


def our_rates(car):
    return drive(named_class(car.vehicle_class), car.steps, Conditions(start=car.start)).rates


def bias_and_r2(measured, modelled):
    return 100 * (modelled.sum() / measured.sum() - 1), 1 - np.mean(
        (modelled - measured) ** 2
    ) / measured.var()


def cold_start_errors(data):
    """On a cycle, temperatures and a parking time that the fit did not use, in % of the whole start."""
    starts = (fitting.WHOLE, fitting.Start(fitting.OVERNIGHT_MIN, 1.5), fitting.Start(180, fitting.TRIP_KM))
    trips, errors = fitting.Trips(data, WLTC[0], starts), defaultdict(list)
    for fuel, euro in np.ndindex(2, 5):
        design = designs()[f"car-{('petrol', 'diesel')[fuel]}-euro{euro}"]
        for ambient_c in (-12, 0, 12):
            modelled = trips.excess_g(named_class(design.name), ambient_c)
            for name, grams in trips.published_g(design, ambient_c).items():
                if name in modelled and grams[0]:
                    errors[name].append(100 * abs((modelled[name] - grams) / grams[0]))
    return {name: np.median(values, axis=0) for name, values in errors.items()}


def table(header, rows):
    print(
        "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]),
        end="\n\n",
    )


def main(data):
    def figures(errors):
        return [f"{value:.1f}" for value in medians(errors).values()]

    pollutants = ["CO2", "NOx", "CO", "HC", "PM"]
    groups = by_category(left_out_errors(data))
    table(
        ["Category", "Classes", *pollutants],
        [[name, len(each), *figures(each)] for name, each in groups.items()],
    )
    table(
        ["Category", "Model", *pollutants],
        [
            [name, model, *figures(each)]
            for name, models in beside_sumo(data).items()
            for model, each in models.items()
        ],
    )
    rows = []
    for car in measured_cars(data):
        both = (our_rates(car), sumo_rates(f"HBEFA4/{car.peer}", car.steps))
        for column, measured in car.g_s.items():
            scores = [bias_and_r2(measured, rates[:, column]) for rates in both]
            cells = [cell for bias, r2 in scores for cell in (f"{bias:+.0f}", f"{r2:.2f}")]
            rows.append([car.title, f"`{car.vehicle_class}`", USUAL[column].column, *cells])
    table(["Car", "Class", "Quantity", "Total, %", "R²", "HBEFA4 total, %", "HBEFA4 R²"], rows)
    table(
        ["", "Whole start", "First 1.5 km", "After 3 h parked"],
        [[name, *(f"{value:.0f}" for value in values)] for name, values in cold_start_errors(data).items()],
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
