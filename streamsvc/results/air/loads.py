"""What the traffic puts into the air at each place, as steady rates."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsvc.network.earth import Floats
from streamsvc.results.totals import COVERED, Groups, Numbers
from streamsvc_drivers.frame import flags, floats, from_numpy, from_texts, whole
from streamsvc_models.air.canyon import HEAVY_AREA_M2, LIGHT_AREA_M2
from streamsvc_models.quantities import SYMBOLS

POLLUTANTS = ("nox", "no2", "pm10", "pm25")
COLUMNS = (*POLLUTANTS, "wake")
NOX, WAKE = COLUMNS.index("nox"), COLUMNS.index("wake")
PLACE = ("segment", "from_m", "to_m")
NOTED_SHARE = 0.01  # of the traffic or its emission; less than this moves no verdict
OR_ANOTHER = " or for another pollutant"
_SURE = "; it adds nothing, so concentrations may be too low"
_UNSURE = f"{OR_ANOTHER}; the run's summary says which, and only that one's concentrations are too low"
_HEAVY = ("truck", "bus", "coach")
_PRIMARY_NO2_SHARE = 0.2  # our assumption, for classes without data; Marylebone Road had 0.19 in 2004


class Loads(NamedTuple):
    """Rates may be scaled, averaged and mixed linearly.

    Pollutants are in g/s. The wake is flow times speed times frontal area, times the place's length: m⁴/s².
    """

    places: pa.Table  # in the order of PLACE, with null for a whole segment
    rates: Floats  # by period, place and column; NaN for a pollutant of which nothing is known
    notes: list[str]
    lacking_shares: dict[str, float]  # of the vehicle time, for each pollutant that has figures at all
    unsure: frozenset[str] = frozenset()  # those whose share may be another's, as `covered_share` is for all


def loads_of(rows: pa.Table, period_of_row: Numbers, durations_s: Floats) -> Loads:
    """From window rows or their sums, in units. A period without rows had no traffic."""
    bounds = {name: from_numpy(each := _column(rows, name), np.isnan(each)) for name in PLACE[1:]}
    groups = Groups.of(pa.table({"segment": rows["segment"]} | bounds), PLACE)
    places = pa.table(groups.labels)
    cells = np.asarray(period_of_row, np.int64) * len(places) + groups.of_row
    shape = (len(durations_s), len(places))

    def added(values: Floats) -> Floats:
        return np.bincount(cells, np.nan_to_num(values), shape[0] * shape[1]).reshape(shape).astype(float)

    grams, time_s = {name: _column(rows, f"{name}_g") for name in POLLUTANTS}, _column(rows, "vehicle_s")
    lacking = _lacking_shares(grams, time_s, np.nan_to_num(_column(rows, COVERED), nan=1.0))
    surely = _lacking_shares(grams, time_s, np.ones(len(rows)))
    unsure = frozenset(name for name in lacking if lacking[name] > surely[name] + NOTED_SHARE / 2)
    notes = _gaps(grams, lacking, unsure)
    grams["no2"] = np.where(np.isnan(grams["no2"]), _PRIMARY_NO2_SHARE * grams["nox"], grams["no2"])
    sums = [added(each) + (np.nan if np.isnan(each).all() else 0.0) for each in grams.values()]

    is_heavy, distance_m = _is_heavy(rows), 1000 * _column(rows, "distance_km")
    wake = np.zeros(shape)
    for chosen, area_m2 in ((~is_heavy, LIGHT_AREA_M2), (is_heavy, HEAVY_AREA_M2)):
        driven_m, spent_s = added(distance_m * chosen), added(time_s * chosen)
        wake += area_m2 * np.divide(driven_m**2, spent_s, np.zeros(shape), where=spent_s > 0)
    amounts, spans_s = np.stack([*sums, wake], axis=-1), np.asarray(durations_s, float)[:, None, None]
    rates = np.divide(amounts, spans_s, amounts * 0, where=spans_s > 0)
    return Loads(places, rates, notes, lacking, unsure)


def _column(rows: pa.Table, name: str) -> Floats:
    if name not in rows.column_names:
        return np.full(len(rows), np.nan)
    return floats(whole(rows[name].cast(pa.float64())))


def _is_heavy(rows: pa.Table) -> NDArray[np.bool_]:
    """Rows without categories count as light, which stirs a canyon less and so errs high."""
    if "category" not in rows.column_names:
        return np.zeros(len(rows), bool)
    return flags(whole(pc.is_in(rows["category"].cast(pa.string()), from_texts(_HEAVY))))


def _lacking_shares(grams: dict[str, Floats], time_s: Floats, covered: Floats) -> dict[str, float]:
    return {
        name: float(np.nansum(time_s * (1 - covered * np.isfinite(each))) / (np.nansum(time_s) or 1))
        for name, each in grams.items()
        if np.isfinite(each).any()
    }


def lacking_notes(lacking: dict[str, float], unsure: frozenset[str], pollutants: list[str]) -> list[str]:
    """A pollutant that is wholly unknown needs no note, since it gives no figure."""
    return [
        f"up to {lacking[name]:.0%} of the vehicle time is of classes without data for "
        f"{SYMBOLS[name].removeprefix('Total ')}{_UNSURE if name in unsure else _SURE}"
        for name in pollutants
        if lacking.get(name, 0) > NOTED_SHARE
    ]


def _gaps(grams: dict[str, Floats], lacking: dict[str, float], unsure: frozenset[str]) -> list[str]:
    notes = lacking_notes(lacking, unsure, ["nox", "pm10"])
    if np.nansum(grams["nox"][np.isnan(grams["no2"])]) > NOTED_SHARE * np.nansum(grams["nox"]):
        notes.append(f"where the rows have no NO2, {_PRIMARY_NO2_SHARE:.0%} of the NOx is taken to be NO2")
    return notes
