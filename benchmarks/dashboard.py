"""How fluid the map is at 20,000 segments with lanes and pieces, in Chromium without a GPU."""

import itertools
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.city import SEGMENT_M, City
from benchmarks.measuring import run_cases
from benchmarks.queries import FIRST_PANE, PANE_S, store_run
from streamsvc.network.network import Network
from streamsvc.store.writer import Writer
from tests.browser import Dashboard, chromium
from tests.running import Served

SEGMENTS, VEHICLES, PIECE_M = 20_000, 30_000, 10
BLOCKS = 71  # along each side of the town
PERIODS_S = (60, 300, 900)
REPEATS = 5
MIDDLE_M = BLOCKS * SEGMENT_M / 2
VIEW_WIDTHS_M = {"the whole network": None, "3 km across": 3000, "1 km across": 1000, "200 m across": 200}

# One event in each frame, as a mouse sends them. Then it rests, so that what is loaded is drawn too.
_GESTURE = """async (map, kind) => {
    const { left, top, width, height } = map.getBoundingClientRect();
    const at = (right) => ({ clientX: left + width / 2 + right, clientY: top + height / 2, pointerId: 1 });
    const frame = () => new Promise(requestAnimationFrame);
    const [moving, resting] = [[], []];
    let last = await frame();
    const note = async (times) => times.push(-last + (last = await frame()));
    if (kind === "pan") map.dispatchEvent(new PointerEvent("pointerdown", at(0)));
    for (let step = 1; step <= 60; step++) {
        const wheel = new WheelEvent("wheel", { ...at(0), deltaY: step <= 30 ? -20 : 20 });
        map.dispatchEvent(kind === "pan" ? new PointerEvent("pointermove", at(5 * step)) : wheel);
        await note(moving);
    }
    map.dispatchEvent(new PointerEvent("pointercancel", at(0)));
    for (const since = last; last - since < 500 || document.querySelector("main.busy"); ) await note(resting);
    for (let more = 0; more < 5; more++) await note(resting);
    return [moving, resting];
}"""


class TwoLaneCity(City):
    def step(self):
        batch = super().step()
        lane = pa.array(self._numbers % 2).cast(pa.string())
        lanes = pc.binary_join_element_wise(pc.utf8_slice_codeunits(batch["lane"], 0, -1), lane, "")
        return batch.set_column(batch.schema.get_field_index("lane"), "lane", lanes)


def _grid():
    """Streets from end to end of a square town, with two lanes each way."""
    rows = []
    for street, is_upright, is_back, block in itertools.product(range(BLOCKS), (0, 1), (0, 1), range(BLOCKS)):
        along_m = SEGMENT_M * np.linspace(block, block + 1, 5)
        along_m = BLOCKS * SEGMENT_M - along_m if is_back else along_m
        aside_m = np.full(5, street * SEGMENT_M + (3.2 if is_upright != is_back else -3.2))
        x_m, y_m = (aside_m, along_m) if is_upright else (along_m, aside_m)
        name, is_last = f"edge{len(rows)}#0", block == BLOCKS - 1 or len(rows) == SEGMENTS - 1
        road = {"segment": name, "street": f"{('Street', 'Avenue')[is_upright]} {street}"}
        road |= {"length_m": SEGMENT_M, "successors": [] if is_last else [len(rows) + 1]}
        lanes = {"lanes": [f"{name}_0", f"{name}_1"], "lane_lengths_m": [SEGMENT_M] * 2}
        rows.append(road | lanes | {"x_m": x_m.tolist(), "y_m": y_m.tolist()})
    return Network.of(rows[:SEGMENTS])


def _box_m(width_m):
    return MIDDLE_M - width_m / 2, MIDDLE_M - width_m / 4, MIDDLE_M + width_m / 2, MIDDLE_M + width_m / 4


def _requests(served):
    box = dict(zip(("west_m", "south_m", "east_m", "north_m"), _box_m(2000), strict=True))
    routes = {"segments": {"limit": 50_000}, "pieces": box, "profile": {"street": "Street 35"}}
    for period_s, (route, more) in itertools.product(PERIODS_S, routes.items()):
        query = {"run": "city", "measure": "km_h", "end_s": FIRST_PANE * PANE_S + period_s} | more
        times_s = []
        for _ in range(REPEATS):
            started_s = time.perf_counter()
            response = served.http.get(f"/api/v1/figures/{route}", params=query).raise_for_status()
            times_s.append(time.perf_counter() - started_s)
        answer = response.json()
        outcome = answer.get("trouble") or f"{len(answer['columns']['segment']):,} rows"
        yield f"/figures/{route} over {period_s} s: {1000 * statistics.median(times_s):.0f} ms, {outcome}"


def _frames(served, browser):
    for (view, width_m), kind in itertools.product(VIEW_WIDTHS_M.items(), ("pan", "zoom")):
        area = f"&area={','.join(map(str, _box_m(width_m)))}" if width_m else ""
        fragment = f"run=city&span=60{area}"
        with Dashboard(browser, served.url, fragment, reduced_motion="no-preference") as dashboard:
            dashboard.page.wait_for_selector("main:not(.busy) .legend")
            dashboard.page.wait_for_timeout(1000)
            dashboard.page.wait_for_selector("main:not(.busy)")
            drawn = "pieces" if "piece_top" in dashboard.page.url else "segments"
            moving_ms, resting_ms = dashboard.map.evaluate(_GESTURE, kind)
        median_ms, high_ms = np.percentile(moving_ms, [50, 95])
        yield (
            f"{kind}, {view} ({drawn}): frames of {median_ms:.0f} ms, 95 % within {high_ms:.0f}; "
            f"afterwards the longest is {max(resting_ms):.0f}"
        )


def fluidity():
    """Times are those of the wall clock, so the machine must be idle."""
    with tempfile.TemporaryDirectory() as folder:
        with closing(Writer(Path(folder, "data"))) as store:
            city, panes = TwoLaneCity(VEHICLES, SEGMENTS), max(PERIODS_S) // PANE_S
            yield store_run(store, "city", city, 6, panes, _grid(), piece_m=PIECE_M, by_lane=True)
        with Served(folder) as served, chromium() as browser:
            yield from _requests(served)
            yield from _frames(served, browser)


if __name__ == "__main__":
    run_cases([fluidity], sys.argv[1:])
