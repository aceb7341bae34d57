"""Small networks, and vehicles on them, in metres from a point in Bologna."""

import numpy as np
import pyproj

from streamsvc.network.network import Network
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.frame import to_frame

PLANE = "+proj=tmerc +lon_0=11.34 +lat_0=44.5 +datum=WGS84"
_TO_DEGREES = pyproj.Proj(PLANE)


def degrees(x_m, y_m):
    return _TO_DEGREES(x_m, y_m, inverse=True)


def network(lines, successors=None, **columns):
    """`lines` gives each segment its points, and each of `columns` some segments their value."""
    names = list(lines)
    rows = [
        {
            "segment": name,
            "length_m": np.hypot(*np.diff(points, axis=0).T).sum(),
            "successors": [names.index(other) for other in (successors or {}).get(name, [])],
            "x_m": [x for x, _ in points],
            "y_m": [y for _, y in points],
        }
        | {column: values[name] for column, values in columns.items() if name in values}
        for name, points in lines.items()
    ]
    return Network.of(rows, PLANE)


def drive(x_m, y_m, speed_m_s, step_s=1, **columns):
    """One vehicle's samples, as columns."""
    x_m, y_m = np.broadcast_arrays(np.array(x_m, float), np.array(y_m, float))
    lon, lat = degrees(x_m, y_m)
    return {"time_s": np.arange(len(x_m)) * step_s, "speed_m_s": speed_m_s, "lon": lon, "lat": lat, **columns}


def successors_of(network):
    rows = network.segments.to_pylist()
    return {row["segment"]: {rows[index]["segment"] for index in row["successors"]} for row in rows}


def pipeline_for(network, **settings):
    return Pipeline(Settings(vehicle_class="car-petrol-euro4", **settings), network, Grid.of(3600))


def pushed(pipeline, samples):
    """Each sample's segment."""
    evaluated = pipeline.step(FrameSamples(to_frame(samples)), source := pipeline.source("test"))
    pipeline.release_vehicles(source)
    return [pipeline.places.names[number] for number in evaluated.driven.located.segments]


def totals(pipeline, column):
    rows = window_rows(pipeline.take(), pipeline.grid).to_pandas()
    return rows.groupby("segment")[column].sum()
