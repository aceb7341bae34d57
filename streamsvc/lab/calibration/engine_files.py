"""An engine's map and curves, from the tables that a test bed writes."""

from pathlib import Path

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Options
from streamsvc_drivers.files.sheet import Sheet
from streamsvc_models.calibration.engine_map import Points, with_engine_map
from streamsvc_models.calibration.operation import combustion
from streamsvc_models.quantities import MAPPED, Pollutant
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle import fuels
from streamsvc_models.vehicle.file import Vehicle

_NAMES = {name: name for name in MAPPED} | {"fuel": "fuel|fc", "hc": "t?hc"}


def _column(sheet: Sheet, word: str, unit: str) -> Floats | None:
    found = sheet.find(f"(.*_)?({word})(_.*)?", unit)
    return sheet.numbers(found[0], unit) if found else None


def _points(sheet: Sheet) -> Points:
    rpm, torque_nm, power_kw = (_column(sheet, ".*", unit) for unit in ("rpm", "nm", "kw"))
    if rpm is not None and torque_nm is not None:
        return Points(rpm, torque_nm * rpm * np.pi / 30_000)
    if rpm is not None and power_kw is not None:
        return Points(rpm, power_kw)
    titles = [heading.title for heading in sheet.headings][:20]
    raise StreamsvcError(
        f"{sheet.path} needs columns like engine_rpm and torque_nm or power_kw, and has {titles}"
    )


def _rates_g_h(sheet: Sheet, fuel: str) -> dict[Pollutant, Floats]:
    rates = {name: g_h for name, word in _NAMES.items() if (g_h := _column(sheet, word, "g_h")) is not None}
    if "fuel" not in rates and (co2_g_h := _column(sheet, "co2", "g_h")) is not None:
        rates["fuel"] = co2_g_h / fuels.CO2_G_MOL * fuels.FUELS[fuel].g_per_mol_carbon
    if not rates:
        raise StreamsvcError(f"{sheet.path} has no mass flow, such as fuel_g_h, co2_g_s or nox_g_h")
    return rates


def read_engine(
    like: Vehicle, engine_map: Path, full_load: Path, motoring: Path | None, options: Options
) -> tuple[Vehicle, list[str]]:
    """The class with this engine, and notes on how the files were read."""
    combustion(like)
    sheets = [Sheet(path, options) for path in (engine_map, full_load, motoring) if path]
    points = [_points(sheet) for sheet in sheets]
    rates_g_h = _rates_g_h(sheets[0], like.fuel)
    vehicle = with_engine_map(like, points[0], rates_g_h, points[1], points[2] if motoring else None)
    notes = [f"{sheet.path.name}: {note}" for sheet in sheets for note in sheet.notes]
    for sheet, each in zip(sheets, points, strict=True):
        if count := np.isnan(each.engine_rpm + each.power_kw).sum():
            notes.append(f"{sheet.path.name}: left out {count:,} rows without a speed or a load")
    return vehicle, notes
