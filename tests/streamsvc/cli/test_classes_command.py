import os
import re
from pathlib import Path

import pytest

from streamsvc_models.fleet.catalogue import class_names, named_class
from streamsvc_models.fleet.mix import Fleet
from streamsvc_models.vehicle.file import read_vehicle
from tests.needs import streamsvc
from tests.streamsvc.village import command, refusal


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


@pytest.mark.parametrize("file", ["fleet.toml", "fleet.json"])
def test_a_written_fleet_gives_the_same_mixes_and_says_how_certain_it_is(tmp_path, file):
    streamsvc("classes", "pl-2030", "-o", tmp_path / file)
    written, named = Fleet(tmp_path / file), Fleet(Path("PL-2030"))
    for kind in (*named.base.traffic, "bicycle", "tram"):
        for emission_class in ("", "HBEFA4/PC_BEV"):
            described = ("x", kind, emission_class)
            assert list(written.mix(*described).items()) == list(named.mix(*described).items())
    assert re.search("PL-2030.*projected.*borrowed", written.choose("car").notes[0])
    assert "car: given in the file" in streamsvc("classes", tmp_path / file).stdout


def test_a_fleets_statements_are_shown_and_written_and_its_assumptions_can_be_read_back(tmp_path):
    shown = streamsvc("classes", "PL-2030").stdout
    streamsvc("classes", "PL-2030", "-o", tmp_path / "fleet.toml")
    written = (tmp_path / "fleet.toml").read_text()
    for statement in (
        "drives of the stock +borrowed",
        "ages +reported",
        "since 2024 +projected",
        "sizes +assumed",
    ):
        assert re.search(statement, shown)
        assert re.search(statement, written)
    commented = re.findall(r"^# (\[assumptions.*|\w+ = .*)", written, re.MULTILINE)
    (tmp_path / "base.toml").write_text("\n".join(commented))
    again = Fleet(tmp_path / "base.toml").base.traffic
    for kind, traffic in Fleet(Path("PL-2030")).base.traffic.items():
        assert again[kind].changes
        assert again[kind].mix == traffic.mix
    assert re.search("your assumptions +given", streamsvc("classes", tmp_path / "base.toml").stdout)


def test_lists_the_countries():
    assert re.search(r"PL +Poland +2024 +borrowed +reported", streamsvc("classes", "--fleets").stdout)
    assert "2017 to 2035" in streamsvc("classes", "DE-2050", code=1).stderr


def test_a_terminal_without_accents_gets_the_list_too():
    assert (
        "T\\xfcrkiye"
        in streamsvc("classes", "--fleets", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    )


MINE = """\
base = "DE-2030"
types."line *" = { "my bus.json" = 1, bus-electric = 2.5 }
kinds.van = "van-electric"
assumptions.car.battery_sales_pct = { 2030 = 90 }
"""


@pytest.mark.parametrize("file", ["out.toml", "out.json"])
def test_the_shares_of_ones_own_assumptions_can_be_written_out(tmp_path, file):
    command("classes", "bus-diesel-euro5", "-o", tmp_path / "my bus.json")
    (source := tmp_path / "mine.toml").write_text(MINE)
    command("classes", source, "-o", tmp_path / file)
    mine, written = Fleet(source), Fleet(tmp_path / file)
    for name in ("line 7", "van", "car", "bus"):
        assert written.mix(name) == mine.mix(name)
        assert written.commonest(written.mix(name)) == mine.commonest(mine.mix(name))
    assert re.search("began as DE-2030.*your assumptions.*own van.*may have been edited", written.file.note)
    assert "from its own folder" in refusal("classes", source, "-o", tmp_path / "elsewhere" / file)
    assert "already an input" in refusal("classes", source, "-o", source)
    assert "none to write out" in refusal("classes", tmp_path / file, "-o", tmp_path / "again.toml")


@pytest.mark.parametrize("words", ["DE-2024 -o", "--default-fleet", "car-electric -o"])
def test_an_edited_file_is_kept(tmp_path, words):
    target = tmp_path / "edited.json"
    for edit in ("first", "second", None):
        command("classes", *words.split(), target)
        if edit:
            target.write_text(edit)
    command("classes", *words.split(), target)
    kept = {path.name: path.read_text() for path in tmp_path.iterdir() if path != target}
    assert kept == {"edited.json.1.bak": "first", "edited.json.2.bak": "second"}
    assert target.read_text().startswith("{")


def test_only_the_released_flag_writes_a_fleet_under_any_name(tmp_path):
    assert "must end in .toml or .json" in refusal("classes", "DE-2024", "-o", tmp_path / "de.csv")
    assert not list(tmp_path.iterdir())
    command("classes", "--default-fleet", tmp_path / "fleet.txt")
    assert Fleet(tmp_path / "fleet.txt").mix("car") == Fleet().mix("car")


def test_a_countrys_name_leads_to_its_fleet():
    assert "as in DE-2024" in refusal("classes", "Germany")
    assert "write DE-2024" in refusal("classes", "de", "2024")


def test_a_change_of_edition_is_said_on_both_sides():
    for words in ("car-diesel-euro6ab", "car-diesel-euro6d", "van diesel euro6d small", "bus-diesel-euro6"):
        assert "change of the guidebook's edition" in command("classes", *words.split())
    for name in ("car-diesel-euro4", "car-electric", "truck-diesel-euro6"):
        assert "change of the guidebook's edition" not in command("classes", name)
