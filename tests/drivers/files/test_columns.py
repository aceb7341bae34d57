"""Which column is which. The apps' headers follow their users' public logs; the values are ours."""

import math

import pytest

from streamsvc_drivers.errors import DriverError
from tests.drivers.files.tables import lines


@pytest.mark.parametrize(
    ("title", "cell", "column", "value"),
    [
        ("SPEED_KMH", 36, "speed_m_s", 10),
        ("Speed M S", 10, "speed_m_s", 10),
        ("speed_ms", 10, "speed_m_s", 10),
        ("vehicleSpeedKph", 36, "speed_m_s", 10),
        ("Target Speed, mph", 10, "speed_m_s", 4.4704),
        ("GPS Speed (Meters/second)", 10, "speed_m_s", 10),
        ("v in km/h", 36, "speed_m_s", 10),
        ("Speed [miles per hour]", 10, "speed_m_s", 4.4704),
        ("Vitesse du véhicule (km.h-1)", 36, "speed_m_s", 10),
        ("SOG (knots)", 3600, "speed_m_s", 1852),
        ("mph", 10, "speed_m_s", 4.4704),
        ("VDS_Veh (km/h)", 36, "speed_m_s", 10),
        ("Engine RPM(rpm)", 900, "engine_rpm", 900),
        ("RPM", 900, "engine_rpm", 900),
        ("n [1/min]", 900, "engine_rpm", 900),
        ("Engine speed (rad/s)", math.pi, "engine_rpm", 30),
        ("Engine torque (lb-ft)", 100, "torque_nm", 135.5818),
        ("Engine Coolant Temperature(°F)", 212, "coolant_c", 100),
        ("coolant_k", 273.15, "coolant_c", 0),
        ("Intake manifold absolute pressure (inHg)", 29.9213, "manifold_kpa", 101.325),
        ("Mass air flow rate (lb/min)", 1, "air_g_s", 7.559873),
        ("Fuel flow rate/minute(cc/min)", 50, "fuel_l_h", 3),
        ("Fuel rate (gal/hr)", 1, "fuel_l_h", 3.785412),
        ("FC [kg/h]", 3.6, "fuel_g_s", 1),
        ("NOx (mg/s)", 5, "nox_g_s", 0.005),
        ("CO₂ [g/s]", 2, "co2_g_s", 2),
        ("THC mass (µg/s)", 5, "hc_g_s", 5e-6),
        ("Exhaust flow (kg/h)", 36, "exhaust_g_s", 10),
        ("Acceleration (m/s²)", 1.5, "accel_m_s2", 1.5),
        ("Road grade (%)", 2, "grade_pct", 2),
        ("Slope (°)", 45, "grade_pct", 100),
        ("Slope_rad", math.pi / 4, "grade_pct", 100),
        ("<v> [km/h]", 36, "speed_m_s", 10),
        ("cycGrade", 0.02, "grade_pct", 2),
        ("Elevation (ft)", 1000, "altitude_m", 304.8),
        ("Vehicle weight (t)", 12, "mass_kg", 12_000),
    ],
)
def test_usual_titles_and_units(table, title, cell, column, value):
    speed = ("", "") if column == "speed_m_s" else (";speed_m_s", ";1")
    read = table(f"time_s;{title}{speed[0]}\n0;{cell}{speed[1]}\n")
    assert read(column) == pytest.approx([value], rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    "title",
    [
        "Accel X (m/s²)",
        "Average fuel rate (l/h)",
        "Fuel used (l)",
        "Fuel level (%)",
        "CO2 (g/km)",
        "CO2 (%)",
        "Wheel speed (rpm)",
        "Dyno speed (rpm)",
        "Engine RPM x1000",
        "Reference torque (Nm)",
        "Engine torque (%)",
        "Turbo Boost & Vacuum Gauge(psi)",
        "Intake Air Temperature(°C)",
        "Exhaust temperature (K)",
        "Trip Time(Since journey start)(s)",
    ],
)
def test_look_alikes_are_left_alone(table, title):
    assert table(f"time_s;speed_m_s;{title}\n0;1;5\n").names == {"time_s", "speed_m_s"}


@pytest.mark.parametrize(
    "title",
    [
        "Wind speed (m/s)",
        "Speed limit (km/h)",
        "Average speed (km/h)",
        "Engine speed",
        "Force (kN)",
        "Speed (furlongs)",
    ],
)
def test_other_speeds_are_never_the_vehicles(table, title):
    with pytest.raises(DriverError, match="--speed-column"):
        table(f"time_s;{title}\n0;5\n")


TORQUE = (
    "GPS Time, Device Time, Longitude, Latitude,GPS Speed (Meters/second), Horizontal Dilution of Precision,"
    " Altitude, Bearing, G(x),Average trip speed(whilst moving only)(km/h),Engine RPM(rpm),Speed (OBD)(km/h)"
)


def torque_log(obd):
    return lines(
        TORQUE,
        lambda n: (
            f"Fri May 22 07:00:{n:02} EDT 2015,22-May-2015 07:00:{n:02}.500,{-82.0 * (n > 0)},"
            f"{41.5 * (n > 0)},12.5,3.0,46.0,171.8,-9.2,30,{900 + n if n else '-'},{obd(n)}"
        ),
    )


def test_torque(table):
    read = table(torque_log(lambda n: 36))
    assert read("time_s")[:2] == [1432278000.5, 1432278001.5]
    assert read("speed_m_s") == pytest.approx([10] * 12)
    assert read("lon")[:2] == pytest.approx([math.nan, -82], nan_ok=True)
    assert read("altitude_m")[0] == 46
    assert "the speed is 'Speed (OBD)(km/h)', not 'GPS Speed (Meters/second)'" in read.notes
    assert table(torque_log(lambda n: 36), speed_column="gps speed")("speed_m_s") == [12.5] * 12


@pytest.mark.parametrize("obd", [lambda n: "-", lambda n: 0, lambda n: 36 if n < 3 else "-"])
def test_a_speed_sensor_that_does_not_work_is_passed_over(table, obd):
    assert table(torque_log(obd))("speed_m_s") == [12.5] * 12


def test_the_speed_unit_is_for_the_column_that_lacks_one(table):
    read = table("time_s,speed,GPS speed (m/s)\n0,36,99\n", speed_unit="km/h")
    assert read("speed_m_s") == pytest.approx([10])


def test_two_speeds_in_our_own_spelling_are_pointed_out(table):
    assert "'speed_km_h', not 'speed_mph'" in table("time_s,speed_km_h,speed_mph\n0,36,1\n").notes


def test_columns_on_another_clock_are_left_out(table):
    read = table(lines("Time (s),RPM,Time (s),Speed (m/s),Coolant (C)", lambda n: f"{n / 5},900,{n},3,80"))
    assert (read("time_s")[-1], read.names) == (11, {"time_s", "speed_m_s", "coolant_c"})
    assert "only the columns that go with" in read.notes


def test_obdlink(table):
    header = "# StartTime = 01/02/2026 08:00:00.0000 AM\nTime (sec), Vehicle speed (MPH), Engine RPM (RPM)"
    read = table(lines(header, lambda n: f"{n - 0.5}, 10, 800"))
    assert (read("time_s")[0], read("speed_m_s")[0], read("engine_rpm")[0]) == (-0.5, 4.4704, 800)


def test_car_scanner_with_a_reading_a_row(table):
    def readings(n):
        signals = [("Engine RPM", 1000 + 100 * n, "rpm"), ("Vehicle speed", 3.6 * n, "km/h")]
        signals += [("Engine RPM x1000", 1, "rpm"), ("Fuel system\nstatus", "Closed loop", "")]
        return "\n".join(
            f'"{30189 + n + k / 4}";"{name}";"{value}";"{unit}";"40.9";"29.2";'
            for k, (name, value, unit) in enumerate(signals)
        )

    read = table(lines('"SECONDS";"PID";"VALUE";"UNITS";"LATITUDE";"LONGTITUDE";', readings, 4))
    assert read("time_s") == [30189.25, 30190.25, 30191.25, 30192.25]
    assert read("speed_m_s") == pytest.approx([0, 1, 2, 3])
    assert read("engine_rpm")[:3] == [1025, 1125, 1225]
    assert read("lon") == [29.2] * 4
    assert read.skipped == {"readings of other signals": 12}


def test_a_sparse_speed_is_interpolated_for_each_vehicle_and_other_columns_are_left(table):
    def row(n):
        time, sign = n // 2, (-1) ** n
        return (
            f"{time},{sign},{20 + sign * time}," if time % 2 == 0 else f"{time},{sign},,{1000 + sign * time}"
        )

    read = table(lines("time_s,vehicle,speed_m_s,engine_rpm", row, 30))
    assert read("speed_m_s") == [20 + (-1) ** n * (n // 2) for n in range(30)]
    assert [math.isnan(rpm) for rpm in read("engine_rpm")] == [n // 2 % 2 == 0 for n in range(30)]
    assert "interpolated between the readings of speed_m_s, up to" in read.notes


def test_nothing_is_made_up_across_a_long_hole(table):
    read = table(lines("time_s,speed_m_s", lambda n: f"{n},{'' if n % 2 or 20 < n < 40 else 5}", 61))
    assert [n for n, speed in enumerate(read("speed_m_s")) if speed != 5] == list(range(21, 40))


def northwards(cell):
    """10 m/s. A degree of latitude at the equator is 110,574 m."""
    return lambda n: f"{n},{0.001 + n * 10 / 110_574:.8f},10,{cell}"


@pytest.mark.parametrize("speed", [10, 36, 22.37, 19.44])
def test_positions_settle_a_missing_unit(table, speed):
    read = table(lines("time_s,latitude,longitude,speed", northwards(speed)))
    assert read("speed_m_s") == pytest.approx([10] * 12, rel=1e-3)
    assert "agrees with the positions" in read.notes


def test_positions_stand_in_for_a_missing_speed(table):
    read = table(lines("time_s,lat,lon,x", northwards(0)))
    assert read("speed_m_s") == pytest.approx([10] * 12, rel=1e-3)
    assert "derived from the positions" in read.notes


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Lat,Long", "33.5S,70.25W"),
        ("Lat,Long", "-33:30:00,70°15'W"),
        ("LATITUDE,N/S,LONGITUDE,E/W", "33.5,S,70.25,W"),
    ],
)
def test_hemispheres(table, header, cells):
    read = table(f"time_s,speed_m_s,{header}\n0,1,{cells}\n")
    assert (read("lat"), read("lon")) == ([-33.5], [-70.25])


@pytest.mark.parametrize(
    ("content", "cause", "options", "column", "value"),
    [
        ("time_s,speed\n0,80\n", "--speed-unit", {"speed_unit": "mph"}, "speed_m_s", 35.7632),
        ("time_s,speed_km_h\ns,mph\n0,10\n", "--speed-unit", {"speed_unit": "mph"}, "speed_m_s", 4.4704),
        ("t,A (km/h),B (km/h)\n0,1,36\n", "--speed-column", {"speed_column": "B"}, "speed_m_s", 10),
        ("t,v (m/s),grade\n0,1,0.05\n", "--column", {"columns": ("grade_ratio=grade",)}, "grade_pct", 5),
        ("t,v (m/s),grade\n0,1,0.05\n", "--column", {"columns": ("grade_pct=",)}, "speed_m_s", 1),
        ("0;36\n", "--time-column", {"time_column": "1", "columns": ("speed_km_h=2",)}, "speed_m_s", 10),
    ],
)
def test_what_is_ambiguous_stops_and_an_option_settles_it(table, content, cause, options, column, value):
    with pytest.raises(DriverError, match=cause):
        table(content)
    assert table(content, **options)(column) == pytest.approx([value])


@pytest.mark.parametrize(
    "options",
    [
        {"speed_unit": "warp"},
        {"time_unit": "moons"},
        {"speed_column": "nowhere"},
        {"columns": ("colour=t",)},
        {"decimal": "dash"},
        {"speed_column": "t"},
    ],
)
def test_wrong_options_are_refused(table, options):
    with pytest.raises(DriverError):
        table("t,v (m/s)\n0,1\n", **options)


def test_an_optional_column_without_a_unit_is_left_out_with_a_note(table):
    read = table("time_s,speed_m_s,coolant\n0,1,180\n")
    assert "coolant_c" not in read.names
    assert "left out 'coolant'" in read.notes


def test_an_id_is_a_vehicle_unless_it_numbers_the_rows(table):
    assert "vehicle" not in table(lines("id,time_s,speed_m_s", lambda n: f"{n},{n},1")).names
    assert table(lines("id,time_s,speed_m_s", lambda n: f"00{n % 2},{n // 2},1"))("vehicle")[:2] == [
        "000",
        "001",
    ]


def test_gas_is_missing_while_the_analysers_are_not_sampling(table):
    read = table("time_s,speed_m_s,CO2 mass (g/s),Gas measurement active\n0,1,2,1\n1,1,9,0\n2,1,9,3\n")
    assert read("co2_g_s") == pytest.approx([2, math.nan, math.nan], nan_ok=True)
