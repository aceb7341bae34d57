import ast
import gzip
import inspect
import subprocess
import sys
import xml.etree.ElementTree as ET
from itertools import cycle, permutations
from xml.sax.saxutils import quoteattr

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import until_s
from streamsvc_drivers.registry import open_driver
from streamsvc_drivers.simulators import fcd_scanner, fcd_tags
from streamsvc_drivers.simulators.fcd_scanner import FcdScanner
from tests import needs

COLUMNS = ("time_s", "vehicle", "type", "lane", "speed_m_s", "position_m")
SMALL = b"""<?xml version="1.0"?>
<!-- <timestep time="9"><vehicle id="ghost" speed="1"/></timestep> -->
<fcd-export><timestep time="0.50">
  <vehicle id="a&amp;b &#233;>" type='bus' speed="1.5e1" pos = "2" lane="-1#0_1"/>
  <person id="p" speed="1" pos="3" edge="e"/>
</timestep><timestep time="1.00"/></fcd-export>"""


def rows_of(frames):
    return [tuple(row.get(name) or None for name in COLUMNS) for frame in frames for row in frame.to_pylist()]


def by_element_tree(text):
    rows = []
    for step in ET.fromstring(text).iter("timestep"):
        for each in step.iter("vehicle"):
            texts = (each.get(name) for name in ("id", "type", "lane"))
            values = (float(step.get("time")), *texts, float(each.get("speed")), float(each.get("pos")))
            rows.append(tuple(value or None for value in values))
    return rows


def scanned(text, chunk_bytes):
    chunks = [text[start : start + chunk_bytes] for start in range(0, len(text), chunk_bytes)]
    return [frame for frames in map(FcdScanner("test").feed, chunks) for frame in frames]


@pytest.mark.parametrize("chunk_bytes", [1, 7, 10_000])
def test_the_scanner_reads_what_an_xml_parser_reads(chunk_bytes):
    assert rows_of(scanned(SMALL, chunk_bytes)) == by_element_tree(SMALL) != []


@given(
    st.lists(
        st.tuples(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1), st.floats(0, 1e6)),
        max_size=5,
    ),
    st.integers(1, 80),
)
def test_any_id_and_number_is_read(vehicles, chunk_bytes):
    tags = "".join(
        f'<vehicle id={quoteattr(name)} speed="{value:.6f}" pos="{value:.2f}"/>' for name, value in vehicles
    )
    text = f'<fcd-export><timestep time="3">{tags}</timestep></fcd-export>'.encode()
    assert rows_of(scanned(text, chunk_bytes)) == by_element_tree(text)


@settings(max_examples=300)
@given(st.integers(0, len(SMALL)), st.integers(0, 30), st.binary(max_size=20), st.integers(1, 200))
def test_damage_gives_valid_frames_or_a_clear_error(at, removed, inserted, chunk_bytes):
    try:
        frames = scanned(SMALL[:at] + inserted + SMALL[at + removed :], chunk_bytes)
    except DriverError:
        return
    for frame in frames:
        frame.validate(full=True)


@pytest.mark.parametrize(("cores", "chunk_bytes"), [(1, 3), (2, 11), (5, 64)])
def test_chunks_that_are_scanned_side_by_side_give_the_same_frames(monkeypatch, cores, chunk_bytes):
    """They also end within a comment that holds tags, and within a value that holds >."""
    monkeypatch.setattr(fcd_scanner, "core_count", lambda: cores)
    chunks = [SMALL[start : start + chunk_bytes] for start in range(0, len(SMALL), chunk_bytes)]
    frames = [frame for frames in FcdScanner("test").feed_all(iter(chunks)) for frame in frames]
    assert rows_of(frames) == by_element_tree(SMALL)
    assert list(map(until_s, frames)) == list(map(until_s, scanned(SMALL, chunk_bytes)))
    assert until_s(frames[-1]) == 1.5


def test_a_chunk_that_cannot_be_read_stops_the_scanners_after_those_before_it():
    def chunks():
        yield SMALL
        raise OSError("unreadable")

    fed = FcdScanner("test").feed_all(chunks())
    assert rows_of(next(fed)) == by_element_tree(SMALL)
    with pytest.raises(OSError, match="unreadable"):
        next(fed)


STOPPED_EARLY = """
import itertools, time
from concurrent.futures import Future
from streamsvc_drivers.simulators.fcd_scanner import FcdScanner

cancel = Future.cancel
Future.cancel = lambda future: time.sleep(0.05) or cancel(future)  # so that a scanner overtakes it
fed = FcdScanner("test").feed_all(time.sleep(0.02) or b"<a/>" for _ in itertools.count())
print(len([next(fed) for _ in range(3)]))
fed.close()
"""


def test_scanners_that_are_stopped_do_not_wait_for_each_other():
    assert subprocess.check_output([sys.executable, "-c", STOPPED_EARLY], timeout=60).strip() == b"3"


def test_numbers_of_every_length_and_attributes_in_any_order_are_read_exactly():
    digits = "918273645"
    numbers = [f"{digits[:whole]}.{digits[:places]}" for whole in range(9) for places in range(1, 8)]
    numbers += ["123456789.25", "0.123456789", "7", "7.", "+1.5", " 1.5", "1.5 ", "1.5e-1"]
    orders = cycle(
        permutations(['id="v{0}"', "lane='{0}'", 'speed="{0}"', 'pos="-{1}"', 'acceleration="1.0"'])
    )
    tags = (f"<vehicle {' '.join(next(orders))}/>".format(each, each.strip("+ ")) for each in numbers * 2)
    text = f'<fcd-export><timestep time="3">{"".join(tags)}</timestep></fcd-export>'.encode()
    assert rows_of(scanned(text, len(text))) == by_element_tree(text)


def test_entities_are_refused():
    with pytest.raises(DriverError, match="DOCTYPE"):
        scanned(b'<!DOCTYPE a [<!ENTITY b "c">]><fcd-export/>', 100)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The same two minutes, with a pedestrian, in each of SUMO's formats."""
    folder = tmp_path_factory.mktemp("town")
    needs.sumo("netgenerate", "--grid", "--grid.number", 2, "--sidewalks.guess", "-o", "net.xml", cwd=folder)
    (folder / "routes.xml").write_text(
        """<routes><vType id="heavy" vClass="truck" mass="15000"/>
        <person id="walker" depart="3"><walk edges="A0B0"/></person>
        <flow id="f" type="heavy" begin="3" end="100" period="9" from="A0B0" to="B1A1"/></routes>"""
    )
    for name in ("fcd.xml", "fcd.csv", "fcd.parquet"):
        needs.sumo(
            "sumo", "-n", "net.xml", "-r", "routes.xml", "--end", 120, "--fcd-output", name, cwd=folder
        )
    (folder / "fcd.xml.gz").write_bytes(gzip.compress((folder / "fcd.xml").read_bytes()))
    return folder


@pytest.mark.parametrize("name", ["fcd.xml", "fcd.xml.gz", "fcd.csv", "fcd.parquet"])
def test_every_format_gives_the_vehicles_and_skips_pedestrians(town, name):
    driver, expected = open_driver(str(town / name)), by_element_tree((town / "fcd.xml").read_bytes())
    rows = rows_of(driver.frames())
    assert [row[:4] for row in rows] == [row[:4] for row in expected]
    assert [row[4] or 0 for row in rows] == pytest.approx([row[4] or 0 for row in expected], abs=0.006)
    assert sum(driver.skipped.values()) == (town / "fcd.xml").read_text().count("<person ") > 0


def test_types_and_masses_come_from_the_files_that_the_header_names(town):
    driver = open_driver(str(town / "fcd.xml"))
    list(driver.frames())
    assert driver.types["heavy"] == ("truck", "", {"mass_kg": 15_000})


def test_a_cut_off_file_gives_what_it_holds(town, tmp_path):
    text = (town / "fcd.xml").read_bytes()
    (tmp_path / "cut.xml").write_bytes(text[: len(text) // 2])
    driver = open_driver(str(tmp_path / "cut.xml"))
    rows = rows_of(driver.frames())
    assert rows == by_element_tree(text)[: len(rows)] != []
    assert any("cut off" in note for note in driver.notes)


def test_a_scenario_that_sumo_refuses_gives_its_reason(town, tmp_path):
    (tmp_path / "bad.sumocfg").write_text('<configuration><net-file value="absent.net.xml"/></configuration>')
    with pytest.raises(DriverError, match=r"absent\.net\.xml"):
        list(open_driver(str(tmp_path / "bad.sumocfg")).frames())


def test_compiled_functions_use_nothing_from_our_other_modules():
    """Their copies on disk would outlive an edit there."""
    tree = ast.parse(inspect.getsource(fcd_tags))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and "streamsvc" in node.module]
    imported = {alias.name for node in imports for alias in node.names} - {"compiled", "inlined"}
    compiled = [node for node in tree.body if isinstance(node, ast.FunctionDef) and node.decorator_list]
    constants = [node for node in tree.body if isinstance(node, ast.Assign)]
    used = {name.id for node in compiled + constants for name in ast.walk(node) if isinstance(name, ast.Name)}
    assert compiled
    assert not used & imported
