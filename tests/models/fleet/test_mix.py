import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_models.errors import ModelError
from streamsvc_models.fleet.catalogue import named_class
from streamsvc_models.fleet.mix import Fleet, is_illustrative
from tests.vehicles import plain_car

FILE = """\
# Zürich
[types]
taxi = "car-hybrid-euro6d"
"line_*" = { bus-electric = 1, bus-cng-eev = 3 }
[kinds]
car = "car-diesel-euro3"
"""


def fleet_of(folder, content, name="fleet.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Fleet(folder / name)


@pytest.mark.parametrize(
    ("described", "category"),
    [
        (("",), "car"),
        (("business",), "car"),
        (("ignoring1", "ignoring", "HBEFA2/P_7_7"), "car"),
        (("x", "ignoring", "HBEFA2/HDV_6_2"), "truck"),
        (("x", "bus", "HBEFA2/HDV_6_2"), "bus"),
        (("x", "delivery"), "van"),
        (("x", "trailer"), "truck"),
        (("x", "moped"), "motorcycle"),
        *(((name,), "truck") for name in ("HGV", "Lkw", "container_truck", "heavy_trucks")),
        *(((name,), "bus") for name in ("cityBus2", "DEFAULT_BUS", "Articulated bus")),
        (("LGV",), "van"),
        (("coach",), "coach"),
        (("Motorcycle",), "motorcycle"),
    ],
)
def test_the_default_fleet_has_a_mix_for_each_kind(described, category):
    mix = Fleet().mix(*described)
    assert is_illustrative(mix)
    assert {named_class(name).category for name in mix} == {category}


@pytest.mark.parametrize(
    ("described", "name"),
    [
        (("x", "bicycle", "Zero"), "no-engine"),
        (("Bike Man",), "no-engine"),
        (("x", "rail_urban", "Zero"), "no-data"),
        (("Tram",), "no-data"),
        (("x", "passenger", "HBEFA4/PC_diesel_Euro-5"), "car-diesel-euro5"),
        (("x", "bus", "HBEFA3/HDV_D_EU4"), "bus-diesel-euro4"),
        (("x", "passenger", "PHEMlight/PC_G_EU4"), "PHEMlight/PC_G_EU4"),
        (("x", "bus", "Energy/unknown"), "bus-electric"),
        (("x", "trailer", "HBEFA3/zero"), "truck-electric-articulated"),
        (("x", "evehicle"), "car-electric"),
        (("van-petrol-euro2-medium",), "van-petrol-euro2"),
    ],
)
def test_a_type_that_names_its_class(described, name):
    assert Fleet().mix(*described) == {name: 1}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_fleet_file_as_editors_save_it(tmp_path, encoding, newline):
    fleet = fleet_of(tmp_path, FILE.replace("\n", newline).encode(encoding))
    assert fleet.mix("taxi", "taxi") == {"car-hybrid-euro6d": 1}
    assert fleet.mix("line_7") == {"bus-electric": 1, "bus-cng-eev": 3}
    assert fleet.mix("other", "passenger", "HBEFA4/PC_BEV") == {"car-diesel-euro3": 1}
    assert is_illustrative(fleet.mix("other", "truck"))


def test_vehicle_files_are_found_beside_the_fleet_file(tmp_path):
    (tmp_path / "mine.json").write_text(plain_car().text(), encoding="utf-8")
    fleet = fleet_of(tmp_path, '{"default": "mine.json"}', "fleet.json")
    assert fleet.mix("anything") == {"mine.json": 1}
    assert fleet.mix("x", "bicycle") == {"no-engine": 1}
    assert fleet.load("mine.json") == plain_car()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('default = "car-petrol-euro9"', r"fleet.toml: unknown class 'car-petrol-euro9'; the nearest"),
        ("default = { car-electric = 0 }", "share above 0"),
        ("default = { car-electric = -1 }", "default.car-electric"),
        ("default = { car-electric = inf }", "default.car-electric"),
        ('[kinds]\nlorry = "truck-electric"', "kinds.lorry"),
        ('[type]\na = "car-electric"', "type: unknown key"),
        ("[types", "is not TOML"),
        ("", "needs types, kinds or a default"),
        ("a = " + "[" * 5000, "is not TOML"),
        ("#" * 4_000_001, "larger than"),
    ],
    ids=range(10),
)
def test_a_faulty_file_names_its_fault(tmp_path, content, cause):
    with pytest.raises(ModelError, match=cause):
        fleet_of(tmp_path, content)


@given(at=st.integers(0, len(FILE)), garbage=st.binary(max_size=12) | st.text(max_size=12).map(str.encode))
def test_garbage_is_read_or_refused(tmp_path_factory, at, garbage):
    with contextlib.suppress(ModelError):
        fleet = fleet_of(tmp_path_factory.getbasetemp(), FILE.encode()[:at] + garbage + FILE.encode()[at:])
        assert fleet.mix("taxi")


@pytest.mark.parametrize("name", ["x" * 5000, "a\\u0000b", "../" * 40, ""])
def test_a_class_name_that_is_no_path_either(tmp_path, name):
    with pytest.raises(ModelError, match="unknown class"):
        fleet_of(tmp_path, f'default = "{name}"')
