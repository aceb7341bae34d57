"""What requests cost a real service: time on 30 days against 3, and the memory of the worst. Linux only."""

import math
import statistics
import sys
import tempfile
import time
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.city import SEGMENT_M, City
from benchmarks.measuring import memory_mb, run_cases
from streamsvc.network.network import Network
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.totals import Totals
from streamsvc.results.windows import panes_in, with_panes
from streamsvc.service.config import Config
from streamsvc.store.status import RunStatus, amounts_of
from streamsvc.store.writer import Writer
from streamsvc.transport import arrow
from streamsvc_drivers.frame import joined, to_frame
from tests.running import Served

PANE_S = 10
FIRST_PANE = 179_000_003  # on Unix time, and at no block's edge
DAY_PANES = 86_400 // PANE_S
RESTARTS = 5
SEGMENT = "edge7#0"
DASHBOARD = [
    ("run", {}),
    ("totals", {}),
    ("totals", {"segment": SEGMENT}),
    ("segments", {"quantity": "co2_g", "limit": 50_000}),
    ("history", {"quantity": "co2_g", "points": 400}),
    ("history", {"quantity": "co2_g", "points": 60, "segment": SEGMENT}),
    ("history", {"segment": SEGMENT}),
]
LAST_MINUTE = {"begin_s": (FIRST_PANE + 354) * PANE_S}
FIGURES = [
    ("figures", {}),
    ("figures", {"segment": SEGMENT}),
    ("figures/segments", {"limit": 50_000}),
    ("figures/segments", {"limit": 50_000, **LAST_MINUTE}),
    ("figures/history", {}),
    ("figures/history", {"segment": SEGMENT, "points": 60}),
    ("figures/download", {"format": "gpkg"}),
]
MOST = 100_000
WORST = {
    "town": [
        ("windows", {"window_s": 3600, "every_s": 10, "limit": 1}),
        ("windows", {"window_s": 3600, "every_s": 10, "limit": MOST, "by_category": True}),
        ("history", {"points": MOST}),
    ],
    "city": [
        ("windows", {"limit": MOST, "by_category": True, "cursor": f"{FIRST_PANE * PANE_S}000_150000"}),
        ("segments", {"limit": MOST, "cursor": MOST // 2}),
        ("segments", {"limit": MOST // 2, "quantity": "co2_g"}),
        ("totals", {}),
        ("figures/segments", {"limit": MOST // 2}),
        ("network", {"limit": MOST}),
    ],
}


def store_run(store, name, city, driven_panes, panes, network=None, **settings):
    """An ended run, in which the subtotals of the panes that were driven come again and again."""
    config = Config.of(settings)
    pipeline = Pipeline(config, network if config.place_labels else None, Grid.of(PANE_S))
    source = pipeline.source("city")
    for _ in range(driven_panes):
        pipeline.push(joined(to_frame(city.step()) for _ in range(PANE_S)), source)
    subtotals, totals = pipeline.take(math.inf), Totals()
    totals.add(subtotals)
    with store.transaction():
        run = store.add_run(
            name, config.for_new_run() | {"shards": 0}, network and arrow.to_bytes(network.segments)
        )
        store.set_status(run.id, RunStatus(state="ended", **amounts_of(totals)))
    for entry, first in enumerate(range(FIRST_PANE, FIRST_PANE + panes, driven_panes)):
        with store.transaction():
            store.add_subtotals(run.id, entry, with_panes(subtotals, panes_in(subtotals) + first))
    started_s, steps = time.process_time(), 1
    with store.transaction():
        while store.summing.step():
            steps += 1
    return f"summing {name} took {time.process_time() - started_s:.1f} s in {steps} steps"


def _processor_s(process):
    threads = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def _described(path, query):
    return f"/{path}?{'&'.join(f'{name}={value}' for name, value in query.items())}".rstrip("?")


def history_length():
    """Every request is the first of its kind after a restart."""
    times_s = {}
    with tempfile.TemporaryDirectory() as folder:
        for days in (3, 30):
            with closing(Writer(Path(folder, str(days), "data"))) as store:
                yield store_run(store, "r", City(20, 1000), DAY_PANES, days * DAY_PANES)
        for days in (3, 30) * RESTARTS:
            with Served(Path(folder, str(days))) as served:
                time.sleep(1)  # for the newest blocks to be summed
                for path, query in DASHBOARD:
                    started_s = _processor_s(served.process)
                    served.get(path, run="r", **query)
                    spent_s = _processor_s(served.process) - started_s
                    times_s.setdefault(_described(path, query), {3: [], 30: []})[days].append(spent_s)
    for request, by_days in times_s.items():
        short_ms, long_ms = (1000 * statistics.median(each) for each in by_days.values())
        yield f"{request}: {short_ms:.0f} ms on 3 days, {long_ms:.0f} on 30, ratio {long_ms / short_ms:.2f}"


def _roads(count):
    along_m = np.linspace(0, SEGMENT_M, 5).tolist()
    lines = ({"x_m": along_m, "y_m": [float(number)] * 5} for number in range(count))
    return Network.of(
        [{"segment": f"edge{number}#0", "length_m": SEGMENT_M} | line for number, line in enumerate(lines)]
    )


def figures():
    """What the dashboard asks for, on an hour of 20,000 segments. The median of five after a first."""
    city = _roads(20_000)
    with tempfile.TemporaryDirectory() as folder:
        with closing(Writer(Path(folder, "data"))) as store:
            for name, vehicles in (("before", 40_000), ("after", 30_000)):
                yield store_run(store, name, City(vehicles, 20_000), 2, 360, city)
        with Served(folder) as served:
            for base, (path, query) in product(({}, {"base": "before"}), FIGURES):
                times_s = []
                for _ in range(6):
                    started_s = _processor_s(served.process)
                    asked = {"run": "after", "measure": "km_h", **base, **query}
                    served.http.get(f"/api/v1/{path}", params=asked).raise_for_status()
                    times_s.append(_processor_s(served.process) - started_s)
                yield f"{_described(path, base | query)}: {1000 * statistics.median(times_s[1:]):.0f} ms"


def memory():
    """Each request meets a new process. The runs have every extra pollutant."""
    with tempfile.TemporaryDirectory() as folder:
        with closing(Writer(Path(folder, "data"))) as store:
            yield store_run(store, "town", City(3000, 1000), 6, 480, extra="all")
            yield store_run(store, "city", City(400_000, 200_000), 1, 10, _roads(200_000), extra="all")
            with store.transaction():
                status = RunStatus(state="ended", notes=["a long note " * 10] * 500)
                for number in range(5000):
                    run = store.add_run(str(number), store.run("town").settings, None)
                    store.set_status(run.id, status)
        requests = [(run, *request) for run, requests in WORST.items() for request in requests]
        for run, path, query in [*requests, ("", "runs", {"limit": MOST})]:
            with Served(folder) as served:
                time.sleep(1)
                Path(f"/proc/{served.process.pid}/clear_refs").write_text("5")  # forgets the peak
                before_mb, started_s = memory_mb(served.process), _processor_s(served.process)
                answer = served.http.get(f"/api/v1/{path}", params={"run": run, **query}, timeout=600)
                answer.raise_for_status()
                added_mb = memory_mb(served.process, "VmHWM") - before_mb
                spent_s, answer_mb = _processor_s(served.process) - started_s, len(answer.content) / 2**20
                yield (
                    f"{run} {_described(path, query)}: adds {added_mb:.0f} MB, "
                    f"for an answer of {answer_mb:.0f} MB in {spent_s:.1f} s"
                )


if __name__ == "__main__":
    run_cases([history_length, figures, memory], sys.argv[1:])
