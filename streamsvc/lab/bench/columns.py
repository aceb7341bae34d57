"""Finding a quantity among the columns of a user's table."""

from pathlib import Path

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.quantities import GAS_FLOWS, QUANTITIES, Quantity, column_name
from streamsvc_drivers import units
from streamsvc_drivers.driver import Options
from streamsvc_drivers.files.sheet import Sheet, read_sheet
from streamsvc_drivers.titles import Heading
from streamsvc_models.regulations.cycles import TorqueCurve

CARBON_ATOMS = {"c1": 1, "c3": 3, "c6": 6}
_SOURCES = ("efm", "sensor", "ecu", "obd", "gps")  # best first
_FILLERS = {
    *("concentration", "conc", "mass", "flow", "rate", "massflow", "volume", "vol", "vehicle", "veh"),
    *("actual", "measured", "raw", "tailpipe", "dry", "wet", *CARBON_ATOMS, *_SOURCES[1:]),
}
_LISTED = 40


def named(sheet: Sheet, name: str, quantity: Quantity) -> list[Heading]:
    """The columns that go by a quantity's name, whatever their unit, best first."""
    names = {name, *quantity.aliases.split()}

    def is_named(heading: Heading) -> bool:
        return "_".join(word for word in heading.name.split("_") if word not in _FILLERS) in names

    def rank(heading: Heading) -> int:
        words = {heading.source, *heading.name.split("_")}
        return next((place for place, source in enumerate(_SOURCES) if source in words), -1)

    return sorted(filter(is_named, sheet.find(".*")), key=rank)


def fits(heading: Heading, channel: str) -> bool:
    """Whether its unit suits the channel."""
    by_volume = channel in (*GAS_FLOWS, "fuel") and units.convertible(heading.unit, "l_s")
    return by_volume or units.convertible(heading.unit, QUANTITIES[channel].unit)


def titled(sheet: Sheet, title: str) -> Heading:
    exact = [heading for heading in sheet.headings if heading.title == title]
    alike = [heading for heading in sheet.headings if heading.name == units.plain_name(title)]
    if not exact and not alike:
        raise StreamsvcError(f"{sheet.path} has no column '{title}' among: {titles(sheet)}")
    return (exact or alike)[0]


def titles(sheet: Sheet) -> str:
    return ", ".join(heading.title for heading in sheet.find(".*")[:_LISTED]) or "none with values"


def read_curve(path: Path, options: Options) -> TorqueCurve:
    sheet, values = read_sheet(path, options), []
    for name in ("engine", "torque"):
        fitting = [heading for heading in sheet.find(".*") if fits(heading, name)]
        found = [heading for heading in named(sheet, name, QUANTITIES[name]) if heading in fitting]
        if not found and len(fitting) != 1:
            wanted = column_name(name, dry=False)
            raise StreamsvcError(
                f"{path} needs a column like {wanted}, with its unit; it has: {titles(sheet)}"
            )
        heading = (found or fitting)[0]
        values.append(sheet.numbers(heading, QUANTITIES[name].unit))
        if not (usable := abs(values[-1]) <= QUANTITIES[name].largest).all():
            raise StreamsvcError(f"{path}: data row {usable.argmin() + 1} has no usable '{heading.title}'")
    return TorqueCurve(*values)
