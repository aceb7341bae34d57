"""Concentrations beside roads.

`assess` goes from a run's emissions to the verdicts. `open_road` and `street_canyon` are its two models, for
tables of your own. See docs/guides/air.md.
"""

import re

import numpy as np
import pyarrow as pa

from streamsvc.api.assessments import Assessment, assess
from streamsvc.api.boundary import public, warn
from streamsvc.api.keywords import FilePath, TableLike
from streamsvc.api.results import annotated
from streamsvc.network.earth import Floats
from streamsvc.results.air.inputs import receptors as places
from streamsvc.results.air.inputs import stamps
from streamsvc.results.air.inputs.columns import Columns, Quantity
from streamsvc.results.air.inputs.observations import completed, observations, open_weather
from streamsvc.results.air.inputs.station import Station
from streamsvc.results.air.inputs.wind import read_wind
from streamsvc.results.air.layout import BREATHING_HEIGHT_M, Canyon
from streamsvc_drivers.titles import Heading
from streamsvc_models.air import canyon
from streamsvc_models.air import open_road as rline
from streamsvc_models.air.turbulence import lacks_wind

__all__ = ["Assessment", "assess", "open_road", "street_canyon"]

_SOURCE = (
    *(places.X._replace(title=title, aliases=title[:2]) for title in ("x1_m", "y1_m", "x2_m", "y2_m")),
    Quantity("width_m", 0, 500, "width"),
    Quantity("release_height_m", 0, 300, "release_height"),
    Quantity("initial_sigma_z_m", 0, 100, "initial_sigma_z"),
)
_TRAFFIC = (
    Quantity("light_veh_h", 0, 50_000),
    Quantity("heavy_veh_h", 0, 50_000),
    Quantity("speed_km_h", 0, 250, "speed"),
)


@public()
def open_road(
    sources: TableLike | FilePath, receptors: TableLike | FilePath, weather: TableLike | FilePath
) -> pa.Table:
    """Hourly concentrations beside open roads on flat ground, as AERMOD's R-LINE gives them.

    Each argument is a pandas or Polars data frame, an Arrow table, a mapping of column names to values,
    or a file's path. Other columns than those below are ignored.

    Parameters
    ----------
    sources
        A row for each straight piece of road: its ends `x1_m`, `y1_m`, `x2_m` and `y2_m` (x east, y north),
        `width_m`, `release_height_m`, `initial_sigma_z_m`, and `g_s`, the whole piece's emission.
    receptors
        `x_m` and `y_m`; optionally `id`, and `z_m` above the ground (1.5).
    weather
        A row for each hour, in any order; the rows are independent. `wind_speed_m_s` and `wind_from_deg`;
        optionally `hour` as a label, `wind_height_m` (10) and the roughness length `z0_m` (0.5).
        Turbulence that is given is used as it is: `u_star_m_s`, `obukhov_length_m`, `w_star_m_s`,
        `heat_flux_w_m2`, `zi_convective_m`, `zi_mechanical_m`, `sigma_v_m_s`. The rest is derived from
        `start_utc`, `lat_deg`, `lon_deg` and, if given, `temperature_k`, `cloud_tenths`,
        `global_radiation_w_m2`, `bowen_ratio`, `albedo_this_hour` and `adj_u_star`.
        A path may also name AERMET's surface file.

    Returns
    -------
    pyarrow.Table
        `hour`, `receptor` and `ug_m3`, the sum of all sources without background. The rows follow the
        weather's, and within an hour the receptors'. Without labels, both count from 1. An hour without
        wind is null. Such hours, calms and assumed values are reported as warnings.

    Raises
    ------
    StreamsvcError
        For a missing column or an impossible value. Its message counts rows from 1.

    References
    ----------
    Snyder et al. (2013) and Venkatram et al. (2013), with the constants of AERMOD 24142.
    See docs/methods/air.md.

    Examples
    --------
    >>> from streamsvc.air import open_road
    >>> road = {"x1_m": 0, "y1_m": -500, "x2_m": 0, "y2_m": 500, "width_m": 7, "g_s": 0.4,
    ...         "release_height_m": 1.3, "initial_sigma_z_m": 1.2}
    >>> homes = {"id": ["east", "west"], "x_m": [20, -20], "y_m": 0}
    >>> noon = {"start_utc": "2024-06-01T11:00Z", "lat_deg": 48.1, "lon_deg": 11.6, "wind_speed_m_s": 3,
    ...         "wind_from_deg": 270, "wind_height_m": 10, "z0_m": 0.5, "temperature_c": 20, "cloud_oktas": 4}
    >>> open_road(road, homes, noon).to_pylist()
    [{'hour': 1, 'receptor': 'east', 'ug_m3': 18...}, {'hour': 1, 'receptor': 'west', 'ug_m3': 13...}]
    """
    roads, points = Columns(sources, "sources", True), Columns(receptors, "receptors", True)
    lines = rline.Sources(*map(roads.required, _SOURCE))
    g_s = roads.required(Quantity("g_s", 0, 1e12))
    roads.refuse((lines.length_m == 0) & (g_s > 0), "has an emission, but both its ends are the same point")
    x_m, y_m = points.required(places.X), points.required(places.Y)
    z_m = points.required(places.Z, BREATHING_HEIGHT_M)
    places.names_of(points)  # refuses those that repeat
    _check_plane(points, lines, x_m, y_m)

    table, beside = open_weather(weather, Station(), is_strict=True)
    given = observations(table, Station(), beside)
    middle_s = np.full(len(table), np.nan)
    length_m = given["obukhov_length_m"]
    needs_sun = np.isnan(length_m) | ((length_m < 0) & np.isnan(given["w_star_m_s"]))
    needs_sun &= ~np.isnan(given["wind_speed_m_s"])
    if needs_sun.any() and stamps.time_column(table):
        when = stamps.read_stamps(table, Station(), needs_sun, beside.get("utc_offset_h", np.nan))
        middle_s[needs_sun] = when.time_s + stamps.HOUR_S * (0.5 - when.marks_end)
    hours = completed(table, given, middle_s)

    ug_m3 = rline.open_road(lines, g_s, x_m, y_m, z_m, hours)
    hour, receptor = np.divmod(np.arange(ug_m3.size), len(points))
    result = pa.table(
        {
            "hour": _labels(table, table.titled("hour"), are_numbers=True).take(hour),
            "receptor": _labels(points, points.titled(*places.ID_TITLES)).take(receptor),
            "ug_m3": pa.array(ug_m3.ravel(), from_pandas=True),
        }
    )
    return annotated(result, warn([*roads.notes, *points.notes, *table.notes]))


@public()
def street_canyon(cases: TableLike | FilePath) -> pa.Table:
    """Hourly concentrations per emission at the two façades of a street canyon, as OSPM gives them.

    Parameters
    ----------
    cases
        A pandas or Polars data frame, an Arrow table, a mapping of column names to values, or a file's path,
        with a row for each street and hour:

        - `height_m` of the buildings, over 2; or `left_height_m` and `right_height_m`, which replace it;
        - `width_m` from façade to façade, `distance_to_street_end_m`, and the axis's `bearing_deg`;
        - `mast_wind_m_s` and `wind_from_deg`, from a mast above the roofs;
        - `light_veh_h` and `heavy_veh_h` of both directions together, and their `speed_km_h`;
        - optionally `mast_factor`, the wind at the roofs over that at the mast (0.4), and
          `traffic_turbulence_factor`, OSPM's k (1).

    Returns
    -------
    pyarrow.Table
        `left_c_over_q_s_m2` and `right_c_over_q_s_m2`, in the order of the rows. Left and right are as seen
        along the bearing, 2 m above the ground. Multiplied by the street's emission in µg/m/s they are
        µg/m³, without background. A row that lacks wind or traffic is null, with a warning.

    Raises
    ------
    StreamsvcError
        For a missing column or an impossible value. Its message counts rows from 1.

    References
    ----------
    Hertel and Berkowicz (1989), and Berkowicz (2000). See docs/methods/air.md.

    Examples
    --------
    >>> from streamsvc.air import street_canyon
    >>> street = {"height_m": 25, "width_m": 23, "distance_to_street_end_m": 100, "bearing_deg": 90,
    ...           "mast_wind_m_s": 5, "wind_from_deg": 0, "light_veh_h": 1500, "heavy_veh_h": 50,
    ...           "speed_km_h": 40}
    >>> street_canyon(street).to_pylist()
    [{'left_c_over_q_s_m2': 0.44..., 'right_c_over_q_s_m2': 0.16...}]
    """
    table = Columns(cases, "cases", True)
    streets = _streets(table)
    wind = read_wind(table, Station(), Quantity("mast_wind_m_s", 0, 75, "mast_wind(_speed)?"))
    if lacking := [each.title for each in _TRAFFIC if not table.find(each)]:
        raise table.lacks(f"a column {lacking[0]}")
    k = table.required(Quantity("traffic_turbulence_factor", 0, 10, "k"), 1.0)
    light, heavy, speed = map(table.numbers, _TRAFFIC)
    wake_m3_s2 = k**2 * canyon.traffic_wake_m3_s2(light, heavy, np.where(light + heavy == 0, 0, speed))
    is_missing = lacks_wind(wind.speed_m_s, wind.from_deg, wind.is_variable) | np.isnan(wake_m3_s2)
    facades = canyon.street_canyon(streets, wind.speed_m_s, wind.from_deg, np.nan_to_num(wake_m3_s2))
    if is_missing.any():
        table.note(f"{is_missing.sum():,} of {len(table):,} rows lack wind or traffic, and have no result")
    sides = {"left": facades.left_s_m2, "right": facades.right_s_m2}
    columns = {f"{side}_c_over_q_s_m2": pa.array(s_m2, mask=is_missing) for side, s_m2 in sides.items()}
    return annotated(pa.table(columns), warn(table.notes))


def _streets(table: Columns) -> canyon.Streets:
    height_m = table.numbers(Quantity("height_m", aliases="height"))
    left_m, right_m = (table.numbers(Quantity(f"{side}_height_m")) for side in ("left", "right"))
    left_m, right_m = (np.where(np.isnan(each), height_m, each) for each in (left_m, right_m))
    table.refuse(np.isnan(left_m) | np.isnan(right_m), "has no number for height_m")
    table.refuse(np.minimum(left_m, right_m) <= 2, "has a height_m of 2 or less, which makes no canyon")
    table.refuse(np.maximum(left_m, right_m) > 500, "has a height_m of over 500")
    width_m = table.required(Quantity("width_m", 1, 1000, "width"))
    end_m = table.required(Quantity("distance_to_street_end_m", 0, 1e12, "distance_to_street_end"))
    bearing_deg = table.required(Quantity("bearing_deg", -360, 360, "bearing"))
    factor = table.required(Quantity("mast_factor", 0.01, 2), Canyon.model_fields["mast_factor"].default)
    return canyon.Streets(left_m, right_m, width_m, end_m, end_m, bearing_deg, factor)


def _check_plane(points: Columns, lines: rline.Sources, x_m: Floats, y_m: Floats) -> None:
    """No network says where the roads are, so only the two tables can contradict each other."""
    ends_m = np.array([[*lines.x1_m, *lines.x2_m], [*lines.y1_m, *lines.y2_m]])
    given_m = np.array([x_m, y_m])
    outside_m = given_m - np.clip(given_m, ends_m.min(axis=1)[:, None], ends_m.max(axis=1)[:, None])
    cause = "is over 50 km from every source; give both tables in metres, in one projection"
    points.refuse(np.hypot(*outside_m) > 50_000, cause)
    if np.ptp(np.hstack([ends_m, given_m]), axis=1).max() < 1:
        raise points.error("they and all sources lie within a metre; give metres, not degrees")


def _labels(table: Columns, heading: Heading | None, are_numbers: bool = False) -> pa.Array:
    """As the caller gave them, so that the result can be joined to its tables."""
    if not heading:
        return pa.array(np.arange(1, len(table) + 1))
    texts = table.texts(heading)
    if table.is_file and are_numbers and all(re.fullmatch(r"\d{1,18}", text) for text in texts):
        return pa.array(map(int, texts), pa.int64())
    return pa.array(texts) if table.cells(heading).type == pa.string() else table.cells(heading)
