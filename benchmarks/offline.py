"""The pipeline, beside SUMO's own tool. Name cases to run only those."""

import cProfile
import pstats
import re
import shutil
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pyarrow.compute as pc

import streamsvc
from benchmarks.city import City
from benchmarks.measuring import paired, quietly, run_cases, spread, timed
from streamsvc.network.files import read_network
from streamsvc.pipeline import threads
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.results.window_files import Raster
from streamsvc.results.windows import window_rows
from streamsvc.settings import Settings
from streamsvc_drivers.registry import open_driver
from tests import needs

PEER_CLASS = "PHEMlight5/PC_EU4_G"
NETWORK = "joined_buslanes.net.xml"
BOLOGNA = ("-c", "run.sumocfg", "--end", 1800)
ROAD_VEHICLES, ROAD_S = 2000, 500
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
def bologna_traffic():
    """Its frames, its network and its vehicle types."""
    driver = open_driver(str(bologna() / "fcd.xml"))
    return list(driver.frames()), read_network(bologna() / NETWORK), driver.types


def city_frames(vehicles, rows):
    city = City(vehicles, vehicles // 5, trip_s=600)
    return [city.step() for _ in range(rows // vehicles)]


@cache
def plain_road():
    """SUMO's arguments for a road where all but the emissions is cheap, and which no vehicle leaves."""
    road = ("--grid", "--grid.x-number", 2, "--grid.y-number", 1, "--grid.length", 30_000, "-L", 10)
    needs.sumo("netgenerate", *road, "-o", "road.net.xml", cwd=FOLDER)
    tags = (
        f'<vehicle id="{n}" type="t" route="r" depart="0" departLane="{n % 10}" departPos="{n * 10 + 10}"/>'
        for n in range(ROAD_VEHICLES)
    )
    head = f'<vType id="t" emissionClass="{PEER_CLASS}" lcSpeedGain="0"/><route id="r" edges="A0B0"/>'
    (FOLDER / "road.rou.xml").write_text(f"<routes>{head}{''.join(tags)}</routes>")
    arguments = (
        "-n",
        "road.net.xml",
        "-r",
        "road.rou.xml",
        "--end",
        ROAD_S,
        "--device.emissions.probability",
    )
    trips = ("--tripinfo-output", "trips.xml", "--tripinfo-output.write-unfinished")
    needs.sumo("sumo", *arguments, 1, *trips, cwd=FOLDER)
    trips = ElementTree.parse(FOLDER / "trips.xml").findall("tripinfo")
    assert sum(float(trip.get("duration")) for trip in trips) == ROAD_VEHICLES * ROAD_S
    assert all(float(trip.find("emissions").get("CO2_abs")) > 0 for trip in trips)
    return arguments


def in_simulation_ns():
    """What the emissions device adds to a vehicle-step. It writes nothing."""
    without_s, with_s = (
        timed(partial(needs.sumo, "sumo", *plain_road(), on, cwd=FOLDER), 1) for on in (0, 1)
    )
    return (with_s - without_s) * 1e9 / (ROAD_VEHICLES * ROAD_S)


def pipeline_cost(frames, network=None, types=None, warming=1, **settings):
    """Wall and processor nanoseconds per sample, from frames to window rows.

    The first `warming` frames are not timed, as they load the classes and learn the names.
    """
    with closing(Pipeline(Settings(**settings), network, Grid.of(60))) as pipeline:
        source = pipeline.source("city")
        source.types = types or {}
        for frame in frames[:warming]:
            pipeline.push(frame, source)
        pipeline.overlap_slices()  # as `run` does
        wall_s, processor_s = time.perf_counter(), time.process_time()
        for frame in frames[warming:]:
            pipeline.push(frame, source)
        rows = window_rows(pipeline.take(), pipeline.grid)
        costs_s = time.perf_counter() - wall_s, time.process_time() - processor_s
    assert pipeline.counts.accepted == sum(map(len, frames))
    assert pc.sum(rows["co2_g"]).as_py() > 0
    return np.array(costs_s) * 1e9 / sum(map(len, frames[warming:]))


def vehicle_step():
    def ours_ns(warming=1):
        """The mean of several passes, so that it takes about as long as the peer."""
        return np.mean([pipeline_cost(*bologna_traffic(), warming)[0] for _ in range(10)])

    pipeline_cost(*bologna_traffic())  # loads the kernels
    ours, peers, ratios = paired(ours_ns, in_simulation_ns)
    yield f"{spread(ours, '.0f')} ns, SUMO's emissions device {spread(peers, '.0f')}"
    yield f"{spread(ratios)} times"
    yield f"with the first frame, which loads the classes: {ours_ns(0):.0f} ns"


def stages():
    """Nanoseconds a sample in each module, on one core. The profiler slows the Python among them."""
    for name, traffic in (
        ("Bologna", bologna_traffic()),
        ("100,000 vehicles", [city_frames(100_000, 10**7)]),
    ):
        with mock.patch.object(threads, "core_count", return_value=1):
            pipeline_cost(*traffic)
            (profile := cProfile.Profile(builtins=False)).runcall(pipeline_cost, *traffic)
        costs_ns, rows = Counter(), sum(map(len, traffic[0]))
        for (file, *_), (_, _, own_s, *_) in pstats.Stats(profile).stats.items():
            found = re.search(r"/streamsvc/pipeline/(\w+)|/streamsvc[_/](models|results|drivers)/", file)
            costs_ns[found[found.lastindex] if found else "libraries"] += own_s * 1e9 / rows
        shown = (f"{module} {cost_ns:.1f}" for module, cost_ns in costs_ns.most_common() if cost_ns >= 0.5)
        yield f"{name}, {costs_ns.total():.0f} in all: {', '.join(shown)}"


def pieces():
    """What pieces of 10 m cost on Bologna, and what they show."""
    path, network = bologna() / "fcd.xml", bologna_traffic()[1]
    for settings in ({}, {"piece_m": 10}, {"piece_m": 10, "by_lane": True}):
        busy_ns = min(pipeline_cost(*bologna_traffic(), **settings)[1] for _ in range(3))
        yield f"{settings}: {busy_ns:.0f} ns busy"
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


def peak_bytes(frames):
    """The most that Python and numpy held at once, beyond the frames."""
    tracemalloc.start()
    pipeline_cost(frames)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def scaling():
    """There is a segment for every five vehicles, and a trip lasts ten minutes on average."""
    times_ns, sizes = [], []
    for vehicles in (10_000, 100_000, 1_000_000, 2_000_000):
        frames = city_frames(vehicles, max(10**7, 15 * vehicles))
        pipeline_cost(frames[:2])
        walls_ns, processors_ns = zip(*(pipeline_cost(frames) for _ in range(3)), strict=True)
        times_ns.append(np.median(walls_ns))
        sizes.append(peak_bytes(frames[:15]) / vehicles)
        cost = f"{spread(walls_ns, '.0f')} ns a sample, {np.median(processors_ns):.0f} busy"
        yield f"{vehicles:,} vehicles: {cost}, and {sizes[-1]:.0f} bytes for each sample of a second"
    for name, costs in (("time", times_ns), ("memory", sizes)):
        yield f"the most {name} is {max(costs) / min(costs):.2f} times the least"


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
    run_cases([vehicle_step, stages, pieces, scaling, start_up, small_call], sys.argv[1:])
