"""Which sample column a signal of a DBC or MDF file stands for. Names and options are those of tables."""

from collections.abc import Mapping

from streamsvc_drivers.columns import CONVERSIONS, GIVEN, TARGET, Conversion
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.candidates import candidates
from streamsvc_drivers.files.headings import Heading, name_and_unit
from streamsvc_drivers.files.report import listed
from streamsvc_drivers.units import unit_named

SPEED = "speed_m_s"


def recognised(units: Mapping[str, str], driver: Driver) -> dict[str, Conversion]:
    """Of the signals that are understood, the best first. `units` are spelled as in the file.

    A bus has many speeds, of other vehicles too, so a unit alone does not make a signal the vehicle's.
    """
    roles = candidates([_heading(*each) for each in units.items()], driver.options, driver.source)
    found: dict[str, Conversion] = {}
    for role, rivals in roles.items():
        named = [each for each in rivals if each.rank < TARGET and role != "time"]
        usable = {each.title: CONVERSIONS[each.name] for each in named if each.name in CONVERSIONS}
        if named and not usable and role == "speed":
            raise DriverError(f"the signal '{named[0].title}' has no unit of speed; give --speed-unit")
        if named and not usable and named[0].rank == GIVEN:
            raise DriverError(f"--column: a signal such as '{named[0].title}' can only be a number")
        found |= usable
    return found


def speed_hint(units: Mapping[str, str]) -> str:
    likely = [name for name, unit in units.items() if unit_named(unit) in ("km_h", "mph", "m_s")]
    return f"Pick the speed with --speed-column, from {listed(likely or list(units))}"


def _heading(title: str, unit: str) -> Heading:
    name, unit_in_name = name_and_unit(title.partition("\\")[0].rpartition(".")[2])  # no message or device
    return Heading(title, name, unit_named(unit) or unit_in_name, holds="numbers")
