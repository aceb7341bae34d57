import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import streamsvc
from streamsvc import VehicleError, vehicles
from tests.streamsvc.village import command

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

DIESEL = "car-diesel-euro6d"
TRAFFIC = {
    "time_s": np.repeat(np.arange(6), 40),
    "vehicle": [f"v{number}" for number in range(40)] * 6,
    "type": ["car", "car", "car", "bus"] * 60,
    "speed_m_s": np.repeat(np.arange(6) + 8.0, 40),
}
CRUISE = {"time_s": range(4), "speed_m_s": 20}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def car():
    return vehicles.load(DIESEL)


def assert_same_rates(**pairs):
    """Each keyword has two values."""
    one, other = (
        streamsvc.rates(TRAFFIC, **{key: pair[side] for key, pair in pairs.items()}) for side in (0, 1)
    )
    assert one.equals(other)
    return one


def test_the_table_of_classes_has_what_the_command_lists():
    listed = [line.split()[:3] for line in command("classes", "bus", "euro6").splitlines() if "bus-" in line]
    rows = vehicles.classes("bus euro6").to_pylist()
    assert len(rows) > 1
    assert [[row["name"], f"{row['mass_kg']:.0f}", f"{row['power_kw']:.0f}"] for row in rows] == listed
    assert vehicles.classes("car-hybrid-euro6d")["fuel"].to_pylist() == ["petrol-hybrid"]
    assert vehicles.classes("no-engine")["mass_kg"].to_pylist() == [None]


def test_a_vehicle_reads_and_saves_as_the_command_does(car):
    command("classes", DIESEL, "-o", "theirs.json")
    car.save("ours.json")
    assert json.loads(Path("ours.json").read_text()) == json.loads(Path("theirs.json").read_text())
    assert f"{car!r}\n" == command("classes", DIESEL)


def test_a_vehicle_cannot_be_changed_in_place(car):
    fields = car.to_dict() | {"provenance": {"mine": [1]}}
    loaded = vehicles.load(fields)
    fields["provenance"]["mine"].append(2)
    loaded.to_dict()["body"]["mass_kg"] = 1
    loaded.replace(mass_kg=99)
    assert (loaded.to_dict()["provenance"], loaded.mass_kg) == ({"mine": [1]}, car.mass_kg)
    with pytest.raises(AttributeError):
        car.mass_kg = 1


def test_mass_and_power_change_as_the_settings_do(car):
    changed = streamsvc.rates(TRAFFIC, vehicle_class=car.replace(mass_kg=2100, power_kw=70))
    by_settings = streamsvc.rates(TRAFFIC, vehicle_class=DIESEL, mass_kg=2100, power_kw=70)
    assert changed.drop_columns("class").equals(by_settings.drop_columns("class"))


def test_resistances_and_auxiliaries_add_their_power(car):
    def power_kw(**changes):
        fields = car.replace(**changes).to_dict()
        fields["driveline"] |= {"loss_factor": 0, "low_gear_loss": 0}
        return streamsvc.rates(CRUISE, vehicle_class=vehicles.load(fields))["power_kw"][-1].as_py()

    usual_kw = power_kw()
    rolling_kw = car.mass_kg * 9.81 * np.polyval(car.to_dict()["body"]["rolling_resistance"][::-1], 20) * 0.02
    assert power_kw(drag_area_m2=car.drag_area_m2 + 1) - usual_kw == pytest.approx(1.182 / 2 * 8, rel=1e-3)
    assert power_kw(auxiliary_kw=car.auxiliary_kw + 2) - usual_kw == pytest.approx(2, rel=1e-3)
    assert power_kw(rolling_resistance=2 * car.rolling_resistance) - usual_kw == pytest.approx(
        rolling_kw, rel=1e-3
    )


def test_a_load_is_on_top_of_the_empty_mass_or_part_of_the_whole():
    bus = vehicles.load("bus-diesel-euro6")
    assert bus.replace(load_kg=bus.load_kg + 500).mass_kg == pytest.approx(bus.mass_kg + 500)
    both = bus.replace(mass_kg=15_000, load_kg=4000).replace(start_stop=True).to_dict()
    assert (both["body"]["mass_kg"], both["body"]["load_kg"], both["engine"]["start_stop"]) == (
        11_000,
        4000,
        True,
    )
    assert both["provenance"]["changed"] == {"mass_kg": 15_000, "load_kg": 4000, "start_stop": True}


def test_a_vehicle_gives_the_numbers_of_its_file_and_not_of_a_namesake(car):
    heavy = car.replace(name="mine", mass_kg=2500)
    heavy.save("mine.json")
    of_heavy = assert_same_rates(vehicle_class=(pickle.loads(pickle.dumps(heavy)), Path("mine.json")))
    of_light = streamsvc.rates(TRAFFIC, vehicle_class=car.replace(name="mine", mass_kg=1000))
    assert of_light["co2_g_s"][-1].as_py() < 0.7 * of_heavy["co2_g_s"][-1].as_py()


@pytest.mark.parametrize(("file", "mix"), [("fleet.toml", "draw"), ("fleet.json", "mean")])
def test_a_fleet_gives_the_numbers_of_its_file(car, file, mix):
    light, heavy = car.replace(mass_kg=1000), car.replace(mass_kg=2500)
    stated = {
        "kinds": {"car": {light: 1, heavy: 1, car: 1}},
        "types": {"b?s": "bus-electric"},
        "note": 'a "ü"',
    }
    vehicles.fleet(stated).save(file)
    rates = assert_same_rates(fleet=(stated, file), mix=(mix, mix))
    if mix == "draw":
        co2_g_s = dict(zip(rates["class"].to_pylist(), rates["co2_g_s"].to_pylist(), strict=True))
        assert co2_g_s[f"{DIESEL}.json"] < co2_g_s[DIESEL] < co2_g_s[f"{DIESEL}-2.json"]


def test_plain_shares_are_the_default_of_a_file():
    Path("fleet.toml").write_text("default = { car-electric = 1, car-petrol-euro4 = 3 }")
    assert_same_rates(fleet=({"car-petrol-euro4": 3, "car-electric": 1}, "fleet.toml"))


def test_a_replaced_vehicle_is_drawn_for_the_same_ids(car):
    before = vehicles.fleet({car.replace(mass_kg=1000): 1, "car-electric": 1})
    after = before.replace(default={car.replace(mass_kg=2500): 1, "car-electric": 1})
    light, heavy = (streamsvc.rates(TRAFFIC, fleet=each) for each in (before, after))
    assert light["class"] == heavy["class"]
    assert np.sum(heavy["co2_g_s"]) > 1.4 * np.sum(light["co2_g_s"])


def test_saving_a_fleet_never_changes_another(car):
    vehicles.fleet({car.replace(mass_kg=1000): 1}).save("light.toml")
    vehicles.fleet("light.toml").save("again.toml")
    with pytest.raises(VehicleError, match="is not replaced"):
        vehicles.fleet({car.replace(mass_kg=2500): 1}).save("heavy.toml")
    assert not Path("heavy.toml").exists()
    assert vehicles.load(f"{DIESEL}.json").mass_kg == 1000


def test_a_loaded_fleet_needs_its_files_no_more(car):
    Path("old").mkdir()
    car.replace(mass_kg=1000).save("old/mine.json")
    car.replace(mass_kg=2500).save("mine.json")
    Path("old/area.json").write_text('{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1]]]}')
    Path("old/fleet.toml").write_text(
        'base = "DE-2030"\ntypes = { a = "mine.json", gone = "car-electric" }\n'
        "assumptions.car.battery_sales_pct = { 2030 = 80 }\n"
        'zones."old town" = { area = "area.json", banned = "*-euro4", replacement = "car-electric" }'
    )
    loaded = pickle.loads(pickle.dumps(vehicles.fleet("old/fleet.toml")))
    shutil.rmtree("old")
    changed = loaded.replace(types={"b": "mine.json", "gone": None})
    Path("new").mkdir()
    changed.save("new/fleet.toml")
    again = vehicles.fleet("new/fleet.toml")
    assert (str(again), again.table()) == (str(changed), changed.table())
    assert "zone old town" in str(again)
    files = {row["name"]: row["class"] for row in again.table().to_pylist() if row["by"] == "type"}
    assert {name: vehicles.load(f"new/{file}").mass_kg for name, file in files.items()} == {
        "a": 1000,
        "b": 2500,
    }


def test_a_national_fleet_reads_and_saves_as_the_command_does():
    fleet = vehicles.fleet("fr-2030")
    command("classes", "FR-2030", "-o", "theirs.toml")
    fleet.save("ours.toml", shares=True)
    assert Path("ours.toml").read_text() == Path("theirs.toml").read_text()
    assert f"{fleet}\n" == command("classes", "FR-2030")
    fleet.save("short.toml")
    assert Path("short.toml").read_text() == 'base = "FR-2030"\n'
    sums = fleet.table().group_by("name").aggregate([("share", "sum")])
    assert sums["share_sum"].to_pylist() == pytest.approx([1] * 8)


def test_names_stay_text_and_stay_in_the_folder(car):
    odd = car.replace(name="../<b>x")
    fleet = vehicles.fleet({"types": {"<b>": odd}})
    assert "<b>" not in odd._repr_html_() + fleet._repr_html_()
    fleet.save("fleet.toml")
    assert sorted(path.name for path in Path().iterdir()) == ["-b-x.json", "fleet.toml"]


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda car: car.replace(mass_kg=1.5), "mass_kg: .*greater than or equal to 10"),
        (lambda car: car.replace(drag_area_m2=float("nan")), "drag_area_m2"),
        (lambda car: car.replace(mass_kg=900, load_kg=900), "includes the load"),
        (lambda car: car.replace(name=""), "name"),
        (lambda car: car.save("car.toml"), "must end in .json"),
        (lambda _: vehicles.load("car-hybrid-euro6d").replace(start_stop=False), "would change nothing"),
        (lambda _: vehicles.load("no-engine"), "has no vehicle file"),
        (lambda _: vehicles.classes("zeppelin"), "no built-in class"),
        (lambda _: vehicles.fleet({}), "needs types, kinds or a default"),
        (lambda _: vehicles.fleet({"bus": "bus-electric"}), "goes under 'kinds'"),
        (lambda _: vehicles.fleet({"car-electric": -1}), "greater than or equal to 0"),
        (lambda _: vehicles.fleet({"base": "DE-2030", "car-electric": 1}), "car-electric: unknown key"),
        (lambda _: vehicles.fleet({"kinds": {"car": {"scrappage_factor": 2}}}), "belongs under"),
        (lambda car: vehicles.fleet({car: 1, DIESEL: 2}), "twice"),
        (lambda car: vehicles.fleet({car: 1}).save("a.toml", shares=True), "no shares from a base"),
        (lambda car: streamsvc.rates(CRUISE, fleet=car), "not Vehicle"),
        (lambda _: streamsvc.rates(CRUISE, vehicle_class={DIESEL: 1}), "fleet="),
        (lambda _: vehicles.explain(CRUISE), "time_s"),
        (lambda _: vehicles.explain(TRAFFIC, time_s=2), "as in vehicle="),
    ],
)
def test_bad_input_is_named(car, attempt, cause):
    with pytest.raises(streamsvc.StreamsvcError, match=cause):
        attempt(car)


def test_explain_says_what_the_command_says(car):
    heavy = car.replace(mass_kg=2500)
    heavy.save("heavy.json")
    said = command("explain", "--speed-km-h", 50, "--grade-pct", 3, "--class", "heavy.json")
    assert vehicles.explain(speed_km_h=50, grade_pct=3, vehicle_class=heavy) + "\n" == said
    assert "2,500 kg" in said


def test_explain_does_not_take_a_namesake_for_the_trips_earlier_class(car):
    def explained(name):
        fleet = {"types": {"a": car.replace(name=name, mass_kg=1000), "b": car.replace(mass_kg=2500)}}
        samples = {"time_s": range(8), "speed_m_s": range(8), "type": [*"aaaabbbb"]}
        return vehicles.explain(samples, time_s=7, fleet=fleet, start="cold")

    assert explained(DIESEL) == explained("another")


@pytest.mark.parametrize("keyword", ["vehicle_class", "fleet"])
def test_a_pickled_stepper_keeps_its_vehicles_when_their_files_change(car, keyword):
    heavy = car.replace(name="mine", mass_kg=2500)
    heavy.save("mine.json")
    given = ["mine.json", heavy]
    if keyword == "fleet":
        vehicles.fleet({heavy: 1}).save("fleet.toml")
        given = ["fleet.toml", {heavy: 1}]
    expected = streamsvc.rates(CRUISE, **{keyword: given[0]})["co2_g_s"].to_pylist()
    pickles = [pickle.dumps(streamsvc.Stepper(**{keyword: each})) for each in given]
    car.replace(name="mine", mass_kg=1000).save("mine.json")
    for stepper in map(pickle.loads, pickles):
        for _ in range(2):
            steps = [stepper.step(time_s=time_s, vehicle=["a"], speed_m_s=[20]) for time_s in range(4)]
            assert [step["co2_g_s"][0] for step in steps] == expected
            stepper.reset()
