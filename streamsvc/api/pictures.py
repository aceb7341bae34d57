"""What the plots show of a result's table."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc.analysis.reports import maps
from streamsvc.analysis.reports.page import Html, tag
from streamsvc.analysis.reports.plots import COLOURS, Series, plot
from streamsvc.api.geometry import shapes_of, with_streets
from streamsvc.api.results import fact
from streamsvc.api.sums import keys_of, totals, totals_of
from streamsvc.errors import SettingsError, SourceError
from streamsvc.network.earth import Floats, from_wgs84, local_projection
from streamsvc.network.network import SHORT_M, Network
from streamsvc.results.lines import Lines
from streamsvc.results.totals import COVERED, DATA_TIMES, TIMES, Groups
from streamsvc_drivers.errors import listed
from streamsvc_drivers.frame import as_numbers, floats, from_numpy, whole
from streamsvc_models.quantities import BY_COLUMN

_TOP_PERCENTILE = 95  # of the places; a few extremes would leave all others pale
_AROUND = 0.15  # of the traffic's extent, in which roads without traffic are drawn too
_DATES_S = (1e8, 1e11)  # a clock in this range is taken for Unix time
_HEIGHT_PX = 260
_ALL_COVERED = 0.9995


def column_of(table: pa.Table, quantity: str, choices: list[str]) -> str:
    """`nox` stands for `nox_g`, or for `nox_g_s` in a table of rates."""
    for name in (quantity, *(f"{quantity}_{unit}" for unit in ("g", "s", "g_s", "kwh", "count", "km"))):
        if name in choices and table[name].null_count == len(table):
            raise SourceError(f"the table has no data for {name}")
        if name in choices:
            return name
    raise SettingsError(f"quantity={quantity!r} is none of the table's {listed(choices, 50)}")


def _amount(table: pa.Table, quantity: str) -> str:
    if "vehicle_s" not in table.column_names:
        raise SourceError("this needs a result of windows or grid, with its column vehicle_s")
    return column_of(table, quantity, [name for name in table.column_names if name in BY_COLUMN])


def _numbers(table: pa.Table, name: str) -> Floats:
    return floats(as_numbers(whole(table[name])))


def _coverage(table: pa.Table, column: str) -> list[Html]:
    """A key, if some of the traffic has no data. The rows' `covered_share` does not tell for what."""

    def covered(*wanted: str) -> float:
        names = [name for name in table.column_names if name in (column, "vehicle_s", *wanted)]
        return float(totals_of(table.select(names).replace_schema_metadata())[COVERED][0].as_py())

    share = covered(COVERED)
    if share >= _ALL_COVERED or column in ("vehicle_s", "distance_km"):
        return []
    percent = math.floor(round(100 * share, 6))
    if share < _ALL_COVERED * covered():
        return [tag("span", f"{100 - percent} % of the traffic lacks this or another pollutant")]
    return [tag("span", f"data for at least {percent} % of the traffic")]


def place_map(table: pa.Table, quantity: str, network: Network | None, title: str | None) -> Html:
    column = _amount(table, quantity)
    places = [name for name in ("segment", "from_m", "x_m") if name in table.column_names]
    sums = totals(table, places)
    shapes, amount = shapes_of(sums, network), BY_COLUMN[column]
    drawn = [shapes.distinct[number] for number in shapes.of_row]
    values, unit, is_telling = _numbers(sums, column), amount.shown_unit, np.ones(len(sums), bool)
    if network and not shapes.are_polygons:
        lengths_m = _numbers(with_streets(sums, network), "length_m")
        values = 1000 * values / np.where(lengths_m > 0, lengths_m, np.nan)
        unit, is_telling = f"{unit} per km of road", lengths_m >= min(SHORT_M, np.nanmedian(lengths_m))
    is_shown = np.array([shape is not None for shape in drawn]) & ~np.isnan(values)
    if not is_shown.any():
        raise SourceError(f"no place on the map has data for {column}")
    scaled = np.abs(values[is_shown & is_telling] if (is_shown & is_telling).any() else values[is_shown])
    top = maps.round_up(float(np.percentile(scaled, _TOP_PERCENTILE, method="higher") or scaled.max() or 1))
    title = title or f"{amount.label} {'per cell' if shapes.are_polygons else 'per km of road'}"
    keys = _coverage(table, column)

    # A geohash's name tells the map to fill it, and any other name must not.
    is_geohash = not network
    names = sums["segment"].to_pylist() if is_geohash else list(map(str, range(len(sums))))
    lines = {name: shape for name, shape in zip(names, drawn, strict=True) if shape is not None}
    roads = dict(_roads_around(network, np.concatenate(list(lines.values())))) if network else {}
    if cell_m := "x_m" in places and fact(table, "cell_m"):
        centres_m = np.column_stack([_numbers(sums, "x_m"), _numbers(sums, "y_m")])
        cells = maps.Spots(centres_m[is_shown], values[is_shown])
        scale = min(0, -maps.round_up(-low) if (low := cells.values.min()) < 0 else 0), top
        figure = maps.point_map(
            title, unit, roads, scale, cells=cells, side_m=cell_m, dots=None, names={}, is_large=True
        )
    else:
        shown = {names[row]: values[row] for row in np.flatnonzero(is_shown)}
        lines = _in_metres(lines) if is_geohash else roads | lines
        figure = maps.segment_map(
            title, unit, lines, shown, top, is_signed=min(shown.values()) < 0, is_large=True
        )
    return Html(figure.replace("</figcaption>", f"{''.join(keys)}</figcaption>"))


def _roads_around(network: Network, points_m: Floats) -> Iterator[tuple[str, Floats]]:
    lines = Lines.of(network)
    margin_m = _AROUND * np.ptp(points_m, axis=0).max()
    low_m, high_m = points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m
    is_outside = ((lines.points_m < low_m) | (lines.points_m > high_m)).any(axis=1)
    outside = np.diff(np.append(0, np.cumsum(is_outside))[lines.first])
    has_motors = network.segments["motor_traffic"].to_numpy(zero_copy_only=False)
    for number in np.flatnonzero((outside == 0) & has_motors & (np.diff(lines.first) > 1)):
        yield f"road {number}", lines.points_m[lines.first[number] : lines.first[number + 1]]


def _in_metres(rings: dict[str, Floats]) -> dict[str, Floats]:
    lon, lat = np.concatenate(list(rings.values())).T
    points_m = np.column_stack(from_wgs84(local_projection(lon, lat), lon, lat))
    return dict(zip(rings, np.split(points_m, len(rings)), strict=True))


def over_time(table: pa.Table, quantity: str, by: str | None, title: str | None) -> Html:
    if "time_s" in table.column_names:
        numeric = [
            each.name for each in table.schema if pa.types.is_floating(each.type) or each.name == "gear"
        ]
        column, keys = column_of(table, quantity, numeric), []
        if by not in (None, "vehicle"):
            raise SettingsError(f"rates have a line for each vehicle; for by={by!r}, plot windows")
        by = "vehicle" if "vehicle" in table.column_names else None
        amount = BY_COLUMN.get(column.removesuffix("_s")) if column.endswith("_s") else None
        label, unit = (amount.label, f"{amount.shown_unit}/s") if amount else (column, column)
        rows, trace = table.sort_by("time_s"), _samples
    elif {"begin_s", "end_s"} <= set(table.column_names) and "vehicle" not in table.column_names:
        column = _amount(table, quantity)
        label, unit, keys = (
            BY_COLUMN[column].label,
            f"{BY_COLUMN[column].shown_unit}/h",
            _coverage(table, column),
        )
        rows, trace = totals(table, [*filter(None, [by]), "begin_s"]), _windows
    else:
        raise SourceError('a time series needs a result of windows, grid or rates, or totals by="begin_s"')
    groups = Groups.of(rows, keys_of(by or (), rows.column_names))
    sizes = groups.add(np.abs(np.nan_to_num(_numbers(rows, column))))
    series = []
    for group in np.argsort(-sizes, kind="stable")[:COLOURS]:
        name = ", ".join(str(values[group].as_py()) for values in groups.labels.values())
        series.append(Series(name, *trace(rows.filter(from_numpy(groups.of_row == group)), column, rows)))
    if len(sizes) > COLOURS:
        keys.append(tag("span", f"the largest {COLOURS} of {len(sizes):,}"))
    if all(np.isnan(each.y).all() for each in series):
        raise SourceError(f"the table has no data for {column}")
    x_label, first_s = "time, s", min(np.nanmin(each.x, initial=math.inf) for each in series)
    if _DATES_S[0] < first_s < _DATES_S[1]:
        x_label = f"seconds since {datetime.fromtimestamp(math.floor(first_s), UTC):%Y-%m-%d %H:%M:%S} UTC"
        series = [each._replace(x=np.asarray(each.x) - math.floor(first_s)) for each in series]
    return plot(title or label, x_label, unit, series, from_zero=True, height_px=_HEIGHT_PX, keys=keys)


def _samples(rows: pa.Table, column: str, all_rows: pa.Table) -> tuple[Floats, Floats]:
    """A trip's first sample has no rates, and no line leads to it."""
    values = _numbers(rows, column)
    if "mode" in rows.column_names:
        is_start = pc.equal(rows["mode"], "start").fill_null(False).to_numpy()
        values = np.where(is_start, np.nan, values)
    return _numbers(rows, "time_s"), values


def _windows(rows: pa.Table, column: str, all_rows: pa.Table) -> tuple[Floats, Floats]:
    """Each window's rate per hour, as a step. Between the windows that had traffic it is zero."""
    covered = DATA_TIMES if set(TIMES) <= set(rows.column_names) else TIMES[:2]
    begins_s, ends_s = (_numbers(rows, name) for name in covered)
    per_h = 3600 * _numbers(rows, column) / (ends_s - begins_s)
    first_s, last_s = _numbers(all_rows, covered[0]).min(), _numbers(all_rows, covered[1]).max()
    if (begins_s[1:] < ends_s[:-1]).any():  # they overlap, so each is drawn only at its middle
        step_s = np.diff(_numbers(rows, "begin_s")).min()
        is_after_gap = np.diff(_numbers(rows, "begin_s"), prepend=-math.inf) > 1.5 * step_s
        begins_s = ends_s = (begins_s + ends_s) / 2
        first_s, last_s = begins_s[0], ends_s[-1]
        is_after_gap[0] = False
    else:
        is_after_gap = begins_s > np.append(first_s, ends_s[:-1])
    zeros = np.zeros(len(rows))
    xs = np.column_stack([np.append(first_s, ends_s[:-1]), begins_s, begins_s, ends_s])
    ys = np.column_stack([zeros, zeros, per_h, per_h])
    is_kept = np.column_stack([is_after_gap, is_after_gap, zeros == 0, zeros == 0])
    tail = [ends_s[-1], last_s] if ends_s[-1] < last_s else []
    return np.append(xs[is_kept], tail), np.append(ys[is_kept], np.zeros(len(tail)))
