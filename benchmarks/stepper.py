"""A `Stepper` beside SUMO's own step for 200 vehicles: python -m benchmarks.stepper SCENARIO [CASE]...

The scenario, such as Bologna's run.sumocfg, is copied, and SUMO is held to 200 vehicles. The three parts of
each pass of the loop are timed in turn, by the wall clock. Each figure is the median of several runs, with
the least and the most. The case `traci` needs Linux.
"""

import copy
import cProfile
import importlib
import pickle
import pstats
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

import streamsvc
from benchmarks.measuring import run_cases, spread, timed
from tests import traci_network

VEHICLES = 200
WARM_UP_STEPS, STEPS = 600, 2000


@contextmanager
def started(interface):
    scenario, sumo = Path(sys.argv[1]), importlib.import_module(interface)
    network = traci_network.confined() if interface == "traci" else nullcontext()
    with network, tempfile.TemporaryDirectory() as folder:  # SUMO writes beside the scenario's files
        for path in filter(Path.is_file, scenario.parent.iterdir()):
            shutil.copyfile(path, Path(folder, path.name))
        # Vehicles that have to wait for room are dropped, or SUMO would spend its time on their queue.
        limit = ["--max-num-vehicles", str(VEHICLES), "--max-depart-delay", "5"]
        sumo.start(["sumo", "-c", str(Path(folder, scenario.name)), *limit, "--no-step-log", "--no-warnings"])
        try:
            yield sumo
        finally:
            sumo.close()


def loop(sumo, stepper, count):
    """For each pass, the vehicles, and the microseconds of SUMO's step, the reading and the stepper's."""
    passes = []
    for _ in range(count):
        began = time.perf_counter()
        sumo.simulationStep()
        simulated = time.perf_counter()
        step = stepper.read()
        read = time.perf_counter()
        stepper.step(step)["nox_g_s"]
        passes.append((len(step["vehicle"]), *1e6 * np.diff([began, simulated, read, time.perf_counter()])))
    return np.array(passes)


def beside(interface, runs):
    """Now and then a step adds up those before it, or loads a class, so the mean lies above the median."""
    for name, settings in (("the default fleet", {}), ("one class", {"vehicle_class": "bus-diesel-euro6"})):
        passes = []
        for _ in range(runs):
            with started(interface) as sumo:
                stepper = streamsvc.Stepper(sumo=sumo, **settings)
                passes.append(loop(sumo, stepper, WARM_UP_STEPS + STEPS)[WARM_UP_STEPS:])
            assert stepper.totals()["vehicle_s"][0].as_py() > 0.9 * VEHICLES * STEPS
        for kind, average in (("median", np.median), ("mean", np.mean)):
            vehicles, sumo_us, reader_us, stepper_us = average(passes, axis=1).T
            yield (
                f"{name}, {kind} of {vehicles[0]:.0f} vehicles: simulationStep {spread(sumo_us, '.0f')} µs, "
                f"Stepper.step {spread(stepper_us, '.0f')} µs or {spread(100 * stepper_us / sumo_us)} %, "
                f"Stepper.read {spread(reader_us, '.0f')} µs or {spread(100 * reader_us / sumo_us, '.0f')} %"
            )


def traci():
    """SUMO's step with one exchange over its socket."""
    return beside("traci", runs=3)


def libsumo():
    """SUMO's bare step, in this process."""
    return beside("libsumo", runs=5)


def stages():
    """The mean microseconds of a step in each module, beside libsumo. The profiler slows the Python."""
    profile, costs_us = cProfile.Profile(builtins=False), Counter()
    with started("libsumo") as sumo:
        loop(sumo, stepper := streamsvc.Stepper(sumo=sumo), WARM_UP_STEPS)
        for _ in range(STEPS):
            sumo.simulationStep()
            profile.runcall(stepper.step, stepper.read())
    for (file, *_), (_, _, own_s, *_) in pstats.Stats(profile).stats.items():
        found = re.search(r"/streamsvc/(?:pipeline|api)/(\w+)|/streamsvc_(models)/", file)
        costs_us[found[found.lastindex] if found else "others"] += own_s * 1e6 / STEPS
    shown = (f"{module} {cost_us:.0f}" for module, cost_us in costs_us.most_common() if cost_us >= 1)
    yield f"{costs_us.total():.0f} in all: {', '.join(shown)}"


def others():
    """What a controller does besides stepping."""
    stepper, temperatures_c = streamsvc.Stepper(), iter(range(-10, 30))
    with started("libsumo") as sumo:
        stepper.connect(sumo)
        loop(sumo, stepper, WARM_UP_STEPS)
        sumo.simulationStep()
        now = stepper.step()
    calls = {
        "a step's sums by segment": now.sums,
        "totals by segment": lambda: stepper.totals("segment"),
        "copy": lambda: copy.copy(stepper),
        "pickle and load": lambda: pickle.loads(pickle.dumps(stepper)),
        "reset": (lambda copies: lambda: copies.pop().reset())([stepper.copy() for _ in range(9)]),
        "change of the air temperature": lambda: stepper.change(ambient_c=next(temperatures_c)),
    }
    for name, call in calls.items():
        yield f"{name}: {1000 * timed(call, 9):.2f} ms"


if __name__ == "__main__":
    warnings.simplefilter("ignore", streamsvc.StreamsvcWarning)
    run_cases([traci, others, libsumo, stages], sys.argv[2:])
