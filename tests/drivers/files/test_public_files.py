"""Other people's files, as they are."""

import numpy as np
import pytest

from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.sheet import Sheet
from tests import needs
from tests.drivers.files.tables import read_file

MILE_KM = 1.609344


def distance_km(read):
    return np.trapezoid(read("speed_m_s"), read("time_s")) / 1000


# The cycles' lengths are those of their regulations. The Camry drove its cycle twice.
@pytest.mark.parametrize(
    ("name", "options", "rows", "length_km"),
    [
        ("cycles/udds.csv", {}, 1370, 7.45 * MILE_KM),
        ("cycles/hwfet.csv", {}, 766, 10.26 * MILE_KM),
        ("cycles/us06.csv", {}, 601, 8.01 * MILE_KM),
        ("cycles/wltc_3b.csv", {}, 1801, 23.266),
        ("cycles/HHDDTCruiseSmooth.csv", {}, 2224, 23.1 * MILE_KM),
        ("cycles/european-cycles.csv", {"speed_column": "WLTC"}, 1801, 23.266),
        ("cycles/european-cycles.csv", {"speed_column": "WLTC 3.1"}, 590, 3.095),
        ("measured/camry_udds.csv", {}, 3378, 2 * 7.45 * MILE_KM),
        ("measured/camry_us06.csv", {}, 1320, 2 * 8.01 * MILE_KM),
        ("measured/rde_petrol_car.csv", {}, 6428, 90.6),
    ],
)
def test_a_file_has_its_known_length(name, options, rows, length_km):
    read = read_file(needs.shared(f"data/{name}"), **options)
    assert len(read("time_s")) == rows
    assert distance_km(read) == pytest.approx(length_km, rel=0.005)


def test_cycles_side_by_side_need_a_choice():
    with pytest.raises(DriverError, match=r"--speed-column.*'NEDC'"):
        read_file(needs.shared("data/cycles/european-cycles.csv"))


def test_a_gpx_track_is_as_long_as_its_geodesic():
    import pyproj

    read = read_file(needs.shared("data/devices/car_drive.gpx"))
    assert len(read("time_s")) == 104
    assert distance_km(read) * 1000 == pytest.approx(
        pyproj.Geod(ellps="WGS84").line_length(read("lon"), read("lat"))
    )


def test_the_rde_file_gives_its_measurements():
    read = read_file(needs.shared("data/measured/rde_petrol_car.csv"))
    per_km = [sum(read(name)) / distance_km(read) for name in ("co2_g_s", "nox_g_s", "co_g_s")]
    assert per_km == pytest.approx([155.8, 0.117, 0.059], rel=0.005)
    assert {"engine_rpm", "torque_nm", "altitude_m", "exhaust_g_s"} <= read.names
    assert read("coolant_c")[0] == pytest.approx(17)
    assert not {"lat", "fuel_g_s"} & read.names  # mangled, and empty


@pytest.mark.parametrize(
    ("name", "column", "first", "top_km_h"),
    [
        ("camry_us06", "fuel_l_h", 0.145 * 3.6, None),
        ("diesel_euro6_car", "nox_g_s", 0.129820125e-3, None),
        ("horiba_concentrations", "lon", -1.558525, 69.7),  # its units are in another file
    ],
)
def test_measured_columns(name, column, first, top_km_h):
    read = read_file(needs.shared(f"data/measured/{name}.csv"))
    assert read(column)[0] == pytest.approx(first)
    assert top_km_h is None or max(read("speed_m_s")) * 3.6 == pytest.approx(top_km_h)


def test_a_sheet_gives_any_column_and_the_fields_above():
    sheet = Sheet(needs.shared("data/measured/rde_petrol_car.csv"), Options())
    assert sheet.fields["engine_rated_power"] == ("kw", "85")
    assert [each.source for each in sheet.find("vehicle_speed", "m_s")] == ["gps", "ecu"]
    (co2,) = sheet.find("co2_.*", "pct")
    assert sheet.numbers(co2, "pct")[2] == 0
    assert sheet.numbers(co2, "pct").max() == pytest.approx(13.80888)
    assert sheet.seconds(sheet.headings[0])[-1] == len(sheet) - 1 == 6427
    with pytest.raises(DriverError, match="is in ppm, where g_s is needed"):
        sheet.numbers(co2, "g_s")


def test_a_sheet_needs_neither_time_nor_speed():
    sheet = Sheet(needs.shared("data/measured/truck_engine_full_load.csv"), Options())
    assert [(each.name, each.unit) for each in sheet.headings] == [("n", "rpm"), ("m_max", "nm")]
