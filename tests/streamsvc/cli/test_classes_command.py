from streamsvc_models.fleet.catalogue import class_names, named_class
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.vehicle.file import read_vehicle
from tests.needs import streamsvc


def listed(text):
    return [line.split()[0] for line in text.partition("\n\n")[0].splitlines()[1:]]


def test_lists_every_class_and_says_whose_they_are():
    text = streamsvc("classes").stdout
    assert listed(text) == list(class_names())
    assert "not TU Graz's" in text


def test_lists_by_words():
    assert listed(streamsvc("classes", "bus", "elec").stdout) == [
        "bus-electric-small",
        "bus-electric",
        "bus-electric-articulated",
    ]


def test_a_written_class_is_the_same_vehicle_and_can_be_described(tmp_path):
    streamsvc("classes", "truck-diesel-euro6", "-o", tmp_path / "lorry.json")
    assert read_vehicle(tmp_path / "lorry.json") == named_class("truck-diesel-euro6")
    assert "EMEP/EEA Tier 3: Rigid 14 - 20 t" in streamsvc("classes", tmp_path / "lorry.json").stdout


def test_the_written_default_fleet_is_a_fleet_file(tmp_path):
    streamsvc("classes", "--default-fleet", tmp_path / "fleet.toml")
    assert Fleet(tmp_path / "fleet.toml").mix("lorry") == Fleet().mix("lorry")


def test_faults(tmp_path):
    assert "car-diesel-euro4" in streamsvc("classes", "car-disel-euro4", code=1).stderr
    assert "one built-in class" in streamsvc("classes", "-o", tmp_path / "x.json", code=1).stderr
    assert not list(tmp_path.iterdir())
