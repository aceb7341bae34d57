"""Zones in the village. `through` drives -123#0, the zone and the road after it; `past` only the first."""

import json
import warnings
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
import sumolib

import streamsvc
from streamsvc.network.earth import to_wgs84
from tests.streamsvc.service.harness import END, Desk
from tests.streamsvc.village import FORMULA, MARKUP, OFFSET, command, write_network, write_samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OLD, NEW, BATTERY = "car-diesel-euro3-large", "car-petrol-euro6d", "car-electric"
BAN = {"segments": [FORMULA], "banned": "car-diesel-euro[0-4]", "replacement": BATTERY}
SQUARE = [[150, 200], [300, 200], [300, 300], [150, 300]]  # around the middle of FORMULA


def samples(names=("through", "past"), kind="car"):
    def segment(name, time_s):
        return "-123#0" if name == "past" else ("-123#0", FORMULA, MARKUP)[time_s // 10]

    return [
        {"time_s": time_s, "vehicle": name, "type": kind, "speed_m_s": 10, "segment": segment(name, time_s)}
        for time_s in range(30)
        for name in names
    ]


@pytest.fixture
def fleet(tmp_path):
    def write(zone=BAN, default=OLD, **zones):
        (tmp_path / "fleet.json").write_text(
            json.dumps({"default": default, "zones": {"centre": zone} | zones})
        )
        return {"fleet": tmp_path / "fleet.json", "network": write_network(tmp_path)}

    return write


def classes(rows, **settings):
    found = {}
    for row in streamsvc.rates(pa.Table.from_pylist(rows), **settings).to_pylist():
        found.setdefault(row["vehicle"], set()).add(row["class"])
    return {name: classes.pop() for name, classes in found.items() if len(classes) == 1}


def test_a_banned_vehicle_is_replaced_for_its_whole_trip_and_others_are_untouched(fleet):
    with pytest.warns(UserWarning, match="whole trip"):
        assert classes(samples(), **fleet()) == {"through": BATTERY, "past": OLD}
    assert classes(samples(), **fleet(default=NEW)) == {"through": NEW, "past": NEW}


def test_only_the_trip_that_enters_is_replaced(fleet):
    later = [row | {"time_s": row["time_s"] + 5000, "vehicle": "through"} for row in samples(["past"])]
    rows = streamsvc.rates(pa.Table.from_pylist(samples(["through"]) + later), **fleet())
    assert rows["class"].to_pylist() == [BATTERY] * 30 + [OLD] * 30


def test_live_it_is_replaced_from_the_boundary_also_after_a_kill(fleet, tmp_path):
    desk, rows = Desk(tmp_path, **fleet()), samples(["through"])
    desk.send(rows[:15])
    (tmp_path / "fleet.json").unlink()
    desk.restart(fleet=None)
    desk.send(rows[15:], END | {"time_s": 29})
    stored = {row["segment"]: (row["zone"], row["co2_g"] > 0) for row in desk.stored()}
    assert stored == {"-123#0": ("", True), FORMULA: ("centre", False), MARKUP: ("", False)}
    assert "from a zone's boundary" in str(desk.status())
    desk.close()


def test_compliance_is_a_share_and_the_rest_keep_their_draws(fleet):
    many, mix = samples([f"v{number}" for number in range(3000)]), {OLD: 1, NEW: 1}
    before = classes(many, **fleet({"segments": [FORMULA]}, mix))
    after = classes(many, **fleet(BAN | {"compliance": 0.8}, mix))
    moves = Counter((before[name], after[name]) for name in before)
    assert moves == pytest.approx({(NEW, NEW): 1500, (OLD, BATTERY): 1200, (OLD, OLD): 300}, abs=80)


def test_the_mean_is_that_of_the_mix_that_the_zone_leaves(fleet):
    def co2_g(name, *arguments):
        rows = streamsvc.windows(pa.Table.from_pylist(samples([name])), mix="mean", **fleet(*arguments))
        return rows["co2_g"].to_numpy()

    zone, mix, no_ban = BAN | {"compliance": 0.75}, {OLD: 4, NEW: 6}, {"segments": [FORMULA]}
    assert co2_g("through", zone, mix) == pytest.approx(
        co2_g("through", no_ban, {OLD: 1, NEW: 6, BATTERY: 3})
    )
    assert co2_g("past", zone, mix) == co2_g("past", no_ban, mix)


@pytest.mark.parametrize(
    ("exempt", "is_exempt"), [("tax*", True), ("car", True), (OLD, True), ("bus", False)]
)
def test_types_categories_and_classes_can_be_exempt(fleet, exempt, is_exempt):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        found = classes(samples(kind="taxi"), **fleet(BAN | {"exempt": [exempt]}))
    assert found["through"] == (OLD if is_exempt else BATTERY)
    assert any("no type, category or class" in str(each.message) for each in notes) != is_exempt


def test_without_a_replacement_the_permitted_classes_of_the_category_step_in(fleet):
    zone, many = (
        {"segments": "=SUM*", "banned": "*-euro[0-5]"},
        samples([f"v{number}" for number in range(200)]),
    )
    assert set(classes(many, **fleet(zone, {OLD: 9, NEW: 1})).values()) == {NEW}
    lorries = set(
        classes(many, **fleet(zone | {"replacement": NEW}, "truck-diesel-euro3-articulated")).values()
    )
    assert "truck-diesel-euro6-articulated" in lorries
    assert all(name.endswith("articulated") and "euro5" not in name for name in lorries)
    with pytest.warns(UserWarning, match="banned but drives on"):
        assert classes(samples(), **fleet(zone | {"banned": "*"}))["through"] == OLD


def test_a_replacement_must_be_permitted_in_every_zone_of_the_trip(fleet):
    settings = fleet(
        BAN | {"replacement": {NEW: 99, BATTERY: 1}}, inner={"segments": ["Via =*"], "banned": "car-petrol-*"}
    )
    assert classes(samples(), **settings)["through"] == BATTERY
    zones = streamsvc.windows(pa.Table.from_pylist(samples()), **settings)["zone"]
    assert set(zones.to_pylist()) == {"", "centre + inner"}


def in_degrees(corners):
    x_m, y_m = (np.array(corners, float) - OFFSET).T
    return np.column_stack(to_wgs84("+proj=utm +zone=32 +datum=WGS84", x_m, y_m)).tolist()


@pytest.mark.parametrize("form", ["area_xy", "corners", "geojson"])
def test_an_area_holds_the_segments_whose_middles_are_in_it(fleet, tmp_path, form):
    everything = [[-50, -50], [900, -50], [900, 900], [-50, 900]]
    polygon = {"type": "Polygon", "coordinates": [in_degrees(everything), in_degrees(SQUARE)]}
    (tmp_path / "ring.geojson").write_text(json.dumps({"features": [{"geometry": polygon}]}))
    zone = {
        "area_xy": {"area_xy": SQUARE},
        "corners": {"area": in_degrees(SQUARE)},
        "geojson": {"area": "ring.geojson"},
    }
    rows = streamsvc.windows(pa.Table.from_pylist(samples()), **fleet(zone[form])).to_pylist()
    inside = {row["segment"] for row in rows if row["zone"] == "centre"}
    assert inside == ({"-123#0", MARKUP} if form == "geojson" else {FORMULA})


def test_junctions_between_a_zones_streets_are_in_it(bologna, tmp_path):
    (tmp_path / "fleet.toml").write_text('[zones.west]\nsegments = ["b*"]')
    network = bologna / "joined_buslanes.net.xml"
    rows = streamsvc.windows(bologna / "fcd.xml", network=network, fleet=tmp_path / "fleet.toml").to_pylist()
    zones, wanted = {row["segment"]: row["zone"] for row in rows}, {}
    for edge in sumolib.net.readNet(str(network)).getEdges():
        for link in (each for links in edge.getOutgoing().values() for each in links):
            is_inside = edge.getID()[0] == link.getTo().getID()[0] == "b"
            wanted[link.getViaLaneID().rpartition("_")[0]] = "west" if is_inside else ""
    assert Counter(wanted[name] for name in zones.keys() & wanted)["west"] > 50
    assert all(zones[name] == wanted[name] for name in zones.keys() & wanted)


def test_the_summary_has_totals_inside_and_outside(fleet, tmp_path):
    settings = fleet()
    said = command("run", write_samples(tmp_path / "a.csv", samples()), "--fleet", settings["fleet"])
    table = said.partition("By zone\n")[2].splitlines()
    assert [(line.split()[0], line.split()[-1]) for line in table[1:3]] == [
        ("outside", "0.48"),
        ("centre", "0.1"),
    ]
    assert "1 of 2 trips entered the zone centre" in said


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"banned": "car-deisel-*"}, "zones.centre.banned: no class is named like 'car-deisel-"),
        ({"replacement": OLD}, "zones.centre.replacement: .* is itself banned"),
        ({"replacement": "car-electrik"}, "car-electrik"),
        ({"compliance": 90}, "zones.centre.compliance"),
        ({"segments": []}, "needs an area"),
        ({"segments": ["Main Street"]}, "zones.centre: the network has no segment or street 'Main Street'"),
        ({"area": SQUARE}, "go in area_xy"),
        (
            {"area": [corner[::-1] for corner in in_degrees(SQUARE)]},
            r"holds no segment.*\[longitude, latitude\]",
        ),
        ({"area": "missing.geojson"}, "cannot read .*missing.geojson"),
        ({"area_xy": [SQUARE[index] for index in (0, 2, 1, 3)]}, "crosses itself"),
        ({"area_xy": SQUARE[::2]}, "at least three corners"),
        ({"replacement": "bus-electric"}, "would replace nothing, as no bus is banned"),
        ({"banned": []}, "needs the classes that are banned"),
    ],
)
def test_a_bad_zone_is_refused(fleet, change, cause):
    with pytest.raises(ValueError, match=cause):
        classes(samples(), **fleet(BAN | change))


def test_classes_lists_the_bans_and_does_not_write_a_fleet_without_its_zones(tmp_path):
    (path := tmp_path / "zone.toml").write_text(
        'base = "DE-2024"\n[zones.a]\nsegments = "x"\nbanned = "bus-*5"'
    )
    listed = command("classes", path).partition("zone a\n")[2].partition("\n\n")[0].split()
    assert "bus-diesel-euro5-articulated" in listed
    assert "bus-diesel-euro6" not in listed
    with pytest.raises(ValueError, match="has zones, which would be lost"):
        command("classes", path, "-o", tmp_path / "shares.toml")


def test_an_area_may_be_in_the_system_that_its_file_names(fleet, tmp_path):
    polygon = {"type": "Polygon", "coordinates": [(np.array(SQUARE) - OFFSET).tolist()]}
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::25832"}}
    (tmp_path / "utm.geojson").write_text(json.dumps({"crs": crs, "features": [{"geometry": polygon}]}))
    rows = streamsvc.windows(pa.Table.from_pylist(samples()), **fleet({"area": "utm.geojson"})).to_pylist()
    assert {row["segment"] for row in rows if row["zone"]} == {FORMULA}


def test_brackets_in_an_id_are_no_pattern(fleet):
    rows = [row | {"segment": {"through": "b1[0]", "past": "b10"}[row["vehicle"]]} for row in samples()]
    with pytest.warns(UserWarning, match="no street's name"):
        found = classes(rows, fleet=fleet(BAN | {"segments": "b1[0]*"})["fleet"])
    assert found == {"through": BATTERY, "past": OLD}


def test_euro6_bans_each_of_its_steps(fleet):
    zone = BAN | {"banned": "*-diesel-euro[0-6]"}
    assert classes(samples(), **fleet(zone, "car-diesel-euro6dtemp-small"))["through"] == BATTERY


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"segments": "007"}, "no trip entered the zone centre"),
        ({"replacement": {BATTERY: 30}}, "makes it 100 %"),
    ],
)
def test_what_is_probably_not_meant_is_said(fleet, change, note):
    with pytest.warns(UserWarning, match=note):
        classes(samples(), **fleet(BAN | change))


def test_an_area_needs_a_network(fleet):
    with pytest.raises(ValueError, match="an area needs a network="):
        classes(samples(), fleet=fleet({"area_xy": SQUARE})["fleet"])
