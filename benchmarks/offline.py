"""The pipeline, beside SUMO's own tool. Name cases to run only those."""

import re
import shutil
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import streamsvc
from benchmarks.city import City
from benchmarks.measuring import quietly, run_cases, timed
from streamsvc.network.files import read_network
from streamsvc.pipeline.frames import FrameSamples
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.window_files import Raster
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.registry import open_driver
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.records import POINT, STATE, STEP
from tests import needs

PEER_CLASS = "PHEMlight5/PC_EU4_G"
NETWORK = "joined_buslanes.net.xml"
BOLOGNA = ("-c", "run.sumocfg", "--end", 1800)
_scratch = tempfile.TemporaryDirectory()
FOLDER = Path(_scratch.name)


@cache
def bologna():
    """The scenario with half an hour's FCD, and beside it a copy whose classes are PHEMlight5's."""
    folder = shutil.copytree(needs.shared("data/bologna"), FOLDER / "bologna", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    shutil.copytree(folder, peer := FOLDER / "phemlight")
    for file in peer.glob("*.xml"):
        file.write_text(re.sub(r'emissionClass="[^"]*"', f'emissionClass="{PEER_CLASS}"', file.read_text()))
    needs.sumo("sumo", *BOLOGNA, "--fcd-output", "fcd.xml", cwd=folder)
    return folder


@cache
def driving_cycle_rows_s():
    speeds = np.concatenate([City(1000, 10, seed=seed).step()["speed_m_s"] for seed in range(500)])
    accels = np.random.default_rng(0).normal(0, 0.6, len(speeds))
    np.savetxt(FOLDER / "cycle.csv", np.column_stack([np.arange(len(speeds)), speeds, accels]), "%g", ";")
    arguments = ("-t", "cycle.csv", "-e", PEER_CLASS, "-o", "rates.csv")
    return len(speeds) / timed(lambda: needs.sumo("emissionsDrivingCycle", *arguments, cwd=FOLDER))


def in_simulation_ns():
    """What the emissions device adds to a vehicle-step, on a plain road where the rest is cheap."""
    vehicles, seconds = 2000, 500
    road = ("--grid", "--grid.x-number", 2, "--grid.y-number", 1, "--grid.length", 30_000, "-L", 10)
    needs.sumo("netgenerate", *road, "-o", "road.net.xml", cwd=FOLDER)
    tags = (
        f'<vehicle id="{n}" type="t" route="r" depart="0" departLane="{n % 10}" departPos="{n * 10 + 10}"/>'
        for n in range(vehicles)
    )
    head = f'<vType id="t" emissionClass="{PEER_CLASS}" lcSpeedGain="0"/><route id="r" edges="A0B0"/>'
    (FOLDER / "road.rou.xml").write_text(f"<routes>{head}{''.join(tags)}</routes>")
    command = ("-n", "road.net.xml", "-r", "road.rou.xml", "--end", seconds, "--device.emissions.probability")
    without_s, with_s = (timed(partial(needs.sumo, "sumo", *command, on, cwd=FOLDER), 5) for on in (0, 1))
    return (with_s - without_s) * 1e9 / (vehicles * seconds)


def pipeline_cost(frames, network=None, types=None, **settings):
    """Wall and processor nanoseconds per sample, from frames to window rows."""
    costs = []
    for _ in range(3):
        pipeline = Pipeline(Settings(**settings), network, Grid.of(60))
        source = pipeline.source("city")
        source.types = types or {}
        pipeline.push(frames[0], source)
        wall_s, processor_s = time.perf_counter(), time.process_time()
        for frame in frames[1:]:
            pipeline.push(frame, source)
        window_rows(pipeline.take(), pipeline.grid)
        costs.append((time.perf_counter() - wall_s, time.process_time() - processor_s))
    return np.array(min(costs)) * 1e9 / sum(map(len, frames[1:]))


def vehicle_step():
    driver = open_driver(str(bologna() / "fcd.xml"))
    frames = list(driver.frames())
    wall_ns, processor_ns = pipeline_cost(frames, read_network(bologna() / NETWORK), driver.types)
    sumo_ns = in_simulation_ns()
    yield f"{wall_ns:.0f} ns ({processor_ns:.0f} busy), in SUMO {sumo_ns:.0f}: {sumo_ns / wall_ns:.1f} times"
    yield f"{1e9 / wall_ns / driving_cycle_rows_s():.1f} times the rows per second of emissionsDrivingCycle"


def pieces():
    """What pieces of 10 m cost on Bologna, and what they show."""
    path, network = bologna() / "fcd.xml", read_network(bologna() / NETWORK)
    driver = open_driver(str(path))
    frames = list(driver.frames())
    for settings in ({}, {"piece_m": 10}, {"piece_m": 10, "by_lane": True}):
        yield f"{settings}: {pipeline_cost(frames, network, driver.types, **settings)[1]:.0f} ns busy"
    windows = partial(streamsvc.windows, path, network=bologna() / NETWORK, window_s=1800)
    whole, fine = windows(), windows(piece_m=10, by_lane=True)
    rows = fine.to_pandas()
    for name, chosen in (("in junctions", rows.segment.str.startswith(":")), ("in no lane", rows.lane == "")):
        yield f"{rows.nox_g[chosen].sum() / rows.nox_g.sum():.2%} of the NOx is {name}"
    for side_m in (10, 50):
        peaks_g = (max(Raster(network, side_m).spread(each)["nox_g"].to_pylist()) for each in (whole, fine))
        yield "the highest cell of {} m: {:.1f} g, and with pieces {:.1f} g".format(side_m, *peaks_g)
    lanes = ElementTree.parse(bologna() / NETWORK).iter("connection")
    signalled = rows[rows.segment.isin([each.get("from") for each in lanes if each.get("tl")])]
    sums = signalled.groupby(["segment", "from_m", "to_m"], as_index=False).nox_g.sum()
    sums["end_m"] = sums.groupby("segment").to_m.transform("max")
    sums = sums[sums.end_m >= 100]
    near, far = sums[sums.to_m > sums.end_m - 20], sums[sums.to_m <= sums.end_m - 20]
    near_g_m, far_g_m = (
        each.groupby("segment").nox_g.sum() / (each.to_m - each.from_m).groupby(each.segment).sum()
        for each in (near, far)
    )
    ratios = near_g_m / far_g_m
    yield (
        f"{len(ratios)} streets of 100 m or more end at a signal. The pieces within 20 m of it have a median "
        f"of {ratios.median():.1f} times the rest's NOx per metre, and at most {ratios.max():.1f}"
    )


def scaling():
    for vehicles, segments in (
        (1000, 100),
        (10_000, 2000),
        (100_000, 20_000),
        (1_000_000, 100),
        (1_000_000, 200_000),
    ):
        city = City(vehicles, segments)
        wall_ns, processor_ns = pipeline_cost([city.step() for _ in range(min(600, 20_000_000 // vehicles))])
        yield f"{vehicles:,} vehicles, {segments:,} segments: {wall_ns:.0f} ns ({processor_ns:.0f} busy)"


def bandwidth():
    """The kernel reads a step, reads and writes a state, and writes rates and a point."""
    moved_bytes = STEP.itemsize + 2 * STATE.itemsize + 8 * QUANTITY_COUNT + POINT.itemsize
    source, target = np.ones(1 << 26), np.ones(1 << 26)
    bytes_s = 2 * source.nbytes / timed(lambda: np.copyto(target, source))
    city, pipeline = City(1_000_000, 100), Pipeline(Settings(), None, Grid.of(60))
    steps = [pipeline.step(FrameSamples(city.step()), pipeline.source("city")).steps for _ in range(3)][-1]
    kernel_ns = (
        timed(lambda: pipeline.classes.class_table.evaluate(steps, pipeline.vehicles.states))
        * 1e9
        / len(steps)
    )
    limit_ns = moved_bytes / bytes_s * 1e9
    yield f"kernel {kernel_ns:.0f} ns; {moved_bytes} bytes at {bytes_s / 1e9:.0f} GB/s take {limit_ns:.0f} ns"


def start_up():
    (FOLDER / "drive.csv").write_text(
        "time_s,speed_km_h\n" + "".join(f"{second},30\n" for second in range(600))
    )
    small_s = timed(lambda: quietly(*needs.STREAMSVC, "run", "drive.csv", "-o", "out.csv", cwd=FOLDER), 5)
    help_s = timed(lambda: quietly(*needs.STREAMSVC, "--help"), 5)
    numba_s = timed(lambda: quietly(sys.executable, "-c", "import numba"), 5)
    yield f"a small run {small_s:.2f} s, --help {help_s:.2f} s, importing numba alone {numba_s:.2f} s"


def small_call():
    samples = {"time_s": [0, 1, 2], "speed_km_h": [0, 6, 13]}
    calls = {
        "one class": partial(streamsvc.rates, samples, vehicle_class="car-petrol-euro6d"),
        "a fleet": partial(streamsvc.windows, samples | {"vehicle": "a", "type": "car"}, fleet="DE-2030"),
    }
    with warnings.catch_warnings(action="ignore"):
        for name, call in calls.items():
            call()
            yield f"three samples with {name}: {1000 * timed(call, 50):.1f} ms"
    yield f"import streamsvc: {timed(lambda: quietly(sys.executable, '-c', 'import streamsvc'), 5):.3f} s"


if __name__ == "__main__":
    run_cases([vehicle_step, pieces, scaling, bandwidth, start_up, small_call], sys.argv[1:])
