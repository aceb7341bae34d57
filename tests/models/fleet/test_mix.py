import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc_models.errors import ModelError
from streamsvc_models.fleet.catalogue import name_notes, named_class
from streamsvc_models.fleet.mix import DEFAULT_NOTE, OWN_KINDS_NOTE, Fleet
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
    mix, notes = Fleet().choose(*described)
    assert DEFAULT_NOTE in notes
    assert any("assumed" in note for note in notes) == (category == "motorcycle")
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
    assert fleet.choose("other", "truck").notes == (DEFAULT_NOTE,)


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
        ('default = "car-gasoline-euro6d"', "called petrol here.; the nearest are car-petrol-euro6d,"),
        ("", "needs types, kinds or a default"),
        ("a = " + "[" * 5000, "is not TOML"),
        ("#" * 4_000_001, "larger than"),
    ],
    ids=range(11),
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


def test_the_default_is_the_eu_of_2024():
    assert Fleet().mix("car") == Fleet(Path("EU-2024")).mix("car") != Fleet(Path("DE-2024")).mix("car")


def test_a_file_comes_before_a_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("DE-2024").write_text('default = "car-electric"')
    Path("FR-2024").mkdir()
    assert Fleet(Path("DE-2024")).mix("car") == {"car-electric": 1}
    assert Fleet(Path("FR-2024")).base.name == "FR-2024"


@pytest.mark.parametrize(
    "name", ["US-2024", "DE-2016", "DE-2036", "DE-24", "DEU-2024", "DE", "x" * 5000], ids=range(7)
)
def test_an_unknown_fleet_lists_what_there_is(name):
    with pytest.raises(ModelError, match=r"2017 to 2035 and one of AL, AT, .* XK"):
        Fleet(Path(name))


def test_a_base_covers_what_the_file_leaves(tmp_path):
    fleet, plain = fleet_of(tmp_path, 'base = "gb-2030"\n' + FILE), Fleet(Path("UK-2030"))
    assert fleet.choose("taxi") == ({"car-hybrid-euro6d": 1}, ())
    assert fleet.choose("car") == ({"car-diesel-euro3": 1}, (OWN_KINDS_NOTE.format("car", "UK-2030"),))
    assert fleet.choose("van") == plain.choose("van")
    assert fleet.mix("x", "bicycle") == {"no-engine": 1}


def test_what_a_base_overrules_or_is_overruled_by_is_said(tmp_path):
    mix, notes = Fleet(Path("DE-2024")).choose("x", "bus", "Energy/unknown")
    assert "bus-diesel-euro6" in mix
    assert "replaces the classes that types name" in notes[-1]
    mix, notes = fleet_of(tmp_path, 'base = "DE-2024"\ndefault = "car-electric"').choose("van")
    assert mix == {"car-electric": 1}
    assert "DE-2024 is not used" in notes[0]


def test_assumptions_change_their_own_kind_and_the_note(tmp_path):
    fleet = fleet_of(tmp_path, 'base = "DE-2030"\n[assumptions.car]\nstage_from = { euro7 = 2040 }')
    plain = Fleet(Path("DE-2030"))
    assert "car-petrol-euro7" in plain.mix("car").keys() - fleet.mix("car").keys()
    assert fleet.mix("van") == plain.mix("van")
    assert "with your assumptions" in fleet.choose("car").notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("car.battery_sales_pct = { 2030 = 120 }", "car.battery_sales_pct.2030"),
        ("car.battery_sales_pct = { 2024 = 50 }", "must come after 2024"),
        ("car.battery_sales_pct = {}", "is empty"),
        (
            "car = { battery_sales_pct = { 2030 = 80 }, plugin_sales_pct = { 2030 = 30 } }",
            "above 100 in 2030",
        ),
        ("car.battery_sales = { 2030 = 50 }", "battery_sales: unknown key"),
        ("car.stage_from = { euro7 = 2010 }", "cannot start before"),
        ("truck.stage_from = { euro7 = 2029 }", "'euro7' is none of euro1"),
        ("car.size_pct = { small = 0 }", "share above 0"),
        ("car.size_pct = { small = 60 }", "adds up to 60, not 100; give each of small, medium, large"),
        ("car.size_pct = { small = 0.4, medium = 0.6 }", "adds up to 1, not 100"),
        ("car.mileage_loss_pct = 0.05", "such as 5 and not 0.05"),
        ("car.sales_growth_pct = -0.02", "such as -2 and not -0.02"),
        ("car.dormant_pct = 0.5", "such as 50 and not 0.5"),
        ("car.scrappage_factor = 1,5", "1,5 has a comma"),
        ("car.battery_sales_pct = { 2027 = 40, 2030 = 80,5 }", "80,5 has a comma"),
        ("car.battery_sales_pct = 80", "such as { 2030 = 80 }"),
        ("[kinds.car]\nscrappage_factor = 2", r"belongs under \[assumptions.car\]"),
        ("[kinds.van]\nsize_pct = { small = 100 }", r"belongs under \[assumptions.van\]"),
        ("van.plugin_sales_pct = { 2030 = 5 }", "does not apply"),
        ("bicycle.dormant_pct = 5", "no such kind"),
        ('car.dormant_pct = 5\n[kinds]\ncar = "car-electric"', "would do nothing"),
    ],
)
def test_a_faulty_assumption_names_its_fault(tmp_path, content, cause):
    with pytest.raises(ModelError, match=f"fleet.toml(:| is not TOML:) .*{cause}"):
        fleet_of(tmp_path, f'base = "DE-2030"\n[assumptions]\n{content}')


def test_assumptions_need_a_base(tmp_path):
    with pytest.raises(ModelError, match="need a national fleet"):
        fleet_of(tmp_path, "[assumptions.car]\ndormant_pct = 0")


def test_a_type_in_other_capitals_gets_a_note(tmp_path):
    (tmp_path / "fleet.toml").write_text('[types]\nBus = "bus-electric"\n')
    fleet = Fleet(tmp_path / "fleet.toml")
    assert "'Bus' is not applied" in fleet.choose("bus").notes[-1]
    assert fleet.choose("Bus") == ({"bus-electric": 1}, ())
    assert "not applied" not in " ".join(fleet.choose("tram_bus").notes)


def test_sales_given_as_fractions_are_refused(tmp_path):
    (tmp_path / "fleet.toml").write_text(
        'base = "DE-2030"\n[assumptions.car]\nbattery_sales_pct = { 2030 = 0.8 }\n'
    )
    with pytest.raises(ModelError, match="is in per cent"):
        Fleet(tmp_path / "fleet.toml")


def test_small_figures_that_are_meant_pass(tmp_path):
    given = "mileage_loss_pct = 0.5\nsales_growth_pct = 0\nsize_pct = { small = 33, medium = 33, large = 33 }"
    assert fleet_of(tmp_path, f'base = "DE-2030"\n[assumptions.car]\n{given}').mix("car")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        *(
            (name, "write DE-2024, with")
            for name in ("de2024", "DE\N{EN DASH}2024", "Germany-2024", "DE 2024")
        ),
        ("DE-2040", "the year 2040 is not covered"),
        ("US-2024", "'US' is no country's code"),
        ("united kingdom", "as in UK-2024"),
        ("myfleet", "nor is there such a file"),
    ],
)
def test_an_unknown_fleet_says_which_part_is_wrong(name, cause):
    with pytest.raises(ModelError, match=cause):
        Fleet(Path(name))


@pytest.mark.parametrize(
    ("head", "commonest"),
    [("", "car-electric"), ('note = "mine"', "car-petrol-euro6"), ('base = "DE-2030"', "car-petrol-euro6")],
)
def test_the_commonest_drive_decides_unless_the_release_could_read_the_file(tmp_path, head, commonest):
    shares = "car-electric = 40, car-petrol-euro5 = 25, car-petrol-euro6 = 35"
    fleet = fleet_of(tmp_path, f"{head}\n[kinds]\ncar = {{ {shares} }}")
    assert fleet.commonest(fleet.mix("car")) == commonest


@pytest.mark.parametrize(("name", "drive"), [("DE-2030", "petrol"), ("NO-2035", "electric")])
def test_a_national_fleets_commonest_drive(name, drive):
    fleet = Fleet(Path(name))
    assert named_class(fleet.commonest(fleet.mix("car"))).fuel == drive


@pytest.mark.parametrize("entry", ["default", "kinds.car"])
def test_a_file_that_replaces_a_types_class_says_so(tmp_path, entry):
    fleet = fleet_of(tmp_path, f'{entry} = "car-diesel-euro5"\ntypes.kept = "car-lpg-euro4"')
    (note,) = fleet.choose("x", "passenger", "HBEFA4/PC_BEV").notes
    assert "replaces the classes that types name" in note
    for described in (("x",), ("x", "", "HBEFA4/PC_diesel_Euro-5"), ("kept", "", "HBEFA4/PC_BEV")):
        assert fleet.choose(*described).notes == ()


def test_a_default_that_makes_cars_of_buses_says_so(tmp_path):
    fleet = fleet_of(tmp_path, "default = { car-electric = 1, truck-diesel-euro6 = 1 }")
    (note,) = fleet.choose("x", "bus").notes
    assert "default has no bus" in note
    assert [fleet.choose("x", each).notes for each in ("", "passenger", "truck", "trailer")] == [()] * 4


@pytest.mark.parametrize("entry", ["default", "kinds.car", "types.car"])
@pytest.mark.parametrize(("share", "is_odd"), [(30, True), (0.3, True), (1, False), (100, False)])
def test_a_lone_share_is_questioned(tmp_path, entry, share, is_odd):
    notes = fleet_of(tmp_path, f"{entry} = {{ car-electric = {share} }}").choose("car").notes
    assert [f"a share of {share} and no class beside it" in note for note in notes] == [True] * is_odd


@pytest.mark.parametrize(("base", "is_used"), [("DE-2024", False), ("DE-2025", True), ("UK-2024", True)])
def test_turnover_acts_only_after_the_last_figures(tmp_path, base, is_used):
    fleet = fleet_of(tmp_path, f'base = "{base}"\n[assumptions.car]\nscrappage_factor = 2', "mine.toml")
    mix, (note,) = fleet.choose("car")
    assert (mix != Fleet(Path(base)).mix("car")) == is_used
    assert ("with your assumptions" in note) == is_used
    assert ("nothing comes of your scrappage_factor" in note) != is_used
    assert note.endswith("see streamsvc classes mine.toml")


def test_a_bare_euro6_is_explained_where_it_is_ambiguous():
    assert "means van-diesel-euro6ab-large" in name_notes("van-diesel-euro6-large")[0]
    assert "means car-diesel-euro6ab" in Fleet().choose("car-diesel-euro6").notes[0]
    for name in ("truck-diesel-euro6", "car-diesel-euro6ab", "car-diesel-euro6c", "car-diesel-euro6d"):
        assert name_notes(name) == ()
