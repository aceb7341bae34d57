"""The Python interface: its signatures, the names of the sample columns, and the aggregate models."""

import inspect

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsvc
from streamsvc import factors
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.entry import Entry
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import to_frame
from tests.release import inputs, pins

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def signature(function):
    """`**settings` may become named keywords, so the tests of the numbers pin those."""
    found = {"required": []}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        found[parameter.name] = about = {}
        if parameter.kind != parameter.KEYWORD_ONLY:
            about["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            about["by_name"] = True
        if parameter.default is parameter.empty:
            found["required"].append(parameter.name)
        else:
            about["default"] = parameter.default
    return found


def is_exception(value):
    """They have no signature."""
    return isinstance(value, type) and issubclass(value, Exception)


def test_signatures():
    functions = {f"streamsvc.{name}": getattr(streamsvc, name) for name in streamsvc.__all__}
    functions |= {f"factors.{name}": getattr(factors, name) for name in factors.__all__}
    functions |= {f"Publisher.{name}": getattr(streamsvc.Publisher, name) for name in ("send", "close")}
    functions |= {"Driver": Driver, "Entry": Entry, "to_frame": to_frame}
    functions = {name: each for name, each in functions.items() if not is_exception(each)}
    pins.check("signatures", {name: signature(each) for name, each in functions.items() if callable(each)})
    assert issubclass(DriverError, ValueError)


def flows(*amounts):
    return " ".join(f"{amount}_{per}" for amount in amounts for per in ("s", "min", "h"))


FLOWS = ("fuel", "co2", "nox", "no2", "co", "hc", "pm", "nh3", "exhaust", "air")
UNITS = {
    "time": "s ms us ns min h",
    "speed": "m_s km_h mph kn ft_s cm_s",
    "accel": "m_s2 g km_h_s mph_s ft_s2",
    "grade": "pct ratio permille",
    "altitude": "m km ft mi",
    "position": "m km ft mi",
    "mass": "kg t lb",
    "heading": "deg rad",
    "engine": "rpm 1_min rad_s",
    "torque": "nm lb_ft",
    "manifold": "kpa pa hpa mbar bar psi inhg",
    "coolant": "c k f",
    "ambient": "c",
    "pn": "1_s",
    **dict.fromkeys(FLOWS, flows("g", "ug", "mg", "kg", "lb")),
}
UNITS["fuel"] += " " + flows("l", "ml", "m3", "gal")
UNITS["nox"] += " ppm"


def test_sample_columns_and_their_units():
    names = [f"{quantity}_{unit}" for quantity, units in UNITS.items() for unit in units.split()]
    given = dict.fromkeys([*names, "lat", "lon", "Speed (km/h)"], 2.0)
    given |= dict.fromkeys(["vehicle", "type", "class", "segment", "lane"], "text")
    read = {}
    for name, value in given.items():
        others = {each: 0.0 for each in ("time_s", "speed_m_s") if not name.lower().startswith(each[:4])}
        (row,) = to_frame(others | {name: value}).to_pylist()
        read[name] = {column: value for column, value in row.items() if column not in others}
    pins.check("sample-columns", read)


def test_every_kind_of_table_is_taken(tmp_path):
    samples = inputs.drive(30)
    path = inputs.write_csv(tmp_path / "drive.csv", inputs.rows(samples))
    for table in (samples, pd.DataFrame(samples), pa.table(samples), path, str(path)):
        result = streamsvc.windows(table, vehicle_class="car-petrol-euro6d")
        assert isinstance(result, pa.Table)
        pins.check("any-table", result.to_pydict())


def test_reading_options_go_by_their_keys(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("A;B;C\n" + "".join(f"{1000 * step};{step},500;2\n" for step in range(20)))
    options = {"time_column": "A", "time_unit": "ms", "speed_column": "B", "speed_unit": "mph"}
    options |= {"columns": ("grade_pct=C",), "decimal": "comma", "date_order": "dmy", "sort": True}
    options |= {
        "sheet": None,
        "replication": None,
        "type_files": (),
        "dbc_files": (),
        "simulator_arguments": (),
    }
    pins.check("reading-options", streamsvc.windows(path, **options).to_pydict())


def test_bad_input_is_a_value_error_and_skipped_samples_a_warning():
    with pytest.raises(ValueError, match="speed"):
        streamsvc.rates({"time_s": [0, 1]})
    with pytest.raises(ValueError, match="cart"):
        streamsvc.rates(inputs.drive(5), vehicle_class="cart")
    with pytest.warns(UserWarning, match="speed"):
        rates = streamsvc.rates({"time_s": range(9), "speed_m_s": [5, 5, 5, 5, 900, 5, 5, 5, 5]})
    assert rates["mode"][4].as_py() == "invalid"


def test_factors():
    motion = inputs.drive(600)
    trace = motion["time_s"], motion["speed_m_s"] * 3.6
    results = {
        "car": factors.average_speed("car-diesel-euro3", [20, 50, 120]),
        "car, set 1": factors.average_speed(
            "car-petrol-euro2", 60, function_set=1, grade_pct=2, road="rural"
        ),
        "van": factors.average_speed("van-diesel-euro2-large", 50, load_pct=30),
        "situation": factors.situation("car-petrol-euro3", "urban-primary-50-free", occupied=True),
        "situations": factors.situations(),
        "kinematic 1": factors.kinematic(*trace),
        "kinematic 2": factors.kinematic(*trace, model=2),
        "gradient": factors.gradient("car-diesel-euro3", "rural", [-4, 3]),
        "cold start": factors.cold_start("car-petrol-euro2", ambient_c=10, distance_km=3, parked_min=60),
        "tunnel": factors.tunnel(5000, [20, 60], year=1995, lorry_pct=10),
        "tunnel, mix": factors.tunnel(2000, 70, mix={"car-petrol-euro4": 85, "truck-diesel-euro3": 15}),
    }
    as_lists = {
        case: {name: np.asarray(value).tolist() for name, value in result.items()}
        for case, result in results.items()
    }
    pins.check("factors", as_lists)
