"""`calibrate` without a log."""

import numpy as np
import pytest
from typer.testing import CliRunner

from streamsvc.cli import app
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation.trace import drive, trip_steps
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.fleet.datasheet import doubts, from_sheet, road_load_doubts, wltc
from streamsvc_models.fleet.designs import designs
from streamsvc_models.fleet.fit.laboratory import epa_battery_cars, epa_cars
from streamsvc_models.fleet.sheets import Sheet
from streamsvc_models.quantities import CO2
from streamsvc_models.vehicle.file import read_vehicle
from tests import needs
from tests.models.fleet.driving import rates, steady, totals, town
from tests.streamsvc.village import command, refusal

SHEET = "--model-year 2024 --mass-kg 1590 --power-kw 151 --displacement-l 2.5 --road-load 118,0.55,0.028"


@pytest.fixture
def made(tmp_path):
    def make(words, like="car-petrol-euro6d"):
        done = needs.streamsvc("calibrate", "--like", like, *words.split(), "-o", "car.json", cwd=tmp_path)
        return read_vehicle(tmp_path / "car.json"), done.stdout

    return make


def wltp_g_km(vehicle):
    return drive(vehicle, wltc(), Conditions(start="cold")).rates[:, CO2].sum() / 23.266


def test_what_is_given_is_kept_and_reported(made, tmp_path):
    car, said = made(SHEET)
    assert (car.laden_kg, car.engine.rated_power_kw, car.engine.displacement_l) == (1590, 151, 2.5)
    assert list(car.provenance["given"].values()) == ["2024", "1,590", "118, 0.55, 0.028", "151", "2.5"]
    assert {"Gears", "Start-stop"} <= car.provenance["assumed"].keys()
    assert (said.count(" given\n"), said.count(" assumed\n"), said.count("Warning")) == (5, 5, 0)
    assert "laboratory condition" in (tmp_path / "car.html").read_text()
    bare = car.replaced(auxiliary_kw=0, driveline=car.driveline.replaced(loss_factor=0))
    cruising_kw = drive(bare, trip_steps([0, 1], [100 / 3.6] * 2)).points["power_kw"][1]
    assert cruising_kw == pytest.approx((118 + 55 + 280) / 36, rel=1e-3)


@pytest.mark.parametrize(
    "like", ["car-diesel-euro6d", "car-plugin-euro7", "car-electric", "truck-diesel-euro5"]
)
def test_with_no_values_it_is_the_class(made, like):
    vehicle, said = made("", like)
    assert totals(vehicle, town()) == pytest.approx(totals(like, town()), rel=1e-6)
    assert " given\n" not in said


def test_idle_fuel_follows_the_displacement_and_not_the_power(made):
    sheets = (
        "--displacement-l 2.5 --power-kw 110",
        "--displacement-l 2.5 --power-kw 150",
        "--displacement-l 4 --power-kw 150",
    )
    weak, strong, large = (rates(made(each)[0], steady(0, 1))["fuel_g"][-1] for each in sheets)
    assert strong == pytest.approx(weak, rel=1e-3)
    assert large > 1.2 * strong


def test_a_declared_co2_is_met_in_the_laboratory_and_exceeded_on_the_road(made):
    assert wltp_g_km(made(f"{SHEET} --wltp-co2 160")[0]) == pytest.approx(160, rel=1e-3)
    assert 1.05 * 130 < wltp_g_km(made("--wltp-co2 130")[0]) < 1.2 * 130


def test_gears_start_stop_and_electric_share(made):
    car, _ = made("--gears 3.6,2.1,1.4,1,0.8 --axle-ratio 4.1 --start-stop no")
    assert (car.driveline.gear_ratios, car.driveline.axle_ratio) == ([3.6, 2.1, 1.4, 1, 0.8], 4.1)
    assert not car.engine.start_stop
    usual = named_class("car-petrol-euro6d").driveline.rpm_per_km_h(0.64)
    for gears, count in (("5", 5), ("3.6,2.1,1.4,0.7", 4)):
        rpm_per_km_h = made(f"--gears {gears}")[0].driveline.rpm_per_km_h(0.64)
        assert (len(rpm_per_km_h), rpm_per_km_h[-1]) == pytest.approx((count, usual[-1]), rel=1e-3)
    assert totals(made("--electric-share 1", "car-plugin-euro6d")[0], town())["fuel_g"] == 0


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("--road-load 26.5,0.199,0.0165", "is the road load in N and km/h"),  # pounds and miles
        ("--road-load 118,1.98,0.363", "is the road load in N and km/h"),  # metres a second
        ("--power-kw 102 --displacement-l 1.5", "say --turbo yes or no"),
        ("--mass-kg 3625", "is it in kg"),
        ("--model-year 2003", "the pollutants are those of car-petrol-euro6d"),
        ("--gears 3.6,2.1,1.4 --axle-ratio 9", "check the gears"),
    ],
)
def test_unlikely_values_get_a_warning(made, words, warning):
    vehicle, said = made(words)
    assert warning in said
    assert warning in vehicle.provenance["warnings"]


@pytest.mark.parametrize(
    ("like", "words", "cause"),
    [
        ("car-petrol-euro6d", "--displacement-l 1998", "--displacement-l must lie between"),
        ("car-petrol-euro6d", "--gears 1,2,3", "falling ratios"),
        ("car-petrol-euro6d", "--gears 6 --axle-ratio 4", "needs the gears' ratios"),
        ("car-petrol-euro6d", "--electric-share 0.5", "no plug-in hybrid"),
        ("car-plugin-euro6d", "--wltp-co2 30", "charge-sustaining"),
        ("car-electric", "--displacement-l 2", "has no engine"),
        ("bus-diesel-euro6", "--wltp-co2 900", "only cars and vans"),
        ("artemis/car-petrol-euro3", "--model-year 2002", "only mass, power and road load can change"),
    ],
)
def test_values_that_make_no_sense_are_refused(tmp_path, like, words, cause):
    done = needs.streamsvc(
        "calibrate", "--like", like, *words.split(), "-o", "car.json", cwd=tmp_path, code=1
    )
    assert cause in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_sheet_is_where_a_logs_fit_starts(made, tmp_path):
    steps = town(10)
    co2_g_s = drive(named_class("car-petrol-euro6d"), steps).rates[:, CO2]
    rows = np.c_[np.arange(len(steps)), steps["speed_m_s"], co2_g_s]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time_s,speed_m_s,co2_g_s", comments="")
    car, _ = made("log.csv --displacement-l 1.6 --power-kw 110 --gears 5")
    assert (car.engine.displacement_l, len(car.driveline.gear_ratios)) == (1.6, 5)
    assert totals(car, steps)["co2_g"] == pytest.approx(co2_g_s.sum(), rel=0.02)


def test_a_hybrids_system_power_is_questioned_and_turbo_settles_it(made):
    engine_alone, _ = made("--displacement-l 1.5 --power-kw 72", "car-hybrid-euro6d")
    _, said = made("--displacement-l 1.5 --power-kw 110", "car-hybrid-euro6d")
    assert "is the power the engine's alone" in said
    settled, said = made("--displacement-l 1.5 --power-kw 110 --turbo no", "car-hybrid-euro6d")
    assert "Warning" not in said
    assert wltp_g_km(settled) == pytest.approx(wltp_g_km(engine_alone), rel=0.05)


def doubted(like, **values):
    design, sheet = designs()[like], Sheet(**values)
    return " ".join(doubts(design, sheet, from_sheet(design, sheet)))


@pytest.mark.parametrize(
    ("like", "year", "ending"),
    [
        ("car-diesel-euro6ab", 2023, "take car-diesel-euro6d"),
        ("car-diesel-euro6d", 2016, "take car-diesel-euro6ab"),
        ("car-diesel-euro6d-small", 2018, "take car-diesel-euro6ab-small or car-diesel-euro6dtemp-small"),
        ("bus-cng-euro6", 2011, "take bus-cng-eev"),
        ("motorcycle-petrol-euro3-moped", 2010, "take motorcycle-petrol-euro2-moped"),
        ("car-hybrid-euro4", 2001, "no class like it is that old"),
    ],
)
def test_a_year_outside_the_stages_names_the_class_that_fits(like, year, ending):
    assert doubted(like, model_year=year).endswith(ending)


@pytest.mark.parametrize(
    ("like", "years"),
    [
        ("car-diesel-euro6d", (2020, 2027)),
        ("van-diesel-euro6ab", (2016, 2019)),
        ("car-petrol-euro0", (1975, 1992)),
        ("truck-diesel-euro6", (2013, 2030)),
        ("car-electric", (2011, 2030)),
    ],
)
def test_the_years_of_a_stage_pass(like, years):
    assert [doubted(like, model_year=year) for year in years] == ["", ""]


def test_too_few_or_too_close_gears_are_questioned():
    assert "number of gears is 2" in doubted("car-petrol-euro6d", gears=(5, 4))
    assert "number of gears is 2" in doubted("car-petrol-euro6d", gears=2)
    assert "first gear's ratio over top gear's is 1.5" in doubted("car-petrol-euro6d", gears=(6, 5, 4))
    assert doubted("car-petrol-euro6d", gears=(3.6, 2.1, 1.4, 1, 0.8)) == ""
    assert doubted("truck-diesel-euro6-articulated", gears=12) == ""


def test_the_epas_road_loads_pass_and_are_questioned_in_its_own_units():
    data, car = needs.shared("data/vehicles").parent, named_class("car-petrol-euro6d")
    loads = {(each.sheet.mass_kg, each.sheet.road_load) for each in epa_cars(data) + epa_battery_cars(data)}
    caught = 0
    for mass_kg, road_load in loads:
        vehicle = car.resized(mass_kg, None)
        assert not road_load_doubts(vehicle, road_load)
        caught += len(road_load_doubts(vehicle, np.divide(road_load, (4.448, 2.764, 1.717)).tolist()))
    assert caught > 0.99 * len(loads) > 5000


@pytest.mark.parametrize("like", ["car-petrol-euro6d", "artemis/car-petrol-euro3"])
def test_a_road_load_in_pounds_is_questioned_whatever_it_starts_from(tmp_path, like):
    words = f"calibrate --like {like} --mass-kg 1590 --road-load 42,0.3,0.02 -o".split()
    done = CliRunner().invoke(app, [*words, str(tmp_path / "car.json")])
    assert "Warning: the road load at 50 km/h is 107 N" in done.stdout + done.stderr


def test_a_battery_car_has_one_gear_and_no_co2(tmp_path):
    output = ("-o", tmp_path / "car.json")
    assert "Warning" not in command(
        "calibrate", "--like", "car-electric", "--gears", 1, "--wltp-co2", 0, *output
    )
    assert totals(read_vehicle(output[1]), town()) == pytest.approx(totals("car-electric", town()))
    for words, cause in (
        ("--gears 1", "needs more than one gear"),
        ("--wltp-co2 0", "between 1 and 1000 g/km"),
        ("--displacement-l 999", "litres, not cm³"),
    ):
        assert cause in refusal("calibrate", "--like", "car-petrol-euro6d", *words.split(), *output)


@pytest.mark.parametrize(
    "words",
    [
        "calibrate --like car-electric -o car.json --mass-kg 1,250",
        "calibrate --like car-electric -o car.json --road-load 1,2,3 --displacement-l=1,250",
        "factors speed car-petrol-euro3 --speed 1,250",
    ],
)
def test_a_comma_in_any_flags_number_is_named(words):
    done = CliRunner().invoke(app, words.split())
    assert done.exit_code == 2
    assert "1,250 has a comma" in done.stderr
