import pytest

from streamsvc_drivers.columns import CONVERSIONS
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import to_frame
from streamsvc_drivers.titles import name_and_unit
from streamsvc_drivers.units import convert


@pytest.mark.parametrize(
    ("value", "unit", "to", "expected"),
    [
        (-40, "f", "c", -40),
        (32, "f", "k", 273.15),
        (1, "pct", "ppm", 10_000),
        (100, "ppmc6", "ppm", 600),
        (1, "m3_h", "l_min", 1000 / 60),
    ],
)
def test_conversions(value, unit, to, expected):
    assert convert(value, unit, to) == pytest.approx(expected)


def test_a_mass_flow_is_no_volume_flow():
    with pytest.raises(DriverError, match="cannot convert l_h to g_s"):
        convert(1.0, "l_h", "g_s")


def test_every_spelling_of_a_column_reaches_the_frame():
    for name, conversion in CONVERSIONS.items():
        assert conversion.column in to_frame({"time_s": 0, "speed_m_s": 0, name: 1}).schema.names


@pytest.mark.parametrize(
    "title", ["CO dry [ppm]", "co_dry_ppm", "CO [ppm dry]", "co_ppm_dry", "CO (dry) (ppmv)"]
)
def test_dry_belongs_to_the_name_wherever_it_stands(title):
    assert name_and_unit(title) == ("co_dry", "ppm")
