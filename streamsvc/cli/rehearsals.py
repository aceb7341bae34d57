"""Fills numba's cache. A kernel is compiled at its first call, so this drives a little invented traffic.

`compiling.py` runs this module as a program, beside a command.
"""

import gc
import json
import os
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import streamsvc
from streamsvc.analysis.offline import Sinks, process
from streamsvc.api.vehicle import file_of
from streamsvc.cli import startup
from streamsvc.pipeline.subtotals import counts_of
from streamsvc.service.config import Config
from streamsvc_drivers.registry import open_driver
from streamsvc_models.conditions import Conditions
from streamsvc_models.evaluation import trace

DEGREES_PER_M = 1 / 111_200
STREET = {"type": "LineString", "coordinates": [[0, 0], [0, 5000 * DEGREES_PER_M]]}

# One vehicle after the other, so that the earlier ones are forgotten.
SAMPLES: list[dict[str, Any]] = [
    {"time_s": float(time_s), "vehicle": f"v{time_s // 20}", "speed_m_s": 10.0, "grade_pct": 1.0}
    for time_s in range(4000)
    if time_s % 200 < 20
]


def rehearse(names: Sequence[str], settings: dict[str, Any], folder: Path) -> None:
    """`settings` are those of the command that will need the pipeline."""
    warnings.simplefilter("ignore")  # remarks on the invented traffic
    network, trajectories = _write_inputs(folder)
    rehearsals: dict[str, Callable[[], object]] = {
        "pipeline": lambda: _without_models(network, settings),
        "sumo": lambda: list(open_driver(str(trajectories)).frames()),
        "air": _air,
        "everything": lambda: _everything(network, trajectories),
    }
    for name in names:
        rehearsals[name]()


def _write_inputs(folder: Path) -> tuple[Path, Path]:
    """A network, and SUMO's trajectories."""
    network, trajectories = folder / "street.geojson", folder / "fcd.xml"
    network.write_text(json.dumps({"type": "Feature", "id": "street", "geometry": STREET}))
    step = '<timestep time="{time_s}"><vehicle id="{vehicle}" speed="{speed_m_s}" lane="street_0" pos="1"/>'
    steps = "</timestep>\n".join(step.format(**sample) for sample in SAMPLES)
    trajectories.write_text(f"<fcd-export>\n{steps}</timestep>\n</fcd-export>\n")
    return network, trajectories


def _without_models(network: Path, settings: dict[str, Any]) -> None:
    """Bicycles need no model, so the stages after it are ready when the command has compiled that."""
    samples = [sample | {"segment": "street", "position_m": 1.0} for sample in SAMPLES]
    samples[-1]["position_m"] = None  # as from a device, whose speeds are repaired
    streamsvc.windows(pa.Table.from_pylist(samples), network=network, vehicle_class="no-engine", **settings)


def _air() -> None:
    from streamsvc.service.air.checks import check_air  # which `run` should not wait for

    check_air(Config.of({"air": {"receptors": [{"x_m": 0, "y_m": 0}]}}), None)


def _everything(network: Path, trajectories: Path) -> None:
    from streamsvc.service.processor import warm_up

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
    streamsvc.windows(fixes, cross_check="average-speed")
    streamsvc.windows(fixes, network=network)
    streamsvc.windows(fixes.drop_columns("speed_m_s"), network=network)
    streamsvc.windows(readings, network=network)
    streamsvc.windows(trajectories, network=network, piece_m=10, by_lane=True)
    streamsvc.windows(trajectories, network=network, extra="all", air_conditioning=1, ambient_c=30)
    zone = network.with_name("zone.toml")
    zone.write_text('[zones.all]\nsegments = "*"\nbanned = "*-diesel-*"')
    for mix in ("draw", "mean"):
        streamsvc.windows(trajectories, network=network, fleet=zone, mix=mix, cold_share=0.5)
    process(open_driver(str(trajectories)), Config(), Sinks(counts_draws=True))  # for a summary
    points = network.with_name("points.csv")
    points.write_text("timestep_time;vehicle_id;vehicle_x;vehicle_y\n0;v;500;0\n1;v;510;0\n")
    streamsvc.windows(points)
    streamsvc.rates(trajectories, model="empa", vehicle_class="car-petrol-euro4")
    warm_up(Config(), None)
    _air()
    crowd = {"time_s": np.repeat([0, 1], 1000), "vehicle": np.tile(range(1000), 2), "speed_m_s": 1}
    streamsvc.rates(crowd)  # enough to keep in order
    counts_of(np.zeros(1))  # for --per-trip
    trace.explain(file_of("car-diesel-euro5"), trace.trip_steps([0, 1], [5, 6]), Conditions())


def _beside_a_command(settings: str, *names: str) -> None:
    """The command holds our standard input, so this ends with it, however that ends."""

    def end_with_the_command() -> None:
        os.read(sys.stdin.fileno(), 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    gc.set_threshold(100_000)  # as in the commands
    startup.prepare_kernels()
    with tempfile.TemporaryDirectory(prefix="streamsvc-") as folder:
        threading.Thread(target=end_with_the_command, daemon=True).start()
        rehearse(names, json.loads(settings), Path(folder))


if __name__ == "__main__":
    _beside_a_command(*sys.argv[1:])
