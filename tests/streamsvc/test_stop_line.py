"""A signal in real SUMO, whose own detectors and lane data are the reference."""

import xml.etree.ElementTree as ET

import pytest
from lxml import etree

import streamsvc
from streamsvc_drivers.simulators.sumo import sumo_home
from tests import needs
from tests.running import read_parquet
from tests.streamsvc.village import command

CLASS = "PHEMlight5/PC_EU4_G"
STOP_LINE_M = 300
FILES = {
    "road.nod.xml": """<nodes><node id="a" x="0" y="0"/><node id="b" x="302" y="0" type="traffic_light"/>
        <node id="c" x="500" y="0"/><node id="d" x="302" y="100"/></nodes>""",
    "road.edg.xml": f"""<edges><edge id="in" from="a" to="b" numLanes="2" length="{STOP_LINE_M}"/>
        <edge id="out" from="b" to="c" numLanes="2"/><edge id="side" from="d" to="b"/></edges>""",
    "cars.rou.xml": f"""<routes><vType id="car" emissionClass="{CLASS}"/>
        <flow id="f" type="car" end="600" period="6" from="in" to="out" departSpeed="max"/></routes>""",
    "theirs.add.xml": """<additional><laneData id="l" type="emissions" file="lanes.xml"/>
        <laneAreaDetector id="q" lane="in_0" pos="0" endPos="300" period="9999" file="queue.xml"/>
        </additional>""",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("signal")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    needs.sumo("netconvert", "-n", "road.nod.xml", "-e", "road.edg.xml", "-o", "road.net.xml", cwd=folder)
    inputs = ("-n", "road.net.xml", "-r", "cars.rou.xml", "-a", "theirs.add.xml", "--precision", 4)
    needs.sumo("sumo", *inputs, "--fcd-output", "fcd.xml", cwd=folder)
    return folder


def run(folder, name, *options):
    inputs = (folder / "fcd.xml", "--network", folder / "road.net.xml", "--class", CLASS, "--window", 3600)
    command("run", *inputs, "-o", folder / name, *options)
    return folder / name


def test_the_pieces_show_the_queue(folder):
    settings = {"network": folder / "road.net.xml", "vehicle_class": CLASS, "window_s": 3600}
    rows = streamsvc.windows(folder / "fcd.xml", piece_m=10, **settings).to_pandas()
    street = rows[rows.segment == "in"].set_index("from_m")
    assert street.index.tolist() == list(range(0, STOP_LINE_M, 10))
    flowing = street.loc[50:150]
    assert street.co2_g.idxmax() == STOP_LINE_M - 10
    assert street.co2_g.max() > 3 * flowing.co2_g.max()
    # Every car drives each piece once, whether it waits there or not.
    assert street.distance_km.loc[20:].tolist() == pytest.approx([1] * 28, rel=0.2)
    queue_m = float(ET.parse(folder / "queue.xml").find("interval").get("maxJamLengthInMeters"))
    waiting = street[street.vehicle_s > 1.5 * flowing.vehicle_s.max()]
    assert STOP_LINE_M - waiting.index.min() == pytest.approx(queue_m, abs=15)


def test_the_peak_survives_in_a_grid_only_with_pieces(folder):
    def peak(*options):
        cells = read_parquet(run(folder, "cells.parquet", "--grid", 20, *options))
        return max((cell["vehicle_s"], cell["x_m"]) for cell in cells)

    time_s, x_m = peak("--piece", 5)
    assert x_m == 290
    assert time_s > 3 * peak()[0]


def test_lanes_match_sumos_own(folder):
    path = run(folder, "ours.xml", "--by-lane", "--piece", 10)
    etree.XMLSchema(file=sumo_home() / "data/xsd/meandata_file.xsd").assertValid(etree.parse(path))
    ours, theirs = (
        {lane.get("id"): float(lane.get("CO2_abs")) for lane in ET.parse(each).iter("lane")}
        for each in (path, folder / "lanes.xml")
    )
    for lane in ("in_0", "in_1"):
        assert ours[lane] == pytest.approx(theirs[lane], rel=0.05)
