"""Measured drives from any driver, as the columns that a calibration takes."""

from contextlib import closing
from itertools import pairwise

import numpy as np
import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.files.table import Table
from streamsvc_drivers.frame import FRAME_ROWS, ROW, numbers
from streamsvc_drivers.neighbours import fillable, filled, interpolation_note, sparse
from streamsvc_drivers.piped import Piped
from streamsvc_models.calibration.log import ENGINE, EXHAUST_FLOW, MOTION, Columns
from streamsvc_models.quantities import MAPPED_AND_CO2
from streamsvc_models.runtime.records import Floats
from streamsvc_models.vehicle.fuels import FUELS

MOST_ROWS = 5_000_000

_RATES = {f"{species}_g_s": species for species in MAPPED_AND_CO2}
_WANTED = ("time_s", "speed_m_s", *MOTION, *ENGINE, EXHAUST_FLOW, *_RATES, "fuel_l_h")


def _table(driver: Driver) -> pa.RecordBatch:
    if driver.live:
        raise StreamsvcError(f"{driver.source} is a live source; record it to a file first")
    parts, rows = [], 0
    with closing(driver.frames()) as frames:
        for frame in frames:
            if (rows := rows + len(frame)) > MOST_ROWS:
                raise StreamsvcError(
                    f"{driver.source} has more than {MOST_ROWS:,} rows, too many for one fit"
                )
            names = [name for name in frame.schema.names if name in (*_WANTED, "vehicle", ROW)]
            parts.append(pa.table(frame.select(names)))
    if not rows:
        raise StreamsvcError(f"{driver.source} has no samples")
    return pa.concat_tables(parts, promote_options="default").combine_chunks().to_batches()[0]


def _interpolated(table: pa.RecordBatch, driver: Driver) -> pa.RecordBatch:
    """A table's columns may update less often than its rows come. Other drivers align their own readings."""
    columns = sparse(table[:FRAME_ROWS], fillable(table)) if isinstance(driver, Table | Piped) else []
    if columns:
        driver.notes.append(interpolation_note(columns))
    return filled(table, columns)


def _fuel_by_mass(litres_h: Floats, fuel: str, driver: Driver) -> Floats:
    density_kg_l = FUELS[fuel].density_kg_l
    if density_kg_l is None:
        raise StreamsvcError(
            f"{driver.source} gives fuel by volume, which says nothing of the mass of {fuel}"
        )
    driver.notes.append(f"fuel by volume is taken at {density_kg_l} kg/l")
    return litres_h * density_kg_l / 3.6


def _by_clock(table: pa.RecordBatch, time_s: Floats) -> list[np.ndarray]:
    """The rows of each vehicle id, and of each test in a file whose clock starts again."""
    ids = np.zeros(len(table), int)
    if "vehicle" in table.schema.names:
        ids = table["vehicle"].fill_null("").dictionary_encode().indices.to_numpy()
    in_file = table[ROW].to_numpy() if ROW in table.schema.names else np.arange(len(table))
    order = np.lexsort((in_file, ids))
    drives = []
    for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        restarts = np.flatnonzero(np.diff(time_s[rows]) < -60) + 1
        shuffled = len(restarts) > len(rows) / 100
        drives += [
            rows[begin:end] for begin, end in pairwise([0, *([] if shuffled else restarts), len(rows)])
        ]
    return drives


def read_log(driver: Driver, fuel: str) -> list[Columns]:
    table = _interpolated(_table(driver), driver)
    columns = {_RATES.get(name, name): numbers(table, name) for name in _WANTED if name in table.schema.names}
    columns = {
        name: values for name, values in columns.items() if not np.isnan(values).all() or name in _WANTED[:2]
    }
    if "fuel_l_h" in columns and "fuel" not in columns:
        columns["fuel"] = _fuel_by_mass(columns["fuel_l_h"], fuel, driver)
    if not columns.keys() & set(MAPPED_AND_CO2):
        raise StreamsvcError(
            f"{driver.source} has no measured rate such as fuel_g_s, fuel_l_h, co2_g_s or nox_mg_s; "
            "name its column with --column, as in --column co2_g_s=TITLE"
        )
    drives = _by_clock(table, columns["time_s"])
    return [{name: values[rows] for name, values in columns.items()} for rows in drives]
