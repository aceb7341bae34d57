"""Samples in, an Arrow table out: what `streamsvc run` writes."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import pyarrow as pa

from streamsvc.analysis.crosscheck import open_window_check
from streamsvc.analysis.offline import Sinks
from streamsvc.api.boundary import public, respelt, warn, warn_of
from streamsvc.api.computing import compute
from streamsvc.api.keywords import Keywords, Samples, options_of, settings_of
from streamsvc.api.results import annotated, packed, worded
from streamsvc.errors import SourceError
from streamsvc.results.rates import Trips
from streamsvc.results.window_files import Raster, check_cell
from streamsvc_drivers.frame import is_single

_FLAGS = {
    "--per-sample": "rates",
    "--per-trip": "trips",
    "--cross-check": "cross_check=",
    "--cross-check-class": "cross_check_class=",
    "--grid": "cell_m=",
    "--scheduler": "scheduler=",
}


@public(_FLAGS)
def rates(samples: Samples, **settings: Unpack[Keywords]) -> pa.Table:
    """The emission rates of each sample, as `streamsvc run --per-sample` writes them.

    A sample closes the step before it, so a vehicle's first has the `mode` "start" and emits nothing.
    Each call begins anew: to go on from step to step, use a `Stepper`.
    The models are those of docs/methods/models.md.

    Parameters
    ----------
    samples
        A pandas or Polars data frame, an Arrow table, a mapping of column names to values, or the path of a
        file or a SUMO scenario. Only a time and a speed are needed, with their units in their names, such as
        `time_s` and `speed_km_h`. docs/reference/columns.md lists `vehicle`, `class` and the others.
    **settings
        The settings of a run, such as `vehicle_class`, `fleet` and `network`, and how to read the samples,
        such as `speed_unit` and, for SUMO, `simulator_arguments`.

    Returns
    -------
    pyarrow.Table
        A row for each sample, in input order: `time_s`, `vehicle`, `class`, `segment`, `speed_m_s`,
        `power_kw`, `engine_rpm`, `gear`, `mode`, and rates such as `co2_g_s` and `nox_g_s`.
        Null is "no data", which is not zero. A skipped sample has its outcome as `mode`, and nulls.

    Raises
    ------
    StreamsvcError
        For bad input. What is only doubtful is a `StreamsvcWarning`, and among the result's `notes`.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": [0, 1, 2, 3], "speed_km_h": [0, 5, 12, 20]}
    >>> result = streamsvc.rates(drive, vehicle_class="car-petrol-euro6d")
    >>> result["mode"].to_pylist()
    ['start', 'drive', 'drive', 'drive']
    >>> result["co2_g_s"].to_numpy().round(1)
    array([0. , 1.6, 2.6, 5.4])
    """
    tables: list[pa.Table] = []
    return _run(samples, settings, Sinks(samples=tables.append), lambda: pa.concat_tables(tables))


@public(_FLAGS)
def windows(
    samples: Samples | Sequence[Samples],
    *,
    by_category: bool = False,
    cross_check: str | None = None,
    cross_check_class: str | None = None,
    scheduler: str | None = None,
    **settings: Unpack[Keywords],
) -> pa.Table:
    """The emissions of each segment in each window of time, as `streamsvc run -o` writes them.

    The rules are those of docs/methods/windows.md.

    Parameters
    ----------
    samples
        As for `rates`, or a list of such. Several are added up, each with its own vehicles.
    by_category
        A row for each vehicle category, such as car and bus.
    cross_check
        An aggregate model, such as "average-speed", whose results are added as `aggregate_*` columns.
    cross_check_class
        That model's class for every vehicle.
    scheduler
        The URL of a Dask cluster, whose workers then compute the inputs.
    **settings
        As for `rates`. `window_s` is a window's length in seconds (60), and `piece_m` splits the segments.

    Returns
    -------
    pyarrow.Table
        A row for each segment and window that had traffic: `segment`, `begin_s`, `end_s`, `vehicle_s`,
        `distance_km`, amounts such as `co2_g` and `nox_g`, and the `covered_share` of the vehicle time that
        they cover. Null is "no data", which is not zero. Add rows up with `totals`.

    Raises
    ------
    StreamsvcError
        For bad input. What is only doubtful is a `StreamsvcWarning`, and among the result's `notes`.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": range(120), "speed_km_h": 36, "segment": "main"}
    >>> result = streamsvc.windows(drive, vehicle_class="car-diesel-euro6d")
    >>> result.select(["segment", "begin_s", "distance_km"]).to_pydict()
    {'segment': ['main', 'main'], 'begin_s': [0.0, 60.0], 'distance_km': [0.59, 0.6]}
    """
    tables: list[pa.Table] = []
    check = open_window_check(cross_check, cross_check_class)
    sinks = Sinks(windows=tables.append, by_category=by_category, cross_check=check)
    return _run(samples, settings, sinks, lambda: pa.concat_tables(tables), scheduler)


@public(_FLAGS)
def trips(samples: Samples, **settings: Unpack[Keywords]) -> pa.Table:
    """The emissions of each trip, as `streamsvc run --per-trip` writes them.

    A vehicle has a further trip after each gap (docs/methods/repair.md), and a further row if its class
    changes.

    Parameters
    ----------
    samples
        As for `rates`.
    **settings
        As for `rates`. A step of over `max_gap_s` seconds is a gap.

    Returns
    -------
    pyarrow.Table
        In order of departure: `vehicle`, `class`, `category`, `begin_s`, `end_s`, `vehicle_s`,
        `distance_km`, and amounts such as `co2_g`. They add up to those of `windows`.

    Examples
    --------
    >>> import streamsvc
    >>> drive = {"time_s": [*range(11), *range(900, 921)], "vehicle": "van 1", "speed_km_h": 36}
    >>> result = streamsvc.trips(drive, vehicle_class="van-diesel-euro5")
    >>> result.select(["vehicle", "begin_s", "distance_km"]).to_pydict()
    {'vehicle': ['van 1', 'van 1'], 'begin_s': [0.0, 900.0], 'distance_km': [0.1, 0.2]}
    """
    found = Trips()
    return _run(samples, settings, Sinks(steps=found.add), found.table)


@public(_FLAGS)
def grid(
    samples: Samples | Sequence[Samples],
    *,
    cell_m: float,
    by_category: bool = False,
    scheduler: str | None = None,
    **settings: Unpack[Keywords],
) -> pa.Table:
    """The emissions of each square cell in each window of time, as `streamsvc run --grid` writes them.

    A segment's amounts go to the cells that its line crosses, by its length in each; see
    docs/reference/results.md.

    Parameters
    ----------
    samples
        As for `windows`.
    cell_m
        The side of a cell in metres, from 1 up.
    by_category, scheduler
        As for `windows`.
    **settings
        As for `windows`. It needs a `network`, unless the samples are a scenario that has one.
        `piece_m` keeps a stop line's peak.

    Returns
    -------
    pyarrow.Table
        The columns of `windows`, with the cell's centre instead of `segment`: `x_m` and `y_m` on the
        network's plane, and `lon` and `lat` if it has a projection. They are null for what lies on no line.

    Examples
    --------
    >>> import pathlib, streamsvc
    >>> edge = '<edge id="main"><lane id="main_0" length="200" shape="0,50 200,50"/></edge>'
    >>> _ = pathlib.Path("road.net.xml").write_text(f"<net>{edge}</net>")
    >>> drive = {"time_s": range(21), "speed_km_h": 36, "segment": "main"}
    >>> result = streamsvc.grid(drive, cell_m=100, network="road.net.xml", vehicle_class="car-diesel-euro6d")
    >>> result.select(["x_m", "y_m", "distance_km"]).to_pydict()
    {'x_m': [50.0, 150.0], 'y_m': [50.0, 50.0], 'distance_km': [0.1, 0.1]}
    """
    check_cell(cell_m)
    rasters: list[Raster] = []
    tables: list[pa.Table] = []
    sinks = Sinks(
        network=lambda network: rasters.append(Raster(network, cell_m)),
        windows=lambda rows: tables.append(rasters[0].spread(rows)),
        by_category=by_category,
    )
    return _run(samples, settings, sinks, lambda: pa.concat_tables(tables), scheduler, cell_m)


def _run(
    samples: Samples | Sequence[Samples],
    keywords: Keywords,
    sinks: Sinks,
    finished: Callable[[], pa.Table],
    scheduler: str | None = None,
    cell_m: float | None = None,
) -> pa.Table:
    """`finished` gives the table that the sinks have gathered."""
    reading, others = options_of(keywords)
    settings, fleet = settings_of(others)
    run = compute(_sources(samples), reading, settings, sinks, fleet=fleet, scheduler=scheduler)
    found, table = run.outcome.diagnostics, finished()
    notes = [*warn_of(found, run.outcome.warnings()), *warn(run.cautions), *map(respelt, run.counts)]
    return annotated(
        table,
        notes,
        found.tally,
        summary=worded(run.summary),
        settings=settings.model_dump(mode="json"),
        network=packed(run.outcome.network, table) if sinks.windows else None,
        is_rolling=bool(sinks.windows and settings.every_s and settings.every_s < settings.window_s),
        cell_m=cell_m and float(cell_m),
    )


def _sources(samples: Samples | Sequence[Samples]) -> list[object]:
    sources = list(samples) if isinstance(samples, list | tuple) else [samples]
    if not sources:
        raise SourceError("the list of inputs is empty")
    if len(sources) > 1 and _is_one_row(sources[0]):
        raise SourceError("a list is taken for several inputs; give rows as pyarrow.Table.from_pylist(rows)")
    return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in sources]


def _is_one_row(source: object) -> bool:
    return isinstance(source, Mapping) and all(map(is_single, source.values()))
