"""The tables of docs/evidence/classes.md on fuel and electricity, against measurements.

python benchmarks/fleet_energy.py DATA_FOLDER
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.fleet.building import build
from streamsvc_models.fleet.catalogue import laws, named_class
from streamsvc_models.fleet.datasheet import from_sheet, wltc
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.fit import energy
from streamsvc_models.fleet.fit.courses import ROADS, Course
from streamsvc_models.fleet.fit.guidebook import rows_of
from streamsvc_models.fleet.fit.laboratory import (
    CYCLES,
    Dynamometer,
    epa_battery_cars,
    epa_cars,
)
from streamsvc_models.fleet.fit.meters import everyday_co2_g_km, metered_co2_g_km
from streamsvc_models.fleet.laws import CHARGING_EFFICIENCY
from streamsvc_models.fleet.sheets import Sheet
from streamsvc_models.quantities import CO2, ELECTRICITY, FUEL
from streamsvc_models.vehicle.fuels import FUELS

FOLDS = 5
RECENT_YEAR = 2018
USUAL_KW = 180


class Result(NamedTuple):
    """One test, and the errors in per cent."""

    drive: str
    maker: str
    sheet: Sheet
    cycle: str
    error: float
    regression_error: float


def regression_g_km(dynamometer, sheet):
    """Fuel in kW = 2.62 · positive wheel kW + 3.49 · litres + 2.72, as fitted to the EPA's petrol cars."""
    steps = dynamometer.steps
    m_s = (steps["speed_m_s"] + steps["from_speed_m_s"]) / 2
    newtons = np.polyval(sheet.road_load[::-1], 3.6 * m_s)
    wheel_kw = (newtons + sheet.mass_kg * (steps["speed_m_s"] - steps["from_speed_m_s"])) * m_s / 1000
    fuel_kw = 2.62 * wheel_kw.clip(0) + 3.49 * sheet.displacement_l + 2.72
    return dynamometer.per_km(fuel_kw / FUELS["petrol"].heating_value_mj_kg * 3.183)


def makers_left_out(data):
    """Each car from its sheet alone, through the kernel, with laws that were fitted without its maker."""
    cars, battery_cars, dynamometer = epa_cars(data), epa_battery_cars(data), Dynamometer(data)
    known = energy.equations(data, laws(), cars)
    makers = [maker for maker, _ in Counter(car.maker for car in cars + battery_cars).most_common()]
    results = []
    for fold in range(FOLDS):
        left_out = makers[fold::FOLDS]
        seen, seen_battery = (
            [car for car in each if car.maker not in left_out] for each in (cars, battery_cars)
        )
        others = energy.with_motor(data, energy.with_build(laws(), seen, seen_battery), seen_battery)
        others = energy.solved(others, known, left_out)
        for car in cars + battery_cars:
            if car.maker in left_out and (
                car.design.drive != "petrol" or car.sheet.model_year >= RECENT_YEAR
            ):
                results += _results(dynamometer, car, others)
    return results


def _results(dynamometer, car, laws):
    rates = drive(build(car.design, laws, sheet=car.sheet), dynamometer.steps).rates
    battery = car.design.drive == "electric"
    ours = dynamometer.per_km(
        rates[:, ELECTRICITY] * 1000 / CHARGING_EFFICIENCY if battery else rates[:, CO2]
    )
    peer = (
        regression_g_km(dynamometer, car.sheet)
        if car.design.drive == "petrol"
        else defaultdict(lambda: np.nan)
    )
    return [
        Result(
            car.design.drive,
            car.maker,
            car.sheet,
            cycle,
            *(100 * (each[cycle] / test - 1) for each in (ours, peer)),
        )
        for cycle, tests in car.results.items()
        if not cycle.startswith("bag")
        for test in tests
    ]


def summary(results, field="error"):
    """The median and 90th percentile of the errors' size, and their mean on each cycle."""
    errors, cycles = np.array([getattr(each, field) for each in results]), [each.cycle for each in results]
    cycles = np.array(["ftp" if cycle == "udds" else cycle for cycle in cycles])
    biases = [errors[cycles == cycle].mean() if cycle in cycles else np.nan for cycle in CYCLES]
    return *np.quantile(abs(errors), (0.5, 0.9)), *biases


def without_makers_offsets(results):
    """As if each maker's median error on each cycle were known, which bounds what its name could add."""
    errors = defaultdict(list)
    for each in results:
        errors[each.maker, each.cycle].append(each.error)
    offsets = {key: np.median(own) for key, own in errors.items()}
    return [
        each._replace(error=100 * ((100 + each.error) / (100 + offsets[each.maker, each.cycle]) - 1))
        for each in results
    ]


def groups(results):
    petrol = [each for each in results if each.drive == "petrol"]
    return {
        f"Petrol, {RECENT_YEAR} on": petrol,
        f"The same, up to {USUAL_KW} kW": [each for each in petrol if each.sheet.power_kw <= USUAL_KW],
        **{
            title: [each for each in results if each.drive == drive]
            for title, drive in (("Diesel", "diesel"), ("Hybrid", "hybrid"), ("Battery", "electric"))
        },
    }


METERED = {
    "car-petrol-euro6d": ("car", "petrol"),
    "car-diesel-euro6d": ("car", "diesel"),
    "car-plugin-euro6d": ("car", "petrol_phev"),
    "van-diesel-euro6d": ("van", "diesel"),
    "van-petrol-euro6d-small": ("van", "petrol"),
}


def against_meters(data):
    """By class, ours and the meters' in g/km."""
    return {
        name: (everyday_co2_g_km(data, named_class(name)), metered_co2_g_km(data, *group))
        for name, group in METERED.items()
    }


def warm_wltc_g_km(name):
    return 1000 * drive(named_class(name), wltc()).rates[:, CO2].sum() / wltc()["speed_m_s"].sum()


PHASES = {"low": 0, "medium": 590, "high": 1023, "extra_high": 1478}


def type_approvals(data):
    """By fuel, the errors against the middle of each version's declared range: combined, and by phase."""
    errors, starts = defaultdict(list), list(PHASES.values())
    km = np.add.reduceat(wltc()["speed_m_s"], starts) / 1000
    for row in rows_of(data / "vehicles" / "wltp_cars_ademe.csv"):
        declared = [
            [row[f"co2_{phase}_{end}_g_km"] for end in ("min", "max")] for phase in ("combined", *PHASES)
        ]
        fuel, is_whole = row["energy"], row["phases_agree"] == "1" and all(map(all, declared))
        if is_whole and fuel in ("petrol", "diesel") and float(row["engine_kw"]) <= USUAL_KW:
            mass_kg, litres = float(row["empty_mass_kg"]), float(row["displacement_cm3"]) / 1000
            sizes = [designs()[f"car-{fuel}-euro6d{size}"] for size in ("-small", "", "-large")]
            design = min(sizes, key=lambda each: abs(each.frame.mass_kg - mass_kg))
            engine = {"power_kw": float(row["engine_kw"]), "displacement_l": litres}
            car = from_sheet(
                design, Sheet(model_year=2021, mass_kg=mass_kg + 160, on_test_track=True, **engine)
            )
            grams = np.add.reduceat(drive(car, wltc(), Conditions(start="cold")).rates[:, CO2], starts)
            ours = np.array([grams.sum() / km.sum(), *grams / km])
            errors[fuel].append(100 * (ours / np.array(declared, float).mean(axis=1) - 1))
    return {fuel: np.array(each) for fuel, each in errors.items()}


# Each lorry's group in DESNZ's table, and the shares of its distance that we assume: in dense town traffic
# (Artemis urban), and on VECTO's urban, regional and long-haul missions.
RIGID_SHARES = (0.15, 0.35, 0.35, 0.15)
LORRIES = {
    "small": ("Rigid (>3.5 - 7.5 tonnes)", RIGID_SHARES),
    "medium": ("All rigids", RIGID_SHARES),
    "large": ("Rigid (>17 tonnes)", RIGID_SHARES),
    "articulated": ("Articulated (>33t)", (0, 0.05, 0.25, 0.7)),
}
LOADS_PCT = (0, 50, 100)


def against_desnz(data):
    """By size, ours and the survey's in MJ/km at each load. The lorries are half Euro V and half Euro VI."""
    town = Course(data, designs()["truck-diesel-euro6"], ROADS[:1], ((0, 50),)).steps["speed_m_s"]
    missions = defaultdict(list, town=[[second, 3.6 * m_s, 0] for second, m_s in enumerate(town)])
    for row in rows_of(data / "vehicles" / "lorry_cycles_vecto.csv"):
        missions[row["cycle"]].append([float(row[name]) for name in ("time_s", "speed_km_h", "slope_pct")])
    surveyed = {
        (row["vehicle"], row["fuel_or_load"]): float(row["fuel_mj_km"])
        for row in rows_of(data / "vehicles" / "desnz_2025.csv")
        if row["group"] == "HGV (all diesel)"
    }

    def mj_km(vehicle, load_pct, mission):
        time_s, km_h, grade_pct = np.array(mission).T
        mass_kg = vehicle.body.mass_kg + vehicle.traits.chassis.payload_kg * load_pct / 100
        steps = trip_steps(time_s, km_h / 3.6, grade_pct=grade_pct, mass_kg=mass_kg)
        return (
            drive(vehicle, steps).rates[:, FUEL].sum()
            * FUELS["diesel"].heating_value_mj_kg
            / (km_h / 3.6).sum()
        )

    found = {}
    for size, (group, shares) in LORRIES.items():
        lorries = [named_class(f"truck-diesel-{stage}-{size}") for stage in ("euro5", "euro6")]
        ours = [
            np.mean([[mj_km(lorry, load, mission) for mission in missions.values()] for lorry in lorries], 0)
            @ shares
            for load in LOADS_PCT
        ]
        found[size] = (np.array(ours), np.array([surveyed[group, f"{load}% Laden"] for load in LOADS_PCT]))
    return found


def range_lost_pct(data, ambient_c):
    """A battery car's, against 24 °C, on 55 % UDDS and 45 % HWFET."""
    dynamometer = Dynamometer(data)

    def kwh_km(celsius):
        rates = drive(named_class("car-electric"), dynamometer.steps, Conditions(ambient_c=celsius)).rates
        by_cycle = dynamometer.per_km(rates[:, ELECTRICITY])
        return 0.55 * by_cycle["udds"] + 0.45 * by_cycle["hwfet"]

    return 100 * (1 - kwh_km(24) / kwh_km(ambient_c))


def table(header, rows):
    print(
        "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]),
        end="\n\n",
    )


def main(data):
    def figures(results, field):
        median, most, *biases = summary(results, field)
        return [
            f"{median:.1f}",
            f"{most:.1f}",
            *("" if np.isnan(bias) else f"{bias:+.1f}" for bias in biases),
        ]

    results, rows = makers_left_out(data), []
    for title, some in groups(results).items():
        rows.append([title, "streamsvc", f"{len(some):,}", *figures(some, "error")])
        if some[0].drive == "petrol":
            rows.append(["", "Regression", "", *figures(some, "regression_error")])
    table(["Cars", "Model", "Tests", "Median", "90th percentile", "FTP", "HWFET", "US06"], rows)
    petrol = [each for each in results if each.drive == "petrol"]
    median, most, *_ = summary(without_makers_offsets(petrol))
    print(f"With each maker's offset known: median {median:.1f}, 90th percentile {most:.1f}\n")
    by_maker = {
        maker: [each for each in petrol if each.maker == maker]
        for maker in sorted({each.maker for each in petrol})
    }
    table(
        ["Maker", "Tests", "Median", "90th percentile", "FTP", "HWFET", "US06"],
        [[maker, len(some), *figures(some, "error")] for maker, some in by_maker.items() if len(some) >= 100],
    )
    table(
        ["Class", "Warm WLTC", "Everyday", "Meters", "Error, %"],
        [
            [
                f"`{name}`",
                f"{warm_wltc_g_km(name):.0f}",
                f"{ours:.0f}",
                f"{metered:.0f}",
                f"{100 * (ours / metered - 1):+.1f}",
            ]
            for name, (ours, metered) in against_meters(data).items()
        ],
    )
    table(
        ["Fuel", "Versions", "Median", "Mean", "Low phase", "Medium", "High", "Extra high"],
        [
            [
                fuel,
                len(each),
                f"{np.median(abs(each[:, 0])):.1f}",
                *(f"{bias:+.1f}" for bias in each.mean(axis=0)),
            ]
            for fuel, each in type_approvals(data).items()
        ],
    )
    table(
        ["Lorry", "Empty", "Half full", "Full"],
        [
            [
                size,
                *(
                    f"{mine:.1f} ({100 * (mine / theirs - 1):+.0f} %)"
                    for mine, theirs in zip(*pair, strict=True)
                ),
            ]
            for size, pair in against_desnz(data).items()
        ],
    )
    table(
        ["Air, °C", "Range lost, %"],
        [[celsius, f"{range_lost_pct(data, celsius):.0f}"] for celsius in (-6.7, 0, 35)],
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
