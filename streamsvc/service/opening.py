"""What is checked and prepared before the first sample."""

import numpy as np

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.windows import window_rows
from streamsvc.service.config import Config
from streamsvc.store.writer import Writer
from streamsvc_drivers.frame import to_frame


def open_store(config: Config, shards: int, private: bool = False) -> Writer:
    """`shards` is 0 without a cluster. A run's vehicles stay in the shards where they began."""
    store = Writer(config.data, private)
    if others := {run.settings["shards"] for run in store.runs()} - {shards}:
        store.close()
        layout = f"a cluster of {count} shards" if (count := others.pop()) else "a single process"
        raise StreamsvcError(
            f"the store in {config.data} belongs to {layout}; keep that, or use other --data"
        )
    return store


def warm_up(config: Config, network: Network | None) -> None:
    """Find wrong settings and compile the kernels before the first sender waits for them."""
    pipeline = Pipeline(config, network, Grid.of(60))
    for time_s in (0, 1e6, 2e6):  # far apart, so that vehicles are released
        samples = {
            "time_s": time_s + np.arange(2.0),
            "speed_m_s": 1.0,
            "grade_pct": 0.0,
            "vehicle": str(time_s),
        }
        pipeline.push(to_frame(samples), pipeline.source("warm-up"))
    columns = window_rows(pipeline.take(), pipeline.grid).column_names[3:]
    for threshold in config.alerts:
        if threshold.quantity not in columns:
            raise StreamsvcError(f"alerts: {threshold.quantity!r} is not one of {', '.join(columns)}")
