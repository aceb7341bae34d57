"""Fills numba's cache. A kernel is compiled at its first call, so this drives a little traffic every way."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

import streamsvc
from streamsvc.analysis.offline import Sinks, process
from streamsvc.api.vehicle import file_of
from streamsvc.pipeline.subtotals import counts_of
from streamsvc.service.air.checks import check_air
from streamsvc.service.config import Config
from streamsvc.service.processor import warm_up
from streamsvc_drivers.registry import open_driver
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation import trace

DEGREES_PER_M = 1 / 111_200
STREET = {"type": "LineString", "coordinates": [[0, 0], [0, 5000 * DEGREES_PER_M]]}

# One vehicle after the other, so that the earlier ones are forgotten.
SAMPLES = [
    {"time_s": float(time_s), "vehicle": f"v{time_s // 20}", "speed_m_s": 10.0, "grade_pct": 1.0}
    for time_s in range(4000)
    if time_s % 200 < 20
]


def write_inputs(folder: Path) -> tuple[Path, Path]:
    """A network, and SUMO's trajectories."""
    network, trajectories = folder / "street.geojson", folder / "fcd.xml"
    network.write_text(json.dumps({"type": "Feature", "id": "street", "geometry": STREET}))
    step = '<timestep time="{time_s}"><vehicle id="{vehicle}" speed="{speed_m_s}" lane="street_0" pos="1"/>'
    steps = "</timestep>\n".join(step.format(**sample) for sample in SAMPLES)
    trajectories.write_text(f"<fcd-export>\n{steps}</timestep>\n</fcd-export>\n")
    return network, trajectories


def main() -> None:
    warnings.simplefilter("ignore")  # remarks on the invented traffic
    fixes = pa.Table.from_pylist(
        [sample | {"lon": 0.0, "lat": sample["time_s"] % 200 * 10 * DEGREES_PER_M} for sample in SAMPLES]
    )
    others = ("accel_m_s2", "altitude_m", "engine_rpm", "ambient_c", "ignition")
    readings = pa.Table.from_pylist(
        [
            sample | dict.fromkeys(others, 1.0) | {"type": "bus" if sample["time_s"] % 10 else "car"}
            for sample in fixes.to_pylist()[::5]
        ]
    )
    with tempfile.TemporaryDirectory() as folder:
        network, trajectories = write_inputs(Path(folder))
        streamsvc.windows(fixes, cross_check="average-speed")
        streamsvc.windows(fixes, network=network)
        streamsvc.windows(fixes.drop_columns("speed_m_s"), network=network)
        streamsvc.windows(readings, network=network)
        streamsvc.windows(trajectories, network=network, piece_m=10, by_lane=True)
        streamsvc.windows(trajectories, network=network, extra="all", air_conditioning=1, ambient_c=30)
        zone = Path(folder, "zone.toml")
        zone.write_text('[zones.all]\nsegments = "*"\nbanned = "*-diesel-*"')
        for mix in ("draw", "mean"):
            streamsvc.windows(trajectories, network=network, fleet=zone, mix=mix, cold_share=0.5)
        process(open_driver(str(trajectories)), Config(), Sinks(counts_draws=True))  # for a summary
        points = Path(folder, "points.csv")
        points.write_text("timestep_time;vehicle_id;vehicle_x;vehicle_y\n0;v;500;0\n1;v;510;0\n")
        streamsvc.windows(points)
        streamsvc.rates(trajectories, model="empa", vehicle_class="car-petrol-euro4")
    warm_up(Config(), None)
    check_air(Config.of({"air": {"receptors": [{"x_m": 0, "y_m": 0}]}}), None)
    counts_of(np.zeros(1))  # for --per-trip
    trace.explain(file_of("car-diesel-euro5"), trace.trip_steps([0, 1], [5, 6]), Conditions())


if __name__ == "__main__":
    main()
