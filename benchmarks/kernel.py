"""The PHEM kernel alone, on one core. Name cases to run only those."""

import re
import sys
import time

import numba
import numpy as np

from benchmarks.city import City
from benchmarks.measuring import run_cases, spread, timed
from streamsvc.pipeline.panes import Grid
from streamsvc.pipeline.pipeline import Pipeline
from streamsvc.settings import Settings
from streamsvc_models import phem
from streamsvc_models.physics.packing import CLASS
from streamsvc_models.quantities import QUANTITY_COUNT
from streamsvc_models.runtime.lanes import LANES
from streamsvc_models.runtime.records import POINT, STATE, STEP

CHUNK_ROWS = 16_384


def _step_ns(vehicles, seconds):
    """Of the steps that the pipeline makes of a city with the default fleet."""
    city, pipeline, made = City(vehicles, 100), Pipeline(Settings(), None, Grid.of(60)), []
    pipeline.observers.append(lambda evaluated: made.append(evaluated.steps.copy()))
    for _ in range(seconds):
        pipeline.push(city.step(), pipeline.source("city"))
    table, steps = pipeline.classes.class_table, np.concatenate(made, dtype=STEP)
    into = table.blank(CHUNK_ROWS)
    for _ in range(5):
        states = np.zeros(vehicles, STATE)
        table.evaluate(steps[:vehicles], states)  # the trips' starts
        started_s = time.thread_time()
        for start in range(vehicles, len(steps), CHUNK_ROWS):
            table.evaluate(steps[start : start + CHUNK_ROWS], states, into)
        yield (time.thread_time() - started_s) * 1e9 / (len(steps) - vehicles)


def crowds():
    for vehicles, seconds in ((1, 5000), (1000, 500), (30_000, 50), (1_000_000, 4)):
        yield f"{vehicles:,} vehicles in {LANES} lanes: {spread(list(_step_ns(vehicles, seconds)), '.0f')} ns"


def bandwidth():
    """The kernel reads a step, reads and writes a state, and writes rates and a point."""
    moved_bytes = STEP.itemsize + 2 * STATE.itemsize + 8 * QUANTITY_COUNT + POINT.itemsize
    source, target = np.ones(1 << 26), np.ones(1 << 26)
    bytes_s = 2 * source.nbytes / timed(lambda: np.copyto(target, source))
    yield f"{moved_bytes} bytes a step at {bytes_s / 1e9:.0f} GB/s take {moved_bytes / bytes_s * 1e9:.0f} ns"


def assembly():
    """On x86. It compiles the kernel anew, since numba cannot show what it read from its cache."""
    kernel = numba.njit(error_model="numpy")(phem.evaluate.py_func)
    kernel(np.zeros(1, CLASS), np.zeros(0, STEP), np.zeros(1, STATE), np.zeros((0, 8)), np.zeros(0, POINT))
    code = kernel.inspect_asm(kernel.signatures[0])
    forms = re.findall(r"^\tv?(?:add|sub|mul|div|sqrt|min|max|cmp\w*)([ps])[sd]\t", code, re.MULTILINE)
    yield f"of the arithmetic instructions, {forms.count('p')} are for vectors and {forms.count('s')} are not"


if __name__ == "__main__":
    run_cases([crowds, bandwidth, assembly], sys.argv[1:])
