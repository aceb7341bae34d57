import gzip
import threading
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsvc
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.registry import open_driver
from streamsvc_drivers.simulators import vissim
from streamsvc_drivers.simulators.trajectories import kind_of
from tests.drivers.contract import Case, DriverContract
from tests.drivers.simulators.samples import kinds, read

MODEL = """<?xml version="1.0" encoding="UTF-8"?>
<network version="801">
  <links><link no="1"><geometry><linkPolyPts>
    <linkPolyPoint x="0" y="0"/><linkPolyPoint x="500" y="0"/>
  </linkPolyPts></geometry><lanes><lane/></lanes></link></links>
  <vehicleTypes>
    <vehicleType category="HGV" name="Type A" no="100"/>
    <vehicleType category="CAR" name="Van" no="7"/>
    <vehicleType category="PEDESTRIAN" name="Man" no="8"/>
  </vehicleTypes>
</network>"""


def record(columns, mark="$VEHICLE", model="town.inpx"):
    """As Vissim 7 to 2021 write it. `columns` gives each name its description and values."""
    legend = [f"* {name}: {name.title()}, {meaning}" for name, (meaning, _) in columns.items()]
    rows = pd.DataFrame({name: values for name, (_, values) in columns.items()})
    head = ["$VISION", f"* File: C:\\models\\{model}", "* Comment: ", "* ", *legend, "* ", "*", f"{mark}:"]
    return "\r\n".join(head) + rows.to_csv(sep=";", index=False, float_format="%.3f", lineterminator="\r\n")


def english(rows):
    return {
        "SIMSEC": ("Simulation second (Simulation time [s]) [s]", rows.time),
        "NO": ("Number (Unique vehicle number)", rows.no),
        "LANE\\LINK\\NO": ("Lane\\Link\\Number", rows.link),
        "POS": ("Position [m]", rows.pos),
        "VEHTYPE": ("Vehicle type", rows.kind),
        "COORDFRONT": ("Coordinates front", rows.x.astype(str) + " " + rows.y.astype(str) + " 0.000"),
        "ACCELERATION": ("Acceleration [m/s2]", rows.acceleration),
        "SPEED": ("Speed (at the end of the time step [s]) [km/h]", rows.speed * 3.6),
    }


def imperial(rows):
    return record(
        {
            "SPEED": ("Speed [mph]", rows.speed / 0.44704),
            "VEHTYPE\\NO": ("Vehicle type\\Number", rows.kind),
            "LANE": ("Lane", rows.link.astype(str) + "-1"),
            "ACCELERATION": ("Acceleration [ft/s²]", rows.acceleration / 0.3048),
            "NO": ("Number", rows.no),
            "POS": ("Position [ft]", rows.pos / 0.3048),
            "SIMSEC": ("Simulation second [s]", rows.time),
        }
    )


def german(rows):
    names = ("SIMSEK", "NR", "FS\\STRECKE\\NR", "POS", "FZTYP", "KOORDVORN", "BESCHLEUNIGUNG", "GESCHW")
    return record(dict(zip(names, english(rows).values(), strict=True)), "$FAHRZEUG").replace(".", ",")


def old(rows, names=("VehNr", "t", "Link", "Lane", "x", "Type", "a", "vMS")):
    meanings = ("Number", "Time [s]", "Link", "Lane", "Link Coordinate [m]", "Type", "Accel. [m/s²]", "Speed")
    legend = [f"{name:8}: {meaning}" for name, meaning in zip(names, meanings, strict=True)]
    values = zip(
        rows.no,
        rows.time,
        rows.link,
        rows.no * 0 + 1,
        rows.pos,
        rows.kind,
        rows.acceleration,
        rows.speed,
        strict=True,
    )
    lines = ["".join(f"{cell:>10};" for cell in cells) + " " for cells in (names, *values)]
    return "\n".join(
        ["Vehicle Record", "", "File:     c:\\town.inp", "Comment:  a, t", "", *legend, "", *lines, ""]
    )


def written(folder, text, name="town_001.fzp"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def short(names, *rows):
    return "\n".join(["$VISION", "* SPEED: Speed, Speed [km/h]", f"$VEHICLE:{names}", *rows, ""])


LAYOUTS = {
    "english": lambda rows: record(english(rows)),
    "imperial": imperial,
    "german": german,
    "old": lambda rows: old(rows).encode("cp1252"),
    "old german": lambda rows: old(rows, ("FzNr", "t", "Str", "Fs", "x", "Typ", "a", "vMS")),
    "byte-order mark": lambda rows: imperial(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: imperial(rows).encode("utf-16"),
    "compressed": lambda rows: gzip.compress(imperial(rows).encode()),
    "tabs": lambda rows: imperial(rows).replace(";", "\t"),
    "no last line end": lambda rows: imperial(rows).rstrip(),
    "by vehicle": lambda rows: imperial(rows.sort_values(["no", "time"])),
}


class TestFile(DriverContract):
    @pytest.fixture
    def case(self, traffic, tmp_path):
        path = written(tmp_path, record(english(traffic)))
        return Case(path, "vissim", samples=len(traffic), top_speed_m_s=traffic.speed.max())


class TestGrowingFile(DriverContract):
    @pytest.fixture
    def case(self, traffic, tmp_path):
        return Case(f"vissim://{written(tmp_path, imperial(traffic))}", "vissim-live", samples=len(traffic))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_sumos_samples(layout, traffic, tmp_path):
    samples, driver = read(written(tmp_path, LAYOUTS[layout](traffic), "any name.txt"))
    samples = samples.astype({"vehicle": int, "segment": int, "type": int}).sort_values(["time_s", "vehicle"])
    ours = ["time_s", "vehicle", "segment", "type", "position_m", "speed_m_s", "accel_m_s2"]
    expected = traffic.sort_values(["time", "no"])[
        ["time", "no", "link", "kind", "pos", "speed", "acceleration"]
    ]
    np.testing.assert_allclose(samples[ours], expected, atol=1e-3)
    assert not driver.skipped


@pytest.mark.parametrize(
    ("names", "cells", "lane"),
    [
        ("LANE", "12-2", "12-2"),
        ("LANE\\LINK\\NO;LANE\\INDEX", "12;2", "12-2"),
        ("LINK;LANE", "12;2", "12-2"),
        ("LANE\\LINK\\NO;LANE\\INDEX", "12;", ""),
        ("LANE", "2", ""),
    ],
)
def test_a_lane_is_named_as_in_the_model(names, cells, lane, tmp_path):
    samples, _ = read(written(tmp_path, short(f"SIMSEC;NO;{names};SPEED", f"1;1;{cells};5")))
    assert samples.lane.fillna("").tolist() == [lane]


def test_speed_comes_from_coordinates_whatever_the_chunks(traffic, tmp_path, monkeypatch):
    columns = {name: values for name, values in english(traffic).items() if name != "SPEED"}
    path = written(tmp_path, record(columns))
    samples, driver = read(path)
    ahead = traffic.groupby("no").speed.shift(-1)  # SUMO moves a vehicle at the speed that ends the step
    assert (samples.speed_m_s - (traffic.speed + ahead) / 2).abs().median() < 0.01
    assert "derived" in driver.notes[-1]
    assert "accel_m_s2" not in samples
    monkeypatch.setattr(vissim, "CHUNK_BYTES", 3001)
    pd.testing.assert_frame_equal(read(path)[0], samples)


@pytest.mark.parametrize(("unit", "per_m_s"), [("km/h", 3.6), ("mph", 1 / 0.44704)])
def test_without_a_legend_the_positions_tell_the_speeds_unit(unit, per_m_s, traffic, tmp_path):
    samples, driver = read(
        written(tmp_path, record(english(traffic) | {"SPEED": ("", traffic.speed * per_m_s)}))
    )
    np.testing.assert_allclose(samples.speed_m_s, traffic.speed, atol=1e-3)
    assert driver.notes[-1].endswith(unit)


def test_a_speed_whose_unit_nothing_tells_needs_the_option(tmp_path):
    path = written(tmp_path, "$VEHICLE:SIMSEC;NO;SPEED\n1;1;36\n2;1;72\n")
    with pytest.raises(DriverError, match="--speed-unit"):
        read(path)
    assert read(path, speed_unit="km/h")[0].speed_m_s.tolist() == pytest.approx([10, 20])


@pytest.mark.parametrize(
    ("names", "cause"),
    [("NO;SPEED", "Simulation second"), ("SIMSEC;SPEED", "Number"), ("SIMSEC;NO;POS", "Speed")],
)
def test_a_missing_attribute_is_named(names, cause, tmp_path):
    with pytest.raises(DriverError, match=f"attribute '{cause}'"):
        read(written(tmp_path, short(names)))


def test_the_model_gives_the_network_and_the_types(tmp_path):
    model = written(tmp_path, MODEL, "town.inpx")
    (tmp_path / "town.results").mkdir()
    text = short("SIMSEC;NO;VEHTYPE;LANE\\LINK;SPEED", "1;1;100;1;5", "1;2;7;1;5", "1;3;8;1;5")
    samples, driver = read(written(tmp_path / "town.results", text))
    assert driver.network == model
    assert kinds(driver) == {"100": "truck", "7": "delivery", "8": "pedestrian"}
    assert (samples.type.tolist(), driver.skipped, driver.notes) == (["100", "7"], {"pedestrian": 1}, [])
    assert kinds(read(written(tmp_path, text, "other.fzp"), type_files=(model,))[1]) == kinds(driver)


def test_the_records_own_type_names_come_before_the_usual_numbers(tmp_path):
    text = short("SIMSEC;NO;VEHTYPE\\NO;VEHTYPE\\NAME;SPEED", "1;1;100;Lkw;5", "1;2;200;Straßenbahn;5")
    assert kinds(read(written(tmp_path, text))[1]) == {"100": "truck", "200": "tram"}


@pytest.mark.parametrize(
    ("category", "name", "expected"),
    [
        ("CAR", "Bus lane violator", "passenger"),
        ("CAR", "Motorcycles", "motorcycle"),
        ("BIKE", "Bike Man", "bicycle"),
        ("", "OGV2", "truck"),
        ("", "cityBus 12m", "bus"),
        ("", "Business trips", "passenger"),
    ],
)
def test_a_name_only_refines_the_category(category, name, expected):
    assert kind_of(category, name).vehicle_class == expected


@pytest.mark.filterwarnings("ignore:the default fleet")
def test_lorries_and_buses_are_not_taken_for_cars(tmp_path):
    rows = [f"{time_s};{kind};{kind};4;36" for time_s in (1, 2) for kind in (100, 200, 300)]
    path = written(tmp_path, short("SIMSEC;NO;VEHTYPE;LANE\\LINK;SPEED", *rows))
    with pytest.warns(UserWarning, match="usual ones"):
        classes = streamsvc.rates(path)["class"].to_pylist()
    assert [name.split("-")[0] for name in classes[:3]] == ["car", "truck", "bus"]


def test_a_gradient_is_preferred_to_the_height(tmp_path):
    path = written(
        tmp_path, short("SIMSEC;NO;SPEED;COORDFRONT;LANE\\LINK\\GRADIENT", "1;1;5;1 2 3.5;-2.50 %")
    )
    assert read(path)[0].iloc[0, 3:].to_dict() == {"grade_pct": -2.5}
    path = written(tmp_path, short("SIMSEC;NO;SPEED;COORDFRONT", "1;1;5;1 2 3.5"))
    assert read(path)[0].iloc[0, 3:].to_dict() == {"altitude_m": 3.5}


def test_one_of_several_runs_is_read(tmp_path):
    path = written(tmp_path, short("SIMRUN;SIMSEC;NO;SPEED", "7;1;1;36", "7;2;1;36", "8;1;1;72"))
    samples, driver = read(path)
    assert (len(samples), driver.skipped) == (2, {"another replication": 1})
    assert "7, 8: 7 was read" in driver.notes[-1]
    assert read(path, replication=8)[0].speed_m_s.tolist() == pytest.approx([20])
    with pytest.raises(DriverError, match="no replication 9, only 7, 8"):
        read(path, replication=9)


def test_damage_costs_only_its_own_rows(tmp_path):
    text = short("SIMSEC;NO;SPEED", "1;1;36", "2;1", "* a comment", ";;", "3;1;fast", "4;1;72") + "5;1"
    samples, driver = read(written(tmp_path, text))
    assert samples.speed_m_s.tolist() == pytest.approx([10, np.inf, 20])
    assert driver.skipped == {"wrong number of cells": 1}
    assert "cut off" in driver.notes[-1]


def test_a_record_is_read_while_it_is_written(traffic, tmp_path):
    text, path = imperial(traffic).encode(), tmp_path / "town_001.fzp"
    frames = open_driver(f"vissim://{path}").frames()
    cuts = [len(text) // 3, len(text) * 2 // 3 + 1, len(text)]
    threading.Timer(0.2, path.write_bytes, [text[: cuts[0]]]).start()  # the file is not there yet
    speeds = []
    for cut, further in zip(cuts, [*cuts[1:], len(text)], strict=True):
        whole_rows = text[:cut].count(b"\r") - text[: text.index(b"$VEHICLE")].count(b"\r") - 1
        while len(speeds) < whole_rows:
            speeds += next(frames)["speed_m_s"].to_pylist()
        with path.open("ab") as file:
            file.write(text[cut:further])
    np.testing.assert_allclose(speeds, traffic.speed, atol=1e-3)
    path.write_bytes(text[:100])
    with pytest.raises(DriverError, match="started anew"):
        next(frames)


def test_a_growing_record_ends_when_it_rests(traffic, tmp_path):
    assert len(read(f"vissim://{written(tmp_path, imperial(traffic))}?idle_s=0.1")[0]) == len(traffic)
    with pytest.raises(DriverError, match=r"absent\.fzp"):
        read(f"vissim://{tmp_path}/absent.fzp?idle_s=0")
    with pytest.raises(DriverError, match="idle_s=SECONDS"):
        read(f"vissim://{tmp_path}/town_001.fzp?idle_s=soon")


NAMES = [
    "SIMRUN",
    "SPEED",
    "POS",
    "LANE",
    "LANE\\LINK",
    "VEHTYPE",
    "VEHTYPE\\NAME",
    "COORDFRONT",
    "GRAD",
    "A",
    "NO",
    "",
]
CELLS = st.one_of(
    st.sampled_from(
        [b"1", b"2.5", b"1 2 3", b"1 2", b"1-2", b"", b"nan", b"1e999", b"-1e308", b'"', b"\xff"]
    ),
    st.binary(max_size=4),
)


@given(st.lists(st.sampled_from(NAMES), max_size=6), st.sampled_from(["SPEED", "COORDFRONT"]), st.data())
def test_garbage_gives_samples_or_a_driver_error(tmp_path_factory, names, motion, data):
    names = ["SIMSEC", "NO", motion, *names]
    rows = data.draw(st.lists(st.lists(CELLS, min_size=len(names), max_size=len(names)), max_size=6))
    text = short(";".join(names)).encode() + b"\n".join(map(b";".join, rows))
    at, junk = data.draw(st.integers(0, len(text))), data.draw(st.binary(max_size=3))
    with suppress(DriverError):
        for frame in open_driver(
            str(written(tmp_path_factory.getbasetemp(), text[:at] + junk + text[at:]))
        ).frames():
            frame.validate(full=True)
